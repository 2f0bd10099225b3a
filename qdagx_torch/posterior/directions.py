"""Which way each pair points and how surely: by the posterior over orders, or else by the chains' votes.

An arrow is shown as the chains' order has it. If the chains have several orders, as a stored fit's may, it is
shown the likelier way, unless no draw has that. A faint pair, which a level finds and the scores miss, is
then shown as that level's chains favour.

Pairs are given as `ways` (way, pair), as in `PairCounts`. So `[::-1]` turns any such array's arrows round.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..draws import Result
from ..guide.orders import LEANING, REASONS, SETTLED, Doubt, Orders, Shape
from ..model.problem import Problem
from .strengths import pooled_draws

_TEXTS = {int(doubt): text for doubt, text in REASONS.items()}
_UNKNOWN = "a later release, which made this fit, left it open"
_SLACK = 0.1  # of one chain: it keeps the odds finite where every draw has the edge
_Z = 1.96
_DISAGREE = "the chains disagree on the direction"
_TOO_FEW = "too few chains hold the pair to settle its direction"
_LEVELS_DISAGREE = "the levels disagree on the direction"
_COLUMNS = ["parent", "child", "probability", "direction_probability", "direction_open", "reason", "shape"]


def one_order(result: Result) -> bool:
    """Whether all the chains ran under the same complete order."""
    p = result.arcs.shape[1]
    return np.count_nonzero(result.arcs.all(axis=0)) == p * (p - 1) // 2


def _allowing(result: Result, ways: np.ndarray) -> np.ndarray:
    """(way, pair): the number of chains in which the edge may be on."""
    barring = result.arcs[:, ways[::-1], ways].sum(axis=0)
    return (len(result.arcs) - barring) * result.problem.constraints.allowed[ways, ways[::-1]]


def _table(
    ways: np.ndarray, forward: np.ndarray, direction: np.ndarray, low: np.ndarray, reason: Iterable[str]
) -> pd.DataFrame:
    """A row for each pair, which is shown `forward` or backward."""
    columns = {"parent": ways, "child": ways[::-1], "direction_probability": direction, "direction_low": low}
    table = pd.DataFrame({name: np.where(forward, *values) for name, values in columns.items()})
    reasons = pd.Series(list(reason), dtype=str)
    return table.assign(reason=reasons, direction_open=(reasons != "").astype(bool))


def scored_arrows(
    result: Result, orders: Orders, ways: np.ndarray, counts: np.ndarray | None = None
) -> pd.DataFrame:
    """The directions that the scores and the constraints give, which are the same at every level.

    With `counts`, the number of a level's draws that have each way, a faint pair points as those favour.
    """
    ends, chains = (ways, ways[::-1]), _allowing(result, ways)
    allowed = result.problem.constraints.allowed[ends]
    fixed = allowed[0] != allowed[1]
    direction = np.where(fixed, allowed, orders.direction[ends].astype(float))
    low = np.where(fixed, allowed, orders.low[ends].astype(float))
    doubt = np.where(fixed, Doubt.NONE, orders.doubt[*ways])
    forward, doubt = _within(chains > 0, direction[0] >= direction[1], doubt)
    if counts is not None:
        rate, faint = counts / np.maximum(chains, 1), doubt == Doubt.FAINT
        # A way that no chain allows has not been tried, so nothing speaks against it.
        compared = chains.all(axis=0) & rate.any(axis=0)
        favour = np.divide(rate, rate.sum(axis=0), out=np.full(rate.shape, 0.5), where=compared)
        direction = np.where(faint, favour.clip(1 - LEANING, LEANING), direction)
        low = np.where(faint, 0, low)
        forward = np.where(faint & (rate[0] != rate[1]), rate[0] > rate[1], forward)
        forward, doubt = _within(counts > 0, forward, doubt)
    return _table(ways, forward, direction, low, (_TEXTS.get(code, _UNKNOWN) for code in doubt.tolist()))


def _within(possible: np.ndarray, forward: np.ndarray, doubt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A pair of which only one way is `possible` is shown that way. One that this turns is open."""
    shown = np.where(possible[0] != possible[1], possible[0], forward)
    return shown, np.where((shown != forward) & (doubt == Doubt.NONE), Doubt.OUTVOTED, doubt)


def voted_arrows(result: Result, ways: np.ndarray, counts: np.ndarray) -> pd.DataFrame:
    """The same without a posterior over orders, from the (chain, way, pair) counts of a level's draws.

    A chain seldom reverses an edge, so it is one vote however many draws it has. `direction_low` is Wilson's
    95% lower bound, at Kish's effective number of votes.
    """
    joined = counts.sum(axis=1)
    direction = counts.sum(axis=0) / joined.sum(axis=0)
    votes = joined.sum(axis=0) ** 2 / (joined**2).sum(axis=0)
    spread = _Z * np.sqrt(direction * (1 - direction) / votes + (_Z / (2 * votes)) ** 2)
    low = (direction + _Z**2 / (2 * votes) - spread) / (1 + _Z**2 / votes)
    low[~result.problem.constraints.allowed[ways[::-1], ways]] = 1
    reason = np.select([direction.max(axis=0) < SETTLED, low.max(axis=0) <= 0.5], [_DISAGREE, _TOO_FEW], "")
    return _table(ways, direction[0] >= direction[1], direction, low, reason.tolist())


def joined_probability(result: Result, ways: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(pair,) the share of a level's draws that join it, from the `counts` of each way.

    Chains with several orders place by chance a pair that the scores miss or join by an open spread, so about
    half of them bar an edge that fits one way only. There the odds of each way, among the chains that allow
    it, are averaged. A way that few chains allow counts only by its plain share.
    """
    total, plain = result.settings.chains, counts.sum(axis=0) / pooled_draws(result)
    if (orders := result.orders) is None or one_order(result):
        return plain
    edge, before, shape = (part[ways, ways[::-1]] for part in (orders.edge, orders.before, orders.shape))
    missed = (edge < 0.5 * before) | (before == 0)
    spread = (shape & Shape.SPREAD > 0) & (edge > 0.5) & (orders.doubt[*ways] != Doubt.NONE)
    chains, held = _allowing(result, ways) * ~spread[::-1], counts / result.settings.draws
    by_way = chains * held / (np.maximum(chains - held, 0) + _SLACK)
    odds = np.where(chains >= max(2, total / 4), by_way, held).sum(axis=0) / total
    return np.where(missed.all(axis=0) | spread.any(axis=0), np.maximum(plain, odds / (1 + odds)), plain)


def shape_words(result: Result, table: pd.DataFrame) -> pd.Series:
    """How each row's parent acts, as in "curve, spread". A pair that the scores do not relate is a line."""
    orders, found = result.orders, []
    for ends in zip(table["parent"], table["child"], strict=True):
        related = orders is not None and orders.edge[ends] + orders.edge.T[ends] > 0.5
        flags = int(orders.shape[ends] or orders.shape.T[ends]) if orders and related else 0
        found.append(", ".join(str(flag.name).lower() for flag in Shape if flags & flag) or "line")
    return pd.Series(found, table.index, str)


def scale_word(problem: Problem, response: int) -> str:
    """The name of the user's transform, or else of the guide's scale."""
    link, transforms = problem.maps.links[response], problem.data.shaping.transforms
    chosen = "latent" if link.coarse else ("given", "rank", "log")[link.scale]
    return (transforms and transforms[response % len(transforms)].name) or chosen


def by_pair(table: pd.DataFrame) -> pd.DataFrame:
    """Indexed by each row's lower and higher position, whichever is its parent."""
    return table.set_axis(pd.MultiIndex.from_arrays(np.sort(table[["parent", "child"]].to_numpy(int)).T))


def direction_table(result: Result, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The most probable pair first. `tables` are the levels' selected edges. Labels are positions.

    Beside the public columns, `levels` counts the tables that hold the pair, and `prevalence` is their mean.
    """
    table = _over_levels(by_pair(pd.concat(tables)))
    if (orders := result.orders) is not None:
        related = np.minimum(orders.edge + orders.edge.T, 1)
        pairs = table.index.union(pd.MultiIndex.from_arrays(np.nonzero(np.triu(related > 0.5))))
        ways = pairs.to_frame().to_numpy(int).T
        scored = scored_arrows(result, orders, ways).set_axis(pairs)
        faint = table[scored["reason"][table.index] == REASONS[Doubt.FAINT]]  # the levels direct these
        counted = table[["probability", "levels", "prevalence"]].reindex(pairs, fill_value=0)
        table = pd.concat([scored.drop(faint.index), faint[scored.columns]]).sort_index()
        table[counted.columns] = counted
        table["probability"] = np.fmax(table["probability"], related[*ways])
    table = table.assign(shape=shape_words(result, table))[[*_COLUMNS, "levels", "prevalence"]]
    return table.sort_values(["probability", "direction_probability"], ascending=False, ignore_index=True)


def _over_levels(edges: pd.DataFrame) -> pd.DataFrame:
    """A pair is settled only if every level that selects it settles it, and all the same way."""
    same = edges["parent"] == edges.groupby(level=[0, 1])["parent"].transform("first")
    shown = edges["direction_probability"].where(same, 1 - edges["direction_probability"])
    reason = edges["reason"].where(edges["direction_open"])
    edges = edges.assign(same=same, weighted=shown * edges["probability"], reason=reason)
    levels = edges.groupby(level=[0, 1])
    agree, first = levels["same"].all(), levels[["parent", "child", "reason"]].first()
    direction = levels["weighted"].sum() / levels["probability"].sum()
    ways, both = first[["parent", "child"]].to_numpy(int).T, np.array([direction, 1 - direction])
    reason = first["reason"].fillna(agree.map({True: "", False: _LEVELS_DISAGREE}))
    table = _table(ways, agree | (direction >= 0.5), both, both, reason).set_axis(first.index)
    return table.assign(**levels.agg({"probability": "max", "prevalence": "mean"}), levels=levels.size())
