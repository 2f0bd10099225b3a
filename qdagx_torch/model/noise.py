"""Noise laws: a level's asymmetric Laplace, and the family from which the guide learns each child's.

A law's density at a residual r with scale sigma is `exp(log_constant - weight * shape(u)) / sigma`, where
`v = r / sigma - mode` and `u = max(up * v, -down * v)`.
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
    """At scale 1."""
    distance = np.maximum((z - law.mode) * law.up, (law.mode - z) * law.down)
    return law.log_constant - law.weight * SHAPES[law.shape](distance)


def check_law(tau: float) -> Law:
    """The law whose log density is minus the check loss (the paper's equation 3)."""
    return Law(LINEAR, 1.0, 0.0, tau, 1 - tau, math.log(tau * (1 - tau)), 0.0)


@functools.cache
def guide_laws() -> tuple[Law, ...]:
    """The guide's family, the normal first.

    Every law has mean 0 and variance 1, so that a child can change its law and keep its intercept and scale.
    """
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
