"""One level's edges as they are shown: each pair one way, with its estimates and their intervals.

Under one order every draw has a pair the same way. Otherwise, as in a fit without a guide, an edge
is read from the draws that have it as shown, which are weighted up to stand for all that join the pair.

An interval is the estimate, plus and minus a normal quantile times the draws' root mean square distance from
it. For that, the draws' spread is corrected for the working likelihood, and theta is taken without its
threshold. What a refit without threshold or prior would add counts too, and so does its error where the draws
lack the edge: off means small, and not nothing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..draws import Result
from . import summaries
from .directions import joined_probability, level_directions, one_order
from .sandwich import Sandwich, corrected, sandwiches
from .strengths import (
    Cohort,
    Edge,
    ImputedRows,
    draw_numbers,
    edge_at,
    edges_at,
    edges_into,
    pooled_draws,
    thetas,
    unit,
)

_FEWEST = 0.05  # the least share of the draws that residuals rest on
_MOST_MASS = 1 - 1e-9


class Estimate(NamedTuple):
    """Of b in the sampler's units, with its standard error."""

    value: np.ndarray
    error: np.ndarray


class Level:
    """The edges of the level with this `number`.

    Attributes:
        pairs: A row for each pair that some draw joins: as `level_directions`, with its `probability`.
        probability: (parent, child) that the pair is joined, at the direction that is shown; else 0.
        settled: (parent, child) bool, of those.
    """

    def __init__(self, result: Result, number: int, fitted: Cohort) -> None:
        self.result, self.number, self.fitted = result, number, fitted
        counts = summaries.draw_counts(result, number)
        ways = level_directions(result, number, *np.nonzero(np.triu(counts + counts.T)))
        ends = ways["parent"], ways["child"]
        self.probability, self.settled = np.zeros(counts.shape), np.zeros(counts.shape, bool)
        self.probability[ends] = joined_probability(result, counts)[ends]
        self.settled[ends] = ways["reason"] == ""
        self.pairs = pd.DataFrame(ways).astype({"reason": str}).assign(probability=self.probability[ends])
        self._weights = self.probability / np.maximum(counts / pooled_draws(result), 1e-300)
        self._one_order = one_order(result)
        self._sandwiches: dict[tuple[int, int], Sandwich] = {}

    def edge(self, parent: int, child: int) -> Edge:
        """Without any draw if the pair is shown the other way."""
        edge, weight = edge_at(self.result, self.number, parent, child), self._weights[parent, child]
        return edge._replace(rows=edge.rows if weight else edge.rows[:0], weight=weight)

    def edges(self) -> Iterator[Edge]:
        for edge in edges_at(self.result, self.number):
            if weight := self._weights[edge.parent, edge.child]:
                yield edge._replace(weight=weight)

    def prevalence(self, cohort: Cohort | None = None) -> np.ndarray:
        """(parent, child): the mean share of the cohort, by default the fitted one, who have each edge."""
        if cohort is None:
            return summaries.prevalence(self.result, self.number) * self._weights
        shares = np.zeros(self.probability.shape)
        for edge in self.edges():
            shares[edge.parent, edge.child] = summaries.edge_means(self.result, edge, cohort)[0].mean()
        return shares

    def could_join(self, parent: int, child: int) -> bool:
        """Unless the constraints bar the edge, or it would close a cycle of settled arrows."""
        sure = nx.DiGraph(self.settled & (self.probability > 0.5))
        return bool(self.result.problem.constraints.allowed[parent, child]) and (
            self.probability[parent, child] > 0 or not nx.has_path(sure, child, parent)
        )

    def sandwich(self, parent: int, child: int) -> Sandwich:
        if (parent, child) not in self._sandwiches:
            held = np.flatnonzero(self.probability[:, child] > 0.5)
            wanted = [j for j in {parent, *held.tolist()} if (j, child) not in self._sandwiches]
            draws = self._draws_as_shown(child, held)
            found = sandwiches(self.result, self.fitted, self.number, child, draws, held, wanted)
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
        if not len(edge.rows) and not self.could_join(edge.parent, edge.child):
            return np.zeros((4, len(matrix)))
        estimate, probability = self.coefficient(edge, matrix, imputed)
        return np.vstack([self.interval(edge, estimate, mass), probability])

    def _draws_as_shown(self, child: int, parents: np.ndarray) -> np.ndarray:
        """The pooled draws in which the fewest individuals have a pair at the child the other way round."""
        result, against = self.result, np.zeros(pooled_draws(self.result))
        if self._one_order:
            return np.arange(len(against))
        turned = [
            edge for edge in edges_into(result, self.number, child) if not self._weights[edge.parent, child]
        ]
        for edge in [*turned, *(edge_at(result, self.number, child, parent) for parent in parents)]:
            records = result.levels.edges[edge.child]
            against[draw_numbers(result, records, edge.rows)] += records.share[edge.rows]
        return np.flatnonzero(against <= np.quantile(against, _FEWEST))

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
