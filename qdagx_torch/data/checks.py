"""Whole columns that cannot be fitted, or that deserve a second look."""

import re

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import NO_IDS, fold_case, has_ids, is_genotype, key, keys
from .ids import Table, is_id_name
from .limits import check_limit
from .matrices import FEATURE_NAME, looks_transposed
from .messages import COVARIATES, NAME_THE_ID, RESPONSES, TRANSPOSE, listing, quoted, warn

_SUMMARY_NAME = re.compile(r"(grand )?totals?:?|sum|mean|average|median|std|sd", re.IGNORECASE)
_ROUNDING = 8 * np.finfo(float).eps
_BY_CHANCE = 10  # in fewer rows, values may well be all different, or sorted
_COUNTS_REPEAT = 50  # in so many rows, a count of ordinary spread repeats a value
_MANY_CATEGORIES = 12
_FEW_OTHERS = 5
_FEWER = "Merge rare categories, give the column as groups= (--groups), or remove it"
_LARGE = 10_000
_IF_DATA = (
    "If it is a response, say where the IDs are, with read_table(id_column=) or, if they are the index, "
    'y.attrs["id_chosen"] = True; or that there are none, with read_table(id_column=False) or '
    f"pd.DataFrame(y).rename_axis({NO_IDS!r}) (--no-id-column)."
)


def check_orientation(y: Table, x: Table | None) -> None:
    """Refuse responses whose individuals may be in the columns, unless the covariates have the same rows."""
    if y.upright or not y.labelled or not (reason := looks_transposed(y.frame)):
        return
    if x is None or x.ids is None or not keys(y.frame.index).isin(keys(x.ids)).any():
        raise InputError(
            f"The table of {y.name} looks transposed: {reason}. If the individuals are in columns, "
            f"{TRANSPOSE}. If they are in rows, use read_table(transpose=False) or "
            'y.attrs["transpose"] = False (--no-transpose).'
        )


def warn_of_width(y: Table, n: int) -> None:
    """Warn if there are more responses than the `n` individuals that are fitted."""
    if (p := y.frame.shape[1]) > n:
        hint = "" if y.upright else f" If the table is transposed, with individuals in columns, {TRANSPOSE}."
        warn(f"There are more responses ({p}) than individuals ({n}).{hint}")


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


def check_stray_ids(frame: pd.DataFrame, table: Table) -> None:
    """Look for numeric IDs among the data, in typed columns whose rows are still in the user's order."""
    if frame.index.name == NO_IDS or len(frame) < _BY_CHANCE:
        return
    numbers = {label: column.dropna().to_numpy() for label, column in frame.items() if column.dtype == float}
    whole = {label: values for label, values in numbers.items() if (values % 1 == 0).all()}
    different = {
        label: values
        for label, values in whole.items()
        if len(np.unique(values)) == len(values) >= _BY_CHANCE
    }
    measured = len(numbers) - len(whole)
    for label, values in different.items():
        leading = label == frame.columns[0] and not has_ids(frame.index)
        span, rising = np.ptp(values), (np.diff(values) > 0).all()
        # Counts that range over r are all different with a chance of at most exp(-n * n / 2r).
        dense = span < len(values) ** 2 / 14 and measured > 0  # unlike a table of ranks
        if 2 * measured >= len(numbers) - len(different) and measured >= len(different) / 2:
            large = values.min() >= 0 and _LARGE <= np.median(values) < 1e19
        else:  # among counts
            largest = (
                np.median(column) for other, column in numbers.items() if other != label and len(column)
            )
            large = 10 * _LARGE <= values.min() < 1e19 and all(values.min() > 100 * size for size in largest)
        likely = is_id_name(label) or (leading and (dense or rising))
        where = f"Column {quoted(label)} of {table.name}"
        found = f"{where} has a different whole number in each row, and may be an ID."
        judged = table.name == RESPONSES and not table.settled
        if judged and (large or (dense and values.min() > 1) or (likely and table.labelled)):
            raise InputError(f"{found} {NAME_THE_ID} Remove it if it is a second ID. {_IF_DATA}")
        at_edge = label in frame.columns[[0, -1]] and not has_ids(frame.index)
        alone = at_edge and len(whole) == 1 and (leading or len(frame) >= _COUNTS_REPEAT)
        if likely or label == "index" or (judged and (rising or alone)):
            warn(f"{found} {NAME_THE_ID} It is fitted as data.")


def check_columns(y: pd.DataFrame, x: pd.DataFrame, used_by: list[tuple[int, ...]]) -> None:
    """Refuse what cannot be fitted, and warn of what may mislead. `used_by`: each response's covariates."""
    check_constant(y, x)
    _check_duplicates(y.ffill().bfill(), x.ffill().bfill(), used_by)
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
    return bool(column.max() - column.min() <= _ROUNDING * column.abs().max())


def _fingerprint(column: pd.Series) -> bytes:
    values = column.to_numpy() + 0.0 if column.dtype == float else pd.factorize(column)[0]  # -0.0 is 0.0
    return values.tobytes()


def _check_duplicates(y: pd.DataFrame, x: pd.DataFrame, used_by: list[tuple[int, ...]]) -> None:
    """Refuse copies among the responses or in one regression. Two regressions may each have a copy."""
    responses = [(_fingerprint(column), f"{quoted(label)} of {RESPONSES}") for label, column in y.items()]
    covariates = [(_fingerprint(column), f"{quoted(label)} of {COVARIATES}") for label, column in x.items()]
    regressions = [
        [response, *(covariates[k] for k in used)] for response, used in zip(responses, used_by, strict=True)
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
    check_limit("categories", len(categories), f"Column {quoted(column.name)} of {COVARIATES}", _FEWER)
    if len(categories) > _MANY_CATEGORIES:
        many, remedy = f"{found}, each with its own terms", "Write measurements as plain numbers."
        warn(f"{many}: {listing(categories)}. {remedy}", anonymous=f"{many}. {remedy}")
    folded = categories.map(fold_case).str.rstrip(".")
    if (alike := folded.duplicated(keep=False) & ~folded.map(is_genotype).to_numpy(bool)).any():
        some, fate = f"{found}, of which some look alike", "They are kept apart."
        warn(f"{some}: {listing(categories[alike])}. {fate}", anonymous=f"{some}. {fate}")


def _warn_of_ties(y: pd.DataFrame, x: pd.DataFrame) -> None:
    def others(column: pd.Series) -> int:
        return column.count() - column.value_counts().max()

    for frame, name in ((y, "responses"), (x, "covariates")):
        fewest = min(_FEW_OTHERS, len(frame) / 10)
        if flat := [label for label, column in frame.items() if others(column) < fewest]:
            warn(
                f"The {name} {listing(flat)} are nearly constant: "
                f"their effects rest on fewer than {_FEW_OTHERS} individuals."
            )
