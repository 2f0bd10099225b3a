"""The nine metrics of the paper's supplement, at one quantile level.

Edges are indexed (individual, parent, child) and covariates (covariate, parent, child). The diagonal is
no candidate, and is ignored.

`*_y` rank (individual, parent) pairs by edge probability, and `*_x` (parent, covariate) pairs by the paper's
score. Every other response is a candidate parent, whatever the order. The errors are at the posterior means
of the parameters, without intercepts; an edge that the default model has off counts as 0.
"""

from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

METRICS = ("tpr_y", "fpr_y", "auc_y", "tpr_x", "fpr_x", "auc_x", "beta_norm", "theta_norm", "mse")


def selection_rates(
    truth: np.ndarray,
    score: np.ndarray,
    selected: np.ndarray | None = None,
    *,
    ignored: np.ndarray | None = None,
) -> tuple[float, float, float]:
    """The true positive rate, the false positive rate and the area under the ROC curve.

    Each is a mean over the children for which it is defined. Unless `selected` is given, each child takes
    the cut-off whose false discovery rate is nearest 10%, which only the truth can tell. Entries that are
    `ignored` count as neither true nor false.
    """
    rates = np.full((truth.shape[-1], 3), np.nan)
    for child in range(truth.shape[-1]):
        counted = slice(None) if ignored is None else ~_candidates(ignored, child)
        true, value = _candidates(truth, child)[counted] != 0, _candidates(score, child)[counted]
        chosen = oracle_selection(true, value) if selected is None else _candidates(selected, child)[counted]
        positives, negatives = true.sum(), (~true).sum()
        if positives:
            rates[child, 0] = chosen[true].mean()
        if negatives:
            rates[child, 1] = chosen[~true].mean()
        if positives and negatives:
            rates[child, 2] = (rankdata(value)[true].mean() - (positives + 1) / 2) / negatives
    tpr, fpr, auc = (np.nan if np.isnan(rate).all() else float(np.nanmean(rate)) for rate in rates.T)
    return tpr, fpr, auc


def oracle_selection(true: np.ndarray, score: np.ndarray, fdr: float = 0.1) -> np.ndarray:
    """Which entries pass the positive cut-off whose realised FDR is nearest `fdr`; the lowest, on a tie."""
    cutoffs = np.unique(score[score > 0])
    if not cutoffs.size:
        return np.zeros(len(score), dtype=bool)
    false, every = (len(s) - np.searchsorted(np.sort(s), cutoffs) for s in (score[~true], score))
    return score >= cutoffs[np.abs(false / every - fdr).argmin()]


def estimation_norm(truth: np.ndarray, estimate: np.ndarray, *, order_known: bool) -> float:
    """The scaled Frobenius norm of the error; over sqrt(2) if both directions of each pair were estimated."""
    return float(np.sqrt(np.sum((estimate - truth) ** 2) / len(truth) / (1 if order_known else 2)))


def adjusted_mse(truth: np.ndarray, estimate: np.ndarray, order: Sequence[int]) -> float:
    """The squared error of quantiles (individual, child), each child's over its number of terms in the
    paper's design. `order` is the true one, causes first."""
    terms = np.maximum(1, np.argsort(order) // 5) + 1
    return float(np.sum(np.mean((estimate - truth) ** 2, axis=0) / terms))


def _candidates(values: np.ndarray, child: int) -> np.ndarray:
    return np.delete(values[:, :, child], child, axis=1).ravel()
