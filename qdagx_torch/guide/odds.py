"""What the guide's evidence adds to each edge's prior odds in the levels.

A level sees a fraction of what the data say, through a tempered likelihood and a threshold, so alone it drops
weak edges. The guide's own scores are tempered too, for the sake of the directions. Whether a pair is joined
is judged here without tempering, and under a density of the graph that is learnt by EM.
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

    An edge that moves the spread gains nothing, since it may act at some levels only. A curve was fitted to
    these very rows, so it loses as far as the scores, which charge for its parameters, doubt it.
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
    fits = cache.untempered()[rows]
    allowed = np.array([np.r_[order, -1][members].max(axis=1) < order[children] for order in places])
    fits, pairs, density = (
        np.where(allowed, fits, -np.inf),
        np.triu(cache.allowed | cache.allowed.T).sum(),
        2 / p,
    )
    for _ in range(_STEPS):
        density = min(density, 0.5)
        logs = fits + sizes * math.log(density / (1 - density))
        weights = np.exp(logs - np.maximum.reduceat(logs, firsts, axis=1)[:, children])
        shares = (weights / np.add.reduceat(weights, firsts, axis=1)[:, children]).sum(axis=0)
        density = (shares @ sizes / len(places) + 1) / (pairs + p / 2)  # the prior 2 / p is worth one edge
    edges = (shares @ cache.edges()[rows]).reshape(p, p) / len(places)
    return np.minimum(edges + edges.T, 1)
