"""Markov chains over orders, compiled for the CPU.

An order's weight is the product, over the children, of the summed weights of the child's parent sets that lie
wholly before it. A step takes one response out and puts it back at a place drawn from its exact conditional.
"""

import math
from typing import NamedTuple

import numpy as np

from .._cpu import cached_jit

NEGLIGIBLE = 8.0  # a set this far below another that is just as possible is left out of a sum
_NOTHING = -1e300


class Menu(NamedTuple):
    """Parent sets under one weighting of the rows, by child and then best first. Each has its empty set.

    Attributes:
        rows: (set,) where each stands in the library.
        members: (set, most parents + 1), padded with -1.
        scores: (set,) log weights.
        first: (p + 1,) where each child's sets begin.
        holders, holders_first: The sets that hold each response, in order, and where each response's begin.
        runs: For each entry of `holders`, where the entries of the same child end.
        children: (set,).
        arcs: (parent, child) bool: pairs whose order is fixed.
    """

    rows: np.ndarray
    members: np.ndarray
    scores: np.ndarray
    first: np.ndarray
    holders: np.ndarray
    holders_first: np.ndarray
    runs: np.ndarray
    children: np.ndarray
    arcs: np.ndarray


def make_menu(children: np.ndarray, members: np.ndarray, scores: np.ndarray, arcs: np.ndarray) -> Menu:
    """The library's first p sets are the empty ones."""
    rows = np.flatnonzero(scores >= scores[children] - NEGLIGIBLE)
    rows = rows[np.argsort(-scores[rows])]
    return Menu._make((*_arranged(rows, children, members, scores, len(arcs)), arcs))


@cached_jit
def _arranged(
    rows: np.ndarray, children: np.ndarray, members: np.ndarray, scores: np.ndarray, p: int
) -> tuple:
    first, holders_first = np.zeros(p + 1, np.int64), np.zeros(p + 1, np.int64)
    for row in rows:
        first[children[row] + 1] += 1
        for member in members[row]:
            if member >= 0:
                holders_first[member + 1] += 1
    for node in range(p):
        first[node + 1] += first[node]
        holders_first[node + 1] += holders_first[node]
    count, width = len(rows), members.shape[1]
    placed, own, owners = np.empty(count, np.int64), np.empty(count), np.empty(count, np.int32)
    padded, free = np.full((count, width + 1), -1, np.int32), first.copy()
    for row in rows:
        at = free[children[row]]
        free[children[row]] += 1
        placed[at], own[at], owners[at] = row, scores[row], children[row]
        for k in range(width):
            padded[at, k] = members[row, k]
    holders, free = np.empty(holders_first[p], np.int32), holders_first.copy()
    for at in range(count):
        for member in padded[at]:
            if member >= 0:
                holders[free[member]] = at
                free[member] += 1
    runs = np.empty(len(holders), np.int32)
    for node in range(p):
        end = holders_first[node + 1]
        for k in range(end - 1, holders_first[node] - 1, -1):
            if k + 1 < end and owners[holders[k]] != owners[holders[k + 1]]:
                end = k + 1
            runs[k] = end
    return placed, padded, own, first, holders, holders_first, runs, owners


@cached_jit
def _add(a: float, b: float) -> float:
    high, low = max(a, b), min(a, b)
    return high if low < high - 40 else high + math.log1p(math.exp(low - high))


@cached_jit
def latest(members: np.ndarray, at: int, places: np.ndarray) -> int:
    """The last place that a member of a set has, or -1."""
    last, k = -1, 0
    while members[at, k] >= 0:
        last = max(last, places[members[at, k]])
        k += 1
    return last


@cached_jit
def _total(
    members: np.ndarray, scores: np.ndarray, start: int, stop: int, places: np.ndarray, limit: int
) -> float:
    """The log of the summed weights of those sets whose members all stand before `limit`."""
    best, mass = _NOTHING, 0.0
    for at in range(start, stop):
        if scores[at] < best - NEGLIGIBLE:
            break
        if latest(members, at, places) < limit:
            best = max(best, scores[at])
            mass += math.exp(scores[at] - best)
    return best + math.log(mass)


@cached_jit
def run_chain(menu: Menu, order: np.ndarray, heats: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """(sweep, response): the places after each sweep. `order` lists the responses, and is moved in place.

    A sweep gives every response a step under the weights to the power of its heat. `uniforms` is (sweep, p).
    """
    _, members, scores, first, holders, holders_first, runs, children, arcs = menu
    p = len(order)
    places, trace = np.empty(p, np.int32), np.empty((len(heats), p), np.int32)
    totals, with_it, without = np.empty(p), np.empty(p), np.empty(p)
    own, weights = np.empty(p), np.empty(p)
    for place in range(p):
        places[order[place]] = place
    for sweep in range(len(heats)):
        for node in range(p):
            totals[node] = _total(members, scores, first[node], first[node + 1], places, places[node])
        for node in range(p):
            old = places[node]
            for place in range(old, p - 1):
                order[place] = order[place + 1]
                places[order[place]] = place

            # Every other child's total, with the node before it and after it.
            for other in range(p):
                with_it[other] = without[other] = totals[other]
            k = holders_first[node]
            while k < holders_first[node + 1]:
                child, mass = children[holders[k]], _NOTHING
                places[node] = -1
                for entry in range(k, runs[k]):
                    at = holders[entry]
                    if scores[at] < max(totals[child], mass) - NEGLIGIBLE:
                        break
                    if latest(members, at, places) < places[child]:
                        mass = _add(mass, scores[at])
                if places[child] < old:
                    with_it[child] = _add(totals[child], mass)
                elif mass < totals[child] - 0.5:
                    without[child] = totals[child] + math.log1p(-math.exp(max(mass - totals[child], -40.0)))
                else:  # the difference would have few digits
                    places[node] = p
                    without[child] = _total(
                        members, scores, first[child], first[child + 1], places, places[child]
                    )
                k = runs[k]

            # The node's own total at each place. `weights` holds the best set that a place allows.
            for place in range(p):
                own[place] = weights[place] = _NOTHING
            earliest = p
            for at in range(first[node], first[node + 1]):
                place = latest(members, at, places) + 1
                while earliest > place:
                    earliest -= 1
                    weights[earliest] = scores[at]
                if scores[at] >= weights[place] - NEGLIGIBLE:
                    own[place] = _add(own[place], scores[at])
            low, high, others = 0, p - 1, 0.0
            for place in range(p):
                if place:
                    other = order[place - 1]
                    own[place] = _add(own[place - 1], own[place])
                    others += without[other] - with_it[other]
                    low = place if arcs[other, node] else low
                    high = min(high, place - 1) if arcs[node, other] else high
                weights[place] = heats[sweep] * (own[place] + others)
            new = _drawn(weights, low, high, uniforms[sweep, node])

            for place in range(p - 1, new, -1):
                order[place] = order[place - 1]
                places[order[place]] = place
            order[new], places[node] = node, new
            for other in range(p):
                totals[other] = with_it[other] if places[other] > new else without[other]
            totals[node] = own[new]
        for node in range(p):
            trace[sweep, node] = places[node]
    return trace


@cached_jit
def _drawn(log_weights: np.ndarray, low: int, high: int, uniform: float) -> int:
    """A place from `low` to `high`. The weights are overwritten."""
    best, mass = _NOTHING, 0.0
    for place in range(low, high + 1):
        best = max(best, log_weights[place])
    last, weight = _NOTHING, 0.0
    for place in range(low, high + 1):
        if log_weights[place] != last:
            last = log_weights[place]
            weight = math.exp(max(last - best, -700.0))
        mass += weight
        log_weights[place] = mass
    for place in range(low, high):
        if uniform * mass < log_weights[place]:
            return place
    return high


@cached_jit
def set_shares(menu: Menu, trace: np.ndarray) -> np.ndarray:
    """(set,): each set's probability given an order, averaged over the orders of `trace`."""
    members, scores, first = menu.members, menu.scores, menu.first
    shares = np.zeros(len(scores))
    for places in trace:
        for child in range(len(places)):
            total = _total(members, scores, first[child], first[child + 1], places, places[child])
            for at in range(first[child], first[child + 1]):
                if scores[at] < total - NEGLIGIBLE:
                    break
                if latest(members, at, places) < places[child]:
                    shares[at] += math.exp(scores[at] - total) / len(trace)
    return shares


@cached_jit
def drawn_sets(menu: Menu, trace: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """(order, child): a row of the library, drawn given each order. A uniform of 0 gives the best set."""
    members, scores, first = menu.members, menu.scores, menu.first
    drawn = np.empty(trace.shape, np.int64)
    for k, places in enumerate(trace):
        for child in range(len(places)):
            total = _total(members, scores, first[child], first[child + 1], places, places[child])
            mass = 0.0
            for at in range(first[child], first[child + 1]):
                if scores[at] < total - NEGLIGIBLE:
                    break
                if latest(members, at, places) < places[child]:
                    drawn[k, child] = menu.rows[at]
                    mass += math.exp(scores[at] - total)
                    if mass > uniforms[k, child]:
                        break
    return drawn


def random_order(arcs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One that keeps to the arcs. They are transitive, so more of them enter a response than its causes."""
    order = rng.permutation(len(arcs)).astype(np.int32)
    bound = (arcs | arcs.T)[order].any(axis=1)
    order[bound] = order[bound][np.argsort(arcs.sum(axis=0)[order[bound]], kind="stable")]
    return order
