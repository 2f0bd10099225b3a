"""Figures of strengths with their tests: over edges, over levels, and over individuals."""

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
from ..simulation.bands import turns
from .canvas import (
    add_legend,
    arrow,
    axes_or_new,
    effect_title,
    ends_in,
    keep_inside,
    legend_of,
    level_axis,
    matplotlib,
    names_in,
    pairs_in,
    plain,
    q_text,
    result_of,
    short_names,
    size_in_points,
)
from .edge_views import drawn_ends, settled_arrows, sign, variation_at
from .style import BLUE, FAINT, GREEN, GREY, INK, PURPLE, SIGN_COLOURS, SKY, TURNING, YELLOW

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_EDGES = 30  # rows of a figure, unless the caller names them
_ROW = 0.19  # inches
_MOST_GROUPS = 20
_STANDARD = "sds of the child per sd of the parent's shape"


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
    level, labels = level_of(result.settings.taus, tau), names_in(result)
    tau, everything = result.settings.taus[level], fit._detailed_tables([level], fdr)[0]
    value = "standardized" if standardized else "strength"
    if edges is None:
        table = everything.head(_MOST_EDGES).sort_values(value, ascending=False, kind="stable")
    else:
        table = everything.iloc[_rows(fit, everything, edges, f"tau={tau:g} and fdr={fdr:g}")]
    factor = (table[value] / table["strength"]).fillna(1)
    middle, lower, upper = table[["strength", "lower", "upper"]].mul(factor, axis=0).to_numpy(float, True).T
    pairs, varying = (
        list(zip(table["parent"], table["child"], strict=True)),
        variation_at(fit, level, fdr).edges,
    )
    held = [fit._level(level).edge(*pair) for pair in pairs]
    for row, edge in enumerate(held):
        # A mean slope's interval is none of a curve's size: a clear U has a slope of either sign.
        if standardized and pairs[row] in result.problem.maps.curves:
            b, error = fit._level(level).strength(edge)
            lower[row], upper[row] = np.sort(middle[row] * (1 + ndtri([0.05, 0.95]) * error / b))
    names = [
        arrow(labels[j], labels[h], is_open)
        for (j, h), is_open in zip(pairs, table["direction_open"], strict=True)
    ]

    ax = axes_or_new(
        ax, (max(6.5, 4 + 0.07 * max(map(len, names), default=0)), 1.4 + _ROW * max(len(table), 3))
    )
    rows, font = np.arange(len(table)), _row_font(ax, len(table))
    signs = [sign(result, edge, fit._fitted, b, varies=False) for edge, b in zip(held, middle, strict=True)]
    colours = np.array([SIGN_COLOURS[name] for name in signs], dtype=str)
    ax.axvline(0, color=FAINT, lw=0.7)
    ax.hlines(rows, lower, upper, colours.tolist(), lw=1.3)
    faces = np.where(table["direction_open"], "white", colours)
    varies = np.array([pair in varying for pair in pairs], dtype=bool)
    for marker, chosen in (("o", ~varies), ("d", varies)):
        ax.scatter(
            middle[chosen],
            rows[chosen],
            0.45 * font**2,
            faces[chosen],
            marker=marker,
            ec=colours[chosen],
            zorder=3,
        )
    ax.set_yticks(rows, names, fontsize=font)
    ax.set_ylim(max(len(table), 1) - 0.4, -0.6)
    numbers = ax.secondary_yaxis("right")
    digits = ".2f" if standardized else ".3g"
    texts = [
        f"{b:{digits}} ({low:{digits}}, {high:{digits}})"
        for b, low, high in zip(middle, lower, upper, strict=True)
    ]
    numbers.set_yticks(rows, [text.replace("-", "\N{MINUS SIGN}") for text in texts], fontsize=font)
    for axes in (ax, numbers):
        axes.tick_params("y", length=0)
        axes.spines[["top", "left", "right"]].set_visible(False)
    ax.tick_params("x", labelsize=8)
    ax.set_xlabel(f"strength and 90% interval{f', in {_STANDARD}' * standardized}", fontsize=8.5)
    part = f": the {len(table)} surest of {len(everything)} edges" * (
        edges is None and len(everything) > len(table)
    )
    line = matplotlib("lines").Line2D
    key = [(line([], [], ls="", marker="o", ms=5, mfc="white", mec=INK), "direction open")] * any(
        faces == "white"
    )
    key += [(line([], [], ls="", marker="d", ms=5, color=INK), "differs between individuals")] * any(varies)
    key += [(line([], [], color=SIGN_COLOURS["both signs"]), "rises and falls")] * ("both signs" in signs)
    _title_and_key(ax, f"τ = {tau:g}{part if len(everything) else ': no edge is selected'}", key)
    return ax


def _rows(fit: Fit, table: pd.DataFrame, edges: Any, selection: str) -> list[int]:
    """Where the caller's edges stand in an edge table. An open one may be named either way."""
    places = {}
    for place, row in enumerate(table.itertuples()):
        places[row.parent, row.child] = place
        if row.direction_open:
            places[row.child, row.parent] = place
    rows = []
    for pair in pairs_in(edges):
        if (ends := ends_in(fit._result, pair, "edges")) not in places:
            remedy = "Swap the two." if ends[::-1] in places else "Raise fdr, or draw across_levels()."
            raise InputError(f"edges holds {pair!r}, which is not selected at {selection}. {remedy}")
        rows.append(places[ends])
    return list(dict.fromkeys(rows))


def _row_font(ax: "Axes", rows: int) -> float:
    return min(8, 0.85 * size_in_points(ax)[1] / max(rows, 1))


def _title_and_key(ax: "Axes", title: str, key: list[tuple[Any, str]], columns: int = 2) -> None:
    """Add a title, and a legend between it and the axes."""
    height = 0.0
    if key:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0, "columnspacing": 1.2}
        legend = legend_of(ax, key, fontsize=8, ncols=columns, handlelength=1.2, handletextpad=0.5, **place)
        height = legend.get_window_extent().height * 72 / ax.figure.dpi
    ax.set_title(title, fontsize=10, pad=5 + height)
    keep_inside(ax)


def across_levels(fit: Fit, parent: Any, child: Any, *, fdr: float = 0.1, ax: "Axes | None" = None) -> "Axes":
    """One edge's strength against the quantile level, with the test of the lowest level against the highest.

    The line is the individuals' mean of `fit.coefficients()`. It drops to 0 where the edge is not seen, as in
    a tail, and its band then says how large the edge could still be. The dots are the strengths of
    `fit.edges(fdr)`, which leave out the draws and the individuals without the edge.
    """
    result, fdr = result_of(fit), fraction(fdr, "fdr")
    taus, levels, ends = (
        result.settings.taus,
        fit._levels(),
        ends_in(result, (parent, child), "across_levels"),
    )
    if len(taus) < 2:
        raise InputError(f"This fit has only the level {taus[0]:g}. Fit several taus, or draw forest().")
    settled, lines = settled_arrows(fit, levels), []
    ends = ends if settled[ends[::-1]] else drawn_ends(fit, levels, ends)
    for level in map(fit._level, levels):
        lines.append(level.interval(edge := level.edge(*ends), level.mean_coefficient(edge)))
    middle, lower, upper = np.transpose(lines)
    tables = [fit._edge_table(level, fdr).set_index(["parent", "child"], drop=False) for level in levels]
    by_level = {level: table.loc[[ends]] for level, table in enumerate(tables) if ends in table.index}
    tested = fit._evidence.skeleton.chosen & fit._evidence.skeleton.tested
    if tested[ends]:
        table = fit.compare_levels(taus[0], taus[-1])
        rows = table["parent"].isin([parent, child]) & table["child"].isin([parent, child])
        verdict = q_text(table.loc[rows, "q_value"].min())
    else:
        verdict = "tested only the other way round" if tested[ends[::-1]] else "not tested"

    ax = axes_or_new(ax, (6, 3.4))
    ax.axhline(0, color=FAINT, lw=0.7)
    band = ax.fill_between(taus, lower, upper, color=BLUE, alpha=0.2, lw=0)
    (line,) = ax.plot(taus, middle, color=BLUE, lw=2)
    key: list[tuple[Any, str]] = [(line, "mean coefficient"), (band, "its 90% interval")]
    if by_level:
        places, table = [taus[level] for level in by_level], pd.concat(by_level)
        dots = ax.scatter(places, table["strength"], 22, INK, zorder=3)
        bars = ax.vlines(places, table["lower"], table["upper"], INK, lw=0.8)
        key += [(dots, "strength, where selected"), (bars, "its 90% interval")]
    title = effect_title(result, settled, ends)
    title += f"\n{TURNING}" * any(turns(result, fit._level(level).edge(*ends)) for level in by_level)
    ax.set_title(f"{title}\nτ = {taus[0]:g} against {taus[-1]:g}: {verdict}", fontsize=10, wrap=True)
    ax.set_ylabel("strength b")
    level_axis(ax, taus)
    add_legend(ax, key)
    return ax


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
    taus, names = result.settings.taus, names_in(result)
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
        message = (
            f"No edge is shown to differ between individuals\nat a false discovery rate of {100 * fdr:g}%."
        )
        ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax

    values, texts = [], []
    usual = np.bincount([level for _, level, *_ in shown]).argmax()
    for _, level, j, h in shown:
        edge = fit._level(level).edge(j, h)
        values.append(fitted_means(result, edge, fit._fitted)[1] * standard_unit(result, edge))
        is_open = not settled_arrows(fit, [level])[j, h]
        text = arrow(names[j], names[h], is_open) + f", τ = {taus[level]:g}" * bool(level != usual)
        texts.append(text + f" (mean {values[-1].mean():.2f})".replace("-", "\N{MINUS SIGN}"))
    matrix = values - np.mean(values, axis=1, keepdims=True)  # or an edge's mean would hide its changes
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    order = np.lexsort([right[0] * np.sign(left[0, 0] or 1), groups.codes])
    largest, counts = np.quantile(np.abs(matrix), 0.99) or 1.0, np.bincount(groups.codes)
    image = ax.imshow(
        matrix[:, order], "PuOr_r", vmin=-largest, vmax=largest, aspect="auto", interpolation="nearest"
    )
    ax.set_yticks(range(len(shown)), texts, fontsize=_row_font(ax, len(shown)))
    ax.hlines(np.arange(1, len(shown)) - 0.5, -0.5, len(order) - 0.5, "white", lw=1)
    ax.tick_params(length=0, labelbottom=False)
    ax.set_xlabel(
        f"{len(order):,} individuals" + ": no subtypes found" * (labels is None and len(counts) == 1),
        fontsize=9,
    )
    ax.spines[:].set_visible(False)
    key = []
    if len(counts) > 1:
        borders, height = np.cumsum([0, *counts]) - 0.5, 0.15 + 0.035 * len(shown)
        colours = [(GREEN, SKY, PURPLE, INK, GREY, YELLOW, BLUE)[k % 7] for k in range(len(counts))]
        bars = ax.bar(borders[:-1], height, counts, -0.56 - height, align="edge", color=colours)
        ax.vlines(borders[1:-1], -0.56 - height, len(shown) - 0.5, INK, lw=0.8)
        ax.set(xlim=(-0.5, borders[-1]), ylim=(len(shown) - 0.5, -0.56 - height))
        key = [
            (bar, f"{'subtype ' * (labels is None)}{plain(name)} ({count:,})")
            for bar, name, count in zip(bars, short_names(groups.categories), counts, strict=True)
        ]
    scale = ax.figure.colorbar(
        image, ax=ax, extend="both", shrink=min(10 / len(shown), 1), aspect=12, pad=0.02
    )
    scale.set_label("standardised strength\nless its mean", fontsize=8.5)
    scale.ax.tick_params(labelsize=8)
    title = (
        "Edges that vary"
        if len(shown) == len(found)
        else f"The {len(shown)} surest of {len(found)} edges that vary"
    )
    longest = max((len(text) for _, text in key), default=1)
    _title_and_key(ax, f"{title} (q ≤ {fdr:g}), τ = {taus[usual]:g}", key, max(66 // (longest + 4), 1))
    return ax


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
        if labels.index.has_duplicates:
            raise InputError(
                f"labels names {labels.index[labels.index.duplicated()][0]!r} twice. Keep one entry."
            )
        labels = labels.reindex(individuals)
    if labels.isna().any():
        raise InputError(
            f"labels has no group for {labels.index[labels.isna()].tolist()[0]!r}. Give everyone one."
        )
    groups = pd.Categorical(labels).remove_unused_categories()
    if len(groups.categories) > _MOST_GROUPS:
        raise InputError(
            f"labels has {len(groups.categories)} groups. Merge them into {_MOST_GROUPS} or fewer."
        )
    return groups
