"""Metropolis steps on the parameters of one edge: the paper's own, or the default ones.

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
from .edge import Edge, Term, Values, curvature, put_values, squares_of, tally, term_at, values_at
from .likelihood import NEVER, add_to_residual, affine, current_noise, edge_loss, peak, theta_of
from .ops import (
    absolute,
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
    real,
    remaining,
    span,
    sqrt,
    swap,
    total,
    uniform,
    uniforms,
    where,
    whole,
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

    visits: Index
    mean_sd: Real
    thresholded: Mask
    may_be_on: Mask
    may_be_off: Mask
    weight: Real  # the graph prior's log factor for being on


class Dice(NamedTuple):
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
    term: Values
    stretch: Real  # a factor on T and on every eta


def update_parameters(s: State, edge: Edge, rules: Rules, on: Mask, stream: Stream, mask: Mask) -> Mask:
    """Returns whether the edge is on in the end.

    One turn moves the whole edge. Then `rules.visits` turns each draw a random term afresh, and the last ones
    walk on the terms that the data fix. The paper's moves walk on every term in order instead.
    """
    noise, was_on = current_noise(s, edge), mask & on
    information = curvature(s, edge) * squares_of(s, edge)
    theta, room = work_row(s, edge.chain, edge.child, 1), work_row(s, edge.chain, edge.child, 2)
    loss, extent = 0.0 * information, 0.0 * information
    known = was_on  # whether theta is: many off edges never need it
    if anywhere(was_on):
        theta, threshold = theta_of(s, edge, edge.block, theta), get(s.parameters, edge.block + THRESHOLD)
        add_to_residual(s, edge, theta, threshold, 1.0, was_on)
        loss, _anyone = edge_loss(s, noise, edge, theta, threshold)
    if (not s.collapsed) and anywhere(mask & ~on):
        extent = _extent(s, edge)

    turn, turns, walks = 0 * rules.visits, 0 * edge.terms + 1 + rules.visits, 0.0 * information
    while remaining(mask & (turn < turns)):
        own, walking = branch(stream, turn), (turn > rules.visits) | s.paper_moves
        normals, chance = normal_quantile(uniforms(s, own)), uniform(s, own, SLOTS - 1)
        number = where(s.paper_moves & (turn > 0), 0 * turns + turn - 1, whole(chance * real(s, edge.terms)))
        if turn > rules.visits:
            _sum, number = _walk_shares(s, edge, information, chance * walks)
        term = term_at(s, edge, number)
        for move in range(where(walking, 2, where(turn > 0, 1, 3))):
            kind = _kind(turn, move, walking)
            # An off edge is well served by its redraws. A walk that only on edges take must leave them on.
            confined = (kind > REDRAW_MOVE) & (not s.paper_moves)
            active = mask & where(
                turn > 0,
                (term.width > 0) & (turn < turns),
                where(move == 1, rules.thresholded, (move == 0) | (edge.terms > 0)),
            )
            active = where(confined, active & on, active)
            if anywhere(active):
                dice, old = _dice(s, own, normals, turn, move), _point(s, edge, term)
                new, log_ratio = _propose(s, edge, rules, kind, term, old, information, dice)
                visible, new_extent = active, extent
                if (not s.collapsed) and anywhere(active & ~known):
                    new_extent = extent + _point_extent(s, term, new) - _point_extent(s, term, old)
                    # An edge that must stay off cannot gain in likelihood, so its prior may already refuse.
                    # And theta averages mu, since the columns are centred.
                    hopeful = (log(dice.accept) < log_ratio) & (absolute(new.mean) <= new.threshold)
                    log_ratio = where(known | rules.may_be_on | hopeful, log_ratio, -NEVER)
                    unsure = (new_extent > new.threshold) & (rules.may_be_on | hopeful)
                    visible = active & (known | unsure)

                new_on, new_theta, new_loss = on, theta, loss
                if anywhere(visible):
                    if (not s.collapsed) and anywhere(visible & ~known):
                        theta = where(known, theta, theta_of(s, edge, edge.block, theta))
                        known = known | visible
                    new_theta, costly = _moved_theta(s, kind, term, old, new, theta, room), visible
                    if (not s.collapsed) and anywhere(visible & ~on):
                        # The loss matters only if the edge comes on, and may.
                        new_on = visible & (peak(s, new_theta) > new.threshold)
                        costly = visible & (on | (new_on & rules.may_be_on))
                        if anywhere(costly & ~on):
                            without, _nobody = edge_loss(s, noise, edge, theta, NEVER + s.zero)
                            loss = where(on, loss, without)
                    if anywhere(costly):
                        new_loss, new_on = edge_loss(s, noise, edge, new_theta, new.threshold)
                        new_on = visible & (new_on | (edge.parent == s.p))  # an intercept counts as on
                        log_ratio -= where(costly, edge.power * (new_loss - loss), 0.0)

                log_ratio += where(new_on, rules.weight, 0.0) - where(on, rules.weight, 0.0)
                lawful = where(new_on, rules.may_be_on, rules.may_be_off & (not confined))
                accepted = active & lawful & (log(dice.accept) < log_ratio)  # NaN rejects
                tally(s, edge.node, where(kind == _STRETCH, ETA_MOVE, kind), active, accepted)
                if anywhere(accepted):
                    _put_point(s, edge, kind, term, new, accepted)
                    if kind != THRESHOLD_MOVE:
                        theta, room = swap(accepted & visible, theta, new_theta, room)
                    on, loss = where(accepted, new_on, on), where(accepted, new_loss, loss)
                    extent = where(accepted, new_extent, extent)
        if (turn == rules.visits) and (not s.paper_moves) and (s.collapsed or anywhere(mask & on)):
            walks, number = _walk_shares(s, edge, information, walks)
            turns += whole(minimum(walks, _MOST_WALKS) + uniform(s, own, SLOTS - 2))
        turn += 1

    if anywhere(mask & on):
        add_to_residual(s, edge, theta, get(s.parameters, edge.block + THRESHOLD), -1.0, mask & on)
    update_shrinkage(s, edge, branch(stream, where(s.paper_moves, 1, 2 + _MOST_WALKS) + rules.visits), mask)
    return on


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


def _dice(s: State, stream: Stream, normals: Vector, turn: Index, move: Index) -> Dice:
    slot = _MOVE_SLOTS * move
    chance, step = uniform(s, stream, slot + _SIZE), pick(normals, where(turn > 0, s.widest + move, move))
    size = 1.35 * sqrt(chance / (1.0 - chance))
    return Dice(
        uniform(s, stream, slot + _ACCEPT), size, step, uniform(s, stream, slot + _CHOICE), normals, stream
    )


def _point(s: State, edge: Edge, term: Term) -> Point:
    mean, threshold = get(s.parameters, edge.block + MEAN), get(s.parameters, edge.block + THRESHOLD)
    return Point(mean, threshold, values_at(s, edge.block, term), 1.0 + 0.0 * mean)


def _put_point(s: State, edge: Edge, kind: Index, term: Term, point: Point, mask: Mask) -> None:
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


def _moved_theta(s: State, kind: Index, term: Term, old: Point, new: Point, theta: Row, room: Row) -> Row:
    if (kind == MEAN_MOVE) | (kind == _STRETCH):
        theta = affine(s, theta, new.stretch, new.mean - new.stretch * old.mean, room)
    elif kind != THRESHOLD_MOVE:
        steps = new.term.xi * new.term.eta - old.term.xi * old.term.eta
        theta = add_columns(s, theta, term.column, term.width, steps, room)
    return theta


def _propose(
    s: State, edge: Edge, rules: Rules, kind: Index, term: Term, old: Point, information: Real, dice: Dice
) -> tuple[Point, Real]:
    """With the log ratio of the priors and the proposal densities. `information` is mu's."""
    mean, threshold, values, stretch = old.mean, old.threshold, old.term, old.stretch
    if kind == MEAN_MOVE:
        mean, log_ratio = _propose_mean(s, mean, rules.mean_sd, information, dice)
    elif kind == THRESHOLD_MOVE:
        threshold, log_ratio = _propose_threshold(s, threshold, dice)
    elif kind == _STRETCH:
        stretch = exp(minimum(maximum(dice.size * dice.step, -5.0), 5.0))
        log_ratio = stretch_log_ratio(s, edge.block, stretch)
    elif kind == REDRAW_MOVE:
        values, log_ratio = _propose_redraw(s, edge, term, values, rules.may_be_on, dice)
    elif kind == ETA_MOVE:
        values, log_ratio = _propose_eta(s, edge, term, values, information / s.n, dice)
    else:
        values, log_ratio = _propose_xi(s, term, values, information / s.n, dice)
    return Point(mean, threshold, values, stretch), log_ratio


def _propose_mean(s: State, mean: Real, sd: Real, information: Real, dice: Dice) -> tuple[Real, Real]:
    if s.paper_moves:
        new = mean + PAPER_MEAN_STEP * dice.step
        log_ratio = normal_log_ratio(new, mean, sd)
    else:
        # A step that is seldom near 0 wastes fewer proposals (Yang and Rodriguez, 2013).
        redraw = absolute(dice.choice - 0.5) < where(s.collapsed, 0.025 + s.zero, 0.1 + s.zero)
        step = where(dice.choice < 0.5, -1.0, 1.0 + s.zero) + 0.3 * dice.step
        step *= 1.4 * sqrt(dice.size / (information + 1.0 / (sd * sd)))
        new = where(redraw, sd * dice.step, mean + step)
        log_ratio = where(redraw, 0.0, normal_log_ratio(new, mean, sd))
    return new, log_ratio


def _propose_threshold(s: State, threshold: Real, dice: Dice) -> tuple[Real, Real]:
    if s.paper_moves:
        # The paper tunes z in [-4, 4] for a step of 0.1 * 2^z. A random z keeps the chain exact throughout.
        z = real(s, whole(9.0 * dice.choice) - 4)
        new = absolute(threshold + PAPER_STEP * exp(0.6931471805599453 * z) * dice.step)
        log_ratio = threshold_log_ratio(s, new, threshold) - log(new / threshold)
    else:
        new = threshold * exp(0.3 * dice.size * dice.step)
        log_ratio = threshold_log_ratio(s, new, threshold)
    return new, log_ratio


def _propose_redraw(
    s: State, edge: Edge, term: Term, old: Values, may_be_on: Mask, dice: Dice
) -> tuple[Values, Real]:
    """(L, eta, xi) from the prior; now and then with a large L, which finds a covariate among many."""
    global_scale = get(s.parameters, edge.block + GLOBAL_SCALE + term.group)
    boost = where(may_be_on, useful_boost(s, term, global_scale), 1.0)
    used = where(dice.choice < BOOST_CHANCE, boost, 1.0)
    new = draw_term(s, term, global_scale, used, dice.step, branch(dice.stream, 0))
    back = boosted_ratio(old.local_scale, boost, BOOST_CHANCE)
    return new, log(back / boosted_ratio(new.local_scale, boost, BOOST_CHANCE))


def _propose_eta(
    s: State, edge: Edge, term: Term, old: Values, information: Real, dice: Dice
) -> tuple[Values, Real]:
    """`information` is that of a column whose squared norm is 1."""
    sd = get(s.parameters, edge.block + GLOBAL_SCALE + term.group) * old.local_scale
    norms = get_vector(s, s.column_norms, term.column, term.width)
    precision = 1.0 / (sd * sd) + information * total(old.xi * old.xi * norms)
    eta = old.eta + where(s.paper_moves, PAPER_STEP, dice.size / sqrt(precision)) * dice.step
    return Values(eta, old.local_scale, old.xi), normal_log_ratio(eta, old.eta, sd)


def _propose_xi(s: State, term: Term, old: Values, information: Real, dice: Dice) -> tuple[Values, Real]:
    steps = leading(s, dice.steps, term.width)
    if s.paper_moves:
        sign = draw_sign(old.xi, leading(s, uniforms(s, branch(dice.stream, 1)), term.width))
        xi = old.xi + steps * PAPER_STEP
        log_ratio = total((old.xi - xi) * ((old.xi + xi) * 0.5 - sign))
    else:
        norms = get_vector(s, s.column_norms, term.column, term.width)
        precision = (norms * (information * old.eta * old.eta) + 1.0) * maximum(real(s, term.width), 1.0)
        xi = old.xi + steps * dice.size / sqrt(precision)
        log_ratio = xi_log_ratio(xi, old.xi)
    return Values(old.eta, old.local_scale, xi), log_ratio


def _extent(s: State, edge: Edge) -> Real:
    """|mu| + sum |a| max|Z| bounds |theta|. Below t, it proves an edge off with no work of length n."""
    extent = absolute(get(s.parameters, edge.block + MEAN))
    for number in range(span(edge.terms, s.most_terms)):
        term = term_at(s, edge, number)
        extent += _term_extent(s, term, values_at(s, edge.block, term))
    return extent


def _point_extent(s: State, term: Term, point: Point) -> Real:
    return absolute(point.mean) + _term_extent(s, term, point.term)


def _term_extent(s: State, term: Term, values: Values) -> Real:
    return total(absolute(values.xi * values.eta) * get_vector(s, s.column_peaks, term.column, term.width))
