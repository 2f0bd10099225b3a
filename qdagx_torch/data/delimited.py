"""Delimited text: its separator, single rows for a close look, and pandas for the bulk.

pandas fills a short row with NaN in silence, and the module `csv` is slow. So `Text` counts
each line's separators with NumPy, and only the lines that differ go through `csv`.
"""

import csv
import io
import re
import warnings
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import MISSING, is_number
from .limits import LIMITS, check_limit

_SEPARATORS = "\t;|, "
BLANK = _SEPARATORS.encode() + b'"\n'  # all that a line of empty cells holds
_SAMPLED_LINES = 30
_SAMPLED_CELLS = 20
_BLOCK = 1000  # lines
_MISSING_SPELLINGS = {spell(mark) for mark in MISSING for spell in (str, str.upper, str.title)} | {"NaN"}
# Before 3.1, pandas' default parser may miss a number's last digit.
_EXACT = {"float_precision": "round_trip"} if re.match(r"2\.|3\.0\.", pd.__version__) else {}


class Row(NamedTuple):
    line: int  # in the file, from 1
    end: int  # its last line, since a cell in quotes may hold line breaks
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


class Text:
    """A file's `content` in UTF-8, with a line feed after every line. Line k begins at `starts[k]`."""

    def __init__(self, path: Path, content: bytes, separator: str) -> None:
        self.path, self.content, self.separator = path, content, separator
        if len(content) > LIMITS["cells"]:
            check_limit("cells", content.count(separator.encode()), path)
        self.codes = np.frombuffer(content, np.uint8)
        self.starts = np.r_[0, np.flatnonzero(self.codes == ord("\n")) + 1]
        blocks = (self.starts[k : k + _BLOCK + 1] for k in range(0, len(self), _BLOCK))
        self.widths = np.concatenate([*map(self._widths, blocks)])
        check_limit("columns", self.widths.max() - 1, path)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def line(self, position: int) -> bytes:
        return self.content[self.starts[position] : self.starts[position + 1]]

    def filled_lines(self, start: int = 0) -> list[int]:
        return [k for k in range(start, len(self)) if self.line(k).strip(BLANK)]

    def _widths(self, starts: np.ndarray) -> np.ndarray:
        """How many cells each of these lines has, if none is in quotes."""
        separators = np.flatnonzero(self.codes[starts[0] : starts[-1]] == ord(self.separator))
        return 1 + np.diff(separators.searchsorted(starts - starts[0]))

    def row_at(self, position: int) -> Row:
        """The row that begins in a line, counted from 0."""
        lines = (self.line(k).decode() for k in range(position, len(self)))
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        try:
            cells = next(reader)
            if reader.line_num > 2 and sum(cell.count(self.separator) for cell in cells) > len(cells):
                raise csv.Error("a quote is not closed")
        except csv.Error as error:
            raise InputError(
                f"Cannot read line {position + 1} of {self.path}: {error}. Check its quotation marks."
            ) from None
        return Row(position + 1, position + reader.line_num, [*map(str.strip, cells)])

    def rows(self, start: int = 0) -> Iterator[Row]:
        """The rows that are not blank, from the line `start` on."""
        while start < len(self):
            if (row := self.row_at(start)).filled:
                yield row
            start = row.end

    def irregular_rows(self, start: int, width: int, header: Row | None) -> Iterator[Row]:
        """The rows that may not be `width` cells of data on one line. A clean file has few."""
        first, last = self.codes[self.starts[:-1]], self.codes[self.starts[1:] - 2]
        odd = (self.widths != width) | np.isin(first, [*b"#\n"]) | np.isin(last, [*b" ", ord(self.separator)])
        named = self.line(header.line - 1) if header else b""
        doubtful = odd | (np.diff(self.starts) == len(named)) | (b'"' in self.content)
        for position in np.flatnonzero(doubtful).tolist():
            pieces = (line := self.line(position)).split(b'"')
            hidden = len(pieces) % 2 == 0 or ord(self.separator) in b"".join(pieces[1::2])
            if position >= start and (odd[position] or hidden or line == named or line.endswith(b'""\n')):
                yield (row := self.row_at(position))
                start = row.end

    def parse(
        self, body: bytes, width: int, as_text: Collection[int], decimal: str, missing: bool
    ) -> pd.DataFrame:
        """Rows of `width` cells each. A column that holds more than plain numbers stays text."""
        # Given types, pandas makes a Series of every column. Converters cost a call for each cell.
        texts = (
            {"dtype" if width < len(self) else "converters": dict.fromkeys(as_text, str)} if as_text else {}
        )
        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                return pd.read_csv(
                    io.BytesIO(body),
                    sep=self.separator,
                    header=None,
                    names=range(width),
                    decimal=decimal,
                    skipinitialspace=True,
                    skip_blank_lines=False,
                    keep_default_na=False,
                    na_values=_MISSING_SPELLINGS if missing else [""],
                    **texts,
                    **_EXACT,
                ).copy()  # which joins the columns in one block
        except pd.errors.ParserError as error:
            if "out of memory" in str(error):
                raise MemoryError from None
            raise InputError(f"Cannot read {self.path}: {error}. Check its quotation marks.") from None


def join_cells(cells: list[str], separator: str) -> bytes:
    return separator.join('"' + cell.replace('"', '""') + '"' for cell in cells).encode() + b"\n"


def delimited(content: bytes, path: Path, decimal: str | None) -> Text:
    """The text with its separator, which a first line like `sep=;` may state, as for Excel."""
    if stated := re.match(rb'"?sep=([\t -~])"?(?=\n)', content, re.IGNORECASE):
        content, separator = content[stated.end() :], stated[1].decode()
    else:
        lines = (line for line in io.BytesIO(content) if not (line.isspace() or line.startswith(b"#")))
        separator = _separator([*map(_shortened, islice(lines, _SAMPLED_LINES))], decimal)
    if separator == " ":
        content = b"".join(line.strip() + b"\n" for line in io.BytesIO(content))
    return Text(path, content, separator)


def _shortened(line: bytes) -> str:
    """A line's first cells, with no separator in quotes. Whole lines of a genome would take seconds."""
    text = line[:5000].decode(errors="ignore").strip(" \n")
    text = re.sub('"([^"]*)"', lambda cell: re.sub(f"[{_SEPARATORS}]", "", cell[1]), text)
    mark = next((mark for mark in _SEPARATORS if text.count(mark) > _SAMPLED_CELLS), "\n")
    return mark.join(text.split(mark)[:_SAMPLED_CELLS])


def _separator(sample: list[str], decimal: str | None) -> str:
    """The separator that CleverCSV chooses among the `_possible` ones, or a tab for a single column."""
    from clevercsv import Detector

    if len(possible := _possible(sample, decimal)) < 2:
        return [*possible, "\t"][0]
    dialect = Detector().detect("\n".join(sample), possible)
    return (dialect and dialect.delimiter) or possible[0]


def _possible(sample: list[str], decimal: str | None) -> list[str]:
    """The marks that stand in most lines, less those that are part of the cells.

    Left to itself CleverCSV splits a lone column at its decimal commas, or within a phrase such as "stage 2".
    """
    if not sample or (all(map(is_number, sample[1:])) and (decimal == "," or "," not in sample[0])):
        return []
    if 2 * sum(bool(re.search(r"\w\t[-\w]", line)) for line in sample) > len(sample):
        return ["\t"]  # names hold commas, as 1,3-diol does, but never tabs
    usual = [mark for mark in _SEPARATORS if 2 * sum(mark in line for line in sample) > len(sample)]
    words = [line.split() or [""] for line in sample]
    phrases = len({row[0] for row in words[1:]}) == 1 or not any(map(is_number, words[-1]))
    spaced = " " in sample[0] and "\t" not in usual and not phrases
    return [mark for mark in usual if mark != " " or spaced]
