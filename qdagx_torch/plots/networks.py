"""Figures of graphs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from ..draws import Result
from ..posterior.arguments import choice, fraction, level_of, levels_of
from ..posterior.fit import Fit
from ..posterior.graphs import acyclic_part
from ..posterior.strengths import carried
from .canvas import add_legend, axes_or_new, matplotlib, plain, result_of
from .drawing import Arrow, draw_graph, legend_entries
from .edge_views import pair_shares, settled_arrows, sign, spaced
from .layout import node_positions
from .style import by_position, node_looks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEGREES = {"out": "out-degree", "in": "in-degree", "total": "degree"}
_CELL = 0.9  # inches between neighbours in a new figure
_LEGEND = 2.0  # inches


def graph(
    fit: Fit,
    *,
    tau: float | None = None,
    individual: Any = None,
    x: Any = None,
    fdr: float = 0.1,
    cutoff: float = 0.0,
    size: str = "out",
    groups: Any = None,
    positions: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw `fit.graph(tau, individual, x=x, fdr=fdr)`: the aggregate, or one individual's DAG.

    An edge's colour is its sign. Where its direction is open it is dashed and has no head. Its width is the
    share of individuals in whom the pair is joined or, for an individual, its probability.

    Args:
        cutoff: Leave out the edges whose share, or probability, is below this.
        size: A node's area grows with its "out", "in" or "total" degree among the edges drawn. Open
            arrows count in the total only.
        groups: {response: group}, such as pathways, for the nodes' colours and shapes.
        positions: {response: (x, y)}. By default a layout that is the same for every graph of the fit.
    """
    taus = result_of(fit).settings.taus
    return graphs(
        fit,
        tau=taus[level_of(taus, tau)],
        individual=individual,
        x=x,
        fdr=fdr,
        cutoff=cutoff,
        size=size,
        groups=groups,
        positions=positions,
        axes=None if ax is None else [ax],
    )[0]


def graphs(
    fit: Fit,
    *,
    tau: Any = None,
    individual: Any = None,
    x: Any = None,
    fdr: float = 0.1,
    cutoff: float = 0.0,
    size: str = "out",
    groups: Any = None,
    positions: Any = None,
    axes: Any = None,
) -> "list[Axes]":
    """`graph` at several levels, in one layout, with one scale of node sizes and one legend.

    Args:
        tau: The levels; by default the lowest, the middle one and the highest.
        axes: One for each level.
    """
    result = result_of(fit)
    taus, responses = result.settings.taus, result.problem.data.responses
    levels = spaced(len(taus), 3).tolist() if tau is None else levels_of(taus, tau)
    size, cutoff = choice(size, "size", tuple(_DEGREES)), fraction(cutoff, "cutoff")
    looks, places = node_looks(responses, groups), _places(result, positions)
    personal = individual is not None or x is not None
    panels = [
        _own_arrows(fit, level, individual, x) if personal else _shared_arrows(fit, level, fdr)
        for level in levels
    ]
    panels = [[arrow for arrow in arrows if arrow.weight >= cutoff] for arrows in panels]
    degrees = np.array([_degrees(arrows, len(responses), size) for arrows in panels])
    axes = _panels(axes, len(levels), places)
    who = "All individuals" if not personal else "New individual" if individual is None else plain(individual)
    for ax, level, arrows, degree in zip(axes, levels, panels, degrees, strict=True):
        draw_graph(ax, places, responses.tolist(), looks, degree / max(degrees.max(), 4), arrows)
        ax.set_title(f"{who}, τ = {taus[level]:g}")
    notes = [f"width: {'probability' if personal else 'share of individuals'}", f"size: {_DEGREES[size]}"]
    add_legend(
        axes[-1], legend_entries(looks, [arrow for arrows in panels for arrow in arrows], notes), beside=True
    )
    return axes


def _shared_arrows(fit: Fit, level: int, fdr: float) -> list[Arrow]:
    result, table = result_of(fit), fit._edge_table(level, fdr)
    shares = pair_shares(result)[level]
    # A line without a head closes no cycle.
    drawn = table[table.index.isin(acyclic_part(result, table).index) | table["direction_open"]]
    return [
        Arrow(j, h, shares[j, h], sign(result, carried(result, level, j, h), fit._fitted), is_open)
        for j, h, is_open in zip(drawn["parent"], drawn["child"], drawn["direction_open"], strict=True)
    ]


def _own_arrows(fit: Fit, level: int, individual: Any, x: Any) -> list[Arrow]:
    result = result_of(fit)
    place, tau = result.problem.data.responses.get_loc, result.settings.taus[level]
    edges, settled = fit.graph(tau, individual, x=x).edges.data(), settled_arrows(fit, [level])
    return [
        Arrow(
            place(parent),
            place(child),
            edge["probability"],
            "positive" if edge["strength"] > 0 else "negative",
            not settled[place(parent), place(child)],
        )
        for parent, child, edge in edges
    ]


def _degrees(arrows: list[Arrow], p: int, size: str) -> np.ndarray:
    """An open arrow leads neither out nor in, so it counts in the total only."""
    counted = [arrow for arrow in arrows if size == "total" or not arrow.open]
    ends = [arrow.parent for arrow in counted if size != "in"]
    ends += [arrow.child for arrow in counted if size != "out"]
    return np.bincount(np.array(ends, dtype=int), minlength=p)


def _places(result: Result, positions: Any) -> np.ndarray:
    """(p, 2), in units of the room that a label needs."""
    if positions is None:
        return node_positions(result)
    responses = result.problem.data.responses
    given = by_position(responses, positions, "positions")
    places = np.empty((len(responses), 2))
    for place, label in enumerate(responses):
        try:
            places[place, 0], places[place, 1] = given[place]
        except (KeyError, TypeError, ValueError):
            places[place] = np.nan
        if not np.isfinite(places[place]).all():
            raise InputError(f"positions has no place for {label!r}. Give two numbers for every response.")
    return places * 1.3 * np.sqrt(len(places)) / (np.ptp(places, axis=0).max() or 1)


def _panels(axes: Any, count: int, places: np.ndarray) -> "list[Axes]":
    width, height = np.maximum((np.ptp(places, axis=0) + 1.2) * _CELL, 3.4)
    if axes is not None:
        given = np.ravel(np.array(axes, dtype=object))
        if len(given) != count:
            raise InputError(f"axes holds {len(given)} axes, for {count} levels. Give one for each level.")
        return [axes_or_new(ax, (width, height)) for ax in given]
    columns = min(count, 3)
    rows = -(-count // columns)
    size = columns * width + _LEGEND, rows * (height + 0.3)
    figure = matplotlib("pyplot").figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
