"""The little that all figures share. matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

from .._errors import InputError, require
from ..draws import Result
from ..posterior.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


def plain(label: Any) -> str:
    """A user's label as text: matplotlib would read what stands between dollar signs as a formula."""
    return str(label).replace("$", r"\$")


def arrow(parent: Any, child: Any, is_open: bool = False) -> str:
    return f"{plain(parent)} {'—' if is_open else '→'} {plain(child)}"


def add_legend(ax: "Axes", entries: Sequence[tuple[Any, str]], *, beside: bool) -> None:
    """`entries` are (handle, text). `beside` puts the legend to the right of the axes."""
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {"loc": "best"}
    handles = [handle for handle, _ in entries]
    legend = ax.legend(handles, ["-"] * len(entries), fontsize=9, frameon=not beside, **place)
    # Set afterwards, because matplotlib drops an entry whose text starts with an underscore.
    for shown, (_, text) in zip(legend.get_texts(), entries, strict=True):
        shown.set_text(text)
