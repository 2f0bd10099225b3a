"""Where a graph's nodes, edges and labels go. A point is a complex number.

networkx lays the nodes out, but leaves no room for labels, so each node then gets a box of its own. On the
lung data's graph of 67 proteins that leaves 725 crossings, and `_untangled` takes them down to about 560.
"""

import textwrap
from typing import Any

import networkx as nx
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

ROW = 0.7  # a node's box is 1 wide and this high
_BOXES = 2.6  # in the picture, for each node
_FAINT = 0.1  # a lighter edge pulls on nothing
_EDGES_PER_NODE = 3  # only so many of the heaviest edges are untangled
_PASSES, _CANDIDATES = 5, 40
_WORK = 100_000  # moves of a node, times the edges that each must look at: a large graph gets fewer passes
# Costs, in crossings.
_LENGTH, _GRAZE, _CROWDING = 0.16, 2.0, 0.35
_CLEAR = 0.3  # how far an edge should stay from a node
_BENDS = np.array([0, 0.06, -0.06, 0.12, -0.12, 0.2, -0.2, 0.3, -0.3])
_LINE, _WORD = 11, 14  # characters in a line of a label, and in a word that is kept whole
# Where a label may stand, the preferred side first.
_SIDES = np.array([-1j, 1j, 1, -1, 1 - 1j, -1 - 1j, 1 + 1j, -1 + 1j])


def as_pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=-1)


def node_positions(weight: np.ndarray) -> np.ndarray:
    """(p,) places in rows of boxes, from the edges' weights: (p, p), symmetric, in [0, 1]."""
    weight, p = np.where(weight < _FAINT, 0, weight), len(weight)
    free = np.array([*nx.spring_layout(nx.Graph(weight), iterations=100 if p < 400 else 30, seed=0).values()])
    columns = int(np.ceil(np.sqrt(_BOXES * p * ROW)))
    row, column = np.divmod(np.arange(round(_BOXES * p / columns) * columns), columns)
    boxes = column + row % 2 / 2 + 1j * row * ROW
    corner = complex(*as_pairs(boxes).max(axis=0))
    # Ranks spread a dense core and its far-flung loners evenly.
    places = free.argsort(axis=0).argsort(axis=0) / max(p - 1, 1) @ [corner.real, 1j * corner.imag]
    # Nodes that keep out of each other's boxes can hardly move, so at first they need not.
    places = _untangled(weight, places, corner, loose=True)
    places = boxes[linear_sum_assignment(np.abs(places[:, None] - boxes) ** 2)[1]]
    return _untangled(weight, places, corner, loose=False)


def _untangled(weight: np.ndarray, places: np.ndarray, corner: complex, *, loose: bool) -> np.ndarray:
    """Move each node in turn to the best of some free places near it or, if `loose`, near its neighbours."""
    p, rng = len(places), np.random.default_rng(0)
    room, graze = (0.3, 0.15 * _GRAZE) if loose else (1, _GRAZE)
    ends = np.argwhere(np.triu(weight))
    ends = ends[np.argsort(-weight[*ends.T], kind="stable")[: _EDGES_PER_NODE * p]]
    weights, places = weight[*ends.T], places.astype(np.complex64)
    # A node with few edges can stay close to its neighbours, and a hub cannot.
    pulls = _LENGTH * weights / np.maximum(weight.sum(axis=1)[ends].min(axis=1), 0.5)
    for _ in range(min(_PASSES, _WORK // (p * len(ends) + 1))):
        for node in np.unique(ends):
            incident = (ends == node).any(axis=1)
            neighbours, others = ends[incident].sum(axis=1) - node, np.delete(places, node)
            tried = np.full(_CANDIDATES, places[node])
            if loose:
                tried[::2] = places[neighbours[rng.integers(len(neighbours), size=_CANDIDATES // 2)]]
            tried += rng.standard_normal((_CANDIDATES, 2)) @ [1, 1j] * rng.uniform(0.1, 2, _CANDIDATES)
            tried = tried.real.clip(0, corner.real) + 1j * tried.imag.clip(0, corner.imag)
            tried = tried[_overlaps(tried, room * (1 + 1j * ROW), others, 0) == 0]
            tried = np.append(places[node], tried).astype(np.complex64)
            crossings, grazes = _tangle(tried, node, places, ends, weights)
            crowding = (np.abs(tried[:, None] - others) ** -2).sum(axis=1)
            cost = crossings + graze * grazes + _CROWDING * crowding
            cost += np.abs(tried[:, None] - places[neighbours]) ** 2 @ pulls[incident]
            places[node] = tried[cost.argmin()]
    return places.astype(complex)


def _tangle(
    tried: np.ndarray, node: int, places: np.ndarray, ends: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each place that is tried for the node: the weighted crossings, and the edges that graze a node."""
    incident, count = (ends == node).any(axis=1), len(tried)
    neighbours, rest = ends[incident].sum(axis=1) - node, ends[~incident]
    start, stop = places[rest].T
    spokes = places[neighbours] - tried[:, None]
    from_spokes = _in_frame(places, tried[:, None], spokes)  # (tried, spoke, node)
    from_rest = _in_frame(np.append(tried, places[neighbours]), start, stop - start)  # (edge, tried or spoke)
    # Two segments cross if each has the other's ends on different sides.
    left, sides = from_spokes.imag > 0, from_rest.imag.T > 0
    crossed = (left[..., rest[:, 0]] != left[..., rest[:, 1]]) & (sides[:count, None] != sides[count:])
    crossed &= (rest != neighbours[:, None, None]).all(axis=2)
    grazed = _grazes(from_spokes, spokes)
    grazed[..., node] = 0
    grazes = grazed.sum(axis=2) @ weights[incident]
    grazes += weights[~incident] @ _grazes(from_rest[:, :count], stop - start)
    return crossed @ weights[~incident] @ weights[incident], grazes


def _in_frame(points: np.ndarray, start: np.ndarray, step: np.ndarray) -> np.ndarray:
    """(..., points), moved and turned so that each segment runs from 0 along the real axis."""
    return (points - start[..., None]) * (step.conj() / np.abs(step))[..., None]


def _grazes(seen: np.ndarray, step: np.ndarray) -> np.ndarray:
    """From 0 to 1: how closely a segment passes each point that lies between its ends."""
    between = (seen.real > 0.01) & (seen.real < np.abs(step)[..., None] - 0.01)
    return np.maximum(1 - np.abs(seen.imag) / _CLEAR, 0) * between


def arcs(start: np.ndarray, stop: np.ndarray, bend: np.ndarray, along: np.ndarray) -> np.ndarray:
    """(..., along) points of parabolas. A control point lies `bend` lengths right of the line's middle."""
    return start[..., None] + (stop - start)[..., None] * along * (1 - 2j * bend[..., None] * (1 - along))


def bends(places: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """(edges,) the least bend that takes each past the other nodes. Turning an edge keeps its path."""
    low, high = np.sort(ends, axis=1).T
    points = arcs(places[low, None], places[high, None], _BENDS, np.linspace(0.04, 0.96, 32))
    gap, nearest = KDTree(as_pairs(places)).query(as_pairs(points), distance_upper_bound=_CLEAR)
    gap[(nearest == low[:, None, None]) | (nearest == high[:, None, None])] = np.inf
    cost = np.maximum(1 - gap / _CLEAR, 0).max(axis=2) + 1.2 * np.abs(_BENDS)
    return _BENDS[cost.argmin(axis=1)] * np.where(ends[:, 0] == low, 1, -1)


def label_lines(text: str) -> list[str]:
    return textwrap.wrap(text, min(max(_LINE, *map(len, text.split()), 0), _WORD)) or [""]


def ink(ends: np.ndarray, bend: np.ndarray, weights: Any, settled: Any, head: float) -> np.ndarray:
    """Points that a label should not cover: 3 apart on an edge of weight 1, and many more on an arrow's head.

    `ends` is (edges, 2) points. A head lies within `head` of the second.
    """
    points = [np.empty(0, complex)]
    for k, length in enumerate(np.abs(ends[:, 1] - ends[:, 0]).clip(1)):
        back = np.r_[
            0 : length : 3 / max(weights[k], 0.2), np.linspace(head / 3, head, 20 if settled[k] else 0)
        ]
        points.append(arcs(ends[k, :1], ends[k, 1:], bend[[k]], 1 - back / length)[0])
    return np.concatenate(points)


def label_shifts(
    places: np.ndarray, radii: np.ndarray, sizes: np.ndarray, inked: np.ndarray, frame: complex
) -> tuple[np.ndarray, bool]:
    """From each node to its label's middle, on the side where it hides least; and whether all stand clear.

    Args:
        places, radii: (p,) of the nodes, in a picture that spans from 0 to `frame`.
        sizes: (p,) the labels' widths and heights.
        inked: From `ink`.
    """
    halves, nodes = sizes / 2, np.arange(len(places))
    middles = places[:, None] + radii[:, None] * _SIDES / np.abs(_SIDES)
    middles += np.outer(halves.real, _SIDES.real) + 1j * np.outer(halves.imag, _SIDES.imag)
    barred, hidden = np.empty((2, *middles.shape))  # what must not be covered, and what had better not be
    nearby = KDTree(as_pairs(inked)).query_ball_point(as_pairs(places), np.abs(sizes) + radii)
    for node, middle, half in zip(nodes, middles, halves, strict=True):
        others, reach = np.delete(places, node), np.delete(radii, node) * (1 + 1j)
        outside = _overlaps(middle, -half, np.array([frame / 2]), frame / 2) == 0
        barred[node] = _overlaps(middle, half, others, 0.85 * reach) + outside
        # A label beside another node could be taken for that one's.
        beside = _overlaps(middle, half, others, reach + half.imag * (1.5 + 1.5j))
        hidden[node] = _overlaps(middle, half, inked[nearby[node]], 0) + 12 * beside + 0.4 * np.arange(8)
    sides, clashes = np.zeros((2, len(places)), dtype=int)
    for node in np.tile(nodes, 4):  # each in turn gives way to the others' labels
        taken = (np.delete(own, node) for own in (middles[nodes, sides], halves))
        clash = barred[node] + _overlaps(middles[node], halves[node], *taken)
        sides[node] = np.lexsort([hidden[node], clash])[0]
        clashes[node] = clash[sides[node]]
    return middles[nodes, sides] - places, not clashes.any()


def _overlaps(middles: np.ndarray, half: complex, others: np.ndarray, halves: Any) -> np.ndarray:
    """For each box, the number of other boxes that it meets. A box is its middle and half its size."""
    gaps, reach = middles[:, None] - others, half + halves
    return ((np.abs(gaps.real) < reach.real) & (np.abs(gaps.imag) < reach.imag)).sum(axis=1)
