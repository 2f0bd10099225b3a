"""The parent sets that have been scored, with their log weights under each weighting of the rows.

    log weight = power * score + (number of parents) * log(prior odds of an edge)

The score is that of `scores.py`. A `power` below 1 tempers it, since no model of the noise is exact.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy import sparse

from ..model.constraints import Constraints
from ..model.settings import Model
from . import tuning
from .batches import MOST_PARENTS, Key, Tick, as_array, sorted_sets
from .chains import Candidates, candidates
from .columns import coefficient_penalty
from .scores import IMPOSSIBLE, Scored, normal_gains, score_sets
from .tables import GIVEN, Tables

# Coarse children need a separate batch. With fewer rows than this in all, the host scores them in less
# time than it would take to launch that batch on a GPU.
_HOST_ROWS = 10_000


class ScoreCache:
    """A table with a row for each scored set: a child and some parents.

    Every set holds its child's required parents. Row h < p holds those of child h and no others.

    Attributes:
        sets: (set, 1 + MOST_PARENTS) as from `as_array`. `children` and `members` are its two parts.
        scored: Their `Scored`, with log weights as the scores.
        hashes: (set,) int64, sorted: the sum of the random `hash_keys` of a set's child and parents.
        arcs: (parent, child) bool: the pairs whose order is fixed. Empty if there are none.
        power: `tempering`, which is `Model.guide_power`, times the `worth` of an observation.
        penalty: What one more parent must gain in log likelihood: BIC's penalty, and the prior's.
    """

    scored: Scored

    def __init__(
        self, tables: Tables, model: Model, constraints: Constraints, tick: Tick, worth: float = 1.0
    ) -> None:
        """`worth` is the share of an independent row that each row counts for. `tick` reports progress."""
        (p, n), device = tables.used.shape, tables.used.device
        self.tables, self.tick, self.p, self.power = tables, tick, p, model.guide_power * worth
        self.allowed, self.tempering = constraints.allowed, model.guide_power
        self.arcs = constraints.arcs.copy(order="C") if constraints.arcs.any() else np.zeros((0, 0), bool)
        # A set has room for only so many. The quantile regressions still get all the required parents.
        self.required = constraints.always_on & (constraints.always_on.cumsum(axis=0) < MOST_PARENTS)
        odds = model.edge_odds
        if isinstance(odds, str):
            odds = min(2 / p, 0.5) if odds == "auto" else 1.0
        self._log_odds = math.log(odds)
        self.penalty = math.log(n) / 2 - self._log_odds / self.power
        # The Bayesian bootstrap. Column 0 leaves the rows as they are.
        rng = np.random.default_rng(0)
        weights = rng.standard_gamma(worth, size=(n, 1 + tuning.WEIGHTINGS))
        weights[:, 0] = 1
        self._weights = torch.as_tensor((weights / weights.mean(axis=0)).astype(np.float32), device=device)
        self._allowed = torch.as_tensor(self.allowed, device=device)
        self.hash_keys = rng.integers(2**59, size=(2, p + 1))
        self.hash_keys[1, -1] = 0
        self.sets = as_array(
            [(h, tuple(np.flatnonzero(column).tolist())) for h, column in enumerate(self.required.T)]
        )
        self.scored = self.score(self.sets)
        self._index()

    def __len__(self) -> int:
        return len(self.sets)

    @property
    def children(self) -> np.ndarray:
        return self.sets[:, 0]

    @property
    def members(self) -> np.ndarray:
        return self.sets[:, 1:]

    @cached_property
    def _on_host(self) -> tuple[Tables, torch.Tensor, torch.Tensor]:
        return self.tables.on_host(), self._weights.cpu(), self._allowed.cpu()

    def key(self, row: int) -> Key:
        child, *parents = self.sets[row].tolist()
        return child, tuple(sorted(parent for parent in parents if parent >= 0))

    def hashes_of(self, sets: np.ndarray) -> np.ndarray:
        return self.hash_keys[0, sets[:, 0]] + self.hash_keys[1, sets[:, 1:]].sum(axis=1)

    def rows_of(self, sets: np.ndarray) -> np.ndarray:
        """-1 for a set that the cache lacks."""
        hashes = self.hashes_of(sets)
        places = np.searchsorted(self.hashes, hashes).clip(max=len(self) - 1)
        return np.where(self.hashes[places] == hashes, self._rows[places], -1)

    def score(self, sets: np.ndarray, pools: np.ndarray | None = None, *, on_host: bool = False) -> Scored:
        """As `score_sets`, but the scores are log weights: tempered, and with the prior's odds."""
        scored = self._score(sets, pools, None, on_host)
        if len(self.tables.whole):
            self._correct_for_gaps(sets, scored, pools, on_host)
        return scored

    def _correct_for_gaps(
        self, sets: np.ndarray, scored: Scored, pools: np.ndarray | None, on_host: bool
    ) -> None:
        """With missing values, make the scores of sets that use different rows comparable, in place.

        Otherwise a parent would gain or lose by which rows it drops. With w the weakest parent of a set S,

            score(S) = score(S - w) + [score(S) - score(S - w), both on the rows that S can use]

        For a weak parent that is the complete-case likelihood-ratio test. A strong parent's gain depends much
        on which rows are left. So its gain in a linear regression of normal scores, on those rows and on all,
        serves as a control variate. The rest of its gain, from curves and non-normal noise, is what tells an
        edge's direction. That rest is scaled up to all rows only as far as it is beyond chance.
        """
        tables, weights, _ = self._on_host if on_host else (self.tables, self._weights, self._allowed)
        as_child, as_parent = self._gapped
        members, least = sets[:, 1 : 1 + MOST_PARENTS], self.power * IMPOSSIBLE / 2
        parent_gains = np.where(
            (members >= 0) & ~self.required[members, sets[:, :1]], scored.parent_gains, np.inf
        )
        gapped = as_child[sets[:, 0]] | (as_parent[members] & (members >= 0)).any(axis=1)
        rows = np.flatnonzero(gapped & (parent_gains.min(axis=1) < np.inf) & (scored.scores[:, 0] > least))
        if not len(rows):
            return
        slots, fewer = parent_gains[rows].argmin(axis=1), sets[rows]
        fewer[np.arange(len(rows)), 1 + slots] = -1
        fewer, weakest = sorted_sets(fewer), members[rows, slots]
        row_pools = None if pools is None else pools[rows]
        same_rows = self._score(fewer, row_pools, weakest, on_host).scores
        base = self._scores_of(fewer) if row_pools is None else self.score(fewer, row_pools).scores
        gain = (scored.scores[rows] - same_rows - self._log_odds) / self.power
        more, less = (normal_gains(tables, part, weights, weakest, self.tick) for part in (sets[rows], fewer))
        (whole, normal, _), ratio = more - less, more[2, :, :1]
        chance = tuning.WEAK_PARENT * max(self.penalty, 1)
        rest = gain - normal + ratio * coefficient_penalty(tables)
        sampling_error = (
            normal - whole + rest * np.minimum(1 - 1 / ratio, chance / np.abs(rest[:, :1]).clip(1e-9))
        )
        gain -= sampling_error * (parent_gains[rows, slots, None] / chance - 1).clip(0, 1)
        paired = base + self.power * gain + self._log_odds
        scored.scores[rows] = np.where(same_rows > least, paired, scored.scores[rows])

    @cached_property
    def _gapped(self) -> tuple[np.ndarray, np.ndarray]:
        """(p,) each: whether a response loses rows as a child, and as a parent."""
        tables = self.tables
        return (tables.as_child < tables.whole).any(1).cpu().numpy(), (tables.used == 0).any(1).cpu().numpy()

    def _score(
        self, sets: np.ndarray, pools: np.ndarray | None, beside: np.ndarray | None, on_host: bool
    ) -> Scored:
        tables, weights, allowed = self._on_host if on_host else (self.tables, self._weights, self._allowed)
        scored = score_sets(tables, sets, weights, allowed, self.tick, pools, beside)
        scored.scores[:] *= self.power
        scored.scores[:] += self._log_odds * np.count_nonzero(sets[:, 1:] >= 0, axis=1, keepdims=True)
        return scored

    def scales(self, sets: np.ndarray, margin: float) -> np.ndarray:
        """The best `Scale` for each set's child. Any other must beat the given scale by the `margin`."""
        costs = self.tables.scale_costs + margin
        costs[:, GIVEN] -= margin
        tables = self.tables._replace(scale_costs=costs)
        return score_sets(tables, sets, self._weights[:, :1], self._allowed, self.tick).scales.astype(int)

    def untempered(self) -> np.ndarray:
        """(set,): the penalised log likelihoods of the rows as they are, without the prior's odds."""
        sizes = np.count_nonzero(self.members >= 0, axis=1)
        return (self.scored.scores[:, 0] - self._log_odds * sizes) / self.tempering

    def log_weights(self, keys: Sequence[Key]) -> np.ndarray:
        """(set, 1 + weighting). Sets that the cache lacks are scored, and stay out of it."""
        return self._scores_of(as_array(keys)).astype(float)

    def _scores_of(self, sets: np.ndarray) -> np.ndarray:
        rows = self.rows_of(sets)
        scores = self.scored.scores[rows]
        if (rows < 0).any():
            scores[rows < 0] = self.score(sets[rows < 0]).scores
        return scores

    def add(self, sets: np.ndarray) -> None:
        """Score and keep some sets, which are new and distinct."""
        few = self.tables.coarse[sets[:, 0]] & (not self.tables.used.is_cpu)
        few &= np.count_nonzero(few) * self.tables.used.shape[1] <= _HOST_ROWS
        parts = [self.score(sets[part], on_host=part is few) for part in (~few, few) if part.any()]
        self.scored = Scored(*map(np.concatenate, zip(self.scored, *parts, strict=True)))
        self.sets = np.concatenate([self.sets, sets[~few], sets[few]])
        self._index()
        self._raise_to_subset_bounds()

    def without_each(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Drop each optional parent in turn from the sets in those `rows`.

        Returns the smaller sets, the row that each came from, and the gain of the parent that it lost.
        """
        members = self.members[rows]
        places, slots = np.nonzero((members >= 0) & ~self.required[members, self.children[rows, None]])
        fewer = self.sets[rows[places]]
        fewer[np.arange(len(slots)), 1 + slots] = -1
        return fewer, rows[places], self.scored.parent_gains[rows[places], slots]

    def _raise_to_subset_bounds(self) -> None:
        """Enforce score(S - j) >= score(S) - (a multiple of j's gain), in place.

        The optimiser takes a fixed number of steps, and may stop short of the smaller set's maximum. Without
        the bound, a useless parent j would be credited with that shortfall. The gain is a Wald estimate,
        which can fail for a strong curve. A bound far above the score is a sign of that, and is ignored.
        """
        fewer, larger, parent_gains = self.without_each(np.arange(len(self)))
        rows, scores = self.rows_of(fewer), self.scored.scores
        bounds = scores[larger, 0] + self.power * (self.penalty - tuning.WALD_MARGIN * parent_gains)
        raised = scores[:, 0].copy()
        slack = tuning.SHORTFALL * raised[rows].clip(0) + self.power * self.penalty
        credible = (rows >= 0) & (bounds <= raised[rows] + slack)
        np.maximum.at(raised, rows[credible], bounds[credible])
        changed = np.flatnonzero(raised > scores[:, 0])
        scores[changed] += (raised - scores[:, 0])[changed, None]

    def _index(self) -> None:
        hashes = self.hashes_of(self.sets)
        self._rows = np.argsort(hashes)
        self.hashes = hashes[self._rows]

    def under(self, weighting: int) -> Candidates:
        """The table that the order chains sample from. Weighting 0 leaves the rows as they are."""
        return candidates(self.sets, self.scored.scores[:, weighting])

    def by_child(self, shares: np.ndarray) -> list[np.ndarray]:
        """Each child's rows, by falling `shares` (set,)."""
        return np.split(np.lexsort([-shares, self.children]), np.bincount(self.children).cumsum()[:-1])

    def allowed_by(self, places: np.ndarray) -> np.ndarray:
        """(set,) bool: whether an order has all of a set's parents before its child."""
        return np.r_[places, -1][self.members].max(axis=1) < places[self.children]

    def edges(self) -> sparse.csr_array:
        """(set, parent * p + child): 1 for each edge that a set holds."""
        rows, slots = np.nonzero(self.members >= 0)
        flat = self.members[rows, slots].astype(np.int64) * self.p + self.children[rows]
        return sparse.csr_array((np.ones(len(rows)), (rows, flat)), (len(self), self.p**2))

    def first_heat(self) -> float:
        """The inverse temperature at which annealing starts: so low that even the strongest edges reverse."""
        gains = self.scored.scores[:, 0] - self.scored.scores[self.children, 0]
        return 2 / max(float(gains.max()), 4.0)
