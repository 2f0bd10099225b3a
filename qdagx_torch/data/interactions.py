"""`interactions=`: pairs of covariates that act together. Each pair is numbered after the columns of x."""

from typing import Any

import pandas as pd

from .._errors import InputError
from .cells import key, position_of, positions
from .messages import listing, quoted
from .roles import as_list

Pairs = tuple[tuple[int, int], ...]  # positions among the covariates

_REMEDY = ": give a list of pairs of covariates, like [('age', 'sex')]"
_MOST_CELLS = 100  # of two categorical covariates: each is a term of every edge


def checked_pairs(interactions: Any, x: pd.DataFrame, used_by: list[tuple[int, ...]]) -> Pairs:
    """The pairs of covariates, as positions. `used_by` has each response's, with those of its intercept."""
    if interactions is None:
        return ()
    position = positions(x.columns)
    pairs: dict[frozenset[int], tuple[int, int]] = {}
    for pair in as_list(interactions, "interactions", remedy=_REMEDY):
        ends = as_list(pair, "each pair in interactions", remedy=_REMEDY)
        if len(ends) != 2 or key(ends[0]) == key(ends[1]):
            raise InputError(f"interactions holds {quoted(pair)}. Give pairs of two different covariates.")
        first, second = (position_of(label, position, "interactions", "covariate in use") for label in ends)
        if not any(first in used and second in used for used in used_by):
            raise InputError(
                f"interactions pairs {listing(ends)}, but no response has both. Change covariates_of."
            )
        cells = x.iloc[:, [first, second]].select_dtypes("category").nunique().prod()
        if cells > _MOST_CELLS:
            raise InputError(
                f"interactions pairs {listing(ends)}, whose categories make {cells} cells. "
                f"Merge some, so that there are at most {_MOST_CELLS}."
            )
        pairs.setdefault(frozenset((first, second)), (first, second))
    labels = with_pair_labels(x.columns, tuple(pairs.values()))
    if labels.has_duplicates:
        raise InputError(
            f"interactions needs the label {listing(labels[labels.duplicated()])}. Rename that column."
        )
    return tuple(pairs.values())


def with_pair_labels(columns: pd.Index, pairs: Pairs) -> pd.Index:
    if not pairs:
        return columns
    labels = [f"{columns[first]}:{columns[second]}" for first, second in pairs]
    return pd.Index([*columns, *labels], name=columns.name, tupleize_cols=False)


def with_pairs(
    covariates: tuple[int, ...], adjust_for: tuple[int, ...], pairs: Pairs, q: int
) -> tuple[int, ...]:
    """The covariates of a child's edges and their pairs; then those that serve its intercept alone."""

    def completed(some: tuple[int, ...]) -> tuple[int, ...]:
        return some + tuple(k for k, ends in enumerate(pairs, q) if k not in some and set(ends) <= set(some))

    return completed(completed(covariates) + adjust_for)
