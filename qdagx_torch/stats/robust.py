"""Robust scales, and the ways in which far values are drawn in."""

import numpy as np

from .projection import squares

SD_PER_MAD = 1.4826  # a normal law's sd over its median absolute deviation
_WINSOR = 3.0  # sds


def median(values: np.ndarray) -> float:
    """Of a vector. The overhead of `np.median` would take most of a small regression's time."""
    ordered = np.sort(values)
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def mad(centred: np.ndarray) -> float:
    """The median of the absolute values that are not 0, so that ties at the centre cannot make it 0; or 1."""
    return median(np.abs(centred[centred != 0])) if centred.any() else 1.0


def robust_sds(values: np.ndarray) -> np.ndarray:
    """(p,) `SD_PER_MAD` times the `mad` of each column of (n, p) about its median."""
    return SD_PER_MAD * np.array([mad(column - median(column)) for column in values.T])


def robust_scores(values: np.ndarray) -> np.ndarray:
    """Each column's distances from its median, in `robust_sds`."""
    with np.errstate(over="ignore"):
        return ((values - np.median(values, axis=0)) / robust_sds(values)).clip(-1e100, 1e100)


def huber_weights(centred: np.ndarray, limit: float) -> np.ndarray:
    """min(1, c / |value|), where c is `limit` robust sds."""
    reach = limit * SD_PER_MAD * mad(centred)
    return reach / np.maximum(np.abs(centred), reach)


def row_weights(scores: np.ndarray, limit: float) -> np.ndarray:
    """(n, 1): the factors that shrink each row of (n, p) robust scores as a whole, to within `limit`.

    Clipping its values one by one would bend a skewed common factor into several.
    """
    return np.minimum(limit / np.abs(scores).max(axis=1, keepdims=True).clip(1), 1)


def typical_size(residuals: np.ndarray) -> float:
    """A robust sd about 0: the MAD, or a share of the winsorised mean size if most residuals are 0."""
    size = np.sort(np.abs(residuals))
    capped = np.minimum(size, size[int(0.95 * (len(size) - 1))])
    return float(max(SD_PER_MAD * size[len(size) // 2], 0.3 * capped.mean(), 1e-9))


def winsorized(columns: np.ndarray) -> np.ndarray:
    """Standardised along the last axis and clipped, twice, so that no single row decides a test."""
    n = columns.shape[-1]
    for _ in range(2):
        columns = columns - columns.sum(axis=-1, keepdims=True) / n
        columns *= np.sqrt(n / np.maximum(squares(columns), 1e-200))[..., None]
        columns.clip(-_WINSOR, _WINSOR, out=columns)
    return columns
