"""Many small least-squares problems at once, each choosing its own columns.

The work is done by the sweep operator. Once the columns S of a symmetric matrix G are swept, it holds
-inv(G_SS) among them, the other columns' coefficients on them, and the products of those columns' residuals.
One rank-one update then takes a column in or out, so a fit can go on from the columns of the last.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_ROWS_PER_COLUMN = 4
_COLLINEAR = 1e-7  # the share of a column's squares that must be left for it to be worth adding
_ROUNDING = 1e-12  # as a share of the target's squares


class Selection(NamedTuple):
    """For each problem and target, some of the columns.

    Attributes:
        swept: (batch, target, width, width): the Gram matrix at unit diagonal, swept on those columns.
        scale: (batch, 1, width): what brings each column to unit length.
    """

    swept: Tensor
    scale: Tensor

    def kept(self) -> Tensor:
        """(batch, target, width) bool. The inverse of a correlation matrix has no diagonal entry below 1."""
        return self.swept.diagonal(dim1=2, dim2=3) < -0.5

    def cost(self, costs: Tensor) -> Tensor:
        """(batch, target), from each column's in (batch, width)."""
        return (costs[:, None] * self.kept()).sum(-1)

    def fitted(self, design: Tensor, inner: Tensor) -> Tensor:
        """(batch, target, n): the least-squares fit of targets with these products with the columns."""
        scale = self.scale * self.kept()
        return ((self.swept @ (inner * scale)[..., None])[..., 0] * -scale) @ design


def constant_only(gram: Tensor) -> Selection:
    """Column 0 of (batch, width, width)."""
    gram, scale = _unit_diagonal(gram)
    line = gram[:, :1].clone()
    line[..., 0] = 0
    gram.addcmul_(line.mT, line, value=-1)[:, 0, 0] = -1
    return Selection(gram[:, None], scale[:, None])


def starting_from(gram: Tensor, wanted: Tensor, rows: Tensor) -> Selection:
    """The constant, which is column 0, and those of the `wanted` columns that the earlier ones do not span.

    `gram` is (batch, width, width), `wanted` (batch, width) bool, and `rows` (batch, 1) counts the rows.
    """
    gram, scale = _unit_diagonal(gram)
    wanted = wanted & (scale > 0)
    wanted[:, 0] = True
    wanted &= wanted.cumsum(-1) <= _most_columns(rows)
    taken, slots = (
        part[:, : int(wanted.sum(-1).max())] for part in wanted.sort(descending=True, stable=True)
    )
    lines = gram.gather(1, slots[..., None].expand(-1, -1, gram.shape[2]))
    block = lines.gather(2, slots[:, None].expand(-1, slots.shape[1], -1))
    while True:
        own = block * (taken[:, None] & taken[..., None])
        own.diagonal(dim1=1, dim2=2).fill_(1 + _ROUNDING)
        factor, failed = torch.linalg.cholesky_ex(own)
        # The factor means nothing from the pivot on at which it failed.
        spanned = ~(factor.diagonal(dim1=1, dim2=2) > _COLLINEAR**0.5)
        spanned |= torch.arange(1, slots.shape[1] + 1, device=gram.device) == failed[:, None]
        spanned &= taken
        if not spanned.any():
            break
        taken = taken & ~(spanned & (spanned.cumsum(-1) == 1))
    lines.scatter_add_(2, slots[..., None], -torch.ones_like(lines[..., :1])).mul_(taken[..., None])
    lines = torch.linalg.solve_triangular(factor, lines, upper=False)
    gram.baddbmm_(lines.mT, lines, alpha=-1)
    gram.diagonal(dim1=1, dim2=2).scatter_add_(1, slots, taken.to(gram.dtype) * -2)
    return Selection(gram[:, None], scale[:, None])


def select(start: Selection, inner: Tensor, squares: Tensor, rows: Tensor, costs: Tensor) -> Selection:
    """Take columns in or out, the best step first, while the normal log likelihood less their costs rises.

    Args:
        inner, squares: (batch, target, width) and (batch, target): the targets' products with the columns and
            with themselves.
        rows: (batch, 1): how many rows there are.
        costs: (batch, width). The constant's is 0, so it stays.
    """
    batch, targets, width = inner.shape
    inner = inner * start.scale * (squares[..., None] + 1e-200).rsqrt()
    inside = inner * start.kept()
    # The target, at unit length, borders the matrix as one more column.
    border = inner - inside - (start.swept @ inside[..., None])[..., 0]
    swept = inner.new_empty(batch, targets, width + 1, width + 1)
    swept[..., :-1, :-1], swept[..., -1, :-1], swept[..., :-1, -1] = start.swept, border, border
    swept[..., -1, -1] = 1 - (inside * border).sum(-1)
    pivots, pull, rest = swept.diagonal(dim1=2, dim2=3)[..., :-1], swept[..., -1, :-1], swept[..., -1, -1:]

    # The share of the remaining squares that a step must remove: negative, for a step out.
    rate = (2 * costs / rows)[:, None]
    to_enter, to_leave = -torch.expm1(-rate), -torch.expm1(rate.clamp_max(100))
    most = _most_columns(rows)[..., None]
    crowded = bool(most.min() < width)
    for _ in range(2 * width):
        pivot = pivots.contiguous()
        kept = pivot < -0.5
        surplus = (pull * pull).div_(pivot).addcmul_(torch.where(kept, to_leave, to_enter), rest, value=-1)
        barred = pivot.abs() < _COLLINEAR
        if crowded:
            barred |= ~kept & (kept.sum(-1, keepdim=True) >= most)
        surplus, column = surplus.masked_fill_(barred, 0).max(-1, keepdim=True)
        if not (moves := surplus > _ROUNDING).any():
            break
        pivot = pivot.gather(2, column)
        sign = pivot.sign().mul_(moves)
        line = swept.gather(2, column[..., None].expand(-1, -1, 1, width + 1))
        line.scatter_(3, column[..., None], (pivot - sign)[..., None])
        swept.addcmul_(line.mT * torch.where(moves, pivot.reciprocal(), 0)[..., None], line, value=-1)
        pivots.scatter_add_(2, column, sign.mul_(-2))
    return Selection(swept[..., :-1, :-1].contiguous(), start.scale)


def _unit_diagonal(gram: Tensor) -> tuple[Tensor, Tensor]:
    squares = gram.diagonal(dim1=1, dim2=2)
    scale = torch.where(squares > 1e-200, squares.rsqrt(), 0)
    return (gram * scale[:, None]).mul_(scale[..., None]), scale


def _most_columns(rows: Tensor) -> Tensor:
    return (rows / _ROWS_PER_COLUMN).floor_().clamp_min_(2)
