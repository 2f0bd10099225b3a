"""How the size of residuals depends on columns: log spread = columns' b, by Fisher scoring.

The likelihood is Laplace's, E|r| = spread, which holds up to a constant under any law. A step regresses
log spread + |r| / spread, with the last term bounded so that no one row decides.
"""

import functools

import torch
from torch import Tensor

from .regression import Regression, StepwiseFit

_SELECTIONS = (3, 1)  # for each step of scoring, the steps that choose columns
_LARGEST = 4.0  # that a residual counts for, in mean sizes
_REACH = 12.0  # how far the log spread may stray from its mean
_BINS, _LEVELS = 128, 96
_NEAR = 0.005  # as a share of the means' range: closer to the level, the noise shrinks no further


def working_sizes(residual: Tensor, log_spread: Tensor, used: Tensor, rows: Tensor) -> Tensor:
    """The centred working response of a scoring step: log spread + min(|r| / spread, a bound).

    The first two are (batch, target, n). `used` (batch, n) is 1 in the rows that count, and `rows` their
    number.
    """
    used, rows = used[:, None], rows[:, None]
    sizes = log_spread.neg().exp_().mul_(residual).abs_().mul_(used)
    sizes.mul_(rows / (sizes.sum(-1, keepdim=True) + 1e-30)).clamp_max_(_LARGEST).addcmul_(log_spread, used)
    return sizes.sub_(sizes.sum(-1, keepdim=True) / rows)


def fit_spread(
    regression: Regression, residual: Tensor, log_spread: Tensor, used: Tensor, rows: Tensor
) -> StepwiseFit:
    """Fisher scoring from `log_spread`, with stepwise selection. The fitted values are the new log spread."""
    fitted = None
    for steps in _SELECTIONS:
        fitted = regression.fit(working_sizes(residual, log_spread, used, rows), steps, fitted)
        log_spread = fitted.values.clamp_(-_REACH, _REACH)
    assert fitted is not None
    return fitted


def log_distance(mean: Tensor, residual: Tensor, used: Tensor) -> Tensor:
    """(batch, n): log |mean - level|, for the level that best explains the residuals' sizes.

    Noise often grows with the mean's distance from some level, and all but vanishes there.
    """
    low, high = (mean * used).aminmax(dim=-1, keepdim=True)
    place = ((mean - low) / (high - low + 1e-30)).nan_to_num_(0).clamp_(0, 1)
    bins, sizes = (place * (_BINS - 1)).round_().long(), residual.abs() * used
    # Whole numbers add up exactly, in whatever order a GPU takes them.
    sizes.mul_(2**22 / (sizes.sum(-1, keepdim=True) + 1e-30)).round_()
    counts, sums = (mean.new_zeros(len(mean), _BINS).scatter_add_(1, bins, part) for part in (used, sizes))
    levels, inverses, log_inverses = _level_grid(mean.device)
    likelihoods = counts @ log_inverses - counts.sum(-1, keepdim=True) * (sums @ inverses).log_()
    return place.sub_(levels[likelihoods.argmax(-1, keepdim=True)]).square_().add_(_NEAR**2).log_().div_(2)


@functools.lru_cache(maxsize=8)
def _level_grid(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The levels, and (bin, level): the inverse distance and its log."""
    levels = torch.linspace(-0.1, 1.1, _LEVELS, dtype=torch.float32, device=device)
    centres = torch.linspace(0, 1, _BINS, dtype=torch.float32, device=device)
    inverses = ((centres[:, None] - levels).square() + _NEAR**2).rsqrt()
    return levels, inverses, inverses.log()
