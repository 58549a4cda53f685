"""Dates as people write them. They count in days since 1970, in UTC."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmle.errors import warn
from hmle.io.clocks import CLOCK, clock_seconds, zone_of_offsets, zone_of_times
from hmle.io.day_order import by_pattern, read_days
from hmle.io.numerals import is_missing
from hmle.validation import in_days

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|[12]\d{{3}}-(?:0\d|1[0-2])|\d{{8}}(?=T| \d\d?:)|"
    rf"(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?)?{_MONTH}[-/ ]?(?:\d\d?(?:st|nd|rd|th)?,?[-/ ])?\d{{2,4}}"
)
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_DATE = re.compile(rf"^\s*(?:{_WEEKDAY})?(?P<day>{_DAY})(?:(?:T|,? +|_|:){CLOCK})?\s*$", re.IGNORECASE)


class Dates(NamedTuple):
    """Times, and the zone that they were given in."""

    days: np.ndarray  # since 1970 in UTC, which a time without a zone is taken for; NaN in the gaps
    zone: str | None = None

    def cells(self) -> Any:
        """As an array of dates, which keeps the zone."""
        if self.zone is None:
            return from_days(self.days)
        return pd.DatetimeIndex(from_days(self.days), tz="UTC").tz_convert(self.zone).array

    def wall_clock(self) -> np.ndarray:
        """The days that a calendar and a clock in the zone show."""
        return self.days if self.zone is None else in_days(np.asarray(self.cells().tz_localize(None)))

    @classmethod
    def from_wall_clock(cls, days: np.ndarray, zone: str | None) -> "Dates":
        """The inverse of `wall_clock`. An hour that the end of summer time repeats is the later one."""
        if zone is None:
            return cls(days)
        local = pd.DatetimeIndex(from_days(days)).tz_localize(
            zone, ambiguous=np.zeros(len(days), bool), nonexistent="shift_forward"
        )
        return cls(in_days(local.tz_convert(None).to_numpy()), zone)


def is_date(cell: Any) -> bool:
    """Whether a cell holds a date, or text in the shape of one."""
    if isinstance(cell, str):
        return bool(_DATE.match(cell))
    return isinstance(cell, datetime.date | np.datetime64 | pd.Period) and not is_missing(cell)


def has_time_type(cells: Any) -> bool:
    """Whether an array's type is one for dates or durations."""
    return cells.dtype.kind in "mM" or isinstance(cells.dtype, pd.PeriodDtype)


def read_dates(cells: Any, date_format: str | None = None) -> Dates:
    """The dates in an array, with NaN where a cell is no date."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.to_timestamp()
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        return Dates(in_days(np.asarray(cells.tz_convert(None))), zone_of_times(cells))
    if cells.dtype.kind in "mM":
        return Dates(in_days(np.asarray(cells)))
    places, distinct = pd.factorize(np.array([_as_text(cell) for cell in cells], object))
    days, zone = _from_text(pd.Series(distinct, dtype=object), date_format)
    return Dates(days[places], zone)


def to_days(cells: Any, date_format: str | None = None) -> np.ndarray:
    """Days since 1970, with NaN where a cell is no date. A time without a zone is taken as UTC."""
    return read_dates(cells, date_format).days


def from_days(days: np.ndarray) -> np.ndarray:
    """The dates of these days since 1970, to the microsecond."""
    whole = np.floor(days)
    with np.errstate(invalid="ignore"):
        return whole.astype("M8[D]") + np.round((days - whole) * 86_400e6).astype("m8[us]")


def at_clock(days: np.ndarray, seconds: np.ndarray, offsets: np.ndarray) -> Dates:
    """Days of NumPy's type at these seconds since midnight, in zones so many seconds east, or NaN in none."""
    with np.errstate(invalid="ignore"):
        times = days + np.round((seconds - np.nan_to_num(offsets)) * 1e6).astype("m8[us]")
    offsets = offsets[~np.isnat(times)]
    if np.isnan(offsets).any() and np.nan_to_num(offsets).any():
        warn("Some times have a zone and others have none. Those were taken as UTC; give each its zone.")
    return Dates(in_days(times), zone_of_offsets(offsets))


def _as_text(cell: Any) -> str:
    if isinstance(cell, pd.Period):
        cell = cell.to_timestamp()
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _from_text(texts: pd.Series, date_format: str | None) -> Dates:
    """A pattern goes first. For the cells that it does not fit as a whole, it gives the order of the day."""
    parts = texts.str.extract(_DATE)
    seconds, offsets = clock_seconds(parts)
    given = (
        in_days(by_pattern(texts.str.strip(), date_format)) if date_format else np.full(len(texts), np.nan)
    )
    fitted = ~np.isnan(given)
    days = read_days(parts["day"].astype(object).where(parts["day"].notna() & ~fitted, ""), date_format)
    rest = at_clock(days, seconds, offsets)
    zone = zone_of_offsets(offsets[fitted]) or rest.zone
    if zone is None and fitted.any() and "%z" in str(date_format).lower():
        zone = "UTC"
    return Dates(np.where(fitted, given, rest.days), zone)
