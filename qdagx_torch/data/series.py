"""`lags=`: each row's step in its series, the rows before it, and the labels of the lagged copies."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import key
from .dates import assembled, is_time_name, readings
from .groups import Groups
from .messages import listing, quoted, warn
from .rows import Matched

_PARTS = ("year", "quarter", "month", "day", "hour", "minute")
_DAY, _HOUR = 86400.0, 3600.0
_USUAL = 0.2  # the quantile of the intervals that is one step, so that most steps may be skipped
_OFF_GRID, _REGULAR = 0.2, 0.8  # in steps; and the share of intervals that near a whole number of them
_LONG_GAP = 6  # median intervals, which break an irregular series; and open days, which are no holiday
_HOLIDAYS = 0.08  # the largest share of open days that may be holidays


class _Source(NamedTuple):
    """Labels that may tell the time.

    Attributes:
        rows: Their places among the given responses.
        table: "y" or "x" if they are the `columns` of that table, and else "".
    """

    labels: pd.Index
    rows: np.ndarray
    times: list[pd.Index]
    table: str = ""
    columns: tuple[Any, ...] = ()


def lagged_labels(responses: pd.Index, lags: int) -> pd.Index:
    """The responses, then their copies of lag 1, and so on."""
    copies = [f"{label} (lag {lag})" for lag in range(1, lags + 1) for label in responses]
    if taken := [label for label in responses if key(label) in copies]:
        raise InputError(f"lags needs the labels {listing(taken)} for earlier rows. Rename those responses.")
    return pd.Index([*responses, *copies], name=responses.name, tupleize_cols=False)


def histories(steps: np.ndarray, series: np.ndarray | None, lags: int) -> np.ndarray:
    """(rows, 1 + lags): each row that has all its past, and then the rows before it, latest first.

    The rows keep their order, unless that is not the order of time in some series.
    """
    series = np.zeros(len(steps), int) if series is None else series
    rows = pd.MultiIndex.from_arrays([series, steps])
    found = np.transpose(
        [rows.get_indexer(pd.MultiIndex.from_arrays([series, steps - k])) for k in range(lags + 1)]
    )
    if (pd.Series(steps).groupby(series).diff() < 0).any():
        found = found[np.lexsort([steps, series])]
    return found[found.min(axis=1) >= 0]


def with_repeated_times_as_column(y: Any, x: Any) -> tuple[Any, Any]:
    """Move an index of repeated times into a column, since it cannot name the rows."""
    if not isinstance(y, pd.DataFrame) or y.index.nlevels > 1 or y.index.is_unique or not readings(y.index):
        return y, x
    if isinstance(x, pd.DataFrame | pd.Series) and x.index.equals(y.index):
        x = x.reset_index(drop=True)
    return y.reset_index(drop=y.index.name in y, names=y.index.name or "date"), x


def steps_as_given(series: np.ndarray) -> np.ndarray:
    """Each row's step, if it is one after the last of its series. A row of series -1 breaks them all."""
    return pd.Series(series).groupby(series).cumcount().to_numpy() + np.cumsum(series < 0)


def split_times(
    y: Any, given: pd.DataFrame, matched: Matched, groups: Groups | None, keep: Collection[Any]
) -> tuple[np.ndarray, Matched]:
    """The step of each given row within its series, and the tables without the column of times.

    Args:
        y, given: The responses as they were given, and as they were read.
        keep: Columns that are named as data.
    """
    series, kept = np.zeros(len(given), int) if groups is None else groups.codes(), {*map(key, keep)}
    steps = steps_as_given(series)
    sources = [source for source in _sources(y, given, matched, groups, kept) if source.times]
    repeating = []
    # Dates say more than numbers do.
    for source in sorted(sources, key=lambda source: not isinstance(source.times[0], pd.DatetimeIndex)):
        labels, rows, times, table, columns = source
        codes, sure = series[rows], not table or _is_calendar(source)
        if (twice := pd.MultiIndex.from_arrays([codes, times[0]]).duplicated() & (codes >= 0)).any():
            repeating += [labels[twice][0]] * (sure and table != "x")
        elif sure or _is_monotone(times[0], codes):
            steps[rows] = _likeliest_steps(times, codes, labels)
            responses, covariates, dropped = matched
            if table == "y":
                responses = responses.drop(columns=list(columns))
            if table and labels.dtype.kind not in "iuf" and key(labels.name) not in kept:
                covariates = covariates.drop(columns=list(columns), errors="ignore")
            return steps, Matched(responses, covariates, dropped)
    if repeating:
        found = f"lags takes the rows as a series, but the time {quoted(key(repeating[0]))} comes twice"
        remedy = (
            " in one group. Keep one row for each time." if groups else ". Give groups= for several series."
        )
        raise InputError(found + remedy)
    return _counted_steps(_levels(y, given, groups)[-1], series, steps), matched


def _levels(y: Any, given: pd.DataFrame, groups: Groups | None) -> list[pd.Index]:
    if not isinstance(index := getattr(y, "index", None), pd.MultiIndex) or len(index) != len(given):
        return [given.index]
    column = groups and groups.column
    return [index.get_level_values(k) for k, name in enumerate(index.names) if name is None or name != column]


def _sources(
    y: Any, given: pd.DataFrame, matched: Matched, groups: Groups | None, kept: set[str]
) -> Iterator[_Source]:
    """Each index, column or set of columns (year, month, ...) that may hold the times, likeliest first."""
    (responses, covariates, _), every = matched, np.arange(len(given))
    spare = [name for name in responses if key(name) not in kept or name in covariates]

    def columns(frame: pd.DataFrame, names: list[Any]) -> list[pd.Index]:
        wanted = (name for name in names if frame[name].dtype.kind in "OM" or is_time_name(name))
        return [pd.Index(frame[name]) for name in wanted if not frame[name].hasnans]

    for table, rows, candidates in (
        ("", every, _levels(y, given, groups)[::-1]),
        ("y", every, columns(given, spare)),
        ("", matched.places, [responses.index] * (not responses.index.isin(given.index).all())),
        ("x", matched.places, columns(covariates, list(covariates))),
    ):
        if parts := {name: column for column in candidates if (name := key(column.name).lower()) in _PARTS}:
            names = tuple(column.name for column in parts.values())
            yield _Source(next(iter(parts.values())), rows, assembled(parts), table, names)
        for column in candidates:
            # A covariate's categories, such as 1-2-10, may only look like dates.
            if table != "x" or column.dtype.kind != "O" or is_time_name(column.name):
                yield _Source(column, rows, readings(column), table, (column.name,))


def _is_calendar(source: _Source) -> bool:
    """Whether the labels are dates or years. Any other column, even one called time, may be a measurement."""
    return isinstance(source.times[0], pd.DatetimeIndex) or key(source.labels.name).lower() == "year"


def _is_monotone(times: pd.Index, series: np.ndarray) -> bool:
    changes = pd.Series(_numbers(times)).groupby(series).diff().dropna()
    return bool((changes > 0).all() or (changes < 0).all())


def _numbers(times: pd.Index) -> np.ndarray:
    """The times as numbers: seconds, if they are dates."""
    return times.as_unit("us").asi8 / 1e6 if isinstance(times, pd.DatetimeIndex) else times.to_numpy(float)


def _likeliest_steps(times: list[pd.Index], series: np.ndarray, labels: pd.Index) -> np.ndarray:
    """Of several readings, the one under which the rows are in order, and then the fewest are skipped."""
    if times[0].hasnans:
        raise InputError("lags needs each row's time, but some are missing. Fill them in, or drop the rows.")
    found = [_steps(reading, series) for reading in times]
    merits = [
        (_is_monotone(reading, series), len(histories(steps, series, 1)))
        for reading, steps in zip(times, found, strict=True)
    ]
    best = [steps for steps, merit in zip(found, merits, strict=True) if merit == max(merits)]
    if any((steps != best[0]).any() for steps in best):
        raise InputError(
            f"lags needs the rows' order, but in dates like {quoted(key(labels[0]))} the day may come first "
            "or second. Write them like 2020-03-25, or convert them with pd.to_datetime(dayfirst=)."
        )
    return best[0]


def _steps(times: pd.Index, series: np.ndarray) -> np.ndarray:
    """Each row's step within its series.

    On a regular grid, a skipped time is a skipped step. On any other, only a very long interval is one.
    """
    order = np.lexsort([_numbers(times), series])
    times, within = times[order], np.diff(series[order]) == 0
    intervals = np.diff(_numbers(times))
    if not (positive := intervals[within & (intervals > 0)]).size:
        return np.zeros(len(times), int)
    unit = np.quantile(positive, _USUAL, method="lower")
    if isinstance(times, pd.DatetimeIndex) and unit <= _DAY + _HOUR:
        intervals = np.diff(_opening_hours(times, unit))
    sizes = intervals / unit
    if np.mean(np.abs(sizes - sizes.round())[within] < _OFF_GRID) < _REGULAR:
        sizes = 1 + (sizes > _LONG_GAP * np.median(sizes[within]))
    steps = np.empty(len(times), int)
    steps[order] = np.r_[0, np.cumsum(np.where(within, sizes.round().clip(1, 1e6), 1))]
    return steps


def _opening_hours(times: pd.DatetimeIndex, unit: float) -> np.ndarray:
    """Seconds on a clock that stops for weekends, holidays and nights, if no series has rows in those."""
    local = times.tz_localize(None)
    days, which = np.unique(local.to_numpy().astype("datetime64[D]"), return_inverse=True)
    clock, counts = (local - local.normalize()).total_seconds(), np.bincount(local.day_of_week, minlength=7)
    is_open = (counts > counts.max() / 10) | (np.arange(7) < 4)
    length = unit if unit > _DAY / 2 else clock.max() - clock.min() + unit
    nights = length <= _DAY - max(4 * _HOUR, 3 * unit)
    between = np.busday_count(days[:-1], days[1:], weekmask=is_open).clip(1)
    weekends = (between < np.diff(days).astype(int)).any()
    if not (weekends or nights):
        return _numbers(times)
    short = between <= _LONG_GAP + 1
    if weekends and np.sum(between[short] - 1) <= max(_HOLIDAYS * between[short].sum(), 1):
        between[short] = 1
    start = np.r_[0, np.cumsum(between)][which] * (length if nights else _DAY)
    return start + (0 if unit > _DAY / 2 else clock.to_numpy())


def _counted_steps(labels: pd.Index, series: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Steps from row numbers. If they skip a few, as after `dropna`, the series is broken there."""
    if labels.dtype.kind not in "iu":
        return counted
    changes = pd.Series(labels.to_numpy(float)).groupby(series).diff().dropna()
    if (changes <= 0).any():
        warn(
            "lags takes the rows in the order given, oldest first, but their labels do not rise. If those "
            'are times, say so with y.rename_axis("time"). Otherwise use reset_index(drop=True).'
        )
    elif labels.name is None and (changes == 1).mean() > 0.5 and (series >= 0).all():
        return labels.to_numpy(int)
    return counted
