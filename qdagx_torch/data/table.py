"""Whatever the user passed as a table, as a labelled frame."""

import os
from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import key
from .ids import NO_IDS, UNLABELLED, counts_rows, has_ids, index_by, shares_ids, with_ids
from .messages import listing, quoted, warn
from .reading import read_table

RESPONSES = "the responses (y)"
COVARIATES = "the covariates (x)"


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


def as_table(value: Any, name: str, *, data: Collection[Hashable] = (), id_name: Hashable = None) -> Table:
    """From a DataFrame, Series, dict of columns, array, tensor or path.

    Args:
        data: The labels of columns that are known not to be IDs.
        id_name: What the IDs are called in the other table.
    """
    frame = _labelled_frame(value, name)
    if frame is None:
        return Table(pd.DataFrame(_matrix(value, name)).infer_objects(), name, None, labelled=False)
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(f"The columns of {name} have several levels of labels. Give each column one name.")
    if repeated := [label for label, count in Counter(map(key, frame.columns)).items() if count > 1]:
        raise InputError(f"Duplicate column names in {name}: {listing(repeated)}. Rename or drop the copies.")
    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.set_axis(["_".join(map(key, levels)) for levels in frame.index], axis=0)
    made_up = frame.index.name == NO_IDS or (frame.attrs.get(UNLABELLED) and counts_rows(frame.index))
    numbered = not has_ids(frame.index) and not made_up
    wanted = {*map(key, data)}
    if has_ids(frame.index) and key(frame.index.name) in wanted - {*map(key, frame.columns)}:
        frame = frame.reset_index()  # in a file of a row or two, a category looks like an ID
    found = with_ids(frame, categories=name == COVARIATES, data=wanted, id_name=id_name)
    row_numbers = frame.index if has_ids(found.index) else found.index
    return Table(found, name, row_numbers if numbered else None, labelled=True)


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
            is_id = label == other.ids.name or (k == 0 and shares_ids(column, other.ids))
        else:
            is_id = k == 0 and label in other.frame.columns[:1] and shares_ids(column, other.frame.iloc[:, 0])
        if is_id:
            if other.ids is not None and label != other.ids.name:
                warn(f"Column {quoted(label)} of {table.name} is taken as IDs: it holds those of the other.")
            return replace(table, frame=index_by(table.frame, k))
    return table


def _labelled_frame(value: Any, name: str) -> pd.DataFrame | None:
    if isinstance(value, str | os.PathLike):
        return read_table(value)
    if not isinstance(value, pd.DataFrame | pd.Series) and hasattr(value, "to_pandas"):
        value = value.to_pandas()  # xarray, Arrow and polars
    if isinstance(value, pd.Series):
        return value.to_frame()
    if isinstance(value, Mapping) or getattr(getattr(value, "dtype", None), "names", None):
        try:
            return pd.DataFrame(value)
        except (TypeError, ValueError) as error:
            raise InputError(f"Cannot make a table of {name}: {error}. Give equally long columns.") from None
    return value if isinstance(value, pd.DataFrame) else None


def _matrix(value: Any, name: str) -> np.ndarray:
    kind = type(value).__name__
    if hasattr(value, "detach"):  # a tensor, known without importing torch
        value = value.detach().cpu().to_dense()
        value = (value.double() if value.is_floating_point() else value).numpy(force=True)
    elif hasattr(value, "toarray"):
        value = value.toarray()
    elif isinstance(value, np.ma.MaskedArray):
        value = value.tolist()  # with None where it is masked
    try:
        matrix = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot make a table of {name}: {error}") from None
    if matrix.ndim not in (1, 2):
        raise InputError(
            f"Give {name} as a DataFrame, array, tensor or path with a row per individual, "
            f"not as a {kind} of shape {matrix.shape}."
        )
    if matrix.dtype.kind == "f":
        matrix = matrix.astype(float)  # pandas takes neither half precision nor a foreign byte order
    return matrix[:, None] if matrix.ndim == 1 else matrix
