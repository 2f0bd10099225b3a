"""From stored coefficients to draws of an edge's strength b, for some individuals and a block at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.gaps import without_new_codes
from ..data.messages import listing, warn
from ..data.new_rows import new_covariates
from ..draws import Records, Result
from ..model.design import Design
from ..model.problem import Problem
from .arguments import positions_of

_BLOCK = 1 << 17  # numbers in a block: few enough to stay in a core's cache
_FEWEST_INDIVIDUALS = 16  # narrower blocks waste the matrix product


class ImputedRows(NamedTuple):
    """The individuals with a missing covariate, and their rows of a design under each chain's imputation."""

    individuals: np.ndarray
    matrices: np.ndarray  # (chain, individuals, width)


class Cohort:
    """Some individuals' checked covariates, with a cache of their design matrices.

    Attributes:
        rows: Which rows of the given table they are.
        incomplete, imputed: The places of those with a missing covariate, and their rows as each chain has
            them.
    """

    def __init__(self, design: Design, x: pd.DataFrame, rows: np.ndarray | slice = slice(None)) -> None:
        self.design, self.x, self.rows, self.labels = design, x.iloc[rows], rows, x.index[rows]
        self.incomplete, self.imputed = np.empty(0, np.intp), list[pd.DataFrame]()
        self._matrices: dict[tuple[int, ...], np.ndarray] = {}
        self._imputed_rows: dict[tuple[int, ...], ImputedRows] = {}

    def __len__(self) -> int:
        return len(self.labels)

    def matrix(self, child: int, intercept: bool = False) -> np.ndarray:
        """(individuals, width). Children with the same covariates share one."""
        if (key := self.design.covariates(child, intercept)) not in self._matrices:
            self._matrices[key] = self.design.matrix(self.x, child, intercept)
        return self._matrices[key]

    def lines(self, child: int) -> np.ndarray:
        """(individuals, column): the constant and the linear columns of the child's intercept."""
        lines = [term.start for term in self.design.terms(child, intercept=True) if not term.nonlinear]
        return self.matrix(child, intercept=True)[:, [0, *lines]]

    def imputed_rows(self, child: int, intercept: bool = False) -> ImputedRows | None:
        """The design rows of those with a missing covariate, or None if there are none."""
        key, count = self.design.covariates(child, intercept), len(self.incomplete)
        if count and key not in self._imputed_rows:
            stacked = self.design.matrix(pd.concat(self.imputed), child, intercept)
            self._imputed_rows[key] = ImputedRows(
                self.incomplete, stacked.reshape(-1, count, stacked.shape[1])
            )
        return self._imputed_rows.get(key)


def cohort_of(result: Result, individuals: Any = None, x: Any = None, name: str = "individuals") -> Cohort:
    """The fitted individuals, or the new ones in `x`; of those, the ones that `individuals` selects."""
    problem = result.problem
    table = problem.data.x if x is None else new_covariates(problem.data, x)
    places: Any = slice(None)
    if individuals is not None:
        places = positions_of(table.index, individuals, name, problem.data if x is None else None)
    if x is not None:
        return newcomers(problem, table.iloc[places])
    cohort = Cohort(problem.design, table, places)
    if result.imputations and problem.data.missing_x is not None:
        cohort.incomplete = np.flatnonzero(problem.data.missing_x[places].any(axis=1))
        tables = (result.imputations.covariates(problem, chain) for chain in range(result.settings.chains))
        cohort.imputed = [table.iloc[places].iloc[cohort.incomplete] for table in tables]
    return cohort


def newcomers(problem: Problem, x: pd.DataFrame) -> Cohort:
    """The cohort of checked new covariates, with a warning if any lie outside the fitted range.

    A code for a missing value counts as the fitted median.
    """
    fitted, outside = problem.data.x.select_dtypes(float), {}
    x = without_new_codes(problem.data, fitted, x).fillna(fitted.median())
    for basis, (label, column) in zip(problem.design.bases, x.items(), strict=True):
        if not isinstance(column.dtype, pd.CategoricalDtype):
            outside[label] = ~column.between(basis.values[0], basis.values[-1]).to_numpy()
    if labels := [label for label, rows in outside.items() if rows.any()]:
        strays = np.any(list(outside.values()), axis=0).sum()
        warn(
            f"{strays} of {len(x)} new individuals lie outside the fitted "
            f"range of {listing(labels)}. Such a value counts as the nearest end of the range."
        )
    return Cohort(problem.design, x)


class Edge(NamedTuple):
    """One edge's draws at one level.

    Attributes:
        rows: Of its child's `Records`: the draws in which it is on for anyone.
        weight: For how many draws each of those stands: see `Level`.
    """

    level: int
    parent: int
    child: int
    rows: np.ndarray
    weight: float = 1.0


class Block(NamedTuple):
    """Draws of one edge for some individuals. Both arrays are (individuals, rows); `b` is standardised."""

    individuals: slice
    on: np.ndarray
    b: np.ndarray


def pooled_draws(result: Result) -> int:
    """The number of draws of a level, over all chains."""
    return result.settings.chains * result.settings.draws


def draw_numbers(result: Result, records: Records, rows: np.ndarray | slice) -> np.ndarray:
    """Each row's place among its level's pooled draws."""
    return records.chain[rows].astype(np.intp) * result.settings.draws + records.draw[rows]


def unit(result: Result, edge: Edge) -> float:
    """The factor that takes b from the sampler's units to a mean slope in the user's."""
    return float(result.problem.maps.slopes(result.settings.taus[edge.level])[0][edge.parent, edge.child])


def standard_unit(result: Result, edge: Edge) -> float:
    """The factor that takes b from the user's units to the sd of the edge's part over the child's sd."""
    maps = result.problem.maps
    part = maps.column(edge.parent, edge.child, tau=result.settings.taus[edge.level])
    return float(part.std() / maps.table.z[:, edge.child].std() / abs(unit(result, edge)))


def level_rows(records: Records, level: int) -> slice:
    start, stop = records.level.searchsorted(np.array([level, level + 1], records.level.dtype)).tolist()
    return slice(start, stop)


def edge_at(result: Result, level: int, parent: int, child: int) -> Edge:
    records = result.levels.edges[child]
    span = level_rows(records, level)
    return Edge(level, parent, child, span.start + np.flatnonzero(records.parent[span] == parent))


def edges_into(result: Result, level: int, child: int) -> Iterator[Edge]:
    """The child's edges that are on in some draw."""
    records = result.levels.edges[child]
    span = level_rows(records, level)
    rows = span.start + np.argsort(records.parent[span], kind="stable")
    parents, starts = np.unique(records.parent[rows], return_index=True)
    for parent, its_rows in zip(parents.tolist(), np.split(rows, starts)[1:], strict=True):
        yield Edge(level, parent, child, its_rows)


def edges_at(result: Result, level: int) -> Iterator[Edge]:
    """Every edge that is on in some draw of the level."""
    for child in range(len(result.levels.edges)):
        yield from edges_into(result, level, child)


def thetas(
    records: Records, rows: np.ndarray, matrix: np.ndarray, imputed: ImputedRows | None = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Some individuals of a design matrix, and their theta (individuals, rows) in its dtype."""
    coefficients = records.coefficients.take(rows, axis=0).astype(matrix.dtype).T
    step = max(_FEWEST_INDIVIDUALS, _BLOCK // max(len(rows), 1))
    for start in range(0, len(matrix), step):
        individuals = slice(start, start + step)
        theta = matrix[individuals] @ coefficients
        if imputed and (inside := imputed.individuals // step == start // step).any():
            for chain, filled in enumerate(imputed.matrices[:, inside]):
                at = np.flatnonzero(records.chain[rows] == chain)
                theta[np.ix_(imputed.individuals[inside] - start, at)] = filled @ coefficients[:, at]
        yield individuals, theta


def blocks(
    records: Records, rows: np.ndarray, matrix: np.ndarray, imputed: ImputedRows | None = None
) -> Iterator[Block]:
    """b = theta * 1(|theta| > t).

    In float64, whether an individual has the edge does not depend on who else is asked about.
    """
    threshold = records.threshold[rows].astype(matrix.dtype)
    for individuals, theta in thetas(records, rows, matrix, imputed):
        on = np.abs(theta) > threshold
        theta *= on
        yield Block(individuals, on, theta)


def edge_blocks(result: Result, edge: Edge, cohort: Cohort) -> Iterator[Block]:
    child = edge.child
    return blocks(result.levels.edges[child], edge.rows, cohort.matrix(child), cohort.imputed_rows(child))
