"""What the guide's evidence adds to each edge's log prior odds in the levels.

One quantile level uses only part of the information in the data, so alone it drops weak edges. Its prior odds
of 2 / p are therefore replaced by the guide's posterior odds that the pair is joined, within bounds. These
come from the untempered scores, with the share of pairs that are joined estimated by EM.
"""

import math

import numpy as np

from ..model.shapes import Shapes, spaced
from . import tuning
from .cache import ScoreCache
from .orders import Shape

_ORDERS, _STEPS = 64, 8


def offsets(cache: ScoreCache, pool: np.ndarray, shape: np.ndarray, shapes: Shapes) -> np.ndarray:
    """(parent, child), as in `Orders`. `pool` holds orders as (order, response) places.

    An edge that moves the spread is not favoured, since it may act at some levels only. Only a curve can get
    a negative offset: it was fitted to these very rows, and the levels do not charge for its parameters.
    """
    chances, prior = _inclusion(cache, pool[spaced(len(pool), _ORDERS)]), math.log(2 / cache.p)
    found = np.minimum(np.log(chances + 1e-12) - np.log1p(1e-12 - chances), tuning.MOST_LOG_ODDS) - prior
    curved = np.zeros(found.shape, bool)
    curved[tuple(np.reshape(list(shapes.curves), (-1, 2)).astype(int).T)] = True
    highest = np.where(shape & Shape.SPREAD, 0, np.inf)
    return found.clip(np.where(curved, -math.log(cache.tables.used.shape[1]), 0), highest).round(3)


def _inclusion(cache: ScoreCache, places: np.ndarray) -> np.ndarray:
    """(p, p), symmetric: the probability that a pair is joined, either way, over some orders."""
    p, rows = cache.p, np.argsort(cache.children, kind="stable")
    children, members = cache.children[rows], cache.members[rows]
    sizes, firsts = np.count_nonzero(members >= 0, axis=1), children.searchsorted(np.arange(p))
    allowed = np.array([cache.allowed_by(order)[rows] for order in places])
    fits, density = np.where(allowed, cache.untempered()[rows], -np.inf), 2 / p
    pairs = np.triu(cache.allowed | cache.allowed.T).sum()
    for _ in range(_STEPS):
        density = min(density, 0.5)
        logs = fits + sizes * math.log(density / (1 - density))
        weights = np.exp(logs - np.maximum.reduceat(logs, firsts, axis=1)[:, children])
        shares = (weights / np.add.reduceat(weights, firsts, axis=1)[:, children]).sum(axis=0)
        density = (shares @ sizes / len(places) + 1) / (pairs + p / 2)  # the prior 2 / p is worth one edge
    edges = (shares @ cache.edges()[rows]).reshape(p, p) / len(places)
    return np.minimum(edges + edges.T, 1)
