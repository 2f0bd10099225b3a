"""Missing values: codes such as -999, covariates known from another visit, and pairs never seen together."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors import InputError
from .dataset import FEWEST_NATURAL, Dataset, masked
from .messages import listing, quoted, warn
from .wild import code_cells, is_code

_AGREEING = 0.95  # the share of groups in which a covariate has one value, for it to describe the group
_PLAIN = 10  # a smaller code, such as -9, must also have an impossible sign


def without_codes(data: Dataset) -> Dataset:
    """With NaN for each code such as -999 among the responses and the numeric covariates."""
    values, p = np.hstack([data.y, data.x_numbers]), data.y.shape[1]
    labels, found = [*data.responses, *data.x.columns], []
    measured = ~np.isnan(values)
    measured[:, :p] &= True if data.intervened is None else ~data.intervened
    measured[:, p:] &= (data.x.dtypes != "category").to_numpy()
    for k in np.flatnonzero(measured.sum(axis=0) >= FEWEST_NATURAL).tolist():
        rows = np.flatnonzero(measured[:, k])
        rows = rows[code_cells(values[rows, k], len(labels))]
        if len(rows := rows[np.array([*map(is_code, values[rows, k])], bool)]):
            found.append((labels[k], tuple(np.unique(values[rows, k])), tuple(data.individuals[rows])))
            values[rows, k] = np.nan
    if not found:
        return data
    y, x = values[:, :p].copy(), data.x_of(values[:, p:])
    return replace(
        data, y=y, x=x, missing_y=np.isnan(y), missing_x=x.isna().to_numpy(), missing_codes=tuple(found)
    )


def without_new_codes(data: Dataset, fitted: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """New rows with NaN for the codes that the fit met in that column, and for any far outside its range."""
    met, new = {label: codes for label, codes, _ in data.missing_codes}, new.copy()
    numbers = fitted.select_dtypes(float)
    lows, highs, values = numbers.min(), numbers.max(), new[numbers.columns].to_numpy(float)
    strays = ((values < lows.to_numpy()) | (values > highs.to_numpy())).any(axis=0)
    for label in numbers.columns[strays | numbers.columns.isin(met)]:
        low, high, column = lows[label], highs[label], new[label]
        far = ~column.between(low - (high - low), high + (high - low)) & (column.abs() > _PLAIN)
        far = column[far | ((column < 0) & (low >= 0) & (high > _PLAIN))].unique()
        # A sweep over values may pass through 99, and then holds its neighbours too.
        others = far[~np.array([*map(is_code, far)], bool)]
        codes = [value for value in far if is_code(value) and not (abs(others / value - 1) < 0.5).any()]
        if (cells := column.isin([*codes, *met.get(label, ())])).any():
            said = f"The new rows hold codes in {quoted(label)}, which count as missing values"
            warn(f"{said}: {listing(column[cells].unique())}.", anonymous=f"{said}.")
            new[label] = column.mask(cells)
    return new


def _group_covariates(data: Dataset) -> np.ndarray:
    """(q,) bool: the covariates that describe a group, such as a subject's sex, and not its single rows."""
    if (codes := data.group_codes) is None:
        return np.zeros(data.x.shape[1], bool)
    groups = pd.DataFrame(masked(data.x_numbers, data.missing_x)).groupby(codes)
    differing, repeated = (groups.nunique() > 1).sum(), (groups.count() > 1).sum()
    return (differing <= (1 - _AGREEING) * repeated).to_numpy()


def from_other_visits(data: Dataset) -> Dataset:
    """A group's covariate that is blank in some of its rows takes the value that the others agree on."""
    if data.missing_x is None or (codes := data.group_codes) is None:
        return data
    x = data.x.copy()
    for k in np.flatnonzero(_group_covariates(data)).tolist():
        visits = x.iloc[:, k].groupby(codes)
        known = visits.transform("first").where(visits.transform("nunique") == 1)
        x.isetitem(k, x.iloc[:, k].where(x.iloc[:, k].notna(), known.array))
    return replace(data, x=x, missing_x=x.isna().to_numpy())


def blank_owners(data: Dataset) -> dict[int, np.ndarray]:
    """For each covariate with gaps: whose value each of its blanks is, numbered from 0 in the rows' order.

    The blanks of a group's covariate are one unknown.
    """
    if (blank := data.missing_x) is None:
        return {}
    shared, rows = _group_covariates(data), np.arange(len(blank))
    return {
        k: pd.factorize(np.asarray(data.group_codes if shared[k] else rows)[blank[:, k]])[0]
        for k in np.flatnonzero(blank.any(axis=0)).tolist()
    }


def check_gaps(data: Dataset, allowed: np.ndarray) -> None:
    """Refuse pairs that may be joined, but that hardly a row holds together. `allowed` is (parent, child)."""
    for gaps, labels in ((data.missing_y, data.given_responses), (data.missing_x, data.x.columns)):
        if gaps is not None and len(mostly := labels[gaps.mean(axis=0)[: len(labels)] > 0.5]):
            warn(
                f"Most values are missing in {listing(mostly)}, and are taken to be missing at random. "
                "If they are missing because they were low, fill in the limit instead."
            )
    if data.missing_y is None:
        return
    seen, fewest = ~data.missing_y * 1.0, min(FEWEST_NATURAL, max(len(data.y) // 5, 1))
    if len(pairs := np.argwhere(np.triu((seen.T @ seen < fewest) & (allowed | allowed.T)))):
        named = listing(pairs, lambda pair: " with ".join(map(quoted, data.responses[pair])))
        raise InputError(
            f"Fewer than {fewest} rows hold both responses of a pair, so nothing tells whether they are "
            f"joined: {named}. Leave out one of the two or, if you know that neither acts on the other, list "
            "the pair both ways in forbidden (--forbid)."
        )
