"""Lay a problem out as the flat arrays of a `State`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..draws import Imputations
from ..model.problem import Problem, Settings
from ..model.settings import Model, global_scale, threshold_mean
from .regressors import is_masked, lay_out
from .stand_ins import stand_ins
from .state import (
    ARRAYS,
    BLOCK_SIZE,
    CHILD_SIZE,
    COUNTED,
    EDGE_TERMS,
    ETA,
    FLAG_ARRAYS,
    INDEX_ARRAYS,
    INTERCEPT_TERMS,
    KEPT_COEFFICIENTS,
    MEAN,
    MOVE_COUNT,
    OWN_COLUMNS,
    OWN_RESPONSES,
    OWN_SIZE,
    OWN_SOURCES,
    RECORD,
    REQUIRED,
    START,
    TERM_SIZE,
    TERMS,
    THRESHOLD,
    VECTOR,
    WIDTH,
    XI,
    State,
    vector_places,
)
from .streams import chain_key

_WEAK_CORRELATION = 0.4  # below this, refitting a partner is not worth its pass over the data
_TERMS_PER_VISIT = 3  # twice as many where every off edge has terms too
_FEWEST_JUMPS = 24  # among more parents, a random half are screened in each sweep
_FIRST_REQUIRED = 0.01  # a required edge must never be 0 for everyone
_KEPT_BYTES = 12 << 20  # of draws that may wait on the device


class Sizes(NamedTuple):
    """As in `State`."""

    chain_size: int
    edge_terms: int
    most_terms: int
    widest: int
    kept_scores: int
    kept_size: int


class Blocks(NamedTuple):
    """One child's parameters in all chains: views of `State.parameters` on the host."""

    edges: np.ndarray  # (chain, parent, block)
    intercepts: np.ndarray  # (chain, intercept's block)
    records: np.ndarray  # (term,) where each of the intercept's starts; an edge has the first of them
    widths: np.ndarray  # (term,)


def is_collapsed(model: Model, moves: str) -> bool:
    """Under a flat prior most edges are on, and the paper's moves cannot give birth to one."""
    return model.edge_odds != "flat" and moves != "paper"


def _block_size(problem: Problem, child: int, intercept: bool) -> int:
    return TERMS + sum(XI + term.width for term in problem.design.terms(child, intercept))


def _node_size(problem: Problem, child: int) -> int:
    return len(problem.data.responses) * _block_size(problem, child, False) + _block_size(
        problem, child, True
    )


def sizes_of(problem: Problem) -> Sizes:
    design, children = problem.design, range(len(problem.data.responses))
    every = [design.terms(child, intercept=True) for child in children]
    most_terms = max(1, *map(len, every))
    widest = max((term.width for terms in every for term in terms), default=1)
    kept_scores = KEPT_COEFFICIENTS + max(design.width(child, intercept=True) for child in children)
    return Sizes(
        chain_size=sum(_node_size(problem, child) for child in children),
        edge_terms=max(len(design.terms(child)) for child in children),
        most_terms=most_terms,
        widest=widest,
        kept_scores=kept_scores,
        kept_size=kept_scores + most_terms,
    )


def blocks_of(state: State, child: int) -> Blocks:
    """`state` holds numpy arrays."""
    entry = state.children.reshape(-1, CHILD_SIZE)[child]
    terms = state.terms.reshape(state.p, -1, TERM_SIZE)[child, : entry[INTERCEPT_TERMS]]
    node = state.parameters[:-VECTOR].reshape(len(state.keys), -1)[:, entry[START] :]
    end = state.p * entry[BLOCK_SIZE]
    edges = node[:, :end].reshape(len(node), state.p, -1)
    intercepts = node[:, end : end + TERMS + np.sum(XI + terms[:, WIDTH])]
    return Blocks(edges, intercepts, terms[:, RECORD], terms[:, WIDTH])


def most_rows(p: int, batch: int) -> int:
    """That one draw of a batch can keep: every graph is acyclic."""
    return batch * p * (p + 1) // 2


def kept_rows(sizes: Sizes, p: int, batch: int, settings: Settings) -> int:
    """Room for some draws, then for the largest there can be, and the spare row."""
    waiting = _KEPT_BYTES // (sizes.kept_size * np.dtype(settings.dtype).itemsize)
    return min(waiting, (settings.draws - 1) * most_rows(p, batch)) + most_rows(p, batch) + 1


def child_scale(problem: Problem, child: int) -> float:
    """Its entry of `State.units`."""
    return global_scale(problem.model, len(problem.design.covariates(child)))


def are_orders(arcs: np.ndarray) -> bool:
    """Whether every chain's acyclic (chain, parent, child) arcs fix the direction of every pair."""
    chains, p, _ = arcs.shape
    return int(np.count_nonzero(arcs)) == chains * p * (p - 1) // 2


def blank_block(blocks: Blocks, threshold: float) -> np.ndarray:
    """An intercept's block whose theta is 0, and whose scales and xi are 1. An edge's is its beginning."""
    block = np.ones(blocks.intercepts.shape[1])
    block[MEAN], block[THRESHOLD], block[blocks.records + ETA] = 0, threshold, 0
    return block


def empty_state(
    problem: Problem,
    settings: Settings,
    chains: Sequence[int],
    arcs: np.ndarray,
    tile: int,
    offset: np.ndarray | None = None,
    imputations: Imputations | None = None,
) -> State:
    """Chains with only the required edges, in numpy arrays. The residuals are still to be built.

    Args:
        chains: The chains' numbers. The batch holds the first one's levels, then the second one's, and so on.
        arcs: (chains, parent, child) fixed arcs.
        tile: Rows are padded to a multiple of this.
        offset: (parent, child) what is added to each edge's log prior odds.
        imputations: Of these chains.
    """
    model, (n, p) = problem.model, problem.data.y.shape
    y = problem.maps.table.z
    sizes, padded = sizes_of(problem), -(-n // tile) * tile
    collapsed, paper_moves = is_collapsed(model, settings.moves), settings.moves == "paper"
    shape, mean = model.threshold_shape, threshold_mean(model, n)

    taus, batch = settings.taus, len(chains) * len(settings.taus)
    # Under normal noise the check loss has the curvature phi(z_tau)^2; other noise gives a little more.
    curvatures = [1.3 * math.exp(-(ndtri(tau) ** 2)) / math.tau for tau in taus]
    levels = [
        (problem.power(tau), curvature, 1 - tau, tau, math.log(tau * (1 - tau)))
        for tau, curvature in zip(taus, curvatures, strict=True)
    ]
    intercepts = np.quantile(y, taus, axis=0)
    losses = [(y - at) * (tau - (y < at)) for tau, at in zip(taus, intercepts, strict=True)]
    scales = np.mean(losses, axis=1) if model.fit_scale else np.ones_like(intercepts)
    weights = np.tile(problem.edge_log_weights(collapsed)[:, None], p)

    rows = kept_rows(sizes, p, batch, settings)
    strides = [stride for stride in range(1, p) if math.gcd(stride, p) == 1]
    regressors = lay_out(problem, settings, chains, padded, imputations)
    own_x = []
    if imputations and problem.data.missing_x is not None:
        own_x = [imputations.covariates(problem, k) for k in range(len(chains))]
    tables = _term_tables(problem, sizes, own_x or [problem.data.x])
    own_tables = np.zeros((len(chains), len(taus), OWN_SIZE), int)
    own_tables[..., OWN_RESPONSES] = regressors.starts[:, None]
    own_tables[: len(own_x), :, OWN_COLUMNS] = (
        len(tables["columns"]) // len(chains) * np.arange(len(own_x))[:, None]
    )
    own_tables[..., OWN_SOURCES] = np.arange(len(taus)) % len(regressors.sources) * p * (p + 1)
    if problem.data.counted is not None:
        tables["children"][:, COUNTED] = problem.data.counted.sum(axis=0)
    lengths = np.sqrt(np.diag(regressors.gram)[:p])
    # Rounding makes a tie a tie in every precision.
    correlations = np.round(regressors.gram[:p, :p] / lengths / lengths[:, None], 5)
    likeness, required = np.abs(correlations) * (1 - np.eye(p)), problem.constraints.always_on.T
    free, distinct = problem.constraints.allowed.T & ~required, {own.tobytes(): own for own in arcs}
    pairs = {key: stand_ins(correlations, free & own.T) for key, own in distinct.items()}
    arrays: dict[str, Any] = tables | {
        "parameters": np.zeros(batch * sizes.chain_size + VECTOR, settings.dtype),
        "on": np.tile(required, (batch, 1)),
        "residual": np.zeros(batch * p * padded, settings.dtype),
        "scale": np.tile(scales, (len(chains), 1)),
        "loss": np.zeros(batch * p),
        "tallies": np.zeros(batch * p * MOVE_COUNT * 2, np.int64),
        "kept": np.zeros(rows * sizes.kept_size + VECTOR, settings.dtype),
        "kept_keys": np.zeros(rows, np.int64),
        "kept_count": [0],
        "off_sums": np.zeros((0 if collapsed else batch * p * p * sizes.kept_size) + VECTOR, settings.dtype),
        "keys": [chain_key(settings.seed, tau, chain) for chain in chains for tau in taus],
        "levels": levels * len(chains),
        "arcs": np.repeat(arcs.transpose(0, 2, 1), len(taus), axis=0),
        "stand_ins": np.repeat([pairs[own.tobytes()] for own in arcs], len(taus), axis=0),
        "responses": regressors.rows,
        "sources": regressors.sources,
        "gram": regressors.gram,
        "likeness": likeness * (likeness > _WEAK_CORRELATION),
        "columns": np.pad(tables["columns"], ((0, 0), (0, padded - n))),
        "allowed": np.where(required, REQUIRED, problem.constraints.allowed.T),
        "own_tables": own_tables,
        "edge_weights": weights if offset is None else weights + offset.T,
        "strides": strides,
        "work": [0],
        "bits": [0],
    }

    def visits(terms: int) -> int:
        spacing = _TERMS_PER_VISIT * (1 if collapsed else 2)
        return terms if paper_moves else min(terms, max(2, -(-terms // spacing)))

    state = State(
        **{name: _flat(name, arrays[name], settings.dtype) for name in ARRAYS},
        **sizes._asdict(),
        zero=0.0,
        edge_sd=model.edge_sd,
        intercept_sd=model.intercept_sd,
        threshold_shape=shape,
        threshold_rate=shape / mean,
        threshold_constant=(shape - 0.5) * math.log(shape)
        - shape
        - math.lgamma(shape)
        + math.log(math.tau) / 2,
        scale_shape=model.scale_shape,
        scale_rate=model.scale_rate,
        n=n,
        p=p,
        nodes=batch * p,
        padded=padded,
        table_rows=len(regressors.gram),
        tiles=padded // tile,
        edge_visits=visits(sizes.edge_terms),
        intercept_visits=visits(int(tables["children"][:, INTERCEPT_TERMS].max())),
        jump_steps=max(min(p, _FEWEST_JUMPS), -(-p // 2)),
        stride_count=len(strides),
        collapsed=collapsed,
        paper_moves=paper_moves,
        fit_scale=model.fit_scale,
        threshold_intercept=model.threshold_intercept,
        ordered=are_orders(arcs),
        masked=is_masked(problem),
        rounded=settings.dtype == "float32",
    )
    for child in range(p):
        blocks = blocks_of(state, child)
        block = blank_block(blocks, mean)
        if not collapsed:
            blocks.edges[:] = block[: blocks.edges.shape[2]]
        blocks.edges[:, required[child]] = blank_block(blocks, 0.0)[: blocks.edges.shape[2]]
        blocks.edges[:, required[child], MEAN] = _FIRST_REQUIRED
        blocks.intercepts[:] = block
        blocks.intercepts[:, THRESHOLD] *= model.threshold_intercept
        blocks.intercepts[:, MEAN] = np.tile(intercepts[:, child], len(chains))
    return state


def _flat(name: str, values: Any, dtype: str) -> Any:
    kind = np.int64 if name in INDEX_ARRAYS else np.int8 if name in FLAG_ARRAYS else dtype
    return np.ascontiguousarray(values, dtype=kind).reshape(-1)


def _term_tables(problem: Problem, sizes: Sizes, xs: Sequence[pd.DataFrame]) -> dict[str, np.ndarray]:
    """The columns of every Z, each stored once however many children share it, and who uses which.

    They are laid out once for each of the tables `xs`.
    """
    design, (n, p) = problem.design, problem.data.y.shape
    children, tables = np.zeros((p, CHILD_SIZE), int), np.zeros((p, sizes.most_terms, TERM_SIZE), int)
    children[1:, START] = np.cumsum([_node_size(problem, child) for child in range(p - 1)])
    children[:, COUNTED] = n
    starts: dict[tuple[int, float], int] = {}
    width = 0
    for child in range(p):
        scale, terms = child_scale(problem, child), design.terms(child, intercept=True)
        children[child, BLOCK_SIZE] = _block_size(problem, child, False)
        children[child, [EDGE_TERMS, INTERCEPT_TERMS]] = len(design.terms(child)), len(terms)
        offsets: dict[int, int] = {}
        for number, term in enumerate(terms):
            k = term.covariate
            if (k, scale) not in starts:
                starts[k, scale], width = width, width + design.basis(k).width
            first = starts[k, scale] + term.start - offsets.setdefault(k, term.start)
            tables[child, number] = TERMS + XI * number + term.start - 1, first, term.width, term.nonlinear
    # A lane with a narrow term reads on as far as its widest neighbour does.
    spare = np.zeros((vector_places(sizes.widest), n))
    matrix = np.vstack(
        [np.vstack([*(scale * design.columns(x, k).T for k, scale in starts), spare]) for x in xs]
    )
    matrix = np.ascontiguousarray(matrix)
    return {
        "columns": matrix,
        "column_norms": np.maximum(np.sum(matrix**2, axis=1), 1e-20),
        "column_peaks": np.abs(matrix).max(axis=1),
        "children": children,
        "terms": tables,
        "units": np.array([child_scale(problem, child) for child in range(p)]),
    }
