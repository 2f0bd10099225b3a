"""`missing="impute"`: a first, rough value for each missing cell, so that all tables are complete."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from ..data.dataset import Dataset
from ..data.gaps import blank_owners
from ..stats.projection import unit_columns
from ..stats.ranks import normal_scores
from ..stats.selection import best_predictors
from . import tuning

_PASSES = 4


def filled(data: Dataset, doubt: bool = False) -> Dataset:
    """From one that `prepare` gave with gaps, by `drawn_values`. It depends on the data alone."""
    if not data.incomplete:
        return data
    y, x = drawn_values(data, np.random.default_rng(0), doubt)
    shaping = data.shaping
    if shaping.y is not None:
        shaping = replace(shaping, y=np.where(np.isnan(shaping.y), shaping.to_user(y), shaping.y))
    return replace(data, y=y, x=data.x_of(x), shaping=shaping)


def drawn_values(
    data: Dataset, rng: np.random.Generator, doubt: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """`y` and `x_numbers`, with a value from the bulk of its own column in each missing cell.

    They are drawn by chained regressions among the columns' normal scores. So they keep the margins and the
    correlations, though not the laws of the noise. With `doubt` the slopes are those of a bootstrap sample.
    """
    values, p = np.hstack([data.y, data.x_numbers]), data.y.shape[1]
    missing = np.zeros(values.shape, bool)
    missing[:, :p] = False if data.missing_y is None else data.missing_y
    missing[:, p:] = False if data.missing_x is None else data.missing_x
    scores = normal_scores(np.where(missing, np.nan, values))
    categories = [k for k in p + np.flatnonzero(data.x.dtypes == "category")]
    indicators = [
        (values[:, k, None] == np.unique(values[~missing[:, k], k])) & ~missing[:, k, None]
        for k in categories
    ]
    table = np.hstack([scores, *indicators])
    owners = np.r_[
        np.arange(values.shape[1]), np.repeat(categories, [block.shape[1] for block in indicators])
    ]
    gapped = np.flatnonzero(missing.any(axis=0)).tolist()
    for _ in range(_PASSES):
        for k in gapped:
            seen, usable = ~missing[:, k], (owners != k) | (np.arange(len(owners)) == k)
            count, chosen = int(seen.sum()), _predictors(table[seen] * usable, k)
            others = np.column_stack([np.ones(len(table)), table[:, chosen]])
            again = rng.choice(np.flatnonzero(seen), count) if doubt else seen
            fitted = others @ np.linalg.lstsq(others[again], table[again, k])[0]
            table[~seen, k] = fitted[~seen] + rng.choice((table[:, k] - fitted)[seen], len(seen) - count)
    for k in gapped:
        seen = ~missing[:, k]
        if k in categories:  # their codes have no order
            values[~seen, k] = rng.choice(values[seen, k], np.count_nonzero(~seen))
        else:  # a copy of an extreme value would look like a code for a missing one
            method = (
                "linear" if 2 * len(np.unique(values[seen, k])) > np.count_nonzero(seen) else "inverted_cdf"
            )
            levels = tuning.TRIMMED + (1 - 2 * tuning.TRIMMED) * ndtr(table[~seen, k])
            values[~seen, k] = np.quantile(values[seen, k], levels, method=method)  # type: ignore[call-overload]
    for k, owner in blank_owners(data).items():
        blank = np.flatnonzero(missing[:, p + k])
        values[blank, p + k] = values[blank[np.unique(owner, return_index=True)[1][owner]], p + k]
    return values[:, :p].copy(), values[:, p:]


def expected_values(
    fitted: np.ndarray, new: np.ndarray, order: np.ndarray | None = None, levels: np.ndarray | None = None
) -> np.ndarray:
    """`new`, with each NaN replaced by its median given the row's other values, under a normal copula.

    With an `order` of the columns only earlier ones count, so no value helps to predict itself. With
    `levels`, one for each column, those quantiles take the median's place.
    """
    if not np.isnan(new).any():
        return new
    new, scores = new.copy(), normal_scores(fitted)
    order, ends = np.arange(new.shape[1]) if (every := order is None) else order, []
    for k in range(new.shape[1]):
        seen = np.flatnonzero(~np.isnan(fitted[:, k]))
        seen = seen[np.argsort(fitted[seen, k])]
        ends.append((fitted[seen, k], scores[seen, k]))
    known = np.column_stack([np.interp(column, *end) for column, end in zip(new.T, ends, strict=True)])
    gaps, known = np.isnan(new), np.nan_to_num(known)
    for k in order[gaps.any(axis=0)[order]].tolist():
        seen, usable = ~np.isnan(fitted[:, k]), every | (np.argsort(order) <= np.argsort(order)[k])
        chosen = _predictors(scores[seen] * usable, k)
        slopes = np.linalg.lstsq(scores[seen][:, chosen], scores[seen, k])[0]
        known[gaps[:, k], k] = known[gaps[:, k]][:, chosen] @ slopes
        if levels is not None:
            known[gaps[:, k], k] += np.quantile(scores[seen, k] - scores[seen][:, chosen] @ slopes, levels[k])
        new[gaps[:, k], k] = np.quantile(fitted[seen, k], ndtr(known[gaps[:, k], k]), method="nearest")
    return new


def _predictors(table: np.ndarray, target: int) -> list[int]:
    n = len(table)
    most = min(tuning.MOST_PREDICTORS, n // tuning.ROWS_PER_PREDICTOR)
    return best_predictors(unit_columns(table), target, most, np.sqrt(np.log(n) / n))
