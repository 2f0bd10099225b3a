"""From the user's checked data to the model's, under the options that docs/options.md describes."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from ..data.cells import without_unused_categories
from ..data.checks import check_constant
from ..data.dataset import Dataset, masked
from ..data.gaps import without_new_codes
from ..data.interactions import checked_pairs
from ..data.messages import listing, quoted, warn
from ..data.new_rows import new_data, new_series
from ..data.rows import Dropped
from ..data.series import histories, lagged_labels
from ..data.transforms import fit_transforms, transformed
from ..data.wild import wild_newcomers
from .conditions import stray_shifts
from .factors import most_factors
from .filling import Select, drawn_values, expected_values, predictors
from .problem import Problem, is_default
from .shared import are_replicates, factor_part, group_means, group_part, panel_part

_FEWEST_ROWS = 10  # that have all their past


def with_transform(data: Dataset, transform: Any) -> Dataset:
    y = pd.DataFrame(data.y, data.individuals, data.responses)
    if not (transforms := fit_transforms(y, transform)):
        return data
    return _shaped(data, transformed(transforms, y), transforms=transforms)


def with_lags(data: Dataset, lags: Any, panel: bool = True) -> Dataset:
    """Join each row's `lags` earlier rows to its responses, in the order of time.

    A row without its past is left out. With `panel`, so is a group's only row.
    """
    if isinstance(lags, bool) or not isinstance(lags, Integral) or not 0 <= int(lags) < len(data.y):
        raise InputError(
            f"lags={quoted(lags)}: give the number of earlier rows that may be parents, 0 or more and far "
            f"fewer than the {len(data.y)} rows."
        )
    if not (lags := int(lags)) or data.steps is None:
        return data
    history = histories(data.steps, codes := data.group_codes, lags)
    if len(history) < _FEWEST_ROWS:
        raise InputError(
            f"lags={lags} leaves {len(history)} of {len(data.y)} rows, since each needs the {lags} steps "
            f"before it{' in its group' * (codes is not None)}. Give longer series, or fewer lags. If every "
            "row is one step, whatever its time, leave the times out."
        )
    if panel and codes is not None:
        groups = codes[history[:, 0]]
        if len(history := history[np.bincount(groups)[groups] > 1]) < _FEWEST_ROWS:
            raise InputError(
                f"Under lags={lags} a group needs {lags + 2} rows in succession, or its level cannot be told "
                "from its own past. Give fewer lags; or give each visit its own columns, in tiers."
            )
    rows = history[:, 0]

    def widened(cells: Any) -> Any:
        return None if cells is None else cells[history].reshape(len(rows), -1)

    lagged = replace(
        data,
        y=widened(data.y),
        x=without_unused_categories(data.x.iloc[rows]),
        responses=lagged_labels(data.responses, lags),
        covariates_of=data.covariates_of + ((),) * (lags * len(data.responses)),
        dropped=_dropped_but(data, rows),
        steps=data.steps[rows],
        sorted_from=data.places[rows] if (np.diff(rows) < 0).any() else None,
        intervened=widened(data.intervened),
        missing_y=widened(data.missing_y),
        missing_x=None if data.missing_x is None else data.missing_x[rows],
        shaping=replace(data.shaping, y=widened(data.given_y), lags=lags),
    )
    where = f" over the rows that lags={lags} leaves"
    check_constant(pd.DataFrame(lagged.y, columns=lagged.responses), lagged.x, where)
    return lagged


def _dropped_but(data: Dataset, rows: np.ndarray) -> Dropped:
    """`data.dropped`, once only these rows are kept."""
    places, lost = data.places, np.delete(np.arange(len(data.y)), rows)
    return data.dropped + tuple(zip(data.individuals[lost], places[lost].tolist(), strict=True))


def without_groups(data: Dataset, panel: bool = True, select: Select = predictors) -> Dataset:
    """Subtract the groups' effects, or merge each group's rows if they are replicates of one sample.

    With `panel`, lagged edges are corrected for the loss of their group's level.
    """
    if (codes := data.group_codes) is None:
        return data
    if codes.max() == 0:
        raise InputError(
            "groups gives every row the same label. Give each group its own, or leave groups out."
        )
    if codes.max() == len(codes) - 1:
        warn("groups gives each row a label of its own, so the rows are taken as independent.")
        return data
    if (group_means(data.natural[:, : len(data.given_responses)] * 1.0, codes).round(9) % 1).any():
        raise InputError(
            "interventions sets a response for only some rows of a group of groups, and their values would "
            "pass for the group's level. Give a label to each group under each condition."
        )
    data = _filled_by_group(data, codes, select)
    if are_replicates(data, codes):
        return _merged(data, codes)
    part, worth = (panel_part if panel and data.shaping.lags else group_part)(data, codes)
    return _shaped(data, data.y - part, removed=part, worth=worth)


def _merged(data: Dataset, codes: np.ndarray) -> Dataset:
    """Each group's median of what was observed, in the place of its first row."""
    rows = np.unique(codes, return_index=True)[1]
    warn(
        "The rows that share a label in groups look like replicates of one sample. So each of the "
        f"{len(rows)} groups was merged into its median, under the label of its first row."
    )

    def medians(values: np.ndarray, missing: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        found = pd.DataFrame(masked(values, missing)).groupby(codes).median().to_numpy()
        return np.ascontiguousarray(np.where(np.isnan(found), values[rows], found)), np.isnan(found)

    (y, missing_y), (x, missing_x) = medians(data.y, data.missing_y), medians(data.x_numbers, data.missing_x)
    return replace(
        data,
        y=y,
        x=replace(data, x=data.x.iloc[rows]).x_of(x),
        dropped=_dropped_but(data, rows),
        intervened=None if data.intervened is None else data.intervened[rows],
        missing_y=missing_y,
        missing_x=missing_x,
        shaping=replace(data.shaping, y=data.shaping.to_user(y) if data.shaping.transforms else None),
    )


def _filled_by_group(data: Dataset, codes: np.ndarray, select: Select) -> Dataset:
    """Impute again within groups. The first imputations ignored them, and would bias their means."""
    if (missing := data.missing_y) is None:
        return data
    seen = group_means(~missing * 1.0, codes)
    levels = np.divide(
        group_means(data.y * ~missing, codes), seen, group_means(data.y, codes), where=seen > 0
    )[codes]
    within = drawn_values(replace(data, y=data.y - levels), np.random.default_rng(0), select=select)[0]
    return _shaped(data, np.where(missing, within + levels, data.y))


def checked_factors(data: Dataset, count: Any, guided: bool) -> int | str:
    """`hidden_factors` as a number, or "auto" if any may be found."""
    (n, p), auto = data.given_y.shape, isinstance(count, str) and count == "auto"
    if auto:
        wanted = guided or not is_default(count)
        return count if wanted and most_factors(n, p) and data.natural.all() else 0
    if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < 0:
        raise InputError(f'hidden_factors={quoted(count)}: give a whole number, 0 or more, or "auto".')
    if int(count) > most_factors(n, p):
        raise InputError(
            f"hidden_factors={count} is too many: {p} responses in {n} rows can show at most "
            f"{most_factors(n, p)}. A factor must act on many responses to be told from their edges."
        )
    if count and not data.natural.all():
        raise InputError(
            "hidden_factors cannot be combined with interventions, since no factor acts on a value that was "
            "set. Name what the factors stand for, such as batch, in adjust_for."
        )
    return int(count)


def without_factors(data: Dataset, count: int | str) -> Dataset:
    """Subtract the hidden factors' effects. That suffices without a guide, where every edge is a line."""
    if not count:
        return data
    part, found = factor_part(data, None if count == "auto" else int(count))
    removed = part if data.shaping.removed is None else part + data.shaping.removed
    return _shaped(data, data.y - part, removed=removed, factors=found) if found else data


def without_stray_shifts(data: Dataset, select: Select = predictors) -> Dataset:
    """Subtract each condition's mean, if the interventions moved more than their targets."""
    if data.intervened is None or data.shaping.groups:
        return data
    part = stray_shifts(data, select)
    return data if part is None else _shaped(data, data.y - part, removed=part)


def with_interactions(data: Dataset, interactions: Any) -> Dataset:
    used_by = [used + data.adjust_for for used in data.covariates_of]
    return replace(data, shaping=replace(data.shaping, pairs=checked_pairs(interactions, data.x, used_by)))


def _shaped(data: Dataset, y: np.ndarray, **changes: Any) -> Dataset:
    return replace(data, y=y, shaping=replace(data.shaping, y=data.raw_y, **changes))


def options_of(problem: Problem) -> dict[str, Any]:
    """As `fit` takes them. `hidden_factors` is the number that "auto" found."""
    data = problem.data
    shaping, responses, groups = data.shaping, data.given_responses, data.shaping.groups
    names = {
        label: each.name for label, each in zip(responses, shaping.transforms, strict=False) if each.name
    }
    alike = len(names) == len(responses) and len({*names.values()}) == 1
    return {
        "transform": shaping.transforms[0].name if alike else names or None,
        "interactions": [tuple(data.x.columns[list(pair)].tolist()) for pair in shaping.pairs] or None,
        "lags": shaping.lags,
        "groups": groups and (groups.labels.tolist() if groups.column is None else groups.column),
        "hidden_factors": shaping.factors or problem.shapes.factors,
    }


def knowledge_of(problem: Problem) -> dict[str, Any]:
    """The required edges, and how many cells of each column were set or missing."""
    data, labels = problem.data, problem.data.responses.tolist()

    def counts(cells: np.ndarray | None, columns: pd.Index) -> dict[Any, int]:
        totals = [] if cells is None else cells.sum(axis=0).tolist()
        return {label: total for label, total in zip(columns.tolist(), totals, strict=False) if total}

    imputed = counts(data.missing_y, data.given_responses) | counts(data.missing_x, data.x.columns)
    return {
        "required": [(labels[j], labels[h]) for j, h in np.argwhere(problem.constraints.always_on)] or None,
        "interventions": counts(data.intervened, data.given_responses) or None,
        **({"imputed": imputed} if imputed else {}),  # it is no argument of `fit`
    }


def fitted_rows(problem: Problem, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first two tables of `new_rows`, for the fitted individuals."""
    data = problem.data
    given, values = usable(problem, data.raw_y), usable(problem, data.whole_y)
    return given[:, : len(data.given_responses)], expected_values(values, values, order)


def new_rows(
    problem: Problem, y: Any, x: Any, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """New individuals' responses in the user's units, the same as `Dataset.whole_y`, and their covariates.

    A missing or wild value is NaN in the first, and has its `expected_values` under `order` in the second.
    """
    given, table = new_data(problem.data, y, x)
    given, values, wild = new_responses(problem, given, table.index)
    warn_of_wild(problem.data, wild)
    given, values = (np.where(wild, np.nan, part) for part in (given, values))
    history, whole = new_histories(problem.data, y, x, len(given)), usable(problem, problem.data.whole_y)
    values = expected_values(whole, values[history].reshape(len(history), -1), order)
    return given[history[:, 0]], values, table.iloc[history[:, 0]]


def new_responses(
    problem: Problem, given: np.ndarray, labels: pd.Index, extended: bool = False
) -> tuple[np.ndarray, ...]:
    """Those of `new_data` with NaN for each code; the same in the model's units; and which are wild.

    With `extended`, a rank does not stop at the ends of the fitted range.
    """
    data, p = problem.data, len(problem.data.given_responses)
    fitted = pd.DataFrame(usable(problem, data.raw_y)[:, :p], columns=data.given_responses)
    new = without_new_codes(data, fitted, pd.DataFrame(given, labels, data.given_responses))
    values = transformed(
        tuple(each.extended() if extended else each for each in data.shaping.transforms), new
    )
    return new.to_numpy(), values, wild_newcomers(usable(problem, data.whole_y)[:, :p], values)


def warn_of_wild(data: Dataset, wild: np.ndarray) -> None:
    if wild.any():
        warn(
            f"The new rows hold wild values in {listing(data.given_responses[wild.any(axis=0)])}, far beyond "
            "the fitted ones, which count as missing. Correct them, or ask sample(do=) about such a value."
        )


def new_histories(data: Dataset, y: Any, x: Any, count: int) -> np.ndarray:
    """The `histories` of `count` new rows. Under `lags` a series' first rows serve only as a past."""
    if not (lags := data.shaping.lags):
        return np.arange(count)[:, None]
    if not len(history := histories(*new_series(data, y, x), lags)):
        raise InputError(
            f"Under lags={lags} a row is predicted from the {lags} before it in its series. Give those too."
        )
    return history


def usable(problem: Problem, y: np.ndarray) -> np.ndarray:
    """A table like `Dataset.y`, with NaN where a value is missing or has a stand-in."""
    stand_ins = problem.stand_ins
    return masked(stand_ins._replace(values=stand_ins.values * np.nan).put_in(y), problem.data.missing_y)
