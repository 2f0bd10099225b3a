"""One individual against the cohort."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from .._answers import Fit
from .._errors import InputError
from ..posterior.arguments import fraction, level_of
from ..posterior.graphs import individual_arrows
from ..posterior.strengths import Cohort, unit
from ..simulation.root_causes import root_causes
from ..simulation.rows import rows_asked
from .arguments import result_of
from .drawing import Arrow, Panel, draw_graphs, line_entries
from .edge_views import variation_at
from .labels import counted, individual_name, short_names
from .scene import make_scene
from .style import BLUE, DIFFERENCE_COLOURS, GREEN, GREY, INK, RED, Look

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STRONGER, _WEAKER, _ALIKE = *DIFFERENCE_COLOURS[:2], "#9FA9B4"
_COLOURS = {
    "stronger here": _STRONGER,
    "weaker here": _WEAKER,
    "absent here": INK,
    "opposite sign here": GREEN,
}
_FOUND = Look("root cause, too low", BLUE, "v"), Look("root cause, too high", RED, "^")
_OUTER = Look("in its lowest 2.5%", "#A6CEE8", "o"), Look("in its highest 2.5%", "#F2BF99", "o")
_USUAL, _UNKNOWN = Look("usual, given its parents", GREY, "o"), Look("missing, set or earlier", "white", "o")
_OUTER_SHARE, _FOUND_SIZE = 0.025, 1.5
_MASS = 0.9  # of the interval that must leave out the cohort's mean
_LARGEST = 3.5  # the normal score from which a node has its full size


def individual(
    fit: Fit,
    individual: Any,
    *,
    tau: float | None = None,
    y: Any = None,
    x: Any = None,
    fdr: float = 0.1,
    nodes: Any = None,
    around: Any = None,
    positions: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One individual's graph against the cohort's, with its root causes marked.

    An edge is coloured if a test shows that it differs between individuals, and this one's 90% interval
    leaves out the cohort's mean. A node's size shows how far out its value lies given its parents, and a
    triangle marks a `q_value` of at most `fdr` in `fit.root_causes`.

    Args:
        y, x: The responses and covariates of new individuals, of whom `individual` names one.
        tau, nodes, around, positions: As in `graph`.
    """
    result, fdr = result_of(fit), fraction(fdr, "fdr")
    number, responses = level_of(result.settings.taus, tau), result.problem.data.responses
    rows = rows_asked(result, y, x, individual, "individual", extended=True)
    if len(rows.cohort) != 1:
        raise InputError(f"The figure is of one individual, not {len(rows.cohort)}. Name one as individual=.")
    drawn = [_compared_arrows(fit, number, rows.cohort, fdr)]
    scene, (arrows,) = make_scene([fit], drawn, nodes=nodes, around=around, groups=None, positions=positions)

    table = root_causes(fit._residuals, fit._every_level, rows)
    names = short_names(responses)  # the scene knows its nodes by these, which are distinct
    marks = {names[row.response]: _mark(row.level, row.q_value <= fdr) for row in table.itertuples()}
    looks, sizes = zip(*(marks.get(name, (_UNKNOWN, -1.0)) for name in scene.labels), strict=True)

    differing = counted(sum(arrow.colour != _ALIKE for arrow in arrows), "edge")
    title = (
        f"{individual_name(rows.cohort.labels[0])} against the cohort, τ = {result.settings.taus[number]:g}"
    )
    title += f"\n{counted(sum(table['q_value'] <= fdr), 'root cause')}; {differing} shown to differ"
    key = line_entries(_COLOURS | {"no difference shown": _ALIKE}, arrows)
    scene, panel = scene._replace(looks=list(looks)), Panel(title, arrows, np.array(sizes))
    return draw_graphs(None if ax is None else [ax], scene, [panel], key)[0]


def _mark(level: float, found: bool) -> tuple[Look, float]:
    """A node's look and its size."""
    if found:
        return _FOUND[level > 0.5], _FOUND_SIZE
    size = min(abs(ndtri(level)) / _LARGEST, 1) ** 2
    return _OUTER[level > 0.5] if min(level, 1 - level) < _OUTER_SHARE else _USUAL, size


def _compared_arrows(fit: Fit, number: int, one: Cohort, fdr: float) -> list[Arrow]:
    """The individual's selected edges and the cohort's."""
    level, varying, arrows = fit._level(number), variation_at(fit, number, fdr).edges, []
    own = {(row.parent, row.child) for row in individual_arrows(level, one, fdr).itertuples()}
    shared = {(row.parent, row.child) for row in fit._edge_table(number, fdr).itertuples()}
    for parent, child in sorted(own | shared):
        colour = _ALIKE
        if (parent, child) in varying:
            edge = level.edge(parent, child)
            value, lower, upper, _ = level.band(edge, one.matrix(child), _MASS, one.imputed_rows(child))[:, 0]
            usual = level.mean_coefficient(edge).value * unit(level.result, edge)
            if not lower <= usual <= upper:
                kind = "stronger" if abs(value) > abs(usual) else "weaker"
                kind = "opposite sign" if value * usual < 0 else kind
                colour = _COLOURS[f"{kind if (parent, child) in own else 'absent'} here"]
        weight = 0.3 if colour == _ALIKE else 0.6 if colour == INK else 1.3
        arrows.append(Arrow(parent, child, weight, colour, not level.settled[parent, child]))
    return arrows
