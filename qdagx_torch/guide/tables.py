"""The arrays that all scores read: each response on every scale as a child, and its terms as a parent."""

import math
import zlib
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ..data.dataset import FEWEST_NATURAL, Dataset
from ..data.profile import Profile
from ..model.scales import Scale
from ..stats.densities import Density, normal_log_density
from ..stats.projection import least_squares, standardized
from ..stats.ranks import better_in_logs, cosines, normal_scores, ranks
from ..stats.robust import mad
from . import tuning
from .confounders import Confounders
from .covariates import covariate_tables
from .floors import latent_values

# A response's terms as a parent: a line on each `Scale`, then curves. FACTOR, which is the given line or the
# log's if that is much more symmetric, multiplies covariates.
GIVEN, NORMAL, LOG = Scale
FACTOR, FACTOR_SQUARE, NORMAL_CUBE, NORMAL_SQUARE, LOG_SIZE, COSINES = range(3, 9)
SCREENING_TERMS = (FACTOR, NORMAL, NORMAL_SQUARE, COSINES + 2, COSINES + 3)
ZEROS, ONES, FIRST_TERM = range(3)  # rows of `Tables.columns`

_NO_ROWS = np.empty(0, np.intp)
_LEAST_RATIO = 1.01  # between the largest and the least size; closer, their logs are a line


class Tables(NamedTuple):
    """Tensors are float32 or int64, on one device.

    Attributes:
        used: (p, n) 0 where a value is wild or missing. Such a row counts for nothing wherever that response
            takes part.
        as_child: (p, n) the same, and also 0 where the value was set from outside or a covariate is missing.
        whole: What `as_child` would be if no value were missing. Empty if none is.
        targets: (p, scale, n), standardised. The log scale is left out if no response has it.
        offsets: (p, scale, n) the log Jacobian less the log marginal density: it turns a target's log density
            into a log likelihood ratio against the response's marginal law.
        scale_costs: (p, scale) infinite where a scale does not exist.
        mallows: (p, n) Mallows' weights, at most 1, which keep far values from deciding a first fit.
        intervals: (p, 2, n) the normal scores between which a recorded value lies.
        columns: (row, n) all that a regression is made of: zeros, ones, `terms`, and the covariates' columns.
        unshared: (p, term) 1 - R^2 of each term on its response's line on the given scale.
        screening: (term, p, n) the `SCREENING_TERMS`, as residuals on the confounders, for score tests.
        correlations: (p, p) those of the normal scores in `screening`.
        factors: (factor, n) the first draw of those in `Confounders`.
        means, sizes: (p, any) rows of `columns`, with what `Confounders` has under these names.
        further: (p, any) rows of `columns`, if confounders shift: `screening[0]`, and then the `bends`.
        edge_columns, intercept_columns: (p, most) each child's covariates, as rows of `columns`.
        covariate_penalties: (p, 2) a further penalty for either kind, as the best of many.
        bases: (rank, n) each: orthonormal, for covariates that are too many to choose among.
        basis_of: (p,) on the host: each child's place in `bases`, or -1.
        coarse: (p,) on the host: whether a response's values are scored as intervals.
        signs: (p,) on the host. Each response is first multiplied by its own, so no score depends on it.
        rows: (n,) on the host: which of the data's they are.
    """

    used: Tensor
    as_child: Tensor
    whole: Tensor
    targets: Tensor
    offsets: Tensor
    scale_costs: Tensor
    mallows: Tensor
    intervals: Tensor
    columns: Tensor
    unshared: Tensor
    screening: Tensor
    correlations: Tensor
    factors: Tensor
    means: Tensor
    sizes: Tensor
    further: Tensor
    edge_columns: Tensor
    intercept_columns: Tensor
    covariate_penalties: Tensor
    bases: list[Tensor]
    basis_of: np.ndarray
    coarse: np.ndarray
    signs: np.ndarray
    rows: np.ndarray

    @property
    def terms(self) -> Tensor:
        """(p, term, n), each of sd 1 or all 0."""
        return self.columns[FIRST_TERM:][: self.unshared.numel()].unflatten(0, self.unshared.shape)

    def on_host(self) -> "Tables":
        tables = Tables._make(part.cpu() if isinstance(part, Tensor) else part for part in self)
        return tables._replace(bases=[basis.cpu() for basis in self.bases])


def term_count(n: int) -> int:
    return COSINES + min(12, 4 + n // 100)


def scored_rows(y: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """Shuffled from an order that the values alone decide, so that sorting a table changes no score."""
    rows = np.delete(np.arange(len(y)), replicates)
    totals = normal_scores(y[rows]) @ [_skew_sign(values) for values in y[rows].T]
    rows = rows[np.argsort(totals.round(9), kind="stable")]
    return np.random.default_rng(0).permutation(rows)[: tuning.MOST_ROWS]


def make_tables(
    data: Dataset, profile: Profile, device: torch.device, replicates: np.ndarray = _NO_ROWS
) -> Tables:
    """The tables of the `scored_rows`, without confounders. `replicates` are rows to leave out."""
    tensor, rows = partial(_tensor, device=device), scored_rows(data.y, replicates)
    y, used, natural = data.y[rows].T, ~profile.wild[rows].T, data.natural[rows].T
    as_child = used & (natural | (natural.sum(axis=1, keepdims=True) < FEWEST_NATURAL))
    signs = np.array([_skew_sign(values[seen]) for values, seen in zip(y, used, strict=True)])
    (p, n), y = y.shape, y * signs[:, None]
    terms = np.zeros((p, term_count(n), n), np.float32)
    targets, jacobians, intervals = np.zeros((p, 3, n)), np.zeros((p, 3, n)), np.zeros((p, 2, n))
    mallows, latent = np.ones((p, n)), latent_values(y, profile.kinds)
    for k, (seen, counted) in enumerate(zip(used, as_child, strict=True)):
        terms[k][:, seen] = _as_parent(y[k, seen], latent[k, seen], term_count(n))
        mallows[k, seen] = np.abs(_robust_scores(y[k, seen])[0] / tuning.LEVERAGE).clip(1, 1e6) ** -2
        targets[k][:, counted], jacobians[k][:, counted], intervals[k][:, counted] = _as_child(y[k, counted])
    exists = (targets != targets[:, :1]).any(axis=2) | (np.arange(3) != LOG)
    scales = 3 if exists[:, LOG].any() else 2
    costs = np.where(exists, tuning.SCALE_COSTS, math.inf)
    on_scales, log_slopes, scale_costs = (tensor(part[:, :scales]) for part in (targets, jacobians, costs))
    offsets, scale_costs = _against_marginals(on_scales, log_slopes, scale_costs, tensor(as_child))

    centred = (terms - terms.mean(axis=2, keepdims=True)) / np.maximum(terms.std(axis=2, keepdims=True), 1e-9)
    unshared = (1 - np.square((centred * centred[:, :1]).mean(axis=2))).clip(1e-4)
    covariates = covariate_tables(data, rows, centred[:, NORMAL], FIRST_TERM + p * term_count(n))
    observed, with_covariates = _observed(data, rows)
    parts = np.repeat([[0], [1]], n, axis=1), terms.reshape(-1, n), covariates.columns
    none = tensor(np.empty((p, 0), np.int64))
    return Tables(
        used=tensor(used & observed),
        as_child=tensor(as_child & observed & with_covariates),
        whole=tensor(as_child if data.incomplete else as_child[:0]),
        targets=on_scales,
        offsets=offsets,
        scale_costs=scale_costs,
        mallows=tensor(mallows),
        intervals=tensor(intervals),
        columns=tensor(np.vstack(parts, dtype=np.float32)),
        unshared=tensor(unshared),
        screening=tensor(terms[:, SCREENING_TERMS].swapaxes(0, 1)),
        correlations=tensor(_correlations(terms[:, NORMAL])),
        factors=tensor(np.empty((0, n))),
        means=none,
        sizes=none,
        further=none,
        edge_columns=tensor(covariates.of_edges),
        intercept_columns=tensor(covariates.of_intercepts),
        covariate_penalties=tensor(covariates.penalties),
        bases=[tensor(basis) for basis in covariates.bases],
        basis_of=covariates.basis_of,
        coarse=profile.coarse,
        signs=signs,
        rows=rows,
    )


def with_confounders(tables: Tables, confounders: Confounders) -> Tables:
    """With their columns added, and with the `screening` terms adjusted for them."""
    (p, n), tensor = tables.used.shape, partial(_tensor, device=tables.used.device)
    factors = np.empty((0, n)) if confounders.factors is None else confounders.factors[0][:, tables.rows]
    means, bends, sizes = (
        np.empty((p, 0, n)) if part is None else standardized(part[..., tables.rows])
        for part in (confounders.means, confounders.bends, confounders.sizes)
    )
    screening = tables.screening.cpu().numpy().swapaxes(0, 1).copy()
    for terms, near in zip(screening, means, strict=True) if confounders.shift else ():
        known = np.vstack([factors, near, np.ones(n)])
        terms[:] = standardized(terms - least_squares(known, np.ones(n), terms) @ known)
    shared = np.hstack([means, sizes, screening[:, : int(confounders.shift)], bends])
    places = len(tables.columns) + np.arange(p * shared.shape[1]).reshape(p, -1)
    means, sizes, further = np.hsplit(places, np.cumsum([means.shape[1], sizes.shape[1]]))
    return tables._replace(
        columns=torch.cat([tables.columns, tensor(shared.reshape(-1, n))]),
        screening=tensor(screening.swapaxes(0, 1)),
        correlations=tensor(_correlations(screening[:, SCREENING_TERMS.index(NORMAL)])),
        factors=tensor(factors),
        means=tensor(means),
        sizes=tensor(sizes),
        further=tensor(further),
    )


def _tensor(array: np.ndarray, device: torch.device) -> Tensor:
    return torch.as_tensor(
        array.astype(np.int64 if array.dtype.kind == "i" else np.float32, "C"), device=device
    )


def _correlations(scores: np.ndarray) -> np.ndarray:
    scores = standardized(scores.astype(float))
    return scores @ scores.T / scores.shape[1]


def _against_marginals(
    targets: Tensor, jacobians: Tensor, costs: Tensor, used: Tensor
) -> tuple[Tensor, Tensor]:
    """`Tables.offsets` and `scale_costs`. A marginal law is the best density, as given or in logs."""
    p, scales, n = targets.shape
    density = Density(targets.flatten(0, 1), used.repeat_interleave(scales, 0))
    scores = density.score.view(p, scales) + jacobians.sum(-1) - costs
    scores[:, NORMAL] = -math.inf
    best = scores.argmax(-1, keepdim=True)
    marginals = density.log_densities().view(p, scales, n) + jacobians
    offsets = jacobians - marginals.take_along_dim(best[..., None], 1)
    offsets[:, NORMAL] = -normal_log_density(targets[:, NORMAL])
    # The normal scores stand on the marginal law, so they alone still pay for it.
    relative = costs - (density.cost.view(p, scales) + costs).gather(1, best)
    relative[:, NORMAL] = costs[:, NORMAL]
    return offsets, relative


def _observed(data: Dataset, rows: np.ndarray) -> np.ndarray:
    """(2, p, n): whether the response was observed, and whether its covariates were.

    Where most rows lack one of a response's covariates, their filled-in values do less harm than losing them.
    """
    observed = np.ones((2, data.y.shape[1], len(rows)), bool)
    if data.missing_y is not None:
        observed[0] = ~data.missing_y[rows].T
    for child, used in enumerate(data.covariates_of if data.missing_x is not None else ()):
        complete = ~np.asarray(data.missing_x)[rows][:, list(used + data.adjust_for)].any(axis=1)
        observed[1, child] = complete | (complete.mean() < 0.5)
    return observed


def _skew_sign(values: np.ndarray) -> int:
    """1 or -1: the sign of mean - median. If that is 0, the first value off the median decides."""
    centred = values - np.median(values)
    lean = np.sum(centred[centred > 0]) - np.sum(-centred[centred < 0])
    return -1 if (lean or centred[np.argmax(centred != 0)]) < 0 else 1


def _is_one_signed(values: np.ndarray) -> bool:
    sizes = np.abs(values)
    return bool((values.min() > 0 or values.max() < 0) and _LEAST_RATIO * sizes.min() < sizes.max())


def _robust_scores(values: np.ndarray) -> tuple[np.ndarray, float]:
    """The distances from the median, in units of their own median, and that unit."""
    centred = values - np.median(values)
    unit = mad(centred)
    return (centred / unit).clip(-1e100, 1e100), unit


def _log_scale(values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The values in logs, and the log of that map's slope."""
    if not _is_one_signed(values):
        return None
    return np.sign(values) * np.log(np.abs(values)), -np.log(np.abs(values))


def _as_parent(values: np.ndarray, latent: np.ndarray, count: int) -> np.ndarray:
    """(term, n): a response's terms. Those that are functions of its ranks take them from `latent`."""
    rank, scores, logs = ranks(latent), _robust_scores(values)[0], _log_scale(values)
    normal, (given, log) = ndtri(rank), standardized(np.array([scores, logs[0] if logs else 0 * rank]))
    in_logs = _is_one_signed(values) and better_in_logs(given, log)
    factor, size = log if in_logs else given, np.log(np.hypot(1, scores))
    waves = cosines(rank, count - COSINES)
    terms = standardized(
        np.vstack([given, normal, log, factor, factor**2, normal**3, normal**2, size, waves])
    )
    # Under long tails the mean is far from most values, whose digits float32 would then lose.
    terms[GIVEN] = scores / max(scores.std(), 1e-300)
    terms[FACTOR] = terms[LOG if in_logs else GIVEN]
    return terms


def _as_child(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The targets (scale, n), their log Jacobians, and `Tables.intervals`. Without a log, it is the given."""
    n, one_signed = len(values), _is_one_signed(values)
    values = values if one_signed else values - np.median(values)
    distinct, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    above = np.cumsum(counts)[place] / n
    intervals = ndtri(np.array([above - counts[place] / n, above]).clip(1e-300, 1 - 1e-16)).clip(-8, 8)

    # Ties are spread over the values that would have been rounded to them. The ranks seed the jitter, so that
    # it does not depend on the column's place in the table.
    jitter = np.random.default_rng(zlib.crc32(place.tobytes())).uniform(size=n)
    gaps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
    width = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])
    width = np.minimum(width, np.abs(distinct)) if one_signed else width
    values = values + (jitter - 0.5) * np.where(counts > 1, width, 0)[place]
    scores, unit = _robust_scores(values)
    given = scores, np.full(n, -np.log(unit))
    scaled, slopes = np.array([given, given, _log_scale(values) or given]).swapaxes(0, 1)
    sds = np.maximum(scaled.std(axis=1, keepdims=True), 1e-300)
    targets = (scaled - np.median(scaled, axis=1, keepdims=True)) / sds
    targets[NORMAL] = normal_scores(values)
    return targets, slopes - np.log(sds) + np.log(unit), intervals
