"""Finding the table in a file's rows: its header, and the titles, comments and footnotes around it."""

import re
from collections.abc import Iterable
from functools import partial
from itertools import chain, dropwhile, zip_longest
from pathlib import Path
from statistics import mode

import pandas as pd

from .._errors import InputError
from .cells import as_text, is_limit, is_missing, is_number, is_text, is_word, marks_shown
from .delimited import Row, Text, join_cells
from .ids import UNNAMED, is_id_name, is_label
from .limits import check_shape
from .matrices import is_matrix_header
from .messages import listing, quoted, warn

# The layout is judged from the top left corner of a file.
_TOP_ROWS = 200
_TOP_COLUMNS = 200


def top_rows(text: Text, start: int = 0) -> list[Row]:
    """The first rows, however many comments are among them. Of a very wide table, a dozen."""
    rows, count, cells = [], 0, 0
    for row in text.rows(start):
        rows.append(row)
        count, cells = count + (not row.cells[0].startswith("#")), cells + len(row.cells)
        if count == _TOP_ROWS or (count > 12 and cells > _TOP_ROWS * _TOP_COLUMNS):
            break
    if not rows:
        raise InputError(f"{text.path} is empty.")
    return rows


def table_top(rows: list[Row], path: Path, header: bool | None, transposed: bool) -> list[Row]:
    """The header, if there is one, and the first rows of data."""
    usual = _usual_fill(rows)
    rows = [row for row in rows if not _is_comment(row, usual)]
    if header is False:
        return [*dropwhile(lambda row: row.filled < min(2, usual) and not _has_number(row), rows)]
    rows = rows[_header_position(rows, usual, insisted=header is True) :]
    if len(rows) == 1:
        raise InputError(f"{path} has one row, so it lacks the header or the data.")
    rows = with_corner(rows)
    if header is None and not _is_header(rows):
        raise InputError(
            f"{path} seems to have no header: line {rows[0].line} holds {listing(rows[0].cells)}. "
            "If that is data, use read_table(header=False) (--no-header, --no-x-header); "
            "if it names the columns, header=True (--header, --x-header)."
        )
    if not (transposed or is_matrix_header(rows[0].cells)):
        _refuse_units(rows, path)
    return rows


def with_corner(rows: list[Row]) -> list[Row]:
    """The rows with an empty cell above the row names, which R's write.table leaves out."""
    first, body = rows[0], rows[1:]
    width = mode(len(row.cells) for row in body)
    if width == len(first.cells) + 1 and any(row.cells[-1] for row in body if len(row.cells) == width):
        names = [row.cells[0] for row in body]
        if is_text(names) or (all(map(str.isdigit, names)) and len(set(names)) == len(names)):
            return [first._replace(cells=["", *first.cells]), *body]
    return rows


def read_body(
    text: Text, top: list[Row], header: bool, decimal: str | None, id_column: object, spelled: bool = False
) -> tuple[pd.DataFrame, set[str]]:
    """The table that begins with `top`, and the decimal marks that its first cells show.

    Columns of plain numbers are parsed. Those that may be labels stay text, as do all if `spelled`.
    """
    first, body = top[0], top[header:]
    width = len(first.cells)
    check_shape(len(text) - first.end, width - 1, text.path)
    marks = marks_shown(cell for row in body[:20] for cell in row.cells[:_TOP_COLUMNS])
    shown = {*marks} & {".", ","}
    doubtful = decimal is None and len(shown) != 1 and (marks or text.separator == ";")
    columns = [*zip(first.cells, _columns(body), strict=False)]
    kept = [k for k, (name, cells) in enumerate(columns) if name or any(cells)]
    labels = [
        k
        for place, k in enumerate(kept)
        if _may_be_labels(*columns[k], leading=place == 0) or id_column in (place, first.cells[k])
    ]
    parse = partial(
        text.parse, _data(text, top, header), width, decimal=decimal or min(shown or "."), missing=not spelled
    )
    # pandas is twice as quick with words if it is left to find them. It may then take 007 or TRUE for values.
    words = [k for k in labels if is_text(columns[k][1])]
    frame = parse(range(width) if spelled or doubtful else {*labels} - {*words})
    if any(pd.api.types.infer_dtype(frame[k]) != "string" for k in words):
        frame = parse(labels)
    unnamed = [k for k, name in enumerate(first.cells) if not name]
    frame = frame.drop(columns=[k for k in unnamed if as_text(frame[k]).isna().all()])
    if header and (nameless := frame.columns[1:].intersection(unnamed).tolist()):
        raise InputError(
            f"Column {nameless[0] + 1} of {text.path} has no name in line {first.line}, but holds "
            f"{quoted(as_text(frame[nameless[0]]).dropna().iloc[0])}. Name the column, or remove it."
        )
    frame.columns = [first.cells[k] for k in frame] if header else pd.RangeIndex(frame.shape[1])
    return frame, shown


def _may_be_labels(name: str, cells: tuple[str, ...], leading: bool) -> bool:
    """Whether a column's spelling may matter, as that of 007 or TRUE does."""
    if re.fullmatch(r"[-+.,\deE]*[.,][-+.,\deE]*", "".join(cells)[:200]):
        return False
    return leading or is_id_name(name) or bool(UNNAMED.fullmatch(name)) or is_text(cells) or not any(cells)


def _data(text: Text, top: list[Row], header: bool) -> bytes:
    """Only the rows of data, each of the first row's length."""
    first, start, width = top[0], top[header].line - 1, len(top[0].cells)
    needed = max(k + 1 for k, cell in enumerate(first.cells) if cell)
    usual = _usual_fill(top)

    def checked(row: Row) -> bytes:
        if header and row.cells == first.cells:
            raise InputError(f"The header of {text.path} comes again in line {row.line}. Remove that line.")
        if len(row.cells) < needed or any(row.cells[width:]):
            raise InputError(
                f"Line {row.line} of {text.path} has {len(row.cells)} cells, but line {first.line} has "
                f"{width}. Look for a lost cell, or for a separator or decimal comma inside "
                "a cell that is not in quotes."
            )
        return join_cells((row.cells + [""] * width)[:width], text.separator)

    def is_note(row: Row) -> bool:
        """Whether a row holds only a phrase. A single word may be the ID of an individual without values."""
        return row.filled == 1 < needed and len(row.cells[0].split()) > 2 and row.line > top[header].line

    pieces: list[bytes | memoryview] = []
    notes: list[Row] = []
    content, last = memoryview(text.content), Row(len(text) + 1, 0, [])
    for row in chain(text.irregular_rows(start, width, first if header else None), [last]):
        regular = content[text.starts[start] : text.starts[row.line - 1]]
        is_data = row.filled and not _is_comment(row, usual) and not is_note(row)
        if regular or is_data:  # so the notes that are waiting were no footnotes
            pieces += [*map(checked, notes), regular, checked(row) if is_data else b""]
            notes = []
        if is_note(row) and not _is_comment(row, usual):
            notes.append(row)
        start = row.end
    if notes:
        note = notes[0]
        skipped = f"Skipped the note below the table in {text.path}, line {note.line}"
        warn(f"{skipped}: {quoted(note.cells[0])}.", anonymous=f"{skipped}.")
    return b"".join(pieces)


def _usual_fill(rows: list[Row]) -> int:
    """How many cells a row of data fills, judged by the later rows."""
    return mode(row.filled for row in rows[len(rows) // 2 :])


def _columns(rows: Iterable[Row]) -> list[tuple[str, ...]]:
    return [*zip_longest(*(row.cells for row in rows), fillvalue="")]


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _is_comment(row: Row, usual: int) -> bool:
    return row.cells[0].startswith("#") and row.filled < usual and not _has_number(row)


def _header_position(rows: list[Row], usual: int, insisted: bool) -> int:
    """Which row is the header, given that a row of data fills `usual` cells.

    A title fills fewer, and R's header may fill one fewer.
    """
    marked = next((k for k, row in enumerate(rows) if not row.cells[0].startswith("#")), 0)
    if marked and rows[marked].filled >= usual and _is_header(rows[marked:]):
        return marked  # cBioPortal describes the columns in full rows of comments
    full = next(k for k, row in enumerate(rows) if row.filled >= usual)
    if insisted and not _is_header(rows[full:]):
        # Numbers are no title, so they are the header, though it lacks a corner or a name.
        numbers = [k for k in range(full) if 2 * sum(map(is_number, rows[k].cells)) > max(2, usual - 1)]
        if numbers:
            return numbers[0]
    short = [k for k in range(full) if rows[k].filled == usual - 1 and _is_header(rows[k:])]
    if cornerless := [k for k in short if not rows[k].cells[0] and rows[full].cells[0]]:
        return cornerless[0]
    return short[-1] if short and not _is_header(rows[full:]) else full


def _is_header(rows: list[Row]) -> bool:
    """Whether the first row is unlike those below it. A shorter one lacks its corner, as in R."""
    if len(rows) == 1:
        return False
    if is_matrix_header(rows[0].cells):
        return True
    names, below = rows[0].cells, _columns(rows[1:])
    if len(below) == len(names) + 1 and any(below[-1]):
        names = ["", *names]
    columns = [
        (name, cells) for name, cells in zip(names, below[:_TOP_COLUMNS], strict=False) if name or any(cells)
    ]
    numeric = [(name, cells) for name, cells in columns if not is_text(cells)]
    if not numeric:
        return not any(name in cells for name, cells in columns if name)
    words = sum(is_word(name) or ("%" in name and "%" not in "".join(cells)) for name, cells in numeric)
    measured = sum(is_number(name) and not name.isdigit() and "%" not in name for name, _ in numeric)
    ids = columns[0][1]
    corner = is_id_name(columns[0][0]) or not (columns[0][0] or any(map(is_missing, ids)))
    if measured:  # wavelengths are names only above rows that have labels
        return words > measured or (corner and len(set(ids)) == len(ids) and is_label(ids))
    if words or corner:
        return True
    # Whole numbers, such as gene IDs or pandas' 0, 1, 2, are names if the cells below are nothing like them.
    whole = sum(bool(re.fullmatch(r"-?[0-9]+", cell)) for _, cells in numeric for cell in cells)
    unlike = whole < len(numeric) * (len(rows) - 1) / 100
    if names == [str(k) for k in range(len(names))]:
        return unlike or len(names) > 3
    return unlike and 1 < len({name for name, _ in numeric if name.isdigit()}) == len(numeric)


def _refuse_units(rows: list[Row], path: Path) -> None:
    """Refuse a second row with words, such as units, above the numbers. A stray word under an ID passes."""
    second, below = rows[1], _columns(rows[2:20])
    pairs = [(cell, cells) for cell, cells in zip(second.cells, below, strict=False) if any(cells)]
    above = [
        cell for cell, cells in pairs[:_TOP_COLUMNS] if any(map(is_number, cells)) and not is_text(cells)
    ]
    if not (words := [cell for cell in above if is_word(cell) and not is_limit(cell)]):
        return
    numbers, has_id = (
        sum(map(is_number, above)),
        pairs[0][0].lower().strip("([-])") not in ("", "unit", "units"),
    )
    if (len(above) > 1 and not numbers) if has_id else numbers <= len(words):
        raise InputError(
            f"Line {second.line} of {path} has text where numbers belong, like a row of units or a second "
            f"header: {listing(words)}. Keep one row of names."
        )
