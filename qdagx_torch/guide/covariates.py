"""What the scores read of the covariates."""

import itertools

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.special import ndtri
from scipy.stats import rankdata

from ..data.dataset import Dataset
from ..data.interactions import with_pairs

GROUP = 4  # columns for a numeric covariate, or for four categories
INTERCEPT_GROUPS = 6  # among which a set's intercept chooses column by column
_ROWS_PER_COLUMN = 3  # the fewest, in a basis
_ROWS_PER_COVARIATE = 100  # from which a basis has both a numeric covariate's values and their normal scores
_PAIR_GROUPS = 3  # for two numeric covariates that act together
_TAMEST = 6.0  # in sds: with a value further out, the normal scores come first


def covariate_tables(data: Dataset, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The covariates' columns (group + 1, GROUP, n), and the fields of `Tables` from `edge_groups` on."""
    n, x, pairs = len(rows), data.x.iloc[rows], data.shaping.pairs
    blocks = [_columns(column) for _, column in x.items()]
    blocks += [_products(blocks[one], blocks[other], x.dtypes.iloc[[one, other]]) for one, other in pairs]
    ends = np.cumsum([0, *(len(block) // GROUP for block in blocks)]).tolist()
    owned = [range(*pair) for pair in itertools.pairwise(ends)]

    def sources(extra: tuple[int, ...]) -> list[tuple[int, ...]]:
        return [with_pairs(own, extra, pairs, x.shape[1]) for own in data.covariates_of]

    def listed(extra: tuple[int, ...]) -> np.ndarray:
        lists = [[group for k in own for group in owned[k]] for own in sources(extra)]
        most = max(map(len, lists))
        return np.array([row + [ends[-1]] * (most - len(row)) for row in lists], np.int64)

    crowded = [
        own if sum(len(owned[k]) for k in own) > INTERCEPT_GROUPS else () for own in sources(data.adjust_for)
    ]
    numbers = {own: number for number, own in enumerate(dict.fromkeys(crowded))}
    plain = {
        k: _plain_columns(x.iloc[:, k], x.shape[1]) if k < x.shape[1] else blocks[k][:GROUP]
        for k in {k for own in numbers for k in own}
    }
    ranks = rankdata(data.y[rows], axis=0)
    bases = [
        _basis(
            np.vstack([np.zeros((0, n)), *(plain[k] for k in own)]), ranks[:, [own == it for it in crowded]]
        )
        for own in numbers
    ]
    padded = np.array([np.pad(basis, ((0, max(map(len, bases)) - len(basis)), (0, 0))) for basis in bases])
    basis_of = np.array([numbers[own] for own in crowded])
    groups = np.vstack([*blocks, np.zeros((GROUP, n))]).reshape(-1, GROUP, n)
    return groups, listed(()), listed(data.adjust_for), padded, basis_of


def _columns(column: pd.Series) -> np.ndarray:
    """A covariate's categories or curves, padded with zeros to whole groups."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        block = _indicators(column)
    else:
        rank = (rankdata(column) - 0.5) / len(column)
        block = np.vstack([ndtri(rank), np.cos(np.pi * np.arange(1, GROUP)[:, None] * rank)])
        block = block[: max(1, column.nunique() - 1)]
    return standardized(np.pad(block, ((0, -len(block) % GROUP), (0, 0))), np.ones(len(column), bool))


def _products(first: np.ndarray, second: np.ndarray, dtypes: pd.Series) -> np.ndarray:
    """Of two covariates' `_columns`, the smoothest first."""
    sides = [np.flatnonzero(block.any(axis=1)) for block in (first, second)]
    numeric = (dtypes != "category").to_numpy()
    places = sorted(itertools.product(*sides), key=lambda place: numeric @ place)
    block = np.array([first[one] * second[other] for one, other in places]).reshape(-1, first.shape[1])
    block = block[: GROUP * _PAIR_GROUPS] if numeric.all() else block
    return standardized(np.pad(block, ((0, -len(block) % GROUP), (0, 0))), np.ones(first.shape[1], bool))


def _plain_columns(column: pd.Series, covariates: int) -> np.ndarray:
    """What a basis holds of one of so many covariates."""
    n = len(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return standardized(_indicators(column), np.ones(n, bool))
    # Over many covariates, the normal scores' small errors would add up to a hidden cause.
    lines = standardized(np.array([column, ndtri((rankdata(column) - 0.5) / n)]), np.ones(n, bool))
    lines = lines[::-1] if np.abs(lines[0]).max() > _TAMEST else lines
    return lines[: 1 + (n >= _ROWS_PER_COVARIATE * covariates)]


def _indicators(column: pd.Series) -> np.ndarray:
    """The commonest category first. Of two, one is enough."""
    codes = column.cat.codes.to_numpy()
    values, counts = np.unique(codes, return_counts=True)
    return 1.0 * (values[np.argsort(-counts, kind="stable"), None] == codes)[len(values) == 2 :]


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
