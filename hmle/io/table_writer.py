"""Writing tables, so that text stays text in a spreadsheet."""

import csv
import gzip
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.errors import InputError, require
from hmle.io.names import is_label
from hmle.io.numerals import is_missing, is_number
from hmle.io.table import Table
from hmle.runtime.files import PathLike, atomic_path, output_format
from hmle.runtime.threads import spans

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t", ".csv.gz": ",", ".tsv.gz": "\t", ".txt.gz": "\t"}
TABLE_FORMATS = (*_DELIMITERS, ".xlsx", ".parquet", ".npy")
_EXCEL_ROWS = 1_048_575
_CHUNK = 50_000
_CODE = re.compile(r"\s*(0\d+|\d{16,})\s*")  # digits that a number would not keep


def check_table_output(path: PathLike, rows: int = 0) -> str:
    """Refuse an unknown format, one whose library is missing, or one too small. Returns the ending."""
    ending = output_format(path, TABLE_FORMATS, "a table")
    if ending == ".parquet":
        require("pyarrow.parquet", "parquet")
    if ending == ".xlsx":
        require("openpyxl", "excel")
        if rows > _EXCEL_ROWS:
            raise InputError(f"{rows:,} rows are past Excel's limit of {_EXCEL_ROWS:,}; write CSV or Parquet")
    return ending


def write_table(path: PathLike, columns: Mapping[str, ArrayLike]) -> None:
    """Write columns atomically as .csv, .tsv or .txt (each also .gz), .xlsx, .parquet or .npy.

    In delimited text, a cell that a spreadsheet would run as a formula gets a leading apostrophe.

    Parameters
    ----------
    path : path
    columns : mapping of str to array
        Of equal lengths; a DataFrame will do. NaN is written as an empty cell.
    """
    arrays = {str(name): np.asarray(columns[name]) for name in columns}
    shapes = {array.shape for array in arrays.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
        raise InputError("a table needs one or more flat columns of one length")
    ending = check_table_output(path, shape[0])
    with atomic_path(path) as temporary:
        if ending in _DELIMITERS:
            # Without the mark, Excel reads UTF-8 as a legacy code page.
            encoding = "utf-8" if _is_ascii(arrays) else "utf-8-sig"
            opener: Any = gzip.open if ending.endswith(".gz") else open
            with opener(temporary, "wt", encoding=encoding, newline="") as file:
                write_delimited(file, arrays, _DELIMITERS[ending])
        else:
            {".xlsx": _write_excel, ".parquet": _write_parquet, ".npy": _write_npy}[ending](temporary, arrays)


def write_delimited(file: IO[str], columns: Mapping[str, np.ndarray], delimiter: str = ",") -> None:
    """Write columns to an open text file, with numbers to full precision."""
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows(_rows(columns, _inert))


def carried_columns(table: Table, path: PathLike | None) -> dict[str, np.ndarray]:
    """A table's columns, to be written again to this path; None stands for delimited text.

    Delimited text keeps each cell's spelling, but for decimal commas. Typed formats get numbers where
    nothing is lost by that.
    """
    typed = path is not None and check_table_output(path) not in _DELIMITERS
    columns = dict(table.columns)
    for name in table.numeric_columns:
        text = [cell for cell in columns[name] if isinstance(cell, str)]
        wanted = typed or any("," in cell for cell in text)
        if text and wanted and not is_label(name) and not any(map(_CODE.fullmatch, text)):
            with suppress(InputError):
                columns[name] = table.parse(name)
    return columns


def _rows(columns: Mapping[str, np.ndarray], convert: Any) -> Iterator[tuple[Any, ...]]:
    for part in spans(len(next(iter(columns.values()))), _CHUNK):
        chunks = [cells[part] for cells in columns.values()]
        plain = [chunk.dtype.kind in "fiu" and not np.isnan(chunk).any() for chunk in chunks]
        lists = [c.tolist() if ok else map(convert, c.tolist()) for c, ok in zip(chunks, plain, strict=True)]
        yield from zip(*lists, strict=True)


def _is_ascii(columns: Mapping[str, np.ndarray]) -> bool:
    texts = (cells for cells in columns.values() if cells.dtype.kind in "OU")
    return all("".join(map(str, cells)).isascii() for cells in (columns, *texts))


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str):
        return None if is_missing(cell) else cell
    formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not is_number(cell) and not is_missing(cell)
    return "'" + cell if formula else cell


def _write_excel(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, KNOWN_TYPES, WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("hmle")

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
        name for name, cells in columns.items() if cells.dtype.kind in "iu" and (abs(cells) >= 1e15).any()
    ]
    sheet.append([convert(name) for name in columns])
    for row in _rows({**columns, **{name: columns[name].astype(str) for name in long}}, convert):
        sheet.append(row)
    book.save(path)


def _write_parquet(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    import pyarrow
    import pyarrow.parquet

    def convert(cells: np.ndarray) -> Any:
        try:
            return pyarrow.array(cells, from_pandas=True)
        except (pyarrow.ArrowException, OverflowError):  # a spreadsheet column may mix numbers and text
            return pyarrow.array([None if cell is None else str(cell) for cell in cells])

    pyarrow.parquet.write_table(pyarrow.table({name: convert(c) for name, c in columns.items()}), path)


def _write_npy(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    fields = [cells.astype(str) if cells.dtype == object else cells for cells in columns.values()]
    np.save(path, np.rec.fromarrays(fields, names=list(columns)), allow_pickle=False)  # type: ignore[call-overload]
