"""`transform=`: an increasing map for each response, through which its quantiles pass unchanged."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from ..stats.ranks import normal_scores
from .cells import position_of, positions, row_name
from .messages import RESPONSES, listing, quoted, warn

NAMES = ("log", "log1p", "rank")
_FLOORS = {"log": 0.0, "log1p": -1.0}
_LARGEST_LOG = 700.0  # its exponential is still a float64
_FAR = 1e6  # times the half of the range


class Transform(NamedTuple):
    """One response's map. A NaN stays a NaN.

    Attributes:
        name: One of `NAMES`, or None for no change.
        values, scores: For "rank", the distinct values that were seen, rising, and their normal scores.
    """

    name: str | None = None
    values: np.ndarray = np.empty(0)
    scores: np.ndarray = np.empty(0)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """From the user's units to the model's. Ranks are clipped to the range of the fitted values."""
        if self.name == "rank":
            return np.interp(values, self.values, self.scores)
        return values if self.name is None else (np.log if self.name == "log" else np.log1p)(values)

    def back(self, values: np.ndarray) -> np.ndarray:
        if self.name == "rank":
            return np.interp(values, self.scores, self.values)
        if self.name is None:
            return values
        return (np.exp if self.name == "log" else np.expm1)(np.minimum(values, _LARGEST_LOG))

    def extended(self) -> "Transform":
        """The transform with ranks extrapolated beyond the fitted values, at each half's mean slope."""
        if self.name != "rank":
            return self
        knots, score = np.array([self.values, self.scores]), self.scores[[0, -1]].mean(keepdims=True)
        low, high = (
            knots[:, [end]] + _FAR * (knots[:, [end]] - [self.back(score), score]) for end in (0, -1)
        )
        return Transform("rank", *np.hstack([low, knots, high]))


def fit_transforms(y: pd.DataFrame, transform: Any) -> tuple[Transform, ...]:
    """One for each response, or none at all if none changes."""
    names = _names(y.columns, transform)
    if not any(names):
        return ()
    return tuple(
        _ranks(column.dropna().to_numpy()) if name == "rank" else Transform(name)
        for name, (_, column) in zip(names, y.items(), strict=True)
    )


def transformed(transforms: tuple[Transform, ...], y: pd.DataFrame) -> np.ndarray:
    """(n, p) in the model's units. Refuses a value that has no log."""
    values = np.array(y, dtype=float, order="C")
    _check_domains(transforms, y)
    beyond = []
    for k, transform in enumerate(transforms):
        column = values[:, k]
        if (
            transform.name == "rank"
            and ((column < transform.values[0]) | (column > transform.values[-1])).any()
        ):
            beyond.append(y.columns[k])
        column[:] = transform.forward(column)
    if beyond:
        warn(
            f'Some values of {listing(beyond)} lie outside the fitted range. Under transform="rank" such a '
            "value counts as the nearest end of the range."
        )
    return values


def _ranks(values: np.ndarray) -> Transform:
    distinct, first = np.unique(values, return_index=True)
    return Transform("rank", distinct, normal_scores(values)[first])


def _names(responses: pd.Index, transform: Any) -> list[str | None]:
    def checked(name: Any, where: str) -> str | None:
        if name is not None and (not isinstance(name, str) or name not in NAMES):
            raise InputError(
                f'transform{where} is {quoted(name)}. Give "log", "log1p" or "rank", or '
                "{response: one of these}."
            )
        return name and str(name)

    if not isinstance(transform, Mapping | pd.Series):
        return [checked(transform, "")] * len(responses)
    among, names = positions(responses), list[str | None]([None] * len(responses))
    for label, name in transform.items():
        names[position_of(label, among, "transform", "response")] = checked(name, f" of {quoted(label)}")
    return names


def _check_domains(transforms: tuple[Transform, ...], y: pd.DataFrame) -> None:
    for name, floor in _FLOORS.items():
        chosen = y.iloc[:, [k for k, transform in enumerate(transforms) if transform.name == name]]
        outside = chosen.to_numpy(dtype=float) <= floor
        if outside.any():
            column, row = np.argwhere(outside.T)[0]
            other = '"log1p" or "rank"' if name == "log" and not (chosen < 0).any(axis=None) else '"rank"'
            raise InputError(
                f'transform="{name}" needs values above {floor:g}, but {RESPONSES} have others in '
                f"{listing(chosen.columns[outside.any(axis=0)])}, such as {chosen.iat[row, column]:g} in "
                f"{row_name(y.index, row)}. Use {other} for those, as in "
                f"transform={{{quoted(chosen.columns[column])}: 'rank'}}."
            )
