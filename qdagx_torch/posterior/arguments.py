"""From the user's arguments to positions, with checks, and from positions back to the user's labels."""

from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError
from ..data.cells import keys
from ..data.dataset import Dataset
from ..data.interactions import with_pair_labels
from ..data.messages import listing, warn
from ..draws import Result

SAME_LEVEL = 1e-6  # wide enough for 0.1 + 0.2, and for a level that went through float32


def levels_of(taus: tuple[float, ...], tau: Any) -> list[int]:
    """The positions of one level or of several, in the order given. None means all."""
    if tau is None:
        return list(range(len(taus)))
    levels = []
    for value in _as_list(tau):
        gaps = np.abs(np.subtract(taus, float(value))) if isinstance(value, Real) else np.array([np.inf])
        if not gaps.min() <= SAME_LEVEL:
            raise InputError(f"tau={value!r} was not fitted. Choose from {list(taus)}.")
        levels.append(int(gaps.argmin()))
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"tau={tau!r}: name at least one level, and each only once.")
    return levels


def level_of(taus: tuple[float, ...], tau: Any) -> int:
    """The position of a single level. None means the one nearest the median."""
    if tau is None:
        return int(np.abs(np.subtract(taus, 0.5)).argmin())
    level, *others = levels_of(taus, tau)
    if others:
        raise InputError(f"tau={tau!r}: give a single level here.")
    return level


def position_of(labels: pd.Index, label: Any, name: str) -> int:
    """Where one label stands. `name` is the argument's."""
    if not isinstance(label, Hashable) or isinstance(label, bool | np.bool_) or label not in labels:
        raise InputError(f"{name} names {label!r}, which is unknown. Use labels like {labels[:5].tolist()}.")
    position = labels.get_loc(label)
    if not isinstance(position, Integral):
        raise InputError(f"{name} names {label!r}, which fits several rows. Give each a label of its own.")
    return int(position)


def outcomes_of(labels: pd.Index, wanted: Any, cause: int) -> tuple[list[int], bool]:
    """The positions of an effect's outcomes, by default all but the cause, and whether they are a list."""
    if wanted is None:
        return [k for k in range(len(labels)) if k != cause], True
    several = not isinstance(wanted, Hashable) or (
        isinstance(wanted, tuple | range) and wanted not in list(labels)
    )
    found = [position_of(labels, label, "outcome") for label in (_as_list(wanted) if several else [wanted])]
    if cause in found:
        raise InputError(
            f"cause and outcome are both {labels.tolist()[cause]!r}. Name two different responses."
        )
    if not found or len(set(found)) < len(found):
        raise InputError(f"outcome={wanted!r}: name at least one response, and each only once.")
    return found, several


def positions_of(labels: pd.Index, wanted: Any, name: str, data: Dataset | None = None) -> np.ndarray:
    """The rows that a label, a list of labels or a boolean mask selects, passing over `data.dropped`."""
    dropped = data.dropped if data else ()
    place = {text: k for k, text in enumerate(keys([*labels, *(label for label, _ in dropped)]))}
    if isinstance(wanted, pd.Series) and pd.api.types.infer_dtype(wanted) == "boolean":
        _check_mask(labels, wanted.index, name, place)
        wanted = wanted.index[wanted.astype("boolean").fillna(False)]  # by label, never by position
    elif isinstance(wanted, tuple) and keys([wanted])[0] in place:
        wanted = wanted if all(text in place for text in keys(wanted)) else [wanted]
    items = _as_list(wanted, in_utc=getattr(labels, "tz", None) is not None)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        n, gone = len(labels), [row for _, row in dropped if row >= 0]
        if len(items) not in (n, n + len(gone)):
            given = f", or {n + len(gone)} as before rows were dropped" if gone else ""
            raise InputError(f"{name} is a mask of length {len(items)}. It needs length {n}{given}.")
        positions = np.flatnonzero(np.take(items, data.places) if data and len(items) > n else items)
    else:
        found = [
            place[text] if text in place else position_of(labels, item, name)
            for item, text in zip(items, keys(items), strict=True)
        ]
        positions = np.array([row for row in found if row < len(labels)], dtype=int)
        if found and not len(positions):
            raise InputError(
                f'{name} selects only {listing(items)}, whom missing="drop", lags or groups left out.'
            )
    if not len(positions):
        raise InputError(f"{name} selects nobody. Name at least one individual.")
    return positions


def _check_mask(labels: pd.Index, index: pd.Index, name: str, place: dict[str, int]) -> None:
    """A table with its IDs in a column gives masks under row numbers, which may pass for other rows' IDs."""
    if index.name is not None or not index.equals(pd.RangeIndex(len(index))):
        return
    rows = np.array([place.get(text, -1) for text in keys(index)])
    fitted = rows[(rows >= 0) & (rows < len(labels))]
    doubt = (
        f"{name} is a mask whose index only counts rows, but the individuals have IDs like "
        f"{listing(labels[:3])}. Index it by those, or use .to_numpy() if it is in the responses' order."
    )
    if (rows < 0).any() and len(fitted) < len(labels):
        raise InputError(doubt)
    if labels.name is not None and (np.diff(fitted) < 0).any():
        warn(f"{doubt} Its row numbers are taken as IDs.")


def fraction(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name}={value!r}: give a number from 0 to 1.")
    return float(value)


def count(value: Any, name: str, most: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= most:
        limit = f"to {most}" if most < np.inf else "up"
        raise InputError(f"{name}={value!r}: give a whole number from 1 {limit}.")
    return int(value)


def choice(value: Any, name: str, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name}={value!r}: choose from {list(options)}.")
    return value


def generator(seed: Any) -> np.random.Generator:
    whole = isinstance(seed, Integral) and not isinstance(seed, bool) and int(seed) >= 0
    if not (whole or seed is None or isinstance(seed, np.random.Generator)):
        raise InputError(f"seed={seed!r}: give a whole number from 0 up, or a numpy.random.Generator.")
    return np.random.default_rng(seed)


def _as_list(value: Any, in_utc: bool = False) -> list[Any]:
    if hasattr(value, "to_numpy") and not isinstance(value, pd.Series | pd.Index):
        value = value.to_numpy()  # a coordinate of an earlier answer
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "mM":
        value = pd.Index(np.ravel(value))  # NumPy's tolist would turn nanoseconds into integers
        value = value.tz_localize("UTC") if in_utc and isinstance(value, pd.DatetimeIndex) else value
    if hasattr(value, "tolist"):
        value = value.tolist()
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else [value]


def _axes(result: Result, who: pd.Index | None) -> dict[str, pd.Index]:
    data = result.problem.data
    return {
        **dict.fromkeys(("parent", "response"), data.responses),
        "child": data.given_responses,
        "individual": data.individuals if who is None else who,
        "covariate": with_pair_labels(data.x.columns, data.shaping.pairs),
    }


def labelled_array(
    result: Result,
    name: str,
    values: np.ndarray,
    levels: list[int],
    dims: tuple[str, ...],
    who: pd.Index | None = None,
) -> xr.DataArray:
    """`values` is (level, *dims). `who` labels the individuals, unless they are the fitted ones."""
    axes = _axes(result, who)
    if "child" in dims:  # an earlier row is never one
        values = values[*[slice(None)] * (1 + dims.index("child")), : len(axes["child"])]
    coords = [np.take(result.settings.taus, levels), *(axes[dim].to_numpy(copy=True) for dim in dims)]
    return xr.DataArray(values, coords, ("tau", *dims), name)


def position_table(parts: Iterable[Any], columns: Sequence[str]) -> pd.DataFrame:
    """Rows, or blocks of rows, as one table. The columns that name an axis hold positions."""
    table = pd.DataFrame(np.vstack([np.empty((0, len(columns))), *parts]), columns=list(columns))
    return table.astype(dict.fromkeys({"individual", "parent", "child", "covariate"} & {*columns}, int))


def labelled_table(result: Result, table: pd.DataFrame, who: pd.Index | None = None) -> pd.DataFrame:
    """A copy with labels in the columns that hold positions."""
    axes = _axes(result, who)
    labels = {name: axes[name].take(table[name].to_numpy()) for name in table.columns if name in axes}
    return table.reset_index(drop=True).assign(**labels)


def level_table(
    result: Result, tables: Sequence[pd.DataFrame], levels: list[int], who: pd.Index | None = None
) -> pd.DataFrame:
    """One table for each level, stacked under a leading column `tau`, with labels."""
    table = labelled_table(result, pd.concat(tables), who)
    table.insert(0, "tau", np.repeat(np.array(result.settings.taus)[levels], [len(part) for part in tables]))
    return table
