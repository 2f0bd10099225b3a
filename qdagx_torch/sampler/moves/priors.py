"""The pxHS prior (the paper's equation 8): densities, draws, and the Gibbs steps for its scales."""

from ..state import ETA, GLOBAL_SCALE, LOCAL_SCALE, XI, Index, Mask, Real, State, Stream
from .edge import Edge, Term, term_at
from .ops import (
    absolute,
    anywhere,
    branch,
    exp,
    get,
    log,
    maximum,
    minimum,
    normal,
    put,
    span,
    sqrt,
    uniform,
    where,
)

# Half-Cauchy scales are held within these, so that float32 can hold (T L)^2. The prior puts 1e-7 outside.
SMALLEST_SCALE = 1e-7
LARGEST_SCALE = 1e7


def bounded(scale: Real) -> Real:
    return minimum(maximum(scale, SMALLEST_SCALE), LARGEST_SCALE)


def normal_log_ratio(new: Real, old: Real, sd: Real) -> Real:
    return 0.5 * (old - new) * (old + new) / (sd * sd)


def threshold_log_ratio(s: State, new: Real, old: Real) -> Real:
    """Of the gamma prior as a density of log t, so with the Jacobian of a step that multiplies t."""
    return s.threshold_shape * log(new / old) - s.threshold_rate * (new - old)


def scale_log_prior(s: State, scale: Real) -> Real:
    """Of the inverse-gamma prior as a density of log sigma."""
    return -s.scale_shape * log(scale) - s.scale_rate / scale


def xi_density(xi: Real) -> Real:
    """N(xi; m, 1) summed over m = -1 and 1, up to a constant."""
    return exp(-0.5 * (xi - 1.0) * (xi - 1.0)) + exp(-0.5 * (xi + 1.0) * (xi + 1.0))


def draw_sign(xi: Real, chance: Real) -> Real:
    """m given xi. The paper's formula for this conditional has a typo."""
    return where(chance < 1.0 / (1.0 + exp(-2.0 * xi)), 1.0, -1.0)


def draw_half_cauchy(stream: Stream, slot: Index) -> Real:
    """Takes two slots."""
    return bounded(absolute(normal(stream, slot) / normal(stream, slot + 1)))


def draw_gamma(shape: Real, stream: Stream, slot: Index) -> Real:
    """One try of Marsaglia and Tsang's method, in two slots: a Gamma(shape >= 1, 1) draw, or else 0.

    Whether it fails does not depend on the state, so a Gibbs step that then keeps its value is exact.
    """
    centre, z = shape - 1.0 / 3.0, normal(stream, slot)
    root = maximum(1.0 + z / sqrt(9.0 * centre), 1e-10)
    cube = root * root * root
    accepted = log(uniform(stream, slot + 1)) < 0.5 * z * z + centre * (1.0 - cube + log(cube))
    return where(accepted, centre * cube, 0.0)


def draw_term(
    s: State, term: Term, record: Index, global_scale: Real, boost: Real, stream: Stream, mask: Mask
) -> None:
    """Write (L, eta, xi) at `record`, from the prior but for an L that is `boost` times larger."""
    local_scale = bounded(boost * draw_half_cauchy(stream, 0))
    put(s.parameters, record + LOCAL_SCALE, local_scale, mask)
    put(s.parameters, record + ETA, global_scale * local_scale * normal(stream, 2), mask)
    signs = branch(stream, 0)
    for k in range(span(term.width, s.widest)):
        xi = where(uniform(signs, k) < 0.5, 1.0, -1.0) + normal(stream, 3 + k)
        put(s.parameters, record + XI + k, xi, mask)


def useful_boost(s: State, term: Term, global_scale: Real) -> Real:
    """The local scale at which a term moves theta by about mu's prior sd. The prior seldom gives it."""
    norm = get(s.column_norms, term.column)
    return maximum(s.edge_sd * sqrt(s.n / norm) / global_scale, 1.0)


def boosted_log_ratio(local_scale: Real, boost: Real, chance: Real) -> Real:
    """log(proposal / prior) of an L that is boosted with probability `chance`."""
    square = local_scale * local_scale
    return log(1.0 - chance + chance * boost * (1.0 + square) / (boost * boost + square))


def update_shrinkage(s: State, edge: Edge, stream: Stream, mask: Mask) -> None:
    """The Gibbs steps (b) to (e) of the paper's supplement.

    Each auxiliary variable, zeta or c, is drawn just before its one use, so neither is stored.
    """
    for group in range(2):
        global_scale = get(s.parameters, edge.block + GLOBAL_SCALE + group)
        count, squares = 0.0 * global_scale, 0.0 * global_scale
        for number in range(span(edge.terms, edge.most_terms)):
            term = term_at(s, edge, number)
            member = mask & (term.width > 0) & (term.group == group)
            if anywhere(member):
                record, draws = edge.block + term.record, branch(stream, number)
                eta = get(s.parameters, record + ETA)
                rate = _auxiliary_rate(get(s.parameters, record + LOCAL_SCALE), uniform(draws, 0))
                rate += 0.5 * (eta / global_scale) * (eta / global_scale)
                local_scale = bounded(sqrt(rate / -log(uniform(draws, 1))))
                put(s.parameters, record + LOCAL_SCALE, local_scale, member)
                count += where(member, 1.0, 0.0)
                squares += where(member, (eta / local_scale) * (eta / local_scale), 0.0)
        rate = _auxiliary_rate(global_scale, uniform(stream, 3 * group)) + 0.5 * squares
        gamma = draw_gamma(0.5 * (1.0 + maximum(count, 1.0)), stream, 3 * group + 1)
        drawn = where(count > 0, bounded(sqrt(rate / gamma)), draw_half_cauchy(stream, 6 + 2 * group))
        put(s.parameters, edge.block + GLOBAL_SCALE + group, drawn, mask & ((gamma > 0) | (count == 0)))


def _auxiliary_rate(scale: Real, chance: Real) -> Real:
    """1 / zeta, for zeta ~ IG(1, 1 + 1 / scale^2)."""
    return -log(chance) * scale * scale / (1.0 + scale * scale)
