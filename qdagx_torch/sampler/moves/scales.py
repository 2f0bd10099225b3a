"""The scale sigma of a child's check loss."""

from ..state import Mask, Real, Row, State, Stream
from .edge import Edge, counted
from .likelihood import slopes_at, total_loss
from .ops import log, normal_quantile, pick, put, row, uniforms
from .priors import draw_gamma


def child_log_density(s: State, edge: Edge, residual: Row, scale: Real) -> Real:
    """The log likelihood of the edge's child, plus sigma's inverse-gamma prior as a density of log(sigma)."""
    loss = total_loss(s, slopes_at(s, edge.chain, scale), residual)
    shape = s.scale_shape + edge.power * counted(s, edge.child)
    return -shape * log(scale) - edge.power * loss - s.scale_rate / scale


def conditional_rate(s: State, edge: Edge, residual: Row) -> Real:
    """Of sigma's inverse-gamma conditional: the prior's rate + power * sum_i psi_tau(r_i)."""
    return s.scale_rate + edge.power * total_loss(s, slopes_at(s, edge.chain, 1.0 + s.zero), residual)


def update_scale(s: State, edge: Edge, stream: Stream, mask: Mask) -> None:
    """A Gibbs step."""
    if s.fit_scale:
        u = uniforms(s, stream)
        z, log_u = pick(normal_quantile(u), 0), log(pick(u, 1))
        gamma = draw_gamma(s.scale_shape + edge.power * counted(s, edge.child), z, log_u)
        rate = conditional_rate(s, edge, row(s, s.residual, edge.node))
        put(s.scale, edge.node, rate / gamma, mask & (gamma > 0))
