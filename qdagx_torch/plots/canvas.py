"""The little that all figures share. matplotlib is imported only when one is drawn."""

import re
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

from .._errors import InputError, require
from ..draws import Result
from ..posterior.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

_LONGEST = 28  # characters of a label


def result_of(fit: Any) -> Result:
    if not isinstance(fit, Fit):
        raise InputError(f"fit is a {type(fit).__name__}. Give what qd.fit or qd.load returns.")
    return fit._result


def matplotlib(module: str) -> ModuleType:
    require("matplotlib", "plots")
    return require(f"matplotlib.{module}", "plots")


def axes_or_new(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    """`size`, in inches, is that of a new figure."""
    if ax is None:
        return matplotlib("pyplot").subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, matplotlib("axes").Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Give one matplotlib Axes, or none.")
    return ax


def size_in_points(ax: "Axes") -> tuple[float, float]:
    points = 72 / ax.figure.dpi
    return ax.bbox.width * points, ax.bbox.height * points


def shortened(label: Any) -> str:
    """A user's label, short enough for a figure. Both its ends stay, since long names often share one."""
    text = " ".join(str(label).split())
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST // 2]}…{text[1 - _LONGEST // 2 :]}"


def escaped(text: str) -> str:
    """matplotlib would read what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")


def plain(label: Any) -> str:
    return escaped(shortened(label))


def arrow(parent: Any, child: Any, is_open: bool = False) -> str:
    return f"{plain(parent)} {'—' if is_open else '→'} {plain(child)}"


def legend_of(ax: "Axes", entries: Sequence[tuple[Any, str]], **options: Any) -> "Legend":
    """`entries` are (handle, text)."""
    legend = ax.legend([handle for handle, _ in entries], ["-"] * len(entries), frameon=False, **options)
    # Set afterwards, because matplotlib drops an entry whose text starts with an underscore.
    for shown, (_, text) in zip(legend.get_texts(), entries, strict=True):
        shown.set_text(text if len(text) <= _LONGEST + 8 else re.sub("(?<= [→—]) ", "\n", text, count=1))
    return legend


def add_legend(ax: "Axes", entries: Sequence[tuple[Any, str]]) -> None:
    """To the right of the axes. If no layout engine makes room for it, the axes give up their own."""
    legend = legend_of(ax, entries, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
    if ax.figure.figure.get_layout_engine() is None:
        box, share = ax.get_position(), (legend.get_window_extent().x1 - ax.bbox.x1) / ax.bbox.width
        ax.set_position((box.x0, box.y0, box.width * max(1 - share, 0.3), box.height))
        ax.set_in_layout(True)  # which set_position turns off, and a later tight_layout needs
