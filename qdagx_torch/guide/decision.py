"""Decide the one order under which all the levels run, and in which every arrow is shown.

It minimises the expected structural Hamming distance of the order's graph, which gives each child its best
parent set. With J the probability that a pair is joined, and D that it points a given way:

    loss = sum over the graph's edges of (1 - 2 J)  +  sum over the pairs of J (1 - D(as ordered))

Turning each pair its likelier way would not do: that can close a cycle, or make a collider whose parents the
levels then have to join.
"""

import numpy as np

from .chains import best_sets, places_of
from .library import Library
from .orders import Doubt
from .verdict import Verdict

_SETTLED_WEIGHT = 100.0  # so a settled arrow gives way only to others that close a cycle with it
_RELATED = 0.02  # the probability from which a pair's order counts
_STARTS = 8


def decided_order(library: Library, pool: np.ndarray, verdict: Verdict) -> np.ndarray:
    """(response,) places. From each of the best orders of `pool`, responses move while the loss falls."""
    p, table = library.p, library.under(0)
    joined = verdict.edge + verdict.edge.T
    set_costs = library.edges() @ (1 - 2 * joined).ravel()
    weights = joined * np.where((verdict.doubt == Doubt.NONE) & (joined > 0.5), _SETTLED_WEIGHT, 1)
    first, second = np.nonzero(np.triu(related := joined > _RELATED))
    pair_costs = (weights * (1 - 2 * verdict.direction))[first, second]
    arcs = library.arcs if len(library.arcs) else np.zeros((p, p), bool)

    def loss(orders: np.ndarray) -> np.ndarray:
        total = set_costs[best_sets(table, orders)].sum(axis=1)
        return np.round(total + (orders[:, first] < orders[:, second]) @ pair_costs, 6)

    def descended(places: np.ndarray) -> np.ndarray:
        """The loss changes only where a response passes one that it is related to."""
        moved = True
        while moved:
            moved = False
            for node in range(p):
                beyond = places[related[node]] + np.sign(places[related[node]] - places[node]) / 2
                low, high = places[arcs[:, node]].max(initial=-1), places[arcs[node]].min(initial=p)
                spots = np.r_[places[node], beyond[(beyond > low) & (beyond < high)]]
                tried = np.where(np.arange(p) == node, spots[:, None], places)
                if best := loss(tried).argmin():
                    places, moved = places_of(tried[best]), True
            library.tick()
        return places

    pool = np.unique(pool, axis=0)
    ends = np.array([descended(start) for start in pool[np.argsort(loss(pool), kind="stable")[:_STARTS]]])
    return ends[loss(ends).argmin()]


def shares_under(library: Library, places: np.ndarray) -> np.ndarray:
    """(set,): the share of the weightings under which a set is its child's best, given the order."""
    allowed = np.r_[places, -1][library.members].max(axis=1) < places[library.children]
    shares = np.zeros(len(library))
    for child in range(library.p):
        rows = np.flatnonzero(allowed & (library.children == child))
        best = library.scored.scores[rows, 1:].argmax(axis=0)
        shares[rows] = np.bincount(best, minlength=len(rows)) / len(best)
    return shares
