"""One reader for every table: delimited text, Excel, Parquet and NumPy files."""

from collections.abc import Iterable, Sequence

import numpy as np

from hmle.errors import InputError
from hmle.io.binary_tables import is_binary, read_binary
from hmle.io.header import find_layout
from hmle.io.layout import split_text
from hmle.io.numerals import is_missing
from hmle.io.table import Table
from hmle.io.text import decode, read_bytes
from hmle.runtime.files import PathLike

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_table(
    path: PathLike,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    missing: Iterable[str | float] = (),
) -> Table:
    """Read delimited text, .xlsx, Parquet or .npy, gzipped or not. The content tells the format.

    Parameters
    ----------
    path : path
    delimiter : str, optional
        One character, "tab" or "space". Like the next three, it is found from the file by default.
    decimal : {".", ","}, optional
    encoding : str, optional
    header_row : int, optional
        The line with the column names, counted from 1; 0 if there is none.
    sheet : str, optional
        The sheet of a workbook; needed when several hold numbers.
    missing : sequence of str or float
        Codes for a missing value, beside empty cells and words such as NA.

    Returns
    -------
    Table
    """
    source, content = str(path), read_bytes(path)
    delimiter = _DELIMITER_NAMES.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"the delimiter must be one character, 'tab' or 'space', not {delimiter!r}")
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    if is_binary(content):
        names, columns, lines = read_binary(content, source, sheet, header_row)
    else:
        rows, delimiter = split_text(decode(content, source, encoding), source, delimiter)
        names, columns, lines = find_layout(rows, source, header_row, by_blanks=delimiter == " ")
    codes = (missing,) if isinstance(missing, str | int | float) else missing
    return Table(source, _named(names, columns), lines, names is not None, decimal, tuple(map(str, codes)))


def _named(names: Sequence[str] | None, columns: list[np.ndarray]) -> dict[str, np.ndarray]:
    """Give every column a name of its own, and drop those with neither a name nor content."""
    named: dict[str, np.ndarray] = {}
    for number, cells in enumerate(columns, 1):
        name = "" if names is None else names[number - 1]
        if not name and len(cells) and all(map(is_missing, cells)):
            continue
        name = name or (f"column{number}" if names is None else f"unnamed_{number}")
        while name in named:
            name += f" ({number})"
        named[name] = cells
    return named
