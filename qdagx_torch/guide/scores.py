"""Score parent sets in batches: a penalised log likelihood ratio, and hints at the parents that it lacks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .batches import MOST_PARENTS, Key, Tick, for_families
from .cells import explain_cells, pooled
from .columns import Columns, Family, unexplained
from .likelihood import Explanation, explain, explain_by_lines
from .orders import Shape
from .tables import COSINES, GIVEN, NORMAL, NORMAL_SQUARE, SCALES, Tables

HINTS = 24
BENT = 8  # beside the flags of `Shape`: a line, but on another scale than the given ones

_ROWS_PER_PARENT = 8  # the fewest, in which a set's cells must all be observed
_LUCK = 1.5  # about two sds of a row's log likelihood
_NO_LINE_COST = 2.0  # such a parent had some twenty curves and spreads to find a chance fit among
# After a response's line. The first two also serve the test of a spread.
_HINT_TERMS = (NORMAL, NORMAL_SQUARE, *range(COSINES + 2, COSINES + 6))


class Scored(NamedTuple):
    """A row for each set.

    Attributes:
        scores: (set, weighting) the log likelihood ratio under each weighting of the rows, less the costs.
        losses: (set,) minus its mean over the rows, without costs.
        totals: (set,) its sum less the costs of the columns, the scale and the law.
        shapes: (set, MOST_PARENTS) each parent's `Shape`, or `BENT`.
        hints, promises: (set, HINTS) the responses that would add most as further parents, best first, and a
            score test's guess at how much.
    """

    scores: np.ndarray
    losses: np.ndarray
    totals: np.ndarray
    shapes: np.ndarray
    hints: np.ndarray
    promises: np.ndarray


def score_sets(
    tables: Tables, keys: Sequence[Key], weights: Tensor, allowed: Tensor, tick: Tick,
    pools: np.ndarray | None = None,
) -> Scored:  # fmt: skip
    """`weights` is (n, weighting), and `allowed` (parent, child).

    With `pools` (set,) every child counts as coarse, with some of its values in one cell: see `pooled`.
    """
    count, hints = len(keys), min(HINTS, len(allowed))
    out = Scored(
        np.empty((count, weights.shape[1]), np.float32),
        np.empty(count),
        np.empty(count),
        np.zeros((count, MOST_PARENTS), np.int8),
        np.empty((count, hints), np.int32),
        np.empty((count, hints), np.float32),
    )

    def work(places: list[int], family: Family, coarse: bool) -> None:
        if coarse:
            cells = tables.cells[family.children]
            cells = cells if pools is None else pooled(cells, cells.new_tensor(pools[places]))
            columns, found = explain_cells(tables, family, cells)
        else:
            columns, found = explain(tables, family)
        shapes, lines = _shapes(columns, found)
        # A parent that took no column would otherwise be free, and so likely without any evidence.
        cost = found.cost + ((shapes == 0) & family.present()).sum(-1) * math.log(len(weights)) / 2
        cost += ((shapes > 0) & ~lines).sum(-1) * _NO_LINE_COST
        scores = found.gains @ weights - cost[:, None]
        if len(tables.whole):
            scores = _for_all_rows(tables, family, scores, weights)
        scores = scores.nan_to_num(-1e9, -1e9, -1e9)
        promises = _promises(tables, family, found).nan_to_num(0) * allowed.T[family.children]
        promises, best = promises.scatter_(1, family.parents, 0).topk(hints, dim=1)
        out.scores[places], out.losses[places] = scores.cpu(), -found.gains.mean(-1).nan_to_num(0).cpu()
        out.totals[places] = found.total().cpu()
        out.shapes[places, : shapes.shape[1]] = shapes[:, :MOST_PARENTS].cpu()
        out.hints[places], out.promises[places] = best.cpu(), promises.cpu()

    for_families(tables if pools is None else tables._replace(coarse=tables.coarse | True), keys, work, tick)
    return out


def _for_all_rows(tables: Tables, family: Family, scores: Tensor, weights: Tensor) -> Tensor:
    """From the scores on the rows in which a set's cells were observed, to what all the rows would give.

    Scaled up alone, they would favour any parent whose gaps happen to drop some badly fitted rows. Much of
    that luck shows in a normal regression too, which the filled-in values serve well enough. So that part is
    taken from all the rows, and only the rest is scaled up. Each edge pays for the luck that remains, and
    pays the same either way round.
    """
    whole, present = tables.whole[family.children][:, None], family.present()[..., None]
    target, parents = (
        tables.terms[family.children, NORMAL, None],
        tables.terms[family.parents, NORMAL] * present,
    )
    gains = torch.zeros_like(whole)
    for sign, columns in ((-1, whole), (1, torch.cat([whole, parents * whole], dim=1))):
        squares = unexplained(target * whole, columns, 1e-6)[0].square_()
        variance = squares.sum(-1, keepdim=True) / whole.sum(-1, keepdim=True) + 1e-12
        gains -= sign * (squares / variance + variance.log()) * whole / 2
    normal, used = gains[:, 0], family.used
    scaled = (scores - (normal * used) @ weights) * (whole[:, 0] @ weights) / (used @ weights).clamp_min(1e-9)
    too_few = used.sum(-1, keepdim=True) < _ROWS_PER_PARENT * present.sum(1)
    gaps = 1 / tables.used.mean(-1) - 1
    luck = (gaps[family.parents].maximum(gaps[family.children, None]) * used.shape[1]).sqrt() * present[
        ..., 0
    ]
    return (normal @ weights + scaled - _LUCK * luck.sum(-1, keepdim=True)).masked_fill(too_few, -1e9)


def misfits(tables: Tables, keys: Sequence[Key], totals: np.ndarray, tick: Tick) -> np.ndarray:
    """How far each set's `Scored.totals` lies above what lines on the given scales would reach."""
    lines = totals / 2  # for a coarse child

    def work(places: list[int], family: Family, coarse: bool) -> None:
        if not coarse:
            lines[places] = explain_by_lines(tables, family).total().cpu()

    for_families(tables, keys, work, tick)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(totals - lines, posinf=0).clip(0)


def _shapes(columns: Columns, found: Explanation) -> tuple[Tensor, Tensor]:
    """(batch, parent): each one's flags, and whether it has a line among its terms."""

    def among(terms: Tensor) -> Tensor:
        return columns.by_parent((found.mean_terms & terms)[:, None], found.spreads.shape[1])[:, 0]

    curve, line = among(columns.terms >= SCALES), among(columns.terms < SCALES)
    bent = among(columns.terms > GIVEN) | (line & (found.scale != GIVEN)[:, None])
    flags = torch.where(curve, Shape.CURVE, torch.where(bent, BENT, line * Shape.LINE))
    return flags + found.spreads * Shape.SPREAD, line


def _promises(tables: Tables, family: Family, found: Explanation) -> Tensor:
    """(batch, p): the best of several score tests for one more parent, in log likelihood."""
    used, rows = family.used, family.used.sum(-1, keepdim=True)
    standard = found.residual / found.spread
    standard = (standard / ((standard.abs().sum(-1, keepdim=True) / rows) + 1e-100)).clamp(-4, 4)
    pull, weights = standard / found.spread * used, used / found.spread.square()
    pull = pull - weights * pull.sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
    noise = standard.square().sum(-1, keepdim=True) / rows
    # Hints only steer the search.
    used, standard, pull, weights, noise = (part.float() for part in (used, standard, pull, weights, noise))
    everyone, noise = torch.arange(len(tables.used), device=used.device), noise + 1e-12
    places = torch.cat([tables.line_rows(everyone), tables.term_rows(everyone, _HINT_TERMS)], dim=1).T
    columns = tables.rough_columns.index_select(0, places.flatten())
    sizes = (2 * noise * (weights @ columns.square().T) + 1e-20).unflatten(1, places.shape)
    tests = (pull @ columns.T).square_().unflatten(1, places.shape) / sizes

    # Only the part of a line that the parents do not explain can add anything.
    present = family.present()
    between = tables.likeness[family.parents] * present[..., None]
    within = between.gather(2, family.parents[:, None].expand(-1, between.shape[1], -1)) * present[:, None]
    within.diagonal(dim1=1, dim2=2).add_(1e-6)
    fresh = (1 - (torch.linalg.inv_ex(within).inverse @ between * between).sum(1)).clamp_min(0.02)
    best = tests[:, :2].amax(1) / fresh.float() + (tests[:, 2:] - 2).relu().sum(1)

    p = len(everyone)
    if tables.edge_groups.shape[1]:
        covariates = tables.group_rows(tables.edge_groups[family.children])[..., ::2].flatten(1)
        signals = tables.rough_columns.index_select(0, covariates.flatten()).unflatten(0, covariates.shape)
        varying = (signals.mul_(pull[:, None]) @ columns[:p].T).square_().amax(1) / sizes[:, 0]
        best = best + (varying - 1 - math.log(covariates.shape[1])).relu()

    sides = torch.stack([used, (standard > 0) * used, (standard < 0) * used], dim=1)
    excess = standard.abs()[:, None] * sides
    excess = (excess - excess.sum(-1, keepdim=True) / sides.sum(-1, keepdim=True).clamp_min(1)) * sides
    variance = excess.square().sum(-1, keepdim=True) + 1e-20
    stretches = (excess @ columns[p : 3 * p].T).square_() / (2 * variance)
    return best + (stretches - 1).relu().unflatten(2, (2, p)).sum(2).amax(1)
