"""How well a parent set explains a child that is a count, a rating, a yes or no, or often at a limit.

A normal value with the parents' mean and spread lies behind the record, which only says between which two
cuts it fell: an ordered probit, fitted by EM. The cuts are free, so a value at a limit is censored, and any
other has a narrow cell of its own.
"""

import math

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from .columns import Columns, Family, led_by, mean_columns, spread_columns
from .density import normal_log_density
from .likelihood import Explanation
from .regression import constant_only, select, starting_from
from .tables import NORMAL, Tables

_CHOICES, _STEPS = 3, 4  # the columns are chosen so many times, with so many steps of EM after each
_SPREAD_STEPS = 4
_KNOTS = 24
_NARROWEST = 0.02  # the noise's sd, where the hidden value's is 1


def explain_cells(tables: Tables, family: Family, cells: Tensor) -> tuple[Columns, Explanation]:
    """As `explain`. `cells` is (batch, 2, n): the normal scores of each row's two cuts."""
    columns = mean_columns(tables, family, tables.terms[family.children, NORMAL, None], led_by(NORMAL))
    used, design = family.used, columns.values
    rows, marginal = used.sum(-1, keepdim=True), _mass(cells[:, 0], cells[:, 1])
    lines = starting_from(design @ design.mT, columns.lines(NORMAL), rows)
    mean, sd, cuts = torch.zeros_like(used), torch.ones_like(rows), cells
    for _ in range(_CHOICES):
        for step in range(_STEPS):
            first, second = _moments(cuts, mean, sd)
            target = ((mean + sd * first) * used)[:, None]
            hidden = (sd.square() * (second - first.square()) * used).sum(-1, keepdim=True)
            inner = target @ design.mT
            if step == 0:
                chosen = select(lines, inner, target.square().sum(-1) + hidden, rows, columns.costs)
            mean = chosen.fitted(design, inner)[:, 0]
            sd = (((target[:, 0] - mean).square().sum(-1, keepdim=True) + hidden) / rows).sqrt()
            # The hidden value's own scale is arbitrary, and fixing it speeds EM up.
            size = (mean.square().sum(-1, keepdim=True) / rows + sd.square()).sqrt()
            mean, sd = mean / size, (sd / size).clamp_min(_NARROWEST)
            cuts = _cuts(cells, mean, sd, used)

    def judged(spread: Tensor, cost: Tensor, spreads: Tensor) -> Explanation:
        low, high = ((_cuts(cells, mean, spread, used) - mean[:, None]) / spread[:, None]).unbind(1)
        floor = 1 / used.shape[1]
        gains = (_mass(low, high) / marginal * (1 - floor) + floor).log() * used
        residual = _moments(cuts, mean, spread)[0] * spread * used
        scale, terms = torch.full_like(family.children, NORMAL), chosen.kept()[:, 0]
        total = chosen.cost(columns.costs)[:, 0] + cost
        return Explanation(gains, total, scale, terms, spreads, residual, spread, cost)

    flat = judged(sd.expand_as(used), 0 * sd[:, 0], torch.zeros_like(family.parents, dtype=torch.bool))
    return columns, flat.or_better(judged(*_fit_spread(tables, family, cuts, mean, sd.expand_as(used))))


def pooled(cells: Tensor, shares: Tensor) -> Tensor:
    """(batch, 2, n), with each share of the lowest values in one cell, or if negative of the highest."""
    highest = shares[:, None, None] < 0
    cells = torch.where(highest, -cells.flip(1), cells)
    inside = cells[:, 1:] <= ndtri(shares.abs())[:, None, None]
    lowest = cells.amin((1, 2), keepdim=True)
    top = torch.where(inside, cells[:, 1:], lowest).amax(-1, keepdim=True)
    cells = torch.where(inside, torch.cat([lowest, top], dim=1), cells)
    return torch.where(highest, -cells.flip(1), cells)


def _fit_spread(
    tables: Tables, family: Family, cuts: Tensor, mean: Tensor, sd: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    def working(sd: Tensor) -> Tensor:
        return ((sd.log() + (_moments(cuts, mean, sd)[1].clamp_max(9) - 1) / 2) * family.used)[:, None]

    target, rows = working(sd), family.used.sum(-1, keepdim=True)
    columns = spread_columns(tables, family, target)
    design, squares = columns.values, target.square().sum(-1) + 1e-9
    chosen = select(constant_only(design @ design.mT), target @ design.mT, squares, rows, columns.costs)
    for step in range(_SPREAD_STEPS):
        target = working(sd) if step else target
        sd = chosen.fitted(design, target @ design.mT)[:, 0].clamp(math.log(_NARROWEST), 2).exp()
    parents = columns.by_parent(chosen.kept(), family.parents.shape[1])[:, 0]
    return sd, chosen.cost(columns.costs)[:, 0], parents


def _mass(low: Tensor, high: Tensor) -> Tensor:
    """Of the standard normal law, taken in the lower tail, where it keeps its digits."""
    flip = low > 0
    low, high = torch.where(flip, -high, low), torch.where(flip, -low, high)
    return (torch.erfc(-high / math.sqrt(2)) - torch.erfc(-low / math.sqrt(2))).clamp_min(1e-300) / 2


def _moments(cuts: Tensor, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """The first two of the standardised noise, given the cell. A far cell counts as one six sds away."""
    low, high = ((cuts - mean[:, None]) / sd[:, None]).unbind(1)
    shift = (low - 6).clamp_min(0) + (high + 6).clamp_max(0)
    low, high = (low - shift).clamp_min(-30), (high - shift).clamp_max(30)
    high = high.maximum(low + 1e-6)
    mass, at_low, at_high = _mass(low, high), normal_log_density(low).exp(), normal_log_density(high).exp()
    first = (at_low - at_high) / mass
    return first, (1 + (low * at_low - high * at_high) / mass).maximum(first.square())


def _cuts(cells: Tensor, mean: Tensor, sd: Tensor, used: Tensor) -> Tensor:
    """The cuts at which the model gives each cell the share of rows that it has."""
    reach = torch.stack([(mean - 4 * sd).amin(-1), (mean + 4 * sd).amax(-1)], dim=-1)
    steps = torch.linspace(0, 1, _KNOTS, dtype=mean.dtype, device=mean.device)
    knots = reach[:, :1] + steps * reach.diff()
    below = ndtr((knots[..., None] - mean[:, None]) / sd[:, None]) @ used[..., None]
    scores = ndtri((below[..., 0] / used.sum(-1, keepdim=True)).clamp(1e-12, 1 - 1e-12)) + 1e-6 * steps
    wanted = cells.flatten(1)
    right = torch.searchsorted(scores, wanted).clamp(1, _KNOTS - 1)
    start, stop = scores.gather(1, right - 1), scores.gather(1, right)
    cuts = knots.gather(1, right - 1) + (wanted - start) / (stop - start) * reach.diff() / (_KNOTS - 1)
    return torch.where(wanted.abs() >= 8, 1e6 * wanted, cuts).view_as(cells)
