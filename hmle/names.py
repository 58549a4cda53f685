"""What a column's name says about it."""

import re
import unicodedata
from collections.abc import Sequence

PROJECTED, PLANE, GEOGRAPHIC = ("easting", "northing"), ("x", "y"), ("lon", "lat")

_ROLES = {
    word: role
    for role, words in {
        "x": "x xcoord coordx pointx",
        "y": "y ycoord coordy pointy",
        "z": "z zcoord coordz pointz",
        "easting": "easting eastings east e utme rechtswert",
        "northing": "northing northings north n utmn hochwert",
        "lon": "lon long lng longitude lons",
        "lat": "lat latitude lats",
        "value": "value values val",
    }.items()
    for word in words.split()
}
_QUALIFIERS = r"m|km|ft|meters?|metres?|deg|degrees?|dd|decimal|utm|wgs84|coords?|coordinates?|pos"
_LABELS = (
    r"id|fid|gid|objectid|index|idx|no|nr|row|rows|row ?names?|row ?num(ber)?|record|recno|name|code|label|"
    r"site|station|sample|point|well|plot|hole|unnamed( \d+)?"
)
# What is left of a longer name once its coordinate is taken out, where it is no position after all.
_NOT_A_PLACE = re.compile(
    r"\b([a-z]|d[a-z]|v[a-z]|vel\w*|speed|sig\w*|sd|std\w*|se|err\w*|unc\w*|acc\w*|var|delta|diff\w*|disp\w*|"
    r"grad\w*|slope|wind|rate|res\w*|size|off\w*|shift|mag\w*|comp\w*|perm\w*|flux|stress|strain|flow|ma)\b"
)
_PARTS = {
    "lon": r"longitude|\b(long?|lng)|(long?|lng)\b",
    "lat": r"latitude|\blat|lat\b",
    "easting": r"\beast(ing)?|east(ing)?\b|\be\b",
    "northing": r"\bnorth(ing)?|north(ing)?\b|\bn\b",
    **{axis: rf"\b{axis}|{axis}\b" for axis in "xyz"},
}
_TIME_PARTS = {
    "zone": r"(.* )?(tz|time ?zone|utc offset)( .*)?|zone",
    "day of year": r"doy|day of year|[jy]day|julian day",
    "year": r"(.* )?year|yr|yy|yyyy",
    "month": r"(.* )?month|mon?|mm",
    "day": r"(.* )?day|dy|dd",
    "hour": r"(?!.*date)((.* )?(hour|time|tm)( (utc|gmt|local|lst))?|hr|hh|hhmm(ss)?|hrmn)",
    "minute": r"(.* )?minute|mn|min",
    "second": r"second|sec|ss",
}
_UNITS = {"m": r"m|meters?|metres?", "km": r"km|kilomet(er|re)s?", "ft": r"ft|feet"}


def fold(name: str) -> str:
    """A name without its letter case, spacing and punctuation."""
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold()))


def _words(name: str) -> str:
    """The folded words of a name, without a unit in brackets."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z][a-zD])", " ", re.sub(r"[(\[].*?[)\]]|°.*", " ", name)))


def words(name: str) -> list[str]:
    """The words of a name, in lower case and without a unit in brackets."""
    return _words(name).split()


def role(name: str) -> str | None:
    """One of x, y, z, easting, northing, lon, lat and value, if the name is a spelling of it."""
    text = _words(name)
    bare = re.sub(rf"\b({_QUALIFIERS})\b", "", text)
    return _ROLES.get(text.replace(" ", "")) or _ROLES.get(bare.replace(" ", ""))


def stem(name: str, coordinate: str) -> str | None:
    """The rest of a name that holds this coordinate: "collar" for XCOLLAR and x. None if it holds none."""
    rest, count = re.subn(_PARTS[coordinate], " ", _words(name), count=1)
    filler = rf"{_QUALIFIERS}|dec|va" + "|[nsewxy]|north|south|east|west" * (coordinate in GEOGRAPHIC)
    rest = " ".join(re.sub(rf"\b({filler})\b", "", rest).split())
    return rest if count and not _NOT_A_PLACE.search(rest) else None


def twins(names: Sequence[str], pair: tuple[str, str]) -> list[tuple[str, str]]:
    """The names that differ only by these two coordinates, as Lon_E and Lat_N or Xloc and Yloc do."""
    stems = [{name: rest for name in names if (rest := stem(name, part)) is not None} for part in pair]
    return [(a, b) for a, first in stems[0].items() for b, second in stems[1].items() if first == second]


def is_pair(names: Sequence[str], pair: tuple[str, str]) -> bool:
    """Whether these are two names that stand for this pair of coordinates, in its order."""
    return len(names) == 2 and (tuple(map(role, names)) == pair or tuple(names) in twins(names, pair))


def is_north_first(names: Sequence[str]) -> bool:
    """Whether the first two names are latitude and longitude, or northing and easting, in that order."""
    return any(is_pair(names[1::-1], pair) for pair in (GEOGRAPHIC, PROJECTED))


def is_compass_point(name: str) -> bool:
    """Whether the name is a bare direction, such as E or North, which may as well be part of a velocity."""
    return role(name) in PROJECTED and not re.search(r"ing|utm|wert", _words(name))


def is_depth(name: str) -> bool:
    """Whether the name is that of a position along a hole, a core or a cast."""
    return role(name) == "z" or bool(
        re.match(r"(sample |mid |measured )?(depth|dept|md|tvd|tvdss)\b", _words(name))
    )


def is_position(name: str) -> bool:
    """Whether the name is that of a place along a line or an axis."""
    along = r"\b(dist|distance|offset|chainage|position|along|across|range|[xy])\b"
    return role(name) not in (None, "value") or bool(re.search(along, _words(name)))


def is_date(name: str) -> bool:
    """Whether the name says that the column holds dates."""
    forms = r"date|datum|dt|datetime|timestamp|yyyymm(dd\w*)?|ymd|ym|year ?mon(th)?"
    return bool(re.search(rf"\b({forms})\b", _words(name)))


def time_part(name: str) -> str | None:
    """The part of a time that a column is named for: "year", "day of year", "hour", "zone" and so on."""
    return next((part for part, forms in _TIME_PARTS.items() if re.fullmatch(forms, _words(name))), None)


def is_time(name: str) -> bool:
    """Whether the name says that the column holds times, which may be plain numbers."""
    return is_date(name) or bool(
        re.fullmatch(r"t|(.* )?(time|timestamp|day|doy|week|month|year|hour|epoch)s?( .*)?", _words(name))
    )


def is_label(name: str) -> bool:
    """Whether the name is that of an identifier, which is no measurement even when it is a number."""
    return bool(re.fullmatch(rf"({_LABELS})(id)?|.* (id|fid|no|nr|number|code)|", _words(name)))


def unit(name: str) -> str | None:
    """The unit of length that ends a name such as "X (m)" or "easting_km"."""
    return next((short for short, words in _UNITS.items() if re.search(rf" ({words})$", fold(name))), None)
