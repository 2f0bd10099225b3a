"""From the user's tables, covariates' roles and levels to checked data, for a fit and for new individuals."""

import math
import os
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .annotated import new_obs, unpacked, unpacked_new
from .cells import as_categories, as_text, key, keys, missing_counts, mixed_frame, numeric_frame
from .checks import check_columns, check_orientation, check_stray_ids, check_stray_rows, warn_of_width
from .codes import Codes, find_codes, with_codes
from .groups import Matched, column_named, split_groups
from .ids import Table, with_shared_ids, without_spare_ids
from .interventions import intervention_mask
from .messages import COVARIATES, DROP, IMPUTE, RESPONSES, TRANSPOSE, listing, quoted, warn
from .reading import CheckWidth, as_table, read_labels
from .rows import Dropped, check_ids, kept_places, match_rows
from .series import split_times, with_repeated_times_as_column
from .shaping import Shaping

FEWEST_NATURAL = 10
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
    shaping: Shaping = field(default=Shaping(), kw_only=True)
    layer: str | None = field(default=None, kw_only=True)
    multi_index: pd.MultiIndex | None = field(default=None, kw_only=True)
    codes: Codes = field(default_factory=dict, kw_only=True)
    intervened: np.ndarray | None = field(default=None, kw_only=True)
    missing_y: np.ndarray | None = field(default=None, kw_only=True)
    missing_x: np.ndarray | None = field(default=None, kw_only=True)
    missing_codes: tuple[tuple[Any, tuple[float, ...], tuple[Any, ...]], ...] = field(
        default=(), kw_only=True
    )
    steps: np.ndarray | None = field(default=None, kw_only=True)
    sorted_from: np.ndarray | None = field(default=None, kw_only=True)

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
        numbers = np.empty(self.x.shape)
        for k, (_, column) in enumerate(self.x.items()):
            numbers[:, k] = column.cat.codes if column.dtype == "category" else column
        return numbers

    def x_of(self, numbers: np.ndarray) -> pd.DataFrame:
        """The table whose `x_numbers` these are."""
        columns = {
            k: pd.Categorical.from_codes(column.astype(int), dtype=kind) if kind == "category" else column
            for k, (column, kind) in enumerate(zip(numbers.T, self.x.dtypes, strict=True))
        }
        return pd.DataFrame(columns, index=self.x.index).set_axis(self.x.columns, axis=1)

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
        y = self.given_y
        return y if self.missing_y is None else np.where(self.missing_y[:, : y.shape[1]], np.nan, y)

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
    mapping, adjusting = _as_mapping(covariates_of), as_labels(adjust_for)
    named = adjusting + [label for labels in (mapping or {}).values() for label in labels]
    column = column_named(groups)
    y, x = unpacked(y, x, layer, named + column, check_width)
    y, x = with_repeated_times_as_column(y, x) if timed else (y, x)
    left, right = _tables(y, x, [*(mapping or ()), *column], named + column, check_width=check_width)
    check_orientation(left, right)
    grouping, matched = split_groups(
        groups, y, left, Matched(*match_rows(left, right, missing)), keep=named, drop=missing == "drop"
    )
    steps = None
    if timed:
        steps, matched = split_times(y, left.frame, matched, grouping, [*(mapping or ()), *named])
    responses, covariates, dropped = matched
    _check_size(responses)
    used, by_child, adjusted = _assign_roles(responses.columns, covariates.columns, mapping, adjusting)
    if check_covariates:
        check_covariates([len(columns) for columns in by_child])
    given = covariates.columns.copy(deep=True) if len(used) < covariates.shape[1] else None
    codes = find_codes(responses)
    responses = numeric_frame(with_codes(responses, codes), RESPONSES)
    covariates = mixed_frame(covariates.iloc[:, used], COVARIATES)
    check_stray_rows(responses)
    check_stray_ids(responses, left if refuse_ids else replace(left, settled=True))
    if right:
        check_stray_ids(covariates, right)
    if missing == "impute":
        _check_observed(responses, covariates)
    elif not (complete := _complete_rows(responses, covariates, drop=missing == "drop")).all():
        places = kept_places(len(responses), dropped)
        dropped += tuple(zip(responses.index[~complete], places[~complete].tolist(), strict=True))
        responses, covariates = responses.loc[complete], covariates.loc[complete].copy()
    for k in np.flatnonzero(covariates.dtypes == "category"):
        covariates.isetitem(k, covariates.iloc[:, k].cat.remove_unused_categories())
    check_columns(responses, covariates, [columns + adjusted for columns in by_child])
    warn_of_width(left, len(responses))
    if given is not None:
        warn(
            f"The covariates {listing(given.delete(used))} are not used, since neither covariates_of nor "
            "adjust_for names them. Name them there, or remove them from x."
        )
    values = np.array(responses, dtype=float, order="C")
    data = Dataset(
        values, covariates, responses.columns.copy(deep=True), by_child, adjusted, given, dropped, layer=layer
    )
    in_y, in_x = (
        gaps if (gaps := table.isna().to_numpy()).any() else None for table in (responses, covariates)
    )
    intervened = intervention_mask(interventions, left, responses, dropped)
    data = replace(data, multi_index=_multi_index(y, x), shaping=Shaping(groups=grouping))
    data = replace(data, steps=None if steps is None else steps[data.places])
    return replace(data, codes=codes, intervened=intervened, missing_y=in_y, missing_x=in_x)


def _multi_index(*tables: Any) -> pd.MultiIndex | None:
    indexes = (table.index for table in tables if isinstance(table, pd.DataFrame | pd.Series))
    return next((index.copy() for index in indexes if isinstance(index, pd.MultiIndex)), None)


def new_covariates(dataset: Dataset, x: Any) -> pd.DataFrame:
    """(new individuals, q): the fitted columns in the fitted order, with the fitted categories."""
    columns = dataset.x.columns
    x = new_obs(x, columns)
    table = as_table(_as_rows(x, columns), COVARIATES, data=columns, id_name=dataset.individuals.name)
    check_ids(table)
    return _like_fitted(dataset, _fitted_columns(table, columns).frame)


def new_data(dataset: Dataset, y: Any, x: Any, gaps: bool = False) -> tuple[np.ndarray, pd.DataFrame]:
    """Responses (new individuals, p) and covariates (new individuals, q), matched as in `prepare`.

    Responses may be missing if fitted ones were, or with `gaps`.
    """
    columns = dataset.x.columns
    y, x = unpacked_new(y, x, dataset.layer, dataset.given_responses, columns)
    if x is None and len(columns):
        raise InputError(f"x is needed, because the fit has the covariates {listing(columns)}.")
    left, right = _new_tables(dataset, y, x)
    responses, covariates, _ = match_rows(
        _fitted_columns(left, dataset.given_responses),
        right and _fitted_columns(right, columns),
        missing=None,
    )
    responses = numeric_frame(with_codes(responses, dataset.codes), RESPONSES)
    if dataset.missing_y is None and not gaps:
        _refuse_missing(responses, RESPONSES)
    return np.array(responses, dtype=float, order="C"), _like_fitted(dataset, covariates)


def new_series(dataset: Dataset, y: Any, x: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """For each row of `new_data`: its step, and its series if the fit's groups were a column."""
    column, groups = column_named(dataset.shaping.groups and dataset.shaping.groups.column), None
    wanted = pd.Index([*dataset.x.columns, *column], tupleize_cols=False)
    left, right = _new_tables(dataset, *unpacked_new(y, x, dataset.layer, dataset.given_responses, wanted))
    matched = Matched(*match_rows(left, right, missing=None))
    names = [*matched.responses, *matched.covariates, *(y.index.names if isinstance(y, pd.DataFrame) else ())]
    if column and key(column[0]) in map(key, names):
        groups, matched = split_groups(column[0], y, left, matched, keep=(), drop=False)
    elif dataset.shaping.groups:
        remedy = f"add {quoted(column[0])}" if column else "fit with groups= naming a column"
        warn(f"The new rows have no groups, and are taken as one series. If they are several, {remedy}.")
    return split_times(y, left.frame, matched, groups, dataset.given_responses)[0], groups and groups.codes()


def _new_tables(dataset: Dataset, y: Any, x: Any) -> tuple[Table, Table | None]:
    responses, columns = dataset.given_responses, dataset.x.columns
    column = column_named(dataset.shaping.groups and dataset.shaping.groups.column)
    y, x = _as_rows(y, responses), _as_rows(x, columns)
    y, x = with_repeated_times_as_column(y, x) if dataset.shaping.lags else (y, x)
    return _tables(y, x, [*responses, *column], [*columns, *column], dataset.individuals.name)


def _tables(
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


def _complete_rows(y: pd.DataFrame, x: pd.DataFrame, drop: bool) -> np.ndarray:
    counts = f"{missing_counts(y, RESPONSES)} {missing_counts(x, COVARIATES)}".strip()
    if not counts:
        return np.ones(len(y), dtype=bool)
    complete = (y.notna().all(axis=1) & x.notna().all(axis=1)).to_numpy()
    lost = f"{np.count_nonzero(~complete)} of {len(y)} individuals"
    if complete.sum() < _FEWEST_INDIVIDUALS:
        raise InputError(
            f"{counts} They affect {lost}. Fill them in, remove those columns, or give {IMPUTE}."
        )
    if not drop:
        raise InputError(f"{counts} Fill them in, give {IMPUTE}, or drop {lost} with {DROP}.")
    warn(f"Dropped {lost}. {counts}", anonymous=f"Dropped {lost}, who lack a value.")
    return complete


def _check_observed(y: pd.DataFrame, x: pd.DataFrame) -> None:
    for frame, name in ((y, RESPONSES), (x, COVARIATES)):
        seen, least = frame.notna().sum(), min(len(frame), FEWEST_NATURAL)
        if (seen < least).any():
            raise InputError(
                f"Too few values to impute from in {name}: {listing(frame.columns[seen < least])} have fewer "
                f"than {least}. Remove those columns."
            )


def _refuse_missing(frame: pd.DataFrame, name: str) -> None:
    if counts := missing_counts(frame, name):
        raise InputError(f"{counts} Fill them in, or leave those individuals out.")


def _as_rows(value: Any, fitted: pd.Index) -> Any:
    """One individual's values, as a table of one row. Anything else, as it is."""
    if isinstance(value, dict) and all(map(pd.api.types.is_scalar, value.values())):
        return pd.DataFrame([value])
    if isinstance(value, pd.Series):
        is_row = len(fitted) and {*map(key, fitted)} <= {*map(key, value.index)} and value.name not in fitted
        if is_row and (len(fitted) > 1 or value.index.dtype.kind not in "iu"):
            return value.to_frame().T
    elif len(fitted) > 1 and getattr(value, "ndim", None) == 1 and not getattr(value.dtype, "names", None):
        return value[None]
    return value


def _fitted_columns(table: Table, fitted: pd.Index) -> Table:
    frame = table.frame
    if not len(frame):
        raise InputError(f"There are no rows in {table.name}. Give at least one individual.")
    position = {key(label): k for k, label in enumerate(frame.columns)}
    absent = [label for label in fitted if key(label) not in position]
    if not table.labelled and frame.shape[1] == len(fitted):
        chosen = list(range(len(fitted)))
    elif not table.labelled and (absent or table.name == RESPONSES):
        raise InputError(
            f"The array of {table.name} has {frame.shape[1]} columns, but the fit has {len(fitted)}: "
            f"{listing(fitted)}. Give those, in that order."
        )
    elif absent:
        raise InputError(f"Columns of the fit are absent from {table.name}: {listing(absent)}. Add them.")
    else:
        chosen = [position[key(label)] for label in fitted]
    return replace(table, frame=frame.iloc[:, chosen].set_axis(fitted, axis=1))


def _like_fitted(dataset: Dataset, x: pd.DataFrame) -> pd.DataFrame:
    is_category = (dataset.x.dtypes == "category").to_numpy()
    numbers = numeric_frame(x.loc[:, ~is_category], COVARIATES)
    columns = {label: column.array for label, column in numbers.items()}
    for label, column in x.loc[:, is_category].items():
        known = list(dataset.x[label].cat.categories)
        columns[label] = as_categories(column, known)
        if unknown := sorted({*as_text(column)[columns[label].isna()].dropna()}):
            raise InputError(
                f"Column {quoted(label)} of {COVARIATES} has categories that the fit has not seen: "
                f"{listing(unknown)}. Use {listing(known)}."
            )
    frame = pd.DataFrame({k: columns[label] for k, label in enumerate(x.columns)}, index=x.index)
    frame = frame.set_axis(dataset.x.columns, axis=1)
    _refuse_missing(frame, COVARIATES)
    return frame


def as_labels(value: Any) -> list[Any]:
    """One label, or many, or None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else [value]


def _as_mapping(covariates_of: Any) -> dict[Hashable, list[Any]] | None:
    """From a mapping, or from a table or file with the columns `response` and `covariate`."""
    if covariates_of is None:
        return None
    if isinstance(covariates_of, str | os.PathLike):
        covariates_of = read_labels(covariates_of)
    if isinstance(covariates_of, pd.DataFrame):
        return _from_pairs(covariates_of)
    if not isinstance(covariates_of, Mapping | pd.Series):
        raise InputError(f"covariates_of must be {{response: [columns of x]}}, not {quoted(covariates_of)}.")
    mapping: dict[Hashable, list[Any]] = {}
    for response, covariates in covariates_of.items():
        mapping.setdefault(response, []).extend(as_labels(covariates))
    return mapping


def _assign_roles(
    responses: pd.Index, columns: pd.Index, mapping: dict[Hashable, list[Any]] | None, adjust_for: list[Any]
) -> tuple[list[int], tuple[tuple[int, ...], ...], tuple[int, ...]]:
    """The positions of the columns in use; then `covariates_of` and `adjust_for`, as places among those."""
    column_at = {key(label): k for k, label in enumerate(columns)}
    adjusting = {_position(label, column_at, "adjust_for", "column of x") for label in adjust_for}
    if mapping is None:
        by_child = [set(range(len(columns))) - adjusting] * len(responses)
    else:
        response_at = {key(label): k for k, label in enumerate(responses)}
        listed: dict[int, set[int]] = {}
        for response, labels in mapping.items():
            listed.setdefault(_position(response, response_at, "covariates_of", "response"), set()).update(
                _position(label, column_at, "covariates_of", "column of x") for label in labels
            )
        by_child = [listed.get(child, set()) for child in range(len(responses))]
        if both := sorted(adjusting & set().union(*by_child)):
            raise InputError(
                f"Both covariates_of and adjust_for name {listing(columns[both])}. A column of covariates_of "
                "already enters its response's intercept: remove it from one of the two."
            )
        if len(columns) and (absent := [label for k, label in enumerate(responses) if k not in listed]):
            warn(f"covariates_of leaves out {listing(absent)}: the edges into these get no covariates.")
    used = sorted(adjusting.union(*by_child))
    place = {k: position for position, k in enumerate(used)}
    covariates_of = tuple(tuple(place[k] for k in sorted(covariates)) for covariates in by_child)
    return used, covariates_of, tuple(place[k] for k in sorted(adjusting))


def _from_pairs(pairs: pd.DataFrame) -> dict[Hashable, list[Any]]:
    names = [key(label).lower() for label in pairs.columns]
    if names.count("response") != 1 or names.count("covariate") != 1:
        raise InputError(
            f"The table for covariates_of needs the columns response and covariate, but has {listing(names)}."
        )
    mapping: dict[Hashable, list[Any]] = {}
    rows = pairs.iloc[:, [names.index("response"), names.index("covariate")]]
    for response, covariate in rows.itertuples(index=False):
        mapping.setdefault(response, []).extend(
            [] if pd.isna(covariate) or not key(covariate) else [covariate]
        )
    return mapping


def _position(label: Any, positions: dict[str, int], argument: str, kind: str) -> int:
    if key(label) in positions:
        return positions[key(label)]
    if not positions:
        remedy = "Give the covariates too: x (--covariates)."
    elif close := get_close_matches(key(label), positions, n=1):
        remedy = f"Did you mean {quoted(close[0])}?"
    else:
        remedy = f"Choose from {listing(positions)}."
    raise InputError(f"{argument} names {quoted(label)}, which is no {kind}. {remedy}")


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
