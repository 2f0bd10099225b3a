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
    REDRAW_MOVE,
    TERMS,
    THRESHOLD,
    THRESHOLD_MOVE,
    XI,
    XI_MOVE,
    Index,
    Mask,
    Real,
    State,
    Stream,
)
from .edge import Edge, Term, curvature, inner_product, tally, term_at
from .likelihood import NEVER, add_column, change_edge, current_noise, theta_of
from .ops import (
    absolute,
    anywhere,
    branch,
    exp,
    get,
    log,
    normal,
    put,
    put_row,
    real,
    row,
    span,
    sqrt,
    uniform,
    where,
    whole,
    work_row,
)
from .priors import (
    boosted_log_ratio,
    draw_sign,
    draw_term,
    normal_log_ratio,
    threshold_log_ratio,
    update_shrinkage,
    useful_boost,
    xi_density,
)

PAPER_STEP = 0.1
PAPER_MEAN_STEP = 0.5
BOOST_CHANCE = 0.25


class Rules(NamedTuple):
    """How an edge and an intercept differ."""

    moves: Index
    mean_sd: Real
    thresholded: Mask
    may_be_on: Mask
    may_be_off: Mask
    weight: Real  # the graph prior's log factor for being on


class Proposal(NamedTuple):
    """With a move on a term, the proposed term is the first of the spare block."""

    mean: Real
    threshold: Real
    log_ratio: Real  # of the priors and the proposal densities


def update_parameters(s: State, edge: Edge, rules: Rules, on: Mask, stream: Stream, mask: Mask) -> Mask:
    """All the moves on one edge. Returns whether it is on after them."""
    noise = current_noise(s, edge)
    information = curvature(s, edge) * inner_product(s, edge.parent, edge.parent)
    residual, residual_room = row(s, s.residual, edge.node), work_row(s, edge.chain, edge.child, 0)
    theta, theta_room = work_row(s, edge.chain, edge.child, 1), work_row(s, edge.chain, edge.child, 2)
    stale = mask  # theta is computed when first needed, which for most off edges is never
    extent = s.zero + 0.0 * information
    if not s.collapsed:
        extent = _extent(s, edge)

    for move in range(rules.moves):
        draws = branch(stream, 2 + move)
        kind, term = _scheduled(s, edge, stream, move)
        active = mask
        if kind == THRESHOLD_MOVE:
            active = mask & rules.thresholded
        if kind >= REDRAW_MOVE:
            active = mask & (term.width > 0)
        if anywhere(active):
            mean = get(s.parameters, edge.block + MEAN)
            threshold = get(s.parameters, edge.block + THRESHOLD)
            new = _propose(s, edge, rules, kind, term, information, draws, active)
            record, spare = edge.block + term.record, edge.spare + TERMS

            new_extent = extent + absolute(new.mean) - absolute(mean)
            if (not s.collapsed) and kind >= REDRAW_MOVE:
                new_extent += _term_extent(s, term, spare) - _term_extent(s, term, record)
            visible = active & (on | (new_extent > new.threshold))

            log_ratio, new_on = new.log_ratio, on
            new_theta, new_residual = theta_room, residual_room
            if anywhere(visible):
                if anywhere(visible & stale):
                    theta = where(stale, theta_of(s, edge, edge.block, theta), theta)
                    stale = stale & ~visible
                new_theta = theta
                if kind >= REDRAW_MOVE:
                    for k in range(span(term.width, s.widest)):
                        step = where(
                            k < term.width, _coefficient(s, spare, k) - _coefficient(s, record, k), 0.0
                        )
                        new_theta = add_column(s, new_theta, step, term.column + k, theta_room)
                old_threshold = where(on, threshold, NEVER)
                change = change_edge(
                    s, noise, edge.parent, residual, theta, old_threshold,
                    new_theta, new.mean - mean, new.threshold, residual_room, theta_room,
                )  # fmt: skip
                new_theta, new_residual = change.theta, change.residual
                new_on = visible & (change.on | (edge.parent == s.p))  # an intercept always counts as on
                log_ratio -= where(visible, edge.power * change.loss, 0.0)

            log_ratio += where(new_on, rules.weight, 0.0) - where(on, rules.weight, 0.0)
            lawful = where(new_on, rules.may_be_on, rules.may_be_off)
            accepted = active & lawful & (log(uniform(draws, 0)) < log_ratio)  # NaN rejects
            tally(s, edge.node, kind, active, accepted)
            if anywhere(accepted):
                put(s.parameters, edge.block + MEAN, new.mean, accepted)
                put(s.parameters, edge.block + THRESHOLD, new.threshold, accepted)
                if kind >= REDRAW_MOVE:
                    copy_values(s, spare, record, s.term_size, accepted)
                moved = accepted & visible
                theta, theta_room = where(moved, new_theta, theta), where(moved, theta, theta_room)
                residual, residual_room = (
                    where(moved, new_residual, residual),
                    where(moved, residual, residual_room),
                )
                on, extent = where(accepted, new_on, on), where(accepted, new_extent, extent)
                stale = stale | (accepted & ~visible)

    put_row(s, s.residual, edge.node, residual, mask)
    update_shrinkage(s, edge, branch(stream, 0), mask)
    return on


def _scheduled(s: State, edge: Edge, stream: Stream, move: Index) -> tuple[Index, Term]:
    """mu, t, then the moves on one term after another: each term in the paper, else random ones."""
    kind, number = move, 0 * edge.terms
    if move >= REDRAW_MOVE:
        turn = move - REDRAW_MOVE
        if s.paper_moves:
            kind, number = ETA_MOVE + turn % 2, number + turn // 2
        else:
            chance = uniform(branch(branch(stream, 1), turn // 3), 0)
            kind, number = REDRAW_MOVE + turn % 3, whole(chance * real(s, edge.terms))
    return kind, term_at(s, edge, number)


def _propose(
    s: State, edge: Edge, rules: Rules, kind: Index, term: Term, information: Real, draws: Stream, mask: Mask
) -> Proposal:
    """`information` is mu's. A column's is that times its squared norm over n."""
    mean, threshold = get(s.parameters, edge.block + MEAN), get(s.parameters, edge.block + THRESHOLD)
    jump = exp(0.3 + normal(draws, 1))
    if kind == MEAN_MOVE:
        mean, log_ratio = _propose_mean(s, mean, rules.mean_sd, information, jump, draws)
    elif kind == THRESHOLD_MOVE:
        threshold, log_ratio = _propose_threshold(s, threshold, jump, draws)
    elif kind == REDRAW_MOVE:
        log_ratio = _propose_redraw(s, edge, term, draws, mask)
    else:
        copy_values(s, edge.block + term.record, edge.spare + TERMS, s.term_size, mask)
        if kind == XI_MOVE:
            log_ratio = _propose_xi(s, edge, term, information / s.n, jump, draws, mask)
        else:
            log_ratio = _propose_eta(s, edge, term, information / s.n, jump, draws, mask)
    return Proposal(mean, threshold, log_ratio)


def _propose_mean(
    s: State, mean: Real, sd: Real, information: Real, jump: Real, draws: Stream
) -> tuple[Real, Real]:
    if s.paper_moves:
        new = mean + PAPER_MEAN_STEP * normal(draws, 2)
        log_ratio = normal_log_ratio(new, mean, sd)
    else:
        redraw = uniform(draws, 3) < 0.2
        step = jump / sqrt(information + 1.0 / (sd * sd))
        new = where(redraw, sd * normal(draws, 2), mean + step * normal(draws, 2))
        log_ratio = where(redraw, 0.0, normal_log_ratio(new, mean, sd))
    return new, log_ratio


def _propose_threshold(s: State, threshold: Real, jump: Real, draws: Stream) -> tuple[Real, Real]:
    if s.paper_moves:
        # The paper tunes z in [-4, 4] for a step of 0.1 * 2^z. A random z keeps the chain exact throughout.
        z = real(s, whole(9.0 * uniform(draws, 3)) - 4)
        new = absolute(threshold + PAPER_STEP * exp(0.6931471805599453 * z) * normal(draws, 2))
        log_ratio = threshold_log_ratio(s, new, threshold) - log(new / threshold)
    else:
        new = threshold * exp(0.2 * jump * normal(draws, 2))
        log_ratio = threshold_log_ratio(s, new, threshold)
    return new, log_ratio


def _propose_redraw(s: State, edge: Edge, term: Term, draws: Stream, mask: Mask) -> Real:
    """(L, eta, xi) from the prior; now and then with a large L, which finds a covariate among many."""
    global_scale = get(s.parameters, edge.block + GLOBAL_SCALE + term.group)
    boost = useful_boost(s, term, global_scale)
    used = where(uniform(draws, 3) < BOOST_CHANCE, boost, 1.0)
    draw_term(s, term, edge.spare + TERMS, global_scale, used, branch(draws, 0), mask)
    old = get(s.parameters, edge.block + term.record + LOCAL_SCALE)
    new = get(s.parameters, edge.spare + TERMS + LOCAL_SCALE)
    return boosted_log_ratio(old, boost, BOOST_CHANCE) - boosted_log_ratio(new, boost, BOOST_CHANCE)


def _propose_eta(
    s: State, edge: Edge, term: Term, information: Real, jump: Real, draws: Stream, mask: Mask
) -> Real:
    spare = edge.spare + TERMS
    eta = get(s.parameters, spare + ETA)
    sd = get(s.parameters, edge.block + GLOBAL_SCALE + term.group) * get(s.parameters, spare + LOCAL_SCALE)
    precision = 1.0 / (sd * sd)
    for k in range(span(term.width, s.widest)):
        xi = where(k < term.width, get(s.parameters, spare + XI + k), 0.0)
        precision += information * xi * xi * get(s.column_norms, term.column + k)
    new = eta + where(s.paper_moves, PAPER_STEP, jump / sqrt(precision)) * normal(draws, 2)
    put(s.parameters, spare + ETA, new, mask)
    return normal_log_ratio(new, eta, sd)


def _propose_xi(
    s: State, edge: Edge, term: Term, information: Real, jump: Real, draws: Stream, mask: Mask
) -> Real:
    spare = edge.spare + TERMS
    eta = get(s.parameters, spare + ETA)
    ratio = 1.0 + 0.0 * jump
    for k in range(span(term.width, s.widest)):
        xi = get(s.parameters, spare + XI + k)
        if s.paper_moves:
            sign = draw_sign(xi, uniform(branch(draws, 0), k))
            new = xi + PAPER_STEP * normal(draws, 2 + k)
            factor = exp(normal_log_ratio(new - sign, xi - sign, 1.0))
        else:
            precision = 1.0 + information * eta * eta * get(s.column_norms, term.column + k)
            new = xi + jump / sqrt(precision * real(s, term.width)) * normal(draws, 2 + k)
            factor = xi_density(new) / xi_density(xi)
        ratio *= where(k < term.width, factor, 1.0)
        put(s.parameters, spare + XI + k, new, mask & (k < term.width))
    return log(ratio)


def copy_values(s: State, source: Index, target: Index, count: Index, mask: Mask) -> None:
    for k in range(count):
        put(s.parameters, target + k, get(s.parameters, source + k), mask)


def _coefficient(s: State, record: Index, k: Index) -> Real:
    return get(s.parameters, record + ETA) * get(s.parameters, record + XI + k)


def _extent(s: State, edge: Edge) -> Real:
    """|mu| + sum |a| max|Z| bounds |theta|. Below t, it proves an edge off with no work of length n."""
    extent = absolute(get(s.parameters, edge.block + MEAN))
    for number in range(span(edge.terms, edge.most_terms)):
        term = term_at(s, edge, number)
        extent += _term_extent(s, term, edge.block + term.record)
    return extent


def _term_extent(s: State, term: Term, record: Index) -> Real:
    extent = 0.0 * get(s.column_peaks, term.column)
    for k in range(span(term.width, s.widest)):
        part = absolute(_coefficient(s, record, k)) * get(s.column_peaks, term.column + k)
        extent += where(k < term.width, part, 0.0)
    return extent
