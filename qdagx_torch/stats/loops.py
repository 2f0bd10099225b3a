"""Compiled loops that stand in for the tensors of `regression.py` on a CPU, in a third of their time."""

import math
from typing import Any

import numpy as np

from .._jit import summing_jit
from .sparse_dag import sweep

RIDGE = 1e-6  # on a unit diagonal, about the rounding of a Gram matrix in float32
COLLINEAR = 1e-4  # the share of a column's squares that must be left for it to enter
ROWS_PER_COLUMN = 4
TINY = 1e-30

_Four = tuple[Any, Any, Any, Any]


@summing_jit
def row_products(signals: np.ndarray, table: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """`out = signals @ table[rows].mT`, without a copy of those rows."""
    for k in range(len(rows)):
        for column in range(rows.shape[1]):
            row = rows[k, column]
            for signal in range(signals.shape[1]):
                total = np.float32(0)
                for i in range(table.shape[1]):
                    total += signals[k, signal, i] * table[row, i]
                out[k, signal, column] = total


@summing_jit
def weighted_gram(columns: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """`out = (columns * weights) @ columns.mT`, in blocks of 4 by 4 whose sums stay in registers."""
    zero, last = np.float32(0), columns.shape[1] - 1
    for k in range(len(columns)):
        for top in range(0, last + 1, 4):
            for left in range(0, top + 1, 4):
                ours = top, min(top + 1, last), min(top + 2, last), min(top + 3, last)
                theirs = left, min(left + 1, last), min(left + 2, last), min(left + 3, last)
                a = b = c = d = zero, zero, zero, zero
                for i in range(columns.shape[2]):
                    x, y = _four(columns, k, ours, i), _four(columns, k, theirs, i)
                    y = _plus((zero, zero, zero, zero), weights[k, i], y)
                    a, b, c, d = _plus(a, x[0], y), _plus(b, x[1], y), _plus(c, x[2], y), _plus(d, x[3], y)
                for row, sums in zip(ours, (a, b, c, d)):  # noqa: B905 (numba has no `strict`)
                    for j in range(4):
                        out[k, row, theirs[j]] = out[k, theirs[j], row] = sums[j]


@summing_jit
def _four(columns: np.ndarray, k: int, at: _Four, i: int) -> _Four:
    return columns[k, at[0], i], columns[k, at[1], i], columns[k, at[2], i], columns[k, at[3], i]


@summing_jit
def _plus(sums: _Four, x: float, y: _Four) -> _Four:
    return sums[0] + x * y[0], sums[1] + x * y[1], sums[2] + x * y[2], sums[3] + x * y[3]


@summing_jit
def stepwise(
    columns: np.ndarray,
    gram: np.ndarray,
    penalties: np.ndarray,
    rows: np.ndarray,
    targets: np.ndarray,
    weighted: np.ndarray,
    steps: int,
    kept: np.ndarray,
    values: np.ndarray,
    coefficients: np.ndarray,
    shares: np.ndarray,
    unexplained: np.ndarray,
) -> None:
    """As `Regression.fit`. The last five are fields of `StepwiseFit`, and `kept` is also where it starts."""
    _, width, n = columns.shape
    matrix, scale, needed = np.empty((width + 2, width + 1)), np.empty(width), np.empty((2, width))
    for k in range(len(columns)):
        for j in range(width):
            scale[j] = 1 / math.sqrt(np.float64(gram[k, j, j])) if gram[k, j, j] > TINY else 0
            if steps:  # the share of the remaining squares that a step in, or out, must remove
                rate = 2 * penalties[k, j] / rows[k, 0]
                needed[0, j], needed[1, j] = -math.expm1(-max(rate, 0)), -math.expm1(min(rate, 100))
        for target in range(targets.shape[1]):
            squares: Any = np.float32(TINY)
            for i in range(n):
                squares += weighted[k, target, i] * targets[k, target, i]
            length, room = math.sqrt(np.float64(squares)), rows[k, 0] / ROWS_PER_COLUMN
            for j in range(width):
                inner = np.float32(0)
                for i in range(n if steps or kept[k, target, j] else 0):
                    inner += weighted[k, target, i] * columns[k, j, i]
                for other in range(width):
                    matrix[j, other] = gram[k, j, other] * scale[j] * scale[other]
                matrix[j, j], matrix[j, width] = 1 + RIDGE, inner * scale[j] / length
                matrix[width, j] = matrix[j, width]
            matrix[width, width] = 1
            for j in range(width):
                if kept[k, target, j]:
                    sweep(matrix, width + 1, j)
                    room -= scale[j] > 0
            for _ in range(steps):
                best, most, rest = -1, 0.0, max(matrix[width, width], RIDGE)
                for j in range(width):
                    surplus = matrix[width, j] ** 2 / matrix[j, j] - needed[int(matrix[j, j] < 0), j] * rest
                    if surplus > most and (matrix[j, j] < 0 or (matrix[j, j] >= COLLINEAR and room > 0)):
                        best, most = j, surplus
                if best < 0:
                    break
                room -= math.copysign(1, matrix[best, best])
                sweep(matrix, width + 1, best)
            unexplained[k, target] = max(matrix[width, width], RIDGE) * squares
            for j in range(width):
                kept[k, target, j] = inside = matrix[j, j] < 0
                shares[k, target, j] = matrix[width, j] ** 2 / abs(matrix[j, j] * matrix[width, width])
                coefficients[k, target, j] = slope = np.float32(matrix[width, j] * inside * scale[j] * length)
                for i in range(n if inside else 0):
                    values[k, target, i] += slope * columns[k, j, i]
