"""`missing="impute"`: a first, rough value for each missing cell, so that all tables are complete."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..data.dataset import Dataset, masked
from ..data.gaps import blank_owners
from ..stats.projection import squares, unit_columns
from ..stats.ranks import normal_scores
from ..stats.selection import forward_selection
from . import tuning

_PASSES = 4  # of the chained regressions
_SCREENED = 300  # columns, among which a regression chooses

Select = Callable[..., list[int]]  # `predictors`, perhaps with other options


def predictors(
    table: np.ndarray,
    target: int,
    rows: np.ndarray,
    usable: np.ndarray | bool = True,
    *,
    screen: bool = True,
    most: int = tuning.MOST_PREDICTORS,
) -> list[int]:
    """The `usable` columns that forward selection by BIC takes for the column `target`, over some `rows`.

    The columns are roughly centred. With `screen`, a wide table offers only those most related to the target
    (sure independence screening: Fan and Lv, 2008).
    """
    offered, n = np.flatnonzero(usable & (np.arange(table.shape[1]) != target)), int(rows.sum())
    if screen and len(offered) > _SCREENED:
        products = np.abs((table[:, target] * rows) @ table) / np.sqrt(squares(table.T) + 1e-100)
        offered = offered[np.argsort(-products[offered], kind="stable")[:_SCREENED]]
    columns = unit_columns(table[:, [target, *offered]][rows]).T
    most = min(most, n // tuning.ROWS_PER_PREDICTOR)
    return offered[forward_selection(columns[1:], columns[:1], np.sqrt(np.log(n) / n), most)].tolist()


def filled(data: Dataset, doubt: bool = False, select: Select = predictors) -> Dataset:
    """The data with `drawn_values` in their gaps. The result depends on the data alone."""
    if not data.incomplete:
        return data
    y, x = drawn_values(data, np.random.default_rng(0), doubt, select)
    shaping = data.shaping
    if shaping.y is not None:
        shaping = replace(shaping, y=np.where(np.isnan(shaping.y), shaping.to_user(y), shaping.y))
    return replace(data, y=y, x=data.x_of(x), shaping=shaping)


def drawn_values(
    data: Dataset, rng: np.random.Generator, doubt: bool = True, select: Select = predictors
) -> tuple[np.ndarray, np.ndarray]:
    """`y` and `x_numbers`, with a value from the bulk of its own column in each missing cell.

    They are drawn by chained regressions among the columns' normal scores. So they keep the margins and the
    correlations, though not the laws of the noise. With `doubt` the slopes are those of a bootstrap sample.
    """
    p = data.y.shape[1]
    values = np.hstack([masked(data.y, data.missing_y), masked(data.x_numbers, data.missing_x)])
    missing, categories = np.isnan(values), [*p + np.flatnonzero(data.x.dtypes == "category")]
    indicators = [values[:, [k]] == np.unique(values[~missing[:, k], k]) for k in categories]
    table = np.hstack([normal_scores(values), *indicators])
    owners = np.r_[np.full(values.shape[1], -1), np.repeat(categories, [one.shape[1] for one in indicators])]
    gapped = np.flatnonzero(missing.any(axis=0)).tolist()
    for k in gapped * _PASSES:
        seen = ~missing[:, k]
        others = np.column_stack([np.ones(len(table)), table[:, select(table, k, seen, owners != k)]])
        sample = rng.choice(np.flatnonzero(seen), seen.sum()) if doubt else seen
        fitted = others @ np.linalg.lstsq(others[sample], table[sample, k])[0]
        table[~seen, k] = fitted[~seen] + rng.choice((table[:, k] - fitted)[seen], (~seen).sum())
    for k in gapped:
        seen = ~missing[:, k]
        if k in categories:  # their codes have no order
            values[~seen, k] = rng.choice(values[seen, k], np.count_nonzero(~seen))
        else:  # a copy of an extreme value would look like a code for a missing one
            method: Any = "linear" if 2 * len(np.unique(values[seen, k])) > seen.sum() else "inverted_cdf"
            levels = tuning.TRIMMED + (1 - 2 * tuning.TRIMMED) * ndtr(table[~seen, k])
            values[~seen, k] = np.quantile(values[seen, k], levels, method=method)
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
    new, gaps, scores, seen = new.copy(), np.isnan(new), normal_scores(fitted), ~np.isnan(fitted)
    known = np.zeros(new.shape)  # the new values' normal scores
    for k, rows in enumerate(seen.T):
        rising = np.flatnonzero(rows)[np.argsort(fitted[rows, k])]
        known[:, k] = np.nan_to_num(np.interp(new[:, k], fitted[rising, k], scores[rising, k]))
    place = np.zeros(new.shape[1]) if order is None else np.argsort(order)
    for k in sorted(np.flatnonzero(gaps.any(axis=0)).tolist(), key=place.__getitem__):
        rows, blank = seen[:, k], gaps[:, k]
        chosen = predictors(scores, k, rows, place <= place[k])
        slopes = np.linalg.lstsq(others := scores[np.ix_(rows, chosen)], scores[rows, k])[0]
        known[blank, k] = known[np.ix_(blank, chosen)] @ slopes
        if levels is not None:
            known[blank, k] += np.quantile(scores[rows, k] - others @ slopes, levels[k])
        new[blank, k] = np.quantile(fitted[rows, k], ndtr(known[blank, k]), method="nearest")
    return new
