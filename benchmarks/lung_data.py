"""The lung data in tidy form: `responses.csv`, `covariates.csv` and `covariates_of.csv` in one folder."""

from pathlib import Path
from typing import Any

import pandas as pd

import qdagx_torch as qd


def read_lung(folder: Path) -> dict[str, Any]:
    """As arguments of `fit`."""
    pairs = pd.read_csv(folder / "covariates_of.csv")
    return {
        "y": qd.read_table(folder / "responses.csv"),
        "x": qd.read_table(folder / "covariates.csv"),
        "covariates_of": pairs.groupby("response")["covariate"].apply(list).to_dict(),
    }


def read_case(folder: Path) -> dict[str, Any]:
    """Likewise any folder of tidy tables, which may lack the last file or the last two."""
    if (folder / "covariates_of.csv").exists():
        return read_lung(folder)
    x = qd.read_table(path) if (path := folder / "covariates.csv").exists() else None
    return {"y": qd.read_table(folder / "responses.csv"), "x": x}
