"""Whatever the user passed as a table, as a labelled frame. In a file, the table must first be found."""

import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._errors import InputError
from . import files
from .annotated import is_annotated, read_matrix, refuse_layer
from .cells import (
    NO_IDS,
    has_ids,
    is_missing,
    is_number,
    is_text,
    is_word,
    key,
    with_joined_labels,
    with_numbers,
)
from .files import Row
from .ids import UNNAMED, Table, counts_rows, index_by, is_id_name, is_label, with_ids
from .matrices import FEATURE_NAME, GCT, by_variable, is_matrix, is_matrix_header, published_rows
from .messages import COVARIATES, listing, quoted, warn

# What read_table leaves in DataFrame.attrs:
_UNLABELLED = "rows_unlabelled"  # the index was made up, since the file had none
_TRANSPOSE = "transpose"  # the user's True or False, or "found" for a matrix that was recognised
_ID_CHOSEN = "id_chosen"  # the user named the column of IDs
_SAMPLED_ROWS = 200
_FIRST_ROWS = 12
_SCALE = re.compile(r"(wave ?(length|number)|m/?z|ppm|nm|frequency|time)(s|[\W_].*)?", re.IGNORECASE)

CheckWidth = Callable[[int], None]  # given a rough number of variables early, so that it can refuse them


def as_table(
    value: Any,
    name: str,
    *,
    data: Collection[Hashable] = (),
    id_name: Hashable = None,
    check_width: CheckWidth | None = None,
) -> Table:
    """From a DataFrame, Series, dict of columns, array, tensor, AnnData or path.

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
    settled = frame.index.name == NO_IDS or (has_ids(frame.index) and _ID_CHOSEN in frame.attrs)
    upright = frame.attrs.get(_TRANSPOSE) in (False, "found")
    return Table(found, name, row_numbers if numbered else None, True, settled, upright)


def _upright(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """A matrix of genes by samples is turned, unless the user has said how it lies."""
    if frame.attrs.get(_TRANSPOSE) == "found" and frame.columns.name == "id":
        turned = frame.T  # read_table turned it, and then so did the user
    elif _TRANSPOSE not in frame.attrs and is_matrix(frame):
        turned = _turned(by_variable(frame, name, None, None)).infer_objects()
    else:
        return frame
    warn(f"The individuals are the columns of {name}, so the table was transposed: {listing(turned.index)}.")
    turned.attrs = {_TRANSPOSE: "found"}
    return turned


def _turned(frame: pd.DataFrame, name: str | None = "id") -> pd.DataFrame:
    index, columns = frame.columns.rename(name), frame.index.rename(None)
    cells = frame.to_numpy(dtype=None if frame.dtypes.nunique() == 1 else object).T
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
            In a transposed file, this is the column that names the variables.
        decimal: The decimal mark. The other mark then groups thousands.
        sheet: The name of a workbook's sheet.
        encoding: The encoding of a text file that is not Unicode or Windows-1252.
        layer: The layer of an .h5ad file that is read in place of its X.

    Returns:
        (individuals, columns), indexed by the IDs. Numbers are float64, with NaN where they are missing.
    """
    return read_file(path, None, transpose, header, id_column, decimal, sheet, encoding, layer)


def read_file(
    path: str | os.PathLike[str],
    check_width: CheckWidth | None,
    transpose: bool | None = None,
    header: bool | None = None,
    id_column: str | int | Literal[False] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    layer: str | None = None,
) -> pd.DataFrame:
    """`read_table`, with a chance to refuse a table that is too wide before its cells are read."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a file, not {quoted(path)}.")
    if is_annotated(path):
        if any(option is not None for option in (transpose, header, id_column, decimal, sheet, encoding)):
            raise InputError(
                f"{path} says how it is to be read. Leave out every option of reading but layer."
            )
        return _annotated_frame(path, layer, check_width)
    refuse_layer(layer)
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {quoted(decimal)}.')
    if header is not None and not isinstance(header, bool):
        raise InputError(f"header must be True, False or None, not {quoted(header)}.")
    path = Path(path).expanduser()
    content, separator, leading, published = files.read_bytes(path), None, None, None
    if sheet is not None and not content.startswith(files.ZIP):
        raise InputError(f"{path} is not an xlsx workbook, so it has no sheet {quoted(sheet)}.")
    if content.startswith(files.PARQUET):
        frame = files.read_parquet(content, path)
    else:
        rows, separator = _rows(content, path, sheet, encoding, decimal, transpose, check_width)
        if published := published_rows(rows, path):
            frame, leading, header = _named(_rectangular(published[0], path, True), path), published[1], True
        else:
            frame = _find_table(rows, path, header, bool(transpose))
    attrs: dict[str, Any] = {} if transpose is None else {_TRANSPOSE: bool(transpose)}
    naming = None if id_column is None or id_column is False else _id_position(frame, id_column, path)
    turn = transpose is None or transpose
    of_genes = (
        transpose and id_column is None and frame.size and FEATURE_NAME.fullmatch(key(frame.columns[0]))
    )
    if published or (header is not False and turn and (of_genes or is_matrix(frame))):
        frame = by_variable(frame, str(path), leading, naming)
        frame = _turned(frame) if turn else frame.rename_axis("id")
        attrs = {_TRANSPOSE: "found"} | attrs
    else:
        width = frame.shape[1]
        frame = _indexed(frame, naming if id_column is not False else False, bool(transpose))
        attrs[_UNLABELLED] = header is False if transpose else frame.shape[1] == width
        if header is False:
            frame = frame.set_axis(pd.RangeIndex(frame.shape[1]), axis=1)
            frame = frame.rename_axis("id") if has_ids(frame.index) else frame
        if transpose:
            frame = _turned(frame.astype(object), None if header is False else "id")
        elif naming is not None:
            attrs[_ID_CHOSEN] = True
    if check_width:
        check_width(frame.shape[1])
    frame = with_numbers(frame, str(path), decimal, doubt_points=separator == ";")
    frame.attrs = attrs
    return frame


def read_labels(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A table with a header, each cell as it is spelled."""
    path = Path(path).expanduser()
    if (content := files.read_bytes(path)).startswith(files.PARQUET):
        return files.read_parquet(content, path)
    return _find_table(_rows(content, path)[0], path, True, False)


def _rows(
    content: bytes,
    path: Path,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    transpose: bool | None = None,
    check_width: CheckWidth | None = None,
) -> tuple[list[Row], str | None]:
    """The rows that hold anything, and the separator if the file is text."""
    if content.startswith(files.ZIP):
        rows, separator = (
            [row for row in files.read_workbook(content, path, sheet, decimal) if _filled(row)],
            None,
        )
    else:
        lines, separator = files.read_lines(content, path, encoding, decimal)
        filled = filter(_filled, files.split_rows(lines, separator, path))
        rows = [*islice(filled, _FIRST_ROWS)]
        if check_width and rows:
            if transpose is None:
                transpose = rows[0].cells[0] in GCT or any(is_matrix_header(row.cells) for row in rows)
            blank = separator + " \n"
            check_width(
                sum(bool(line.lstrip(blank)) for line in lines) if transpose else max(map(_filled, rows))
            )
        rows += filled
    if not rows:
        raise InputError(f"{path} is empty.")
    return rows, separator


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


def _find_table(rows: list[Row], path: Path, header: bool | None, transposed: bool) -> pd.DataFrame:
    """The cells as text, under the header's names or else under 0, 1, 2, ..."""
    rows = _rectangular(_without_notes(rows, path, header), path, header)
    if header is False:
        return pd.DataFrame([row.cells for row in rows], dtype=object)
    if len(rows) == 1:
        raise InputError(f"{path} has one row, so it lacks the header or the data.")
    if header is None:
        _check_header(rows, path, transposed or is_matrix_header(rows[0].cells))
    return _named(rows, path)


def _named(rows: list[Row], path: Path) -> pd.DataFrame:
    first, body = rows[0], rows[1:]
    if unnamed := [k for k, name in enumerate(first.cells) if k and not name]:
        filled = next(row for row in body if row.cells[unnamed[0]])
        raise InputError(
            f"Column {unnamed[0] + 1} of {path} has no name in line {first.line}, but line {filled.line} "
            f"has {quoted(filled.cells[unnamed[0]])} there. Name the column, or remove it."
        )
    return pd.DataFrame([row.cells for row in body], columns=first.cells, dtype=object)


def _check_header(rows: list[Row], path: Path, transposed: bool) -> None:
    first, second = rows[:2]
    if not _is_header(rows):
        raise InputError(
            f"{path} seems to have no header: line {first.line} holds {listing(first.cells)}. "
            "If that is data, use read_table(header=False) (--no-header, --no-x-header); "
            "if it names the columns, header=True (--header, --x-header)."
        )
    if again := [row.line for row in rows[1:] if row.cells == first.cells]:
        raise InputError(f"The header of {path} comes again in line {listing(again)}. Remove that line.")
    above_numbers = [cell for cell, last in zip(second.cells, rows[-1].cells, strict=True) if is_number(last)]
    is_note = len(above_numbers) > 1 and any(map(is_word, above_numbers))
    if is_note and not transposed and not any(map(is_number, above_numbers)):
        raise InputError(
            f"Line {second.line} of {path} has text where numbers belong, like a row of units or a second "
            f"header: {listing(above_numbers)}. Keep one row of names."
        )


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _without_notes(rows: list[Row], path: Path, header: bool | None) -> list[Row]:
    """Drop the titles above the table, and the comments within and below it."""
    usual = Counter(map(_filled, rows[len(rows) // 2 :])).most_common(1)[0][0]
    rows = [
        row for row in rows if not row.cells[0].startswith("#") or _filled(row) >= usual or _has_number(row)
    ]
    if header is False:
        start = next(k for k, row in enumerate(rows) if _filled(row) >= min(2, usual) or _has_number(row))
    else:
        start = _header_position(rows, usual, insisted=header is True)
    end = len(rows)
    while end > start + 2 and usual > 1 and _is_footnote(rows[end - 1]):
        end -= 1
    if end < len(rows):
        note = rows[end]
        warn(f"Skipped the note below the table in {path}, line {note.line}: {quoted(note.cells[0])}.")
    return rows[start:end]


def _header_position(rows: list[Row], usual: int, insisted: bool) -> int:
    """`usual` is how many cells a row of data fills. A title fills fewer, and so may R's header, by one."""
    marked = next((k for k, row in enumerate(rows) if not row.cells[0].startswith("#")), 0)
    if marked and _filled(rows[marked]) >= usual and _is_header(rows[marked:]):
        return marked  # cBioPortal describes the columns in full rows of comments
    full = next(k for k, row in enumerate(rows) if _filled(row) >= usual)
    if insisted and not _is_header(rows[full:]):
        # Numbers are no title, so they are the header, though it lacks a corner or a name.
        numbers = [k for k in range(full) if 2 * sum(map(is_number, rows[k].cells)) > max(2, usual - 1)]
        if numbers:
            return numbers[0]
    short = [k for k in range(full) if _filled(rows[k]) == usual - 1 and _is_header(rows[k:])]
    if cornerless := [k for k in short if not rows[k].cells[0] and rows[full].cells[0]]:
        return cornerless[0]
    return short[-1] if short and not _is_header(rows[full:]) else full


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _is_footnote(row: Row) -> bool:
    """A phrase alone in its row. A single word may be the ID of an individual without values."""
    return _filled(row) == 1 and len(row.cells[0].split()) > 2


def _rectangular(rows: list[Row], path: Path, header: bool | None) -> list[Row]:
    """Rows of one length, without the columns that are empty throughout."""
    first, body = rows[0], rows[1:]
    if body and header is not False:
        width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
        # R's write.table leaves out the corner above the row names.
        if width == len(first.cells) + 1 and any(row.cells[-1] for row in body if len(row.cells) == width):
            names = [row.cells[0] for row in body]
            if is_text(names) or (all(map(str.isdigit, names)) and len(set(names)) == len(names)):
                first = Row(first.line, ["", *first.cells])
    needed = max(k + 1 for k, cell in enumerate(first.cells) if cell)
    for row in body:
        if len(row.cells) < needed or any(row.cells[len(first.cells) :]):
            raise InputError(
                f"Line {row.line} of {path} has {len(row.cells)} cells, but line {first.line} has "
                f"{len(first.cells)}. Look for a lost cell, or for a separator or decimal comma inside "
                "a cell that is not in quotes."
            )
    width = len(first.cells)
    padded = [(row.cells + [""] * (width - len(row.cells)))[:width] for row in (first, *body)]
    kept = [k for k in range(width) if any(cells[k] for cells in padded)]
    if len(kept) < width:
        padded = [[cells[k] for k in kept] for cells in padded]
    return [Row(row.line, cells) for row, cells in zip(rows, padded, strict=True)]


def _is_header(rows: list[Row]) -> bool:
    """Whether the first row is unlike those below it. A shorter one lacks its corner, as in R."""
    if len(rows) == 1:
        return False
    if is_matrix_header(rows[0].cells):
        return True
    names, body = rows[0].cells, [row.cells for row in rows[1:_SAMPLED_ROWS]]
    below = list(zip_longest(*body, fillvalue=""))
    if len(below) == len(names) + 1 and any(below[-1]):
        names = ["", *names]
    columns = list(zip(names, below, strict=False))
    numeric = [(name, cells) for name, cells in columns if not is_text(cells)]
    if not numeric:
        return not any(name in cells for name, cells in columns if name)
    words = sum(is_word(name) for name, _ in numeric)
    measured = sum(is_number(name) and not name.isdigit() for name, _ in numeric)
    ids = columns[0][1]
    corner = is_id_name(names[0]) or not (names[0] or any(map(is_missing, ids)))
    if measured:  # wavelengths are names only above rows that have labels
        return words > measured or (corner and len(set(ids)) == len(ids) and is_label(ids))
    if words or corner:
        return True
    # Whole numbers, such as gene IDs or pandas' 0, 1, 2, are names if the cells below are nothing like them.
    whole = sum(bool(re.fullmatch(r"-?[0-9]+", cell)) for _, cells in numeric for cell in cells)
    unlike = whole < len(numeric) * len(body) / 100
    if names == [str(k) for k in range(len(names))]:
        return unlike or len(names) > 3
    return unlike and 1 < len({name for name, _ in numeric if name.isdigit()}) == len(numeric)
