"""The ```python blocks of the README and the manual run, in order, a page at a time."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def script(page):
    """The page with all but its Python blanked, so that a traceback gives the page's lines."""
    text = page.read_text(encoding="utf-8")
    parts = re.split(r"(?<=^```python\n)(.*?)(?=^```$)", text, flags=re.MULTILINE | re.DOTALL)
    return "".join(part if i % 2 else "\n" * part.count("\n") for i, part in enumerate(parts))


PAGES = [p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if script(p).strip()]


def test_every_python_block_is_found():
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for page in pages:
        lines, code = page.read_text(encoding="utf-8").splitlines(), script(page).splitlines()
        for number, line in enumerate(lines, start=1):
            if line.strip().startswith("```py"):
                assert code[number] == lines[number], f"{page.name}:{number} would not be run"
    assert PAGES


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, environment, tmp_path):
    result = subprocess.run(
        [sys.executable, "-"],
        input=script(page),
        cwd=tmp_path,
        env=environment | {"MPLBACKEND": "agg"},
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    assert result.returncode == 0, result.stderr
