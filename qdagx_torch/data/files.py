"""From a file's bytes to its cells, whatever the format, compression, encoding and separator."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .._errors import InputError, require
from .cells import is_number
from .messages import listing, quoted, warn

ZIP = b"PK\x03\x04"  # how an archive begins, and so a workbook
PARQUET = b"PAR1\x15"
GEO_BEGIN = re.compile(r'^"?!(series_matrix|dataset)_table_begin', re.IGNORECASE)
_DAMAGED = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_DECOMPRESS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;|, "  # on a tie the first wins: commas and spaces also occur inside cells
_SNIFFED_LINES = 100
_SNIFFED_CELLS = 20
_SNIFFED_CHARACTERS = 500_000
_INVISIBLE = "\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\x1a"


class Row(NamedTuple):
    line: int  # in the file, from 1
    cells: list[str]


def read_bytes(path: Path) -> bytes:
    """The file's content, decompressed."""
    try:
        content = path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read {path}: {reason}. Give the path of a table on this computer."
        ) from None
    try:
        for magic, decompress in _DECOMPRESS.items():
            if content.startswith(magic):
                return decompress(content)
        return _only_member(content, path) if content.startswith(ZIP) else content
    except InputError:
        raise
    except _DAMAGED as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Save or copy it again.") from None


def read_parquet(content: bytes, path: Path) -> pd.DataFrame:
    arrow = require("pyarrow", "tables")
    try:
        return pd.read_parquet(io.BytesIO(content))
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{path} is not a readable Parquet file ({error}). Save it again.") from None


def read_workbook(content: bytes, path: Path, sheet: str | None, decimal: str | None) -> list[Row]:
    """One sheet's rows. Numbers are spelled out, and lose no digits."""
    openpyxl = require("openpyxl", "tables")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other parts that hold no cells
            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"{path} is not a readable xlsx workbook ({error}). Save it again.") from None
    pages = {page.title: page for page in book.worksheets}
    if sheet is None:
        visible = [title for title, page in pages.items() if page.sheet_state == "visible"]
        tables = [title for title in visible if _holds_table(pages[title].values)] or visible
        sheet = tables[0] if len(tables) == 1 else None
    if sheet not in pages:
        raise InputError(
            f"{path} has the sheets {listing(pages)}. Name one: read_table(sheet=) (--sheet, --x-sheet)."
        )
    return [
        Row(line, [_spelled(cell, decimal or ".") for cell in cells])
        for line, cells in enumerate(pages[sheet].values, 1)
    ]


def read_lines(
    content: bytes, path: Path, encoding: str | None, decimal: str | None
) -> tuple[list[str], str]:
    """The lines of a text file, and its separator."""
    lines = io.StringIO(_decode(content, path, encoding), newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.IGNORECASE)):  # Excel's convention
        return ["", *lines[1:]], declared[1]
    # GEO describes the study in free text, whose quotes need not pair.
    begin = next((k for k, line in enumerate(lines) if GEO_BEGIN.match(line)), 0)
    lines[:begin] = [""] * begin
    notes = ("#", "!") if begin else "#"
    return lines, _separator(
        [line for line in lines if not (line.isspace() or line.startswith(notes))], decimal
    )


def split_rows(lines: list[str], separator: str, path: Path) -> Iterator[Row]:
    start = 1
    try:
        for end, cells in _split(lines, separator):
            if end - start > 1 and sum(cell.count(separator) for cell in cells) > len(cells):
                raise csv.Error("a quote is not closed")
            yield Row(start, [*map(str.strip if "".join(cells).isascii() else _tidy, cells)])
            start = end + 1
    except csv.Error as error:
        raise InputError(f"Cannot read line {start} of {path}: {error}. Check its quotation marks.") from None


def _spelled(cell: Any, mark: str) -> str:
    if not isinstance(cell, float):
        return "" if cell is None else _tidy(str(cell))
    text = str(int(cell)) if cell.is_integer() else repr(cell)
    # A fourth decimal keeps 1.234 from being read as thousands, beside columns of text with decimal commas.
    return (text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text).replace(".", mark)


def _holds_table(rows: Iterable[tuple[Any, ...]]) -> bool:
    """Unlike an empty sheet or a few lines of notes."""
    filled = ([cell for cell in row if cell is not None] for row in rows)
    return sum(len(cells) > 1 or any(map(is_number, cells)) for cells in filled) > 2


def _only_member(content: bytes, path: Path) -> bytes:
    """The one file in a zip archive. A workbook, which is a zip archive too, stays whole."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "[Content_Types].xml" in names:
            return content
        if len(names) != 1:
            raise InputError(f"{path} is an archive of {listing(names)}. Give one table, as CSV or xlsx.")
        return archive.read(names[0])


def _decode(content: bytes, path: Path, encoding: str | None) -> str:
    try:
        text = content.decode(encoding or _encoding(content))
    except LookupError:
        raise InputError(f"There is no encoding {quoted(encoding)}. Give one like 'cp1252'.") from None
    except UnicodeError:
        text = "\x00" if encoding else content.decode("cp1252", errors="replace")
        if "\x00" not in text and (odd := re.search(r"\w*[^\x00-\x7f]\w*", text)):
            warn(
                f"{path} is not UTF-8, and was read as Windows-1252. If {quoted(odd[0])} is misspelt, "
                "name the encoding: read_table(encoding=) (--encoding, --x-encoding)."
            )
    if "\x00" in text:
        raise InputError(
            f"{path} is not a table in {encoding or 'a known format'}. Save it as UTF-8 CSV, xlsx or Parquet."
        )
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    return text


def _encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each digit.
    content = content[:_SNIFFED_CHARACTERS]
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if content[high::2].count(0) > len(content) / 4 and content[low::2].count(0) < len(content) / 50:
            return encoding
    return "utf-8"


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's last line number and its cells."""
    if separator == " ":
        lines = [line.strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader)


def _separator(lines: list[str], decimal: str | None) -> str:
    sample = [*filter(None, lines)][:_SNIFFED_LINES]
    sample = sample[: max(10, _SNIFFED_CHARACTERS // max(map(len, sample), default=1))]
    if sample and all(map(is_number, sample[1:])) and (decimal == "," or "," not in sample[0]):
        return "\t"  # one column, perhaps with decimal commas
    return max(_SEPARATORS, key=lambda separator: _score(sample, separator))


def _score(lines: list[str], separator: str) -> float:
    """0 unless the separator splits most lines. Higher if into equally many cells that hold no other one."""
    try:
        rows = [cells for _, cells in _split(lines, separator)]
    except csv.Error:
        return 0.0
    width, regular = Counter(map(len, rows)).most_common(1)[0] if rows else (1, 0)
    if width == 1:
        return 0.0
    one_beginning = len({tuple(row[:1]) for row in rows[1:]}) == 1
    if separator == " " and (one_beginning or len(rows[0]) == 1 or not any(map(is_number, rows[-1]))):
        return 0.0  # one column of phrases, such as "stage 2"
    cells = [cell for row in rows for cell in row[:_SNIFFED_CELLS]]
    clean = sum(is_number(cell) or not re.search('[\t;|,"]', cell) for cell in cells) / len(cells)
    return round(clean + regular / len(rows), 1)


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).strip()
