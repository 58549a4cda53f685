"""Reading a table of points, in any format."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

from hmle.errors import InputError
from hmle.io import formats
from hmle.io.formats.base import Request
from hmle.io.points import with_geometry_column
from hmle.io.source import Source
from hmle.io.table import Table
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
    layer: str | None = None,
    date_format: str | None = None,
    memory_limit: float | str | None = None,
) -> Table:
    """Read delimited text, a workbook, Parquet, .npy or a vector file. The content tells the format.

    Parameters
    ----------
    path : path
        It may be packed by gzip, xz, bzip2 or zip.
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
    layer : str, optional
        The layer of a vector file; needed when several hold points.
    date_format : str, optional
        A pattern such as "%d/%m/%Y", for dates whose order the file leaves open.
    memory_limit : float or str, optional
        Bytes, or text such as "4GB". A file that would take more is refused from its size.

    Returns
    -------
    Table

    Examples
    --------
    >>> hmle.io.write_table("soil.csv", {"x": [0, 1], "y": [5, 3], "soil": ["clay", "sand"]})
    >>> table = read_table("soil.csv")
    >>> len(table), table.kind("soil")
    (2, 'category')
    """
    if header_row is not None and (not isinstance(header_row, Integral) or header_row < 0):
        raise InputError(f"header_row must be a line's number, or 0 for none, not {header_row!r}")
    codes = tuple(
        map(str, missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing])
    )
    request = text_request(delimiter, decimal, encoding, sheet=sheet, layer=layer, date_format=date_format)
    request = request._replace(header_row=header_row, sheet=sheet, layer=layer, missing=codes)
    table = formats.read(Source(path, memory_limit), request, "read_table")
    table = replace(table, decimal=decimal, missing=table.missing + codes, date_format=date_format)
    return with_geometry_column(table)


def text_request(delimiter: Any, decimal: Any, encoding: Any, **names: Any) -> Request:
    """The options that tables and matrices share, checked. So are any other `names`, to be text."""
    for keyword, value in (names | {"delimiter": delimiter, "encoding": encoding}).items():
        if not isinstance(value, str | None):
            raise InputError(f"{keyword}= must be text, not {value!r}")
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"the delimiter must be one character, 'tab' or 'space', not {delimiter!r}")
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    return Request(delimiter, decimal, encoding)
