"""Replace an edge's parent by another that explains much the same.

Births and deaths seldom get from one such parent to the other, since the graphs with both or neither are
unlikely. The pairs come in turn from a fixed table, and the parameters go along unchanged, but for the sign.
So the move undoes itself, and only the likelihood and the two edges' prior odds enter its ratio. The
table holds only parents that a fixed arc puts before the child, so no swap can close a cycle.
"""

from ..state import PAIRS, SWAP, THRESHOLD, Index, Mask, Real, State
from .edge import (
    JUMP_STREAMS,
    Chain,
    Edge,
    edge_at,
    inner_product,
    is_on,
    source_of,
    stream_for,
    tally,
    weight_of,
)
from .likelihood import NEVER, affine, change_edge, current_slopes, theta_of
from .ops import anywhere, branch, get, log, put_row, row, switch, uniform, where, work_row
from .refit import copy_block

_TRIED = 2  # pairs in a sweep


def consider_swaps(s: State, chain: Chain, child: Index) -> None:
    for turn in range(_TRIED):
        entry = 2 * ((chain.number * s.p + child) * PAIRS + (chain.sweep * _TRIED + turn) % PAIRS)
        first, second = get(s.swap_pairs, entry), get(s.swap_pairs, entry + 1)
        has_first = is_on(s, chain.number, first, child)
        old, new = where(has_first, first, second), where(has_first, second, first)
        mask = has_first != is_on(s, chain.number, second, child)
        if anywhere(mask):
            u = uniform(s, branch(stream_for(s, chain, JUMP_STREAMS, child, child), turn), 0)
            _swap(s, edge_at(s, chain, old, child), edge_at(s, chain, new, child), u, mask)


def _swap(s: State, old: Edge, new: Edge, u: Real, mask: Mask) -> None:
    slopes, threshold = current_slopes(s, old), get(s.parameters, old.block + THRESHOLD)
    source = source_of(s, old.chain, old.parent, old.child)
    product = inner_product(s, source, source_of(s, new.chain, new.parent, new.child))
    sign, never = where(product < 0, -1.0, 1.0 + s.zero), NEVER + s.zero
    theta = theta_of(s, old, old.block, work_row(s, old.chain, old.child, 0))
    residual, scratch = row(s, s.residual, old.node), work_row(s, old.chain, old.child, 1)
    lost = change_edge(s, slopes, old, residual, theta, threshold, s.zero, never, scratch)
    theta = affine(s, theta, sign, s.zero, theta)
    gained = change_edge(s, slopes, new, lost.residual, theta, never, s.zero, threshold, scratch)
    log_odds = weight_of(s, new.parent, new.child) - weight_of(s, old.parent, old.child)
    accepted = mask & (log(u) < log_odds - old.power * (lost.loss + gained.loss))
    tally(s, old.node, SWAP, mask, accepted)
    if anywhere(accepted):
        put_row(s, s.residual, old.node, gained.residual, accepted)
        switch(s, old.chain, old.parent, old.child, ~accepted, accepted)
        switch(s, new.chain, new.parent, new.child, accepted, accepted)
        copy_block(s, old.block, new, sign, accepted)
