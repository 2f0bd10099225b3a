"""From a file to its text, whatever its compression and encoding. A workbook gives text too."""

import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pandas as pd

from .._errors import InputError, require
from .cells import is_number
from .delimited import join_cells
from .limits import check_limit, check_shape
from .messages import listing, quoted, warn

ZIP = b"PK\x03\x04"  # how an archive begins, and so a workbook
PARQUET = b"PAR1\x15"
# A table has too few words to tell one legacy encoding from another.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_INVISIBLE = "\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\x1a"
_CHUNK = 2**18
_SAVE_AS = "Save it as UTF-8 CSV, xlsx or Parquet."


def read_bytes(path: Path) -> bytes:
    """The file's content, decompressed. A workbook, which is a zip archive too, stays whole."""
    from xopen import xopen

    try:
        with path.open("rb") as file:
            content = _expanded(file, path)
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Give the path of a table on this computer."
        ) from None
    with _refusing(f"{path} is damaged or cut short"):
        if not content.startswith(ZIP):
            return _expanded(xopen(io.BytesIO(content), "rb", threads=0), path)
        archive = zipfile.ZipFile(io.BytesIO(content))
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "[Content_Types].xml" in names:
            check_limit("bytes of workbook XML", sum(part.file_size for part in archive.infolist()), path)
            return content
        if len(names) != 1:
            raise InputError(f"{path} is an archive of {listing(names)}. Give one table, as CSV or xlsx.")
        return _expanded(archive.open(names[0]), path)


def read_parquet(content: bytes, path: Path) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "tables")
    with _refusing(f"{path} is not a readable Parquet file"):
        about = parquet.read_metadata(io.BytesIO(content))
        check_shape(about.num_rows, about.num_columns, path)
        sizes = (about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        check_limit("bytes when expanded", sum(sizes), path)
        return pd.read_parquet(io.BytesIO(content))


def decoded(content: bytes, path: Path, encoding: str | None) -> bytes:
    """The content in UTF-8, with a line feed after every line."""
    import chardet

    found = (
        encoding
        or chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)["encoding"]
    )
    result, unreadable = io.BytesIO(), f"{path} is not a table in {encoding or 'a known format'}. {_SAVE_AS}"
    rows = -1  # the header is none
    try:
        reader = io.TextIOWrapper(io.BytesIO(content), found or "utf-8", "strict" if encoding else "replace")
        # In pieces, since one wide character would make the whole text take four bytes for each.
        while piece := reader.read(_CHUNK) + reader.readline(_CHUNK):
            check_limit("rows", rows := rows + piece.count("\n"), path)
            for mark in _INVISIBLE:
                piece = piece.replace(mark, "")
            result.write(unicodedata.normalize("NFC", piece).encode())
    except LookupError:
        raise InputError(f"There is no encoding {quoted(encoding)}. Give one like 'cp1252'.") from None
    except UnicodeError:
        raise InputError(unreadable) from None
    result.write(b"" if result.getbuffer()[-1:] == b"\n" else b"\n")
    if b"\0" in (text := result.getvalue()):
        raise InputError(unreadable)
    if not encoding and found == "Windows-1252" and (odd := re.search(rb"[\x80-\xff]", text)):
        guess = f"{path} is not UTF-8, and was read as Windows-1252. If the text"
        remedy = "is misspelt, name the encoding: read_table(encoding=) (--encoding, --x-encoding)."
        around = quoted(text[max(0, odd.start() - 8) : odd.end() + 9].decode(errors="ignore"))
        warn(f"{guess} around {around} {remedy}", anonymous=f"{guess} {remedy}")
    return text


def sheet_as_csv(content: bytes, path: Path, sheet: str | None, decimal: str | None) -> bytes:
    """A workbook's sheet as CSV text, in which numbers lose no digits.

    `pd.read_excel` would fill the whole rectangle up to a stray cell before any limit could be checked.
    """
    openpyxl = require("openpyxl", "tables")
    # Its warnings are about styles and other parts that hold no cells.
    with _refusing(f"{path} is not a readable xlsx workbook"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        for page in pages.values():
            page.reset_dimensions()  # the stated ones are often wrong
        if sheet is None:
            visible = [title for title, page in pages.items() if page.sheet_state == "visible"]
            tables = [title for title in visible if _holds_table(pages[title], path)] or visible
            sheet = tables[0] if len(tables) == 1 else None
        if sheet not in pages:
            raise InputError(
                f"{path} has the sheets {listing(pages)}. Name one: read_table(sheet=) (--sheet, --x-sheet)."
            )
        lines, size, width = [], 0, 0
        for cells in _sheet_rows(pages[sheet], path):
            lines.append((join_cells([_spelled(cell, decimal or ".") for cell in cells], ","), len(cells)))
            size, width = size + len(lines[-1][0]), max(width, len(cells))
            check_limit("bytes when expanded", size, path)
    return b"".join(line[:-1] + b"," * (count and width - count) + b"\n" for line, count in lines) or b"\n"


@contextmanager
def _refusing(fault: str) -> Iterator[None]:
    """Turn whatever a decompressor or a parser raises into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{fault} ({error}). Save or copy it again.") from None


def _expanded(stream: IO[bytes], path: Path) -> bytes:
    content = io.BytesIO()
    while content.write(stream.read(_CHUNK)):
        check_limit("bytes when expanded", content.tell(), path)
    return content.getvalue()


def _sheet_rows(page: Any, path: Path) -> Iterator[tuple[Any, ...]]:
    """Each row, without its cells if all are empty."""
    filled = width = 0
    for line, cells in enumerate(page.values):
        check_limit("rows", line, path)
        if is_filled := cells.count(None) < len(cells):
            filled, width = filled + 1, max(width, len(cells))
            check_shape(filled, width, path)
        yield cells if is_filled else ()


def _holds_table(page: Any, path: Path) -> bool:
    """Whether a sheet has three rows of data, unlike an empty one or a few lines of notes."""
    rows = ([cell for cell in cells if cell is not None] for cells in _sheet_rows(page, path))
    return len([*islice((row for row in rows if len(row) > 1 or any(map(is_number, row))), 3)]) == 3


def _spelled(cell: Any, mark: str) -> str:
    if not isinstance(cell, float):
        return "" if cell is None else unicodedata.normalize("NFC", str(cell))
    text = str(int(cell)) if cell.is_integer() else repr(cell)
    # A fourth decimal keeps 1.234 from being read as thousands, beside columns of text with decimal commas.
    return (text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text).replace(".", mark)
