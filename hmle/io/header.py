"""Finding the table in a sheet of cells: its header and its rows."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hmle.errors import InputError, warn
from hmle.io.dates import is_date
from hmle.io.layout import SAMPLE_LINES, Row, column_names, mostly_numbers
from hmle.io.numerals import is_censored, is_missing, is_number, split_limit
from hmle.names import fold, role

_TOTALS = {"total", "totals", "grand total", "subtotal", "sum", "summe", "mean", "average", "median"}

Remark = Callable[[str], None]


class TableText(NamedTuple):
    header: Sequence[str] | None
    columns: list[np.ndarray]
    lines: np.ndarray


def find_layout(
    rows: list[Row], source: str, header_row: int | None, *, by_blanks: bool = False, remark: Remark = warn
) -> TableText:
    """Tell the header and the data from titles, units, comments and footnotes."""
    rows = _with_comments_recut([row for row in rows if not _is_furniture(row)])
    if not rows:
        raise InputError(f"{source} is empty")
    if header_row is None:
        header, body = _find_header(rows, source, remark)
    else:
        header = next((row for row in rows if row.line == header_row), None)
        body = [row for row in rows if row.line > header_row]
        if header is None and header_row != 0:
            raise InputError(f"header_row={header_row} names a line of {source} that is empty")
    names = None if header is None else column_names(header.cells)
    body = _without_remarks(body, header, source, remark)
    usual = Counter(len(row.cells) for row in body[:SAMPLE_LINES]).most_common(1)[0][0] if body else 0
    if names and usual == len(names) + 1 and _has_row_names(body):
        names = ["", *names]
    width = usual if names is None else len(names)
    cells = np.array([_fitted(row, width, source, by_blanks) for row in body], object)
    return TableText(
        names, list(cells.reshape(len(body), width).T), np.array([row.line for row in body], int)
    )


def _with_comments_recut(rows: list[Row]) -> list[Row]:
    """A header in a comment may have another delimiter than the data, as "# x, y, z" above blanks has."""
    top = next((k for k, row in enumerate(rows[:SAMPLE_LINES]) if not _is_comment(row)), 0)
    for k, row in enumerate(rows[:top]):
        text = " ".join(map(str, row.cells)).lstrip("# ")
        names = re.split(r"\s*[,;]\s*" if re.search("[,;]", text) else r"\s+", text)
        is_miscut = len(row.cells) == 1 or any(str(cell).endswith((",", ";")) for cell in row.cells)
        if is_miscut and len(names) == len(rows[top].cells) > 1:
            rows[k] = row._replace(cells=(f"# {names[0]}", *names[1:]))
    return rows


def _find_header(rows: list[Row], source: str, remark: Remark) -> tuple[Row | None, list[Row]]:
    sample = rows[:SAMPLE_LINES]
    numeric = _numeric_positions(sample)
    top = next((i for i, row in enumerate(sample) if _is_data(row, numeric)), len(sample))
    named = [i for i, row in enumerate(sample) if _names_coordinates(row, numeric)]
    width = max(numeric, default=0) + 1
    wide = [i for i in range(top) if _could_be_header(rows[i], numeric)]
    if named:
        at = next((i for i in reversed(named) if i < top), named[0])
        top = next((i for i in range(at + 1, len(sample)) if _is_data(rows[i], numeric)), at + 1)
    elif wide:
        at = wide[-1] if numeric else wide[0]
    elif len(rows) > 1 and _counts_columns(rows[top:], width):
        remark(f"{source}: the first row, 0, 1, 2…, was read as a header. If it is data, set header_row=0.")
        return rows[top], rows[top + 1 :]
    else:
        if top and not _is_comment(rows[top - 1]):
            remark(
                f"{source}: line {rows[top - 1].line} does not name each column, so it was read as a title."
            )
        return None, rows[top:]
    # A row of units may lie between the header and the data.
    between = [row for row in rows[at + 1 : top] if not numeric or not _is_wordy(row, numeric)]
    return rows[at], between + rows[max(top, at + 1) :]


def _numeric_positions(sample: list[Row]) -> list[int]:
    """The columns that hold more numbers than words, judged below any likely title."""
    rows = [row for row in sample if any(map(is_number, row.cells)) and not _is_comment(row)]
    rows = rows or [row for row in sample if any(map(is_number, row.cells))]
    columns = itertools.zip_longest(*(row.cells for row in rows[len(rows) // 2 :]))
    return [j for j, cells in enumerate(columns) if mostly_numbers(cells)]


def _picked(cells: Sequence[Any], positions: list[int]) -> list[Any]:
    return [cells[j] for j in positions if j < len(cells)]


def _is_value(cell: Any) -> bool:
    """A number, a date, or a limit such as <0.5; but not ND, which also names an element."""
    is_limit = is_censored(cell) and (not cell.strip()[0].isalpha() or split_limit(cell) is not None)
    return is_number(cell) or is_date(cell) or is_limit


def _is_data(row: Row, numeric: list[int]) -> bool:
    cells = _picked(row.cells, numeric)
    numbers, gaps = sum(map(_is_value, cells)), sum(map(is_missing, cells))
    if _is_comment(row) and 0 in numeric:
        return False
    return 2 * numbers > len(numeric) or (numbers > 0 and numbers + gaps == len(numeric))


def _is_wordy(row: Row, numeric: list[int]) -> bool:
    cells = _picked(row.cells, numeric)
    return not any(map(is_number, cells)) and not all(map(is_missing, cells))


def _names_coordinates(row: Row, numeric: list[int]) -> bool:
    # degrees_east is a unit, in the row that NOAA's ERDDAP puts under the names.
    roles = {role(name) for name in column_names(row.cells) if not name.startswith("degrees_")} - {None}
    return len(roles) >= 2 and not _is_comment(row) and (not numeric or _could_be_header(row, numeric, True))


def _could_be_header(row: Row, numeric: list[int], named: bool = False) -> bool:
    """Whether nearly every column of numbers has a name. The index column of pandas and R has none."""
    names = column_names(row.cells)
    if _is_comment(row) and not any(map(role, names)):
        return False
    words = [name for name in _picked(names, numeric) if not is_missing(name)]
    if numeric and all(map(_is_value, words)):
        return False
    if named:
        return sum(role(word) is not None for word in words) >= min(2, len(numeric) - 1)
    return len(words) >= max(len(numeric) - 1, min(len(numeric), 2))


def _counts_columns(rows: list[Row], width: int) -> bool:
    """Whether the first row is the 0, 1, 2 that pandas writes above an array of fractions."""
    if width < 2 or not rows or list(rows[0].cells) != [str(j) for j in range(width)]:
        return False
    return all("." in str(cell) for row in rows[1:10] for cell in row.cells)


def _is_furniture(row: Row) -> bool:
    """The start of a segment in GMT, the widths under the header of a USGS file, or a ruled line."""
    first = row.cells[0]
    if not isinstance(first, str) or (first[-1:].isdigit() and not first.startswith(">")):
        return False
    if len(row.cells) > 1 and all(
        re.fullmatch(r"\d+[sdnSDN]|[-=]{3,}", str(cell).strip()) for cell in row.cells
    ):
        return True
    return first.startswith(">") and not is_censored(first) and not row.quoted


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    if not (isinstance(first, str) and first.startswith("#")) or is_missing(first):
        return False
    # A spreadsheet quotes a comment that holds a comma, but leaves the rest of its row empty.
    return not (row.quoted and any(row.cells[1:]))


def _without_remarks(body: list[Row], header: Row | None, source: str, remark: Remark) -> list[Row]:
    """Drop comments, repeats of the header and footnotes."""
    comments = [row for row in body if _is_comment(row)]
    numbered = [row for row in comments if any(map(is_number, row.cells[1:]))]
    # Where most rows begin with #, it is part of an identifier.
    kept = {row.line for row in numbered} if 2 * len(numbered) > len(body) else set()
    dropped = {row.line for row in comments} - kept
    if numbered and not kept:
        remark(
            f"{source}: {len(numbered):,} rows that begin with # were skipped, the first on line "
            f"{numbered[0].line}."
        )
    body = [row for row in body if row.line not in dropped and not (header and row.cells == header.cells)]
    while len(body) > 1 and looks_like_remark(body[-1].cells, body[0].cells):
        quotes_every_cell = body[0].vouched and (header or body[0]).vouched
        if body[-1].vouched and not quotes_every_cell:
            break
        remark(f"{source}: line {body.pop().line} was skipped as a footnote or a total.")
    return body


def looks_like_remark(last: Sequence[Any], first: Sequence[Any]) -> bool:
    """Whether a table's last row may be a footnote or a total, given its first."""
    numeric = [j for j, cell in enumerate(first) if is_number(cell)]
    is_alone = len(last) == 1 < len(first) and not is_number(last[0])
    return _is_wordy(Row(0, last), numeric) or is_alone or is_total(last)


def is_total(cells: Sequence[Any]) -> bool:
    """Whether a row is labelled as a sum or a mean of those above it."""
    label = next((str(cell) for cell in cells if not is_missing(cell)), "")
    return fold(label) in _TOTALS


def _has_row_names(body: list[Row]) -> bool:
    """R writes 1, 2, 3… or labels in a first column that the header leaves out."""
    labels = [row.cells[0] for row in body]
    if all(is_missing(row.cells[-1]) for row in body):
        return False
    # The numbers of a subset's rows have gaps, and only their quotation marks tell them from data.
    if body[0].quoted and all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels):
        return True
    return labels == [str(i + 1) for i in range(len(body))] or not any(map(is_number, labels))


def _fitted(row: Row, width: int, source: str, by_blanks: bool) -> Sequence[Any]:
    """The row at the table's width. Without delimiters, nothing tells which cell of a short row is gone."""
    count = len(row.cells)
    if count == width:
        return row.cells
    if (count < width and by_blanks) or any(str(cell or "").strip() for cell in row.cells[width:]):
        raise InputError(
            f"{source}, line {row.line}: {count} cells where the table has {width} columns. "
            "Mend the line, or set delimiter= or header_row="
        )
    return (*row.cells, *[""] * width)[:width]
