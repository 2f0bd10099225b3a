"""The numbers behind a drawn edge: its share, its direction, its tests and its sign."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._answers import Fit
from ..guide.orders import Doubt
from ..inference.covariates import effect_table
from ..model.shapes import spaced
from ..posterior.directions import direction_table, scored_arrows
from ..posterior.level import Level
from ..posterior.strengths import Edge, blocks, unit
from ..simulation.bands import turns

FEW_VALUES = 8  # up to here a covariate's values are drawn apart, not as a line
_MINORITY = 0.1  # the share from which the rarer sign is shown
_SIGN_INDIVIDUALS, _SIGN_DRAWS = 1000, 64  # at most so many are looked at for a varying edge's sign


class Variation(NamedTuple):
    """What the tests say of a level's selected edges.

    Attributes:
        effects: As `effect_table`: a row for each edge and covariate.
        edges: {(parent, child): q-value} of those that vary, also if their covariates cannot be told apart.
    """

    effects: pd.DataFrame
    edges: dict[tuple[int, int], float]


def pair_shares(fit: Fit) -> np.ndarray:
    """(level, p, p), symmetric: the mean share of individuals in whom a pair is joined."""
    shares = np.array([fit._level(level).prevalence() for level in fit._levels()])
    return shares + shares.mT


def pair_probabilities(fit: Fit) -> np.ndarray:
    """(level, p, p), symmetric: the probability that a pair is joined for anyone."""
    shown = np.array([fit._level(level).probability for level in fit._levels()])
    return shown + shown.mT


def joined_pairs(fit: Fit) -> np.ndarray:
    """(p, p), symmetric: the pairs that are likelier joined than not, at some level."""
    return pair_probabilities(fit).max(axis=0) > 0.5


def settled_arrows(fit: Fit, levels: list[int]) -> np.ndarray:
    """(parent, child) bool: the arrows whose direction is settled, and which are drawn with a head.

    A posterior over orders settles them for all levels alike. Without one, the draws of these `levels` vote.
    """
    result = fit._result
    if (orders := result.orders) is not None:
        allowed = result.problem.constraints.allowed
        candidates = np.triu((orders.doubt == Doubt.NONE) | (allowed != allowed.T), 1)
        table = scored_arrows(result, orders, np.argwhere(candidates).T)
    else:  # over several levels, a few stray draws at one of them must not speak against the others
        shown = [fit._level(level) for level in levels]
        table = direction_table(result, [level.pairs if len(shown) == 1 else level.likely for level in shown])
    settled = np.zeros(result.arcs.shape[1:], dtype=bool)
    settled[table["parent"], table["child"]] = ~table["direction_open"]
    return settled


def variation_at(fit: Fit, level: int, fdr: float) -> Variation:
    """An edge varies if a covariate is significant, either given the other covariates or on its own."""
    edges = fit._edge_table(level, fdr)
    effects, alone = (effect_table(fit._evidence, level, edges, effect) for effect in ("any", "alone"))
    found = pd.concat([effects, alone]).loc[lambda table: table["q_value"] <= fdr]
    return Variation(effects, found.groupby(["parent", "child"])["q_value"].min().to_dict())


def sign(level: Level, edge: Edge, strength: float, *, varies: bool) -> str:
    """An edge's key in `SIGN_COLOURS`.

    It has both signs if its curve rises and falls, or if it `varies` between individuals and the rarer sign
    has a share of `_MINORITY` among their draws.
    """
    if turns(result := level.result, edge):
        return "both signs"
    if not varies:
        return "positive" if strength > 0 else "negative"
    rows = edge.rows[spaced(len(edge.rows), _SIGN_DRAWS)]
    matrix = level.fitted.matrix(edge.child)[spaced(len(level.fitted), _SIGN_INDIVIDUALS)]
    positive = negative = 0
    for block in blocks(result.levels.edges[edge.child], rows, matrix):
        positive += int(np.count_nonzero(block.b > 0))
        negative += int(np.count_nonzero(block.b < 0))
    if min(positive, negative) >= _MINORITY * (positive + negative):
        return "both signs"
    return "positive" if (positive > negative) == (unit(result, edge) > 0) else "negative"
