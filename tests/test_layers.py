"""Imports point down the layers only, and importing the package is light."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

import otsos

ROOT = Path(otsos.__file__).parent
LAYERS = [
    {path.stem for path in ROOT.glob("_[a-z]*.py")},  # Lone private modules serve every layer.
    {"_geometry"},
    {"_transport"},
    {"_model"},
    {"_mcmc", "kernels"},
    {"_posterior"},
    {"_workflow", "baselines"},
    {"_readers", "plot"},
    {"_cli"},
    {"__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported_names(path):
    """The dotted name of everything that a file imports, inside functions too."""
    package = ".".join(path.relative_to(ROOT.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    public = {name.split(".")[-1]: name for name in imported_names(ROOT / "__init__.pyi")}
    upward = []
    for path in sorted(set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}):
        layer = path.relative_to(ROOT).with_suffix("").parts[0]
        assert layer in HEIGHT, f"give {layer} a place in LAYERS"
        for name in imported_names(path):
            if name.startswith("otsos.") and name != "otsos.__version__":
                target = public.get(name.split(".")[1], name).split(".")[1]
                if HEIGHT[target] > HEIGHT[layer]:
                    upward.append(f"{path.relative_to(ROOT)} imports {name}")
    assert not upward


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import otsos", {"jax", "matplotlib", "pandas", "scipy", "xarray"}),
        ("from otsos import simulate", {"blackjax", "matplotlib", "ott", "pandas", "xarray"}),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, unwanted):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    result = subprocess.run(command, cwd=ROOT.parent, capture_output=True, text=True, check=True)
    assert not unwanted & set(result.stdout.split())
