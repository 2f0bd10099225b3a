"""Means over all draws, on or off, of every edge's parameters: what the paper's metrics need.

Where the sampler integrates the parameters of off edges out, a draw in which the edge is off counts as 0.
"""

import numpy as np

from ..draws import Result
from .blocks import level_rows, pooled_draws


def _sums(result: Result, level: int, child: int, values: np.ndarray) -> np.ndarray:
    """(parent, columns): the sums of a (rows, columns) field of the child's records."""
    records = result.levels.edges[child]
    rows, p = level_rows(records, level), len(result.levels.edges)
    sums = np.zeros((p, values.shape[1]))
    for place, column in enumerate(values[rows].T):
        sums[:, place] = np.bincount(records.parent[rows], column, p)
    return sums


def _mean(result: Result, level: int, child: int, on: np.ndarray, off: np.ndarray) -> np.ndarray:
    sums = _sums(result, level, child, on)
    if off.shape[-1]:
        sums += off[level, :, :, child, : on.shape[1]].sum(axis=0, dtype=float)
    sums[child] = 0
    return sums / pooled_draws(result)


def child_coefficients(result: Result, level: int, child: int) -> np.ndarray:
    """(parent, `design.width(child)`), in the sampler's units: theta's mean is `matrix @ this.T`."""
    return _mean(
        result, level, child, result.levels.edges[child].coefficients, result.levels.off_coefficients
    )


def child_scores(result: Result, level: int, child: int) -> np.ndarray:
    """(parent, len(`design.terms(child)`)): the paper's 1 - 1 / (1 + T^2 L^2) of each term."""
    return _mean(result, level, child, result.levels.edges[child].scores, result.levels.off_scores)


def child_thresholds(result: Result, level: int, child: int) -> np.ndarray:
    """(parent,) in the sampler's units: the mean over the draws in which the edge is on, else NaN."""
    threshold = result.levels.edges[child].threshold
    total, draws = _sums(result, level, child, np.column_stack([threshold, np.ones_like(threshold)])).T
    return np.divide(total, draws, out=np.full(len(total), np.nan), where=draws > 0)
