"""Which part of a written date is the day, the month and the year. The whole column settles it."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hmle.errors import InputError, warn

# Patterns of the day's parts, once they are joined by dashes and a month's name is cut to three letters.
_CERTAIN = (
    *("%Y-%m-%d", "%Y-%m", "%Y%m%d"),
    *("%d-%b-%Y", "%b-%d-%Y", "%Y-%b-%d", "%d-%b-%y", "%b-%d-%y", "%b-%Y"),
)
_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST = ("%d-%m-%Y", "%d-%m-%y"), ("%m-%d-%Y", "%m-%d-%y"), ("%y-%m-%d",)
_WIDTHS = {"%Y": r"\d{4}", "%y": r"\d\d", "%b": "[a-z]{3}"}
_PIVOT = 40  # a measurement dated 40 is far likelier to be from 1940 than from 2040
_USUAL_PIVOT = 69  # that of POSIX and of most programs, from which a reader must be told of any departure
_LONGEST_BREAK = 5  # years, in a series that runs back past the pivot


def read_days(texts: pd.Series, date_format: str | None = None) -> np.ndarray:
    """The days that these texts name, with NaT for the others. `date_format` settles an open order."""
    plain = texts.str.lower().str.replace(r"(?<=\d)(st|nd|rd|th)", "", regex=True)
    plain = plain.str.replace(r"([a-z]{3})[a-z]*", r"-\1-", regex=True)
    plain = plain.str.replace(r"[-/., ]+", "-", regex=True).str.strip("-")
    days = _first_fit(plain, (*_CERTAIN, *_month_and_year(plain)))
    is_open = plain.str.fullmatch(r"\d\d?-\d\d?-\d+").to_numpy(bool)
    if is_open.any():
        days[is_open] = _open_days(texts[is_open], plain[is_open], date_format)
    return _in_centuries(days, is_open & ~_has_full_year(plain) | _is_short_with_name(plain))


def by_pattern(texts: pd.Series, pattern: str) -> np.ndarray:
    """The times in UTC of the texts that fit a pattern of strptime, with NaT for the others."""
    times = _parsed(texts, pattern)
    return _in_centuries(times, np.full(len(times), "%y" in pattern))


def full_years(short: np.ndarray) -> np.ndarray:
    """Years of two digits with their century, so that a series is not torn apart where the century is cut."""
    distinct = np.unique(short[~np.isnan(short)])
    pivot = min(distinct[distinct >= _PIVOT], default=100)
    for year in distinct[distinct < _PIVOT][::-1]:
        if pivot - year > _LONGEST_BREAK or pivot == 100:
            break
        pivot = year
    years = short + np.where(short >= pivot, 1900, 2000)
    if pivot < _USUAL_PIVOT:
        warn(
            f"Years of two digits were read as {np.nanmin(years):.0f} to {np.nanmax(years):.0f}. "
            "If they are others, write them in full."
        )
    return years


def _in_centuries(times: np.ndarray, is_short: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(is_short & ~np.isnat(times))
    read = pd.DatetimeIndex(times[rows])
    too_late = full_years(read.year.to_numpy(float) % 100) < read.year
    times[rows[too_late]] = (read[too_late] - pd.DateOffset(years=100)).to_numpy()
    return times


def _has_full_year(plain: pd.Series) -> np.ndarray:
    return plain.str.contains(r"\d{4}").to_numpy(bool)


def _is_short_with_name(plain: pd.Series) -> np.ndarray:
    return plain.str.contains("[a-z]").to_numpy(bool) & ~_has_full_year(plain)


def _month_and_year(plain: pd.Series) -> tuple[str, ...]:
    """Excel writes January 2024 as Jan-24. The number is no day if each goes with several months."""
    pairs = set(plain[plain.str.fullmatch(r"[a-z]{3}-\d\d")])
    months, numbers = ({pair.split("-")[k] for pair in pairs} for k in range(2))
    return ("%b-%y",) if len(months) > len(numbers) else ()


def _open_days(texts: pd.Series, plain: pd.Series, date_format: str | None) -> np.ndarray:
    orders = _possible_orders(texts, date_format)
    readings = {order: _first_fit(plain, order) for order in orders}
    counts = {order: np.count_nonzero(~np.isnat(days)) for order, days in readings.items()}
    best, *rivals = (order for order in orders if counts[order] == max(counts.values()))
    for rival in rivals:
        days, other = readings[best], readings[rival]
        differs = (days != other) & ~np.isnat(days) & ~np.isnat(other)
        # Few write a short year first, and reading a day as the year scatters the dates over decades.
        if differs.any() and not (rival == _YEAR_FIRST and _span(days) < _span(other)):
            row = differs.argmax()
            text = texts.iloc[row]
            choices = " or ".join(f"date_format='{_spelled(order, text)}'" for order in (best, rival))
            raise InputError(
                f"{text!r} may be {pd.Timestamp(days[row]):%d %B %Y} or {pd.Timestamp(other[row]):%d %B %Y}. "
                f"Say which with {choices}"
            )
    return readings[best]


def _possible_orders(texts: pd.Series, date_format: str | None) -> list[tuple[str, ...]]:
    orders: list[tuple[str, ...]] = [_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST]
    stated = "-".join(re.findall("%[dmy]", (date_format or "").replace("%Y", "%y").replace("%M", "")))
    if chosen := [order for order in orders if stated in order]:
        return chosen
    # With dots the day comes first, in every country that writes them.
    return [_DAY_FIRST] if texts.str.contains(".", regex=False).all() else orders


def _spelled(order: Sequence[str], text: str) -> str:
    """The pattern of this order, with the separator and the length of year that a text has."""
    pattern = order[0] if re.search(r"\d{4}", text) else order[-1]
    return pattern.replace("-", re.sub(r"\d", "", text)[0])


def _span(days: np.ndarray) -> np.timedelta64:
    return np.ptp(days[~np.isnat(days)])


def _first_fit(plain: pd.Series, patterns: Sequence[str]) -> np.ndarray:
    days = np.full(len(plain), np.datetime64("NaT", "us"))
    for pattern in patterns:
        # A full year has four digits and a short one two, which the parser does not insist on.
        shape = re.sub("%.", lambda code: _WIDTHS.get(code[0], r"\d\d?"), pattern)
        rows = np.flatnonzero(np.isnat(days))
        rows = rows[plain.iloc[rows].str.fullmatch(shape).to_numpy(bool)]
        days[rows] = _parsed(plain.iloc[rows], pattern)
    return days


def _parsed(texts: pd.Series, pattern: str) -> np.ndarray:
    try:
        times = pd.to_datetime(texts, format=pattern, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"date_format= must be a pattern such as '%d/%m/%Y': {error}") from error
    return times.dt.tz_convert(None).to_numpy().astype("M8[us]")
