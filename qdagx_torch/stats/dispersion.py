"""How the size of one vector of residuals depends on some features. `spread.py` fits many at once, in torch.

It is a gamma regression of |residual| with a log link, on features that are selected forwards.
"""

import numpy as np
from scipy.special import ndtri

from .projection import Span
from .robust import typical_size, winsorized
from .selection import forward_selection

_LARGEST = 4.0  # that a residual counts for, in typical sizes
_RANGE = 5.0  # bounds a row's spread over the typical one: efficiency, against leverage
_MOST_FEATURES, _ROWS_PER_FEATURE = 6, 30


def spread_slopes(features: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """(1 + feature,) the coefficients of the log spread, led by a constant; all 0 if no feature tells of it.

    `features` is (feature, row). One enters at a one-sided p-value of 0.01 over their number.
    """
    n, sizes, slopes = (
        len(residuals),
        np.abs(residuals) / typical_size(residuals),
        np.zeros(1 + len(features)),
    )
    constant, least = np.ones((1, n)), -ndtri(0.01 / max(len(features), 5)) / n**0.5
    target, most = winsorized(sizes.clip(max=_LARGEST)[None]), min(n // _ROWS_PER_FEATURE, _MOST_FEATURES)
    if chosen := forward_selection(features, target, least, most, Span(constant)):
        design, places = np.vstack([constant, features[chosen]]), np.add([-1, *chosen], 1)
        influence = Span(design).influence(slice(None))
        for _ in range(4):  # Fisher scoring
            ratio = np.minimum(sizes / np.exp(slopes[places] @ design), _LARGEST)
            slopes[places] += influence @ (ratio / max(ratio.mean(), 1e-9) - 1)
    return slopes


def relative_spread(slopes: np.ndarray, features: np.ndarray) -> np.ndarray:
    """(row,) about 1 in a typical row."""
    return np.exp((slopes[0] + slopes[1:] @ features).clip(-np.log(_RANGE), np.log(_RANGE)))
