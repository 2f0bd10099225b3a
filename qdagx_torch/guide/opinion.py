"""A second opinion on an arrow's direction, from two scores that assume no law for the noise.

The quantile score regresses each end's normal scores on curves in its parents, at three levels. In the true
direction, the sum of the logs of the two ends' check losses tends to be lower (Tagasovska, Chavez-Demoulin
and Vatter, 2020). The range score scales both ends to one range. The effect then tends to be predicted with a
smaller error than the cause.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..stats.regression import whitening
from . import tuning
from .batches import Key, Tick, as_array, for_families, reversal
from .columns import Families, mean_columns
from .tables import COSINES, FACTOR, NORMAL, NORMAL_SQUARE, Tables

_LEVELS = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15))  # Gauss-Legendre
_LEVEL_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)
_STEPS, _STEP = 24, 3.0  # the latter in mean residuals
_ROWS_PER_COSINE = 100


def second_opinions(
    tables: Tables, arrows: Sequence[tuple[Key, Key]], lone: np.ndarray, tick: Tick
) -> np.ndarray:
    """How far the two scores favour each arrow, in standard errors. An arrow is as for `_quantile_margins`.

    Ranges count only for a `lone` pair, whose ends have no other parents.
    """
    opinions = np.zeros((2, len(arrows)))
    if not arrows:
        return opinions[0]
    opinions[0] = tuning.QUANTILE_WEIGHT * _quantile_margins(tables, arrows, tick)
    if lone.any():
        pairs = np.array([(parent, child) for (parent, _), (child, _) in arrows], np.int64)[lone]
        ends = torch.as_tensor(pairs, device=tables.used.device)
        terms, used = tables.terms[ends].cpu().numpy(), tables.as_child[ends].all(1).cpu().numpy()
        opinions[1, lone] = tuning.RANGE_WEIGHT * np.array(
            list(map(_range_margin, terms[:, 0], terms[:, 1], used))
        )
    return np.nan_to_num(opinions).clip(-tuning.STRONGEST_OPINION, tuning.STRONGEST_OPINION).sum(axis=0)


def _cosines(rows: int) -> int:
    return min(12, 2 + rows // _ROWS_PER_COSINE)


def _range_margin(parent: np.ndarray, child: np.ndarray, used: np.ndarray) -> float:
    """The log ratio of two curves' errors, each as a share of the range of what it predicts.

    The two ends are (term, n), and `used` is (n,).
    """
    if not used.any():
        return 0.0

    def error(given: np.ndarray, predicted: np.ndarray) -> float:
        cosines, target = given[COSINES : COSINES + _cosines(len(used)), used], predicted[FACTOR, used]
        design = np.column_stack([np.vander(given[FACTOR, used], 4), cosines.T])
        residual = target - design @ np.linalg.lstsq(design, target)[0]
        return residual.std() / max(np.ptp(target), 1e-12) + 1e-9

    return math.log(error(child, parent) / error(parent, child))


def _quantile_margins(tables: Tables, arrows: Sequence[tuple[Key, Key]], tick: Tick) -> np.ndarray:
    """For each arrow, how much lower the check losses are than with the arrow turned, in standard errors.

    An arrow is its parent's set and its child's, which holds the parent. All other edges stay as they are.
    """
    keys = [key for arrow in arrows for key in (*reversal(arrow), *arrow)]
    distinct = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    found = for_families(tables, as_array([*distinct]), lambda batch, *_: [_losses(tables, batch)], tick)
    losses, margins = found[0].astype(float), []
    for places in np.array([distinct[key] for key in keys], int).reshape(-1, 4):
        observed = losses[places][:, ~np.isnan(losses[places]).any(axis=0)]
        if not observed.size:
            margins.append(0.0)
            continue
        means, signs = observed.mean(axis=1) + 1e-100, np.array([1, 1, -1, -1])
        error = ((signs / means) @ observed).std() / math.sqrt(observed.shape[1])
        margins.append(signs @ np.log(means) / max(error, 1e-12))
    return np.array(margins)


def _losses(tables: Tables, families: Families) -> Tensor:
    """(batch, n) check losses of quantile regressions, summed over the levels with quadrature weights.

    They are fitted by ADMM, so that all steps and levels share one factorisation. A row that does not count
    gets NaN.
    """
    used = families.used[:, None]
    terms = (NORMAL, NORMAL_SQUARE, *range(COSINES, COSINES + _cosines(used.shape[2])))
    target = tables.targets[families.children, NORMAL, None] * used
    columns = mean_columns(tables, families, target, terms).values * used
    basis = whitening(columns @ columns.mT) @ columns
    residual = torch.baddbmm(target, target @ basis.mT, basis, alpha=-1)
    levels, weights = (target.new_tensor(numbers)[:, None] for numbers in (_LEVELS, _LEVEL_WEIGHTS))
    step = _STEP * residual.abs().mean(-1, keepdim=True) + 1e-9
    low, high = step * (levels - 1), step * levels
    dual = residual.new_zeros(len(target), len(levels), target.shape[2])
    for _ in range(_STEPS):
        shifted = residual + dual
        dual = shifted.clamp(low, high)
        wanted = (target - shifted).add_(dual, alpha=2)
        residual = torch.baddbmm(target, wanted @ basis.mT, basis, alpha=-1)
    losses = (weights * residual * (levels - (residual < 0).float())).sum(1)
    return losses.masked_fill(families.used == 0, math.nan)
