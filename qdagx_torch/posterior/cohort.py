"""The individuals, fitted or new, that a question is about."""

from typing import Any

import numpy as np
import pandas as pd

from ..model.design import Design
from ..sampler.problem import Problem
from .arguments import positions_of


class Cohort:
    """Checked covariates, and the design matrices made from them so far."""

    def __init__(self, design: Design, x: pd.DataFrame) -> None:
        self.design = design
        self.x = x
        self._matrices: dict[tuple[int, ...], np.ndarray] = {}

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


def cohort_of(problem: Problem, individuals: Any = None, x: Any = None, name: str = "individuals") -> Cohort:
    """The fitted individuals, or the new ones in `x`; of those, the ones that `individuals` selects."""
    table = problem.data.x
    if x is not None:
        from ..data.prepare import new_covariates

        table = new_covariates(problem.data, x)
    if individuals is not None:
        table = table.iloc[positions_of(table.index, individuals, name)]
    return Cohort(problem.design, table)
