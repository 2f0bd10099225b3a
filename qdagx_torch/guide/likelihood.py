"""How well a parent set explains a child whose values are continuous.

    t(y) = mean(parents, covariates) + spread(parents, covariates, side) * noise

with t the identity, the log or the normal scores, and the noise from any law.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .columns import Columns, Family, led_by, mean_columns, spread_columns
from .density import best_density, newton_steps
from .regression import Selection, constant_only, select, starting_from
from .tables import GIVEN, NORMAL, Tables

_SPREAD_STEPS = 3
_FIRST_STEP, _LATER_STEPS = 3.5, 5.0  # the most that a residual counts for, in mean sizes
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
        return Explanation(*(part.index_select(0, places) for part in self))

    def or_better(self, other: "Explanation") -> "Explanation":
        better = other.total() > self.total()
        pairs = zip(other, self, strict=True)
        return Explanation(*(torch.where(better.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))


class _Design(NamedTuple):
    """A family with the columns of its means and of its spreads."""

    children: Tensor
    parents: Tensor
    used: Tensor
    mean: Columns
    spread: Columns

    def some(self, places: Tensor) -> "_Design":
        mean, spread = (Columns(*(part.index_select(0, places) for part in own)) for own in self[3:])
        return _Design(self.children[places], self.parents[places], self.used[places], mean, spread)


class _Mean(NamedTuple):
    """Each field is (batch, target, ...), as are those of `_Spread`."""

    residual: Tensor
    cost: Tensor
    terms: Tensor


class _Spread(NamedTuple):
    log: Tensor
    cost: Tensor
    parents: Tensor


def explain(tables: Tables, family: Family) -> tuple[Columns, Explanation]:
    """The columns of each set's mean, and its best model.

    Every scale gets a mean and then a spread. The best is fitted again, with weights from that spread, and
    the costlier models are tried for the sets that show signs of needing them.
    """
    children, used = family.children, family.used
    scales = tables.scale_costs[children].isfinite().any(0).nonzero()[:, 0].expand(len(children), -1)
    # A scale that a child lacks must not sway its shortlists.
    exists = tables.scale_costs[children[:, None], scales].isfinite()
    targets = tables.targets[children[:, None], torch.where(exists, scales, GIVEN)]
    columns = mean_columns(tables, family, targets, led_by(GIVEN))
    mean = _fit_mean(columns, targets, used, used, _lines(columns, used))[0]
    sizes = _log_sizes(mean.residual, torch.zeros_like(mean.residual), used[:, None], _FIRST_STEP)
    design = _Design(*family, columns, spread_columns(tables, family, sizes))
    spread = _fit_spread(design, design.spread, mean.residual, torch.zeros_like(mean.residual))
    every = _candidates(tables, design, scales, mean, spread)
    best, plain = _best(every), _best(Explanation(*(part[:, :-1] for part in every)))
    best = best.or_better(_refitted(tables, design, best))

    # A strong spread spoils an unweighted mean, and the normal scores, which soften it, then win too early.
    strong = plain.spread.log().std(-1) > torch.where(plain.spreads.any(-1), *_STRONG_SPREADS)
    unranked = best._replace(cost=best.cost.masked_fill(best.scale == NORMAL, math.inf))
    best = _improved(tables, design, best, strong, _by_level, plain.or_better(unranked))
    # Under a sharp or skewed law least squares is far from the maximum, and a false spread may have won.
    flat = _best(_candidates(tables, design, scales[:, :-1], _Mean(*(part[:, :-1] for part in mean)), None))
    start = flat._replace(cost=flat.cost - _HEAD_START).or_better(best)
    inefficient = newton_steps(start.residual / start.spread, used, 1)[1] > _INEFFICIENT
    best = _improved(tables, design, best, inefficient, _adapted, start)
    # This comes last: under any other mean, a spread by sides would tell on which side the row's value lies.
    sided = best.spreads.any(-1) | plain.spreads.any(-1)
    return columns, _improved(tables, design, best, sided, _by_sides, plain)


def explain_by_lines(tables: Tables, family: Family) -> Explanation:
    """As a level would: on the given scale, linear in each parent, with one spread for everyone."""
    target, used = tables.targets[family.children, GIVEN, None], family.used
    lines = mean_columns(tables, family, target, (GIVEN,))
    design = _Design(*family, lines, lines)
    mean = _fit_mean(lines, target, used, used, _lines(lines, used))[0]
    found = _best(_candidates(tables, design, torch.full_like(family.children, GIVEN)[:, None], mean, None))
    return found.or_better(_adapted(tables, design, found))


def _improved(
    tables: Tables, design: _Design, best: Explanation, wanted: Tensor,
    method: Callable[[Tables, _Design, Explanation], Explanation], start: Explanation,
) -> Explanation:  # fmt: skip
    """`best`, but for the `wanted` sets for which `method` finds a better model from `start`."""
    if not len(places := wanted.nonzero()[:, 0]):
        return best
    if len(places) == len(wanted):
        return best.or_better(method(tables, design, start))
    found = best.some(places).or_better(method(tables, design.some(places), start.some(places)))
    return Explanation(*(part.index_copy(0, places, new) for part, new in zip(best, found, strict=True)))


def _by_level(
    tables: Tables, design: _Design, start: Explanation, rounds: int = _LEVEL_ROUNDS
) -> Explanation:
    """Noise often grows with the mean's distance from some level, and all but vanishes there.

    Mean and spread are fitted in turn, for as long as that makes headway.
    """
    used, mean = design.used, _weighted_mean(tables, design, start)
    target = tables.targets[design.children, start.scale]
    log = _log_distance(target - mean.residual[:, 0], mean.residual[:, 0], used)[:, None]
    spread = _fit_spread(design, design.spread.beside(log, math.log(used.shape[1]), -1), mean.residual, log)
    spread = spread._replace(parents=spread.parents | start.spreads[:, None])
    found = _best(_candidates(tables, design, start.scale[:, None], mean, spread))
    further = functools.partial(_by_level, rounds=rounds - 1) if rounds > 1 else _adapted
    rising = found.total() > start.total()
    return _improved(tables, design, start.or_better(found), rising, further, found)


def _log_distance(mean: Tensor, residual: Tensor, used: Tensor) -> Tensor:
    """(batch, n): of the mean from the level that best explains the residuals' sizes."""
    low, high = (mean * used).amin(-1, keepdim=True), (mean * used).amax(-1, keepdim=True)
    levels = low + (high - low) * torch.linspace(-0.1, 1.1, _LEVELS, dtype=mean.dtype, device=mean.device)
    squares = (mean.float()[:, None] - levels.float()[..., None]).square_().add_(_NEAR_LEVEL**2)
    inverse = squares.rsqrt_()
    sizes = (residual.abs().float()[:, None] @ inverse.mT)[:, 0].log_()
    totals = (used.float()[:, None] @ inverse.log_().mT)[:, 0] - used.sum(-1, keepdim=True) * sizes
    level = levels.gather(1, totals.argmax(1, keepdim=True))
    return (mean - level).square_().add_(_NEAR_LEVEL**2).log_().mul_(used / 2)


def _weighted_mean(tables: Tables, design: _Design, start: Explanation) -> _Mean:
    target, used = tables.targets[design.children, start.scale][:, None], design.used
    standard = start.residual / start.spread
    standard = standard / (_average(standard.abs(), used) * math.sqrt(math.pi / 2) + 1e-12)
    weights = used / (start.spread.square() * (1 + standard.square() / _ROBUST_DEGREES))
    return _fit_mean(design.mean, target, used, weights, _lines(design.mean, used, weights))[0]


def _refitted(tables: Tables, design: _Design, start: Explanation) -> Explanation:
    scale, mean = start.scale[:, None], _weighted_mean(tables, design, start)
    spread = _fit_spread(design, design.spread, mean.residual, start.spread.log()[:, None])
    twice = _Mean(*(torch.cat([part, part], 1) for part in mean))
    with_and_without = _Spread(
        *(torch.cat(parts, 1) for parts in zip(spread, _no_spread(design), strict=True))
    )
    return _best(_candidates(tables, design, scale.expand(-1, 2), twice, with_and_without))


def _stepped_mean(
    tables: Tables, design: _Design, start: Explanation, steps: Sequence[Callable[[Tensor], Tensor]]
) -> _Mean:
    """Newton's method under the spread as it stands. A step is a function of the standardised residuals."""
    used, sd, residual = design.used, start.spread, start.residual
    target, weights = tables.targets[design.children, start.scale], used / sd.square()
    chosen = _lines(design.mean, used, weights)
    for step in steps:
        stepped = target - residual + sd * step(residual / sd)
        mean, chosen = _fit_mean(design.mean, stepped[:, None], used, weights, chosen)
        residual = (target - stepped + mean.residual[:, 0]) * used
    return mean._replace(residual=residual[:, None])


def _adapted(tables: Tables, design: _Design, start: Explanation) -> Explanation:
    """The mean that the noise's own law asks for."""

    def step(sharpness: int, standard: Tensor) -> Tensor:
        return newton_steps(standard, design.used, sharpness)[0]

    mean = _stepped_mean(tables, design, start, [functools.partial(step, own) for own in _SHARPNESSES])
    spread = _Spread(start.spread.log()[:, None], start.spread_cost[:, None], start.spreads[:, None])
    return _best(_candidates(tables, design, start.scale[:, None], mean, spread))


def _by_sides(tables: Tables, design: _Design, start: Explanation) -> Explanation:
    """A median, and a spread for each side of it: this is what sees a parent that acts in one tail."""
    used, size = design.used, design.parents.shape[1]
    length = _average((start.residual / start.spread).abs(), used) * math.pi / 2
    mean = _stepped_mean(tables, design, start, [lambda standard: length * standard.sign()] * _MEDIAN_STEPS)
    upper, lines = mean.residual > 0, design.spread.values[:, : 1 + size]
    owners = design.spread.owners[:, : 1 + size]
    sided = design.spread.beside(
        torch.cat([lines * upper, lines[:, 1:] * ~upper], dim=1),
        math.log(used.shape[1]) / 2,
        torch.cat([owners, owners[:, 1:]], dim=1),
    )
    spread = _fit_spread(design, sided, mean.residual, start.spread.log()[:, None])
    return _best(_candidates(tables, design, start.scale[:, None], mean, spread))


def _average(values: Tensor, used: Tensor) -> Tensor:
    return (values * used).sum(-1, keepdim=True) / used.sum(-1, keepdim=True)


def _lines(columns: Columns, used: Tensor, weights: Tensor | None = None) -> Selection:
    """Where a mean starts, so that two parents that matter only together are found."""
    values = columns.values
    gram = (values if weights is None else values * weights[:, None]) @ values.mT
    return starting_from(gram, columns.lines(GIVEN), used.sum(-1, keepdim=True))


def _fit_mean(
    columns: Columns, targets: Tensor, used: Tensor, weights: Tensor, start: Selection
) -> tuple[_Mean, Selection]:
    """`targets` is (batch, target, n), and `weights` (batch, n) are those of `start`."""
    weighted = targets * weights[:, None]
    inner, squares = weighted @ columns.values.mT, (weighted * targets).sum(-1)
    chosen = select(start, inner, squares, used.sum(-1, keepdim=True), columns.costs)
    residual = (targets - chosen.fitted(columns.values, inner)).mul_(used[:, None])
    return _Mean(residual, chosen.cost(columns.costs), chosen.kept()), chosen


def _no_spread(design: _Design) -> _Spread:
    flat = torch.zeros_like(design.used)[:, None]
    return _Spread(flat, flat[..., 0], torch.zeros_like(design.parents, dtype=torch.bool)[:, None])


def _log_sizes(residual: Tensor, log: Tensor, used: Tensor, most: float) -> Tensor:
    """What a step of Fisher scoring regresses, from the log spread `log`. Unused residuals are 0."""
    rows, sizes = used.sum(-1, keepdim=True), log.neg().exp_().mul_(residual).abs_()
    stepped = sizes.mul_(rows / (sizes.sum(-1, keepdim=True) + 1e-100)).clamp_max_(most).addcmul_(log, used)
    return stepped.addcmul_(stepped.sum(-1, keepdim=True) / rows, used, value=-1)


def _fit_spread(design: _Design, columns: Columns, residual: Tensor, log: Tensor) -> _Spread:
    """Fisher scoring on the residuals' sizes, from the log spread `log`."""
    values, used, rows = columns.values, design.used[:, None], design.used.sum(-1, keepdim=True)
    target = _log_sizes(residual, log, used, _FIRST_STEP)
    inner = target @ values.mT
    chosen = select(constant_only(values @ values.mT), inner, target.square().sum(-1), rows, columns.costs)
    for step in range(_SPREAD_STEPS):
        inner = _log_sizes(residual, log, used, _LATER_STEPS) @ values.mT if step else inner
        log = chosen.fitted(values, inner).clamp_(-_SPREAD_REACH, _SPREAD_REACH)
    return _Spread(log, chosen.cost(columns.costs), columns.by_parent(chosen.kept(), design.parents.shape[1]))


def _candidates(
    tables: Tables, design: _Design, scales: Tensor, mean: _Mean, spread: _Spread | None
) -> Explanation:
    """Several models for each set: `scales` and every field of the answer are (batch, target, ...)."""
    spread = spread or _Spread(*(part.repeat_interleave(scales.shape[1], 1) for part in _no_spread(design)))
    sd, used = spread.log.exp(), design.used[:, None].expand_as(spread.log)
    children = design.children[:, None]
    density, law_cost = best_density((mean.residual / sd).flatten(0, 1), used.flatten(0, 1))
    gains = density.view_as(sd).sub_(spread.log).add_(tables.offsets[children, scales]).mul_(used)
    cost = mean.cost + spread.cost + law_cost.view_as(scales) + tables.scale_costs[children, scales]
    return Explanation(gains, cost, scales, mean.terms, spread.parents, mean.residual, sd, spread.cost)


def _best(every: Explanation) -> Explanation:
    batch, targets = every.cost.shape
    if targets == 1:
        return Explanation(*(part[:, 0] for part in every))
    best = torch.arange(batch, device=every.cost.device) * targets + every.total().argmax(-1)
    return Explanation(*(part.flatten(0, 1) for part in every)).some(best)
