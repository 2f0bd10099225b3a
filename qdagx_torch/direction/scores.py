"""Score parent sets in batches: a penalised log likelihood ratio, and hints at the parents that it lacks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .batches import Key, Tick, for_families
from .cells import explain_cells
from .columns import Family, shortlisted
from .likelihood import Explanation, by_parent, explain, explain_by_lines
from .orders import Shape
from .tables import COSINES, GIVEN, NORMAL, NORMAL_SQUARE, SCALES, Tables

MOST_PARENTS = 12
HINTS = 24
BENT = 8  # beside the flags of `Shape`: a line, but on another scale than the given ones

_NO_LINE_COST = 2.0  # such a parent had some twenty curves and spreads to find a chance fit among
_MEAN_HINTS = [NORMAL_SQUARE, *range(COSINES + 2, COSINES + 6)]
_SPREAD_HINTS = [NORMAL, NORMAL_SQUARE]


class Scored(NamedTuple):
    """A row for each set.

    Attributes:
        scores: (set, weighting) the log likelihood ratio under each weighting of the rows, less the costs.
        losses: (set,) minus its mean over the rows, without costs.
        shapes: (set, MOST_PARENTS + 1) each parent's `Shape`, or `BENT`. A turned arrow may add one.
        hints, promises: (set, HINTS) the responses that would add most as further parents, best first, and a
            score test's guess at how much.
    """

    scores: np.ndarray
    losses: np.ndarray
    shapes: np.ndarray
    hints: np.ndarray
    promises: np.ndarray


def explained(tables: Tables, family: Family, coarse: bool) -> tuple[Family, Explanation]:
    """The best model of each set, and the columns among which it was found."""
    if coarse:
        family = family._replace(
            mean=shortlisted(family.mean, tables.terms[family.children, NORMAL, None], NORMAL)
        )
        return family, explain_cells(tables.cells[family.children], family)
    family = family._replace(mean=shortlisted(family.mean, tables.targets[family.children], GIVEN))
    return family, explain(tables, family)


def score_sets(tables: Tables, keys: Sequence[Key], weights: Tensor, allowed: Tensor, tick: Tick) -> Scored:
    """`weights` is (n, weighting), and `allowed` (parent, child)."""
    count, hints = len(keys), min(HINTS, len(allowed))
    out = Scored(
        np.empty((count, weights.shape[1]), np.float32),
        np.empty(count),
        np.zeros((count, MOST_PARENTS + 1), np.int8),
        np.empty((count, hints), np.int32),
        np.empty((count, hints), np.float32),
    )

    def work(places: list[int], family: Family, coarse: bool) -> None:
        family, found = explained(tables, family, coarse)
        shapes, lines = _shapes(family, found)
        # A parent that took no column would otherwise be free, and so likely without any evidence.
        cost = found.cost + (shapes == 0).sum(-1) * math.log(len(weights)) / 2
        cost += ((shapes > 0) & ~lines).sum(-1) * _NO_LINE_COST
        scores = (found.gains @ weights - cost[:, None]).nan_to_num(-1e9, -1e9, -1e9)
        promises = _promises(tables, family, found).nan_to_num(0) * allowed.T[family.children]
        promises, best = promises.scatter_(1, family.parents, 0).topk(hints, dim=1)
        out.scores[places], out.losses[places] = scores.cpu(), -found.gains.mean(-1).nan_to_num(0).cpu()
        out.shapes[places, : shapes.shape[1]] = shapes.cpu()
        out.hints[places], out.promises[places] = best.cpu(), promises.cpu()

    for_families(tables, keys, work, tick)
    return out


def misfits(tables: Tables, keys: Sequence[Key], tick: Tick) -> np.ndarray:
    """How much better each set explains its child than it would as lines on the given scales."""
    out = np.empty(len(keys))

    def work(places: list[int], family: Family, coarse: bool) -> None:
        best = explained(tables, family, coarse)[1].total()
        lines = best / 2 if coarse else explain_by_lines(tables, family).total()
        out[places] = (best - lines).nan_to_num(0, 0, 0).clamp_min(0).cpu()

    for_families(tables, keys, work, tick)
    return out


def _shapes(family: Family, found: Explanation) -> tuple[Tensor, Tensor]:
    """(batch, parent): each one's flags, and whether it has a line among its terms."""
    columns, size = family.mean, family.parents.shape[1]

    def among(terms: Tensor) -> Tensor:
        return by_parent((found.mean_terms & terms)[:, None], columns.owners, size)[:, 0]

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
    noise = standard.square().sum(-1, keepdim=True) / rows + 1e-100

    def tests(signal: Tensor, weight: Tensor, columns: Tensor) -> Tensor:
        return (signal @ columns.T).square() / (2 * weight @ columns.square().T + 1e-100)

    # Only the part of a line that the parents do not explain can add anything.
    between = tables.likeness[family.parents]
    within = between.gather(2, family.parents[:, None].expand(-1, between.shape[1], -1)).clone()
    within.diagonal(dim1=1, dim2=2).add_(1e-6)
    fresh = (1 - (torch.linalg.solve(within, between) * between).sum(1)).clamp_min(0.02)
    line = tests(pull, weights, tables.terms[:, NORMAL]).maximum(tests(pull, weights, tables.lines)) / fresh
    best = (
        line + sum((tests(pull, weights, tables.terms[:, k]) - 2 * noise).relu() for k in _MEAN_HINTS)
    ) / noise

    if tables.edge_groups.shape[1]:
        covariates = tables.groups[:, [0, 2]][tables.edge_groups[family.children]].flatten(1, 2)
        varying = ((pull[:, None] * covariates) @ tables.lines.T).square().amax(1)
        varying = varying / (2 * noise * (weights @ tables.lines.square().T) + 1e-100)
        best = best + (varying - 1 - math.log(covariates.shape[1])).relu()

    sides = torch.stack([used, (standard > 0) * used, (standard < 0) * used], dim=1)
    count = sides.sum(-1, keepdim=True).clamp_min(1)
    sizes = standard.abs()[:, None] * sides
    sizes = (sizes - sizes.sum(-1, keepdim=True) / count) * sides
    variance = sizes.square().sum(-1, keepdim=True) + 1e-100
    stretches = torch.stack([(sizes @ tables.terms[:, k].T).square() for k in _SPREAD_HINTS]) / (2 * variance)
    return best + (stretches - 1).relu().sum(0).amax(1)
