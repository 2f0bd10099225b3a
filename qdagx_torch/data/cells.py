"""What a cell holds (a number, a word or nothing), and so whether a column is of numbers or categories."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .messages import COVARIATES, RESPONSES, listing, quoted, suggestion

NO_IDS = "row"  # an index of this name only counts the rows, and no column is to be taken for the IDs
MISSING = {
    *("", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "null", "\\n", ".", "'--"),
    *("#n/a", "#na", "#nv", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?"),
    *("[not available]", "[not applicable]", "[not evaluated]", "[not reported]"),
    *("[unknown]", "[discrepancy]", "[pending]"),
}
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
_SAMPLED_CELLS = 200
_TIME = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d[\d:.]*(Z|[-+][\d:]+)?)?")


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+)"
    digits = rf"({whole}([{mark}]\d*)?|[{mark}]\d+)(e[-+{_MINUS}]?\d+)?"
    return re.compile(rf"[-+{_MINUS}]?({digits}([{_SPACES}]?%)?|inf|infinity)", re.IGNORECASE | re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN = {
    mark: str.maketrans({mark: ".", **dict.fromkeys(group + _SPACES), **dict.fromkeys(_MINUS, "-")})
    for mark, group in (".,", ",.")
}


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in MISSING
    return pd.api.types.is_scalar(cell) and bool(pd.isna(cell))


def is_number(cell: Any) -> bool:
    """Whether the cell is a number, or spells one with either decimal mark."""
    if isinstance(cell, str):
        return any(pattern.fullmatch(cell.strip()) for pattern in _NUMBER.values())
    return isinstance(cell, Real | Decimal | np.bool_) and not is_missing(cell)


def is_word(cell: Any) -> bool:
    """Whether the cell would be out of place in a column of numbers."""
    return not (is_number(cell) or is_missing(cell) or str(cell).strip().lower() in _MISSING_AMONG_NUMBERS)


def is_limit(cell: Any) -> bool:
    """Whether the cell stands for a value beyond a limit of detection."""
    return bool(_LIMIT.fullmatch(key(cell)))


def is_text(column: Iterable[Any]) -> bool:
    """Whether a column is meant as text, rather than as numbers with a stray word or two."""
    cells = column.array if isinstance(column, pd.Series) else list(column)
    sample = list(cells[:: 1 + len(cells) // _SAMPLED_CELLS])
    filled = [cell for cell in sample if not isinstance(cell, str) or cell.lower() not in MISSING]
    if 2 * len(filled) >= len(sample) and _plain_numbers(filled) is not None:
        return False
    if sample and all(map(is_word, sample)):
        return True
    numbers = sum(map(is_number, cells))
    return sum(map(is_word, cells)) > numbers if numbers else not all(map(is_missing, cells))


def key(label: Any) -> str:
    """A label as text, so that 7, 7.0 and "7" from different files name the same thing."""
    if isinstance(label, (float, np.floating)) and float(label).is_integer():
        return str(int(label))
    return str(label).strip()


def as_text(column: pd.Series) -> pd.Series:
    """The key of each cell, or NaN where it is missing."""
    if pd.api.types.infer_dtype(column) != "string":
        column = pd.Series([None if is_missing(cell) else key(cell) for cell in column], column.index, object)
    text = column.str.strip()
    return text.mask(text.str.lower().isin(MISSING))


def keys(labels: Iterable[Any]) -> pd.Index:
    """The keys of rows' labels. A moment has one key, in any time zone, as a date or as text."""
    labels = labels.tolist() if isinstance(labels, pd.Index | pd.Series) else labels
    texts = (joined(label) if isinstance(label, tuple) else key(label) for label in labels)
    return pd.Index([_moment(text) if _TIME.fullmatch(text) else text for text in texts], dtype=object)


def _moment(text: str) -> str:
    try:
        moment = pd.Timestamp(text)
    except ValueError:
        return text
    return str(moment.tz_convert("UTC") if moment.tz else moment)


def positions(labels: Iterable[Any]) -> dict[str, int]:
    """Each label's position, by its key."""
    return {key(label): k for k, label in enumerate(labels)}


def position_of(label: Any, among: dict[str, int], argument: str, kind: str) -> int:
    """The position of a column that an argument of `fit` names, `among` the `positions` of its kind."""
    if key(label) not in among:
        remedy = suggestion(key(label), among) if among else "Give the covariates too: x (--covariates)."
        raise InputError(f"{argument} names {quoted(label)}, which is no {kind}. {remedy}")
    return among[key(label)]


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
    frame: pd.DataFrame,
    name: str,
    decimal: str | None = None,
    marks: Collection[str] = (),
    doubt_points: bool = False,
) -> pd.DataFrame:
    """A copy whose columns of numbers are float64, however they were spelled, with NaN for a missing mark.

    A stray word stays in its column, which is then of objects.

    Args:
        marks: The decimal marks of the columns that are already parsed.
        doubt_points: 1.234 needs other cells to show that the point marks decimals, as 1,234 always does.
    """
    parsed = np.array([dtype.kind in "biuf" for dtype in frame.dtypes], dtype=bool)
    if parsed.all():
        return pd.DataFrame(frame.to_numpy(float, na_value=np.nan), frame.index, frame.columns, copy=True)
    others = {int(k): frame.iloc[:, k].reset_index(drop=True) for k in np.flatnonzero(~parsed)}
    strings = {k: column for k, column in others.items() if pd.api.types.is_string_dtype(column.dtype)}
    spelled = {k: marks_shown(column.tolist()) for k, column in strings.items() if not is_text(column)}
    elsewhere = {*marks, *(mark for shown in spelled.values() for mark in shown)} & set(_NUMBER)
    for k, column in strings.items():
        if k in spelled:
            where = f"Column {quoted(column.name)} of {name}"
            mark = decimal or _decimal_mark(spelled[k], elsewhere, doubt_points, where)
            others[k] = _parsed(column, mark, where)
        else:
            others[k] = as_text(column)
    numbers = pd.DataFrame(
        frame.loc[:, parsed].to_numpy(float, na_value=np.nan), columns=np.flatnonzero(parsed)
    )
    result = pd.concat([numbers, pd.DataFrame(others)], axis=1).sort_index(axis=1).copy()
    result.index, result.columns = frame.index, frame.columns
    return result


def _plain_numbers(cells: list[Any]) -> np.ndarray | None:
    """The fast way for the usual column, in which every cell is spelled as Python would."""
    try:
        return np.array(cells, dtype=float) if _PLAIN_CHARACTERS.fullmatch("".join(cells)) else None
    except (TypeError, ValueError):
        return None


def marks_shown(column: Iterable[Any]) -> dict[str, str]:
    """An example of each kind of number among the cells.

    The kinds are "." and "," where that mark must be the decimal one, "1.234" and "1,234" where it need not
    be, and "both" for a number with both marks.
    """
    cells = [cell.strip() for cell in column if isinstance(cell, str)]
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
    """The mark that a column's `marks_shown` prove, or else the one that the other columns prove."""
    marks = set(examples) & set(_NUMBER)
    if len(marks) == 2:
        raise InputError(
            f"{where} mixes decimal marks: {quoted(examples['.'])} and {quoted(examples[','])}. Use one."
        )
    if marks:
        mark = marks.pop()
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


def _parsed(column: pd.Series, mark: str, where: str) -> pd.Series:
    def parse(cell: Any) -> Any:
        if isinstance(cell, str) and _NUMBER[mark].fullmatch(cell.strip()):
            plain = cell.translate(_PLAIN[mark]).strip()
            return float(Decimal(plain[:-1]) / 100 if plain.endswith("%") else plain)
        if is_number(cell):
            return cell if isinstance(cell, str) else float(cell)
        return cell if is_word(cell) else np.nan

    given = column.tolist()
    if mark == "." and (numbers := _plain_numbers(given)) is not None:
        return pd.Series(numbers)
    cells = [parse(cell) for cell in given]
    kinds = {
        "%" in str(cell): cell
        for cell, value in zip(given, cells, strict=True)
        if isinstance(value, float) and abs(value) > 0
    }
    if len(kinds) == 2:
        raise InputError(
            f"{where} mixes percentages with plain numbers: {quoted(kinds[True])} and "
            f"{quoted(kinds[False])}. Write all in one way."
        )
    return pd.Series(cells, dtype=float if all(isinstance(cell, float) for cell in cells) else object)


def numeric_frame(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """A float64 copy, with NaN where a value is missing."""
    coded = dict.fromkeys(frame.columns[frame.dtypes == "category"], object)
    frame = with_numbers(frame.astype(coded) if coded else frame, name)
    remedy = "This column must hold numbers: correct the cell or remove the column."
    if name == RESPONSES:
        remedy += (
            " Text may be a response if it has two values, or is an ordered pandas category, and is no ID. "
            f"Any other column of categories belongs in {COVARIATES}."
        )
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
            frame.isetitem(k, as_categories(column, categories_in(column)))
        else:
            remedy = (
                "Correct the cell, or leave it empty if it is missing. If the column holds categories, "
                'start each with a letter or use astype("category").'
            )
            _check_numbers(column, name, remedy)
    return frame


def categories_in(column: pd.Series) -> list[str]:
    """Of words that differ only in case, the commonest stands for all, unless they are genotypes."""
    counts = column.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    if len(counts) > 2 and "**" not in counts:  # a lone star is a gap, unless it is a flag or a rating
        counts = counts.drop("*", errors="ignore")
    folded = [*map(fold_case, counts.index)]
    alleles = len({*folded}) == 1 and len(folded[0]) <= 2  # A and a; or AB, Ab, aB and ab
    kinds: dict[str, str] = {}
    for word, plain in zip(counts.index, folded, strict=True):
        kinds.setdefault(word if alleles or is_genotype(plain) else plain, word)
    return sorted(kinds.values())


def fold_case(word: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", word).casefold().split())


def is_genotype(folded: str) -> bool:
    """Whether a word in lower case is made of pairs of a letter, as Aa, A/a or AaBb are. II is a stage."""
    return folded != "ii" and bool(re.fullmatch(r"(([a-z])[/|]?\2[ ;,]?)+", folded))


def as_categories(column: pd.Series, categories: list[str]) -> pd.Categorical:
    """The column under the given categories, in any case. A cell that is none of them becomes missing."""
    known = pd.Index([category for category in categories if not is_missing(category)])
    folded = Counter(map(fold_case, known))
    exact = {word: k for k, word in enumerate(known)}
    in_any_case = {plain: k for k, plain in enumerate(map(fold_case, known)) if folded[plain] == 1}
    cells, words = pd.factorize(as_text(column))
    codes = [
        exact.get(word, -1 if is_genotype(plain) else in_any_case.get(plain, -1))
        for word, plain in zip(words, map(fold_case, words), strict=True)
    ]
    return pd.Categorical.from_codes(np.array([*codes, -1])[cells], categories=known)


def as_numbers(frame: pd.DataFrame) -> np.ndarray:
    """A copy of float and categorical columns. A category is its code, or -1 where it is missing."""
    frame = frame.copy(deep=False)
    for k in np.flatnonzero(frame.dtypes == "category"):
        frame.isetitem(k, frame.iloc[:, k].cat.codes)
    return np.array(frame, dtype=float, order="C")


def from_numbers(
    numbers: np.ndarray, dtypes: Iterable[Any], index: pd.Index, columns: pd.Index
) -> pd.DataFrame:
    """The inverse of `as_numbers`."""
    typed = {
        k: pd.Categorical.from_codes(column.astype(int), dtype=kind) if kind == "category" else column
        for k, (column, kind) in enumerate(zip(numbers.T, dtypes, strict=True))
    }
    return pd.DataFrame(typed, index=index).set_axis(columns, axis=1)


def without_unused_categories(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy()
    for k in np.flatnonzero(frame.dtypes == "category"):
        frame.isetitem(k, frame.iloc[:, k].cat.remove_unused_categories())
    return frame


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
    """Whether a column holds categories, and not measurements with words such as <LOD among them."""
    if not is_text(column):
        return False
    counts = as_text(column).value_counts()
    numbers = counts[[*map(is_number, counts.index)]]
    if len(numbers) > min(_NUMERIC_CODES, max(2, numbers.sum() / 2)):
        return False
    codes = all(number.isdecimal() and int(number) <= _NUMERIC_CODES for number in numbers.index)
    limits = filter(None, map(_LIMIT.fullmatch, counts.index))
    return numbers.empty or all(codes and limit["bound"] for limit in limits)  # 0, 1, 2 and >2 are categories


def _check_numbers(column: pd.Series, name: str, remedy: str) -> None:
    where = f"Column {quoted(column.name)} of {name}"
    if column.dtype.kind in "cmM":
        raise InputError(f"{where} has type {column.dtype}. Convert it to real numbers or remove it.")
    if column.dtype != float:
        cells = column.tolist()
        rows = [row for row, cell in enumerate(cells) if not (isinstance(cell, float) or is_missing(cell))]
        rows = [row for row in rows if is_word(cells[row])] or rows
        if is_limit(cells[rows[0]]):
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
