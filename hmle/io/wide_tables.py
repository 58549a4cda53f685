"""Wide tables, which have a column of values for each date."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hmle.io.dates import is_date
from hmle.io.points import without_columns
from hmle.io.table import Table, take_rows, with_column
from hmle.io.times import read_times, with_certain_dates

_YEAR = re.compile(r"(1[89]|2[01])\d\d")
_PACKED = re.compile(rf"{_YEAR.pattern}(0[1-9]|1[0-2])([0-2]\d|3[01])?")
_FEWEST_YEARS = 3  # fewer numbers in a header may well be wavelengths or depths


class Stacked(NamedTuple):
    """A table with a row for each site and date."""

    table: Table
    time: str
    value: str


def stack_dates(table: Table) -> Stacked | None:
    """The table in its long form, if several columns of numbers are named as dates or as years."""
    titles = {name: _title(name) for name in table.columns if table.kind(name) in ("number", "nothing")}
    dated = [name for name, title in titles.items() if is_date(title) or _PACKED.fullmatch(title)]
    years = [name for name, title in titles.items() if _YEAR.fullmatch(title)]
    if any(title.isdecimal() and name not in years for name, title in titles.items()):
        years = []  # the wavelengths of a spectrum pass through the years
    if not table.has_header or (len(dated) < 2 and len(years) < _FEWEST_YEARS):
        return None
    columns, word = (dated, "date") if len(dated) >= 2 else (years, "year")
    header = Table(
        f"the header of {table.source}",
        {word: np.array([titles[name] for name in columns], object)},
        np.array([1 + list(table.columns).index(name) for name in columns]),
        date_format=table.date_format,
        _row_word="column",
    )
    times = read_times(with_certain_dates(header, word), word)
    rest, count = without_columns(table, columns), len(columns)
    time, value = (_free_name(rest, name) for name in (word, "value"))
    long = take_rows(rest, np.arange(len(table)).repeat(count))
    long = with_column(long, time, times[np.tile(np.arange(count), len(table))])
    long = with_column(long, value, _cells(table, columns))
    return Stacked(replace(long, has_header=True), time, value)


def _title(name: str) -> str:
    """R puts an X before a name that begins with a digit, and Python's users write 2024_01_31."""
    return re.sub(r"^X(?=\d)", "", name).replace("_", "-") if re.fullmatch(r"X?[\d._]+", name) else name


def _free_name(table: Table, name: str) -> str:
    while table.find(name):
        name += "_stacked"
    return name


def _cells(table: Table, columns: list[str]) -> np.ndarray:
    """Row by row, and as they were written, so that limits and codes are read as in any column."""
    parts = [table._cells(name) for name in columns]
    is_numeric = all(pd.api.types.is_numeric_dtype(part) for part in parts)
    return np.column_stack([np.asarray(part, float if is_numeric else object) for part in parts]).ravel()
