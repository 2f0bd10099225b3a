"""What the earlier rows of a series tell of a response's noise: its size, and its drift. All values are z."""

from typing import NamedTuple

import numpy as np

from ..model.tuning import SPELL
from ..stats.panels import discounted_sums

_DECAYS = np.array([SPELL, 0.97])[:, None, None]  # from row to row: of the recent sizes, and of the lasting
_LEAST_SIZE = 0.05  # as after a long run of equal values


class Volatility(NamedTuple):
    """In a series, the noise's size is weights' (its recent sizes, all the responses', and its lasting ones).

    Each is an exponentially weighted mean of absolute errors, as in RiskMetrics. The weights sum to 1, so the
    size can leave the fitted range: calm rows say little of how far it may go. Without weights it is 1.
    """

    typical: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, errors: np.ndarray) -> "Volatility":
        """`errors` is (row, response), in the order of time."""
        unfitted = cls(np.nanmean(np.abs(errors), axis=0) + 1e-30, np.zeros(3))
        excess = unfitted.excess(errors).reshape(-1, 1)
        means = _three_means(unfitted.memory(errors)[:, :-1]).reshape(-1, 3)
        scales, lasting = 1 + means.mean(axis=1, keepdims=True), means[:, 2:]
        slopes = np.linalg.lstsq((means[:, :2] - lasting) / scales, (excess - lasting) / scales)[0]
        weights = slopes[:, 0].clip(0)
        weights /= max(weights.sum(), 1)
        return unfitted._replace(weights=np.r_[weights, 1 - weights.sum()])

    def sizes(self, errors: np.ndarray) -> np.ndarray:
        """(row, response), from the rows before each."""
        return self.at(self.memory(errors)[:, :-1])

    def excess(self, errors: np.ndarray) -> np.ndarray:
        """An unknown error counts as a typical one."""
        return np.nan_to_num(np.abs(errors) / self.typical - 1)

    def memory(self, errors: np.ndarray) -> np.ndarray:
        """(2, 1 + row, response): the `recent_means` of the `excess`, and the lasting ones."""
        return np.array([recent_means(self.excess(errors), decay) for decay in _DECAYS.ravel()])

    def after(self, memory: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """One step on, for (2, path, response)."""
        return next_mean(memory, self.excess(errors), _DECAYS)

    def at(self, memory: np.ndarray) -> np.ndarray:
        return np.maximum(1 + _three_means(memory) @ self.weights, _LEAST_SIZE)


def _three_means(memory: np.ndarray) -> np.ndarray:
    recent, lasting = memory
    return np.stack(np.broadcast_arrays(recent, recent.mean(axis=1, keepdims=True), lasting), axis=2)


class Persistence(NamedTuple):
    """In a series, a noise's normal score is slopes' (the last one, their recent mean) + sd * a new one.

    That is what remains of drifts and of lasting factors, which the edges were fitted without.
    """

    slopes: np.ndarray
    sds: np.ndarray

    @classmethod
    def of(cls, scores: np.ndarray) -> "Persistence":
        """`scores` is (row, response), in the order of time."""
        past = np.stack([scores[:-1], recent_means(scores)[1:-1]], axis=2).swapaxes(0, 1)
        slopes = (np.linalg.pinv(past) @ scores[1:].T[..., None])[..., 0].T
        left = scores[1:] - np.einsum("jrk,kj->rj", past, slopes)
        return cls(slopes, left.std(axis=0) / (scores.std(axis=0) + 1e-30))

    def expected(self, last: np.ndarray, recent: np.ndarray) -> np.ndarray:
        return self.slopes[0] * last + self.slopes[1] * recent


def recent_means(values: np.ndarray, decay: float = SPELL) -> np.ndarray:
    """(1 + row, response): exponentially weighted means of the rows before each, and then of all."""
    return (1 - decay) * discounted_sums(np.vstack([values, np.zeros(values.shape[1])]).T, decay).T


def next_mean(recent: np.ndarray, values: np.ndarray, decay: np.ndarray | float = SPELL) -> np.ndarray:
    """One more step of `recent_means`."""
    return decay * recent + (1 - decay) * values
