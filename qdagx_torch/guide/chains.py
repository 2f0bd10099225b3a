"""Markov chains over orders, compiled for the CPU.

An order's weight is the product, over the children, of the summed weights of the child's parent sets that lie
wholly before it. A step takes one response out and puts it back at a place drawn from its exact conditional.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit import cached_jit

NEGLIGIBLE = 8.0  # a set this far below another that is just as possible is left out of a sum
_NOTHING = -1e300
_BITS = 63
_SHARED = -(2**_BITS)  # the sign bit
_FAR, _KNOTS_PER_UNIT = 16, 128
_LOG_SUMS = np.log1p(np.exp(-np.arange(_FAR * _KNOTS_PER_UNIT + 2) / _KNOTS_PER_UNIT))


class Menu(NamedTuple):
    """Parent sets under one weighting of the rows, by child and then best first. One always fits.

    The first 63 responses in a child's sets have a bit each, so that one `and` tells whether an order allows
    a set. Any others share the sign bit, and a set that has it is checked member by member.

    Attributes:
        rows: (set,) where each stands in the library.
        members: (set, most parents + 1), padded with -1.
        masks: (set,) the members' bits.
        scores: (set,) log weights.
        first: (p + 1,) where each child's sets begin.
        named: (p, 64) the response that each of a child's bits stands for, and then -1.
        links: (link + 1, 3) for each parent in turn, the children whose sets hold it: the child, the parent's
            bit or 0, and where those sets begin in `holders`.
        links_first: (p + 1,) where each parent's links begin.
        holders: The sets of each link, best first.
        arcs: (parent, child) bool: pairs whose order is fixed.
        tilts: (first, second) what an order's log weight gains from having a pair so and not the other way.
            It may be empty.
    """

    rows: np.ndarray
    members: np.ndarray
    masks: np.ndarray
    scores: np.ndarray
    first: np.ndarray
    named: np.ndarray
    links: np.ndarray
    links_first: np.ndarray
    holders: np.ndarray
    arcs: np.ndarray
    tilts: np.ndarray = np.zeros((0, 0))


def make_menu(children: np.ndarray, members: np.ndarray, scores: np.ndarray, arcs: np.ndarray) -> Menu:
    """The library's first p sets are those that every order allows."""
    rows = np.flatnonzero(scores >= scores[children] - NEGLIGIBLE)
    rows = rows[np.argsort(-scores[rows])]
    rows = rows[np.argsort(children[rows].astype(np.min_scalar_type(len(arcs))), kind="stable")]
    first = np.searchsorted(children[rows], np.arange(len(arcs) + 1))
    padded = np.full((len(rows), members.shape[1] + 1), -1, np.int32)
    padded[:, :-1] = members[rows]
    held = padded[padded >= 0]
    masks, links, starts = np.zeros(len(rows), np.int64), np.zeros((len(held) + 1, 4), np.int64), first * 0
    starts[1:] = np.bincount(held, minlength=len(arcs)).cumsum()
    holders, named = np.empty(len(held), np.int32), np.full((len(arcs), _BITS + 1), -1, np.int32)
    count = _link(padded, first, starts, masks, links, holders, named)
    links[count] = len(arcs), 0, 0, len(held)
    links = links[np.argsort(links[: count + 1, 3])]
    links_first = np.searchsorted(links[:, 0], np.arange(len(arcs) + 1))
    return Menu(
        rows, padded, masks, scores[rows], first, named, links[:, 1:].copy(), links_first, holders, arcs
    )


@cached_jit
def _link(
    members: np.ndarray, first: np.ndarray, free: np.ndarray, masks: np.ndarray, links: np.ndarray,
    holders: np.ndarray, named: np.ndarray,
) -> int:  # fmt: skip
    """Fill the last four, and count the links, each led by its parent. `free` is where its holders begin."""
    p, count = len(first) - 1, 0
    link_of = np.full(p, -1)
    for child in range(p):
        own = count
        for at in range(first[child], first[child + 1]):
            for parent in members[at]:
                if parent < 0:
                    break
                if link_of[parent] < own:
                    link_of[parent] = count
                    links[count, 0], links[count, 1], links[count, 3] = parent, child, free[parent]
                    if count - own < _BITS:
                        links[count, 2], named[child, count - own] = 1 << (count - own), parent
                    count += 1
                bit = links[link_of[parent], 2]
                masks[at] |= bit if bit else _SHARED
                holders[free[parent]] = at
                free[parent] += 1
    return count


@cached_jit
def _add(a: float, b: float) -> float:
    """log(exp(a) + exp(b)) to within 2e-6, from a table."""
    gap = abs(a - b)
    if gap >= _FAR:
        return max(a, b)
    knot = int(gap * _KNOTS_PER_UNIT)
    return (
        max(a, b) + _LOG_SUMS[knot] + (gap * _KNOTS_PER_UNIT - knot) * (_LOG_SUMS[knot + 1] - _LOG_SUMS[knot])
    )


@cached_jit
def latest(members: np.ndarray, at: int, places: np.ndarray) -> int:
    """The last place that a member of a set has, or -1."""
    last, k = -1, 0
    while members[at, k] >= 0:
        last = max(last, places[members[at, k]])
        k += 1
    return last


@cached_jit
def _late(named: np.ndarray, child: int, places: np.ndarray) -> int:
    """The child's bits for the responses that stand after it."""
    late, k = 0, 0
    while named[child, k] >= 0:
        late |= (1 << k) * (places[named[child, k]] > places[child])
        k += 1
    return late


@cached_jit
def _total(
    members: np.ndarray, masks: np.ndarray, scores: np.ndarray, start: int, stop: int, late: int,
    places: np.ndarray, limit: int,
) -> float:  # fmt: skip
    """The log of the summed weights of the sets that stand before `limit`. `late` marks those that do not."""
    total = least = _NOTHING
    for at in range(start, stop):
        if scores[at] < least:
            break
        if not masks[at] & late and (masks[at] >= 0 or latest(members, at, places) < limit):
            total, least = _add(total, scores[at]), max(least, scores[at] - NEGLIGIBLE)
    return total


@cached_jit
def run_chain(menu: Menu, order: np.ndarray, heats: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """(sweep, response): the places after each sweep. `order` lists the responses, and is moved in place.

    A sweep gives every response a step under the weights to the power of its heat. `uniforms` is (sweep, p).
    """
    _, members, masks, scores, first, named, links, links_first, holders, arcs, tilts = menu
    p, bound = len(order), arcs.any()
    places, trace, late = np.empty(p, np.int32), np.empty((len(heats), p), np.int32), np.empty(p, np.int64)
    totals, with_it, without = np.empty(p), np.empty(p), np.empty(p)
    own, weights, losses = np.empty(p), np.empty(p), np.zeros(p)
    for place in range(p):
        places[order[place]] = place
    for sweep in range(len(heats)):
        for h in range(p):
            late[h] = _late(named, h, places)
            totals[h] = _total(members, masks, scores, first[h], first[h + 1], late[h], places, places[h])
        for node in range(p):
            old = places[node]
            for place in range(old, p - 1):
                order[place] = order[place + 1]
                places[order[place]] = place

            # The total of each child that may take the node, with the node before it and after it.
            for link in range(links_first[node], links_first[node + 1]):
                h, bit, mass = links[link, 0], links[link, 1], _NOTHING
                total, limit, barred, places[node] = totals[h], places[h], late[h] & ~bit, -1
                least = total - NEGLIGIBLE
                for entry in range(links[link, 2], links[link + 1, 2]):
                    at = holders[entry]
                    if scores[at] < least:
                        break
                    if not masks[at] & barred and (masks[at] >= 0 or latest(members, at, places) < limit):
                        mass, least = _add(mass, scores[at]), max(least, scores[at] - NEGLIGIBLE)
                with_it[h] = without[h] = total
                if limit < old:
                    with_it[h] = _add(total, mass)
                elif mass > total - 0.1:  # the difference would have few digits
                    places[node], barred = p, barred | bit
                    without[h] = _total(members, masks, scores, first[h], first[h + 1], barred, places, limit)
                elif mass > _NOTHING:
                    without[h] = total + math.log(1 - math.exp(mass - total))
                losses[limit] = without[h] - with_it[h]

            # The node's own total at each place. `weights` holds the best set that a place allows.
            for place in range(p):
                own[place] = _NOTHING
            earliest = p
            for at in range(first[node], first[node + 1]):
                place = latest(members, at, places) + 1
                while earliest > place:
                    earliest -= 1
                    weights[earliest] = scores[at]
                if scores[at] >= weights[place] - NEGLIGIBLE:
                    own[place] = _add(own[place], scores[at])
            for place in range(len(tilts) - 1):
                losses[place] += tilts[order[place], node]
            total, others = _NOTHING, 0.0
            for place in range(p):
                total = own[place] = _add(total, own[place])
                weights[place] = heats[sweep] * (total + others)
                others, losses[place] = others + losses[place], 0.0
            low, high = 0, p - 1
            for place in range((p - 1) * bound):
                low = place + 1 if arcs[order[place], node] else low
                high = min(high, place) if arcs[node, order[place]] else high
            new = _drawn(weights, low, high, uniforms[sweep, node])

            for place in range(p - 1, new, -1):
                order[place] = order[place - 1]
                places[order[place]] = place
            order[new], places[node], totals[node] = node, new, own[new]
            for link in range(links_first[node], links_first[node + 1]):
                h, bit = links[link, 0], links[link, 1]
                totals[h] = with_it[h] if places[h] > new else without[h]
                late[h] = late[h] & ~bit if places[h] > new else late[h] | bit
            late[node] = _late(named, node, places)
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
            weight = math.exp(last - best) if last > best - _FAR else 0.0
        mass += weight
        log_weights[place] = mass
    for place in range(low, high):
        if uniform * mass < log_weights[place]:
            return place
    return high


@cached_jit
def set_shares(menu: Menu, trace: np.ndarray) -> np.ndarray:
    """(set,): each set's probability given an order, averaged over the orders of `trace`."""
    _, members, masks, scores, first, named = menu[:6]
    shares = np.zeros(len(scores))
    for places in trace:
        for h in range(len(places)):
            late = _late(named, h, places)
            total = _total(members, masks, scores, first[h], first[h + 1], late, places, places[h])
            for at in range(first[h], first[h + 1]):
                if scores[at] < total - NEGLIGIBLE:
                    break
                if not masks[at] & late and (masks[at] >= 0 or latest(members, at, places) < places[h]):
                    shares[at] += math.exp(scores[at] - total) / len(trace)
    return shares


@cached_jit
def drawn_sets(menu: Menu, trace: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """(order, child): a row of the library, drawn given each order. A uniform of 0 gives the best set."""
    rows, members, masks, scores, first, named = menu[:6]
    drawn = np.empty(trace.shape, np.int64)
    for k, places in enumerate(trace):
        for h in range(len(places)):
            late = _late(named, h, places)
            total = _total(members, masks, scores, first[h], first[h + 1], late, places, places[h])
            mass = 0.0
            for at in range(first[h], first[h + 1]):
                if scores[at] < total - NEGLIGIBLE:
                    break
                if not masks[at] & late and (masks[at] >= 0 or latest(members, at, places) < places[h]):
                    drawn[k, h] = rows[at]
                    mass += math.exp(scores[at] - total)
                    if mass > uniforms[k, h]:
                        break
    return drawn


def random_order(arcs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One that keeps to the arcs. They are transitive, so more of them enter a response than its causes."""
    order = rng.permutation(len(arcs)).astype(np.int32)
    bound = (arcs | arcs.T)[order].any(axis=1)
    order[bound] = order[bound][np.argsort(arcs.sum(axis=0)[order[bound]], kind="stable")]
    return order
