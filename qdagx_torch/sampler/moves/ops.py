"""The operations that the moves are written in, as torch does them. Nothing here waits for the device."""

import functools
import math
from typing import Any

import torch

from ..state import Array, Index, Mask, Real, Row, State, Stream
from ..streams import FIRST_MULTIPLIER, GOLDEN, SECOND_MULTIPLIER, SLOTS, signed

log, exp, sqrt, absolute = torch.log, torch.exp, torch.sqrt, torch.abs


def where(mask: Mask, chosen: Any, other: Any) -> Any:
    if isinstance(mask, bool):
        return chosen if mask else other
    return torch.where(mask, chosen, other)


def maximum(a: Real, b: Real) -> Real:
    return torch.clamp(a, min=b)


def minimum(a: Real, b: Real) -> Real:
    return torch.clamp(a, max=b)


def whole(value: Real) -> Index:
    return value.long()


def real(s: State, value: Index) -> Real:
    return value.to(s.zero.dtype)


def anywhere(mask: Mask) -> bool:
    """False only if no lane needs the work. Asking a device would stall it, so there the work is done."""
    return not mask.is_cpu or bool(mask.any())


def span(count: Index, most: int) -> int:
    """How far a loop must run in which each lane needs `count` turns, `most` at the most."""
    return int(count.max()) if count.is_cpu else most


def get(array: Array, index: Index) -> Any:
    return array.index_select(0, index.view(-1)).view(index.shape)


def put(array: Array, index: Index, value: Any, mask: Mask) -> None:
    """Lanes never share an index."""
    values = torch.where(mask, value, get(array, index)).to(array.dtype)
    array.index_copy_(0, index.view(-1), values.view(-1))


# Rows: vectors over the individuals. Kernels work through a row in tiles; here a row is its only tile.


def row(s: State, array: Array, index: Index) -> Row:
    return array.view(-1, s.padded).index_select(0, index.squeeze(1))


def ones(s: State) -> Row:
    return s.responses.view(-1, s.padded).narrow(0, s.p, 1)


def put_row(s: State, array: Array, index: Index, values: Row, mask: Mask) -> None:
    array.view(-1, s.padded).index_copy_(0, index.squeeze(1), torch.where(mask, values, row(s, array, index)))


def work_row(s: State, chain: Index, child: Index, number: int) -> Row:
    """Room for a row that is about to be written."""
    return s.zero


def tile_count(s: State) -> int:
    return 1


def tile(values: Row, index: int) -> Row:
    return values


def write(room: Row, index: int, values: Row) -> Row:
    """The row `room`, with one tile replaced."""
    return values


def zero_tile(s: State) -> Row:
    return s.zero


def total(values: Row) -> Real:
    return values.sum(dim=-1, keepdim=True)


def largest(values: Row) -> Real:
    return values.amax(dim=-1, keepdim=True)


# Random numbers, as `streams` defines them.


class _Stream:
    """Makes all of a stream's numbers at once, when the first is asked for."""

    def __init__(self, key: torch.Tensor, dtype: torch.dtype) -> None:
        self.key, self.dtype = key, dtype

    @functools.cached_property
    def uniforms(self) -> tuple[torch.Tensor, ...]:
        keys = _derive(self.key, torch.arange(SLOTS, device=self.key.device))
        bits = 32 if self.dtype == torch.float64 else 23
        return ((_shifted(keys, 64 - bits).to(self.dtype) + 0.5) * 2.0**-bits).split(1, dim=1)

    @functools.cached_property
    def normals(self) -> tuple[torch.Tensor, ...]:
        return torch.special.ndtri(torch.cat(self.uniforms, dim=1)).split(1, dim=1)


def _shifted(keys: torch.Tensor, by: int) -> torch.Tensor:
    """torch shifts the sign bit in; this shifts zeros in."""
    return (keys >> by) & ((1 << (64 - by)) - 1)


def _derive(key: torch.Tensor, index: Index) -> torch.Tensor:
    offset = signed((index + 1) * GOLDEN) if isinstance(index, int) else (index + 1) * signed(GOLDEN)
    key = key + offset
    key = (key ^ _shifted(key, 30)) * signed(FIRST_MULTIPLIER)
    key = (key ^ _shifted(key, 27)) * signed(SECOND_MULTIPLIER)
    return key ^ _shifted(key, 31)


def root_stream(s: State, chain: Index) -> Stream:
    return _Stream(get(s.keys, chain), s.zero.dtype)


def branch(stream: Stream, index: Index) -> Stream:
    return _Stream(_derive(stream.key, index + SLOTS), stream.dtype)


def uniform(stream: Stream, slot: int) -> Real:
    return stream.uniforms[slot]


def normal(stream: Stream, slot: int) -> Real:
    return stream.normals[slot]


# The union graph.


def switch(s: State, chain: Index, parent: Index, child: Index, on: Mask, mask: Mask) -> None:
    put(s.on, (chain * s.p + child) * s.p + parent, on, mask)


def _parents(s: State, flags: Array, chain: Index, child: Index) -> torch.Tensor:
    """(lanes, p) bool."""
    return flags.view(-1, s.p).index_select(0, (chain * s.p + child).squeeze(1)) != 0


def detour_exists(s: State, chain: Index, source: Index, target: Index) -> Mask:
    """Whether edges and fixed arcs lead from source to target, other than by the edge between the two."""
    nodes = torch.arange(s.p, device=chain.device)
    # reach[chain, k, j]: j is k or an ancestor of k. Each squaring doubles the longest path covered.
    reach = (((s.on | s.arcs).view(-1, s.p, s.p) != 0) | (nodes.unsqueeze(1) == nodes)).float()
    for _ in range(math.ceil(math.log2(s.p))):
        reach = torch.bmm(reach, reach).clamp(max=1)
    descendants = _parents(s, reach.transpose(1, 2).reshape(-1), chain, source)
    last_steps = (_parents(s, s.on, chain, target) & (nodes != source)) | _parents(s, s.arcs, chain, target)
    return (descendants & last_steps).any(dim=1, keepdim=True)


def closest_parent(s: State, chain: Index, child: Index, other: Index) -> Index:
    """The child's parent that is most like `other` (the first, in a tie), or -1 if none is like it."""
    likeness = s.likeness.view(s.p, s.p).index_select(0, other.squeeze(1)) * _parents(s, s.on, chain, child)
    best, parent = likeness.max(dim=1, keepdim=True)
    return torch.where(best > 0, parent, -1)


def random_neighbour(s: State, chain: Index, node: Index, chance: Real) -> Index:
    """One of the node's parents and children, each as likely, or -1 if it has none."""
    children = _parents(s, s.on.view(-1, s.p, s.p).transpose(1, 2).reshape(-1), chain, node)
    counted = (_parents(s, s.on, chain, node) | children).cumsum(dim=1)
    count = counted.narrow(1, s.p - 1, 1)
    return torch.where(count > 0, (counted <= whole(chance * count)).sum(dim=1, keepdim=True), -1)
