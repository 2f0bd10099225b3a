"""Checked data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Dataset:
    """Responses and covariates that passed every check, row for row. Shares no memory with the caller's.

    Attributes:
        y: (n, p) float64, finite, in the user's units.
        x: (n, q), indexed by the individuals' labels, with float64 or categorical columns, none constant
            and each one used. Without covariates q is 0.
        responses: The labels of the columns of `y`.
        covariates_of: For each response, the positions in `x` of the covariates of its edges.
        adjust_for: The positions in `x` of the columns that enter the intercepts only.
        given_covariates: The labels of all the columns that were given, if some of them are not used.
    """

    y: np.ndarray
    x: pd.DataFrame
    responses: pd.Index
    covariates_of: tuple[tuple[int, ...], ...]
    adjust_for: tuple[int, ...]
    given_covariates: pd.Index | None = None

    @property
    def individuals(self) -> pd.Index:
        return self.x.index
