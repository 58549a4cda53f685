"""The time of each row, from one column or from several: a date and a clock, or a year, a month and a day."""

import calendar
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hmle import names
from hmle.errors import HmleWarning, InputError, warn
from hmle.io import clocks, numbered_dates
from hmle.io.clocks import DAY
from hmle.io.dates import Dates, at_clock, from_days, read_dates, to_days
from hmle.io.day_order import full_years
from hmle.io.numbered_dates import EXCEL, PLAIN
from hmle.io.table import Table, as_label, with_column

_PARTS = ("year", "month", "day", "hour", "minute", "second")
_FEWEST_PACKED = 3  # different numbers that must all read as dates, where no name says that they are
_SHORT_PACKED = ("%y%m%d", "%d%m%y", "%m%d%y")
_MONTHS = {name.lower(): float(number) for number, name in enumerate(calendar.month_abbr) if name}


def read_times(table: Table, name: str) -> Any:
    """A column as dates if it holds any, with their zone, and else as numbers."""
    return table._dates(name).cells() if table.kind(name) == "date" else table.numbers(name)


def row_times(table: Table, columns: Sequence[str]) -> Any:
    """The times in the columns that are named for that, where numbers may stand for dates too."""
    if len(columns) > 1:
        return _joined(table, columns).cells()
    [name] = columns
    if has_clocks(table, name):
        dates = [other for other in table.columns if table.kind(other) == "date"]
        advice = f"; add their dates with time='{dates[0]},{name}'" if dates else ", which need their dates"
        raise InputError(f"{table.source}: column {name} holds times of day{advice}")
    return read_times(_with_dates(table, name), name)


def as_one_column(table: Table) -> Table:
    """A table of a date and a clock, or of the parts of a date, as a single column of times."""
    columns = list(table.columns)
    if len(columns) < 2 or not table.has_header:
        return table
    return Table(table.source, {",".join(columns): row_times(table, columns)}, table.lines, _from_file=False)


def with_packed_dates(table: Table, name: str) -> Table:
    """The table with times such as 202401 as dates, where the column's name or its variety bears that out."""
    if table.kind(name) != "number" or table.date_format == PLAIN:
        return table
    numbers = table._without_codes(name)
    days = numbered_dates.unpacked(numbers)
    if days is None or not (names.is_date(name) or len(np.unique(days[~np.isnan(days)])) >= _FEWEST_PACKED):
        return table
    return with_column(table, name, from_days(days))


def with_certain_dates(table: Table, name: str) -> Table:
    """The same for a column that is known to hold dates, so that any number that can be one is."""
    table = _with_stated_dates(table, name)
    if table.kind(name) != "number" or table.date_format == PLAIN:
        return table
    numbers = table._without_codes(name)
    if (days := numbered_dates.unpacked(numbers)) is None:
        days = _short_packed(table, name, numbers)
    if days is None and numbered_dates.could_be_serials(numbers):
        days = numbered_dates.from_serials(numbers)
        row = np.nanargmin(numbers)
        warn(
            f"{table.source}: column {name} was read as Excel's dates, so {numbers[row]:.0f} is "
            f"{pd.Timestamp(from_days(days)[row]):%d %B %Y}. To be sure, set date_format='{EXCEL}'"
        )
    return table if days is None else with_column(table, name, from_days(days))


def has_clocks(table: Table, name: str) -> bool:
    """Whether a column holds times of day, written as such."""
    return table.kind(name) == "category" and all(map(clocks.is_clock, table._sample(name)))


def finer_columns(table: Table, columns: Sequence[str], unused: Sequence[str]) -> list[str]:
    """The unused columns that complete a time: the clock and zone of a date, or the month of a year."""
    places = {name: place for place, name in enumerate(table.columns)}
    # A table may have several clocks, each just after its own date.
    nearby = sorted(unused, key=lambda name: (places[name] - places[columns[-1]]) % len(places))
    related = [name for name in nearby if is_part_of_time(table, name) and name not in columns]
    found: list[str] = []
    while following := next((name for name in related if _joins(table, [*columns, *found, name])), None):
        found.append(following)
        related.remove(following)
    while found and len(set(map(str, table._sample(found[-1])))) == 1:
        found.pop()
    return found


def whole_time(table: Table, name: str, unused: Sequence[str]) -> list[str]:
    """The columns of the time that this one is a part of; just itself, if it is a time on its own."""
    starts = [one for one in unused if table.kind(one) == "date" or names.time_part(one) == "year"]
    for start in [name] if name in starts else starts:
        if name in (columns := [start, *finer_columns(table, [start], unused)]):
            return columns
    return [] if has_clocks(table, name) else [name]


def is_part_of_time(table: Table, name: str) -> bool:
    """Whether a column holds clocks, or is named as a year, an hour, a zone or the like."""
    return has_clocks(table, name) or (table.kind(name) != "nothing" and names.time_part(name) is not None)


def _joins(table: Table, columns: Sequence[str]) -> bool:
    """Whether these columns make a time, as they do only if the last is the next part of it."""
    try:
        with warnings.catch_warnings(action="ignore", category=HmleWarning):
            _joined(table._head(), columns)
    except InputError:
        return False
    return True


def _with_dates(table: Table, name: str) -> Table:
    if names.is_date(name):
        return with_certain_dates(table, name)
    return with_packed_dates(_with_stated_dates(table, name), name)


def _with_stated_dates(table: Table, name: str) -> Table:
    """Numbers as the dates that date_format= says they are."""
    if table.kind(name) != "number" or table.date_format in (None, PLAIN):
        return table
    numbers = table._without_codes(name)
    if table.date_format == EXCEL:
        return with_column(table, name, from_days(numbered_dates.from_serials(numbers)))
    days = to_days(_as_digits(numbers), table.date_format)
    return with_column(table, name, from_days(days)) if (np.isnan(days) == np.isnan(numbers)).all() else table


def _as_digits(numbers: np.ndarray) -> np.ndarray:
    """A date such as 010224 loses its first zero as a number."""
    return np.array([f"{number:06.0f}" if number > 9999 else f"{number:g}" for number in numbers], object)


def _short_packed(table: Table, name: str, numbers: np.ndarray) -> np.ndarray | None:
    """The dates of six digits such as 240131, if only one order of day, month and year fits them."""
    filled = numbers[~np.isnan(numbers)]
    if not len(filled) or (filled % 1).any() or filled.min() < 1e4 or not 1e5 <= filled.max() < 1e6:
        return None
    pairs = [numbers // 10_000, numbers // 100 % 100, numbers % 100]
    fitting = []
    for pattern in _SHORT_PACKED:
        parts = dict(zip(pattern[1::2], pairs, strict=True))
        days = numbered_dates.calendar_days(2000 + parts["y"], parts["m"], parts["d"])
        if np.count_nonzero(~np.isnan(days)) == len(filled):
            fitting.append(pattern)
    if len(fitting) > 1:
        choices = " or ".join(f"date_format='{pattern}'" for pattern in (*fitting, PLAIN))
        raise InputError(
            f"{table.source}: {filled[0]:06.0f} in column {name} may be several dates; set {choices}"
        )
    return to_days(_as_digits(numbers), fitting[0]) if fitting else None


def _joined(table: Table, columns: Sequence[str]) -> Dates:
    parts = _parts(table, columns)
    if "date" in parts:
        dates = with_certain_dates(table, parts["date"])._dates(parts["date"])
    else:
        dates = Dates(_calendar_days(table, parts))
    days, offsets = dates.wall_clock(), np.full(len(table), np.nan)
    has_own_clock = bool(np.nan_to_num(days % 1).any())
    if (has_own_clock and "hour" in parts) or (dates.zone and "zone" in parts):
        raise InputError(f"{table.source}: column {columns[0]} is a whole time, so give it alone as time=")
    seconds = np.zeros(len(table))
    if "hour" in parts:
        seconds, offsets = _clock_seconds(table, parts)
        if (lacking := np.isnan(seconds) & ~np.isnan(days)).any():
            warn(
                f"{table.place(lacking.argmax())}: {lacking.sum():,} rows have a date but no time of day, "
                "and were put at midnight."
            )
    seconds = np.nan_to_num(seconds)
    if "zone" in parts:
        offsets = _zone_offsets(table, parts["zone"], days + seconds / DAY)
    joined = at_clock(from_days(days), seconds, offsets)
    return joined if joined.zone else Dates.from_wall_clock(joined.days, dates.zone)


def _parts(table: Table, columns: Sequence[str]) -> dict[str, str]:
    """The column of each part. One whose name and cells do not tell is the part after the one before it."""
    parts: dict[str, str] = {}
    for name in columns:
        part = "hour" if has_clocks(table, name) else names.time_part(name)
        if part in (None, "year", "month", "day") and not parts.keys() & {"date", "year"}:
            part = "date" if with_certain_dates(table._head(), name).kind(name) == "date" else part
        if part == "month" and "hour" in parts:  # mm is both
            part = "minute"
        if part is None:
            last = max((_PARTS.index(one) for one in _covered(parts) if one in _PARTS), default=-1)
            part = (*_PARTS, "zone")[last + 1]
        if part in _covered(parts):
            raise InputError(f"{table.source}: time= names the {part} twice, the second time as {name}")
        parts[part] = name
    covered = _covered(parts)
    present = [part in covered for part in _PARTS]
    has_whole_clock = "minute" in parts and "hour" in parts and has_clocks(table, parts["hour"])
    if not present[0] or present != sorted(present, reverse=True) or has_whole_clock:
        raise InputError(
            f"{table.source}: the columns {', '.join(columns)} make no time. Give a date and a clock, or a "
            "year, a month, a day and so on"
        )
    return parts


def _covered(parts: dict[str, str]) -> set[str]:
    whole = {"date": ("year", "month", "day"), "day of year": ("month", "day")}
    return {*parts, *(one for part in parts for one in whole.get(part, ()))}


def _calendar_days(table: Table, parts: dict[str, str]) -> np.ndarray:
    year, ones = table._without_codes(parts["year"]), np.ones(len(table))
    if (np.nan_to_num(year) < 100).all():
        year = full_years(year)
    month = _months(table, parts["month"]) if "month" in parts else ones
    day = table._without_codes(name) if (name := parts.get("day of year") or parts.get("day")) else ones
    if "day of year" in parts:
        days = numbered_dates.day_of_year(year, day)
    else:
        days = numbered_dates.calendar_days(year, month, day)
    if (wrong := np.flatnonzero(np.isnan(days) & ~np.isnan(year + month + day))).size:
        raise InputError(
            f"{table.place(wrong[0])}: the columns {', '.join(parts.values())} give no real date"
        )
    return days


def _months(table: Table, name: str) -> np.ndarray:
    if table.kind(name) != "category":
        return table._without_codes(name)
    labels = table.categories(name)
    # 0 is no month, so an unknown word is refused with its line.
    numbers = [
        float(one) if one.isdecimal() else _MONTHS.get(one[:3].lower(), 0) for one in labels.categories
    ]
    return np.append(numbers, np.nan)[labels.codes]


def _clock_seconds(table: Table, parts: dict[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """The seconds since midnight with NaN in the gaps, and the offsets of any zones."""
    name, offsets = parts["hour"], np.full(len(table), np.nan)
    cells = table._cells(name)
    if cells.dtype.kind == "m" or table.kind(name) == "date":  # a spreadsheet gives a clock some first day
        days = read_dates(cells, table.date_format).wall_clock()
        if cells.dtype.kind != "m" and np.nanmax(days) - np.nanmin(days) > 1:
            raise InputError(f"{table.source}: time= names the date twice, the second time as {name}")
        seconds = DAY * (days if cells.dtype.kind == "m" else days % 1)
    elif table.kind(name) == "number":
        seconds = _numbered_clock(table, parts)
    else:
        seconds, offsets = clocks.read_clocks(cells)
    for row in np.flatnonzero(np.isnan(seconds)):
        if not table._is_gap(cells[row]):
            raise table._bad_cell(name, row, "is no time of day")
    return np.round(seconds, 3), offsets


def _numbered_clock(table: Table, parts: dict[str, str]) -> np.ndarray:
    """Hours, with any minutes and seconds; or 930 and 93000 for half past nine; or Excel's share of a day."""
    name = parts["hour"]
    numbers = table._without_codes(name)
    largest, is_whole = np.nanmax(numbers, initial=0), not np.nan_to_num(numbers % 1).any()
    is_hour = bool({"hour", "hr", "hh"} & set(names.words(name)))
    # Leading zeros tell ten past midnight from ten o'clock.
    width = 0 if is_hour else len(as_label(table.columns[name][np.isnan(numbers).argmin()]))
    if is_whole and (largest > 2400 or width == 6):
        return clocks.day_seconds(numbers // 10_000, numbers // 100 % 100, numbers % 100)
    if is_whole and (largest > 24 or width == 4):
        return clocks.day_seconds(numbers // 100, numbers % 100, 0)
    if not is_whole and largest <= 1 and not is_hour:
        return np.round(DAY * numbers)
    minute, second = (table._without_codes(parts[part]) if part in parts else 0 for part in _PARTS[-2:])
    return clocks.day_seconds(numbers, minute, second)


def _zone_offsets(table: Table, name: str, days: np.ndarray) -> np.ndarray:
    zones, offsets = table.categories(name), np.full(len(table), np.nan)
    for code, zone in enumerate(zones.categories):
        rows = zones.codes == code
        offsets[rows] = clocks.zone_offset(zone)
        if np.isnan(offsets[rows]).any():
            try:
                offsets[rows] = np.round(DAY * (days[rows] - Dates.from_wall_clock(days[rows], zone).days))
            except (KeyError, ValueError):
                raise table._bad_cell(
                    name, rows.argmax(), "is no zone such as +01:00 or Europe/Rome"
                ) from None
    return offsets
