"""Figures of graphs."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._answers import Fit
from .._errors import InputError
from ..model.shapes import spaced
from ..posterior.arguments import choice, fraction, level_of, levels_of, position_of
from ..posterior.graphs import individual_arrows
from ..posterior.strengths import Cohort
from .arguments import check_comparison, result_of
from .canvas import handle
from .drawing import Arrow, Panel, draw_graphs, line_entries, scale_entries
from .edge_views import joined_pairs, settled_arrows, sign, variation_at
from .labels import individual_name, plain_names
from .scene import fits_in, largest_over, make_scene, responses_of
from .style import DIFFERENCE_COLOURS, SIGN_COLOURS, UNTESTED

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
    """Draw `fit.graph(tau, individual, x=x, fdr=fdr)`: the aggregate, or an individual's.

    An edge's colour is its sign. Where its direction is open it is dashed and has no head. Its width is the
    probability that the individual has the pair joined; in the aggregate, the mean of that over everyone.
    A diamond marks an edge that a test shows to differ between individuals.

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
    levels, axes = [level_of(result_of(fit).settings.taus, tau)], None if ax is None else [ax]
    view = {"nodes": nodes, "around": around, "groups": groups, "positions": positions}
    return _draw(fit, levels, axes, individual, x, fdr, cutoff, size, view)[0]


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
    view = {"nodes": nodes, "around": around, "groups": groups, "positions": positions}
    return _draw(fit, levels, axes, individual, x, fdr, cutoff, size, view)


def _draw(
    fit: Fit, levels: list[int], axes: Any, who: Any, x: Any, fdr: float, cutoff: float, size: str, view: dict
) -> "list[Axes]":
    size, cutoff = choice(size, "size", tuple(_DEGREES)), fraction(cutoff, "cutoff")
    one = None if who is None and x is None else fit._one(who, x)
    drawn = [[arrow for arrow in _arrows(fit, level, one, fdr) if arrow.weight >= cutoff] for level in levels]
    scene, drawn = make_scene([fit], drawn, **view)
    degrees = np.array([_degrees(arrows, len(scene.labels), size) for arrows in drawn])
    name = "All individuals" if one is None else "New individual" if who is None else individual_name(who)
    panels = [
        Panel(f"{name}, τ = {fit._result.settings.taus[level]:g}", arrows, degree / max(degrees.max(), 4))
        for level, arrows, degree in zip(levels, drawn, degrees, strict=True)
    ]
    key = line_entries(SIGN_COLOURS, [arrow for arrows in drawn for arrow in arrows])
    key += scale_entries("mean probability" if one is None else "probability", _DEGREES[size])
    return draw_graphs(axes, scene, panels, key + [(handle(ls=""), UNTESTED)] * (len(levels) > 1))


def _arrows(fit: Fit, number: int, one: Cohort | None, fdr: float) -> Iterator[Arrow]:
    """A level's selected edges: of everyone, or of `one` individual."""
    level, varying = fit._level(number), variation_at(fit, number, fdr).edges
    for row in (
        fit._edge_table(number, fdr) if one is None else individual_arrows(level, one, fdr)
    ).itertuples():
        ends, weight = (row.parent, row.child), row.prevalence if one is None else row.probability
        name = sign(level, level.edge(*ends), row.strength, varies=one is None and ends in varying)
        yield Arrow(*ends, weight, SIGN_COLOURS[name], row.direction_open, ends in varying)


def _degrees(arrows: list[Arrow], p: int, size: str) -> np.ndarray:
    """(p,) each node's degree. An open arrow leads neither out nor in, so it counts in the total only."""
    counted = [arrow for arrow in arrows if size == "total" or not arrow.open]
    ends = [arrow.parent for arrow in counted if size != "in"]
    ends += [arrow.child for arrow in counted if size != "out"]
    return np.bincount(np.array(ends, dtype=int), minlength=p)


def difference(
    fit: Any,
    table: pd.DataFrame,
    *,
    names: Any = ("first", "second"),
    tau: float | None = None,
    fdr: float = 0.1,
    nodes: Any = None,
    around: Any = None,
    groups: Any = None,
    positions: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The edges of a comparison whose `q_value` is at most `fdr`, over the other selected edges in grey.

    Args:
        fit: The fit that was compared; for `qd.compare`, a list of the two.
        table: What `fit.compare_groups`, `fit.compare_levels` or `qd.compare` returned.
        names: What to call the two sides.
        tau: Which of the table's levels to draw; by default the one nearest the median.
        nodes, around, groups, positions: As in `graph`.
    """
    fits, fdr = fits_in(fit), fraction(fdr, "fdr")
    if not fits:
        raise InputError(f"fit is a {type(fit).__name__}. Give what qd.fit or qd.load returns, or a list.")
    if isinstance(names, str) or not isinstance(names, Collection) or len(names) != 2:
        raise InputError(f"names={names!r}: give two names, such as ('smokers', 'others').")
    check_comparison(table, "table")
    if "tau" in table:
        taus = tuple(np.unique(table["tau"]).tolist()) or fits[0].settings["taus"]
        tau = taus[level_of(taus, tau)]
        table = table[table["tau"] == tau]
    elif tau is not None:
        raise InputError(f"tau={tau!r}: this table compares two levels, and has no other. Leave tau out.")
    responses, (higher, lower, neither) = responses_of(fits), DIFFERENCE_COLOURS
    # An arrow has a head only if every fit that joins the pair settles it.
    settled = (
        largest_over(fits, responses, lambda fit: joined_pairs(fit) & settled_arrows(fit, fit._levels())) > 0
    )
    settled &= (
        largest_over(fits, responses, lambda fit: joined_pairs(fit) & ~settled_arrows(fit, fit._levels()))
        == 0
    )
    found = {}
    for row in table[table["q_value"] <= fdr].sort_values("q_value", ascending=False).itertuples():
        j, h = (position_of(responses, label, "table") for label in (row.parent, row.child))
        weight = float(np.interp(-np.log10(max(row.q_value, 1e-9)), [1, 4], [0.55, 1.5]))
        found[frozenset((j, h))] = Arrow(
            j, h, weight, higher if row.difference > 0 else lower, not settled[j, h]
        )
    selected = largest_over(fits, responses, lambda fit: _selected(fit, tau, fdr)) > 0
    for j, h in np.argwhere(selected & (settled | np.triu(~settled.T))).tolist():
        found.setdefault(frozenset((j, h)), Arrow(j, h, 0.15, neither, not settled[j, h]))
    view = {"nodes": nodes, "around": around, "groups": groups, "positions": positions}
    scene, (arrows,) = make_scene(fits, [[*found.values()]], **view)
    changed = [arrow for arrow in arrows if arrow.colour != neither]
    degrees, (first, second) = _degrees(changed, len(scene.labels), "total"), plain_names(names)
    count = {0: "no edge is shown to differ", 1: "1 edge differs"}.get(
        len(changed), f"{len(changed)} edges differ"
    )
    title = f"{first} against {second}{'' if tau is None else f', τ = {tau:g}'}\n{count} at q ≤ {fdr:g}"
    colours = {f"higher in {first}": higher, f"higher in {second}": lower, "no difference shown": neither}
    key = line_entries(colours, arrows) + scale_entries("evidence", "differences") * bool(changed)
    panel = Panel(title, arrows, np.where(degrees > 0, degrees / max(degrees.max(), 4), -1))
    return draw_graphs(None if ax is None else [ax], scene, [panel], key)[0]


def _selected(fit: Fit, tau: float | None, fdr: float) -> np.ndarray:
    """(p, p), symmetric: the pairs that are selected at `tau`, or without it at any level."""
    selected = np.zeros_like(fit._level(0).settled)
    for table in (fit._edge_table(level, fdr) for level in fit._levels(tau)):
        selected[table["parent"], table["child"]] = True
    return selected | selected.T
