"""Draw the manual's pictures again: python scripts/write_pictures.py [PAGE ...]

A page's own Python blocks save the pictures that it shows. They run in a temporary folder.
"""

import contextlib
import re
import shutil
import sys
import tempfile
import textwrap
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
BLOCK = re.compile(r"^ *```python *\n(.*?)^ *```", re.DOTALL | re.MULTILINE)


def blocks_of(page: Path) -> list[str]:
    """Each block's code, after enough empty lines that a traceback gives the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, found.start(1)) + textwrap.dedent(found[1])
        for found in BLOCK.finditer(text)
    ]


def run(page: Path) -> None:
    names = {"__name__": "__main__"}
    for block in blocks_of(page):
        exec(compile(block, str(page), "exec"), names)


def pictures_of(page: Path) -> list[str]:
    """The names of those that it shows from its own folder."""
    return re.findall(r"!\[[^]]*\]\(([\w-]+\.png)\)", page.read_text(encoding="utf-8"))


def main() -> None:
    for page in filter(pictures_of, [Path(name).resolve() for name in sys.argv[1:]] or DOCS.glob("*.md")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(page)
            for name in pictures_of(page):
                shutil.copyfile(name, page.parent / name)


if __name__ == "__main__":
    main()
