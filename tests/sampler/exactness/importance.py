"""The posterior on a few nodes, by importance sampling from the prior. No Markov chain is involved."""

from typing import NamedTuple

import numpy as np

from tests.sampler.exactness.reference import acyclic, all_dags, join

_CHUNK = 4000
_THINNING = 0.02


class Posterior(NamedTuple):
    sample: list
    origins: np.ndarray  # (p, draws): which particle each child's draw is. Draws that share one are dependent
    effective: float  # the smallest effective number of particles of any child


def draw_posterior(reference, y, particles, draws, rng):
    """Given the DAG the children are independent, so its probability is a product of their evidences."""
    p = reference.p
    bits = 2 ** np.arange(p)
    pools = [_particles(reference, h, y, particles, rng) for h in range(p)]
    wanted = np.empty((draws, p), int)  # each child's set of parents
    for turn, arcs in enumerate(reference.arcs):
        dags = all_dags(p)
        sets = bits @ dags[acyclic(dags | arcs) & ~(dags & ~reference.allowed).any(axis=(1, 2))]
        mass = np.ones(len(sets))
        for h, (child, weights) in enumerate(pools):
            mass *= np.bincount(child.on @ bits, weights, 2**p)[sets[:, h]]
        own = wanted[turn :: len(reference.arcs)]
        own[:] = sets[rng.choice(len(sets), len(own), p=mass / mass.sum())]

    origins, effective = np.empty((p, draws), int), np.inf
    for h, (child, weights) in enumerate(pools):
        parents, squares = child.on @ bits, 0.0
        for members in np.unique(wanted[:, h]):
            rows, candidates = wanted[:, h] == members, np.flatnonzero(parents == members)
            chances = weights[candidates] / weights[candidates].sum()
            origins[h, rows] = rng.choice(candidates, rows.sum(), p=chances)
            squares += np.sum((rows.mean() * chances) ** 2)
        effective = min(effective, 1 / squares)
    return Posterior([child.take(origins[h]) for h, (child, _) in enumerate(pools)], origins, effective)


def _particles(reference, h, y, count, rng):
    """To save memory, a light particle is kept only by chance, and then weighs the more. That is unbiased."""
    kept, weights, floor = [], [], None
    for _ in range(count // _CHUNK):
        child = reference.draw_child(h, _CHUNK, rng)
        log_weights = reference.power * reference.log_likelihood(h, child, y)
        floor = log_weights.max() + np.log(_THINNING) if floor is None else floor
        weight = np.exp(log_weights - floor)
        rows = rng.random(_CHUNK) < weight
        kept.append(child.take(rows))
        weights.append(np.maximum(weight[rows], 1))
    return join(kept), np.concatenate(weights)
