"""Write docs/reference.md from the public names' signatures and the first paragraphs of their docstrings."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import qdagx_torch as qd
from qdagx_torch import plots

PAGE = Path(__file__).parents[1] / "docs/reference.md"
HEAD = """\
<!-- Built by scripts/write_reference.py -->
# Reference

`name=` marks an optional keyword. `help()` gives its meaning and default.
"""


def parameter(own: inspect.Parameter) -> str:
    if own.kind is own.KEYWORD_ONLY:
        return f"{own.name}="
    return own.name if own.default is own.empty else f"{own.name}={own.default!r}"


def entry(name: str, thing: Any) -> str:
    """A class's fields, and the defaults of options that can only be named, are left to `help`."""
    summary = " ".join((inspect.getdoc(thing) or "").split("\n\n")[0].split())
    if not summary:
        raise ValueError(f"{name} has no docstring.")
    if not inspect.isroutine(thing):
        return f"- `{name}`: {summary}"
    shown = [parameter(own) for own in inspect.signature(thing).parameters.values() if own.name != "self"]
    return f"- `{name}({', '.join(shown)})`: {summary}"


def members(owner: type, prefix: str = "") -> Iterator[str]:
    for name in vars(owner):
        member = None if name.startswith("_") else getattr(owner, name)
        if inspect.isroutine(member) or isinstance(member, property):
            yield entry(prefix + name, member)


def exports(module: Any) -> Iterator[str]:
    for name in sorted(module.__all__, key=lambda name: name[0].isupper()):
        thing = getattr(module, name)
        yield entry(name, thing)
        if inspect.isclass(thing) and thing is not qd.Fit:
            yield from (f"  {line}" for line in members(thing))


def reference() -> str:
    sections = {"qdagx_torch": exports(qd), "Fit": members(qd.Fit), "plots": exports(plots)}
    return HEAD + "".join(f"\n## {title}\n\n" + "\n".join(lines) + "\n" for title, lines in sections.items())


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
