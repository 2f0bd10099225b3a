"""Where a fit's data break its model, in plain words. docs/checking.md lists the checks."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.cells import has_ids
from ..data.dataset import Dataset
from ..data.messages import listing, naming, quoted
from ..data.profile import Cell, Kind, Profile
from ..data.transforms import transformed
from ..data.wild import find_wild, stand_ins_for
from ..model.derived import derived_columns
from ..model.problem import Problem
from ..model.scales import Scale
from ..model.shared import beyond_the_past
from ..model.tuning import FEWEST_ROWS
from . import misfit

REMEDIES = {
    "wild values": (
        'Correct a typing error. Make a code or a failed sample a missing value, and give missing="impute" '
        "(--missing impute). Values that are real may stay."
    ),
    "far group": "Remove the rows if they are failed samples. Otherwise add a covariate that marks them.",
    "copy": "Keep one of the two.",
    "sum": "Remove a total. Give the parts of a whole as logs of their ratios to one part.",
    "dependent rows": "Fit again with the default model, which allows for this.",
    "common factor": (
        "Name what acts on them all, such as batch, purity or loading, in adjust_for (--adjust-for). If it "
        'was not recorded, and nothing was set, give hidden_factors="auto" (--hidden-factors auto).'
    ),
    "long tail": (
        'Read the arrows as open, unless order or tiers fixes them. transform="rank" (--transform rank) '
        "limits what a few rows can do, but does not make the arrows safe."
    ),
    "floor": (
        "If the value is a code, make it a missing value. If it is a limit of detection, read only the "
        "levels beyond it."
    ),
    "few values": "Give the unrounded values. Make a treatment or a class a covariate, not a response.",
}

_NAMED_ROWS = 20
_HARMLESS_PILE = 0.1  # as a share of the rows
_IN_A_LINE = 3  # findings of each check


class AssumptionWarning(UserWarning):
    """The data break the model in a way that the fit could not mend. `Fit.assumptions` has the findings."""


class _Finding(NamedTuple):
    """If `finding` names a row or a value of the data, `anonymous` must say the same without them.

    `action` is what the fit did about it. Without one, the user gets the check's remedy.
    """

    check: str
    subject: Iterable[Any]
    finding: str
    anonymous: str = ""
    action: str = ""


class Summary(NamedTuple):
    """Some findings that share what the fit did about them, or else what is left to the user."""

    findings: list[str]
    action: str
    remedy: str


def findings_table(problem: Problem) -> pd.DataFrame:
    data, stand_ins = problem.data, problem.stand_ins
    numeric = data.x.select_dtypes(float)
    profile, wild_x = problem.profile, find_wild(numeric.to_numpy(float), by_row=False).cells
    y = (stand_ins if len(stand_ins.rows) else stand_ins_for(data.y, profile.wild)).put_in(data.y)
    action = "Took them for missing, so they make and break no edge." * bool(len(stand_ins.rows))
    fate = " They were fitted as they are, and can make or hide edges." * (not action)
    placed = "by their ranks" if problem.model.rank_covariates else "as they are"
    table = pd.DataFrame(data.raw_y, data.individuals, data.responses)
    found = [
        *_codes(data),
        *_cells("wild values", table, profile.wild, "Wild values: {} in {}, {}." + fate, action),
        *_cells(
            "wild values",
            numeric,
            wild_x,
            "Wild values: {} in the covariate {}, {}. "
            + f"They were fitted {placed}, which may misplace rows.",
        ),
        *_cells(
            "far group",
            table,
            profile.cells == Cell.APART,
            "A group lies far from all other rows: {} in {}, {}. It was fitted as it is, and can make edges.",
        ),
    ]
    found += _strays(data)
    # Interventions are meant to make piles, clusters and kinks, so the rest looks at the rows without any.
    kept = data.natural.all(axis=1)
    y, table, data = y[kept], table[kept], replace(data, y=data.y[kept], x=data.x[kept], intervened=None)
    if len(y) >= FEWEST_ROWS:
        p, present = len(data.given_responses), replace(data, responses=data.given_responses)
        given, cells, innovations = table.iloc[:, :p], profile.wild[kept, :p], beyond_the_past(y, p)
        # Taking groups and factors out would disguise a skew or a tie.
        whole = np.where(cells, y[:, :p], transformed(data.shaping.transforms, given))
        found += [*_derived(problem), *_dependence(problem), *_factor(problem, innovations, data.x)]
        links = problem.maps.links[:p]
        kinds = np.where([link.coarse for link in links], Kind.CONTINUOUS, profile.kinds[:p])
        found += _coarse(given, whole, Profile(kinds, profile.cells[kept, :p]), problem.model.guide)
        for k, link in enumerate(links):
            whole[:, k] = link.forward(whole[:, k]) if link.scale == Scale.LOG else whole[:, k]
        found += list(_tails(present, given, whole, found, [link.coarse for link in links]))
    rows = [
        (check, ", ".join(map(str, labels)), text, done, "" if done else REMEDIES[check], anonymous or text)
        for check, labels, text, anonymous, done in found
    ]
    columns = ["check", "subject", "finding", "action", "remedy", "anonymous"]
    return pd.DataFrame(rows, columns=columns, dtype=str)


def without_individuals(table: pd.DataFrame) -> pd.DataFrame:
    """A `findings_table` for outputs that get passed on: no finding names a row or a value."""
    return table.assign(finding=table["anonymous"])


def _rows(index: pd.Index, rows: np.ndarray) -> str:
    named = ", ".join(map(quoted, index[rows[:_NAMED_ROWS]]))
    rest = f" and {len(rows) - _NAMED_ROWS} more" if len(rows) > _NAMED_ROWS else ""
    counted = not has_ids(index) and np.array_equal(index[rows], rows)
    return f"row{'s' * (len(rows) > 1)} {named}{rest}{' (counting from 0)' * counted}"


def _columns(labels: pd.Index) -> str:
    """Bare numbers would read as values."""
    numbered = pd.api.types.is_numeric_dtype(labels)
    return f"column{'s' * (len(labels) > 1)} " * numbered + listing(labels)


def _cells(
    check: str, table: pd.DataFrame, cells: np.ndarray, text: str, action: str = ""
) -> Iterator[_Finding]:
    """One finding for all the columns marked in the same rows. `text` takes values, columns and rows."""
    alike: dict[bytes, list[int]] = {}
    for column in np.flatnonzero(cells.any(axis=0)).tolist():
        alike.setdefault(cells[:, column].tobytes(), []).append(column)
    for columns in alike.values():
        rows, labels = np.flatnonzero(cells[:, columns[0]]), table.columns[columns]
        values = listing(pd.unique(table.iloc[rows, columns].to_numpy().ravel()), "{:.7g}".format)
        named = text.format(values, _columns(labels), _rows(table.index, rows))
        counted = f"in {len(rows)} row{'s' * (len(rows) > 1)}"
        yield _Finding(check, labels, named, text.format("seen", _columns(labels), counted), action)


def _codes(data: Dataset) -> Iterator[_Finding]:
    for label, codes, rows in data.missing_codes:
        text, column = "Codes for missing values: {} in {}, {}.", _columns(pd.Index([label]))
        where = _rows(pd.Index(rows, tupleize_cols=False), np.arange(len(rows)))
        named = text.format(listing(codes, "{:.7g}".format), column, where.removesuffix(" (counting from 0)"))
        counted = text.format("seen", column, f"in {len(rows)} row{'s' * (len(rows) > 1)}")
        yield _Finding("wild values", [label], named, counted, "Took them for missing, and imputed them.")


def _strays(data: Dataset) -> Iterator[_Finding]:
    if data.shaping.has_stray_shifts:
        yield _Finding(
            "stray shifts",
            data.responses[~data.natural.all(axis=0)],
            "The conditions of interventions differ in more than their targets explain, as batches and "
            "off-target effects do.",
            action="Took out each condition's mean. The shifts then make no edge, and settle no arrow.",
        )


def _derived(problem: Problem) -> Iterator[_Finding]:
    data, p = problem.data, len(problem.data.given_responses)
    labels = [*data.given_responses, *data.x.columns]
    for column, sources, sure in derived_columns(problem):
        apart = (
            sure
            and max(column, *sources) < p
            and not np.delete(problem.constraints.allowed[column], sources).any()
        )
        action = f"Joined {quoted(labels[column])} to nothing else, so that it takes no true edge." * apart
        harm = " That removes true edges." * (not apart)
        if len(sources) == 1:
            one, other = sorted([column, *sources])
            text = f"{quoted(labels[one])} and {'the covariate ' * (other >= p)}{quoted(labels[other])}"
            text += f" are copies, but for their scale or rounding.{harm}"
            yield _Finding("copy", (labels[one], labels[other]), text, action=action)
        else:
            text = f"{quoted(labels[column])} is a weighted sum of {_columns(data.responses[sources])}.{harm}"
            yield _Finding("sum", data.responses[sorted([column, *sources])], text, action=action)


def _dependence(problem: Problem) -> Iterator[_Finding]:
    data, found, allowed = problem.data, problem.dependence, problem.shapes.dependent
    key = f", in the order of {found.key}," * bool(found.key)

    def finding(responses: Any, text: str, action: str, anonymous: str = "") -> _Finding:
        harm = " This model takes rows to be independent, so it is too sure, and finds false edges."
        named, anonymous = (wording + harm * (not allowed) for wording in (text, anonymous or text))
        return _Finding("dependent rows", data.responses[responses], named, anonymous, action * allowed)

    carried = "Allowed for the part of each response's noise that neighbouring rows tell."
    if levels := found.levels:
        who = "Neighbouring rows" if levels.lag == 1 else f"Rows {levels.lag} apart"
        text = (
            f"{who}{key} depend on each other, as in a time series, a trend or batches: their correlation is "
            f"{levels.correlation:.2f} in {_columns(data.responses[levels.responses])}."
        )
        yield finding(levels.responses, text, carried)
    if len(found.trends):
        text = f"A trend in time moves {_columns(data.responses[found.trends])} beyond what their past tells."
        yield finding(found.trends, text, carried)
    if (sizes := found.sizes) and allowed:
        text = f"Volatility clusters{key} in {_columns(data.responses[sizes.responses])}: "
        text += f"calm comes in spells{' or by group' * bool(data.shaping.groups)}."
        yield finding(sizes.responses, text, "Allowed for the volatility around each row.")
    if len(found.replicates):
        text = "Some rows repeat others, exactly or as replicates do{}."
        named = text.format(f": for example {_rows(data.individuals, found.replicates)}")
        action = f"Counted each row as {found.worth:.2f} of an independent one."
        yield finding(slice(len(data.given_responses)), named, action, text.format(""))


def _factor(problem: Problem, y: np.ndarray, x: pd.DataFrame) -> Iterator[_Finding]:
    """Where the guide or the user has not settled the matter, a quick check looks for one."""
    responses, count = problem.data.given_responses, problem.shapes.factors or problem.data.shaping.factors
    text = "Most responses move together in a way that a hidden common cause explains better than edges do"
    if count and problem.hidden_factors == "auto":
        action = f"Allowed for {count} hidden factor{'s' * (count > 1)}, so that edges are read beyond that."
        yield _Finding("common factor", responses, f"{text}.", action=action)
    # A trend or a cluster looks like a factor.
    elif not (problem.hidden_factors or problem.dependence.drifts) and len(led := misfit.common_factor(y, x)):
        text += f", above all {_columns(responses[led])}. Many edges among them may be false."
        yield _Finding("common factor", responses[led], text)


def _coarse(given: pd.DataFrame, y: np.ndarray, profile: Profile, guided: bool) -> Iterator[_Finding]:
    """Of the responses that the levels do not take as intervals."""
    labels = given.columns
    coarse = "Edges there may be missed or false, and an arrow out of such a response stays open."
    piled = np.flatnonzero((profile.kinds == Kind.PILED) & (profile.cells == Cell.INTERVAL).any(axis=0))
    piles = {k: given.iloc[profile.cells[:, k] == Cell.INTERVAL, k] for k in piled.tolist()}
    if piles:
        named = listing(
            piles, lambda k: f"{piles[k].median():.7g} in {len(piles[k])} rows of {quoted(labels[k])}"
        )
        counted = listing(piles, lambda k: f"in {len(piles[k])} rows of {quoted(labels[k])}")
        small = guided and max(map(len, piles.values())) < _HARMLESS_PILE * len(given)
        action = "Scored those values as one interval. They are too few to move a quantile far." * small
        text = "One value piles up, as at a floor, a ceiling or a code: {}." + f" {coarse}" * (not small)
        yield _Finding("floor", labels[list(piles)], text.format(named), text.format(counted), action)
    if few := np.flatnonzero(profile.kinds == Kind.FEW_VALUES).tolist():
        named = listing(few, lambda k: f"{len(np.unique(y[:, k]))} in {quoted(labels[k])}")
        yield _Finding("few values", labels[few], f"Few distinct values: {named}. {coarse}")


def _tails(
    data: Dataset, given: pd.DataFrame, y: np.ndarray, found: list[_Finding], coarse: list[bool]
) -> Iterator[_Finding]:
    """Of the responses whose shape no other finding explains.

    Ranks hide any tail. They mend one that logs would mend too, and leave the arrows unsafe otherwise.
    """
    labels, y = data.responses, y.copy()
    for k, transform in enumerate(data.shaping.transforms):
        if transform.name == "rank" and not misfit.is_skewed(values := given.iloc[:, k].to_numpy()):
            y[:, k] = values
    shapes = ("far group", "floor", "few values")
    explained = [label for check, subject, *_ in found if check in shapes for label in subject]
    long = labels[[misfit.has_long_tail(column) for column in y.T] & ~(labels.isin(explained) | coarse)]
    if len(long):
        text = f"Very long tails in {_columns(long)}. Settled arrows are then often false or backwards."
        yield _Finding("long tail", long, text)


def summary(table: pd.DataFrame, most: int) -> list[Summary]:
    """Up to `most` findings of each kind. Those that are left to the user come first."""
    parts = []
    for _, rows in table.groupby(["action", "remedy"], sort=False):
        rest = [f"fit.assumptions() has {len(rows) - most} more like these."] * (len(rows) > most)
        parts.append(Summary([*rows["finding"][:most], *rest], *rows[["action", "remedy"]].iloc[0]))
    return sorted(parts, key=lambda part: not part.remedy)


def headline(table: pd.DataFrame) -> str:
    if table["remedy"].any():
        return "The data break the model: read these results with care"
    if len(table):
        return "The fit allowed for all that the checks of the data found"
    return "The checks of the data against the model found nothing"


def finding_lines(table: pd.DataFrame) -> list[str]:
    """Of those that are left to the user."""
    return [" ".join([*part.findings, part.remedy]) for part in summary(table, _IN_A_LINE) if part.remedy]


def warn_of_findings(table: pd.DataFrame) -> None:
    """One warning, which points at the caller of the function that calls this."""
    if table["remedy"].any():
        named, anonymous = (
            "\n- ".join(["The data break the model. See fit.assumptions().", *finding_lines(version)])
            for version in (table, without_individuals(table))
        )
        warnings.warn(naming(AssumptionWarning(named), anonymous), stacklevel=3)
