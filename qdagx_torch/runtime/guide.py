"""The guide's trace in the form of a level's draws: from the orders, or taken over from a format-1 run."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..draws import MOVES, RECORD_KINDS, Draws, Records
from ..guide.orders import Orders
from ..model.problem import Problem, Settings
from ..sampler.layout import is_collapsed, sizes_of
from ..sampler.recorder import join_records
from ..sampler.start import Sample, Start, ridged, rounded
from .archives import read_draws
from .pieces import Cells, join_draws, select_draws


def first_chains(orders: Orders, chains: int) -> Orders:
    return replace(
        orders, places=orders.places[:chains], starts=orders.starts[:chains], visits=orders.visits[:chains]
    )


def guide_draws(problem: Problem, settings: Settings, orders: Orders, *, padded: bool = True) -> Draws:
    """One level, whose edges are the visited parents.

    Their coefficients, the intercepts and the residuals' sds are those of least squares without covariates,
    on responses whose wild values are pulled in. They only label the sets: no level reads them.

    Args:
        padded: Give the records a level's columns, filled with zeros, so that they can be joined to the draws
            of a guide of format 1. Otherwise they have only the constant, and no scores.
    """
    (chains, draws, p), design, sample = orders.visits.shape, problem.design, Sample(problem)
    tame = sample.centre[:, None] + (sample.y - sample.centre[:, None]) * sample.trust
    means = tame.mean(axis=1)
    tame -= means[:, None]
    covariance = tame @ tame.T / tame.shape[1]

    def records(child: int, intercept: bool, at: np.ndarray, parents: np.ndarray, mu: np.ndarray) -> Records:
        coefficients = np.zeros((len(at), design.width(child, intercept) if padded else 1), settings.dtype)
        coefficients[:, 0] = rounded(mu)
        chain, draw = np.divmod(at.astype(np.int32), draws)
        return Records(
            level=np.zeros(len(at), np.int32),
            chain=chain,
            draw=draw,
            parent=parents.astype(np.int32),
            threshold=np.zeros(len(at), settings.dtype),
            coefficients=coefficients,
            scores=np.zeros((len(at), len(design.terms(child, intercept)) * padded), np.float16),
            share=np.ones(len(at), np.float32),
        )

    edges, intercepts, every = [], [], np.arange(chains * draws)
    scale = np.empty((len(every), p), settings.dtype)
    for child in range(p):
        rows, visited = np.unique(orders.visits[..., child].ravel(), return_inverse=True)
        sets = np.sort(np.where(orders.sets[rows] < 0, p, orders.sets[rows]), axis=1)
        slopes, constants, sds = _regressions(covariance, means, child, sets)
        at, slot = np.nonzero(sets[visited] < p)
        edges.append(records(child, False, at, sets[visited[at], slot], slopes[visited[at], slot]))
        intercepts.append(records(child, True, every, np.full(len(every), p), constants[visited]))
        scale[:, child] = rounded(sds)[visited]
    widths = max(map(design.width, range(p))), sizes_of(problem).edge_terms
    kept = not is_collapsed(problem, settings)
    off = [np.zeros((1, chains, p, p, width * kept), settings.dtype) for width in widths]
    return Draws(
        edges=tuple(edges),
        intercepts=tuple(intercepts),
        loss=orders.losses[orders.visits][None].astype(settings.dtype),
        scale=scale.reshape(1, chains, draws, p),
        proposed=np.zeros((1, chains, len(MOVES)), np.int64),
        accepted=np.zeros((1, chains, len(MOVES)), np.int64),
        off_coefficients=off[0],
        off_scores=off[1],
    )


def _regressions(
    covariance: np.ndarray, means: np.ndarray, child: int, sets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slopes, the constant and the residual's sd, for each row of `sets`, which are padded with p."""
    sizes, slopes = np.count_nonzero(sets < len(means), axis=1), np.zeros(sets.shape)
    constants, variances = np.full(len(sets), means[child]), np.full(len(sets), covariance[child, child])
    for size in np.unique(sizes[sizes > 0]):
        alike = sizes == size
        parents = sets[alike, :size]
        gram, products = covariance[parents[:, :, None], parents[:, None]], covariance[parents, child]
        slopes[alike, :size] = found = np.linalg.solve(ridged(gram), products[..., None])[..., 0]
        constants[alike] -= np.sum(found * means[parents], axis=1)
        variances[alike] -= np.sum(found * products, axis=1)
    return slopes, constants, np.sqrt(np.maximum(variances, 0))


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
    for kind in RECORD_KINDS:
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
