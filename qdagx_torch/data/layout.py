"""Finding the table among a file's rows: titles, the header, empty rows and columns."""

import re
from collections import Counter
from itertools import zip_longest
from pathlib import Path

import pandas as pd

from .._errors import InputError
from .cells import is_missing, is_number, is_text, is_word
from .files import Row
from .ids import is_id_name
from .messages import listing, quoted, warn

_SAMPLED_ROWS = 200


def find_table(rows: list[Row], path: Path, header: bool | None, transposed: bool) -> pd.DataFrame:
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
