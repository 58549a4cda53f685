"""The time of day, and time zones.

A zone is kept as text that pandas knows: "UTC", an offset such as "+10:00", or a name such as "Europe/Rome".
"""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

DAY = 86_400  # seconds
# Hours east of Greenwich, for the letters that North American and European agencies write. The zone database
# has no such table, as it goes by places.
_LETTERS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"ast": -4, "adt": -3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6},
    **{"pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10},
}
_OFFSET = r"(?:utc|gmt)? ?([+-])(\d\d?)(?::?(\d\d))?"
_ZONE = rf"(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?|{'|'.join(_LETTERS)}"
CLOCK = (
    r"(?P<hour>\d\d?)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    rf" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>{_ZONE})?"
)
_ALONE = re.compile(rf"^\s*(?=.*(?::|[ap]\.?m)){CLOCK}\s*$", re.IGNORECASE)


def is_clock(cell: Any) -> bool:
    """Whether a cell holds a time of day without a date."""
    return isinstance(cell, datetime.time) or (isinstance(cell, str) and bool(_ALONE.match(cell)))


def read_clocks(cells: Any) -> tuple[np.ndarray, np.ndarray]:
    """As `clock_seconds`, for cells that hold only a time of day. Any other cell gives NaN."""
    places, distinct = pd.factorize(np.array(list(map(str, cells)), object))
    parts = pd.Series(distinct, dtype=object).str.extract(_ALONE)
    seconds, offsets = clock_seconds(parts)
    seconds[parts["hour"].isna().to_numpy()] = np.nan
    return seconds[places], offsets[places]


def clock_seconds(parts: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """From the groups of `CLOCK`: the seconds since midnight, and the zone's seconds east of Greenwich.

    The first are NaN for an impossible time, and the second where no zone is written. 24:00 ends the day.
    """
    text = parts.astype(object).where(parts.notna(), "")
    hour, minute, second = (
        np.array([float(cell.replace(",", ".") or 0) for cell in text[name]])
        for name in ("hour", "minute", "second")
    )
    half = np.array([cell.lower() for cell in text["half"]], object)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    offsets = {zone: zone_offset(zone) for zone in set(text["zone"])}
    return day_seconds(hour, minute, second), np.array([offsets[zone] for zone in text["zone"]], float)


def day_seconds(hour: Any, minute: Any, second: Any) -> np.ndarray:
    """The seconds since midnight; NaN for a time that no clock shows."""
    seconds = 3600 * hour + 60 * minute + second
    possible = (minute < 60) & (second < 61) & (seconds >= 0) & (seconds <= DAY)  # 61 for a leap second
    return np.where(possible, seconds, np.nan)


def zone_offset(text: str) -> float:
    """The seconds east of Greenwich of "+10:00", "UTC-5" or "EST"; NaN for other text."""
    text = text.strip().lower()
    if found := re.fullmatch(_OFFSET, text):
        return float(f"{found[1]}1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))
    return 3600 * _LETTERS.get(text, np.nan)


def zone_of_offsets(offsets: np.ndarray) -> str | None:
    """The zone of times with these offsets in seconds: UTC if they differ, and None if all are NaN."""
    distinct = np.unique(offsets[~np.isnan(offsets)])
    if not len(distinct):
        return None
    if len(distinct) > 1 or not distinct[0]:
        return "UTC"
    hours, minutes = divmod(round(abs(distinct[0]) / 60), 60)
    return f"{'+' if distinct[0] > 0 else '-'}{hours:02}:{minutes:02}"


def zone_of_times(times: Any) -> str:
    """The zone of a pandas array of times that has one."""
    name = getattr(times.tz, "key", None) or getattr(times.tz, "zone", None)  # zoneinfo's, or pytz's
    offsets = (times.tz_localize(None) - times.tz_convert(None)).total_seconds()
    return name or zone_of_offsets(np.asarray(offsets)) or "UTC"
