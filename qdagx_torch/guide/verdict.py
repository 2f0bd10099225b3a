"""How sure each arrow is."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from .batches import Key
from .equivalents import free_arrows
from .library import Library
from .opinion import second_opinions
from .orders import LEANING, SETTLED, Doubt, Shape, larger
from .piles import explained_by_a_pile
from .posterior import Visits
from .scores import RESCALED

_CONFIDENCE = 0.95
_FIRMLY_JOINED = 0.7
_INTO_COARSE = 0.99  # the lower bound that an arrow into a coarse response needs: a coarse cause mimics one
_CROWDED_SHARE = 0.2  # of a response's posterior, in sets that can take no further parent
_SUREST = 0.998  # the weightings are too few to tell larger probabilities apart
_CLEAR_OPPOSITION = 0.8  # in standard errors
_COARSE_TRUST = 0.25  # for a lone pair with a coarse end the likelihood is little better than a coin


class Verdict(NamedTuple):
    """As in `Orders`."""

    edge: np.ndarray
    direction: np.ndarray
    low: np.ndarray
    doubt: np.ndarray


class _Evidence(NamedTuple):
    """What the likelihood says of each of some arrows."""

    joined: np.ndarray
    direction: np.ndarray
    low: np.ndarray
    flags: np.ndarray


def judge(library: Library, visited: Visits) -> Verdict:
    p, shares = library.p, visited.shares.mean(axis=0)
    edges = (visited.shares @ library.edges()).tocsc()
    edge = np.minimum(edges.mean(axis=0).reshape(p, p), 1)
    joined, fixed = edge + edge.T, library.allowed != library.allowed.T
    flags = usual_flags(library, shares)
    direction, low = _by_likelihood(library, visited, edges, edge)
    doubt = np.full((p, p), Doubt.FAINT, np.int8)

    ahead = np.nonzero((joined > 0.5) & ~fixed & larger(direction))
    evidence = _Evidence(joined[ahead], direction[ahead], low[ahead], flags[ahead])
    direction[ahead], doubt[ahead] = _examined(library, shares, np.transpose(ahead), evidence)
    direction.T[ahead], doubt.T[ahead] = 1 - direction[ahead], doubt[ahead]
    low = np.minimum(low, direction)
    direction[fixed] = low[fixed] = library.allowed[fixed]
    doubt[fixed] = Doubt.NONE

    return Verdict(edge, direction, low, doubt)


def _examined(
    library: Library, shares: np.ndarray, ends: np.ndarray, evidence: _Evidence
) -> tuple[np.ndarray, np.ndarray]:
    """`direction` and `doubt` for the arrows that the likelihood favours. `ends` is (arrow, 2)."""
    joined, direction, low, flags = evidence
    arrows = _usual_sets(library, shares, ends)
    coarse, coarse_child = library.tables.coarse[ends.T]
    robust = (direction >= SETTLED) & (low > 0.5)
    # The second opinion knows nothing of lines. A line on another scale counts as one while it is robust.
    curved = (flags & (Shape.CURVE | Shape.SPREAD) > 0) | (~robust & (flags & RESCALED > 0))
    asked = np.flatnonzero(curved | coarse | coarse_child)
    opposed, piled = np.zeros_like(coarse), np.zeros_like(coarse)
    direction[asked], opposed[asked] = _weighed(library, [arrows[k] for k in asked], direction[asked])
    suspect = np.flatnonzero(robust & ~coarse & ~opposed & (flags != Shape.LINE))
    piled[suspect] = explained_by_a_pile(library, [arrows[k] for k in suspect], _CONFIDENCE)
    full = np.bincount(library.children, shares * (library.members[:, -1] >= 0))
    crowded = full[ends[:, 0]] > _CROWDED_SHARE
    direction = direction.clip(1 - LEANING, np.where(coarse | crowded | piled, LEANING, 1))
    reasons = {
        Doubt.COARSE: coarse | piled | (coarse_child & robust & ~opposed & (low < _INTO_COARSE)),
        Doubt.CROWDED: crowded,
        Doubt.OPPOSED: opposed,
        Doubt.EVEN: direction < LEANING,
        Doubt.FRAGILE: ~robust | (direction < SETTLED),
        Doubt.FAINT: joined < _FIRMLY_JOINED,
    }
    return direction, np.select(list(reasons.values()), list(reasons), Doubt.NONE)


def _by_likelihood(
    library: Library, visited: Visits, edges: sparse.csc_array, edge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`direction` and `low` before any second opinion. `edges` is `edge` under each weighting, flattened."""
    p, joined = len(edge), edge + edge.T
    direction, low = np.divide(edge, joined, out=np.full((p, p), 0.5), where=joined > 0), np.zeros((p, p))
    first, second = np.nonzero(joined > 0.5)
    agreement = (visited.places[:, first] < visited.places[:, second]) @ (joined * visited.before)[
        first, second
    ]
    places = visited.places[agreement.round(9).argmax()]
    ahead = np.nonzero(graph := (joined > 0.5) & (places[:, None] < places))
    if not graph.any():
        return direction, low
    forward, backward = (edges[:, ends[0] * p + ends[1]].toarray() for ends in (ahead, ahead[::-1]))
    weights = forward + backward  # a weighting counts as far as it joins the pair
    values = forward / np.maximum(weights, 1e-300)
    column = {ends: k for k, ends in enumerate(zip(*ahead, strict=True))}
    shares = visited.shares.mean(axis=0)
    for parent, child, own, covered in free_arrows(library, graph & library.allowed, places, shares):
        k = column[parent, child]
        # Graphs with other edges keep their say, but only if it makes the arrow less sure.
        both = np.array([own, covered * own + (1 - covered) * values[:, k]])
        values[:, k] = both[np.abs(np.average(both, axis=1, weights=weights[:, k]) - 0.5).argmin()]
    for ends, own in ((ahead, values), (ahead[::-1], 1 - values)):
        direction[ends] = np.average(own, axis=0, weights=weights)
        low[ends] = np.quantile(own, 1 - _CONFIDENCE, axis=0, weights=weights, method="inverted_cdf")
    return direction.clip(0, 1), low.clip(0, 1)


def _weighed(
    library: Library, arrows: list[tuple[Key, Key]], direction: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each arrow's probability after a second opinion, which can only lower it, and whether it is opposed."""
    coarse = library.tables.coarse.tolist()
    lone = np.array([not above and len(beside) == 1 for (_, above), (_, beside) in arrows], bool)
    distrusted = lone & np.array(
        [coarse[parent] or coarse[child] for (parent, _), (child, _) in arrows], bool
    )
    second = second_opinions(library.tables, arrows, lone, library.tick)
    both = ndtr(np.where(distrusted, _COARSE_TRUST, 1) * ndtri(np.minimum(direction, _SUREST)) + second)
    opposed = (both < 0.5) | ((second < -_CLEAR_OPPOSITION) & (both < SETTLED))
    return np.where(opposed | distrusted, np.minimum(direction, both), direction), opposed


def _usual_sets(library: Library, shares: np.ndarray, ends: np.ndarray) -> list[tuple[Key, Key]]:
    """For each arrow of (arrow, 2), the likeliest set of each end that goes with it."""
    ranked = np.lexsort([-shares, library.children])
    own, arrows = np.split(ranked, np.bincount(library.children).cumsum()), []
    for parent, child in ends.tolist():
        above = own[parent][(library.members[own[parent]] != child).all(axis=1).argmax()]
        others = library.key(own[child][(library.members[own[child]] == parent).any(axis=1).argmax()])[1]
        arrows.append((library.key(above), (child, tuple(sorted({*others, parent})))))
    return arrows


def usual_flags(library: Library, shares: np.ndarray) -> np.ndarray:
    """(parent, child): the commonest of `Scored.shapes`."""
    rows, slots = np.nonzero((library.members >= 0) & (shares > 0)[:, None])
    flags, votes = (
        library.scored.shapes[rows, slots],
        np.zeros((library.p, library.p, 2 * RESCALED), np.float32),
    )
    np.add.at(
        votes, (library.members[rows, slots], library.children[rows], flags), shares[rows] * (flags > 0)
    )
    return votes.argmax(axis=-1)
