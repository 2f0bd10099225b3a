"""Directions in a fit that has no posterior over orders: each chain is a vote."""

import numpy as np

from ..direction.orders import SETTLED
from ..draws import Result
from .summaries import chain_means

_Z = 1.96
_DISAGREE = "the chains disagree on the direction"
_TOO_FEW = "too few chains hold the pair to settle its direction"


def voted_directions(
    result: Result, by_chain: np.ndarray, counts: np.ndarray, first: np.ndarray, second: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns of an edge table that say which way some pairs point.

    Args:
        by_chain: (chain, parent, child): the share of the chain's draws in which the edge is on.
        counts: (parent, child): the number of such draws, over all chains.
    """
    weighted = _direction_weights(result, by_chain, counts)
    forward = weighted[first, second] >= weighted[second, first]
    parent, child = np.where(forward, first, second), np.where(forward, second, first)
    direction = weighted[parent, child] / (weighted[parent, child] + weighted[child, parent])
    low = _lower_bound(direction, by_chain[:, parent, child] + by_chain[:, child, parent])
    low[~result.problem.constraints.allowed[child, parent]] = 1
    return {
        "parent": parent,
        "child": child,
        "direction_probability": direction,
        "direction_low": low,
        "reason": np.select([direction < SETTLED, low <= 0.5], [_DISAGREE, _TOO_FEW], ""),
    }


def _direction_weights(result: Result, by_chain: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(parent, child): `counts`, with most of the luck of the guides' last draws taken out.

    In a fit of format 1, a level follows one draw of its guide, so 16 chains are only 16 votes on a
    direction. But all the guides' draws tell how often each way should have come up. So where chains were
    sent both ways, their counts are reweighted to those shares (post-stratification). A pair's total stays.
    """
    if result.guide is None:
        return counts
    sent = result.arcs & ~result.problem.constraints.arcs
    following = (by_chain * sent).sum(axis=0) * result.settings.draws
    due = (
        chain_means(result.guide, 0, of_share=False).sum(axis=0) * following / np.maximum(sent.sum(axis=0), 1)
    )
    share = np.divide(due, due + due.T, out=np.zeros_like(due), where=(both := (due > 0) & (due.T > 0)))
    return np.where(both, counts - following + share * (following + following.T), counts)


def _lower_bound(direction: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Wilson's 95% lower bound on each direction's probability. `joined` is (chain, pair).

    A chain seldom turns an edge, and never against its guide, so it is one vote however many draws it has.
    """
    votes = joined.sum(axis=0) ** 2 / (joined**2).sum(axis=0)  # Kish's effective number
    spread = _Z * np.sqrt(direction * (1 - direction) / votes + (_Z / (2 * votes)) ** 2)
    return (direction + _Z**2 / (2 * votes) - spread) / (1 + _Z**2 / votes)
