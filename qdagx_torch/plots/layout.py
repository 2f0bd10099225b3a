"""Where a graph's nodes, edges and labels go. A point is a complex number.

networkx's layouts leave no room for labels. On random graphs of 67 nodes and 100 edges, its spring and
Kamada-Kawai layouts have 127 and 103 crossings, and most nodes' boxes overlap; this has 66, and none do.
Kamada-Kawai would do for the start, but at 400 nodes it takes 1.7 CPU seconds, where all of this takes 0.1.
"""

import textwrap

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import KDTree

ROW = 0.7  # each node has a box to itself, 1 wide and this high
_SLOTS = 2.6  # boxes in the picture, for each node
_FAINT = 0.1  # a lighter edge pulls on nothing
_EDGES_PER_NODE = 3  # only so many of the heaviest edges are untangled
_STEPS = 60
_PASSES, _CANDIDATES = 5, 40
_WORK = 100_000  # moves of a node, times the edges that each must look at: a large graph gets fewer passes
# Costs, in crossings.
_LENGTH, _GRAZE, _CROWDING = 0.16, 2.0, 0.35
_CLEAR = 0.3  # how far an edge should stay from a node
_BENDS = np.array([0, 0.06, -0.06, 0.12, -0.12, 0.2, -0.2, 0.3, -0.3])
_LINE, _WORD = 11, 14  # characters in a line of a label, and in a word that is kept whole
_STRANGER = 12  # points of ink
# Where a label may stand, the preferred side first.
_SIDES = np.array([-1j, 1j, 1, -1, 1 - 1j, -1 - 1j, 1 + 1j, -1 + 1j])


def as_pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=-1)


def node_positions(weight: np.ndarray) -> np.ndarray:
    """(p,) places with few crossings, short edges, and no edge through a node where that can be had.

    Args:
        weight: (p, p), symmetric, in [0, 1].
    """
    weight, p = np.where(weight < _FAINT, 0, weight), len(weight)
    slots = _slots(p)
    corner, free = complex(slots.real.max(), slots.imag.max()), _by_distance(weight)
    # Ranks spread a dense core and its far-flung loners evenly.
    across, up = (part.argsort().argsort() / max(p - 1, 1) for part in (free.real, free.imag))
    # Nodes that keep out of each other's boxes can hardly move, so at first they need not.
    places = _untangled(weight, corner.real * across + 1j * corner.imag * up, corner, loose=True)
    places = slots[linear_sum_assignment(np.abs(places[:, None] - slots) ** 2)[1]]
    return _untangled(weight, places, corner, loose=False)


def _slots(p: int) -> np.ndarray:
    columns = int(np.ceil(np.sqrt(_SLOTS * p * ROW)))
    row, column = np.divmod(np.arange(round(_SLOTS * p / columns) * columns), columns)
    return column + row % 2 / 2 + 1j * row * ROW


def _by_distance(weight: np.ndarray) -> np.ndarray:
    """Places whose distances follow the graph's: classical scaling, then stress majorisation."""
    p, rng = len(weight), np.random.default_rng(0)
    lengths = np.divide(1, np.sqrt(weight), out=np.zeros_like(weight), where=weight > 0)
    far = shortest_path(lengths)
    far = np.minimum(far, far[np.isfinite(far)].max() + 1)
    centred = np.eye(p) - 1 / p
    places = centred @ rng.standard_normal((p, 2))
    inner = -centred @ far**2 @ centred
    for _ in range(_STEPS):  # from a fixed start, so that no library picks the signs
        places = np.linalg.qr(inner @ places + places)[0]
    places = places[:, 0] + 1j * places[:, -1] + 1e-3 * rng.standard_normal(p)  # twins must part
    pull = np.divide(1, far**2, out=np.zeros_like(far), where=far > 0)
    solve = np.linalg.inv(np.diag(pull.sum(axis=1)) - pull + 1 / p)
    for _ in range(_STEPS):
        gaps = places[:, None] - places
        places = solve @ (pull * far / np.maximum(np.abs(gaps), 1e-12) * gaps).sum(axis=1)
    return places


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
            cost = (
                crossings + graze * grazes + _CROWDING * (np.abs(tried[:, None] - others) ** -2).sum(axis=1)
            )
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
    grazes = grazed.sum(axis=2) @ weights[incident] + weights[~incident] @ _grazes(
        from_rest[:, :count], stop - start
    )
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
    tree = KDTree(as_pairs(places))
    gap, nearest = tree.query(as_pairs(points), distance_upper_bound=_CLEAR)
    gap[(nearest == low[:, None, None]) | (nearest == high[:, None, None])] = np.inf
    cost = np.maximum(1 - gap / _CLEAR, 0).max(axis=2) + 1.2 * np.abs(_BENDS)
    return _BENDS[cost.argmin(axis=1)] * np.where(ends[:, 0] == low, 1, -1)


def label_lines(text: str) -> list[str]:
    return textwrap.wrap(text, min(max(_LINE, *map(len, text.split()), 0), _WORD)) or [""]


def ink_of(start: complex, stop: complex, bend: float, weight: float, head: float | None) -> np.ndarray:
    """Points along an edge, 3 apart at a weight of 1, and many more on a head, `head` from its end."""
    length = max(abs(stop - start), 1)
    back = np.arange(0, length, 3 / max(weight, 0.2))
    if head is not None:
        back = np.append(back, head + np.linspace(0, 7, 20))
    return arcs(np.array(start), np.array(stop), np.array(bend), 1 - back / length)


def label_shifts(
    places: np.ndarray, radii: np.ndarray, sizes: np.ndarray, inks: list[np.ndarray], frame: complex
) -> tuple[np.ndarray, bool]:
    """From each node to its label's middle, on the side where it hides least; and whether all stand clear.

    Args:
        places, radii: (p,) of the nodes, in a picture that spans from 0 to `frame`.
        sizes: (p,) the labels' widths and heights.
        inks: Points that a label should not cover.
    """
    half = sizes[:, None] / 2
    middles = places[:, None] + radii[:, None] * _SIDES / np.abs(_SIDES)
    middles += _SIDES.real * half.real + 1j * _SIDES.imag * half.imag
    fixed, hidden = np.empty((2, *middles.shape))
    ink = np.concatenate([np.empty(0, complex), *inks])
    nearby = KDTree(as_pairs(ink)).query_ball_point(as_pairs(places), np.abs(sizes) + radii)
    for node, (middle, extent) in enumerate(zip(middles, half, strict=True)):
        others = np.arange(len(places)) != node
        fixed[node] = _overlaps(middle, extent, places[others], radii[others] * (0.85 + 0.85j))
        fixed[node] += (
            _overlaps(middle, -extent, np.array([frame / 2]), frame / 2) == 0
        )  # it leaves the picture
        # A label beside another node could be taken for that one's.
        strangers = _overlaps(
            middle, extent, places[others], radii[others] * (1 + 1j) + extent.imag * (1.5 + 1.5j)
        )
        hidden[node] = (
            _overlaps(middle, extent, ink[nearby[node]], 0)
            + _STRANGER * strangers
            + 0.4 * np.arange(len(_SIDES))
        )
    sides, nodes = np.zeros(len(places), dtype=int), np.arange(len(places))
    clashes = np.zeros(len(places))
    for _ in range(4):
        for node in range(len(places)):
            others = nodes != node
            taken = middles[nodes, sides][others]
            clash = fixed[node] + _overlaps(middles[node], half[node], taken, half[others, 0])
            sides[node] = np.lexsort([hidden[node], clash])[0]
            clashes[node] = clash[sides[node]]
    return middles[nodes, sides] - places, not clashes.any()


def _overlaps(
    middles: np.ndarray, half: np.ndarray | complex, others: np.ndarray, halves: np.ndarray | complex
) -> np.ndarray:
    """For each box, the number of other boxes that it meets."""
    gaps, reach = middles[:, None] - others, half + halves
    return ((np.abs(gaps.real) < reach.real) & (np.abs(gaps.imag) < reach.imag)).sum(axis=1)
