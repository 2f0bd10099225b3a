"""Finding the column that labels the individuals. docs/data.md gives the rules in their order.

`with_ids` judges one table by its columns' names and contents. `with_shared_ids` then overrules that if some
column of each table holds the same values, and `without_spare_ids` drops any second column of IDs.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .cells import NO_IDS, as_text, has_ids, is_missing, is_text, key, keys
from .messages import RESPONSES, quoted, warn

_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|ids|identifier|barcode)"
    r"|(patient|sample|subject|individual|participant|person|case|donor|specimen|record|obs|row)"
    r"[\W_]?(id|no\.?|nr\.?|number|names?)?|[eips]id|iid|mrn|seqn)|.*[a-z]I[Dd]"
)
ACCESSION = re.compile(  # of a sample in a public repository
    r"(TCGA|TARGET|GTEX)[-._]\w{2,5}[-._]\w.*|(GSM|[SED]R[RXS]|SAMN|SAMEA)\d+|(ACH|C3[LN]|MB)[-.]\d{4,}.*"
    r"|P[-.]\d{7}.*"
)
_ROW_NUMBER = re.compile(  # R's read.csv calls an unnamed column X, and its fread V1
    r"None|index|idx|level_0|obs|X|V1|#|row[\W_]?(id|no\.?|nr\.?|num(ber)?|names?)?", re.IGNORECASE
)
UNNAMED = re.compile(r"|Unnamed: 0(\.\d+)?|\.\.\.1")  # as R and pandas write it, and as they read it back
_MEASUREMENT = re.compile(r"[^\w#]{0,3}\d+[.,]\d+\D{0,8}|[$\N{EURO SIGN}\N{POUND SIGN}] ?[\d,]+")
FEW = 5  # fewer different values may be shared by chance
_SAMPLED_ROWS = 200
_COMPARED_ROWS = 20_000
_WHOLE = re.compile(r"[0-9]+")


@dataclass(frozen=True)
class Table:
    """A table whose cells are not checked yet. It may share memory with the caller's, so it is only read.

    Attributes:
        frame: Indexed by the IDs, if there are any.
        name: What messages call it.
        row_numbers: The integer index that the table came with, by which pandas would align it.
        labelled: False for an array, whose labels are only positions.
        settled: The user has said which column holds the IDs, or that none does.
        upright: The rows are known to be the individuals.
    """

    frame: pd.DataFrame
    name: str
    row_numbers: pd.Index | None
    labelled: bool
    settled: bool = False
    upright: bool = False

    @property
    def ids(self) -> pd.Index | None:
        return self.frame.index if has_ids(self.frame.index) else None

    def indexed_by(self, position: int | None) -> "Table":
        return self if position is None else replace(self, frame=index_by(self.frame, position))


def is_id_name(label: Any) -> bool:
    # In capitals, PID, SID and the like are as likely to be genes.
    return bool(_ID_NAME.fullmatch(key(label))) and not re.fullmatch(r"[EIPS]ID", key(label))


def counts_rows(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def mostly(pattern: re.Pattern[str], labels: Collection[Any], share: float = 0.5) -> bool:
    return sum(bool(pattern.fullmatch(key(label))) for label in labels) > share * len(labels)


def with_ids(
    frame: pd.DataFrame, *, categories: bool | None, data: Collection[str] = (), id_name: Hashable = None
) -> pd.DataFrame:
    """The frame with its ID column, if it has one, moved to the index.

    Args:
        categories: Whether a few repeated values under a name like `donor_id` may be data. None if the rows
            are variables, whose names may repeat at will.
        data: The keys of columns that are known to be data.
        id_name: What the IDs are called in the other table.
    """
    while frame.shape[1] and UNNAMED.fullmatch(key(frame.columns[0])) and is_label(frame.iloc[:, 0]):
        frame = index_by(frame, 0)
    if frame.index.name == NO_IDS:
        return frame
    free = [(k, label) for k, label in enumerate(frame.columns) if key(label) not in data]
    if has_ids(frame.index):
        for k, label in free:
            if label == frame.index.name and keys(frame.iloc[:, k]).equals(keys(frame.index)):
                return index_by(frame, k)
        return frame
    repeating = None
    for k, label in free:
        if id_name is not None and label == id_name:
            return index_by(frame, k)
        named = is_id_name(label) or (key(label).lower() == "index" and not _may_be_count(frame.iloc[:, k]))
        if not (is_label(frame.iloc[:, k]) if named else k == 0 and _is_spelled_label(frame.iloc[:, 0])):
            continue
        top = as_text(frame.iloc[:_COMPARED_ROWS, k])
        different = top.nunique(dropna=False) / max(1, len(top))  # the share of distinct values
        if different == 1 or categories is None:
            return index_by(frame, k)
        if repeating is None and different > (0.8 if not named else 0.5 if categories else 0):
            repeating = k  # it is refused later, unless it is a patient's ID beside that of the sample
    return frame if repeating is None else index_by(frame, repeating)


def _may_be_count(column: pd.Series) -> bool:
    """Whether whole numbers are unlike those that number rows: neither rising nor too close for chance."""
    texts = [key(cell) for cell in column if not is_missing(cell)]
    if not texts or not all(map(_WHOLE.fullmatch, texts)):
        return False
    values = np.array(texts, dtype=float)
    n, steps = len(values), np.diff(values)
    if (steps > 0).all() or 2 * np.count_nonzero(steps == 1) > n:
        return False
    return len(np.unique(values)) < n or np.ptp(values) > max(n - 1, chance_span(n))


def chance_span(n: int) -> float:
    """The range r below which n counts are all different with a chance under 0.001: exp(-n^2 / 2r)."""
    return n * n / 14


def index_by(frame: pd.DataFrame, position: int) -> pd.DataFrame:
    """The frame with one column as its index. IDs become integers only if that keeps their spelling."""
    label = frame.columns[position]
    ids = as_text(frame.iloc[:, position])
    if ids.str.fullmatch("0|[1-9][0-9]{0,17}", na=False).all():
        ids = ids.astype("int64")
    rest = frame.iloc[:, [k for k in range(frame.shape[1]) if k != position]]
    name = None if UNNAMED.fullmatch(key(label)) else label
    return rest.set_axis(pd.Index(ids).infer_objects().rename(name), axis=0)


def is_label(column: Collection[Any]) -> bool:
    """Text or whole numbers."""
    if is_text(column):
        return True
    texts = as_text(pd.Series(column)).dropna()
    return len(texts) > 0 and bool(texts.str.fullmatch(_WHOLE.pattern).all())


def _is_spelled_label(column: pd.Series) -> bool:
    """Text, or whole numbers padded with zeros. Numbers with units, such as 3.1 mg, are neither."""
    if column.dtype.kind != "O" or mostly(_MEASUREMENT, column.iloc[:_SAMPLED_ROWS]):
        return False
    return is_text(column) or (is_label(column) and as_text(column).str.match("0[0-9]", na=False).any())


class _Candidate(NamedTuple):
    """A table's IDs, or a column that could take their place."""

    position: int | None  # None for the index
    label: Hashable
    values: frozenset[str]  # its keys, without leading zeros
    distinct: bool  # hardly a value repeats
    certain: bool  # it cannot be a measurement: it is the index or text, or it is named like an ID


def with_shared_ids(
    y: Table, x: Table, in_y: Collection[str], in_x: Collection[str], id_name: Hashable = None
) -> tuple[Table, Table]:
    """Both tables indexed by the columns in which they hold the same IDs, wherever those stand.

    Args:
        in_y, in_x: The keys of columns that are known to be data.
        id_name: What the IDs were called in the fit, if these are new individuals.
    """
    if not (y.labelled and x.labelled):
        return y, x
    if y.ids is not None and x.ids is not None and not (is_bare(y.ids) or is_bare(x.ids)):
        shared = keys(y.ids).intersection(keys(x.ids))
        if 2 * len(shared) >= min(len(y.ids), len(x.ids)):
            return y, x
    pair = _best_pair(_candidates(y, x, in_y), _candidates(x, y, in_x), y.frame.shape[1], id_name)
    if pair is None:
        return y, x
    left, right = pair
    alike = _name(left.label) == _name(right.label)
    if alike and not (left.certain or right.certain):
        column = y.frame.iloc[:, left.position or 0]
        if not is_label(column) and keys(column).equals(keys(x.frame.iloc[:, right.position or 0])):
            return y, x  # the same measurements in the same order are a copy
        alike = (
            left.label == id_name or left.position == 0 or (is_label(column) and not _may_be_count(column))
        )
    for table, found in ((y, left), (x, right)):
        if not (found.certain or alike):
            warn(
                f"Column {quoted(found.label)} of {table.name} is taken as IDs: it holds those of the other "
                "table. If it is data, use read_table(id_column=False) (--no-id-column, --no-x-id-column)."
            )
            break
    y, x = y.indexed_by(left.position), x.indexed_by(right.position)
    return _padded_like(y, x, left), _padded_like(x, y, right)


def _name(label: Hashable) -> str:
    return re.sub(r"[\W_]", "", key(label)).lower()


def _candidates(table: Table, other: Table, data: Collection[str]) -> list[_Candidate]:
    """The table's IDs so far, its columns of text, and those of numbers that hardly repeat a value."""

    def candidate(position: int | None, label: Hashable, cells: Iterable[Any], certain: bool) -> _Candidate:
        texts = keys(cell for cell in cells if not is_missing(cell))
        # Read as numbers, 007 has become 7.
        values = frozenset((text.lstrip("0") or "0") if text.isdecimal() else text for text in texts)
        distinct = len(table.frame) - len(values) <= len(values) // 20
        return _Candidate(position, label, values, distinct, certain)

    found = [] if table.ids is None else [candidate(None, table.ids.name, table.ids, True)]
    if table.settled:
        return found
    names = {*map(_name, [other.frame.index.name, *other.frame.columns])}
    for k, (label, column) in enumerate(table.frame.items()):
        if key(label) in data or "rank" in _name(label):
            continue
        if column.dtype.kind not in "biuf" or is_id_name(label):
            found.append(candidate(k, label, column, is_id_name(label) or is_text(column)))
            continue
        values = column.dropna().to_numpy(float)
        plausible = _name(label) in names or (values == values.round()).all()
        if plausible and column.nunique() > 0.9 * len(column):
            found.append(candidate(k, label, column, False))
    return found


def _best_pair(
    lefts: list[_Candidate], rights: list[_Candidate], width: int, id_name: Hashable
) -> tuple[_Candidate, _Candidate] | None:
    """The two candidates that share most, if that is too much for chance."""
    holders = defaultdict(list)
    for k, right in enumerate(rights):
        for value in right.values if right.distinct or right.certain else ():
            holders[value].append(k)
    pairs = []
    for left in (left for left in lefts if left.distinct or left.certain):
        for k, shared in Counter(k for value in left.values for k in holders.get(value, ())).items():
            if _is_match(left, rights[k], shared, id_name):
                pairs.append((left, rights[k], shared))
    # Several columns of numbers in both tables are copies of measurements, or ranks.
    numeric = [pair for pair in pairs if not (pair[0].certain or pair[1].certain)]
    if len(numeric) > 1:
        leading = [pair for pair in numeric if pair[0].position == pair[1].position == 0]
        pairs = [pair for pair in pairs if pair not in numeric] + leading * (2 * len(numeric) <= width)

    def merit(pair: tuple[_Candidate, _Candidate, int]) -> tuple[Any, ...]:
        left, right, shared = pair
        bare = any(side.position is None and _ROW_NUMBER.fullmatch(key(side.label)) for side in (left, right))
        return left.distinct and right.distinct, not bare, shared, _name(left.label) == _name(right.label)

    return max(pairs, key=merit)[:2] if pairs else None


def _is_match(left: _Candidate, right: _Candidate, shared: int, id_name: Hashable) -> bool:
    """Whether `shared` values make two candidates the same IDs. Columns that may be data need more."""
    fewest, sides = min(len(left.values), len(right.values)), (left, right)
    alike, ranks = _name(left.label) == _name(right.label), _are_ranks(left) or _are_ranks(right)
    if alike and id_name is not None and left.label == id_name:
        return True
    if not (left.distinct and right.distinct):  # IDs with repeats are better refused than passed over
        index, column = sides if left.position is None else sides[::-1]
        return index.position is None and is_id_name(column.label) and 2 * shared > len(index.values)
    if alike or (left.certain and right.certain and not ranks):
        return shared >= max(fewest / 2, min(fewest, 2 * FEW), 3)
    # A rank holds the same numbers as IDs that count from 1, so it must at least lead its table.
    leads = all(side.certain or side.position == 0 for side in sides) and (left.certain or right.certain)
    return (leads or not ranks) and shared >= max(0.9 * fewest, FEW if leads else 2 * FEW)


def _are_ranks(column: _Candidate) -> bool:
    return column.values <= {*map(str, range(len(column.values) + 1))}


def _padded_like(table: Table, other: Table, ids: _Candidate) -> Table:
    """IDs that were read as a column of numbers, with the leading zeros that they have in the other table."""
    index, others = table.frame.index, keys(other.frame.index)
    was_column = ids.position is not None or not (index.name is None or is_id_name(index.name))
    if not was_column or index.dtype.kind not in "iu" or not others.str.fullmatch(r"0\d+").any():
        return table
    padded = keys(index).str.zfill(others.str.len().min()).rename(index.name)
    return replace(table, frame=table.frame.set_axis(padded, axis=0))


def without_spare_ids(table: Table, data: Collection[str]) -> Table:
    """The table without the columns that name its individuals once more, and that could not be fitted."""
    frame, n = table.frame, len(table.frame)
    by_sample = frame.index.name == "SAMPLE_ID" and "PATIENT_ID" in frame and "PATIENT_ID" not in data
    spare = ["PATIENT_ID"] if by_sample else []  # as in cBioPortal, however many samples a patient has
    for k in np.flatnonzero([dtype.kind == "O" for dtype in frame.dtypes]):
        label, column = frame.columns[k], frame.iloc[:, k]
        if key(label) in data or not is_text(column):
            continue
        different = as_text(column).nunique()
        if table.ids is None:  # no response is text that differs in each row
            if table.name == RESPONSES and not table.settled and different == n and _is_spelled_label(column):
                return without_spare_ids(table.indexed_by(int(k)), data)
        elif 2 * different > n and (is_id_name(label) or mostly(ACCESSION, column)):
            spare.append(label)
    return replace(table, frame=frame.drop(columns=spare)) if spare else table


def is_bare(index: pd.Index) -> bool:
    """Whether the labels are mere row numbers, which a table loses when it is renumbered."""
    return bool(_ROW_NUMBER.fullmatch(key(index.name))) and all(map(_WHOLE.fullmatch, map(key, index)))
