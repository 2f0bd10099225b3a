"""The density of each row of residuals: the best of the named laws and of some kernel estimates.

Residuals are standardised, with their far values winsorised, and binned, so the cost is linear in their
number. Bins are even in asinh(z): narrow at the centre, where the mass is, and wide in the tails, so one
bandwidth serves both. A kernel estimate leaves out the value that it scores. Every `residual` and `used` is
(batch, n), the latter 1 or 0.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .laws import named_laws

_BINS = 192
_REACH = 3.6  # asinh of 18 sds
_ROUNDER = 1.5 * 2**15  # float32 has steps of 1/256 here
_BANDWIDTHS = (0.26, 0.15, 0.09)
_WINSOR = 20.0  # in geometric mean sizes: no value counts for more in the mean and sd
_KERNEL_COST = 5.0  # in log likelihood
_FLOOR_ROWS = 1.0  # the Cauchy law under every density weighs as much as this many rows


class _Grid(NamedTuple):
    table: Tensor  # (bin, law + bandwidth * bin): each law's log masses, then where kernels put a row's mass
    costs: Tensor  # (law + bandwidth,)
    diagonal: Tensor  # (bandwidth, bin): how much of a row's mass stays in its bin
    floor: Tensor  # (bin,) masses
    log_widths: Tensor  # (bin,)
    slopes: Tensor  # (bin, bin): it differentiates in z

    @property
    def laws(self) -> int:
        return len(self.costs) - len(_BANDWIDTHS)


@functools.lru_cache(maxsize=8)
def _grid(device: torch.device, n: int) -> _Grid:
    ends = np.linspace(-_REACH, _REACH, _BINS + 1)
    centres, widths = (ends[1:] + ends[:-1]) / 2, np.diff(np.sinh(ends))
    laws, costs = named_laws(np.sinh(centres))
    kernels = np.exp(-0.5 * ((centres[:, None] - centres) / np.array(_BANDWIDTHS)[:, None, None]) ** 2)
    kernels[kernels < 1e-15] = 0  # denormal numbers are slow
    kernels /= kernels.sum(axis=2, keepdims=True)
    floor = widths / np.cosh(centres) ** 2
    floor *= _FLOOR_ROWS / (n + _FLOOR_ROWS) / floor.sum()
    masses = laws * widths / (laws @ widths)[:, None] * (1 - floor.sum()) + floor
    arrays = (
        np.hstack([np.log(masses).T, *kernels]),
        np.r_[costs, [_KERNEL_COST] * len(_BANDWIDTHS)],
        np.einsum("kii->ki", kernels),
        floor,
        np.log(widths),
        np.gradient(np.eye(_BINS), axis=1) / widths,
    )
    return _Grid(*(torch.as_tensor(array.astype(np.float32), device=device) for array in arrays))


class _Histogram(NamedTuple):
    grid: _Grid
    rows: Tensor
    sd: Tensor
    bins: Tensor  # (batch, n): the last whose centre lies below each value
    fractions: Tensor  # (batch, n): how far on the value lies towards the next
    counts: Tensor
    tails: Tensor  # (batch, n): the log density that a value loses beyond the last bin, as under Cauchy's law

    def read(self, values: Tensor) -> Tensor:
        """From (batch, bin) to (batch, n), by linear interpolation."""
        return values.gather(1, self.bins).addcmul_(values.diff().gather(1, self.bins), self.fractions)


def _histogram(residual: Tensor, used: Tensor) -> _Histogram:
    rows = used.sum(-1, keepdim=True)
    bound = residual.abs().add_(1e-12).log_().mul_(used).sum(-1, keepdim=True).div_(rows).exp_().mul_(_WINSOR)
    tame = residual.clamp(-bound, bound).mul_(used)
    mean = tame.sum(-1, keepdim=True) / rows
    length = torch.linalg.vector_norm(tame.sub_(mean).mul_(used), dim=-1, keepdim=True)
    sd = length.mul_(rows.rsqrt()).add_(1e-12)
    z = (residual - mean).mul_(used).div_(sd)
    asinh = z.abs().add_((z * z).add_(1).sqrt_()).log_()  # `torch.asinh` is not vectorised on a CPU
    tails = (asinh - _REACH).relu_().mul_(-2)
    # Adding `_ROUNDER` leaves multiples of 1/256, which add up exactly in whatever order a GPU takes them.
    places = asinh.copysign_(z).mul_(_BINS / 2 / _REACH).add_(_ROUNDER + (_BINS - 1) / 2).sub_(_ROUNDER)
    bins = places.nan_to_num_(0).clamp_(0, _BINS - 1 - 1 / 256).long()
    fractions = places.frac_().mul_(used)
    counts, passed = (z.new_zeros(len(z), _BINS).scatter_add_(1, bins, part) for part in (used, fractions))
    counts.sub_(passed).add_(passed.roll(1, 1))
    return _Histogram(_grid(z.device, z.shape[-1]), rows, sd, bins, fractions, counts, tails)


class Density:
    """The best law for each row of residuals.

    Attributes:
        score: (batch,) the log likelihood less `cost`.
        cost: (batch,) of the law.
    """

    def __init__(self, residual: Tensor, used: Tensor) -> None:
        self._histogram = grid, rows, sd, _, _, counts, tails = _histogram(residual, used)
        products = counts @ grid.table
        self._kernels = _left_out(grid, products[:, grid.laws :].unflatten(1, (-1, _BINS)), rows)
        scores = torch.cat([products[:, : grid.laws], (self._kernels * counts[:, None]).sum(-1)], dim=1)
        binned, self._best = scores.sub_(grid.costs).max(-1)
        self.score = binned - counts @ grid.log_widths - (rows * sd.log())[:, 0] + tails.sum(-1)

    @property
    def cost(self) -> Tensor:
        return self._histogram.grid.costs[self._best]

    def log_densities(self) -> Tensor:
        """(batch, n)."""
        (grid, _, sd, *_, tails), best = self._histogram, self._best
        kernel = self._kernels.take_along_dim((best - grid.laws).clamp_min(0)[:, None, None], 1)[:, 0]
        masses = torch.where(best[:, None] < grid.laws, grid.table.T[best], kernel)
        return self._histogram.read(masses.sub_(grid.log_widths).sub_(sd.log())).add_(tails)


def newton_steps(residual: Tensor, used: Tensor) -> Tensor:
    """(batch, n): -f'/f over the information E(f'/f)^2, for the best kernel estimate f of their density.

    Their least-squares fit is a step of Fisher scoring towards the mean that f would choose.
    """
    histogram = grid, rows, sd, _, _, counts, _ = _histogram(residual, used)
    smoothed = (counts @ grid.table[:, grid.laws :]).unflatten(1, (-1, _BINS))
    best = (_left_out(grid, smoothed, rows) * counts[:, None]).sum(-1).argmax(-1)
    masses = smoothed.take_along_dim(best[:, None, None], 1)[:, 0].div_(rows).add_(grid.floor)
    slope = (grid.log_widths - masses.log_()) @ grid.slopes
    slope -= (slope * counts).sum(-1, keepdim=True) / rows
    information = ((slope.square() * counts).sum(-1, keepdim=True) / rows).clamp_min(0.5)
    return histogram.read(slope * (sd / information))


def _left_out(grid: _Grid, smoothed: Tensor, rows: Tensor) -> Tensor:
    """(batch, bandwidth, bin): the log mass that the other rows give a row's bin."""
    others = (smoothed - grid.diagonal).clamp_min_(0)
    return others.mul_(1 / (rows[..., None] - 1 + _FLOOR_ROWS)).add_(grid.floor).log_()


def normal_log_density(z: Tensor) -> Tensor:
    return -0.5 * (z.square() + math.log(math.tau))
