"""A child's quantiles against one parent, with its other parents and the covariates at typical values.

On the child's scale each draw gives a + f(parent) b, with its own chain's f. Draws in which the edge points
the other way are left out, and those in which the pair is not joined are flat.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.profile import Cell
from ..draws import Records, Result
from ..model.shapes import VARIANTS, Table, spaced
from ..posterior.level import Level
from ..posterior.quantiles import mean_quantile
from ..posterior.sandwich import corrected
from ..posterior.strengths import Cohort, Edge, draw_numbers, edge_at, level_rows, pooled_draws
from .equations import transform_of

_RESIDUAL_DRAWS = 400  # evenly spaced; more would not move a dot
_CENTRE = np.linspace(0.05, 0.95, 19)  # the parent's quantiles between which a curve's turns count
_TURN = 0.2  # the least share of a curve's movement that goes against the rest, if it turns


class Band(NamedTuple):
    """(points,) each, in the user's units. `middle` is the posterior mean on the child's scale."""

    middle: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def typical_row(x: pd.DataFrame) -> pd.DataFrame:
    """One row, with each covariate at its median or its commonest category."""
    row = x.iloc[:1].reset_index(drop=True)
    for k, (_, column) in enumerate(x.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            row.iloc[0, k] = column.mode().iloc[0]
        else:
            row.iloc[0, k] = column.quantile(0.5, interpolation="lower")  # a binary one has no 0.5
    return row


def turns(result: Result, edge: Edge) -> bool:
    """Whether the edge's shape both rises and falls, as a U does. Its mean slope then says little."""
    maps, ends = result.problem.maps, (edge.parent, edge.child)
    if ends not in maps.curves:
        return False
    y, z = (np.quantile(part[:, edge.parent], _CENTRE, method="lower") for part in maps.table)
    steps = np.diff(maps.f(*ends, z, y, result.settings.taus[edge.level]))
    return bool(min(steps.clip(0).sum(), (-steps).clip(0).sum()) > _TURN * np.abs(steps).sum())


def measured(result: Result, response: int) -> np.ndarray:
    """(n,) bool: the fitted rows whose value is neither imputed nor wild."""
    return ~np.isin(result.problem.profile.cells[:, response], (Cell.MISSING, Cell.WILD))


class Bands:
    """The bands of a fit's edges. What groups or hidden factors add to a row is taken as 0."""

    def __init__(self, result: Result) -> None:
        self._result, problem = result, result.problem
        self._typical = Cohort(problem.design, typical_row(problem.data.x))
        self._medians = problem.maps.table_of(np.quantile(problem.maps.table.y, [0.5], 0, method="lower"))
        columns = range(problem.y.shape[1])
        self._lines = np.hstack([problem.maps.column(k, None, self._medians) for k in columns])
        self._terms = lru_cache(2 * len(self._lines))(self._typical_terms)

    def counted(self, edge: Edge) -> np.ndarray:
        """(pooled draws,) bool: those in which the edge does not point the other way."""
        result = self._result
        rows = edge_at(result, edge.level, edge.child, edge.parent).rows
        counted = np.ones(pooled_draws(result), bool)
        counted[draw_numbers(result, result.levels.edges[edge.parent], rows)] = False
        return counted

    def band(self, level: Level, edge: Edge, values: np.ndarray, mass: float) -> Band:
        """At the parent's `values`, in the user's units. Some draw must be `counted`."""
        result = self._result
        y = transform_of(result, edge.parent).forward(np.asarray(values, float))
        counted, factor = self.counted(edge), level.sandwich(edge.parent, edge.child).factor
        z = self._draws(edge, result.problem.maps.links[edge.parent].forward(y), y, counted)
        z = corrected(z, np.flatnonzero(counted) // result.settings.draws, factor)
        z.sort(axis=1)
        tail = min(int(z.shape[1] * (1 - mass) / 2 + 1e-9), (z.shape[1] - 1) // 2)
        return Band(*self._to_user(edge.child, np.array([z.mean(axis=1), z[:, tail], z[:, -1 - tail]])))

    def partial_residuals(self, edge: Edge, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The parent and the child in up to `most` fitted rows, in the user's units.

        The child is the band's middle at the row's parent, plus the row's residual on the child's scale. A
        coarse value's place in its interval is the first chain's.
        """
        result, problem, counted = self._result, self._result.problem, self.counted(edge)
        usable = measured(result, edge.parent) & measured(result, edge.child)
        who = np.flatnonzero(usable & problem.data.natural[:, edge.child])
        who, draws = who[spaced(len(who), most)], np.flatnonzero(counted)
        counted[np.delete(draws, spaced(len(draws), _RESIDUAL_DRAWS))] = False
        table = Table(*(part[who] for part in result.first_table))
        cohort = Cohort(problem.design, problem.data.x, who)
        y, z = table.y[:, edge.parent], table.z[:, edge.parent]
        fitted = mean_quantile(result, edge.level, edge.child, counted, cohort, table)
        # The band stands on the recorded value of a floored parent, and not on its latent one.
        z = problem.maps.table.z[who, edge.parent] if problem.maps.links[edge.parent].coarse else z
        moved = self._draws(edge, z, y, counted).mean(axis=1) + table.z[:, edge.child] - fitted
        return transform_of(result, edge.parent).back(y), self._to_user(edge.child, moved)

    def _to_user(self, response: int, z: np.ndarray) -> np.ndarray:
        return transform_of(self._result, response).back(self._result.problem.maps.links[response].back(z))

    def _shapes(self, edge: Edge, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(values, variant): f as each chain has it."""
        tau = self._result.settings.taus[edge.level]
        shapes = self._result.problem.maps.f(edge.parent, edge.child, z, y, tau, np.arange(VARIANTS))
        return np.broadcast_to(shapes, (VARIANTS, len(z))).T

    def _typical_strengths(self, records: Records, rows: slice, child: int, intercept: bool) -> np.ndarray:
        theta = records.coefficients[rows].astype(float) @ self._typical.matrix(child, intercept)[0]
        return theta * (np.abs(theta) > records.threshold[rows])

    def _typical_terms(self, level: int, child: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each record's b, and what it adds at the medians; and each draw's intercept."""
        result, maps = self._result, self._result.problem.maps
        rows = level_rows(records := result.levels.intercepts[child], level)
        b = self._typical_strengths(records, rows, child, True)
        intercepts = np.bincount(draw_numbers(result, records, rows), b, pooled_draws(result))

        held = np.repeat(self._lines[:, None], VARIANTS, axis=1)
        for parent in (parent for parent in range(len(held)) if (parent, child) in maps.curves):
            medians = self._medians.z[:, parent], self._medians.y[:, parent]
            held[parent] = self._shapes(Edge(level, parent, child, np.empty(0)), *medians)[0]
        rows = level_rows(records := result.levels.edges[child], level)
        b = self._typical_strengths(records, rows, child, False)
        return b, b * held[records.parent[rows], records.chain[rows] % VARIANTS], intercepts

    def _draws(self, edge: Edge, z: np.ndarray, y: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """(values, counted draws): the child's quantile on its scale."""
        result, (b, parts, intercepts) = self._result, self._terms(edge.level, edge.child)
        rows = level_rows(records := result.levels.edges[edge.child], edge.level)
        numbers, its_rows = draw_numbers(result, records, rows), records.parent[rows] == edge.parent
        rest = intercepts + np.bincount(numbers, parts * ~its_rows, len(counted))
        strengths = np.bincount(numbers, b * its_rows, len(counted))
        variants = np.flatnonzero(counted) // result.settings.draws % VARIANTS
        return rest[counted] + self._shapes(edge, z, y).take(variants, axis=1) * strengths[counted]
