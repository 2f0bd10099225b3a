"""Which way each pair points, and how probable it is, in a fit whose chains each run under one order."""

from typing import NamedTuple

import numpy as np

from ..direction.orders import LEANING, REASONS, Doubt, Orders, Shape, larger
from ..draws import Result

_TEXTS = {int(doubt): text for doubt, text in REASONS.items()}
_UNKNOWN = "a later release, which made this fit, left it open"
_SLACK = 0.1  # of one chain: it keeps the odds finite where every draw has the edge


class Arrows(NamedTuple):
    """All are (parent, child). `shown` is true for one way of each pair; the rest are as in `Orders`."""

    shown: np.ndarray
    direction: np.ndarray
    low: np.ndarray
    doubt: np.ndarray

    def ends(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parents and children of some pairs."""
        forward = self.shown[first, second]
        return np.where(forward, first, second), np.where(forward, second, first)

    def reasons(self, parent: np.ndarray, child: np.ndarray) -> np.ndarray:
        return np.array(
            [_TEXTS.get(code, _UNKNOWN) for code in self.doubt[parent, child].tolist()], dtype=str
        )


def scored_arrows(result: Result, orders: Orders) -> Arrows:
    """The directions that the scores and the constraints give, which are the same at every level."""
    allowed = result.problem.constraints.allowed
    fixed = allowed != allowed.T
    direction = np.where(fixed, allowed, orders.direction.astype(float))
    low = np.where(fixed, allowed, orders.low.astype(float))
    return Arrows(larger(direction), direction, low, np.where(fixed, Doubt.NONE, orders.doubt))


def allowing(result: Result) -> np.ndarray:
    """(parent, child): the number of chains in which the edge may be on."""
    return (len(result.arcs) - result.arcs.sum(axis=0).T) * result.problem.constraints.allowed


def level_arrows(result: Result, orders: Orders, counts: np.ndarray) -> Arrows:
    """`scored_arrows`, with each faint pair pointing the way that one level's chains favour.

    `counts` is (parent, child): the number of the level's draws in which the edge is on.
    """
    scored, chains = scored_arrows(result, orders), allowing(result)
    rate = counts / np.maximum(chains, 1)
    # A way that no chain allows has not been tried, so nothing speaks against it.
    compared = (chains > 0) & (chains.T > 0) & (rate + rate.T > 0)
    direction = np.divide(rate, rate + rate.T, out=np.full(rate.shape, 0.5), where=compared)
    faint = scored.doubt == Doubt.FAINT
    return Arrows(
        np.where(faint, larger(rate), scored.shown),
        np.where(faint, direction.clip(1 - LEANING, LEANING), scored.direction),
        np.where(faint, 0, scored.low),
        scored.doubt,
    )


def missed_pairs(orders: Orders) -> np.ndarray:
    """(p, p), symmetric: the pairs whose order was drawn without regard to an edge that a level may see.

    The scores leave them unjoined, whichever comes first. Or they join them by a spread, and leave the
    direction open: a level in the tails sees a spread as a line, but only the right way round.
    """
    missed = (orders.edge < 0.5 * orders.before) | (orders.before == 0)
    spread = (orders.shape & Shape.SPREAD > 0) & (orders.edge > 0.5) & (orders.doubt != Doubt.NONE)
    return (missed & missed.T) | spread | spread.T


def pair_probability(
    result: Result, counts: np.ndarray, chains: np.ndarray, missed: np.ndarray
) -> np.ndarray:
    """The probability that a pair is joined.

    A pair that the scores miss is ordered by chance, so an edge that fits one way only is barred in about
    half the chains. Had the orders seen the edge, they would have moved its way. So the odds of each way,
    among the chains that allow it, are averaged. A way that few chains allow counts only by its plain share.

    Args:
        counts: (2, ...) the number of draws in which the edge is on, each way.
        chains: (2, ...) the number of chains that allow each way.
        missed: (...) as `missed_pairs`.
    """
    total, draws = result.settings.chains, result.settings.draws
    plain, held = counts.sum(axis=0) / (total * draws), counts / draws
    own = chains * held / (np.maximum(chains - held, 0) + _SLACK)
    odds = np.where(chains >= max(2, total / 4), own, held).sum(axis=0) / total
    return np.where(missed, np.maximum(plain, odds / (1 + odds)), plain)
