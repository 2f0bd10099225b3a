"""How sure each arrow is."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from .batches import Key
from .equivalents import free_arrows
from .opinion import second_opinions
from .orders import LEANING, SETTLED, Doubt, Shape, larger
from .piles import explained_by_a_pile
from .posterior import Sample, representatives
from .scores import BENT, misfits
from .search import Library

_CONFIDENCE = 0.95
_FIRMLY_JOINED = 0.7
_INTO_COARSE = (
    0.99  # the lower bound that an arrow into a coarse response needs: a coarse cause can mimic one
)
_CROWDED_SHARE = 0.2  # of a response's posterior, in sets that can take no further parent
_SUREST = 0.998  # the weightings are too few to tell larger probabilities apart
_CLEAR_OPPOSITION = 0.8  # in standard errors
_COARSE_TRUST = 0.25  # for a lone pair with a coarse end the likelihood is little better than a coin
_COMMON = 0.02  # a set that is less probable says nothing of shapes and misfit
_CLEAR_MISFIT = 6.0  # in log likelihood
_PLAUSIBLE = 0.4  # from this probability on, a pair's edge is not discounted
_DEEPEST_DISCOUNT = 500.0


class Verdict(NamedTuple):
    """As in `Orders`. `wanted` is the share of the chains that should have the row before the column."""

    wanted: np.ndarray
    edge: np.ndarray
    direction: np.ndarray
    low: np.ndarray
    doubt: np.ndarray
    shape: np.ndarray
    discount: np.ndarray


def judge(library: Library, sample: Sample) -> Verdict:
    p, shares = len(library.arcs), sample.shares.mean(axis=0)
    rows, slots = np.nonzero(library.members >= 0)
    cells = library.members[rows, slots].astype(np.int64) * p + library.children[rows]
    holds = sparse.csr_array((np.ones(len(rows)), (rows, cells)), (len(library), p * p))
    edges = (sample.shares @ holds).tocsc()
    edge = np.minimum(edges.mean(axis=0).reshape(p, p), 1)
    joined, fixed = edge + edge.T, library.allowed != library.allowed.T
    flags, misfit = _usual_flags(library, shares), _misfit(library, shares)
    direction, low = _by_likelihood(library, sample, edges, edge)

    ahead = np.nonzero((joined > 0.5) & ~fixed & larger(direction))
    back, (coarse, coarse_child) = ahead[::-1], library.tables.coarse.cpu().numpy()[np.array(ahead)]
    robust = (direction[ahead] >= SETTLED) & (low[ahead] > 0.5)
    # The second opinion knows nothing of lines. A line on another scale counts as one while it is robust.
    curved = (flags[ahead] & (Shape.CURVE | Shape.SPREAD) > 0) | (
        ~robust & (misfit[ahead[1]] > _CLEAR_MISFIT)
    )
    asked = np.flatnonzero(curved | coarse | coarse_child)
    weighed, opposed = direction[ahead], np.zeros(len(robust), bool)
    weighed[asked], opposed[asked] = _weighed(library, shares, np.transpose(ahead)[asked], weighed[asked])
    suspect = np.flatnonzero(robust & ~coarse & ~opposed & (flags[ahead] != Shape.LINE))
    arrows = [_usual_sets(library, shares, *ends) for ends in np.transpose(ahead)[suspect].tolist()]
    piled = np.zeros_like(coarse)
    piled[suspect] = explained_by_a_pile(library, arrows, _CONFIDENCE)
    full = np.bincount(library.children, shares * (library.members[:, -1] >= 0), p)
    crowded = full[ahead[0]] > _CROWDED_SHARE
    weighed = weighed.clip(1 - LEANING, np.where(coarse | crowded, LEANING, 1))
    # A pile is only a suspicion. Chains that took the other way for it would lose an edge that fits one way.
    wanted = np.where(joined > 0.5, direction, sample.before)
    wanted[ahead], wanted[back] = weighed, 1 - weighed
    weighed[piled] = np.minimum(weighed[piled], LEANING)
    reasons = {
        Doubt.COARSE: coarse | piled | (coarse_child & robust & ~opposed & (low[ahead] < _INTO_COARSE)),
        Doubt.CROWDED: crowded,
        Doubt.OPPOSED: opposed,
        Doubt.EVEN: weighed < LEANING,
        Doubt.FRAGILE: ~robust | (weighed < SETTLED),
        Doubt.FAINT: joined[ahead] < _FIRMLY_JOINED,
    }
    doubt = np.full((p, p), Doubt.FAINT, np.int8)
    doubt[ahead] = doubt[back] = np.select(list(reasons.values()), list(reasons), Doubt.NONE)
    direction[ahead], direction[back] = weighed, 1 - weighed
    low = np.minimum(low, direction)
    wanted[fixed] = direction[fixed] = low[fixed] = library.allowed[fixed]
    doubt[fixed] = Doubt.NONE

    bent = np.where(flags & BENT, np.where(misfit > _CLEAR_MISFIT, Shape.CURVE, Shape.LINE), 0)
    discount = -np.minimum(misfit, _DEEPEST_DISCOUNT) * np.clip(1 - joined / _PLAUSIBLE, 0, 1)
    return Verdict(
        wanted, edge, direction, low, doubt, (flags & ~BENT | bent).astype(np.int8), discount.round(3)
    )


def _by_likelihood(
    library: Library, sample: Sample, edges: sparse.csc_array, edge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`direction` and `low` before any second opinion. `edges` is `edge` under each weighting, flattened."""
    p, joined = len(edge), edge + edge.T
    direction, low = np.divide(edge, joined, out=np.full((p, p), 0.5), where=joined > 0), np.zeros((p, p))
    places = representatives(sample.places, sample.before, joined * (joined > 0.5), 1)[0]
    ahead = np.nonzero(graph := (joined > 0.5) & (places[:, None] < places))
    if not graph.any():
        return direction, low
    forward, backward = (edges[:, ends[0] * p + ends[1]].toarray() for ends in (ahead, ahead[::-1]))
    weights = forward + backward  # a weighting counts as far as it joins the pair
    values = forward / np.maximum(weights, 1e-300)
    column = {ends: k for k, ends in enumerate(zip(*ahead, strict=True))}
    shares = sample.shares.mean(axis=0)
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
    library: Library, shares: np.ndarray, ends: np.ndarray, direction: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each arrow's probability after a second opinion, which can only lower it, and whether that opposes it.

    `ends` is (arrow, 2).
    """
    arrows = [_usual_sets(library, shares, *pair) for pair in ends.tolist()]
    lone = np.array([not above and len(beside) == 1 for (_, above), (_, beside) in arrows], bool)
    distrusted = lone & library.tables.coarse.cpu().numpy()[ends].any(axis=1)
    second = second_opinions(library.tables, arrows, lone, library.tick)
    both = ndtr(np.where(distrusted, _COARSE_TRUST, 1) * ndtri(np.minimum(direction, _SUREST)) + second)
    opposed = (both < 0.5) | ((second < -_CLEAR_OPPOSITION) & (both < SETTLED))
    return np.where(opposed | distrusted, np.minimum(direction, both), direction), opposed


def _usual_sets(library: Library, shares: np.ndarray, parent: int, child: int) -> tuple[Key, Key]:
    """The likeliest set of each end that goes with the arrow."""
    above, beside = (np.flatnonzero(library.children == end) for end in (parent, child))
    above = above[(library.members[above] != child).all(axis=1)]
    holding = (library.members[beside] == parent).any(axis=1)
    others = library.keys[beside[(shares[beside] + holding).argmax()]][1]
    return library.keys[above[shares[above].argmax()]], (child, tuple(sorted({*others, parent})))


def _usual_flags(library: Library, shares: np.ndarray) -> np.ndarray:
    """(parent, child): the commonest of `Scored.shapes`."""
    rows, slots = np.nonzero((library.members >= 0) & (shares > 0)[:, None])
    flags, votes = library.scored.shapes[rows, slots], np.zeros((*library.arcs.shape, 2 * BENT), np.float32)
    np.add.at(
        votes, (library.members[rows, slots], library.children[rows], flags), shares[rows] * (flags > 0)
    )
    return votes.argmax(axis=-1)


def _misfit(library: Library, shares: np.ndarray) -> np.ndarray:
    """(child,): how badly lines fit it, over its likely sets."""
    p = len(library.arcs)
    likeliest = np.zeros(p)
    np.maximum.at(likeliest, library.children, shares)
    rows = np.flatnonzero(shares >= np.minimum(_COMMON, likeliest[library.children]))
    misfit = misfits(library.tables, [library.keys[row] for row in rows], library.tick)
    children, weights = library.children[rows], shares[rows]
    return np.bincount(children, weights * misfit, p) / np.bincount(children, weights, p)
