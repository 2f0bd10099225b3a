"""The score of a parent set, and what each parent, or one more, contributes to it.

    score = sum_i w_i log(f(y_i | parents, covariates) / f(y_i)) - penalties

The weights w are those of a Bayesian bootstrap. The conditional density f is fitted once, on the unweighted
rows: by `likelihood.py` for a continuous child, and by `probit.py` for a coarse one. A coefficient's penalty
is log(n) / 2, as in BIC.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..stats.regression import whitening
from .batches import MOST_PARENTS, Tick, for_families
from .columns import COVARIATE, Columns, Families, coefficient_penalty, constant, lines, table_rows
from .likelihood import Explanation, explain
from .orders import Shape
from .probit import explain_intervals, pooled
from .tables import GIVEN, LOG, NORMAL, Tables

ADDITIONS = 32
RESCALED = 8  # beside the flags of `Shape`: a line, but on another scale than the given ones
IMPOSSIBLE = -1e9

_ROWS_PER_PARENT = 4, 8  # the fewest; and the fewest in which all of a set's values must be observed


class Scored(NamedTuple):
    """A row for each set.

    Attributes:
        scores: (set, weighting) as in the module's formula.
        losses: (set,) minus the mean log likelihood ratio over the rows, without penalties.
        scales: (set,) the child's `Scale`.
        shapes: (set, MOST_PARENTS) each parent's `Shape`, or `RESCALED`.
        parent_gains: (set, MOST_PARENTS) Wald's estimate of what each parent adds, before its line's penalty.
        additions, addition_gains: (set, ADDITIONS) the responses that would add most as further parents, best
            first, and a score test's estimate of how much.
    """

    scores: np.ndarray
    losses: np.ndarray
    scales: np.ndarray
    shapes: np.ndarray
    parent_gains: np.ndarray
    additions: np.ndarray
    addition_gains: np.ndarray


def score_sets(
    tables: Tables,
    sets: np.ndarray,
    weights: Tensor,
    allowed: Tensor,
    tick: Tick,
    pools: np.ndarray | None = None,
    beside: np.ndarray | None = None,
) -> Scored:
    """Score `sets`, as from `as_array`. `weights` is (n, weighting), and `allowed` (parent, child).

    With `pools` (set,) every child counts as coarse, with some of its values in one interval: see `pooled`.
    With `beside` (set,) only the rows count in which that response was observed too.

    Scores and gains come from the rows in which all of a set's values were observed, and are scaled up to n.
    """

    def work(families: Families, places: np.ndarray, coarse: bool) -> list[Tensor]:
        families = families if beside is None else _beside(tables, families, beside[places])
        if coarse:
            intervals = tables.intervals[families.children]
            intervals = intervals if pools is None else pooled(intervals, intervals.new_tensor(pools[places]))
            found = explain_intervals(tables, families, intervals)
        else:
            found = explain(tables, families)
        sizes, gains = families.present.float().sum(-1, keepdim=True), found.gains.sum(-1)
        scores = found.gains @ weights - found.cost[:, None] - sizes * coefficient_penalty(tables)
        shapes, parent_gains = _shapes_and_gains(tables, families, found)
        if len(tables.whole):
            ratio = _row_ratio(tables, families, weights)
            scores, parent_gains = scores * ratio, parent_gains * ratio[:, :1]
        too_few = (families.rows < _ROWS_PER_PARENT[bool(len(tables.whole))] * sizes) & (sizes > 1)
        scores = scores.nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE).masked_fill(too_few, IMPOSSIBLE)
        addition_gains = _addition_gains(tables, families, found).nan_to_num(0) * allowed.T[families.children]
        addition_gains, additions = addition_gains.scatter_(1, families.parents, 0).topk(
            min(ADDITIONS, len(allowed)), dim=1
        )
        by_parent = [pad(part, (0, MOST_PARENTS - part.shape[1])) for part in (shapes, parent_gains)]
        losses = -gains.nan_to_num(0) / len(weights)
        return [scores, losses, found.scale, *by_parent, additions, addition_gains]

    tables = tables._replace(coarse=tables.coarse | (pools is not None))
    scored = Scored(*for_families(tables, sets, work, tick))
    return scored._replace(additions=scored.additions.astype(np.int32), shapes=scored.shapes.astype(np.int8))


def normal_gains(
    tables: Tables, sets: np.ndarray, weights: Tensor, beside: np.ndarray, tick: Tick
) -> np.ndarray:
    """What a regression among normal scores gains: a control variate for `score_sets` under gaps.

    Returns:
        (3, set, weighting): the gain on all rows, with their filled-in values; that on the set's own rows,
        scaled up; and the factor that scales it up.
    """

    def work(families: Families, places: np.ndarray, _: bool) -> list[Tensor]:
        families = _beside(tables, families, beside[places])
        whole, target = tables.whole[families.children], tables.terms[families.children, NORMAL, None]

        def losses(columns: Columns) -> Tensor:
            fitted = columns.regression(families, whole).fit(target).values
            squares = (target - fitted)[:, 0].square_() * whole
            variance = squares.sum(-1, keepdim=True) / whole.sum(-1, keepdim=True) + 1e-12
            return (squares / variance + variance.log()) * whole / 2

        columns = constant(families)
        gains = losses(columns) - losses(columns.followed_by(lines(tables, families, NORMAL)))
        ratio = _row_ratio(tables, families, weights)
        return [gains @ weights, (gains * families.used) @ weights * ratio, ratio]

    return np.array(for_families(tables, sets, work, tick))


def _beside(tables: Tables, families: Families, others: np.ndarray) -> Families:
    used = families.used * tables.used[families.children.new_tensor(others)]
    return families._replace(used=used, rows=used.sum(-1, keepdim=True))


def _row_ratio(tables: Tables, families: Families, weights: Tensor) -> Tensor:
    """(batch, weighting): the weight of all rows over that of the rows which a set can use."""
    return tables.whole[families.children] @ weights / (families.used @ weights).clamp_min(1)


def _shapes_and_gains(tables: Tables, families: Families, found: Explanation) -> tuple[Tensor, Tensor]:
    """`Scored.shapes` and `parent_gains`.

    A parent's terms in the mean are summed into one column. If dropping that column would raise the residual
    squares by a share s, the parent gains n log(1 + s) / 2, less its terms' penalties, plus its gain in the
    spread.
    """
    columns, mean, size = found.columns, found.mean, families.parents.shape[1]
    owned, kept = columns.ownership(size), mean.kept[:, 0] & (columns.penalties > 0)
    first = torch.arange(owned.shape[1], device=owned.device)[:, None].expand(len(owned), -1, 1) == 0
    parts = torch.cat([owned, (columns.owners[..., None] < 0) & ~first], dim=2) * mean.coefficients.mT
    parts = torch.cat([parts, first], dim=2)
    precisions = whitening(parts.mT @ found.regression.gram @ parts)[..., :size].square().sum(1)
    flags = torch.stack([columns.terms > LOG, columns.terms > GIVEN, columns.terms == COVARIATE], dim=1)
    curve, bent, varying = ((flags & kept[:, None]).float() @ owned > 0).unbind(1)
    paid = ((columns.penalties * kept)[:, None] @ owned)[:, 0]
    rises = 1 / precisions.clamp_min(1e-30) / mean.unexplained
    parent_gains = (rises.log1p() * families.rows / 2 - paid).nan_to_num(0, 0, 0) * families.present
    line = torch.where(bent | (found.scale != GIVEN)[:, None], RESCALED, Shape.LINE)
    acts = (parent_gains > coefficient_penalty(tables)) | varying | (found.spread_gains == 0)
    shapes = torch.where(curve, Shape.CURVE, line * acts) + (found.spread_gains > 0) * Shape.SPREAD
    return shapes * families.present, parent_gains + found.spread_gains


def _addition_gains(tables: Tables, families: Families, found: Explanation) -> Tensor:
    """(batch, p): what each response would gain as one more parent, by Rao's score tests.

    The squared statistics of its linear term, curves and products with covariates add up to z^2, which gains
    -n log(1 - z^2 / n) / 2. Its tests against the residuals' sizes add z^2 / 2 each. All but the linear term
    count only as far as they exceed their penalty.
    """
    used, rows, penalty, terms = families.used, families.rows, coefficient_penalty(tables), tables.screening
    precision = found.log_spread.neg().exp_().mul_(used)
    standard = found.residual * precision
    standard = standard.mul_(rows / (standard.abs().sum(-1, keepdim=True) + 1e-30)).clamp_(-4, 4)
    signals = torch.stack([standard * precision, standard.abs()], dim=1)
    signals = (signals - signals.sum(-1, keepdim=True) / rows[..., None]).mul_(used[:, None])
    mean_score, sizes = normalize(signals, dim=-1, eps=1e-30).unbind(1)
    tests = (mean_score @ terms.flatten(0, 1).T).square_().unflatten(1, terms.shape[:2])

    # Only the part of a line that the parents do not explain can add anything.
    between = tables.correlations[families.parents] * families.present[..., None]
    within = between.take_along_dim(families.parents[:, None], 2) * families.present[:, None]
    unshared = (1 - (whitening(within) @ between).square_().sum(1)).clamp_min(0.02)
    squares = tests[:, :2].amax(1) / unshared + (tests[:, 2:] - 2 * penalty).relu_().sum(1)
    if tables.edge_columns.shape[1]:
        covariates = table_rows(tables, tables.edge_columns[families.children, ::2]).mul_(mean_score[:, None])
        varying = (covariates @ terms[0].T).square_().amax(1)
        squares += (varying - 2 * (penalty + tables.covariate_penalties[families.children, :1])).relu_()
    spread_design = (sizes @ terms[1:3].flatten(0, 1).T).square_().unflatten(1, (2, -1))
    spread = (spread_design / 2 - penalty).relu_().sum(1)
    return (squares / rows).clamp_max_(0.98).neg_().log1p_().mul_(rows / -2) + spread
