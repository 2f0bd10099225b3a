"""The parent sets that have been scored, and their log weights under each weighting of the rows."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse

from .._jit import cached_jit
from ..model.constraints import Constraints
from ..model.settings import Model
from .batches import MOST_PARENTS, Key, Tick
from .chains import Menu, make_menu
from .scores import Scored, score_sets
from .tables import Tables

WEIGHTINGS = 256  # of the rows, beside the plain one

_OUTDONE = 0.5


class Library:
    """The first p sets are the least: they hold only the required parents, as every other does too."""

    scored: Scored

    def __init__(
        self, tables: Tables, model: Model, constraints: Constraints, tick: Tick, worth: float = 1.0
    ) -> None:
        """`worth` is as in `Shaping`."""
        p, n = tables.used.shape
        self.tables, self.arcs, self.power, self.tick = (
            tables,
            constraints.arcs,
            model.guide_power * worth,
            tick,
        )
        self.allowed = constraints.allowed
        # The levels hold any further required parents all the same.
        self.required = constraints.always_on & (constraints.always_on.cumsum(axis=0) < MOST_PARENTS)
        odds = model.edge_odds
        if isinstance(odds, str):
            odds = min(2 / p, 0.5) if odds == "auto" else 1.0
        self._log_odds = math.log(odds)
        self.price = math.log(n) / 2 - self._log_odds / self.power  # of one more line, in log likelihood
        # The Bayesian bootstrap. Column 0 leaves the rows as they are.
        weights = np.random.default_rng(0).standard_gamma(worth, size=(n, 1 + WEIGHTINGS))
        weights[:, 0] = 1
        self._weights = torch.as_tensor(weights / weights.mean(axis=0), device=tables.used.device)
        self.keys: list[Key] = []
        self.rows: dict[Key, int] = {}
        self.children, self.members = np.zeros(0, np.int32), np.zeros((0, MOST_PARENTS), np.int32)
        self._subsets = np.zeros((0, 2), np.int64)
        self.add([(h, tuple(np.flatnonzero(own).tolist())) for h, own in enumerate(self.required.T)])

    def __len__(self) -> int:
        return len(self.keys)

    def score(self, keys: Sequence[Key], pools: np.ndarray | None = None) -> Scored:
        """As `score_sets`, but the scores are log weights: tempered, and with the prior's odds."""
        allowed = torch.as_tensor(self.allowed, device=self._weights.device)
        scored = score_sets(self.tables, keys, self._weights, allowed, self.tick, pools)
        scored.scores[:] *= self.power
        scored.scores[:] += self._log_odds * np.array([len(parents) for _, parents in keys])[:, None]
        return scored

    def log_weights(self, keys: Sequence[Key]) -> np.ndarray:
        """(set, 1 + weighting). Sets that the library lacks are scored, and stay out of it."""
        rows = np.array([self.rows.get(key, -1) for key in keys], np.int64)
        scores, missing = self.scored.scores[rows], np.flatnonzero(rows < 0)
        scores[missing] = self.score([keys[place] for place in missing.tolist()]).scores
        return scores.astype(float)

    def add(self, keys: Sequence[Key]) -> int:
        """Score those that are new, and count them."""
        new = [key for key in dict.fromkeys(keys) if key not in self.rows]
        if not new:
            return 0
        scored = self.score(new)
        members = np.array(
            [(*parents, *[-1] * (MOST_PARENTS - len(parents))) for _, parents in new], np.int32
        )
        self.scored = (
            Scored(*map(np.concatenate, zip(self.scored, scored, strict=True))) if self.keys else scored
        )
        self.children = np.concatenate([self.children, np.array([child for child, _ in new], np.int32)])
        self.members = np.concatenate([self.members, members])
        self.rows.update({key: row for row, key in enumerate(new, len(self.keys))})
        self.keys += new
        return len(new)

    def menu(self, weighting: int) -> Menu:
        scores = self.scored.scores[:, weighting].astype(float)
        scores[scores < _best_within(scores.copy(), self._subsets) - _OUTDONE] = -np.inf
        return make_menu(self.children, self.members, scores, self.arcs)

    def close(self) -> None:
        """End the search. From now on a menu leaves out each set of which a subset does clearly better.

        Most sets are such. They are possible only where that subset is, so they add time and little weight.
        """
        pairs = [
            (row, self.rows.get((child, parents[:k] + parents[k + 1 :]), row))
            for (child, parents), row in sorted(self.rows.items(), key=lambda item: len(item[0][1]))
            for k in range(len(parents))
        ]
        self._subsets = np.array([pair for pair in pairs if pair[0] != pair[1]], np.int64).reshape(-1, 2)

    def edges(self) -> sparse.csr_array:
        """(set, parent * p + child): 1 for each edge that a set holds."""
        p, (rows, slots) = len(self.arcs), np.nonzero(self.members >= 0)
        cells = self.members[rows, slots].astype(np.int64) * p + self.children[rows]
        return sparse.csr_array((np.ones(len(rows)), (rows, cells)), (len(self), p * p))

    def first_heat(self) -> float:
        """At which even the strongest edges turn freely."""
        gains = self.scored.scores[:, 0] - self.scored.scores[self.children, 0]
        return 2 / max(float(gains.max()), 4.0)


@cached_jit
def _best_within(scores: np.ndarray, subsets: np.ndarray) -> np.ndarray:
    """Raise each score to the best of its subsets'. `subsets` pairs a set with one, smaller sets first."""
    for k in range(len(subsets)):
        scores[subsets[k, 0]] = max(scores[subsets[k, 0]], scores[subsets[k, 1]])
    return scores
