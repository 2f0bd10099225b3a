"""Figures of the edges' prevalence, and of the chains."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from .._answers import Fit
from .._errors import InputError
from ..posterior import summaries
from ..posterior.arguments import choice, level_of
from ..posterior.diagnostics import edge_count, edge_traces
from .arguments import edges_in, ends_in, result_of
from .canvas import axes_or_new, finish, keep_inside, level_axis, size_in_points
from .edge_views import settled_arrows
from .labels import arrow, names_in
from .style import COLOURS, GREY, INK, UNTESTED, look

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_EDGES = 5
_SMALLEST_FONT = 5
_PREVALENCE = "probability, mean over individuals"


def prevalence(
    fit: Fit, edges: Any = None, *, individuals: Any = None, directed: bool = True, ax: "Axes | None" = None
) -> "Axes":
    """Each edge's probability, as a mean over the individuals, against the quantile level.

    Args:
        edges: [(parent, child), ...], or a table with those columns. By default the five whose
            share changes most over the levels.
        individuals: Labels or a mask; by default everyone.
        directed: If False, count the pair as joined whichever way it is shown, as an open pair always is.
    """
    taus, labels = result_of(fit).settings.taus, names_in(fit)
    cohort = None if individuals is None else fit._cohort(individuals)
    shares = np.array([fit._level(level).prevalence(cohort) for level in fit._levels()])
    mean, settled = shares.mean(axis=0), settled_arrows(fit, fit._levels())
    either_way = ~(settled | settled.T) | (not directed)
    shares = shares + either_way * shares.mT
    if edges is None:
        change = np.ptp(shares, axis=0)
        likelier = (mean > mean.T) | np.triu((mean == mean.T) & (mean > 0))
        pairs = sorted(map(tuple, np.argwhere(likelier)), key=lambda ends: (-change[ends], -mean[ends]))
        pairs = pairs[:_DEFAULT_EDGES]
    else:
        pairs = list(edges_in(fit, edges))
    ax, key = axes_or_new(ax, (7, max(4, 0.6 + 0.21 * len(pairs)))), []
    for place, (j, h) in enumerate(pairs):
        text, colour, marker = look(arrow(labels[j], labels[h], either_way[j, h]), place)
        key.append(
            (ax.plot(taus, shares[:, j, h], color=colour, marker=marker, mec=INK, mew=0.4)[0], str(text))
        )
    ax.set(ylabel=_PREVALENCE, ylim=(-0.03, 1.03))
    level_axis(ax, taus)
    return finish(ax, "", key, textwrap.fill(UNTESTED, 20))


def heatmap(
    fit: Fit,
    *,
    tau: float | None = None,
    quantity: str = "prevalence",
    individuals: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Every edge at one level, with parents in rows and children in columns.

    Rings mark both cells of each pair of `fit.edges()` whose direction is open.

    Args:
        quantity: The edge's "prevalence" among the individuals (for one, its probability), or the mean of
            their "coefficient", in the user's units. That is a mean slope, and near 0 for a U.
        individuals: A label, labels or a mask; by default everyone.
    """
    result, quantity = result_of(fit), choice(quantity, "quantity", ("prevalence", "coefficient"))
    level, labels = level_of(result.settings.taus, tau), names_in(fit)
    tau, p = result.settings.taus[level], len(labels)
    if quantity == "prevalence":
        values = fit._level(level).prevalence(None if individuals is None else fit._cohort(individuals))
        colours, limits, meaning = "Blues", (0.0, 1.0), _PREVALENCE
    else:
        cohort, values = fit._cohort(individuals), np.zeros((p, p))
        for edge in fit._level(level).edges():
            values[edge.parent, edge.child] = summaries.edge_means(result, edge, cohort)[1].mean()
        largest = np.abs(values).max() or 1.0
        colours, limits, meaning = "RdBu_r", (-largest, largest), "mean strength b"
    longest = max(map(len, labels))
    # The cells shrink first, so that some 70 responses still fit across a page.
    side = float(np.clip(0.08 * p, 2.8, 24)) + 0.3 + np.interp(p, [15, 35], [0.07, 0.038]) * longest
    ax = axes_or_new(ax, (side + 0.85, side + 0.15))
    image = ax.imshow(values, colours, vmin=limits[0], vmax=limits[1], interpolation="nearest")
    room = min(size_in_points(ax)) / p
    ticks = np.arange(0, p, int(np.ceil(_SMALLEST_FONT / room)))  # every label, unless none would be legible
    texts, font = [labels[k] for k in ticks], float(np.clip(0.9 * room, _SMALLEST_FONT, 10))
    ax.set_xticks(ticks, texts, rotation=90, fontsize=font)
    ax.set_yticks(ticks, texts, fontsize=font)
    rules = np.arange(5, p, 5) - 0.5  # to lead the eye from a cell to its labels
    ax.hlines(rules, -0.5, p - 0.5, GREY, lw=0.5)
    ax.vlines(rules, -0.5, p - 0.5, GREY, lw=0.5)
    edges = fit._edge_table(level, 0.1)
    ends = edges.loc[edges["direction_open"], ["parent", "child"]].to_numpy()
    if len(ends):
        area = min(0.4 * room, 9) ** 2
        ax.scatter(ends.ravel(), ends[:, ::-1].ravel(), area, "white", edgecolors=INK, lw=0.6)
    ax.set_xlim(-0.5, len(result.problem.data.given_responses) - 0.5)  # an earlier row is no child
    ax.set(xlabel="child", ylabel="parent", title=f"τ = {tau:g}" + "   ○ direction open" * bool(len(ends)))
    ax.figure.colorbar(image, ax=ax, shrink=0.6, aspect=30, pad=0.02).set_label(meaning, fontsize=9)
    return keep_inside(ax)


def traces(
    fit: Fit,
    of: Any = "edge_count",
    *,
    tau: float | None = None,
    guide: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """A line for each chain, over its kept draws, and the chains' mean.

    Args:
        of: "edge_count"; "loss", the mean over the standardised responses; or an edge (parent, child), for
            the mean of its theta over the individuals, which is 0 when the edge is off.
        guide: Show the chains that draw the orders, and so set the directions, in place of a level's. They
            draw no theta, so an edge's trace is 1 when it is on.
    """
    result = result_of(fit)
    level = level_of(result.settings.taus, tau)
    trace, title = None, f"τ = {result.settings.taus[level]:g}"
    if guide:
        if result.guide is None:
            raise InputError("This fit has no guide: its model has none, or the order was given.")
        trace, title = result.guide, "guide"
    if not isinstance(of, str):
        wanted = np.zeros((len(result.levels.edges),) * 2, dtype=bool)
        wanted[ends := ends_in(fit, of, "of")] = True
        if trace:
            series, meaning = trace.edge_on(wanted)[0], "edge is on"
        else:
            series, meaning = edge_traces(result.levels, level, np.flatnonzero(wanted))[0], "mean θ"
        parent, child = (names_in(fit)[end] for end in ends)
        title = f"The effect of {parent} on {child}, {title}"
    elif choice(of, "of", ("edge_count", "loss")) == "loss":
        series, meaning = (trace.loss if trace else result.levels.loss[level]).mean(axis=-1), "mean loss"
    else:
        series, meaning = trace.edge_count() if trace else edge_count(result.levels, level), "number of edges"
    ax = axes_or_new(ax)
    hues = COLOURS[:-1]  # a thin yellow line is lost on white
    chains = [ax.plot(line, color=hues[k % len(hues)], lw=0.8, alpha=0.7)[0] for k, line in enumerate(series)]
    (mean,) = ax.plot(series.mean(axis=0), color=INK, lw=2)
    ax.set(xlabel="kept draw", ylabel=meaning)
    ax.locator_params("x", integer=True)
    return finish(ax, title, [(chains[0], "one chain"), (mean, "mean of chains")])
