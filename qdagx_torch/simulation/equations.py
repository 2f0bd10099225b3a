"""Posterior draws as structural equations, which make each response from its parents and a noise.

At given parents and covariates, a draw's K levels give a response K conditional quantiles: its *knots*. The
noise is a *place* among the knots: 0 is the lowest knot, K - 1 the highest, and 1.5 lies midway between the
second and the third. Beyond the outer knots, one unit is their distance apart plus a typical residual. The
noise's law is the empirical law of the fitted rows' places.

Given its place, a response is a fixed weighted sum of its knots plus an offset, and so is additive in its
parents. Values are z, on the standardised scales of `model/scales.py`, unless they are called y.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..data.transforms import Transform
from ..draws import Result
from ..stats.ranks import normal_scores
from ..stats.splines import polyline

_SCORES = np.linspace(-1, 1, 11)  # where the noise's law is read, as shares of the largest normal score
TINY = 1e-12


class Knots(NamedTuple):
    """A response's law at given parents: its quantiles (level, ...), rising, and the `unit` beyond them."""

    values: np.ndarray
    unit: np.ndarray | float

    @classmethod
    def of(cls, values: np.ndarray, typical: np.ndarray | float) -> "Knots":
        """The ends' distance alone would be 0 with one level, and mostly noise with close ones."""
        return cls(values, values[-1] - values[0] + typical)

    def carry(self, z: np.ndarray, other: "Knots") -> np.ndarray:
        """The value that lies among the `other` knots where `z` lies among these: Q_other(F(z))."""
        old, new = self.values, other.values
        passed = ((z - old[:-1]) / (old[1:] - old[:-1] + TINY)).clip(0, 1)
        beyond = (z - z.clip(old[0], old[-1])) * (other.unit / self.unit)
        return new[0] + (passed * (new[1:] - new[:-1])).sum(axis=0) + beyond

    def of_places(self) -> "Knots":
        """As many knots, among which a value is its place."""
        return Knots(np.arange(len(self.values), dtype=self.values.dtype)[:, None, None], 1.0)


class NoiseLaw(NamedTuple):
    """Of one response in one draw.

    Attributes:
        places: (row,) those of the fitted rows, sorted.
        typical: The mean distance of the fitted rows from their middle knot.
        usual: The fitted rows' mean knots. Carried to them, a value is a *residual*, with one law for all.
    """

    places: np.ndarray
    typical: float
    usual: Knots

    def weights(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The response's quantiles at the probabilities `shares` are sum(weight * knot) + offset.

        Returns the weights, with a new first axis for the knots, and the offsets.
        """
        known, last = self.places, len(self.usual.values) - 1
        spot = np.maximum(shares * len(known) - 0.5, 0)
        below = spot.astype(np.intp)
        start, end = known.take(below, mode="clip"), known.take(below + 1, mode="clip")
        places = start + (spot - below).astype(known.dtype) * (end - start)
        inside = np.minimum(np.maximum(places, 0), last)
        weights = np.maximum(1 - np.abs(np.subtract.outer(np.arange(last + 1, dtype=known.dtype), inside)), 0)
        if last:
            weights[0] -= places - inside
            weights[last] += places - inside
        return weights, (places - inside) * self.typical

    def scores(self, knots: Knots, *values: np.ndarray) -> list[np.ndarray]:
        """The normal score of the level at which each value lies."""
        quantiles = self._quantiles()
        return [polyline(knots.carry(z, self.usual), *quantiles) for z in values]

    def at_scores(self, knots: Knots, scores: np.ndarray) -> np.ndarray:
        """The inverse of `scores`."""
        return self.usual.carry(polyline(scores, *self._quantiles()[::-1]), knots)

    def _quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        """Quantiles of the residuals, and their normal scores. Interpolation gives a continuous law."""
        scores = _SCORES * -ndtri(min(2 / len(self.places), 0.25))
        places = self.places[None, (ndtr(scores) * len(self.places)).astype(np.intp)]
        residuals = self.usual.of_places().carry(places, self.usual)[0]
        return residuals + scores * 1e-3 * self.typical, scores  # they must rise strictly


class Equation(NamedTuple):
    """One response in one draw, for some individuals.

    Attributes:
        strengths: By parent, b (level, individual). The intercept comes first, as parent p.
        spread: Each individual's multiple of the typical residual, (individual, 1); or 1.
    """

    strengths: dict[int, np.ndarray]
    spread: np.ndarray | float
    noise: NoiseLaw


def leftover_correlation(noises: np.ndarray) -> np.ndarray:
    """(noise, noise): of the Gaussian copula that joins them. `noises` is (row, noise), and may hold NaN.

    A sparse graph leaves out weak edges and hidden causes, which stay in the residuals. The correlations r of
    their normal scores are shrunk by James and Stein's factor max(0, 1 - p (p - 1) / (n sum r^2)), so to
    about 0 if the graph leaves out nothing.
    """
    scores = normal_scores(noises)
    scores /= np.linalg.norm(scores, axis=0) + TINY
    correlation, identity = scores.T @ scores, np.eye(noises.shape[1])
    np.fill_diagonal(correlation, 0)
    chance = (1 - identity).sum() / np.isfinite(noises).sum(axis=0).mean()
    return identity + max(0, 1 - chance / (np.sum(correlation**2) + TINY)) * correlation


def transform_of(result: Result, response: int) -> Transform:
    transforms = result.problem.data.shaping.transforms
    return transforms[response % len(transforms)] if transforms else Transform()


def set_at(
    result: Result, response: int, values: np.ndarray, offset: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """From the user's units to z and y, less the row's `offset` in z: see `offsets.py`."""
    y = transform_of(result, response).forward(values) - offset * result.problem.design.scale[response]
    link = result.problem.maps.links[response]
    # It is the hidden value that is set, also at a floor or beyond it.
    z = link._replace(floor=-np.inf, ceiling=np.inf).forward(y)
    return z.astype(result.settings.dtype), y.clip(link.floor, link.ceiling)


def to_user(result: Result, response: int, z: np.ndarray, rounded: bool = True) -> np.ndarray:
    """From z to the user's units, kept within the response's support."""
    y, support = result.problem.maps.links[response].back(z), result.problem.supports[response]
    return support._replace(whole=support.whole and rounded).hold(transform_of(result, response).back(y))
