"""`interventions=`: which values were set from outside."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import key, positions, row_name
from .ids import Table
from .messages import RESPONSES, listing, quoted
from .reading import as_table
from .rows import match_rows

_NAME = "the interventions"
_YES, _NO = ("1", "1.0", "true", "t", "yes", "y"), ("0", "0.0", "false", "f", "no", "n")


def intervention_mask(
    value: Any, given: Table, fitted: pd.DataFrame, places: np.ndarray
) -> np.ndarray | None:
    """(n, p) bool: the values of `fitted` that were set. Its rows stood at `places` in the `given` responses.

    A table with labels may leave out the responses that were never set.
    """
    if value is None:
        return None
    place = positions(fitted.columns)
    table = as_table(value, _NAME, data=place, id_name=given.frame.index.name)
    if not table.labelled and table.frame.shape != given.frame.shape:
        raise InputError(
            f"interventions has the shape {table.frame.shape}, but {RESPONSES} have {given.frame.shape}. "
            "Give True or False for each individual and response, or a table whose columns name responses."
        )
    if table.labelled and (unknown := [label for label in table.frame if key(label) not in place]):
        raise InputError(
            f"interventions has the columns {listing(unknown)}, which are no responses. Name its columns "
            f"after the responses that were set, among {listing(fitted.columns)}."
        )
    frame = match_rows(given, table, missing=None).covariates.iloc[places]
    mask = np.zeros(fitted.shape, bool)
    for k, (label, column) in enumerate(frame.items()):
        k = place[key(label)] if table.labelled else k
        cells, words = pd.factorize(
            column.map(str) if column.dtype == object else column, use_na_sentinel=False
        )
        words = pd.Index([str(word).strip().lower() for word in words])
        if not (known := words.isin(_YES + _NO)[cells]).all():
            row = int(known.argmin())
            raise InputError(
                f"interventions holds {quoted(column.iloc[row])} in column {quoted(fitted.columns[k])}, "
                f"{row_name(fitted.index, row)}. Give True or 1 where the value was set, and else False or 0."
            )
        mask[:, k] = words.isin(_YES)[cells]
    if len(unknown := np.argwhere(mask & fitted.isna().to_numpy()).tolist()):
        row, k = unknown[0]
        raise InputError(
            f"interventions marks column {quoted(fitted.columns[k])}, {row_name(fitted.index, row)}, whose "
            "value is missing. Fill in the value to which it was set, or leave that individual out."
        )
    return mask
