"""Dates that are written as numbers: packed, as 20240131 and 202401 are, or counted, as Excel does."""

import numpy as np

from hmle.io.clocks import DAY, day_seconds

EXCEL, PLAIN = "excel", "number"  # the values of date_format= that are no pattern
_EXCEL_1970 = 25_569  # Excel's number for 1 January 1970
_EXCEL_2050 = 54_789  # beyond which a number is likelier to be a modified Julian day
_YEARS = (1750, 2150)  # of instrumental records and their forecasts; others are digits by chance
_DAY_OF_YEAR = 7  # digits, as in 2024031
_LENGTHS = (6, _DAY_OF_YEAR, 8, 10, 12, 14)


def unpacked(numbers: np.ndarray) -> np.ndarray | None:
    """Days since 1970, if each number but NaN is a year and month, perhaps followed by a day and a clock."""
    filled = numbers[~np.isnan(numbers)]
    if not len(filled) or not np.isfinite(filled).all() or (length := count_digits(filled)) not in _LENGTHS:
        return None
    days = packed_days(numbers, length)
    return days if np.count_nonzero(~np.isnan(days)) == len(filled) else None


def packed_days(numbers: np.ndarray, length: int) -> np.ndarray:
    """Days since 1970 of packed dates with so many digits; NaN for a number that is none."""
    year = numbers // 10 ** (length - 4)
    if length == _DAY_OF_YEAR:
        days = day_of_year(year, numbers % 1000)
    else:
        # A missing day is the 1st, and a missing clock is midnight.
        full = numbers * 10.0 ** (14 - length) + (1e6 if length == 6 else 0)
        month, day, *clock = (full // 10**power % 100 for power in (8, 6, 4, 2, 0))
        days = calendar_days(year, month, day) + day_seconds(*clock) / DAY
    return np.where((year >= _YEARS[0]) & (year <= _YEARS[1]), days, np.nan)


def count_digits(numbers: np.ndarray) -> int:
    """The length of some positive whole numbers; 0 unless they are such, and all of one length."""
    lengths = {len(f"{end:.0f}") for end in (numbers.min(), numbers.max())}
    return lengths.pop() if len(lengths) == 1 and numbers.min() > 0 and not (numbers % 1).any() else 0


def could_be_serials(numbers: np.ndarray) -> bool:
    """Whether the numbers are those that Excel has for recent dates."""
    filled = numbers[~np.isnan(numbers)]
    return bool(len(filled) and filled.min() >= _EXCEL_1970 and filled.max() <= _EXCEL_2050)


def from_serials(numbers: np.ndarray) -> np.ndarray:
    """Excel's numbers as days since 1970, to the second, as a file seldom has the digits for more."""
    return np.round((numbers - _EXCEL_1970) * DAY) / DAY


def calendar_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Days since 1970; NaN where the calendar has no such day."""
    first, following = (_first_day(year, month + k) for k in range(2))
    is_whole = (year % 1 == 0) & (month % 1 == 0)
    exists = is_whole & (month >= 1) & (month <= 12) & (day >= 1) & (first + day - 1 < following)
    return np.where(exists, first + day - 1, np.nan)


def day_of_year(year: np.ndarray, day: np.ndarray) -> np.ndarray:
    """The same for days that count from 1 on 1 January."""
    first, following = (_first_day(year + k, np.ones(len(year))) for k in range(2))
    return np.where((year % 1 == 0) & (day >= 1) & (first + day - 1 < following), first + day - 1, np.nan)


def _first_day(year: np.ndarray, month: np.ndarray) -> np.ndarray:
    months = np.nan_to_num(12 * (year - 1970) + month - 1).astype("int64")
    return months.astype("M8[M]").astype("M8[D]").astype(float)
