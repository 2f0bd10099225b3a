"""Many small least-squares problems at once, each choosing its own columns."""

from typing import NamedTuple

import torch
from torch import Tensor

_MOST_COLUMNS = 48
_COLLINEAR = 1e-7  # the share of a column's squares that must be left for it to be worth adding


class Selection(NamedTuple):
    """For each problem and target, the columns that pay for themselves.

    Attributes:
        columns, kept: (batch, target, slot): each slot's column, and whether the slot is in use.
        inverse: (batch, target, slot, slot): of the kept columns' Gram matrix; 0 in the other slots.
        cost: (batch, target): the sum of their costs.
    """

    columns: Tensor
    kept: Tensor
    inverse: Tensor
    cost: Tensor

    def fitted(self, design: Tensor, weighted_targets: Tensor) -> Tensor:
        """(batch, target, n): the least-squares fit of any targets on the kept columns."""
        inner = (weighted_targets @ design.mT).gather(2, self.columns)
        values = (self.inverse * inner[..., None, :]).sum(-1)
        dense = values.new_zeros(*values.shape[:2], design.shape[1]).scatter_add_(2, self.columns, values)
        return dense @ design

    def uses(self, width: int) -> Tensor:
        """(batch, target, width) bool."""
        flags = self.cost.new_zeros(*self.cost.shape, width)
        return flags.scatter_add_(2, self.columns, self.kept.to(flags.dtype)) > 0


def select(
    gram: Tensor, inner: Tensor, squares: Tensor, rows: Tensor, costs: Tensor, first: list[int]
) -> Selection:
    """Add columns while the normal log likelihood rises by more than their cost, then drop any that no longer
    pay. Column 0 is the constant, and stays.

    Args:
        gram: (batch, width, width).
        inner, squares: (batch, target, width) and (batch, target): the targets' products with the columns and
            with themselves.
        rows: (batch, 1): how many rows there are.
        costs: (batch, width).
        first: Columns to start from, so that two that matter only together are found.
    """
    (batch, targets, width), everyone = inner.shape, torch.arange(len(inner), device=inner.device)[:, None]
    most = min(_MOST_COLUMNS + len(first), width, max(2, int(rows.max()) // 4))
    full = gram.diagonal(dim1=1, dim2=2)[:, None]
    least = _COLLINEAR * full + 1e-200
    left, pull, rest = full.repeat(1, targets, 1), inner.clone(), squares.clone()
    smallest = 1e-12 * squares + 1e-200
    factor = inner.new_empty(most, batch, targets, width)
    # A column pays if it takes more than this share of the remaining squares.
    needed = -torch.expm1(-2 * costs / rows)[:, None]
    columns, kept = [], []
    for step, forced in enumerate(([0, *first] + [None] * most)[:most]):
        if forced is None:
            surplus = pull.square() / left.maximum(least) - needed * rest[..., None]
            surplus, column = surplus.masked_fill_(left <= least, -1).max(-1)
            taken = (surplus > 0) & (rest > smallest)
            if not taken.any():
                break
        else:
            column = torch.full_like(rest, forced, dtype=torch.long)
            taken = left[..., forced] > least[..., forced]
        at = column[..., None]
        weights = factor[:step].gather(3, at.expand(step, -1, -1, -1))
        scale = torch.where(taken[..., None], left.gather(2, at).clamp_min(1e-200).rsqrt(), 0)
        factor[step] = (gram[everyone, column] - (weights * factor[:step]).sum(0)) * scale
        along = pull.gather(2, at) * scale
        pull.addcmul_(factor[step], along, value=-1)
        left.addcmul_(factor[step], factor[step], value=-1)
        rest = (rest - along[..., 0].square()).maximum(smallest)
        columns.append(column)
        kept.append(taken)
    chosen, in_use = torch.stack(columns, -1), torch.stack(kept, -1)
    both = in_use[..., None] & in_use[..., None, :]
    small = gram[everyone[..., None, None], chosen[..., None], chosen[..., None, :]] * both
    small.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-12).add_(~in_use)
    inverse = torch.linalg.inv_ex(small).inverse * both
    return _pruned(
        chosen, in_use, inverse, inner.gather(2, chosen), rest, rows, costs[everyone[..., None], chosen]
    )


def _pruned(
    columns: Tensor, kept: Tensor, inverse: Tensor, inner: Tensor, rest: Tensor, rows: Tensor, costs: Tensor
) -> Selection:
    while True:
        diagonal = inverse.diagonal(dim1=-2, dim2=-1).clamp_min(1e-200)
        lost = (inverse * inner[..., None, :]).sum(-1).square() / diagonal
        saving = costs - rows[..., None] / 2 * torch.log1p(lost / rest[..., None])
        saving, slot = saving.masked_fill_(~kept | (columns == 0), -1).max(-1, keepdim=True)
        if not (dropped := saving > 0).any():
            return Selection(columns, kept, inverse, (costs * kept).sum(-1))
        row = inverse.gather(2, slot[..., None].expand(-1, -1, 1, kept.shape[-1]))
        inverse = inverse - row.mT * row * (dropped / diagonal.gather(2, slot))[..., None]
        rest = rest + (lost.gather(2, slot) * dropped)[..., 0]
        kept = kept & ~torch.zeros_like(kept).scatter_(2, slot, dropped)
        inverse = inverse * (kept[..., None] & kept[..., None, :])
