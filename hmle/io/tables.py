"""One reader for every table: delimited text, Excel, Parquet and NumPy files."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hmle.errors import HmleWarning, InputError
from hmle.io.binary_tables import is_binary, read_binary
from hmle.io.header import find_layout
from hmle.io.layout import mostly_numbers, split_text
from hmle.io.names import fold
from hmle.io.numerals import decimal_marks, is_missing, is_number, parse_number, suspected_codes
from hmle.io.text import decode, read_bytes
from hmle.runtime.files import PathLike

_SAMPLE = 500
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of a file as they were written, by column.

    Attributes
    ----------
    source : str
        The file's name.
    columns : dict of str to array
        The cells. Without a header, the names are "column1", "column2" and so on.
    lines : array of int
        Where each row is in the file, counted from 1.
    has_header : bool
    """

    source: str
    columns: dict[str, np.ndarray]
    lines: np.ndarray
    has_header: bool = True
    decimal: str | None = None
    missing: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: str) -> str | None:
        """The column with this name; failing that, in another letter case or spacing; else None."""
        if name in self.columns:
            return name
        matches = [column for column in self.columns if fold(column) == fold(name)]
        return matches[0] if len(matches) == 1 else None

    def resolve(self, name: str) -> str:
        """The column with this name or number, counted from 1; an error if there is none."""
        if found := self.find(name):
            return found
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return list(self.columns)[int(name) - 1]
        raise InputError(f"{self.source} has no column {name!r}; its columns are {', '.join(self.columns)}")

    @cached_property
    def numeric_columns(self) -> list[str]:
        """The columns that hold mostly numbers; all of them if there are no rows."""
        # A column that is mostly below a detection limit, as in <0.5, still holds measurements.
        samples = {name: [str(cell).lstrip("<> ") for cell in self._sample(name)] for name in self.columns}
        return [name for name, cells in samples.items() if not len(self) or mostly_numbers(cells)]

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, with NaN for missing values. Warns of codes such as −9999."""
        name = self.resolve(name)
        values = self.parse(name)
        for code in filter(None, self.missing):
            if (number := parse_number(code, ".")) is not None:
                values[np.isclose(values, number, rtol=1e-7, atol=0) & _may_round(number, values)] = np.nan
        if (infinite := np.flatnonzero(np.isinf(values))).size:
            raise self._bad_cell(name, infinite[0], "is infinite")
        for suspect in suspected_codes(values):
            warnings.warn(
                f"{self.source}: column {name} holds {suspect:.8g} in {(values == suspect).sum():,} of its "
                "rows, which looks like a code for missing data but was used as a number. If it is a code, "
                f"add --missing {suspect:.8g}",
                HmleWarning,
                stacklevel=2,
            )
        return values

    def parse(self, name: str) -> np.ndarray:
        """A column as floats, with numeric codes for missing data left as they are."""
        cells = self.columns[name]
        if cells.dtype.kind in "fiub":
            return cells.astype(float)
        decimal = self.decimal or self._decimal_mark(name)
        words = {code.strip().lower() for code in self.missing}
        if decimal == "." and cells.dtype == object:
            with suppress(ValueError, TypeError):
                plain = cells.astype(float)
                # Python reads 1_2 as 12.
                if np.isfinite(plain).all() and "_" not in "".join(map(str, cells)):
                    return plain
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if (number := parse_number(cell, decimal)) is not None:
                values[row] = number
            elif not is_missing(cell) and str(cell).strip().lower() not in words:
                raise self._bad_cell(
                    name,
                    row,
                    f"has another decimal mark than {decimal!r}"
                    if is_number(cell)
                    else "is not a finite number",
                )
        return values

    def _sample(self, name: str) -> list[Any]:
        """Filled cells from the whole length of a column."""
        cells = self.columns[name]
        words = {code.strip().lower() for code in self.missing}
        for step in (len(cells) // _SAMPLE + 1, 1):
            if filled := [c for c in cells[::step] if not is_missing(c) and str(c).lower() not in words]:
                return filled
        return []

    @cached_property
    def _marks(self) -> dict[str, set[str]]:
        return {name: decimal_marks(self._sample(name)) for name in self.numeric_columns}

    def _decimal_mark(self, name: str) -> str:
        """The column's own cells decide, or else the other columns; 1,234 alone does not."""
        everywhere = set().union(*self._marks.values())
        cells = self.columns[name]
        if own := self._marks.get(name) or decimal_marks(cells):
            return min(own, key=".,".index)
        for row, cell in enumerate(cells):
            if parse_number(cell, ".") == parse_number(cell, ","):
                continue
            if "." in cell and "," not in everywhere:
                return "."
            if "," in cell and len(everywhere) == 1:
                return everywhere.pop()
            raise InputError(
                f"{self.source}, line {self.lines[row]}: {cell!r} in column {name} may have a decimal mark "
                "or a thousands separator. Say which with --decimal comma or --decimal point"
            )
        return "."

    def _bad_cell(self, name: str, row: int, problem: str) -> InputError:
        cell = str(self.columns[name][row]).strip()[:60]
        return InputError(
            f"{self.source}, line {self.lines[row]}: {cell!r} in column {name} {problem}. "
            f"Mend it, or drop such rows with --missing {cell!r}"
        )


def _may_round(code: float, values: np.ndarray) -> np.ndarray:
    """Single precision holds small whole codes exactly, and rounds the others."""
    return (values == code) | (float(np.float32(min(abs(code), 3e38))) != abs(code))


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
