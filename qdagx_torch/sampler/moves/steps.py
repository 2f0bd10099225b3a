"""The steps of a sweep. A backend calls, in this order:

1. `rebuild` for every child, in every `REBUILD_EVERY`-th sweep;
2. `update_child` for every child;
3. for each parent in the order of `visit`, `update_edge` for all children at once. That is exact: the
   likelihood factorises over the children, and no edge out of the parent can change its ancestors;
4. `consider_reversal` for each of p steps, unless every chain has a total order or the moves are the paper's.
"""

from ..state import SHARE, THRESHOLD, Index, Mask, Row, State
from .births import consider_birth, consider_death, keeps_acyclic
from .edge import (
    NOISE_STREAMS,
    Chain,
    Edge,
    edge_at,
    edge_stream,
    intercept_at,
    is_allowed,
    is_barred,
    is_on,
    weight_of,
)
from .likelihood import NEVER, change_edge, current_noise, holders, theta_of, total_loss
from .ops import anywhere, branch, get, put, put_row, row, switch, where, work_row
from .scales import update_scale
from .walks import Rules, update_parameters

REBUILD_EVERY = 8


def update_child(s: State, chain: Chain, child: Index) -> None:
    """The intercept and the scale."""
    edge, always = intercept_at(s, chain, child), child >= 0
    rules = Rules(s.intercept_moves, s.intercept_sd, always & s.threshold_intercept, always, always, s.zero)
    update_parameters(s, edge, rules, always, edge_stream(s, chain, edge.parent, child), always)
    update_scale(s, edge, branch(branch(chain.stream, NOISE_STREAMS), child), always)


def update_edge(s: State, chain: Chain, parent: Index, child: Index) -> None:
    edge, allowed = edge_at(s, chain, parent, child), is_allowed(s, parent, child)
    if s.collapsed:  # a barred edge is off and cannot be born, so its screen would be wasted
        allowed = allowed & ~is_barred(s, edge)
    if anywhere(allowed):
        stream = edge_stream(s, chain, parent, child)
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
            rules = Rules(s.edge_moves, s.edge_sd, active, may_be_on, may_be_off, weight_of(s, edge))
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
    loss = total_loss(s, current_noise(s, edge), residual) / s.n
    put(s.loss, edge.node, loss * get(s.scale, edge.node), always)


def _subtract(s: State, edge: Edge, residual: Row, room: Row, mask: Mask) -> Row:
    theta = theta_of(s, edge, edge.block, work_row(s, edge.chain, edge.child, 0))
    threshold = get(s.parameters, edge.block + THRESHOLD)
    put(s.parameters, edge.block + SHARE, holders(s, theta, threshold) / s.n, mask)
    change = change_edge(
        s, current_noise(s, edge), edge.parent, residual, theta, NEVER + s.zero,
        theta, s.zero, threshold, room, theta,
    )  # fmt: skip
    return change.residual
