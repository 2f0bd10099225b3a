"""Giving each column its type, numbers or categories, and finding the cells that do not fit."""

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import is_missing, is_number, is_text, key, with_numbers
from .messages import listing, quoted
from .rows import row_name

_LARGEST = 1e150  # its square is still a float64
_NUMERIC_CODES = 10  # more different numbers than this among words are measurements, not codes


def numeric_frame(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """A float64 copy, with NaN where a value is missing."""
    coded = {label: object for label, dtype in frame.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)}
    frame = with_numbers(frame.astype(coded), name)
    for _, column in frame.items():
        _check_numbers(column, name, "This column must hold numbers: correct the cell or remove the column.")
    return frame


def mixed_frame(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """A copy with float64 and categorical columns, with NaN where a value is missing."""
    frame = with_numbers(frame, name)
    for k, (_, column) in enumerate(list(frame.items())):
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame.isetitem(k, as_categories(column, [*dict.fromkeys(map(key, column.cat.categories))]))
        elif pd.api.types.is_string_dtype(column.dtype) and _holds_categories(column):
            frame.isetitem(k, as_categories(column, sorted({*map(key, column)})))
        else:
            remedy = (
                "Correct the cell, or leave it empty if it is missing. If the column holds categories, "
                'start each with a letter or use astype("category").'
            )
            _check_numbers(column, name, remedy)
    return frame


def as_categories(column: pd.Series, categories: list[str]) -> pd.Categorical:
    """The column under the given categories. A cell that is none of them becomes missing."""
    known = pd.Index([category for category in categories if not is_missing(category)])
    codes = known.get_indexer([None if is_missing(cell) else key(cell) for cell in column])
    return pd.Categorical.from_codes(codes, categories=known)


def missing_counts(frame: pd.DataFrame, name: str) -> str:
    """How many values each column lacks, worst first. Empty if none does."""
    absent = frame.isna().to_numpy(dtype=bool)
    counts = absent.sum(axis=0)
    if not counts.any():
        return ""
    worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    columns = listing(worst, lambda k: f"{counts[k]} in column {quoted(frame.columns[k])}")
    first = row_name(frame.index, int(absent.any(axis=1).argmax()))
    return f"Missing values in {name}: {columns}; the first is in {first}."


def _holds_categories(column: pd.Series) -> bool:
    return is_text(column) and len({key(cell) for cell in column if is_number(cell)}) <= _NUMERIC_CODES


def _check_numbers(column: pd.Series, name: str, remedy: str) -> None:
    where = f"Column {quoted(column.name)} of {name}"
    if column.dtype.kind in "cmM":
        raise InputError(f"{where} has type {column.dtype}. Convert it to real numbers or remove it.")
    if column.dtype != float:
        cells = column.tolist()
        rows = [row for row, cell in enumerate(cells) if not (isinstance(cell, float) or is_missing(cell))]
        rows.sort(key=lambda row: is_number(cells[row]))
        others = f", and {len(rows) - 1} more cells of text" if len(rows) > 1 else ""
        found = f"{quoted(cells[rows[0]])} in {row_name(column.index, rows[0])}"
        raise InputError(f"{where} has text that is not a number: {found}{others}. {remedy}")
    if len(huge := np.flatnonzero(np.abs(column.to_numpy()) > _LARGEST)):
        value = column.iloc[huge[0]]
        fault = "an infinite value" if np.isinf(value) else f"a value too large to compute with, {value:g},"
        raise InputError(
            f"{where} has {fault} in {row_name(column.index, huge[0])} ({len(huge)} in all). "
            "Correct it, or mark it as missing."
        )
