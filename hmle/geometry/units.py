"""Units of length as CF spells them, looked up in PROJ's database."""

import re
from functools import cache
from typing import Any

from hmle.errors import require

_FACTOR = re.compile(r"\s*(\d*\.?\d+(?:e[+-]?\d+)?)?[\s*]*(.*)", re.IGNORECASE | re.DOTALL)
# The international foot and the statute mile are the plain ones, and every US unit is a survey unit.
_IDLE_WORDS = {"international", "statute", "survey"}


def metres_in(unit: str) -> float | None:
    """The length of a unit such as "km", "Kilometers", "US_survey_foot" or "100 m"; None if it is none."""
    factor, name = split_factor(unit)
    length = _lengths().get(_spelling(name))
    return None if length is None else factor * length


def split_factor(unit: str) -> tuple[float, str]:
    """The number before a unit, or 1; and the rest."""
    number, name = _FACTOR.fullmatch(unit).groups()  # type: ignore[union-attr]
    return float(number or 1), name


def unit_name(metres: float) -> str:
    """PROJ's name for the unit of this length."""
    named = (unit.name for unit in _units() if abs(unit.conv_factor / metres - 1) < 1e-12)
    return next(named, f"{metres:.15g} m")


def cf_length(metres: float) -> str:
    """The unit of this length in CF, which knows few old ones but takes any multiple of a metre."""
    common = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "US_survey_foot"}
    return common.get(unit_name(metres)) or f"{metres:.15g} m"


@cache
def _units() -> list[Any]:
    return list(require("pyproj", "netcdf").database.get_units_map(category="linear").values())


@cache
def _lengths() -> dict[frozenset[str], float]:
    return {
        _spelling(name): unit.conv_factor
        for unit in _units()
        for name in (unit.name, unit.proj_short_name)
        if name
    }


def _spelling(name: str) -> frozenset[str]:
    """The words of a name in any order, in the singular and with one spelling of metre."""
    plain = name.lower().replace("meter", "metre").replace("feet", "foot").replace("inches", "inch")
    words = {word.removesuffix("s") if len(word) > 3 else word for word in re.findall(r"[a-z\d]+", plain)}
    return frozenset(words - _IDLE_WORDS)
