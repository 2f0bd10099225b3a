"""Whatever the user passed as a table, as a labelled frame."""

import os
import re
from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from . import files
from .annotated import is_annotated, read_matrix, refuse_layer
from .cells import NO_IDS, has_ids, key, with_joined_labels, with_numbers
from .delimited import Text, delimited
from .ids import UNNAMED, Table, counts_rows, index_by, with_ids
from .layout import read_body, table_top, top_rows, with_corner
from .limits import CheckWidth, out_of_memory
from .matrices import FEATURE_NAME, by_variable, gct_layout, geo_table, is_matrix, is_matrix_header
from .messages import COVARIATES, listing, quoted, warn

# What read_table leaves in DataFrame.attrs. Users may set the last two.
_UNLABELLED = "rows_unlabelled"  # the index was made up, since the file had none
_TRANSPOSE = "transpose"  # the user's True or False, or "found" for a matrix that was recognised
_ID_CHOSEN = "id_chosen"  # the index holds the IDs, and so every column is data
_SCALE = re.compile(r"(wave ?(length|number)|m/?z|ppm|nm|frequency|time)(s|[\W_].*)?", re.IGNORECASE)


def as_table(
    value: Any,
    name: str,
    *,
    data: Collection[Hashable] = (),
    id_name: Hashable = None,
    check_width: CheckWidth | None = None,
) -> Table:
    """A table from a DataFrame, Series, dict of columns, array, tensor, AnnData or path.

    Args:
        data: The labels of columns that are known not to be IDs.
        id_name: What the IDs are called in the other table.
    """
    if isinstance(value, Table):
        return value
    is_path = isinstance(value, str | os.PathLike)
    frame = read_file(value, check_width) if is_path else _labelled_frame(value, name)
    if frame is None:
        return Table(pd.DataFrame(_matrix(value, name)).infer_objects(), name, None, labelled=False)
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(f"The columns of {name} have several levels of labels. Give each column one name.")
    wanted = {*map(key, data)}
    if wanted.isdisjoint(map(key, frame.columns)):
        frame = _upright(frame, name)
    if repeated := [label for label, count in Counter(map(key, frame.columns)).items() if count > 1]:
        raise InputError(f"Duplicate column names in {name}: {listing(repeated)}. Rename or drop the copies.")
    frame = with_joined_labels(frame)
    made_up = frame.index.name == NO_IDS or (frame.attrs.get(_UNLABELLED) and counts_rows(frame.index))
    numbered = not has_ids(frame.index) and not made_up
    if has_ids(frame.index) and key(frame.index.name) in wanted - {*map(key, frame.columns)}:
        frame = frame.reset_index()  # in a file of a row or two, a category looks like an ID
    found = with_ids(frame, categories=name == COVARIATES, data=wanted, id_name=id_name)
    row_numbers = frame.index if has_ids(found.index) else found.index
    settled = frame.index.name == NO_IDS or bool(frame.attrs.get(_ID_CHOSEN) and has_ids(frame.index))
    return Table(found, name, row_numbers if numbered else None, True, settled, _TRANSPOSE in frame.attrs)


def _upright(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Transpose a matrix of genes by samples, unless the user has said which way it lies."""
    if frame.attrs.get(_TRANSPOSE) == "found" and frame.columns.name == "id":
        turned = frame.T  # read_table turned it, and then so did the user
    elif _TRANSPOSE not in frame.attrs and is_matrix(frame):
        turned = _turned(by_variable(frame, name, None, None)).infer_objects()
    else:
        return frame
    found = f"The individuals are the columns of {name}, so the table was transposed"
    warn(f"{found}: {listing(turned.index)}.", anonymous=f"{found}.")
    turned.attrs = {_TRANSPOSE: "found"}
    return turned


def _turned(frame: pd.DataFrame, name: str | None = "id") -> pd.DataFrame:
    index, columns = frame.columns.rename(name), frame.index.rename(None)
    cells = frame.to_numpy().T
    return pd.DataFrame(cells, index, columns, dtype=cells.dtype)


def _labelled_frame(value: Any, name: str) -> pd.DataFrame | None:
    if is_annotated(value):
        return _annotated_frame(value)
    if not isinstance(value, pd.DataFrame | pd.Series) and hasattr(value, "to_pandas"):
        value = value.to_pandas()  # xarray, Arrow and polars
    if isinstance(value, pd.Series):
        return value.to_frame()
    if isinstance(value, Mapping) or getattr(getattr(value, "dtype", None), "names", None):
        try:
            return pd.DataFrame(value)
        except (TypeError, ValueError) as error:
            raise InputError(f"Cannot make a table of {name}: {error}. Give equally long columns.") from None
    return value if isinstance(value, pd.DataFrame) else None


def _annotated_frame(source: Any, layer: Any = None, check_width: CheckWidth | None = None) -> pd.DataFrame:
    frame = read_matrix(source, layer, check_width)
    frame.attrs = {_TRANSPOSE: False, _ID_CHOSEN: True}
    return frame


def _matrix(value: Any, name: str) -> np.ndarray:
    kind = type(value).__name__
    if hasattr(value, "to_adata"):
        raise InputError(f"An AnnData's raw has no obs of its own. Give {name} as adata.raw.to_adata().")
    if hasattr(value, "detach"):  # a tensor, known without importing torch
        value = value.detach().cpu().to_dense()
        value = (value.double() if value.is_floating_point() else value).numpy(force=True)
    elif hasattr(value, "toarray"):
        value = value.toarray()
    elif isinstance(value, np.ma.MaskedArray):
        value = value.tolist()  # with None where it is masked
    try:
        matrix = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot make a table of {name}: {error}") from None
    if matrix.ndim not in (1, 2):
        raise InputError(
            f"Give {name} as a DataFrame, array, tensor or path with a row per individual, "
            f"not as a {kind} of shape {matrix.shape}."
        )
    if matrix.dtype.kind == "f":
        matrix = matrix.astype(float)  # pandas takes neither half precision nor a foreign byte order
    return matrix[:, None] if matrix.ndim == 1 else matrix


def read_table(
    path: str | os.PathLike[str],
    *,
    transpose: bool | None = None,
    header: bool | None = None,
    id_column: str | int | Literal[False] | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    layer: str | None = None,
) -> pd.DataFrame:
    """Read responses or covariates from delimited text (compressed or not), xlsx, Parquet or .h5ad.

    `fit` reads a path with the defaults. The options settle what a file leaves open.

    Args:
        transpose: Whether the file has a column per individual and a row per variable. By default it is
            so for GCT, GEO, cBioPortal and Xena matrices.
        header: Whether the first row names the columns. Without one they are 0, 1, 2, ...
        id_column: The name or position (from 0) of the column of IDs, or False if there is none.
            The other columns are then data, even if their values look like IDs.
            In a transposed file, this is the column that names the variables.
        decimal: The decimal mark. The other mark then groups thousands.
        sheet: The name of a workbook's sheet.
        encoding: The encoding of a text file that is not Unicode or Windows-1252.
        layer: The layer of an .h5ad file that is read in place of its X.

    Returns:
        (individuals, columns), indexed by the IDs. Numbers are float64, with NaN where they are missing.
    """
    return _read(path, _Options(transpose, header, id_column, decimal, sheet, encoding, layer), None)


class _Options(NamedTuple):
    """Those of `read_table`."""

    transpose: bool | None = None
    header: bool | None = None
    id_column: str | int | Literal[False] | None = None
    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    layer: str | None = None


def read_file(path: str | os.PathLike[str], check_width: CheckWidth | None, **options: Any) -> pd.DataFrame:
    """`read_table`, with a chance to refuse a table that is too wide before its cells are read."""
    return _read(path, _Options(**options), check_width)


def read_labels(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A table with a header, each cell as it is spelled."""
    return _cells(Path(path).expanduser(), _Options(header=True), None, spelled=True).frame


def _read(path: str | os.PathLike[str], options: _Options, check_width: CheckWidth | None) -> pd.DataFrame:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a file, not {quoted(path)}.")
    if is_annotated(path):
        if options != _Options(layer=options.layer):
            raise InputError(
                f"{path} says how it is to be read. Leave out every option of reading but layer."
            )
        return _annotated_frame(path, options.layer, check_width)
    refuse_layer(options.layer)
    if options.decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {quoted(options.decimal)}.')
    if not isinstance(options.header, bool | None):
        raise InputError(f"header must be True, False or None, not {quoted(options.header)}.")
    path = Path(path).expanduser()
    try:
        found = _cells(path, options, check_width)
        frame, attrs = _oriented(found, path, options)
        if check_width:
            check_width(frame.shape[1])
        frame = with_numbers(frame, str(path), options.decimal, found.marks, found.doubt_points)
    except MemoryError:
        raise out_of_memory(path) from None
    frame.attrs = attrs
    return frame


class _Found(NamedTuple):
    """A file's table as it lies, under the header's names or else under 0, 1, 2, ..."""

    frame: pd.DataFrame
    published: bool = False  # as a GCT or GEO matrix
    leading: int | None = None  # how many columns a GCT says are no samples
    marks: Collection[str] = ()  # the decimal marks that its first cells show
    doubt_points: bool = False  # as in `with_numbers`


def _cells(path: Path, options: _Options, check_width: CheckWidth | None, spelled: bool = False) -> _Found:
    """From bytes to text (`files`), to rows (`delimited`), to the table among those (`layout`)."""
    transpose, header, id_column, decimal, sheet, encoding, _ = options
    content = files.read_bytes(path)
    is_workbook = content.startswith(files.ZIP)
    if sheet is not None and not is_workbook:
        raise InputError(f"{path} is not an xlsx workbook, so it has no sheet {quoted(sheet)}.")
    if content.startswith(files.PARQUET):
        return _Found(files.read_parquet(content, path))
    if is_workbook:
        content = files.sheet_as_csv(content, path, sheet, decimal)
    else:
        content = files.decoded(content, path, encoding)
    content = (geo := geo_table(content, path)) or content
    text = Text(path, content, ",") if is_workbook else delimited(content, path, decimal)
    top = top_rows(text)
    if gct := gct_layout(text, top):
        top = [top[2], *top_rows(text, gct.start)]
    else:
        top = with_corner(top) if geo else table_top(top, path, header, bool(transpose))
    published = bool(gct or geo)
    if check_width:
        turned = published or is_matrix_header(top[0].cells) if transpose is None else transpose
        check_width(len(text.filled_lines()) if turned else top[0].filled)
    frame, marks = read_body(text, top, published or header is not False, decimal, id_column, spelled)
    return _Found(frame, published, gct and gct.leading, marks, text.separator == ";")


def _oriented(found: _Found, path: Path, options: _Options) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table with a row for each individual, under its IDs; and what is known of them, as its attrs."""
    (frame, published, leading, *_), (transpose, header, id_column, *_) = found, options
    attrs: dict[str, Any] = {} if transpose is None else {_TRANSPOSE: bool(transpose)}
    naming = None if id_column is None or id_column is False else _id_position(frame, id_column, path)
    attrs |= {} if naming is None else {_ID_CHOSEN: True}
    turn = transpose is None or transpose
    of_genes = (
        transpose and id_column is None and frame.size and FEATURE_NAME.fullmatch(key(frame.columns[0]))
    )
    if published or (header is not False and turn and (of_genes or is_matrix(frame))):
        frame = by_variable(frame, str(path), leading, naming)
        return _turned(frame) if turn else frame.rename_axis("id"), {_TRANSPOSE: "found"} | attrs
    width = frame.shape[1]
    frame = _indexed(frame, naming if id_column is not False else False, bool(transpose))
    attrs[_UNLABELLED] = header is False if transpose else frame.shape[1] == width
    if header is False:
        frame = frame.set_axis(pd.RangeIndex(frame.shape[1]), axis=1)
        frame = frame.rename_axis("id") if has_ids(frame.index) else frame
    return _turned(frame, None if header is False else "id") if transpose else frame, attrs


def _indexed(frame: pd.DataFrame, position: int | Literal[False] | None, transposed: bool) -> pd.DataFrame:
    """The frame under its IDs or, if it is transposed, under the names of its variables."""
    if position is False:
        return frame.reset_index(drop=True).rename_axis(NO_IDS)
    if position is not None:
        frame = index_by(frame, position)
        return frame.rename_axis("id" if frame.index.name in (None, NO_IDS) else frame.index.name)
    found = with_ids(frame, categories=None if transposed else True)
    corner = key(frame.columns[0]) if transposed and 0 < frame.shape[1] == found.shape[1] else "-"
    numbers_name = UNNAMED.fullmatch(corner) or FEATURE_NAME.fullmatch(corner) or _SCALE.fullmatch(corner)
    return index_by(frame, 0) if numbers_name and not has_ids(found.index) else found


def _id_position(frame: pd.DataFrame, id_column: str | int, path: Path) -> int:
    names = [key(label) for label in frame.columns]
    if isinstance(id_column, str) and id_column in names:
        return names.index(id_column)
    if isinstance(id_column, int) and not isinstance(id_column, bool) and 0 <= id_column < len(names):
        return id_column
    raise InputError(f"{path} has no ID column {quoted(id_column)}. Choose from {listing(names)}.")
