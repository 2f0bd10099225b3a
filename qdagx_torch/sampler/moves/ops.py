"""The operations that the moves are written in, as torch does them. Only `remaining` waits for the device."""

import functools
import math
from typing import Any

import torch

from .. import streams
from ..state import Array, Index, Mask, Real, Row, State, Stream, Vector, vector_places

log, exp, sqrt, absolute, floor = torch.log, torch.exp, torch.sqrt, torch.abs, torch.floor


def where(mask: Mask, chosen: Any, other: Any) -> Any:
    if isinstance(mask, bool):
        return chosen if mask else other
    return torch.where(mask, chosen, other)


def maximum(a: Real, b: Real) -> Real:
    return torch.clamp(a, min=b)


def minimum(a: Real, b: Real) -> Real:
    return torch.clamp(a, max=b)


def power_of_two(value: Real) -> Real:
    """The largest that is at most this positive value."""
    return value / (2 * torch.frexp(value).mantissa)


def to_index(value: Real) -> Index:
    return value.long()


def to_real(s: State, value: Index) -> Real:
    return value.to(s.zero.dtype)


def anywhere(mask: Mask) -> bool:
    """False only if no lane needs the work. Asking a device would stall it, so there the work is done."""
    return not mask.is_cpu or bool(mask.any())


def remaining(mask: Mask) -> bool:
    """Whether a loop must go on for any lane."""
    return bool(mask.any())


def span(count: Index, most: int) -> int:
    """How far a loop must run in which each lane needs `count` turns, `most` at the most."""
    return int(count.max()) if count.is_cpu else most


def get(array: Array, index: Index) -> Any:
    return array.take(index)


def put(array: Array, index: Index, value: Any, mask: Mask) -> None:
    """A lane that stores never shares its index."""
    array.index_put_((index,), torch.where(mask, value, array.take(index)).to(array.dtype))


def count(array: Array, index: Index, mask: Mask) -> None:
    array.index_put_((index,), array.take(index) + mask)


def claim(s: State, mask: Mask) -> Index:
    """A free row of `State.kept` for each lane that wants one, and the spare row for the others."""
    rows = torch.where(mask, s.kept_count + mask.cumsum(0) - 1, len(s.kept_keys) - 1)
    s.kept_count.add_(mask.sum())
    return rows


# Vectors: a value for each column of a term, or for each slot of a stream.


@functools.lru_cache(maxsize=32)
def _counting(stop: int, device: torch.device) -> torch.Tensor:
    return torch.arange(stop, device=device)


def _places(s: State) -> torch.Tensor:
    return _counting(vector_places(s.widest), s.zero.device)


def get_vector(s: State, array: Array, index: Index, width: Index) -> Vector:
    """0 beyond `width`."""
    places = _places(s)
    return torch.where(places < width, array.take(index + places), 0)


def put_vector(s: State, array: Array, index: Index, values: Vector, width: Index, mask: Mask) -> None:
    """What is not to be stored goes to the array's spare end."""
    places = _places(s)
    array.index_put_((torch.where(mask & (places < width), index + places, len(array) - 1),), values)


def leading(s: State, values: Vector, width: Index) -> Vector:
    """The first values, and 0 beyond `width`."""
    return torch.where(_places(s) < width, values, 0)


def pick(values: Vector, place: int) -> Real:
    return values.narrow(1, place, 1)


# Rows: vectors over the individuals. Kernels work through a row in tiles; here a row is its only tile.


def row(s: State, array: Array, index: Index) -> Row:
    return array.view(-1, s.padded).index_select(0, index.squeeze(1))


def ones(s: State) -> Row:
    return s.responses.view(-1, s.padded).narrow(0, s.p, 1)


def put_row(s: State, array: Array, index: Index, values: Row, mask: Mask) -> None:
    array.view(-1, s.padded).index_copy_(0, index.squeeze(1), torch.where(mask, values, row(s, array, index)))


def work_row(s: State, chain: Index, child: Index, number: int) -> Row:
    """A scratch row. Under torch nothing is written in place, so any tensor serves."""
    return s.zero


def tile_count(s: State) -> int:
    return 1


def tile(values: Row, index: int) -> Row:
    return values


def write(scratch: Row, index: int, values: Row) -> Row:
    """The row `scratch`, with one tile replaced."""
    return values


def accept_row(mask: Mask, values: Row, proposed: Row, scratch: Row) -> tuple[Row, Row]:
    """`proposed`, which was written to `scratch`, or else `values`; and the row that is now free."""
    return torch.where(mask, proposed, values), scratch


def zero_tile(s: State) -> Row:
    return s.zero


def total(values: Row) -> Real:
    return values.sum(dim=-1, keepdim=True)


def largest(values: Row) -> Real:
    return values.amax(dim=-1, keepdim=True)


def add_columns(s: State, theta: Row, first: Index, width: Index, coefficients: Vector, scratch: Row) -> Row:
    """theta plus so many of `s.columns`, each times its coefficient. `scratch` may be theta itself."""
    for k in range(span(width, s.widest)):
        theta = torch.addcmul(theta, row(s, s.columns, first + k), pick(coefficients, k))
    return theta


def products(s: State, first: Row, second: Row, response: Index) -> tuple[Real, Real]:
    """Of two rows with a response, which in a scan is a whole row of responses."""
    responses = s.responses.view(-1, s.padded).narrow(0, 0, s.table_rows)
    if response.shape[1] > 1:
        return (first @ responses.T).gather(1, response), (second @ responses.T).gather(1, response)
    y = row(s, s.responses, response)
    return total(first * y), total(second * y)


# A scan finds the first step of a sweep, from `first` on, at which a lane has work. Kernels look at one step
# after another. Here all are looked at at once, so the number of operations does not grow with p.


def scan_start(start: int, first: Index) -> int:
    return start


def scanning(at: int, stop: int, found: Index) -> bool:
    return at < stop


def scanned(s: State, at: int, stop: int) -> tuple[Index, int]:
    """The steps to look at now, and where the scan goes on."""
    return torch.arange(at, stop, device=s.zero.device).unsqueeze(0), stop


def earliest(steps: Index, mask: Mask, stop: int) -> Index:
    return torch.where(mask, steps, stop).amin(dim=1, keepdim=True)


# Random numbers, as `streams` defines them.


def _shifted(keys: torch.Tensor, by: int) -> torch.Tensor:
    """torch shifts the sign bit in; this shifts zeros in."""
    return (keys >> by) & ((1 << (64 - by)) - 1)


class _Stream:
    """Makes all its numbers at once, when the first is asked for."""

    def __init__(self, key: torch.Tensor, dtype: torch.dtype, places: int) -> None:
        self.key, self.dtype, self.places = key, dtype, places

    def at(self, slots: torch.Tensor | int) -> torch.Tensor:
        x = (self.key + slots * streams.GOLDEN_32) & 0xFFFFFFFF
        x = ((x ^ (x >> 16)) * streams.FIRST_MULTIPLIER_32 ^ (self.key >> 32)) & 0xFFFFFFFF
        x = ((x ^ (x >> 15)) * streams.SECOND_MULTIPLIER_32) & 0xFFFFFFFF
        bits = 32 if self.dtype == torch.float64 else 23
        return (((x ^ (x >> 15)) >> (32 - bits)).to(self.dtype) + 0.5) * 2.0**-bits

    @functools.cached_property
    def numbers(self) -> torch.Tensor:
        return self.at(_counting(streams.SLOTS + self.places, self.key.device))


def root_stream(s: State, chain: Index) -> Stream:
    return _Stream(get(s.keys, chain), s.zero.dtype, vector_places(s.widest))


def branch(stream: Stream, index: Index) -> Stream:
    step = (index + 1) * streams.signed(streams.GOLDEN)
    key = stream.key + (streams.signed(step) if isinstance(step, int) else step)
    key = (key ^ _shifted(key, 30)) * streams.signed(streams.FIRST_MULTIPLIER)
    key = (key ^ _shifted(key, 27)) * streams.signed(streams.SECOND_MULTIPLIER)
    return _Stream(key ^ _shifted(key, 31), stream.dtype, stream.places)


def uniform(s: State, stream: Stream, slot: int) -> Real:
    if not 0 <= slot < streams.SLOTS:
        raise IndexError(f"a stream has no slot {slot}")
    return pick(stream.numbers, slot) if stream.key.shape[1] == 1 else stream.at(slot)


def uniforms(s: State, stream: Stream) -> Vector:
    return stream.numbers.narrow(1, streams.SLOTS, stream.places)


def normal_quantile(u: Vector) -> Vector:
    return math.sqrt(2) * torch.erfinv(2 * u - 1)


# The union graph.


def switch(s: State, chain: Index, parent: Index, child: Index, on: Mask, mask: Mask) -> None:
    put(s.on, (chain * s.p + child) * s.p + parent, on, mask)


def _parents(s: State, flags: Array, chain: Index, child: Index) -> torch.Tensor:
    """(lanes, p) bool."""
    return flags.view(-1, s.p).index_select(0, (chain * s.p + child).squeeze(1)) != 0


def _reach(s: State) -> torch.Tensor:
    """(chain, k, j) bool: j is k or an ancestor of k, by edges and fixed arcs."""
    reach = ((s.on | s.arcs).view(-1, s.p, s.p) != 0) | torch.eye(s.p, dtype=torch.bool, device=s.on.device)
    reach = reach.float()
    for _ in range(math.ceil(math.log2(s.p))):  # each squaring doubles the longest path covered
        reach = torch.bmm(reach, reach).clamp(max=1)
    return reach != 0


def begin_column(s: State, chain: Index, parent: Index) -> None:
    """A backend may find the parent's ancestors here, once: no edge out of the parent can change them."""


def closes_cycle(s: State, chain: Index, parent: Index, child: Index) -> Mask:
    """Whether the child is an ancestor of the column's parent."""
    return _reach(s).view(-1).take((chain * s.p + parent) * s.p + child)


def detour_exists(s: State, chain: Index, source: Index, target: Index) -> Mask:
    """Whether edges and fixed arcs lead from source to target, other than by the edge between the two."""
    nodes = torch.arange(s.p, device=chain.device)
    descendants = _parents(s, _reach(s).transpose(1, 2).reshape(-1), chain, source)
    last_steps = (_parents(s, s.on, chain, target) & (nodes != source)) | _parents(s, s.arcs, chain, target)
    return (descendants & last_steps).any(dim=1, keepdim=True)


def closest_parent(s: State, chain: Index, child: Index, other: Index) -> Index:
    """The child's parent that is most like `other` (the first, in a tie), or -1 if none is like it."""
    similarity = s.similarity.view(s.p, s.p).index_select(0, other.squeeze(1)) * _parents(
        s, s.on, chain, child
    )
    best, parent = similarity.max(dim=1, keepdim=True)
    return torch.where(best > 0, parent, -1)


def random_neighbour(s: State, chain: Index, node: Index, u: Real) -> Index:
    """One of the node's parents and children, each as likely, or -1 if it has none."""
    children = _parents(s, s.on.view(-1, s.p, s.p).transpose(1, 2).reshape(-1), chain, node)
    counted = (_parents(s, s.on, chain, node) | children).cumsum(dim=1)
    number = counted.narrow(1, s.p - 1, 1)
    return torch.where(number > 0, (counted <= to_index(u * number)).sum(dim=1, keepdim=True), -1)
