"""Where a lane is: its chain in this sweep, and the edge in hand."""

from typing import NamedTuple

from ..state import ETA, LOCAL_SCALE, MOVE_COUNT, REQUIRED, XI, Index, Mask, Real, State, Stream, Vector
from .ops import (
    branch,
    count,
    earliest,
    get,
    get_vector,
    put,
    put_vector,
    root_stream,
    scan_start,
    scanned,
    scanning,
    to_index,
    to_real,
    uniform,
    where,
)

# What a sweep's stream branches for.
WALK_STREAMS, JUMP_STREAMS, SCALE_STREAMS, REVERSAL_STREAMS, PURPOSES = range(5)


class Chain(NamedTuple):
    """A chain during one sweep."""

    number: Index
    sweep: Index
    stream: Stream
    power: Real  # of the likelihood, annealing included
    offset: Index  # with the stride, it shuffles the nodes without a sort
    stride: Index


class Edge(NamedTuple):
    """parent -> child. The intercept is the edge from parent p."""

    chain: Index
    parent: Index
    child: Index
    node: Index
    block: Index  # where its parameters start
    spare: Index  # where a proposal's may go
    terms: Index  # how many it has
    power: Real


class TermLayout(NamedTuple):
    """Where a term of an edge's theta has its parameters and its columns."""

    record: Index  # where its parameters start within a block
    column: Index
    width: Index  # 0 if the edge has no such term
    group: Index  # 0 if it is linear, and else 1


class TermValues(NamedTuple):
    """A term's parameters. Its coefficients are eta * xi."""

    eta: Real
    local_scale: Real
    xi: Vector  # 0 beyond the term's width


def begin_sweep(s: State, number: Index, sweep: Index, heat: Real) -> Chain:
    stream, power = branch(root_stream(s, number), sweep), heat * get(s.powers, number)
    stride = get(s.strides, to_index(uniform(s, stream, 0) * s.stride_count))
    return Chain(number, sweep, stream, power, to_index(uniform(s, stream, 1) * s.p), stride)


def visit(s: State, chain: Chain, step: Index) -> Index:
    """The step-th response in this sweep's random order."""
    return (chain.offset + chain.stride * step) % s.p


def next_edge(
    s: State, chain: Chain, child: Index, start: Index, stop: Index, first: Index, only_on: Mask
) -> Index:
    """The step, from `first` on, of the next allowed edge, or with `only_on` that is on; else `stop`."""
    found, at = 0 * first + stop, scan_start(start, first)
    while scanning(at, stop, found):
        step, at = scanned(s, at, stop)
        parent = visit(s, chain, step)
        wanted = where(only_on, is_on(s, chain.number, parent, child), is_allowed(s, parent, child))
        found = earliest(step, wanted & (step >= first), stop)
    return found


def stream_for(s: State, chain: Chain, purpose: Index, parent: Index, child: Index) -> Stream:
    return branch(chain.stream, (child * (s.p + 1) + parent) * PURPOSES + purpose)


def edge_at(s: State, chain: Chain, parent: Index, child: Index) -> Edge:
    start, size = chain.number * s.chain_size + get(s.block_starts, child), get(s.block_sizes, child)
    block, spare, node = start + parent * size, start + child * size, chain.number * s.p + child
    terms = get(s.term_counts, 2 * child + where(parent == s.p, 1, 0))
    return Edge(chain.number, parent, child, node, block, spare, terms, chain.power)


def intercept_at(s: State, chain: Chain, child: Index) -> Edge:
    return edge_at(s, chain, 0 * child + s.p, child)


def term_at(s: State, edge: Edge, number: Index) -> TermLayout:
    """A term that the edge lacks lies at the start of its block, so that no lane strays into another's."""
    entry, exists = edge.child * s.most_terms + number, number < edge.terms
    record, column, width = get(s.term_records, entry), get(s.term_columns, entry), get(s.term_widths, entry)
    if s.masked:
        column += get(s.column_starts, edge.chain)
    return TermLayout(where(exists, record, 0), column, where(exists, width, 0), get(s.term_groups, entry))


def values_at(s: State, block: Index, term: TermLayout) -> TermValues:
    record = block + term.record
    xi = get_vector(s, s.parameters, record + XI, term.width)
    return TermValues(get(s.parameters, record + ETA), get(s.parameters, record + LOCAL_SCALE), xi)


def put_values(s: State, block: Index, term: TermLayout, values: TermValues, mask: Mask) -> None:
    record, exists = block + term.record, mask & (term.width > 0)
    put(s.parameters, record + ETA, values.eta, exists)
    put(s.parameters, record + LOCAL_SCALE, values.local_scale, exists)
    put_vector(s, s.parameters, record + XI, values.xi, term.width, exists)


def is_on(s: State, chain: Index, parent: Index, child: Index) -> Mask:
    return get(s.on, (chain * s.p + child) * s.p + parent) != 0


def is_allowed(s: State, parent: Index, child: Index) -> Mask:
    return get(s.allowed, child * s.p + parent) != 0


def is_required(s: State, parent: Index, child: Index) -> Mask:
    return get(s.allowed, child * s.p + parent) == REQUIRED


def counted(s: State, child: Index) -> Real:
    """How many individuals enter the child's likelihood."""
    return to_real(s, get(s.row_counts, child))


def is_barred(s: State, chain: Index, parent: Index, child: Index) -> Mask:
    """Whether one of the chain's fixed arcs points the other way."""
    return get(s.arcs, (chain * s.p + parent) * s.p + child) != 0


def weight_of(s: State, parent: Index, child: Index) -> Real:
    """The graph prior's log factor for being on."""
    return get(s.edge_weights, child * s.p + parent)


def source_of(s: State, chain: Index, parent: Index, child: Index) -> Index:
    """The row of a table that holds the edge's f(parent)."""
    return get(s.sources, get(s.source_starts, chain) + child * (s.p + 1) + parent)


def inner_product(s: State, a: Index, b: Index) -> Real:
    """Of two rows of the shared table. It shapes proposals only, so the chain's table may differ."""
    return get(s.gram, a * s.table_rows + b)


def squares_of(s: State, edge: Edge) -> Real:
    """The sum of f(parent)^2."""
    source = source_of(s, edge.chain, edge.parent, edge.child)
    return inner_product(s, source, source)


def curvature(s: State, edge: Edge) -> Real:
    """The Fisher information of the child's location, for one individual."""
    scale = get(s.scale, edge.node)
    return edge.power * get(s.curvatures, edge.chain) / (scale * scale)


def tally(s: State, node: Index, move: Index, proposed: Mask, accepted: Mask) -> None:
    entry = node * (2 * MOVE_COUNT) + 2 * move
    count(s.tallies, entry, proposed)
    count(s.tallies, entry + 1, accepted)
