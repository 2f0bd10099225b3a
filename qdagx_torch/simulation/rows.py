"""Observed rows as the equations take them: the fitted ones, or new ones."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from ..data.dataset import masked
from ..data.new_rows import new_data
from ..data.profile import Cell
from ..draws import Result
from ..model.filling import expected_values
from ..model.options import new_histories, new_responses, usable
from ..model.shapes import Table
from ..posterior.arguments import positions_of
from ..posterior.strengths import Cohort, cohort_of, newcomers
from ..stats.censored import truncated_normal
from .offsets import by_covariates

_FILLINGS = 32  # of the new rows' gaps
FARTHEST = 1e6  # in z. A wild value may be too large for float32


class Rows(NamedTuple):
    """Arrays are (individual, column), with the lagged copies, and hold NaN where a value is missing.

    Attributes:
        given: In the user's units, and without the lagged copies.
        y: In the model's units, less `offsets`.
        offsets: What groups or stray shifts add. Of a new row only what its covariates tell is known.
        wild, natural: Whether a value is wild; and whether its own equation made it, and no intervention.
        table: For a chain and the number of one of its draws: the rows, with a plausible value for each one
            that is missing or wild, and a hidden value for each coarse one.
    """

    cohort: Cohort
    given: np.ndarray
    y: np.ndarray
    offsets: np.ndarray
    wild: np.ndarray
    natural: np.ndarray
    table: Callable[[int, int], Table]
    new: bool = False

    @property
    def telling(self) -> np.ndarray:
        """As `given`: the values that tell of their response's noise."""
        return (self.natural & ~self.wild & ~np.isnan(self.y))[:, : self.given.shape[1]]

    def intervals(self, result: Result) -> np.ndarray:
        """(2, individual, column): the least and the largest z that each value may stand for."""
        maps, known = result.problem.maps, np.nan_to_num(self.y)
        ends = np.array([maps.table_of(known).z] * 2)
        for k, link in enumerate(maps.links):
            if link.coarse:
                ends[:, :, k] = link.interval(known[:, k])
        return np.where(np.isnan(self.y), np.nan, ends.clip(-FARTHEST, FARTHEST))


def rows_asked(
    result: Result, y: Any, x: Any, individuals: Any, name: str = "individuals", extended: bool = False
) -> Rows:
    """From the user's arguments. `extended` is that of `new_responses`."""
    if y is None and x is None:
        return fitted_rows(result, cohort_of(result, individuals, name=name))
    if y is None:
        raise InputError("x gives new individuals, but not what was measured in them. Give their y too.")
    problem = result.problem
    given, table = new_data(problem.data, y, x, gaps=True)
    given, values, wild = new_responses(problem, given, table.index, extended)
    history = new_histories(problem.data, y, x, len(given))
    if individuals is not None:
        places = pd.Index(history[:, 0]).get_indexer(positions_of(table.index, individuals, name))
        if not len(history := history[places[places >= 0]]):
            raise InputError(
                f"{name} selects only rows whose past is not in y. Give the rows before them too."
            )
    cohort = newcomers(problem, table.iloc[history[:, 0]])
    values, wild = (part[history].reshape(len(history), -1) for part in (values, wild))
    return new_rows(result, cohort, given[history[:, 0]], values, wild, expected_offsets(result, cohort))


def fitted_rows(result: Result, cohort: Cohort) -> Rows:
    """Each chain has filled in their gaps under its own graph."""
    problem, data, who = result.problem, result.problem.data, cohort.rows
    y = masked(data.y, data.missing_y)
    table = cache(lambda chain: Table(*(part[who] for part in result.table(chain))))
    wild = (problem.profile.cells == Cell.WILD) & np.isnan(usable(problem, data.y))
    offsets, natural = (data.whole_y - data.y)[who], data.natural[who]
    given = data.observed_y[who]
    return Rows(cohort, given, y[who], offsets, wild[who], natural, lambda chain, _: table(chain))


def as_if_new(result: Result, fitted: Cohort) -> Rows:
    """The fitted rows, without what only their groups tell of them."""
    rows = fitted_rows(result, fitted)
    if result.problem.data.shaping.removed is None:
        return rows
    rest = rows.offsets - (told := expected_offsets(result, fitted))
    table = cache(lambda chain: result.problem.maps.table_of(rows.table(chain, 0).y + rest))
    return rows._replace(y=rows.y + rest, offsets=told, table=lambda chain, _: table(chain))


def expected_offsets(result: Result, cohort: Cohort) -> np.ndarray:
    """(individual, column): `Rows.offsets` for new rows."""
    if (removed := result.problem.data.shaping.removed) is None:
        return np.zeros((len(cohort), result.problem.y.shape[1]))
    return by_covariates(result, removed, cohort_of(result), cohort)[1]


def new_rows(
    result: Result,
    cohort: Cohort,
    given: np.ndarray,
    values: np.ndarray,
    wild: np.ndarray,
    offsets: np.ndarray,
) -> Rows:
    """`values` are like `Dataset.whole_y`. A gap is filled from the rest of its row, under a normal copula.

    The fillings are the same quantiles for every row, so a row's answer does not depend on the others.
    """
    problem, maps = result.problem, result.problem.maps
    known, fitted = np.where(wild, np.nan, values), usable(problem, problem.data.whole_y)
    unsure = np.isnan(known).any() or any(link.coarse for link in maps.links)
    count, levels = _FILLINGS if unsure else 1, stratified(_FILLINGS, values.shape[1])

    @cache
    def filled(number: int) -> Table:
        table = maps.table_of(expected_values(fitted, known, levels=levels[number]) - offsets)
        for k, link in enumerate(maps.links):
            if link.coarse:
                low, high = link.interval(table.y[:, k])
                table.z[:, k] = truncated_normal(np.zeros(1), 1, low, high, levels[number, k])
        return table

    y, natural = values - offsets, np.ones(values.shape, bool)
    return Rows(cohort, given, y, offsets, wild, natural, lambda _, draw: filled(draw % count), new=True)


def stratified(count: int, columns: int) -> np.ndarray:
    """(count, columns): a Latin hypercube of uniform numbers, the same in every call."""
    return np.random.default_rng(0).permuted(np.tile(np.arange(count) + 0.5, (columns, 1)), axis=1).T / count
