"""How a model's columns became numbers at the fit, so that new sites become numbers in the same way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from hmle.errors import InputError, warn
from hmle.geometry.months import find_month_start, from_even_months, to_even_months
from hmle.io import times
from hmle.io.dates import Dates
from hmle.io.numerals import is_number
from hmle.io.table import Table, columns_named, with_column
from hmle.names import fold

_MOST_LEVELS = 200
_MILLISECONDS = 86_400_000  # in a day
_KINDS = ("number", "date", "category", "unknown")


@dataclass(frozen=True)
class Variable:
    """A coordinate or a covariate. Its kind is "unknown" in a model file of version 1."""

    name: str | None = None
    kind: str = "number"
    levels: tuple[str, ...] = ()
    reference: bool = True  # whether the first level is the trend's constant, and so has no term
    zone: str | None = None  # that the dates of the fit had
    month_start: float | None = None  # for times that lay whole months apart, as `find_month_start` gives it
    # A category has a column for each level; or for a formula its level's "number", which in a "group" may be
    # new.
    coding: str = "columns"

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", tuple(self.levels))
        if self.kind not in _KINDS:
            raise ValueError(f"a column cannot be of the kind {self.kind!r}")

    @classmethod
    def of_coordinate(cls, table: Table, column: str) -> Self:
        """A column that must hold numbers or dates."""
        name = column if table.has_header else None
        if table.kind(column) != "date":
            return cls(name)
        return cls(name, "date", zone=table._dates(column).zone)

    @classmethod
    def of_time(cls, table: Table, column: str) -> Self:
        """The times of a fit, whose dates may be packed into numbers, and may lie whole months apart."""
        table = times.with_packed_dates(table, column)
        time = cls.of_coordinate(table, column)
        if time.kind != "date":
            return time
        return replace(time, month_start=find_month_start(table._dates(column).wall_clock()))

    @classmethod
    def of_covariate(cls, table: Table, column: str) -> Self:
        """A column that may hold categories too."""
        if not has_levels(table, column):
            if table.kind(column) == "number":
                table._warn_of_codes(column, table.parse(column))
            return cls.of_coordinate(table, column)
        levels = tuple(table.categories(column).remove_unused_categories().categories)
        if not 2 <= len(levels) <= min(_MOST_LEVELS, len(table) - 1):
            raise InputError(
                f"the covariate {column} has {len(levels):,} categories in {len(table):,} rows. It needs at "
                f"least 2, at most {_MOST_LEVELS}, and fewer than there are rows"
            )
        words = {fold(level): level for level in levels if level[:3].isalpha()}
        if twin := next((level for level in levels if words.get(fold(level), level) != level), None):
            warn(f"The covariate {column} has both {twin!r} and {words[fold(twin)]!r}, as two levels.")
        return cls(column if table.has_header else None, "category", levels)

    def terms(self, number: int) -> list[str]:
        """The names of this covariate's coefficients."""
        name = self.name or f"covariate {number}"
        levels = self.levels[self.reference :] if self.coding == "columns" else ()
        return [f"{name}[{level}]" for level in levels] or [name]

    def encode(self, table: Table, column: str) -> np.ndarray:
        """A column as numbers, of shape (n, terms)."""
        values = self._level_numbers(table, column) if self.levels else self._numbers(table, column)
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            fault = "infinite values" if np.isinf(values[bad[0]]) else "NaN, NaT or other missing values"
            raise InputError(
                f"{table.place(bad[0])}: column {column} holds {fault} ({len(bad):,} in all). "
                "Leave those rows out"
            )
        if not self.levels or self.coding != "columns":
            return values[:, None]
        return (values[:, None] == np.arange(self.reference, len(self.levels))).astype(float)

    def _numbers(self, table: Table, column: str) -> np.ndarray:
        cells = table._cells(column)
        if self.kind == "unknown" and cells.dtype.kind in "mM":
            warn(
                "This model's file does not say in what unit its times were, so these count in their own "
                f"({cells.dtype}). Fit it again to be safe."
            )
            return np.where(pd.isna(cells), np.nan, pd.Series(cells).astype("int64"))
        table = self.conform(table, column)
        if self.month_start is None:
            return table.parse(column)
        return to_even_months(Dates(table.parse(column), self.zone).wall_clock(), self.month_start)

    def decode(self, values: np.ndarray) -> Any:
        """The numbers or dates that `encode` turns into these."""
        if self.kind != "date":
            return values
        if self.month_start is None:
            return Dates(values, self.zone).cells()
        # To the millisecond, or rounding would put the 1st of a month into the month before.
        days = np.round(from_even_months(values, self.month_start) * _MILLISECONDS) / _MILLISECONDS
        return Dates.from_wall_clock(days, self.zone).cells()

    def conform(self, table: Table, column: str) -> Table:
        """The table with a column as the fit had it: as dates, and with a zone, if it had those."""
        if self.kind == "date":
            table = times.with_certain_dates(table, column)
        self.check_kind(table, column)
        if self.zone is None or table.kind(column) != "date" or table._dates(column).zone:
            return table
        offset = self.zone if self.zone[0] in "+-" else "+01:00"
        warn(
            f"{table.source}: the times have no zone and were taken as UTC, but those of the fit had one "
            f"({self.zone}). Write each with its offset, as in 2024-01-31T06:00{offset}."
        )
        return with_column(table, column, Dates(table.parse(column), "UTC").cells())

    def times_in(self, table: Table, given: str | None = None) -> Any:
        """The times of a table's rows, from the columns `given` or else from those of the fit; or None."""
        name = given or self.name or "time"
        if not (given or table.find(name) or all(map(table.find, name.split(",")))):
            return None
        columns = columns_named(table, name)
        if len(columns) > 1:
            table = with_column(table, columns[0], times.row_times(table, columns))
        return times.read_times(self.conform(table, columns[0]), columns[0])

    def check_kind(self, table: Table, column: str) -> None:
        """Refuse numbers where the fit had dates, and dates where it had numbers."""
        kind = table.kind(column)
        if kind != "nothing" and (kind == "date") != (self.kind == "date"):
            fitted, given = ("numbers", "dates") if kind == "date" else ("dates", "none")
            raise InputError(
                f"the model was fitted with {fitted} where column {column} of {table.source} holds {given}"
            )

    def _level_numbers(self, table: Table, column: str) -> np.ndarray:
        given = table.categories(column)
        numbers = given.set_categories(pd.Index(self.levels, dtype=object)).codes
        new = np.flatnonzero((numbers < 0) & (given.codes >= 0))
        if self.coding == "group":
            numbers = np.where(numbers < 0, len(self.levels) + given.codes.astype(int), numbers)
            return np.where(given.codes < 0, np.nan, numbers)
        if new.size:
            raise InputError(
                f"{table.place(new[0])}: {given[new[0]]!r} is a new level of {self.name or column}, whose "
                f"effect the model does not know. Its levels are {', '.join(self.levels)}"
            )
        return np.where(numbers < 0, np.nan, numbers)


@dataclass(frozen=True)
class Schema:
    """The coordinates in the model's order, and the covariates: those among the columns of X come first."""

    coordinates: tuple[Variable, ...]
    covariates: tuple[Variable, ...] = ()
    coordinate_columns: tuple[int, ...] = ()  # where they were in X; none if X was a geometry
    covariate_columns: tuple[int, ...] = ()
    crs: str | None = None
    crs_unit: str | None = None  # kept, so that a summary needs no pyproj
    values: tuple[str, ...] = ()  # the names of several variables
    time: Variable | None = None
    time_column: int | None = None  # where it was in X

    @classmethod
    def from_dict(cls, plain: dict[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`."""
        variables = {
            key: tuple(Variable(**one) for one in plain[key]) for key in ("coordinates", "covariates")
        }
        places = {key: tuple(map(int, plain[key])) for key in ("coordinate_columns", "covariate_columns")}
        fields: dict[str, Any] = (
            plain | variables | places | {"values": tuple(map(str, plain.get("values", ())))}
        )
        fields["time"] = plain.get("time") and Variable(**plain["time"])
        return cls(**fields)

    @property
    def has_dates(self) -> bool:
        """Whether any coordinate, covariate or time was of dates."""
        return any(one and one.kind == "date" for one in (*self.coordinates, *self.covariates, self.time))

    @property
    def terms(self) -> list[str]:
        """The names of the covariates' coefficients."""
        return [term for number, one in enumerate(self.covariates, 1) for term in one.terms(number)]


def has_levels(table: Table, column: str) -> bool:
    """Whether a covariate is of categories. So are numbers that a frame holds as text, if they recur."""
    if table.kind(column) != "number" or table._from_file:
        return table.kind(column) == "category"
    if not all(isinstance(cell, str) and is_number(cell) for cell in table._sample(column)):
        return False
    return 2 <= len(table.categories(column).categories) <= min(_MOST_LEVELS, len(table) / 2)


def read_variables(sources: Sequence[tuple[Table, str]], constant: bool) -> tuple[Variable, ...]:
    """The covariates in these columns. With no `constant`, the first category keeps every level."""
    variables = [Variable.of_covariate(*source) for source in sources]
    first = next((one for one in variables if one.levels and not constant), None)
    return tuple(replace(one, reference=False) if one is first else one for one in variables)


def encode(variables: Sequence[Variable], table: Table, columns: Sequence[str]) -> np.ndarray:
    """These columns as one matrix of numbers."""
    parts = [one.encode(table, column) for one, column in zip(variables, columns, strict=True)]
    return np.hstack([np.empty((len(table), 0)), *parts])


def column_numbers(
    columns: Any, names: Sequence[str] | None, width: int, option: str = "covariate_columns"
) -> list[int]:
    """Where in X the columns are that an option of a model names."""
    if columns is None or isinstance(columns, slice):
        return list(range(width)[columns or slice(0)])
    numbers = []
    for column in [columns] if np.ndim(columns) == 0 else columns:
        if isinstance(column, str) and names and column in names:
            numbers.append(names.index(column))
        elif isinstance(column, Integral) and not isinstance(column, bool) and -width <= int(column) < width:
            numbers.append(int(column) % width)
        else:
            raise InputError(f"{option} names {column!r}, but X has the columns {names or [*range(width)]}")
    return numbers


def match_covariates(table: Table, fitted: Sequence[str], given: Sequence[str] | None = None) -> list[str]:
    """The table's columns for the covariates of a fit, by name.

    Where columns are `given`, those with other names stand for the remaining covariates, in order.
    """
    if given is None:
        if absent := [name for name in fitted if table.find(name) is None]:
            raise InputError(
                f"the model needs the covariates {', '.join(absent)}, which {table.source} lacks; its "
                f"columns are {', '.join(table.columns)}"
            )
        return list(map(table.resolve, fitted))
    columns = list(dict.fromkeys(map(table.resolve, given)))
    if len(columns) != len(fitted):
        raise InputError(
            f"covariates= names {len(columns)} columns, but the model has {len(fitted)} covariates: "
            f"{', '.join(fitted) or 'none'}"
        )
    # Numbered columns have no names to go by.
    same = [table.find(name) if table.has_header else None for name in fitted]
    others = (column for column in columns if column not in same)
    return [column if column in columns else next(others) for column in same]  # type: ignore[misc]
