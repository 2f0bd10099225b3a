"""The state of a batch of chains, and the tables that they read. All backends share this layout.

Every array is flat. A *chain* is one (level, chain) pair of the batch, and a *node* is one child in one
chain: `node = chain * p + child`. A node's parameters are p + 1 *blocks*: one for each parent, then the
intercept's. No child is its own parent, so that block holds proposals.
"""

from typing import Any, NamedTuple

# What the moves compute with. Under torch a Real, Index or Mask is a (lanes, 1) tensor and a Row is
# (lanes, n). A compiled kernel has one lane, so they are scalars, and a Row is a pointer or a vector.
Real = Any
Index = Any
Mask = Any
Row = Any
Stream = Any
Array = Any

# A block: these, then a record for each term.
MEAN = 0
THRESHOLD = 1
GLOBAL_SCALE = 2  # of the linear terms; the nonlinear terms' comes next
SHARE = 4  # of the individuals who have the edge, as last measured
TERMS = 5

# A term's record.
ETA = 0
LOCAL_SCALE = 1
XI = 2

# A row of `State.levels`. The log density of a residual r is LOG_CONSTANT - log(sigma) less the check loss
# max(UPPER * r, -LOWER * r) / sigma. Proposals take that loss to have the curvature CURVATURE / sigma^2, and
# the slope clip(SLOPE * r / sigma, -LOWER, UPPER) / sigma.
POWER, CURVATURE, SLOPE, LOWER, UPPER, LOG_CONSTANT, LEVEL_SIZE = range(7)

# The moves, as `draws.MOVES` names them.
MEAN_MOVE, THRESHOLD_MOVE, REDRAW_MOVE, ETA_MOVE, XI_MOVE, BIRTH, DEATH, REVERSAL, MOVE_COUNT = range(9)

WORK_ROWS = 4


class State(NamedTuple):
    # What the moves change.
    parameters: Array  # (node, node_size)
    on: Array  # (node, parent) int8: whether the edge is on for anyone
    residual: Array  # (node, padded)
    scale: Array  # (node,)
    loss: Array  # (node,) as last measured
    tallies: Array  # (node, move, 2) int64: proposed, accepted

    # What tells the chains apart.
    keys: Array  # (chain,) int64: the root of the chain's random numbers
    levels: Array  # (chain, LEVEL_SIZE)
    arcs: Array  # (node, parent) int8: fixed arcs

    # The problem. Rows are padded with zeros, to whole tiles.
    responses: Array  # (p + 1, padded): the last row is the intercept's ones
    gram: Array  # (p + 1, p + 1): the responses' inner products
    likeness: Array  # (p, p): their absolute correlations, 0 where too weak to matter
    columns: Array  # (column, padded): of every Z, times the child's prior global scale
    column_norms: Array  # (column,) squared
    column_peaks: Array  # (column,) the largest absolute value
    term_columns: Array  # (child, most_terms) int64: the term's first column
    term_widths: Array  # (child, most_terms) int64
    term_groups: Array  # (child, most_terms) int64: 1 if nonlinear
    term_counts: Array  # (child, 2) int64: of an edge, of the intercept
    allowed: Array  # (child, parent) int8
    edge_weights: Array  # (child, parent) the graph prior's log factor for an edge that is on
    strides: Array  # (stride_count,) int64: the numbers below p that share no factor with it

    # A backend's own room.
    work: Array  # rows for proposals
    bits: Array  # the graph as bit sets

    zero: Real  # gives a constant the dtype and the device of the run
    edge_sd: float
    intercept_sd: float
    threshold_shape: float
    threshold_rate: float
    threshold_constant: float  # log(gamma / log-normal) density of a newborn's t, at the prior mean
    scale_shape: float
    scale_rate: float

    n: int
    p: int
    padded: int
    tiles: int
    node_size: int
    block_size: int
    term_size: int
    edge_terms: int  # the most that any edge has
    most_terms: int
    widest: int
    edge_moves: int
    intercept_moves: int
    stride_count: int

    collapsed: bool  # off edges have no parameters, and edges are born and die
    paper_moves: bool
    fit_scale: bool
    threshold_intercept: bool
    ordered: bool  # every chain's arcs are a total order


ARRAYS = State._fields[: State._fields.index("zero")]
REALS = State._fields[len(ARRAYS) : State._fields.index("n")]
SIZES = State._fields[State._fields.index("n") : State._fields.index("collapsed")]
FLAGS = State._fields[State._fields.index("collapsed") :]
INDEX_ARRAYS = ("tallies", "keys", "strides", "bits", *(n for n in ARRAYS if n.startswith("term_")))
FLAG_ARRAYS = ("on", "arcs", "allowed")
