"""The scales g and the shapes f in the one equation behind every answer:

    Q(g_h(y_h) | tau) = s_h + b_h0(x) + sum_j f_hj(y_j) b_hj(x)

Unless the guide found another shape, f is the parent's own z = g_j(y_j), or for a parent with few values its
standardised y. Every f has mean 0 and sd 1 over the fitted rows. The shift s is 0 unless hidden factors or
neighbouring rows tell something of a fitted row's noise. For any other row it is part of the noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..stats.splines import polyline
from .design import Design
from .scales import SLOPE_STEP, Link, Scale, given_link, nearest_zero, signed_log

VARIANTS = 16  # of each curve: each chain has one, so that the curve's error reaches the intervals
NOISE_LEVELS = ndtr(np.linspace(-2.5, 2.5, 21))


class Axis(IntEnum):
    """What a shape is a function of."""

    Z = 0  # the parent's z
    GIVEN = 1
    LOG = 2


class Curve(NamedTuple):
    """Before it is standardised, f at a level is `location + q * spread`, with q that quantile of the noise.

    Attributes:
        knots: On its `axis`. Between them f is a line, and beyond them too.
        location, spread: (1 + `VARIANTS`, knot), first the estimate itself.
        quantiles: q at `NOISE_LEVELS`; all 0 if f is the same at every level.
    """

    axis: int
    knots: np.ndarray
    location: np.ndarray
    spread: np.ndarray
    quantiles: np.ndarray


class Fitted(NamedTuple):
    """Likewise a response's quantiles in evenly spaced rows, given their parents. They are in z."""

    location: np.ndarray
    spread: np.ndarray
    quantiles: np.ndarray


def at_level(parts: Curve | Fitted, tau: float) -> np.ndarray:
    return parts.location + np.interp(tau, NOISE_LEVELS, parts.quantiles) * parts.spread.astype(float)


@dataclass(frozen=True)
class Shapes:
    """What the guide found. The default leaves lines on the given scales.

    Attributes:
        links: By response, for those that leave the given scale.
        fitted: For the same.
        curves: By (parent, child).
        shifts: By child, (1 + `VARIANTS`, row), first the estimate itself.
        factors: How many hidden factors they hold.
        dependent: Whether the guide allowed for any `Problem.dependence`.
        worth: What a row then counts for.
    """

    links: Mapping[int, Link] = field(default_factory=dict)
    fitted: Mapping[int, Fitted] = field(default_factory=dict)
    curves: Mapping[tuple[int, int], Curve] = field(default_factory=dict)
    shifts: Mapping[int, np.ndarray] = field(default_factory=dict)
    factors: int = 0
    dependent: bool = False
    worth: float = 1.0


class Table(NamedTuple):
    """(row, response) each: the values, and the same on their scales. A chain draws a coarse value's z."""

    y: np.ndarray
    z: np.ndarray


def spaced(count: int, most: int) -> np.ndarray:
    """All of `count` positions, or `most` of them, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


class Maps:
    """Evaluates `Shapes`. `y` holds the fitted responses, and is in the units of `Dataset.y` throughout."""

    def __init__(self, shapes: Shapes, design: Design, y: np.ndarray) -> None:
        self.shapes, self.curves, self._design = shapes, shapes.curves, design
        self.links = [
            shapes.links.get(k) or given_link(*moments)
            for k, moments in enumerate(zip(design.centre, design.scale, strict=True))
        ]
        self.table = self.table_of(y)
        self._nearest = [nearest_zero(column) for column in y.T]
        self._heights: dict[tuple[int, int, float], np.ndarray] = {}
        self._slopes: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def table_of(self, y: np.ndarray) -> Table:
        z = self._design.standardized(y)
        for k, link in self.shapes.links.items():
            z[:, k] = link.forward(y[:, k])
        return Table(y, z)

    def back(self, z: np.ndarray) -> np.ndarray:
        """(..., the first responses)."""
        return np.stack([link.back(z[..., k]) for k, link in enumerate(self.links[: z.shape[-1]])], axis=-1)

    def shift(self, child: int, chain: int | None = None) -> np.ndarray:
        """(fitted row,) in z."""
        if child not in self.shapes.shifts:
            return np.zeros(len(self.table.y))
        return self.shapes.shifts[child][0 if chain is None else 1 + chain % VARIANTS].astype(float)

    def target(self, child: int, table: Table | None = None, chain: int | None = None) -> np.ndarray:
        """What the levels fit: the child's z in the fitted rows, less its shift."""
        return (table or self.table).z[:, child] - self.shift(child, chain)

    def by_level(self, parent: int, child: int) -> bool:
        """Whether the edge's shape differs between the levels."""
        return (parent, child) in self.curves and bool(self.curves[parent, child].quantiles.any())

    def along(self, axis: int, parent: int, z: np.ndarray, y: np.ndarray | None) -> np.ndarray:
        if axis == Axis.Z:
            return z
        y = self.links[parent].back(z) if y is None else y
        return y if axis == Axis.GIVEN else signed_log(y, self._nearest[parent])

    def axes(self, parent: int) -> list[Axis]:
        """Those that differ for a parent, led by the one in which its edges are lines by default."""
        link = self.links[parent]
        axes = [Axis.Z] * (not link.steps) + [Axis.GIVEN] * (link.scale != Scale.GIVEN)
        return axes + [Axis.LOG] * bool(self._nearest[parent] and link.scale != Scale.LOG)

    def f(
        self,
        parent: int,
        child: int | None,
        z: np.ndarray,
        y: np.ndarray | None = None,
        tau: float = 0.5,
        chain: int | np.ndarray | None = None,
    ) -> np.ndarray:
        """At the parent's values. Several chains add a first axis, but only where their shapes differ."""
        if child is not None and (curve := self.curves.get((parent, child))):
            heights = self.heights(parent, child, tau)[0 if chain is None else 1 + chain % VARIANTS]
            return polyline(self.along(curve.axis, parent, z, y), curve.knots, heights).astype(z.dtype)
        if not self.links[parent].steps:
            return z
        centre, sd = self._design.centre[parent], self._design.scale[parent]
        return ((self.along(Axis.GIVEN, parent, z, y) - centre) / sd).astype(z.dtype)

    def column(
        self,
        parent: int,
        child: int | None,
        table: Table | None = None,
        tau: float = 0.5,
        chain: int | None = None,
    ) -> np.ndarray:
        """`f` in each row of a table, by default the fitted one."""
        y, z = table or self.table
        return self.f(parent, child, z[:, parent], y[:, parent], tau, chain)

    def heights(self, parent: int, child: int, tau: float) -> np.ndarray:
        """(1 + `VARIANTS`, knot): a curve at a level, standardised. It rises with the parent on the whole."""
        key = parent, child, tau if self.by_level(parent, child) else 0.5
        if key not in self._heights:
            curve, (y, z) = self.curves[parent, child], self.table
            heights = at_level(curve, key[2])
            values = polyline(
                self.along(curve.axis, parent, z[:, parent], y[:, parent]), curve.knots, heights
            )
            means, sds = values.mean(axis=1, keepdims=True), values.std(axis=1, keepdims=True) + 1e-30
            rising = np.copysign(1, np.sum((values[0] - means[0]) * z[:, parent])) * (values[0] - means[0])
            signs = np.copysign(1, np.sum(values * rising, axis=1, keepdims=True))
            self._heights[key] = (heights - means) / sds * signs
        return self._heights[key]

    def slopes(self, tau: float) -> tuple[np.ndarray, np.ndarray]:
        """(parent, child): the mean over the rows of dQ(y_h) / dy_j where b is 1, and its standard error.

        It is what takes b to the user's units. A step function has no slope, so each is a central difference.
        """
        if tau in self._slopes:
            return self._slopes[tau]
        sds, fitted = self._design.scale, self.shapes.fitted
        slopes, errors = sds / sds[:, None], np.zeros((len(sds), len(sds)))
        if fitted or self.curves:
            rows = spaced(
                len(self.table.y),
                min((len(fit.location) for fit in fitted.values()), default=len(self.table.y)),
            )
            y, z = (part[rows].T for part in self.table)
            rises, runs = np.tile(sds[:, None], (2, 1, len(rows)))  # dy / dz, as a child and as a parent
            for k, link in self.shapes.links.items():
                rises[k] = link.back_slope(at_level(fitted[k], tau))
                if not link.steps:
                    runs[k] = link._replace(floor=-np.inf, ceiling=np.inf).back_slope(z[k])
            slopes = (1 / runs) @ rises.T / len(rows)
            for (j, h), curve in self.curves.items():
                pieces = curve.knots[1:-1].searchsorted(self.along(curve.axis, j, z[j], y[j]))
                weights = rises[h] / [runs[j], 1, np.abs(y[j])][curve.axis] / len(rows)
                variants = (
                    np.diff(self.heights(j, h, tau))
                    / np.diff(curve.knots)
                    @ np.bincount(pieces, weights, len(curve.knots) - 1)
                )
                slopes[j, h], errors[j, h] = variants[1:].mean(), variants[1:].std()
            for k in (k for k, link in self.shapes.links.items() if link.steps):
                # Only the rows near a step count. Their number is known as a Poisson count is, and 0 as 1.
                least = np.diff(self.links[k].values).min() / (2 * SLOPE_STEP) / sds
                squares = runs**-2 @ rises[k] ** 2 - len(rows) * (1 / runs @ rises[k] / len(rows)) ** 2
                errors[:, k] = np.hypot(errors[:, k], np.sqrt(squares.clip(0) + least**2) / len(rows))
            # A slope of exactly 0 would lose b.
            slopes = np.where(slopes == 0, 1e-12 * sds / sds[:, None], slopes)
        self._slopes[tau] = slopes, errors
        return slopes, errors
