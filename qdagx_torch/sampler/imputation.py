"""Multiple imputation, one for each chain: of the missing cells, and of z for the cells that are intervals.

A chain keeps its values for the whole run, so its lanes stay independent, and the chains differ as much as
the data leave open. They are drawn under the chain's first graph, with edges that follow the covariates. A
missing value's noise is resampled from the residuals, since a normal law would blur theirs. An interval's is
normal.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._threads import in_threads
from ..data.gaps import blank_owners
from ..draws import Imputations
from ..model.filling import drawn_values
from ..model.problem import Problem
from ..model.regress import Child, Sample, regress
from ..model.shapes import Table
from ..stats.censored import drawn_latent, truncated_normal
from ..stats.kernel import Kernel

_FITS, _PASSES = 2, 3  # of the graph's coefficients; and over the gaps, after each
_CANDIDATES = 24


def impute(problem: Problem, seed: int, chains: int, parents: np.ndarray | None) -> Imputations | None:
    """`parents` is (chain, parent, child). Without them, regressions among all columns do the work."""
    data, coarse = problem.data, problem.intervals
    if not (data.incomplete or coarse.any()):
        return None
    in_y, in_x = (
        np.zeros(table.shape, bool) if mask is None else mask
        for table, mask in ((data.y, data.missing_y), (data.x, data.missing_x))
    )
    unsure, owners = (in_y | coarse).any(axis=0) | in_x.any(), blank_owners(data)

    def draw(chain: int) -> tuple[np.ndarray, ...]:
        rng, table = np.random.default_rng([seed, 4, chain]), Table(*map(np.copy, problem.maps.table))
        if parents is None:
            y, x = drawn_values(replace(data, y=problem.y), rng)
            return y[in_y], x[in_x], table.z[coarse]
        x, nodes = data.x_numbers, np.flatnonzero(unsure | parents[chain, unsure].any(axis=0)).tolist()
        for _ in range(_FITS):
            graph = _Graph(problem, table, x, parents[chain], nodes)
            graph.draw_intervals(coarse & graph.counted, rng)
            for _ in range(_PASSES):
                for k, owner in owners.items():
                    graph.redraw_covariate(k, in_x[:, k], owner, rng)
                graph.redraw(in_y, coarse & graph.counted, rng)
        return table.y[in_y], x[in_x], table.z[coarse]

    return Imputations(*map(np.array, zip(*in_threads(draw, range(chains)), strict=True)))


class _Graph:
    """The equations of some `nodes`, fitted to `table` and `x` (numbers), whose cells it changes in place."""

    def __init__(
        self, problem: Problem, table: Table, x: np.ndarray, parents: np.ndarray, nodes: list[int]
    ) -> None:
        data, design, covariates = problem.data, problem.design, problem.data.x_of(x)
        self.table, self.x, self.design, self.edges = table, x, design, parents
        self.maps, self.x_of, self.natural = problem.maps, data.x_of, data.natural
        self.counted = self.natural if data.counted is None else data.counted
        self.parents = {child: np.flatnonzero(parents[:, child]).tolist() for child in nodes}
        sample, self.coefficients = Sample(problem, table, covariates), {}
        for child in nodes:
            columns = [sample.column(parent, child) for parent in self.parents[child]]
            self.coefficients[child] = regress(Child.of(sample, child), sample.column(child, child), columns)
        sources = {k for child in nodes for k in design.sources(child, intercept=True)}
        self.columns = {k: design.columns(covariates, k) for k in sources}
        self.thetas = {child: self._matrix(child) @ self.coefficients[child].T for child in nodes}
        self.noises = {child: self._noise(child) for child in nodes}

    def _matrix(self, child: int) -> np.ndarray:
        blocks = (self.columns[k] for k in self.design.sources(child, intercept=True))
        return np.column_stack([np.ones(len(self.x)), *blocks])

    def _regressors(self, child: int, rows: np.ndarray) -> np.ndarray:
        """(rows, parents + 1): what the thetas multiply."""
        y, z = self.table
        shapes = (self.maps.f(j, child, z[rows, j], y[rows, j]) for j in self.parents[child])
        return np.column_stack([*shapes, np.ones(len(rows))])

    def _residuals(self, child: int, rows: np.ndarray) -> np.ndarray:
        parts = self.thetas[child][rows] * self._regressors(child, rows)
        return self.maps.target(child, self.table)[rows] - parts.sum(axis=1)

    def _noise(self, child: int) -> Kernel:
        return Kernel.of(self._residuals(child, np.flatnonzero(self.counted[:, child])))

    def _log_likelihood(self, child: int, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """(rows, candidate): the child's log density, if its location moves by `shifts`."""
        densities = self.noises[child].log_density(self._residuals(child, rows)[:, None] - shifts)
        return densities * self.natural[rows, child, None]

    def draw_intervals(self, cells: np.ndarray, rng: np.random.Generator) -> None:
        """Given the parents alone. Intervals hide some of each edge's size, so that is drawn with them."""
        for node in np.flatnonzero(cells.any(axis=0)).tolist():
            rows, (y, z) = np.flatnonzero(self.counted[:, node]), self.table
            parts = np.column_stack(
                [self.thetas[node][rows] * self._regressors(node, rows), np.ones(len(rows))]
            )
            low, high = self.maps.links[node].interval(y[rows, node])
            shift = [self.maps.shift(node)[rows]] * (node in self.maps.shapes.shifts)
            z[rows, node] = drawn_latent(np.vstack([parts.T, *shift]), z[rows, node], low, high, rng)
            sizes = np.linalg.lstsq(parts, self.maps.target(node, self.table)[rows])[0]
            self.coefficients[node] *= sizes[:-1, None]
            self.thetas[node] *= sizes[:-1]
            self.thetas[node][:, -1] += sizes[-1]
            self.noises[node] = self._noise(node)

    def redraw(self, in_y: np.ndarray, coarse: np.ndarray, rng: np.random.Generator) -> None:
        """Conditional importance resampling.

        A cell's candidates are its present value and draws given its parents. One is chosen in proportion to
        the likelihood of its children.
        """
        y, z = self.table
        for node in np.flatnonzero((in_y | coarse).any(axis=0)).tolist():
            link, noise = self.maps.links[node], self.noises[node]
            # Children follow a count or a yes by its recorded value, so they say nothing of its z.
            rows = np.flatnonzero(in_y[:, node] | (coarse[:, node] & (not link.steps)))
            means, shape = (z[rows, node] - self._residuals(node, rows))[:, None], (len(rows), _CANDIDATES)
            tried = means + rng.choice(noise.values, shape)
            if (seen := coarse[rows, node]).any():
                low, high = link.interval(y[rows[seen], node, None])
                u = rng.random(tried[seen].shape)
                tried[seen] = truncated_normal(means[seen], noise.sd, low, high, u)
            tried[:, 0], log_weights = z[rows, node], np.zeros(shape)
            for child in np.flatnonzero(self.edges[node]).tolist():
                strength = self.thetas[child][rows, self.parents[child].index(node), None]
                shapes = self.maps.f(node, child, tried)
                log_weights += self._log_likelihood(child, rows, strength * (shapes - shapes[:, :1]))
            z[rows, node] = tried[np.arange(len(rows)), _drawn_columns(log_weights, rng)]
            y[rows[~seen], node] = link.back(z[rows[~seen], node])

    def redraw_covariate(
        self, k: int, missing: np.ndarray, owner: np.ndarray, rng: np.random.Generator
    ) -> None:
        """As `redraw`, with observed values as candidates. One `owner`'s blanks take the same value."""
        rows, design = np.flatnonzero(missing), self.design
        donors = rng.choice(np.flatnonzero(~missing), (owner.max() + 1, _CANDIDATES))[owner]
        donors[:, 0], log_weights, changes = rows, np.zeros(donors.shape), dict[int, np.ndarray]()
        tried = {k: self.columns[k][donors], **self._pair_columns(k, rows, donors)}
        for child, coefficients in self.coefficients.items():
            sources = design.sources(child, intercept=True)
            for source in (source for source in tried if source in sources):
                start = 1 + sum(design.basis(other).width for other in sources[: sources.index(source)])
                if (part := coefficients[:, start : start + design.basis(source).width]).any():
                    change = (tried[source] - self.columns[source][rows, None]) @ part.T
                    changes[child] = change + changes.get(child, 0)
            if child in changes:
                shifts = np.einsum("rcf,rf->rc", changes[child], self._regressors(child, rows))
                log_weights += self._log_likelihood(child, rows, shifts)
        by_owner = pd.DataFrame(log_weights).groupby(owner).sum().to_numpy()
        chosen = np.arange(len(rows)), _drawn_columns(by_owner, rng)[owner]
        self.x[rows, k] = self.x[donors[chosen], k]
        for source, columns in tried.items():
            self.columns[source][rows] = columns[chosen]
        for child, change in changes.items():
            self.thetas[child][rows] += change[chosen]

    def _pair_columns(self, k: int, rows: np.ndarray, donors: np.ndarray) -> dict[int, np.ndarray]:
        """For each pair that holds a covariate: (rows, candidate, columns), if that is each donor's."""
        if not (pairs := [pair for pair, ends in enumerate(self.design.pairs, len(self.x.T)) if k in ends]):
            return {}
        whole = self.x_of(self.x)
        table = whole.iloc[rows.repeat(_CANDIDATES)].copy()
        table.isetitem(k, whole.iloc[donors.ravel(), k].array)
        return {
            pair: self.design.columns(table, pair).reshape(*donors.shape, self.design.basis(pair).width)
            for pair in pairs
        }


def _drawn_columns(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One for each row, in proportion to the weights, by the Gumbel-max trick."""
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=1)
