"""Birth and death of an edge by reversible jump (Green, 1995), where off edges have no parameters.

Each parent in turn may *jump*. A death is always tried, and a birth with a chance that grows with the score
test for the edge. That chance enters the ratio. So an off edge costs two inner products, seldom more.
"""

from typing import NamedTuple

from ..state import (
    BIRTH,
    DEATH,
    ETA,
    GLOBAL_SCALE,
    LOCAL_SCALE,
    MEAN,
    THRESHOLD,
    XI,
    Index,
    Mask,
    Real,
    Row,
    State,
    Stream,
)
from .edge import (
    JUMP_STREAMS,
    Chain,
    Edge,
    TermLayout,
    curvature,
    edge_at,
    inner_product,
    is_allowed,
    is_barred,
    is_on,
    is_required,
    put_values,
    source_of,
    squares_of,
    stream_for,
    tally,
    term_at,
    visit,
    weight_of,
)
from .ops import (
    absolute,
    anywhere,
    branch,
    earliest,
    exp,
    get,
    log,
    maximum,
    minimum,
    normal_quantile,
    pick,
    products,
    put,
    row,
    scan_start,
    scanned,
    scanning,
    span,
    sqrt,
    tile,
    tile_count,
    to_real,
    uniform,
    uniforms,
    where,
    work_row,
    write,
)
from .priors import boosted_ratio, bounded, draw_half_cauchy, draw_prior_term
from .refit import Partner, commit, copy_block, partner_of, refit

PRIOR_CHANCE = 0.1  # of a newborn's mu, or its T, coming from the prior, which bounds the ratio of a death
MOST_LOWERING = 0.3  # of log t, for a newborn whose mu would not clear the usual threshold
OVERSHOOT = 1.4  # a Newton step on a loss with a bounded slope falls short of a strong effect
HALF_PI = 1.5707963267948966
CREDIT = 0.33  # times z^2. Below the likelihood's 1/2, since a small effect must also clear its threshold
STEEPNESS = 1e6  # of the ramp that stands in for the kink in the check loss's slope


class Gradient(NamedTuple):
    """The log likelihood's slope in each individual's location, and that times one term's first column."""

    plain: Row
    varying: Row
    curvature: Real
    term_share: Real  # the information of that column's coefficient over mu's; 0 if there is no term


class Proposal(NamedTuple):
    """What the residual without an edge says of it."""

    log_chance: Real  # of trying a birth
    centre: Real  # one Newton step for mu
    sd: Real
    term_chance: Real  # of fitting the screened term's coefficient, in place of drawing it from the prior
    term_centre: Real  # one Newton step for that coefficient
    term_sd: Real


def next_jump(s: State, chain: Chain, child: Index, start: Index, stop: Index, first: Index) -> Index:
    """The step, from `first` on, of the next parent whose jump is to be tried; or else `stop`."""
    any_edge = edge_at(s, chain, child, child)
    gradient = _gradient(s, any_edge, _screened_term(s, chain, any_edge), row(s, s.residual, any_edge.node))
    found, at = 0 * first + stop, scan_start(start, first)
    while scanning(at, stop, found):
        step, at = scanned(s, at, stop)
        parent = visit(s, chain, step)
        possible = (step >= first) & is_allowed(s, parent, child) & ~is_required(s, parent, child)
        possible = possible & ~is_barred(s, chain.number, parent, child)
        tried = is_on(s, chain.number, parent, child)
        if anywhere(possible & ~tried):
            log_u = log(uniform(s, stream_for(s, chain, JUMP_STREAMS, parent, child), 0))
            source = source_of(s, chain.number, parent, child)
            score, term_score = products(s, gradient.plain, gradient.varying, source)
            chance = _birth_log_chance(s, gradient, source, weight_of(s, parent, child), score, term_score)
            tried = tried | (log_u < chance)
        found = earliest(step, possible & tried, stop)
    return found


def jump(s: State, chain: Chain, edge: Edge, adding: Mask, mask: Mask) -> None:
    """A death is a birth run backwards, so both use the proposal from the residual without the edge."""
    stream = stream_for(s, chain, JUMP_STREAMS, edge.parent, edge.child)
    partner, log_u, newborn_log_ratio = partner_of(s, edge), log(uniform(s, stream, 1)), s.zero
    if anywhere(mask & adding):
        term = _screened_term(s, chain, edge)
        proposal = _proposal(s, edge, partner, term, row(s, s.residual, edge.node))
        _draw_newborn(s, edge, term, proposal, branch(stream, 0), mask & adding)
        newborn_log_ratio = _birth_log_ratio(s, edge, edge.spare, term, proposal)
    block = where(adding, edge.spare, edge.block)
    fitted = refit(s, chain, edge, partner, block, adding, work_row(s, edge.chain, edge.child, 1))
    if anywhere(mask & ~adding):
        term = _screened_term(s, chain, edge)
        partner = partner_of(s, edge)  # the same, but a GPU has no registers to hold it through the refit
        proposal = _proposal(s, edge, partner, term, fitted.residual)
        backwards = -_birth_log_ratio(s, edge, edge.block, term, proposal)
        newborn_log_ratio = where(adding, newborn_log_ratio, backwards)
    log_ratio = newborn_log_ratio + fitted.log_prior - edge.power * fitted.loss
    accepted = mask & fitted.valid & (log_u < log_ratio)
    tally(s, edge.node, where(adding, BIRTH, DEATH), mask, accepted)
    if anywhere(accepted):
        commit(s, edge, fitted, adding, accepted)
        if anywhere(accepted & adding):
            copy_block(s, edge.spare, edge, 1.0 + s.zero, accepted & adding)


def _screened_term(s: State, chain: Chain, edge: Edge) -> TermLayout:
    """The linear terms take turns, so that an edge whose strength averages 0 is found too."""
    number = chain.sweep % where(edge.terms > 0, edge.terms, 1)
    return term_at(s, edge, number - term_at(s, edge, number).group)  # a spline follows its linear term


def _gradient(s: State, edge: Edge, term: TermLayout, residual: Row) -> Gradient:
    """Uses work rows 2 and 3."""
    inverse = 1.0 / get(s.scale, edge.node)
    lower, upper = -get(s.tau_complements, edge.chain), get(s.taus, edge.chain)
    column, slope, factor = row(s, s.columns, term.column), STEEPNESS * inverse, edge.power * inverse
    plain, varying = work_row(s, edge.chain, edge.child, 2), work_row(s, edge.chain, edge.child, 3)
    for i in range(tile_count(s)):
        values = minimum(maximum(tile(residual, i) * slope, lower), upper) * factor
        plain, varying = write(plain, i, values), write(varying, i, values * tile(column, i))
    share = where(term.width > 0, get(s.column_norms, term.column) / s.n, 0.0)
    return Gradient(plain, varying, curvature(s, edge), share)


def _term_square(gradient: Gradient, term_score: Real) -> Real:
    """On the scale of mu's squared score."""
    return term_score * term_score * where(gradient.term_share > 0, 1.0 / gradient.term_share, 0.0)


def _birth_log_chance(
    s: State, gradient: Gradient, source: Index, weight: Real, score: Real, term_score: Real
) -> Real:
    """log min(1, prior odds * exp(CREDIT * z^2)), for the larger z of mu's and the term's score tests."""
    credit = CREDIT / (gradient.curvature * inner_product(s, source, source))
    squared = maximum(score * score, _term_square(gradient, term_score))
    return minimum(weight + credit * squared, 0.0)


def _proposal(s: State, edge: Edge, partner: Partner, term: TermLayout, residual: Row) -> Proposal:
    """mu steps along the part of the parent that its partner does not explain."""
    gradient, squares = _gradient(s, edge, term, residual), squares_of(s, edge)
    source = source_of(s, edge.chain, edge.parent, edge.child)
    other = source_of(s, edge.chain, partner.parent, edge.child)
    score, term_score = products(s, gradient.plain, gradient.varying, source)
    chance = _birth_log_chance(s, gradient, source, weight_of(s, edge.parent, edge.child), score, term_score)
    information = gradient.curvature * squares
    clear = _term_square(gradient, term_score) > 0.5 * score * score + 3.0 * information
    term_variance = 1.0 / (information * gradient.term_share)
    term_centre = OVERSHOOT * term_score * term_variance
    term_sd = sqrt(2.0 * term_variance + 0.1 * term_centre * term_centre)
    if anywhere(partner.slope != 0):
        partner_score, _unused = products(s, gradient.plain, gradient.varying, other)
        score -= partner.slope * partner_score
    left = maximum(squares - partner.slope * inner_product(s, source, other), 0.0)
    precision = gradient.curvature * left + 1.0 / (s.edge_sd * s.edge_sd)
    centre, sd = OVERSHOOT * score / precision, 1.3 / sqrt(precision)
    return Proposal(chance, centre, sd, where(clear, 0.75, s.zero), term_centre, term_sd)


def _birth_log_ratio(s: State, edge: Edge, block: Index, term: TermLayout, proposal: Proposal) -> Real:
    """log(prior / proposal) of the newborn at `block`. What is drawn from the prior cancels."""
    # mu comes from a mixture of its prior and a normal law around the Newton step.
    mean = get(s.parameters, block + MEAN)
    off_centre, off_zero = (mean - proposal.centre) / proposal.sd, mean / s.edge_sd
    informed = exp(minimum(0.5 * (off_zero * off_zero - off_centre * off_centre), 80.0))
    of_mean = -log(PRIOR_CHANCE + (1.0 - PRIOR_CHANCE) * s.edge_sd / proposal.sd * informed)

    # t is log-normal in place of gamma.
    relative = get(s.parameters, block + THRESHOLD) * s.threshold_rate / s.threshold_shape
    z = log(relative)
    gap = z - _log_threshold_median(s, mean, proposal)
    of_threshold = s.threshold_shape * (z + 1.0 - relative + 0.5 * gap * gap) + s.threshold_constant

    # Both T come from a mixture of their prior and a narrower half-Cauchy law.
    linear, nonlinear = get(s.parameters, block + GLOBAL_SCALE), get(s.parameters, block + GLOBAL_SCALE + 1)
    scale = _newborn_scale(s, edge)
    narrowed = boosted_ratio(linear, scale, 1.0) * boosted_ratio(nonlinear, scale, 1.0)
    of_scales = -log(PRIOR_CHANCE + (1.0 - PRIOR_CHANCE) * narrowed)

    of_term = 0.0 * mean
    if anywhere(proposal.term_chance > 0):
        fitted = proposal.term_chance * _fitted_term_ratio(s, block, term, proposal)
        of_term = where(proposal.term_chance > 0, -log(1.0 - proposal.term_chance + fitted), 0.0)
    of_edge = weight_of(s, edge.parent, edge.child) - proposal.log_chance
    return of_mean + of_threshold + of_scales + of_term + of_edge


def _newborn_scale(s: State, edge: Edge) -> Real:
    """The T at which half of the terms move theta by about mu's standard error. Most edges vary no more."""
    each = get(s.units, edge.child) * sqrt(curvature(s, edge) * squares_of(s, edge) / s.n)  # of norm 1
    return 1.0 / maximum(0.5 * to_real(s, edge.terms) * each, 1.0)


def _log_threshold_median(s: State, mean: Real, proposal: Proposal) -> Real:
    """The median of a newborn's log t, less the log of the prior mean: a weak mu needs a low threshold."""
    wanted = log(maximum(0.8 * absolute(mean) * s.threshold_rate / s.threshold_shape, 1e-9))
    return where(proposal.term_chance > 0, 0.0, minimum(maximum(wanted, -MOST_LOWERING), 0.0))


def _draw_newborn(
    s: State, edge: Edge, chosen: TermLayout, proposal: Proposal, stream: Stream, mask: Mask
) -> None:
    """Into the spare block."""
    normals = normal_quantile(uniforms(s, stream))
    z = pick(normals, 0)
    mean = where(uniform(s, stream, 0) < PRIOR_CHANCE, s.edge_sd * z, proposal.centre + proposal.sd * z)
    put(s.parameters, edge.spare + MEAN, mean, mask)
    median = _log_threshold_median(s, mean, proposal)
    relative = exp(median + pick(normals, 2) / sqrt(s.zero + s.threshold_shape))
    put(s.parameters, edge.spare + THRESHOLD, relative * s.threshold_shape / s.threshold_rate, mask)
    scale = where(uniform(s, stream, 3) < PRIOR_CHANCE, 1.0, _newborn_scale(s, edge))
    for group in range(2):
        drawn = draw_half_cauchy(normals, 3 + 2 * group, scale)
        put(s.parameters, edge.spare + GLOBAL_SCALE + group, drawn, mask)
    for number in range(span(edge.terms, s.edge_terms)):
        term = term_at(s, edge, number)
        global_scale = get(s.parameters, edge.spare + GLOBAL_SCALE + term.group)
        put_values(s, edge.spare, term, draw_prior_term(s, term, global_scale, branch(stream, number)), mask)
    fitting = mask & (uniform(s, stream, 1) < proposal.term_chance)
    if anywhere(fitting):
        # The term's coefficient is eta * xi. L follows eta as in its conditional, were the prior all tail.
        record = edge.spare + chosen.record
        eta = (proposal.term_centre + proposal.term_sd * pick(normals, 1)) / get(s.parameters, record + XI)
        size = absolute(eta) / get(s.parameters, edge.spare + GLOBAL_SCALE)
        put(s.parameters, record + ETA, eta, fitting)
        local_scale = bounded(size / sqrt(-2.0 * log(uniform(s, stream, 2))))
        put(s.parameters, record + LOCAL_SCALE, local_scale, fitting)


def _fitted_term_ratio(s: State, block: Index, term: TermLayout, proposal: Proposal) -> Real:
    """proposal / prior of a fitted term's (eta, L). Their factors exp(-eta^2 / (2 T^2 L^2)) cancel."""
    eta, xi = get(s.parameters, block + term.record + ETA), get(s.parameters, block + term.record + XI)
    global_scale = get(s.parameters, block + GLOBAL_SCALE)
    local_scale = get(s.parameters, block + term.record + LOCAL_SCALE)
    z = (eta * xi - proposal.term_centre) / proposal.term_sd
    scales = eta * eta / global_scale * (1.0 + 1.0 / (local_scale * local_scale))
    return HALF_PI * absolute(xi) / proposal.term_sd * exp(-0.5 * z * z) * scales
