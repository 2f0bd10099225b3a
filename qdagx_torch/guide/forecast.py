"""Search over orders on forecast scores, which need no pass over the rows. It is compiled for the CPU.

A forecast starts from the child's best scored set that the order allows. It then adds and drops parents
greedily, by the sweep operator on their Gram matrix, as FLOP does (Wienoebst, Henckel and Weichwald, 2025).
That matrix knows only lines. What the pass over the rows saw beyond them, in curves, products and spreads, is
carried along as a difference for each parent. All amounts are in log likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit import cached_jit, inner_jit
from ..stats.sparse_dag import sweep
from .batches import MOST_PARENTS
from .chains import Candidates, bounds, earlier, first_fit

LEAST_PROMISE = 0.3  # as a share of a parent's price
_MOST = 20  # parents and further ones, among which one forecast chooses
_REMEMBERED = 4093  # forecasts; a prime
_MET = 48  # the most unscored sets that a pass reports, for each response


class Evidence(NamedTuple):
    """What is known from the library.

    Attributes:
        gram: (p, p) the correlations of the responses.
        rows: How many there are.
        price, power, sets, codes, names, required: As in `Library`.
        worths, hints, promises: As in `Scored`.
        relevant: (child, parent) bool: whether any forecast for the child can depend on the parent.
    """

    gram: np.ndarray
    rows: float
    price: float
    power: float
    sets: np.ndarray
    codes: np.ndarray
    names: np.ndarray
    required: np.ndarray
    worths: np.ndarray
    hints: np.ndarray
    promises: np.ndarray
    relevant: np.ndarray


class _Work(NamedTuple):
    """Room for one forecast, and a hash table of earlier ones: most moves change no child's choice."""

    matrix: np.ndarray
    keys: np.ndarray
    gains: np.ndarray
    sets: np.ndarray


@inner_jit
def _forecast(
    known: Evidence,
    table: Candidates,
    child: int,
    positions: np.ndarray,
    limit: float,
    work: _Work,
    out: np.ndarray,
) -> float:
    """The child's best score among the parents before `limit`.

    `out` gets the set as a row of `as_array` if it has not been scored, and else a first entry of -1.
    """
    allowed = earlier(table.parents, child, positions, limit)
    at = first_fit(table.masks, table.first[child], table.first[child + 1] - 1, allowed)
    key = row = table.rows[at]
    for k in range(known.hints.shape[1] - 1, -1, -1):
        promising = known.promises[row, k] > max(LEAST_PROMISE * known.price, 0)
        key = 2 * key + (promising and positions[known.hints[row, k]] < limit)
    slot = key % _REMEMBERED
    if work.keys[slot] != key:
        work.keys[slot], work.gains[slot] = key, _gain(known, row, key, work.matrix, work.sets[slot])
    for j in range(len(out)):
        out[j] = work.sets[slot, j]
    return table.scores[at] / known.power + work.gains[slot]


@inner_jit
def _gain(known: Evidence, row: int, offered: int, work: np.ndarray, out: np.ndarray) -> float:
    """Over a scored set, by dropping its parents and adding the hints that have a bit in `offered`."""
    sets, price, child = known.sets, known.price, known.sets[row, 0]
    nodes, seen, linear, matrix = work[0], work[1], work[2], work[3:]
    size, open_, out[0] = 0, False, -1
    while size < MOST_PARENTS and sets[row, size + 1] >= 0:
        nodes[size], seen[size] = sets[row, size + 1], known.worths[row, size]
        open_ |= seen[size] < price
        size += 1
    count = size
    for k in range(known.hints.shape[1]):
        if count < _MOST and offered >> k & 1:
            nodes[count], seen[count] = known.hints[row, k], known.promises[row, k]
            open_ |= seen[count] > price
            count += 1
    if not open_:
        return 0.0

    nodes[count], gained, scale = child, 0.0, max(price, 1.0)
    for i in range(count + 1):
        for j in range(count + 1):
            matrix[i, j] = known.gram[int(nodes[i]), int(nodes[j])]
    for j in range(size):
        sweep(matrix, count + 1, j)
    for step in range(2 * MOST_PARENTS):
        best, most = -1, 1e-6
        for j in range(count):
            inside = matrix[j, j] < 0
            share = matrix[count, j] ** 2 / (matrix[j, j] * matrix[count, count])
            gain = abs(math.log(max(1 - share, 1e-9))) * known.rows / 2
            linear[j] = linear[j] if step else gain
            # As other parents explain a line away, they explain its curves away too.
            gain += (seen[j] - linear[j]) * min(1.0, (gain + scale) / (linear[j] + scale)) - price
            if not (known.required[int(nodes[j]), child] if inside else size == MOST_PARENTS):
                gain = -gain if inside else gain
                best, most = (j, gain) if gain > most else (best, most)
        if best < 0:
            break
        size, gained = size + (-1 if matrix[best, best] < 0 else 1), gained + most
        sweep(matrix, count + 1, best)

    name, size = known.codes[0, child], 0
    for j in range(count):
        if matrix[j, j] < 0:
            name, size = name + known.codes[1, int(nodes[j])], size + 1
            out[size] = int(nodes[j])
    for j in range(size + 1, len(out)):
        out[j] = -1
    low, high = 0, len(known.names) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if known.names[middle] < name else (low, middle)
    if known.names[low] == name:
        return 0.0
    out[0] = child
    return gained


@cached_jit
def reinsert(
    known: Evidence, table: Candidates, arcs: np.ndarray, order: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take each response out of `order` in turn, and put it back where the forecasts plus `noise` are best.

    Returns:
        The sets met on the way that have not been scored, as from `as_array`.
        For each, (2,): how far the best order that needs it falls short, and what the edges are worth that
        this order turns.
    """
    p, width = len(order), 1 + MOST_PARENTS
    positions, current, keys = np.empty(p), np.empty(p), np.full(_REMEMBERED, -1)
    work = _Work(
        np.empty((_MOST + 5, _MOST + 4)), keys, np.empty(len(keys)), np.empty((len(keys), width), np.int32)
    )
    own, other, losses, totals = np.empty(p), np.empty(p), np.empty(p), np.empty(p)
    met, others = np.empty((2, p, width), np.int32), np.empty(p, np.int64)
    found, shortfalls, count = np.empty((_MET * p, width), np.int32), np.zeros((_MET * p, 2)), 0
    for place in range(p):
        positions[order[place]] = (place + 0.5) / p
    for child in range(p):
        current[child] = _forecast(known, table, child, positions, positions[child], work, found[count])
    for node in range(p):
        # Gap k lies before others[k]. `losses` sums what those before it lose without the node.
        old, (low, high) = int(positions[node] * p), bounds(arcs, node, positions)
        for k in range(p - 1):
            others[k] = order[k + (k >= old)]
        start = 0
        while start < p - 1 and positions[others[start]] <= low:
            start += 1
        limit = positions[others[start - 1]] + 0.1 / p if start else 0.0
        own[start], losses[start] = _forecast(known, table, node, positions, limit, work, met[0, start]), 0.0
        stop = start
        while stop < p - 1 and positions[others[stop]] < high:
            passed, k = others[stop], stop
            own[k + 1], other[k], met[0, k + 1, 0], met[1, k, 0] = own[k], current[passed], -1, -1
            if known.relevant[node, passed]:
                limit = positions[passed] + 0.1 / p
                own[k + 1] = _forecast(known, table, node, positions, limit, work, met[0, k + 1])
            if known.relevant[passed, node]:
                positions[node] = 2.0 if k >= old else -1.0
                other[k] = _forecast(known, table, passed, positions, positions[passed], work, met[1, k])
            losses[k + 1] = losses[k] + (current[passed] - other[k]) * (1 if k >= old else -1)
            stop += 1
        new, top = start, -np.inf
        for k in range(start, stop + 1):
            totals[k] = own[k] - losses[k]
            new, top = (k, totals[k] + noise[k + node]) if totals[k] + noise[k + node] > top else (new, top)

        # Walking in from either end, `needs` is the best gap so far: all of them need a passed child's set.
        for side in range(2):
            needs = stop if side else start
            for distance in range(stop - old if side else old - start):
                k = stop - distance if side else start + distance
                needs = k if totals[k] >= totals[needs] else needs
                for kind in range(2):
                    gap, at = (needs, k - side) if kind else (k, k)
                    moved = other[at] != current[others[at]] if kind else k == start or own[k] != own[k - 1]
                    if met[kind, at, 0] >= 0 and moved and count < len(found) - p:
                        for j in range(width):
                            found[count, j] = met[kind, at, j]
                        shortfalls[count, 0] = totals[new] - totals[gap]
                        shortfalls[count, 1] = losses[gap] - losses[old] if side else own[old] - own[gap]
                        count += 1

        for k in range(min(old, new), max(old, new)):
            current[others[k]] = other[k]
        current[node] = own[new]
        for k in range(p):
            order[k] = node if k == new else others[k - (k > new)]
            positions[order[k]] = (k + 0.5) / p
    for child in range(p):
        _forecast(known, table, child, positions, positions[child], work, found[count])
        count += found[count, 0] >= 0
    return found[:count], shortfalls[:count]
