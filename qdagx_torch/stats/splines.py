"""Curves through knots, which go on as lines beyond the outer ones."""

import numpy as np

_MANY = 4096


def natural_spline(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """(len(knots) - 1, len(values)): a natural cubic spline's basis without the constant, led by the line.

    Hastie, Tibshirani and Friedman (2009), equations 5.4 and 5.5. The knots rise strictly.
    """
    u, places = ((own - knots[0]) / (knots[-1] - knots[0]) for own in (values, knots))
    beyond = np.maximum(u.clip(max=1) - places[:-1, None], 0)
    cubes = beyond * beyond * (beyond + 3 * np.maximum(u - 1, 0)) / (1 - places[:-1, None])
    return np.vstack([u, cubes[:-1] - cubes[-1]])


def polyline(values: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """(..., *values.shape): the lines that join `heights` (..., knot). The knots rise strictly."""
    piece = _passed(knots[1:-1], values)
    slopes = (heights[..., 1:] - heights[..., :-1]) / (knots[1:] - knots[:-1])
    return heights.take(piece, -1) + slopes.take(piece, -1) * (values - knots.take(piece))


def _passed(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """As `knots.searchsorted(values)`. With few knots and many values, counting is several times quicker."""
    if np.size(values) < _MANY or len(knots) > np.iinfo(np.uint8).max:
        return knots.searchsorted(values)
    values, count = values.astype(np.result_type(knots, values), copy=False), np.zeros(values.shape, np.uint8)
    for knot in knots:
        count += (values > knot).view(np.uint8)
    return count.astype(np.intp)
