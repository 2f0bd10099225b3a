"""What a run takes over from a format-1 checkpoint, in which every chain ran a guide of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..direction.orders import Orders
from ..draws import Draws
from ..model.problem import Problem, Settings
from .guide import guide_draws
from .piece_file import read_draws
from .pieces import RECORD_FIELDS, Cells, join_draws, select_draws
from .recorder import join_records
from .start import Start


@dataclass(frozen=True)
class Inherited:
    """By chain.

    Attributes:
        arcs: (parent, child), of each chain that had begun any of its levels. All its levels keep to them.
        parents: (parent, child), likewise: the edges of one such level, from which the others start.
        guides: The draws that the chain's guide had made.
    """

    arcs: dict[int, np.ndarray] = field(default_factory=dict)
    parents: dict[int, np.ndarray] = field(default_factory=dict)
    guides: dict[int, Draws] = field(default_factory=dict)

    def over(self, start: Start) -> Start:
        arcs = start.arcs.copy()
        parents = np.zeros_like(arcs) if start.parents is None else start.parents.copy()
        for chain in self.arcs:
            arcs[chain], parents[chain] = self.arcs[chain], self.parents[chain]
        return Start(arcs, parents, start.discount)

    def guide(self, problem: Problem, settings: Settings, orders: Orders | None) -> Draws:
        """Each chain's stored draws, filled up from its visits. Without orders all must be complete."""
        parts = {}
        for chain in range(settings.chains):
            draws = self.guides.get(chain)
            count = draws.loss.shape[2] if draws else 0
            if orders and count < orders.visits.shape[1]:
                visits = orders.visits[chain : chain + 1, count:]
                later = guide_draws(problem, settings, replace(orders, visits=visits))
                draws = _followed_by(draws, later) if draws else later
            assert draws is not None
            parts[Cells(range(chain, chain + 1), range(1))] = draws
        return join_draws(Cells(range(settings.chains), range(1)), parts)


def _followed_by(first: Draws, later: Draws) -> Draws:
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(first, name), getattr(later, name)], axis=2)
        for name in ("loss", "scale")
    }
    for kind in RECORD_FIELDS:
        pairs = zip(getattr(first, kind), getattr(later, kind), strict=True)
        joined[kind] = tuple(
            join_records([a, replace(b, draw=b.draw + first.loss.shape[2])]) for a, b in pairs
        )
    return replace(first, **joined)


def inherit(pieces: Sequence[tuple[Path, range]]) -> Inherited:
    """From each piece's file and chains. Pieces that share a chain ran the same guide, some for longer."""
    found = Inherited()
    for path, chains in pieces:
        with np.load(path, allow_pickle=False) as archive:
            if "levels/loss" in archive:
                found.arcs.update(zip(chains, archive["arcs"], strict=True))
                found.parents.update(zip(chains, archive["state/on"][:, 0].mT != 0, strict=True))
            if "guide/loss" not in archive:
                continue
            guide = select_draws(read_draws(archive, "guide"), slice(0, len(chains)), slice(0, 1))
        for place, chain in enumerate(chains):
            if chain not in found.guides or found.guides[chain].loss.shape[2] < guide.loss.shape[2]:
                found.guides[chain] = select_draws(guide, slice(place, place + 1), slice(0, 1))
    return found
