"""NumPy arrays in a netCDF-4 file, compressed, bit for bit.

Each chunk ends in zlib's checksum, which HDF5 tests when it reads one: a damaged file fails to load instead
of giving wrong answers. HDF5 does all the reading and writing. The three guards here are for what it was seen
to get wrong, and tests/storage has each case: it crashes on a full disk, loops for ever on a damaged heap of
strings, and reads a chunk that its index has lost as zeros.

The attribute `numpy_dtype` gives a variable's type: bool is stored as int8, and float16 as its bits in a
uint16. A list of arrays lies end to end in a flat variable `NAME`. `NAME_shapes` has a row for each array:
its rows, its columns (-1 for a vector), 1 if it was column-major in memory, and the bytes that each number
took. Matrices lie column by column if the attribute `by_column` is 1.

h5py and h5netcdf are imported when they are needed, so that a fit can run without them.
"""

import importlib
import io
import itertools
import math
import mmap
import struct
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from .arrays import Arrays, prefixed

if TYPE_CHECKING:
    import h5netcdf
    import h5py

_STAND_INS = {"bool": "int8", "float16": "uint16"}  # netCDF has neither type
_DEFLATE = {"chunks": True, "shuffle": True, "compression": "gzip", "compression_opts": 1}
_HEAP = b"GCOL\x01\0\0\0"
_CACHE_BYTES = 1 << 22  # more than a chunk, so that one which several arrays share is deflated only once


def _library(name: str, purpose: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"{purpose} a fit needs {name} ({error}). Run: pip install {name}") from error


def check_can_write() -> None:
    for name in ("h5py", "h5netcdf"):
        _library(name, "Saving")


def with_tables_of_shapes(arrays: Arrays) -> Arrays:
    """The arrays, and a table `NAME_shapes` for each list of them."""
    tables = {
        f"{name}_shapes": [(*(*part.shape, -1)[:2], _column_major(part), part.itemsize) for part in parts]
        for name, parts in arrays.items()
        if isinstance(parts, list)
    }
    return arrays | {name: np.array(rows, np.int64).reshape(-1, 4) for name, rows in tables.items()}


def stored_shape(values: np.ndarray | list[np.ndarray]) -> tuple[int, ...]:
    return (sum(part.size for part in values),) if isinstance(values, list) else values.shape


class _Unfailing:
    """A file that HDF5 can always write to: on a full disk it can crash the process, and so lose the run.

    After a failure the work goes on in memory, and `error` says what it was.
    """

    def __init__(self, file: Any) -> None:
        self._file, self.error = file, list[OSError]()

    def __getattr__(self, name: str) -> Any:
        return lambda *arguments: self._call(name, *arguments)

    def _call(self, name: str, *arguments: Any) -> Any:
        place = self._file.tell()
        try:
            done = getattr(self._file, name)(*arguments)
            if name == "write" and done < len(arguments[0]):
                done += self._call(name, arguments[0][done:])
            return done
        except OSError as error:
            self.error.append(error)
            self._file.seek(0)
            self._file = io.BytesIO(self._file.read())
            self._file.seek(place)
            return getattr(self._file, name)(*arguments)


def write_file(stream: Any, arrays: Arrays, axes: Mapping[str, Sequence[str]], **attrs: Any) -> None:
    """Write the file to an empty, buffered stream. A list goes piece by piece, so memory does not double."""
    import h5netcdf
    import h5py

    image = _Unfailing(stream.raw)
    with h5netcdf.File(image, "w") as file:
        file.attrs.update(attrs)
        for path, values in arrays.items():
            _declare(file, path, values, axes.get(path))
    with h5py.File(image, "r+", rdcc_nbytes=_CACHE_BYTES) as file:
        for path, values in arrays.items():
            stored, start = file[path], 0
            kind = stored.attrs["numpy_dtype"]
            # A column's values are alike, so they compress well.
            for part in (piece.ravel("F") for piece in values) if isinstance(values, list) else [values]:
                place = slice(start, start := start + len(part)) if part.ndim else ()
                stored[place] = part.astype(kind, copy=False).view(stored.dtype)
    if image.error:
        raise image.error[0]


def _declare(file: "h5netcdf.File", path: str, values: Any, dims: Sequence[str] | None) -> None:
    (folder, _, name), shape = path.rpartition("/"), stored_shape(values)
    group = file if not folder else file[folder] if folder in file.groups else file.create_group(folder)
    # Unnamed axes share their dimensions, since h5netcdf takes milliseconds to make one.
    dims = dims or [f"axis{axis}_of_{size}" for axis, size in enumerate(shape)]
    for dim, size in zip(dims, shape, strict=True):
        if dim not in group.dimensions:
            group.dimensions[dim] = size
    if isinstance(values, list):
        kind, layout = np.result_type(*{part.dtype for part in values} or [float]).name, {"by_column": 1}
    else:
        kind, layout = values.dtype.name, {"column_major": int(_column_major(values))}
    packing = _DEFLATE if shape and all(shape) else {}
    created = group.create_variable(name, tuple(dims), _STAND_INS.get(kind, kind), **packing)
    created.attrs.update({"numpy_dtype": kind, **layout})


def _column_major(array: np.ndarray) -> bool:
    """Whether it lies column by column. That decides the order of a sum, and so an answer's last bit."""
    return array.flags.f_contiguous and not array.flags.c_contiguous


def open_file(stream: BinaryIO) -> "h5py.File":
    library = _library("h5py", "Loading")
    _check_heaps(stream)
    return library.File(stream, "r")


def read_group(group: "h5py.Group") -> Arrays:
    """Every variable in it or below it: the inverse of `write_file`."""
    members = {name: group[name] for name in group}  # `group.items()` would hide a damaged link
    flat = [name for name in members if f"{name}_shapes" in members and members[name].ndim == 1]
    arrays: Arrays = {name: _get_pieces(group, name) for name in flat}
    for name, member in members.items():
        if isinstance(member, Mapping):
            arrays |= prefixed(f"{name}/", read_group(member))
        elif not (member.is_scale or name.removesuffix("_shapes") in flat):  # a scale is netCDF's dimension
            arrays[name] = _get(group, name)
    return arrays


def _get(group: "h5py.Group", name: str) -> np.ndarray:
    variable = _complete(group[name])
    array = np.asarray(variable[...], order="F" if variable.attrs["column_major"] else "C")
    return array.view(_dtype(variable))


def _get_pieces(group: "h5py.Group", name: str) -> list[np.ndarray]:
    """A list of arrays. Each is read by itself, so that changing layouts needs no second copy of all."""
    variable, pieces, start = _complete(group[name]), [], 0
    dtype, by_column = _dtype(variable), bool(variable.attrs.get("by_column"))
    for rows, columns, column_major, *width in _get(group, f"{name}_shapes").tolist():
        shape = (rows,) if columns < 0 else (rows, columns)
        flat = variable[start : start + math.prod(shape)].view(dtype)
        piece = flat.reshape(shape, order="F" if by_column else "C")
        held = np.dtype(f"{dtype.kind}{width[0]}") if width else dtype
        pieces.append(np.asarray(piece, held, order="F" if column_major else "C"))
        start += piece.size
    if start != len(variable):
        raise ValueError(f"the shapes of {name} do not add up to its length")
    return pieces


def _check_heaps(stream: BinaryIO) -> None:
    """Refuse a damaged heap of strings, which has no checksum, and on which HDF5 would loop for ever."""
    with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = -1
        while (start := content.find(_HEAP, start + 1)) >= 0:
            at, end = start + 16, start + int.from_bytes(content[start + 8 : start + 16], "little")
            while at + 16 <= min(end, len(content)):
                number, size = struct.unpack_from("<H6xQ", content, at)
                if not number and at + size != end:  # the free room comes last
                    raise ValueError("a heap of strings is damaged")
                at += 16 + -(-size // 8) * 8 if number else size
            if at > end:
                raise ValueError("a heap of strings is damaged")


def _complete(variable: "h5py.Dataset") -> "h5py.Dataset":
    """The variable, if no chunk is lost. HDF5's index has no checksum, and a lost chunk reads as zeros."""
    if variable.chunks and variable.size:
        for start in itertools.product(*map(range, [0] * variable.ndim, variable.shape, variable.chunks)):
            if variable.id.read_direct_chunk(start)[0]:
                raise ValueError(f"a chunk of {variable.name} would skip its checksum")
    return variable


def _dtype(variable: "h5py.Dataset") -> np.dtype:
    name = variable.attrs["numpy_dtype"]
    if _STAND_INS.get(name, name) != variable.dtype.name or variable.dtype.kind not in "iuf":
        raise ValueError(f"{variable.name} does not hold {name}")
    return np.dtype(name)
