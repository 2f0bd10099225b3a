"""From the user's tables to what the sampler sees: standardised responses, and each child's matrix Z."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.interactions import Pairs, with_pairs
from ..stats.robust import robust_sds
from . import tuning
from .basis import Basis, fit_basis
from .pairs import Pair, fit_pair
from .settings import Model


class Term(NamedTuple):
    """Columns of Z that share one eta: a linear column, or a covariate's nonlinear block."""

    covariate: int  # or a pair of them: see `Design.sources`
    nonlinear: bool
    start: int  # in `Design.matrix`, whose column 0 is the constant
    width: int


@dataclass(frozen=True)
class Design:
    """Everything learnt from the data before sampling. It also serves new individuals.

    Attributes:
        centre, scale: (p,) the sampler sees `(y - centre) / scale`.
        bases: One for each column of x.
        covariates_of: For each child, the positions in x of the covariates of its edges and intercept.
        adjust_for: The positions in x of the covariates that enter the intercepts only.
        pairs: By their positions in x, the covariates that act together wherever both are used.
    """

    centre: np.ndarray
    scale: np.ndarray
    bases: tuple[Basis, ...]
    covariates_of: tuple[tuple[int, ...], ...]
    adjust_for: tuple[int, ...]
    pairs: dict[tuple[int, int], Pair] = field(default_factory=dict)

    def standardized(self, y: np.ndarray) -> np.ndarray:
        return (y - self.centre) / self.scale

    def covariates(self, child: int, intercept: bool = False) -> tuple[int, ...]:
        """An intercept has the covariates of the child's edges first, then `adjust_for`."""
        return self.covariates_of[child] + (self.adjust_for if intercept else ())

    def sources(self, child: int, intercept: bool = False) -> tuple[int, ...]:
        """`covariates`, and the pairs among them, which are numbered after the columns of x."""
        adjust_for = self.adjust_for if intercept else ()
        return with_pairs(self.covariates_of[child], adjust_for, tuple(self.pairs), len(self.bases))

    def basis(self, source: int) -> Basis | Pair:
        q = len(self.bases)
        return self.bases[source] if source < q else [*self.pairs.values()][source - q]

    def members(self, source: int) -> tuple[int, ...]:
        """The covariates of a source."""
        q = len(self.bases)
        return (source,) if source < q else [*self.pairs][source - q]

    def columns(self, x: pd.DataFrame, source: int) -> np.ndarray:
        """(individuals, the source's width)."""
        basis, members = self.basis(source), list(self.members(source))
        if isinstance(basis, Pair):
            return basis.columns([self.bases[k] for k in members], x.iloc[:, members])
        return basis.columns(x.iloc[:, source])

    def terms(self, child: int, intercept: bool = False) -> list[Term]:
        terms, start = [], 1
        for source in self.sources(child, intercept):
            basis = self.basis(source)
            for place, width in enumerate((1,) * basis.linear + basis.blocks):
                terms.append(Term(source, place >= basis.linear, start, width))
                start += width
        return terms

    def width(self, child: int, intercept: bool = False) -> int:
        """The number of columns of `matrix`."""
        return 1 + sum(self.basis(source).width for source in self.sources(child, intercept))

    def matrix(self, x: pd.DataFrame, child: int, intercept: bool = False) -> np.ndarray:
        """(individuals, width): a constant, then each source's columns. theta is `matrix @ coefficients`.

        `x` has the fitted columns in the fitted order; with no covariates it has only an index.
        """
        blocks = [self.columns(x, source) for source in self.sources(child, intercept)]
        return np.column_stack([np.ones(len(x)), *blocks])


def fit_design(
    y: np.ndarray,
    x: pd.DataFrame,
    covariates_of: Sequence[Sequence[int]],
    adjust_for: Sequence[int],
    model: Model,
    pairs: Pairs = (),
) -> Design:
    """The design of checked responses (n, p) and covariates (n, q)."""
    p = y.shape[1]
    centre, scale = _centre_and_scale(y) if model.standardize else (np.zeros(p), np.ones(p))
    bases = tuple(fit_basis(x.iloc[:, k], model.rank_covariates) for k in range(x.shape[1]))
    fitted = {ends: fit_pair([bases[k] for k in ends], x.iloc[:, list(ends)]) for ends in pairs}
    return Design(centre, scale, bases, tuple(map(tuple, covariates_of)), tuple(adjust_for), fitted)


def _centre_and_scale(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The winsorised mean and sd, so that one far value cannot shrink the others below the thresholds."""
    median, spread = np.median(y, axis=0), robust_sds(y)
    clipped = np.clip((y - median) / spread, -tuning.SCALE_CLIP, tuning.SCALE_CLIP)
    return median + spread * clipped.mean(axis=0), spread * clipped.std(axis=0)
