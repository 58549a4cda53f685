"""Dates as people write them. They count in days since 1970, in UTC."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from hmle.errors import InputError
from hmle.io.numerals import is_missing
from hmle.validation import in_days

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|[12]\d{{3}}-(?:0\d|1[0-2])|\d{{8}}(?=T)|"
    rf"(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?)?{_MONTH}[-/ ]?(?:\d\d?(?:st|nd|rd|th)?,?[-/ ])?\d{{2,4}}"
)
_CLOCK = (
    r"(?:(?:T|,? +|_)(\d\d?)(:?\d\d(?::?\d\d(?:[.,]\d+)?)?)? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
)
_DATE = re.compile(rf"^\s*(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?({_DAY}){_CLOCK}\s*$", re.IGNORECASE)
# Of the day's parts, once they are joined by dashes and a month's name is cut to three letters.
_ORDERS = (
    *("%Y-%m-%d", "%Y-%m", "%Y%m%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
    *("%d-%b-%Y", "%b-%d-%Y", "%Y-%b-%d", "%d-%b-%y", "%b-%d-%y", "%b-%Y"),
)


def is_date(cell: Any) -> bool:
    """Whether a cell holds a date, or text in the shape of one."""
    if isinstance(cell, str):
        return bool(_DATE.match(cell))
    return isinstance(cell, datetime.date | np.datetime64 | pd.Period) and not is_missing(cell)


def has_time_type(cells: Any) -> bool:
    """Whether an array's type is one for dates or durations."""
    return cells.dtype.kind in "mM" or isinstance(cells.dtype, pd.PeriodDtype)


def to_days(cells: Any, date_format: str | None = None) -> np.ndarray:
    """Days since 1970, with NaN where a cell is no date. A time without a zone is taken as UTC."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.to_timestamp()
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        cells = cells.tz_convert(None)
    if cells.dtype.kind in "mM":
        return in_days(np.asarray(cells))
    places, distinct = pd.factorize(np.array([_as_text(cell) for cell in cells], object))
    texts = pd.Series(distinct, dtype=object)
    times = _parsed(texts.str.strip(), date_format) if date_format else None
    if times is None or times.isna().all():
        times = _guessed(texts)
    return in_days(times.dt.tz_convert(None).to_numpy())[places]


def from_days(days: np.ndarray) -> np.ndarray:
    """The dates of these days since 1970, to the microsecond."""
    whole = np.floor(days)
    with np.errstate(invalid="ignore"):
        return whole.astype("M8[D]") + np.round((days - whole) * 86_400e6).astype("m8[us]")


def _as_text(cell: Any) -> str:
    if isinstance(cell, pd.Period):
        cell = cell.to_timestamp()
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _parsed(texts: pd.Series, layout: str) -> pd.Series:
    try:
        return pd.to_datetime(texts, format=layout, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"date_format= must be a pattern such as '%d/%m/%Y': {error}") from error


def _guessed(texts: pd.Series) -> pd.Series:
    """The whole column settles the order of day and month."""
    parts = texts.str.extract(_DATE).astype(object).fillna("")
    day, hour, minutes, half, zone = (parts[k].str.lower() for k in range(5))
    plain = day.str.replace(r"(?<=\d)(st|nd|rd|th)", "", regex=True)
    plain = plain.str.replace(r"([a-z]{3})[a-z]*", r"-\1-", regex=True)
    plain = plain.str.replace(r"[-/., ]+", "-", regex=True).str.strip("-")
    # With dots the day comes first, in every country that writes them.
    dotted = day[day != ""].str.fullmatch(r"\d\d?\.\d\d?\.\d+").all()
    orders = [order for order in _ORDERS if not (dotted and order.startswith(("%m", "%y")))]
    readings = [_parsed(plain.where(_fits(plain, order)), order) for order in orders]
    most = max(reading.count() for reading in readings)
    days, *others = (reading for reading in readings if reading.count() == most)
    for other in others:
        if (differs := (other != days) & other.notna() & days.notna()).any():
            row = differs.argmax()
            raise InputError(
                f"{texts[row].strip()!r} may be {days[row]:%d %B %Y} or {other[row]:%d %B %Y}. Say which "
                "with date_format='%d/%m/%Y' or the like"
            )
    hours = pd.to_numeric(hour, errors="coerce").fillna(0).astype(int)
    hours = hours.where(half == "", hours % 12 + 12 * (half == "pm")).astype(str).str.zfill(2)
    clock = "T" + hours + minutes.str.replace(",", ".") + zone.where(zone.str.contains(r"\d"), "Z")
    return _parsed(days.dt.strftime("%Y-%m-%d").fillna("").astype(object) + clock, "ISO8601")


def _fits(days: pd.Series, order: str) -> pd.Series:
    """A full year has four digits and a short one two, which the parser does not insist on."""
    widths = {"%Y": r"\d{4}", "%y": r"\d\d", "%b": "[a-z]{3}"}
    return days.str.fullmatch(re.sub("%.", lambda code: widths.get(code[0], r"\d\d?"), order))
