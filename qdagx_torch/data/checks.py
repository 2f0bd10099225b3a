"""Whole columns that cannot be fitted, or that deserve a second look."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import NO_IDS, as_numbers, fold_case, has_ids, is_genotype, keys
from .ids import Table, chance_span, is_id_name
from .limits import check_limit
from .matrices import FEATURE_NAME, looks_transposed
from .messages import COVARIATES, NAME_THE_ID, RESPONSES, TRANSPOSE, listing, quoted, warn

_SUMMARY_NAME = re.compile(r"(grand )?totals?:?|sum|mean|average|median|std|sd", re.IGNORECASE)
_ROUNDING = 8 * np.finfo(float).eps  # a relative range up to this is rounding error
_BY_CHANCE = 10  # in fewer rows, values may well be all different, or sorted
_COUNTS_REPEAT = 50  # in so many rows, a count of ordinary spread repeats a value
_MANY_CATEGORIES = 12
_FEW_OTHERS = 5  # rows that must differ from a column's commonest value
_LAST_ROWS = 5  # among which a spreadsheet has its totals
_FEWER = "Merge rare categories, give the column as groups= (--groups), or remove it"
_LARGE = 10_000  # whole numbers of this size among measurements look like IDs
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
    """Refuse a row that is no individual: a spreadsheet's total, or a second header such as `gene`."""
    for row, label in enumerate(keys(y.index) if y.index.dtype.kind not in "iufM" else ()):
        is_summary = row >= len(y) - _LAST_ROWS and _SUMMARY_NAME.fullmatch(label) and label != "SD"
        if is_summary or FEATURE_NAME.fullmatch(label):
            raise InputError(
                f"{quoted(label)} in {RESPONSES} seems to be no individual. Remove or rename it."
            )
    totals, last = y.iloc[:-1].sum().to_numpy(), y.iloc[-1].to_numpy()
    if len(y) >= _BY_CHANCE and last.all() and np.allclose(last, totals, rtol=1e-6, atol=0):
        raise InputError(f"The last row of {RESPONSES} is the total of the rows above it. Remove it.")


def check_stray_ids(frame: pd.DataFrame, table: Table) -> None:
    """Look for numeric IDs among the data, in typed columns whose rows are still in the user's order.

    A suspect has a different whole number in each row. A response is refused if those are far larger than
    the other data (`large`), lie too close together to be all different by chance (`dense`), or have an ID's
    name or place (`likely`). Any other suspect is fitted, with a warning if there is a hint.
    """
    if frame.index.name == NO_IDS or len(frame) < _BY_CHANCE:
        return
    numbers = dict(_observed(frame.select_dtypes(float)))
    whole = [label for label, values in numbers.items() if (values % 1 == 0).all()]
    suspects = [
        label for label in whole if len(np.unique(numbers[label])) == len(numbers[label]) >= _BY_CHANCE
    ]
    measured = len(numbers) - len(whole)  # columns with fractions
    may_refuse = table.name == RESPONSES and not table.settled
    among_measurements = 2 * measured >= max(len(numbers) - len(suspects), len(suspects))
    for label in suspects:
        values, unlabelled = numbers[label], not has_ids(frame.index)
        leading, rising = unlabelled and label == frame.columns[0], (np.diff(values) > 0).all()
        dense = np.ptp(values) < chance_span(len(values)) and measured > 0  # unlike a table of ranks
        if among_measurements:
            large = values.min() >= 0 and _LARGE <= np.median(values) < 1e19
        else:
            sizes = (np.median(column) for other, column in numbers.items() if other != label and len(column))
            large = 10 * _LARGE <= values.min() < 1e19 and all(values.min() > 100 * size for size in sizes)
        likely = is_id_name(label) or (leading and (dense or rising))
        where = f"Column {quoted(label)} of {table.name}"
        found = f"{where} has a different whole number in each row, and may be an ID. {NAME_THE_ID}"
        if may_refuse and (large or (dense and values.min() > 1) or (likely and table.labelled)):
            raise InputError(f"{found} Remove it if it is a second ID. {_IF_DATA}")
        trailing = unlabelled and label == frame.columns[-1] and len(frame) >= _COUNTS_REPEAT
        lone_at_an_end = len(whole) == 1 and (leading or trailing)
        if likely or label == "index" or (may_refuse and (rising or lone_at_an_end)):
            warn(f"{found} It is fitted as data.")


def _observed(frame: pd.DataFrame) -> Iterator[tuple[Any, np.ndarray]]:
    """Each column's label, and its values or codes that are not missing."""
    numbers, seen = as_numbers(frame), frame.notna().to_numpy()
    for k, label in enumerate(frame.columns):
        yield label, numbers[seen[:, k], k]


def check_columns(y: pd.DataFrame, x: pd.DataFrame, used_by: list[tuple[int, ...]]) -> None:
    """Refuse what cannot be fitted, and warn of what may mislead. `used_by`: each response's covariates."""
    check_constant(y, x)
    _check_duplicates(y, x, used_by)
    for _, column in x.select_dtypes("category").items():
        _check_categories(column)
    fewest = min(_FEW_OTHERS, len(y) / 10)
    for frame, name in ((y, "responses"), (x, "covariates")):
        counts = ((label, np.unique_counts(values).counts) for label, values in _observed(frame))
        if flat := [label for label, ties in counts if ties.sum() - ties.max() < fewest]:
            warn(
                f"The {name} {listing(flat)} are nearly constant: "
                f"their effects rest on fewer than {_FEW_OTHERS} individuals."
            )


def check_constant(y: pd.DataFrame, x: pd.DataFrame, where: str = "") -> None:
    for frame, name in ((y, RESPONSES), (x, COVARIATES)):
        columns = _observed(frame)
        if constant := [
            label for label, values in columns if np.ptp(values) <= _ROUNDING * abs(values).max()
        ]:
            raise InputError(f"Constant columns in {name}{where}: {listing(constant)}. Remove them.")


def _check_duplicates(y: pd.DataFrame, x: pd.DataFrame, used_by: list[tuple[int, ...]]) -> None:
    """Refuse copies among the responses or in one regression. Two regressions may each have a copy."""

    def contents(frame: pd.DataFrame, name: str) -> Iterator[tuple[bytes, str]]:
        for label, column in frame.ffill().bfill().items():
            # Adding 0 gives -0.0 the bytes of 0.0.
            values = column.to_numpy() + 0.0 if column.dtype == float else pd.factorize(column)[0]
            yield values.tobytes(), f"{quoted(label)} of {name}"

    responses, covariates = [*contents(y, RESPONSES)], [*contents(x, COVARIATES)]
    regressions = (
        [one, *(covariates[k] for k in used)] for one, used in zip(responses, used_by, strict=True)
    )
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
