"""From positions to the user's labels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..draws import Result
from .cohort import Cohort


def _axes(result: Result, cohort: Cohort | None) -> dict[str, pd.Index]:
    data = result.problem.data
    return {
        **dict.fromkeys(("parent", "child", "response"), data.responses),
        "individual": data.individuals if cohort is None else cohort.labels,
        "covariate": data.x.columns,
    }


def labelled_array(
    result: Result,
    name: str,
    values: np.ndarray,
    levels: list[int],
    dims: tuple[str, ...],
    cohort: Cohort | None = None,
) -> xr.DataArray:
    """`values` is (level, *dims)."""
    axes = _axes(result, cohort)
    coords = {
        "tau": np.array(result.settings.taus)[levels],
        **{dim: axes[dim].to_numpy(copy=True) for dim in dims},
    }
    return xr.DataArray(values, coords, ("tau", *dims), name)


def labelled_table(result: Result, table: pd.DataFrame, cohort: Cohort | None = None) -> pd.DataFrame:
    """A copy with labels in the columns that hold positions."""
    axes = _axes(result, cohort)
    labels = {name: axes[name].take(table[name].to_numpy()) for name in table.columns if name in axes}
    return table.reset_index(drop=True).assign(**labels)


def level_table(
    result: Result, tables: Sequence[pd.DataFrame], levels: list[int], cohort: Cohort | None = None
) -> pd.DataFrame:
    """One table for each level, stacked under a leading column `tau`, with labels."""
    table = labelled_table(result, pd.concat(tables), cohort)
    table.insert(0, "tau", np.repeat(np.array(result.settings.taus)[levels], [len(part) for part in tables]))
    return table
