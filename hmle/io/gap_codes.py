"""Numbers that stand for gaps in a grid, though its file does not say so. The check is that of tables."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from hmle.errors import InputError, warn
from hmle.io.numerals import parse_number, suspected_codes

_SINGLE_PRECISION = 1e-7  # codes often pass through it
# Packed values fill the whole range of their type, so a code among them must lie this share of it apart.
_APART = 0.1


def as_codes(given: Any) -> tuple[str, ...]:
    """One code or several as text, which is how a table keeps them."""
    codes = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(code, str | Real) for code in codes):
        raise InputError(f"missing= must be numbers, not {given!r}")
    return tuple(code if isinstance(code, str) else repr(float(code)) for code in codes)


def blank(values: np.ndarray, codes: Sequence[str]) -> None:
    """Put NaN in place of these codes. A word, which is meant for a table, matches no cell."""
    for number in _numbers(codes):
        values[np.isclose(values, number, rtol=_SINGLE_PRECISION, atol=0)] = np.nan


def screen(values: np.ndarray, codes: Sequence[str], source: str) -> None:
    """Blank these codes, and warn of any other."""
    blank(values, codes)
    for suspect in suspected_codes(values.ravel()):
        _warn(source, suspect, np.count_nonzero(values == suspect))


def screen_packed(values: np.ndarray, stored: np.ndarray, codes: Sequence[str], source: str) -> None:
    """The same for values that were scaled, where a code shows only among the numbers that are stored."""
    blank(values, codes)
    kept = stored[~np.isnan(values)].astype(float)
    for suspect in suspected_codes(kept):
        others = kept[kept != suspect]
        if others.size and np.abs(others - suspect).min() <= _APART * np.ptp(others):
            continue
        cells = stored == suspect
        if suspect in _numbers(codes):
            values[cells] = np.nan
        else:
            _warn(source, suspect, np.count_nonzero(cells))


def _numbers(codes: Sequence[str]) -> list[float]:
    return [number for code in codes if (number := parse_number(code, ".")) is not None]


def _warn(source: str, suspect: float, count: Any) -> None:
    warn(
        f"{source} holds {suspect:.8g} in {count:,} of its cells, which looks like a code for missing data "
        f"but was used as a number. If it is a code, read it with missing='{suspect:.8g}'"
    )
