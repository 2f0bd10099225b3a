"""Whether the conditions of a screen act only through their targets.

A real reagent has other targets too, and each condition is a batch. Such shifts are a hidden cause of all the
responses that they touch, and would make edges among them.
"""

import numpy as np
import pandas as pd

from ..data.dataset import Dataset
from . import tuning
from .filling import Select
from .shared import group_means

_FEWEST_ROWS = 20  # smaller conditions count as one
_FEWEST_STRAYS = 3


def stray_shifts(data: Dataset, select: Select) -> np.ndarray | None:
    """As `data.y`: each row's condition's mean less the overall one. None if the targets explain those.

    This is an analysis of covariance: given its neighbours, a response should have one mean in all the
    conditions that set neither it nor a neighbour.
    """
    _, codes, sizes = np.unique(data.natural, axis=0, return_inverse=True, return_counts=True)
    codes = pd.factorize(np.where(sizes[codes.ravel()] < _FEWEST_ROWS, -1, codes.ravel()))[0]
    if not codes.any() or _are_covariates(data.x, codes):
        return None
    sizes, means = np.bincount(codes), group_means(data.y, codes)
    targets = group_means(~data.natural * 1.0, codes) > 0
    within, strays = data.y - means[codes], []
    for child in range(len(data.given_responses)):
        neighbours = select(within, child, rows := data.natural[:, child])
        if len(calm := np.flatnonzero(~targets[:, [child, *neighbours]].any(axis=1))) < 2:
            continue
        base, *others = calm[np.argsort(-sizes[calm], kind="stable")]
        regressors, target = within[:, neighbours][rows], within[rows, child]
        inverse = np.linalg.pinv(regressors.T @ regressors)
        slopes, moved = inverse @ regressors.T @ target, means[others] - means[base]
        # The standard error of each difference of adjusted means, in sds of the residual.
        leverage = np.sum(moved[:, neighbours] @ inverse * moved[:, neighbours], axis=1)
        error = np.sqrt(1 / sizes[others] + 1 / sizes[base] + leverage)
        limit = np.std(target - regressors @ slopes) * (tuning.LEAST_SHIFT + tuning.SHIFT_ERRORS * error)
        strays += list(np.abs(moved[:, child] - moved[:, neighbours] @ slopes) > limit)
    if sum(strays) < max(_FEWEST_STRAYS, tuning.MOST_STRAYS * len(strays)):
        return None
    return means[codes] - data.y.mean(axis=0)


def _are_covariates(x: pd.DataFrame, codes: np.ndarray) -> bool:
    """Whether the intercepts can already follow the conditions."""
    columns = pd.get_dummies(x.set_axis(range(x.shape[1]), axis=1), dtype=float) if x.shape[1] else x
    columns = np.column_stack([np.ones(len(codes)), columns])
    marks = np.eye(codes.max() + 1)[codes]
    return bool(np.abs(marks - columns @ np.linalg.lstsq(columns, marks)[0]).mean() < 0.01)
