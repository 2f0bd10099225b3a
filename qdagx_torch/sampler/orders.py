"""Draw the order in which a guide starts.

Moves on single edges cannot undo a tangle of wrong directions, because every step out of it is worse. Moving
a node to another place in an order, with all parents chosen afresh, can. That is affordable under a stand-in
for the guide's posterior: stepwise least squares, with the residual judged by the guide's noise laws. Each
chain runs its own annealed Gibbs sampler on orders. This only picks a starting point; it changes no
posterior.
"""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .candidates import BINS, FEATURES, REACH, Candidates, candidates_of
from .cpu import cached_jit, thread_count
from .problem import Problem
from .streams import chain_key

CACHE_BITS = 12
_SIZE = FEATURES + 1
_FIRST_HEAT, _LAST_HEAT = 0.2, 2.0  # the guide adds the posterior's own spread, so end colder than 1
_NODES_PER_STRETCH = 400


@cached_jit
def _stepwise(gram: np.ndarray, costs: np.ndarray, allowed: int, weight: float, swept: np.ndarray) -> int:
    """Add or drop the best feature while that pays, by the sweep operator. Returns the set chosen.

    `swept` then holds their coefficients in its last row, and the residual sum of squares in its corner.
    """
    for a in range(_SIZE):
        for b in range(_SIZE):
            swept[a, b] = gram[a, b]
    chosen = 0
    for _ in range(2 * FEATURES):
        left, best, best_gain = swept[FEATURES, FEATURES] + 1e-9, -1, 1e-6
        for k in range(FEATURES):
            inside = chosen >> k & 1
            if inside or (allowed >> k & 1 and swept[k, k] > 1e-5):
                share = swept[FEATURES, k] ** 2 / swept[k, k] / left  # negative for a feature inside
                if inside or weight * share > costs[k] * (1 - share):  # else the logarithm cannot pay
                    gain = -weight * math.log(max(1 - share, 1e-12)) + (costs[k] if inside else -costs[k])
                    if gain > best_gain:
                        best, best_gain = k, gain
        if best < 0:
            break
        inverse, sign = 1 / swept[best, best], -1.0 if chosen >> best & 1 else 1.0
        pivot = swept[best].copy()
        for a in range(_SIZE):
            factor = pivot[a] * inverse
            for b in range(_SIZE):
                swept[a, b] -= factor * pivot[b]
        for a in range(_SIZE):
            swept[a, best] = swept[best, a] = sign * pivot[a] * inverse
        swept[best, best] = -inverse
        chosen ^= 1 << best
    return chosen


@cached_jit
def _evidence(c: Candidates, child: int, allowed: int, swept: np.ndarray) -> float:
    """The stand-in for the child's log evidence, given the features that its predecessors allow."""
    rows = c.values.shape[2]
    chosen = _stepwise(c.gram[child], c.costs[child], allowed, c.power * rows / 2, swept)
    residual, cost = c.values[child, FEATURES].copy(), 0.0
    for k in range(FEATURES):
        if chosen >> k & 1:
            cost += c.costs[child, k]
            coefficient, feature = np.float32(swept[FEATURES, k]), c.values[child, k]
            for i in range(rows):
                residual[i] -= coefficient * feature[i]
    sd = math.sqrt(max(swept[FEATURES, FEATURES], 1e-9) / rows)
    bins_per_unit = (BINS - 1) / (2 * REACH * sd)
    sums = np.zeros(len(c.log_priors), np.float32)
    for i in range(rows):
        place = int(min(max(residual[i] * bins_per_unit + BINS / 2, 0), BINS - 1))
        for law in range(len(sums)):
            sums[law] += c.log_densities[place, law]
    best, mass = -np.inf, 0.0
    for law in range(len(sums)):
        best = max(best, c.power * sums[law] + c.log_priors[law])
    for law in range(len(sums)):
        mass += math.exp(c.power * sums[law] + c.log_priors[law] - best)
    return best + math.log(mass) - c.power * rows * math.log(sd) - cost


@cached_jit
def _shuffle(
    c: Candidates,
    arcs: np.ndarray,
    order: np.ndarray,
    heats: np.ndarray,
    chances: np.ndarray,
    keys: np.ndarray,
    known: np.ndarray,
) -> None:
    """For each heat, redraw every node's place in `order`.

    Args:
        arcs: (parent, child) that the order must respect, and does at the start.
        chances: (heats, p) uniforms.
        keys, known: (p, 2^CACHE_BITS) sets of features, -1 at first, and their evidence.
    """
    p, swept = len(order), np.empty((_SIZE, _SIZE))
    allowed, totals = c.free.copy(), np.empty(p)
    for place in range(p):
        for earlier in order[:place]:
            allowed[order[place]] |= c.bits[order[place], earlier]

    def evidence(child: int, features: int) -> float:
        slot = (features * 0x2545F4914F6CDD1D >> (64 - CACHE_BITS)) & (2**CACHE_BITS - 1)
        if keys[child, slot] != features:
            keys[child, slot], known[child, slot] = features, _evidence(c, child, features, swept)
        return known[child, slot]

    for turn in range(len(heats)):
        for node in range(p):
            others = order[order != node]
            first, last, mine, gained = 0, p - 1, c.free[node], 0.0
            totals[0] = evidence(node, mine)
            for place, other in enumerate(others):  # the node passes `other`
                mine |= c.bits[node, other]
                if c.bits[other, node]:
                    gained += evidence(other, allowed[other] & ~c.bits[other, node])
                    gained -= evidence(other, allowed[other] | c.bits[other, node])
                totals[place + 1] = gained + evidence(node, mine)
                first = place + 1 if arcs[other, node] else first
                last = min(last, place) if arcs[node, other] else last
            weights = np.cumsum(
                np.exp(heats[turn] * (totals[first : last + 1] - totals[first : last + 1].max()))
            )
            chosen = first + (weights < chances[turn, node] * weights[-1]).sum()
            allowed[node], order[chosen] = c.free[node], node
            for place, other in enumerate(others):
                order[place + (place >= chosen)] = other
                if place < chosen:
                    allowed[node] |= c.bits[node, other]
                    allowed[other] &= ~c.bits[other, node]
                else:
                    allowed[other] |= c.bits[other, node]


def search_orders(
    problem: Problem, seed: int, chains: Sequence[int], turns: int
) -> Iterator[np.ndarray | None]:
    """Yields None after each short stretch of work, then the orders as arcs, (chain, parent, child)."""
    candidates, arcs = candidates_of(problem), problem.constraints.arcs
    p, heats = len(arcs), np.geomspace(_FIRST_HEAT, _LAST_HEAT, turns)
    stretch = max(1, _NODES_PER_STRETCH // p)

    def search(chain: int) -> Iterator[np.ndarray]:
        rng = np.random.default_rng(chain_key(seed, None, chain) % 2**64)
        order = np.argsort(arcs.sum(axis=0) + rng.random(p))  # the arcs are transitive, so this respects them
        keys, known = np.full((p, 2**CACHE_BITS), -1), np.zeros((p, 2**CACHE_BITS))
        for start in range(0, turns, stretch):
            some = heats[start : start + stretch]
            _shuffle(candidates, arcs, order, some, rng.random((len(some), p)), keys, known)
            yield order

    places, threads = [], thread_count()
    for start in range(0, len(chains), threads):
        searches = [search(chain) for chain in chains[start : start + threads]]
        for _ in range(0, turns, stretch):
            yield None
            with ThreadPoolExecutor(threads) as pool:
                # It compiles on this thread, where Ctrl-C can stop it.
                orders = list((pool.map if _shuffle.signatures else map)(next, searches))
        places += [np.argsort(order) for order in orders]
    yield np.array([place[:, None] < place for place in places])
