"""The ```python blocks of the README and the manual run, in order, a page at a time."""

import re
from pathlib import Path

import pytest

from docs.examples import run, script

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
GALLERY = ROOT / "docs" / "gallery.md"
# These promise a newcomer a fit that converges.
WARNING_FREE = ("README.md", "tutorial.md")


def test_every_python_block_is_found():
    for page in PAGES:
        lines, code = page.read_text(encoding="utf-8").splitlines(), script(page).splitlines()
        for number, line in enumerate(lines, start=1):
            if line.strip().startswith("```py"):
                assert code[number] == lines[number], f"{page.name}:{number} would not be run"
        compile("\n".join(code), page.name, "exec")


def test_sections_are_run_with_the_opening_alone(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\na\n```\n## B\n```python\nb\n```\n## C\n```python\nc\n```\n")
    assert script(page).split() == ["a", "b", "c"]
    assert script(page, ["C"]).split() == ["a", "c"]
    with pytest.raises(ValueError, match="no section 'D'"):
        script(page, ["D"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if p != GALLERY and script(p).strip()], ids=lambda page: page.name
)
def test_page_runs(page, environment, tmp_path):
    result = run(script(page), tmp_path, environment)
    assert result.returncode == 0, result.stderr
    if page.name in WARNING_FREE:
        assert "Warning" not in result.stderr


@pytest.mark.slow
@pytest.mark.usefixtures("data_dir")
def test_the_gallery_draws_every_picture_that_it_shows(environment, tmp_path):
    result = run(script(GALLERY), tmp_path, environment)
    assert result.returncode == 0, result.stderr
    shown = re.findall(r"\(images/(\w+\.png)\)", GALLERY.read_text(encoding="utf-8"))
    assert sorted(path.name for path in tmp_path.glob("*.png")) == sorted(shown)
