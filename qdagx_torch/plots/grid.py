"""The values of a covariate or a response that the report may show. None tells of any one individual."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.dataset import Dataset
from ..draws import Result
from ..simulation.bands import measured
from .edge_views import FEW_VALUES

FEWEST = 10  # individuals behind each value of a grid
_STEPS = 25  # of a numeric grid, at most
_FINER = 3  # powers of ten below the step, for a positive covariate that may be skewed


class Grid(NamedTuple):
    """Where a covariate's curves stand, and what a reader can set it to.

    Attributes:
        values: Categories, or rising numbers. It is empty if too few individuals stand behind any.
        usual: The position of the commonest category, or of the number nearest the median.
        discrete: There is nothing between the values.
    """

    values: pd.Series
    usual: int
    discrete: bool

    def places(self, covariate: pd.Series) -> np.ndarray:
        """Where individuals stand, from 0 at the first value to 1 at the last. NaN if theirs is left out."""
        steps = np.linspace(0, 1, len(self.values))
        if self.discrete:
            return np.append(steps, np.nan)[pd.Index(self.values.tolist()).get_indexer(covariate.tolist())]
        return np.interp(covariate, self.values, steps)


def grid_of(data: Dataset, covariate: int, fewest: int = FEWEST) -> Grid:
    """The values that `fewest` individuals share or, for a measurement, round numbers among them.

    Imputed values count for nobody.
    """
    seen = np.ones(len(data.x), bool) if data.missing_x is None else ~data.missing_x[:, covariate]
    return _grid(data.x.iloc[seen, covariate].reset_index(drop=True), people_of(data)[seen], fewest)


def response_grid(result: Result, response: int, fewest: int = FEWEST) -> Grid:
    """The same of a response, in the user's units. Wild values count for nobody either."""
    data, seen = result.problem.data, measured(result, response)
    return _grid(pd.Series(data.raw_y[seen, response]), people_of(data)[seen], fewest)


def people_of(data: Dataset) -> np.ndarray:
    """(n,) a number for each row. The rows of a group share one, since they may be one person's."""
    return np.arange(len(data.x)) if (groups := data.group_codes) is None else groups


def _grid(column: pd.Series, people: np.ndarray, fewest: int) -> Grid:
    if isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= FEW_VALUES:
        counts = pd.Series(people, column.index).groupby(column, observed=True).nunique()
        counts = counts[counts >= fewest]
        return Grid(pd.Series(counts.index), int(counts.argmax()) if len(counts) else 0, True)
    values = pd.Series(list(_well_attended(column.to_numpy(), people, fewest)), dtype=float)
    return Grid(values, int((values - column.median()).abs().argmin()) if len(values) else 0, False)


def _well_attended(values: np.ndarray, people: np.ndarray, fewest: int) -> Iterator[float]:
    """Round numbers, with `fewest` people up to the first, between any two, and from the last on."""
    ranges = pd.Series(values).groupby(people).agg(["min", "max"])
    if len(ranges) < fewest:
        return
    low, high = np.sort(ranges["min"])[fewest - 1], np.sort(ranges["max"])[-fewest]
    last = -np.inf
    for point in _round_numbers(low, high) if low < high else ():
        if len(pd.unique(people[(last < values) & (values <= point)])) >= fewest:
            yield (last := point)


def _round_numbers(low: float, high: float) -> list[float]:
    """The multiples of one step of 1, 2 or 5 times a power of ten; and above 0, smaller such steps."""
    power = math.floor(math.log10((high - low) / _STEPS))
    steps = [(digit, exponent) for exponent in range(power - _FINER, power + 2) for digit in (1, 2, 5)]
    place = next(
        k for k, (digit, exponent) in enumerate(steps) if digit * 10.0**exponent * _STEPS >= high - low
    )
    digit, exponent = steps[place]
    first, last = (round(end / (digit * 10.0**exponent)) for end in (low, high))
    multiples = [(k * digit, exponent) for k in range(first, last + 1)]
    # Through text, so that three steps of 0.1 are 0.3.
    numbers = {float("{}e{}".format(*number)) for number in multiples + steps[:place] * bool(low >= 0)}
    return sorted(number for number in numbers if low <= number <= high)
