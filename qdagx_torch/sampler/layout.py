"""Lay a problem out as the flat arrays of a `State`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..draws import Imputations, are_orders
from ..model.design import Design
from ..model.problem import Problem, Settings
from ..model.settings import Model, global_scale, threshold_mean
from . import state as fields
from .regressors import is_masked, lay_out
from .state import ETA, KEPT_COEFFICIENTS, MEAN, MOVE_COUNT, PAIRS, TERMS, THRESHOLD, VECTOR, XI, State
from .streams import chain_key
from .swap_pairs import swap_pairs

_WEAK_CORRELATION = 0.4  # below this, refitting a partner is not worth its pass over the data
_TERMS_PER_VISIT = 3  # twice as many where every off edge has terms too
_FEWEST_JUMPS = 24  # among more parents, a random half are screened in each sweep
_MOST_JUMPS = 128  # but chains that start from the guide's parents need no more, and so keep to linear time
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


def terms_and_widths(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """(child, 2) each, for an edge and for the intercept: the numbers of terms, and of coefficients."""
    alike = {covariates: child for child, covariates in enumerate(design.covariates_of)}
    counts = {
        covariates: [(len(design.terms(child, kind)), design.width(child, kind)) for kind in (False, True)]
        for covariates, child in alike.items()
    }
    terms, widths = np.array([counts[covariates] for covariates in design.covariates_of]).transpose(2, 0, 1)
    return terms, widths


def _block_sizes(terms: Any, widths: Any) -> Any:
    """Of blocks with so many terms and coefficients. One coefficient is mu, and each of the others an xi."""
    return TERMS + XI * terms + widths - 1


def sizes_of(problem: Problem) -> Sizes:
    design, (terms, widths) = problem.design, terms_and_widths(problem.design)
    sources = {k for child in range(len(terms)) for k in design.sources(child, intercept=True)}
    most_terms, kept_scores = max(1, int(terms.max())), KEPT_COEFFICIENTS + int(widths.max())
    return Sizes(
        chain_size=int(np.sum(_block_sizes(terms, widths) * [len(terms), 1])),
        edge_terms=int(terms[:, 0].max()),
        most_terms=most_terms,
        widest=max((width for k in sources for width in design.basis(k).blocks), default=1),
        kept_scores=kept_scores,
        kept_size=kept_scores + most_terms,
    )


def blocks_of(state: State, child: int) -> Blocks:
    """`state` holds numpy arrays."""
    terms = child * state.most_terms + np.arange(state.term_counts[2 * child + 1])
    records, widths = state.term_records[terms], state.term_widths[terms]
    node = state.parameters[:-VECTOR].reshape(len(state.keys), -1)[:, state.block_starts[child] :]
    end = state.p * state.block_sizes[child]
    edges = node[:, :end].reshape(len(node), state.p, -1)
    return Blocks(edges, node[:, end : end + TERMS + np.sum(XI + widths)], records, widths)


def most_rows(p: int, batch: int) -> int:
    """That one draw of a batch can keep: every graph is acyclic."""
    return batch * p * (p + 1) // 2


def kept_rows(sizes: Sizes, p: int, batch: int, settings: Settings) -> int:
    """Room for some draws, then for the largest there can be, and the spare row."""
    waiting = _KEPT_BYTES // (sizes.kept_size * np.dtype(settings.dtype).itemsize)
    return min(waiting, (settings.draws - 1) * most_rows(p, batch)) + most_rows(p, batch) + 1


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
    model, taus, (n, p) = problem.model, np.array(settings.taus), problem.data.y.shape
    sizes, padded, batch = sizes_of(problem), -(-n // tile) * tile, len(chains) * len(taus)
    collapsed, paper_moves = is_collapsed(model, settings.moves), settings.moves == "paper"
    shape, mean = model.threshold_shape, threshold_mean(model, n)

    def by_level(values: Any) -> np.ndarray:
        return np.concatenate([values] * len(chains))

    def by_chain(values: Any) -> np.ndarray:
        return np.repeat(values, len(taus), axis=0)

    def visits(terms: int) -> int:
        spacing = _TERMS_PER_VISIT * (1 if collapsed else 2)
        return terms if paper_moves else min(terms, max(2, -(-terms // spacing)))

    y = problem.maps.table.z
    intercepts = np.quantile(y, taus, axis=0)
    losses = [np.mean((y - at) * (tau - (y < at)), axis=0) for tau, at in zip(taus, intercepts, strict=True)]
    regressors = lay_out(problem, settings, chains, padded, imputations)
    lengths = np.sqrt(np.diag(regressors.gram)[:p])
    # Rounding makes a tie a tie in every precision.
    correlations = np.round(regressors.gram[:p, :p] / lengths / lengths[:, None], 5)
    similarity, required = np.abs(correlations) * (1 - np.eye(p)), problem.constraints.always_on.T
    free = problem.constraints.allowed.T & ~required & collapsed
    weights = np.tile(problem.edge_log_weights(collapsed)[:, None], p)
    strides = [stride for stride in range(1, p) if math.gcd(stride, p) == 1]
    rows = kept_rows(sizes, p, batch, settings)

    covariates = [problem.data.x]
    if imputations and problem.data.missing_x is not None:
        covariates = [imputations.covariates(problem, k) for k in range(len(chains))]
    tables = _term_tables(problem, sizes, covariates, padded)
    columns_each = len(tables["columns"]) // len(covariates)

    arrays: dict[str, Any] = tables | {
        "parameters": np.zeros(batch * sizes.chain_size + VECTOR, settings.dtype),
        "on": np.tile(required, (batch, 1)),
        "residual": np.zeros(batch * p * padded, settings.dtype),
        "scale": by_level(losses if model.fit_scale else np.ones_like(intercepts)),
        "loss": np.zeros(batch * p),
        "tallies": np.zeros(batch * p * MOVE_COUNT * 2, np.int64),
        "kept": np.zeros(rows * sizes.kept_size + VECTOR, settings.dtype),
        "kept_keys": np.zeros(rows, np.int64),
        "kept_count": [0],
        "off_sums": np.zeros((0 if collapsed else batch * p * p * sizes.kept_size) + VECTOR, settings.dtype),
        "keys": [chain_key(settings.seed, tau, chain) for chain in chains for tau in settings.taus],
        "taus": by_level(taus),
        "tau_complements": by_level(1 - taus),
        "powers": by_level([*map(problem.power, settings.taus)]),
        # Under normal noise the check loss has the curvature phi(z_tau)^2; other noise gives a little more.
        "curvatures": by_level([1.3 * math.exp(-(ndtri(tau) ** 2)) / math.tau for tau in taus]),
        "table_starts": by_chain(regressors.starts),
        "column_starts": by_chain(np.arange(len(chains)) % len(covariates) * columns_each),
        "source_starts": by_level(np.arange(len(taus)) % len(regressors.sources) * p * (p + 1)),
        "allowed": np.where(required, fields.REQUIRED, problem.constraints.allowed.T),
        "edge_weights": weights if offset is None else weights + offset.T,
        "arcs": by_chain(arcs.transpose(0, 2, 1)),
        "swap_pairs": by_chain(_swap_pairs(correlations, free, arcs)),
        "strides": strides,
        "responses": regressors.rows,
        "sources": regressors.sources,
        "gram": regressors.gram,
        "similarity": similarity * (similarity > _WEAK_CORRELATION),
        "row_counts": np.full(p, n) if problem.data.counted is None else problem.data.counted.sum(axis=0),
        "work": [0],
        "bits": [0],
    }
    stirling_error = math.lgamma(shape) - ((shape - 0.5) * math.log(shape) - shape + math.log(math.tau) / 2)
    state = State(
        **{name: _flat(name, arrays[name], settings.dtype) for name in fields.ARRAYS},
        **sizes._asdict(),
        zero=0.0,
        edge_sd=model.edge_sd,
        intercept_sd=model.intercept_sd,
        threshold_shape=shape,
        threshold_rate=shape / mean,
        threshold_constant=-stirling_error,
        scale_shape=model.scale_shape,
        scale_rate=model.scale_rate,
        n=n,
        p=p,
        nodes=batch * p,
        padded=padded,
        table_rows=len(regressors.gram),
        tiles=padded // tile,
        edge_visits=visits(sizes.edge_terms),
        intercept_visits=visits(int(tables["term_counts"].max())),
        jump_steps=max(min(p, _FEWEST_JUMPS), min(-(-p // 2), _MOST_JUMPS if problem.model.guide else p)),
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
        blocks.intercepts[:, MEAN] = by_level(intercepts[:, child])
    return state


def _flat(name: str, values: Any, dtype: str) -> Any:
    kind = np.int64 if name in fields.INDEX_ARRAYS else np.int8 if name in fields.FLAG_ARRAYS else dtype
    return np.ascontiguousarray(values, dtype=kind).reshape(-1)


def _swap_pairs(correlations: np.ndarray, free: np.ndarray, arcs: np.ndarray) -> np.ndarray:
    """(chain, child, PAIRS, 2). Chains with the same arcs, as all have under the guide, share the work."""
    pairs = np.zeros((*arcs.shape[:2], PAIRS, 2), int)
    for chain, fixed in enumerate(arcs):
        if chain and np.array_equal(fixed, arcs[chain - 1]):
            pairs[chain] = pairs[chain - 1]
        elif (candidates := free & fixed.T).any():
            pairs[chain] = swap_pairs(correlations, candidates)
    return pairs


def _term_tables(problem: Problem, sizes: Sizes, xs: Sequence[pd.DataFrame], padded: int) -> dict[str, Any]:
    """The fields of `State` that describe the terms, with the columns of each of the covariate tables `xs`.

    A column is stored once, however many children share it.
    """
    design, (n, p) = problem.design, problem.data.y.shape
    units = [global_scale(problem.model, len(design.covariates(child))) for child in range(p)]
    places = np.zeros((4, p, sizes.most_terms), int)
    starts: dict[tuple[int, float], int] = {}  # of a covariate's columns in a unit
    width = 0
    for child, unit in enumerate(units):
        offsets: dict[int, int] = {}  # of a covariate's columns in the child's design
        for number, term in enumerate(design.terms(child, intercept=True)):
            k = term.covariate
            if (k, unit) not in starts:
                starts[k, unit], width = width, width + design.basis(k).width
            column = starts[k, unit] + term.start - offsets.setdefault(k, term.start)
            places[:, child, number] = _block_sizes(number, term.start), column, term.width, term.nonlinear
    # A lane with a narrow term reads on as far as its widest neighbour does.
    spare = np.zeros((fields.vector_places(sizes.widest), n))
    parts = [part for x in xs for part in (*(unit * design.columns(x, k).T for k, unit in starts), spare)]
    matrix, (terms, widths) = np.ascontiguousarray(np.vstack(parts)), terms_and_widths(design)
    blocks = _block_sizes(terms, widths)
    return {
        "columns": np.pad(matrix, ((0, 0), (0, padded - n))),
        "column_norms": np.maximum(np.sum(matrix**2, axis=1), 1e-20),
        "column_peaks": np.abs(matrix).max(axis=1),
        **dict(zip(("term_records", "term_columns", "term_widths", "term_groups"), places, strict=True)),
        "term_counts": terms,
        "block_starts": np.r_[0, np.cumsum(blocks @ [p, 1])[:-1]],
        "block_sizes": blocks[:, 0],
        "units": units,
    }
