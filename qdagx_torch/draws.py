"""The posterior draws that a run keeps. A *level* is a quantile level tau.

Everything is in the sampler's units, in which the responses are standardised: see `model.shapes`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .guide.orders import Orders
from .model.problem import Problem, Settings
from .model.shapes import Table

MOVES = ("mean", "threshold", "redraw", "eta", "xi", "birth", "death", "reversal", "swap")
RECORD_KEYS = ("level", "chain", "draw", "parent")


@dataclass(frozen=True)
class Records:
    """The kept values of one child's edges, or of its intercept: a row for each draw in which one is on.

    Rows are sorted by (level, chain, draw, parent). With `theta = design.matrix(x, child) @
    coefficients[row]`, the edge's strength is `b = theta * (abs(theta) > threshold[row])`. An intercept has a
    row in every draw, its `parent` is p, and its threshold is 0 unless the model thresholds it.

    Attributes:
        level, chain, draw, parent: (rows,) int32.
        threshold: (rows,).
        coefficients: (rows, `design.width(child)`), of any float type: float16 if the run rounded them. It
            may differ between children. Convert before any arithmetic, since float16 is slow and overflows.
        scores: (rows, len(`design.terms(child)`)) float16: the paper's 1 - 1 / (1 + T^2 L^2) of each term,
            where T and L are the horseshoe's global and local scales. Near 0 the term is shrunk away.
        share: (rows,) float32: the share of the fitted individuals for whom b is not 0.
    """

    level: np.ndarray
    chain: np.ndarray
    draw: np.ndarray
    parent: np.ndarray
    threshold: np.ndarray
    coefficients: np.ndarray
    scores: np.ndarray
    share: np.ndarray

    def where(self, rows: np.ndarray) -> "Records":
        return Records(**{name: values[rows] for name, values in vars(self).items()})


def row_order(*columns: np.ndarray) -> np.ndarray:
    """The indices that sort rows by the first column, then the next: a much quicker `np.lexsort`."""
    return np.argsort(
        np.ravel_multi_index(columns, [int(c.max(initial=0)) + 1 for c in columns]), kind="stable"
    )


def join_records(parts: Sequence[Records]) -> Records:
    """One child's rows from all parts, sorted."""
    if len(parts) == 1:
        return parts[0]
    joined = {
        field.name: np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Records)
    }
    order = row_order(*(joined[key] for key in RECORD_KEYS))
    return Records(**{name: values.take(order, axis=0) for name, values in joined.items()})


@dataclass(frozen=True)
class Draws:
    """The draws of the quantile levels.

    Attributes:
        edges, intercepts: One `Records` for each child.
        loss: (level, chain, draw, child): the mean check loss.
        scale: (level, chain, draw, child): the asymmetric Laplace likelihood's scale, sigma.
        proposed, accepted: (level, chain, move) int64: counts after warm-up, for the moves in `MOVES`.
        off_coefficients: (level, chain, parent, child, widest child) sums over the draws in which the edge
            was off, and `off_scores` (level, chain, parent, child, most terms) likewise; padded with zeros.
            With `edges` they give every edge's running means. Their last axis is empty where the sampler
            integrates the parameters of off edges out: an off edge then counts as 0.
    """

    edges: tuple[Records, ...]
    intercepts: tuple[Records, ...]
    loss: np.ndarray
    scale: np.ndarray
    proposed: np.ndarray
    accepted: np.ndarray
    off_coefficients: np.ndarray
    off_scores: np.ndarray

    def pieces(self) -> dict[tuple[str, str], list[np.ndarray]]:
        """Every child's array, for each kind of record and each of its fields."""
        return {
            (kind, name): [getattr(records, name) for records in getattr(self, kind)]
            for kind in RECORD_KINDS
            for name in _RECORD_FIELDS
        }

    @classmethod
    def read(
        cls,
        dense: Callable[[str], np.ndarray],
        pieces: Callable[[str, str], Iterable[np.ndarray]],
        moves: Sequence[str],
        gather: Callable[[Iterable[Records]], Any] = tuple,
    ) -> "Draws":
        """From a fit's file or a checkpoint. Counts go by the names in `moves`, so a release may add some."""
        parts: dict[str, Any] = {name: dense(name) for name in DENSE_FIELDS}
        same_move = np.array([[old == new for new in MOVES] for old in moves], np.int64)
        parts |= {name: parts[name] @ same_move for name in ("proposed", "accepted")}
        for kind in RECORD_KINDS:
            children = zip(*[pieces(kind, name) for name in _RECORD_FIELDS], strict=True)
            parts[kind] = gather(Records(*arrays) for arrays in children)
        return cls(**parts)


# Both file formats store the fields under these names.
RECORD_KINDS = ("edges", "intercepts")
DENSE_FIELDS = tuple(field.name for field in fields(Draws) if field.name not in RECORD_KINDS)
_RECORD_FIELDS = tuple(field.name for field in fields(Records))


@dataclass(frozen=True)
class GuideTrace:
    """The graphs that the guide visited: the first stage, which samples the order of the responses.

    Its number of draws differs from the levels'.

    Attributes:
        loss: (chain, draw, child): the entry of `Orders.losses` for the child's parent set.
        edges: (rows, 4) int32: the chain, draw, parent and child of every edge of every graph.
        draws: The edges' coefficients, as one level, if the guide sampled any. Scoring parent sets does not.
    """

    loss: np.ndarray
    edges: np.ndarray
    draws: Draws | None = None

    @classmethod
    def of(cls, orders: Orders) -> "GuideTrace":
        parents = orders.sets[orders.visits]
        chain, draw, child, _ = places = np.nonzero(parents >= 0)
        edges = np.stack([chain, draw, parents[places], child], axis=1, dtype=np.int32)
        return cls(orders.losses[orders.visits], edges)

    def edge_count(self) -> np.ndarray:
        """(chain, draw)."""
        counts = np.zeros(self.loss.shape[:2], int)
        np.add.at(counts, (self.edges[:, 0], self.edges[:, 1]), 1)
        return counts

    def edge_probability(self) -> np.ndarray:
        """(parent, child): the share of the graphs that have the edge."""
        chains, draws, p = self.loss.shape
        counts = np.zeros((p, p))
        np.add.at(counts, (self.edges[:, 2], self.edges[:, 3]), 1)
        return counts / (chains * draws)

    def edge_on(self, wanted: np.ndarray) -> np.ndarray:
        """(edge, chain, draw), 1 or 0, for the edges of a (parent, child) mask in row-major order."""
        chain, draw, parent, child = self.edges[wanted[self.edges[:, 2], self.edges[:, 3]]].T
        place = wanted.cumsum().reshape(wanted.shape) - 1
        on = np.zeros((wanted.sum(), *self.loss.shape[:2]), int)
        on[place[parent, child], chain, draw] = 1
        return on


@dataclass(frozen=True)
class Saved:
    """Some chains between two sweeps. `sampler.snapshot` describes `state`."""

    levels: Draws
    arcs: np.ndarray
    state: dict[str, np.ndarray]


class Imputations(NamedTuple):
    """The values that each chain imputed: (chain, cell), with a table's cells taken row by row.

    `y` and `x` are those of the missing cells, with a category as its code. `z` are the latent values of the
    cells that are known only to lie in an interval (`Problem.intervals`).
    """

    y: np.ndarray
    x: np.ndarray
    z: np.ndarray

    def of(self, chains: Iterable[int]) -> "Imputations":
        return Imputations(*(values[list(chains)] for values in self))

    def table(self, problem: Problem, chain: int) -> Table:
        """The responses as this chain sees them."""
        y = problem.maps.table.y.copy()
        if problem.data.missing_y is not None:
            y[problem.data.missing_y] = self.y[chain]
        table = problem.maps.table_of(y)
        table.z[problem.intervals] = self.z[chain]
        return table

    def covariates(self, problem: Problem, chain: int) -> pd.DataFrame:
        """The covariates as this chain sees them."""
        if (data := problem.data).missing_x is None:
            return data.x
        numbers = data.x_numbers
        numbers[data.missing_x] = self.x[chain]
        return data.x_of(numbers)


@dataclass(frozen=True)
class Result:
    """A run, whole: all that a fit stores.

    Attributes:
        settings: `settings.draws` is the number of draws that each chain has in `levels`.
        guide: None unless `problem.guided`.
        arcs: (chain, parent, child) bool: the pairs whose order was fixed while the chain's levels ran.
        state: Named numeric arrays from which the levels' chains go on. Only the sampler reads them.
        orders: The posterior over orders. None if none was drawn: the directions are then the chains' votes.
        imputations: None unless cells are missing or coarse.
    """

    problem: Problem
    settings: Settings
    levels: Draws
    guide: GuideTrace | None
    arcs: np.ndarray
    state: dict[str, np.ndarray]
    orders: Orders | None = None
    imputations: Imputations | None = None

    def table(self, chain: int) -> Table:
        """The responses as a chain saw them."""
        return self.imputations.table(self.problem, chain) if self.imputations else self.problem.maps.table

    @cached_property
    def first_table(self) -> Table:
        """The first chain's `table`, which the intervals and tests of edges use."""
        return self.table(0)


def are_orders(arcs: np.ndarray) -> bool:
    """Whether every chain's acyclic (chain, parent, child) arcs fix the direction of every pair."""
    chains, p, _ = arcs.shape
    return int(np.count_nonzero(arcs)) == chains * p * (p - 1) // 2
