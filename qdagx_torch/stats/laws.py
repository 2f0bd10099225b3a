"""Noise laws, from heavy tails to the uniform, symmetric or skewed either way, as densities on a grid."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtr

Law = Callable[[np.ndarray], np.ndarray]  # a density, up to a constant

# (minus the log density at a distance u from the mode, how many times longer one tail may be than the other)
_TWO_PIECE: tuple[tuple[Law, tuple[float, ...]], ...] = (
    (lambda u: u**2, (1, 1.6, 5)),
    (lambda u: 1.5 * (1 + u * u) ** 0.5, (1, 1.5, 3)),
    (lambda u: u, (1, 15)),
    (lambda u: 3 * (1 + u * u) ** 0.25, (1, 2.5, 10)),
    (lambda u: u**4, (1,)),
    (lambda u: u**8, (1,)),
)
_GAMMA_SHAPES, _STUDENT_DEGREES = (1.5, 2, 3, 6), (2.5, 3.5, 6)
# The edge of a uniform or an exponential law is blurred by so many sds. Under a sharp edge the likelihood
# would hang on the last digits of the fit, and any spare parent could gain by luck.
_BLUR = 0.03
_NORMAL_COST, _COST = 1.4, 3.2  # minus the log of a law's prior
# A sample's mean and sd place a heavy tail or a sharp edge poorly, so laws come in several sizes and places.
_STRETCHES, _HEAVY_STRETCHES = (0.8, 0.9, 1, 1.1, 1.25), (0.8, 0.9, 1, 1.1, 1.2, 1.35, 1.5)
_EDGE_STRETCHES = (0.96, 1, 1.04)
_SHIFTS = (-0.06, 0, 0.06)


def named_laws(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(law, len(z)) densities, up to a constant each, and (law,) their costs in log likelihood.

    The first is the standard normal. Any other costs more, and 1 more for being stretched or shifted.
    """
    densities, costs = [], []
    for number, (shape, stretches) in enumerate(standard_laws()):
        for stretch in sorted(stretches, key=lambda size: size != 1):
            for shift in sorted(_SHIFTS, key=abs):
                densities.append(shape((z - shift) / stretch))
                costs.append((_COST if number else _NORMAL_COST) + (stretch != 1) + (shift != 0))
    return np.array(densities), np.array(costs)


def standard_laws() -> Iterator[tuple[Law, tuple[float, ...]]]:
    """Each has mean 0 and variance 1, and comes with the sizes in which it is tried."""
    for penalty, ratios in _TWO_PIECE:
        for skew in (skew for ratio in ratios for skew in sorted({ratio, 1 / ratio})):
            yield _two_piece(penalty, skew), _STRETCHES
    for degrees in _STUDENT_DEGREES:
        yield functools.partial(_student, degrees), _HEAVY_STRETCHES
    for side in (1, -1):
        yield from ((functools.partial(_gamma, shape, side), _EDGE_STRETCHES) for shape in _GAMMA_SHAPES)
        yield functools.partial(_exponential, side), _EDGE_STRETCHES
    yield _uniform, _EDGE_STRETCHES


def _two_piece(penalty: Law, skew: float) -> Law:
    """exp(-penalty(|v|)), with the upper half stretched by `skew`, and then standardised."""
    u = np.geomspace(1e-6, 1e3, 4000)
    mass, first, second = (
        np.trapezoid(u**k * np.exp(-penalty(u)), u) * (skew ** (k + 1) + (-1) ** k) for k in range(3)
    )
    mean, sd = first / mass, (second / mass - (first / mass) ** 2) ** 0.5
    return lambda z: np.exp(-penalty(np.maximum((mean + sd * z) / skew, -(mean + sd * z))))


def _student(degrees: float, z: np.ndarray) -> np.ndarray:
    return (1 + z**2 / (degrees - 2)) ** (-(degrees + 1) / 2)


def _gamma(shape: float, side: int, z: np.ndarray) -> np.ndarray:
    v = np.maximum(shape + side * z * shape**0.5, 0)
    return v ** (shape - 1) * np.exp(-v)


def _exponential(side: int, z: np.ndarray) -> np.ndarray:
    return np.exp(-np.maximum(side * z, -2)) * ndtr((side * z + 1) / _BLUR)


def _uniform(z: np.ndarray) -> np.ndarray:
    return ndtr((3**0.5 - np.abs(z)) / _BLUR)
