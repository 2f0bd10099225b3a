"""Which way each pair points and how surely: by the posterior over orders, or else by the chains' votes.

An arrow is shown as the chains' order has it. If the chains have several orders, as a stored fit's may, it is
shown the likelier way, unless no draw has that. A faint pair, which a level finds and the scores miss, is
then shown as that level's chains favour.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..draws import Result
from ..guide.orders import LEANING, REASONS, SETTLED, Doubt, Orders, Shape, larger
from ..model.problem import Problem
from .strengths import pooled_draws
from .summaries import chain_means, draw_counts

_TEXTS = {int(doubt): text for doubt, text in REASONS.items()}
_UNKNOWN = "a later release, which made this fit, left it open"
_SLACK = 0.1  # of one chain: it keeps the odds finite where every draw has the edge
_Z = 1.96
_DISAGREE = "the chains disagree on the direction"
_TOO_FEW = "too few chains hold the pair to settle its direction"
_LEVELS_DISAGREE = "the levels disagree on the direction"
_COLUMNS = {
    "parent": int,
    "child": int,
    "probability": float,
    "direction_probability": float,
    "direction_open": bool,
    "reason": str,
    "shape": str,
    "levels": int,
    "prevalence": float,
}

_Pair = tuple[int, int]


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

    def within(self, possible: np.ndarray) -> "Arrows":
        """With each pair of which only one way is possible shown that way. One that this turns is open."""
        shown = np.where(possible != possible.T, possible, self.shown)
        outvoted = (shown != self.shown) & (self.doubt == Doubt.NONE)
        return self._replace(shown=shown, doubt=np.where(outvoted, Doubt.OUTVOTED, self.doubt))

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
    arrows = Arrows(larger(direction), direction, low, np.where(fixed, Doubt.NONE, orders.doubt))
    return arrows.within(allowing(result) > 0)


def one_order(result: Result) -> bool:
    """Whether all the chains ran under the same complete order."""
    p = result.arcs.shape[1]
    return bool(result.arcs.all(axis=0).sum() == p * (p - 1) // 2)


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
        np.where(faint & (rate != rate.T), rate > rate.T, scored.shown),
        np.where(faint, direction.clip(1 - LEANING, LEANING), scored.direction),
        np.where(faint, 0, scored.low),
        scored.doubt,
    ).within(counts > 0)


def joined_probability(result: Result, counts: np.ndarray) -> np.ndarray:
    """(p, p), symmetric: the share of a level's draws that join a pair, from its `draw_counts`.

    Chains with several orders place by chance a pair that the scores miss or join by an open spread, so about
    half of them bar an edge that fits one way only. There the odds of each way, among the chains that allow
    it, are averaged. A way that few chains allow counts only by its plain share.
    """
    total, plain = result.settings.chains, (counts + counts.T) / pooled_draws(result)
    if (orders := result.orders) is None or one_order(result):
        return plain
    missed = (orders.edge < 0.5 * orders.before) | (orders.before == 0)
    spread = (orders.shape & Shape.SPREAD > 0) & (orders.edge > 0.5) & (orders.doubt != Doubt.NONE)
    chains, held = allowing(result) * ~spread.T, counts / result.settings.draws
    odds_by_way = np.where(
        chains >= max(2, total / 4), chains * held / (np.maximum(chains - held, 0) + _SLACK), held
    )
    odds = (odds_by_way + odds_by_way.T) / total
    return np.where((missed & missed.T) | spread | spread.T, np.maximum(plain, odds / (1 + odds)), plain)


def level_directions(
    result: Result, level: int, first: np.ndarray, second: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns of an edge table that say which way some pairs point."""
    if result.orders is None:
        parent, child, direction, low, reason = _votes(result, level, first, second)
    else:
        arrows = level_arrows(result, result.orders, draw_counts(result, level))
        parent, child = ends = arrows.ends(first, second)
        direction, low, reason = arrows.direction[ends], arrows.low[ends], arrows.reasons(*ends)
    return dict(parent=parent, child=child, direction_probability=direction, direction_low=low, reason=reason)


def _votes(result: Result, level: int, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    """In a fit that has no posterior over orders, each chain is a vote."""
    by_chain, counts = chain_means(result.levels, level, of_share=False), draw_counts(result, level)
    forward = counts[first, second] >= counts[second, first]
    parent, child = np.where(forward, first, second), np.where(forward, second, first)
    direction = counts[parent, child] / (counts[parent, child] + counts[child, parent])
    low = _lower_bound(direction, by_chain[:, parent, child] + by_chain[:, child, parent])
    low[~result.problem.constraints.allowed[child, parent]] = 1
    return (
        parent,
        child,
        direction,
        low,
        np.select([direction < SETTLED, low <= 0.5], [_DISAGREE, _TOO_FEW], ""),
    )


def _lower_bound(direction: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Wilson's 95% lower bound on each direction's probability. `joined` is (chain, pair).

    A chain seldom reverses an edge, so it is one vote however many draws it has.
    """
    votes = joined.sum(axis=0) ** 2 / (joined**2).sum(axis=0)  # Kish's effective number
    spread = _Z * np.sqrt(direction * (1 - direction) / votes + (_Z / (2 * votes)) ** 2)
    return (direction + _Z**2 / (2 * votes) - spread) / (1 + _Z**2 / votes)


def shape_words(result: Result, parents: Iterable[int], children: Iterable[int]) -> list[str]:
    """How each parent acts, as in "curve, spread". A pair that the scores do not relate is a line."""
    orders, found = result.orders, []
    for ends in zip(parents, children, strict=True):
        related = orders is not None and orders.edge[ends] + orders.edge.T[ends] > 0.5
        flags = int(orders.shape[ends] or orders.shape.T[ends]) if orders and related else 0
        found.append(", ".join(str(flag.name).lower() for flag in Shape if flags & flag) or "line")
    return found


def scale_word(problem: Problem, response: int) -> str:
    """The name of the user's transform, or else of the guide's scale."""
    link, transforms = problem.maps.links[response], problem.data.shaping.transforms
    chosen = "latent" if link.coarse else ("given", "rank", "log")[link.scale]
    return (transforms and transforms[response % len(transforms)].name) or chosen


def direction_table(result: Result, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The most probable pair first. `tables` are the levels' selected edges. Labels are positions.

    Beside the public columns, `levels` counts the tables that hold the pair, and `prevalence` is their mean.
    """
    found: dict[_Pair, list[dict]] = {}
    for table in tables:
        for edge in table.to_dict("records"):
            found.setdefault(_pair(edge["parent"], edge["child"]), []).append(edge)
    rows = {pair: _over_levels(edges) for pair, edges in found.items()}
    if result.orders is not None:
        rows = _with_scores(result, result.orders, rows)
    table = pd.DataFrame([rows[pair] for pair in sorted(rows)], columns=list(_COLUMNS)).astype(_COLUMNS)
    return table.sort_values(["probability", "direction_probability"], ascending=False, ignore_index=True)


def _pair(one: int, other: int) -> _Pair:
    return min(one, other), max(one, other)


def _over_levels(edges: list[dict]) -> dict:
    """A pair is settled only if every level that selects it settles it, and all the same way."""
    parent, child = edges[0]["parent"], edges[0]["child"]
    same = np.array([edge["parent"] == parent for edge in edges])
    shown, joined = np.array([(edge["direction_probability"], edge["probability"]) for edge in edges]).T
    direction = np.average(np.where(same, shown, 1 - shown), weights=joined)
    if not same.all() and direction < 0.5:
        parent, child, direction = child, parent, 1 - direction
    reasons = [edge["reason"] for edge in edges if edge["reason"]] + [_LEVELS_DISAGREE] * (not same.all())
    return {
        "parent": parent,
        "child": child,
        "probability": joined.max(),
        "direction_probability": direction,
        "direction_open": bool(reasons),
        "reason": reasons[0] if reasons else "",
        "shape": "line",
        "levels": len(edges),
        "prevalence": np.mean([edge["prevalence"] for edge in edges]),
    }


def _with_scores(result: Result, orders: Orders, rows: dict[_Pair, dict]) -> dict[_Pair, dict]:
    arrows, related = scored_arrows(result, orders), np.minimum(orders.edge + orders.edge.T, 1)
    pairs = list({*rows, *(_pair(*ends) for ends in np.argwhere(related > 0.5).tolist())})
    parents, children = arrows.ends(*np.array(pairs, dtype=int).reshape(-1, 2).T)
    reasons, merged = arrows.reasons(parents, children).tolist(), {}
    for pair, parent, child, reason in zip(pairs, parents, children, reasons, strict=True):
        row = rows.get(pair, {"probability": 0.0, "levels": 0})
        if pair not in rows or arrows.doubt[pair] != Doubt.FAINT:
            row = row | {
                "parent": parent,
                "child": child,
                "direction_probability": arrows.direction[parent, child],
                "direction_open": arrows.doubt[pair] != Doubt.NONE,
                "reason": reason,
            }
        [words] = shape_words(result, [row["parent"]], [row["child"]])
        merged[pair] = row | {"probability": max(row["probability"], related[pair]), "shape": words}
    return merged
