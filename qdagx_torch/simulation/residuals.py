"""How far each observed value lies from what its parents and covariates foretell.

A residual is the value, carried from its knots to its response's mean knots. So it keeps its level, and
has one law for everyone, also where the spread follows the parents or the covariates.
"""

from functools import cached_property, partial

import numpy as np

from .._threads import in_threads
from ..draws import Result
from ..model.shapes import Table
from ..posterior.strengths import Cohort
from .chains import ChainDraws, batches_of, quantiles, slices
from .equations import Knots
from .rows import Rows, as_if_new, fitted_rows

_DRAWS = 32  # of the posterior: no interval rests on them
_TINY = 1e-30


class Residuals:
    """A few posterior draws, and the fitted rows' residuals under them."""

    def __init__(self, result: Result, fitted: Cohort) -> None:
        self.result, self.fitted, self.p = result, fitted, len(result.problem.data.given_responses)
        self.batches = batches_of(result, fitted, _DRAWS)
        self._trust = list(in_threads(self._trusted_share, range(self.p)))

    def _trusted_share(self, child: int) -> float:
        """The share of the differences between individuals' log spreads that is no error.

        It is James and Stein's factor. A far value is measured in its spread, whose error it would multiply.
        """
        moments = [batch.noise(child).means[1:] for batch in self.batches]
        mean, square = np.average(moments, axis=0, weights=[*map(len, self.batches)])
        return max(1 - float((square - mean**2).mean().clip(0) / (mean.var() + _TINY)), 0)

    def shrunk(self, child: int, knots: Knots, usual: Knots) -> Knots:
        """With their spacing shrunk towards the `usual` one."""
        if len(knots.values) == 1:
            return knots
        common, trust = usual.values + (knots.values - usual.values).mean(axis=0), self._trust[child]
        return Knots(common + trust * (knots.values - common), usual.unit + trust * (knots.unit - usual.unit))

    def of(self, rows: Rows, z: np.ndarray, recorded: Table | None = None) -> np.ndarray:
        """(2, value, individual, response): the residuals' mean and variance over the draws.

        `z` is (value, individual, column). Wild parents are taken as `recorded`, if that is given.
        """
        moments = np.empty((2, len(z), len(rows.cohort), self.p))

        def shapes(batch: ChainDraws, child: int, who: slice, parent: int, slots: np.ndarray) -> np.ndarray:
            tables = [rows.table(batch.chain, batch.first + slot) for slot in (slots if rows.new else [0])]
            values = np.array([[part[who, parent] for part in table] for table in tables])
            if recorded:
                values = np.where(rows.wild[who, parent], [part[who, parent] for part in recorded], values)
            return batch.shapes(child, parent, values[:, 1], values[:, 0], batch.chain)

        def residuals(batch: ChainDraws, j: int, who: slice) -> list[np.ndarray]:
            values = quantiles(batch.strengths(j, rows.cohort, who), partial(shapes, batch, j, who))
            knots = self.shrunk(j, batch.knots(j, rows.cohort, who, values), usual := batch.noise(j).usual)
            return [knots.carry(value[who, j], usual) for value in z]

        def fill(j: int) -> None:
            for who in slices(len(rows.cohort), 8 * _DRAWS * max(len(z), len(self.batches[0].levels))):
                draws = np.concatenate([residuals(batch, j, who) for batch in self.batches], axis=1)
                moments[:, :, who, j] = draws.mean(axis=1), draws.var(axis=1)

        list(in_threads(fill, range(self.p)))
        return moments

    @cached_property
    def within(self) -> np.ndarray:
        """(fitted row, response): as a new row's would be, if its group were known; or NaN."""
        return self._reference(fitted_rows(self.result, self.fitted))

    @cached_property
    def whole(self) -> np.ndarray:
        """The same if its group is not known."""
        if self.result.problem.data.shaping.removed is None:
            return self.within
        return self._reference(as_if_new(self.result, self.fitted))

    def _reference(self, rows: Rows) -> np.ndarray:
        """A fitted row pulls the fit towards it by its leverage h, and its residual is too small by
        sqrt(1 - h). A new row's is too large by sqrt(1 + h), which is about the inverse.
        """
        mean, variance = self.of(rows, rows.table(0, 0).z[None])[:, 0]
        residuals = np.where(rows.telling, mean, np.nan)
        middle = np.nanmedian(residuals, axis=0)
        return middle + (residuals - middle) * leverage_factor(variance, residuals)


def leverage_factor(variance: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """sqrt(1 + h) for (..., response), where h is the `variance` over the draws against that of the noise.

    The latter is taken from the residuals' mean size, which heavy tails sway less.
    """
    sizes = np.nanmean(np.abs(reference - np.nanmedian(reference, axis=0)), axis=0)
    return np.sqrt(1 + variance / (np.pi / 2 * sizes**2 + _TINY))
