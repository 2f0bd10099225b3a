"""What the posterior over orders hands on. Fits and checkpoints store these arrays and codes."""

from dataclasses import dataclass, field
from enum import IntEnum, IntFlag

import numpy as np

from ..model.shapes import Shapes

SETTLED = 0.9  # the probability from which a direction may be called settled
LEANING = 0.75  # less is even, and no arrow that is faint, coarse or overruled may claim more


class Doubt(IntEnum):
    """Why an arrow is open."""

    NONE = 0
    FAINT = 1
    EVEN = 2
    FRAGILE = 3
    OPPOSED = 4
    COARSE = 5
    CROWDED = 6
    OUTVOTED = 7


REASONS = {
    Doubt.NONE: "",
    Doubt.FAINT: "the scores barely relate the two, so they show no direction",
    Doubt.EVEN: "both directions fit about equally well",
    Doubt.FRAGILE: "the direction changes when the rows are reweighted",
    Doubt.OPPOSED: "the likelihood and a second kind of score point opposite ways",
    Doubt.COARSE: "few distinct values, or many at a limit, can make an effect look like a cause",
    Doubt.CROWDED: "one end may have more parents than are scored together",
    Doubt.OUTVOTED: "the other way is likelier for this pair alone, but does not fit the rest of the graph",
}


class Shape(IntFlag):
    """How a parent acts on its child."""

    LINE = 1
    CURVE = 2
    SPREAD = 4


def larger(values: np.ndarray) -> np.ndarray:
    """(p, p) bool: for each pair, the direction with the larger value. A tie goes to the earlier parent."""
    return (values > values.T) | np.triu(values == values.T, 1)


@dataclass(frozen=True)
class Orders:
    """Matrices are (parent, child). Nothing that belongs to a chain depends on how many chains there are.

    Attributes:
        edge: The probability, over all orders drawn, that the row is a parent of the column.
        before: The share of those orders in which the row comes before the column.
        direction: The probability that a pair points this way, if it is related. With its transpose it sums
            to 1.
        low: A lower bound on `direction` under reweighting of the rows; 1 where constraints leave one way.
        doubt: int8, symmetric: the `Doubt` about a pair's likelier direction. It is `FAINT` wherever the
            scores hardly relate the pair, and `NONE` wherever constraints leave one way.
        shape: int8: the `Shape` of the row's effect on the column; 0 if it is never a parent.
        offset: What the levels add to an edge's log prior odds.
        places: (chain, response) int32: each response's place in the order that a chain's levels run under.
            The guide gives all chains the same; a stored fit may have several.
        sets: (set, most parents) int32: parent sets, padded with -1.
        losses: (set,) minus the mean log likelihood ratio of the set's child against its marginal law.
        starts: (chain, child) int32: the row of `sets` from which a chain's levels start.
        visits: (chain, draw, child) int32: the rows of `sets` that an order chain on the unweighted data
            passed through. They serve the diagnostics.
        shapes: The scales and the curves that the levels follow.
    """

    edge: np.ndarray
    before: np.ndarray
    direction: np.ndarray
    low: np.ndarray
    doubt: np.ndarray
    shape: np.ndarray
    offset: np.ndarray
    places: np.ndarray
    sets: np.ndarray
    losses: np.ndarray
    starts: np.ndarray
    visits: np.ndarray
    shapes: Shapes = field(default_factory=Shapes)

    def arcs(self) -> np.ndarray:
        """(chain, parent, child) bool: each chain's order as a reachability matrix."""
        return self.places[:, :, None] < self.places[:, None, :]
