"""Many small weighted regressions at once, each choosing its own columns stepwise.

The work is done by the sweep operator (Goodnight, 1979). Once the columns S of a symmetric matrix G are
swept, it holds -inv(G_SS) among them, the other columns' coefficients on them, and the products of those
columns' residuals. One rank-one update then takes a column in or out. The number of steps is fixed, and no
shape or branch depends on the data, so a GPU never has to wait for its host. Sums over the rows are in
float32, and the small matrices in float64.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

ALWAYS = -1e3  # the price of a column that is in from the start, and stays

_RIDGE = 1e-6  # on a unit diagonal, about the rounding of a Gram matrix in float32
_COLLINEAR = 1e-4  # the share of a column's squares that must be left for it to enter
_ROWS_PER_COLUMN = 4
_TINY = 1e-30


class Fitted(NamedTuple):
    """For each regression and target.

    Attributes:
        values: (batch, target, n).
        coefficients: (batch, target, width).
        kept: (batch, target, width) bool.
        cost: (batch, target): the prices paid.
        swept: (batch, target, width + 1, width + 1): the Gram matrix at unit diagonal, the target last.
        squares: (batch, target): the target's weighted sum of squares.
    """

    values: Tensor
    coefficients: Tensor
    kept: Tensor
    cost: Tensor
    swept: Tensor
    squares: Tensor

    def unexplained(self) -> Tensor:
        """(batch, target): the residuals' weighted sum of squares."""
        return self.swept[..., -1, -1].clamp_min(_RIDGE).float() * self.squares


class Regression:
    """Weighted least squares of any number of targets on the same columns.

    Args:
        columns: (batch, width, n).
        weights: (batch, n), 0 in the rows that do not count.
        rows: (batch, 1): how many count.
        prices: (batch, width) in log likelihood.
        start: (batch, width) bool: the columns that are in at first. By default, those priced `ALWAYS`.
    """

    def __init__(
        self, columns: Tensor, weights: Tensor, rows: Tensor, prices: Tensor, start: Tensor | None = None
    ) -> None:
        self.columns, self._weights, self._rows, self._prices = columns, weights[:, None], rows, prices
        self.gram = _gram(columns * self._weights.sqrt())
        unit, self._scale = _unit_diagonal(self.gram)
        start = prices == ALWAYS if start is None else start
        identity = torch.eye(unit.shape[1], dtype=unit.dtype, device=unit.device)
        factor = torch.linalg.cholesky_ex(torch.where(start[:, None] & start[..., None], unit, identity)).L
        lines = torch.linalg.solve_triangular(factor, (unit - identity).mul_(start[..., None]), upper=False)
        self._swept = unit.baddbmm_(lines.mT, lines, alpha=-1)[:, None]
        self._swept.diagonal(dim1=2, dim2=3).sub_(start[:, None] * 2)

    def fit(self, targets: Tensor, steps: int = 0, after: Fitted | None = None) -> Fitted:
        """Of (batch, target, n). It goes on from the columns of `after`, if that is given.

        Each step takes the one column in or out that most raises the normal log likelihood less the prices.
        """
        weighted, start = (
            targets * self._weights,
            self._swept if after is None else after.swept[..., :-1, :-1],
        )
        squares = (weighted * targets).sum(-1).clamp_min_(_TINY)
        length = squares[..., None].double().sqrt()
        inner = (weighted @ self.columns.mT) * self._scale[:, None] / length
        inside = inner * (start.diagonal(dim1=2, dim2=3) < 0)
        border = inner - inside - (start * inside[..., None, :]).sum(-1)
        swept = inner.new_empty(*inner.shape[:2], inner.shape[2] + 1, inner.shape[2] + 1)
        swept[..., :-1, :-1], swept[..., -1, :-1], swept[..., :-1, -1] = start, border, border
        swept[..., -1, -1] = 1 - (inside * border).sum(-1)
        if steps:
            self._select(swept, steps)
        kept = swept.diagonal(dim1=2, dim2=3)[..., :-1] < 0
        coefficients = (swept[..., -1, :-1] * kept * self._scale[:, None] * length).float()
        cost = (self._prices.clamp_min(0)[:, None] * kept).sum(-1)
        return Fitted(coefficients @ self.columns, coefficients, kept, cost, swept, squares)

    def _select(self, swept: Tensor, steps: int) -> None:
        pivots, pull, rest = (
            swept.diagonal(dim1=2, dim2=3)[..., :-1],
            swept[..., -1, :-1],
            swept[..., -1, -1:],
        )
        # The share of the remaining squares that a step must remove: negative, for a step out.
        rate = (2 * self._prices / self._rows)[:, None].double()
        to_enter, to_leave = -torch.expm1(-rate.clamp_min(0)), -torch.expm1(rate.clamp_max(100))
        empty = (self._scale == 0)[:, None]
        room = (self._rows / _ROWS_PER_COLUMN)[..., None] + (empty & (pivots < 0)).sum(-1, keepdim=True)
        for _ in range(steps):
            pivot = pivots.contiguous()
            kept = pivot < 0
            surplus = (
                (pull * pull)
                .div_(pivot)
                .addcmul_(torch.where(kept, to_leave, to_enter), rest.clamp_min(_RIDGE), value=-1)
            )
            barred = (pivot < _COLLINEAR) | (kept.sum(-1, keepdim=True) >= room)
            surplus, column = surplus.masked_fill_(barred & ~kept, 0).max(-1, keepdim=True)
            pivot = pivot.gather(2, column)
            sign = pivot.sign().mul_(surplus > 0)
            line = swept.gather(2, column[..., None].expand(-1, -1, 1, swept.shape[3]))
            line.scatter_(3, column[..., None], (pivot - sign)[..., None])
            swept.addcmul_(line.mT * (sign / pivot.abs().clamp_min_(_TINY))[..., None], line, value=-1)
            pivots.scatter_add_(2, column, sign.mul_(-2))

    def gains(self, fitted: Fitted) -> Tensor:
        """(batch, target, width): what each kept column that has a price adds, less that price."""
        swept, prices = fitted.swept, self._prices[:, None]
        shares = (
            swept[..., -1, :-1].square()
            / (swept.diagonal(dim1=2, dim2=3)[..., :-1] * swept[..., -1, -1:]).abs()
        )
        gains = shares.float().log1p() * (self._rows / 2)[..., None] - prices
        return torch.where(fitted.kept & (prices > 0), gains.nan_to_num(0).clamp_min(1e-3), 0)


def _gram(columns: Tensor) -> Tensor:
    """On a CPU numpy takes half the time, since it computes one triangle only."""
    if not columns.is_cpu:
        return columns @ columns.mT
    values = columns.numpy()
    with np.errstate(all="ignore"):
        return torch.from_numpy(values @ values.swapaxes(1, 2))


def _unit_diagonal(gram: Tensor) -> tuple[Tensor, Tensor]:
    """In float64 and with the ridge; and what brings each column to unit length, or 0."""
    squares = gram.diagonal(dim1=1, dim2=2).double()
    scale = squares.clamp_min(_TINY).rsqrt() * (squares > _TINY)
    unit = (gram * scale[:, None]).mul_(scale[..., None])
    unit.diagonal(dim1=1, dim2=2).fill_(1 + _RIDGE)
    return unit, scale


def whitening(gram: Tensor, ridge: float = 1e-5) -> Tensor:
    """The lower triangular W for which W G W' is the identity, but for the ridge."""
    unit, scale = _unit_diagonal(gram)
    unit.diagonal(dim1=1, dim2=2).add_(ridge)
    return torch.linalg.solve_triangular(
        torch.linalg.cholesky_ex(unit).L, scale.diag_embed(), upper=False
    ).float()
