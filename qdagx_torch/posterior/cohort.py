"""The individuals, fitted or new, that a question is about."""

from typing import Any

import numpy as np
import pandas as pd

from ..data.dataset import new_covariates
from ..data.messages import listing, warn
from ..model.design import Design
from ..model.problem import Problem
from .arguments import positions_of


class Cohort:
    """Checked covariates, and what has been made from them so far.

    Attributes:
        means: What `summaries.fitted_means` has found, by (level, parent, child).
    """

    def __init__(self, design: Design, x: pd.DataFrame) -> None:
        self.design = design
        self.x = x
        self._matrices: dict[tuple[int, ...], np.ndarray] = {}
        self._covariances: dict[tuple[tuple[int, ...], range], np.ndarray] = {}
        self.means: dict[tuple[int, int, int], np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.x)

    @property
    def labels(self) -> pd.Index:
        return self.x.index

    def matrix(self, child: int, intercept: bool = False) -> np.ndarray:
        """(individuals, width). Children with the same covariates share one."""
        key = self.design.covariates(child, intercept)
        if key not in self._matrices:
            self._matrices[key] = self.design.matrix(self.x, child, intercept)
        return self._matrices[key]

    def spread(self, child: int, coefficients: np.ndarray, columns: range) -> np.ndarray:
        """(rows,) the sd over the cohort of the part of theta that some columns of the design make."""
        key, span = (self.design.covariates(child), columns), slice(columns.start, columns.stop)
        if key not in self._covariances:
            basis = self.matrix(child)[:, span]
            basis = basis - basis.mean(axis=0)
            self._covariances[key] = basis.T @ basis / len(self)
        part = np.asarray(coefficients[:, span], dtype=float)
        return np.sqrt(np.maximum(np.einsum("rc,rc->r", part @ self._covariances[key], part), 0))


def cohort_of(problem: Problem, individuals: Any = None, x: Any = None, name: str = "individuals") -> Cohort:
    """The fitted individuals, or the new ones in `x`; of those, the ones that `individuals` selects."""
    table = problem.data.x if x is None else new_covariates(problem.data, x)
    if individuals is not None:
        table = table.iloc[positions_of(table.index, individuals, name)]
    return Cohort(problem.design, table) if x is None else newcomers(problem, table)


def newcomers(problem: Problem, x: pd.DataFrame) -> Cohort:
    """The cohort of checked new covariates, with a warning if any lie outside the fitted range."""
    outside = {}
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
