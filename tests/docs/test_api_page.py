import inspect
import runpy
from types import SimpleNamespace

import pytest

import otsos


@pytest.fixture(scope="module")
def generator(root):
    return SimpleNamespace(**runpy.run_path(str(root / "docs" / "make_api.py")))


def test_the_page_is_current(generator):
    stored = generator.PAGE.read_text(encoding="utf-8")
    assert stored == generator.render(), "run python docs/make_api.py"


def test_the_page_has_a_heading_for_every_public_name(generator):
    headings = {line.lstrip("# ") for line in generator.render().splitlines() if line[:1] == "#"}
    modules = (otsos, otsos.baselines, otsos.kernels, otsos.plot)
    names = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert names | {"otsos.Posterior.predict", "otsos.Selection.best"} <= headings


def test_every_public_name_has_a_docstring(generator):
    entries = [entry for _, _, entries in generator.sections() for entry in entries]
    entries += [member for entry in entries for member in generator.members(*entry)]

    def is_documented(value):
        if not inspect.isclass(value):
            return bool(inspect.getdoc(value))
        # Dataclasses and named tuples make one up from their signature.
        return bool(value.__doc__) and not value.__doc__.startswith(f"{value.__name__}(")

    assert [name for name, value in entries if not is_documented(value)] == []
