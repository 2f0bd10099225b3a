"""Which individual a row is: finding the IDs, and pairing the rows of the responses and the covariates."""

import re
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import NO_IDS, has_ids, is_missing, is_text, key, keys
from .messages import DROP, TRANSPOSE, listing, quoted, warn

_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|ids|identifier|barcode)"
    r"|(patient|sample|subject|individual|participant|person|case|donor|specimen|record|obs|row)"
    r"[\W_]?(id|no\.?|nr\.?|number|names?)?|index|[eips]id|iid|mrn|seqn)|.*[a-z]I[Dd]"
)
_UNNAMED = re.compile(r"|Unnamed: 0(\.\d+)?|\.\.\.1")  # as R and pandas write it, and as they read it back
_MEASUREMENT = re.compile(r"[^\w#]{0,3}(\d+[.,]\d+\D{0,8}|\d+ ?%)|[$\N{EURO SIGN}\N{POUND SIGN}] ?[\d,]+")
_FEWEST_SHARED = 5
_WHOLE = re.compile(r"[0-9]+")


@dataclass(frozen=True)
class Table:
    """A table whose cells are not checked yet. It may share memory with the caller's, so it is only read.

    Attributes:
        frame: Indexed by the IDs, if there are any.
        name: What messages call it.
        row_numbers: The integer index that the table came with, by which pandas would align it.
        labelled: False for an array, whose labels are only positions.
    """

    frame: pd.DataFrame
    name: str
    row_numbers: pd.Index | None
    labelled: bool

    @property
    def ids(self) -> pd.Index | None:
        return self.frame.index if has_ids(self.frame.index) else None


def is_id_name(label: Any) -> bool:
    # In capitals, PID, SID and the like are as likely to be genes.
    return bool(_ID_NAME.fullmatch(key(label))) and not re.fullmatch(r"[EIPS]ID", key(label))


def counts_rows(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def with_ids(
    frame: pd.DataFrame, *, categories: bool, data: Collection[str] = (), id_name: Hashable = None
) -> pd.DataFrame:
    """The frame with its ID column, if it has one, moved to the index.

    Args:
        categories: Whether a column of a few repeated values may be data.
        data: The keys of columns that are known to be data.
        id_name: What the IDs are called in the other table.
    """
    while frame.shape[1] and _UNNAMED.fullmatch(key(frame.columns[0])) and _is_label(frame.iloc[:, 0]):
        frame = index_by(frame, 0)
    if frame.index.name == NO_IDS:
        return frame
    for k, (label, column) in enumerate(frame.items()):
        if key(label) in data:
            continue
        if has_ids(frame.index):
            if label == frame.index.name and [*map(key, column)] == [*map(key, frame.index)]:
                return index_by(frame, k)
        elif id_name is not None and label == id_name:
            return index_by(frame, k)
        elif (is_id_name(label) and _is_label(column)) or (k == 0 and _is_spelled_label(column)):
            is_category = categories and 2 * len({*map(key, column)}) <= len(column)
            if not is_category:
                return index_by(frame, k)
    return frame


def _holds_ids(column: pd.Series, others: Iterable[Any]) -> bool:
    """Whether a column holds labels, nearly all of them different and among the others."""
    shared = {*map(key, column)} & {*map(key, others)}
    return len(shared) >= max(_FEWEST_SHARED, 0.9 * len(column)) and _is_label(column)


def index_by(frame: pd.DataFrame, position: int) -> pd.DataFrame:
    """The frame with one column as its index. IDs become integers only if that keeps their spelling."""
    label = frame.columns[position]
    ids: list[Any] = [None if is_missing(cell) else key(cell) for cell in frame.iloc[:, position]]
    if all(text and _WHOLE.fullmatch(text) and len(text) < 19 and str(int(text)) == text for text in ids):
        ids = [int(text) for text in ids]
    rest = frame.iloc[:, [k for k in range(frame.shape[1]) if k != position]]
    return rest.set_axis(pd.Index(ids, name=None if _UNNAMED.fullmatch(key(label)) else label), axis=0)


def _is_label(column: pd.Series) -> bool:
    """Text or whole numbers."""
    cells = [cell for cell in column if not is_missing(cell)]
    return bool(cells) and (is_text(cells) or all(_WHOLE.fullmatch(key(cell)) for cell in cells))


def _is_spelled_label(column: pd.Series) -> bool:
    """Text, or whole numbers padded with zeros. Numbers with units, such as 12% or 3.1 mg, are neither."""
    cells = [cell for cell in column if isinstance(cell, str)]
    if 2 * sum(bool(_MEASUREMENT.fullmatch(cell)) for cell in cells) > len(column):
        return False
    return is_text(column) or (any(re.fullmatch(r"0[0-9]+", cell) for cell in cells) and _is_label(column))


def with_ids_of(table: Table, other: Table, data: Collection[Hashable]) -> Table:
    """The table indexed by a column that only the other table shows to be an ID, if there is one."""
    if table.ids is not None or table.frame.index.name == NO_IDS or not (table.labelled and other.labelled):
        return table
    wanted = {*map(key, data)}
    for k, (label, column) in enumerate(table.frame.items()):
        if key(label) in wanted:
            continue
        if other.ids is not None:
            # A rank is a permutation too, so a column must lead its table unless it has the IDs' name.
            is_id = label == other.ids.name or (k == 0 and _holds_ids(column, other.ids))
        else:
            is_id = k == 0 and label in other.frame.columns[:1] and _holds_ids(column, other.frame.iloc[:, 0])
        if is_id:
            if other.ids is not None and label != other.ids.name:
                warn(f"Column {quoted(label)} of {table.name} is taken as IDs: it holds those of the other.")
            return replace(table, frame=index_by(table.frame, k))
    return table


def check_ids(table: Table) -> None:
    """Every row has a label of its own."""
    index = table.frame.index
    source = "" if index.name is None else f" (column {quoted(index.name)})"
    if blank := [row + 1 for row, label in enumerate(index) if is_missing(label)]:
        raise InputError(
            f"IDs are missing in {table.name}{source}: data rows {listing(blank)}. Fill them in."
        )
    if (repeated := keys(index).duplicated()).any():
        remedy = "If that column is not an ID, remove it." if source else "Or use reset_index(drop=True)."
        raise InputError(
            f"Repeated IDs in {table.name}{source}: {listing(index[repeated].unique())}. "
            f"Keep one row per individual. {remedy}"
        )


def match_rows(y: Table, x: Table | None, missing: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both frames in the order of `y`, under one index.

    `missing` is as in `prepare`, or None where the user has no such option.
    """
    check_ids(y)
    if x is None:
        return y.frame, y.frame.iloc[:, :0]
    check_ids(x)
    labels = _shared_labels(y, x)
    if y.labelled and x.labelled and (y.ids is None) != (x.ids is None) and len(y.frame) == len(x.frame):
        by_position = labels is None or keys(labels[0]).equals(keys(labels[1]))
        how = "position" if by_position else "the integer index"
        warn(f"Only {(x if y.ids is None else y).name} have IDs, so the rows are matched by {how}.")
    if labels is None:
        _check_positions(y, x)
        in_y = in_x = np.arange(len(y.frame))
    else:
        found = keys(labels[1]).get_indexer(keys(labels[0]))
        in_y, in_x = np.flatnonzero(found >= 0), found[found >= 0]
        if len(in_y) < max(len(y.frame), len(x.frame)):
            renumbered = len(y.frame) == len(x.frame) and any(map(counts_rows, labels))
            _report_unmatched(y, x, labels[0].delete(in_y), labels[1].delete(in_x), missing, renumbered)
    from_x = y.ids is None and (x.ids is not None or not y.labelled)
    index = x.frame.index[in_x] if from_x else y.frame.index[in_y]
    return y.frame.iloc[in_y].set_axis(index, axis=0), x.frame.iloc[in_x].set_axis(index, axis=0)


def _shared_labels(y: Table, x: Table) -> tuple[pd.Index, pd.Index] | None:
    """The labels to match by, or None to match by position."""
    if y.ids is not None and x.ids is not None:
        return y.ids, x.ids
    for left, right in ((y.row_numbers, x.row_numbers), (y.ids, x.row_numbers), (y.row_numbers, x.ids)):
        if left is None or right is None or not (left.is_unique and right.is_unique):
            continue
        integers = all(index.dtype.kind in "iu" and not counts_rows(index) for index in (left, right))
        if (y.ids is None and x.ids is None) or integers or set(keys(left)) == set(keys(right)):
            return left, right
    return None


def _check_positions(y: Table, x: Table) -> None:
    (n, p), (m, q) = y.frame.shape, x.frame.shape
    if n != m:
        hint = f" One looks transposed: {TRANSPOSE}." if p == m or q == n else ""
        raise InputError(
            f"There are {n} rows in {y.name} but {m} in {x.name}. "
            f"Give both one row per individual, in the same order or with IDs.{hint}"
        )


def _report_unmatched(
    y: Table, x: Table, only_y: pd.Index, only_x: pd.Index, missing: str | None, renumbered: bool
) -> None:
    unmatched = "; ".join(
        f"{len(labels)} only in {table.name}: {listing(labels)}"
        for table, labels in ((y, only_y), (x, only_x))
        if len(labels)
    )
    if renumbered:  # equal numbers need not mean the same individual, so dropping the others is no remedy
        remedy = (
            "One table only counts its rows. Give both the same IDs or, to match by position, "
            "use reset_index(drop=True) or remove the column of row numbers."
        )
    elif len(only_y) < len(y.frame):
        if missing == "drop":
            warn(f"Dropped {len(only_y) + len(only_x)} individuals with unmatched IDs. {unmatched}.")
            return
        remedy = "Correct the IDs, or leave those individuals out" + (f" with {DROP}." if missing else ".")
    else:
        remedy = "Spell the IDs alike in both tables, or remove them to match rows by position."
        for table, other in ((y, x), (x, y)):
            if 2 * keys(other.frame.index).isin(keys(table.frame.columns)).sum() > len(other.frame):
                remedy = (
                    f"The individuals are the columns of {table.name}, which look transposed: {TRANSPOSE}."
                )
    raise InputError(f"The rows' IDs do not match. {unmatched}. {remedy}")
