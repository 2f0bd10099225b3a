"""Orders for methods that need one. An order lists column positions, causes first."""

from collections.abc import Sequence

import numpy as np

from qdagx_torch import InputError


def misspecified_order(order: Sequence[int], kendall: float, seed: int) -> list[int]:
    """A uniform draw among the permutations whose Kendall's tau with `order` is nearest to `kendall`."""
    if not -1 <= kendall <= 1:
        raise InputError(f"kendall={kendall!r}: give a rank correlation between -1 and 1.")
    rng, remaining = np.random.default_rng(seed), list(order)
    inversions = round((1 - kendall) * len(order) * (len(order) - 1) / 4)
    # counts[m][k] is the number of permutations of m items that have k inversions, as an exact integer.
    counts = [np.ones(1, dtype=object)]
    for m in range(1, len(order)):
        counts.append(np.convolve(counts[-1], np.ones(m, dtype=object)))
    drawn = []
    for rest in reversed(counts):
        # Taking the item at `skip` puts it before `skip` items that should precede it.
        skips = [skip for skip in range(len(remaining)) if 0 <= inversions - skip < len(rest)]
        ways = rest[inversions - np.array(skips)]
        skip = rng.choice(skips, p=(ways / ways.sum()).astype(float))
        drawn.append(remaining.pop(skip))
        inversions -= skip
    return drawn


def variance_order(y: np.ndarray) -> list[int]:
    """The columns of `y` (n, p) by rising variance: the order that a design gives away if values grow."""
    return np.argsort(y.var(axis=0), kind="stable").tolist()


def order_agreement(order: Sequence[int], graph: np.ndarray) -> float:
    """The share of the edges of `graph` (parent, child) that run forwards in `order`."""
    parents, children = np.nonzero(graph[np.ix_(order, order)])
    return float(np.mean(parents < children))
