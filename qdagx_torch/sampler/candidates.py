"""The tables behind a cheap stand-in for the guide's posterior: least squares on a few candidate features.

A child's features are the other responses, their products with its covariates' linear columns, and its
intercept's columns. Each child keeps the most promising, so that a set of them fits in one integer.
"""

import math
from typing import NamedTuple

import numpy as np

from ..model.noise import guide_laws, log_density
from .problem import Problem

FEATURES = 47  # with the child itself, a whole number of vector registers
BINS, REACH = 2048, 16.0  # standardised residuals are rounded to a grid on [-REACH, REACH]
_MOST_ROWS = 2048


class Candidates(NamedTuple):
    values: np.ndarray  # (child, FEATURES + 1, rows) float32: centred, of norm 1; the child itself is last
    gram: np.ndarray  # (child, FEATURES + 1, FEATURES + 1)
    bits: np.ndarray  # (child, parent) int64: the features that need the parent
    free: np.ndarray  # (child,) int64: the features that need none
    costs: np.ndarray  # (child, FEATURES): a feature's price in log evidence
    log_densities: np.ndarray  # (BINS, law) float32
    log_priors: np.ndarray  # (law,)
    power: float


def spaced_rows(n: int) -> np.ndarray:
    """The individuals on whom a stand-in score is computed: all, or as many as it needs, evenly spaced."""
    return np.linspace(0, n - 1, min(n, _MOST_ROWS)).astype(int)


def candidates_of(problem: Problem) -> Candidates:
    design, model, (n, p) = problem.design, problem.model, problem.data.y.shape
    rows = spaced_rows(n)
    y, x = design.standardized(problem.data.y)[rows].T, problem.data.x.iloc[rows]
    odds = model.edge_odds if isinstance(model.edge_odds, float) else 2 / p
    weight = model.guide_power * len(rows) / 2
    occam = math.log(2 * weight) / 2

    values = np.zeros((p, FEATURES + 1, len(rows)), np.float32)
    bits, free, costs = np.zeros((p, p), np.int64), np.zeros(p, np.int64), np.ones((p, FEATURES))
    for child in range(p):
        matrix = design.matrix(x, child, intercept=True).T
        linear = [0] + [term.start for term in design.terms(child) if not term.nonlinear]
        # The two smoothest columns of a spline carry most of it.
        own = [t.start + k for t in design.terms(child, intercept=True) for k in range(min(t.width, 2))]
        parents = np.flatnonzero(problem.constraints.allowed[:, child])
        products = (y[parents, None] * matrix[linear]).reshape(-1, len(rows))
        features, target = _unit(np.vstack([products, matrix[own]])), _unit(y[[child]])
        owners = np.r_[np.repeat(parents, len(linear)), np.full(len(own), -1)]
        edge_costs = occam - math.log(odds) + np.log(np.r_[1, np.full(len(linear) - 1, len(linear) - 1)])
        prices = np.maximum(np.r_[np.tile(edge_costs, len(parents)), np.full(len(own), occam)], 0.5)
        for place, feature in enumerate(_promising(features, target[0], prices / weight)):
            values[child, place], costs[child, place] = features[feature], prices[feature]
            if owners[feature] < 0:
                free[child] |= 1 << place
            else:
                bits[child, owners[feature]] |= 1 << place
        values[child, FEATURES] = target[0]
    gram = np.array([block.astype(float) @ block.T for block in values])

    laws, grid = guide_laws(), np.linspace(-REACH, REACH, BINS)
    table = np.column_stack([log_density(law, grid) for law in laws]).astype(np.float32)
    log_priors = np.array([law.log_prior for law in laws])
    return Candidates(values, gram, bits, free, costs, table, log_priors, model.guide_power)


def _unit(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=1, keepdims=True)
    return centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)


def _promising(features: np.ndarray, target: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """The features that come nearest to paying their price at any step of a forward selection."""
    overlap, spare, left = features @ target, np.ones(len(features)), 1.0
    merit, factors = np.zeros(len(features)), np.zeros((0, len(features)))
    for _ in range(min(FEATURES // 3, len(features))):
        gain = np.where(spare > 1e-6, overlap**2 / np.maximum(spare, 1e-6) / left / prices, 0)
        best = int(gain.argmax())
        # A feature that is chosen must be kept, however small a part of the child is left by then.
        merit = np.maximum(merit, gain)
        if gain[best] < 1 or left < 1e-6:
            break
        merit[best] = np.inf
        factor = (features @ features[best] - factors[:, best] @ factors) / math.sqrt(spare[best])
        explained = overlap[best] / math.sqrt(spare[best])
        overlap, spare, left = (
            overlap - factor * explained,
            spare - factor**2,
            max(left - explained**2, 1e-12),
        )
        factors = np.vstack([factors, factor])
    return np.argsort(-merit, kind="stable")[:FEATURES]
