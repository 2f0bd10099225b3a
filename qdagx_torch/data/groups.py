"""`groups=`: a label for each row, from a list, a Series or a column of one of the tables."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Set
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import has_ids, is_missing, key, keys, row_name
from .ids import Table, counts_rows
from .messages import DROP, listing, quoted, warn
from .rows import Matched

_FORMS = "Give a label for each row, as a list or a Series, or the name of a column of x."


class Groups(NamedTuple):
    """Which group, such as a subject or a batch, each row belongs to.

    Attributes:
        labels: One for each row of the responses as they were given, also those left out. None if unknown.
        column: The column or index level that held them, if any.
    """

    labels: pd.Index
    column: Hashable = None

    def codes(self) -> np.ndarray:
        """A number for each label, or -1."""
        return pd.factorize(np.where(self.labels.isna(), np.nan, keys(self.labels)))[0]


def column_named(groups: Any) -> list[Any]:
    """The label that `groups` is, if it is one."""
    return [groups] if groups is not None and pd.api.types.is_scalar(groups) else []


def split_groups(
    groups: Any, y: Any, table: Table, matched: Matched, *, keep: Collection[Any], drop: bool
) -> tuple[Groups | None, Matched]:
    """The groups, and the tables without their column and without the rows that lack a label.

    Args:
        y, table: The responses as they were given, and as they were read.
        keep: Columns of x that are named as covariates, and so stay even if they hold the groups.
    """
    if groups is None:
        return None, matched
    responses, covariates, dropped = matched
    places, labels = matched.places, np.full(len(table.frame), None, object)
    if not column_named(groups):
        labels[:] = _in_order(groups, y, table, responses.index)
    elif (column := _column(covariates, groups)) is not None:
        labels[places] = covariates[column].to_numpy(object)
        # The responses may repeat the column. One that only shares its name, as in two arrays, is data.
        if (twin := _column(responses, groups)) is not None and np.array_equal(
            pd.factorize(responses[twin])[0], pd.factorize(covariates[column])[0]
        ):
            responses = responses.drop(columns=[twin])
        covariates = covariates if key(column) in map(key, keep) else covariates.drop(columns=[column])
    elif (column := _column(responses, groups)) is not None:
        labels[:], responses = table.frame[column].to_numpy(object), responses.drop(columns=[column])
    elif isinstance(y, pd.DataFrame) and groups in y.index.names:
        labels[:] = y.index.get_level_values(groups).to_numpy(object)
    elif len(covariates.columns):
        raise InputError(
            f"groups names {quoted(groups)}, which is no column of x. Choose from "
            f"{listing(covariates.columns)}, or give a label for each row."
        )
    else:
        raise InputError(f"groups={quoted(groups)} is no column of the tables. {_FORMS}")
    labels[[*map(is_missing, labels)]] = None
    if (blank := pd.isna(labels[places])).any():
        rows = listing(np.flatnonzero(blank), lambda row: row_name(responses.index, row))
        if not drop:
            raise InputError(f"groups has no label for {rows}. Fill them in, or drop them with {DROP}.")
        lost = f"Dropped {blank.sum()} of {len(blank)} individuals, for whom groups has no label"
        warn(f"{lost}: {rows}.", anonymous=f"{lost}.")
    found = Groups(pd.Index(labels, dtype=object, tupleize_cols=False), *column_named(groups))
    return found, Matched(responses, covariates, dropped).without(blank)


def _column(frame: pd.DataFrame, name: Hashable) -> Hashable:
    return next((label for label in frame.columns if key(label) == key(name)), None)


def _in_order(groups: Any, y: Any, table: Table, individuals: pd.Index) -> pd.Series:
    """A label for each row of the table. A Series goes by its index, as pandas would align it."""
    if isinstance(groups, pd.DataFrame) and groups.shape[1] == 1:
        groups = groups.iloc[:, 0]
    elif isinstance(groups, Mapping):
        groups = pd.Series(groups)
    if isinstance(groups, pd.Series):
        indexes = [y.index] if isinstance(y, pd.DataFrame) and len(y) == len(table.frame) else []
        indexes += [table.frame.index] * table.labelled
        indexes += [individuals] * (has_ids(individuals) and len(individuals) == len(table.frame))
        labelled = keys(groups.index)
        for index in indexes if labelled.is_unique else ():
            if ((found := labelled.get_indexer(keys(index))) >= 0).all():
                return groups.iloc[found].astype(object)
        if indexes and not counts_rows(groups.index):
            absent = indexes[-1][~keys(indexes[-1]).isin(labelled)]
            fault = f"lacks {listing(absent)}" if len(absent) else "repeats labels"
            raise InputError(
                f"The index of groups {fault}, so it does not match the rows of the responses. Index it as "
                "they are, or use .to_numpy() if it is in their order."
            )
    if not isinstance(groups, Iterable) or isinstance(groups, Set) or getattr(groups, "ndim", 1) != 1:
        raise InputError(f"groups cannot be {quoted(groups)}. {_FORMS}")
    labels = groups.tolist() if hasattr(groups, "tolist") else list(groups)
    if len(labels) != len(table.frame) or not all(isinstance(label, Hashable) for label in labels):
        raise InputError(
            f"groups has {len(labels)} items, like {listing(labels[:3])}, for {len(table.frame)} rows. "
            + _FORMS
        )
    return pd.Series(labels, dtype=object)
