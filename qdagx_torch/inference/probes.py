"""Probes: the functions of a covariate that an edge is tested against. Arrays are (column, row)."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..model.problem import Problem
from ..stats.projection import Span, squares
from ..stats.ranks import ranks
from . import tuning

_CUTS = np.linspace(0.1, 0.9, 9)
_MOST_PAIRED = 6  # categories


class Probes(NamedTuple):
    """Columns of mean 0 and sd 1, with their prior shares."""

    columns: np.ndarray
    prior: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, prior: np.ndarray | float = 1.0, total: float = 1.0) -> "Probes":
        """Without the constant ones."""
        columns = columns - columns.mean(axis=1, keepdims=True)
        sd = np.sqrt(squares(columns) / columns.shape[1])
        prior = np.broadcast_to(prior, sd.shape)[kept := sd > 1e-9]
        return cls(columns[kept] / sd[kept, None], total * prior / (prior.sum() or 1))


class Covariate(NamedTuple):
    """One covariate, or a pair that act together, in some rows.

    Attributes:
        basis: Centred and orthonormal, for fitting. It spans the model's columns. A number with more than two
            values also has its normal score and that score's square, which follow the linear columns.
        lines: How many of its first columns are linear.
        linear, nonlinear: The probes of a linear effect, and those of steps and waves.
        rank: (n,) the ranks of such a number.
    """

    basis: np.ndarray
    lines: int
    linear: Probes
    nonlinear: Probes
    rank: np.ndarray | None = None

    def probes(self, effect: str) -> Probes:
        """Those of a "linear" effect, of the "nonlinear" part that this leaves, or else of both."""
        if effect == "linear":
            return Probes.of(*self.linear)
        if effect == "nonlinear":
            columns, prior = self.nonlinear
            return Probes.of(Span(self.linear.columns).residuals(columns) if len(prior) else columns, prior)
        prior = np.r_[self.linear.prior, self.nonlinear.prior]
        return Probes(np.vstack([self.linear.columns, self.nonlinear.columns]), prior / (prior.sum() or 1))


def _covariate(
    lines: np.ndarray, curves: np.ndarray, linear: Probes, nonlinear: Probes, rank: np.ndarray | None = None
) -> Covariate:
    columns = np.vstack([np.ones(lines.shape[1]), lines, curves])
    count = Span(columns[: 1 + len(lines)]).rank - 1
    return Covariate(Span(columns).basis()[1:], count, linear, nonlinear, rank)


def contrast(side: np.ndarray) -> Covariate:
    """Of a number for each row that acts only as it is, such as 1 in one group and -1 in another."""
    return _covariate(side[None], side[None][:0], Probes.of(side[None]), Probes.of(side[None][:0]))


def covariate_of(problem: Problem, source: int, rows: np.ndarray) -> Covariate:
    """For one of `Design.sources`. Under `rank_covariates` no rising transformation of it changes this."""
    x, design = problem.data.x, problem.design
    lines, curves = np.vsplit(design.columns(x, source)[rows].T, [design.basis(source).linear])
    if source >= x.shape[1]:  # a pair, whose smoothest columns come first
        nonlinear = Probes.of(curves, 1 / (2 + np.arange(len(curves))), 0.5)
        return _covariate(lines, curves, Probes.of(lines, total=0.5), nonlinear)
    if isinstance((column := x.iloc[:, source]).dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()[rows]
        members = (codes == np.unique(codes)[:, None]) * 1.0
        pairs = combinations(members, 2) if len(members) <= _MOST_PAIRED else ()
        contrasts = [one / one.mean() - other / other.mean() for one, other in pairs]
        linear = members[1:] if len(members) < 3 else np.vstack([members, *contrasts])
        return _covariate(lines, curves, Probes.of(linear), Probes.of(lines[:0]))
    if len(np.unique(rank := ranks(column.to_numpy(float)[rows]))) < 3:
        return contrast(lines[0])
    score, turn = ndtri(rank), 2 * np.pi * rank
    shapes = np.vstack([rank > _CUTS[:, None], score**2, np.cos(turn), np.sin(turn), np.cos(2 * turn)])
    return _covariate(
        lines,
        np.vstack([score, score**2, curves]),
        Probes.of(np.vstack([lines, score]), np.array([1, 2]), tuning.LINEAR_PRIOR),
        Probes.of(shapes, np.array([*[1] * len(_CUTS), 3, 1, 0.5, 0.5]), 1 - tuning.LINEAR_PRIOR),
        rank,
    )
