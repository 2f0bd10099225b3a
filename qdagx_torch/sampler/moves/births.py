"""Birth and death of an edge, for the sampler that integrates the parameters of off edges out.

A birth is tried with a chance that grows with the evidence in the residual, a death with one that falls with
the edge's strength, and both enter the acceptance ratio. So an off edge costs two inner products, seldom
more.
"""

from typing import NamedTuple

from ..state import (
    BIRTH,
    DEATH,
    ETA,
    GLOBAL_SCALE,
    LEVEL_SIZE,
    LOCAL_SCALE,
    LOWER,
    MEAN,
    SLOPE,
    THRESHOLD,
    UPPER,
    XI,
    Index,
    Mask,
    Real,
    Row,
    State,
    Stream,
)
from .edge import Chain, Edge, Term, curvature, inner_product, is_barred, is_on, tally, term_at, weight_of
from .ops import (
    absolute,
    anywhere,
    branch,
    detour_exists,
    exp,
    get,
    log,
    maximum,
    minimum,
    normal,
    put,
    row,
    span,
    sqrt,
    tile,
    tile_count,
    total,
    uniform,
    where,
    work_row,
    zero_tile,
)
from .priors import bounded, draw_half_cauchy, draw_term
from .refit import Partner, commit, partner_of, refit
from .walks import copy_values

PRIOR_MEAN_CHANCE = 0.2  # of a newborn's mu coming from the prior, which bounds the ratio of every death
EAGERNESS = 0.25  # the chance to try a birth without evidence, over the edge's prior odds
OVERSHOOT = 1.3  # a Newton step on a loss with a bounded slope falls short of a strong effect
HALF_PI = 1.5707963267948966
CREDIT = 0.33  # times z^2. Below the likelihood's 1/2, since a small effect must also clear its threshold


class Screen(NamedTuple):
    """What the residual without an edge says of it."""

    score: Real  # the log likelihood's slope in mu
    chance: Real  # of trying a birth
    term_chance: Real  # of fitting the screened term's coefficient, in place of drawing it from the prior
    term_centre: Real  # one Newton step for that coefficient
    term_sd: Real


def screened_term(s: State, chain: Chain, edge: Edge) -> Term:
    """The linear terms take turns, so that an edge whose strength averages 0 is found too."""
    number = chain.sweep % where(edge.terms > 0, edge.terms, 1)
    return term_at(s, edge, number - term_at(s, edge, number).group)  # a spline follows its linear term


def screen(s: State, edge: Edge, term: Term, residual: Row) -> Screen:
    score, term_score = _scores(s, edge, edge.parent, term, residual)
    information = curvature(s, edge) * inner_product(s, edge.parent, edge.parent)
    term_variance = s.n / (information * get(s.column_norms, term.column))
    plain = score * score / information
    varying = where(term.width > 0, term_score * term_score * term_variance, 0.0)
    log_odds = weight_of(s, edge) + CREDIT * maximum(plain, varying)
    chance = minimum(EAGERNESS * exp(minimum(log_odds, 2.0)), 1.0)
    term_chance = where(varying > 0.5 * plain + 3.0, 0.75, s.zero)
    centre = OVERSHOOT * term_score * term_variance
    return Screen(score, chance, term_chance, centre, sqrt(2.0 * term_variance + 0.1 * centre * centre))


def _scores(s: State, edge: Edge, parent: Index, term: Term, residual: Row) -> tuple[Real, Real]:
    """The log likelihood's slopes in the parent's mu and in the term's first coefficient."""
    level, inverse = edge.chain * LEVEL_SIZE, 1.0 / get(s.scale, edge.node)
    slope = get(s.levels, level + SLOPE) * inverse
    lower, upper = -get(s.levels, level + LOWER), get(s.levels, level + UPPER)
    y, column = row(s, s.responses, parent), row(s, s.columns, term.column)
    plain, varying = zero_tile(s), zero_tile(s)
    for i in range(tile_count(s)):
        pull = minimum(maximum(tile(residual, i) * slope, lower), upper) * tile(y, i)
        plain, varying = plain + pull, varying + pull * tile(column, i)
    return edge.power * inverse * total(plain), edge.power * inverse * total(varying)


def _mean_proposal(
    s: State, edge: Edge, partner: Partner, term: Term, seen: Screen, residual: Row
) -> tuple[Real, Real]:
    """One Newton step for mu, along the part of the parent that its partner does not explain."""
    score = seen.score
    if anywhere(partner.slope != 0):
        partner_score, _ = _scores(s, edge, partner.parent, term, residual)
        score -= partner.slope * partner_score
    squares = inner_product(s, edge.parent, edge.parent)
    squares -= partner.slope * inner_product(s, edge.parent, partner.parent)
    precision = curvature(s, edge) * maximum(squares, 0.0) + 1.0 / (s.edge_sd * s.edge_sd)
    return score / precision, 1.3 / sqrt(precision)


def _birth_log_ratio(
    s: State, edge: Edge, block: Index, term: Term, seen: Screen, centre: Real, sd: Real
) -> Real:
    """log(prior / proposal) of the newborn at `block`. What is drawn from the prior cancels."""
    mean = get(s.parameters, block + MEAN)
    off_centre, off_zero = (mean - centre) / sd, mean / s.edge_sd
    informed = s.edge_sd / sd * exp(minimum(0.5 * (off_zero * off_zero - off_centre * off_centre), 80.0))
    log_ratio = -log(PRIOR_MEAN_CHANCE + (1.0 - PRIOR_MEAN_CHANCE) * informed)

    # t is log-normal, around its prior mean, in place of gamma.
    relative = get(s.parameters, block + THRESHOLD) * s.threshold_rate / s.threshold_shape
    z = log(relative)
    log_ratio += s.threshold_shape * (z + 1.0 - relative + 0.5 * z * z) + s.threshold_constant

    if anywhere(seen.term_chance > 0):
        fitted = seen.term_chance * _fitted_term_ratio(s, block, term, seen)
        log_ratio -= where(seen.term_chance > 0, log(1.0 - seen.term_chance + fitted), 0.0)
    return log_ratio + weight_of(s, edge) + log(_death_chance(s, edge, block) / seen.chance)


def _death_chance(s: State, edge: Edge, block: Index) -> Real:
    """1 while mu is within four standard errors of 0."""
    mean = get(s.parameters, block + MEAN)
    relative = mean * mean * curvature(s, edge) * inner_product(s, edge.parent, edge.parent) / 16.0
    return maximum(1.0 / maximum(relative * relative, 1.0), 0.1)


def _draw_newborn(
    s: State, edge: Edge, chosen: Term, seen: Screen, centre: Real, sd: Real, stream: Stream, mask: Mask
) -> None:
    """Into the spare block."""
    z = normal(stream, 2)
    mean = where(uniform(stream, 3) < PRIOR_MEAN_CHANCE, s.edge_sd * z, centre + sd * z)
    put(s.parameters, edge.spare + MEAN, mean, mask)
    relative = exp(normal(stream, 4) / sqrt(s.zero + s.threshold_shape))
    put(s.parameters, edge.spare + THRESHOLD, relative * s.threshold_shape / s.threshold_rate, mask)
    for group in range(2):
        put(s.parameters, edge.spare + GLOBAL_SCALE + group, draw_half_cauchy(stream, 6 + 2 * group), mask)
    for number in range(span(edge.terms, edge.most_terms)):
        term = term_at(s, edge, number)
        global_scale = get(s.parameters, edge.spare + GLOBAL_SCALE + term.group)
        draw_term(s, term, edge.spare + term.record, global_scale, 1.0 + s.zero, branch(stream, number), mask)
    fitting = mask & (uniform(stream, 5) < seen.term_chance)
    if anywhere(fitting):
        # The term's coefficient is eta * xi. L follows eta as in its conditional, were the prior all tail.
        record = edge.spare + chosen.record
        eta = (seen.term_centre + seen.term_sd * normal(stream, 10)) / get(s.parameters, record + XI)
        size = absolute(eta) / get(s.parameters, edge.spare + GLOBAL_SCALE)
        put(s.parameters, record + ETA, eta, fitting)
        put(
            s.parameters, record + LOCAL_SCALE, bounded(size / sqrt(-2.0 * log(uniform(stream, 11)))), fitting
        )


def _fitted_term_ratio(s: State, block: Index, term: Term, seen: Screen) -> Real:
    """proposal / prior of a fitted term's (eta, L). Their factors exp(-eta^2 / (2 T^2 L^2)) cancel."""
    eta, xi = get(s.parameters, block + term.record + ETA), get(s.parameters, block + term.record + XI)
    global_scale = get(s.parameters, block + GLOBAL_SCALE)
    local_scale = get(s.parameters, block + term.record + LOCAL_SCALE)
    z = (eta * xi - seen.term_centre) / seen.term_sd
    scales = eta * eta / global_scale * (1.0 + 1.0 / (local_scale * local_scale))
    return HALF_PI * absolute(xi) / seen.term_sd * exp(-0.5 * z * z) * scales


def keeps_acyclic(s: State, edge: Edge, mask: Mask) -> Mask:
    """parent -> child closes a cycle only if the child is an ancestor of the parent."""
    if s.ordered:
        mask = mask & ~is_barred(s, edge)
    else:
        mask = mask & ~is_on(s, edge.chain, edge.child, edge.parent)
        if anywhere(mask):
            mask = mask & ~detour_exists(s, edge.chain, edge.child, edge.parent)
    return mask


def consider_birth(s: State, chain: Chain, edge: Edge, stream: Stream, mask: Mask) -> None:
    seen = screen(s, edge, screened_term(s, chain, edge), row(s, s.residual, edge.node))
    tried = mask & (uniform(stream, 0) < seen.chance)
    if anywhere(tried):
        tried = keeps_acyclic(s, edge, tried)
        if anywhere(tried):
            _try_birth(s, chain, edge, seen, stream, tried)


def _try_birth(s: State, chain: Chain, edge: Edge, seen: Screen, stream: Stream, mask: Mask) -> None:
    term, partner = screened_term(s, chain, edge), partner_of(s, edge)
    centre, sd = _mean_proposal(s, edge, partner, term, seen, row(s, s.residual, edge.node))
    _draw_newborn(s, edge, term, seen, centre, sd, stream, mask)
    fitted = refit(s, chain, edge, partner, edge.spare, mask, work_row(s, edge.chain, edge.child, 1))
    log_ratio = fitted.log_prior - edge.power * fitted.loss
    log_ratio += _birth_log_ratio(s, edge, edge.spare, term, seen, centre, sd)
    accepted = mask & fitted.valid & (log(uniform(stream, 1)) < log_ratio)
    tally(s, edge.node, BIRTH, mask, accepted)
    if anywhere(accepted):
        commit(s, edge, fitted, accepted, accepted)
        copy_values(s, edge.spare, edge.block, s.block_size, accepted)


def consider_death(s: State, chain: Chain, edge: Edge, stream: Stream, mask: Mask) -> None:
    tried = mask & (uniform(stream, 0) < _death_chance(s, edge, edge.block))
    if anywhere(tried):
        _try_death(s, chain, edge, stream, tried)


def _try_death(s: State, chain: Chain, edge: Edge, stream: Stream, mask: Mask) -> None:
    term, partner = screened_term(s, chain, edge), partner_of(s, edge)
    fitted = refit(s, chain, edge, partner, edge.block, ~mask, work_row(s, edge.chain, edge.child, 1))
    seen = screen(s, edge, term, fitted.residual)
    centre, sd = _mean_proposal(s, edge, partner, term, seen, fitted.residual)
    log_ratio = fitted.log_prior - edge.power * fitted.loss
    log_ratio -= _birth_log_ratio(s, edge, edge.block, term, seen, centre, sd)
    accepted = mask & fitted.valid & (log(uniform(stream, 1)) < log_ratio)
    tally(s, edge.node, DEATH, mask, accepted)
    if anywhere(accepted):
        commit(s, edge, fitted, ~accepted, accepted)
