"""From the user's tables to checked data, for a fit and for new individuals."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import is_missing, key
from .checks import check_columns, check_orientation, check_stray_ids, check_stray_rows
from .columns import as_categories, missing_counts, mixed_frame, numeric_frame
from .dataset import Dataset
from .messages import listing, quoted, warn
from .roles import as_labels, as_mapping, assign_roles
from .rows import DROP, TRANSPOSE, check_ids, match_rows
from .table import COVARIATES, RESPONSES, Table, as_table, with_ids_of

_FEWEST_INDIVIDUALS = 3


def prepare(
    y: Any, x: Any = None, *, covariates_of: Any = None, adjust_for: Any = None, missing: str = "error"
) -> Dataset:
    """Check responses (n, p) and covariates (n, q), each a DataFrame, array, tensor or path.

    Args:
        covariates_of: {response: [columns of x]}, or a table or path of such pairs. A response that it leaves
            out has no covariates, and a column that it does not name is ignored.
        adjust_for: The columns of x that enter the intercepts only.
        missing: "error" refuses missing values and unmatched IDs; "drop" leaves those individuals out.
    """
    if not isinstance(missing, str) or missing not in ("error", "drop"):
        raise InputError(f'missing must be "error" or "drop", not {quoted(missing)}.')
    mapping, adjusting = as_mapping(covariates_of), as_labels(adjust_for)
    named = adjusting + [label for labels in (mapping or {}).values() for label in labels]
    left, right = _tables(y, x, named)
    check_orientation(left)
    responses, covariates = _matched(left, right, missing)
    _check_size(responses)
    used, own, adjusted = assign_roles(responses.columns, covariates.columns, mapping, adjusting)
    given = covariates.columns.copy(deep=True) if len(used) < covariates.shape[1] else None
    responses = numeric_frame(responses, RESPONSES)
    covariates = mixed_frame(covariates.iloc[:, used], COVARIATES)
    check_stray_rows(responses)
    check_stray_ids(responses, RESPONSES, left.labelled)
    check_stray_ids(covariates, COVARIATES, left.labelled)
    responses, covariates = _complete_rows(responses, covariates, drop=missing == "drop")
    for k in np.flatnonzero(covariates.dtypes == "category"):
        covariates.isetitem(k, covariates.iloc[:, k].cat.remove_unused_categories())
    data = Dataset(_array(responses), covariates, responses.columns.copy(deep=True), own, adjusted, given)
    check_columns(data)
    return data


def new_covariates(dataset: Dataset, x: Any) -> pd.DataFrame:
    """(new individuals, q): the fitted columns in the fitted order, with the fitted categories."""
    columns = dataset.x.columns
    table = as_table(_as_rows(x, columns), COVARIATES, data=columns, id_name=dataset.individuals.name)
    check_ids(table)
    return _like_fitted(dataset, _fitted_columns(table, columns).frame)


def new_data(dataset: Dataset, y: Any, x: Any) -> tuple[np.ndarray, pd.DataFrame]:
    """Responses (new individuals, p) and covariates (new individuals, q), matched as in `prepare`."""
    columns = dataset.x.columns
    if x is None and len(columns):
        raise InputError(f"x is needed, because the fit has the covariates {listing(columns)}.")
    left, right = _tables(
        _as_rows(y, dataset.responses), _as_rows(x, columns), list(columns), dataset.responses
    )
    responses, covariates = _matched(
        _fitted_columns(left, dataset.responses), right and _fitted_columns(right, columns), missing=None
    )
    responses = numeric_frame(responses, RESPONSES)
    _refuse_missing(responses, RESPONSES)
    return _array(responses), _like_fitted(dataset, covariates)


def _tables(
    y: Any, x: Any, covariates: list[Any], responses: Collection[Any] = ()
) -> tuple[Table, Table | None]:
    """Each table may show which column of the other holds the IDs. The named columns are data."""
    left = as_table(y, RESPONSES, data=responses)
    if x is None:
        return left, None
    right = as_table(x, COVARIATES, data=covariates, id_name=left.frame.index.name)
    left = with_ids_of(left, right, responses)
    return left, with_ids_of(right, left, covariates)


def _matched(y: Table, x: Table | None, missing: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    if x is not None:
        return match_rows(y, x, missing)
    check_ids(y)
    return y.frame, y.frame.iloc[:, :0]


def _array(responses: pd.DataFrame) -> np.ndarray:
    return np.array(responses.to_numpy(), dtype=float, order="C")


def _check_size(responses: pd.DataFrame) -> None:
    n, p = responses.shape
    if p < 2:
        raise InputError(f"A graph needs at least 2 columns in {RESPONSES}, but there are {p}.")
    if n < _FEWEST_INDIVIDUALS:
        hint = f" If the table is transposed, {TRANSPOSE}." if 0 < n < p else ""
        raise InputError(f"Too few individuals: there are {n} rows in {RESPONSES}.{hint}")


def _complete_rows(y: pd.DataFrame, x: pd.DataFrame, drop: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    counts = f"{missing_counts(y, RESPONSES)} {missing_counts(x, COVARIATES)}".strip()
    if not counts:
        return y, x
    complete = (y.notna().all(axis=1) & x.notna().all(axis=1)).to_numpy()
    lost = f"{np.count_nonzero(~complete)} of {len(y)} individuals"
    if complete.sum() < _FEWEST_INDIVIDUALS:
        raise InputError(f"{counts} They affect {lost}. Fill them in, or remove those columns.")
    if not drop:
        raise InputError(f"{counts} Fill them in, or drop {lost} with {DROP}.")
    warn(f"Dropped {lost}. {counts}")
    return y.loc[complete], x.loc[complete].copy()


def _refuse_missing(frame: pd.DataFrame, name: str) -> None:
    if counts := missing_counts(frame, name):
        raise InputError(f"{counts} Fill them in, or leave those individuals out.")


def _as_rows(value: Any, fitted: pd.Index) -> Any:
    """One individual's values, as a table of one row. Anything else, as it is."""
    if isinstance(value, dict) and all(map(pd.api.types.is_scalar, value.values())):
        return pd.DataFrame([value])
    if isinstance(value, pd.Series):
        is_row = len(fitted) and {*map(key, fitted)} <= {*map(key, value.index)} and value.name not in fitted
        if is_row and (len(fitted) > 1 or value.index.dtype.kind not in "iu"):
            return value.to_frame().T
    elif len(fitted) > 1 and getattr(value, "ndim", None) == 1 and not getattr(value.dtype, "names", None):
        return value[None]
    return value


def _fitted_columns(table: Table, fitted: pd.Index) -> Table:
    frame = table.frame
    if not len(frame):
        raise InputError(f"There are no rows in {table.name}. Give at least one individual.")
    position = {key(label): k for k, label in enumerate(frame.columns)}
    absent = [label for label in fitted if key(label) not in position]
    if not table.labelled and frame.shape[1] == len(fitted):
        chosen = list(range(len(fitted)))
    elif not table.labelled and (absent or table.name == RESPONSES):
        raise InputError(
            f"The array of {table.name} has {frame.shape[1]} columns, but the fit has {len(fitted)}: "
            f"{listing(fitted)}. Give those, in that order."
        )
    elif absent:
        raise InputError(f"Columns of the fit are absent from {table.name}: {listing(absent)}. Add them.")
    else:
        chosen = [position[key(label)] for label in fitted]
    return replace(table, frame=frame.iloc[:, chosen].set_axis(fitted, axis=1))


def _like_fitted(dataset: Dataset, x: pd.DataFrame) -> pd.DataFrame:
    is_category = (dataset.x.dtypes == "category").to_numpy()
    numbers = numeric_frame(x.loc[:, ~is_category], COVARIATES)
    columns = {label: column.array for label, column in numbers.items()}
    for label, column in x.loc[:, is_category].items():
        known = list(dataset.x[label].cat.categories)
        if unknown := sorted({key(cell) for cell in column if not is_missing(cell)} - set(known)):
            raise InputError(
                f"Column {quoted(label)} of {COVARIATES} has categories that the fit has not seen: "
                f"{listing(unknown)}. Use {listing(known)}."
            )
        columns[label] = as_categories(column, known)
    frame = pd.DataFrame({k: columns[label] for k, label in enumerate(x.columns)}, index=x.index)
    frame = frame.set_axis(dataset.x.columns, axis=1)
    _refuse_missing(frame, COVARIATES)
    return frame
