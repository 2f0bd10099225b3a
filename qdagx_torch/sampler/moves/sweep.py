"""A sweep, in the order that every backend follows:

1. the child's intercept and its scale, and swaps of its parents if edges are born and die;
2. the jumps of the first `jump_steps` parents, likewise;
3. the walks on each edge that has parameters;
4. a reversal at each node, unless the chain has an order or the moves are the paper's.

The work is cut into *stages*, within which the children do not depend on each other. Under an order nothing
ties one child to another, so a lane goes through its stages alone, sweep after sweep. Otherwise a stage of
steps 2 and 3 is one *column*: the edges from one parent to all children. That is exact, since the likelihood
factorises over the children and no edge out of a parent can change its ancestors. All children must then end
a stage before any begins the next.
"""

from ..state import Index, Mask, State
from .births import jump, next_jump
from .edge import (
    SCALE_STREAMS,
    WALK_STREAMS,
    Chain,
    Edge,
    begin_sweep,
    edge_at,
    intercept_at,
    is_barred,
    is_on,
    is_required,
    next_edge,
    stream_for,
    visit,
    weight_of,
)
from .keeping import keep, rebuild
from .ops import anywhere, begin_column, closes_cycle, remaining, switch, where
from .reversal import consider_reversal
from .scales import update_scale
from .swaps import consider_swaps
from .walks import Rules, update_parameters

REBUILD_EVERY = 32  # sweeps, since rounding makes the residuals drift


def child_stages(s: State) -> Index:
    """How many stages are the children's. The one after them has the reversals, and a lane for each chain."""
    return _first_walk(s) + where(s.ordered, 1, s.p)


def run_stages(
    s: State, chain: Chain, first_child: Index, children: Index, first: Index, last: Index
) -> None:
    """The stages from `first` to `last`, for so many `children` in turn. Only numba takes more than one."""
    walks = _first_walk(s)
    if first == 0:
        for k in range(children):
            _update_child(s, chain, first_child + k)
    if s.collapsed:
        for stage in range(where(first > 1, first, 1), where(last < walks, last, walks)):
            _begin(s, chain, stage - 1)
            for k in range(children):
                _jump_edges(s, chain, first_child + k, stage - 1, where(s.ordered, s.jump_steps, stage))
    for stage in range(where(first > walks, first, walks), last):
        _begin(s, chain, stage - walks)
        for k in range(children):
            _walk_edges(s, chain, first_child + k, stage - walks, where(s.ordered, s.p, stage - walks + 1))


def run_reversals(s: State, chain: Chain) -> None:
    """Reversals interact, so a chain does one at a time."""
    if not (s.ordered or s.paper_moves):
        for step in range(s.p):
            consider_reversal(s, chain, step)


def finish(s: State, number: Index, child: Index, sweeps: Index, keeping: Mask) -> None:
    """Measure a child after so many sweeps, and perhaps keep its draw."""
    chain = begin_sweep(s, number, sweeps, 1.0)
    rebuild(s, chain, child)
    if keeping:
        keep(s, chain, child)


def _first_walk(s: State) -> Index:
    return 1 + where(s.collapsed, where(s.ordered, 1, s.jump_steps), 0)


def _begin(s: State, chain: Chain, step: Index) -> None:
    if not s.ordered:
        begin_column(s, chain.number, visit(s, chain, step))


def _update_child(s: State, chain: Chain, child: Index) -> None:
    if chain.sweep % REBUILD_EVERY == 0:
        rebuild(s, chain, child)
    edge, always = intercept_at(s, chain, child), child >= 0
    rules = Rules(s.intercept_visits, s.intercept_sd, always & s.threshold_intercept, always, always, s.zero)
    update_parameters(s, edge, rules, always, stream_for(s, chain, WALK_STREAMS, edge.parent, child), always)
    update_scale(s, edge, stream_for(s, chain, SCALE_STREAMS, edge.parent, child), always)
    if s.collapsed:
        consider_swaps(s, chain, child)


def _jump_edges(s: State, chain: Chain, child: Index, start: Index, stop: Index) -> None:
    step = 0 * child + start
    while remaining(step < stop):
        step = next_jump(s, chain, child, start, stop, step)
        if anywhere(step < stop):
            edge = edge_at(s, chain, visit(s, chain, step), child)
            on = is_on(s, chain.number, edge.parent, child)
            tried = (step < stop) & (on | _keeps_acyclic(s, edge, (step < stop) & ~on))
            if anywhere(tried):
                jump(s, chain, edge, ~on, tried)
        step = step + 1


def _walk_edges(s: State, chain: Chain, child: Index, start: Index, stop: Index) -> None:
    step = 0 * child + start
    while remaining(step < stop):
        step = next_edge(s, chain, child, start, stop, step, s.collapsed)
        active = step < stop
        if anywhere(active):
            edge = edge_at(s, chain, visit(s, chain, step), child)
            on = is_on(s, chain.number, edge.parent, child)
            thresholded = active & ~is_required(s, edge.parent, child)
            may_be_on, may_be_off = on, ~active
            if not s.collapsed:
                may_be_on, may_be_off = on | _keeps_acyclic(s, edge, active & ~on), thresholded
            weight = weight_of(s, edge.parent, child)
            rules = Rules(s.edge_visits, s.edge_sd, thresholded, may_be_on, may_be_off, weight)
            stream = stream_for(s, chain, WALK_STREAMS, edge.parent, child)
            on = update_parameters(s, edge, rules, on, stream, active)
            if not s.collapsed:
                switch(s, chain.number, edge.parent, child, on, active)
        step = step + 1


def _keeps_acyclic(s: State, edge: Edge, mask: Mask) -> Mask:
    """Whether the edges and the fixed arcs have no cycle, once this edge is added."""
    mask = mask & ~is_barred(s, edge.chain, edge.parent, edge.child)
    if not s.ordered:
        mask = mask & ~is_on(s, edge.chain, edge.child, edge.parent)
        if anywhere(mask):
            mask = mask & ~closes_cycle(s, edge.chain, edge.parent, edge.child)
    return mask
