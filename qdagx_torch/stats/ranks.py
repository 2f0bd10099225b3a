"""Ranks, normal scores, and smooth functions of ranks."""

import numpy as np
from scipy.special import ndtri

from .projection import unit_columns


def ranks(values: np.ndarray) -> np.ndarray:
    """(rank - 1/2) / n, of a vector or of each column. Ties share their mean rank, and a NaN gets 1/2."""
    if values.ndim == 1:
        return ranks(values[:, None])[:, 0]
    found = np.full(values.shape, 0.5)
    for column, out in zip(values.T, found.T, strict=True):
        seen = ~np.isnan(column)
        _, place, counts = np.unique(column[seen], return_inverse=True, return_counts=True)
        out[seen] = (np.cumsum(counts) - counts / 2)[place] / len(place)
    return found


def normal_scores(values: np.ndarray) -> np.ndarray:
    return ndtri(ranks(values))


def rank_curves(values: np.ndarray, count: int) -> np.ndarray:
    """(n, count) smooth functions of a vector's ranks: its normal scores, and then `cosines`."""
    rank = ranks(values)
    return np.vstack([ndtri(rank), cosines(rank, count - 1)]).T


def cosines(rank: np.ndarray, count: int) -> np.ndarray:
    """(count, n): cos(k pi rank) for k = 1, ..., count."""
    return np.cos(np.pi * np.arange(1, count + 1)[:, None] * rank)


def better_in_logs(values: np.ndarray, logs: np.ndarray) -> bool:
    """Whether the logs' skewness is clearly the smaller."""
    given, logged = np.abs(np.sum(unit_columns(np.c_[values / np.abs(values).max(), logs]) ** 3, axis=0))
    return bool((given - logged) * np.sqrt(len(values)) > 0.5)
