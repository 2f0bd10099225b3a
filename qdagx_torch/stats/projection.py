"""Least squares and projections. Arrays are (column, row), except in `unexplained` and `unit_columns`."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

_RIDGE = 1e-10  # on a unit diagonal
_NEW = 1e-6  # the share of its squares that a column must keep beside the others


class Span:
    """The space that some columns X span. They may be collinear.

    With L the Cholesky factor of X X', the rows of inv(L) X are orthonormal, and the first few of them span
    the first few columns.

    Attributes:
        rank: The number of columns that add a direction to those before them.
    """

    def __init__(self, columns: np.ndarray) -> None:
        self.columns, gram = columns, columns @ columns.T
        scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-200))
        gram *= scale * scale[:, None]
        np.fill_diagonal(gram, 1 + _RIDGE)
        factor = dpotrf(gram, lower=True)[0]
        self._new = (factor.diagonal() ** 2 > _NEW**1.5) & (scale < 1e99)
        self._inverse = dtrtri(factor, lower=True)[0]
        self._root, self.rank = self._inverse * scale * self._new[:, None], int(self._new.sum())

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """Of their projection, in the orthonormal basis."""
        return values @ self.columns.T @ self._root.T

    def combined(self, coordinates: np.ndarray) -> np.ndarray:
        """The values that have these coordinates."""
        return coordinates @ self._root @ self.columns

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return values - self.combined(self.coordinates(values))

    def basis(self) -> np.ndarray:
        """(rank, row) orthonormal."""
        return self._root[self._new] @ self.columns

    def influence(self, places: slice | np.ndarray, among: int | None = None) -> np.ndarray:
        """Rows of inv(X X') X, which take a response to its coefficients on the first `among` columns.

        Each is its column's residual on the others, rescaled. It is 0 if the others span that column.
        """
        identified = np.square(self._inverse[:among, places]).sum(axis=0) < 0.01 / _RIDGE
        return (self._root[:among, places] * identified).T @ self._root[:among, :among] @ self.columns[:among]


def squares(columns: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", columns, columns)


def ridged(gram: np.ndarray, ridge: float = 1e-4) -> np.ndarray:
    """(..., k, k) with its diagonal times 1 + `ridge`, so that it is invertible whatever the columns."""
    gram = gram.copy()
    diagonal = np.einsum("...ii->...i", gram)
    diagonal += ridge * diagonal + 1e-100
    return gram


def least_squares(columns: np.ndarray, weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """inv(X W X') X W y, for columns X (column, row) and targets y (..., row)."""
    weighted = columns * weights
    return np.linalg.solve(ridged(weighted @ columns.T, _RIDGE), weighted @ targets.T).T


def unexplained(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The residuals of (n, ...) values on an orthonormal basis (n, k)."""
    return values - basis @ (basis.T @ values)


def unit_columns(values: np.ndarray) -> np.ndarray:
    """The columns of (n, p), centred and of length 1: their products are correlations. A constant is 0."""
    centred = values - values.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return np.divide(centred, lengths, out=np.zeros_like(centred), where=lengths > 1e-9)


def standardized(columns: np.ndarray) -> np.ndarray:
    """To mean 0 and sd 1 along the last axis. A constant becomes 0."""
    columns = columns / np.maximum(np.abs(columns).max(axis=-1, keepdims=True), 1e-300)  # no square overflows
    centred = columns - columns.mean(axis=-1, keepdims=True)
    sd = centred.std(axis=-1, keepdims=True)
    return np.divide(centred, sd, out=np.zeros_like(centred), where=sd > 1e-13)
