"""Pairs of parents that may take each other's place. They shape proposals only: see `moves.swaps`."""

import numpy as np

from .state import PAIRS

_EACH = 2  # substitutes for each likely parent


def swap_pairs(correlations: np.ndarray, free: np.ndarray) -> np.ndarray:
    """(child, PAIRS, 2), among the `free` of (child, parent). One parent twice is no pair.

    Forward selection by least squares finds each child's likeliest parents. A parent's substitutes are those
    that lose the most of what they could explain when it enters.
    """
    p, free = len(free), free.copy()
    children, pairs = np.arange(p), np.zeros((p, PAIRS // _EACH, _EACH, 2), int)
    entered: list[np.ndarray] = []  # (child, response): the columns of each child's Cholesky factor
    products, squares = correlations.copy(), np.ones((p, p))
    gains = products**2 * free
    for step in range(PAIRS // _EACH):
        best = np.where(free, gains, -1).argmax(axis=1)
        column = correlations[best] - sum(earlier * earlier[children, best, None] for earlier in entered)
        column /= np.sqrt(squares[children, best, None])
        entered.append(column)
        products -= column * column[children, children, None]
        squares = np.maximum(squares - column**2, 1e-4)
        free[children, best] = False
        before, gains = gains, products**2 / squares * free
        losses = np.where(free, (before - gains).round(6), -np.inf)
        for place in range(_EACH):
            other = losses.argmax(axis=1)
            pairs[:, step, place] = np.c_[best, np.where(losses[children, other] > -np.inf, other, best)]
            losses[children, other] = -np.inf
    flat = pairs.reshape(p, PAIRS, 2)
    return np.where(flat[..., :1] == flat[..., 1:], flat[:, :1], flat)  # few parents repeat the first pair
