"""The values that a user gives responses, checked: `do`, `given`, `low` and `high`, in the user's units."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError
from ..data.cells import with_joined_labels
from ..data.codes import coded_value
from ..data.messages import listing, quoted, warn
from ..draws import Result
from ..posterior.arguments import position_of
from ..posterior.strengths import Cohort
from .equations import transform_of

# Distances from the fitted values, in units of their range.
_FAR = 0.5
_ABSURD = 1e6  # further out, the noise would be lost to rounding


def held_values(result: Result, do: Any, cohort: Cohort, name: str = "do") -> dict[int, np.ndarray]:
    """By the response's position: (individual,) what `do` sets it to."""
    if do is not None and not isinstance(do, Mapping | pd.Series | pd.DataFrame):
        raise InputError(f"{name}={quoted(do)}: give a dict, as in {name}={{response: value}}.")
    held = {}
    for label, value in () if do is None else do.items():
        if (response := position_of(result.problem.data.responses, label, name)) in held:
            raise InputError(f"{name} names {label!r} twice. Give it one value.")
        held[response] = _setting(result, response, value, cohort, f"{name}[{label!r}]")
    return held


def seen_values(result: Result, given: Any, cohort: Cohort, held: Collection[int]) -> dict[int, np.ndarray]:
    """The same for `given`, whose values must be ones that can be seen."""
    seen, labels = held_values(result, given, cohort, "given"), result.problem.data.responses.tolist()
    for response, values in seen.items():
        if response in held:
            raise InputError(
                f"do and given both name {labels[response]!r}. It is either set or seen: keep one."
            )
        link = result.problem.maps.links[response]
        nearest = link.back(link.forward(values)) if link.steps else values.clip(link.floor, link.ceiling)
        if (odd := ~np.isclose(nearest, values, 1e-6, 0)).any():
            raise InputError(
                f"given[{labels[response]!r}] holds {values[odd][0]:g}, which that response never takes. "
                f"Give one that it does, such as {nearest[odd][0]:g}."
            )
    return seen


def refuse_earlier_rows(result: Result, held: Collection[int], remedy: str) -> None:
    data = result.problem.data
    if earlier := [k for k in held if k >= len(data.given_responses)]:
        raise InputError(f"do names {listing(data.responses[earlier])}, in an earlier row. {remedy}")


def settings_compared(result: Result, cause: int, low: Any, high: Any, cohort: Cohort) -> np.ndarray:
    """(2, individual): `low` and `high`, by default the cause's quartiles, or its only two values."""
    seen, labels = _observed(result, cause), result.problem.data.labels_of(cause)
    quartiles = np.quantile(seen, [0.25, 0.75], method="nearest" if labels else "linear")
    if len(distinct := np.unique(seen)) == 2:
        quartiles = distinct
    if low is None and high is None and quartiles[0] == quartiles[1]:
        label = result.problem.data.responses[cause]
        raise InputError(f"Both quartiles of {quoted(label)} are {quartiles[0]:g}. Give low= and high=.")
    defaults = [labels[int(code)] for code in quartiles] if labels else quartiles
    ends = zip((low, high), defaults, ("low", "high"), strict=True)
    return np.array([_setting(result, cause, q if v is None else v, cohort, name) for v, q, name in ends])


def _setting(result: Result, response: int, value: Any, cohort: Cohort, name: str) -> np.ndarray:
    """(individual,) checked values of a response, still in the user's units."""
    values = _numbers(cohort.labels, value, name, result.problem.data.labels_of(response))
    transform = transform_of(result, response)
    seen = _observed(result, response)
    ends = np.array([seen.min(), seen.max()])
    with np.errstate(all="ignore"):
        mapped, limits = transform.forward(values), transform.forward(ends)
        beyond = np.abs(mapped - mapped.clip(*limits)) / np.ptp(limits)
    if not np.isfinite(mapped).all():
        raise InputError(
            f'{name} holds {values.min():g}, which has no value under transform="{transform.name}". Give one '
            f"like the fitted values, which run from {ends[0]:g} to {ends[1]:g}."
        )
    outside = f"outside the fitted values ({ends[0]:g} to {ends[1]:g})"
    if beyond.max() > _ABSURD:
        raise InputError(f"{name} holds {values[beyond.argmax()]:g}, far {outside}. Check its units.")
    if beyond.max() > _FAR:
        warn(f"{name} holds {values[beyond.argmax()]:g}, far {outside}. No data support the edges there.")
    if transform.name == "rank" and (values != values.clip(*ends)).any():
        warn(f'{name} lies {outside}. Under transform="rank" it acts as the nearest end of that range.')
    return values


def _observed(result: Result, response: int) -> np.ndarray:
    data = result.problem.data
    return data.raw_y[slice(None) if data.missing_y is None else ~data.missing_y[:, response], response]


def _numbers(individuals: pd.Index, value: Any, name: str, labels: tuple[str, ...]) -> np.ndarray:
    """(individuals,) from one number or label, or one for each. A Series or a dict goes by ID."""
    if (isinstance(value, xr.DataArray) and value.ndim == 1 and value.indexes) or isinstance(value, Mapping):
        value = value.to_series() if isinstance(value, xr.DataArray) else pd.Series(value)
    value = with_joined_labels(value) if isinstance(value, pd.Series) else value
    if isinstance(value, pd.Series) and not value.index.equals(individuals):
        if len(absent := individuals[~individuals.isin(value.index)]):
            raise InputError(
                f"{name} has no value for {listing(absent)}. Label it by individual, or give an array."
            )
        if not value.index.is_unique:
            raise InputError(
                f"{name} has several values for {listing(value.index[value.index.duplicated()])}. Give one."
            )
        value = value.reindex(individuals)
    given = coded_value(value, labels, name) if labels else value
    try:
        values = np.asarray(given.tolist() if isinstance(given, pd.Series) else given)
    except (TypeError, ValueError):
        values = np.array(None)
    if values.dtype.kind not in "iufb" or not np.isfinite(values).all():
        raise InputError(f"{name} must be a finite number, or one for each individual, not {quoted(value)}.")
    if values.shape not in ((), (len(individuals),)):
        raise InputError(
            f"{name} has the shape {values.shape}. Give one number, or one for each of the "
            f"{len(individuals)} individuals asked about."
        )
    return np.full(len(individuals), values, dtype=float)
