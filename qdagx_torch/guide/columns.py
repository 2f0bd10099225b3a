"""The design columns of a child's mean and of its spread, for a batch of parent sets.

A parent has some twenty candidate terms, and a product with each column of the child's covariates. Few are
ever kept, so score tests pick a shortlist of fixed length, and only that is built. The tests correlate each
candidate with some *signals*: the residuals, or for the spread their sizes, scaled to a fixed length.
"""

import functools
import math
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..stats.regression import ALWAYS, Regression, row_products
from . import tuning
from .tables import COSINES, FACTOR, FIRST_TERM, GIVEN, LOG, NORMAL, NORMAL_SQUARE, ONES, Tables

_SPREAD_TERMS = (GIVEN, NORMAL, *range(NORMAL_SQUARE, COSINES + 4))
COVARIATE = -1  # in the place of a term

Sizes = TypeVar("Sizes", int, np.ndarray, Tensor)


class Families(NamedTuple):
    """A batch of children, each with a set of parents.

    Attributes:
        children: (batch,).
        parents: (batch, size). A smaller set is padded with its child.
        present: (batch, size) false for padding.
        used: (batch, n) 1 in the rows that count, and else 0.
        rows: (batch, 1) their number.
        basis: The one of `Tables.bases` that all these children take, if any.
    """

    children: Tensor
    parents: Tensor
    present: Tensor
    used: Tensor
    rows: Tensor
    basis: Tensor | None


class Columns(NamedTuple):
    """A batch of design matrices, with a label for each column. Column 0 is the constant.

    Attributes:
        values: (batch, width, n).
        penalties: (batch, width) what a column must gain in log likelihood to be kept, or `ALWAYS`.
        owners: (batch, width) the place, in the set, of the parent that a column involves, or -1.
        terms: (batch, width) which of that parent's terms it is, or `COVARIATE` if it involves a covariate.
    """

    values: Tensor
    penalties: Tensor
    owners: Tensor
    terms: Tensor

    def regression(
        self, families: Families, weights: Tensor | None = None, start: Tensor | None = None
    ) -> Regression:
        weights = families.used if weights is None else weights
        return Regression(self.values, weights, families.rows, self.penalties, start)

    def ownership(self, size: int) -> Tensor:
        """(batch, width, size): 1 where a column involves that parent."""
        return (self.owners[..., None] == torch.arange(size, device=self.owners.device)).float()

    def followed_by(self, *others: "Columns") -> "Columns":
        return Columns(*(torch.cat(parts, dim=1) for parts in zip(self, *others, strict=True)))


def labelled(values: Tensor, penalty: float, owners: Tensor | int = -1, term: int = COVARIATE) -> Columns:
    """`Columns` for (batch, width, n) values that share one penalty and term."""
    blank = torch.zeros(values.shape[:2], dtype=torch.int64, device=values.device)
    return Columns(values, torch.full_like(blank, penalty, dtype=torch.float32), blank + owners, blank + term)


def coefficient_penalty(tables: Tables) -> float:
    """log(n) / 2, as in BIC."""
    return math.log(tables.used.shape[1]) / 2


def shortlist_length(size: Sizes, n: int) -> Sizes:
    """How many optional columns the mean of a child with `size` parents may choose among."""
    return 10 + 2 * size + n // 200


def constant(families: Families) -> Columns:
    return labelled(torch.ones_like(families.used)[:, None], ALWAYS)


def lines(tables: Tables, families: Families, term: int) -> Columns:
    """One term of each parent, as columns that are always kept."""
    places = (FIRST_TERM + families.parents * tables.unshared.shape[1] + term) * families.present
    return labelled(
        table_rows(tables, places), ALWAYS, torch.arange(places.shape[1], device=places.device), term
    )


def mean_columns(
    tables: Tables, families: Families, targets: Tensor, terms: tuple[int, ...], weights: Tensor | None = None
) -> Columns:
    """The constant, each parent's first term, and the columns that add most to those for any target.

    `targets` is (batch, target, n): the child's values, on each scale that is tried.
    """
    weights = families.used if weights is None else weights
    first = lines(tables, families, terms[0])
    parts = [first]
    if families.basis is not None:
        # By Frisch, Waugh and Lovell, these few projections on the covariates give the fit that all the
        # covariates' columns would.
        ends = torch.cat([first.values, targets], dim=1)
        parts.append(labelled(ends @ families.basis.T @ families.basis, ALWAYS))
    if len(tables.factors):
        parts.append(labelled(tables.factors.expand(len(weights), -1, -1), ALWAYS))
    kept = constant(families).followed_by(*parts, *_neighbours(tables, families))
    residual = (
        targets
        - kept.regression(families, weights, torch.ones_like(kept.penalties).bool()).fit(targets).values
    )
    signals = _unit(residual * weights[:, None])
    screened = [
        _screen_terms(tables, families, signals, terms[1:], given_line=True),
        _screen_covariates(tables, families, signals),
        _screen_products(
            tables, families, signals, FIRST_TERM + families.parents * tables.unshared.shape[1] + FACTOR
        ),
    ]
    if tables.further.shape[1]:
        # A loading or a batch is added to what is measured, and so does not pass along an edge that varies.
        screened.append(_screen_products(tables, families, signals, tables.further[families.parents, 0]))
    if tables.further.shape[1] > 1:
        screened.append(_screen_curves(tables, families, signals))
    n, size = weights.shape[1], families.parents.shape[1]
    lengths = shortlist_length(families.present.sum(-1, keepdim=True), n)
    return kept.followed_by(_shortlist(tables, screened, shortlist_length(size, n), lengths))


def _neighbours(tables: Tables, families: Families) -> list[Columns]:
    """The neighbouring rows' means of the child, always kept, and those of each parent, at a penalty.

    The neighbours' mean of the child's noise is a linear combination of these.
    """
    if not tables.means.shape[1]:
        return []
    theirs = (tables.means[families.parents] * families.present[..., None]).flatten(1)
    owners = _owners(families).expand(-1, tables.means.shape[1]).flatten()
    return [
        labelled(table_rows(tables, tables.means[families.children]), ALWAYS),
        labelled(table_rows(tables, theirs), coefficient_penalty(tables), owners, GIVEN),
    ]


def spread_columns(tables: Tables, families: Families, sizes: Tensor) -> Columns:
    """The constant, and the columns that best explain any of `sizes` (batch, target, n), each centred."""
    signals = _unit(sizes * families.used[:, None])
    screened = [
        _screen_terms(tables, families, signals, _SPREAD_TERMS, given_line=False),
        _screen_covariates(tables, families, signals),
    ]
    kept = constant(families)
    if tables.sizes.shape[1]:
        kept = kept.followed_by(
            labelled(table_rows(tables, tables.sizes[families.children]), coefficient_penalty(tables))
        )
    return kept.followed_by(_shortlist(tables, screened, tuning.SPREAD_SHORTLIST, tuning.SPREAD_SHORTLIST))


class _Screened(NamedTuple):
    """Candidate columns with their score tests. Each field is (batch, candidate).

    A candidate is the row `sources` of `Tables.columns` times its row `factors`. `gains` are z^2 / 2, and the
    rest are as in `Columns`.
    """

    gains: Tensor
    penalties: Tensor
    sources: Tensor
    factors: Tensor
    owners: Tensor
    terms: Tensor


def _screened(gains: Tensor, penalties: Tensor, *labels: Tensor | int) -> _Screened:
    blank = torch.zeros_like(gains, dtype=torch.int64)
    return _Screened(gains.flatten(1), *((blank + part).flatten(1) for part in (penalties, *labels)))


def _unit(signals: Tensor) -> Tensor:
    """Scaled so that the squared inner product with a standardised column is a score test's z^2 / 2."""
    return signals / (math.sqrt(2) * torch.linalg.vector_norm(signals, dim=-1, keepdim=True) + 1e-30)


def _tests(tables: Tables, signals: Tensor, sources: Tensor) -> Tensor:
    """For each of those rows of the table, (batch, ...), the best score test among the signals."""
    return row_products(signals, tables.columns, sources.flatten(1)).square_().amax(1).view(sources.shape)


def _screen_terms(
    tables: Tables, families: Families, signals: Tensor, terms: tuple[int, ...], *, given_line: bool
) -> _Screened:
    """Test these `terms` of each parent. `given_line` says whether its line is in the regression already."""
    count, term = tables.unshared.shape[1], term_numbers(terms, signals.device)
    sources = (FIRST_TERM + families.parents[..., None] * count + term) * families.present[..., None]
    gains = _tests(tables, signals, sources)
    gains = gains / tables.unshared[families.parents[..., None], term] if given_line else gains
    penalty = coefficient_penalty(tables)
    penalties = torch.full_like(term, penalty + tuning.CURVE_SURCHARGE, dtype=torch.float32)
    penalties.masked_fill_(term <= LOG, tuning.OTHER_LINE_PENALTY if given_line else penalty)
    return _screened(gains, penalties, sources, ONES, _owners(families), term)


def _screen_covariates(tables: Tables, families: Families, signals: Tensor) -> _Screened:
    sources = tables.intercept_columns[families.children]
    gains = _tests(tables, signals, sources)
    penalties = tables.covariate_penalties[families.children, 1:] + (
        coefficient_penalty(tables) + tuning.CURVE_SURCHARGE
    )
    return _screened(gains, penalties, sources, ONES, -1, COVARIATE)


def _screen_products(tables: Tables, families: Families, signals: Tensor, factors: Tensor) -> _Screened:
    """Test products with covariates. `factors` (batch, parent) are the table's rows that multiply them."""
    sources = tables.edge_columns[families.children]
    gains = signals.new_zeros(*factors.shape, sources.shape[1])
    if sources.shape[1]:
        weighted = (signals[:, :, None] * table_rows(tables, factors)[:, None]).flatten(1, 2)
        products = row_products(weighted, tables.columns, sources).unflatten(1, (signals.shape[1], -1))
        gains = products.square_().amax(1)
    penalties = tables.covariate_penalties[families.children, :1] + (
        coefficient_penalty(tables) + tuning.CURVE_SURCHARGE
    )
    sources = sources[:, None] * families.present[..., None]
    return _screened(gains, penalties[..., None], sources, factors[..., None], _owners(families), COVARIATE)


def _screen_curves(tables: Tables, families: Families, signals: Tensor) -> _Screened:
    """The neighbouring rows' means of curves in each parent, which a curved edge passes to the child."""
    sources = tables.further[families.parents, 1:] * families.present[..., None]
    gains = _tests(tables, signals, sources)
    penalties = torch.full_like(gains, coefficient_penalty(tables) + tuning.CURVE_SURCHARGE)
    return _screened(gains, penalties, sources, ONES, _owners(families), GIVEN)


def _owners(families: Families) -> Tensor:
    return torch.arange(families.parents.shape[1], device=families.parents.device)[:, None]


def _shortlist(tables: Tables, screened: list[_Screened], most: int, lengths: Tensor | int) -> Columns:
    """The candidates with the largest gain less penalty.

    Those beyond a set's `lengths` are 0, so that its score does not depend on the other sets of its batch.
    """
    gains, penalties, sources, factors, owners, terms = (
        torch.cat(parts, 1) for parts in zip(*screened, strict=True)
    )
    merits = (gains - penalties).nan_to_num_(0).masked_fill_(sources == 0, -math.inf)
    best = merits.topk(min(most, merits.shape[1]), dim=1).indices
    sources = sources.gather(1, best) * (torch.arange(best.shape[1], device=best.device) < lengths)
    values = table_rows(tables, sources)
    if len(screened) > 2 and tables.edge_columns.shape[1]:
        values *= table_rows(tables, factors.gather(1, best))
    return Columns(values, *(part.gather(1, best) for part in (penalties, owners, terms)))


def table_rows(tables: Tables, places: Tensor) -> Tensor:
    """`tables.columns[places]`, which is several times slower on a CPU."""
    return tables.columns.index_select(0, places.flatten()).view(*places.shape, tables.columns.shape[1])


@functools.lru_cache(maxsize=64)
def term_numbers(terms: tuple[int, ...], device: torch.device) -> Tensor:
    """`terms` as a tensor. It is cached, since a GPU waits for each copy from its host."""
    return torch.tensor(terms, dtype=torch.int64, device=device)
