"""The steps of a sweep. A backend calls, in this order:

1. `rebuild` for every child, in every `REBUILD_EVERY`-th sweep;
2. `update_child` for every child;
3. for each parent in the order of `visit`, `update_edge` for all children at once. That is exact: the
   likelihood factorises over the children, and no edge out of the parent can change its ancestors;
4. `consider_reversal` for each of p steps, unless the order is known or the moves are the paper's.
"""

from ..state import LAW_SIZE, LOG_CONSTANT, SHARE, THRESHOLD, Index, Mask, Row, State
from .births import consider_birth, consider_death, keeps_acyclic
from .edge import NOISE_STREAMS, Chain, Edge, edge_at, edge_stream, intercept_at, is_allowed, is_on
from .likelihood import NEVER, change_edge, current_noise, holders, theta_of, total_loss
from .ops import anywhere, branch, get, log, put, put_row, row, switch, where, work_row
from .scales import update_noise
from .walks import Rules, update_parameters

REBUILD_EVERY = 8


def update_child(s: State, chain: Chain, child: Index) -> None:
    """The intercept and the noise."""
    edge, always = intercept_at(s, chain, child), child >= 0
    rules = Rules(s.intercept_moves, s.intercept_sd, always & s.threshold_intercept, always, always, s.zero)
    update_parameters(s, edge, rules, always, edge_stream(s, chain, edge.parent, child), always)
    update_noise(
        s, edge.node, chain.power, chain.sweep, branch(branch(chain.stream, NOISE_STREAMS), child), always
    )


def update_edge(s: State, chain: Chain, parent: Index, child: Index) -> None:
    allowed = is_allowed(s, parent, child)
    if anywhere(allowed):
        edge, stream = edge_at(s, chain, parent, child), edge_stream(s, chain, parent, child)
        on = is_on(s, chain.number, parent, child)
        if s.collapsed:
            if anywhere(allowed & ~on):
                consider_birth(s, chain, edge, branch(stream, 0), allowed & ~on)
            if anywhere(on):
                consider_death(s, chain, edge, branch(stream, 0), on)
            on = is_on(s, chain.number, parent, child)
        active = where(s.collapsed, on, allowed)
        if anywhere(active):
            may_be_on = on
            if not s.collapsed:
                may_be_on = on | keeps_acyclic(s, edge, active & ~on)
            may_be_off = where(s.collapsed, ~active, active)
            rules = Rules(s.edge_moves, s.edge_sd, active, may_be_on, may_be_off, get(s.edge_weights, child))
            on = update_parameters(s, edge, rules, on, branch(stream, 1), active)
            switch(s, chain.number, parent, child, on, active)


def rebuild(s: State, chain: Chain, child: Index) -> None:
    """Compute the residual afresh, since rounding makes it drift, and measure the loss and the shares."""
    edge, always = intercept_at(s, chain, child), child >= 0
    room = work_row(s, chain.number, child, 1)
    residual = _subtract(s, edge, row(s, s.responses, child), room, always)
    for number in range(s.p):
        parent = 0 * child + number
        on = is_on(s, chain.number, parent, child)
        if anywhere(on):
            residual = where(on, _subtract(s, edge_at(s, chain, parent, child), residual, room, on), residual)
    put_row(s, s.residual, edge.node, residual, always)
    loss, scale = total_loss(s, current_noise(s, edge.node), residual) / s.n, get(s.scale, edge.node)
    surprise = loss + log(scale) - get(s.laws, get(s.law, edge.node) * LAW_SIZE + LOG_CONSTANT)
    put(s.loss, edge.node, where(s.law_count == 1, loss * scale, surprise), always)


def _subtract(s: State, edge: Edge, residual: Row, room: Row, mask: Mask) -> Row:
    theta = theta_of(s, edge, edge.block, work_row(s, edge.chain, edge.child, 0))
    threshold = get(s.parameters, edge.block + THRESHOLD)
    put(s.parameters, edge.block + SHARE, holders(s, theta, threshold) / s.n, mask)
    change = change_edge(
        s, current_noise(s, edge.node), edge.parent, residual, theta, NEVER + s.zero,
        theta, s.zero, threshold, room, theta,
    )  # fmt: skip
    return change.residual
