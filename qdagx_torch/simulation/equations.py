"""Posterior draws as structural equations, which make each response from its parents and a noise.

At given parents and covariates, a draw's K levels give a response K conditional quantiles: its *knots*. The
noise is a *place* among the knots: 0 is the lowest knot, K - 1 the highest, and 1.5 lies midway between the
second and the third. Beyond the outer knots, one unit is their distance apart plus a typical residual. The
noise's law is the empirical law of the fitted rows' places.

Given its place, a response is a fixed weighted sum of its knots plus an offset, and so is additive in its
parents. Values are z, on the standardised scales of `model/scales.py`, unless they are called y.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..data.transforms import Transform
from ..draws import Result
from ..stats.ranks import normal_scores
from ..stats.splines import polyline
from .knots import Knots

_SCORES = np.linspace(-1, 1, 11)  # where the noise's law is read, as shares of the largest normal score
_TINY = 1e-12


class Noise(NamedTuple):
    """One response's noise in some draws of one chain (a `Team`). A `slot` is a draw's position among them.

    Attributes:
        places: (draw, row): those of the fitted rows, sorted within each draw.
        typical: (draw,) the mean distance of the rows from their middle knot.
        slopes: Coefficients on the intercept's design, which give each individual's multiple of `typical`.
            None if that is 1 for everyone.
        rows, means: (row,) the fitted rows that have a place, and each one's mean place over the draws.
        knots: (draw, level): their mean over the rows, less the middle one.
    """

    places: np.ndarray
    typical: np.ndarray
    slopes: np.ndarray | None
    rows: np.ndarray
    means: np.ndarray
    knots: np.ndarray

    def usual(self, slot: int) -> Knots:
        """The mean knots. The value at the same place among them is a residual with one law for everyone."""
        return Knots.of(self.knots[slot, :, None, None], self.typical[slot])

    def law(self, slot: int) -> tuple[np.ndarray, np.ndarray]:
        """Quantiles of the residuals, and their normal scores. Interpolation gives a continuous law."""
        known = self.places[slot]
        scores = _SCORES * -ndtri(min(2 / len(known), 0.25))
        places = known[None, (ndtr(scores) * len(known)).astype(np.intp)]
        residuals = Knots.of_places(self.knots.shape[1], known.dtype).carry(places, self.usual(slot))[0]
        return residuals + scores * 1e-3 * self.typical[slot], scores  # they must rise strictly

    def weights(self, slot: int, shares: np.ndarray, knots: int) -> tuple[np.ndarray, np.ndarray]:
        """The response's quantiles at the probabilities `shares` are sum(weight * knot) + offset.

        Returns the weights, with a new last axis for the `knots`, and the offsets.
        """
        known = self.places[slot]
        spot = np.maximum(shares * len(known) - 0.5, 0)
        below = spot.astype(np.intp)
        start, end = known.take(below, mode="clip"), known.take(below + 1, mode="clip")
        places = start + (spot - below).astype(known.dtype) * (end - start)
        if knots == 1:
            return np.ones((*shares.shape, 1), known.dtype), places * self.typical[slot]
        inside = np.minimum(np.maximum(places, 0), knots - 1)
        lower, excess = np.minimum(inside.astype(np.intp), knots - 2), places - inside
        weights = np.zeros((*shares.shape, knots), known.dtype)
        flat, cells = weights.reshape(-1), np.arange(0, weights.size, knots).reshape(shares.shape) + lower
        flat[cells], flat[cells + 1] = lower + 1 - inside, inside - lower
        weights[..., 0] -= excess
        weights[..., -1] += excess
        return weights, excess * self.typical[slot]


class Equation(NamedTuple):
    """One response in one draw, for some individuals.

    Attributes:
        strengths: By parent, (individual, level). The intercept comes first, as parent p.
        spread: (individual, 1) each one's multiple of the typical residual, if they differ.
        shapes: `Team.shapes` for this response.
    """

    strengths: dict[int, np.ndarray]
    spread: np.ndarray | None
    noise: Noise
    slot: int
    shapes: Callable[[int, np.ndarray, np.ndarray | None], np.ndarray]

    def solve(
        self, shares: np.ndarray, values: Mapping[int, np.ndarray], held: Mapping[int, np.ndarray]
    ) -> np.ndarray:
        """(..., individual, sample): the response, from its parents' `values`, which broadcast to that.

        `held` has the y of the parents that were set, since a coarse scale or a log may lose it in z.

        `shares` are uniform numbers: (individual, sample), or (sample,) if everyone has the same noise. Knots
        that cross need no repair: the values' own quantiles are then the rearranged ones.
        """
        (_, intercept), *edges = self.strengths.items()
        weights, offset = self.noise.weights(self.slot, shares, intercept.shape[1])

        def at_noise(b: np.ndarray) -> np.ndarray:
            return b @ weights.T if shares.ndim == 1 else (weights @ b[:, :, None])[..., 0]

        total = _into(np.add, at_noise(intercept), offset if self.spread is None else offset * self.spread)
        for parent, b in edges:
            shapes = self.shapes(parent, values[parent], held.get(parent))
            if len(shapes) == 1:
                total = _into(np.add, _into(np.multiply, at_noise(b), shapes[0]), total)
            else:
                total = total + sum(b[:, [k]] * weights[..., k] * own for k, own in enumerate(shapes))
        return total

    def knots(self, values: Mapping[int, np.ndarray], held: Mapping[int, np.ndarray]) -> Knots:
        """(level, individual, sample), sorted. The arguments are as in `solve`, but have exactly two axes."""
        (_, intercept), *edges = self.strengths.items()
        total = intercept.T[:, :, None]
        for parent, b in edges:
            total = total + b.T[:, :, None] * self.shapes(parent, values[parent], held.get(parent))
        typical = self.noise.typical[self.slot]
        return Knots.of(np.sort(total, axis=0), typical if self.spread is None else typical * self.spread)

    def scores(self, knots: Knots, *ends: np.ndarray) -> list[np.ndarray]:
        """The normal score of the level at which each value lies."""
        law, usual = self.noise.law(self.slot), self.noise.usual(self.slot)
        return [polyline(knots.carry(z, usual), *law) for z in ends]

    def at_scores(self, knots: Knots, scores: np.ndarray) -> np.ndarray:
        """The inverse of `scores`."""
        residuals = polyline(scores, *self.noise.law(self.slot)[::-1])
        return self.noise.usual(self.slot).carry(residuals, knots)


def _into(operation: np.ufunc, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """In place where the shapes allow it, which halves the time."""
    return operation(own, other, out=own if own.ndim >= other.ndim else None)


def leftover_correlation(noises: np.ndarray) -> np.ndarray:
    """(noise, noise): of the Gaussian copula that joins them. `noises` is (row, noise), and may hold NaN.

    A sparse graph leaves out weak edges and hidden causes, which stay in the residuals. The correlations r of
    their normal scores are shrunk by James and Stein's factor max(0, 1 - p (p - 1) / (n sum r^2)), so to
    about 0 if the graph leaves out nothing.
    """
    scores = normal_scores(noises)
    scores /= np.linalg.norm(scores, axis=0) + _TINY
    correlation, identity = scores.T @ scores, np.eye(noises.shape[1])
    np.fill_diagonal(correlation, 0)
    chance = (1 - identity).sum() / np.isfinite(noises).sum(axis=0).mean()
    return identity + max(0, 1 - chance / (np.sum(correlation**2) + _TINY)) * correlation


def transform_of(result: Result, response: int) -> Transform:
    transforms = result.problem.data.shaping.transforms
    return transforms[response % len(transforms)] if transforms else Transform()


def set_at(
    result: Result, response: int, values: np.ndarray, shared: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """From the user's units to z and y, less `shared`: what the row's group or shift adds, in z."""
    y = transform_of(result, response).forward(values) - shared * result.problem.design.scale[response]
    link = result.problem.maps.links[response]
    # It is the hidden value that is set, also at a floor or beyond it.
    z = link._replace(floor=-np.inf, ceiling=np.inf).forward(y)
    return z.astype(result.settings.dtype), y.clip(link.floor, link.ceiling)


def to_user(result: Result, response: int, z: np.ndarray, rounded: bool = True) -> np.ndarray:
    """From z to the user's units, kept within the response's support."""
    y, support = result.problem.maps.links[response].back(z), result.problem.supports[response]
    return support._replace(whole=support.whole and rounded).hold(transform_of(result, response).back(y))
