"""Many small weighted regressions at once, each choosing its own columns stepwise.

The work is done by the sweep operator (Goodnight, 1979). Once the columns S of a symmetric matrix G are
swept, it holds -inv(G_SS) among them, the other columns' coefficients on them, and the products of those
columns' residuals. One rank-one update then takes a column in or out. The number of steps is fixed, and no
shape or branch depends on the data, so a GPU never has to wait for its host. Sums over the rows are in
float32, and the small matrices in float64. A CPU takes the same steps in `loops.py`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import loops
from .loops import COLLINEAR, RIDGE, ROWS_PER_COLUMN, TINY

ALWAYS = -1e3  # the penalty of a column that is in from the start, and stays


class StepwiseFit(NamedTuple):
    """For each regression and target.

    Attributes:
        values: (batch, target, n).
        coefficients: (batch, target, width).
        kept: (batch, target, width) bool.
        cost: (batch, target): the penalties paid.
        shares: (batch, target, width): by how much the remaining squares would change, as a share of them, if
            a kept column went out.
        unexplained: (batch, target): the residuals' weighted sum of squares.
        swept: On a GPU, (batch, target, width, width): the Gram matrix at unit diagonal.
    """

    values: Tensor
    coefficients: Tensor
    kept: Tensor
    cost: Tensor
    shares: Tensor
    unexplained: Tensor
    swept: Tensor | None = None


class Regression:
    """Weighted least squares of any number of targets on the same columns.

    Args:
        columns: (batch, width, n).
        weights: (batch, n), 0 in the rows that do not count.
        rows: (batch, 1): how many count.
        penalties: (batch, width) in log likelihood.
        start: (batch, width) bool: the columns that are in at first. By default, those penalised `ALWAYS`.
    """

    def __init__(
        self, columns: Tensor, weights: Tensor, rows: Tensor, penalties: Tensor, start: Tensor | None = None
    ) -> None:
        self.columns, self._weights, self._rows, self._penalties = columns, weights[:, None], rows, penalties
        self.gram = _gram(columns, weights)
        self._start = penalties == ALWAYS if start is None else start

    def fit(self, targets: Tensor, steps: int = 0, after: StepwiseFit | None = None) -> StepwiseFit:
        """Of (batch, target, n), starting from the columns that `after` kept, if that is given.

        Each step takes in or out the one column that most raises -n log(residual squares) / 2 - penalties.
        """
        return (self._in_loops if _is_compiled(targets) else self._in_tensors)(targets, steps, after)

    def _cost(self, kept: Tensor) -> Tensor:
        return (self._penalties.clamp_min(0)[:, None] * kept).sum(-1)

    def _in_loops(self, targets: Tensor, steps: int, after: StepwiseFit | None) -> StepwiseFit:
        given = self.columns, self.gram, self._penalties, self._rows, targets, targets * self._weights
        kept = (
            after.kept.numpy().copy() if after else self._start.numpy()[:, None].repeat(targets.shape[1], 1)
        )
        shapes = targets.shape, kept.shape, kept.shape, kept.shape[:2]
        found = kept, *(np.zeros(shape, np.float32) for shape in shapes)
        loops.stepwise(*(part.contiguous().numpy() for part in given), steps, *found)
        inside, values, coefficients, shares, unexplained = map(torch.from_numpy, found)
        return StepwiseFit(values, coefficients, inside, self._cost(inside), shares, unexplained)

    @cached_property
    def _first(self) -> tuple[Tensor, Tensor]:
        """The Gram matrix, swept on the start; and what brings each column to unit length."""
        (unit, scale), start = _unit_diagonal(self.gram), self._start
        identity = torch.eye(unit.shape[1], dtype=unit.dtype, device=unit.device)
        factor = torch.linalg.cholesky_ex(torch.where(start[:, None] & start[..., None], unit, identity)).L
        lines = torch.linalg.solve_triangular(factor, (unit - identity).mul_(start[..., None]), upper=False)
        unit.baddbmm_(lines.mT, lines, alpha=-1).diagonal(dim1=1, dim2=2).sub_(start * 2)
        return unit[:, None], scale[:, None]

    def _in_tensors(self, targets: Tensor, steps: int, after: StepwiseFit | None) -> StepwiseFit:
        weighted, (start, scale) = targets * self._weights, self._first
        start = start if after is None or after.swept is None else after.swept
        squares = (weighted * targets).sum(-1).clamp_min_(TINY)
        length = squares[..., None].double().sqrt()
        inner = (weighted @ self.columns.mT) * scale / length
        inside = inner * (start.diagonal(dim1=2, dim2=3) < 0)
        border = inner - inside - (start * inside[..., None, :]).sum(-1)
        swept = inner.new_empty(*inner.shape[:2], inner.shape[2] + 1, inner.shape[2] + 1)
        swept[..., :-1, :-1], swept[..., -1, :-1], swept[..., :-1, -1] = start, border, border
        swept[..., -1, -1] = 1 - (inside * border).sum(-1)
        pivots = swept.diagonal(dim1=2, dim2=3)[..., :-1]
        products, rest = swept[..., -1, :-1], swept[..., -1, -1:]
        if steps:
            self._select(swept, pivots, products, rest, steps)
        kept = pivots < 0
        coefficients = (products * kept * scale * length).float()
        shares = (products.square() / (pivots * rest).abs()).float()
        unexplained = rest[..., 0].clamp_min(RIDGE).float() * squares
        values, cost = coefficients @ self.columns, self._cost(kept)
        return StepwiseFit(values, coefficients, kept, cost, shares, unexplained, swept[..., :-1, :-1])

    def _select(self, swept: Tensor, pivots: Tensor, products: Tensor, rest: Tensor, steps: int) -> None:
        """`pivots`, `products` and `rest` are views of its diagonal, its last row and its corner."""
        # The share of the remaining squares that a step must remove: negative, for a step out.
        rate = (2 * self._penalties / self._rows)[:, None].double()
        to_enter, to_leave = -torch.expm1(-rate.clamp_min(0)), -torch.expm1(rate.clamp_max(100))
        empty = self._first[1] == 0
        room = (self._rows / ROWS_PER_COLUMN)[..., None] + (empty & (pivots < 0)).sum(-1, keepdim=True)
        for _ in range(steps):
            pivot = pivots.contiguous()
            kept = pivot < 0
            surplus = (
                (products * products)
                .div_(pivot)
                .addcmul_(torch.where(kept, to_leave, to_enter), rest.clamp_min(RIDGE), value=-1)
            )
            barred = (pivot < COLLINEAR) | (kept.sum(-1, keepdim=True) >= room)
            surplus, column = surplus.masked_fill_(barred & ~kept, 0).max(-1, keepdim=True)
            pivot = pivot.gather(2, column)
            sign = pivot.sign().mul_(surplus > 0)
            line = swept.gather(2, column[..., None].expand(-1, -1, 1, swept.shape[3]))
            line.scatter_(3, column[..., None], (pivot - sign)[..., None])
            swept.addcmul_(line.mT * (sign / pivot.abs().clamp_min_(TINY))[..., None], line, value=-1)
            pivots.scatter_add_(2, column, sign.mul_(-2))

    def gains(self, fitted: StepwiseFit) -> Tensor:
        """(batch, target, width): what each kept column that has a penalty adds, less that penalty."""
        penalties = self._penalties[:, None]
        gains = fitted.shares.log1p() * (self._rows / 2)[..., None] - penalties
        return torch.where(fitted.kept & (penalties > 0), gains.nan_to_num(0).clamp_min(1e-3), 0)


def _is_compiled(tensor: Tensor) -> bool:
    return tensor.is_cpu


def _filled(loop: Callable[..., None], shape: tuple[int, ...], *given: Tensor) -> Tensor:
    """The last argument of a loop."""
    out = given[0].new_empty(shape)
    loop(*(part.contiguous().numpy() for part in (*given, out)))
    return out


def row_products(signals: Tensor, table: Tensor, rows: Tensor) -> Tensor:
    """`signals @ table[rows].mT`, of (batch, signal, n), (row, n) and (batch, any)."""
    if _is_compiled(signals):
        return _filled(loops.row_products, (*signals.shape[:2], rows.shape[1]), signals, table, rows)
    return signals @ table[rows].mT


def _gram(columns: Tensor, weights: Tensor) -> Tensor:
    if _is_compiled(columns):
        return _filled(loops.weighted_gram, (*columns.shape[:2], columns.shape[1]), columns, weights)
    return (columns * weights[:, None]) @ columns.mT


def _unit_diagonal(gram: Tensor) -> tuple[Tensor, Tensor]:
    """In float64 and with the ridge; and what brings each column to unit length, or 0."""
    squares = gram.diagonal(dim1=1, dim2=2).double()
    scale = squares.clamp_min(TINY).rsqrt() * (squares > TINY)
    unit = (gram * scale[:, None]).mul_(scale[..., None])
    unit.diagonal(dim1=1, dim2=2).fill_(1 + RIDGE)
    return unit, scale


def whitening(gram: Tensor, ridge: float = 1e-5) -> Tensor:
    """The lower triangular W for which W G W' is the identity, but for the ridge."""
    unit, scale = _unit_diagonal(gram)
    unit.diagonal(dim1=1, dim2=2).add_(ridge)
    return torch.linalg.solve_triangular(
        torch.linalg.cholesky_ex(unit).L, scale.diag_embed(), upper=False
    ).float()
