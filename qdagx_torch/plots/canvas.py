"""Axes, bands and legends. matplotlib is imported only when a figure is drawn."""

import re
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError, require
from .labels import LONGEST

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Key = list[tuple[Any, str]]  # a legend's handles, each with its text


def matplotlib(module: str) -> ModuleType:
    require("matplotlib", "plots")
    return require(f"matplotlib.{module}", "plots")


def axes_or_new(ax: "Axes | None", size: tuple[float, float] = (7.0, 4.0)) -> "Axes":
    """`size`, in inches, is that of a new figure."""
    if ax is None:
        return matplotlib("pyplot").subplots(figsize=size, layout="compressed")[1]
    if not isinstance(ax, matplotlib("axes").Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Give one matplotlib Axes, or none.")
    return ax


def size_in_points(ax: "Axes") -> np.ndarray:
    return np.array(ax.bbox.size) * 72 / ax.figure.dpi


def level_axis(ax: "Axes", taus: Sequence[float]) -> None:
    ax.set(xlabel="quantile level τ", xlim=(0, 1))
    if len(taus) <= 11 and min(np.diff(taus), default=1) > 0.08:
        ax.set_xticks(taus, [f"{tau:g}" for tau in taus])


def draw_band(ax: "Axes", places: Any, lines: Any, colour: Any, discrete: bool = False) -> tuple[Any, Any]:
    """Draw (middle, lower, upper) as a line in a band, or as points on bars. Returns those two artists."""
    middle, lower, upper = lines
    if discrete:
        bars = ax.vlines(places, lower, upper, colour, lw=9, alpha=0.28)
        return ax.plot(places, middle, "D", color=colour, ms=5, zorder=3)[0], bars
    band = ax.fill_between(places, lower, upper, color=colour, alpha=0.2, lw=0)
    return ax.plot(places, middle, color=colour, lw=2, zorder=3)[0], band


def handle(**style: Any) -> Any:
    """A line or a marker that stands only in a legend."""
    return matplotlib("lines").Line2D([], [], **style)


def legend_of(ax: "Axes", key: Key, **options: Any) -> Any:
    legend = ax.legend([artist for artist, _ in key], ["-"] * len(key), frameon=False, **options)
    # Set afterwards, because matplotlib drops an entry whose text starts with an underscore.
    for shown, (_, text) in zip(legend.get_texts(), key, strict=True):
        shown.set_text(text if len(text) <= LONGEST + 8 else re.sub("(?<= [→—]) ", "\n", text, count=1))
    return legend


def finish(ax: "Axes", title: str, key: Key, heading: str | None = None) -> "Axes":
    """Give a chart its title, and on its right a legend under a `heading`."""
    ax.set_title(title, fontsize=10, wrap=True)
    ax.spines[["top", "right"]].set_visible(False)
    if key:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
        legend = legend_of(ax, key, fontsize=9, title=heading, title_fontsize=9, **place)
        _shrink(ax, np.array([0, 0, legend.get_window_extent().x1 - ax.bbox.x1, 0]))
    return keep_inside(ax)


def keep_inside(ax: "Axes") -> "Axes":
    """Shrink the axes until their labels fit the figure, if no layout engine does."""
    if ax.figure.figure.get_layout_engine() is None and (box := ax.get_tightbbox()) is not None:
        beyond = np.subtract(box.padded(3).extents, ax.figure.bbox.extents) * [-1, -1, 1, 1]
        _shrink(ax, beyond.clip(0))
    return ax


def _shrink(ax: "Axes", pixels: np.ndarray) -> None:
    """Shrink the axes by so many pixels at the left, the bottom, the right and the top."""
    if ax.figure.figure.get_layout_engine() is None and pixels.any():
        box, shares = ax.get_position(), pixels.reshape(2, 2) / ax.bbox.size
        shares *= 0.7 / np.maximum(shares.sum(axis=0), 0.7)
        (left, bottom), (width, height) = box.p0 + shares[0] * box.size, (1 - shares.sum(axis=0)) * box.size
        ax.set_position((left, bottom, width, height))
        ax.set_in_layout(True)  # which set_position turns off, and a later tight_layout needs
