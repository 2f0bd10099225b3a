"""Pairing the rows of the responses with those of the covariates."""

import re
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import MISSING, key, keys
from .ids import FEW, Table, counts_rows, is_bare
from .messages import COVARIATES, DROP, NAME_THE_ID, RESPONSES, TRANSPOSE, listing, quoted, warn

_TCGA = re.compile(r"TCGA[-._]\w\w[-._]\w{4}([-._].*)?", re.IGNORECASE)

Dropped = tuple[tuple[Hashable, int], ...]  # labels, each with its position among the given responses, or -1


def kept_places(count: int, dropped: Dropped) -> np.ndarray:
    """Where the `count` rows that are left stood among the given responses."""
    gone = [place for _, place in dropped if place >= 0]
    return np.delete(np.arange(count + len(gone)), gone)


class Matched(NamedTuple):
    """Both tables row for row under one index, and the individuals who were left out."""

    responses: pd.DataFrame
    covariates: pd.DataFrame
    dropped: Dropped = ()

    @property
    def places(self) -> np.ndarray:
        return kept_places(len(self.responses), self.dropped)

    def without(self, rows: np.ndarray) -> "Matched":
        """Less the rows that a mask marks."""
        lost = zip(self.responses.index[rows], self.places[rows].tolist(), strict=True)
        return Matched(self.responses.loc[~rows], self.covariates.loc[~rows], (*self.dropped, *lost))


def check_ids(table: Table) -> None:
    """Refuse a table unless each row has a different label."""
    index, texts = table.frame.index, keys(table.frame.index)
    source = "" if index.name is None else f" (column {quoted(index.name)})"
    if blank := (1 + np.flatnonzero(index.isna() | texts.str.lower().isin(MISSING))).tolist():
        raise InputError(
            f"IDs are missing in {table.name}{source}: data rows {listing(blank)}. Fill them in"
            + (", or remove that row if it holds units." if blank == [1] else ".")
        )
    if (repeated := texts.duplicated()).any():
        remedy = "If that column is data, use read_table(id_column=False) (--no-id-column, --no-x-id-column)."
        remedy = remedy if source else "Or use reset_index(drop=True)."
        raise InputError(
            f"Repeated IDs in {table.name}{source}: {listing(index[repeated].unique())}. "
            f"Keep one row per individual. {remedy}"
        )


def match_rows(y: Table, x: Table | None, missing: str | None) -> Matched:
    """Pair the rows, in the order of `y`. `missing` is as in `prepare`, or None where it is no option."""
    check_ids(y)
    if x is None:
        return Matched(y.frame, y.frame.iloc[:, :0])
    check_ids(x)
    labels, dropped = _shared_labels(y, x), []
    if y.labelled and x.labelled and (y.ids is None) != (x.ids is None) and len(y.frame) == len(x.frame):
        by_position = labels is None or keys(labels[0]).equals(keys(labels[1]))
        how = "position" if by_position else "the integer index"
        warn(f"Only {(x if y.ids is None else y).name} have IDs, so the rows are matched by {how}.")
    if labels is None:
        _check_positions(y, x)
        _warn_of_sorted(y, x)
        in_y = in_x = np.arange(len(y.frame))
    else:
        found = _find(*labels)
        in_y, in_x = np.flatnonzero(found >= 0), found[found >= 0]
        only_y, only_x = labels[0].delete(in_y), labels[1].delete(in_x)
        if len(only_y) or len(only_x):
            counted = any(counts_rows(index) or _is_renumbered(index) for index in labels)
            _report_unmatched(y, x, only_y, only_x, missing, counted and len(y.frame) == len(x.frame))
            dropped = [*zip(only_y, np.flatnonzero(found < 0).tolist(), strict=True)]
            dropped += [(label, -1) for label in only_x]
        if (np.diff(in_x) < 0).any() and all(map(is_bare, labels)) and any(map(_is_renumbered, labels)):
            warn(
                "The rows were re-paired by their row numbers, which are in order in one table and not in "
                "the other. That is wrong if one was renumbered after sorting. Give both tables IDs or, to "
                "match by position, use reset_index(drop=True) (--no-id-column, --no-x-id-column)."
            )
    from_x = y.ids is None and (x.ids is not None or not y.labelled)
    index = x.frame.index[in_x] if from_x else y.frame.index[in_y]
    left, right = y.frame.iloc[in_y].set_axis(index, axis=0), x.frame.iloc[in_x].set_axis(index, axis=0)
    if y.labelled and x.labelled and (y.ids is None or x.ids is None) and not (y.settled or x.settled):
        _warn_of_reordered_copy(left, right)
    return Matched(left, right, tuple(dropped))


def _find(wanted: pd.Index, among: pd.Index) -> np.ndarray:
    """The position of each label, or -1. A TCGA barcode begins with that of its patient and of its sample."""
    given = keys(wanted), keys(among)
    found = given[1].get_indexer(given[0])
    if (found >= 0).all():
        return found
    barcodes = [labels.where([bool(_TCGA.fullmatch(label)) for label in labels]) for labels in given]
    if any(labels.isna().all() for labels in barcodes) or (found[barcodes[0].notna()] >= 0).all():
        return found
    length = min(int(np.median(labels.dropna().str.len())) for labels in barcodes)
    left, right = (
        labels.str[:length].str.upper().str.replace("[._]", "-", regex=True) for labels in barcodes
    )
    place = {right[k]: k for k in np.flatnonzero(right.notna() & ~right.duplicated(keep=False))}
    short = np.array([place.get(label, -1) for label in left])
    short[found >= 0] = -1
    if (short < 0).all():
        return found
    found = np.maximum(found, short)
    first, twice = int(np.argmax(short >= 0)), left[pd.Index(found).duplicated() & (found >= 0)].unique()
    how = f"The rows are matched by the first {length} characters of their TCGA barcodes"
    shared = " Several samples share the covariates of {}." * bool(len(twice))
    warn(
        f"{how}, as {quoted(wanted[first])} with {quoted(among[short[first]])}."
        + shared.format(listing(twice)),
        anonymous=f"{how}.{shared.format(f'{len(twice)} of the individuals')}",
    )
    return found


def _warn_of_reordered_copy(y: pd.DataFrame, x: pd.DataFrame) -> None:
    """Warn of two columns with the same values in different orders, which may be unnoticed IDs."""
    in_both = {*y.columns} & {*x.columns}

    def by_sorted_values(frame: pd.DataFrame) -> dict[Hashable, list[tuple[Hashable, bytes]]]:
        found: dict[Hashable, list[tuple[Hashable, bytes]]] = defaultdict(list)
        for label, column in frame.items():
            if column.dtype.kind in "iuf" and "rank" not in key(label).lower():
                values = column.to_numpy(float, na_value=np.nan)
                distinct = len(np.unique(values))
                # Columns of one name, such as cage and seat, may repeat values and name a row only together.
                partial = label in in_both and 1 < distinct < len(frame)
                if partial or distinct >= max(FEW, len(frame) / 4):
                    signature = label if partial else None, np.sort(values).tobytes()
                    found[signature].append((label, values.tobytes()))
        return found

    in_x = by_sorted_values(x)
    for signature, ((left, order), *others) in by_sorted_values(y).items():
        # Several such columns are a table of ranks.
        if not others and len(twins := in_x.get(signature, [])) == 1 and twins[0][1] != order:
            warn(
                f"Column {quoted(left)} of {RESPONSES} and column {quoted(twins[0][0])} of {COVARIATES} hold "
                f"the same values in different orders, and are fitted as data. Is each the ID? {NAME_THE_ID}"
            )
            return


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


def _warn_of_sorted(y: Table, x: Table) -> None:
    """Warn if rows are paired by position after one table was sorted, and the other, without IDs, was not."""
    for table, other in ((y, x), (x, y)):
        numbers = table.row_numbers
        if table.ids is not None or numbers is None or other.ids is not None:
            continue
        is_file = other.labelled and other.row_numbers is None and not other.settled
        if is_file and not counts_rows(numbers) and counts_rows(numbers.sort_values()):
            warn(
                f"The row numbers of {table.name} are out of order, as after sorting, and {other.name} have "
                "none, so the rows are matched by position. Undo the sorting with sort_index() or, if both "
                "are in this order, use reset_index(drop=True)."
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
            lost = f"Dropped {len(only_y) + len(only_x)} individuals with unmatched IDs."
            warn(f"{lost} {unmatched}.", anonymous=f"{lost} Without {DROP}, the refusal names them.")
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


def _is_renumbered(index: pd.Index) -> bool:
    """Whether bare labels count the rows, as pandas does from 0 or R from 1."""
    return is_bare(index) and any(keys(index).equals(keys(range(k, k + len(index)))) for k in (0, 1))
