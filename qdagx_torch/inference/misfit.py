"""Statistics of the ways in which data break the model. `assumptions` puts them into words.

Each must be both beyond chance and large enough to matter. `y` is (n, p), without wild values.
"""

import numpy as np
import pandas as pd

from ..model.dependence import adjusting_basis
from ..model.shapes import spaced
from ..model.tuning import CHECK_CLIP, CHECKED_ROWS
from ..stats.projection import unexplained, unit_columns
from ..stats.robust import robust_scores
from ..stats.selection import best_predictors
from . import tuning

_FEWEST_FOR_A_FACTOR, _MOST_EXAMINED = 5, 100


def common_factor(y: np.ndarray, x: pd.DataFrame) -> np.ndarray:
    """The responses that share a hidden factor, the clearest first, if most do.

    In a sparse graph a response's few neighbours say all that the others can, even where a hub makes all
    correlate. Under a hidden factor each response adds a little, so one weighted mean of them does better.
    Each response is regressed both ways, and the two are compared by an extended BIC.
    """
    rows, p = spaced(len(y), CHECKED_ROWS), y.shape[1]
    if p < _FEWEST_FOR_A_FACTOR:
        return np.empty(0, int)
    scores = robust_scores(y[rows]).clip(-CHECK_CLIP, CHECK_CLIP)
    basis = adjusting_basis(scores, x.iloc[rows])
    columns = np.linalg.qr(unit_columns(unexplained(scores, basis))).R  # the same products, in fewer rows
    n, examined = len(rows) - basis.shape[1], spaced(p, _MOST_EXAMINED)
    cost = np.log(n * p)

    def regress(k: int, mean: np.ndarray) -> tuple[float, float]:
        """Minus the BIC, and the weight that the response should have in the mean."""
        beside = unexplained(columns, mean[:, None] / (np.linalg.norm(mean) or 1)) if mean.any() else columns
        chosen = best_predictors(beside, k, min(10, n // 5), np.sqrt(-np.expm1(-cost / n)))
        regressors = np.column_stack([columns[:, chosen], mean])
        slopes = np.linalg.lstsq(regressors, columns[:, k])[0]
        left = np.square(columns[:, k] - regressors @ slopes).sum() + 1e-9
        return -n * np.log(left) - cost * len(chosen) - np.log(n) * mean.any(), slopes[-1] / left

    responses, best = columns[:, examined], np.full(len(examined), -np.inf)
    sparse = np.array([regress(k, np.zeros(len(columns)))[0] for k in examined])
    weights = np.linalg.svd(responses, full_matrices=False)[2][0]
    for _ in range(3):
        means = (responses @ weights)[:, None] - responses * weights
        fits, new_weights = np.transpose(
            [regress(k, mean) for k, mean in zip(examined, means.T, strict=True)]
        )
        best = max(best, fits - sparse, key=np.mean)
        weights = weights / np.linalg.norm(weights) + new_weights / (np.linalg.norm(new_weights) or 1)
    least = max(tuning.FACTOR_EACH, tuning.FACTOR_IN_ALL / len(best), tuning.FACTOR_PER_ROW * n)
    if np.median(best) <= 0 or best.mean() < least:
        return np.empty(0, int)
    return examined[np.argsort(-best)[: np.count_nonzero(best > 0)]]


def is_skewed(values: np.ndarray) -> bool:
    """Whether the upper tail is far the longer, and logs would take away most of that."""
    points = np.quantile(values, [0.05, 0.5, 0.95])
    if values.min() < 0 or not (np.diff(points) > 0).all():
        return False
    lower, upper = np.diff(points)
    log_lower, log_upper = np.diff(np.log(points + (values.min() == 0)))
    return bool(upper > tuning.SKEW * lower and log_upper**2 * lower < log_lower**2 * upper)


def has_long_tail(values: np.ndarray) -> bool:
    """Whether the 5% or the 95% point lies very many interquartile ranges from the median."""
    low, lower, middle, upper, high = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95])
    return bool(max(high - middle, middle - low) > tuning.LONG_TAIL * (upper - lower) > 0)
