"""The manual's links and reference, and its ```python blocks: a page's in order, in a folder of their own."""

import re
from pathlib import Path

import pytest
from write_pictures import blocks_of, pictures_of, run
from write_reference import PAGE, reference

ROOT = Path(__file__).parents[1]


def anchors_of(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    titles = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def links_of(page):
    """Each local link, as a file and an anchor."""
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


MANUAL = [ROOT / name for name in ("README.md", "CONTRIBUTING.md", "CHANGELOG.md")]
MANUAL += sorted((ROOT / "docs").rglob("*.md"))
PAGES = [page for page in MANUAL if blocks_of(page)]


def test_every_link_leads_somewhere_and_the_readme_lists_every_page():
    broken = [
        (page.name, path.name, anchor)
        for page in MANUAL
        for path, anchor in links_of(page)
        if not path.exists() or (anchor and anchor not in anchors_of(path))
    ]
    assert not broken
    assert {page.resolve() for page in MANUAL[1:]} <= {path for path, _ in links_of(MANUAL[0])}


def test_the_code_names_only_pages_that_exist():
    files = [
        path for folder in ("qdagx_torch", "scripts", "benchmarks") for path in (ROOT / folder).rglob("*.py")
    ]
    named = {
        name for path in files for name in re.findall(r"docs/[\w-]+\.md", path.read_text(encoding="utf-8"))
    }
    assert named and not [name for name in named if not (ROOT / name).exists()]


def test_the_reference_is_current():
    assert PAGE.read_text(encoding="utf-8") == reference(), "Run: python scripts/write_reference.py"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")  # the examples are kept short
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    pyplot = pytest.importorskip("matplotlib.pyplot", reason='the docs use the "plots" extra')
    pyplot.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    try:
        run(page)
    finally:
        pyplot.close("all")
    assert all((tmp_path / name).exists() for name in pictures_of(page))


def test_blocks_share_their_names_and_a_broken_one_fails_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nzero = 0\n```\n```py\nskipped\n```\n- item\n  ```python\n  1 / zero\n  ```\n")
    with pytest.raises(ZeroDivisionError) as error:
        run(page)
    assert error.traceback[-1].lineno + 1 == 9
    assert ROOT / "docs/tutorial.md" in PAGES
