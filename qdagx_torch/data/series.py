"""`lags=`: which earlier rows each row follows, and the copies of the responses that hold them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import key
from .messages import listing, quoted, warn

_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")
_TIME_NAME = re.compile(r"t|time|date|step|period|year|quarter|month|week|day|hour|minute|second", re.I)
_LONG_GAP = 6  # usual steps. A weekend with two holidays takes 5.


def lagged_labels(responses: pd.Index, lags: int) -> pd.Index:
    """The responses, then their copies of lag 1, and so on."""
    copies = [f"{label} (lag {lag})" for lag in range(1, lags + 1) for label in responses]
    if taken := [label for label in responses if key(label) in copies]:
        raise InputError(f"lags needs the labels {listing(taken)} for earlier rows. Rename those responses.")
    return pd.Index([*responses, *copies], name=responses.name, tupleize_cols=False)


def histories(places: np.ndarray, series: np.ndarray | None, lags: int) -> np.ndarray:
    """(rows, 1 + lags): each row that has all its past, and then the rows before it, latest first.

    Args:
        places: (n,) where each row stood in the table as given. A row that was left out breaks its series.
        series: The series of each row of that table. -1 may be any, and so breaks all.
    """
    series = np.zeros(places[-1] + 1, int) if series is None else series
    steps = (pd.Series(series).groupby(series).cumcount().to_numpy() + np.cumsum(series < 0))[places]
    rows = pd.MultiIndex.from_arrays([series[places], steps])
    found = [
        rows.get_indexer(pd.MultiIndex.from_arrays([series[places], steps - k])) for k in range(lags + 1)
    ]
    return np.transpose(found)[np.min(found, axis=0) >= 0]


def times_of(y: Any, individuals: pd.Index, places: np.ndarray) -> pd.Index:
    """The labels that may tell the rows' times. Of several levels, that of dates, or else the last."""
    if not isinstance(index := getattr(y, "index", None), pd.MultiIndex):
        return individuals
    levels = [index.get_level_values(k)[places] for k in range(index.nlevels)]
    return next((level for level in levels if _moments(level) is not None), levels[-1])


def check_times(times: pd.Index, history: np.ndarray) -> None:
    """Refuse a series that runs backwards anywhere, and warn of one with holes."""
    if (moments := _moments(times)) is None and times.dtype.kind not in "iuf":
        return
    numbers = times.to_numpy(float) if moments is None else moments
    later, earlier = history[:, 0], history[:, 1]
    steps, is_time = (
        numbers[later] - numbers[earlier],
        moments is not None or _TIME_NAME.fullmatch(key(times.name)),
    )

    def place(k: Any) -> str:
        return f"{quoted(key(times[later[k]]))} follows {quoted(key(times[earlier[k]]))}"

    if (steps <= 0).any():
        found = f"lags takes the rows as a series, oldest first, but {place(np.argmax(steps <= 0))}."
        if is_time:
            raise InputError(
                f"{found} Sort them by time, as with y.sort_index(). Give groups= for several series."
            )
        remedy = "If those labels are times, sort by them. The rows are taken in the order given."
        warn(
            f"{found} {remedy}",
            anonymous=f"lags takes the rows as a series, but their labels do not rise. {remedy}",
        )
    elif is_time and (long := steps > _LONG_GAP * np.median(steps)).any():
        found = (
            f"lags takes each row as one step after the last, but {long.sum()} steps are far longer than most"
        )
        remedy = 'To break the series there, put in a row of missing values and use missing="drop".'
        warn(f"{found}: {place(steps.argmax())}. {remedy}", anonymous=f"{found}. {remedy}")


def _moments(index: pd.Index) -> np.ndarray | None:
    """As numbers, if the labels are dates or times. Only a date that begins with its year is sure."""
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        return index.asi8.astype(float)
    if index.dtype.kind in "iuf" or not all(_DATE.fullmatch(key(label)) for label in index):
        return None
    moments = pd.to_datetime([*map(key, index)], format="ISO8601", utc=True, errors="coerce")
    return None if moments.hasnans else moments.asi8.astype(float)
