"""Markov chains over orders, compiled for the CPU.

An order's weight is the product, over the children, of the weight of the child's best parent set among those
that lie wholly before it (Teyssier and Koller, 2005). Each response has a position in (0, 1). Independent
uniform positions make all orders equally likely, and a Gibbs step on one position then only has to look at
the few other responses that change a best set.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit import cached_jit, inner_jit

_BITS = 63  # the most responses from which a child's candidate sets are made


class Candidates(NamedTuple):
    """The parent sets that can be a child's best, by child and then best first. A child's last always fits.

    Attributes:
        rows: (set,) where each stands in the cache.
        masks: (set,) a bit for each parent.
        scores: (set,) log weights.
        first: (p + 1,) where each child's sets begin.
        parents: (p, 1 + `_BITS`): for each child, how many bits it uses, and then the response of each.
    """

    rows: np.ndarray
    masks: np.ndarray
    scores: np.ndarray
    first: np.ndarray
    parents: np.ndarray


def candidates(sets: np.ndarray, scores: np.ndarray) -> Candidates:
    """From sets as from `as_array`, and their log weights."""
    scores = scores.astype(float)
    return _pruned(sets, scores, np.argsort(sets[:, 0] * 2.0**24 - scores.clip(-(2.0**22), 2.0**22)))


@cached_jit
def _pruned(sets: np.ndarray, scores: np.ndarray, ranked: np.ndarray) -> Candidates:
    """A set goes if a subset of it scores higher, or if its child has no bit left for one of its parents."""
    p, count = sets[ranked[-1], 0] + 1, 0
    rows, masks, weights = np.empty(len(sets), np.int64), np.empty(len(sets), np.int64), np.empty(len(sets))
    first, bits = np.zeros(p + 1, np.int64), np.zeros(p, np.int64)
    parents = np.zeros((p, 1 + _BITS), np.int64)
    for row in ranked:
        child, mask, subsets = sets[row, 0], 0, 0
        used = parents[child, 0]
        for parent in sets[row, 1:]:
            if parent < 0:
                break
            if not (0 < bits[parent] <= used and parents[child, bits[parent]] == parent):
                used += 1
                bits[parent] = min(used, _BITS)
                parents[child, bits[parent]] = parent if used <= _BITS else parents[child, _BITS]
            mask |= 1 << bits[parent] - 1
        for at in range(first[child], count):
            subsets += masks[at] & ~mask == 0
        if used <= _BITS and not subsets:
            rows[count], masks[count], weights[count], parents[child, 0] = row, mask, scores[row], used
            count += 1
        first[child + 1] = count
    return Candidates(rows, masks, weights, first, parents)


@inner_jit
def earlier(parents: np.ndarray, child: int, positions: np.ndarray, limit: float) -> int:
    """The mask of the child's candidate parents that lie before `limit`."""
    mask = 0
    for bit in range(parents[child, 0]):
        mask |= (positions[parents[child, 1 + bit]] < limit) << bit
    return mask


@inner_jit
def first_fit(masks: np.ndarray, at: int, end: int, allowed: int) -> int:
    """The first set from `at` on whose parents are all allowed, or `end`."""
    while at < end and masks[at] & ~allowed:
        at += 1
    return at


@inner_jit
def bounds(arcs: np.ndarray, node: int, positions: np.ndarray) -> tuple[float, float]:
    """The interval of positions in which the node keeps to `arcs`, which may be an empty array."""
    low, high = 0.0, 1.0
    for other in range(len(arcs)):
        low = max(low, positions[other]) if arcs[other, node] else low
        high = min(high, positions[other]) if arcs[node, other] else high
    return low, high


@cached_jit
def run_chain(
    table: Candidates, arcs: np.ndarray, positions: np.ndarray, heats: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(sweep, response) each: the positions after each sweep, and the best sets as rows of the cache.

    Args:
        arcs: (parent, child) bool: the pairs whose order is fixed. It may be empty.
        positions: Where the chain starts. They are moved in place.
        heats: A sweep gives every response a step, under the weights to the power of its heat.
        uniforms: (sweep, response).
    """
    rows, masks, scores, first, parents = table
    p = len(positions)
    trace, visits = np.empty((len(heats), p)), np.empty((len(heats), p), np.int64)
    before, best, other_best = np.empty(p, np.int64), np.empty(p, np.int64), np.empty(p, np.int64)
    breaks, steps, links = np.empty(2 * p + 2), np.empty(2 * p + 2), np.empty((p, 2 * p), np.int64)
    users = np.zeros(p, np.int64)  # how many children may take each response; `links` has them and its bits
    for child in range(p):
        before[child] = earlier(parents, child, positions, positions[child])
        best[child] = first_fit(masks, first[child], first[child + 1], before[child])
        for bit in range(parents[child, 0]):
            node = parents[child, 1 + bit]
            links[node, 2 * users[node]], links[node, 2 * users[node] + 1] = child, bit
            users[node] += 1
    for sweep in range(len(heats)):
        for node in range(p):
            # The log weight steps down where the node passes a child that would take it,
            count = 0
            for k in range(users[node]):
                child, bit = links[node, 2 * k], 1 << links[node, 2 * k + 1]
                now = changed = best[child]
                if masks[now] & bit:
                    changed = first_fit(masks, now, first[child + 1] - 1, before[child] ^ bit)
                elif not before[child] & bit:
                    changed = first_fit(masks, first[child], now, before[child] ^ bit)
                other_best[k], breaks[count] = changed, positions[child]
                steps[count] = -abs(scores[now] - scores[changed])
                count += changed != now
            # and up where it passes the last parent of a better set of its own.
            at = first[node]
            while True:
                latest = -1.0
                for bit in range(parents[node, 0]):
                    latest = max(latest, positions[parents[node, 1 + bit]] - 2 * (~masks[at] >> bit & 1))
                lesser = first_fit(masks, at + 1, first[node + 1], earlier(parents, node, positions, latest))
                if lesser == first[node + 1]:
                    break
                breaks[count], steps[count], at = latest, scores[at] - scores[lesser], lesser
                count += 1

            low, high = bounds(arcs, node, positions)
            new = drawn_position(breaks, steps, count, low, high, heats[sweep], uniforms[sweep, node])
            positions[node] = new
            before[node] = earlier(parents, node, positions, new)
            best[node] = first_fit(masks, first[node], first[node + 1], before[node])
            for k in range(users[node]):
                child, bit = links[node, 2 * k], links[node, 2 * k + 1]
                if (new < positions[child]) != before[child] >> bit & 1:
                    before[child], best[child] = before[child] ^ 1 << bit, other_best[k]
        for node in range(p):
            trace[sweep, node], visits[sweep, node] = positions[node], rows[best[node]]
    return trace, visits


@inner_jit
def drawn_position(
    breaks: np.ndarray, steps: np.ndarray, count: int, low: float, high: float, heat: float, uniform: float
) -> float:
    """Invert at `uniform` a piecewise constant density on (low, high), raised to the power `heat`.

    Its log changes by `steps` at the first `count` `breaks`. They get sorted, and the steps are lost.
    """
    for k in range(count):
        place, step, at = min(max(breaks[k], low), high), steps[k], k
        while at and breaks[at - 1] > place:
            breaks[at], steps[at] = breaks[at - 1], steps[at - 1]
            at -= 1
        breaks[at], steps[at] = place, step
    breaks[count], level, top, left = high, 0.0, -np.inf, low
    for k in range(count + 1):  # each step becomes the level before its break
        level, steps[k] = level + steps[k], level
        top, left = max(top, steps[k]) if breaks[k] > left else top, breaks[k]
    mass, left = 0.0, low
    for k in range(count + 1):
        exponent = min(heat * (steps[k] - top), 0.0)
        steps[k] = (breaks[k] - left) * math.exp(exponent) if exponent > -30 else 0.0
        mass, left = mass + steps[k], breaks[k]
    rest, left, k = uniform * mass, low, 0
    while k < count and rest >= steps[k]:
        rest, left, k = rest - steps[k], breaks[k], k + 1
    return left + (breaks[k] - left) * min(max(rest / (steps[k] + 1e-300), 1e-6), 1 - 1e-6)


def best_sets(table: Candidates, positions: np.ndarray) -> np.ndarray:
    """(order, child): rows of the cache, for each order of (order, response) positions or places."""
    return _best_sets(table, positions.astype(float))


@cached_jit
def _best_sets(table: Candidates, positions: np.ndarray) -> np.ndarray:
    best = np.empty(positions.shape, np.int64)
    for k in range(len(positions)):
        for child in range(positions.shape[1]):
            allowed = earlier(table.parents, child, positions[k], positions[k, child])
            at = first_fit(table.masks, table.first[child], table.first[child + 1], allowed)
            best[k, child] = table.rows[at]
    return best


def places_of(positions: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(positions, axis=-1), axis=-1).astype(np.int32)


def positions_of(places: np.ndarray) -> np.ndarray:
    return (places + 0.5) / places.shape[-1]


def random_positions(arcs: np.ndarray, p: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, p) positions that keep to the transitive `arcs`.

    A response has more incoming arcs than any of its ancestors, so ranking by that number keeps to them.
    """
    positions = rng.random((count, p))
    if len(arcs):
        bound = np.flatnonzero((arcs | arcs.T).any(axis=1))
        drawn = positions[:, bound]
        places = places_of(arcs.sum(axis=0)[bound] + drawn)
        positions[:, bound] = np.take_along_axis(np.sort(drawn), places, axis=1)
    return positions
