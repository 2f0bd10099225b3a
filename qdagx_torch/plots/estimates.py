"""Figures with a row for each edge: its strength with an interval, and its strength in each individual."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._answers import Fit
from .._errors import InputError
from ..data.cells import with_joined_labels
from ..posterior.arguments import fraction, level_of
from ..posterior.strengths import standard_unit
from ..posterior.summaries import fitted_means
from .arguments import edges_in, result_of
from .canvas import Key, axes_or_new, handle, keep_inside, legend_of, size_in_points
from .edge_views import settled_arrows, sign, variation_at
from .labels import arrow, names_in, plain_names
from .style import BLUE, FAINT, GREEN, GREY, INK, PURPLE, SIGN_COLOURS, SKY, YELLOW

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_EDGES = 30  # rows of a figure, unless the caller names them
_ROW = 0.19  # inches
_MOST_GROUPS = 20


def forest(
    fit: Fit,
    edges: Any = None,
    *,
    tau: float | None = None,
    fdr: float = 0.1,
    standardized: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """The strengths of `fit.edges(fdr)` at one level, with their 90% intervals.

    Args:
        edges: [(parent, child), ...], or a table with those columns, in the order to draw them. By default
            the 30 surest, by strength.
        standardized: If False, strengths are mean slopes in the user's units, and near 0 for a U. If True,
            a curved edge's interval is that of its size over the draws.
    """
    result, fdr = result_of(fit), fraction(fdr, "fdr")
    level, labels = fit._level(level_of(result.settings.taus, tau)), names_in(fit)
    tau, everything = result.settings.taus[level.number], fit._detailed_tables([level.number], fdr)[0]
    value, varying = (
        "standardized" if standardized else "strength",
        variation_at(fit, level.number, fdr).edges,
    )
    if edges is None:
        table = everything.head(_MOST_EDGES).sort_values(value, ascending=False, kind="stable")
    else:
        table = everything.iloc[_rows(everything, edges_in(fit, edges), f"tau={tau:g} and fdr={fdr:g}")]
    factor = (table[value] / table["strength"]).fillna(1)
    lines = table[["strength", "lower", "upper"]].mul(factor, axis=0).to_numpy(float, True)
    names, signs, varies = [], [], np.zeros(len(table), bool)
    for place, row in enumerate(table.itertuples()):
        edge, varies[place] = level.edge(row.parent, row.child), (row.parent, row.child) in varying
        names.append(arrow(labels[row.parent], labels[row.child], row.direction_open))
        signs.append(sign(level, edge, lines[place, 0], varies=False))
        # A mean slope's interval is none of a curve's size: a clear U has a slope of either sign.
        if standardized and (row.parent, row.child) in result.problem.maps.curves:
            b, error = level.strength(edge)
            lines[place, 1:] = np.sort(lines[place, 0] * (1 + ndtri([0.05, 0.95]) * error / b))

    width = max(6.5, 4 + 0.07 * max(map(len, names), default=0))
    ax = axes_or_new(ax, (width, 1.4 + _ROW * max(len(table), 3)))
    rows, font = np.arange(len(table)), _row_font(ax, len(table))
    colours = np.array([SIGN_COLOURS[name] for name in signs], dtype=str)
    faces = np.where(table["direction_open"], "white", colours)
    ax.axvline(0, color=FAINT, lw=0.7)
    ax.hlines(rows, lines[:, 1], lines[:, 2], colours.tolist(), lw=1.3)
    for marker, own in (("o", ~varies), ("d", varies)):
        ax.scatter(
            lines[own, 0], rows[own], 0.45 * font**2, faces[own], marker=marker, ec=colours[own], zorder=3
        )
    ax.set_yticks(rows, names, fontsize=font)
    ax.set_ylim(max(len(table), 1) - 0.4, -0.6)
    numbers, pattern = (
        ax.secondary_yaxis("right"),
        "%.2f (%.2f, %.2f)" if standardized else "%.3g (%.3g, %.3g)",
    )
    numbers.set_yticks(rows, [_signed(pattern % tuple(line)) for line in lines], fontsize=font)
    for axes in (ax, numbers):
        axes.tick_params("y", length=0)
        axes.spines[["top", "left", "right"]].set_visible(False)
    ax.tick_params("x", labelsize=8)
    units = ", in sds of the child per sd of the parent's shape" * standardized
    ax.set_xlabel(f"strength and 90% interval{units}", fontsize=8.5)
    title = f"τ = {tau:g}" + ": no edge is selected" * everything.empty
    if edges is None and len(everything) > len(table):
        title += f": the {len(table)} surest of {len(everything)} edges"
    key = [(handle(ls="", marker="o", ms=5, mfc="white", mec=INK), "direction open")] * ("white" in faces)
    key += [(handle(ls="", marker="d", ms=5, color=INK), "differs between individuals")] * any(varies)
    key += [(handle(color=SIGN_COLOURS["both signs"]), "rises and falls")] * ("both signs" in signs)
    return _with_title(ax, title, key, 2)


def _rows(table: pd.DataFrame, edges: dict[tuple[int, int], Any], selection: str) -> list[int]:
    """Where the caller's edges stand in an edge table. An open one may be named either way."""
    rows = list(enumerate(table.itertuples()))
    places = {(row.parent, row.child): place for place, row in rows}
    places |= {(row.child, row.parent): place for place, row in rows if row.direction_open}
    for ends, pair in edges.items():
        if ends not in places:
            remedy = "Swap the two." if ends[::-1] in places else "Raise fdr, or draw across_levels()."
            raise InputError(f"edges holds {pair!r}, which is not selected at {selection}. {remedy}")
    return list(dict.fromkeys(places[ends] for ends in edges))


def _signed(text: str) -> str:
    return text.replace("-", "\N{MINUS SIGN}")


def _row_font(ax: "Axes", rows: int) -> float:
    return min(8, 0.85 * size_in_points(ax)[1] / max(rows, 1))


def _with_title(ax: "Axes", title: str, key: Key, columns: int) -> "Axes":
    """Add a title, and a legend between it and the axes."""
    height = 0.0
    if key:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0, "columnspacing": 1.2}
        legend = legend_of(ax, key, fontsize=8, ncols=columns, handlelength=1.2, handletextpad=0.5, **place)
        height = legend.get_window_extent().height * 72 / ax.figure.dpi
    ax.set_title(title, fontsize=10, pad=5 + height)
    return keep_inside(ax)


def subtypes(
    fit: Fit, labels: Any = None, *, tau: float | None = None, fdr: float = 0.1, ax: "Axes | None" = None
) -> "Axes":
    """Each individual's strengths of the edges that a test shows to vary, with the individuals by subtype.

    A row shows standardised strengths less their mean, which its label gives.

    Args:
        labels: {individual: group} for everyone, such as a tumour's stage; by default `fit.subtypes()`.
        tau: By default every level counts, and an edge is drawn at the most central one where it varies.
    """
    result, fdr = result_of(fit), fraction(fdr, "fdr")
    taus, names = result.settings.taus, names_in(fit)
    levels = fit._levels() if tau is None else [level_of(taus, tau)]
    groups = _groups(fit, labels)
    found: dict[frozenset, tuple[float, int, int, int]] = {}
    for level in sorted(levels, key=lambda level: abs(taus[level] - 0.5)):
        for ends, q_value in variation_at(fit, level, fdr).edges.items():
            found.setdefault(frozenset(ends), (q_value, level, *ends))
    shown = sorted(found.values())[:_MOST_EDGES]
    widest = max((len(names[j] + names[h]) for *_, j, h in shown), default=0)
    ax = axes_or_new(ax, (max(7.2, 5.4 + 0.07 * widest), 1.3 + _ROW * max(len(shown), 6)))
    if not shown:
        text = f"No edge is shown to differ between individuals\nat a false discovery rate of {100 * fdr:g}%."
        ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax

    values, texts = [], []
    usual = np.bincount([level for _, level, *_ in shown]).argmax()
    for _, level, j, h in shown:
        edge = fit._level(level).edge(j, h)
        values.append(fitted_means(result, edge, fit._fitted)[1] * standard_unit(result, edge))
        is_open = not settled_arrows(fit, [level])[j, h]
        text = arrow(names[j], names[h], is_open) + f", τ = {taus[level]:g}" * bool(level != usual)
        texts.append(text + _signed(f" (mean {values[-1].mean():.2f})"))
    matrix = values - np.mean(values, axis=1, keepdims=True)  # or an edge's mean would hide its changes
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    order = np.lexsort([right[0] * np.sign(left[0, 0] or 1), groups.codes])
    most, counts = np.quantile(np.abs(matrix), 0.99) or 1.0, np.bincount(groups.codes)
    image = ax.imshow(matrix[:, order], "PuOr_r", clim=(-most, most), aspect="auto", interpolation="nearest")
    ax.set_yticks(range(len(shown)), texts, fontsize=_row_font(ax, len(shown)))
    ax.hlines(np.arange(1, len(shown)) - 0.5, -0.5, len(order) - 0.5, "white", lw=1)
    ax.tick_params(length=0, labelbottom=False)
    note = ": no subtypes found" * (labels is None and len(counts) == 1)
    ax.set_xlabel(f"{len(order):,} individuals{note}", fontsize=9)
    ax.spines[:].set_visible(False)
    key = []
    if len(counts) > 1:
        borders, height = np.cumsum([0, *counts]) - 0.5, 0.15 + 0.035 * len(shown)
        colours = [(GREEN, SKY, PURPLE, INK, GREY, YELLOW, BLUE)[k % 7] for k in range(len(counts))]
        bars = ax.bar(borders[:-1], height, counts, -0.56 - height, align="edge", color=colours)
        ax.vlines(borders[1:-1], -0.56 - height, len(shown) - 0.5, INK, lw=0.8)
        ax.set(xlim=(-0.5, borders[-1]), ylim=(len(shown) - 0.5, -0.56 - height))
        key = [
            (bar, f"{'subtype ' * (labels is None)}{name} ({count:,})")
            for bar, name, count in zip(bars, plain_names(groups.categories), counts, strict=True)
        ]
    scale = ax.figure.colorbar(image, extend="both", shrink=min(10 / len(shown), 1), aspect=12, pad=0.02)
    scale.set_label("standardised strength\nless its mean", fontsize=8.5)
    scale.ax.tick_params(labelsize=8)
    which = "Edges" if len(shown) == len(found) else f"The {len(shown)} surest of {len(found)} edges"
    columns = max(66 // (max((len(text) for _, text in key), default=1) + 4), 1)
    return _with_title(ax, f"{which} that vary (q ≤ {fdr:g}), τ = {taus[usual]:g}", key, columns)


def _groups(fit: Fit, labels: Any) -> pd.Categorical:
    """Each fitted individual's group."""
    if labels is None:
        return pd.Categorical(fit.subtypes())
    if not isinstance(labels, Mapping | pd.Series):
        raise InputError(
            f"labels is a {type(labels).__name__}. Give a dict or a Series, keyed by individual."
        )
    labels, individuals = with_joined_labels(pd.Series(labels)), fit._fitted.labels
    if not labels.index.equals(individuals):
        if len(twice := labels.index[labels.index.duplicated()]):
            raise InputError(f"labels names {twice[0]!r} twice. Keep one entry.")
        labels = labels.reindex(individuals)
    if lacking := labels.index[labels.isna()].tolist():
        raise InputError(f"labels has no group for {lacking[0]!r}. Give everyone one.")
    if (count := labels.nunique()) > _MOST_GROUPS:
        raise InputError(f"labels has {count} groups. Merge them into {_MOST_GROUPS} or fewer.")
    return pd.Categorical(labels).remove_unused_categories()
