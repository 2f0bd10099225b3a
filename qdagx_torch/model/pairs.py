"""The design columns of two covariates that act together: products of their polynomials or categories."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander

from .basis import Basis

# Of two numbers, the products of one total degree make a term. Degree 7 has six of them, and a wider term
# would make the kernels take wider vectors.
_DEGREE = 7
_DEGREE_IN_A_CATEGORY = 4
_NEW = 0.15  # the share of its length that a product must keep beside the columns before it


@dataclass(frozen=True)
class Pair:
    """A fitted map from two covariates to what neither's own `Basis` can give. Linear columns come first.

    Attributes:
        weights: (features, columns). The features are all products of the two covariates' `_sides`.
        linear: How many columns are products of lines or indicators. Each is a term of its own.
        blocks: The widths of the other terms.
    """

    weights: np.ndarray
    linear: int
    blocks: tuple[int, ...]

    @property
    def width(self) -> int:
        return self.weights.shape[1]

    def columns(self, bases: list[Basis], x: pd.DataFrame) -> np.ndarray:
        """(individuals, width), from the two covariates and their bases."""
        return _products(*_sides(bases, x)) @ self.weights


def fit_pair(bases: list[Basis], x: pd.DataFrame) -> Pair:
    sides = _sides(bases, x)
    features, sizes = _products(*sides), [side.shape[1] for side in sides]
    # Centring each side is a linear map of the features, since each side begins with a constant.
    centring = [np.eye(size) for size in sizes]
    for matrix, side in zip(centring, sides, strict=True):
        matrix[0, 1:] = -side[:, 1:].mean(axis=0)
    weights = np.kron(*centring).reshape(-1, *sizes)
    alone = np.hstack([weights[:, :, 0], weights[:, 0, 1:]])
    known = features @ alone
    weights = weights.reshape(len(weights), -1)
    lengths = np.linalg.norm(features @ weights, axis=0).reshape(sizes)
    weights = (weights - alone @ np.linalg.lstsq(known, features @ weights, rcond=1e-6)[0]).reshape(
        -1, *sizes
    )

    terms: list[tuple[bool, np.ndarray]] = []
    basis = np.zeros((len(x), 0))
    for nonlinear, places in _terms([len(side.positions) > 0 for side in bases], sizes):
        kept = []
        for place in places:
            column = features @ weights[:, *place]
            fresh = column - basis @ (basis.T @ column)
            if np.linalg.norm(fresh) > _NEW * lengths[place] + 1e-9:
                basis = np.column_stack([basis, fresh / np.linalg.norm(fresh)])
                kept.append(weights[:, *place] / np.linalg.norm(column))
        if kept:
            terms.append((nonlinear, np.transpose(kept) / np.sqrt(len(kept))))
    blocks = tuple(term.shape[1] for nonlinear, term in terms if nonlinear)
    return Pair(np.hstack([alone[:, :0], *(term for _, term in terms)]), len(terms) - len(blocks), blocks)


def _terms(numeric: list[bool], sizes: list[int]) -> list[tuple[bool, list[tuple[int, int]]]]:
    """Whether each term is nonlinear, and the places on the two sides of each of its products."""
    terms: dict[tuple[int, ...], list[tuple[int, int]]] = {}
    for place in itertools.product(range(1, sizes[0]), range(1, sizes[1])):
        degree = sum(k for k, is_number in zip(place, numeric, strict=True) if is_number)
        categories = [k for k, is_number in zip(place, numeric, strict=True) if not is_number]
        if degree <= (_DEGREE if all(numeric) else _DEGREE_IN_A_CATEGORY):
            name = (degree > sum(numeric), degree * all(numeric), *categories)
            terms.setdefault(name, []).append(place)
    return [(bool(name[0]), terms[name]) for name in sorted(terms)]


def _sides(bases: list[Basis], x: pd.DataFrame) -> list[np.ndarray]:
    """For each covariate a constant, then Legendre polynomials of its position, or its indicators."""
    sides = []
    for basis, (_, column) in zip(bases, x.items(), strict=True):
        if len(basis.positions):
            position = np.interp(column.to_numpy(float), basis.values, basis.positions)
            sides.append(legvander(2 * position - 1, min(_DEGREE, len(basis.values)) - 1))
        else:
            sides.append(np.column_stack([np.ones(len(x)), basis.columns(column)]))
    return sides


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)
