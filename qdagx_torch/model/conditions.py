"""Whether the conditions of a screen act only through their targets.

A real reagent has other targets too, and each condition is a batch. Such shifts are a hidden cause of all the
responses that they touch, and would make edges among them.
"""

import numpy as np
import pandas as pd

from ..data.dataset import Dataset
from ..stats.projection import unit_columns
from ..stats.selection import best_predictors
from . import tuning
from .shared import group_means

_FEWEST_ROWS = 20  # smaller conditions count as one
_MOST_NEIGHBOURS = 10
_FEWEST_STRAYS = 3


def stray_shifts(data: Dataset) -> np.ndarray | None:
    """As `data.y`: each row's condition's mean less the overall one. None if the targets explain those.

    Given its neighbours, a response has one mean in all conditions that set neither it nor a neighbour.
    """
    _, codes, sizes = np.unique(data.natural, axis=0, return_inverse=True, return_counts=True)
    codes = pd.factorize(np.where(sizes[codes.ravel()] < _FEWEST_ROWS, -1, codes.ravel()))[0]
    if not codes.any() or _are_covariates(data.x, codes):
        return None
    sizes, means = np.bincount(codes), group_means(data.y, codes)
    targets = group_means(~data.natural * 1.0, codes) > 0
    within, strays = data.y - means[codes], []
    for child in range(len(data.given_responses)):
        natural = within[data.natural[:, child]]
        clear, most = np.sqrt(np.log(len(natural)) / len(natural)), min(_MOST_NEIGHBOURS, len(natural) // 10)
        neighbours = best_predictors(unit_columns(natural), child, most, clear)
        if len(calm := np.flatnonzero(~targets[:, [child, *neighbours]].any(axis=1))) < 2:
            continue
        base, *others = calm[np.argsort(-sizes[calm], kind="stable")]
        inverse = np.linalg.pinv(natural[:, neighbours].T @ natural[:, neighbours])
        slopes = inverse @ natural[:, neighbours].T @ natural[:, child]
        moved, sd = means[others] - means[base], np.std(natural[:, child] - natural[:, neighbours] @ slopes)
        leverage = np.sum(moved[:, neighbours] @ inverse * moved[:, neighbours], axis=1)
        limit = sd * (
            tuning.LEAST_SHIFT + tuning.SHIFT_ERRORS * np.sqrt(1 / sizes[others] + 1 / sizes[base] + leverage)
        )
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
