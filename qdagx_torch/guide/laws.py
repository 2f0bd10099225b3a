"""Twenty named noise laws, from heavy tails to nearly uniform, symmetric or skewed either way.

A law's density at z is `exp(log_constant - weight * shape(u))`, where `v = z - mode` and
`u = max(up * v, -down * v)`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import quad

HEAVY, HYPERBOLIC, LINEAR, SQUARE, FOURTH, EIGHTH = range(6)

SHAPES: dict[int, Callable[[Any], Any]] = {
    HEAVY: lambda u: (1 + u * u) ** 0.25 - 1,
    HYPERBOLIC: lambda u: (1 + u * u) ** 0.5 - 1,
    LINEAR: lambda u: u,
    SQUARE: lambda u: u**2,
    FOURTH: lambda u: u**4,
    EIGHTH: lambda u: u**8,
}

# (shape, weight, how many times longer one tail is than the other). Skewed laws come in mirrored pairs.
_FAMILY = (
    (SQUARE, 1.0, (1, 1.6, 5)),
    (HYPERBOLIC, 1.5, (1, 1.5, 3)),
    (LINEAR, 1.0, (1, 15)),
    (HEAVY, 3.0, (1, 2.5, 10)),
    (FOURTH, 1.0, (1,)),
    (EIGHTH, 1.0, (1,)),
)
_NORMAL_PRIOR = 0.25


class Law(NamedTuple):
    shape: int
    weight: float
    mode: float
    up: float
    down: float
    log_constant: float
    log_prior: float


def log_density(law: Law, z: np.ndarray) -> np.ndarray:
    distance = np.maximum((z - law.mode) * law.up, (law.mode - z) * law.down)
    return law.log_constant - law.weight * SHAPES[law.shape](distance)


@functools.cache
def named_laws() -> tuple[Law, ...]:
    """The normal comes first. Each has mean 0 and variance 1."""
    members = [
        (shape, weight, skew)
        for shape, weight, skews in _FAMILY
        for ratio in skews
        for skew in sorted({ratio, 1 / ratio})
    ]
    priors = [_NORMAL_PRIOR] + [(1 - _NORMAL_PRIOR) / (len(members) - 1)] * (len(members) - 1)
    return tuple(_standard_law(*member, prior) for member, prior in zip(members, priors, strict=True))


def _standard_law(shape: int, weight: float, skew: float, prior: float) -> Law:
    def moment(order: int) -> float:
        half, _ = quad(lambda u: u**order * math.exp(-weight * SHAPES[shape](u)), 0, math.inf)
        return half * (skew ** (order + 1) + (-1) ** order)

    mass = moment(0)
    mean = moment(1) / mass
    sd = math.sqrt(moment(2) / mass - mean**2)
    return Law(shape, weight, -mean / sd, sd / skew, sd, math.log(sd / mass), math.log(prior))
