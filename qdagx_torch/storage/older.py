"""The one module that knows the older formats, of fits and of checkpoints."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..draws import RECORD_KINDS, Draws, Records, join_records
from ..model.problem import Problem
from .archives import read_draws
from .pieces import Cells, join_draws, select_draws

if TYPE_CHECKING:  # its module imports torch
    from ..sampler.start import Start


@dataclass(frozen=True)
class Inherited:
    """What a format-1 checkpoint holds, by chain. There every chain ran a guide of its own.

    Attributes:
        arcs: (parent, child), of each chain that had begun any of its levels. All its levels keep to them.
        parents: (parent, child), likewise: the edges of one such level, from which the others start.
        guides: The draws that the chain's guide had made.
    """

    arcs: dict[int, np.ndarray] = field(default_factory=dict)
    parents: dict[int, np.ndarray] = field(default_factory=dict)
    guides: dict[int, Draws] = field(default_factory=dict)

    def over(self, start: "Start") -> "Start":
        arcs = start.arcs.copy()
        parents = np.zeros_like(arcs) if start.parents is None else start.parents.copy()
        for chain in self.arcs:
            arcs[chain], parents[chain] = self.arcs[chain], self.parents[chain]
        return replace(start, arcs=arcs, parents=parents)

    def guide(self, problem: Problem, chains: int, new: Draws | None) -> Draws:
        """Each chain's stored draws, filled up from the `new` ones. Without those all must be complete."""
        new = new and _widened(problem, new)
        parts = {}
        for chain in range(chains):
            stored = self.guides.get(chain)
            later = new and select_draws(new, slice(chain, chain + 1), slice(0, 1))
            draws = _filled_up(stored, later) if stored and later else stored or later
            assert draws is not None
            parts[Cells(range(chain, chain + 1), range(1))] = draws
        return join_draws(Cells(range(chains), range(1)), parts)


def _widened(problem: Problem, draws: Draws) -> Draws:
    """With all of a level's columns, which the guides of format 1 had. Those that are added are 0."""

    def widened(records: Records, child: int, intercept: bool) -> Records:
        width, terms = problem.design.width(child, intercept), len(problem.design.terms(child, intercept))
        return replace(
            records,
            coefficients=np.pad(records.coefficients, [(0, 0), (0, width - records.coefficients.shape[1])]),
            scores=np.pad(records.scores, [(0, 0), (0, terms - records.scores.shape[1])]),
        )

    return replace(
        draws,
        edges=tuple(widened(records, child, False) for child, records in enumerate(draws.edges)),
        intercepts=tuple(widened(records, child, True) for child, records in enumerate(draws.intercepts)),
    )


def _filled_up(first: Draws, later: Draws) -> Draws:
    """The draws of `first`, and then those of `later` that have higher numbers."""
    count = first.loss.shape[2]
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(first, name), getattr(later, name)[:, :, count:]], axis=2)
        for name in ("loss", "scale")
    }
    for kind in RECORD_KINDS:
        pairs = zip(getattr(first, kind), getattr(later, kind), strict=True)
        joined[kind] = tuple(join_records([old, new.where(new.draw >= count)]) for old, new in pairs)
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
