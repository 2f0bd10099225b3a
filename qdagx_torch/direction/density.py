"""The density of a row of residuals: the best of the named laws and of some kernel estimates.

Residuals are binned, so the cost is linear in their number. Bins are even in asinh(z): narrow at the centre,
where the mass is, and wide in the tails, so one bandwidth serves both.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..model.noise import guide_laws, log_density

_BINS = 192
_REACH = 3.6  # asinh of 18 sds
_STEP = 2 * _REACH / _BINS
_STRETCHES = (0.8, 0.9, 1.0, 1.1, 1.25)  # a sample's sd is a poor scale for a heavy tail or a sharp edge
_BANDWIDTHS = (0.045, 0.08, 0.14, 0.24)
_KERNEL_COST = 5.0  # a named law costs 1.4 to 3.2
_FLOOR_ROWS = 1.0  # the heavy tail under every density weighs as much as this many rows


class _Grid(NamedTuple):
    laws: Tensor  # (law, bin) masses
    costs: Tensor  # (law + bandwidth,)
    kernels: Tensor  # (bin, bandwidth * bin): where a row's mass goes
    own: Tensor  # (bandwidth, bin): how much of it stays
    floor: Tensor  # (bin,) masses
    log_widths: Tensor  # (bin,)


@functools.cache
def _grid(device: torch.device) -> _Grid:
    ends = np.linspace(-_REACH, _REACH, _BINS + 1)
    centres, widths = (ends[1:] + ends[:-1]) / 2, np.diff(np.sinh(ends))
    laws, costs = [], []
    for law in guide_laws():
        for stretch in _STRETCHES:
            laws.append(np.exp(log_density(law, np.sinh(centres) / stretch)) * widths)
            costs.append(-law.log_prior + (stretch != 1))
    kernels = np.exp(-0.5 * ((centres[:, None] - centres) / np.array(_BANDWIDTHS)[:, None, None]) ** 2)
    kernels[kernels < 1e-30] = 0  # denormal numbers are slow
    kernels /= kernels.sum(axis=2, keepdims=True)
    floor = widths / (1 + np.sinh(centres) ** 2)
    arrays = (
        np.array(laws) / np.sum(laws, axis=1, keepdims=True),
        np.array(costs + [_KERNEL_COST] * len(_BANDWIDTHS)),
        np.hstack(list(kernels)),
        np.einsum("kii->ki", kernels).copy(),
        floor / floor.sum(),
        np.log(widths),
    )
    return _Grid(*(torch.as_tensor(array, device=device) for array in arrays))


def best_density(residual: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's log density (batch, n), and the chosen law's cost (batch,). `used` is 1 or 0 for each row.

    A kernel estimate leaves out the row that it scores.
    """
    grid, count = _grid(residual.device), used.sum(-1, keepdim=True)
    centred = residual - (residual * used).sum(-1, keepdim=True) / count
    sd = ((centred.square() * used).sum(-1, keepdim=True) / count).sqrt().clamp_min(1e-12)
    bins = (asinh(centred / sd) / _STEP + _BINS / 2).clamp_(0, _BINS - 1).long()
    counts = residual.new_zeros(len(residual), _BINS).scatter_add_(1, bins, used)

    share = _FLOOR_ROWS / (residual.shape[-1] + _FLOOR_ROWS)
    named = (grid.laws * (1 - share) + grid.floor * share).log()
    smooth = ((counts @ grid.kernels).view(len(counts), -1, _BINS) - grid.own).clamp_min_(0)
    smooth = (smooth * ((1 - share) / (count[..., None] - 1)) + grid.floor * share).log_()
    totals = torch.cat([counts @ named.T, (smooth * counts[:, None]).sum(-1)], dim=1)
    best = (totals - grid.costs).argmax(-1)
    estimate = smooth[torch.arange(len(best), device=best.device), (best - len(named)).clamp_min(0)]
    masses = torch.where((best < len(named))[:, None], named[best.clamp_max(len(named) - 1)], estimate)
    return (masses - grid.log_widths).gather(1, bins) - sd.log(), grid.costs[best]


def asinh(z: Tensor) -> Tensor:
    """Several times faster on a CPU than `torch.asinh`, which is not vectorised."""
    return (z.abs() + (z.square() + 1).sqrt_()).log_().copysign_(z)


def normal_log_density(z: Tensor) -> Tensor:
    return -0.5 * (z.square() + math.log(math.tau))
