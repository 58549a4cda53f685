"""Calendar months as steps of one length, so that monthly and yearly series are regular."""

import numpy as np

MEAN_MONTH = 365.2425 / 12  # days, over the Gregorian calendar's cycle
_SAME_POINT = 1e-7  # of a month: a quarter of a second, far above the rounding of days
_FEWEST_DATES = 3  # two dates are evenly spaced in any calendar


def find_month_start(days: np.ndarray) -> float | None:
    """For dates that lie whole months apart, the days after the 1st at which their months begin; else None.

    The dates, in days since 1970, may all be on one day of the month, at its centre, or on its last day.
    """
    distinct = np.unique(days[np.isfinite(days)])
    if len(distinct) < _FEWEST_DATES:
        return None
    first = distinct[0]
    month = np.floor(_in_months(distinct[:1]))
    for start in (0.0, first - _first_days(month)[0], first - _first_days(month + 1)[0]):
        steps = np.diff(_in_months(distinct - start))
        if steps.min() > 0.5 and np.abs(steps - np.rint(steps)).max() < _SAME_POINT:
            return float(start)
    return None


def to_even_months(days: np.ndarray, start: float) -> np.ndarray:
    """Days since 1970 in a calendar whose months all have the mean length."""
    return start + MEAN_MONTH * _in_months(days - start)


def from_even_months(even: np.ndarray, start: float) -> np.ndarray:
    """The inverse of `to_even_months`."""
    whole, part = np.divmod((even - start) / MEAN_MONTH, 1)
    first = _first_days(whole)
    return start + first + part * (_first_days(whole + 1) - first)


def _in_months(days: np.ndarray) -> np.ndarray:
    """Months since 1970, with the share of the month that has passed."""
    dates = np.floor(np.nan_to_num(days)).astype("int64").astype("M8[D]")
    whole = dates.astype("M8[M]").astype("int64")
    first = _first_days(whole)
    return whole + (days - first) / (_first_days(whole + 1) - first)


def _first_days(months: np.ndarray) -> np.ndarray:
    return months.astype("int64").astype("M8[M]").astype("M8[D]").astype(float)
