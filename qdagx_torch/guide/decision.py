"""Decide the one order under which all the levels run, and in which every arrow is shown.

It minimises the expected structural Hamming distance of the order's graph, which gives each child its best
parent set. With J the probability that a pair is joined, and D that it points a given way:

    loss = sum over the graph's edges of (1 - 2 J)  +  sum over the pairs of J (1 - D(as ordered))

Turning each pair its likelier way would not do: that can close a cycle, or make a collider whose parents the
levels then have to join.
"""

import math

import numpy as np

from .._jit import cached_jit, inner_jit
from . import tuning
from .cache import ScoreCache
from .chains import Candidates, best_sets, bounds, earlier, first_fit, places_of, positions_of
from .directions import Directions
from .orders import Doubt

_RELATED = 0.02  # the probability from which a pair's order counts


def decided_order(cache: ScoreCache, pool: np.ndarray, directions: Directions) -> np.ndarray:
    """(response,) places. From each of the best orders of `pool`, responses move while the loss falls."""
    table = cache.under(0)
    joined = directions.edge + directions.edge.T
    set_costs = cache.edges() @ (1 - 2 * joined).ravel()
    weights = joined * np.where((directions.doubt == Doubt.NONE) & (joined > 0.5), tuning.SETTLED_WEIGHT, 1)
    first, second = np.nonzero(np.triu(related := joined > _RELATED))
    pair_costs = np.triu(related) * weights * (1 - 2 * directions.direction)

    def loss(orders: np.ndarray) -> np.ndarray:
        total = set_costs[best_sets(table, orders)].sum(axis=1)
        return np.round(total + (orders[:, first] < orders[:, second]) @ pair_costs[first, second], 6)

    def descended(places: np.ndarray) -> np.ndarray:
        cache.tick()
        positions = positions_of(places)
        _descend(table, cache.arcs, set_costs, pair_costs - pair_costs.T, related, positions)
        return places_of(positions)

    pool = np.unique(pool, axis=0)
    ends = np.array(
        [descended(start) for start in pool[np.argsort(loss(pool), kind="stable")[: tuning.DECISION_STARTS]]]
    )
    return ends[loss(ends).argmin()]


@cached_jit
def _descend(
    table: Candidates,
    arcs: np.ndarray,
    set_costs: np.ndarray,
    pair_costs: np.ndarray,
    related: np.ndarray,
    positions: np.ndarray,
) -> None:
    """Each response in turn moves to its best place just beyond a related one, until none gains."""
    p, moved = len(positions), True
    while moved:
        moved = False
        for node in range(p):
            ahead, old = pair_costs[node].copy(), positions[node]  # what it costs to precede each other one
            for child in range(p):
                for side in (-1, 1) if child != node else (0, 0):
                    positions[node] = -2.0 * side
                    ahead[child] += side * _set_cost(table, set_costs, child, positions)
            (low, high), new, least = bounds(arcs, node, positions), old, np.inf
            for other in range(-1, p):
                spot = (
                    old if other < 0 else positions[other] + math.copysign(0.25 / p, positions[other] - old)
                )
                if other < 0 or (related[node, other] and low < spot < high):
                    positions[node] = spot
                    loss = _set_cost(table, set_costs, node, positions)
                    for child in range(p):
                        loss += ahead[child] * (spot < positions[child])
                    new, least = (spot, loss) if loss < least - 1e-6 else (new, least)
            for other in range(p):
                positions[other] += ((new < positions[other] < old) - (old < positions[other] < new)) / p
            positions[node], moved = (
                new + math.copysign(0.25 / p, old - new) * (new != old),
                moved or new != old,
            )


@inner_jit
def _set_cost(table: Candidates, set_costs: np.ndarray, child: int, positions: np.ndarray) -> float:
    """0 if no set fits: a required parent then comes too late, which no order that is compared allows."""
    allowed, end = earlier(table.parents, child, positions, positions[child]), table.first[child + 1]
    at = first_fit(table.masks, table.first[child], end, allowed)
    return set_costs[table.rows[at]] if at < end else 0.0


def shares_under(cache: ScoreCache, places: np.ndarray) -> np.ndarray:
    """(set,): the share of the weightings under which a set is its child's best, given the order."""
    allowed, shares = cache.allowed_by(places), np.zeros(len(cache))
    for child in range(cache.p):
        rows = np.flatnonzero(allowed & (cache.children == child))
        best = cache.scored.scores[rows, 1:].argmax(axis=0)
        shares[rows] = np.bincount(best, minlength=len(rows)) / len(best)
    return shares
