"""Figures of graphs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..posterior.arguments import choice, fraction, level_of, levels_of
from ..posterior.fit import Fit
from ..posterior.graphs import acyclic_part
from ..posterior.strengths import carried
from .canvas import matplotlib, plain, result_of
from .drawing import Arrow, Panel, draw_graphs, line_entries, scale_entries
from .edge_views import pair_shares, sign, spaced
from .scene import make_scene
from .style import SIGN_COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEGREES = {"out": "out-degree", "in": "in-degree", "total": "degree"}


def graph(
    fit: Fit,
    *,
    tau: float | None = None,
    individual: Any = None,
    x: Any = None,
    fdr: float = 0.1,
    cutoff: float = 0.0,
    size: str = "out",
    nodes: Any = None,
    around: Any = None,
    groups: Any = None,
    positions: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw `fit.graph(tau, individual, x=x, fdr=fdr, rule="selected")`: the aggregate, or one individual's.

    An edge's colour is its sign. Where its direction is open it is dashed and has no head. Its width is the
    probability that the individual has the pair joined; in the aggregate, the mean of that over everyone.

    Args:
        cutoff: Leave out the edges whose probability, in that sense, is below this.
        size: A node's area grows with its "out", "in" or "total" degree among the edges drawn. Open
            arrows count in the total only.
        nodes: Draw only these responses, and the edges among them.
        around: Draw only this response, those joined to it, and the edges among them.
        groups: {response: group}, such as pathways, for the nodes' colours and shapes.
        positions: {response: (x, y)}. Or a fit, or a list of fits, to lay the nodes out by: by default this
            one. The layout is the same at every level and for every individual.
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
        nodes=nodes,
        around=around,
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
    nodes: Any = None,
    around: Any = None,
    groups: Any = None,
    positions: Any = None,
    axes: Any = None,
) -> "list[Axes]":
    """`graph` at several levels, in one layout, with one scale of node sizes and one legend.

    Args:
        tau: The levels; by default the lowest, the middle one and the highest.
        axes: One for each level.
    """
    taus = result_of(fit).settings.taus
    levels = spaced(len(taus), 3).tolist() if tau is None else levels_of(taus, tau)
    size, cutoff = choice(size, "size", tuple(_DEGREES)), fraction(cutoff, "cutoff")
    personal = individual is not None or x is not None
    drawn = [
        _own_arrows(fit, level, individual, x, fdr) if personal else _shared_arrows(fit, level, fdr)
        for level in levels
    ]
    drawn = [[arrow for arrow in arrows if arrow.weight >= cutoff] for arrows in drawn]
    scene, drawn = make_scene([fit], drawn, nodes=nodes, around=around, groups=groups, positions=positions)
    degrees = np.array([_degrees(arrows, len(scene.labels), size) for arrows in drawn])
    who = "All individuals" if not personal else "New individual" if individual is None else plain(individual)
    panels = [
        Panel(f"{who}, τ = {taus[level]:g}", arrows, degree / max(degrees.max(), 4))
        for level, arrows, degree in zip(levels, drawn, degrees, strict=True)
    ]
    key = line_entries(SIGN_COLOURS, [arrow for arrows in drawn for arrow in arrows])
    key += scale_entries("probability" if personal else "mean probability", _DEGREES[size])
    if len(levels) > 1:  # the tails have less power, so edges go missing there although nothing differs
        key.append((matplotlib("lines").Line2D([], [], ls=""), "differences are untested"))
    return draw_graphs(axes, scene, panels, key)


def _shared_arrows(fit: Fit, level: int, fdr: float) -> list[Arrow]:
    result, table = result_of(fit), fit._edge_table(level, fdr)
    shares = pair_shares(result)[level]
    # A line without a head closes no cycle.
    drawn = table[table.index.isin(acyclic_part(result, table).index) | table["direction_open"]]
    return [
        Arrow(
            j, h, shares[j, h], SIGN_COLOURS[sign(result, carried(result, level, j, h), fit._fitted)], is_open
        )
        for j, h, is_open in zip(drawn["parent"], drawn["child"], drawn["direction_open"], strict=True)
    ]


def _own_arrows(fit: Fit, level: int, individual: Any, x: Any, fdr: float) -> list[Arrow]:
    result = result_of(fit)
    place, tau = result.problem.data.responses.get_loc, result.settings.taus[level]
    edges = fit.graph(tau, individual, x=x, fdr=fdr, rule="selected").edges.data()
    return [
        Arrow(
            place(parent),
            place(child),
            edge["probability"],
            SIGN_COLOURS["positive" if edge["strength"] > 0 else "negative"],
            edge["direction_open"],
        )
        for parent, child, edge in edges
    ]


def _degrees(arrows: list[Arrow], p: int, size: str) -> np.ndarray:
    """An open arrow leads neither out nor in, so it counts in the total only."""
    counted = [arrow for arrow in arrows if size == "total" or not arrow.open]
    ends = [arrow.parent for arrow in counted if size != "in"]
    ends += [arrow.child for arrow in counted if size != "out"]
    return np.bincount(np.array(ends, dtype=int), minlength=p)
