"""One level's edges as they are shown: each pair one way, with its estimates and their intervals.

Under one order every draw has a pair the same way. Otherwise, as in a fit without a guide, an edge
is read from the draws that have it as shown, which are weighted up to stand for all that join the pair.

An interval is the estimate, plus and minus a normal quantile times the draws' root mean square distance from
it. For that, the draws' spread is corrected for the working likelihood, and theta is taken without its
threshold. What a refit without threshold or prior would add counts too, and so does its error where the draws
lack the edge: off means small, and not nothing.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.special import ndtri

from ..draws import Result
from . import summaries
from .directions import joined_probability, scored_arrows, voted_arrows
from .quantiles import agreeing_draws
from .sandwich import Sandwich, corrected, sandwiches
from .strengths import Cohort, Edge, ImputedRows, edge_at, edges_at, pooled_draws, thetas, unit

_MOST_MASS = 1 - 1e-9


class Estimate(NamedTuple):
    """Of b in the sampler's units, with its standard error."""

    value: np.ndarray
    error: np.ndarray


class Level:
    """The edges of the level with this `number`.

    Attributes:
        pairs: A row for each pair that some draw joins, as it is shown: `parent, child, probability,
            prevalence`, and the columns of `edges` about its direction.
        likely: The rows of those that are likelier than not.
        probability: (parent, child) that the pair is joined, at the direction that is shown; else 0.
        settled: (parent, child) bool, of those.
    """

    def __init__(self, result: Result, number: int, fitted: Cohort) -> None:
        self.result, self.number, self.fitted = result, number, fitted
        ways, draws, shares = summaries.pair_counts(result.levels, number)
        counts, orders, p = draws.sum(axis=0), result.orders, len(result.levels.edges)
        pairs = scored_arrows(result, orders, ways, counts) if orders else voted_arrows(result, ways, draws)
        joined, forward = joined_probability(result, ways, counts), pairs["parent"] == ways[0]
        prevalence = joined * np.where(forward, *shares.sum(axis=0)) / np.where(forward, *counts)
        self.pairs = pairs.assign(probability=joined, prevalence=prevalence)
        self.likely, self._ends = self.pairs[joined > 0.5], (pairs["parent"], pairs["child"])
        self.probability, self.settled = np.zeros((p, p)), np.zeros((p, p), bool)
        self.probability[self._ends], self.settled[self._ends] = joined, ~pairs["direction_open"]
        self._sandwiches: dict[tuple[int, int], Sandwich] = {}

    def edge(self, parent: int, child: int) -> Edge:
        """Without any draw if the pair is shown the other way."""
        return self._weighted(edge_at(self.result, self.number, parent, child))

    def edges(self) -> Iterator[Edge]:
        return (edge for edge in map(self._weighted, edges_at(self.result, self.number)) if edge.weight)

    def prevalence(self, cohort: Cohort | None = None) -> np.ndarray:
        """(parent, child): the mean share of the cohort, by default the fitted one, who have each edge."""
        shares = np.zeros(self.probability.shape)
        if cohort is None:
            shares[self._ends] = self.pairs["prevalence"]
            return shares
        for edge in self.edges():
            shares[edge.parent, edge.child] = summaries.edge_means(self.result, edge, cohort)[0].mean()
        return shares

    def _could_join(self, parent: int, child: int) -> bool:
        """Unless the constraints bar the edge, or it would close a cycle of settled arrows."""
        cyclic = not self.probability[parent, child] and nx.has_path(self._sure_graph, child, parent)
        return bool(self.result.problem.constraints.allowed[parent, child]) and not cyclic

    def sandwich(self, parent: int, child: int) -> Sandwich:
        if (parent, child) not in self._sandwiches:
            likely = np.flatnonzero(self.probability[:, child] > 0.5).tolist()
            wanted = [j for j in {parent, *likely} if (j, child) not in self._sandwiches]
            agreeing = self._agreeing[child]
            found = sandwiches(self.result, self.fitted, self.number, child, agreeing, likely, wanted)
            self._sandwiches.update({(j, child): value for j, value in found.items()})
        return self._sandwiches[parent, child]

    def strength(self, edge: Edge) -> Estimate:
        """The mean of b over the fitted individuals and the draws, where the edge is on. It needs a draw."""
        counts, totals = summaries.draw_sums(self.result, edge, self.fitted)
        value = totals.sum() / max(counts.sum(), 1)
        draws = np.divide(totals, counts, out=np.full(len(counts), value), where=counts > 0)
        return Estimate(value, self._error(edge, draws, value, value * self._joined(edge)))

    def mean_coefficient(self, edge: Edge) -> Estimate:
        """The same over all individuals and draws: off counts as 0."""
        draws = summaries.draw_sums(self.result, edge, self.fitted)[1] / len(self.fitted)
        value = draws.sum() * edge.weight / pooled_draws(self.result)
        return Estimate(value, self._error(edge, draws, value, value))

    def coefficient(
        self, edge: Edge, matrix: np.ndarray, imputed: ImputedRows | None = None
    ) -> tuple[Estimate, np.ndarray]:
        """For each row of a design: b, of which off counts as 0, and the probability that it is on."""
        records, share = self.result.levels.edges[edge.child], edge.weight / pooled_draws(self.result)
        value, error, probability = np.empty((3, len(matrix)))
        for who, theta in thetas(records, edge.rows, matrix, imputed):
            on = np.abs(theta) > records.threshold[edge.rows]
            value[who], probability[who] = (theta * on).sum(axis=1) * share, on.sum(axis=1) * share
            error[who] = self._error(edge, theta, value[who], value[who])
        return Estimate(value, error), probability

    def interval(self, edge: Edge, estimate: Estimate, mass: float = 0.9) -> np.ndarray:
        """(3, ...): the estimate and its bounds in the user's units. A mean slope adds its standard error."""
        maps, factor = self.result.problem.maps, unit(self.result, edge)
        doubt = maps.slopes(self.result.settings.taus[self.number])[1][edge.parent, edge.child]
        size = abs(factor)
        if maps.links[edge.child].steps:  # an absent edge would spread the rows' quantiles over the steps
            sds, joined = self.result.problem.design.scale, self._joined(edge)
            size = joined * size + (1 - joined) * sds[edge.child] / sds[edge.parent]
        error = np.hypot(estimate.error * size, estimate.value * doubt)
        middle, half = estimate.value * factor, ndtri((1 + min(mass, _MOST_MASS)) / 2) * error
        return np.array([middle, middle - half, middle + half])

    def band(
        self, edge: Edge, matrix: np.ndarray, mass: float, imputed: ImputedRows | None = None
    ) -> np.ndarray:
        """(4, rows of a design): the `interval` of the `coefficient`, and its probability."""
        if not len(edge.rows) and not self._could_join(edge.parent, edge.child):
            return np.zeros((4, len(matrix)))
        estimate, probability = self.coefficient(edge, matrix, imputed)
        return np.vstack([self.interval(edge, estimate, mass), probability])

    @cached_property
    def _sure_graph(self) -> nx.DiGraph:
        return nx.DiGraph(self.settled & (self.probability > 0.5))

    @cached_property
    def _agreeing(self) -> np.ndarray:
        return agreeing_draws(self.result, self.number, self.probability == 0)

    def _weighted(self, edge: Edge) -> Edge:
        if not (joined := self.probability[edge.parent, edge.child]):
            return edge._replace(rows=edge.rows[:0], weight=0.0)
        return edge._replace(weight=joined / (len(edge.rows) / pooled_draws(self.result)))

    def _joined(self, edge: Edge) -> float:
        return min(len(edge.rows) * edge.weight / pooled_draws(self.result), 1)

    def _error(self, edge: Edge, draws: np.ndarray, value: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The root mean square error of a `value`, from its (..., edge's row) draws.

        With P the probability of the edge and `step` and `error` from its `Sandwich`, the square is

            P mean((corrected draws - value)^2) + (1 - P) error^2 + (mean + step - value)^2

        where `mean` is the posterior mean in which draws without the edge count as 0.
        """
        (factor, step, error), joined = self.sandwich(edge.parent, edge.child), self._joined(edge)
        variance = (1 - joined) * error**2 + (mean + step - value) ** 2
        if joined:
            gaps = corrected(draws, self.result.levels.edges[edge.child].chain[edge.rows], factor)
            gaps -= np.expand_dims(value, -1)
            variance += joined * np.einsum("...d,...d->...", gaps, gaps) / len(edge.rows)
        return np.sqrt(variance)
