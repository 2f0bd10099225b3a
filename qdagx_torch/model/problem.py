"""What is sampled, and for how long."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..data.dataset import Dataset
from ..data.profile import Cell, Profile, Support, profile_of
from ..data.wild import NO_STAND_INS, StandIns, stand_ins_for
from .constraints import Constraints
from .dependence import Dependence, find_dependence
from .design import Design, fit_design
from .prior import chances_on
from .settings import Model, likelihood_power
from .shapes import Maps, Shapes

DEFAULT_TAUS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
DEFAULT_CHAINS = 16


class _Default(str):
    """Equal to the word, but known from one that the user gave."""


DEFAULT_FACTORS = _Default("auto")


def is_default(value: object) -> bool:
    return isinstance(value, _Default)


@dataclass(frozen=True)
class Problem:
    """The posterior to sample. `data` keeps its wild values. `shapes` come from the guide.

    `hidden_factors` is what the guide is asked for: a number, or "auto".
    """

    data: Dataset
    model: Model
    design: Design
    constraints: Constraints
    profile: Profile
    stand_ins: StandIns = NO_STAND_INS
    shapes: Shapes = field(default_factory=Shapes)
    hidden_factors: int | str = 0

    @property
    def y(self) -> np.ndarray:
        """The responses that are fitted: `data.y`, with a stand-in for each wild value."""
        return self.stand_ins.put_in(self.data.y)

    @cached_property
    def maps(self) -> Maps:
        return Maps(self.shapes, self.design, self.y)

    def with_shapes(self, shapes: Shapes) -> "Problem":
        shaped = replace(self, shapes=shapes)
        vars(shaped).update({name: vars(self)[name] for name in {"chances_on", "dependence"} & {*vars(self)}})
        return shaped

    @cached_property
    def dependence(self) -> Dependence:
        return find_dependence(self.data, self.y)

    @property
    def worth(self) -> float:
        """What a row counts for in every likelihood: less than 1 in small groups, and among replicates."""
        return self.data.shaping.worth * self.shapes.worth

    @cached_property
    def supports(self) -> list[Support]:
        """Of each response in the user's units. Under lines, any value may be predicted."""
        if not (self.model.shapes and self.model.guide):
            return [Support()] * len(self.data.responses)
        measured = ~np.isin(self.profile.cells, (Cell.MISSING, Cell.WILD))
        return [
            Support(0, len(labels) - 1, True)
            if (labels := self.data.labels_of(k))
            else Support.of(values[seen])
            for k, (values, seen) in enumerate(zip(self.data.raw_y.T, measured.T, strict=True))
        ]

    @cached_property
    def intervals(self) -> np.ndarray:
        """(n, p) bool: the cells whose z each chain draws for itself."""
        cells = np.zeros(self.data.y.shape, bool)
        for k, link in self.shapes.links.items():
            if link.coarse:
                cells[:, k] = np.less(*link.interval(self.maps.table.y[:, k]))
        return cells

    @property
    def guided(self) -> bool:
        return self.model.guide and not self.constraints.ordered

    @cached_property
    def chances_on(self) -> np.ndarray:
        """Simulated once. It travels with the problem to a cluster's workers."""
        return chances_on(self.model, self.design, self.data.x)

    def power(self, tau: float) -> float:
        """Of a level's likelihood."""
        return likelihood_power(self.model, tau) * self.worth

    def edge_log_weights(self, collapsed: bool) -> np.ndarray:
        """(p,) the log of the factor by which each edge into a child multiplies the prior, if it is on.

        The factor makes an edge's prior odds `model.edge_odds`. With `collapsed`, the parameters of an off
        edge are integrated out and it counts 1; otherwise it counts their prior density.
        """
        p, odds = len(self.design.centre), self.model.edge_odds
        if odds == "flat":
            return np.zeros(p)
        odds, on = 2 / p if odds == "auto" else odds, self.chances_on
        return np.log(odds / on if collapsed else odds * (1 - on) / on)


def make_problem(
    data: Dataset, model: Model, constraints: Constraints, stand_ins: StandIns | None = None
) -> Problem:
    """A run that goes on gives the `stand_ins` with which it began."""
    profile = profile_of(data, stand_ins)
    if not model.standardize:
        stand_ins = NO_STAND_INS
    elif stand_ins is None:
        stand_ins = stand_ins_for(data.y, profile.wild)
    design = fit_design(
        stand_ins.put_in(data.y), data.x, data.covariates_of, data.adjust_for, model, data.shaping.pairs
    )
    return Problem(data, model, design, constraints, profile, stand_ins)


@dataclass(frozen=True)
class Settings:
    """Checked arguments of a run. With the problem, they fix every draw.

    Attributes:
        taus: The levels, rising.
        moves: "default" or "paper".
        backend: "torch", "numba" or "triton".
        dtype: "float32" or "float64".
    """

    taus: tuple[float, ...]
    chains: int
    warmup: int
    draws: int
    thin: int
    seed: int
    moves: str
    backend: str
    dtype: str
