"""Where a lane is: its chain in this sweep, and the edge in hand."""

from typing import NamedTuple

from ..state import CURVATURE, LEVEL_SIZE, MOVE_COUNT, POWER, TERMS, Index, Mask, Real, State, Stream
from .ops import branch, get, put, root_stream, uniform, where, whole

# The branches of a sweep's stream.
EDGE_STREAMS, NOISE_STREAMS, REVERSAL_STREAMS = range(3)


class Chain(NamedTuple):
    number: Index
    sweep: Index
    stream: Stream
    power: Real  # of the likelihood, annealing included


class Edge(NamedTuple):
    """parent -> child. The intercept is the edge from parent p."""

    chain: Index
    parent: Index
    child: Index
    node: Index
    block: Index  # where its parameters start
    spare: Index  # where a proposal's may go
    terms: Index  # how many it has
    most_terms: Index  # that any lane has
    power: Real


class Term(NamedTuple):
    record: Index  # where its parameters start within a block
    column: Index
    width: Index  # 0 if the edge has no such term
    group: Index


def begin_sweep(s: State, number: Index, sweep: Index, heat: Real) -> Chain:
    power = heat * get(s.levels, number * LEVEL_SIZE + POWER)
    return Chain(number, sweep, branch(root_stream(s, number), sweep), power)


def visit(s: State, chain: Chain, step: Index) -> Index:
    """The step-th node of this sweep. A random start and stride shuffle the nodes without a sort."""
    stride = get(s.strides, whole(uniform(chain.stream, 0) * s.stride_count))
    return (whole(uniform(chain.stream, 1) * s.p) + stride * step) % s.p


def edge_at(s: State, chain: Chain, parent: Index, child: Index) -> Edge:
    return _located(s, chain, parent, child, get(s.term_counts, 2 * child), s.edge_terms)


def intercept_at(s: State, chain: Chain, child: Index) -> Edge:
    return _located(s, chain, 0 * child + s.p, child, get(s.term_counts, 2 * child + 1), s.most_terms)


def _located(s: State, chain: Chain, parent: Index, child: Index, terms: Index, most_terms: Index) -> Edge:
    node = chain.number * s.p + child
    start = node * s.node_size
    block, spare = start + parent * s.block_size, start + child * s.block_size
    return Edge(chain.number, parent, child, node, block, spare, terms, most_terms, chain.power)


def edge_stream(s: State, chain: Chain, parent: Index, child: Index) -> Stream:
    return branch(branch(chain.stream, EDGE_STREAMS), child * (s.p + 1) + parent)


def term_at(s: State, edge: Edge, number: Index) -> Term:
    entry = edge.child * s.most_terms + number
    width = where(number < edge.terms, get(s.term_widths, entry), 0)
    return Term(TERMS + number * s.term_size, get(s.term_columns, entry), width, get(s.term_groups, entry))


def is_on(s: State, chain: Index, parent: Index, child: Index) -> Mask:
    return get(s.on, (chain * s.p + child) * s.p + parent) != 0


def is_allowed(s: State, parent: Index, child: Index) -> Mask:
    return get(s.allowed, child * s.p + parent) != 0


def is_barred(s: State, edge: Edge) -> Mask:
    """Whether one of the chain's fixed arcs points the other way."""
    return get(s.arcs, (edge.chain * s.p + edge.parent) * s.p + edge.child) != 0


def weight_of(s: State, edge: Edge) -> Real:
    """The graph prior's log factor for being on."""
    return get(s.edge_weights, edge.child * s.p + edge.parent)


def inner_product(s: State, a: Index, b: Index) -> Real:
    return get(s.gram, a * (s.p + 1) + b)


def curvature(s: State, edge: Edge) -> Real:
    """The Fisher information of the child's location, for one individual."""
    scale = get(s.scale, edge.node)
    return edge.power * get(s.levels, edge.chain * LEVEL_SIZE + CURVATURE) / (scale * scale)


def tally(s: State, node: Index, move: Index, proposed: Mask, accepted: Mask) -> None:
    entry = 2 * (node * MOVE_COUNT + move)
    put(s.tallies, entry, get(s.tallies, entry) + 1, proposed)
    put(s.tallies, entry + 1, get(s.tallies, entry + 1) + 1, accepted)
