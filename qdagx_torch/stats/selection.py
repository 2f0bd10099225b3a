"""Forward selection for least squares, by partial correlation."""

import numpy as np

from .projection import Span, squares

_COLLINEAR = 1e-6  # a candidate is skipped if the chosen ones leave less than this share of its squares


def forward_selection(
    candidates: np.ndarray, targets: np.ndarray, least: float, most: int, known: Span | None = None
) -> list[int]:
    """Up to `most` candidates, each the one with the largest partial correlation with any target.

    It stops when none exceeds `least`; a t statistic of about t means `least = t / sqrt(n)`. Both arrays are
    (column, row). The regression starts with the `known` columns, on which the targets are residuals already.
    Each step adds one column to the Cholesky factor of the candidates' Gram matrix.
    """
    factor = candidates[:, :0] if known is None else known.coordinates(candidates)
    products, rest, total = targets @ candidates.T, squares(targets)[:, None], squares(candidates)
    left, chosen = total - squares(factor), list[int]()
    for _ in range(min(most, len(candidates))):
        explained = products**2 / np.where(left > _COLLINEAR * total + 1e-24, left, np.inf)
        shares = ((explained - 1e-12) / np.maximum(rest, 1e-12)).max(axis=0)
        if shares[best := int(shares.argmax())] <= least**2:
            break
        chosen.append(best)
        column = (candidates @ candidates[best] - factor @ factor[best]) / left[best] ** 0.5
        products = products - products[:, [best]] / left[best] ** 0.5 * column
        factor, left, rest = np.column_stack([factor, column]), left - column**2, rest - explained[:, [best]]
    return chosen


def best_predictors(columns: np.ndarray, target: int, most: int, least: float = 0.0) -> list[int]:
    """`forward_selection` of one of the `unit_columns` (n, p) on the others."""
    chosen = forward_selection(np.delete(columns, target, axis=1).T, columns.T[[target]], least, most)
    return [k + (k >= target) for k in chosen]
