"""Labels as moments: dates, months, quarters and weeks in their usual spellings, and numbered times."""

import re
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from .._errors import InputError
from .cells import key
from .messages import quoted

_UNITS = "time|date|year|yr|quarter|qtr|month|week|day|hour|minute|second|step|period|visit|wave"
_TIME_NAME = re.compile(rf"(?i:t|datetime|timestamp|timepoint|(.*[\W_])?({_UNITS})([\W_].*)?)")
_NUMBERED = re.compile(rf"(?i:^(?:[tvw]|{_UNITS})[\W_]?(\d+)$)")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{4}}[-/]\d\d?|\d\d?[-/]\d{{4}}|\d{{4}}(-?Q[1-4]|-W\d\d-1)"
    rf"|(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d)?\d\d)([ T,].*)?"
    rf"|([a-z]+,? )?(\d+\w{{0,2}}[-/ ]?)?{_MONTH}[-/, ]*\d.*|\d{{4}}[-/ ]?{_MONTH}",
    re.IGNORECASE,
)
_RESPELLINGS = {
    r"^(\d{4})\W?Q([1-4])$": r"\1Q\2",
    r"^Q([1-4])\W?(\d{4})$": r"\2Q\1",
    r"^([1-4])Q\W?(\d{4})$": r"\2Q\1",
    r"^(\d{4})\W?M(\d\d?)$": r"\1-\2",
    r"^(\d{4})-?W(\d\d)$": r"\1-W\2-1",
}
_PACKED = r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)?$"  # 20200325 and 202003
# pandas guesses none of these.
_FORMATS = [
    *("%G-W%V-%u", "%b-%y", "%b %y", "%d-%b-%y"),
    *(
        mark.join(fields) + clock
        for fields in (("%m", "%d", "%y"), ("%d", "%m", "%y"))
        for mark in "/-."
        for clock in ("", " %H:%M", " %H:%M:%S")
    ),
]
_YEARS = 1800, 2100
_LATEST = 2040  # a year of two digits beyond this may be of the century before


def is_time_name(label: object) -> bool:
    return bool(_TIME_NAME.fullmatch(key(label)))


def readings(labels: pd.Index) -> list[pd.Index]:
    """Each way to take the labels for times: as a DatetimeIndex, or as numbers. Empty if they are none."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    if isinstance(labels, pd.DatetimeIndex):
        return [labels]
    if isinstance(labels, pd.PeriodIndex):
        return [labels.to_timestamp()]
    if isinstance(labels, pd.TimedeltaIndex):
        return [labels.total_seconds()]
    named, numeric = is_time_name(labels.name), labels.dtype.kind in "iuf"
    if numeric and not named:
        years = labels.name is None and labels.dtype.kind != "f" and _YEARS[0] <= labels.min()
        return [labels] * bool(years and labels.max() <= _YEARS[1])
    text = pd.Index([*map(key, labels)], dtype=object)
    if named and text.str.match(_PACKED).all():
        text = text.str.replace(_PACKED, r"\1-\2-\3", regex=True).str.rstrip("-")
    elif numeric:
        return [labels]
    if not (numbers := text.str.extract(_NUMBERED, expand=False)).hasnans and (
        named or (labels.name is None and text.str.match(r"\D\D").all())
    ):
        return [numbers.astype(float)]
    for spelling, plain in _RESPELLINGS.items():
        text = text.str.replace(spelling, plain, regex=True, flags=re.IGNORECASE)
    if 2 * np.count_nonzero(dated := text.str.fullmatch(_DATE)) <= len(text):
        return []
    if found := _parsed(text) if dated.all() else []:
        return found
    raise InputError(
        f"lags needs the rows' dates, but not all can be read in one format: see "
        f"{quoted(key(labels[np.argmin(dated)]))}. Write them like 2020-03-25, or leave them out."
    )


def _parsed(text: pd.Index) -> list[pd.Index]:
    """The dates under each format that fits them all, since 03/04/2020 may be in March or in April."""

    def under(form: str) -> pd.DatetimeIndex:
        return pd.to_datetime(text, format=form, utc=True, errors="coerce").tz_localize(None)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns of the very doubt that is settled here
        if re.match(r"\d{4}-\d\d-", text[0]) and not (dates := under("ISO8601")).hasnans:
            return [dates]
        guesses = {guess_datetime_format(text[k], dayfirst=first) for k in (0, -1) for first in (False, True)}
        forms = [form for form in guesses if form and not re.match("%Y.?%d", form)] + _FORMATS
        found: list[pd.Index] = []
        for form in sorted(forms):
            if pd.notna(pd.to_datetime(text[0], format=form, errors="coerce")):
                dates = under(form)
                earlier = dates.where(dates.year <= _LATEST, dates - pd.DateOffset(years=100))
                found += [] if dates.hasnans else [earlier if "%y" in form else dates]
        if not found and not re.match(r"\d\d?[-/.]\d\d?[-/.]", text[0]):
            found = [] if (dates := under("mixed")).hasnans else [dates]
    return found


def assembled(parts: dict[str, pd.Index]) -> list[pd.Index]:
    """As `readings`, from columns such as year and month, by their names in lower case."""
    fields = {name: np.asarray(part) for name, part in parts.items() if part.dtype.kind in "iuf"}
    if "quarter" in fields:
        fields = {"month": 3 * fields.pop("quarter")} | fields
    if not {"year", "month"} <= {*fields}:
        return []
    dates = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame({"day": 1, **fields}), errors="coerce"))
    return [] if dates.hasnans else [dates]
