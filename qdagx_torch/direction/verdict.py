"""How sure each arrow is."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .orders import SETTLED, Doubt, Shape
from .posterior import Sample
from .scores import BENT, misfits
from .search import Library

_CONFIDENCE = 0.95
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
    p = len(library.arcs)
    rows, slots = np.nonzero(library.members >= 0)
    cells = library.members[rows, slots].astype(np.int64) * p + library.children[rows]
    edges = (sample.shares @ sparse.csr_array((np.ones(len(rows)), (rows, cells)), (len(library), p * p))).tocsc()
    edge = np.minimum(edges.mean(axis=0).reshape(p, p), 1)
    joined = edge + edge.T
    direction = np.divide(edge, joined, out=np.full((p, p), 0.5), where=joined > 0)
    low, doubt = np.zeros((p, p)), np.full((p, p), Doubt.FAINT, np.int8)
    parents, children = np.nonzero((joined > 0.5) & ((edge > edge.T) | np.triu(edge == edge.T)))
    forward, backward = edges[:, parents * p + children].toarray(), edges[:, children * p + parents].toarray()
    low[parents, children], low[children, parents] = _lower(forward, backward), _lower(backward, forward)
    low = np.minimum(low, direction)
    coarse = library.tables.coarse.cpu().numpy()
    doubt[parents, children] = doubt[children, parents] = np.select(
        [coarse[parents], direction[parents, children] < 0.75, (direction[parents, children] < SETTLED) | (low[parents, children] <= 0.5)],
        [Doubt.COARSE, Doubt.EVEN, Doubt.FRAGILE],
        Doubt.NONE,
    )
    fixed = library.allowed & ~library.allowed.T
    direction[fixed], direction[fixed.T], low[fixed], low[fixed.T] = 1, 0, 1, 0
    doubt[fixed | fixed.T] = Doubt.NONE
    shape, misfit = _describe(library, sample.shares.mean(axis=0))
    discount = -np.minimum(misfit, _DEEPEST_DISCOUNT) * np.clip(1 - joined / _PLAUSIBLE, 0, 1)
    return Verdict(edge, direction, low, doubt, shape, discount.round(3))


def _lower(forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """A low quantile of each pair's direction over the weightings, each counting as far as it joins the pair."""
    if not forward.size:
        return np.zeros(0)
    joined = forward + backward
    values = forward / np.maximum(joined, 1e-300)
    return np.quantile(values, 1 - _CONFIDENCE, axis=0, weights=joined, method="inverted_cdf")


def _describe(library: Library, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's usual shape (p, p), and how badly lines fit each child (p,)."""
    p = len(library.arcs)
    likeliest = np.zeros(p)
    np.maximum.at(likeliest, library.children, shares)
    rows = np.flatnonzero(shares >= np.minimum(_COMMON, likeliest[library.children]))
    misfit, children = misfits(library.tables, [library.keys[row] for row in rows], library.tick), library.children[rows]
    by_child = np.bincount(children, shares[rows] * misfit, p) / np.bincount(children, shares[rows], p)

    rows, slots = np.nonzero((library.members >= 0) & (shares > 0)[:, None])
    flags, children = library.scored.shapes[rows, slots], library.children[rows]
    bent = np.where(by_child[children] > _CLEAR_MISFIT, Shape.CURVE, Shape.LINE)
    flags = (flags & ~BENT) | np.where(flags & BENT, bent, 0)
    votes = np.zeros((p, p, BENT))
    np.add.at(votes, (library.members[rows, slots], children, flags), shares[rows] * (flags > 0))
    return votes.argmax(axis=-1).astype(np.int8), by_child
