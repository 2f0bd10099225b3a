"""A sparse linear DAG for a covariance matrix, found greedily. Its directions mean nothing."""

import math

import numpy as np

from .._jit import cached_jit

_MOST_NEIGHBOURS = 10
_CANDIDATES = 3  # for the next child


def sparse_dag(covariance: np.ndarray, n: int, penalty: float) -> np.ndarray:
    """(child, most parents), padded with -1. An edge must lower the deviance by `penalty` times log(n).

    It eliminates one column at a time, whose neighbours in the conditional independence graph become its
    parents. Of those with the fewest neighbours it takes the one whose removal adds the fewest links, as that
    of a column without children does.
    """
    p, sds = len(covariance), np.sqrt(np.diag(covariance))
    gram, present = covariance / sds / sds[:, None], np.ones(p, bool)
    least, most = 1 - n ** (-penalty / n), min(_MOST_NEIGHBOURS, n // 10)
    neighbours = {child: _neighbours(gram, present, child, child, most, least) for child in range(p)}
    parents, known = np.full((p, most), -1), dict[tuple[int, int], list[int]]()

    def without(gone: int, other: int) -> list[int]:
        if (gone, other) not in known or not set(known[gone, other]) <= neighbours.keys():
            known[gone, other] = _neighbours(gram, present, gone, other, most, least)
        return known[gone, other]

    def cost(child: int) -> int:
        """The links that its leaving adds."""
        return sum(
            len(without(child, k)) - len(theirs) + 1 for k, theirs in neighbours.items() if child in theirs
        )

    while neighbours:
        child = min(sorted(neighbours, key=lambda k: len(neighbours[k]))[:_CANDIDATES], key=cost)
        chosen = neighbours.pop(child)
        neighbours |= {k: without(child, k) for k, theirs in neighbours.items() if child in theirs}
        parents[child, : len(chosen)], present[child] = chosen, False
    return parents


@cached_jit
def _neighbours(
    gram: np.ndarray, present: np.ndarray, gone: int, child: int, most: int, least: float
) -> list[int]:
    """Forward selection, then backward, while a squared partial correlation exceeds `least`."""
    p, chosen = len(gram), [0 for _ in range(0)]
    roots, left, products = np.empty((most, p)), np.empty(p), np.empty(p)
    for j in range(p):
        left[j], products[j] = 1.0, gram[child, j]
    for k in range(most):
        best, top = -1, least * left[child] + 1e-12
        for j in range(p):
            if (
                present[j]
                and j != gone
                and j != child
                and left[j] > 1e-6
                and products[j] ** 2 > top * left[j]
            ):
                best, top = j, products[j] ** 2 / left[j]
        if best < 0:
            break
        chosen.append(best)
        length, along = math.sqrt(left[best]), products[best] / math.sqrt(left[best])
        for j in range(p):  # one more row of the Cholesky factor
            value = gram[best, j]
            for i in range(k):
                value -= roots[i, best] * roots[i, j]
            roots[k, j] = value / length
            left[j], products[j] = left[j] - roots[k, j] ** 2, products[j] - along * roots[k, j]

    size = len(chosen) + 1
    matrix = np.empty((size + 1, size))
    for i in range(size):
        for j in range(size):
            matrix[i, j] = gram[(chosen[i - 1] if i else child), (chosen[j - 1] if j else child)]
    for j in range(1, size):
        sweep(matrix, size, j)
    for _ in range(size - 2):
        worst, low = 0, math.inf
        for j in range(1, size):
            if matrix[j, j] < 0 and matrix[0, j] ** 2 / -matrix[j, j] < low:
                worst, low = j, matrix[0, j] ** 2 / -matrix[j, j]
        if low > least * (matrix[0, 0] + low):
            break
        sweep(matrix, size, worst)
    return [chosen[j - 1] for j in range(1, size) if matrix[j, j] < 0]


@cached_jit
def sweep(matrix: np.ndarray, size: int, pivot: int) -> None:
    """Take a column into the regression, or out of it (Goodnight, 1979). `matrix` has a spare last row.

    The diagonal is negative for those that are in.
    """
    inverse, spare = 1 / matrix[pivot, pivot], len(matrix) - 1
    for j in range(size):
        matrix[spare, j] = matrix[pivot, j]
    for i in range(size):
        factor = matrix[spare, i] * inverse
        for j in range(size):
            matrix[i, j] -= factor * matrix[spare, j]
    for j in range(size):
        matrix[pivot, j] = matrix[j, pivot] = matrix[spare, j] * abs(inverse)
    matrix[pivot, pivot] = -inverse
