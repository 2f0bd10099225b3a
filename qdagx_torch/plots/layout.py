"""One place for each response, the same at every level and for every individual."""

import networkx as nx
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from ..draws import Result
from .edge_views import pair_shares

ROW = 0.8  # the distance between rows; that between neighbours in a row is 1
_FAINT = 0.02  # a mean share below this pulls on nothing
_PASSES = 20


def node_positions(result: Result) -> np.ndarray:
    """(p, 2): a force layout of all levels' edges, moved onto a staggered grid so that labels have room."""
    weight = pair_shares(result).mean(axis=0)
    weight[weight < _FAINT] = 0
    p, slots = len(weight), _grid(len(weight))
    free = nx.spring_layout(nx.from_numpy_array(weight), seed=0)
    # Ranks spread a dense core and its far-flung loners evenly.
    ranks = np.array([free[node] for node in range(p)]).argsort(axis=0).argsort(axis=0)
    _, taken = linear_sum_assignment(cdist(ranks / max(p - 1, 1) * slots.max(axis=0), slots, "sqeuclidean"))
    return slots[_shortened(weight, cdist(slots, slots), taken)]


def _grid(p: int) -> np.ndarray:
    columns = int(np.ceil(np.sqrt(p * 0.95)))
    row, column = np.divmod(np.arange(-(-p // columns) * columns), columns)
    return np.column_stack([column + row % 2 / 2, row * ROW])


def _shortened(weight: np.ndarray, distance: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Swap nodes between slots while that lowers the weighted length of the edges."""
    p = len(weight)
    weight = np.pad(weight, (0, len(distance) - p))  # an empty slot holds a node without edges
    slot = np.concatenate([taken, np.setdiff1d(np.arange(len(distance)), taken)])
    nodes = np.arange(len(slot))
    cost = weight @ distance[slot]  # (node, slot): the length of the node's edges if it stood there
    for _ in range(_PASSES):
        before = slot.copy()
        for node in range(p):
            here = slot[node]
            change = cost[node, slot] - cost[node, here] + cost[:, here] - cost[nodes, slot]
            change += 2 * weight[node] * distance[here, slot]  # the edge between the two keeps its length
            other = change.argmin()
            if change[other] < -1e-9:
                cost += np.outer(weight[node] - weight[other], distance[slot[other]] - distance[here])
                slot[[node, other]] = slot[[other, node]]
        if (slot == before).all():
            break
    return slot[:p]
