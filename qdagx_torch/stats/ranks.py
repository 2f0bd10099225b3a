"""Ranks and normal scores, and quick regressions among them, which no single value can sway."""

import numpy as np
from scipy.special import ndtri


def ranks(values: np.ndarray) -> np.ndarray:
    """Of each column of (n, p), in (0, 1). Ties share their mean rank. A NaN is left out, and gets 1/2."""
    found = np.full(values.shape, 0.5)
    for column, own in zip(values.T, found.T, strict=True):
        seen = ~np.isnan(column)
        _, place, counts = np.unique(column[seen], return_inverse=True, return_counts=True)
        own[seen] = (np.cumsum(counts) - counts / 2)[place] / len(place)
    return found


def normal_scores(values: np.ndarray) -> np.ndarray:
    return ndtri(ranks(values))


def rank_curves(values: np.ndarray, count: int) -> np.ndarray:
    """(n, count) smooth functions of a column's rank, the straightest first."""
    rank = ranks(values[:, None])
    return np.hstack([ndtri(rank), np.cos(np.pi * rank * np.arange(1, count))])


def better_in_logs(values: np.ndarray, logs: np.ndarray) -> bool:
    """Whether the logs' skewness is clearly the smaller."""
    given, logged = np.abs(np.sum(unit_columns(np.c_[values / np.abs(values).max(), logs]) ** 3, axis=0))
    return bool((given - logged) * np.sqrt(len(values)) > 0.5)


def unit_columns(values: np.ndarray) -> np.ndarray:
    """Centred and of length 1, so that their products are correlations. A constant becomes 0."""
    centred = values - values.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return np.divide(centred, lengths, out=np.zeros_like(centred), where=lengths > 1e-9)


def best_predictors(columns: np.ndarray, target: int, most: int, least: float = 0.0) -> list[int]:
    """Among `unit_columns`, one at a time, while a partial correlation with the target exceeds `least`."""
    chosen: list[int] = []
    basis, left = columns[:, :0], np.square(columns).sum(axis=0)
    for _ in range(most):
        residual = unexplained(columns[:, target], basis)
        merit = np.where(left > 1e-6, np.square(residual @ columns) / np.maximum(left, 1e-6), 0)
        merit[target] = 0
        if merit.max() <= least**2 * (residual @ residual) + 1e-12:
            break
        chosen.append(int(merit.argmax()))
        basis = np.column_stack([basis, unexplained(columns[:, chosen[-1]], basis) / left[chosen[-1]] ** 0.5])
        left = left - np.square(basis[:, -1] @ columns)
    return chosen


def unexplained(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The residuals on orthonormal columns."""
    return values - basis @ (basis.T @ values)
