"""A cohort in the layout that the paper's authors publish, and its fit on disk."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import qdagx_torch as qd
from qdagx_torch import InputError

# Every other protein has an mRNA column for each gene in its name.
_MRNA_COLUMNS = {"MAPK1, MAPK3": 1}
_SLACK = 0.1  # a few published methylation values lie just outside [0, 1]


@dataclass(frozen=True)
class Cohort:
    """`y`, `x` and `covariates_of` are `fit`'s arguments; `kinds` is "mRNA" or "methylation" by covariate."""

    y: pd.DataFrame
    x: pd.DataFrame
    covariates_of: dict[str, list[str]]
    kinds: pd.Series


def read_cohort(folder: str | Path) -> Cohort:
    """Read protein_RPPA.csv, protein_names.csv and mRNA_and_methylation/, none of which has a header.

    The files do not label the covariates. Methylation comes first and lies in [0, 1], which is checked;
    the last columns are mRNA. Patients are named by row: P001, P002, ...
    """
    folder = Path(folder)
    names = _read(folder / "protein_names.csv", str).ravel().tolist()
    y = _read(folder / "protein_RPPA.csv", float)
    if len(set(names)) != len(names) or len(names) != y.shape[1]:
        raise InputError(
            f"{folder}: protein_names.csv must name each of the {y.shape[1]} columns of protein_RPPA.csv "
            f"once, but holds {len(names)} names, {len(set(names))} of them distinct."
        )
    columns, kinds = {}, {}
    covariates_of: dict[str, list[str]] = {}
    for number, name in enumerate(names, start=1):
        path = folder / "mRNA_and_methylation" / f"mRNA_methylation_protein_{number}.csv"
        values = _read(path, float)
        if len(values) != len(y):
            raise InputError(f"{path} has {len(values)} rows; it needs one for each of {len(y)} patients.")
        split = max(0, values.shape[1] - _MRNA_COLUMNS.get(name, name.count(",") + 1))
        if np.any(np.abs(values[:, :split] - 0.5) > 0.5 + _SLACK):
            raise InputError(f"{path}: the first {split} column(s) should be methylation, between 0 and 1.")
        covariates_of[name] = []
        for kind, block in (("methylation", values[:, :split]), ("mRNA", values[:, split:])):
            for k, column in enumerate(block.T, start=1):
                label = f"{name} {kind} {k}"
                columns[label], kinds[label] = column, kind
                covariates_of[name].append(label)
    patients = pd.Index([f"P{row + 1:03d}" for row in range(len(y))], name="patient")
    return Cohort(
        pd.DataFrame(y, patients, names), pd.DataFrame(columns, patients), covariates_of, pd.Series(kinds)
    )


def kept_fit(cohort: Cohort, path: Path, options: dict[str, Any], cluster: str | None = None) -> qd.Fit:
    """The fit at `path`, once it is known to be of these data and options. If there is none, it is made."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        options = {"seed": 0, "cluster": cluster} | options
        fit = qd.fit(cohort.y, cohort.x, covariates_of=cohort.covariates_of, **options)
        fit.save(path)
        return fit
    fit, remedy = qd.load(path), "Move it away, or name another place for the fit."
    data = fit._result.problem.data
    alike = (
        list(data.responses) == list(cohort.y)
        and set(data.x) == set(cohort.x)
        and len(data.y) == len(cohort.y)
    )
    if not (alike and np.allclose(data.y, cohort.y) and np.allclose(data.x, cohort.x[data.x.columns])):
        raise InputError(f"{path} is a fit of other data. {remedy}")
    for name, value in options.items():
        if fit.settings.get(name, value) != value:
            raise InputError(f"{path} has {name}={fit.settings[name]}. {remedy}")
    return fit


def _read(path: Path, dtype: type) -> np.ndarray:
    try:
        table = pd.read_csv(path, header=None, dtype=dtype, skip_blank_lines=False)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give a folder laid out like LUAD_Data.") from None
    except ValueError as error:
        raise InputError(f"{path} is not a table in the authors' layout, without a header: {error}") from None
    if table.isna().any(axis=None):
        row, column = np.argwhere(table.isna())[0] + 1
        raise InputError(f"{path}: row {row}, column {column} is empty. Fill it in.")
    return table.to_numpy()
