"""The graph prior: what an edge of the union costs."""

import numpy as np
import pandas as pd

from .design import Design
from .settings import Model, global_scale, threshold_mean

_SIMULATIONS = 4000
_MOST_ROWS = 1000  # the largest |theta| of a smooth function is found as well on these as on all
_FIRST_ROWS = 8  # these already turn most draws on, which then need not meet the other rows


def chances_on(model: Model, design: Design, x: pd.DataFrame) -> np.ndarray:
    """(p,) the probability that the parameters' prior turns an edge into a child on for anyone."""
    p = len(design.centre)
    alike = {design.covariates(child): child for child in range(p)}
    shaped: dict[tuple, list[int]] = {}
    for covariates, child in alike.items():
        shape = len(covariates), *((term.nonlinear, term.width) for term in design.terms(child))
        shaped.setdefault(shape, []).append(child)
    chances = {}
    for children in shaped.values():
        draws = _prior_draws(model, design, len(x), children[0])
        for child in children:
            chances[design.covariates(child)] = _chance_on(design.matrix(x, child), *draws)
    return np.array([chances[design.covariates(child)] for child in range(p)])


def _prior_draws(
    model: Model, design: Design, n: int, child: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coefficients and thresholds from the paper's prior (its equation 8), and the rows to try them on.

    They depend only on the shape of the child's design. Stored chains go on under the prior that they give,
    so the order of the draws must stay as it is.
    """
    rng = np.random.default_rng(0)
    size = (_SIMULATIONS, 1)
    scales = global_scale(model, len(design.covariates(child))) * np.abs(rng.standard_cauchy((2, *size)))
    coefficients = [rng.normal(0, model.edge_sd, size)]
    for term in design.terms(child):
        eta = rng.normal(0, scales[int(term.nonlinear)] * np.abs(rng.standard_cauchy(size)))
        coefficients.append(eta * rng.normal(rng.choice([-1, 1], (_SIMULATIONS, term.width))))
    threshold = rng.gamma(model.threshold_shape, size=_SIMULATIONS)
    threshold *= threshold_mean(model, n) / model.threshold_shape
    rows = rng.choice(n, _MOST_ROWS, replace=False) if n > _MOST_ROWS else np.arange(n)
    return np.hstack(coefficients), threshold, rows


def _chance_on(
    matrix: np.ndarray, coefficients: np.ndarray, threshold: np.ndarray, rows: np.ndarray
) -> float:
    """The probability that the prior turns an edge on for anyone."""
    extremes = np.r_[matrix.argmin(axis=0), matrix.argmax(axis=0)]  # a rare category must not be missed
    for some in (rows[:_FIRST_ROWS], extremes, rows[_FIRST_ROWS:]):
        off = np.abs(matrix[some] @ coefficients.T).max(axis=0, initial=0) <= threshold
        coefficients, threshold = coefficients[off], threshold[off]
    return (_SIMULATIONS - len(threshold) + 0.5) / (_SIMULATIONS + 1)
