"""The state of a batch of Markov chains, and the tables that they read. All backends share this layout.

Every array is flat. In the sampler a *chain* is one quantile level of one of the fit's chains, and a *node*
is one child in one chain: `node = chain * p + child`. A node's parameters are p + 1 *blocks*: one for each
parent, then the intercept's. The block in the child's place is no edge's, so it holds proposals.
"""

from typing import Annotated, Any, NamedTuple

# What the moves compute with. Under torch a Real, Index, Mask or Stream is a (lanes, 1) tensor, a Row is
# (lanes, n) and a Vector (lanes, places). A compiled kernel has one lane, so the first four are
# scalars, a Vector lies in registers, and a Row does too or is a pointer.
Real = Any
Index = Any
Mask = Any
Stream = Any
Row = Any
Vector = Any
Array = Any

# The arrays of a `State`. Reals have the dtype of the run.
Reals = Annotated[Any, "real"]
Indices = Annotated[Any, "int64"]
Flags = Annotated[Any, "int8"]

# A Vector has a place for each column of the widest term, and two more. Splines nearly always have six
# columns, and never more than 18.
SHORT_VECTOR, VECTOR = 8, 32

# A block holds the paper's mu, t and T (of the linear terms, then of the nonlinear ones). From TERMS on, each
# term has a *record* of its eta, L and xi.
MEAN, THRESHOLD, GLOBAL_SCALE, TERMS = 0, 1, 2, 4
ETA, LOCAL_SCALE, XI = range(3)

# A row of `State.kept`. The scores of the terms follow the coefficients, from `State.kept_scores` on. Only an
# intercept's row has the loss and the scale.
KEPT_THRESHOLD, KEPT_SHARE, KEPT_LOSS, KEPT_SCALE, KEPT_COEFFICIENTS = range(5)

# The moves, as `draws.MOVES` names them.
MOVE_COUNT = 9
MEAN_MOVE, THRESHOLD_MOVE, REDRAW_MOVE, ETA_MOVE, XI_MOVE, BIRTH, DEATH, REVERSAL, SWAP = range(MOVE_COUNT)

REQUIRED = 2  # an entry of `State.allowed` is 0, 1, or this
PAIRS = 8  # of parents that may take each other's place, for each child
WORK_ROWS = 5


class State(NamedTuple):
    """A field is declared here, and filled in `layout.empty_state`. Every backend goes by its type."""

    # What the moves change. An array that takes vectors ends in VECTOR spare values.
    parameters: Reals  # (chain, chain_size)
    on: Flags  # (node, parent): whether the edge is on for anyone
    residual: Reals  # (node, padded)
    scale: Reals  # (node,)
    loss: Reals  # (node,) as last measured
    tallies: Indices  # (node, move, 2): proposed, accepted

    # The draws that the host has yet to fetch: a row for each intercept, and each edge that was on.
    kept: Reals  # (row, kept_size), in any order. The last row is spare.
    kept_keys: Indices  # (row,): (sweep * nodes + node) * (p + 1) + parent
    kept_count: Indices  # (1,)
    off_sums: Reals  # (node, parent, kept_size) such rows, summed over the draws in which the edge was off

    # What tells the chains apart: (chain,) each.
    keys: Indices  # the root of the chain's random numbers
    taus: Reals
    tau_complements: Reals  # 1 - tau
    powers: Reals  # of the likelihood
    curvatures: Reals  # proposals take the check loss to have this curvature, over sigma^2
    table_starts: Indices  # where its table begins among `responses`
    column_starts: Indices  # its imputed covariates among `columns`
    source_starts: Indices  # and its level among `sources`

    # The graph.
    allowed: Flags  # (child, parent)
    edge_weights: Reals  # (child, parent): the graph prior's log factor for an edge that is on
    arcs: Flags  # (node, parent): fixed arcs
    swap_pairs: Indices  # (node, PAIRS, 2)
    strides: Indices  # (stride_count,): the numbers below p that share no factor with it

    # The responses. Rows are padded with zeros, to whole tiles. A *table* has a row for each response as a
    # parent, the intercept's ones, and then rows for curves and for targets that are no parent's row.
    responses: Reals  # (row, padded): a shared table, the masks if any, and then a table for each chain
    sources: Indices  # (level, child, p + 1): each edge's row of a table; in the child's place, its target's
    gram: Reals  # (table_rows, table_rows): the shared table's inner products
    similarity: Reals  # (p, p): the responses' absolute correlations, 0 where too weak to matter

    # The covariates.
    columns: Reals  # (column, padded): of every Z, times the child's unit
    column_norms: Reals  # (column,) squared
    column_peaks: Reals  # (column,) the largest absolute value
    term_records: Indices  # (child, most_terms): where the term's record starts within a block
    term_columns: Indices  # its first column
    term_widths: Indices
    term_groups: Indices  # 0 if it is linear, and else 1

    # The children.
    term_counts: Indices  # (child, 2): of an edge, and of the intercept
    block_starts: Indices  # (child,) where its blocks start within a chain's
    block_sizes: Indices  # (child,) of an edge
    row_counts: Indices  # (child,) how many individuals enter its likelihood
    units: Reals  # (child,) the prior's global scale, so that T is half-Cauchy(0, 1) in every child

    # Scratch space, which a backend provides if it needs it.
    work: Reals  # rows for proposals
    bits: Indices  # the graph as bit sets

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
    nodes: int
    padded: int
    table_rows: int
    tiles: int
    chain_size: int
    edge_terms: int  # the most that any edge has
    most_terms: int
    widest: int
    edge_visits: int  # how many of its terms an edge draws afresh in a sweep
    intercept_visits: int
    jump_steps: int  # how many parents may jump in a sweep
    stride_count: int
    kept_scores: int
    kept_size: int

    collapsed: bool  # off edges have no parameters, and edges are born and die
    paper_moves: bool
    fit_scale: bool
    threshold_intercept: bool
    ordered: bool  # every chain's arcs are a total order
    masked: bool  # `responses` has a mask for each child, 1 where it counts
    rounded: bool  # draws are rounded as they are kept


def _fields(*kinds: Any) -> tuple[str, ...]:
    return tuple(name for name, kind in State.__annotations__.items() if kind in kinds)


ARRAYS, INDEX_ARRAYS, FLAG_ARRAYS = _fields(Reals, Indices, Flags), _fields(Indices), _fields(Flags)
REALS, SIZES, FLAGS = _fields(Real, float), _fields(int), _fields(bool)


def vector_places(widest: int) -> int:
    if widest + 2 > VECTOR:
        raise ValueError(f"a term of {widest} columns does not fit a vector")
    return SHORT_VECTOR if widest + 2 <= SHORT_VECTOR else VECTOR
