"""Resumable results: a CSV file that gains rows as trials finish."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from qdagx_torch._files import replacing

Row = Mapping[str, Any]


class Ledger:
    """The rows at `path`, each marked by the key of the trial that gave it.

    Keys are compared as text. They should hold every setting that changes a result, so that a run with
    other settings neither reuses nor reports these rows.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._rows = pd.read_csv(path, dtype=str, keep_default_na=False) if path.exists() else pd.DataFrame()

    def __contains__(self, key: Row) -> bool:
        return bool(self._matches(key).any())

    def add(self, key: Row, rows: Iterable[Row]) -> None:
        """Record one trial, in place of any with its key. An interruption cannot leave half of it."""
        new = pd.DataFrame([{name: _text(value) for name, value in {**key, **row}.items()} for row in rows])
        self._rows = pd.concat([self._rows[~self._matches(key)], new], ignore_index=True).fillna("")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.path) as stream:
            self._rows.to_csv(stream, index=False)

    def select(self, keys: Iterable[Row]) -> pd.DataFrame:
        """The rows of these trials, with numbers as numbers."""
        rows = pd.concat([self._rows[self._matches(key)] for key in keys], ignore_index=True)
        return rows.mask(rows == "").dropna(axis=1, how="all").apply(_numbers)

    def _matches(self, key: Row) -> pd.Series:
        return (self._rows.reindex(columns=list(key)) == [_text(value) for value in key.values()]).all(axis=1)


@dataclass(frozen=True)
class Trial:
    """Some fits, given as `fit`'s arguments, and the function of those fits that gives the trial's rows."""

    key: Row
    jobs: Sequence[Row]
    score: Callable[..., Iterable[Row]]


def run_trials(
    trials: Sequence[Trial], ledger: Ledger, fit_many: Callable[[list[Row]], Iterable[tuple[int, Any]]]
) -> pd.DataFrame:
    """Run the trials that the ledger lacks, and return the rows of all."""
    pending = [trial for trial in trials if trial.key not in ledger]
    for trial in pending:
        if not trial.jobs:
            ledger.add(trial.key, trial.score())
    owners = [number for number, trial in enumerate(pending) for _ in trial.jobs]
    arrived: dict[int, dict[int, Any]] = {}
    for index, fit in fit_many([job for trial in pending for job in trial.jobs]) if owners else ():
        trial, fits = pending[owners[index]], arrived.setdefault(owners[index], {})
        fits[index] = fit
        if len(fits) == len(trial.jobs):
            ledger.add(trial.key, trial.score(*(fits.pop(job) for job in sorted(fits))))
    return ledger.select(trial.key for trial in trials)


def _text(value: object) -> str:
    if isinstance(value, float):
        return "" if value != value else f"{value:.6g}"
    return str(value)


def _numbers(column: pd.Series) -> pd.Series:
    try:
        return pd.to_numeric(column)
    except ValueError:
        return column
