"""How well a parent set explains a child whose values are continuous.

    t(y) = mean(parents, covariates) + spread(parents, covariates, side) * noise

with t the identity, the log or the normal scores, and the noise from any law.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .columns import Columns, Family
from .density import best_density, newton_steps
from .regression import select
from .tables import GIVEN, NORMAL, Tables

_SPREAD_STEPS = 3
_SPREAD_REACH = 4.0  # how far the log spread may stray from its mean
_STRONG_SPREADS = (0.15, 0.35)  # the sd of the log spread, where it follows a parent and where not
_LEVEL_ROUNDS, _LEVELS = 3, 49
_NEAR_LEVEL = 0.03  # in sds of the child
_MEDIAN_STEPS = 3
_SHARPNESSES = (1, 2, 3, 3)
_INEFFICIENT = 1.3
_HEAD_START = 10.0  # in log likelihood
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
        spread_cost: (batch,) the spread's part of `cost`.
    """

    gains: Tensor
    cost: Tensor
    scale: Tensor
    mean_terms: Tensor
    spreads: Tensor
    residual: Tensor
    spread: Tensor
    spread_cost: Tensor

    def total(self) -> Tensor:
        return (self.gains.sum(-1) - self.cost).nan_to_num(-math.inf, -math.inf, -math.inf)

    def some(self, places: Tensor) -> "Explanation":
        return Explanation(*(part[places] for part in self))

    def or_better(self, other: "Explanation") -> "Explanation":
        better = other.total() > self.total()
        pairs = zip(other, self, strict=True)
        return Explanation(*(torch.where(better.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))


class _Mean(NamedTuple):
    """Each field is (batch, target, ...), as are those of `_Spread`."""

    residual: Tensor
    cost: Tensor
    terms: Tensor


class _Spread(NamedTuple):
    log: Tensor
    cost: Tensor
    parents: Tensor


def explain(tables: Tables, family: Family) -> Explanation:
    """Every scale gets a mean and then a spread. The best is fitted again, with weights from that spread."""
    children, used = family.children, family.used
    scales = tables.scale_costs[children].isfinite().any(0).nonzero()[:, 0].expand(len(children), -1)
    mean = _fit_mean(family.mean, tables.targets[children[:, None], scales], used, used)
    spread = _fit_spread(family, family.spread, mean.residual, torch.zeros_like(mean.residual))
    every = _candidates(tables, family, scales, mean, spread)
    best, plain = _best(every), _best(Explanation(*(part[:, :-1] for part in every)))
    best = best.or_better(_refitted(tables, family, best))

    def improve(wanted: Tensor, method: Callable[..., Explanation], start: Explanation) -> Explanation:
        if not len(places := wanted.nonzero()[:, 0]):
            return best
        found = best.some(places).or_better(method(tables, family.some(places), start.some(places)))
        return Explanation(*(part.index_copy(0, places, new) for part, new in zip(best, found, strict=True)))

    # A strong spread spoils an unweighted mean, and the normal scores, which soften it, then win too early.
    strong = plain.spread.log().std(-1) > torch.where(plain.spreads.any(-1), *_STRONG_SPREADS)
    unranked = best._replace(cost=best.cost.masked_fill(best.scale == NORMAL, math.inf))
    best = improve(strong, _by_level, plain.or_better(unranked))
    # Under a sharp or skewed law least squares is far from the maximum, and a false spread may have won.
    flat = _best(_candidates(tables, family, scales[:, :-1], _Mean(*(part[:, :-1] for part in mean)), None))
    start = flat._replace(cost=flat.cost - _HEAD_START).or_better(best)
    best = improve(newton_steps(start.residual / start.spread, used, 1)[1] > _INEFFICIENT, _adapted, start)
    # This comes last: under any other mean, a spread by sides would tell on which side the row's value lies.
    return improve(best.spreads.any(-1) | plain.spreads.any(-1), _by_sides, plain)


def _by_level(tables: Tables, family: Family, start: Explanation) -> Explanation:
    """Noise often grows with the mean's distance from some level, and all but vanishes there."""
    used, columns = family.used, family.spread
    target, found = tables.targets[family.children, start.scale], start
    costs = torch.cat([columns.costs, torch.full_like(used[:, :1], math.log(used.shape[1]))], dim=1)
    owners = torch.cat([columns.owners, columns.owners[:, :1]], dim=1)
    for _ in range(_LEVEL_ROUNDS):
        mean = _weighted_mean(tables, family, start)
        log = _log_distance(target - mean.residual[:, 0], mean.residual[:, 0], used)[:, None]
        wider = Columns(torch.cat([columns.values, log], dim=1), costs, owners, columns.terms)
        spread = _fit_spread(family, wider, mean.residual, log)
        spread = spread._replace(parents=spread.parents | start.spreads[:, None])
        start = _best(_candidates(tables, family, start.scale[:, None], mean, spread))
        found = found.or_better(start)
    return found.or_better(_adapted(tables, family, start))


def _log_distance(mean: Tensor, residual: Tensor, used: Tensor) -> Tensor:
    """(batch, n): of the mean from the level that best explains the residuals' sizes."""
    low, high = (mean * used).aminmax(dim=-1, keepdim=True)
    levels = low + (high - low) * torch.linspace(-0.1, 1.1, _LEVELS, dtype=mean.dtype, device=mean.device)
    inverse = (mean[:, None] - levels[..., None]).square_().add_(_NEAR_LEVEL**2).rsqrt_()
    sizes = (inverse @ residual.abs()[..., None]).log()
    best = (inverse.log_() @ used[..., None] - used.sum(-1)[:, None, None] * sizes).argmax(1, keepdim=True)
    return -inverse.take_along_dim(best, 1)[:, 0] * used


def _weighted_mean(tables: Tables, family: Family, start: Explanation) -> _Mean:
    scale, used = start.scale[:, None], family.used
    standard = start.residual / start.spread
    standard = standard / (_average(standard.abs(), used) * math.sqrt(math.pi / 2) + 1e-12)
    weights = used / (start.spread.square() * (1 + standard.square() / _ROBUST_DEGREES))
    return _fit_mean(family.mean, tables.targets[family.children[:, None], scale], used, weights)


def _refitted(tables: Tables, family: Family, start: Explanation) -> Explanation:
    scale, mean = start.scale[:, None], _weighted_mean(tables, family, start)
    spread = _fit_spread(family, family.spread, mean.residual, start.spread.log()[:, None])
    twice = _Mean(*(torch.cat([part, part], 1) for part in mean))
    with_and_without = _Spread(
        *(torch.cat(parts, 1) for parts in zip(spread, _no_spread(family), strict=True))
    )
    return _best(_candidates(tables, family, scale.expand(-1, 2), twice, with_and_without))


def _adapted(tables: Tables, family: Family, start: Explanation) -> Explanation:
    """The mean that the noise's own law asks for, under the spread as it stands."""
    used, scale, sd = family.used, start.scale[:, None], start.spread[:, None]
    target, weights = tables.targets[family.children[:, None], scale], used / start.spread.square()
    gram, residual = (family.mean.values * weights[:, None]) @ family.mean.values.mT, start.residual[:, None]
    for sharpness in _SHARPNESSES:
        stepped = target - residual + sd * newton_steps((residual / sd)[:, 0], used, sharpness)[0][:, None]
        mean = _fit_mean(family.mean, stepped, used, weights, gram)
        residual = (target - stepped + mean.residual) * used[:, None]
    spread = _Spread(sd.log(), start.spread_cost[:, None], start.spreads[:, None])
    return _best(_candidates(tables, family, scale, mean._replace(residual=residual), spread))


def _by_sides(tables: Tables, family: Family, start: Explanation) -> Explanation:
    """A median, and a spread for each side of it: this is what sees a parent that acts in one tail."""
    used, columns = family.used, family.spread
    scale, residual, sd = start.scale[:, None], start.residual[:, None], start.spread[:, None]
    target, weights = tables.targets[family.children[:, None], scale], used / sd[:, 0].square()
    step = sd * _average((residual / sd).abs(), used[:, None]) * math.pi / 2
    weighted = family.mean.values * weights[:, None]
    gram = weighted @ family.mean.values.mT
    for _ in range(_MEDIAN_STEPS):  # Newton steps on the absolute residuals
        stepped = target - residual + step * residual.sign()
        mean = _fit_mean(family.mean, stepped, used, weights, gram)
        residual = (target - stepped + mean.residual) * used[:, None]

    upper = residual > 0
    lines = columns.values[:, columns.places_of(NORMAL)]
    owners = columns.owners.new_tensor([-1, *range(lines.shape[1]), *range(lines.shape[1])]).expand(
        len(used), -1
    )
    sided = Columns(
        torch.cat([columns.values, upper * used[:, None], lines * upper, lines * ~upper], dim=1),
        torch.cat(
            [columns.costs, torch.full_like(owners, math.log(used.shape[1]) / 2, dtype=used.dtype)], dim=1
        ),
        torch.cat([columns.owners, owners], dim=1),
        columns.terms,
    )
    spread = _fit_spread(family, sided, residual, sd.log())
    return _best(_candidates(tables, family, scale, mean._replace(residual=residual), spread))


def explain_by_lines(tables: Tables, family: Family) -> Explanation:
    """As a level would: on the given scale, linear in each parent, with one spread for everyone."""
    lines = family.mean._replace(costs=family.mean.costs.masked_fill(family.mean.terms > GIVEN, 1e12))
    mean = _fit_mean(lines, tables.targets[family.children, GIVEN, None], family.used, family.used)
    scale = torch.full_like(family.children, GIVEN)[:, None]
    found = _best(_candidates(tables, family, scale, mean, None))
    return found.or_better(_adapted(tables, family._replace(mean=lines), found))


def _average(values: Tensor, used: Tensor) -> Tensor:
    return (values * used).sum(-1, keepdim=True) / used.sum(-1, keepdim=True)


def _fit_mean(
    columns: Columns, targets: Tensor, used: Tensor, weights: Tensor, gram: Tensor | None = None
) -> _Mean:
    """`targets` is (batch, target, n), and `weights` (batch, n)."""
    design = columns.values
    if gram is None:
        gram = (design if weights is used else design * weights[:, None]) @ design.mT
    weighted = targets * weights[:, None]
    squares, rows = (weighted * targets).sum(-1), used.sum(-1, keepdim=True)
    chosen = select(gram, weighted @ design.mT, squares, rows, columns.costs, columns.places_of(GIVEN))
    residual = (targets - chosen.fitted(design, weighted)) * used[:, None]
    return _Mean(residual, chosen.cost, chosen.uses(design.shape[1]))


def _no_spread(family: Family) -> _Spread:
    flat = torch.zeros_like(family.used)[:, None]
    return _Spread(flat, flat[..., 0], torch.zeros_like(family.parents, dtype=torch.bool)[:, None])


def _fit_spread(family: Family, columns: Columns, residual: Tensor, log: Tensor) -> _Spread:
    """Fisher scoring on the residuals' sizes, from the log spread `log`."""
    design, used = columns.values, family.used[:, None]

    def working(log: Tensor, most: float) -> Tensor:
        sizes = residual.abs() * (-log).exp()
        stepped = log + (sizes / (_average(sizes, used) + 1e-100)).clamp_max(most)
        return (stepped - _average(stepped, used)) * used

    target = working(log, 3.5)
    chosen = select(
        design @ design.mT, target @ design.mT, target.square().sum(-1), used.sum(-1), columns.costs, []
    )
    for step in range(_SPREAD_STEPS):
        target = working(log, 5.0) if step else target
        log = chosen.fitted(design, target).clamp_(-_SPREAD_REACH, _SPREAD_REACH)
    return _Spread(
        log, chosen.cost, by_parent(chosen.uses(design.shape[1]), columns.owners, family.parents.shape[1])
    )


def by_parent(flags: Tensor, owners: Tensor, size: int) -> Tensor:
    """(batch, target, size): whether any of a parent's columns is flagged in (batch, target, width)."""
    owned = owners[..., None] == torch.arange(size, device=owners.device)
    return (flags[..., None] & owned[:, None]).any(-2)


def _candidates(
    tables: Tables, family: Family, scales: Tensor, mean: _Mean, spread: _Spread | None
) -> Explanation:
    """Several models for each set: `scales` and every field of the answer are (batch, target, ...)."""
    spread = spread or _Spread(*(part.repeat_interleave(scales.shape[1], 1) for part in _no_spread(family)))
    sd, used, children = (
        spread.log.exp(),
        family.used[:, None].expand_as(spread.log),
        family.children[:, None],
    )
    density, law_cost = best_density((mean.residual / sd).flatten(0, 1), used.flatten(0, 1))
    gains = (density.view_as(sd) - spread.log + tables.offsets[children, scales]) * used
    cost = mean.cost + spread.cost + law_cost.view_as(scales) + tables.scale_costs[children, scales]
    return Explanation(gains, cost, scales, mean.terms, spread.parents, mean.residual, sd, spread.cost)


def _best(every: Explanation) -> Explanation:
    best = torch.arange(len(every.cost), device=every.cost.device), every.total().argmax(-1)
    return Explanation(*(part[best] for part in every))
