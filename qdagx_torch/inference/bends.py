"""What a child's regression lacks that would pass for a difference.

Where a parent goes with a covariate, its square looks like the parent times that covariate. So does its
product with another parent, and a step that the covariate puts in both it and the child.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.special import ndtr

from .regression import Regression, left_by, tamed
from .shapes import orthonormal

_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)
_ROWS_PER_COLUMN = 8
_MOST_PAIRED = 8  # parents
_PLAIN_STEP = 3.5  # standard errors: it is the best of all cuts

Candidate = tuple[float, np.ndarray]  # a p-value, and the columns


def bends(fit: Regression, bar: float) -> np.ndarray:
    """(n, columns) for each such term with a p-value under `bar`. They leave the mean slopes as they are."""
    columns = np.empty((len(fit.basis), 0))
    for p_value, block in sorted([*_of_parents(fit), *_steps(fit)], key=lambda found: found[0]):
        if p_value < bar and columns.shape[1] + block.shape[1] <= len(columns) // _ROWS_PER_COLUMN:
            columns = np.hstack([columns, block])
    weights = fit.weights[:, None]
    return orthonormal(fit.left(columns), like=columns * weights) / weights if columns.size else columns


def _of_parents(fit: Regression) -> Iterator[Candidate]:
    """Each is tested beside the variation with the covariates that would mimic it, so as not to hide that."""
    data = fit.data
    tame, known = tamed(data.centred), orthonormal(data.intercept)
    foreseen = tame - left_by(known, tame)

    def p_value(probes: np.ndarray, j: int, k: int) -> float:
        rivals = np.hstack([tame[:, [j, k]], foreseen[:, [j]]]) * foreseen[:, [k, j, k]]
        probes = left_by(orthonormal(fit.left(rivals), like=rivals * fit.weights[:, None]), fit.left(probes))
        return 2 * ndtr(-np.abs(fit.z_scores(probes, fit.centre.score, skewed=False)).max())

    for j, (parent, own) in enumerate(zip(data.centred.T, tame.T, strict=True)):
        if len(np.unique(parent)) > 2:
            hinges = np.maximum(parent[:, None] - np.unique(np.quantile(parent, _KNOTS)), 0)
            probes = np.column_stack([own**2, np.tanh(1.5 * own)])
            yield 2 * p_value(probes, j, j), np.column_stack([parent**2, hinges])
    pairs = list(combinations(range(min(tame.shape[1], _MOST_PAIRED)), 2))
    for j, k in pairs:
        found = p_value(tame[:, [j]] * tame[:, [k]], j, k)
        yield found * np.sqrt(len(pairs)), data.centred[:, [j]] * data.centred[:, [k]]


def _steps(fit: Regression) -> Iterator[Candidate]:
    """The best cut of each covariate, if it is plain."""
    score, weights = fit.centre.score, fit.weights
    for shapes in (*fit.data.covariates, *fit.data.adjusters):
        if shapes.rank is None:
            continue
        order = np.argsort(shapes.rank, kind="stable")
        cuts = np.flatnonzero(np.diff(shapes.rank[order]))
        sums, sizes = (np.cumsum(own[order])[cuts] for own in (score * weights, weights**2))
        absorbed = np.square(np.cumsum((fit.basis * weights[:, None])[order], axis=0)[cuts]).sum(axis=1)
        z = np.abs(sums) / np.sqrt(np.maximum(sizes - absorbed, 1e-3 * sizes) * score.var() + 1e-12)
        if z.max() > _PLAIN_STEP:
            yield 2 * ndtr(-z.max()), (shapes.rank[:, None] > shapes.rank[order[cuts[z.argmax()]]]) * 1.0
