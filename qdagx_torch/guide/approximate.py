"""The order search, on approximate scores that need no pass over the rows. It is compiled for the CPU.

An approximation starts from the child's best scored set that the order allows. It then adds and drops parents
greedily, by the sweep operator on the responses' correlation matrix, as FLOP does (Wienoebst, Henckel and
Weichwald, 2025). A parent with partial correlation r gains -n log(1 - r^2) / 2. Whatever more the full score
credited it with, for curves, products and spreads, is added to that. All amounts are in log likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit import cached_jit, inner_jit
from ..stats.sparse_dag import sweep
from . import tuning
from .batches import MOST_PARENTS
from .chains import Candidates, bounds, drawn_position, earlier, first_fit

AS_CHILD, AS_PARENT = 1, 2

_STEP = 1e-14  # just past a position
_MOST = 20  # parents and further ones, among which one approximation chooses
_REMEMBERED = 4093  # approximations; a prime
_MET = 48  # the most unscored sets that a pass reports, for each response


class SearchInputs(NamedTuple):
    """What the compiled search reads of the `ScoreCache`.

    Attributes:
        gram: (p, p) the correlations of the responses.
        rows: How many there are.
        penalty, power, sets, hash_keys, hashes, required: As in `ScoreCache`.
        parent_gains, additions, addition_gains: As in `Scored`.
        related: (p, p) uint8: `AS_CHILD` if any approximation for the row can depend on the column, plus
            `AS_PARENT` if one for the column can depend on the row.
    """

    gram: np.ndarray
    rows: float
    penalty: float
    power: float
    sets: np.ndarray
    hash_keys: np.ndarray
    hashes: np.ndarray
    required: np.ndarray
    parent_gains: np.ndarray
    additions: np.ndarray
    addition_gains: np.ndarray
    related: np.ndarray


class _Work(NamedTuple):
    """Scratch space for one approximation, and a hash table of earlier ones, since most of them recur."""

    matrix: np.ndarray
    keys: np.ndarray
    gains: np.ndarray
    sets: np.ndarray


@inner_jit
def _approximate_score(
    known: SearchInputs,
    table: Candidates,
    child: int,
    positions: np.ndarray,
    limit: float,
    work: _Work,
    out: np.ndarray,
) -> float:
    """The child's best approximate score, with only the responses before `limit` as parents.

    `out` gets that set as a row of `as_array` if it has not been scored, and else a first entry of -1.
    """
    allowed = earlier(table.parents, child, positions, limit)
    at = first_fit(table.masks, table.first[child], table.first[child + 1] - 1, allowed)
    key = row = table.rows[at]
    for k in range(known.additions.shape[1] - 1, -1, -1):
        promising = known.addition_gains[row, k] > max(tuning.LEAST_GAIN * known.penalty, 0)
        key = 2 * key + (promising and positions[known.additions[row, k]] < limit)
    slot = key % _REMEMBERED
    if work.keys[slot] != key:
        work.keys[slot], work.gains[slot] = key, _gain(known, row, key, work.matrix, work.sets[slot])
    for j in range(len(out)):
        out[j] = work.sets[slot, j]
    return table.scores[at] / known.power + work.gains[slot]


@inner_jit
def _gain(known: SearchInputs, row: int, offered: int, work: np.ndarray, out: np.ndarray) -> float:
    """What stepwise selection gains over the scored set in `row`, or 0 if it ends at a scored set.

    It may drop the set's parents, and add those of its `additions` that have a bit in `offered`. `out` is as
    in `_approximate_score`.
    """
    sets, penalty, child = known.sets, known.penalty, known.sets[row, 0]
    # For each candidate parent: its number, its gain in the full score, and its linear gain at the start.
    nodes, seen, linear, matrix = work[0], work[1], work[2], work[3:]
    size, may_change, out[0] = 0, False, -1
    while size < MOST_PARENTS and sets[row, size + 1] >= 0:
        nodes[size], seen[size] = sets[row, size + 1], known.parent_gains[row, size]
        may_change |= seen[size] < penalty
        size += 1
    count = size
    for k in range(known.additions.shape[1]):
        if count < _MOST and offered >> k & 1:
            nodes[count], seen[count] = known.additions[row, k], known.addition_gains[row, k]
            may_change |= seen[count] > penalty
            count += 1
    if not may_change:
        return 0.0

    nodes[count], gained, scale = child, 0.0, max(penalty, 1.0)
    for i in range(count + 1):
        for j in range(count + 1):
            matrix[i, j] = known.gram[int(nodes[i]), int(nodes[j])]
    for j in range(size):
        sweep(matrix, count + 1, j)
    given, trust = size, 1.0
    for step in range(2 * MOST_PARENTS):
        best, most = -1, 1e-6
        for j in range(count):
            inside = matrix[j, j] < 0
            share = matrix[count, j] ** 2 / (matrix[j, j] * matrix[count, count])
            gain = abs(math.log(max(1 - share, 1e-9))) * known.rows / 2
            linear[j] = linear[j] if step else gain
            # As other parents explain a line away, they explain its curves away too.
            extra = (seen[j] - linear[j]) * min(1.0, (gain + scale) / (linear[j] + scale))
            # The matrix cannot show that two new parents owe their curves or products to the same cause.
            gain += extra * (trust if j >= given and extra > 0 and not inside else 1.0) - penalty
            if not (known.required[int(nodes[j]), child] if inside else size == MOST_PARENTS):
                gain = -gain if inside else gain
                best, most = (j, gain) if gain > most else (best, most)
        if best < 0:
            break
        size, gained = size + (-1 if matrix[best, best] < 0 else 1), gained + most
        trust *= tuning.FADE if matrix[best, best] > 0 else 1.0
        sweep(matrix, count + 1, best)

    # Look the chosen set up among the scored ones, by bisection on its hash.
    hashed, size = known.hash_keys[0, child], 0
    for j in range(count):
        if matrix[j, j] < 0:
            hashed, size = hashed + known.hash_keys[1, int(nodes[j])], size + 1
            out[size] = int(nodes[j])
    for j in range(size + 1, len(out)):
        out[j] = -1
    low, high = 0, len(known.hashes) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if known.hashes[middle] < hashed else (low, middle)
    if known.hashes[low] == hashed:
        return 0.0
    out[0] = child
    return gained


@cached_jit
def reinsert(
    known: SearchInputs, table: Candidates, arcs: np.ndarray, positions: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One sweep of `run_chain`, but on approximate scores. `positions` are moved in place.

    Returns:
        The unscored sets that the orders on the way would need, as from `as_array`.
        For each, (2,): how far the best order that needs it falls short of the chosen one, and the gains of
            the edges which that order reverses.
    """
    p, width, keys = len(positions), 1 + MOST_PARENTS, np.full(_REMEMBERED, -1)
    remembered = np.empty((len(keys), width), np.int32)
    work = _Work(np.empty((_MOST + 5, _MOST + 4)), keys, np.empty(len(keys)), remembered)
    current, moving, other, losses, totals, breaks, steps = np.empty((7, p + 1))
    met, others = np.empty((2, p, width), np.int32), np.empty(p, np.int64)
    found, shortfalls, count = np.empty((_MET * p, width), np.int32), np.zeros((_MET * p, 2)), 0
    for child in range(p):
        current[child] = _approximate_score(known, table, child, positions, positions[child], work, found[0])
    for node in range(p):
        # Only related responses matter. Gap k lies before others[k], and the node is now in gap `old`.
        (low, high), last, old = bounds(arcs, node, positions), 0, 0
        for k in range(p):
            if known.related[node, k] and low < positions[k] < high:
                at, last, old = last, last + 1, old + (positions[k] < positions[node])
                while at and positions[others[at - 1]] > positions[k]:
                    others[at], at = others[at - 1], at - 1
                others[at] = k

        # In gap k the node scores `moving[k]`, and `losses[k]` sums what those before it lose without it.
        # `other[k]` is the score of others[k] once the node has passed it.
        moving[0] = totals[0] = _approximate_score(
            known, table, node, positions, low + _STEP, work, met[0, 0]
        )
        losses[0] = 0.0
        for k in range(last):
            passed, at = others[k], k + 1
            moving[at], other[k], met[0, at, 0], met[1, k, 0] = moving[k], current[passed], -1, -1
            breaks[k] = limit = positions[passed]
            if known.related[node, passed] & AS_CHILD:
                moving[at] = _approximate_score(
                    known, table, node, positions, limit + _STEP, work, met[0, at]
                )
            if known.related[node, passed] & AS_PARENT:
                positions[node] = 2.0 if k >= old else -1.0
                other[k] = _approximate_score(known, table, passed, positions, limit, work, met[1, k])
            losses[at] = losses[k] + (current[passed] - other[k]) * (1 if k >= old else -1)
            totals[at] = moving[at] - losses[at]
            steps[k] = totals[at] - totals[k]
        positions[node], new = drawn_position(breaks, steps, last, low, high, known.power, uniforms[node]), 0
        while new < last and breaks[new] < positions[node]:
            new += 1

        # Walking in from either end, `needs` is the best gap so far: all of them need a passed child's set.
        for side in range(2):
            needs = last * side
            for distance in range(last - old if side else old):
                k = last - distance if side else distance
                needs = k if totals[k] >= totals[needs] else needs
                for kind in range(2):
                    gap, at = (needs, k - side) if kind else (k, k)
                    moved = other[at] != current[others[at]] if kind else not k or moving[k] != moving[k - 1]
                    if met[kind, at, 0] >= 0 and moved and count < len(found) - p:
                        stake = losses[gap] - losses[old] if side else moving[old] - moving[gap]
                        shortfalls[count, 0], shortfalls[count, 1] = totals[new] - totals[gap], stake
                        for j in range(width):
                            found[count, j] = met[kind, at, j]
                        count += 1

        for k in range(min(old, new), max(old, new)):
            current[others[k]] = other[k]
        current[node] = moving[new]
    for child in range(p):
        _approximate_score(known, table, child, positions, positions[child], work, found[count])
        count += found[count, 0] >= 0
    return found[:count], shortfalls[:count]
