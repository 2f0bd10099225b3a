"""A child's noise: its scale sigma and, in the guide, its law."""

from ..state import LAW_SIZE, LOG_CONSTANT, LOG_PRIOR, Index, Mask, Real, Row, State, Stream
from .likelihood import current_noise, noise_of, sum_of_squares, total_loss
from .ops import absolute, branch, exp, get, log, maximum, normal, put, row, sqrt, uniform, where
from .priors import draw_gamma, scale_log_prior

IMPOSSIBLE = -1e30
LAW_EVERY = 4  # sweeps: weighing every law takes a pass for each


def evidence(
    s: State, node: Index, power: Real, residual: Row, scale: Real, stream: Stream
) -> tuple[Real, Index]:
    """The log of likelihood times prior at a scale, summed over the laws; and a law drawn in proportion."""
    chosen = get(s.law, node)
    first = chosen - chosen % s.law_count
    best, mass = IMPOSSIBLE + 0.0 * power, 0.0 * power
    for k in range(s.law_count):
        entry = (first + k) * LAW_SIZE
        loss = total_loss(s, noise_of(s, first + k, scale), residual)
        value = power * (s.n * get(s.laws, entry + LOG_CONSTANT) - loss) + get(s.laws, entry + LOG_PRIOR)
        value = where(value > IMPOSSIBLE, value, IMPOSSIBLE)
        smaller = exp(maximum(-absolute(value - best), -80.0))
        weight = where(value > best, 1.0, smaller)
        mass = where(value > best, mass * smaller, mass) + weight
        best = maximum(best, value)
        chosen = where(uniform(stream, k) * mass < weight, first + k, chosen)
    return best + log(mass) - power * s.n * log(scale) + scale_log_prior(s, scale), chosen


def natural_scale(s: State, node: Index, power: Real, residual: Row) -> Real:
    """Up to a factor, the scale that a residual calls for. For a level, the rate of sigma's conditional."""
    if s.law_count == 1:
        natural = s.scale_rate + power * total_loss(s, noise_of(s, get(s.law, node), 1.0 + s.zero), residual)
    else:
        natural = s.scale_rate + sqrt(sum_of_squares(s, residual))
    return natural


def update_noise(s: State, node: Index, power: Real, sweep: Index, stream: Stream, mask: Mask) -> None:
    residual = row(s, s.residual, node)
    if s.law_count > 1:
        scale = get(s.scale, node)
        new = scale * exp(1.5 * normal(stream, 0) / sqrt(s.scale_shape + power * s.n))
        growth = total_loss(s, noise_of(s, get(s.law, node), new), residual)
        growth += s.n * log(new / scale) - total_loss(s, current_noise(s, node), residual)
        log_ratio = scale_log_prior(s, new) - scale_log_prior(s, scale) - power * growth
        scale = where(log(uniform(stream, 1)) < log_ratio, new, scale)
        put(s.scale, node, scale, mask)
        if sweep % LAW_EVERY == 0:
            _, law = evidence(s, node, power, residual, scale, branch(stream, 0))
            put(s.law, node, law, mask)
    elif s.fit_scale:
        gamma = draw_gamma(s.scale_shape + power * s.n, stream, 0)
        put(s.scale, node, natural_scale(s, node, power, residual) / gamma, mask & (gamma > 0))
