"""Measure a child afresh, and write its draw to `State.kept`.

In float32 a kept coefficient is rounded to a multiple of a power of two, which is at most `_GRAIN` mean
check losses over its column's norm. That adds under 1% to theta's posterior variance, and lets fits compress.
The chain goes on unrounded.
"""

from ..state import (
    GLOBAL_SCALE,
    KEPT_COEFFICIENTS,
    KEPT_LOSS,
    KEPT_SCALE,
    KEPT_SHARE,
    KEPT_THRESHOLD,
    MEAN,
    TERMS,
    THRESHOLD,
    XI,
    Index,
    Mask,
    Real,
    State,
    Vector,
)
from .edge import (
    Chain,
    Edge,
    TermLayout,
    counted,
    edge_at,
    intercept_at,
    is_on,
    next_edge,
    squares_of,
    term_at,
    values_at,
    visit,
)
from .likelihood import (
    add_to_residual,
    constant_row,
    count_with_edge,
    current_slopes,
    max_abs,
    regressor,
    theta_of,
    total_loss,
)
from .ops import (
    absolute,
    add_columns,
    anywhere,
    claim,
    floor,
    get,
    get_vector,
    maximum,
    minimum,
    power_of_two,
    put,
    put_row,
    put_vector,
    remaining,
    row,
    span,
    sqrt,
    where,
    work_row,
)

_GRAIN = 0.35
_SCORE_GRAIN = 2.0**-8
_HALF_PRECISION, _SINGLE_PRECISION, _LEAST_HALF = 2.0**-10, 2.0**-23, 2.0**-24


def rebuild(s: State, chain: Chain, child: Index) -> None:
    """Compute the residual from the parameters, and measure the loss."""
    intercept, step = intercept_at(s, chain, child), 0 * child - 1
    put_row(s, s.residual, intercept.node, regressor(s, edge_at(s, chain, child, child)), child >= 0)
    while remaining(step < s.p):  # step -1 is the intercept's
        edge = edge_at(s, chain, where(step < 0, s.p, visit(s, chain, step + s.p)), child)
        theta = theta_of(s, edge, edge.block, work_row(s, chain.number, child, 0))
        add_to_residual(s, edge, theta, get(s.parameters, edge.block + THRESHOLD), -1.0, step < s.p)
        step = next_edge(s, chain, child, 0, s.p, step + 1, child >= 0)
    loss = total_loss(s, current_slopes(s, intercept), row(s, s.residual, intercept.node)) / counted(s, child)
    put(s.loss, intercept.node, loss * get(s.scale, intercept.node), child >= 0)


def keep(s: State, chain: Chain, child: Index) -> None:
    """The intercept and the edges that are on get a row each. Off edges that have parameters are summed."""
    step = 0 * child - 1
    while remaining(step < s.p):
        parent = visit(s, chain, step + s.p)
        on = (step < 0) | is_on(s, chain.number, parent, child)
        edge = edge_at(s, chain, where(step < 0, s.p, parent), child)
        if anywhere((step < s.p) & on):
            _keep_edge(s, chain, edge, (step < s.p) & on)
        if not s.collapsed:
            _add_off_edge(s, edge, (step < s.p) & ~on)
        step = next_edge(s, chain, child, 0, s.p, step + 1, s.collapsed)


def _keep_edge(s: State, chain: Chain, edge: Edge, mask: Mask) -> None:
    """The share is that of the values as they are kept, so every summary of a fit agrees with it."""
    slot, unit = claim(s, mask), get(s.units, edge.child)
    at, loss = slot * s.kept_size, get(s.loss, edge.node)
    loss = where(s.fit_scale, loss, minimum(loss, 1.0))  # the posterior widens with it only if the scale does
    grain = _GRAIN * loss / sqrt(maximum(edge.power, 1.0) * squares_of(s, edge))
    put(s.kept_keys, slot, ((0 * slot + chain.sweep) * s.nodes + edge.node) * (s.p + 1) + edge.parent, mask)
    mean = get(s.parameters, edge.block + MEAN)
    if s.rounded:
        mean = _shortened(mean, grain)
    put(s.kept, at + KEPT_COEFFICIENTS, mean, mask)
    theta = constant_row(s, mean, work_row(s, edge.chain, edge.child, 0))
    for number in range(span(edge.terms, s.most_terms)):
        term = term_at(s, edge, number)
        coefficients, score = _term_draw(s, edge, term)
        if s.rounded:
            norms = maximum(get_vector(s, s.column_norms, term.column, term.width), 1e-20)
            coefficients = _rounded(coefficients, grain * unit / sqrt(norms * (1.0 / s.n)))
            score = floor(score / _SCORE_GRAIN + 0.5) * _SCORE_GRAIN
        put_vector(s, s.kept, at + _first_coefficient(term, number), coefficients, term.width, mask)
        put(s.kept, at + s.kept_scores + number, score, mask & (term.width > 0))
        theta = add_columns(s, theta, term.column, term.width, coefficients * (1.0 / unit), theta)
    threshold = get(s.parameters, edge.block + THRESHOLD)
    if s.rounded:  # rounding must not turn off an edge that is on
        lowered = minimum(threshold, max_abs(s, theta) * (1.0 - 2.0 * _HALF_PRECISION))
        threshold = _shortened(where(edge.parent < s.p, lowered, threshold), grain)
    put(s.kept, at + KEPT_THRESHOLD, threshold, mask)
    count = count_with_edge(s, theta, threshold)
    put(s.kept, at + KEPT_SHARE, where(count == s.n, 1.0, count / s.n), mask)  # a GPU divides inexactly
    put(s.kept, at + KEPT_LOSS, get(s.loss, edge.node), mask)
    put(s.kept, at + KEPT_SCALE, get(s.scale, edge.node), mask)


def _add_off_edge(s: State, edge: Edge, mask: Mask) -> None:
    if anywhere(mask):
        at = (edge.node * s.p + where(mask, edge.parent, edge.child)) * s.kept_size
        mean = get(s.parameters, edge.block + MEAN)
        put(s.off_sums, at + KEPT_COEFFICIENTS, get(s.off_sums, at + KEPT_COEFFICIENTS) + mean, mask)
        for number in range(span(edge.terms, s.most_terms)):
            term = term_at(s, edge, number)
            coefficients, score = _term_draw(s, edge, term)
            first, place = at + _first_coefficient(term, number), at + s.kept_scores + number
            sums = get_vector(s, s.off_sums, first, term.width) + coefficients
            put_vector(s, s.off_sums, first, sums, term.width, mask)
            put(s.off_sums, place, get(s.off_sums, place) + score, mask & (term.width > 0))


def _term_draw(s: State, edge: Edge, term: TermLayout) -> tuple[Vector, Real]:
    """Its coefficients of `Design.matrix`, and the paper's score 1 - 1 / (1 + T^2 L^2)."""
    values, unit = values_at(s, edge.block, term), get(s.units, edge.child)
    sd = unit * get(s.parameters, edge.block + GLOBAL_SCALE + term.group) * values.local_scale
    return values.xi * (unit * values.eta), sd * sd / (1.0 + sd * sd)


def _first_coefficient(term: TermLayout, number: Index) -> Index:
    """Its place in a kept row. A block has XI more values for each term."""
    return where(term.width > 0, KEPT_COEFFICIENTS + 1 + term.record - TERMS - XI * number, 0)


def _rounded(value: Real, grain: Real) -> Real:
    step = power_of_two(maximum(maximum(absolute(value) * _SINGLE_PRECISION, grain), 1e-30))
    return floor(value / step + 0.5) * step


def _shortened(value: Real, grain: Real) -> Real:
    """To what float16 holds, unless that is coarser than the grain."""
    return _rounded(value, minimum(maximum(absolute(value) * _HALF_PRECISION, _LEAST_HALF), grain))
