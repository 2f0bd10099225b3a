"""Least squares on a set of columns, and a forward choice of more. Every array is (column, row)."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

_RIDGE = 1e-10  # on a unit diagonal
_NEW = 1e-6  # the share of its squares that a column must keep beside the others
_WILD = 3.0  # sds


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
        own = np.square(self._inverse[:among, places]).sum(axis=0) < 0.01 / _RIDGE
        return (self._root[:among, places] * own).T @ self._root[:among, :among] @ self.columns[:among]


def tamed(columns: np.ndarray) -> np.ndarray:
    """Centred and of sd 1, with wild values drawn in, so that no single row decides a test."""
    n = columns.shape[-1]
    for _ in range(2):
        columns = columns - columns.sum(axis=-1, keepdims=True) / n
        columns *= np.sqrt(n / np.maximum(squares(columns), 1e-200))[..., None]
        columns.clip(-_WILD, _WILD, out=columns)
    return columns


def squares(columns: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", columns, columns)


def forward_selection(
    known: Span, candidates: np.ndarray, targets: np.ndarray, bar: float, most: int
) -> list[int]:
    """The candidates that join `known`, one at a time, while one has a t statistic over `bar` for any target.

    The targets are residuals already.
    """
    inside, n = known.coordinates(candidates), candidates.shape[1]
    gram, pull, rest = candidates @ candidates.T, targets @ candidates.T, squares(targets)[:, None]
    least, chosen = _NEW * gram.diagonal() + 1e-200, list[int]()
    gram -= inside @ inside.T
    for _ in range(min(most, len(candidates))):
        explained = pull**2 / np.where(gram.diagonal() > least, gram.diagonal(), np.inf)
        merit = (explained / np.maximum(rest, 1e-200)).max(axis=0)
        if n * merit[best := int(merit.argmax())] <= bar**2:
            break
        chosen.append(best)
        line, rest = gram[best] / gram[best, best], rest - explained[:, [best]]
        pull, gram = pull - pull[:, [best]] * line, gram - gram[:, [best]] * line
    return chosen
