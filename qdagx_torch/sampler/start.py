"""Where the levels begin: each chain's arcs, and its first parents with coefficients fitted to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..draws import Imputations
from ..guide.orders import Orders
from ..model.problem import Problem
from ..model.regress import Child, Sample, regress
from ..model.shapes import Shapes
from .layout import blank_block, blocks_of
from .state import ETA, LOCAL_SCALE, MEAN, REQUIRED, XI, State


class _Fitted(NamedTuple):
    parents: np.ndarray
    edges: np.ndarray  # (parents, block)
    intercepts: np.ndarray  # (level, intercept's block)
    scales: np.ndarray  # (level,)


@dataclass(frozen=True)
class Start:
    """Of all a run's chains.

    Attributes:
        arcs: (chain, parent, child) bool: the fixed arcs.
        parents: (chain, parent, child) bool: the edges that are on at first. None for an empty start.
        offset: (parent, child): what is added to each edge's log prior odds, if anything.
        imputations: None unless cells are missing or coarse.
        fits: By child, parents and levels: the regressions so far, which chains and batches share.
    """

    arcs: np.ndarray
    parents: np.ndarray | None = None
    offset: np.ndarray | None = None
    shapes: Shapes = field(default_factory=Shapes)
    imputations: Imputations | None = None
    fits: dict[tuple, _Fitted] = field(default_factory=dict)


def make_start(problem: Problem, chains: int, orders: Orders | None) -> Start:
    if orders is None:
        return Start(np.repeat(problem.constraints.arcs[None], chains, axis=0))
    arcs, members = orders.arcs(), orders.sets[orders.starts]
    chain, child, slot = np.nonzero(members >= 0)
    parents = np.zeros_like(arcs)
    parents[chain, members[chain, child, slot], child] = True
    parents = parents & arcs & problem.constraints.allowed | problem.constraints.always_on
    return Start(arcs, parents, orders.offset, orders.shapes)


def _fit(state: State, taus: np.ndarray, sample: Sample, child: Child, parents: np.ndarray) -> _Fitted:
    """One robust regression for all levels. They differ in the intercept, by the residuals' quantiles."""
    target, *columns = (sample.column(end, child.number) for end in (child.number, *parents.tolist()))
    coefficients, blocks = regress(child, target, columns), blocks_of(state, child.number)
    used = coefficients.any(axis=0)
    theta = np.einsum("kw,wn->kn", coefficients[:, used], child.matrix[used])
    usual = state.threshold_shape / state.threshold_rate
    thresholds = np.minimum(usual, 0.5 * np.sqrt(np.mean(theta[:-1] ** 2, axis=1)))
    required = state.allowed.reshape(state.p, -1)[child.number, parents] == REQUIRED
    on = np.flatnonzero(thresholds > 1e-12)
    thresholds[required] = 0
    strengths = theta[on] * (np.abs(theta[on]) > thresholds[on, None])
    parts = sum(b * columns[k].values for k, b in zip(on, strengths, strict=True))
    residual = (target.values - theta[-1] - parts)[child.counted]
    shifts = np.quantile(residual, taus)
    around = residual - shifts[:, None]
    losses = np.mean(around * (taus[:, None] - (around < 0)), axis=1)

    def block(threshold: float, values: np.ndarray) -> np.ndarray:
        found, unit = blank_block(blocks, threshold), float(state.units[child.number])
        found[MEAN] = values[0]
        for record, term in zip(blocks.records, child.terms, strict=True):
            part = values[term.start : term.start + term.width]
            if part.any():  # xi's prior lies around -1 and 1, so eta carries the size, and L allows for it
                eta = math.sqrt(np.mean(part**2)) / unit
                found[record + ETA], found[record + LOCAL_SCALE] = eta, max(eta, 1.0)
                found[record + XI : record + XI + term.width] = part / (eta * unit)
        return found

    size = blocks.edges.shape[2]
    edges = np.reshape([block(thresholds[k], coefficients[k])[:size] for k in on], (len(on), size))
    intercepts = np.tile(block(usual * state.threshold_intercept, coefficients[-1]), (len(taus), 1))
    intercepts[:, MEAN] += shifts
    scales = np.maximum(losses, state.scale_rate / state.n) if state.fit_scale else np.ones(len(taus))
    return _Fitted(parents[on], edges, intercepts, scales)


def place_start(
    problem: Problem, state: State, taus: tuple[float, ...], start: Start, chains: Sequence[int]
) -> None:
    """Turn the chains' first edges on in an empty state. Its first sweep builds the residuals."""
    if start.parents is None:
        return
    sample = Sample(problem)
    on, scale = state.on.reshape(-1, state.p, state.p), state.scale.reshape(-1, state.p)
    for child in range(state.p):
        blocks = blocks_of(state, child)
        for place, chain in enumerate(chains):
            parents = np.flatnonzero(start.parents[chain, :, child])
            if (key := (child, parents.tobytes(), taus)) not in start.fits:
                start.fits[key] = _fit(state, np.array(taus), sample, Child.of(sample, child), parents)
            fitted, levels = start.fits[key], slice(place * len(taus), (place + 1) * len(taus))
            on[levels, child, fitted.parents], blocks.edges[levels, fitted.parents] = 1, fitted.edges
            blocks.intercepts[levels], scale[levels, child] = fitted.intercepts, fitted.scales
