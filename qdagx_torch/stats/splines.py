"""Curves through knots, which go on as lines beyond the outer ones."""

import numpy as np

_COUNTED = range(512, 1 << 20)  # numbers of values: fewer gain nothing, and more would take much memory


def natural_spline(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """(len(knots) - 1, len(values)): a natural cubic spline's basis without the constant, led by the line.

    Hastie, Tibshirani and Friedman (2009), equations 5.4 and 5.5. The knots rise strictly.
    """
    u, places = ((points - knots[0]) / (knots[-1] - knots[0]) for points in (values, knots))
    beyond = np.maximum(u.clip(max=1) - places[:-1, None], 0)
    cubes = beyond * beyond * (beyond + 3 * np.maximum(u - 1, 0)) / (1 - places[:-1, None])
    return np.vstack([u, cubes[:-1] - cubes[-1]])


def polyline(
    values: np.ndarray, knots: np.ndarray, heights: np.ndarray, dtype: np.dtype | None = None
) -> np.ndarray:
    """(..., *values.shape): the lines that join `heights` (..., knot). The knots rise strictly.

    A `dtype` of float32 takes half the time, and suits standardised values.
    """
    slopes = (heights[..., 1:] - heights[..., :-1]) / (knots[1:] - knots[:-1])
    values, knots, heights, slopes = (np.asarray(part, dtype) for part in (values, knots, heights, slopes))
    piece = _passed(knots[1:-1], values)
    return heights.take(piece, -1) + slopes.take(piece, -1) * (values - knots.take(piece))


def _passed(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """As `knots.searchsorted(values)`. With few knots and many values, counting is several times quicker."""
    if values.size not in _COUNTED or len(knots) > np.iinfo(np.uint8).max:
        return knots.searchsorted(values)
    return np.less.outer(knots, values).view(np.uint8).sum(axis=0, dtype=np.uint8).astype(np.intp)
