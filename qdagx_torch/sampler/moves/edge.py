"""Where a lane is: its chain in this sweep, and the edge in hand."""

from typing import NamedTuple

from ..state import (
    BLOCK_SIZE,
    CHILD_SIZE,
    COLUMN,
    COUNTED,
    CURVATURE,
    EDGE_TERMS,
    ETA,
    GROUP,
    INTERCEPT_TERMS,
    LEVEL_SIZE,
    LOCAL_SCALE,
    MOVE_COUNT,
    OWN_COLUMNS,
    OWN_SIZE,
    OWN_SOURCES,
    POWER,
    RECORD,
    REQUIRED,
    START,
    TERM_SIZE,
    WIDTH,
    XI,
    Index,
    Mask,
    Real,
    State,
    Stream,
    Vector,
)
from .ops import (
    branch,
    count,
    earliest,
    get,
    get_vector,
    put,
    put_vector,
    real,
    root_stream,
    scan_start,
    scanned,
    scanning,
    uniform,
    where,
    whole,
)

# What a sweep's stream branches for.
WALK_STREAMS, JUMP_STREAMS, SCALE_STREAMS, REVERSAL_STREAMS, PURPOSES = range(5)


class Chain(NamedTuple):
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


class Term(NamedTuple):
    record: Index  # where its parameters start within a block
    column: Index
    width: Index  # 0 if the edge has no such term
    group: Index


class Values(NamedTuple):
    """A term's parameters. Its coefficients are eta * xi."""

    eta: Real
    local_scale: Real
    xi: Vector  # 0 beyond the term's width


def begin_sweep(s: State, number: Index, sweep: Index, heat: Real) -> Chain:
    stream, power = branch(root_stream(s, number), sweep), heat * get(s.levels, number * LEVEL_SIZE + POWER)
    stride = get(s.strides, whole(uniform(s, stream, 0) * s.stride_count))
    return Chain(number, sweep, stream, power, whole(uniform(s, stream, 1) * s.p), stride)


def visit(s: State, chain: Chain, step: Index) -> Index:
    """The step-th node of this sweep."""
    return (chain.offset + chain.stride * step) % s.p


def next_edge(
    s: State, chain: Chain, child: Index, start: Index, stop: Index, first: Index, only_on: Mask
) -> Index:
    """The step, from `first` on, of the next edge that is on, or else allowed. `stop` if there is none."""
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
    entry = child * CHILD_SIZE
    start = chain.number * s.chain_size + get(s.children, entry + START)
    size = get(s.children, entry + BLOCK_SIZE)
    terms = get(s.children, entry + where(parent == s.p, INTERCEPT_TERMS, EDGE_TERMS))
    node = chain.number * s.p + child
    return Edge(
        chain.number, parent, child, node, start + parent * size, start + child * size, terms, chain.power
    )


def intercept_at(s: State, chain: Chain, child: Index) -> Edge:
    return edge_at(s, chain, 0 * child + s.p, child)


def term_at(s: State, edge: Edge, number: Index) -> Term:
    """A term that the edge lacks lies at the start of its block, so that no lane strays into another's."""
    entry, exists = (edge.child * s.most_terms + number) * TERM_SIZE, number < edge.terms
    record, width = get(s.terms, entry + RECORD), get(s.terms, entry + WIDTH)
    column = get(s.terms, entry + COLUMN)
    if s.masked:
        column += get(s.own_tables, OWN_SIZE * edge.chain + OWN_COLUMNS)
    return Term(where(exists, record, 0), column, where(exists, width, 0), get(s.terms, entry + GROUP))


def values_at(s: State, block: Index, term: Term) -> Values:
    record = block + term.record
    xi = get_vector(s, s.parameters, record + XI, term.width)
    return Values(get(s.parameters, record + ETA), get(s.parameters, record + LOCAL_SCALE), xi)


def put_values(s: State, block: Index, term: Term, values: Values, mask: Mask) -> None:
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
    return real(s, get(s.children, child * CHILD_SIZE + COUNTED))


def is_barred(s: State, chain: Index, parent: Index, child: Index) -> Mask:
    """Whether one of the chain's fixed arcs points the other way."""
    return get(s.arcs, (chain * s.p + parent) * s.p + child) != 0


def weight_of(s: State, parent: Index, child: Index) -> Real:
    """The graph prior's log factor for being on."""
    return get(s.edge_weights, child * s.p + parent)


def source_of(s: State, chain: Index, parent: Index, child: Index) -> Index:
    """The row of a table that holds the edge's f(parent)."""
    return get(s.sources, get(s.own_tables, OWN_SIZE * chain + OWN_SOURCES) + child * (s.p + 1) + parent)


def inner_product(s: State, a: Index, b: Index) -> Real:
    """Of two rows of the shared table. It shapes proposals only, so the chain's own need not be the same."""
    return get(s.gram, a * s.table_rows + b)


def squares_of(s: State, edge: Edge) -> Real:
    source = source_of(s, edge.chain, edge.parent, edge.child)
    return inner_product(s, source, source)


def curvature(s: State, edge: Edge) -> Real:
    """The Fisher information of the child's location, for one individual."""
    scale = get(s.scale, edge.node)
    return edge.power * get(s.levels, edge.chain * LEVEL_SIZE + CURVATURE) / (scale * scale)


def tally(s: State, node: Index, move: Index, proposed: Mask, accepted: Mask) -> None:
    entry = node * (2 * MOVE_COUNT) + 2 * move
    count(s.tallies, entry, proposed)
    count(s.tallies, entry + 1, accepted)
