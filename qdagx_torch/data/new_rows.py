"""New individuals' tables, checked against those of a fit: the same columns, categories and codes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .annotated import new_obs, unpacked_new
from .cells import as_categories, as_text, key, missing_counts, numeric_frame, positions
from .codes import with_codes
from .dataset import Dataset, read_tables
from .groups import column_named, split_groups
from .ids import Table
from .messages import COVARIATES, RESPONSES, listing, quoted, warn
from .reading import as_table
from .rows import check_ids, match_rows
from .series import split_times, with_repeated_times_as_column


def new_covariates(dataset: Dataset, x: Any) -> pd.DataFrame:
    """(new individuals, q): the fitted columns in the fitted order, with the fitted categories."""
    columns = dataset.x.columns
    x = new_obs(x, columns)
    table = as_table(_as_rows(x, columns), COVARIATES, data=columns, id_name=dataset.individuals.name)
    check_ids(table)
    return _like_fitted(dataset, _fitted_columns(table, columns).frame)


def new_data(dataset: Dataset, y: Any, x: Any, gaps: bool = False) -> tuple[np.ndarray, pd.DataFrame]:
    """Responses (new individuals, p) and covariates (new individuals, q), matched as in `prepare`.

    Responses may be missing if fitted ones were, or with `gaps`.
    """
    columns = dataset.x.columns
    y, x = unpacked_new(y, x, dataset.layer, dataset.given_responses, columns)
    if x is None and len(columns):
        raise InputError(f"x is needed, because the fit has the covariates {listing(columns)}.")
    left, right = _new_tables(dataset, y, x)
    left, right = _fitted_columns(left, dataset.given_responses), right and _fitted_columns(right, columns)
    responses, covariates, _ = match_rows(left, right, missing=None)
    responses = numeric_frame(with_codes(responses, dataset.codes), RESPONSES)
    if dataset.missing_y is None and not gaps:
        _refuse_missing(responses, RESPONSES)
    return np.array(responses, dtype=float, order="C"), _like_fitted(dataset, covariates)


def new_series(dataset: Dataset, y: Any, x: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """For each row of `new_data`: its step, and its series if the fit's groups were a column."""
    column, groups = column_named(dataset.shaping.groups and dataset.shaping.groups.column), None
    wanted = pd.Index([*dataset.x.columns, *column], tupleize_cols=False)
    left, right = _new_tables(dataset, *unpacked_new(y, x, dataset.layer, dataset.given_responses, wanted))
    matched = match_rows(left, right, missing=None)
    names = [*matched.responses, *matched.covariates, *(y.index.names if isinstance(y, pd.DataFrame) else ())]
    if column and key(column[0]) in map(key, names):
        groups, matched = split_groups(column[0], y, left, matched, keep=(), drop=False)
    elif dataset.shaping.groups:
        remedy = f"add {quoted(column[0])}" if column else "fit with groups= naming a column"
        warn(f"The new rows have no groups, and are taken as one series. If they are several, {remedy}.")
    return split_times(y, left.frame, matched, groups, dataset.given_responses)[0], groups and groups.codes()


def _new_tables(dataset: Dataset, y: Any, x: Any) -> tuple[Table, Table | None]:
    responses, columns = dataset.given_responses, dataset.x.columns
    column = column_named(dataset.shaping.groups and dataset.shaping.groups.column)
    y, x = _as_rows(y, responses), _as_rows(x, columns)
    y, x = with_repeated_times_as_column(y, x) if dataset.shaping.lags else (y, x)
    return read_tables(y, x, [*responses, *column], [*columns, *column], dataset.individuals.name)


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
    """The table's columns of the fit, in the fit's order: by label, or by position in an array."""
    frame = table.frame
    if not len(frame):
        raise InputError(f"There are no rows in {table.name}. Give at least one individual.")
    position = positions(frame.columns)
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
        columns[label] = as_categories(column, known)
        if unknown := sorted({*as_text(column)[columns[label].isna()].dropna()}):
            raise InputError(
                f"Column {quoted(label)} of {COVARIATES} has categories that the fit has not seen: "
                f"{listing(unknown)}. Use {listing(known)}."
            )
    frame = pd.DataFrame({k: columns[label] for k, label in enumerate(x.columns)}, index=x.index)
    frame = frame.set_axis(dataset.x.columns, axis=1)
    _refuse_missing(frame, COVARIATES)
    return frame
