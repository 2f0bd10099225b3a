"""Which covariate goes where: `covariates_of` and `adjust_for`."""

import os
from collections.abc import Hashable, Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import pandas as pd

from .._errors import InputError
from .cells import key
from .messages import listing, quoted, warn
from .reading import read_text_table


def as_labels(value: Any) -> list[Any]:
    """One label, or many, or None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else [value]


def as_mapping(covariates_of: Any) -> dict[Hashable, list[Any]] | None:
    """From a mapping, or from a table or file with the columns `response` and `covariate`."""
    if covariates_of is None:
        return None
    if isinstance(covariates_of, str | os.PathLike):
        covariates_of = read_text_table(covariates_of)
    if isinstance(covariates_of, pd.DataFrame):
        return _from_pairs(covariates_of)
    if not isinstance(covariates_of, Mapping | pd.Series):
        raise InputError(f"covariates_of must be {{response: [columns of x]}}, not {quoted(covariates_of)}.")
    mapping: dict[Hashable, list[Any]] = {}
    for response, covariates in covariates_of.items():
        mapping.setdefault(response, []).extend(as_labels(covariates))
    return mapping


def assign_roles(
    responses: pd.Index, columns: pd.Index, mapping: dict[Hashable, list[Any]] | None, adjust_for: list[Any]
) -> tuple[list[int], tuple[tuple[int, ...], ...], tuple[int, ...]]:
    """The positions of the columns in use; then `covariates_of` and `adjust_for`, as places among those."""
    column_at = {key(label): k for k, label in enumerate(columns)}
    adjusting = {_position(label, column_at, "adjust_for", "column of x") for label in adjust_for}
    if mapping is None:
        own = [set(range(len(columns))) - adjusting] * len(responses)
    else:
        response_at = {key(label): k for k, label in enumerate(responses)}
        listed: dict[int, set[int]] = {}
        for response, labels in mapping.items():
            listed.setdefault(_position(response, response_at, "covariates_of", "response"), set()).update(
                _position(label, column_at, "covariates_of", "column of x") for label in labels
            )
        own = [listed.get(child, set()) for child in range(len(responses))]
        if both := sorted(adjusting & set().union(*own)):
            raise InputError(
                f"Both covariates_of and adjust_for name {listing(columns[both])}. A column of covariates_of "
                "already enters its response's intercept: remove it from one of the two."
            )
        if len(columns) and (absent := [label for k, label in enumerate(responses) if k not in listed]):
            warn(f"covariates_of leaves out {listing(absent)}: the edges into these get no covariates.")
    used = sorted(adjusting.union(*own))
    place = {k: position for position, k in enumerate(used)}
    covariates_of = tuple(tuple(place[k] for k in sorted(covariates)) for covariates in own)
    return used, covariates_of, tuple(place[k] for k in sorted(adjusting))


def _from_pairs(pairs: pd.DataFrame) -> dict[Hashable, list[Any]]:
    names = [key(label).lower() for label in pairs.columns]
    if names.count("response") != 1 or names.count("covariate") != 1:
        raise InputError(
            f"The table for covariates_of needs the columns response and covariate, but has {listing(names)}."
        )
    mapping: dict[Hashable, list[Any]] = {}
    rows = pairs.iloc[:, [names.index("response"), names.index("covariate")]]
    for response, covariate in rows.itertuples(index=False):
        mapping.setdefault(response, []).extend([] if pd.isna(covariate) or covariate == "" else [covariate])
    return mapping


def _position(label: Any, positions: dict[str, int], argument: str, kind: str) -> int:
    if key(label) in positions:
        return positions[key(label)]
    if not positions:
        remedy = "Give the covariates too: x (--covariates)."
    elif close := get_close_matches(key(label), positions, n=1):
        remedy = f"Did you mean {quoted(close[0])}?"
    else:
        remedy = f"Choose from {listing(positions)}."
    raise InputError(f"{argument} names {quoted(label)}, which is no {kind}. {remedy}")
