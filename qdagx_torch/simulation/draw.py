"""One posterior draw's equations for some individuals, with some responses set."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .equations import Equation, set_at
from .lags import Unrolled
from .teams import Team


class State(NamedTuple):
    """Samples in the making. All broadcast to (individual, sample).

    Attributes:
        values: By node, its z.
        fixed: The y of those that were set or seen.
        shared: As from `Background.draw`.
    """

    values: dict[int, np.ndarray]
    fixed: dict[int, np.ndarray]
    shared: Callable[[int], np.ndarray | float]


class Draw(NamedTuple):
    """`equations` has each column's, for each of the team's draws. `held` is for the whole cohort."""

    team: Team
    slot: int
    nodes: Unrolled
    equations: Mapping[int, list[Equation]]
    held: Mapping[int, np.ndarray]
    who: slice

    def start(self, shared: Callable[[int], np.ndarray | float]) -> State:
        state = State({}, {}, shared)
        for j, values in self.held.items():
            state.values[j], state.fixed[j] = set_at(self.team.result, j, values[self.who, None], shared(j))
        return state

    def order(self, wanted: Iterable[int]) -> list[int]:
        """The nodes that must be made, causes first."""
        return [
            node
            for node in self.team.order(self.slot, self.nodes, wanted, self.held)
            if node not in self.held
        ]

    def equation(self, node: int) -> Equation:
        return self.equations[self.nodes.source(node)[0]][self.slot]

    def inputs(self, node: int, state: State) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
        """What its equation takes of the parents."""
        parents = self.team.parents(self.nodes.source(node)[0], self.slot)
        return self.nodes.inputs(node, parents, state.values, state.fixed, self.held)
