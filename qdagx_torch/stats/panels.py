"""Series: discounted sums, and vector autoregressions on many short ones, each with a level of its own."""

import numpy as np
import pandas as pd

_FARTHEST = 50  # steps, beyond which a shock is taken to have died out
_ITERATIONS = 100
_ROWS_PER_COLUMN = 5


def discounted_sums(values: np.ndarray, decay: float) -> np.ndarray:
    """s_i = sum over k < i of decay^(i - 1 - k) values_k, along the last axis. A pass doubles the reach."""
    sums, reach = np.zeros(values.shape), 1
    sums[..., 1:] = values[..., :-1]
    while reach < values.shape[-1] and decay**reach > 1e-16:
        sums[..., reach:] += decay**reach * sums[..., :-reach]
        reach *= 2
    return sums


def nickell_correction(
    present: np.ndarray, past: np.ndarray, codes: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, float]:
    """What to add to the least-squares slopes (lags * p, p); and their precision then, as a share.

    `present` (n, p) and `past` (n, lags * p) have lost their groups' means, which hold later shocks. So the
    past correlates with the errors (Nickell, 1981): for lag l, E[past' errors] = -sum_d w_d Psi_{d-l}' Sigma.
    Psi are the impulse responses, and w_d sums 1 / (the group's size) over pairs of rows d steps apart. The
    slopes solve these moment equations (Bun and Carree, 2005), whatever the levels and the first rows are.
    """
    (n, p), sizes = present.shape, np.bincount(codes)
    free, rows, weights = n - len(sizes), pd.MultiIndex.from_arrays([codes, steps]), np.zeros(_FARTHEST)
    for distance in range(1, _FARTHEST):
        paired = pd.MultiIndex.from_arrays([codes, steps - distance]).isin(rows)
        weights[distance] = np.sum(paired / sizes[codes])
    weights = np.trim_zeros(weights, "b")
    if free >= _ROWS_PER_COLUMN * past.shape[1]:
        correction = _solved(present, past, weights, free)
    else:  # too few rows for all the cross lags
        correction = np.zeros((past.shape[1], p))
        for k in range(p):
            correction[k::p, [k]] = _solved(present[:, [k]], past[:, k::p], weights, free)
    # The delta method, for an own lag of the mean size: the correction grows with the estimate.
    slopes = np.linalg.lstsq(past, present)[0] + correction
    persistence, distances = np.clip(np.trace(slopes) / p, 0, 1), np.arange(2, len(weights))
    noise = np.square(present - past @ slopes).sum(axis=0) / free
    ratio = np.median(noise / (np.square(past[:, :p]).sum(axis=0) + 1e-12))
    growth = ratio * np.sum(weights[2:] * (distances - 1) * persistence ** (distances - 2))
    growth += (
        2
        * np.mean(np.diag(correction))
        * np.sum(weights[1:] * persistence ** np.arange(len(weights) - 1))
        / free
    )
    return correction, float(np.clip(1 - growth, 0.5, 1) ** 2)


def _solved(present: np.ndarray, past: np.ndarray, weights: np.ndarray, free: int) -> np.ndarray:
    """By iteration from no correction. Near a unit root there may be no solution, and the nearest serves."""
    p, lags, inverse = present.shape[1], past.shape[1] // present.shape[1], np.linalg.pinv(past.T @ past)
    plain, gram = inverse @ past.T @ present, past.T @ past
    squares = (present - past @ plain).T @ (present - past @ plain)
    correction, last = np.zeros(plain.shape), np.inf
    for _ in range(_ITERATIONS):
        slopes, responses = np.vsplit(plain + correction, lags), [np.eye(p)]
        for _ in range(len(weights) - 2):
            responses.append(np.sum([*map(np.matmul, responses[::-1], slopes)], axis=0))
        noise = (squares + correction.T @ gram @ correction) / max(free - past.shape[1], 1)
        sums = [
            sum((w * psi for w, psi in zip(weights[lag:], responses, strict=False)), np.zeros((p, p)))
            for lag in range(1, lags + 1)
        ]
        better = inverse @ np.vstack([total.T @ noise for total in sums])
        if not 1e-6 < (change := float(np.linalg.norm(better - correction))) < last:
            break
        correction, last = better, change
    return correction
