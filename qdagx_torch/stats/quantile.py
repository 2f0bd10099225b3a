"""Quantile regression at several levels at once, with the check loss smoothed by a logistic kernel.

For a residual r and a kernel of scale w the loss is tau r + w log(1 + exp(-r / w)). Its derivative, the
score, is tau - 1 / (1 + exp(r / w)). A wide kernel gives least squares. The fit takes Barzilai and Borwein's
gradient steps, as He, Pan, Tan and Zhou (2023) do, so no level needs a Hessian. Arrays are (level, row).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .projection import Span, squares
from .robust import typical_size

_MOST_STEPS = 40
_SOLVED = 1e-3  # a squared gradient, in units of a score's variance
_LONGEST = 30.0  # step, beside the first
_SMOOTHING = 0.5  # a kernel's scale, in half-widths of Hall and Sheather's window


class QuantileFit(NamedTuple):
    """Residuals at some levels. `taus` and `widths` are (level, 1)."""

    residuals: np.ndarray
    taus: np.ndarray
    widths: np.ndarray

    def scores(self) -> np.ndarray:
        return self.taus - 0.5 + np.tanh(self.residuals / (2 * self.widths)) / 2

    def densities(self) -> np.ndarray:
        """The scores' derivatives. Their mean estimates the noise's density at the quantile."""
        return (1 - np.tanh(self.residuals / (2 * self.widths)) ** 2) / (4 * self.widths)


def minimised(span: Span, levels: QuantileFit) -> QuantileFit:
    """Minimise the loss over the span, from the residuals in `levels`. Rows should have similar densities."""
    step = 1 / np.maximum(levels.densities().mean(axis=1), 1e-3 / levels.widths[:, 0])
    scores, longest = levels.scores(), _LONGEST * step
    gradient, solved = span.coordinates(scores), _SOLVED * scores.var(axis=1) + 1e-12
    for _ in range(_MOST_STEPS):
        if (done := squares(gradient) < solved).all():
            break
        move = (step * ~done)[:, None] * gradient
        levels = levels._replace(residuals=levels.residuals - span.combined(move))
        before, gradient = gradient, span.coordinates(levels.scores())
        change = before - gradient
        step = np.minimum((move * change).sum(axis=1) / (squares(change) + 1e-200), longest)
    return levels


def robust_residuals(span: Span, residuals: np.ndarray) -> np.ndarray:
    """(row,) of a fit near the median. Outliers spoil the start, so it goes on while the scale falls."""
    size = np.inf
    while (smaller := typical_size(residuals)) < 0.7 * size:
        size = smaller
        start = QuantileFit(residuals[None], np.array([[0.5]]), np.array([[0.6 * size]]))
        residuals = minimised(span, start).residuals[0]
    return residuals


def central_level(span: Span, residuals: np.ndarray) -> QuantileFit:
    """The fit that best sees a shift of all levels: near the mean, or near the median if the tails are heavy.

    It is the kernel with the least asymptotic variance. `residuals` are robust ones, of typical size 1.
    """
    tried = QuantileFit(np.tile(residuals, (3, 1)), np.full((3, 1), 0.5), np.array([[2.0], [0.7], [0.3]]))
    variances = tried.scores().var(axis=1) / np.maximum(tried.densities().mean(axis=1), 1e-9) ** 2
    best = np.argmin(variances * [1, 1.05, 1.15])
    return minimised(span, QuantileFit(*(part[[best]] for part in tried)))


def hall_sheather(tau: np.ndarray | float, n: int) -> np.ndarray:
    """Hall and Sheather's (1988) half-width of the window of levels from which a density at tau is read.

    It is (1.5 c^2 phi(z)^2 / ((2 z^2 + 1) n))^(1/3), with z the normal quantile of tau, and c = 1.96.
    """
    z = ndtri(tau)
    return (0.917 * np.exp(-z * z) / (2 * z * z + 1) / n) ** (1 / 3)


def quantile_levels(span: Span, residuals: np.ndarray, taus: np.ndarray) -> QuantileFit:
    """The fits at `taus`, from `robust_residuals` of typical size 1.

    A kernel's width follows the residuals' quantiles in the `hall_sheather` window. It is taken again if the
    fit draws them much closer, as at the edge of a skewed law.
    """
    n, taus = len(residuals), taus[:, None]
    window = hall_sheather(taus, n)
    places = np.rint((n - 1) * np.clip(taus + window * [-1, 0, 1], taus / 4, (3 + taus) / 4)).astype(int)

    def widths(quantiles: np.ndarray) -> np.ndarray:
        return _SMOOTHING * np.maximum((quantiles[:, 2:] - quantiles[:, :1]) / 2, 0.02)

    quantiles = np.sort(residuals)[places]
    start = residuals - quantiles[:, 1:2] * (1 - span.residuals(np.ones(n)))
    levels = minimised(span, QuantileFit(start, taus, widths(quantiles)))
    again = widths(np.take_along_axis(np.sort(levels.residuals), places, axis=1))
    if (closer := again < 0.7 * levels.widths).any():
        levels = minimised(span, levels._replace(widths=np.where(closer, again, levels.widths)))
    return levels
