"""Finding the column that labels the individuals."""

import re
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import pandas as pd

from .cells import is_missing, is_text, key

NO_IDS = "row"  # an index of this name only counts the rows, and no column is to be taken for the IDs
UNLABELLED = "rows_unlabelled"  # in DataFrame.attrs: the index was made up, since the file had none

_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|ids|identifier|barcode)"
    r"|(patient|sample|subject|individual|participant|person|case|donor|specimen|record|obs|row)"
    r"[\W_]?(id|no\.?|nr\.?|number|names?)?|index|[eips]id|iid|mrn|seqn)|.*[a-z]I[Dd]"
)
_UNNAMED = re.compile(r"|Unnamed: 0(\.\d+)?|\.\.\.1")  # as R and pandas write it, and as they read it back
_MEASUREMENT = re.compile(r"[^\w#]{0,3}(\d+[.,]\d+\D{0,8}|\d+ ?%)|[$\N{EURO SIGN}\N{POUND SIGN}] ?[\d,]+")
_FEWEST_SHARED = 5
_WHOLE = re.compile(r"[0-9]+")


def is_id_name(label: Any) -> bool:
    # In capitals, PID, SID and the like are as likely to be genes.
    return bool(_ID_NAME.fullmatch(key(label))) and not re.fullmatch(r"[EIPS]ID", key(label))


def is_unnamed(label: Any) -> bool:
    return bool(_UNNAMED.fullmatch(key(label)))


def has_ids(index: pd.Index) -> bool:
    """Whether an index names the individuals, unlike the row numbers that pandas makes up."""
    return index.name != NO_IDS and (index.name is not None or index.dtype.kind not in "iu")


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
    while frame.shape[1] and is_unnamed(frame.columns[0]) and _is_label(frame.iloc[:, 0]):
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


def shares_ids(column: pd.Series, others: Iterable[Any]) -> bool:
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
    return rest.set_axis(pd.Index(ids, name=None if is_unnamed(label) else label), axis=0)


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
