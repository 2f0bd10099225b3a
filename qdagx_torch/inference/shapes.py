"""The shapes in which a covariate may act, as columns for the tests."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

_CUTS = np.linspace(0.1, 0.9, 17)
_MOST_PAIRED = 6  # categories


class Probes(NamedTuple):
    """Ways in which an edge might follow a covariate: (n, probes) of sd 1, and their prior shares."""

    columns: np.ndarray
    prior: np.ndarray


class Shapes(NamedTuple):
    """One covariate.

    Attributes:
        lines, curves: (n, columns): a smooth basis, with which a regression allows for it.
        straight, bent: The probes of a linear effect, and of steps and waves.
        rank: (n,) of a number with more than two values.
    """

    lines: np.ndarray
    curves: np.ndarray
    straight: Probes
    bent: Probes
    rank: np.ndarray | None = None

    @property
    def smooth(self) -> np.ndarray:
        return np.hstack([self.lines, self.curves])

    def probes(self, effect: str) -> Probes:
        """Those of "any" effect, of its "linear" part, or of what that leaves: the "nonlinear" part."""
        if effect == "any":
            columns, prior = (np.hstack(both) for both in zip(self.straight, self.bent, strict=True))
            return _probes(columns, prior)
        if effect == "linear":
            return _probes(*self.straight)
        lines = orthonormal(self.straight.columns)
        return _probes(self.bent.columns - lines @ (lines.T @ self.bent.columns), self.bent.prior)


def orthonormal(columns: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """A basis of their span, without the directions that are rounding error beside the columns `like`."""
    size = np.linalg.norm(columns if like is None else like, axis=0)
    columns = columns / np.maximum(size, 1e-300)
    values, vectors = np.linalg.eigh(columns.T @ columns)
    return columns @ (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]))


def _ranks(values: np.ndarray) -> np.ndarray:
    """In (0, 1). Ties share their mean."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[place] / len(values)


def normal_scores(columns: np.ndarray) -> np.ndarray:
    return ndtri(np.array([_ranks(column) for column in columns.T]).T.reshape(columns.shape))


def _probes(columns: np.ndarray, prior: np.ndarray, total: float = 1.0) -> Probes:
    if not len(columns):
        return Probes(columns, prior)
    sd = columns.std(axis=0)
    kept = sd > 1e-6
    columns, prior = columns[:, kept], prior[kept]
    return Probes((columns - columns.mean(axis=0)) / sd[kept], total * prior / (prior.sum() or 1))


def linear_shapes(columns: np.ndarray, lines: np.ndarray | None = None) -> Shapes:
    """Of something that can act only through the given columns."""
    straight, nothing = _probes(columns, np.ones(columns.shape[1])), Probes(columns[:, :0], np.empty(0))
    return Shapes(straight.columns if lines is None else lines, nothing.columns, straight, nothing)


def pair_shapes(lines: np.ndarray, curves: np.ndarray) -> Shapes:
    """Of two covariates that act together, from their linear and other design columns, smoothest first."""
    straight = _probes(lines, np.ones(lines.shape[1]), 0.5)
    return Shapes(
        straight.columns, curves, straight, _probes(curves, 1 / (2 + np.arange(curves.shape[1])), 0.5)
    )


def shapes_of(covariate: pd.Series, rows: np.ndarray, ranked: bool) -> Shapes:
    """For some rows of a covariate. If it is `ranked`, no rising transformation of it changes them."""
    categorical = isinstance(covariate.dtype, pd.CategoricalDtype)
    values = (covariate.cat.codes if categorical else covariate).to_numpy(dtype=float)[rows]
    distinct = np.unique(values)
    if categorical or len(distinct) < 3:
        members = (values[:, None] == distinct).astype(float)
        if len(distinct) < 3:
            return linear_shapes(members[:, 1:])
        pairs = combinations(members.T, 2) if len(distinct) <= _MOST_PAIRED else ()
        contrasts = [one / one.mean() - other / other.mean() for one, other in pairs]
        return linear_shapes(np.column_stack([members, *contrasts]), members[:, 1:])
    rank = _ranks(values)
    score = ndtri(rank)
    line = score if ranked else (values - values.mean()) / values.std()
    waves = np.cos(np.pi * np.outer(rank, [2, 3, 4, 5, 6]))
    bent = np.column_stack([rank[:, None] > _CUTS, waves, score**2, np.sin(2 * np.pi * rank)])
    prior = np.array([*[2] * len(_CUTS), 7, 3, 2, 1, 1, 3, 3], dtype=float)
    return Shapes(
        rank[:, None] - 0.5,
        np.column_stack([line, waves[:, :3], score**2, score**3]),
        _probes(np.column_stack([rank, line]), np.ones(2), 0.5),
        _probes(bent, prior, 0.5),
        rank,
    )
