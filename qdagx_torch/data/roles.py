"""`covariates_of=` and `adjust_for=`: the columns of x in each response's edges and intercept."""

import os
from collections.abc import Hashable, Iterable, Mapping, Set
from typing import Any

import pandas as pd

from .._errors import InputError
from .cells import key, position_of, positions
from .messages import listing, quoted, warn
from .reading import read_labels


def as_labels(value: Any) -> list[Any]:
    """One label, or many, or None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else [value]


def as_list(value: Any, name: str, ordered: bool = False, remedy: str = "") -> list[Any]:
    """The items of an argument that must be a list, and not a single label."""
    is_list = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    if not is_list or (ordered and isinstance(value, Set)):
        raise InputError(f"{name} must be a list, not {quoted(value)}{remedy}.")
    return as_labels(value)


def as_mapping(covariates_of: Any) -> dict[Hashable, list[Any]] | None:
    """From a mapping, or from a table or file with the columns `response` and `covariate`."""
    if covariates_of is None:
        return None
    if isinstance(covariates_of, str | os.PathLike):
        covariates_of = read_labels(covariates_of)
    if isinstance(covariates_of, pd.DataFrame):
        covariates_of = _by_response(covariates_of)
    if not isinstance(covariates_of, Mapping | pd.Series):
        raise InputError(f"covariates_of must be {{response: [columns of x]}}, not {quoted(covariates_of)}.")
    mapping: dict[Hashable, list[Any]] = {}
    for response, covariates in covariates_of.items():
        mapping.setdefault(response, []).extend(as_labels(covariates))
    return mapping


def _by_response(pairs: pd.DataFrame) -> pd.Series:
    names = [key(label).lower() for label in pairs.columns]
    if names.count("response") != 1 or names.count("covariate") != 1:
        raise InputError(
            f"The table for covariates_of needs the columns response and covariate, but has {listing(names)}."
        )
    responses, covariates = (pairs.iloc[:, names.index(name)] for name in ("response", "covariate"))
    return pd.Series([[] if pd.isna(one) or not key(one) else [one] for one in covariates], responses, object)


def assign_roles(
    responses: pd.Index, columns: pd.Index, mapping: dict[Hashable, list[Any]] | None, adjust_for: list[Any]
) -> tuple[list[int], tuple[tuple[int, ...], ...], tuple[int, ...]]:
    """The positions of the columns in use; then `covariates_of` and `adjust_for`, as places among those."""
    column_at = positions(columns)
    adjusting = {position_of(label, column_at, "adjust_for", "column of x") for label in adjust_for}
    if mapping is None:
        by_child = [set(range(len(columns))) - adjusting] * len(responses)
    else:
        response_at = positions(responses)
        listed: dict[int, set[int]] = {}
        for response, labels in mapping.items():
            listed.setdefault(position_of(response, response_at, "covariates_of", "response"), set()).update(
                position_of(label, column_at, "covariates_of", "column of x") for label in labels
            )
        by_child = [listed.get(child, set()) for child in range(len(responses))]
        if both := sorted(adjusting & set().union(*by_child)):
            raise InputError(
                f"Both covariates_of and adjust_for name {listing(columns[both])}. A column of covariates_of "
                "already enters its response's intercept: remove it from one of the two."
            )
        if len(columns) and (absent := [label for k, label in enumerate(responses) if k not in listed]):
            warn(f"covariates_of leaves out {listing(absent)}: the edges into these get no covariates.")
    used = sorted(adjusting.union(*by_child))
    place = {k: position for position, k in enumerate(used)}
    covariates_of = tuple(tuple(place[k] for k in sorted(covariates)) for covariates in by_child)
    return used, covariates_of, tuple(place[k] for k in sorted(adjusting))
