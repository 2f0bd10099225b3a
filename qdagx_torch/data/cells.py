"""What a cell holds (a number, a word or nothing), and so whether a column is of numbers or categories."""

import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .messages import COVARIATES, RESPONSES, listing, quoted

NO_IDS = "row"  # an index of this name only counts the rows, and no column is to be taken for the IDs
_MISSING = re.compile(
    r"|n/?a|n\.a\.|-?nan|<na>|null|\\n|\.|'--|#(n/a|na|nv|null!|div/0!|value!|num!|ref!|name\?)"
    r"|\[(not (available|applicable|evaluated|reported)|unknown|discrepancy|pending)\]",
    re.IGNORECASE,
)
# Among words these are categories: a treatment of "None", a receptor status of "-".
_MISSING_AMONG_NUMBERS = {"none", "missing", "unknown", "-", "--", "?", "*", "\N{EN DASH}", "\N{EM DASH}"}
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_PLAIN_CHARACTERS = re.compile(r"[0-9.eE+-]*")
_MINUS = "\N{MINUS SIGN}\N{EN DASH}"
_LARGEST = 1e150  # its square is still a float64
_NUMERIC_CODES = 10  # more different numbers than this among words are measurements, not codes
_LIMIT = re.compile(
    r"(?P<bound>[<>\N{LESS-THAN OR EQUAL TO}\N{GREATER-THAN OR EQUAL TO}]=? ?[\d.,]+\D{0,8}|n\.?d\.?)"
    r"|\W*((below|above|under) )?([lu]?lo[dq]|[lm]?dl|b(dl|lq|ql|ld|lo[dq])|oor)\W*"
    r"|(below|above|under) .*(detection|limit|range).*|(not |non-?|un)detect.*|undetermined",
    re.IGNORECASE,
)
_TIME = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d[\d:.]*(Z|[-+][\d:]+)?)?")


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
    return pd.api.types.is_scalar(cell) and bool(pd.isna(cell))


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
    if _plain_numbers(cells) is not None:
        return False
    numbers = sum(map(is_number, cells))
    return sum(map(is_word, cells)) > numbers if numbers else not all(map(is_missing, cells))


def key(label: Any) -> str:
    """A label as text, so that 7, 7.0 and "7" from different files name the same thing."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label).strip()


def keys(labels: Iterable[Any]) -> pd.Index:
    """The keys of rows' labels. A moment has one key, in any time zone, as a date or as text."""

    def row_key(label: Any) -> str:
        if isinstance(label, tuple):
            return joined(label)
        if not _TIME.fullmatch(text := key(label)):
            return text
        try:
            moment = pd.Timestamp(text)
        except ValueError:
            return text
        return str(moment.tz_convert("UTC") if moment.tz else moment)

    return pd.Index([row_key(label) for label in labels], dtype=object)


def joined(levels: tuple[Any, ...]) -> str:
    """The one label of a row that has several levels of labels."""
    return "_".join(map(key, levels))


def with_joined_labels(table: Any) -> Any:
    """A DataFrame or Series with one label for each row, as a fit's individuals have."""
    return table.set_axis([*map(joined, table.index)]) if isinstance(table.index, pd.MultiIndex) else table


def has_ids(index: pd.Index) -> bool:
    """Whether an index names the individuals, unlike the row numbers that pandas makes up."""
    return index.name != NO_IDS and (index.name is not None or index.dtype.kind not in "iu")


def row_name(index: pd.Index, position: int) -> str:
    counted = not has_ids(index) and index[position] == position
    return f"row {position} (counting from 0)" if counted else f"row {quoted(index[position])}"


def with_numbers(
    frame: pd.DataFrame, name: str, decimal: str | None = None, *, doubt_points: bool = False
) -> pd.DataFrame:
    """A copy whose columns of numbers are float64, however they were typed or spelled.

    A stray word stays in its column, which is then of objects. Text and categories are left as they are.
    With `doubt_points`, 1.234 needs other cells to show that the point marks decimals, as 1,234 always does.
    """
    if (numbers := _plain_frame(frame, decimal is None and not doubt_points)) is not None:
        return pd.DataFrame(numbers, index=frame.index, columns=frame.columns)
    columns = [column for _, column in frame.items()]
    spelled = {
        k: _spellings(column)
        for k, column in enumerate(columns)
        if pd.api.types.is_string_dtype(column.dtype) and not is_text(column.tolist())
    }
    elsewhere = {kind for spellings in spelled.values() for kind in spellings} & set(_NUMBER)
    for k, column in enumerate(columns):
        if k in spelled:
            where = f"Column {quoted(column.name)} of {name}"
            columns[k] = _parsed(column, decimal or _decimal_mark(spelled[k], elsewhere, doubt_points, where))
        elif column.dtype.kind in "biuf":
            columns[k] = pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    result = pd.DataFrame({k: column.array for k, column in enumerate(columns)}, index=frame.index, copy=True)
    return result.set_axis(frame.columns, axis=1)


def _plain_frame(frame: pd.DataFrame, points: bool) -> np.ndarray | None:
    """The fast way for a table of nothing but numbers, since going by column takes seconds for a genome."""
    kinds = {dtype.kind if isinstance(dtype, np.dtype) else "" for dtype in frame.dtypes}
    if kinds <= set("biuf"):
        return frame.to_numpy(dtype=float, copy=True)
    numbers = _plain_numbers(frame.to_numpy().ravel().tolist()) if points and kinds == {"O"} else None
    return None if numbers is None else numbers.reshape(frame.shape)


def _plain_numbers(cells: list[Any]) -> np.ndarray | None:
    """The fast way for the usual column, in which every cell is spelled as Python would."""
    try:
        return np.array(cells, dtype=float) if _PLAIN_CHARACTERS.fullmatch("".join(cells)) else None
    except (TypeError, ValueError):
        return None


def _spellings(column: pd.Series) -> dict[str, str]:
    """An example of each kind of number in the column.

    The kinds are "." and "," where that mark must be the decimal one, "1.234" and "1,234" where it need not
    be, and "both" for a number with both marks.
    """
    cells = [cell.strip() for cell in column.tolist() if isinstance(cell, str)]
    no_commas = "," not in "".join(cells)
    examples: dict[str, str] = {}
    for cell in cells:
        if "," in cell or "." in cell:
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if fits:
                examples.setdefault(fits[0] if len(fits) == 1 else "1,234" if "," in cell else "1.234", cell)
            if fits and "," in cell and "." in cell:
                examples["both"] = cell
            if no_commas and "." in examples:
                break
    return examples


def _decimal_mark(examples: dict[str, str], elsewhere: set[str], doubt_points: bool, where: str) -> str:
    own = set(examples) & set(_NUMBER)
    if len(own) == 2:
        raise InputError(
            f"{where} mixes decimal marks: {quoted(examples['.'])} and {quoted(examples[','])}. Use one."
        )
    if own:
        mark = own.pop()
        # Among 0.5 and 2.25, a 1,234 is as likely a slip of the finger as a thousand.
        doubtful = None if "both" in examples else examples.get("1,234" if mark == "." else "1.234")
    elif len(elsewhere) == 1:
        mark, doubtful = next(iter(elsewhere)), None
    else:
        mark, doubtful = ".", examples.get("1,234") or (examples.get("1.234") if doubt_points else None)
    if doubtful:
        raise InputError(
            f"{where} holds {quoted(doubtful)}, whose mark may stand for decimals or for thousands. "
            'Give the decimal mark: read_table(decimal=",") or "." (--decimal, --x-decimal).'
        )
    return mark


def _parsed(column: pd.Series, mark: str) -> pd.Series:
    def parse(cell: Any) -> Any:
        if isinstance(cell, str) and _NUMBER[mark].fullmatch(cell.strip()):
            return float(cell.translate(_PLAIN[mark]))
        if is_number(cell):
            return cell if isinstance(cell, str) else float(cell)
        return cell if is_word(cell) else np.nan

    if mark == "." and (numbers := _plain_numbers(column.tolist())) is not None:
        return pd.Series(numbers)
    cells = [parse(cell) for cell in column.tolist()]
    return pd.Series(cells, dtype=float if all(isinstance(cell, float) for cell in cells) else object)


def numeric_frame(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """A float64 copy, with NaN where a value is missing."""
    coded = {label: object for label, dtype in frame.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)}
    frame = with_numbers(frame.astype(coded) if coded else frame, name)
    remedy = "This column must hold numbers: correct the cell or remove the column."
    if name == RESPONSES:
        remedy += f" A column of categories belongs in {COVARIATES}."
    for _, column in frame.items():
        _check_numbers(column, name, remedy)
    return frame


def mixed_frame(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """A copy with float64 and categorical columns, with NaN where a value is missing."""
    frame = with_numbers(frame, name)
    for k, (_, column) in enumerate(list(frame.items())):
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame.isetitem(k, as_categories(column, [*dict.fromkeys(map(key, column.cat.categories))]))
        elif pd.api.types.is_string_dtype(column.dtype) and _holds_categories(column):
            words = {key(cell) for cell in column if not is_missing(cell)}
            if len(words) > 2 and "**" not in words:  # a lone star is a gap, unless it is a flag or a rating
                words.discard("*")
            frame.isetitem(k, as_categories(column, sorted(words)))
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
    """Unlike measurements, of which any share may be words such as <LOD."""
    if not is_text(column):
        return False
    numbers = [key(cell) for cell in column if is_number(cell)]
    different = set(numbers)
    if len(different) > _NUMERIC_CODES or len(different) > max(2, len(numbers) / 2):
        return False
    codes = all(number.isdecimal() and int(number) <= _NUMERIC_CODES for number in different)
    limits = filter(None, (_LIMIT.fullmatch(key(cell)) for cell in column))
    return not numbers or all(codes and limit["bound"] for limit in limits)  # 0, 1, 2 and >2 are categories


def _check_numbers(column: pd.Series, name: str, remedy: str) -> None:
    where = f"Column {quoted(column.name)} of {name}"
    if column.dtype.kind in "cmM":
        raise InputError(f"{where} has type {column.dtype}. Convert it to real numbers or remove it.")
    if column.dtype != float:
        cells = column.tolist()
        rows = [row for row, cell in enumerate(cells) if not (isinstance(cell, float) or is_missing(cell))]
        rows = [row for row in rows if is_word(cells[row])] or rows
        if _LIMIT.fullmatch(key(cells[rows[0]])):
            remedy = f"Give a value beyond a limit of detection as a number, such as half of it. {remedy}"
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
