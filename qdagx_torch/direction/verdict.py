"""How sure each arrow is."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from .batches import Key
from .opinion import second_opinions
from .orders import SETTLED, Doubt, Shape
from .posterior import Sample
from .scores import BENT, misfits
from .search import Library

_CONFIDENCE = 0.95
_FIRMLY_JOINED = 0.7
_LEANING = 0.75  # less is even, and no arrow that is coarse or overruled may claim more
_SUREST = 0.998  # the weightings are too few to tell larger probabilities apart
_CLEAR_OPPOSITION = 0.8  # in standard errors
_COARSE_TRUST = 0.25  # for a lone pair with a coarse end the likelihood is little better than a coin
_COMMON = 0.02  # a set that is less probable says nothing of shapes and misfit
_CLEAR_MISFIT = 6.0  # in log likelihood
_PLAUSIBLE = 0.4  # from this probability on, a pair's edge is not discounted
_DEEPEST_DISCOUNT = 500.0


class Verdict(NamedTuple):
    """As in `Orders`."""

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
    edges = (
        sample.shares @ sparse.csr_array((np.ones(len(rows)), (rows, cells)), (len(library), p * p))
    ).tocsc()
    edge = np.minimum(edges.mean(axis=0).reshape(p, p), 1)
    joined, fixed = edge + edge.T, library.allowed != library.allowed.T
    direction = np.divide(edge, joined, out=np.full((p, p), 0.5), where=joined > 0)
    low, doubt = np.zeros((p, p)), np.full((p, p), Doubt.FAINT, np.int8)
    flags = _usual_flags(library, shares)

    ahead = np.nonzero((joined > 0.5) & ~fixed & ((edge > edge.T) | np.triu(edge == edge.T)))
    back = ahead[::-1]
    forward, backward = (edges[:, parents * p + children].toarray() for parents, children in (ahead, back))
    low[ahead], low[back] = _lower(forward, backward), _lower(backward, forward)
    robust = (direction[ahead] >= SETTLED) & (low[ahead] > 0.5)
    coarse = library.tables.coarse.cpu().numpy()[ahead[0]]
    weighed, opposed = _weighed(library, shares, ahead, direction[ahead], flags[ahead])
    weighed = weighed.clip(1 - _LEANING, np.where(coarse, _LEANING, 1))
    reasons = {
        Doubt.COARSE: coarse,
        Doubt.OPPOSED: opposed,
        Doubt.EVEN: weighed < _LEANING,
        Doubt.FRAGILE: ~robust | (weighed < SETTLED),
        Doubt.FAINT: joined[ahead] < _FIRMLY_JOINED,
    }
    doubt[ahead] = doubt[back] = np.select(list(reasons.values()), list(reasons), Doubt.NONE)
    direction[ahead], direction[back] = weighed, 1 - weighed
    low = np.minimum(low, direction)
    direction[fixed] = low[fixed] = library.allowed[fixed]
    doubt[fixed] = Doubt.NONE

    misfit = _misfit(library, shares)
    bent = np.where(flags & BENT, np.where(misfit > _CLEAR_MISFIT, Shape.CURVE, Shape.LINE), 0)
    discount = -np.minimum(misfit, _DEEPEST_DISCOUNT) * np.clip(1 - joined / _PLAUSIBLE, 0, 1)
    return Verdict(edge, direction, low, doubt, (flags & ~BENT | bent).astype(np.int8), discount.round(3))


def _lower(forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """A low quantile of each pair's direction over the weightings, each counting as far as it joins the pair."""
    if not forward.size:
        return np.zeros(0)
    joined = forward + backward
    values = forward / np.maximum(joined, 1e-300)
    return np.quantile(values, 1 - _CONFIDENCE, axis=0, weights=joined, method="inverted_cdf")


def _weighed(
    library: Library,
    shares: np.ndarray,
    ends: tuple[np.ndarray, ...],
    direction: np.ndarray,
    flags: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each arrow's probability after a second opinion, which can only lower it, and whether that opposes it.

    That opinion knows nothing of a line, on whatever scale, so it is not asked about one.
    """
    coarse = library.tables.coarse.cpu().numpy()
    coarse = coarse[ends[0]] | coarse[ends[1]]
    asked = np.flatnonzero(coarse | (flags & (Shape.CURVE | Shape.SPREAD) > 0))
    arrows = [_usual_sets(library, shares, int(ends[0][k]), int(ends[1][k])) for k in asked]
    lone = np.array([not above and len(beside) == 1 for (_, above), (_, beside) in arrows], bool)
    second = second_opinions(library.tables, arrows, lone, library.tick)
    first = ndtri(np.minimum(direction[asked], _SUREST))
    both = np.where(lone & coarse[asked], _COARSE_TRUST, 1) * first + second
    clear = (both < 0) | ((second < -_CLEAR_OPPOSITION) & (ndtr(both) < SETTLED))
    lowered = clear | (lone & coarse[asked])
    weighed, opposed = direction.copy(), np.zeros(len(direction), bool)
    weighed[asked[lowered]], opposed[asked] = np.minimum(direction[asked], ndtr(both))[lowered], clear
    return weighed, opposed


def _usual_sets(library: Library, shares: np.ndarray, parent: int, child: int) -> tuple[Key, Key]:
    """The likeliest set of each end that goes with the arrow."""
    above, beside = (np.flatnonzero(library.children == end) for end in (parent, child))
    above = above[(library.members[above] != child).all(axis=1) & (library.members[above, -1] < 0)]
    beside = beside[(library.members[beside] == parent).any(axis=1)]
    return library.keys[above[shares[above].argmax()]], library.keys[beside[shares[beside].argmax()]]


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
