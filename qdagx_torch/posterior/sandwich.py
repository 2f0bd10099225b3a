"""Correct the draws' spread for the working likelihood, as Yang, Wang and He (2016) do.

Take one slope. Let r be its parent's column, less what the child's other parents and the covariates explain,
and let H = sum f_i r_i^2, with f_i the density of row i's noise at the quantile. Under the asymmetric Laplace
likelihood, of scale sigma and raised to a power w, the slope has

    posterior variance = sigma / (w H),        sampling variance = tau (1 - tau) sum r_i^2 / H^2.

So its draws' distances from their mean are multiplied by the root of the ratio. H is the slope of the score
S(s) = sum r_i (tau - [e_i < s r_i]) of the residuals e, across Hall and Sheather's window. That holds under
unequal noise, and is steadier than the draws' own covariance, from which Yang, Wang and He take H.
"""

from typing import NamedTuple

import numpy as np

from ..draws import Result
from ..model.shapes import spaced
from ..stats.quantile import hall_sheather
from .quantiles import counted_rows, mean_quantile
from .strengths import Cohort

_DRAWS = 48  # whose mean gives the residuals
_FEWEST_IN_WINDOW = 8.0


class Sandwich(NamedTuple):
    """Of one edge at one level, in the sampler's units.

    Attributes:
        factor: The sampling sd over the posterior's.
        step, error: What a quantile regression without threshold or prior adds to the edge's mean b, and its
            standard error. They tell how large an edge that the draws lack could be.
    """

    factor: float
    step: float
    error: float


def sandwiches(
    result: Result,
    fitted: Cohort,
    level: int,
    child: int,
    agreeing: np.ndarray,
    likely: list[int],
    parents: list[int],
) -> dict[int, Sandwich]:
    """By parent, given the `likely` ones. The residuals come from some of the `agreeing` pooled draws."""
    problem, tau, table = result.problem, result.settings.taus[level], result.first_table
    rows, draws, taken = counted_rows(problem, child), np.flatnonzero(agreeing), np.zeros_like(agreeing)
    taken[draws[spaced(len(draws), _DRAWS)]] = True
    quantiles = mean_quantile(result, level, child, taken, fitted, table, variants=False)
    residuals = (problem.maps.target(child, table) - quantiles)[rows]
    residuals -= np.interp(tau * (len(residuals) - 1), np.arange(len(residuals)), np.sort(residuals))
    covariates, every = fitted.lines(child)[:, : max(len(residuals) // 4, 1)], sorted({*likely, *parents})
    design = np.column_stack([*(problem.maps.column(j, child, table, tau) for j in every), covariates])[rows]
    short = np.asarray(np.linalg.qr(design, "r"))  # the same products, in fewer rows
    groups = None if (codes := problem.data.group_codes) is None else codes[rows]
    scale, found = float(result.levels.scale[level, ..., child].mean()), {}
    for parent in parents:
        others = np.r_[[j in likely and j != parent for j in every], [True] * covariates.shape[1]]
        slopes = np.linalg.lstsq(short * others, short[:, every.index(parent)])[0]
        left = design[:, every.index(parent)] - design @ (slopes * others)
        step, sparsity, variance = score_line(residuals, left, tau, groups)
        variance /= problem.worth
        factor = np.sqrt(variance * sparsity * problem.power(tau) / scale)
        found[parent] = Sandwich(float(factor), step, float(np.sqrt(variance) * sparsity))
    return found


def score_line(
    residuals: np.ndarray, column: np.ndarray, tau: float, groups: np.ndarray | None = None
) -> tuple[float, float, float]:
    """The root of the score S, 1 / H, and the variance of S.

    That variance is raised to a t law's, since H rests on the few rows within the window, and by the design
    effect of groups that have slopes of their own.
    """
    column = np.where(column == 0, 1e-12, column)
    n, sizes = len(column), np.abs(column)
    roots = residuals / column  # at each of which S falls by that row's size
    order = roots.argsort()
    fallen, total, squares = sizes[order].cumsum() - sizes[order] / 2, sizes.sum(), sizes @ sizes
    share = min(float(hall_sheather(tau, n)), 0.75 * min(tau, 1 - tau))
    window, start = share * total, total / 2 + (tau - 0.5) * column.sum()
    low, root, high = np.interp(start + window * np.array([-1, 0, 1]), fallen, roots[order])
    freedom = max(2 * share * total**2 / squares, _FEWEST_IN_WINDOW) / 2
    variance = tau * (1 - tau) * squares * freedom / (freedom - 2)
    if groups is not None:
        scores = column * (tau - (residuals < root * column))
        sums = np.bincount(groups, scores)
        variance *= max(sums @ sums / (scores @ scores) * len(sums) / max(len(sums) - 3, 1), 1)
    return float(root), float((high - low) / (2 * window)), float(variance)


def corrected(values: np.ndarray, chains: np.ndarray, factor: float) -> np.ndarray:
    """(..., draw), with their distances from their chain's mean multiplied. `chains` is (draw,), and sorted.

    Chains also differ by their curves and imputed values. That variance does not come from the
    likelihood, and stays.
    """
    counts = (counts := np.bincount(chains))[counts > 0]
    means = np.add.reduceat(values, counts.cumsum() - counts, axis=-1) / counts.astype(values.dtype)
    return factor * values + np.repeat((1 - factor) * means, counts, axis=-1)
