"""The columns among which a child's mean and spread choose, for a batch of parent sets.

Few of them are ever chosen, and every later step costs their number or its square. So they are first screened
in float32, and only a shortlist is built in float64.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .covariates import GROUP, INTERCEPT_GROUPS
from .tables import COSINES, GIVEN, NORMAL, NORMAL_SQUARE, ONES, SCALES, TERMS, Tables

_EDGE_GROUPS = 2  # of covariates, kept for each parent
_SPREAD_TERMS = (NORMAL, NORMAL_SQUARE, *range(COSINES, COSINES + 5))
_SPREAD_GROUPS = 2
_MEAN_SHORTLIST, _SPREAD_SHORTLIST = 16, 12  # beside the lines; a mean has more for more parents and rows
_ROWS_PER_EXTRA = 100
_COVARIATE, _PROJECTION = -1, -2
_LINE_COST = 0.5  # of any line but the given one, so that a tie goes to that
_CURVE_COST = 1.0
_BASIS_COST = 1.25  # for each of its columns; by chance one gains 0.5
_TERM_COSTS = (0.0, *[_LINE_COST] * (SCALES - 1), *[_CURVE_COST] * (TERMS - SCALES))


class Family(NamedTuple):
    """A batch of children (batch,) with their parents (batch, size). `used` is (batch, n).

    A smaller set is padded with its child, whose columns are 0.
    """

    children: Tensor
    parents: Tensor
    used: Tensor

    def present(self) -> Tensor:
        """(batch, size) bool."""
        return self.parents != self.children[:, None]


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

    def lines(self, term: int) -> Tensor:
        """(batch, width) bool: the parents' `term`, and what pays only beside it."""
        return (self.terms == term) | (self.terms == _PROJECTION)

    def by_parent(self, flags: Tensor, size: int) -> Tensor:
        """(batch, target, size): whether any of a parent's columns is flagged in (batch, target, width)."""
        owners = (self.owners[:, None] + 1) * flags
        return flags.new_zeros(*flags.shape[:2], size + 1).scatter_(2, owners, True)[..., 1:]

    def beside(
        self, values: Tensor, costs: Tensor | float, owners: Tensor | int, term: int = -1
    ) -> "Columns":
        """With the further columns `values`."""
        shape, parts = values.shape[:2], zip(self[1:], (costs, owners, term), strict=True)
        labels = [torch.cat([old, old.new_zeros(shape) + new], dim=1) for old, new in parts]
        return Columns(torch.cat([self.values, values], dim=1), *labels)


class _Offer(NamedTuple):
    """Columns by name. They begin with the constant and a line in each parent.

    Attributes:
        sources: (batch, width) rows of `Tables.columns`.
        slopes: How many of the last columns, for each parent, are multiplied by its line.
        labels: (width, 3): as `costs`, `owners` and `terms` of `Columns`.
    """

    sources: Tensor
    slopes: int
    labels: Tensor


def family_of(tables: Tables, children: Tensor, parents: Tensor) -> Family:
    return Family(children, parents, tables.as_child[children] * tables.used[parents].prod(1))


def values_per_set(tables: Tables, size: int) -> int:
    """About how many float64 values a set of `size` parents holds at once, while it is scored."""
    p, n = tables.used.shape
    offered = size * (TERMS + GROUP * _EDGE_GROUPS) + GROUP * INTERCEPT_GROUPS
    width = 1 + size + _mean_shortlist(size, n) + (SCALES + 2 * size) * bool(tables.bases.shape[1])
    rows = max(offered // 2, 2 * width) + width + tables.bases.shape[1] + 64
    return n * rows + 6 * width**2 + p * (16 + GROUP * tables.edge_groups.shape[1])


def led_by(line: int) -> tuple[int, ...]:
    """All of a parent's terms."""
    return (line, *(term for term in range(TERMS) if term != line))


def mean_columns(tables: Tables, family: Family, targets: Tensor, terms: tuple[int, ...]) -> Columns:
    """The constant, each parent's first term, and the columns that add most to those for any target."""
    offer = _mean_offer(tables, family, terms)
    projections = _projections(tables, family)
    most = _mean_shortlist(family.parents.shape[1], family.used.shape[1])
    columns = _built(tables, family, offer, _shortlist(tables, family, offer, targets, most, projections[0]))
    return columns.beside(*projections, -1, _PROJECTION) if tables.bases.shape[1] else columns


def all_columns(tables: Tables, family: Family, terms: tuple[int, ...]) -> Tensor:
    """(batch, width, n): all that a mean is offered, if the parents have only these terms."""
    values = _values(tables, family, _mean_offer(tables, family, terms), tables.columns)
    return torch.cat([values, _projections(tables, family)[0]], dim=1)


def spread_columns(tables: Tables, family: Family, sizes: Tensor) -> Columns:
    """Those that best explain `sizes` (batch, target, n), of residuals. The last target names covariates."""
    groups, present = tables.intercept_groups[family.children], family.present()
    signal = (sizes[:, -1:] - sizes[:, -1:].mean(-1, keepdim=True)) * family.used[:, None]
    stretches = _likeliest(tables, groups, signal, _SPREAD_GROUPS)[:, 0]
    own = torch.cat(
        [tables.term_rows(family.parents, _SPREAD_TERMS), tables.line_rows(family.parents)], dim=2
    )
    terms = (*((term, _TERM_COSTS[term]) for term in _SPREAD_TERMS), (GIVEN, _LINE_COST))
    offer = _offer(tables, own * present[..., None], terms, stretches, own[..., :0])
    nothing = family.used[:, None, :][:, :0]
    return _built(tables, family, offer, _shortlist(tables, family, offer, sizes, _SPREAD_SHORTLIST, nothing))


def _mean_shortlist(size: int, n: int) -> int:
    return _MEAN_SHORTLIST + 2 * size + n // _ROWS_PER_EXTRA


def _mean_offer(tables: Tables, family: Family, terms: tuple[int, ...]) -> _Offer:
    children, parents, used = family
    present = family.present()[..., None]
    lines = tables.terms[parents, NORMAL] * present * used[:, None]
    residual = unexplained(tables.terms[children, NORMAL, None] * used[:, None], lines, 1e-3)[0]
    levels = _likeliest(tables, tables.intercept_groups[children], residual, INTERCEPT_GROUPS)[:, 0]
    slopes = _likeliest(tables, tables.edge_groups[children], residual * tables.lines[parents], _EDGE_GROUPS)
    priced = tuple((term, _TERM_COSTS[term]) for term in terms)
    return _offer(tables, tables.term_rows(parents, terms) * present, priced, levels, slopes * present)


def _offer(
    tables: Tables, own: Tensor, terms: tuple[tuple[int, float], ...], levels: Tensor, slopes: Tensor
) -> _Offer:
    """`own` is (batch, size, term), `levels` (batch, columns) and `slopes` (batch, size, columns)."""
    constant = own.new_full((len(own), 1), ONES)
    sources = torch.cat([constant, own.mT.flatten(1), levels, slopes.flatten(1)], dim=1)
    # The best of many columns must do better than one that was named beforehand.
    level, slope = (
        (part.shape[-1], _CURVE_COST + math.log(max(groups.shape[1], 1)))
        for part, groups in ((levels, tables.intercept_groups), (slopes, tables.edge_groups))
    )
    return _Offer(
        sources, slope[0], _labels(own.device, tables.used.shape[1], own.shape[1], terms, level, slope)
    )


@functools.lru_cache(maxsize=64)
def _labels(
    device: torch.device, n: int, size: int, terms: tuple[tuple[int, float], ...],
    levels: tuple[int, float], slopes: tuple[int, float],
) -> Tensor:  # fmt: skip
    """`terms` has each one's cost, and `levels` and `slopes` are a count and a cost."""
    rows = [(cost, owner, term) for term, cost in terms for owner in range(size)]
    rows += [(levels[1], -1, _COVARIATE)] * levels[0]
    rows += [(slopes[1], owner, _COVARIATE) for owner in range(size) for _ in range(slopes[0])]
    rows = [(0.0, -1, -1), *((math.log(n) / 2 + cost, owner, term) for cost, owner, term in rows)]
    return torch.tensor(rows, dtype=torch.float64, device=device)


def _projections(tables: Tables, family: Family) -> tuple[Tensor, Tensor]:
    """The covariates' fits of the child and of each parent, which beside the parents span their joint
    regression, and the cost of each. There are none unless some child has a basis.
    """
    children, parents, used = family
    if not tables.bases.shape[1]:
        return used[:, None][:, :0], used[:, :0]
    basis = tables.bases[tables.basis_of[children]]
    lines = tables.columns[tables.term_rows(parents, (GIVEN, NORMAL)) * family.present()[..., None]]
    ends = torch.cat([tables.terms[children, :SCALES], lines.flatten(1, 2)], dim=1)
    costs = ends.new_full(ends.shape[:2], math.log(used.shape[1]) / 2)
    costs[:, :SCALES] += _BASIS_COST * torch.linalg.vector_norm(basis, dim=(1, 2)).square()[:, None]
    return ((ends @ basis.mT) @ basis).mul_(used[:, None]), costs


def _rows(table: Tensor, places: Tensor) -> Tensor:
    """`table[places]`, which is several times slower on a CPU."""
    return table.index_select(0, places.flatten()).view(*places.shape, table.shape[1])


def _values(tables: Tables, family: Family, offer: _Offer, table: Tensor) -> Tensor:
    """(batch, width, n), from `table`, which is `Tables.columns` in some precision."""
    values, size = _rows(table, offer.sources), family.parents.shape[1]
    if size and offer.slopes:
        slopes = values[:, -size * offer.slopes :].unflatten(1, (size, offer.slopes))
        slopes *= _rows(table, tables.line_rows(family.parents))
    return _masked(values, family.used)


def _masked(values: Tensor, used: Tensor) -> Tensor:
    sets, rows = (used == 0).nonzero(as_tuple=True)
    values[sets, :, rows] = 0
    return values


def _shortlist(
    tables: Tables, family: Family, offer: _Offer, targets: Tensor, most: int, projections: Tensor
) -> Tensor:
    """(batch, width): the places of the constant, the lines, and the `most` others that add most to them."""
    (batch, width), first = offer.sources.shape, 1 + family.parents.shape[1]
    places = torch.arange(width, device=targets.device).expand(batch, -1)
    if first + most >= width:
        return places
    lines = torch.cat([_rows(tables.columns, offer.sources[:, :first]), projections], dim=1)
    residual, basis = unexplained(targets * family.used[:, None], _masked(lines, family.used), 1e-6)
    residual /= residual.abs().amax((1, 2), keepdim=True) + 1e-100
    values = _values(tables, family, offer, tables.rough_columns)[:, first:]
    products = (torch.cat([residual, basis], dim=1).float() @ values.mT).square_()
    squares = torch.linalg.vector_norm(values, dim=-1).square_()
    left = (squares - products[:, targets.shape[1] :].sum(1)).clamp_min_(0) + 1e-4 * squares + 1e-30
    merit = products[:, : targets.shape[1]].amax(1) / left
    return torch.cat([places[:, :first], first + merit.topk(most, dim=1).indices.sort(dim=1).values], dim=1)


def _built(tables: Tables, family: Family, offer: _Offer, places: Tensor) -> Columns:
    labels = offer.labels[places]
    owners, terms = labels[..., 1].long(), labels[..., 2].long()
    values = _rows(tables.columns, offer.sources.gather(1, places))
    sets, slopes = ((owners >= 0) & (terms == _COVARIATE)).nonzero(as_tuple=True)
    flat, at = values.flatten(0, 1), sets * values.shape[1] + slopes
    lines = _rows(tables.lines, family.parents[sets, owners[sets, slopes]])
    flat.index_copy_(0, at, lines.mul_(_rows(flat, at)))
    return Columns(_masked(values, family.used), labels[..., 0], owners, terms)


def unexplained(targets: Tensor, columns: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """The residuals of (batch, target, n), and the columns made orthonormal."""
    gram = columns @ columns.mT
    gram.diagonal(dim1=1, dim2=2).add_(ridge)
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    basis = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, identity, upper=False) @ columns
    return torch.baddbmm(targets, targets @ basis.mT, basis, alpha=-1), basis


def _likeliest(tables: Tables, groups: Tensor, signals: Tensor, most: int) -> Tensor:
    """(batch, signal, columns) rows of `Tables.columns`: of each child's `groups`, those that each of its
    signals follows best.
    """
    chosen = groups[:, None].expand(-1, signals.shape[1], -1)
    if groups.shape[1] > most:
        distinct, places = groups.unique(return_inverse=True)
        inner = signals.float() @ _rows(tables.rough_columns, tables.group_rows(distinct).flatten()).T
        merit = (
            inner.square_().unflatten(-1, (-1, GROUP)).sum(-1).gather(2, places[:, None].expand_as(chosen))
        )
        chosen = chosen.gather(2, merit.topk(most, dim=-1).indices)
    return tables.group_rows(chosen).flatten(2)
