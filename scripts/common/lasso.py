"""The paper's baseline: lasso quantile regression on earlier responses and their products with covariates.

The path has ten penalties, down to 2% of the one that empties the model, and gives the ROC curve. The paper
does not say how it picks one; here three-fold cross-validation does. Unlike in the paper, the features are
standardised and the intercept is free. `raw` is the paper's formula, whose path must go much further down.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qdagx_torch._errors import require

_SMALLEST_PENALTY, _SMALLEST_RAW_PENALTY = 0.02, 1e-8
_FOLDS = 3
_ZERO = 1e-9


@dataclass(frozen=True)
class Lasso:
    """A fitted baseline. `term` 0 is a parent's own column, and term k + 1 its product with covariate k.

    Attributes:
        intercepts: (tau, child) and `weights` (tau, parent, child, term), at the cross-validated penalty,
            in the data's units.
        entry: (tau, parent, child, term): the largest penalty at which the term is in the model, as a
            share of the penalty that empties it; 0 if it never is. Its level sets trace the path's ROC curve.
    """

    intercepts: np.ndarray
    weights: np.ndarray
    entry: np.ndarray

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """(tau, individual, parent, child): each parent's slope at the covariates `x` (individuals, q)."""
        return np.einsum("tjhk,ik->tijh", self.weights, _terms(x))

    def predict(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(tau, individual, child): conditional quantiles."""
        return self.intercepts[:, None] + np.einsum("tijh,ij->tih", self.coefficients(x), y)


def check_loss(residual: np.ndarray, tau: float | np.ndarray) -> np.ndarray:
    return residual * (tau - (residual < 0))


def fit_lasso(
    y: np.ndarray,
    x: np.ndarray,
    order: Sequence[int],
    taus: Sequence[float],
    *,
    covariates_of: Sequence[Sequence[int]] | None = None,
    penalties: int = 10,
    raw: bool = False,
) -> Lasso:
    """Regress each column of `y` (n, p) on those before it in `order`; `x` is (n, q), and q may be 0.

    Each child and level has its own path of `penalties` values, and takes the one with the least
    cross-validated check loss. `covariates_of` lists, for each child, the columns of `x` that it uses.
    """
    (n, p), terms = y.shape, _terms(x)
    intercepts = np.zeros((len(taus), p))
    weights, entry = np.zeros((2, len(taus), p, p, terms.shape[1]))
    shares = np.geomspace(1, _SMALLEST_RAW_PENALTY if raw else _SMALLEST_PENALTY, penalties + 1)[1:]
    for rank, child in enumerate(order):
        used = range(terms.shape[1]) if covariates_of is None else [0, *(k + 1 for k in covariates_of[child])]
        parent, term = (grid.ravel().astype(int) for grid in np.meshgrid(order[:rank], used, indexing="ij"))
        features = y[:, parent] * terms[:, term]
        for level, tau in enumerate(taus):
            if not rank:
                intercepts[level, child] = np.quantile(y[:, child], tau)
                continue
            path, loss = lasso_path(features, y[:, child], tau, shares, raw), np.zeros(penalties)
            for fold in range(_FOLDS):
                held = np.arange(n) % _FOLDS == fold
                trial = lasso_path(features[~held], y[~held, child], tau, shares, raw)
                loss += check_loss(y[held, child] - trial @ _terms(features[held]).T, tau).sum(axis=1)
            best = path[loss.argmin()]
            intercepts[level, child], weights[level, parent, child, term] = best[0], best[1:]
            entry[level, parent, child, term] = (shares[:, None] * (path[:, 1:] != 0)).max(axis=0)
    return Lasso(intercepts, weights, entry)


def lasso_path(
    features: np.ndarray, target: np.ndarray, tau: float, shares: np.ndarray, raw: bool = False
) -> np.ndarray:
    """(penalty, 1 + feature): the intercept and the weights, at shares of the emptying penalty.

    The penalty falls on standardised features, or if `raw` on the features as given and on the intercept.
    HiGHS solves the dual linear programme, in which the penalty is only a bound on the rows, so each
    solution starts the next.
    """
    highspy = require("highspy", "study")
    centre, spread = features.mean(axis=0) * (not raw), features.std(axis=0)
    spread[spread == 0] = 1
    rows = _terms((features - centre) / spread).T
    middle, unit = np.median(target) * (not raw), target.std() or 1.0
    if raw:
        prices = 1 / np.append(1, spread)
        emptying = np.abs(rows @ (tau - (target < 0)) / prices).max()
    else:
        prices = np.append(0, np.ones(len(spread)))
        emptying = np.abs(rows[1:] @ (tau - (target < np.quantile(target, tau)))).max()
    (m, n), solver = rows.shape, highspy.Highs()
    solver.silent()
    solver.setOptionValue("presolve", "off")
    solver.addVars(n, np.full(n, tau - 1), np.full(n, tau))
    solver.changeColsCost(n, np.arange(n), (middle - target) / unit)
    zeros = np.zeros(m)
    solver.addRows(m, zeros, zeros, m * n, np.arange(m) * n, np.tile(np.arange(n), m), rows.ravel())
    path = np.empty((len(shares), m))
    for step, share in enumerate(shares):
        for row, bound in enumerate(share * emptying * prices):
            solver.changeRowBounds(row, -bound, bound)
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"HiGHS stopped with {solver.getModelStatus()} at penalty share {share:.3g}.")
        path[step] = -np.array(solver.getSolution().row_dual)
    path[np.abs(path) < _ZERO] = 0
    path *= unit / np.append(1, spread)
    path[:, 0] += middle - path[:, 1:] @ centre
    return path


def _terms(columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(columns)), columns])
