"""One posterior draw, run down its graph for some individuals.

Under `lags` the graph is unrolled over the earlier rows, so that setting one of them reaches the later ones.
*Node* `lag * p + j` is response j so many rows ago, as among the fitted columns, whose numbers it continues.
Back to the earliest row that is set, a node follows its response's equation, with the individual's present
covariates. Before that it is drawn from its margin. Without lags a node is a response.
"""

from collections.abc import Collection, Iterable, Iterator
from graphlib import TopologicalSorter

import numpy as np

from ..draws import Result
from ..stats.sorting import sort_slices
from .chains import ChainDraws, Equations
from .equations import Equation, Knots, set_at


class Unrolled:
    """The `count` nodes of a model in which some are `held`."""

    def __init__(self, result: Result, held: Iterable[int] = ()) -> None:
        self._p, self._columns = len(result.problem.data.given_responses), len(result.problem.data.responses)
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

    def ancestry(
        self, batch: ChainDraws, slot: int, wanted: Iterable[int], held: Collection[int]
    ) -> dict[int, list[int]]:
        """The wanted nodes and their ancestors in a draw, with their parents: causes first, none `held`."""
        parents, pending = dict[int, list[int]](), list(wanted)
        while pending:
            if (node := pending.pop()) not in parents:
                child, shift = self.source(node)
                columns = [] if node in held else batch.parents(child)[slot]
                parents[node] = [parent + shift for parent in columns]
                pending += parents[node]
        return {node: parents[node] for node in TopologicalSorter(parents).static_order() if node not in held}


class Run:
    """The nodes' values in one draw of a batch. They broadcast to (..., individual, sample).

    Attributes:
        z: By node, its value on its scale.
        y: That of the nodes that were set or seen, since a coarse scale or a log may lose it in z.
        held: The nodes that follow no equation.
    """

    def __init__(self, batch: ChainDraws, slot: int, nodes: Unrolled, equations: Equations) -> None:
        self._batch, self._slot, self.nodes, self._equations = batch, slot, nodes, equations
        self.z, self.y, self.held = dict[int, np.ndarray](), dict[int, np.ndarray](), set[int]()

    def hold(self, node: int, values: np.ndarray, offset: np.ndarray | float) -> None:
        """Set a node to (..., individual) values in the user's units."""
        self.z[node], self.y[node] = set_at(self._batch.result, node, values[..., None], offset)
        self.held.add(node)

    def ancestry(self, wanted: Iterable[int]) -> dict[int, list[int]]:
        return self.nodes.ancestry(self._batch, self._slot, wanted, self.held)

    def equation(self, node: int) -> Equation:
        return self._equations(self.nodes.source(node)[0])[self._slot]

    def solve(self, node: int, shares: np.ndarray) -> None:
        """Make a node from its parents and uniform numbers: (individual, sample), or (sample,) for everyone.

        Knots that cross need no repair: the values' own quantiles are then the rearranged ones.
        """
        _, spread, noise = self.equation(node)
        weights, offset = noise.weights(shares)
        total = offset * spread
        for b, f in self._terms(node):
            if f is not None and len(f) > 1:
                total = total + sum(b[k, :, None] * weights[k] * f[k] for k in range(len(f)))
                continue
            part = b.T @ weights if shares.ndim == 1 else np.einsum("ki,kis->is", b, weights)
            total = _into(np.add, part if f is None else _into(np.multiply, part, f[0]), total)
        self.z[node] = total

    def knots(self, node: int) -> Knots:
        """(level, individual, sample), sorted, at the parents' values."""
        _, spread, noise = self.equation(node)
        intercept, *edges = (b[:, :, None] * (1 if f is None else f) for b, f in self._terms(node))
        return Knots.of(sort_slices(sum(edges, intercept)), noise.typical * spread)

    def _terms(self, node: int) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """b (level, individual) and f (level or 1, ...) of each edge, after the intercept, which has no f."""
        (child, shift), links = self.nodes.source(node), self._batch.result.problem.maps.links
        (_, intercept), *edges = self.equation(node).strengths.items()
        yield intercept, None
        for parent, b in edges:
            z, origin = self.z[parent + shift], parent + shift
            # A held node has the scale of its own column, and any other that of its source.
            if (origin := origin if origin in self.held else self.nodes.source(origin)[0]) != parent:
                z = links[parent].forward(links[origin].back(z)).astype(z.dtype)
            yield b, self._batch.shapes(child, parent, z, self.y.get(parent + shift), self._batch.chain)


def _into(operation: np.ufunc, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In place where the shapes allow it, which halves the time."""
    return operation(first, second, out=first if first.ndim >= second.ndim else None)
