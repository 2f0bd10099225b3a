"""Normal values that are known only to lie in intervals."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

_STEPS = 25
_LEAST_SD = 0.05  # of the noise, where the values' own is 1. An interval may be fitted without any error


def truncated_normal(
    mean: np.ndarray, sd: float, low: np.ndarray, high: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """By inversion, mirrored into the lower tail, where the distribution function keeps its digits."""
    side = np.where(low - mean > mean - high, -1.0, 1.0)
    ends = side * (low - mean) / sd, side * (high - mean) / sd
    far, near = log_ndtr(np.minimum(*ends)), log_ndtr(np.maximum(*ends))
    drawn = ndtri_exp(near + np.log1p(uniforms * np.expm1(far - near)))
    return (mean + side * sd * drawn).clip(low, high)


def drawn_latent(
    columns: np.ndarray, start: np.ndarray, low: np.ndarray, high: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(n,): a draw of a normal regression's values between their bounds, which may be equal.

    It is the Gibbs sampler of Albert and Chib (1993), under a flat prior. `columns` is (column, n).
    """
    vectors, sizes, _ = np.linalg.svd(columns.T, full_matrices=False)
    basis, values, loose = vectors[:, sizes > 1e-8 * sizes[0]], start.copy(), np.flatnonzero(low < high)
    for _ in range(_STEPS):
        coefficients = values @ basis
        sd = max(float(np.std(values - basis @ coefficients)), _LEAST_SD)
        mean = basis[loose] @ rng.normal(coefficients, sd)
        values[loose] = truncated_normal(mean, sd, low[loose], high[loose], rng.random(len(loose)))
    return values
