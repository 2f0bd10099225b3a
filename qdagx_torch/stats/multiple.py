"""Many tests at once."""

import numpy as np
from scipy.special import ndtr, ndtri

_ORDINARY, _FEW_TESTS, _MOST_INFLATION = 3.0, 10, 1.7


def cauchy_combination(p_values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One p-value from those on the last axis, however they are correlated (Liu and Xie, 2020).

    The weights sum to 1. The weighted mean of cot(pi p) has the tail of a standard Cauchy law.
    """
    total = 1 / np.tan(np.pi * p_values.clip(1e-300, 0.99)) @ weights
    return np.arctan2(1, total) / np.pi


def benjamini_hochberg(p_values: np.ndarray) -> np.ndarray:
    """The q-values: for the i-th smallest of m, the least m p_(j) / j over j >= i.

    For weighted tests, give each p-value over its weight. The weights' mean is 1.
    """
    order, q_values = np.argsort(p_values, kind="stable"), np.empty(len(p_values))
    steps = p_values[order] * len(order) / np.arange(1, len(order) + 1)
    q_values[order] = np.minimum.accumulate(steps[::-1])[::-1]
    return np.minimum(q_values, 1)


def under_empirical_null(p_values: np.ndarray) -> np.ndarray:
    """Two-sided p-values, with the null variance fitted to the bulk of their z-scores (Efron, 2004).

    That variance is shrunk towards 1 when the tests are few, is never below 1, and is capped.
    """
    z = -ndtri(p_values / 2)
    if len(bulk := z[z < _ORDINARY]) <= _FEW_TESTS:
        return p_values
    excess = 1.3 * (np.mean(bulk**2) / 0.973 - 1)  # both factors make up for the scores beyond 3
    return 2 * ndtr(-z / np.sqrt(np.clip(1 + excess * (1 - _FEW_TESTS / len(bulk)), 1, _MOST_INFLATION)))
