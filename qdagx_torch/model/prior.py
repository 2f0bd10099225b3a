"""The graph prior: what an edge of the union costs."""

import numpy as np
import pandas as pd

from .design import Design
from .settings import Model, global_scale, threshold_mean

_SIMULATIONS = 4000
_MOST_ROWS = 1000  # the largest |theta| of a smooth function is found as well on these as on all


def edge_log_weights(model: Model, design: Design, x: pd.DataFrame, collapsed: bool) -> np.ndarray:
    """(p,) the log of the factor by which each edge into a child multiplies the prior, if it is on.

    The factor makes an edge's prior odds `model.edge_odds`. With `collapsed`, the parameters of an off edge
    are integrated out and it counts 1; otherwise it counts their prior density, and the factor is exp(-c_h).
    """
    p = len(design.centre)
    if model.edge_odds == "flat":
        return np.zeros(p)
    odds = 2 / p if model.edge_odds == "auto" else model.edge_odds
    alike = {design.covariates(child): child for child in range(p)}
    chances = {covariates: _chance_on(model, design, x, child) for covariates, child in alike.items()}
    on = np.array([chances[design.covariates(child)] for child in range(p)])
    return np.log(odds / on if collapsed else odds * (1 - on) / on)


def _chance_on(model: Model, design: Design, x: pd.DataFrame, child: int) -> float:
    """The probability that the paper's prior (its equation 8) turns an edge on for anyone."""
    rng = np.random.default_rng(0)
    size = (_SIMULATIONS, 1)
    scales = global_scale(model, len(design.covariates(child))) * np.abs(rng.standard_cauchy((2, *size)))
    coefficients = [rng.normal(0, model.edge_sd, size)]
    for term in design.terms(child):
        eta = rng.normal(0, scales[int(term.nonlinear)] * np.abs(rng.standard_cauchy(size)))
        coefficients.append(eta * rng.normal(rng.choice([-1, 1], (_SIMULATIONS, term.width))))
    threshold = rng.gamma(model.threshold_shape, size=_SIMULATIONS)
    threshold *= threshold_mean(model, len(x)) / model.threshold_shape
    matrix = design.matrix(x, child)
    if len(matrix) > _MOST_ROWS:
        extremes = np.r_[matrix.argmin(axis=0), matrix.argmax(axis=0)]  # a rare category must not be missed
        matrix = matrix[np.r_[rng.choice(len(matrix), _MOST_ROWS, replace=False), extremes]]
    on = np.abs(np.hstack(coefficients) @ matrix.T).max(axis=1) > threshold
    return (int(on.sum()) + 0.5) / (_SIMULATIONS + 1)
