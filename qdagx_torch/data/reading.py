"""Whatever the user passed as a table, as a labelled frame. In a file, the table must first be found."""

import os
import re
from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._errors import InputError
from . import files
from .cells import NO_IDS, has_ids, is_missing, is_number, is_text, is_word, key, with_numbers
from .files import Row
from .messages import COVARIATES, listing, quoted, warn
from .rows import Table, counts_rows, index_by, is_id_name, with_ids

_UNLABELLED = "rows_unlabelled"  # in DataFrame.attrs: the index was made up, since the file had none
_SAMPLED_ROWS = 200


def as_table(value: Any, name: str, *, data: Collection[Hashable] = (), id_name: Hashable = None) -> Table:
    """From a DataFrame, Series, dict of columns, array, tensor or path.

    Args:
        data: The labels of columns that are known not to be IDs.
        id_name: What the IDs are called in the other table.
    """
    frame = _labelled_frame(value, name)
    if frame is None:
        return Table(pd.DataFrame(_matrix(value, name)).infer_objects(), name, None, labelled=False)
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(f"The columns of {name} have several levels of labels. Give each column one name.")
    if repeated := [label for label, count in Counter(map(key, frame.columns)).items() if count > 1]:
        raise InputError(f"Duplicate column names in {name}: {listing(repeated)}. Rename or drop the copies.")
    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.set_axis(["_".join(map(key, levels)) for levels in frame.index], axis=0)
    made_up = frame.index.name == NO_IDS or (frame.attrs.get(_UNLABELLED) and counts_rows(frame.index))
    numbered = not has_ids(frame.index) and not made_up
    wanted = {*map(key, data)}
    if has_ids(frame.index) and key(frame.index.name) in wanted - {*map(key, frame.columns)}:
        frame = frame.reset_index()  # in a file of a row or two, a category looks like an ID
    found = with_ids(frame, categories=name == COVARIATES, data=wanted, id_name=id_name)
    row_numbers = frame.index if has_ids(found.index) else found.index
    return Table(found, name, row_numbers if numbered else None, labelled=True)


def _labelled_frame(value: Any, name: str) -> pd.DataFrame | None:
    if isinstance(value, str | os.PathLike):
        return read_table(value)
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


def _matrix(value: Any, name: str) -> np.ndarray:
    kind = type(value).__name__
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
    transpose: bool = False,
    header: bool | None = None,
    id_column: str | int | Literal[False] | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read responses or covariates from delimited text (compressed or not), xlsx or Parquet.

    `fit` reads a path with the defaults. The options settle what a file leaves open.

    Args:
        transpose: The file has a column per individual and a row per variable.
        header: Whether the first row names the columns. Without one they are 0, 1, 2, ...
        id_column: The name or position (from 0) of the column of IDs, or False if there is none.
            With `transpose`, this is the column that names the variables.
        decimal: The decimal mark. The other mark then groups thousands.
        sheet: The name of a workbook's sheet.
        encoding: The encoding of a text file that is not Unicode or Windows-1252.

    Returns:
        (individuals, columns), indexed by the IDs. Numbers are float64, with NaN where they are missing.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a file, not {quoted(path)}.")
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {quoted(decimal)}.')
    if header is not None and not isinstance(header, bool):
        raise InputError(f"header must be True, False or None, not {quoted(header)}.")
    path = Path(path).expanduser()
    frame, separator = read_cells(path, header, transpose, sheet, encoding, decimal)
    width = frame.shape[1]
    if id_column is None:
        frame = with_ids(frame, categories=not transpose)
    elif id_column is False:
        frame = frame.reset_index(drop=True).rename_axis(NO_IDS)
    else:
        frame = index_by(frame, _id_position(frame, id_column, path))
        frame = frame.rename_axis("id" if frame.index.name in (None, NO_IDS) else frame.index.name)
    unlabelled = header is False if transpose else frame.shape[1] == width
    if header is False:
        frame = frame.set_axis(pd.RangeIndex(frame.shape[1]), axis=1)
        frame = frame.rename_axis("id") if has_ids(frame.index) else frame
    if transpose:
        frame = frame.astype(object).T.rename_axis(index=None if header is False else "id", columns=None)
    frame = with_numbers(frame, str(path), decimal, doubt_points=separator == ";")
    frame.attrs[_UNLABELLED] = unlabelled
    return frame


def read_cells(
    path: Path,
    header: bool | None,
    transposed: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> tuple[pd.DataFrame, str | None]:
    """The table, and its separator if the file is text."""
    content = files.read_bytes(path)
    if content.startswith(files.ZIP):
        return _find_table(files.read_workbook(content, path, sheet, decimal), path, header, transposed), None
    if sheet is not None:
        raise InputError(f"{path} is not an xlsx workbook, so it has no sheet {quoted(sheet)}.")
    if content.startswith(files.PARQUET):
        return files.read_parquet(content, path), None
    rows, separator = files.read_delimited(content, path, encoding, decimal)
    return _find_table(rows, path, header, transposed), separator


def _id_position(frame: pd.DataFrame, id_column: str | int, path: Path) -> int:
    names = [key(label) for label in frame.columns]
    if isinstance(id_column, str) and id_column in names:
        return names.index(id_column)
    if isinstance(id_column, int) and not isinstance(id_column, bool) and 0 <= id_column < len(names):
        return id_column
    raise InputError(f"{path} has no ID column {quoted(id_column)}. Choose from {listing(names)}.")


def _find_table(rows: list[Row], path: Path, header: bool | None, transposed: bool) -> pd.DataFrame:
    """The cells as text, under the header's names or else under 0, 1, 2, ..."""
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise InputError(f"{path} is empty.")
    rows = _rectangular(_without_notes(rows, path, header), path, header)
    if header is False:
        return pd.DataFrame([row.cells for row in rows], dtype=object)
    if len(rows) == 1:
        raise InputError(f"{path} has one row, so it lacks the header or the data.")
    if header is None:
        _check_header(rows, path, transposed)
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
        start = _header_position(rows, usual)
    end = len(rows)
    while end > start + 2 and usual > 1 and _is_footnote(rows[end - 1]):
        end -= 1
    if end < len(rows):
        note = rows[end]
        warn(f"Skipped the note below the table in {path}, line {note.line}: {quoted(note.cells[0])}.")
    return rows[start:end]


def _header_position(rows: list[Row], usual: int) -> int:
    """`usual` is how many cells a row of data fills. A title fills fewer, and so may R's header, by one."""
    marked = next((k for k, row in enumerate(rows) if not row.cells[0].startswith("#")), 0)
    if marked and _filled(rows[marked]) >= usual and _is_header(rows[marked:]):
        return marked  # cBioPortal describes the columns in full rows of comments
    full = next(k for k, row in enumerate(rows) if _filled(row) >= usual)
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
    padded = [(row.cells + [""] * width)[:width] for row in (first, *body)]
    kept = [k for k in range(width) if any(cells[k] for cells in padded)]
    return [Row(row.line, [cells[k] for k in kept]) for row, cells in zip(rows, padded, strict=True)]


def _is_header(rows: list[Row]) -> bool:
    """Whether the first row is unlike those below it. A shorter one lacks its corner, as in R."""
    if len(rows) == 1:
        return False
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
    if words or measured:
        return words > measured
    if (not names[0] and not any(map(is_missing, columns[0][1]))) or is_id_name(names[0]):
        return True
    # Whole numbers, such as gene IDs or pandas' 0, 1, 2, are names if the cells below are nothing like them.
    whole = sum(bool(re.fullmatch(r"-?[0-9]+", cell)) for _, cells in numeric for cell in cells)
    unlike = whole < len(numeric) * len(body) / 100
    if names == [str(k) for k in range(len(names))]:
        return unlike or len(names) > 3
    return unlike and 1 < len({name for name, _ in numeric if name.isdigit()}) == len(numeric)
