"""AnnData, in memory or as an .h5ad file: its matrix as the responses, and its `obs` as the covariates."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError, require
from .cells import key, positions
from .ids import Table
from .limits import CheckWidth, check_shape
from .messages import COVARIATES, RESPONSES, listing, quoted, suggestion


class _Parts(NamedTuple):
    """What is read of an AnnData. `matrix(layer)` gives X for None, and reads no value of a file yet."""

    obs: pd.DataFrame
    variables: pd.Index
    layers: list[str]
    matrix: Callable[[str | None], Any]


def is_annotated(value: Any) -> bool:
    if isinstance(value, str | os.PathLike):
        return str(value).lower().endswith(".h5ad")
    return isinstance(value, getattr(sys.modules.get("anndata"), "AnnData", ()))  # without importing it


def refuse_layer(layer: Any) -> None:
    if layer is not None:
        raise InputError(
            f"layer={quoted(layer)} (--layer) needs responses that are an AnnData or an .h5ad file. "
            "Leave it out."
        )


def read_matrix(source: Any, layer: Any = None, check_width: CheckWidth | None = None) -> pd.DataFrame:
    with _opened(source) as parts:
        return _matrix(parts, layer, None, check_width)


def row_labels(source: Any) -> pd.Index:
    with _opened(source) as parts:
        return parts.obs.index


def unpacked(
    y: Any, x: Any, layer: Any, named: Iterable[Any], check_width: CheckWidth | None, wanted: Any = None
) -> tuple[Any, Any]:
    """The responses and covariates. What is no AnnData, and names no columns of its `obs`, stays as it is.

    Args:
        named: The covariates that other arguments name, which need not be listed in `x` as well.
        wanted: The variables to read, or None for all.
    """
    if not is_annotated(y):
        refuse_layer(layer)
        return y, x
    with _opened(y) as parts:
        if (names := _names(x, parts.obs)) is not None:
            x = _covariates(parts.obs, names) if (names := [*names, *named]) else None
        return _table(_matrix(parts, layer, wanted, check_width), RESPONSES), x


def unpacked_new(y: Any, x: Any, layer: Any, responses: pd.Index, covariates: pd.Index) -> tuple[Any, Any]:
    """The same for new individuals. Only the fitted variables are read, from the fitted layer."""
    return unpacked(
        y, new_obs(x, covariates), layer if is_annotated(y) else None, covariates, None, responses
    )


def new_obs(x: Any, covariates: pd.Index) -> Any:
    """The covariates of new individuals from an AnnData's `obs`, unless they are its variables."""
    if not is_annotated(x):
        return x
    with _opened(x) as parts:
        if covariates.isin(parts.variables).all() and not covariates.isin(parts.obs.columns).all():
            return _table(_matrix(parts, None, covariates, None), COVARIATES)
        return _covariates(parts.obs, covariates)


def _covariates(obs: pd.DataFrame, names: Iterable[Any]) -> Table:
    places = positions(obs.columns)
    for name in names:
        if key(name) not in places:
            raise InputError(
                f"The AnnData's obs has no column {quoted(name)}. {suggestion(key(name), places)}"
            )
    return _table(obs.iloc[:, [*dict.fromkeys(places[key(name)] for name in names)]], COVARIATES)


def _names(x: Any, obs: pd.DataFrame) -> list[str] | None:
    """The columns of `obs` that `x` lists, or None if it is a table or a file of its own."""
    if x is None:
        return []
    if isinstance(x, str):
        return [x] if x in obs.columns or not (Path(x).suffix or os.path.exists(x)) else None
    if isinstance(x, np.ndarray) and x.ndim == 1 and len(x) != len(obs):
        x = x.tolist()
    is_list = isinstance(x, list | tuple | pd.Index)
    return list(x) if is_list and all(isinstance(name, str) for name in x) else None


def _table(frame: pd.DataFrame, name: str) -> Table:
    """The frame as a table whose IDs and orientation are certain, as an AnnData's are."""
    return Table(frame, name, None, labelled=True, settled=True, upright=True)


def _matrix(
    parts: _Parts, layer: Any, wanted: pd.Index | None, check_width: CheckWidth | None
) -> pd.DataFrame:
    choices = f"Its layers are {listing(parts.layers)}." if parts.layers else "It has no layers."
    if layer is not None and not (isinstance(layer, str) and layer in parts.layers):
        raise InputError(f"The AnnData has no layer {quoted(layer)}. {choices}")
    places = np.arange(len(parts.variables))
    if wanted is not None:
        places = places[parts.variables.map(key).isin(wanted.map(key))]
    for axis, labels in (("obs", parts.obs.index), ("var", parts.variables[places])):
        if not labels.is_unique:
            raise InputError(
                f"The AnnData's {axis}_names hold {listing(labels[labels.duplicated()].unique())} more than "
                f"once. Call its {axis}_names_make_unique()."
            )
    if check_width:
        check_width(len(places))  # while a sparse matrix is still sparse
    check_shape(len(parts.obs), len(places), "The AnnData")
    try:
        if (values := parts.matrix(layer)) is None:
            raise InputError(f"The AnnData has no X, so give layer= (--layer). {choices}")
        values = values.to_memory() if hasattr(values, "to_memory") else values  # sparse, and on disk
        values = values[:, places if len(places) < len(parts.variables) else slice(None)]
        for step in ("compute", "toarray"):  # of dask and scipy
            values = getattr(values, step)() if hasattr(values, step) else values
        values = np.array(values, dtype=float)
    except InputError:
        raise
    except (OSError, TypeError, ValueError, KeyError) as error:
        raise InputError(f"Cannot read the AnnData's matrix as numbers ({error}). Save it again.") from None
    return pd.DataFrame(values, parts.obs.index.copy(), parts.variables[places].rename(None), copy=False)


@contextmanager
def _opened(source: Any) -> Iterator[_Parts]:
    if not isinstance(source, str | os.PathLike):
        yield _in_memory(source)
        return
    import h5py  # only this needs it here

    anndata, path = require("anndata", "anndata"), Path(source).expanduser()
    with ExitStack() as stack:
        try:
            file = stack.enter_context(h5py.File(path))
            if "encoding-type" in file["obs"].attrs:
                parts = _in_file(file, anndata.io)
            else:  # from before anndata 0.7
                parts = _in_memory(anndata.read_h5ad(path))
        except Exception as error:  # anndata passes on whatever its readers raise
            reason = error if path.is_file() else "there is no such file"
            raise InputError(f"Cannot read {path} as an AnnData: {reason}.") from None
        yield parts


def _in_memory(data: Any) -> _Parts:
    def matrix(name: str | None) -> Any:
        try:
            return data.X if name is None else data.layers[name]
        except AttributeError:  # anndata 0.12.6 fails to cut a view out of a sparse matrix on disk
            return _found_by_labels(data)

    return _Parts(data.obs, data.var_names, [name for name in data.layers if name is not None], matrix)


def _found_by_labels(view: Any) -> Any:
    """The `X` of a view, from its file. No public name says which of the file's rows and columns it holds."""
    with _opened(view.filename) as whole:
        axes = (whole.obs.index, view.obs_names), (whole.variables, view.var_names)
        if not all(stored.is_unique and wanted.isin(stored).all() for stored, wanted in axes):
            raise InputError(
                "This anndata cannot read a part of a sparse matrix on disk, and the part's names are not "
                "those of its file. Call to_memory() before you select from it."
            )
        rows, columns = (stored.get_indexer(wanted) for stored, wanted in axes)
        return whole.matrix(None).to_memory()[rows][:, columns]


def _in_file(file: Any, io: Any) -> _Parts:
    """The parts of an open .h5ad file. `read_h5ad` would load every layer and graph, even when backed."""

    def matrix(name: str | None) -> Any:
        stored = file.get("X") if name is None else file["layers"][name]
        return stored if stored is None or hasattr(stored, "shape") else io.sparse_dataset(stored)

    obs, var = io.read_elem(file["obs"]), io.read_elem(file["var"])
    return _Parts(obs, var.index, list(file.get("layers", ())), matrix)
