"""The penalised likelihood of a continuous child given a parent set.

    g(y) = mean(parents, covariates) + spread(parents, covariates, side) * noise

g is a `Scale`, `side` says whether y is above its median, and the noise has any of the laws in
`stats/densities.py`. A row's log likelihood is log f(residual / spread) - log spread + log g'(y). `explain`
takes every set through the same steps. Each step adds candidate models, and the best of all is kept.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..stats.densities import Density, newton_steps
from ..stats.regression import Regression, StepwiseFit
from ..stats.spread import fit_spread, log_distance, working_sizes
from . import tuning
from .columns import (
    Columns,
    Families,
    coefficient_penalty,
    constant,
    labelled,
    lines,
    mean_columns,
    spread_columns,
)
from .tables import FACTOR, LOG_SIZE, NORMAL, Tables


class Explanation(NamedTuple):
    """The best model of each set of a batch, and its last regression.

    Attributes:
        gains: (batch, n) each row's log likelihood ratio against the child's marginal law.
        cost: (batch,) of its scale, its law and its columns beside the parents' lines.
        scale: (batch,) the child's.
        spread_gains: (batch, parent) what each gains by acting on the spread.
        residual, log_spread: (batch, n) of that regression.
    """

    gains: Tensor
    cost: Tensor
    scale: Tensor
    spread_gains: Tensor
    residual: Tensor
    log_spread: Tensor
    columns: Columns
    regression: Regression
    mean: StepwiseFit


def _chosen(values: Tensor, places: Tensor) -> Tensor:
    """(batch, 1, ...): one of each row's. `take_along_dim` is several times slower on a CPU."""
    first = torch.arange(0, values.shape[0] * values.shape[1], values.shape[1], device=places.device)
    return values.flatten(0, 1).index_select(0, first + places)[:, None]


class _Models(NamedTuple):
    """Each field is (batch, candidate, ...). `cost` is the columns', and `score` the penalised total."""

    scale: Tensor
    residual: Tensor
    log_spread: Tensor
    spread_gains: Tensor
    cost: Tensor
    score: Tensor

    def best(self, handicap: Tensor | float = 0.0) -> "_Models":
        best = (self.score - handicap).argmax(1)
        return _Models(*(_chosen(part, best) for part in self))

    def beside(self, other: "_Models") -> "_Models":
        return _Models(*(torch.cat(parts, dim=1) for parts in zip(self, other, strict=True)))


class _Spread(NamedTuple):
    log: Tensor
    cost: Tensor
    gains: Tensor


class _Fitter:
    """The fitting steps, for one batch of sets."""

    def __init__(self, tables: Tables, families: Families) -> None:
        self.tables, self.families = tables, families
        self.targets = tables.targets.index_select(0, families.children)
        self.offsets = tables.offsets.index_select(0, families.children)
        self.scale_costs = tables.scale_costs.index_select(0, families.children)
        self._constants = (self.offsets * families.used[:, None]).sum(-1) - self.scale_costs

    def on_scale(self, values: Tensor, scale: Tensor) -> Tensor:
        return _chosen(values, scale[:, 0])

    def models(self, scale: Tensor, residual: Tensor, cost: Tensor, spread: _Spread | None = None) -> _Models:
        """Score (batch, candidate, n) residuals under their best law. The default spread is constant."""
        used, size = self.families.used[:, None].expand_as(residual), self.families.parents.shape[1]
        standard, score = residual, self._constants.gather(1, scale)
        if spread is None:
            spread = _Spread(
                torch.zeros_like(residual), torch.zeros_like(cost), cost.new_zeros(*cost.shape, size)
            )
        else:
            standard, score = spread.log.neg().exp_().mul_(residual), score - (spread.log * used).sum(-1)
        cost = cost + spread.cost
        score = score + Density(standard.flatten(0, 1), used.flatten(0, 1)).score.view_as(cost) - cost
        return _Models(scale, residual, spread.log, spread.gains, cost, score.nan_to_num(-1e30, -1e30, -1e30))

    def spread(
        self,
        columns: Columns,
        regression: Regression,
        residual: Tensor,
        start: Tensor,
        shares: Tensor | None = None,
    ) -> _Spread:
        """Fit the log spread on `columns`, from `start`.

        With `shares` (batch, parent), the last column is a function of the mean, whose gain the parents
        share.
        """
        used, rows, size = self.families.used, self.families.rows, self.families.parents.shape[1]
        fitted = fit_spread(regression, residual, start, used, rows)
        gains = regression.gains(fitted)
        by_parent = gains @ columns.ownership(size)
        if shares is not None:
            by_parent += (gains[..., -1:] * shares[:, None] - coefficient_penalty(self.tables)).relu_()
        return _Spread(fitted.values, fitted.cost, by_parent)

    def newton(
        self,
        regression: Regression,
        target: Tensor,
        residual: Tensor,
        spread: Tensor,
        mean: StepwiseFit | None = None,
    ) -> tuple[Tensor, StepwiseFit]:
        """Refit the mean by Fisher scoring under the noise's estimated density. Gives the residuals too.

        `target`, `residual` and `spread` are (batch, 1, n).
        """
        for _ in range(tuning.NEWTON_STEPS):
            steps = newton_steps((residual / spread)[:, 0], self.families.used)[:, None]
            mean = regression.fit(
                torch.addcmul(target - residual, spread, steps), tuning.MEAN_SELECTIONS[2], mean
            )
            residual = target - mean.values
        assert mean is not None
        return residual, mean

    def median(self, regression: Regression, residual: Tensor, spread: Tensor, mean: StepwiseFit) -> Tensor:
        """The residuals about the median, on the columns of `mean`: Fisher scoring for the absolute loss.

        A step regresses sign(r) / (2 f(0)), which under a normal law is sign(r) E|r| pi / 2.
        """
        used, rows = self.families.used[:, None], self.families.rows[:, None]
        length = spread * ((residual / spread).abs_().mul_(used).sum(-1, keepdim=True) / rows * (math.pi / 2))
        for _ in range(tuning.MEDIAN_STEPS):
            residual = residual - regression.fit(residual.sign().mul_(length), 0, mean).values
        return residual

    def by_sides(self, residual: Tensor, start: _Spread) -> _Spread:
        """Fit a separate spread on each side of the median, which detects a parent that acts in one tail.

        The spread so far, `start`, is one more column, with its cost as its penalty.
        """
        upper, penalty = (residual > 0).float(), coefficient_penalty(self.tables)
        normal = lines(self.tables, self.families, NORMAL)
        so_far = labelled(start.log * (start.cost > 0)[..., None], 0.0)  # if flat, it repeats the constant
        columns = constant(self.families).followed_by(
            so_far._replace(penalties=start.cost.clamp_min(penalty)),
            labelled(upper - 0.5, 0.0),  # with it, skewed noise needs no skewed law
            *(labelled(normal.values * side, penalty, normal.owners) for side in (upper, 1 - upper)),
        )
        regression = columns.regression(self.families)
        fitted = fit_spread(regression, residual, start.log, self.families.used, self.families.rows)
        gains = regression.gains(fitted) @ columns.ownership(normal.owners.shape[1])
        return _Spread(fitted.values, fitted.cost, gains + start.gains * fitted.kept[..., 1:2])


def all_terms(tables: Tables) -> tuple[int, ...]:
    """The terms that a parent may have in a mean, led by the line on its given scale."""
    return tuple(term for term in range(tables.unshared.shape[1]) if term not in (FACTOR, LOG_SIZE))


def explain(tables: Tables, families: Families) -> Explanation:
    """The best model of each set in the batch."""
    fitter, used, rows = _Fitter(tables, families), families.used, families.rows
    targets = fitter.targets
    scales = torch.arange(targets.shape[1], device=used.device).expand(targets.shape[:2])

    # Least squares on every scale, and then a spread.
    ends = torch.cat([families.children[:, None], families.parents], dim=1)
    weights = tables.mallows.index_select(0, ends.flatten()).unflatten(0, ends.shape).amin(1).mul_(used)
    columns = mean_columns(tables, families, targets, all_terms(tables), weights)
    mean = columns.regression(families, weights).fit(targets, tuning.MEAN_SELECTIONS[0])
    residual = targets - mean.values
    flat = fitter.models(scales, residual, mean.cost)
    spread_design = spread_columns(tables, families, working_sizes(residual, flat.log_spread, used, rows))
    spread = fitter.spread(spread_design, spread_design.regression(families), residual, flat.log_spread)
    models = flat.beside(fitter.models(scales, residual, mean.cost, spread))
    best = models.best()

    # Normal scores soften a strong spread or a sharp law, so they would win too early. The best other scale
    # is fitted again, with weights from its spread, and the spread may then also follow the mean's level.
    start = models.best(_handicaps(models).masked_fill_(models.scale == NORMAL, math.inf))
    scale, target = start.scale, fitter.on_scale(targets, start.scale)
    kept = fitter.on_scale(mean.kept, scale)[:, 0]
    regression = columns.regression(families, _robust_weights(start, families), kept)
    mean = regression.fit(target, tuning.MEAN_SELECTIONS[1])
    residual, shares = target - mean.values, _shares(columns, regression, mean, families)
    level = labelled(
        log_distance(mean.values[:, 0], residual[:, 0], used)[:, None], 2 * coefficient_penalty(tables)
    )
    spread_design = spread_design.followed_by(level)
    spread_of = partial(fitter.spread, spread_design, spread_design.regression(families), shares=shares)
    spread = spread_of(residual, start.log_spread)
    models = start.beside(fitter.models(scale, residual, mean.cost, spread))
    best, start = best.beside(models).best(), models.best(_handicaps(models))

    # The mean under the noise's estimated law, and then a spread for each side of the median.
    sd = start.log_spread.exp()
    regression = columns.regression(families, used / sd[:, 0].square(), mean.kept[:, 0])
    residual, mean = fitter.newton(regression, target, start.residual, sd)
    spread = spread_of(residual, start.log_spread)
    last = fitter.models(scale, residual, mean.cost, spread)
    centred = fitter.median(regression, residual, sd, mean)
    sided = fitter.models(scale, centred, mean.cost, fitter.by_sides(centred, spread))
    best = best.beside(last).beside(fitter.models(scale, residual, mean.cost)).beside(sided).best()

    density = Density(best.log_spread[:, 0].neg().exp_().mul_(best.residual[:, 0]), used)
    offsets = fitter.on_scale(fitter.offsets, best.scale)[:, 0]
    gains = density.log_densities().sub_(best.log_spread[:, 0]).add_(offsets)
    cost = best.cost[:, 0] + density.cost + fitter.scale_costs.gather(1, best.scale)[:, 0]
    return Explanation(
        gains.mul_(used),
        cost,
        best.scale[:, 0],
        best.spread_gains[:, 0],
        residual[:, 0],
        start.log_spread[:, 0],
        columns,
        regression,
        mean,
    )


def _has_spread(models: _Models) -> Tensor:
    return models.log_spread.amax(-1) > models.log_spread.amin(-1)


def _handicaps(models: _Models) -> Tensor:
    """The margin by which a model with a varying spread must win, to be the start of a refit."""
    return _has_spread(models).float() * tuning.CLEAR_SPREAD


def _shares(columns: Columns, regression: Regression, mean: StepwiseFit, families: Families) -> Tensor:
    """(batch, parent): each one's share of the mean's variance, as if the columns were uncorrelated."""
    squares = (mean.coefficients[:, 0].square() * regression.gram.diagonal(dim1=1, dim2=2))[:, None, 1:]
    return (squares @ columns.ownership(families.parents.shape[1])[:, 1:])[:, 0] / (squares.sum(-1) + 1e-30)


def _robust_weights(start: _Models, families: Families) -> Tensor:
    """(batch, n): the EM weights of a t law with nu degrees of freedom, 1 / (spread^2 (1 + z^2 / nu))."""
    precision = (-2 * start.log_spread[:, 0]).exp_().mul_(families.used)
    squares = start.residual[:, 0].square().mul_(precision)
    variance = (squares.sqrt().sum(-1, keepdim=True) / families.rows).square() * (math.pi / 2)
    return precision.div_(squares.div_(variance * tuning.ROBUST_DEGREES + 1e-30).add_(1))
