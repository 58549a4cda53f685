"""Excel workbooks."""

import io
import math
import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from hmle.errors import InputError
from hmle.io.formats.base import Format, Request, Rows, make_table
from hmle.io.formats.delimited import plain_rows
from hmle.io.header import find_layout
from hmle.io.layout import Row, mostly_numbers
from hmle.io.numerals import is_missing
from hmle.io.source import Source
from hmle.io.table import Formula, Table
from hmle.names import fold

_MOST_ROWS = 1_048_575
_LAST_ROW = "last_row_of_data"  # a name for its first cell, which Excel moves when rows are inserted
_COST = 4  # bytes of memory for each byte of a sheet's XML


def _read(source: Source, request: Request) -> Table:
    from openpyxl import load_workbook

    content = source.read(_COST)
    book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    title, rows = _choose_sheet(book, source.name, request.sheet)
    if any(None in row.cells for row in rows):
        rows = _with_formulas(rows, load_workbook(io.BytesIO(content), read_only=True)[title])
    # A sheet's cells cannot slip sideways, so a wider row only has a note beside the table.
    width = max((len(row.cells) for row in rows), default=0)
    rows = [Row(row.line, (*row.cells, *[None] * (width - len(row.cells)))) for row in rows]
    if rows and rows[-1].line == _last_data_line(book, title):
        rows[-1] = rows[-1]._replace(vouched=True)
    return make_table(source, *find_layout(rows, source.name, request.header_row))


def _last_data_line(book: Any, title: str) -> int | None:
    """In a sheet that hmle wrote, so that a last row labelled Total is not taken for one."""
    named = book.defined_names.get(_LAST_ROW)
    found = re.fullmatch(rf"{re.escape(title)}!\$A\$(\d+)", named.attr_text) if named else None
    return int(found[1]) if found else None


def _choose_sheet(book: Any, source: str, sheet: str | None) -> tuple[str, list[Row]]:
    sheets = {}
    for page in book.worksheets:
        if fold(page.title) == fold(sheet) if sheet else page.sheet_state == "visible":
            page.reset_dimensions()  # some programs state a wrong size
            rows = enumerate(page.iter_rows(values_only=True), 1)
            sheets[page.title] = [
                Row(i, row) for i, row in rows if any(str(c or "").strip() or c == 0 for c in row)
            ]
    if not sheets:
        titles = ", ".join(page.title for page in book.worksheets)
        raise InputError(f"{source} has no sheet {sheet!r}; its sheets are {titles}")
    tables = [title for title, rows in sheets.items() if sum(mostly_numbers(r.cells) for r in rows[:100]) > 2]
    if len(tables) > 1:
        raise InputError(f"{source} has numbers on the sheets {', '.join(tables)}; choose one with sheet=")
    title = tables[0] if tables else max(sheets, key=lambda title: len(sheets[title]))
    return title, sheets[title]


def _with_formulas(rows: list[Row], page: Any) -> list[Row]:
    """Mark the formulas of each column that has no saved result, as programs other than Excel leave them."""
    page.reset_dimensions()
    saved = {row.line: list(row.cells) for row in rows}
    formulas: dict[tuple[int, int], str] = {}
    for line, cells in enumerate(page.iter_rows(), 1):
        formulas |= {(line, k): cell.value for k, cell in enumerate(cells) if cell.data_type == "f"}
    # A saved formula may well give an empty text.
    computed = {k for line, k in formulas if line in saved and saved[line][k] is not None}
    for (line, k), formula in formulas.items():
        if k not in computed and line in saved:
            saved[line][k] = Formula(formula)
    return [Row(line, tuple(cells)) for line, cells in saved.items()]


def _check(_: Path, shape: tuple[int, ...]) -> None:
    if (rows := math.prod(shape)) > _MOST_ROWS:
        raise InputError(f"{rows:,} rows are past Excel's limit of {_MOST_ROWS:,}; write CSV or Parquet")


def _write(path: Path, rows: Rows) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, KNOWN_TYPES, WriteOnlyCell
    from openpyxl.workbook.defined_name import DefinedName

    book, columns = Workbook(write_only=True), rows.columns
    sheet = book.create_sheet("hmle")
    last_line = 1 + len(next(iter(columns.values())))
    book.defined_names[_LAST_ROW] = DefinedName(_LAST_ROW, attr_text=f"hmle!$A${last_line}")

    def convert(content: Any) -> Any:
        if not isinstance(content, str) and is_missing(content):
            return None
        zoned = isinstance(content, datetime) and content.tzinfo is not None
        if isinstance(content, KNOWN_TYPES) and not isinstance(content, str | bytes) and not zoned:
            return content
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(content)))
        cell.data_type = "s"
        return cell

    # Excel keeps 15 digits of a number.
    long = [
        name for name, cells in columns.items() if cells.dtype.kind in "iu" and (np.abs(cells) >= 1e15).any()
    ]
    # In memory, as the library leaves a file that it could not finish open.
    packed = io.BytesIO()
    try:
        sheet.append([convert(name) for name in columns])
        for row in plain_rows({**columns, **{name: columns[name].astype(str) for name in long}}, convert):
            sheet.append(row)
        book.save(packed)
    except BaseException:
        # The sheet's own scratch file would fail once more, aloud, when it is collected.
        for stream in (sheet._rows, sheet._writer):
            with suppress(Exception):
                stream.close()
        raise
    path.write_bytes(packed.getbuffer())


FORMAT = Format(
    "an Excel workbook",
    lambda source: source.members,
    (".xlsx",),
    _read,
    write_table=_write,
    extra="excel",
    read_needs=("openpyxl",),
    write_needs=("openpyxl",),
    choices=("sheet",),
    check=_check,
)
