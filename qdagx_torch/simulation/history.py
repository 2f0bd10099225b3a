"""What a forecast starts from: the last rows of one series, and the covariates of the steps to come."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from ..data.cells import keys
from ..data.dataset import Dataset
from ..data.dates import readings
from ..data.new_rows import new_covariates, new_data, new_series
from ..draws import Result
from ..model.options import new_responses, warn_of_wild
from ..posterior.strengths import Cohort, newcomers
from .offsets import series_level
from .rows import Rows, expected_offsets, fitted_rows, new_rows

_RECENT = 200  # rows that tell of the volatility. All earlier ones would weigh 0.2%


class History(NamedTuple):
    """Where a forecast starts.

    Attributes:
        rows: The recent ones, oldest first. The last has as much past as the next step needs.
        future: A row for each step, or for the first ones.
        level: (2, response) under `groups`: the mean and the sd of the series' offsets, in the model's units.
    """

    rows: Rows
    future: Cohort
    level: np.ndarray | None = None


def history_of(result: Result, fitted: Cohort, y: Any, x: Any, steps: int) -> History:
    problem, data, lags = result.problem, result.problem.data, result.problem.data.shaping.lags
    if not lags:
        raise InputError("forecast needs a fit of a series. Fit with lags=1 or more, or use sample.")
    if y is None:
        if data.shaping.groups:
            raise InputError("The fit holds several series. Give the rows of the one to forecast as y.")
        recent = Cohort(problem.design, data.x, slice(-_RECENT, None))
        future = data.x.iloc[-1:] if x is None else _of_steps(_oldest_first(new_covariates(data, x)), steps)
        return History(fitted_rows(result, recent), newcomers(problem, future))

    given, table, future, (times, series) = _read(data, y, x, steps)
    if series is not None and len(np.unique(series)) > 1:
        raise InputError("y holds several series. Give the rows of one, and forecast each in turn.")
    order = np.argsort(times)
    places = pd.Index(times[order]).get_indexer((times[order][-_RECENT:, None] - np.arange(lags + 1)).ravel())
    if ((places := places.reshape(-1, lags + 1))[-1, :lags] < 0).any():
        raise InputError(
            f"Under lags={lags} a forecast starts from the last {lags} rows of y, which must follow each "
            "other. Give those, with NaN for what is not known."
        )
    places = np.r_[places[:-1][(places[:-1] >= 0).all(axis=1)], places[-1:]]
    given, values, wild = new_responses(problem, given[order], table.index[order])
    warn_of_wild(data, wild[-lags:])
    both = newcomers(problem, pd.concat([table.iloc[order], future]))
    parts = slice(len(table)), places[:, 0], slice(len(table), None)
    past, recent, future = (Cohort(problem.design, both.x, part) for part in parts)
    level, offsets = None, expected_offsets(result, recent)
    if data.shaping.groups:
        level = np.array(series_level(result, fitted, past, np.where(wild, np.nan, values)))
        offsets[:] = np.tile(level[0], lags + 1)
    # Only the last row can lack its earliest lag, which the next step does not need. It then has no residual.
    values, wild = (part[places].reshape(len(places), -1) for part in (values, wild))
    rows = new_rows(result, recent, given[places[:, 0]], values, wild, offsets)
    rows = rows._replace(natural=rows.natural & (places >= 0).all(axis=1, keepdims=True))
    return History(rows, future if len(future) else Cohort(problem.design, past.x, slice(-1, None)), level)


def _read(
    data: Dataset, y: Any, x: Any, steps: int
) -> tuple[np.ndarray, pd.DataFrame, pd.DataFrame, tuple[np.ndarray, np.ndarray | None]]:
    """The rows of `y`, their covariates, those of the steps that `x` holds, and `new_series`."""
    alone = replace(data, x=data.x.iloc[:, :0])
    if x is not None:
        (given, rows), table = new_data(alone, y, None, gaps=True), _oldest_first(new_covariates(data, x))
        counted, places = table.index.equals(pd.RangeIndex(len(table))), np.arange(len(rows))
        if not (counted and len(table) in (len(rows), len(rows) + steps)):
            places = pd.Index(keys(table.index)).get_indexer(keys(rows.index))
        if counted and len(table) == len(rows) == steps > 1 and table.shape[1]:
            raise InputError(
                f"x has {steps} rows, which may be those of y or the steps to come. Give x the rows of y and "
                "then one for each step."
            )
        if len(table) != len(rows) or (places < 0).any():
            times, series = new_series(alone, y, None)
            places = places[order := np.argsort(times)]
            if places[-1] < 0 or (counted and len(table) == steps):
                future = _of_steps(table, steps)
                return given, future.iloc[[0] * len(rows)].set_axis(rows.index), future, (times, series)
            if (np.diff(places[places >= 0]) < 0).any():
                raise InputError(
                    "x has other rows than y, and is not in the order of time. Sort it, oldest first."
                )
            known = pd.Series(places).mask(places < 0).bfill().to_numpy(int)[np.argsort(order)]
            future = table.iloc[places[-1] + 1 :][:steps]
            return given, table.iloc[known].set_axis(rows.index), future, (times, series)
    given, table = new_data(data, y, x, gaps=True)
    return given, table, table.iloc[:0], new_series(data, y, x)


def _oldest_first(table: pd.DataFrame) -> pd.DataFrame:
    """Rows that are labelled by times are sorted by them, as those of `y` are. Others stay as given."""
    times = readings(table.index)
    if not times or any(reading.is_monotonic_increasing for reading in times):
        return table
    if len({tuple(reading.argsort()) for reading in times}) > 1:
        raise InputError("In the dates of x the day may come first or second. Write them like 2020-03-25.")
    return table.iloc[times[0].argsort()]


def _of_steps(table: pd.DataFrame, steps: int) -> pd.DataFrame:
    if len(table) not in (1, steps):
        raise InputError(
            f"x has {len(table)} rows. Give the covariates of the {steps} steps, or one row for all."
        )
    return table
