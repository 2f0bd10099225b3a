"""NumPy arrays in a netCDF-4 group, bit for bit."""

import math
from collections.abc import Sequence

import h5netcdf
import numpy as np

_STAND_INS = {"bool": "int8", "float16": "uint16"}  # netCDF has neither type
_CHUNK = 1 << 16
_WRITES = 8  # for each flat variable: a write for each piece is slow, and a single one copies them all


def _create(
    group: h5netcdf.Group, name: str, shape: tuple[int, ...], dtype: np.dtype, dims: Sequence[str] = ()
) -> h5netcdf.Variable:
    dims = dims or [f"{name}_{axis}" for axis in range(len(shape))]
    for dim, size in zip(dims, shape, strict=True):
        if dim not in group.dimensions:
            group.dimensions[dim] = size
    options = {}
    if shape and all(shape):
        # With a checksum on each chunk, a damaged file fails to load instead of giving wrong answers.
        options = {"fletcher32": True, "chunks": (min(shape[0], _CHUNK),) if len(shape) == 1 else True}
    variable = group.create_variable(name, tuple(dims), _STAND_INS.get(dtype.name, dtype.name), **options)
    variable.attrs["numpy_dtype"] = dtype.name
    return variable


def _column_major(array: np.ndarray) -> bool:
    """Kept because the layout decides the order of a sum, and so the last bit of an answer."""
    return array.flags.f_contiguous and not array.flags.c_contiguous


def put(group: h5netcdf.Group, name: str, array: np.ndarray, dims: Sequence[str] = ()) -> None:
    variable = _create(group, name, array.shape, array.dtype, dims)
    variable.attrs["column_major"] = int(_column_major(array))
    if array.size:
        variable[...] = array.view(variable.dtype)


def get(group: h5netcdf.Group, name: str) -> np.ndarray:
    variable = group.variables[name]
    array = np.asarray(variable[...], order="F" if variable.attrs["column_major"] else "C")
    return array.view(_dtype(variable))


def put_pieces(group: h5netcdf.Group, name: str, pieces: Sequence[np.ndarray]) -> None:
    """Vectors or matrices of any sizes, end to end in one flat variable, with a table of their shapes."""
    dtype = np.result_type(*{piece.dtype for piece in pieces}) if pieces else np.dtype(float)
    variable = _create(group, name, (sum(piece.size for piece in pieces),), dtype)
    start, step = 0, len(pieces) // _WRITES + 1
    for first in range(0, len(pieces), step):
        flat = np.concatenate([piece.ravel() for piece in pieces[first : first + step]], dtype=dtype)
        if flat.size:
            variable[start : start + flat.size] = flat.view(variable.dtype)
        start += flat.size
    shapes = [(*(*piece.shape, -1)[:2], _column_major(piece)) for piece in pieces]
    put(group, f"{name}_shapes", np.array(shapes, dtype=np.int64).reshape(-1, 3))


def get_pieces(group: h5netcdf.Group, name: str) -> list[np.ndarray]:
    variable = group.variables[name]
    flat = np.asarray(variable[...]).view(_dtype(variable))
    pieces, start = [], 0
    for rows, columns, column_major in get(group, f"{name}_shapes").tolist():
        shape = (rows,) if columns < 0 else (rows, columns)
        piece = flat[start : start + math.prod(shape)].reshape(shape)
        pieces.append(np.asfortranarray(piece) if column_major else piece)
        start += piece.size
    if start != len(flat):
        raise ValueError(f"the shapes of {name} do not add up to its length")
    return pieces


def _dtype(variable: h5netcdf.Variable) -> np.dtype:
    name = variable.attrs["numpy_dtype"]
    if _STAND_INS.get(name, name) != variable.dtype.name or variable.dtype.kind not in "iuf":
        raise ValueError(f"{variable.name} does not hold {name}")
    return np.dtype(name)
