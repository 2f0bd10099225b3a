"""Pairing the rows of the responses with those of the covariates."""

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import is_missing, key
from .ids import counts_rows, has_ids
from .messages import listing, quoted, warn
from .table import Table

TRANSPOSE = "use read_table(transpose=True) or .T (--transpose, --x-transpose)"
DROP = 'missing="drop" (--missing drop)'


def row_name(index: pd.Index, position: int) -> str:
    counted = not has_ids(index) and index[position] == position
    return f"row {position} (counting from 0)" if counted else f"row {quoted(index[position])}"


def check_ids(table: Table) -> None:
    """Every row has a label of its own."""
    index = table.frame.index
    source = "" if index.name is None else f" (column {quoted(index.name)})"
    if blank := [row + 1 for row, label in enumerate(index) if is_missing(label)]:
        raise InputError(
            f"IDs are missing in {table.name}{source}: data rows {listing(blank)}. Fill them in."
        )
    if (repeated := _keys(index).duplicated()).any():
        remedy = "If that column is not an ID, remove it." if source else "Or use reset_index(drop=True)."
        raise InputError(
            f"Repeated IDs in {table.name}{source}: {listing(index[repeated].unique())}. "
            f"Keep one row per individual. {remedy}"
        )


def match_rows(y: Table, x: Table, missing: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both frames in the order of `y`, under one index.

    `missing` is as in `prepare`, or None where the user has no such option.
    """
    check_ids(y)
    check_ids(x)
    labels = _shared_labels(y, x)
    if y.labelled and x.labelled and (y.ids is None) != (x.ids is None) and len(y.frame) == len(x.frame):
        by_position = labels is None or _keys(labels[0]).equals(_keys(labels[1]))
        how = "position" if by_position else "the integer index"
        warn(f"Only {(x if y.ids is None else y).name} have IDs, so the rows are matched by {how}.")
    if labels is None:
        _check_positions(y, x)
        in_y = in_x = np.arange(len(y.frame))
    else:
        found = _keys(labels[1]).get_indexer(_keys(labels[0]))
        in_y, in_x = np.flatnonzero(found >= 0), found[found >= 0]
        if len(in_y) < max(len(y.frame), len(x.frame)):
            renumbered = len(y.frame) == len(x.frame) and any(map(counts_rows, labels))
            _report_unmatched(y, x, labels[0].delete(in_y), labels[1].delete(in_x), missing, renumbered)
    from_x = y.ids is None and (x.ids is not None or not y.labelled)
    index = x.frame.index[in_x] if from_x else y.frame.index[in_y]
    return y.frame.iloc[in_y].set_axis(index, axis=0), x.frame.iloc[in_x].set_axis(index, axis=0)


def _keys(index: pd.Index) -> pd.Index:
    return pd.Index([key(label) for label in index], dtype=object)


def _shared_labels(y: Table, x: Table) -> tuple[pd.Index, pd.Index] | None:
    """The labels to match by, or None to match by position."""
    if y.ids is not None and x.ids is not None:
        return y.ids, x.ids
    for left, right in ((y.row_numbers, x.row_numbers), (y.ids, x.row_numbers), (y.row_numbers, x.ids)):
        if left is None or right is None or not (left.is_unique and right.is_unique):
            continue
        integers = all(index.dtype.kind in "iu" and not counts_rows(index) for index in (left, right))
        if (y.ids is None and x.ids is None) or integers or set(_keys(left)) == set(_keys(right)):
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
            if 2 * _keys(other.frame.index).isin(_keys(table.frame.columns)).sum() > len(other.frame):
                remedy = (
                    f"The individuals are the columns of {table.name}, which look transposed: {TRANSPOSE}."
                )
    raise InputError(f"The rows' IDs do not match. {unmatched}. {remedy}")
