"""The scale sigma of a child's check loss."""

from ..state import LEVEL_SIZE, LOG_CONSTANT, Mask, Real, Row, State, Stream
from .edge import Edge, counted
from .likelihood import noise_of, total_loss
from .ops import get, log, normal_quantile, pick, put, row, uniforms, where
from .priors import draw_gamma, scale_log_prior

IMPOSSIBLE = -1e30


def evidence(s: State, edge: Edge, residual: Row, scale: Real) -> Real:
    """The log of likelihood times prior, if the edge's child has this residual and scale."""
    loss = total_loss(s, noise_of(s, edge.chain, scale), residual)
    count = counted(s, edge.child)
    value = edge.power * (count * get(s.levels, edge.chain * LEVEL_SIZE + LOG_CONSTANT) - loss)
    value = where(value > IMPOSSIBLE, value, IMPOSSIBLE)
    return value - edge.power * count * log(scale) + scale_log_prior(s, scale)


def natural_scale(s: State, edge: Edge, residual: Row) -> Real:
    """The rate of sigma's conditional: up to a factor, the scale that a residual calls for."""
    return s.scale_rate + edge.power * total_loss(s, noise_of(s, edge.chain, 1.0 + s.zero), residual)


def update_scale(s: State, edge: Edge, stream: Stream, mask: Mask) -> None:
    if s.fit_scale:
        chances = uniforms(s, stream)
        z, log_chance = pick(normal_quantile(chances), 0), log(pick(chances, 1))
        gamma = draw_gamma(s.scale_shape + edge.power * counted(s, edge.child), z, log_chance)
        rate = natural_scale(s, edge, row(s, s.residual, edge.node))
        put(s.scale, edge.node, rate / gamma, mask & (gamma > 0))
