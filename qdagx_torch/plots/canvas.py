"""The little that all figures share. matplotlib is imported only when one is drawn."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._answers import Fit
from .._errors import InputError, require
from ..draws import Result
from ..posterior.arguments import position_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

_LONGEST = 28  # characters of a label
_END = 8  # of those, kept at each end of one that differs from others only in between


def result_of(fit: Any) -> Result:
    if not isinstance(fit, Fit):
        raise InputError(f"fit is a {type(fit).__name__}. Give what qd.fit or qd.load returns.")
    return fit._result


def pairs_in(edges: Any) -> list[Any]:
    if isinstance(edges, pd.DataFrame) and {"parent", "child"} <= set(edges.columns):
        return list(zip(edges["parent"], edges["child"], strict=True))
    if isinstance(edges, str | pd.DataFrame) or not isinstance(edges, Iterable):
        raise InputError(
            "edges must be [(parent, child), ...], or a table with the columns parent and child."
        )
    return list(edges)


def ends_in(result: Result, pair: Any, name: str) -> tuple[int, int]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{name} holds {pair!r}, which is no edge. Write an edge as (parent, child).")
    parent = position_of(result.problem.data.responses, pair[0], "parent")
    child = position_of(result.problem.data.given_responses, pair[1], "child")
    if parent == child:
        raise InputError(f"parent and child are both {pair[0]!r}. Name two different responses.")
    return parent, child


def check_comparison(table: Any, name: str) -> None:
    wanted = {"parent", "child", "first", "second", "difference", "q_value"}
    if not isinstance(table, pd.DataFrame) or not wanted <= set(table.columns):
        raise InputError(
            f"{name} is no comparison. Give what compare_groups, compare_levels or qd.compare returns."
        )


def matplotlib(module: str) -> ModuleType:
    require("matplotlib", "plots")
    return require(f"matplotlib.{module}", "plots")


def axes_or_new(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    """`size`, in inches, is that of a new figure."""
    if ax is None:
        return matplotlib("pyplot").subplots(figsize=size, layout="compressed")[1]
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


def short_names(labels: Iterable[Any]) -> list[str]:
    """The labels, `shortened`. Those that would then read alike show where they differ, or get a number."""
    texts = [" ".join(str(label).split()) for label in labels]
    alike: dict[str, list[str]] = {}
    for text in dict.fromkeys(texts):
        alike.setdefault(shortened(text), []).append(text)
    names = {group[0]: name for name, group in alike.items()}
    for group in (group for group in alike.values() if len(group) > 1):
        start = _shared_start(group)
        shared = _shared_start([text[start:][::-1] for text in group])
        for text in group:
            middle = text[start : len(text) - shared][: _LONGEST - 2 * _END - 2]
            names[text] = f"{text[:_END]}…{middle}…{text[-_END:]}"
    counts = Counter(names.values())
    return [
        names[text] if counts[names[text]] == 1 else f"{names[text][: _LONGEST - 6]} #{number}"
        for number, text in enumerate(texts, 1)
    ]


def _shared_start(texts: list[str]) -> int:
    """The length of what they all start with, short of the word in which they part."""
    first, last = min(texts), max(texts)
    length = next((k for k, letter in enumerate(first) if letter != last[k]), len(first))
    return len(re.sub(r"[^\W_]{1,6}$", "", first[:length]))


def names_in(result: Result) -> list[str]:
    return short_names(result.problem.data.responses)


def escaped(text: str) -> str:
    """The text with its dollar signs escaped, or matplotlib would read a formula between them."""
    return text.replace("$", r"\$")


def plain(label: Any) -> str:
    return escaped(shortened(label))


def arrow(parent: Any, child: Any, is_open: bool = False) -> str:
    return f"{plain(parent)} {'—' if is_open else '→'} {plain(child)}"


def effect_title(result: Result, settled: np.ndarray, ends: tuple[int, int], after: str = "") -> str:
    """An edge's name, then `after`. Unless its arrow is settled, a further line says whose effect it is."""
    parent, child = (names_in(result)[end] for end in ends)
    doubt = "against the settled direction" if settled[ends[::-1]] else "direction open"
    note = "" if settled[ends] else f"\n{doubt}: drawn as the effect of {plain(parent)} on {plain(child)}"
    return arrow(parent, child, not settled[ends]) + after + note


def q_text(q_value: float) -> str:
    return "q < 0.001" if q_value < 0.001 else f"q = {q_value:.2g}"


def level_axis(ax: "Axes", taus: Sequence[float]) -> None:
    ax.set(xlabel="quantile level τ", xlim=(0, 1))
    if len(taus) <= 11 and min(np.diff(taus), default=1) > 0.08:
        ax.set_xticks(taus, [f"{tau:g}" for tau in taus])
    ax.spines[["top", "right"]].set_visible(False)


def legend_of(ax: "Axes", entries: Sequence[tuple[Any, str]], **options: Any) -> "Legend":
    """A legend of `entries`, each (handle, text)."""
    legend = ax.legend([handle for handle, _ in entries], ["-"] * len(entries), frameon=False, **options)
    # Set afterwards, because matplotlib drops an entry whose text starts with an underscore.
    for shown, (_, text) in zip(legend.get_texts(), entries, strict=True):
        shown.set_text(text if len(text) <= _LONGEST + 8 else re.sub("(?<= [→—]) ", "\n", text, count=1))
    return legend


def add_legend(ax: "Axes", entries: Sequence[tuple[Any, str]], title: str | None = None) -> None:
    """Add a legend to the right of the axes, which shrink if no layout engine makes room for it."""
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
    legend = legend_of(ax, entries, fontsize=9, title=title, title_fontsize=9, **place)
    _shrink(ax, np.array([0, 0, legend.get_window_extent().x1 - ax.bbox.x1, 0]))
    keep_inside(ax)


def keep_inside(ax: "Axes") -> None:
    """Shrink the axes until their labels fit the figure, if no layout engine does."""
    if ax.figure.figure.get_layout_engine() is None and (box := ax.get_tightbbox()) is not None:
        beyond = np.subtract(box.padded(3).extents, ax.figure.bbox.extents) * [-1, -1, 1, 1]
        _shrink(ax, beyond.clip(0))


def _shrink(ax: "Axes", pixels: np.ndarray) -> None:
    """Shrink the axes by so many pixels at the left, the bottom, the right and the top."""
    if ax.figure.figure.get_layout_engine() is None and pixels.any():
        box, shares = ax.get_position(), pixels.reshape(2, 2) / ax.bbox.size
        shares *= 0.7 / np.maximum(shares.sum(axis=0), 0.7)
        (left, bottom), (width, height) = box.p0 + shares[0] * box.size, (1 - shares.sum(axis=0)) * box.size
        ax.set_position((left, bottom, width, height))
        ax.set_in_layout(True)  # which set_position turns off, and a later tight_layout needs
