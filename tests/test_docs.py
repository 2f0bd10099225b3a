"""Runs the ```python blocks of README.md and docs/: a page's blocks in order, in a folder of their own."""

import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^ *```python *\n(.*?)^ *```", re.DOTALL | re.MULTILINE)


def blocks_of(page):
    """Each block's code, after enough empty lines that a traceback gives the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, found.start(1)) + textwrap.dedent(found[1])
        for found in BLOCK.finditer(text)
    ]


def run(page):
    names = {"__name__": "__main__"}
    for block in blocks_of(page):
        exec(compile(block, str(page), "exec"), names)


PAGES = [page for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))] if blocks_of(page)]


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


def test_blocks_share_their_names_and_a_broken_one_fails_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nzero = 0\n```\n```py\nskipped\n```\n- item\n  ```python\n  1 / zero\n  ```\n")
    with pytest.raises(ZeroDivisionError) as error:
        run(page)
    assert error.traceback[-1].lineno + 1 == 9
    assert ROOT / "docs/tutorial.md" in PAGES
