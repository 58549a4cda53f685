"""Tables in Excel, Parquet and NumPy files."""

import io
from collections.abc import Sequence

import numpy as np

from hmle.errors import HmleError, InputError, require
from hmle.io.header import Layout, find_layout
from hmle.io.layout import Row, mostly_numbers
from hmle.io.names import fold

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as .xlsx or CSV",
    b"\x89HDF": "a NetCDF or HDF5 file, not a table of points; `hmle whittle` reads grids",
    b"CDF\x01": "a NetCDF file, not a table of points; `hmle whittle` reads grids",
    b"CDF\x02": "a NetCDF file, not a table of points; `hmle whittle` reads grids",
    b"II*\0": "a TIFF file, not a table of points; `hmle whittle` reads grids",
    b"MATLAB ": "a MATLAB file, not a table of points; `hmle whittle` reads grids",
}


def is_binary(content: bytes) -> bool:
    """Whether the content begins as one of the known binary formats does."""
    return content.startswith((b"PK\x03\x04", b"PAR1", b"\x93NUMPY", *_OTHER_FORMATS))


def read_binary(content: bytes, source: str, sheet: str | None, header_row: int | None) -> Layout:
    """The table in a binary file."""
    for magic, kind in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise InputError(f"{source} is {kind}")
    try:
        if content.startswith(b"PK"):
            return find_layout(_read_sheet(content, source, sheet), source, header_row)
        names, columns = _read_parquet(content) if content.startswith(b"PAR1") else _read_npy(content, source)
    except (HmleError, Warning):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(
            f"{source} is damaged, or is not an .xlsx, Parquet or .npy table: {error}"
        ) from error
    return Layout(names, columns, np.arange(1, len(columns[0]) + 1 if columns else 1))


def _read_sheet(content: bytes, source: str, sheet: str | None) -> list[Row]:
    book = require("openpyxl", "excel").load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    titles = [page.title for page in book.worksheets]
    sheets = {}
    for page in book.worksheets:
        if fold(page.title) == fold(sheet) if sheet else page.sheet_state == "visible":
            page.reset_dimensions()  # some programs state a wrong size
            rows = enumerate(page.iter_rows(values_only=True), 1)
            sheets[page.title] = [
                Row(i, row) for i, row in rows if any(str(c or "").strip() or c == 0 for c in row)
            ]
    if not sheets:
        raise InputError(f"{source} has no sheet {sheet!r}; its sheets are {', '.join(titles)}")
    tables = [title for title, rows in sheets.items() if sum(mostly_numbers(r.cells) for r in rows[:100]) > 2]
    if len(tables) > 1:
        raise InputError(f"{source} has numbers on the sheets {', '.join(tables)}; choose one with --sheet")
    return sheets[tables[0]] if tables else max(sheets.values(), key=len)


def _read_parquet(content: bytes) -> tuple[list[str], list[np.ndarray]]:
    table = require("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(content)).read()
    columns = []
    for column in table.columns:
        cells = column.to_numpy()
        # NumPy would round whole numbers with gaps to floats, and drop time zones.
        if cells.dtype.kind not in "fiub" or (column.null_count and "int" in str(column.type)):
            cells = np.fromiter(column.to_pylist(), object, len(column))
        columns.append(cells)
    return ["" if name.startswith("__index_level_") else name for name in table.column_names], columns


def _read_npy(content: bytes, source: str) -> tuple[Sequence[str] | None, list[np.ndarray]]:
    array = np.load(io.BytesIO(content), allow_pickle=False)
    if array.dtype.names and array.ndim == 1:
        fields = [array[name] for name in array.dtype.names]
        return array.dtype.names, [
            f.astype(str).astype(object) if f.dtype.kind in "SU" else f for f in fields
        ]
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiu":
        raise InputError(
            f"{source} holds a {array.dtype} array of shape {array.shape}; a table has one row of "
            "real numbers for each site"
        )
    return None, [array] if array.ndim == 1 else list(array.T)
