"""The density of a row of residuals: the best of the named laws and of some kernel estimates.

Residuals are binned, so the cost is linear in their number. Bins are even in asinh(z): narrow at the centre,
where the mass is, and wide in the tails, so one bandwidth serves both.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from .laws import log_density, named_laws

_BINS = 192
_REACH = 3.6  # asinh of 18 sds
_STEP = 2 * _REACH / _BINS
# A sample's mean and sd place a heavy tail or a sharp edge poorly, so laws come in several sizes and places.
_STRETCHES = (0.8, 0.9, 1.0, 1.1, 1.25)
_SHIFTS = (-0.06, 0.0, 0.06)
_STUDENT_DEGREES, _STUDENT_STRETCHES = (2.5, 3.5, 6.0), (0.8, 0.9, 1.0, 1.1, 1.2, 1.35, 1.5)
_EDGE_STRETCHES = (0.96, 0.98, 1.0, 1.02, 1.04)
_EDGE_BLURS = (0.015, 0.06)
_EDGE_COST, _EXACT_COST = 3.0, 4.0
_BANDWIDTHS = (0.045, 0.08, 0.14, 0.24)
_KERNEL_COST = 5.0  # a named law costs 1.4 to 3.2
_FLOOR_ROWS = 1.0  # the heavy tail under every density weighs as much as this many rows


class _Grid(NamedTuple):
    laws: Tensor  # (law, bin) log masses
    costs: Tensor  # (law + bandwidth,)
    kernels: Tensor  # (bin, bandwidth * bin): where a row's mass goes
    own: Tensor  # (bandwidth, bin): how much of it stays
    floor: Tensor  # (bin,) masses
    log_widths: Tensor  # (bin,)
    slopes: Tensor  # (bin, bin): it differentiates in z
    rough: Tensor  # (bin, law + bandwidth * bin): `laws` and `kernels` in float32, for the choice among them


@functools.lru_cache(maxsize=8)
def _grid(device: torch.device, n: int) -> _Grid:
    ends = np.linspace(-_REACH, _REACH, _BINS + 1)
    centres, widths = (ends[1:] + ends[:-1]) / 2, np.diff(np.sinh(ends))
    laws, costs = [], []
    for shift in _SHIFTS:
        z = np.sinh(centres) - shift
        for law, stretch in itertools.product(named_laws(), _STRETCHES):
            laws.append(np.exp(log_density(law, z / stretch)) * widths)
            costs.append(-law.log_prior + (stretch != 1) + (shift != 0))
        for degrees, stretch in itertools.product(_STUDENT_DEGREES, _STUDENT_STRETCHES):
            laws.append((1 + (z / stretch) ** 2 / (degrees - 2)) ** (-(degrees + 1) / 2) * widths)
            costs.append(_EDGE_COST + (shift != 0))
        for blur, stretch in itertools.product(_EDGE_BLURS, _EDGE_STRETCHES):
            # The uniform law and the exponential, either way round, with edges blurred as by a fit's error.
            u = z / stretch
            sharp = [ndtr((3**0.5 - np.abs(u)) / blur), *(np.exp(-v) * ndtr((v + 1) / blur) for v in (u, -u))]
            laws += [density * widths for density in sharp]
            costs += [_EDGE_COST + (stretch != 1) + (shift != 0)] * len(sharp)
    kernels = np.exp(-0.5 * ((centres[:, None] - centres) / np.array(_BANDWIDTHS)[:, None, None]) ** 2)
    kernels[kernels < 1e-15] = 0  # denormal numbers are slow
    kernels /= kernels.sum(axis=2, keepdims=True)
    floor = widths / (1 + np.sinh(centres) ** 2)
    floor *= _FLOOR_ROWS / (n + _FLOOR_ROWS) / floor.sum()
    arrays = (
        np.log(np.array(laws) / np.sum(laws, axis=1, keepdims=True) * (1 - floor.sum()) + floor),
        np.array(costs + [_KERNEL_COST] * len(_BANDWIDTHS)),
        np.hstack(list(kernels)),
        np.einsum("kii->ki", kernels).copy(),
        floor,
        np.log(widths),
        np.gradient(np.eye(_BINS), axis=1) / widths,
    )
    rough = np.hstack([arrays[0].T, arrays[2]]).astype(np.float32)
    return _Grid(*(torch.as_tensor(array, device=device) for array in (*arrays, rough)))


def best_density(residual: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's log density (batch, n), and the chosen law's cost (batch,). `used` is 1 or 0 for each row.

    A kernel estimate leaves out the row that it scores.
    """
    grid, count = _grid(residual.device, residual.shape[-1]), used.sum(-1, keepdim=True)
    z, sd, bins, counts = _binned(residual, used)

    named, rough = len(grid.laws), counts.float()
    products = rough @ grid.rough
    smooth = _left_out(grid, products[:, named:], count).mul_(rough[:, None]).sum(-1)
    best = torch.cat([products[:, :named], smooth], dim=1).sub_(grid.costs.float()).argmax(-1)
    masses = grid.laws.index_select(0, best.clamp_max(named - 1))
    if len(free := (best >= named).nonzero()[:, 0]):
        estimates = _left_out(grid, counts[free] @ grid.kernels, count[free])
        masses[free] = estimates.take_along_dim((best[free] - named)[:, None, None], 1)[:, 0]
    masses -= grid.log_widths
    density, cost = masses.gather(1, bins), grid.costs[best]

    # Bins would blur a sharp edge, so the uniform and exponential laws are also fitted exactly.
    low, high = z.amin(-1, keepdim=True), z.amax(-1, keepdim=True)
    lengths = torch.cat([high - low, -low * math.e, high * math.e], dim=1).clamp_min(1e-12)
    length, law = lengths.min(-1, keepdim=True)
    exact = -(count * length.log())[:, 0] - _EXACT_COST > (masses * counts).sum(-1) - cost
    if exact.any():
        sharp = torch.where(law == 0, 0, z / torch.where(law == 1, low, high)) - length.log()
        density, cost = torch.where(exact[:, None], sharp, density), cost.masked_fill(exact, _EXACT_COST)
    return density.sub_(sd.log()), cost


def _left_out(grid: _Grid, smoothed: Tensor, count: Tensor) -> Tensor:
    """(batch, bandwidth, bin): the log mass that the other rows give a row's bin, from smoothed counts."""
    share = ((1 - grid.floor.sum()) / (count[..., None] - 1)).to(smoothed.dtype)
    others = (smoothed.unflatten(1, (-1, _BINS)) - grid.own.to(smoothed.dtype)).clamp_min_(0)
    return others.mul_(share).add_(grid.floor.to(smoothed.dtype)).log_()


def newton_steps(residual: Tensor, used: Tensor, sharpness: int) -> tuple[Tensor, Tensor]:
    """Steps (batch, n) whose least-squares fit moves a mean towards the maximum of the residuals' own
    likelihood, and (batch,) how many times more information that holds than least squares uses.

    `sharpness` counts the bandwidths from the widest.
    """
    grid, (_, sd, bins, counts) = _grid(residual.device, residual.shape[-1]), _binned(residual, used)
    count, kernel = used.sum(-1, keepdim=True), grid.kernels.view(_BINS, -1, _BINS)[:, -1 - sharpness]
    log_density = (counts @ kernel / count + grid.floor).log() - grid.log_widths
    slope = -log_density @ grid.slopes
    pull = slope.gather(1, bins) * used
    pull = (pull - pull.sum(-1, keepdim=True) / count) * used
    # The likelihood's curvature is that of the smoothed log density, averaged over the rows.
    bend = slope @ grid.slopes
    curvature = ((bend * counts).sum(-1, keepdim=True) / count).clamp_min(0.5)
    steps = pull / curvature
    return steps * sd, count[:, 0] / steps.square().sum(-1).clamp_min(1e-100)


def _binned(residual: Tensor, used: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The standardised residuals, their sd, each one's bin, and the bins' counts."""
    count = used.sum(-1, keepdim=True)
    z = (residual - (residual * used).sum(-1, keepdim=True) / count).mul_(used)
    sd = (torch.linalg.vector_norm(z, dim=-1, keepdim=True) * count.rsqrt()).clamp_min_(1e-12)
    z *= sd.reciprocal()
    asinh = (z * z).add_(1).sqrt_().add_(z).log_()  # `torch.asinh` is not vectorised on a CPU
    bins = asinh.mul_(1 / _STEP).add_(_BINS / 2).nan_to_num_(0).clamp_(0, _BINS - 1).long()
    return z, sd, bins, residual.new_zeros(len(residual), _BINS).scatter_add_(1, bins, used)


def normal_log_density(z: Tensor) -> Tensor:
    return -0.5 * (z.square() + math.log(math.tau))
