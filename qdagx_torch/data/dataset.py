"""From the user's tables to the checked data of a fit. `prepare` runs the other modules in turn."""

import math
from collections.abc import Callable, Collection, Hashable
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .annotated import unpacked
from .cells import (
    as_numbers,
    from_numbers,
    key,
    keys,
    missing_counts,
    mixed_frame,
    numeric_frame,
    without_unused_categories,
)
from .checks import check_columns, check_orientation, check_stray_ids, check_stray_rows, warn_of_width
from .codes import Codes, find_codes, with_codes
from .groups import column_named, split_groups
from .ids import Table, with_shared_ids, without_spare_ids
from .interventions import intervention_mask
from .limits import CheckWidth
from .messages import COVARIATES, DROP, IMPUTE, RESPONSES, TRANSPOSE, listing, quoted, warn
from .reading import as_table
from .roles import as_labels, as_mapping, assign_roles
from .rows import Dropped, Matched, kept_places, match_rows
from .series import split_times, with_repeated_times_as_column
from .shaping import Shaping

FEWEST_NATURAL = 10  # values that were neither set nor missing, for a column's law to be estimated
_FEWEST_INDIVIDUALS = 3


@dataclass(frozen=True)
class Dataset:
    """Responses and covariates that passed every check, row for row. Shares no memory with the caller's.

    Attributes:
        y: (n, p) float64, finite, as the model sees it. `given_y` is in the user's units.
        x: (n, q), indexed by the individuals' labels, with float64 or categorical columns, none constant
            and each one used. Without covariates q is 0.
        responses: The labels of the columns of `y`.
        covariates_of: For each response, the positions in `x` of the covariates of its edges.
        adjust_for: The positions in `x` of the columns that enter the intercepts only.
        given_covariates: The labels of all the columns that were given, if some of them are not used.
        dropped: The individuals whom `missing="drop"` or `lags` left out, so that the user's masks still fit.
        intervened: (n, p) bool: the values that were set from outside. None if there is none.
        missing_y, missing_x: (n, p) and (n, q) bool, likewise: the cells that were not observed. Each holds
            a plausible value, and a run draws others for each chain.
        shaping: How `y` came from the user's responses.
        layer: The layer of the AnnData that held them, in which new individuals' are sought too.
        multi_index: The given rows' labels, if they had several levels, which `individuals` joins.
        codes: The labels of the given responses that were coded as 0, 1, ...
        missing_codes: For each column that held codes such as -999: its label, those, and their rows' labels.
        steps: (n,) under `lags`: each row's step in its series.
        sorted_from: (n,) `places`, if the rows were sorted by time.
    """

    y: np.ndarray
    x: pd.DataFrame
    responses: pd.Index
    covariates_of: tuple[tuple[int, ...], ...]
    adjust_for: tuple[int, ...]
    given_covariates: pd.Index | None = None
    dropped: Dropped = ()
    _: KW_ONLY
    shaping: Shaping = field(default_factory=Shaping)
    layer: str | None = None
    multi_index: pd.MultiIndex | None = None
    codes: Codes = field(default_factory=dict)
    intervened: np.ndarray | None = None
    missing_y: np.ndarray | None = None
    missing_x: np.ndarray | None = None
    missing_codes: tuple[tuple[Any, tuple[float, ...], tuple[Any, ...]], ...] = ()
    steps: np.ndarray | None = None
    sorted_from: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name in ("intervened", "missing_y", "missing_x"):
            if not np.any(getattr(self, name)):
                object.__setattr__(self, name, None)

    @property
    def places(self) -> np.ndarray:
        """(n,) where each row stood among the given responses."""
        return kept_places(len(self.y), self.dropped) if self.sorted_from is None else self.sorted_from

    @property
    def individuals(self) -> pd.Index:
        return self.x.index

    @property
    def given_individuals(self) -> pd.Index:
        """A copy of `individuals`, with its levels apart as the user had them."""
        if self.multi_index is not None:
            places = keys(self.multi_index).get_indexer(keys(self.individuals))
            if (places >= 0).all():
                return self.multi_index[places]
        return self.individuals.copy()

    @property
    def set_for_all(self) -> np.ndarray:
        """(p,) bool: the responses that were set from outside for nearly everyone, and so have no parents."""
        if self.intervened is None:
            return np.zeros(self.y.shape[1], bool)
        natural = ~self.intervened if self.missing_y is None else ~self.intervened & ~self.missing_y
        return self.intervened.any(axis=0) & (natural.sum(axis=0) < FEWEST_NATURAL)

    @property
    def natural(self) -> np.ndarray:
        """(n, p) bool: the values that were not set from outside, and all of a response in `set_for_all`."""
        return np.ones(self.y.shape, bool) if self.intervened is None else ~self.intervened | self.set_for_all

    @property
    def counted(self) -> np.ndarray | None:
        """(n, p) bool: whether a value enters its own response's likelihood. None if all do."""
        if self.missing_y is None:
            return None if self.intervened is None else self.natural
        return self.natural & ~self.missing_y

    @property
    def incomplete(self) -> bool:
        return self.missing_y is not None or self.missing_x is not None

    @property
    def x_numbers(self) -> np.ndarray:
        """(n, q), in which a category is its code."""
        return as_numbers(self.x)

    def x_of(self, numbers: np.ndarray) -> pd.DataFrame:
        """The table whose `x_numbers` these are."""
        return from_numbers(numbers, self.x.dtypes, self.x.index, self.x.columns)

    @property
    def given_y(self) -> np.ndarray:
        """(n, the user's responses): the fitted rows, in the user's units."""
        return self.raw_y[:, : self.y.shape[1] // (1 + self.shaping.lags)]

    @property
    def raw_y(self) -> np.ndarray:
        """`given_y` with its lagged copies."""
        return self.y if self.shaping.y is None else self.shaping.y

    @property
    def observed_y(self) -> np.ndarray:
        """`given_y` with NaN in the missing cells."""
        return masked(self.given_y, self.missing_y)

    @property
    def given_responses(self) -> pd.Index:
        """The labels of `given_y`. They lead `responses`, where lagged copies may follow them."""
        return self.responses[: self.given_y.shape[1]]

    def labels_of(self, response: int) -> tuple[str, ...]:
        """What the codes of a response, or of its lagged copy, stand for. Empty if it holds numbers."""
        return self.codes.get(response % len(self.given_responses), ())

    @property
    def whole_y(self) -> np.ndarray:
        """`y` with the groups' and the factors' part put back."""
        return self.y if self.shaping.removed is None else self.y + self.shaping.removed

    @property
    def group_codes(self) -> np.ndarray | None:
        """(n,) each row's group, counted from 0, if there are groups."""
        groups = self.shaping.groups
        return groups and pd.factorize(groups.codes()[self.places])[0]


def masked(values: np.ndarray, missing: np.ndarray | None, fill: float = np.nan) -> np.ndarray:
    """With `fill` in the missing cells. The mask may have more columns, those of the lagged copies."""
    return values if missing is None else np.where(missing[:, : values.shape[1]], fill, values)


def prepare(
    y: Any,
    x: Any = None,
    *,
    covariates_of: Any = None,
    adjust_for: Any = None,
    missing: str = "error",
    interventions: Any = None,
    layer: str | None = None,
    groups: Any = None,
    timed: bool = False,
    refuse_ids: bool = True,
    check_width: CheckWidth | None = None,
    check_covariates: Callable[[list[int]], None] | None = None,
) -> Dataset:
    """Check responses (n, p) and covariates (n, q), each a DataFrame, array, tensor or path.

    Args:
        covariates_of: {response: [columns of x]}, or a table or path of such pairs. A response that it leaves
            out has no covariates, and a column that it does not name is ignored.
        adjust_for: The columns of x that enter the intercepts only.
        missing: "error" refuses missing values and unmatched IDs; "drop" leaves those individuals out;
            "impute" leaves NaN in the missing cells, for `model.filling` to replace.
        interventions: Individuals x responses: whether a value was set from outside.
        layer: Of a `y` that is an AnnData. `x` may then list columns of its obs.
        groups: A label for each row, or the name of the column that holds them.
        timed: The rows are series, and their labels or a column may tell their times.
        refuse_ids: Refuse a response that looks like a column of IDs.
        check_width: May refuse the number of responses, before the slow work on each of them.
        check_covariates: Likewise, given how many covariates each response has.
    """
    if not isinstance(missing, str) or missing not in ("error", "drop", "impute"):
        raise InputError(f'missing must be "error", "drop" or "impute", not {quoted(missing)}.')
    mapping, adjusting = as_mapping(covariates_of), as_labels(adjust_for)
    named = adjusting + [label for labels in (mapping or {}).values() for label in labels]
    column = column_named(groups)
    y, x = unpacked(y, x, layer, named + column, check_width)
    y, x = with_repeated_times_as_column(y, x) if timed else (y, x)
    left, right = read_tables(y, x, [*(mapping or ()), *column], named + column, check_width=check_width)
    check_orientation(left, right)
    matched, steps = match_rows(left, right, missing), None
    grouping, matched = split_groups(groups, y, left, matched, keep=named, drop=missing == "drop")
    if timed:
        steps, matched = split_times(y, left.frame, matched, grouping, [*(mapping or ()), *named])
    responses, covariates, dropped = matched
    _check_size(responses)
    offered = covariates.columns.copy(deep=True)
    used, by_child, adjusted = assign_roles(responses.columns, offered, mapping, adjusting)
    if check_covariates:
        check_covariates([len(columns) for columns in by_child])
    codes = find_codes(responses)
    responses = numeric_frame(with_codes(responses, codes), RESPONSES)
    covariates = mixed_frame(covariates.iloc[:, used], COVARIATES)
    check_stray_rows(responses)
    check_stray_ids(responses, left if refuse_ids else replace(left, settled=True))
    if right:
        check_stray_ids(covariates, right)
    responses, covariates, dropped = matched = _with_gaps_settled(
        Matched(responses, covariates, dropped), missing
    )
    covariates = without_unused_categories(covariates)
    check_columns(responses, covariates, [columns + adjusted for columns in by_child])
    warn_of_width(left, len(responses))
    if len(unused := offered.delete(used)):
        warn(
            f"The covariates {listing(unused)} are not used, since neither covariates_of nor adjust_for "
            "names them. Name them there, or remove them from x."
        )
    return Dataset(
        y=np.array(responses, dtype=float, order="C"),
        x=covariates,
        responses=responses.columns.copy(deep=True),
        covariates_of=by_child,
        adjust_for=adjusted,
        given_covariates=offered if len(unused) else None,
        dropped=dropped,
        shaping=Shaping(groups=grouping),
        layer=layer,
        multi_index=_multi_index(y, x),
        codes=codes,
        intervened=intervention_mask(interventions, left, responses, matched.places),
        missing_y=responses.isna().to_numpy(),
        missing_x=covariates.isna().to_numpy(),
        steps=None if steps is None else steps[matched.places],
    )


def _multi_index(*tables: Any) -> pd.MultiIndex | None:
    indexes = (table.index for table in tables if isinstance(table, pd.DataFrame | pd.Series))
    return next((index.copy() for index in indexes if isinstance(index, pd.MultiIndex)), None)


def read_tables(
    y: Any,
    x: Any,
    responses: Collection[Any],
    covariates: Collection[Any],
    id_name: Hashable = None,
    check_width: CheckWidth | None = None,
) -> tuple[Table, Table | None]:
    """Read both tables and find their ID columns. Those named in `responses` or `covariates` are no IDs."""
    in_y, in_x = {*map(key, responses)}, {*map(key, covariates)}
    left = as_table(y, RESPONSES, data=in_y, check_width=check_width)
    if check_width:
        check_width(left.frame.shape[1])
    if x is None:
        return without_spare_ids(left, in_y), None
    right = as_table(x, COVARIATES, data=in_x, id_name=left.frame.index.name)
    left, right = with_shared_ids(left, right, in_y, in_x, id_name)
    return without_spare_ids(left, in_y), without_spare_ids(right, in_x)


def _check_size(responses: pd.DataFrame) -> None:
    n, p = responses.shape
    if p < 2:
        raise InputError(f"A graph needs at least 2 columns in {RESPONSES}, but there are {p}.")
    if n < _FEWEST_INDIVIDUALS:
        hint = f" If the table is transposed, {TRANSPOSE}." if 0 < n < p else ""
        raise InputError(f"Too few individuals: there are {n} rows in {RESPONSES}.{hint}")


def _with_gaps_settled(matched: Matched, missing: str) -> Matched:
    """Refuse missing values, drop their rows, or check that enough is left to impute them from."""
    y, x, _ = matched
    if not (counts := f"{missing_counts(y, RESPONSES)} {missing_counts(x, COVARIATES)}".strip()):
        return matched
    if missing == "impute":
        least = min(len(y), FEWEST_NATURAL)
        for frame, name in ((y, RESPONSES), (x, COVARIATES)):
            if len(sparse := frame.columns[frame.count() < least]):
                raise InputError(
                    f"Too few values to impute from in {name}: {listing(sparse)} have fewer than {least}. "
                    "Remove those columns."
                )
        return matched
    incomplete = (y.isna().any(axis=1) | x.isna().any(axis=1)).to_numpy()
    lost = f"{incomplete.sum()} of {len(y)} individuals"
    if len(y) - incomplete.sum() < _FEWEST_INDIVIDUALS:
        raise InputError(
            f"{counts} They affect {lost}. Fill them in, remove those columns, or give {IMPUTE}."
        )
    if missing == "error":
        raise InputError(f"{counts} Fill them in, give {IMPUTE}, or drop {lost} with {DROP}.")
    warn(f"Dropped {lost}. {counts}", anonymous=f"Dropped {lost}, who lack a value.")
    return matched.without(incomplete)


def check_levels(taus: Any, n: int) -> tuple[float, ...]:
    """One level or many, sorted. Each must leave at least one of the `n` individuals on either side."""
    levels = sorted(as_level(tau) for tau in as_labels(taus))
    if not levels:
        raise InputError("taus is empty. Give at least one quantile level, such as 0.5.")
    for position, tau in enumerate(levels):
        if tau in levels[:position]:
            raise InputError(f"taus holds {tau:g} twice. Give each level once.")
        if n * (tail := min(tau, 1 - tau)) < 1 - 1e-9:
            raise InputError(
                f"Too few individuals for the level {tau:.12g} in taus: it needs at least "
                f"{np.ceil(1 / tail - 1e-6):.0f}, and there are {n}. Choose a level nearer to 0.5."
            )
    return tuple(levels)


def as_level(tau: Any) -> float:
    if isinstance(tau, bool) or not isinstance(tau, Real) or not 0 < float(tau) < 1:
        raise InputError(f"taus holds {quoted(tau)}. A level is a number strictly between 0 and 1, like 0.5.")
    # Levels are labels, so the 0.3 of np.arange and of a float32 tensor must both be found as 0.3.
    short = float(f"{tau:.6g}")
    if short < 1 and (float(np.float32(short)) == tau or math.isclose(short, tau, rel_tol=1e-14)):
        return short
    return float(tau)
