"""How well a parent set explains a child whose values are continuous.

    t(y) = mean(parents, covariates) + spread(parents, covariates, side) * noise

with t the identity, the log or the normal scores, and the noise from any law.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .columns import Columns, Family
from .density import best_density
from .regression import select
from .tables import GIVEN, NORMAL, Tables

_SPREAD_STEPS = 3
_SPREAD_REACH = 4.0  # how far the log spread may stray from its mean
_SIDE_COST = 1.0
_ROBUST_DEGREES = 8.0  # the refit weighs the rows as a t law with so many would


class Explanation(NamedTuple):
    """One model for each set of a batch.

    Attributes:
        gains: (batch, n) each row's log likelihood ratio against the child's marginal law.
        cost: (batch,) of its columns, its scale and its law.
        scale: (batch,) the child's.
        mean_terms: (batch, mean's width) bool: the columns that it took.
        spreads: (batch, parent) bool: which parents the spread depends on.
        residual, spread: (batch, n) on that scale.
    """

    gains: Tensor
    cost: Tensor
    scale: Tensor
    mean_terms: Tensor
    spreads: Tensor
    residual: Tensor
    spread: Tensor

    def total(self) -> Tensor:
        return (self.gains.sum(-1) - self.cost).nan_to_num(-math.inf, -math.inf, -math.inf)

    def or_better(self, other: "Explanation") -> "Explanation":
        better = other.total() > self.total()
        pairs = zip(other, self, strict=True)
        return Explanation(*(torch.where(better.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))


class _Mean(NamedTuple):
    residual: Tensor
    cost: Tensor
    terms: Tensor


class _Spread(NamedTuple):
    log: Tensor
    cost: Tensor
    parents: Tensor


def explain(tables: Tables, family: Family) -> Explanation:
    """Every scale gets a mean and then a spread. The best is fitted again, with weights from that spread."""
    targets = tables.targets[family.children]
    mean = _fit_mean(family.mean, targets, family.used, None)
    best = None
    for scale in range(targets.shape[1]):
        if tables.scale_costs[family.children, scale].isfinite().any():
            own = _Mean(*(part[:, scale] for part in mean))
            spread = _fit_spread(family, own.residual, None)
            found = _judged(tables, family, torch.full_like(family.children, scale), own, spread)
            best = best.or_better(found) if best else found
    assert best is not None

    target = targets[torch.arange(len(targets), device=targets.device), best.scale, None]
    standard = best.residual / best.spread
    standard = standard / (_average(standard.abs(), family.used) * math.sqrt(math.pi / 2) + 1e-12)
    weights = 1 / (best.spread.square() * (1 + standard.square() / _ROBUST_DEGREES))
    own = _Mean(*(part[:, 0] for part in _fit_mean(family.mean, target, family.used, weights)))
    scale, spread = best.scale, _fit_spread(family, own.residual, best.spread.log())
    best = best.or_better(_judged(tables, family, scale, own, spread))
    return best.or_better(_judged(tables, family, scale, own, _no_spread(family)))


def explain_by_lines(tables: Tables, family: Family) -> Explanation:
    """As a level would: on the given scale, linear in each parent, with one spread for everyone."""
    costs = family.mean.costs.masked_fill(family.mean.terms > GIVEN, 1e12)
    target = tables.targets[family.children, GIVEN, None]
    mean = _Mean(*(part[:, 0] for part in _fit_mean(family.mean._replace(costs=costs), target, family.used, None)))
    return _judged(tables, family, torch.full_like(family.children, GIVEN), mean, _no_spread(family))


def first_columns(columns: Columns, term: int) -> list[int]:
    return (columns.terms == term).nonzero()[:, 0].tolist()


def _average(values: Tensor, used: Tensor) -> Tensor:
    return (values * used).sum(-1, keepdim=True) / used.sum(-1, keepdim=True)


def _fit_mean(columns: Columns, targets: Tensor, used: Tensor, weights: Tensor | None) -> _Mean:
    """`targets` is (batch, target, n), and `weights` (batch, n)."""
    design = columns.values
    gram = (design if weights is None else design * weights[:, None]) @ design.mT
    weighted = targets * (used if weights is None else used * weights)[:, None]
    squares, rows = (weighted * targets).sum(-1), used.sum(-1, keepdim=True)
    chosen = select(gram, weighted @ design.mT, squares, rows, columns.costs, first_columns(columns, GIVEN))
    residual = (targets - chosen.fitted(design, weighted)) * used[:, None]
    return _Mean(residual, chosen.cost, chosen.uses(design.shape[1]))


def _no_spread(family: Family) -> _Spread:
    flat = torch.zeros_like(family.used)
    return _Spread(flat, flat[:, 0], torch.zeros_like(family.parents, dtype=torch.bool))


def _fit_spread(family: Family, residual: Tensor, start: Tensor | None) -> _Spread:
    """Fisher scoring on the residuals' sizes. Each parent may also stretch one side alone."""
    columns, used, size = family.spread, family.used, family.parents.shape[1]
    sides = torch.stack([residual > 0, residual < 0], dim=1) * used[:, None]
    lines = columns.values[:, first_columns(columns, NORMAL)]
    centres = sides @ lines.mT / sides.sum(-1, keepdim=True).clamp_min(1)
    sided = ((lines[:, None] - centres[..., None]) * sides[:, :, None]).flatten(1, 2)
    design = torch.cat([columns.values, sided], dim=1)
    costs = torch.cat([columns.costs, columns.costs.new_full([2 * size], math.log(used.shape[1]) / 2 + _SIDE_COST)])
    owners = torch.cat([columns.owners, torch.arange(size, device=used.device).repeat(2)])

    def working(log: Tensor, most: float) -> Tensor:
        sizes = residual.abs() * (-log).exp()
        step = (sizes / (_average(sizes, used) + 1e-100)).clamp_max(most)
        return ((log + step - _average(step + log, used)) * used)[:, None]

    log = torch.zeros_like(residual) if start is None else start
    target = working(log, 3.5)
    rows = used.sum(-1, keepdim=True)
    chosen = select(design @ design.mT, target @ design.mT, target.square().sum(-1), rows, costs, [])
    if not chosen.kept[..., 1:].any():
        return _no_spread(family)
    for step in range(_SPREAD_STEPS):
        target = working(log, 5.0) if step else target
        log = chosen.fitted(design, target)[:, 0].clamp_(-_SPREAD_REACH, _SPREAD_REACH)
    return _Spread(log, chosen.cost[:, 0], by_parent(chosen.uses(len(costs))[:, 0], owners, size))


def by_parent(flags: Tensor, owners: Tensor, size: int) -> Tensor:
    """(batch, size): whether any of a parent's columns is flagged."""
    return (flags[:, None] & (owners == torch.arange(size, device=owners.device)[:, None])).any(-1)


def _judged(tables: Tables, family: Family, scale: Tensor, mean: _Mean, spread: _Spread) -> Explanation:
    sd = spread.log.exp()
    density, law_cost = best_density(mean.residual / sd, family.used)
    gains = (density - spread.log + tables.offsets[family.children, scale]) * family.used
    cost = mean.cost + spread.cost + law_cost + tables.scale_costs[family.children, scale]
    return Explanation(gains, cost, scale, mean.terms, spread.parents, mean.residual, sd)
