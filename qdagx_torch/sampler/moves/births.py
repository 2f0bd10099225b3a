"""Birth and death of an edge, for the sampler that integrates the parameters of off edges out.

A death is always tried. A birth is tried with a chance that grows with the evidence in the residual, and that
chance enters the acceptance ratio. So an off edge costs two inner products, and seldom more.
"""

from typing import NamedTuple

from ..state import (
    BIRTH,
    DEATH,
    GLOBAL_SCALE,
    LEVEL_SIZE,
    LOCAL_SCALE,
    LOWER,
    MEAN,
    SLOPE,
    THRESHOLD,
    UPPER,
    Index,
    Mask,
    Real,
    Row,
    State,
    Stream,
)
from .edge import Chain, Edge, Term, curvature, inner_product, is_on, tally, term_at
from .ops import (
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
from .priors import boosted_log_ratio, draw_half_cauchy, draw_term, useful_boost
from .refit import Partner, commit, partner_of, refit
from .walks import copy_values

PRIOR_MEAN_CHANCE = 0.2  # of a newborn's mu coming from the prior, which bounds the ratio of every death
EAGERNESS = 0.4  # the chance to try a birth without evidence, over the edge's prior odds


class Screen(NamedTuple):
    """What the residual without an edge says of it."""

    score: Real  # the log likelihood's slope in mu
    chance: Real  # of trying a birth
    boost_chance: Real  # of giving the screened term a large local scale


def screened_term(s: State, chain: Chain, edge: Edge) -> Term:
    """The terms take turns, so that an edge whose strength averages 0 is found too."""
    return term_at(s, edge, chain.sweep % where(edge.terms > 0, edge.terms, 1))


def screen(s: State, edge: Edge, term: Term, residual: Row) -> Screen:
    score, term_score = _scores(s, edge, edge.parent, term, residual)
    information = curvature(s, edge) * inner_product(s, edge.parent, edge.parent)
    plain = score * score
    varying = where(term.width > 0, term_score * term_score * s.n / get(s.column_norms, term.column), 0.0)
    log_odds = get(s.edge_weights, edge.child) + 0.5 * maximum(plain, varying) / information
    chance = minimum(EAGERNESS * exp(minimum(log_odds, 1.0)), 1.0)
    return Screen(score, chance, where(varying > plain + 2.0 * information, 0.75, s.zero))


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

    boost = useful_boost(s, term, get(s.parameters, block + GLOBAL_SCALE + term.group))
    boosted = boosted_log_ratio(
        get(s.parameters, block + term.record + LOCAL_SCALE), boost, seen.boost_chance
    )
    log_ratio -= where(seen.boost_chance > 0, boosted, 0.0)
    return log_ratio + get(s.edge_weights, edge.child) - log(seen.chance)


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
    boosting = uniform(stream, 5) < seen.boost_chance
    for number in range(span(edge.terms, edge.most_terms)):
        term = term_at(s, edge, number)
        global_scale = get(s.parameters, edge.spare + GLOBAL_SCALE + term.group)
        boost = where(boosting & (term.record == chosen.record), useful_boost(s, term, global_scale), 1.0)
        draw_term(s, term, edge.spare + term.record, global_scale, boost, branch(stream, number), mask)


def keeps_acyclic(s: State, edge: Edge, mask: Mask) -> Mask:
    """parent -> child closes a cycle only if the child is an ancestor of the parent."""
    if not s.ordered:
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


def try_death(s: State, chain: Chain, edge: Edge, stream: Stream, mask: Mask) -> None:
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
