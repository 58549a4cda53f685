"""What a column's name says about it."""

import re
import unicodedata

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
    r"id|fid|objectid|index|idx|no|nr|row|name|code|label|"
    r"site|station|sample|point|well|plot|hole|unnamed( \d+)?"
)


def fold(name: str) -> str:
    """A name without its letter case, spacing and punctuation."""
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold()))


def _words(name: str) -> str:
    """The folded words of a name, without a unit in brackets."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z][a-zD])", " ", re.sub(r"[(\[].*?[)\]]|°.*", " ", name)))


def role(name: str) -> str | None:
    """One of x, y, z, easting, northing, lon, lat and value, if the name is a spelling of it."""
    words = _words(name)
    bare = re.sub(rf"\b({_QUALIFIERS})\b", "", words)
    return _ROLES.get(words.replace(" ", "")) or _ROLES.get(bare.replace(" ", ""))


def is_label(name: str) -> bool:
    """Whether the name is that of an identifier, which is no measurement even when it is a number."""
    return bool(re.fullmatch(rf"({_LABELS})(id)?|.* (id|no|nr|number|code)|", _words(name)))
