"""Finding the table among a file's rows: titles, the header, empty rows and columns."""

import re
from collections import Counter
from pathlib import Path

import pandas as pd

from .._errors import InputError
from .cells import is_missing, is_number, is_text, is_word
from .files import Row
from .ids import is_id_name
from .messages import listing, quoted, warn

_SAMPLED_ROWS = 200


def find_table(rows: list[Row], path: Path, header: bool | None) -> pd.DataFrame:
    """The cells as text, under the header's names or else under 0, 1, 2, ..."""
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise InputError(f"{path} is empty.")
    rows = _without_notes(rows, path, header)
    rows = _rectangular(rows, path, header)
    first, body = rows[0], rows[1:]
    if header is None and body and not _is_header(first.cells, [row.cells for row in body[:_SAMPLED_ROWS]]):
        raise InputError(
            f"{path} seems to have no header: line {first.line} holds {listing(first.cells)}. If that is data, "
            "use read_table(header=False) (--no-header, --no-x-header); if it names the columns, "
            "header=True (--header, --x-header)."
        )
    if header is False:
        return pd.DataFrame([row.cells for row in rows], dtype=object)
    if not body:
        raise InputError(f"{path} has a header but no data.")
    if again := [row.line for row in body if row.cells == first.cells and header is None]:
        raise InputError(f"The header of {path} comes again in line {listing(again)}. Remove that line.")
    if unnamed := [k + 1 for k, name in enumerate(first.cells) if k and not name]:
        filled = next(row for row in body if row.cells[unnamed[0] - 1])
        raise InputError(
            f"Column {listing(unnamed)} of {path} has no name in line {first.line}, but line {filled.line} has "
            f"{quoted(filled.cells[unnamed[0] - 1])} there. Name the column, or remove it."
        )
    return pd.DataFrame([row.cells for row in body], columns=first.cells, dtype=object)


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _without_notes(rows: list[Row], path: Path, header: bool | None) -> list[Row]:
    """Drop the titles above the table, and the comments within and below it."""
    usual = Counter(map(_filled, rows[len(rows) // 2 :])).most_common(1)[0][0]

    def is_comment(row: Row) -> bool:
        return row.cells[0].startswith("#") and _filled(row) < usual and not any(map(is_number, row.cells))

    def is_title(row: Row, below: Row) -> bool:
        if header is False:
            return _filled(row) == 1 < usual and any(map(is_word, row.cells))
        # Only names, or another title, follow a title. So a short header is never taken for one.
        above_names = _filled(below) < usual or 2 * sum(map(is_word, below.cells)) > _filled(below)
        lone = _filled(row) == 1 and usual > 2
        return lone or (_filled(row) < usual and above_names and not _is_like(below, rows[-1]))

    rows = [row for row in rows if not is_comment(row)]
    start = 0
    while start < len(rows) - 2 and is_title(rows[start], rows[start + 1]):
        start += 1
    end = len(rows)
    while end > start + 2 and usual > 1 and _is_footnote(rows[end - 1]):
        end -= 1
    if end < len(rows):
        warn(
            f"Skipped the note below the table in {path}, line {rows[end].line}: {quoted(rows[end].cells[0])}."
        )
    return rows[start:end]


def _is_like(row: Row, other: Row) -> bool:
    """Whether both rows hold numbers, and in the same places."""
    numbers = [*map(is_number, row.cells)]
    return any(numbers) and numbers == [*map(is_number, other.cells)]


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


def _is_header(names: list[str], body: list[list[str]]) -> bool:
    columns = list(zip(names, zip(*body, strict=True), strict=True))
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
    distinct = len({name for name, _ in numeric if name.isdigit()}) == len(numeric)
    return distinct and len(numeric) > 1 and whole < len(numeric) * len(body) / 100
