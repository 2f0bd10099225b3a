"""What one cell holds: a number, a word or nothing."""

import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .messages import quoted

_MISSING = re.compile(
    r"|n/?a|n\.a\.|-?nan|<na>|null|\\n|\.|'--|#(n/a|na|nv|null!|div/0!|value!|num!|ref!|name\?)"
    r"|\[(not (available|applicable|evaluated|reported)|unknown|discrepancy|pending)\]",
    re.IGNORECASE,
)
# Among words these are categories: a treatment of "None", a receptor status of "-".
_MISSING_AMONG_NUMBERS = {"none", "missing", "unknown", "-", "--", "?", "\N{EN DASH}", "\N{EM DASH}"}
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_MINUS = "\N{MINUS SIGN}\N{EN DASH}"


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+)"
    digits = rf"({whole}([{mark}]\d*)?|[{mark}]\d+)(e[-+{_MINUS}]?\d+)?"
    return re.compile(rf"[-+{_MINUS}]?({digits}|inf|infinity)", re.IGNORECASE | re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN = {
    mark: str.maketrans({mark: ".", **dict.fromkeys(group + _SPACES), **dict.fromkeys(_MINUS, "-")})
    for mark, group in (".,", ",.")
}


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_MISSING.fullmatch(cell.strip()))
    return pd.isna(cell) is True or pd.isna(cell) is np.True_


def is_number(cell: Any) -> bool:
    """Whether the cell is a number, or spells one with either decimal mark."""
    if isinstance(cell, str):
        return any(pattern.fullmatch(cell.strip()) for pattern in _NUMBER.values())
    return isinstance(cell, Real | Decimal | np.bool_) and not is_missing(cell)


def is_word(cell: Any) -> bool:
    """Whether the cell would be out of place in a column of numbers."""
    return not (is_number(cell) or is_missing(cell) or str(cell).strip().lower() in _MISSING_AMONG_NUMBERS)


def is_text(cells: Iterable[Any]) -> bool:
    """Whether a column is meant as text, rather than as numbers with a stray word or two."""
    cells = list(cells)
    numbers = sum(map(is_number, cells))
    return sum(map(is_word, cells)) > numbers if numbers else not all(map(is_missing, cells))


def key(label: Any) -> str:
    """A label as text, so that 7, 7.0 and "7" from different files name the same thing."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label).strip()


def with_numbers(frame: pd.DataFrame, name: str, decimal: str | None = None) -> pd.DataFrame:
    """A copy whose columns of numbers are float64, however they were typed or spelled.

    A stray word stays in its column, which is then of objects. Text and categories are left as they are.
    """
    columns = [column for _, column in frame.items()]
    spelled = {
        k: _marks(column)
        for k, column in enumerate(columns)
        if pd.api.types.is_string_dtype(column.dtype) and not is_text(column)
    }
    elsewhere = {mark for marks in spelled.values() for mark in marks} - {"?"}
    for k, column in enumerate(columns):
        if k in spelled:
            where = f"Column {quoted(column.name)} of {name}"
            columns[k] = _parsed(column, decimal or _decimal_mark(spelled[k], elsewhere, where))
        elif column.dtype.kind in "biuf":
            columns[k] = pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    result = pd.DataFrame({k: column.array for k, column in enumerate(columns)}, index=frame.index, copy=True)
    return result.set_axis(frame.columns, axis=1)


def _marks(column: pd.Series) -> dict[str, str]:
    """A cell that can only be read with each decimal mark, and under "?" one like 1,234."""
    examples: dict[str, str] = {}
    for cell in column.tolist():
        if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in examples)):
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell.strip())]
            if len(fits) == 1:
                examples.setdefault(fits[0], cell)
            elif fits and "," in cell:
                examples.setdefault("?", cell)
    return examples


def _decimal_mark(examples: dict[str, str], elsewhere: set[str], where: str) -> str:
    marks = set(examples) - {"?"}
    if len(marks) == 2:
        raise InputError(
            f"{where} mixes decimal marks: {quoted(examples['.'])} and {quoted(examples[','])}. Use one."
        )
    if len(marks := marks or elsewhere) == 1:
        return next(iter(marks))
    if "?" in examples:
        raise InputError(
            f"{where} holds {quoted(examples['?'])}, whose comma may mark decimals or thousands. "
            'Give the decimal mark: read_table(decimal=",") or "." (--decimal, --x-decimal).'
        )
    return "."


def _parsed(column: pd.Series, mark: str) -> pd.Series:
    def parse(cell: Any) -> Any:
        if isinstance(cell, str) and _NUMBER[mark].fullmatch(cell.strip()):
            return float(cell.translate(_PLAIN[mark]))
        if is_number(cell):
            return cell if isinstance(cell, str) else float(cell)
        return cell if is_word(cell) else np.nan

    cells = [parse(cell) for cell in column.tolist()]
    return pd.Series(cells, dtype=float if all(isinstance(cell, float) for cell in cells) else object)
