"""What the scores read of the data: each response on its scales, its terms as a parent, the covariates'."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import rankdata
from torch import Tensor

from ..data.dataset import FEWEST_NATURAL, Dataset
from ..data.wild import NO_STAND_INS, StandIns
from .covariates import GROUP, covariate_tables, standardized
from .density import best_density, normal_log_density
from .orders import MOST_ROWS

# A response's scales. As a parent it has a line on each, then the curved terms.
GIVEN, LOG, NORMAL, SCALES = range(4)
NORMAL_SQUARE, NORMAL_CUBE, SQUARE, COSINES = range(SCALES, SCALES + 4)
TERMS = COSINES + 12
ZEROS, ONES, _FIRST_TERM = range(3)  # rows of `Tables.columns`

# Some data fit a line one way and a line in logs the other way equally well: a sum of like gamma values is
# independent of their ratio. The scale that the user chose then wins.
_LOG_COST = 3.0
_NORMAL_SCORES_COST = 2.0  # they bend to the data, in either direction
_LEAST_RATIO = 1.01  # between the largest and the least value; closer, their logs are a line
_EXTREME_SHARE = 0.02
_COARSE_SHARE = 0.1
_SPIKE_SHARE, _SPIKE_ROWS, _SPIKE_HEIGHT = 0.01, 4, 8


class Tables(NamedTuple):
    """On one device, and in float64 but for `rough_columns`.

    Attributes:
        used: (p, n) 0 where a value is wild or missing. Such a row counts for nothing wherever that response
            takes part.
        as_child: (p, n) the same, and also 0 where the value was set from outside or a covariate is missing.
        whole: What `as_child` would be if no cell were missing. Empty if none is.
        coarse: (p,) whether the response has few values or a spike, so that its rows are scored as cells.
        targets: (p, scale, n).
        offsets: (p, scale, n) the log Jacobian less the log marginal density: it turns a target's log density
            into a log likelihood ratio against the response's marginal law.
        scale_costs: (p, scale) infinite where a scale does not exist.
        cells: (p, 2, n) the normal scores between which the row's recorded value lies.
        likeness: (p, p) the correlations of the normal scores.
        columns: (row, n) all that a regression is made of: zeros, ones, `terms`, `lines`, and the covariates'
            columns in groups of `GROUP`. The last group is 0.
        rough_columns: The same in float32, for screening.
        edge_groups, intercept_groups: (p, most) each child's groups, padded with that last one.
        bases, basis_of: (basis, most, n) and (p,): for a child with too many covariates to choose among, an
            orthonormal basis of them all. Rows of 0 pad it.
    """

    used: Tensor
    as_child: Tensor
    whole: Tensor
    coarse: Tensor
    targets: Tensor
    offsets: Tensor
    scale_costs: Tensor
    cells: Tensor
    likeness: Tensor
    columns: Tensor
    rough_columns: Tensor
    edge_groups: Tensor
    intercept_groups: Tensor
    bases: Tensor
    basis_of: Tensor

    @property
    def terms(self) -> Tensor:
        """(p, TERMS, n) standardised."""
        return self.columns[_FIRST_TERM:][: len(self.used) * TERMS].unflatten(0, (-1, TERMS))

    @property
    def lines(self) -> Tensor:
        """(p, n) the given line, or the log's if that is the more symmetric."""
        return self.columns[_FIRST_TERM + len(self.used) * TERMS :][: len(self.used)]

    def term_rows(self, responses: Tensor, terms: Sequence[int]) -> Tensor:
        """(..., term): where they are in `columns`."""
        return _FIRST_TERM + responses[..., None] * TERMS + responses.new_tensor(terms)

    def line_rows(self, responses: Tensor) -> Tensor:
        """(..., 1)."""
        return _FIRST_TERM + len(self.used) * TERMS + responses[..., None]

    def group_rows(self, groups: Tensor) -> Tensor:
        """(..., GROUP)."""
        first = _FIRST_TERM + len(self.used) * (TERMS + 1)
        return groups[..., None] * GROUP + torch.arange(first, first + GROUP, device=groups.device)


def make_tables(data: Dataset, device: torch.device, stand_ins: StandIns = NO_STAND_INS) -> Tables:
    """A stand-in would blur the evidence for a direction, so it only keeps its place among the ranks."""
    data, wild = replace(data, y=stand_ins.put_in(data.y)), stand_ins.mask(data.y.shape)
    rng = np.random.default_rng(0)
    rows = np.sort(rng.permutation(len(data.y))[:MOST_ROWS])
    jitter = rng.uniform(size=(data.y.shape[1], len(rows)))
    natural = data.natural[rows].T
    described = [_both_roles(*own) for own in zip(data.y[rows].T, wild[rows].T, natural, jitter, strict=True)]
    used, as_child, coarse, targets, jacobians, exists, cells, terms, lines = (
        torch.as_tensor(np.array(part), device=device) for part in zip(*described, strict=True)
    )
    density, costs = best_density(targets[:, :NORMAL].flatten(0, 1), as_child.repeat_interleave(NORMAL, 0))
    density = density.unflatten(0, (-1, NORMAL)) + jacobians[:, :NORMAL]
    own_costs = costs.new_tensor([0, _LOG_COST])
    costs = (costs.view(-1, NORMAL) + own_costs).masked_fill(~exists[:, :NORMAL], math.inf)
    best = ((density * as_child[:, None]).sum(-1) - costs).argmax(-1)
    everyone = torch.arange(len(best), device=device)
    offsets = jacobians - density[everyone, best, None]
    offsets[:, NORMAL] = -normal_log_density(targets[:, NORMAL])
    # The normal scores stand on the marginal law, so they alone still pay for it.
    scale_costs = torch.zeros_like(targets[..., 0])
    scale_costs[:, :NORMAL] = own_costs - costs[everyone, best, None]
    scale_costs[:, NORMAL] += _NORMAL_SCORES_COST
    scale_costs.masked_fill_(~exists, math.inf)
    likeness = terms[:, NORMAL] @ terms[:, NORMAL].T / len(rows)
    groups, *covariates = (torch.as_tensor(part, device=device) for part in covariate_tables(data, rows))
    constants = torch.stack([torch.zeros_like(used[0]), torch.ones_like(used[0])])
    columns = torch.cat([constants, terms.flatten(0, 1), lines, groups.flatten(0, 1)])
    whole = as_child if data.incomplete else as_child[:0]
    if data.incomplete:
        observed, with_covariates = (torch.as_tensor(own, device=device) for own in _observed(data, rows))
        used, as_child = used * observed, as_child * observed * with_covariates
    return Tables(
        used, as_child, whole, coarse, targets, offsets, scale_costs, cells, likeness, columns,
        columns.float(), *covariates,
    )  # fmt: skip


def _observed(data: Dataset, rows: np.ndarray) -> np.ndarray:
    """(2, p, n): whether the response was observed, and whether its covariates were.

    Where most rows lack one of a response's covariates, their filled-in values do less harm than losing them.
    """
    observed = np.ones((2, data.y.shape[1], len(rows)), bool)
    if data.missing_y is not None:
        observed[0] = ~data.missing_y[rows].T
    for child, own in enumerate(data.covariates_of if data.missing_x is not None else ()):
        complete = ~np.asarray(data.missing_x)[rows][:, list(own + data.adjust_for)].any(axis=1)
        observed[1, child] = complete | (complete.mean() < 0.5)
    return observed


def _both_roles(
    values: np.ndarray, wild: np.ndarray, natural: np.ndarray, jitter: np.ndarray
) -> tuple[np.ndarray, ...]:
    """A value that was set from outside serves as a parent, but says nothing of its response's own law."""
    natural = natural | (np.count_nonzero(natural) < FEWEST_NATURAL)
    tame = np.zeros(len(values), bool)
    tame[natural] = _tame_rows(values[natural]) & ~wild[natural]
    used = tame | ~natural
    described = list(_response(values, used, jitter))
    if not natural.all():
        coarse, targets, jacobians, exists, cells, *_ = _response(
            values[natural], tame[natural], jitter[natural]
        )
        described[0], described[3] = coarse, exists
        for place, own in ((1, targets), (2, jacobians), (4, cells)):
            described[place][:, natural] = own
    return used * 1.0, tame * 1.0, *described


def _response(values: np.ndarray, used: np.ndarray, jitter: np.ndarray) -> tuple[np.ndarray, ...]:
    n, values = len(values), np.clip(values, values[used].min(), values[used].max())
    positive = 0 < _LEAST_RATIO * values.min() < values.max()
    values = values if positive else values - np.median(values)
    distinct, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    above = np.cumsum(counts)[place] / n
    below = above - counts[place] / n

    # Ties are spread over the values that would have been rounded to them.
    gaps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
    width = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])
    width = np.minimum(width, distinct) if positive else width
    spread = values + (jitter - 0.5) * np.where(counts > 1, width, 0)[place]
    logs = np.log(spread) if positive else spread
    targets = np.array([spread, logs, ndtri((rankdata(spread) - 0.5) / n)])
    sds = np.maximum(targets[:, used].std(axis=1, keepdims=True), 1e-300)
    jacobians = np.array([0 * logs, -logs * positive, 0 * logs]) - np.log(sds)
    targets[:NORMAL] = standardized(targets[:NORMAL], used)

    rank = (above + below) / 2
    given, log, normal = standardized(
        np.array([values, np.log(values) if positive else 0 * rank, ndtri(rank)]), used
    )
    cosines = np.cos(np.pi * np.arange(1, TERMS - COSINES + 1)[:, None] * rank)
    line = log if positive and abs(np.mean(log**3)) < abs(np.mean(given**3)) - 0.5 else given
    terms = standardized(np.vstack([given, log, normal, normal**2, normal**3, line**2, cosines]), used)
    cells = ndtri(np.array([below, above]).clip(1e-300, 1 - 1e-16)).clip(-8, 8)
    exists = np.array([True, positive, True])
    return np.array(_is_coarse(counts)), targets, jacobians, exists, cells, terms, line


def _tame_rows(values: np.ndarray) -> np.ndarray:
    """False beyond the bulk by more than the bulk's whole range, unless the log scale brings the value in."""
    trimmed = min(max(3, math.ceil(_EXTREME_SHARE * len(values))), len(values) // 8)

    def inside(scale: np.ndarray) -> np.ndarray:
        low, high = np.sort(scale)[[trimmed, -1 - trimmed]]
        return ((2 * low - high <= scale) & (scale <= 2 * high - low)) | (low == high)

    tame = inside(values)
    if np.sort(values)[trimmed] > 0:
        tame |= (values > 0) & inside(np.log(np.maximum(values, 1e-300)))
    return tame


def _is_coarse(counts: np.ndarray) -> bool:
    """Rounding makes many small ties. A limit, or a code for "none", makes one that towers over the rest."""
    n, tallest = counts.sum(), counts.argmax()
    near = np.median(counts[max(0, tallest - 5) : tallest + 6])
    spike = counts[tallest] >= max(_SPIKE_ROWS, _SPIKE_SHARE * n, _SPIKE_HEIGHT * near)
    return bool(spike or counts[tallest] >= max(_SPIKE_ROWS, _COARSE_SHARE * n))
