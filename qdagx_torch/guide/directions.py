"""The probability of each arrow's direction, and the `Doubt` that keeps it from being settled.

`direction` is P(a -> b) / (P(a -> b) + P(b -> a)) over the sampled orders of all weightings, and `low` its
lower quantile among the weightings. Three checks can then only weaken an arrow: the comparison of equivalent
graphs (`equivalents.py`), a second opinion (`opinion.py`), and a hidden limit (`piles.py`).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from . import tuning
from .batches import Key
from .cache import ScoreCache
from .equivalents import reversible_arrows
from .opinion import second_opinions
from .orders import LEANING, SETTLED, Doubt, Shape, larger
from .piles import explained_by_a_pile
from .posterior import Visits
from .scores import RESCALED

_SUREST = 0.998  # the weightings are too few to tell larger probabilities apart


class Directions(NamedTuple):
    """As in `Orders`."""

    edge: np.ndarray
    direction: np.ndarray
    low: np.ndarray
    doubt: np.ndarray


class _Support(NamedTuple):
    """For some arrows: the pair's probability, `direction`, `low`, and the flags of `Scored.shapes`."""

    joined: np.ndarray
    direction: np.ndarray
    low: np.ndarray
    flags: np.ndarray


def assess_directions(cache: ScoreCache, visited: Visits) -> Directions:
    p, shares = cache.p, visited.shares.mean(axis=0)
    edges = (visited.shares @ cache.edges()).tocsc()
    edge = np.minimum(edges.mean(axis=0).reshape(p, p), 1)
    joined, fixed = edge + edge.T, cache.allowed != cache.allowed.T
    flags = commonest_shapes(cache, shares)
    direction, low = _by_likelihood(cache, visited, edges, edge)
    doubt = np.full((p, p), Doubt.FAINT, np.int8)

    ahead = np.nonzero((joined > 0.5) & ~fixed & larger(direction))
    evidence = _Support(joined[ahead], direction[ahead], low[ahead], flags[ahead])
    direction[ahead], doubt[ahead] = _with_doubts(cache, shares, np.transpose(ahead), evidence)
    direction.T[ahead], doubt.T[ahead] = 1 - direction[ahead], doubt[ahead]
    low = np.minimum(low, direction)
    direction[fixed] = low[fixed] = cache.allowed[fixed]
    doubt[fixed] = Doubt.NONE

    return Directions(edge, direction, low, doubt)


def _with_doubts(
    cache: ScoreCache, shares: np.ndarray, ends: np.ndarray, evidence: _Support
) -> tuple[np.ndarray, np.ndarray]:
    """`direction` and `doubt` for the arrows that the likelihood favours. `ends` is (arrow, 2)."""
    joined, direction, low, flags = evidence
    arrows = _likeliest_sets(cache, shares, ends)
    coarse, coarse_child = cache.tables.coarse[ends.T]
    robust = (direction >= SETTLED) & (low > 0.5)
    # A second opinion cannot judge lines. A line on another scale counts as one while it is robust.
    curved = (flags & (Shape.CURVE | Shape.SPREAD) > 0) | (~robust & (flags & RESCALED > 0))
    asked = np.flatnonzero(curved | coarse | coarse_child)
    opposed, piled = np.zeros_like(coarse), np.zeros_like(coarse)
    direction[asked], opposed[asked] = _with_second_opinion(
        cache, [arrows[k] for k in asked], direction[asked]
    )
    suspect = np.flatnonzero(robust & ~coarse & ~opposed & (flags != Shape.LINE))
    piled[suspect] = explained_by_a_pile(cache, [arrows[k] for k in suspect], tuning.CONFIDENCE)
    full = np.bincount(cache.children, shares * (cache.members[:, -1] >= 0))
    crowded = full[ends[:, 0]] > tuning.CROWDED_SHARE
    direction = direction.clip(1 - LEANING, np.where(coarse | crowded | piled, LEANING, 1))
    reasons = {
        Doubt.COARSE: coarse | piled | (coarse_child & robust & ~opposed & (low < tuning.INTO_COARSE)),
        Doubt.CROWDED: crowded,
        Doubt.OPPOSED: opposed,
        Doubt.EVEN: direction < LEANING,
        Doubt.FRAGILE: ~robust | (direction < SETTLED),
        Doubt.FAINT: joined < tuning.FIRMLY_JOINED,
    }
    return direction, np.select(list(reasons.values()), list(reasons), Doubt.NONE)


def _by_likelihood(
    cache: ScoreCache, visited: Visits, edges: sparse.csc_array, edge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`direction` and `low` before any second opinion. `edges` is `edge` under each weighting, flattened."""
    p, joined = len(edge), edge + edge.T
    direction, low = np.divide(edge, joined, out=np.full((p, p), 0.5), where=joined > 0), np.zeros((p, p))
    first, second = np.nonzero(joined > 0.5)
    in_order = visited.places[:, first] < visited.places[:, second]
    agreement = in_order @ (joined * visited.before)[first, second]
    places = visited.places[agreement.round(9).argmax()]
    ahead = np.nonzero(graph := (joined > 0.5) & (places[:, None] < places))
    if not graph.any():
        return direction, low
    forward, backward = (edges[:, ends[0] * p + ends[1]].toarray() for ends in (ahead, ahead[::-1]))
    weights = forward + backward  # a weighting counts as far as it joins the pair
    values = forward / np.maximum(weights, 1e-300)
    column = {ends: k for k, ends in enumerate(zip(*ahead, strict=True))}
    reversible = reversible_arrows(cache, graph & cache.allowed, places, visited.shares.mean(axis=0))
    for parent, child, probability, covered in reversible:
        k = column[parent, child]
        # Graphs outside the equivalence class count too, but only if they make the arrow less sure.
        both = np.array([probability, covered * probability + (1 - covered) * values[:, k]])
        values[:, k] = both[np.abs(np.average(both, axis=1, weights=weights[:, k]) - 0.5).argmin()]
    for ends, probability in ((ahead, values), (ahead[::-1], 1 - values)):
        direction[ends] = np.average(probability, axis=0, weights=weights)
        low[ends] = np.quantile(
            probability, 1 - tuning.CONFIDENCE, axis=0, weights=weights, method="inverted_cdf"
        )
    return direction.clip(0, 1), low.clip(0, 1)


def _with_second_opinion(
    cache: ScoreCache, arrows: list[tuple[Key, Key]], direction: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each arrow's probability after a second opinion, and whether that opposes it.

    The two are added as z-scores, Phi(Phi^-1(direction) + opinion), but the result never raises a
    probability.
    """
    coarse = cache.tables.coarse.tolist()
    lone = np.array([not above and len(beside) == 1 for (_, above), (_, beside) in arrows], bool)
    distrusted = lone & np.array([coarse[above[0]] or coarse[below[0]] for above, below in arrows], bool)
    second = second_opinions(cache.tables, arrows, lone, cache.tick)
    both = ndtr(np.where(distrusted, tuning.COARSE_TRUST, 1) * ndtri(np.minimum(direction, _SUREST)) + second)
    opposed = (both < 0.5) | ((second < -tuning.CLEAR_OPPOSITION) & (both < SETTLED))
    return np.where(opposed | distrusted, np.minimum(direction, both), direction), opposed


def _likeliest_sets(cache: ScoreCache, shares: np.ndarray, ends: np.ndarray) -> list[tuple[Key, Key]]:
    """For each arrow of (arrow, 2), the likeliest set of each end that goes with it."""
    by_child, arrows = cache.by_child(shares), []
    for parent, child in ends.tolist():
        above = by_child[parent][(cache.members[by_child[parent]] != child).all(axis=1).argmax()]
        below = by_child[child][(cache.members[by_child[child]] == parent).any(axis=1).argmax()]
        arrows.append((cache.key(above), (child, tuple(sorted({*cache.key(below)[1], parent})))))
    return arrows


def commonest_shapes(cache: ScoreCache, shares: np.ndarray) -> np.ndarray:
    """(parent, child): the commonest of `Scored.shapes`."""
    rows, slots = np.nonzero((cache.members >= 0) & (shares > 0)[:, None])
    flags, edges = (
        cache.scored.shapes[rows, slots],
        cache.members[rows, slots] * cache.p + cache.children[rows],
    )
    edges, places = np.unique(edges, return_inverse=True)
    votes, found = np.zeros((len(edges), 2 * RESCALED)), np.zeros((cache.p, cache.p), np.int8)
    np.add.at(votes, (places, flags), shares[rows] * (flags > 0))
    found.flat[edges] = votes.argmax(axis=1)
    return found
