"""Samples given what was seen, by sequential Monte Carlo over the noises (Del Moral, Doucet and Jasra, 2006).

A particle holds independent normals for the seen responses and their ancestors. It runs down the graph, and a
seen response weighs it by the chance of an interval around its value, given the parents and the earlier
noises, as in the GHK simulator. The weights are tempered, and after each resampling the particles move by
Crank-Nicolson proposals, which keep the normal prior. Only the joint law is used, so arrows may be open.
"""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import log_ndtr, ndtr

from .._errors import InputError
from ..data.messages import listing
from ..draws import Result
from ..stats.censored import truncated_normal
from .equations import set_at
from .forward import Run
from .offsets import Offset

PARTICLES = 32  # the fewest for an individual in a draw
_WINDOW = 0.3  # in typical residuals, on each side of an exact value: knots that nearly tie would give spikes
_KEPT = 0.5  # of the effective sample size, by each step of the tempering
_MOVES, _ACCEPTED = 4, 0.35
_MOST_STEPS = 100


class Condition:
    """One draw's law for some individuals, given the values `seen`, which are in the user's units.

    `start` begins a run, `offsets` come from uniform numbers, and `correlation` is that of the nodes' noises.
    """

    def __init__(
        self,
        result: Result,
        start: Callable[[Offset], Run],
        offsets: Callable[[np.ndarray], Offset],
        seen: Mapping[int, np.ndarray],
        correlation: np.ndarray,
    ) -> None:
        self._result, self._start, self._offsets, self._seen = result, start, offsets, seen
        run = start(lambda _: 0.0)
        above, every = run.ancestry(seen), run.ancestry(range(len(result.problem.data.given_responses)))
        self._order, self._above = list(above | every), len(above)
        self._root = np.linalg.cholesky(correlation[np.ix_(self._order, self._order)])

    def sampled(self, shape: tuple[int, int], rng: np.random.Generator) -> tuple[Run, Offset]:
        """A run of (individual, sample), and its offsets."""
        normal = self._particles(shape[0], max(shape[1], PARTICLES), rng)
        normal = normal[..., rng.permutation(normal.shape[2])[: shape[1]]]
        below = rng.standard_normal((len(self._order) - self._above, *shape))
        return self._run(np.r_[normal, below])[0], self._offsets(ndtr(normal[0]))

    def _particles(self, individuals: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """(1 + node, individual, particle). The first normal chooses the offsets."""
        normal = rng.standard_normal((1 + self._above, individuals, count))
        likelihood, each = self._run(normal)[1], np.arange(individuals)[:, None]
        left, step = np.ones((individuals, 1)), np.full((individuals, 1), 0.8)
        for _ in range(_MOST_STEPS):
            rise = _rise(likelihood, left)
            chosen, left = _resampled(_weights(likelihood * rise), rng), left - rise
            normal, likelihood = normal[:, each, chosen], likelihood[each, chosen]
            for _ in range(_MOVES):
                proposed = np.sqrt(1 - step**2) * normal + step * rng.standard_normal(normal.shape)
                new = self._run(proposed)[1]
                taken = (1 - left) * (likelihood - new) <= rng.exponential(size=new.shape)
                normal, likelihood = np.where(taken, proposed, normal), np.where(taken, new, likelihood)
                step = np.minimum(step * np.exp(2 * (taken.mean(axis=1, keepdims=True) - _ACCEPTED)), 1)
            if not left.any():
                return normal
        labels = self._result.problem.data.responses[list(self._seen)]
        raise InputError(
            f"The values in given for {listing(labels)} could hardly be seen together under this fit. Check "
            "them, or set one with do=."
        )

    def _run(self, normal: np.ndarray) -> tuple[Run, np.ndarray]:
        """The nodes for which there are normals; and (individual, particle) the log likelihood."""
        offset, innovations = self._offsets(ndtr(normal[0])), normal[1:].copy()
        run, likelihood = self._start(offset), np.zeros(normal.shape[1:])
        for k, node in enumerate(self._order[: len(innovations)]):
            mean, sd = np.tensordot(self._root[k, :k], innovations[:k], 1), self._root[k, k]
            if node not in self._seen:
                run.solve(node, ndtr(mean + sd * innovations[k]))
                continue
            column, noise, knots = run.nodes.source(node)[0], run.equation(node).noise, run.knots(node)
            z, y = set_at(self._result, column, self._seen[node][:, None], offset(node))
            link, window = self._result.problem.maps.links[column], _WINDOW * noise.typical
            low, high = link.interval(y) if link.coarse else (z, z)
            exact = low == high
            low, high = noise.scores(knots, low - exact * window, high + exact * window)
            likelihood += _log_mass((low - mean) / sd, (high - mean) / sd)
            score = truncated_normal(mean, sd, low, high, ndtr(innovations[k]).clip(1e-12, 1 - 1e-12))
            innovations[k], run.y[node] = (score - mean) / sd, y
            run.z[node] = np.where(exact, z, noise.at_scores(knots, score))
        return run, likelihood


def _log_mass(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """log(Phi(high) - Phi(low)), mirrored into the lower tail, where Phi keeps its digits."""
    far, near = log_ndtr(np.minimum(low, -high)), log_ndtr(np.minimum(high, -low))
    return near + np.log(np.maximum(-np.expm1(far - near), 1e-12))


def _weights(logs: np.ndarray) -> np.ndarray:
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _rise(likelihood: np.ndarray, left: np.ndarray) -> np.ndarray:
    """(individual, 1): the most of the power `left` that keeps enough particles, by bisection."""

    def keeps(halvings: np.ndarray) -> np.ndarray:
        squares = np.sum(_weights(likelihood * left / 2**halvings) ** 2, axis=1, keepdims=True)
        return squares * _KEPT * likelihood.shape[1] <= 1

    halvings = np.full(left.shape, 32.0)
    for change in 16 / 2 ** np.arange(7):
        halvings -= change * keeps(halvings - change)
    return left / 2 ** (halvings * ~keeps(0 * halvings))


def _resampled(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(individual, particle) positions, by systematic resampling in each row."""
    count = weights.shape[1]
    ends = (weights.cumsum(axis=1) * count + rng.random((len(weights), 1))).astype(np.intp).clip(max=count)
    ends[:, -1] = count
    return np.repeat(np.arange(weights.size), np.diff(ends, prepend=0).ravel()).reshape(weights.shape) % count
