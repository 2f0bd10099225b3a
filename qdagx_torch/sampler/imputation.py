"""Each chain's own values for the missing cells.

A chain keeps them for the whole run, so its lanes stay independent, and the chains differ as much as the gaps
leave open. They are drawn under the chain's first graph, with edges that follow the covariates and noise of
the residuals' own law: a normal imputation would blur both.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._threads import in_threads
from ..data.wild import NO_STAND_INS
from ..draws import Imputations
from ..model.filling import drawn_values
from ..model.problem import Problem
from .start import Child, Sample, regress

_FITS, _PASSES = (
    2,
    3,
)  # the graph's coefficients are fitted so often, each time with so many passes over the gaps
_CANDIDATES = 24
_REACH, _BINS = 4.0, 160  # of a residual's density, in asinh of robust sds


def impute(problem: Problem, seed: int, chains: int, parents: np.ndarray | None) -> Imputations | None:
    """`parents` is (chain, parent, child). Without them, regressions among all columns do the work."""
    data = problem.data
    if not data.incomplete:
        return None
    in_y, in_x = (
        np.zeros(table.shape, bool) if mask is None else mask
        for table, mask in ((data.y, data.missing_y), (data.x, data.missing_x))
    )
    whole = replace(problem, data=replace(data, y=problem.y), stand_ins=NO_STAND_INS)

    def draw(chain: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([seed, 4, chain])
        if parents is None:
            y, x = drawn_values(whole.data, rng)
        else:
            y, x = problem.design.standardized(problem.y), data.x_numbers
            for _ in range(_FITS):
                graph = _Graph(whole, y, x, parents[chain])
                for _ in range(_PASSES):
                    graph.redraw(in_y, in_x, rng)
            y = problem.design.centre + problem.design.scale * y
        return y[in_y], x[in_x]

    return Imputations(*map(np.array, zip(*in_threads(draw, range(chains)), strict=True)))


class _Noise(NamedTuple):
    """A kernel estimate with a heavy-tailed floor."""

    residuals: np.ndarray
    sd: float
    log_densities: np.ndarray

    @classmethod
    def of(cls, residuals: np.ndarray) -> "_Noise":
        sd = float(np.abs(residuals).mean()) * 1.25 + 1e-9
        counts, ends = np.histogram(
            np.arcsinh(residuals / sd).clip(-_REACH, _REACH), _BINS, (-_REACH, _REACH)
        )
        smooth = gaussian_filter1d(counts * 1.0, 0.6 * len(residuals) ** -0.2 * _BINS / (2 * _REACH))
        centres = (ends[1:] + ends[:-1]) / 2
        return cls(residuals, sd, np.log((smooth + 0.02 / np.cosh(centres)) / np.cosh(centres)))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return np.interp(
            np.arcsinh(values / self.sd), np.linspace(-_REACH, _REACH, _BINS), self.log_densities
        )


class _Graph:
    """Fitted to `y` (standardised) and `x` (numbers), whose missing cells `redraw` changes in place."""

    def __init__(self, problem: Problem, y: np.ndarray, x: np.ndarray, parents: np.ndarray) -> None:
        data, design, children = problem.data, problem.design, range(y.shape[1])
        table = data.x_of(x)
        now = replace(problem, data=replace(data, y=design.centre + design.scale * y, x=table))
        sample = Sample(now)
        self.y, self.x, self.design, self.edges = y, x, design, parents
        self.parents = [np.flatnonzero(parents[:, child]) for child in children]
        self.coefficients = [regress(sample, Child.of(now, sample, h), self.parents[h]) for h in children]
        self.columns = [design.columns(table, k) for k in range(len(design.bases) + len(design.pairs))]
        self.x_of = data.x_of
        self.thetas = [self._matrix(child) @ self.coefficients[child].T for child in children]
        self.natural = data.natural
        counted, everyone = self.natural if data.counted is None else data.counted, np.arange(len(y))
        self.noises = [_Noise.of(self._residuals(h, everyone)[counted[:, h]]) for h in children]

    def _matrix(self, child: int) -> np.ndarray:
        own = (self.columns[k] for k in self.design.sources(child, intercept=True))
        return np.column_stack([np.ones(len(self.y)), *own])

    def _factors(self, child: int, rows: np.ndarray) -> np.ndarray:
        return np.column_stack([self.y[np.ix_(rows, self.parents[child])], np.ones(len(rows))])

    def _residuals(self, child: int, rows: np.ndarray) -> np.ndarray:
        return self.y[rows, child] - np.sum(self.thetas[child][rows] * self._factors(child, rows), axis=1)

    def _evidence(self, child: int, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """(rows, candidate): the child's log density, if its location moves by `shifts`."""
        densities = self.noises[child].log_density(self._residuals(child, rows)[:, None] - shifts)
        return densities * self.natural[rows, child, None]

    def redraw(self, in_y: np.ndarray, in_x: np.ndarray, rng: np.random.Generator) -> None:
        """Each cell takes one of some candidates from its prior, the first being its present value."""
        for k in np.flatnonzero(in_x.any(axis=0)).tolist():
            self._redraw_covariate(k, in_x[:, k], rng)
        for node in np.flatnonzero(in_y.any(axis=0)).tolist():
            rows = np.flatnonzero(in_y[:, node])
            steps = rng.choice(self.noises[node].residuals, (len(rows), _CANDIDATES))
            steps -= self._residuals(node, rows)[:, None]
            steps[:, 0], evidence = 0, np.zeros(steps.shape)
            for child in np.flatnonzero(self.edges[node]).tolist():
                strength = self.thetas[child][rows, np.searchsorted(self.parents[child], node), None]
                evidence += self._evidence(child, rows, strength * steps)
            self.y[rows, node] += steps[_chosen(evidence, rng)]

    def _redraw_covariate(self, k: int, missing: np.ndarray, rng: np.random.Generator) -> None:
        rows, design = np.flatnonzero(missing), self.design
        donors = rng.choice(np.flatnonzero(~missing), (len(rows), _CANDIDATES))
        donors[:, 0], evidence, changes = rows, np.zeros(donors.shape), dict[int, np.ndarray]()
        tried = {k: self.columns[k][donors], **self._pair_columns(k, rows, donors)}
        for child, coefficients in enumerate(self.coefficients):
            own = design.sources(child, intercept=True)
            for source in (source for source in tried if source in own):
                start = 1 + sum(design.basis(other).width for other in own[: own.index(source)])
                if (part := coefficients[:, start : start + design.basis(source).width]).any():
                    change = (tried[source] - self.columns[source][rows, None]) @ part.T
                    changes[child] = change + changes.get(child, 0)
            if child in changes:
                shifts = np.einsum("rcf,rf->rc", changes[child], self._factors(child, rows))
                evidence += self._evidence(child, rows, shifts)
        chosen = _chosen(evidence, rng)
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


def _chosen(log_weights: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(len(log_weights)), np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=1)
