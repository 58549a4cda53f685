"""Delimited text: a table, or a matrix with a number in each cell."""

import gzip
import re
from collections.abc import Iterator, Mapping
from datetime import date
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from hmle.geometry.grid import Grid
from hmle.io.escapes import as_field, in_quotes, unescaped
from hmle.io.formats.base import Format, Request, Rows, make_table
from hmle.io.formats.bulk import read_bulk
from hmle.io.formats.matrix import parse_matrix
from hmle.io.header import find_layout, looks_like_remark
from hmle.io.layout import split_text
from hmle.io.numerals import is_missing
from hmle.io.source import Source
from hmle.io.table import Table
from hmle.io.text import decode
from hmle.runtime.threads import spans

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_CHUNK = 50_000
_BYTES_PER_CELL = 110  # as a Python string, with its places in a row and in a column


def text_cost(source: Source) -> float:
    """The bytes of memory that each byte of a text takes once it is cut into cells."""
    return 6 + _BYTES_PER_CELL * len(re.findall(r"[^\s,;|]+", source.start)) / len(source.head)


def _text(source: Source, request: Request) -> str:
    return decode(source.read(text_cost(source)), source.name, request.encoding)


def _read_table(source: Source, request: Request) -> Table:
    if (table := read_bulk(source, request)) is not None:
        return table
    return parse_table(_text(source, request), source, request)


def parse_table(text: str, source: Source, request: Request) -> Table:
    """The table in some delimited text."""
    rows, delimiter = split_text(text, source.name, request.delimiter)
    header, columns, lines = find_layout(rows, source.name, request.header_row, by_blanks=delimiter == " ")
    if "'" in text:
        header, columns = header and list(unescaped(header)), list(map(unescaped, columns))
    return make_table(source, header, columns, lines)


def _read_grid(source: Source, request: Request) -> Grid:
    return parse_matrix(_text(source, request), source.name, request)


def _write(path: Path, rows: Rows) -> None:
    packed = path.suffix == ".gz"
    delimiter = _DELIMITERS[Path(path.stem if packed else path).suffix.lower()]
    # Without the mark, Excel reads UTF-8 as a legacy code page.
    encoding = "utf-8" if _is_ascii(rows.columns) else "utf-8-sig"
    opener: Any = gzip.open if packed else open
    with opener(path, "wt", encoding=encoding, newline="") as file:
        write_delimited(file, rows.columns, delimiter)


def write_delimited(file: IO[str], columns: Mapping[str, np.ndarray], delimiter: str = ",") -> None:
    """Write columns to an open text file, with numbers to full precision and dates as in ISO 8601.

    A last row that could pass for a total or a footnote gets quotation marks around every cell.
    """
    # Not by the csv module, which cannot be told to quote a cell, and leaves a carriage return bare.
    file.write(delimiter.join(map(as_field, columns)) + "\n")
    columns = {name: _without_midnight(cells) for name, cells in columns.items()}
    count, first = len(next(iter(columns.values()))), None
    for number, row in enumerate(plain_rows(columns, _field), 1):
        first = first or row
        if number == count > 1 and looks_like_remark(
            *([str(cell).strip('"') for cell in one] for one in (row, first))
        ):
            row = tuple(cell if str(cell).startswith('"') else in_quotes(str(cell)) for cell in row)
        line = delimiter.join(map(str, row))
        # Readers skip a row in which every cell is empty.
        file.write(line + "\n" if line.strip(delimiter) else f"NA{line}\n")


def plain_rows(columns: Mapping[str, np.ndarray], convert: Any) -> Iterator[tuple[Any, ...]]:
    """The rows as Python's own values. All but plain numbers pass through `convert`."""
    for part in spans(len(next(iter(columns.values()))), _CHUNK):
        chunks = [cells[part] for cells in columns.values()]
        plain = [chunk.dtype.kind in "fiu" and not np.isnan(chunk).any() for chunk in chunks]
        # NumPy would list fine times as integers.
        lists = [(pd.Index(c) if c.dtype.kind in "mM" else c).tolist() for c in chunks]
        yield from zip(
            *(c if ok else map(convert, c) for c, ok in zip(lists, plain, strict=True)), strict=True
        )


def _without_midnight(cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind != "M" or not np.array_equal(days := cells.astype("M8[D]"), cells, equal_nan=True):
        return cells
    return days.astype(object)


def _is_ascii(columns: Mapping[str, np.ndarray]) -> bool:
    texts = (cells for cells in columns.values() if cells.dtype.kind in "OU")
    return all("".join(map(str, cells)).isascii() for cells in (columns, *texts))


def _field(cell: Any) -> str:
    if not isinstance(cell, str) and is_missing(cell):
        return ""
    if isinstance(cell, float):
        return str(cell)
    return cell.isoformat() if isinstance(cell, date) else as_field(str(cell))


FORMAT = Format(
    "delimited text",
    lambda source: source.start,
    tuple(suffix + packing for packing in ("", ".gz") for suffix in _DELIMITERS),
    _read_table,
    _read_grid,
    _write,
    typed=False,
)
