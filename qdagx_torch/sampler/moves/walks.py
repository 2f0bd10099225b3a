"""Metropolis steps on the parameters of one edge: the paper's, or the default ones.

A default step's size comes from the Fisher information and the prior, times a random factor. It never depends
on the value that it moves, so it needs no adaptation.
"""

from typing import NamedTuple

from ..state import (
    ETA,
    ETA_MOVE,
    GLOBAL_SCALE,
    LOCAL_SCALE,
    MEAN,
    MEAN_MOVE,
    MOVE_COUNT,
    REDRAW_MOVE,
    THRESHOLD,
    THRESHOLD_MOVE,
    Index,
    Mask,
    Real,
    Row,
    State,
    Stream,
    Vector,
)
from ..streams import SLOTS
from .edge import Edge, TermLayout, TermValues, curvature, put_values, squares_of, tally, term_at, values_at
from .likelihood import NEVER, Slopes, add_to_residual, affine, current_slopes, edge_loss, max_abs, theta_of
from .ops import (
    absolute,
    accept_row,
    add_columns,
    anywhere,
    branch,
    exp,
    get,
    get_vector,
    leading,
    log,
    maximum,
    minimum,
    normal_quantile,
    pick,
    put,
    remaining,
    span,
    sqrt,
    to_index,
    to_real,
    total,
    uniform,
    uniforms,
    where,
    work_row,
)
from .priors import (
    boosted_ratio,
    draw_sign,
    draw_term,
    normal_log_ratio,
    stretch_log_ratio,
    threshold_log_ratio,
    update_shrinkage,
    useful_boost,
    xi_log_ratio,
)

PAPER_STEP = 0.1
PAPER_MEAN_STEP = 0.5
BOOST_CHANCE = 0.25

# A term that the data fix gets so many turns of walks in a sweep. It gets half where their information on it
# is `_CLEAR` times the prior's. The many terms near 0 get next to none: drawing them afresh serves better.
_LINE_WALKS, _SPLINE_WALKS, _CLEAR = 2.0, 6.0, 30.0
_MOST_WALKS = 24

# T and eta hold each other back, so one walk moves them together. It is counted as eta's.
_STRETCH = MOVE_COUNT

# The moves of one turn share a stream. These are each one's slots, and the last two serve the turn.
_ACCEPT, _SIZE, _CHOICE, _MOVE_SLOTS = range(4)


class Rules(NamedTuple):
    """How an edge and an intercept differ."""

    visits: Index  # how many terms are drawn afresh
    mean_sd: Real  # of mu's prior
    thresholded: Mask
    may_be_on: Mask
    may_be_off: Mask
    weight: Real  # the graph prior's log factor for being on


class Variates(NamedTuple):
    """A move's random numbers."""

    accept: Real  # uniform
    size: Real  # a log-logistic factor on the step
    step: Real  # normal
    choice: Real  # uniform
    steps: Vector  # normal, for each xi
    stream: Stream


class Point(NamedTuple):
    """The parameters that one turn may move."""

    mean: Real
    threshold: Real
    term: TermValues
    stretch: Real  # a factor on T and on every eta


def update_parameters(s: State, edge: Edge, rules: Rules, on: Mask, stream: Stream, mask: Mask) -> Mask:
    """Returns whether the edge is on in the end. Until then the residual is kept without the edge.

    A *turn* is up to three steps. The first turn moves the whole edge. Then `rules.visits` turns each draw a
    random term afresh, and the last ones walk on the terms that the data fix. The paper's moves walk on every
    term in order instead.

    An off edge that has parameters mostly stays off. So its theta is not computed, or `known`, for as long
    as a `bound` on |theta| stays below the threshold.
    """
    slopes, known = current_slopes(s, edge), mask & on
    information = curvature(s, edge) * squares_of(s, edge)
    theta, scratch = work_row(s, edge.chain, edge.child, 1), work_row(s, edge.chain, edge.child, 2)
    loss, bound = 0.0 * information, 0.0 * information
    if anywhere(known):
        theta, threshold = theta_of(s, edge, edge.block, theta), get(s.parameters, edge.block + THRESHOLD)
        add_to_residual(s, edge, theta, threshold, 1.0, known)
        loss, _anyone = edge_loss(s, slopes, edge, theta, threshold)
    if (not s.collapsed) and anywhere(mask & ~on):
        bound = _bound(s, edge)

    turn, turns, walks = 0 * rules.visits, 0 * edge.terms + 1 + rules.visits, 0.0 * information
    while remaining(mask & (turn < turns)):
        turn_stream, walking = branch(stream, turn), (turn > rules.visits) | s.paper_moves
        normals, u = normal_quantile(uniforms(s, turn_stream)), uniform(s, turn_stream, SLOTS - 1)
        number = where(s.paper_moves & (turn > 0), 0 * turns + turn - 1, to_index(u * to_real(s, edge.terms)))
        if turn > rules.visits:
            _sum, number = _walk_shares(s, edge, information, u * walks)
        term = term_at(s, edge, number)
        for move in range(where(walking, 2, where(turn > 0, 1, 3))):
            kind = _kind(turn, move, walking)
            # An off edge is well served by its redraws. A walk that only on edges take must leave them on.
            confined = (kind > REDRAW_MOVE) & (not s.paper_moves)
            applies = where(move == 1, rules.thresholded, (move == 0) | (edge.terms > 0))
            active = mask & where(turn > 0, (term.width > 0) & (turn < turns), applies)
            active = where(confined, active & on, active)
            if anywhere(active):
                variates, old = _variates(s, turn_stream, normals, turn, move), _point(s, edge, term)
                new, log_prior = _propose(s, edge, rules, kind, term, old, information, variates)
                needed, new_bound = active, bound
                if (not s.collapsed) and anywhere(active & ~known):
                    new_bound = bound + _point_bound(s, term, new) - _point_bound(s, term, old)
                    possible = rules.may_be_on | _may_pass_while_off(new, log_prior, variates)
                    log_prior = where(known | possible, log_prior, -NEVER)
                    needed = active & (known | (possible & (new_bound > new.threshold)))
                    if anywhere(needed & ~known):
                        theta = where(known, theta, theta_of(s, edge, edge.block, theta))
                        known = known | needed

                new_on, new_theta, new_loss = on, theta, loss
                if anywhere(needed):
                    new_theta = _moved_theta(s, kind, term, old, new, theta, scratch)
                    loss, new_loss, new_on = _losses(s, slopes, edge, rules, on, loss, new, new_theta, needed)

                log_odds = where(new_on, rules.weight, 0.0) - where(on, rules.weight, 0.0)
                log_ratio = log_prior - edge.power * (new_loss - loss) + log_odds
                permitted = where(new_on, rules.may_be_on, rules.may_be_off & (not confined))
                accepted = active & permitted & (log(variates.accept) < log_ratio)  # NaN rejects
                tally(s, edge.node, where(kind == _STRETCH, ETA_MOVE, kind), active, accepted)
                if anywhere(accepted):
                    _put_point(s, edge, kind, term, new, accepted)
                    if kind != THRESHOLD_MOVE:
                        theta, scratch = accept_row(accepted & needed, theta, new_theta, scratch)
                    on, loss = where(accepted, new_on, on), where(accepted, new_loss, loss)
                    bound = where(accepted, new_bound, bound)
        if (turn == rules.visits) and (not s.paper_moves) and (s.collapsed or anywhere(mask & on)):
            walks, number = _walk_shares(s, edge, information, walks)
            turns += to_index(minimum(walks, _MOST_WALKS) + uniform(s, turn_stream, SLOTS - 2))
        turn += 1

    if anywhere(mask & on):
        add_to_residual(s, edge, theta, get(s.parameters, edge.block + THRESHOLD), -1.0, mask & on)
    update_shrinkage(s, edge, branch(stream, where(s.paper_moves, 1, 2 + _MOST_WALKS) + rules.visits), mask)
    return on


def _may_pass_while_off(new: Point, log_prior: Real, variates: Variates) -> Mask:
    """The likelihood cannot change, so the prior decides. theta averages mu, so |mu| > t would turn it on."""
    return (log(variates.accept) < log_prior) & (absolute(new.mean) <= new.threshold)


def _losses(
    s: State,
    slopes: Slopes,
    edge: Edge,
    rules: Rules,
    on: Mask,
    loss: Real,
    new: Point,
    theta: Row,
    mask: Mask,
) -> tuple[Real, Real, Mask]:
    """The loss before and after the step to `new` and its `theta`, and whether the edge is then on.

    An off edge's loss matters only if it comes on, and may. It is not computed until then.
    """
    new_on, matters = on, mask
    if (not s.collapsed) and anywhere(mask & ~on):
        new_on = mask & (max_abs(s, theta) > new.threshold)
        matters = mask & (on | (new_on & rules.may_be_on))
        if anywhere(matters & ~on):
            without, _nobody = edge_loss(s, slopes, edge, theta, NEVER + s.zero)
            loss = where(on, loss, without)
    new_loss = loss
    if anywhere(matters):
        new_loss, new_on = edge_loss(s, slopes, edge, theta, new.threshold)
        new_loss, new_on = where(matters, new_loss, loss), mask & (new_on | (edge.parent == s.p))
    return loss, new_loss, new_on


def _walk_shares(s: State, edge: Edge, information: Real, mark: Real) -> tuple[Real, Index]:
    """The sum of the turns that the terms are due, and the term at which that sum passes the mark.

    They follow from T and L, which no walk of eta or xi changes. So the choice leaves the chain exact.
    """
    walks, chosen = 0.0 * information, 0 * edge.terms
    for number in range(span(edge.terms, s.most_terms)):
        term = term_at(s, edge, number)
        sd = get(s.parameters, edge.block + GLOBAL_SCALE + term.group)
        sd *= get(s.parameters, edge.block + term.record + LOCAL_SCALE)
        gain = sd * sd * information * get(s.column_norms, term.column) / s.n
        chosen = where((walks <= mark) & (term.width > 0), number, chosen)
        due = gain / (_CLEAR + gain) * where(term.width > 1, _SPLINE_WALKS, _LINE_WALKS)
        walks += where(term.width > 0, due, 0.0)
    return walks, chosen


def _kind(turn: Index, move: Index, walking: Mask) -> Index:
    whole_edge = where(move == 2, _STRETCH, MEAN_MOVE + move)
    return where(turn == 0, whole_edge, where(walking, ETA_MOVE + move, REDRAW_MOVE))


def _variates(s: State, stream: Stream, normals: Vector, turn: Index, move: Index) -> Variates:
    slot = _MOVE_SLOTS * move
    u, step = uniform(s, stream, slot + _SIZE), pick(normals, where(turn > 0, s.widest + move, move))
    accept, choice = uniform(s, stream, slot + _ACCEPT), uniform(s, stream, slot + _CHOICE)
    return Variates(accept, 1.35 * sqrt(u / (1.0 - u)), step, choice, normals, stream)


def _point(s: State, edge: Edge, term: TermLayout) -> Point:
    mean, threshold = get(s.parameters, edge.block + MEAN), get(s.parameters, edge.block + THRESHOLD)
    return Point(mean, threshold, values_at(s, edge.block, term), 1.0 + 0.0 * mean)


def _put_point(s: State, edge: Edge, kind: Index, term: TermLayout, point: Point, mask: Mask) -> None:
    if kind == MEAN_MOVE:
        put(s.parameters, edge.block + MEAN, point.mean, mask)
    elif kind == THRESHOLD_MOVE:
        put(s.parameters, edge.block + THRESHOLD, point.threshold, mask)
    elif kind == _STRETCH:
        for number in range(span(edge.terms, s.most_terms)):
            each = term_at(s, edge, number)
            at = edge.block + each.record + ETA
            put(s.parameters, at, point.stretch * get(s.parameters, at), mask & (each.width > 0))
        for group in range(2):
            at = edge.block + GLOBAL_SCALE + group
            put(s.parameters, at, point.stretch * get(s.parameters, at), mask)
    else:
        put_values(s, edge.block, term, point.term, mask)


def _moved_theta(
    s: State, kind: Index, term: TermLayout, old: Point, new: Point, theta: Row, scratch: Row
) -> Row:
    if (kind == MEAN_MOVE) | (kind == _STRETCH):
        theta = affine(s, theta, new.stretch, new.mean - new.stretch * old.mean, scratch)
    elif kind != THRESHOLD_MOVE:
        steps = new.term.xi * new.term.eta - old.term.xi * old.term.eta
        theta = add_columns(s, theta, term.column, term.width, steps, scratch)
    return theta


def _propose(
    s: State,
    edge: Edge,
    rules: Rules,
    kind: Index,
    term: TermLayout,
    old: Point,
    information: Real,
    variates: Variates,
) -> tuple[Point, Real]:
    """The new point, and the log ratio of its prior and proposal densities. `information` is mu's."""
    mean, threshold, values, stretch = old.mean, old.threshold, old.term, old.stretch
    if kind == MEAN_MOVE:
        mean, log_ratio = _propose_mean(s, mean, rules.mean_sd, information, variates)
    elif kind == THRESHOLD_MOVE:
        threshold, log_ratio = _propose_threshold(s, threshold, variates)
    elif kind == _STRETCH:
        stretch = exp(minimum(maximum(variates.size * variates.step, -5.0), 5.0))
        log_ratio = stretch_log_ratio(s, edge.block, stretch)
    elif kind == REDRAW_MOVE:
        values, log_ratio = _propose_redraw(s, edge, term, values, rules.may_be_on, variates)
    elif kind == ETA_MOVE:
        values, log_ratio = _propose_eta(s, edge, term, values, information / s.n, variates)
    else:
        values, log_ratio = _propose_xi(s, term, values, information / s.n, variates)
    return Point(mean, threshold, values, stretch), log_ratio


def _propose_mean(s: State, mean: Real, sd: Real, information: Real, variates: Variates) -> tuple[Real, Real]:
    if s.paper_moves:
        new = mean + PAPER_MEAN_STEP * variates.step
        log_ratio = normal_log_ratio(new, mean, sd)
    else:
        # A step that is seldom near 0 wastes fewer proposals (Yang and Rodriguez, 2013).
        redraw = absolute(variates.choice - 0.5) < where(s.collapsed, 0.025 + s.zero, 0.1 + s.zero)
        step = where(variates.choice < 0.5, -1.0, 1.0 + s.zero) + 0.3 * variates.step
        step *= 1.4 * sqrt(variates.size / (information + 1.0 / (sd * sd)))
        new = where(redraw, sd * variates.step, mean + step)
        log_ratio = where(redraw, 0.0, normal_log_ratio(new, mean, sd))
    return new, log_ratio


def _propose_threshold(s: State, threshold: Real, variates: Variates) -> tuple[Real, Real]:
    if s.paper_moves:
        # The paper tunes z in [-4, 4] for a step of 0.1 * 2^z. A random z keeps the chain exact throughout.
        z = to_real(s, to_index(9.0 * variates.choice) - 4)
        new = absolute(threshold + PAPER_STEP * exp(0.6931471805599453 * z) * variates.step)
        log_ratio = threshold_log_ratio(s, new, threshold) - log(new / threshold)
    else:
        new = threshold * exp(0.3 * variates.size * variates.step)
        log_ratio = threshold_log_ratio(s, new, threshold)
    return new, log_ratio


def _propose_redraw(
    s: State, edge: Edge, term: TermLayout, old: TermValues, may_be_on: Mask, variates: Variates
) -> tuple[TermValues, Real]:
    """(L, eta, xi) from the prior; now and then with a large L, which finds a covariate among many."""
    global_scale = get(s.parameters, edge.block + GLOBAL_SCALE + term.group)
    boost = where(may_be_on, useful_boost(s, term, global_scale), 1.0)
    used = where(variates.choice < BOOST_CHANCE, boost, 1.0)
    new = draw_term(s, term, global_scale, used, variates.step, branch(variates.stream, 0))
    back = boosted_ratio(old.local_scale, boost, BOOST_CHANCE)
    return new, log(back / boosted_ratio(new.local_scale, boost, BOOST_CHANCE))


def _propose_eta(
    s: State, edge: Edge, term: TermLayout, old: TermValues, information: Real, variates: Variates
) -> tuple[TermValues, Real]:
    """`information` is that of a column whose squared norm is 1."""
    sd = get(s.parameters, edge.block + GLOBAL_SCALE + term.group) * old.local_scale
    norms = get_vector(s, s.column_norms, term.column, term.width)
    precision = 1.0 / (sd * sd) + information * total(old.xi * old.xi * norms)
    eta = old.eta + where(s.paper_moves, PAPER_STEP, variates.size / sqrt(precision)) * variates.step
    return TermValues(eta, old.local_scale, old.xi), normal_log_ratio(eta, old.eta, sd)


def _propose_xi(
    s: State, term: TermLayout, old: TermValues, information: Real, variates: Variates
) -> tuple[TermValues, Real]:
    steps = leading(s, variates.steps, term.width)
    if s.paper_moves:
        sign = draw_sign(old.xi, leading(s, uniforms(s, branch(variates.stream, 1)), term.width))
        xi = old.xi + steps * PAPER_STEP
        log_ratio = total((old.xi - xi) * ((old.xi + xi) * 0.5 - sign))
    else:
        norms = get_vector(s, s.column_norms, term.column, term.width)
        precision = (norms * (information * old.eta * old.eta) + 1.0) * maximum(to_real(s, term.width), 1.0)
        xi = old.xi + steps * variates.size / sqrt(precision)
        log_ratio = xi_log_ratio(xi, old.xi)
    return TermValues(old.eta, old.local_scale, xi), log_ratio


def _bound(s: State, edge: Edge) -> Real:
    """|mu| + sum |a| max|Z| bounds |theta|. Below t, it proves an edge off with no work of length n."""
    bound = absolute(get(s.parameters, edge.block + MEAN))
    for number in range(span(edge.terms, s.most_terms)):
        term = term_at(s, edge, number)
        bound += _term_bound(s, term, values_at(s, edge.block, term))
    return bound


def _point_bound(s: State, term: TermLayout, point: Point) -> Real:
    return absolute(point.mean) + _term_bound(s, term, point.term)


def _term_bound(s: State, term: TermLayout, values: TermValues) -> Real:
    return total(absolute(values.xi * values.eta) * get_vector(s, s.column_peaks, term.column, term.width))
