"""The covariates' columns in the scores' regressions.

A child chooses among single columns. With many covariates it may instead take an orthonormal basis of all,
since many small effects that are left out add up to a hidden common cause.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import orth

from ..data.dataset import Dataset
from ..data.interactions import with_pairs
from ..stats.projection import standardized
from ..stats.ranks import rank_curves
from . import tuning

_ROWS_PER_COLUMN = 3  # the fewest, in a basis
_ROWS_PER_COVARIATE = 100  # from which a basis has both a numeric covariate's values and their normal scores
_TAMEST = 6.0  # in sds: with a value further out, the normal scores come first


class Covariates(NamedTuple):
    """`columns` is (column, n), and the rest are as in `Tables`."""

    columns: np.ndarray
    of_edges: np.ndarray
    of_intercepts: np.ndarray
    penalties: np.ndarray
    bases: list[np.ndarray]
    basis_of: np.ndarray


def covariate_tables(data: Dataset, rows: np.ndarray, responses: np.ndarray, first: int) -> Covariates:
    """`responses` is (p, n), standardised. Columns are numbered from `first`, and 0 pads a child's list."""
    x, pairs, n = data.x.iloc[rows], data.shaping.pairs, len(rows)
    blocks = [_columns(column) for _, column in x.items()]
    blocks += [_products(blocks[one], blocks[other], x.dtypes.iloc[[one, other]]) for one, other in pairs]
    ends = first + np.cumsum([0, *map(len, blocks)])
    sources = [
        [with_pairs(used, extra, pairs, x.shape[1]) for used in data.covariates_of]
        for extra in ((), data.adjust_for)
    ]
    lists = [[[c for k in used for c in range(ends[k], ends[k + 1])] for used in kind] for kind in sources]
    padded = [np.array(list(itertools.zip_longest(*kind, fillvalue=0)), np.int64) for kind in lists]
    penalties = np.log(np.maximum([[len(numbers) / _curves(n) for numbers in kind] for kind in lists], 1)).T

    bases, basis_of = list[np.ndarray](), np.full(len(responses), -1)
    for used in dict.fromkeys(sources[1]):
        categories = [
            len(blocks[k]) if k >= x.shape[1] or x.dtypes.iloc[k] == "category" else 1 for k in used
        ]
        if sum(categories) >= tuning.MANY_COVARIATES:
            children = np.flatnonzero([used == other for other in sources[1]])
            plain = [
                _plain(x.iloc[:, k], x.shape[1]) if k < x.shape[1] else blocks[k][: tuning.COVARIATE_CURVES]
                for k in used
            ]
            basis = _basis(np.vstack(plain), responses[children].T)
            left = 1 - np.square(responses[children] @ basis.T).sum(axis=1) / n
            gains = -(n - len(basis)) / 2 * np.log(left.clip(1e-12))
            basis_of[children[gains > tuning.BASIS_PENALTY * len(basis)]] = len(bases)
            bases.append(basis)
    of_edges, of_intercepts = (part.reshape(-1, len(responses)).T for part in padded)
    return Covariates(
        np.vstack([np.zeros((0, n)), *blocks]), of_edges, of_intercepts, penalties, bases, basis_of
    )


def _curves(n: int) -> int:
    """What too few of them miss of a varying edge would, with many rows, pass for other edges."""
    return tuning.COVARIATE_CURVES + n // tuning.ROWS_PER_CURVE


def _columns(column: pd.Series) -> np.ndarray:
    """A covariate's categories, the commonest first, or its curves, the smoothest first."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        values, counts = np.unique(codes, return_counts=True)
        commonest = values[np.argsort(-counts, kind="stable")][len(values) == 2 :]
        return standardized(1.0 * (commonest[:, None] == codes))
    curves = rank_curves(column.to_numpy(float), _curves(len(column))).T
    return standardized(curves[: max(1, column.nunique() - 1)])


def _products(first: np.ndarray, second: np.ndarray, dtypes: pd.Series) -> np.ndarray:
    """Of two covariates' `_columns`, the smoothest first."""
    numeric = (dtypes != "category").to_numpy()
    places = sorted(np.ndindex(len(first), len(second)), key=lambda place: numeric @ place)
    block = np.array([first[one] * second[other] for one, other in places])
    return standardized(block[: tuning.PAIR_CURVES] if numeric.all() else block)


def _plain(column: pd.Series, covariates: int) -> np.ndarray:
    """The columns that a basis has for one covariate, out of so many `covariates`."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _columns(column)
    # Over many covariates, the normal scores' small errors would add up to a hidden cause.
    lines = np.array([standardized(column.to_numpy(float)), _columns(column)[0]])
    lines = lines[::-1] if np.abs(lines[0]).max() > _TAMEST else lines
    return lines[: 1 + (len(column) >= _ROWS_PER_COVARIATE * covariates)]


def _basis(columns: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Orthonormal, for as many of the centred columns as the rows allow: those most like the responses."""
    likest = np.argsort(-np.square(columns @ responses).sum(axis=1), kind="stable")
    return orth(columns[likest[: len(responses) // _ROWS_PER_COLUMN]].T, rcond=1e-8).T
