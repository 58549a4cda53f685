"""Named columns of cells, from a file or a frame, and what they hold: numbers, dates or categories."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hmle import names
from hmle.errors import InputError, InputTypeError, warn
from hmle.io import dates, numbered_dates
from hmle.io.numerals import (
    decimal_marks,
    is_censored,
    is_missing,
    is_number,
    parse_number,
    presence_words,
    suspected_codes,
)
from hmle.io.parsed_columns import ParsedColumns
from hmle.validation import RowNames

_SAMPLE = 500
_HEAD = 100_000  # rows, that stand for a long table where its columns are being guessed
_CLOCK_DIGITS = 12  # from which a number that reads as a date and a clock is no accident
_FEW_WORDS = 3
_AMOUNTS = ("none", "nil")  # a gap among numbers, but a level among categories


class Formula(str):
    """A spreadsheet's formula whose result was never saved."""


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
    points : tuple of str
        The coordinates, where the file itself says which they are, as a GeoPackage does.
    crs : str or None
        Their coordinate system, as well-known text.
    """

    source: str
    columns: dict[str, Any]
    lines: np.ndarray
    has_header: bool = True
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    date_format: str | None = None
    points: tuple[str, ...] = ()
    crs: str | None = None
    _derived: tuple[str, ...] = field(default=(), repr=False)  # columns made here, from a geometry
    _shapes: str | None = field(default=None, repr=False)  # what the geometry holds, if not points
    _outlines: Any = field(default=None, repr=False)  # those shapes, or their well-known text
    _row_word: str = field(default="line", repr=False)
    _packs_dates: bool = field(default=True, repr=False)
    _from_file: bool = field(default=True, repr=False)

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: str) -> str | None:
        """The column with this name; failing that, in another letter case or spacing.

        Parameters
        ----------
        name : str

        Returns
        -------
        str or None

        Examples
        --------
        >>> hmle.io.write_table("soil.csv", {"x": [0, 1, 2], "y": [5, 3, 4], "Zinc": [7.5, 8, 9]})
        >>> table = hmle.io.read_table("soil.csv")
        >>> table.find("zinc"), table.find("lead")
        ('Zinc', None)
        """
        if name in self.columns:
            return name
        matches = [column for column in self.columns if names.fold(column) == names.fold(name)]
        return matches[0] if len(matches) == 1 else None

    def resolve(self, name: str) -> str:
        """As `find`, but it raises an error if there is no such column.

        Parameters
        ----------
        name : str
            A name, or a number counted from 1.

        Returns
        -------
        str

        Examples
        --------
        >>> hmle.io.write_table("soil.csv", {"x": [0, 1, 2], "y": [5, 3, 4], "Zinc": [7.5, 8, 9]})
        >>> table = hmle.io.read_table("soil.csv")
        >>> table.resolve("3")
        'Zinc'
        """
        name = str(name)
        if found := self.find(name):
            return found
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return list(self.columns)[int(name) - 1]
        raise InputError(f"{self.source} has no column {name!r}; its columns are {', '.join(self.columns)}")

    def place(self, *rows: Any) -> str:
        """Name some rows for a message.

        Parameters
        ----------
        *rows : int
            Their positions, counted from 0.

        Returns
        -------
        str

        Examples
        --------
        >>> hmle.io.write_table("soil.csv", {"x": [0, 1, 2], "y": [5, 3, 4], "Zinc": [7.5, 8, 9]})
        >>> table = hmle.io.read_table("soil.csv")
        >>> "line 2" in table.place(0)
        True
        """
        return f"{self.source}, {RowNames(self._row_word, self.lines)(*rows)}"

    @cached_property
    def numeric_columns(self) -> list[str]:
        """The columns that hold measurements; all of them if there are no rows."""
        return [name for name in self.columns if not len(self) or self.kind(name) == "number"]

    def kind(self, name: str) -> str:
        """What a column holds.

        Parameters
        ----------
        name : str

        Returns
        -------
        {"number", "date", "category", "nothing"}
            The last if every cell is empty.

        Examples
        --------
        >>> hmle.io.write_table("soil.csv", {"x": [0, 1, 2], "y": [5, 3, 4], "Zinc": [7.5, 8, 9]})
        >>> table = hmle.io.read_table("soil.csv")
        >>> table.kind("Zinc")
        'number'
        """
        if name not in self._kinds:
            self._kinds[name] = self._find_kind(name)
        return self._kinds[name]

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, with NaN for missing values. Warns of codes such as −9999.

        Parameters
        ----------
        name : str

        Returns
        -------
        array

        Examples
        --------
        >>> hmle.io.write_table("soil.csv", {"x": [0, 1, 2], "y": [5, 3, 4], "Zinc": [7.5, 8, 9]})
        >>> table = hmle.io.read_table("soil.csv")
        >>> table.numbers("Zinc")
        array([7.5, 8. , 9. ])
        """
        name = self.resolve(name)
        values = self._without_codes(name)
        if self.kind(name) != "date":
            self._warn_of_codes(name, values)
        return values

    def _without_codes(self, name: str) -> np.ndarray:
        values = self.parse(name)
        for code in filter(None, self.missing):
            if (number := parse_number(code, ".")) is not None:
                values[np.isclose(values, number, rtol=1e-7, atol=0) & _may_round(number, values)] = np.nan
        if (infinite := np.flatnonzero(np.isinf(values))).size:
            raise self._bad_cell(name, infinite[0], "is infinite")
        return values

    def _warn_of_codes(self, name: str, values: np.ndarray) -> None:
        for suspect in suspected_codes(values):
            advice = f"add missing='{suspect:.10g}'" if self._from_file else "leave those rows out"
            warn(
                f"{self.source}: column {name} holds {suspect:.10g} in {(values == suspect).sum():,} of its "
                f"rows, which looks like a code for missing data but was used as a number. If it is a code, "
                f"{advice}"
            )

    def parse(self, name: str) -> np.ndarray:
        """A column as floats, with numeric codes for missing data left as they are. Dates count in days.

        TRUE and FALSE, or yes and no, are 1 and 0.

        Parameters
        ----------
        name : str

        Returns
        -------
        array

        Examples
        --------
        >>> hmle.io.write_table("soil.csv", {"x": [0, 1, 2], "y": [5, 3, 4], "Zinc": [7.5, 8, 9]})
        >>> table = hmle.io.read_table("soil.csv")
        >>> table.parse("x")
        array([0., 1., 2.])
        """
        cells = self._cells(name)
        if self.kind(name) == "date" or dates.has_time_type(cells):
            return self._dates(name).days.copy()
        if cells.dtype.kind in "fiub" and isinstance(cells, np.ndarray):
            return cells.astype(float)
        if words := self._presence_words(name):
            cells = [
                words.get(cell.strip().lower(), cell) if isinstance(cell, str) else cell for cell in cells
            ]
        cells, decimal = np.asarray(cells, object), self.decimal or self._decimal_mark(name)
        if decimal == "." and pd.api.types.infer_dtype(cells) in ("string", "floating", "integer"):
            with suppress(ValueError, TypeError):
                plain = cells.astype(float)
                # Python reads 1_2 as 12.
                if np.isfinite(plain).all() and "_" not in "".join(map(str, cells)):
                    return plain
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if (number := parse_number(cell, decimal)) is not None:
                values[row] = number
            elif not self._is_gap(cell):
                problem = f"has another decimal mark than {decimal!r}"
                raise self._bad_cell(name, row, problem if is_number(cell) else "is not a finite number")
        if limits := [code for code in self.missing if is_censored(code) and (cells == code).any()]:
            warn(
                f"{self.source}: the rows with {limits[0]!r} in column {name} were left out, so the model "
                "never sees values beyond that limit, and its predictions are biased."
            )
        return values

    def categories(self, name: str) -> pd.Categorical:
        """A column as categories with text labels. The labels 2, 2.0 and "2" are one.

        Parameters
        ----------
        name : str

        Returns
        -------
        pandas.Categorical

        Examples
        --------
        >>> hmle.io.write_table("soil.csv", {"x": [0, 1, 2], "y": [5, 3, 4], "Zinc": [7.5, 8, 9]})
        >>> table = hmle.io.read_table("soil.csv")
        >>> list(table.categories("y"))
        ['5', '3', '4']
        """
        cells = self.columns[name]
        given = isinstance(cells, pd.Categorical)
        try:
            places, distinct = (cells.codes, cells.categories) if given else pd.factorize(cells)
        except TypeError as error:
            raise InputTypeError(f"column {name} of {self.source} holds no categories: {error}") from error
        labels = [
            None if self._is_gap(c, words=not (given or as_label(c).lower() in _AMOUNTS)) else as_label(c)
            for c in distinct
        ]
        levels = list(dict.fromkeys(label for label in labels if label is not None))
        if not given:
            levels.sort(key=lambda level: (not is_number(level), parse_number(level, ".") or 0, level))
        codes = np.append(pd.Index(levels, dtype=object).get_indexer(labels), -1)
        return pd.Categorical.from_codes(codes[places], pd.Index(levels, dtype=object))

    def _cells(self, name: str) -> Any:
        """The quickest form of a column."""
        return self.columns.parsed(name) if isinstance(self.columns, ParsedColumns) else self.columns[name]

    @cached_property
    def _kinds(self) -> dict[str, str]:
        return {}

    @cached_property
    def _read_dates(self) -> dict[str, dates.Dates]:
        return {}

    def _head(self) -> "Table":
        """The first rows."""
        if len(self) <= _HEAD:
            return self
        columns = {name: self._cells(name)[:_HEAD] for name in self.columns}
        return replace(self, columns=columns, lines=self.lines[:_HEAD])

    def _presence_words(self, name: str) -> dict[str, float]:
        return presence_words(self._sample(name)) if self.kind(name) == "category" else {}

    @cached_property
    def _codes(self) -> set[str]:
        return {as_label(code).lower() for code in self.missing}

    def _is_gap(self, cell: Any, words: bool = True) -> bool:
        return (words and is_missing(cell)) or (bool(self._codes) and as_label(cell).lower() in self._codes)

    def _sample(self, name: str) -> list[Any]:
        """Filled cells from the whole length of a column."""
        cells = self._cells(name)
        for step in (len(cells) // _SAMPLE + 1, 1):
            some = cells[::step]
            if filled := [cell for cell in some[~pd.isna(some)] if not self._is_gap(cell)]:
                return filled[:: len(filled) // _SAMPLE + 1]
        return []

    def _find_kind(self, name: str) -> str:
        cells = self._cells(name)
        if isinstance(cells, pd.Categorical):
            return "category"
        if dates.has_time_type(cells):
            return "number" if cells.dtype.kind == "m" else "date"
        if not (sample := self._sample(name)):
            return "nothing"
        if self._packed_dates(name, sample):
            return "date"
        if cells.dtype.kind in "fiubc":
            return "number"
        count = sum(map(dates.is_date, sample))
        if 2 * count > len(sample) or (self._pattern and self._has_date_format(sample)):
            return "date"
        words = [cell for cell in sample if not (is_number(cell) or isinstance(cell, Formula))]
        limits = sum(map(is_censored, words))
        if count or not all(isinstance(word, str) for word in words):
            return "number" if len(words) < len(sample) else "category"
        # Measurements may be mostly below a limit, or mostly some remark such as "dry".
        varied = len(set(map(str, sample)) - set(words)) > _FEW_WORDS >= len(set(words))
        return "number" if varied or 2 * (len(words) - limits) <= len(sample) else "category"

    @property
    def _pattern(self) -> str | None:
        return None if self.date_format in (numbered_dates.EXCEL, numbered_dates.PLAIN) else self.date_format

    def _packed_dates(self, name: str, sample: list[Any]) -> bool:
        """20240131 is a date only where the column's name says so, but 202401310600 is one by any name."""
        if not (self._packs_dates and self._from_file) or self.date_format == numbered_dates.PLAIN:
            return False
        numbers = _whole_numbers(sample)
        if np.isnan(numbers).any() or numbered_dates.unpacked(numbers) is None:
            return False
        digits = numbered_dates.count_digits(numbers)
        if self._pattern and self._has_date_format(list(map(as_label, sample))):
            return True
        return names.is_date(name) or (digits >= _CLOCK_DIGITS and not names.is_label(name))

    def _has_date_format(self, sample: list[Any]) -> bool:
        with suppress(ValueError, re.error):
            texts = [str(cell).strip() for cell in sample]
            return bool(pd.to_datetime(texts, format=self._pattern, utc=True, errors="coerce").notna().all())
        return False

    def _dates(self, name: str) -> dates.Dates:
        if name not in self._read_dates:
            self._read_dates[name] = self._find_dates(name)
        return self._read_dates[name]

    def _find_dates(self, name: str) -> dates.Dates:
        cells = self._cells(name)
        if dates.has_time_type(cells):
            return dates.read_dates(cells)
        sample = self._sample(name)
        is_stated = self._pattern and self._has_date_format(list(map(as_label, sample)))
        try:
            if self._packed_dates(name, sample) and not is_stated:
                found = dates.Dates(self._unpacked(name, sample))
            else:
                found = dates.read_dates(cells, self._pattern)
        except InputError as error:
            advice = "" if self._from_file else ", or here with pandas.to_datetime"
            raise InputError(f"{self.source}, column {name}: {error}{advice}") from None
        for row in np.flatnonzero(np.isnan(found.days)):
            if not self._is_gap(cells[row]):
                raise self._bad_cell(name, row, "is not a date like the others")
        return found

    def _unpacked(self, name: str, sample: list[Any]) -> np.ndarray:
        places, distinct = pd.factorize(self._cells(name))
        days = numbered_dates.packed_days(_whole_numbers(distinct), len(as_label(sample[0])))
        return np.append(days, np.nan)[places]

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
                f"{self.place(row)}: {cell!r} in column {name} may have a decimal mark or a thousands "
                "separator. Say which with decimal=',' or decimal='.'"
            )
        return "."

    def _bad_cell(self, name: str, row: Any, problem: str) -> InputError:
        cell = self.columns[name][row]
        text = str(cell).strip()[:60]
        start = f"{self.place(row)}: {text!r} in column {name}"
        if isinstance(cell, Formula):
            return InputError(
                f"{start} is a formula whose result was never saved. Open the workbook in a spreadsheet "
                "program, and save it again"
            )
        if is_censored(cell):
            return InputError(
                f"{start} marks a value beyond a detection limit. Only the values of a fit can be censored, "
                "and here a number is needed"
            )
        if dates.is_date(cell) != (self.kind(name) == "date") and (is_number(cell) or dates.is_date(cell)):
            return InputError(f"{start} is out of place: the column mixes dates and numbers")
        if not (isinstance(cell, str) or is_number(cell)):
            return InputTypeError(
                f"{start} is a {type(cell).__name__}, but this argument must be a string, a date or a number"
            )
        # A cell with a digit is a measurement of some kind, and leaving those out could bias the rest.
        is_code = self._from_file and not re.search(r"\d", text)
        advice = f", or drop such rows with missing={text!r}" if is_code else ""
        return InputError(f"{start} {problem}. Mend it{advice}")


def with_column(table: Table, name: str, cells: Any) -> Table:
    """A table with one more column, or with other cells in one."""
    columns = table.columns.copy()
    columns[name] = cells
    return replace(table, columns=columns)


def take_rows(table: Table, rows: np.ndarray) -> Table:
    """Some rows of a table, which keep their lines."""
    columns = {name: table._cells(name)[rows] for name in table.columns}
    if isinstance(table.columns, ParsedColumns):
        columns = ParsedColumns(columns, lambda name: table.columns[name][rows])
    outlines = None if table._outlines is None else table._outlines[rows]
    return replace(table, columns=columns, lines=table.lines[rows], _outlines=outlines)


def columns_named(table: Table, given: str | Sequence[str] | None) -> list[str]:
    """The columns of an option. Commas separate several names, unless one column's name has them."""
    if isinstance(given, str):
        parts = [name.strip() for name in given.split(",") if name]
        is_one = given in table.columns or (table.find(given) and not all(map(table.find, parts)))
        given = [given] if is_one else parts
    return list(map(table.resolve, given or ()))


def _whole_numbers(cells: Sequence[Any]) -> np.ndarray:
    labels = map(as_label, cells)
    return np.array([float(label) if label.isdecimal() else np.nan for label in labels])


def as_label(cell: Any) -> str:
    """A cell as the name of a category."""
    return re.sub(r"^(-?\d+)[.,]0*$", r"\1", unicodedata.normalize("NFKC", str(cell)).strip())


def _may_round(code: float, values: np.ndarray) -> np.ndarray:
    """Single precision holds small whole codes exactly, and rounds the others."""
    return (values == code) | (float(np.float32(min(abs(code), 3e38))) != abs(code))
