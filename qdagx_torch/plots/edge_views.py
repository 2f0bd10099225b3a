"""The numbers behind a drawn edge: its share, its sign and its curves."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._answers import Fit
from .._errors import InputError
from ..draws import Result
from ..guide.orders import Doubt
from ..inference.covariates import effect_table
from ..model.shapes import spaced
from ..posterior.directions import direction_table, scored_arrows
from ..posterior.level import Level
from ..posterior.strengths import Cohort, Edge, blocks, unit
from ..simulation.bands import turns, typical_row

FEW_VALUES = 8  # up to here a covariate's values are drawn apart, not as a line
_MINORITY = 0.1  # the share from which the rarer sign is shown
_SIGN_INDIVIDUALS, _SIGN_DRAWS = 1000, 64


class Axis(NamedTuple):
    """Where a covariate's curve is evaluated.

    Attributes:
        values: (points,) values that were seen, rising and evenly spaced in rank; or the categories.
        ranks: (points,) where they stand among the distinct values, in [0, 1].
        individuals: (n,) where each fitted individual stands, likewise.
        discrete: There are only these few values, and nothing between them.
    """

    values: pd.Series
    ranks: np.ndarray
    individuals: np.ndarray
    discrete: bool


class Curve(NamedTuple):
    """b along an `Axis`, in the user's units, and the probability that it is not 0. All are (points,)."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    probability: np.ndarray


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


def drawn_ends(fit: Fit, levels: list[int], ends: tuple[int, int]) -> tuple[int, int]:
    """The ends that were asked for. An open pair may be named either way, and is drawn as it is shown."""
    shown, reverse = np.max([fit._level(level).probability for level in levels], axis=0), ends[::-1]
    if shown[reverse] <= max(shown[ends], 0.5):
        return ends
    if settled_arrows(fit, levels)[reverse]:
        parent, child = fit._result.problem.data.responses[list(reverse)].tolist()
        raise InputError(f"The edge points from {parent!r} to {child!r}. Swap the two.")
    return reverse


def settled_arrows(fit: Fit, levels: list[int]) -> np.ndarray:
    """(parent, child) bool: the arrows that may be drawn with a head in a view of these levels."""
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
    edges = fit._edge_table(level, fdr)
    effects, alone = (effect_table(fit._evidence, level, edges, effect) for effect in ("any", "alone"))
    found = pd.concat([effects, alone]).loc[lambda table: table["q_value"] <= fdr]
    return Variation(effects, found.groupby(["parent", "child"])["q_value"].min().to_dict())


def sign(result: Result, edge: Edge, fitted: Cohort, strength: float, *, varies: bool) -> str:
    """An edge's key in `SIGN_COLOURS`.

    It has both signs if it is a U, or if it `varies` from one to the other.
    """
    if turns(result, edge):
        return "both signs"
    if not varies:
        return "positive" if strength > 0 else "negative"
    rows = edge.rows[spaced(len(edge.rows), _SIGN_DRAWS)]
    matrix = fitted.matrix(edge.child)[spaced(len(fitted), _SIGN_INDIVIDUALS)]
    positive = negative = 0
    for block in blocks(result.levels.edges[edge.child], rows, matrix):
        positive += int(np.count_nonzero(block.b > 0))
        negative += int(np.count_nonzero(block.b < 0))
    if min(positive, negative) >= _MINORITY * (positive + negative):
        return "both signs"
    return "positive" if (positive > negative) == (unit(result, edge) > 0) else "negative"


def axis_of(covariate: pd.Series, points: int) -> Axis:
    categorical = isinstance(covariate.dtype, pd.CategoricalDtype)
    numbers = covariate.cat.codes if categorical else covariate
    _, first, place = np.unique(numbers.to_numpy(), return_index=True, return_inverse=True)
    chosen, last = spaced(len(first), len(first) if categorical else points), len(first) - 1
    values = covariate.iloc[first[chosen]].reset_index(drop=True)
    return Axis(values, chosen / last, place / last, categorical or len(first) <= FEW_VALUES)


def cohort_along(result: Result, covariate: int, axis: Axis) -> Cohort:
    """Made-up individuals who differ in one covariate. The others are at their median or mode."""
    table = typical_row(result.problem.data.x).iloc[[0] * len(axis.values)].reset_index(drop=True)
    table.isetitem(covariate, axis.values.array)
    return Cohort(result.problem.design, table)


def curve_of(level: Level, edge: Edge, along: Cohort, mass: float) -> Curve:
    return Curve(*level.band(edge, along.matrix(edge.child), mass))
