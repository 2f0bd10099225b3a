"""Add an edge to a child or take one away, and let the most similar other parent make up the difference.

When y_j enters with the coefficient mu, least squares lowers a correlated parent y_k's by gamma * mu, where
gamma is the slope of y_j on y_k. Making that shift part of the proposal lets edges come, go and turn among
correlated parents. It is a shear, so its Jacobian is 1, and the partner k is the same on the way back.
"""

from typing import NamedTuple

from ..state import MEAN, TERMS, THRESHOLD, Index, Mask, Real, Row, State
from .edge import Chain, Edge, TermValues, edge_at, inner_product, put_values, source_of, term_at, values_at
from .likelihood import NEVER, affine, change_edge, current_slopes, theta_of
from .ops import anywhere, closest_parent, get, put, put_row, row, span, switch, where, work_row
from .priors import normal_log_ratio


class Partner(NamedTuple):
    parent: Index  # the edge's parent if there is no partner
    slope: Real  # 0 if there is none


class Refitted(NamedTuple):
    residual: Row
    loss: Real  # how much it grew
    log_prior: Real  # how much the partner's grew
    valid: Mask  # an added edge is on, and the partner stays on
    partner_block: Index
    partner_mean: Real


def partner_of(s: State, edge: Edge) -> Partner:
    closest = closest_parent(s, edge.chain, edge.child, edge.parent)
    parent = where(closest >= 0, closest, edge.parent)
    source = source_of(s, edge.chain, edge.parent, edge.child)
    other = source_of(s, edge.chain, parent, edge.child)
    slope = inner_product(s, source, other) / inner_product(s, other, other)
    return Partner(parent, where(closest >= 0, slope, 0.0))


def refit(
    s: State, chain: Chain, edge: Edge, partner: Partner, block: Index, adding: Mask, scratch: Row
) -> Refitted:
    """The child after the edge with the parameters at `block` is added or taken away. Uses work row 0."""
    slopes = current_slopes(s, edge)
    theta = theta_of(s, edge, block, work_row(s, edge.chain, edge.child, 0))
    threshold = get(s.parameters, block + THRESHOLD)
    before, after = where(adding, NEVER, threshold), where(adding, threshold, NEVER)
    changed = change_edge(
        s, slopes, edge, row(s, s.residual, edge.node), theta, before, s.zero, after, scratch
    )
    residual, loss, valid = changed.residual, changed.loss, changed.on | ~adding

    other = edge_at(s, chain, partner.parent, edge.child)
    shift = where(adding, -partner.slope, partner.slope) * get(s.parameters, block + MEAN)
    shifting = valid & (partner.slope != 0)
    if anywhere(shifting):
        theta = affine(s, theta_of(s, other, other.block, theta), 1.0, shift, theta)
        threshold = get(s.parameters, other.block + THRESHOLD)
        shifted = change_edge(s, slopes, other, residual, theta, threshold, shift, threshold, residual)
        residual = where(shifting, shifted.residual, residual)
        loss += where(shifting, shifted.loss, 0.0)
        valid = where(shifting, shifted.on, valid)
    mean = get(s.parameters, other.block + MEAN)
    log_prior = normal_log_ratio(mean + shift, mean, s.edge_sd)
    return Refitted(residual, loss, log_prior, valid, other.block, mean + shift)


def commit(s: State, edge: Edge, fitted: Refitted, on: Mask, mask: Mask) -> None:
    """Call this before writing the edge's block, which stands in for a missing partner."""
    put_row(s, s.residual, edge.node, fitted.residual, mask)
    put(s.parameters, fitted.partner_block + MEAN, fitted.partner_mean, mask)
    switch(s, edge.chain, edge.parent, edge.child, on, mask)


def copy_block(s: State, block: Index, edge: Edge, sign: Real, mask: Mask) -> None:
    """Give the edge the parameters at another of its child's blocks, with theta times the sign."""
    for field in range(TERMS):
        value = get(s.parameters, block + field)
        put(s.parameters, edge.block + field, where(field == MEAN, sign * value, value), mask)
    for number in range(span(edge.terms, s.edge_terms)):
        term = term_at(s, edge, number)
        values = values_at(s, block, term)
        put_values(s, edge.block, term, TermValues(sign * values.eta, values.local_scale, values.xi), mask)
