"""Reading a table from a file."""

import os
from pathlib import Path
from typing import Literal

import pandas as pd

from .._errors import InputError
from . import files
from .cells import key, with_numbers
from .ids import NO_IDS, UNLABELLED, has_ids, index_by, with_ids
from .layout import find_table
from .messages import listing, quoted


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
    frame, separator = _read_cells(path, header, transpose, sheet, encoding, decimal)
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
    frame.attrs[UNLABELLED] = unlabelled
    return frame


def read_text_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A table of labels, each cell as it is spelled."""
    return _read_cells(Path(path).expanduser(), header=True)[0]


def _read_cells(
    path: Path,
    header: bool | None,
    transposed: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> tuple[pd.DataFrame, str | None]:
    """The table, and its separator if the file is text."""
    content = files.read_bytes(path)
    if files.is_workbook(content):
        return find_table(files.read_workbook(content, path, sheet, decimal), path, header, transposed), None
    if sheet is not None:
        raise InputError(f"{path} is not an xlsx workbook, so it has no sheet {quoted(sheet)}.")
    if files.is_parquet(content):
        return files.read_parquet(content, path), None
    rows, separator = files.read_delimited(content, path, encoding, decimal)
    return find_table(rows, path, header, transposed), separator


def _id_position(frame: pd.DataFrame, id_column: str | int, path: Path) -> int:
    names = [key(label) for label in frame.columns]
    if isinstance(id_column, str) and id_column in names:
        return names.index(id_column)
    if isinstance(id_column, int) and not isinstance(id_column, bool) and 0 <= id_column < len(names):
        return id_column
    raise InputError(f"{path} has no ID column {quoted(id_column)}. Choose from {listing(names)}.")
