"""A model with `lags`, unrolled over the earlier rows, so that setting one of them reaches the later ones.

Node `lag * p + j` is response j so many rows ago, as among the fitted columns, whose numbers it continues.
Back to the earliest row that is set, a node follows its response's equation, with the individual's present
covariates. Before that it is drawn from its margin. Without lags a node is a response.
"""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from ..draws import Result


class Unrolled:
    """Attributes:
    count: The number of nodes.
    """

    def __init__(self, result: Result, held: Iterable[int] = ()) -> None:
        data, self._links = result.problem.data, result.problem.maps.links
        self._p, self._columns = len(data.given_responses), len(data.responses)
        self._depth = max(held, default=0) // self._p
        self.count = self._columns + self._depth * self._p

    def source(self, node: int) -> tuple[int, int]:
        """The column whose equation makes a node, and what to add to that equation's parents to get nodes."""
        lag, response = divmod(node, self._p)
        if lag <= self._depth:
            return response, lag * self._p
        return min(node, self._columns - self._p + response), 0

    def graph(self, edges: np.ndarray) -> np.ndarray:
        """(node, node) from a (parent, child) mask."""
        graph = np.zeros((self.count, self.count), bool)
        for shift in range(0, (self._depth + 1) * self._p, self._p):
            graph[shift : shift + self._columns, shift : shift + self._p] = edges[:, : self._p]
        return graph

    def inputs(
        self,
        node: int,
        parents: Iterable[int],
        values: Mapping[int, np.ndarray],
        given: Mapping[int, np.ndarray],
        held: Collection[int],
    ) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
        """The nodes' `values` and `given` ones, as a node's equation takes them: by column, on its scale.

        A `held` node has the scale of its own column, and any other that of its source.
        """
        shift, own = self.source(node)[1], {}
        for parent in parents:
            z, origin = values[parent + shift], parent + shift
            if (origin := origin if origin in held else self.source(origin)[0]) != parent:
                z = self._links[parent].forward(self._links[origin].back(z)).astype(z.dtype)
            own[parent] = z
        return own, {parent: given[parent + shift] for parent in own if parent + shift in given}
