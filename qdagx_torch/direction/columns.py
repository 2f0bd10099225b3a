"""The columns among which a child's mean and spread choose, for a batch of parent sets of one size."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .covariates import GROUP, INTERCEPT_GROUPS
from .tables import COSINES, GIVEN, NORMAL, NORMAL_SQUARE, SCALES, TERMS, Tables

_EDGE_GROUPS = 2  # of covariates, kept for each parent
_SPREAD_TERMS = [NORMAL, NORMAL_SQUARE, *range(COSINES, COSINES + 5)]
_SPREAD_GROUPS = 2
_SHORTLIST = 27
_PROJECTION = -2
_LINE_COST = 0.5  # of any line but the given one, so that a tie goes to that
_CURVE_COST = 1.0
_BASIS_COST = 1.25  # for each of its columns; by chance one gains 0.5

_Block = tuple[Tensor, list[float], list[int] | None]


class Columns(NamedTuple):
    """Column 0 is the constant.

    Attributes:
        values: (batch, width, n), 0 in the rows that are not used.
        costs: (batch, width) in log likelihood.
        owners: (batch, width) the place in the set of the parent that a column involves, or -1.
        terms: (batch, width) which of that parent's terms it is; negative if it holds a covariate.
    """

    values: Tensor
    costs: Tensor
    owners: Tensor
    terms: Tensor

    def places_of(self, term: int) -> list[int]:
        """Where the parents have a term that lies alike in the whole batch, and what pays only beside it."""
        return ((self.terms[0] == term) | (self.terms[0] == _PROJECTION)).nonzero()[:, 0].tolist()


class Family(NamedTuple):
    """A batch of children with their parents. `used` is (batch, n)."""

    children: Tensor
    parents: Tensor
    used: Tensor
    mean: Columns
    spread: Columns

    def some(self, places: Tensor) -> "Family":
        mean, spread = (Columns(*(part[places] for part in columns)) for columns in (self.mean, self.spread))
        return Family(self.children[places], self.parents[places], self.used[places], mean, spread)


def width_of(tables: Tables, size: int) -> int:
    """The mean's number of columns with `size` parents."""
    edge = min(tables.edge_groups.shape[1], _EDGE_GROUPS)
    return 1 + size * (TERMS + GROUP * edge) + GROUP * min(tables.intercept_groups.shape[1], INTERCEPT_GROUPS)


def family_of(tables: Tables, children: Tensor, parents: Tensor) -> Family:
    """`children` is (batch,) and `parents` (batch, size)."""
    size, n = parents.shape[1], tables.used.shape[1]
    used = tables.used[children] * tables.used[parents].prod(1)
    lines = tables.lines[parents]
    residual = _unexplained(tables.terms[children, NORMAL], tables.terms[parents, NORMAL], used)[:, None]
    levels = _likeliest(tables, tables.intercept_groups[children], residual, INTERCEPT_GROUPS)[:, 0]
    slopes = _likeliest(tables, tables.edge_groups[children], residual * lines, _EDGE_GROUPS)
    sizes = residual.abs() - residual.abs().mean(-1, keepdim=True)
    stretches = _likeliest(tables, tables.intercept_groups[children], sizes, _SPREAD_GROUPS)[:, 0]

    def choice_cost(groups: Tensor) -> float:
        """The best of many columns must do better than one that was named beforehand."""
        return _CURVE_COST + math.log(max(groups.shape[1], 1))

    def assembled(blocks: list[_Block]) -> Columns:
        """Each block has values (batch, size or 1, columns, n), costs, and terms if it is the parents'."""
        values = torch.cat([used[:, None], *(block.flatten(1, 2) for block, _, _ in blocks)], dim=1)
        rows = [(0.0, -1, -1)]
        for block, costs, terms in blocks:
            for owner in range(block.shape[1]):
                rows += [
                    (math.log(n) / 2 + cost, owner if terms else -1, terms[k] if terms else -1)
                    for k, cost in enumerate(costs)
                ]
        table = values.new_tensor(rows).expand(len(values), -1, -1)
        return Columns(values.mul_(used[:, None]), table[..., 0], table[..., 1].long(), table[..., 2].long())

    costs = [0.0] + [_LINE_COST] * (SCALES - 1) + [_CURVE_COST] * (TERMS - SCALES)
    own, other = choice_cost(tables.edge_groups), choice_cost(tables.intercept_groups)
    terms = tables.terms[parents]
    blocks: list[_Block] = [
        (terms, costs, list(range(TERMS))),
        (slopes.mul_(lines[:, :, None]), [own] * slopes.shape[2], [-1] * slopes.shape[2]),
        (levels[:, None], [other] * levels.shape[1], None),
    ]
    if tables.bases.shape[1]:
        # Beside a parent, the covariates' fits of the child and of that parent span their joint regression.
        basis = tables.bases[tables.basis_of[children]]
        ends = torch.cat([tables.terms[children, :SCALES], terms[:, :, [GIVEN, NORMAL]].flatten(1, 2)], dim=1)
        blocks.append((((ends @ basis.mT) @ basis)[:, None], [0.0] * ends.shape[1], None))
    mean = assembled(blocks)
    if tables.bases.shape[1]:
        mean = mean._replace(costs=mean.costs.clone(), terms=mean.terms.clone())
        mean.terms[:, -ends.shape[1] :] = _PROJECTION
        mean.costs[:, -ends.shape[1] :][:, :SCALES] += _BASIS_COST * basis.square().sum((1, 2))[:, None]
    spread = assembled(
        [
            (terms[:, :, _SPREAD_TERMS], [costs[term] for term in _SPREAD_TERMS], _SPREAD_TERMS),
            (lines[:, :, None].expand(-1, size, 1, -1), [_LINE_COST], [0]),
            (stretches[:, None], [other] * stretches.shape[1], None),
        ]
    )
    return Family(children, parents, used, mean, spread)


def shortlisted(columns: Columns, targets: Tensor, line: int) -> Columns:
    """The constant, the parents' term `line`, and the columns that add most to those for any of the targets.

    Every later step costs the square of the width, and few of the columns are ever chosen.
    """
    values, first = columns.values, [0, *columns.places_of(line)]
    if (most := _SHORTLIST + 3 * len(first)) >= values.shape[1]:
        return columns
    products = torch.cat([values[:, first], targets], dim=1) @ values.mT
    rows, inner = products[:, : len(first)], products[:, len(first) :]
    ridge = 1e-6 * torch.eye(len(first), dtype=values.dtype, device=values.device)
    solved = torch.linalg.solve(rows[:, :, first] + ridge, rows)
    squares = torch.linalg.vector_norm(values, dim=-1).square()
    left = squares - (rows * solved).sum(1) + 1e-5 * squares + 1e-100
    merit = (inner - inner[:, :, first] @ solved).square().amax(1) / left
    merit[:, first] = -1
    kept = merit.topk(most - len(first), dim=1).indices.sort(dim=1).values
    kept = torch.cat([kept.new_tensor(first).expand(len(kept), -1), kept], dim=1)
    everyone = torch.arange(len(kept), device=kept.device)[:, None]
    return Columns(*(part[everyone, kept] for part in columns))


def _unexplained(child: Tensor, parents: Tensor, used: Tensor) -> Tensor:
    parents = parents * used[:, None]
    gram = parents @ parents.mT
    gram.diagonal(dim1=1, dim2=2).add_(1e-3)
    return (child - (torch.linalg.solve(gram, parents @ child[..., None]).mT @ parents)[:, 0]) * used


def _likeliest(tables: Tables, groups: Tensor, signals: Tensor, most: int) -> Tensor:
    """(batch, signal, columns, n): of each child's `groups`, those that each of its signals follows best."""
    chosen = groups[:, None].expand(-1, signals.shape[1], -1)
    if groups.shape[1] > most:
        inner = (signals @ tables.groups.flatten(0, 1).T).unflatten(-1, (-1, GROUP))
        chosen = chosen.gather(2, inner.square().sum(-1).gather(2, chosen).topk(most, dim=-1).indices)
    return tables.groups[chosen].flatten(2, 3)
