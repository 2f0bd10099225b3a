"""Responses that are labels: two-valued text, booleans and ordered categories. They become 0, 1, ..."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import as_categories, as_text, categories_in, fold_case, is_missing, is_number, key
from .ids import is_id_name
from .messages import RESPONSES, listing, quoted

Codes = Mapping[int, tuple[str, ...]]  # by the response's position: its labels, in the order of their codes

_ABSENT = re.compile(
    r"no?|false|none|never|absent|neg(ative)?|off|low|control|normal|healthy|wt|wild[ _-]?type|-"
    r"|(no|not|non|never)[ _-].*"
)
_NEGATIONS = ("non", "un", "in", "ab")  # before the other label, as in untreated and treated


def find_codes(y: pd.DataFrame) -> Codes:
    """The labels of the responses that are to be coded. Any other text is left for the check of numbers."""
    return {
        k: labels
        for k, kind in enumerate(y.dtypes)
        if kind.kind in "bO" and (labels := _labels(y.iloc[:, k]))
    }


def _labels(column: pd.Series) -> tuple[str, ...]:
    if pd.api.types.infer_dtype(column.dropna()) == "boolean":
        return "False", "True"
    if not isinstance(column.dtype, pd.CategoricalDtype):
        text = as_text(column)
        labels = [] if any(map(is_number, text.dropna().unique())) else categories_in(text)
    elif column.cat.ordered:
        return _ordered_labels(column)
    else:
        labels = _categories(column.cat.remove_unused_categories())
    if len(labels) != 2 or any(map(is_number, labels)):
        return ()
    first, second = map(fold_case, labels)
    absent = _means_absence(first, second), _means_absence(second, first)
    if is_id_name(column.name) and not any(absent):  # "case" may well hold yes and no
        return ()
    if isinstance(column.dtype, pd.CategoricalDtype) or first == second:
        return tuple(labels[::-1] if absent[1] > absent[0] else labels)
    return tuple(labels[::-1] if (not absent[1], second) < (not absent[0], first) else labels)


def _categories(column: pd.Series) -> list[str]:
    return [label for label in dict.fromkeys(map(key, column.cat.categories)) if not is_missing(label)]


def _ordered_labels(column: pd.Series) -> tuple[str, ...]:
    """The labels to code, in order. Empty for rising numbers, which need no codes, and for likely IDs."""
    labels = _categories(column)
    if pd.Series(pd.to_numeric(labels, errors="coerce")).is_monotonic_increasing:
        return ()
    return () if is_id_name(column.name) or column.nunique() > max(2, len(column) / 2) else tuple(labels)


def _means_absence(label: str, other: str) -> bool:
    return bool(_ABSENT.fullmatch(label)) or label in (start + other for start in _NEGATIONS)


def with_codes(y: pd.DataFrame, codes: Codes) -> pd.DataFrame:
    """The responses with a number in the place of each label."""
    y = y.copy() if codes else y
    for k, labels in codes.items():
        y.isetitem(k, coded(y.iloc[:, k], labels, f"Column {quoted(y.columns[k])} of {RESPONSES}"))
    return y


def coded(values: pd.Series, labels: tuple[str, ...], where: str) -> np.ndarray:
    """The codes of labels, or of codes, with NaN where a value is missing."""
    places = as_categories(values, list(labels)).codes.astype(float)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        numeric = np.array([not isinstance(cell, str) and is_number(cell) for cell in values], bool)
        numbers = values[numeric].to_numpy(float)
        if len(clashes := numbers[(places[numeric] >= 0) & (places[numeric] != numbers)]):
            raise InputError(
                f"{where} holds {clashes[0]:g}, which may be a label or a code. Give the labels as text: "
                f"{listing(labels)}."
            )
        places[numeric] = np.where(np.isin(numbers, range(len(labels))), numbers, -1)
    text = as_text(values)
    if len(unknown := text[(places < 0) & text.notna().to_numpy()].unique()):
        raise InputError(
            f"{where} holds {listing(unknown)}, but the response's labels are {listing(labels)}. Use those, "
            f"or their codes from 0 to {len(labels) - 1}."
        )
    return np.where(places < 0, np.nan, places)


def coded_value(value: Any, labels: tuple[str, ...], where: str) -> Any:
    """As `coded`, for one value or a list of them. Anything else is left for the check of numbers."""
    cells = np.asarray(value, object)
    if cells.ndim > 1 or not all(map(pd.api.types.is_scalar, cells.flat)):
        return value
    column = value if isinstance(value, pd.Series) else pd.Series(cells.ravel())
    return coded(column, labels, where).reshape(cells.shape)
