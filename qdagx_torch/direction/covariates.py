"""What the scores read of the covariates."""

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.special import ndtri
from scipy.stats import rankdata

from ..data.dataset import Dataset

GROUP = 4  # columns for a numeric covariate, or for four categories
INTERCEPT_GROUPS = 6  # among which a set's intercept chooses column by column
_ROWS_PER_COLUMN = 3  # the fewest, in a basis
_ROWS_PER_COVARIATE = 100  # from which a basis has both a numeric covariate's values and their normal scores
_TAMEST = 6.0  # in sds: with a value further out, the normal scores come first


def covariate_tables(data: Dataset, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The fields of `Tables` from `groups` on."""
    groups: list[np.ndarray] = []
    n, owned, plain = len(rows), [], []
    for _, column in data.x.iloc[rows].items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes = column.cat.codes.to_numpy()
            values, counts = np.unique(codes, return_counts=True)
            block = 1.0 * (values[np.argsort(-counts, kind="stable"), None] == codes)[len(values) == 2 :]
            plain.append(standardized(block, np.ones(n, bool)))
        else:
            rank = (rankdata(column) - 0.5) / n
            block = np.vstack([ndtri(rank), np.cos(np.pi * np.arange(1, GROUP)[:, None] * rank)])
            block = block[: max(1, column.nunique() - 1)]
            # Over many covariates, the normal scores' small errors would add up to a hidden cause.
            lines = standardized(np.array([column, block[0]]), np.ones(n, bool))
            lines = lines[::-1] if np.abs(lines[0]).max() > _TAMEST else lines
            plain.append(lines[: 1 + (n >= _ROWS_PER_COVARIATE * data.x.shape[1])])
        block = standardized(np.pad(block, ((0, -len(block) % GROUP), (0, 0))), np.ones(n, bool))
        owned.append(range(len(groups), len(groups) + len(block) // GROUP))
        groups += list(block.reshape(-1, GROUP, n))

    def listed(extra: tuple[int, ...]) -> np.ndarray:
        lists = [[group for k in own + extra for group in owned[k]] for own in data.covariates_of]
        most = max(map(len, lists))
        return np.array([row + [len(groups)] * (most - len(row)) for row in lists], np.int64)

    crowded = [
        own + data.adjust_for if sum(len(owned[k]) for k in own + data.adjust_for) > INTERCEPT_GROUPS else ()
        for own in data.covariates_of
    ]
    numbers = {own: number for number, own in enumerate(dict.fromkeys(crowded))}
    ranks = rankdata(data.y[rows], axis=0)
    bases = [
        _basis(
            np.vstack([np.zeros((0, n)), *(plain[k] for k in own)]), ranks[:, [own == it for it in crowded]]
        )
        for own in numbers
    ]
    padded = np.array([np.pad(basis, ((0, max(map(len, bases)) - len(basis)), (0, 0))) for basis in bases])
    basis_of = np.array([numbers[own] for own in crowded])
    return np.array([*groups, np.zeros((GROUP, n))]), listed(()), listed(data.adjust_for), padded, basis_of


def _basis(columns: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Orthonormal, for as many of the centred columns as the rows allow: those most like the responses."""
    likest = np.argsort(-np.square(columns @ responses).sum(axis=1), kind="stable")
    kept = columns[likest[: len(responses) // _ROWS_PER_COLUMN]]
    return orth(kept.T, rcond=1e-8).T if len(kept) else kept


def standardized(columns: np.ndarray, used: np.ndarray) -> np.ndarray:
    """(..., n), over the used rows. A constant becomes 0."""
    size = np.abs(columns).max(axis=-1, keepdims=True)
    columns = columns / np.maximum(size, 1e-300)  # so that no square overflows
    centred = columns - columns[..., used].mean(axis=-1, keepdims=True)
    sd = centred[..., used].std(axis=-1, keepdims=True)
    return np.divide(centred, sd, out=np.zeros_like(centred), where=sd > 1e-13)
