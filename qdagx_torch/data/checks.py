"""Whole columns that cannot be fitted, or that deserve a second look."""

import re

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import NO_IDS, has_ids, key
from .ids import Table, is_id_name
from .matrices import FEATURE_NAME, looks_transposed
from .messages import COVARIATES, NAME_THE_ID, RESPONSES, TRANSPOSE, listing, quoted, warn

_SUMMARY_NAME = re.compile(r"(grand )?totals?:?|sum|mean|average|median|std|sd", re.IGNORECASE)
_ROUNDING = 8 * np.finfo(float).eps
_BY_CHANCE = 10  # in fewer rows, values may well be all different, or sorted
_COUNTS_REPEAT = 50  # in so many rows, a count of ordinary spread repeats a value
_MANY_CATEGORIES = 12
_FEW_OTHERS = 5


def check_orientation(y: Table) -> None:
    if FEATURE_NAME.fullmatch(key(y.frame.index.name)):
        raise InputError(
            f"The rows of {y.name} are labelled {quoted(y.frame.index.name)}, so the table looks transposed. "
            f"Rows must be individuals: {TRANSPOSE}. If they are, rename that column to 'id'."
        )


def warn_of_orientation(y: Table, n: int) -> None:
    """`n` individuals are fitted."""
    p = y.frame.shape[1]
    wide = f"There are more responses ({p}) than individuals ({n})." if p > n else ""
    if reason := y.labelled and not y.upright and looks_transposed(y.frame):
        warn(
            f"The table of {y.name} looks transposed: {reason}. If the individuals are in columns, "
            f"{TRANSPOSE}; if not, read_table(transpose=False) (--no-transpose). {wide}".strip()
        )
    elif wide:
        warn(
            wide
            if y.upright
            else f"{wide} If the table is transposed, with individuals in columns, {TRANSPOSE}."
        )


def check_stray_rows(y: pd.DataFrame) -> None:
    """Look for a spreadsheet's totals among the numeric responses, and for a transposed annotation."""
    for row, label in enumerate(y.index):
        is_summary = (
            row >= len(y) - _FEW_OTHERS and _SUMMARY_NAME.fullmatch(key(label)) and key(label) != "SD"
        )
        if is_summary or FEATURE_NAME.fullmatch(key(label)):
            raise InputError(
                f"{quoted(label)} in {RESPONSES} seems to be no individual. Remove or rename it."
            )
    totals, last = y.iloc[:-1].sum().to_numpy(), y.iloc[-1].to_numpy()
    if len(y) >= _BY_CHANCE and last.all() and np.allclose(last, totals, rtol=1e-6, atol=0):
        raise InputError(f"The last row of {RESPONSES} is the total of the rows above it. Remove it.")


def check_stray_ids(frame: pd.DataFrame, name: str, labelled: bool) -> None:
    """Look for numeric IDs among the data, in typed columns whose rows are still in the user's order."""
    if frame.index.name == NO_IDS or len(frame) < _BY_CHANCE:
        return
    numbers = {label: column.dropna().to_numpy() for label, column in frame.items() if column.dtype == float}
    whole = {label: values for label, values in numbers.items() if (values % 1 == 0).all()}
    for label, values in whole.items():
        leading = label == frame.columns[0] and not has_ids(frame.index)
        if len(np.unique(values)) < len(frame):
            continue
        counts = np.ptp(values) == len(values) - 1 and len(whole) < frame.shape[1]  # not a table of ranks
        rising = (np.diff(values) > 0).all()
        likely = is_id_name(label) or counts or rising
        found = (
            f"Column {quoted(label)} of {name} has a different whole number in each row, and may be an ID."
        )
        if not (leading or is_id_name(label)):
            trailing = label == frame.columns[-1] and not has_ids(frame.index)
            alone_at_end = trailing and len(whole) == 1 and len(frame) >= _COUNTS_REPEAT
            doubtful = name == RESPONSES and (rising or alone_at_end or (counts and values.min() > 1))
        elif likely and labelled and name == RESPONSES:
            raise InputError(
                f"{found} {NAME_THE_ID} If it is a response, use read_table(id_column=False) "
                f"or y.rename_axis({NO_IDS!r}) (--no-id-column)."
            )
        else:
            apart = len(whole) == 1 or values.min() > np.ptp(values)
            doubtful = likely or label == "index" or (name == RESPONSES and apart)
        if doubtful:
            warn(f"{found} {NAME_THE_ID} It is fitted as data.")


def check_columns(y: pd.DataFrame, x: pd.DataFrame, used_by: list[tuple[int, ...]]) -> None:
    """Refuse what cannot be fitted, and warn of what may mislead. `used_by`: each response's covariates."""
    check_constant(y, x)
    _check_duplicates(y, x, used_by)
    for _, column in x.items():
        if column.dtype != float:
            _check_categories(column)
    _warn_of_ties(y, x)


def check_constant(y: pd.DataFrame, x: pd.DataFrame, where: str = "") -> None:
    for frame, name in ((y, RESPONSES), (x, COVARIATES)):
        if constant := [label for label, column in frame.items() if _is_constant(column)]:
            raise InputError(f"Constant columns in {name}{where}: {listing(constant)}. Remove them.")


def _is_constant(column: pd.Series) -> bool:
    if column.dtype != float:
        return column.nunique() == 1
    return bool(np.ptp(column.to_numpy()) <= _ROUNDING * column.abs().max())


def _fingerprint(column: pd.Series) -> bytes:
    values = column.to_numpy() + 0.0 if column.dtype == float else pd.factorize(column)[0]  # -0.0 is 0.0
    return values.tobytes()


def _check_duplicates(y: pd.DataFrame, x: pd.DataFrame, used_by: list[tuple[int, ...]]) -> None:
    """Two responses may share a covariate under two names, so copies count only within one regression."""
    responses = [(_fingerprint(column), f"{quoted(label)} of {RESPONSES}") for label, column in y.items()]
    covariates = [(_fingerprint(column), f"{quoted(label)} of {COVARIATES}") for label, column in x.items()]
    regressions = [
        [response, *(covariates[k] for k in own)] for response, own in zip(responses, used_by, strict=True)
    ]
    for columns in (responses, *regressions):
        seen: dict[bytes, str] = {}
        for values, name in columns:
            if seen.setdefault(values, name) != name:
                raise InputError(
                    f"Column {name} is a duplicate of column {seen[values]}. Remove one of them."
                )


def _check_categories(column: pd.Series) -> None:
    categories = column.cat.categories
    found = f"Column {quoted(column.name)} of {COVARIATES} has {len(categories)} categories"
    if len(categories) > max(2, len(column) / 2):
        raise InputError(
            f"{found} for {len(column)} individuals: {listing(categories)}. Write measurements and dates as "
            f"plain numbers, merge rare categories, or remove the column. Is it the ID? {NAME_THE_ID}"
        )
    if len(categories) > _MANY_CATEGORIES:
        warn(f"{found}, each with its own terms: {listing(categories)}. Write measurements as plain numbers.")
    if (alike := categories.str.normalize("NFKC").str.lower().str.rstrip(".").duplicated(keep=False)).any():
        warn(f"{found}, of which some look alike: {listing(categories[alike])}. They are kept apart.")


def _warn_of_ties(y: pd.DataFrame, x: pd.DataFrame) -> None:
    def others(column: pd.Series) -> int:
        return len(column) - column.value_counts().max()

    if tied := [label for label, column in y.items() if others(column) <= len(y) / 2]:
        warn(
            f"Half or more of the values are the same in the responses {listing(tied)}. The model is for "
            "continuous responses: at a level whose quantile is that value, expect no edges into them."
        )
    if flat := [label for label, column in x.items() if others(column) < min(_FEW_OTHERS, len(x) / 10)]:
        warn(
            f"The covariates {listing(flat)} are nearly constant: "
            f"their effects rest on fewer than {_FEW_OTHERS} individuals."
        )
