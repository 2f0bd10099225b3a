"""Lay a problem out as the flat arrays of a `State`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import norm

from ..model.prior import edge_log_weights
from ..model.settings import global_scale, likelihood_power, threshold_mean
from .problem import Problem, Settings
from .state import (
    ARRAYS,
    ETA,
    FLAG_ARRAYS,
    GLOBAL_SCALE,
    INDEX_ARRAYS,
    LOCAL_SCALE,
    MEAN,
    MOVE_COUNT,
    TERMS,
    THRESHOLD,
    XI,
    State,
)
from .streams import chain_key

_WEAK_CORRELATION = 0.15  # below this, refitting a partner is not worth its pass over the data
_TERMS_PER_VISIT = 6


class Sizes(NamedTuple):
    """Lengths in the layout of `State.parameters`."""

    edge_terms: int
    most_terms: int
    widest: int
    term_size: int
    block_size: int
    node_size: int


class Positions(NamedTuple):
    """Where in a block the parameters of one child's edges, or of its intercept, lie."""

    used: np.ndarray  # all of them
    eta: np.ndarray  # (columns of Z but the constant,)
    xi: np.ndarray  # likewise
    global_scale: np.ndarray  # (terms,)
    local_scale: np.ndarray  # (terms,)


def is_collapsed(problem: Problem, settings: Settings) -> bool:
    """Under a flat prior most edges are on, and the paper's moves cannot give birth to one."""
    return problem.model.edge_odds != "flat" and settings.moves != "paper"


def sizes_of(problem: Problem) -> Sizes:
    design, children = problem.design, range(len(problem.data.responses))
    every = [design.terms(child, intercept=True) for child in children]
    edge_terms = max(len(design.terms(child)) for child in children)
    most_terms = max(1, *map(len, every))
    widest = max((term.width for terms in every for term in terms), default=1)
    term_size = XI + widest
    block_size = TERMS + max(1, edge_terms) * term_size  # a proposal needs room for one term
    node_size = len(children) * block_size + TERMS + most_terms * term_size
    return Sizes(edge_terms, most_terms, widest, term_size, block_size, node_size)


def positions_of(problem: Problem, term_size: int, child: int, intercept: bool) -> Positions:
    terms = problem.design.terms(child, intercept)
    records = TERMS + term_size * np.arange(len(terms))
    widths = [term.width for term in terms]
    xi = np.array([at + XI + k for at, width in zip(records, widths, strict=True) for k in range(width)], int)
    used = np.sort(np.concatenate([np.arange(TERMS), records + ETA, records + LOCAL_SCALE, xi]))
    groups = np.array([term.nonlinear for term in terms], int)
    return Positions(used, np.repeat(records + ETA, widths), xi, GLOBAL_SCALE + groups, records + LOCAL_SCALE)


def child_scale(problem: Problem, child: int) -> float:
    """The state's T is half-Cauchy(0, 1) in every child: this factor is folded into `State.columns`."""
    return global_scale(problem.model, len(problem.design.covariates(child)))


def are_orders(arcs: np.ndarray) -> bool:
    """Whether every chain's acyclic (chain, parent, child) arcs fix the direction of every pair."""
    chains, p, _ = arcs.shape
    return int(np.count_nonzero(arcs)) == chains * p * (p - 1) // 2


def blank_block(size: int, term_size: int, threshold: float) -> np.ndarray:
    """A block whose theta is 0, and whose scales and xi are 1."""
    block = np.ones(size)
    block[MEAN], block[THRESHOLD], block[TERMS + ETA :: term_size] = 0, threshold, 0
    return block


def empty_state(
    problem: Problem,
    settings: Settings,
    chains: Sequence[int],
    arcs: np.ndarray,
    tile: int,
    discount: np.ndarray | None = None,
) -> State:
    """Chains with no edge, in numpy arrays. The residuals are still to be built.

    Args:
        chains: The chains' numbers. The batch holds the first one's levels, then the second one's, and so on.
        arcs: (chains, parent, child) fixed arcs.
        tile: Rows are padded to a multiple of this.
        discount: (parent, child) what is added to each edge's log prior odds.
    """
    model, (n, p) = problem.model, problem.data.y.shape
    y = problem.design.standardized(problem.data.y)
    sizes, padded = sizes_of(problem), -(-n // tile) * tile
    collapsed, paper_moves = is_collapsed(problem, settings), settings.moves == "paper"
    shape, mean = model.threshold_shape, threshold_mean(model, n)

    taus, batch = settings.taus, len(chains) * len(settings.taus)
    # Under normal noise the check loss has the curvature phi(z_tau)^2; other noise gives a little more.
    curvatures = [1.3 * norm.pdf(norm.ppf(tau)) ** 2 for tau in taus]
    levels = [
        (likelihood_power(model, tau), curvature, 1e6, 1 - tau, tau, math.log(tau * (1 - tau)))
        for tau, curvature in zip(taus, curvatures, strict=True)
    ]
    intercepts = np.quantile(y, taus, axis=0)
    losses = [(y - at) * (tau - (y < at)) for tau, at in zip(taus, intercepts, strict=True)]
    scales = np.mean(losses, axis=1) if model.fit_scale else np.ones_like(intercepts)
    weights = np.tile(edge_log_weights(model, problem.design, problem.data.x, collapsed)[:, None], p)

    parameters = np.zeros((len(chains), len(taus), p, sizes.node_size), settings.dtype)
    block = blank_block(sizes.node_size - p * sizes.block_size, sizes.term_size, mean)
    if not collapsed:
        parameters[..., : p * sizes.block_size] = np.tile(block[: sizes.block_size], p)
    block[THRESHOLD] = mean * model.threshold_intercept
    parameters[..., p * sizes.block_size :] = block
    parameters[..., p * sizes.block_size + MEAN] = intercepts

    responses = np.vstack([y.T, np.ones(n)])
    gram = responses @ responses.T
    lengths = np.sqrt(np.diag(gram)[:p])
    # Rounding makes a tie a tie in every precision.
    likeness = np.round(np.abs(gram[:p, :p]) / lengths / lengths[:, None], 5) * (1 - np.eye(p))
    strides = [stride for stride in range(1, p) if math.gcd(stride, p) == 1]
    tables = _term_tables(problem, sizes)
    arrays: dict[str, Any] = tables | {
        "parameters": parameters,
        "on": np.zeros(batch * p * p, np.int8),
        "residual": np.zeros(batch * p * padded, settings.dtype),
        "scale": np.tile(scales, (len(chains), 1)),
        "loss": np.zeros(batch * p),
        "tallies": np.zeros(batch * p * MOVE_COUNT * 2, np.int64),
        "keys": [chain_key(settings.seed, tau, chain) for chain in chains for tau in taus],
        "levels": levels * len(chains),
        "arcs": np.repeat(arcs.transpose(0, 2, 1), len(taus), axis=0),
        "responses": np.pad(responses, ((0, 0), (0, padded - n))),
        "gram": gram,
        "likeness": likeness * (likeness > _WEAK_CORRELATION),
        "columns": np.pad(tables["columns"], ((0, 0), (0, padded - n))),
        "allowed": problem.constraints.allowed.T,
        "edge_weights": weights if discount is None else weights + discount.T,
        "strides": strides,
        "work": [0],
        "bits": [0],
    }

    def moves(terms: int) -> int:
        visits = min(terms, max(2, -(-terms // _TERMS_PER_VISIT)))
        return 2 + (2 * terms if paper_moves else 3 * visits)

    return State(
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
        padded=padded,
        tiles=padded // tile,
        edge_moves=moves(sizes.edge_terms),
        intercept_moves=moves(int(tables["term_counts"].max())),
        stride_count=len(strides),
        collapsed=collapsed,
        paper_moves=paper_moves,
        fit_scale=model.fit_scale,
        threshold_intercept=model.threshold_intercept,
        ordered=are_orders(arcs),
    )


def _flat(name: str, values: Any, dtype: str) -> Any:
    kind = np.int64 if name in INDEX_ARRAYS else np.int8 if name in FLAG_ARRAYS else dtype
    return np.ascontiguousarray(values, dtype=kind).reshape(-1)


def _term_tables(problem: Problem, sizes: Sizes) -> dict[str, np.ndarray]:
    """The columns of every Z, each stored once however many children share it, and who uses which."""
    design, (n, p) = problem.design, problem.data.y.shape
    tables = np.zeros((3, p, sizes.most_terms), int)
    counts = np.zeros((p, 2), int)
    starts: dict[tuple[int, float], int] = {}
    columns: list[np.ndarray] = []
    for child in range(p):
        scale, terms = child_scale(problem, child), design.terms(child, intercept=True)
        counts[child] = len(design.terms(child)), len(terms)
        offsets: dict[int, int] = {}
        for number, term in enumerate(terms):
            k = term.covariate
            if (k, scale) not in starts:
                starts[k, scale] = len(columns)
                columns.extend(scale * design.bases[k].columns(problem.data.x.iloc[:, k]).T)
            first = starts[k, scale] + term.start - offsets.setdefault(k, term.start)
            tables[:, child, number] = first, term.width, term.nonlinear
    # A lane with a narrow term reads on as far as its widest neighbour does.
    matrix = np.array(columns + [np.zeros(n)] * sizes.widest)
    return {
        "columns": matrix,
        "column_norms": np.maximum(np.sum(matrix**2, axis=1), 1e-20),
        "column_peaks": np.abs(matrix).max(axis=1),
        "term_columns": tables[0],
        "term_widths": tables[1],
        "term_groups": tables[2],
        "term_counts": counts,
    }
