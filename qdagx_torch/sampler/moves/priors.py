"""The parameter-expanded horseshoe prior (the paper's equation 8): densities, draws and Gibbs steps.

A term's coefficients are eta * xi, with eta ~ N(0, T^2 L^2), each xi ~ N(m, 1) for an m of -1 or 1, and
half-Cauchy T and L. Throughout, `u` is a uniform number and `z` a standard normal one.
"""

from ..state import ETA, GLOBAL_SCALE, LOCAL_SCALE, SHORT_VECTOR, Index, Mask, Real, State, Stream, Vector
from .edge import Edge, TermLayout, TermValues, term_at
from .ops import (
    absolute,
    branch,
    exp,
    floor,
    get,
    leading,
    log,
    maximum,
    minimum,
    normal_quantile,
    pick,
    put,
    span,
    sqrt,
    to_real,
    total,
    uniforms,
    where,
)

# Half-Cauchy scales are held within these, so that float32 can hold (T L)^2. The prior puts 1e-7 outside.
SMALLEST_SCALE = 1e-7
LARGEST_SCALE = 1e7

_TERMS_PER_VECTOR = SHORT_VECTOR // 2


def bounded(scale: Real) -> Real:
    return minimum(maximum(scale, SMALLEST_SCALE), LARGEST_SCALE)


def normal_log_ratio(new: Real, old: Real, sd: Real) -> Real:
    return 0.5 * (old - new) * (old + new) / (sd * sd)


def threshold_log_ratio(s: State, new: Real, old: Real) -> Real:
    """Of the gamma prior as a density of log t, so with the Jacobian of a step that multiplies t."""
    return s.threshold_shape * log(new / old) - s.threshold_rate * (new - old)


def stretch_log_ratio(s: State, block: Index, stretch: Real) -> Real:
    """With the Jacobian, if both T are stretched. Each eta is stretched with its sd, so those two cancel."""
    ratio = stretch * stretch
    for group in range(2):
        scale = get(s.parameters, block + GLOBAL_SCALE + group)
        ratio *= (1.0 + scale * scale) / (1.0 + stretch * stretch * scale * scale)
    return log(ratio)


def xi_log_ratio(new: Vector, old: Vector) -> Real:
    """Of N(xi; m, 1) summed over m = -1 and 1, which is proportional to exp(-xi^2 / 2) cosh(xi)."""
    a, b = absolute(new), absolute(old)
    return total((b - a) * ((a + b) * 0.5 - 1.0) + log((exp(a * -2.0) + 1.0) / (exp(b * -2.0) + 1.0)))


def draw_sign(xi: Vector, u: Vector) -> Vector:
    """m given xi: P(m = 1) = 1 / (1 + exp(-2 xi)). The paper's formula has a typo."""
    return where(u * (exp(xi * -2.0) + 1.0) < 1.0, 1.0, xi * 0.0 - 1.0)


def draw_half_cauchy(normals: Vector, slot: Index, scale: Real) -> Real:
    """|z / z'| for two normal numbers, from `slot` on."""
    return bounded(scale * absolute(pick(normals, slot) / pick(normals, slot + 1)))


def draw_gamma(shape: Real, z: Real, log_u: Real) -> Real:
    """One try of Marsaglia and Tsang's (2000) method: a Gamma(shape >= 1, 1) draw, or else 0.

    Whether it fails does not depend on the state, so a Gibbs step that then keeps its value is exact.
    """
    centre = shape - 1.0 / 3.0
    root = maximum(1.0 + z / sqrt(9.0 * centre), 1e-10)
    cube = root * root * root
    return where(log_u < 0.5 * z * z + centre * (1.0 - cube + log(cube)), centre * cube, 0.0)


def draw_term(
    s: State, term: TermLayout, global_scale: Real, boost: Real, z: Real, stream: Stream
) -> TermValues:
    """From the prior, but for an L that is `boost` times larger."""
    doubled = uniforms(s, stream) * 2.0
    upper = floor(doubled)  # a uniform's first bit gives m, and the rest is uniform again
    normals = normal_quantile(doubled - upper)
    local_scale = draw_half_cauchy(normals, s.widest, boost)
    xi = leading(s, normals + upper * 2.0 - 1.0, term.width)
    return TermValues(global_scale * local_scale * z, local_scale, xi)


def draw_prior_term(s: State, term: TermLayout, global_scale: Real, stream: Stream) -> TermValues:
    z = pick(normal_quantile(uniforms(s, branch(stream, 0))), 0)
    return draw_term(s, term, global_scale, 1.0 + s.zero, z, stream)


def useful_boost(s: State, term: TermLayout, global_scale: Real) -> Real:
    """The local scale at which a term moves theta by about mu's prior sd. The prior seldom gives it."""
    norm = get(s.column_norms, term.column)
    return maximum(s.edge_sd * sqrt(s.n / norm) / global_scale, 1.0)


def boosted_ratio(local_scale: Real, boost: Real, chance: Real) -> Real:
    """proposal / prior of a half-Cauchy scale that is multiplied by `boost` with probability `chance`."""
    square = local_scale * local_scale
    return 1.0 - chance + chance * boost * (1.0 + square) / (boost * boost + square)


def update_shrinkage(s: State, edge: Edge, stream: Stream, mask: Mask) -> None:
    """The Gibbs steps (b) to (e) of the paper's supplement.

    Each auxiliary variable, zeta or c, is drawn just before its one use, so neither is stored.
    """
    u = uniforms(s, stream)
    normals, logs = normal_quantile(u), log(u)
    term_logs = logs
    squares, nonlinear_squares, nonlinear = 0.0 * edge.power, 0.0 * edge.power, 0 * edge.terms
    for number in range(span(edge.terms, s.most_terms)):
        if number % _TERMS_PER_VECTOR == 0:
            term_logs = log(uniforms(s, branch(stream, number)))
        term, slot = term_at(s, edge, number), 2 * (number % _TERMS_PER_VECTOR)
        record, exists = edge.block + term.record, term.width > 0
        eta = get(s.parameters, record + ETA)
        relative = eta / get(s.parameters, edge.block + GLOBAL_SCALE + term.group)
        rate = _auxiliary_rate(get(s.parameters, record + LOCAL_SCALE), pick(term_logs, slot))
        local_scale = bounded(sqrt((rate + 0.5 * relative * relative) / -pick(term_logs, slot + 1)))
        put(s.parameters, record + LOCAL_SCALE, local_scale, mask & exists)
        square, curved = (eta / local_scale) * (eta / local_scale), exists & (term.group > 0)
        squares += where(exists & ~curved, square, 0.0)
        nonlinear_squares += where(curved, square, 0.0)
        nonlinear += where(curved, 1, 0)
    for group in range(2):
        at, slot = edge.block + GLOBAL_SCALE + group, 3 * group
        members = to_real(s, where(group > 0, nonlinear, edge.terms - nonlinear))
        rate = _auxiliary_rate(get(s.parameters, at), pick(logs, slot))
        rate += 0.5 * where(group > 0, nonlinear_squares, squares)
        gamma = draw_gamma(0.5 * (1.0 + maximum(members, 1.0)), pick(normals, slot + 1), pick(logs, slot + 2))
        drawn = where(members > 0, bounded(sqrt(rate / gamma)), draw_half_cauchy(normals, slot + 1, 1.0))
        put(s.parameters, at, drawn, mask & ((gamma > 0) | (members == 0)))


def _auxiliary_rate(scale: Real, log_u: Real) -> Real:
    """1 / zeta, for zeta ~ IG(1, 1 + 1 / scale^2)."""
    return -log_u * scale * scale / (1.0 + scale * scale)
