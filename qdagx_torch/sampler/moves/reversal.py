"""Turn an edge round, and refit both of its ends.

The edge is taken from its child and its block is added to its parent, stretched as least squares would
stretch it. Both scales follow their residuals, which is the same as integrating them out. Reversals
interact, so a chain does one at a time.
"""

from ..state import GLOBAL_SCALE, MEAN, REVERSAL, TERMS, THRESHOLD, Index, Mask, Real, Row, State, Stream
from .edge import (
    REVERSAL_STREAMS,
    Chain,
    Edge,
    TermValues,
    edge_at,
    is_allowed,
    is_on,
    put_values,
    stream_for,
    tally,
    term_at,
    values_at,
    visit,
    weight_of,
)
from .likelihood import count_with_edge, sum_of_squares, theta_of
from .ops import (
    anywhere,
    branch,
    detour_exists,
    get,
    leading,
    log,
    put,
    random_neighbour,
    row,
    span,
    uniform,
    where,
    work_row,
)
from .priors import draw_prior_term, normal_log_ratio, stretch_log_ratio, threshold_log_ratio
from .refit import commit, copy_block, partner_of, refit
from .scales import child_log_density, conditional_rate


def consider_reversal(s: State, chain: Chain, step: Index) -> None:
    """Pick a neighbour of this step's node. A reversal changes no neighbours, so the choice is symmetric."""
    node = visit(s, chain, step)
    stream = stream_for(s, chain, REVERSAL_STREAMS, node, node)
    neighbour = random_neighbour(s, chain.number, node, uniform(s, stream, 0))
    mask = neighbour >= 0
    if anywhere(mask):
        neighbour = where(mask, neighbour, node)
        outward = is_on(s, chain.number, node, neighbour)
        parent, child = where(outward, node, neighbour), where(outward, neighbour, node)
        mask = mask & is_allowed(s, child, parent) & ~detour_exists(s, chain.number, parent, child)
        if anywhere(mask):
            old, new = edge_at(s, chain, parent, child), edge_at(s, chain, child, parent)
            _reverse(s, chain, old, new, stream, mask)


def _reverse(s: State, chain: Chain, old: Edge, new: Edge, stream: Stream, mask: Mask) -> None:
    lost = refit(s, chain, old, partner_of(s, old), old.block, ~mask, work_row(s, old.chain, old.child, 1))
    # Both sums are of residuals without the edge, so the way back stretches by the inverse.
    stretch = sum_of_squares(s, row(s, s.residual, new.node)) / sum_of_squares(s, lost.residual)
    _carry(s, old, new, stretch, branch(stream, 0), mask)
    gained = refit(s, chain, new, partner_of(s, new), new.spare, mask, work_row(s, new.chain, new.child, 2))
    valid = mask & lost.valid & gained.valid
    if not s.collapsed:  # the off edge's parameters go the other way, and must leave it off
        _carry(s, new, old, 1.0 + s.zero, branch(stream, 1), mask)
        theta = theta_of(s, old, old.spare, work_row(s, old.chain, old.child, 0))
        valid = valid & (count_with_edge(s, theta, get(s.parameters, old.spare + THRESHOLD)) == 0)

    accepted = valid
    if anywhere(valid):
        child_scale = _following_scale(s, old, lost.residual)
        parent_scale = _following_scale(s, new, gained.residual)
        log_ratio = (
            _child_log_ratio(s, old, lost.residual, child_scale)
            + _child_log_ratio(s, new, gained.residual, parent_scale)
            + (lost.log_prior + gained.log_prior)
            + _carry_log_ratio(s, old.block, stretch)
            + (weight_of(s, new.parent, new.child) - weight_of(s, old.parent, old.child))
        )
        accepted = valid & (log(uniform(s, stream, 1)) < log_ratio)
        if anywhere(accepted):
            commit(s, old, lost, ~accepted, accepted)
            commit(s, new, gained, accepted, accepted)
            copy_block(s, new.spare, new, 1.0 + s.zero, accepted)
            if not s.collapsed:
                copy_block(s, old.spare, old, 1.0 + s.zero, accepted)
            put(s.scale, old.node, child_scale, accepted)
            put(s.scale, new.node, parent_scale, accepted)
    tally(s, old.node, REVERSAL, mask, accepted)


def _following_scale(s: State, edge: Edge, residual: Row) -> Real:
    """The child's sigma, grown with the rate of its conditional if it takes this residual."""
    scale = get(s.scale, edge.node)
    if s.fit_scale:
        before = conditional_rate(s, edge, row(s, s.residual, edge.node))
        scale *= conditional_rate(s, edge, residual) / before
    return scale


def _child_log_ratio(s: State, edge: Edge, residual: Row, scale: Real) -> Real:
    before = child_log_density(s, edge, row(s, s.residual, edge.node), get(s.scale, edge.node))
    return child_log_density(s, edge, residual, scale) - before


def _carry(s: State, source: Edge, target: Edge, stretch: Real, stream: Stream, mask: Mask) -> None:
    """Write the source's block, with theta and t stretched, into the target's spare block.

    Where the children's terms differ, the target's come from the prior and the source's are integrated out.
    That is a swap of blocks padded with parameters that follow their prior.
    """
    for field in range(TERMS):
        put(s.parameters, target.spare + field, stretch * get(s.parameters, source.block + field), mask)
    for number in range(span(target.terms, s.edge_terms)):
        term, given = term_at(s, target, number), term_at(s, source, number)
        matched, carried = (given.width > 0) & (given.group == term.group), values_at(s, source.block, given)
        eta, local_scale, xi = stretch * carried.eta, carried.local_scale, carried.xi
        if anywhere(mask & (~matched | (given.width < term.width))):
            global_scale = get(s.parameters, target.spare + GLOBAL_SCALE + term.group)
            drawn = draw_prior_term(s, term, global_scale, branch(stream, number))
            eta, local_scale = where(matched, eta, drawn.eta), where(matched, local_scale, drawn.local_scale)
            xi = where(matched, xi + (drawn.xi - leading(s, drawn.xi, given.width)), drawn.xi)
        put_values(s, target.spare, term, TermValues(eta, local_scale, xi), mask)


def _carry_log_ratio(s: State, block: Index, stretch: Real) -> Real:
    """The priors' ratio and the Jacobian."""
    mean, threshold = get(s.parameters, block + MEAN), get(s.parameters, block + THRESHOLD)
    return (
        normal_log_ratio(stretch * mean, mean, s.edge_sd)
        + log(stretch)
        + threshold_log_ratio(s, stretch * threshold, threshold)
        + stretch_log_ratio(s, block, stretch)
    )
