"""One covariate's design columns: the paper's reparameterised P-spline (its section 2.3).

The spline keeps the eigenvectors that hold most of its prior variance, less its linear part. The line and the
spline's block are each scaled to norm 1.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

_DEGREE, _FUNCTIONS = 3, 20  # of the B-splines
_SPECTRUM_KEPT = 0.995  # the share of the prior variance
_FEWEST_COLUMNS = 3


@dataclass(frozen=True)
class Basis:
    """A fitted map from one covariate to its columns: first the linear ones, then the nonlinear block.

    Attributes:
        values: (distinct,) the sorted values seen. For categories, their codes.
        positions: (distinct,) where each value lies on the spline's axis, in [0, 1]. Empty for categories.
        knots: The spline's knots. Empty without a nonlinear block.
        weights: (features, columns). The features are 1, the position and the B-splines; for categories,
            1 and an indicator for each.
        linear: How many columns are linear. Each is a term of its own; the rest form one term.
    """

    values: np.ndarray
    positions: np.ndarray
    knots: np.ndarray
    weights: np.ndarray
    linear: int

    @property
    def width(self) -> int:
        return self.weights.shape[1]

    @property
    def blocks(self) -> tuple[int, ...]:
        """The width of the nonlinear term, if there is one."""
        return (self.width - self.linear,) * (self.width > self.linear)

    def columns(self, covariate: pd.Series) -> np.ndarray:
        """(individuals, width). A number outside the fitted range counts as the nearest end of it.

        A categorical series must have the categories that were fitted, in their order.
        """
        return _features(_numbers(covariate), self.values, self.positions, self.knots) @ self.weights


def fit_basis(covariate: pd.Series, rank: bool) -> Basis:
    """The basis of a float or categorical series that is not constant. With `rank`, of a number's ranks."""
    numbers = _numbers(covariate)
    values, counts = np.unique(numbers, return_counts=True)
    positions = knots = np.empty(0)
    if isinstance(covariate.dtype, pd.CategoricalDtype):
        linear = 1 + np.delete(np.arange(len(values)), counts.argmax())  # the commonest is the baseline
    else:
        linear = np.array([1])
        positions = np.cumsum(counts) - (counts - 1) / 2 if rank else values  # ties share their mean rank
        positions = (positions - positions[0]) / (positions[-1] - positions[0])
        if len(values) >= _FUNCTIONS:
            breaks = np.quantile(positions, np.linspace(0, 1, _FUNCTIONS - _DEGREE + 1))
            knots = np.pad(breaks, _DEGREE, mode="edge")
    features = _features(numbers, values, positions, knots)
    weights = np.eye(features.shape[1])[:, linear]
    weights[0] = -features[:, linear].mean(axis=0)
    weights /= np.linalg.norm(features @ weights, axis=0)
    if len(knots):
        weights = np.hstack([weights, _nonlinear_weights(features)])
    return Basis(values, positions, knots, weights, len(linear))


def _numbers(covariate: pd.Series) -> np.ndarray:
    is_category = isinstance(covariate.dtype, pd.CategoricalDtype)
    return (covariate.cat.codes if is_category else covariate).to_numpy(dtype=float)


def _features(
    numbers: np.ndarray, values: np.ndarray, positions: np.ndarray, knots: np.ndarray
) -> np.ndarray:
    ones = np.ones(len(numbers))
    if not len(positions):
        return np.column_stack([ones, numbers[:, None] == values])
    position = np.clip(np.interp(numbers, values, positions), 0, 1)
    splines = [BSpline.construct_fast(knots, np.eye(_FUNCTIONS), _DEGREE)(position)] if len(knots) else []
    return np.column_stack([ones, position, *splines])


def _nonlinear_weights(features: np.ndarray) -> np.ndarray:
    """Leading eigenvectors of the penalised spline's prior covariance, less their linear part."""
    line, splines = features[:, :2], features[:, 2:]
    root = np.linalg.pinv(np.diff(np.eye(_FUNCTIONS), 2, axis=0))  # root @ root.T inverts the penalty
    _, singular, right = np.linalg.svd(splines @ root, full_matrices=False)
    share = np.cumsum(singular**2) / np.sum(singular**2)
    kept = max(_FEWEST_COLUMNS, int(np.searchsorted(share, _SPECTRUM_KEPT)) + 1)
    weights = root @ right[:kept].T
    # A singular vector's sign is the linear algebra library's choice; a seed must not depend on that.
    weights *= np.sign(np.sqrt(np.arange(1, _FUNCTIONS + 1)) @ weights)
    weights = np.vstack([-np.linalg.lstsq(line, splines @ weights, rcond=None)[0], weights])
    return weights / np.linalg.norm(features @ weights)
