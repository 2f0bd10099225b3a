"""The penalised likelihood of a coarse child: a count, a rating, a yes or no, or one often at a limit.

It is an ordered probit, fitted by Fisher scoring. A latent normal value has a mean and a spread that depend
on the parents, and the record only says between which two cuts it fell:

    P(y) = Phi((upper cut - mean) / sd) - Phi((lower cut - mean) / sd)

The cuts match the observed shares. So a value at a limit is censored, and any other has a narrow interval.
`intervals` and `cuts` are (batch, 2, n).
"""

import math

import torch
from torch import Tensor
from torch.special import ndtri

from . import tuning
from .columns import Families, mean_columns, spread_columns
from .likelihood import Explanation, all_terms
from .tables import NORMAL, Tables

_KNOTS = 24  # at which the cuts are read off the model's marginal law
_NARROWEST = 0.02  # the noise's sd, where the hidden value's is 1
_FARTHEST = 5.0  # in sds: an interval that lies further out counts as one there


def explain_intervals(tables: Tables, families: Families, intervals: Tensor) -> Explanation:
    """As `explain`. `intervals` holds the normal scores of each row's two cuts."""
    used, rows = families.used, families.rows

    def average(values: Tensor) -> Tensor:
        return (values * used).sum(-1, keepdim=True) / rows

    mean, sd, cuts = torch.zeros_like(used), torch.ones_like(rows), intervals
    first, second, marginal = _moments(cuts, mean, sd)
    columns = mean_columns(tables, families, first[:, None], all_terms(tables))
    regression = columns.regression(families)
    fitted = None
    for selections in tuning.PROBIT_SELECTIONS:
        # What the intervals hide of the noise's variance is the information that they lose.
        hidden = average(second - first.square())
        fitted = regression.fit(
            (mean + first * (sd / (1 - hidden).clamp_min(0.1)))[:, None], selections, fitted
        )
        expected, mean = mean + sd * first, fitted.values[:, 0]
        sd = (
            average((expected - mean).square()).minimum(sd.square() * average(first.square()))
            + sd.square() * hidden
        ).sqrt()
        # The hidden value's own scale is arbitrary, and fixing it speeds the steps up.
        size = (average(mean.square()) + sd.square()).sqrt()
        mean, sd = mean / size, (sd / size).clamp_min(_NARROWEST)
        cuts = _cuts(intervals, mean, sd.expand_as(mean), used)
        first, second, flat = _moments(cuts, mean, sd)

    def working(log_sd: Tensor, second: Tensor) -> Tensor:
        return (log_sd + (second.clamp_max(9) - 1) / 2)[:, None]

    residual, log_sd = first * sd, sd.log()
    target = working(log_sd, second)
    spread_design = spread_columns(tables, families, target - average(target[:, 0])[:, None])
    spread_regression = spread_design.regression(families)
    spread = None
    for step, selections in enumerate(tuning.PROBIT_SPREAD_SELECTIONS):
        target = working(log_sd, _moments(cuts, mean, log_sd.exp())[1]) if step else target
        spread = spread_regression.fit(target, selections, spread)
        log_sd = spread.values[:, 0].clamp(math.log(_NARROWEST), 2)
    assert fitted is not None
    assert spread is not None
    varying = _moments(_cuts(intervals, mean, log_sd.exp(), used), mean, log_sd.exp())[2]

    floor = 1 / used.shape[1]
    gains = [(mass / marginal * (1 - floor) + floor).log_().mul_(used) for mass in (flat, varying)]
    better = (gains[1] - gains[0]).sum(-1, keepdim=True) > spread.cost
    by_parent = spread_regression.gains(spread) @ spread_design.ownership(families.parents.shape[1])
    return Explanation(
        gains=torch.where(better, gains[1], gains[0]),
        cost=(fitted.cost + spread.cost * better)[:, 0],
        scale=torch.full_like(families.children, NORMAL),
        spread_gains=by_parent[:, 0] * better,
        residual=residual,
        log_spread=torch.zeros_like(used),
        columns=columns,
        regression=regression,
        mean=fitted,
    )


def pooled(intervals: Tensor, shares: Tensor) -> Tensor:
    """Merge into one interval each set's share of lowest values, or for a negative share its highest."""
    highest = shares[:, None, None] < 0
    intervals = torch.where(highest, -intervals.flip(1), intervals)
    inside = intervals[:, 1:] <= ndtri(shares.abs())[:, None, None]
    lowest = intervals.amin((1, 2), keepdim=True)
    top = torch.where(inside, intervals[:, 1:], lowest).amax(-1, keepdim=True)
    intervals = torch.where(inside, torch.cat([lowest, top], dim=1), intervals)
    return torch.where(highest, -intervals.flip(1), intervals)


def _moments(cuts: Tensor, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """E z, E z^2 and the probability of its interval, for the standardised noise z between the cuts."""
    low, high = ((cuts - mean[:, None]) / sd[:, None]).unbind(1)
    # Mirrored into the upper tail, where erfc keeps its digits.
    side = (low + high).sign_().add_(0.5).sign_()
    near, far = torch.minimum(low * side, high * side), torch.maximum(low * side, high * side)
    beyond = (near - _FARTHEST).relu_()
    near = near.sub_(beyond).clamp_min_(-9)
    far = far.sub_(beyond).clamp_max_(9).maximum(near + 1e-4)
    mass = (torch.erfc(near / math.sqrt(2)) - torch.erfc(far / math.sqrt(2))).div_(2).clamp_min_(1e-12)
    at_near, at_far = (end.square().mul_(-0.5).exp_().div_(math.sqrt(math.tau)) for end in (near, far))
    first = ((at_near - at_far) / mass).clamp_(near, far)
    variance = (1 + (near * at_near - far * at_far) / mass - first.square()).clamp_(0, 1)
    variance = variance.minimum((far - near).square_().div_(12))
    return first * side, variance.addcmul_(first, first), mass


def _cuts(intervals: Tensor, mean: Tensor, sd: Tensor, used: Tensor) -> Tensor:
    """The cuts at which the model gives each interval the share of the rows that it has."""
    low, high = (mean - 4 * sd).amin(-1, keepdim=True), (mean + 4 * sd).amax(-1, keepdim=True)
    steps = torch.linspace(0, 1, _KNOTS, dtype=mean.dtype, device=mean.device)
    knots = low + steps * (high - low)
    above = torch.erfc((knots[..., None] - mean[:, None]).div_(sd[:, None] * math.sqrt(2))) @ used[..., None]
    scores = -ndtri((above[..., 0] / (2 * used.sum(-1, keepdim=True))).clamp(1e-6, 1 - 1e-6))
    scores = scores.cummax(-1).values + 1e-3 * steps
    wanted = intervals.flatten(1)
    right = torch.searchsorted(scores, wanted).clamp_(1, _KNOTS - 1)
    start, stop = scores.gather(1, right - 1), scores.gather(1, right)
    cuts = low + (right - 1 + (wanted - start) / (stop - start)) * ((high - low) / (_KNOTS - 1))
    return torch.where(wanted.abs() >= 8, 1e6 * wanted, cuts).view_as(intervals)
