"""Coordinate reference systems, through pyproj. x is always east, whatever order a system declares."""

import math
import re
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from hmle.errors import InputError, require
from hmle.geometry.metric import EARTH_RADIUS, could_be_degrees
from hmle.geometry.route import Route
from hmle.geometry.units import unit_name
from hmle.names import GEOGRAPHIC, PLANE

_UNITS = {"metre": "m", "meter": "m", "kilometre": "km", "foot": "ft", "US survey foot": "US ft"}
_KM_IN_UNITS = {"km": 1.0, "m": 1000.0, "miles": 0.621371}
_KINDS_OF_FOOT = 1e-5  # by less than this they differ, and axes in "feet" do not say which they mean


def as_crs(crs: Any) -> Any:
    """A ``pyproj.CRS`` from a code such as "EPSG:32633", well-known text, or another library's object."""
    pyproj = require("pyproj", "gis")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"unknown coordinate system {str(crs)[:80]!r}; write it as in EPSG:32633") from error


def as_wkt(crs: Any) -> str | None:
    """Well-known text, in which files and models keep a system."""
    return None if crs is None else as_crs(crs).to_wkt()


def from_cf(text: str | None, mapping: Mapping[str, Any], metres: float | None) -> str:
    """The system of a CF grid mapping, from its text if it has one, for axes whose unit is so many metres."""
    pyproj = require("pyproj", "gis")
    offsets = {key: (metres or 1) * value for key, value in mapping.items() if key.startswith("false_")}
    try:
        system = as_crs(text) if text else pyproj.CRS.from_cf({**mapping, **offsets})
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(f"its grid mapping is not understood ({error})") from error
    if metres and system.is_projected:
        own = system.axis_info[0].unit_conversion_factor
        if not np.isclose(metres, own, rtol=_KINDS_OF_FOOT, atol=0):
            return _in_unit(system, metres)
    # A mapping often gives just the shape of WGS 84, and a GIS is happier with a code.
    if not text and system.ellipsoid == as_crs("EPSG:4326").ellipsoid and not is_rotated(system):
        with warnings.catch_warnings(action="ignore"):
            code = as_crs(re.sub(r"\+(ellps|a|b|rf)=\S+", "", system.to_proj4()) + " +datum=WGS84").to_epsg()
        system = as_crs(code) if code else system
    return system.to_wkt()


def _in_unit(system: Any, metres: float) -> str:
    """A projected system whose coordinates count in a unit of this length."""
    plain = part = system.to_json_dict()
    while True:  # down to the projection, past any shift of datum and any heights
        part.pop("id", None)
        if "coordinate_system" in part:
            break
        part = part.get("source_crs") or part["components"][0]
    for axis in part["coordinate_system"]["axis"][:2]:
        axis["unit"] = {"type": "LinearUnit", "name": unit_name(metres), "conversion_factor": metres}
    return as_crs(plain).to_wkt()


def crs_name(crs: Any) -> str:
    """A system's code and name, for a message."""
    system = as_crs(crs)
    code = system.to_authority()
    return f"{':'.join(code)} ({system.name})" if code else system.name


def is_geographic(crs: Any) -> bool:
    """Whether the system is one of longitude and latitude."""
    return crs is not None and bool(as_crs(crs).is_geographic)


def is_rotated(crs: Any) -> bool:
    """Whether its longitude and latitude are about another pole, as in regional climate models."""
    return is_geographic(crs) and bool(as_crs(crs).is_derived)


def degrees_per_unit(crs: Any) -> float:
    """Of a system of longitude and latitude: 0.9 for one in grads, and 1 without a system."""
    return 1.0 if crs is None else round(math.degrees(as_crs(crs).axis_info[0].unit_conversion_factor), 9)


def axis_names(crs: Any) -> tuple[str, str]:
    """What a map in this system calls its axes. Those about a rotated pole must not pass for true ones."""
    if is_rotated(crs):
        return "rlon", "rlat"
    return GEOGRAPHIC if is_geographic(crs) else PLANE


def same_crs(first: Any, second: Any) -> bool:
    """Whether coordinates mean the same in both."""
    return bool(as_crs(first).equals(as_crs(second), ignore_axis_order=True))


def crs_metric(crs: Any, sites: np.ndarray, metric: str | None = None) -> str:
    """The metric for sites in this system, unless one is chosen. Refuses sites that cannot be in it."""
    if not is_geographic(crs):
        if metric == "sphere":
            raise InputError(
                f"the sphere needs longitude and latitude, but {crs_name(crs)} is a projected system"
            )
        return "euclidean"
    if not np.isclose(degrees_per_unit(crs), 1):
        raise InputError(f"{crs_name(crs)} is not in degrees; transform the sites to EPSG:4326")
    if not could_be_degrees(sites):
        raise InputError(
            f"{crs_name(crs)} is a system of longitude and latitude, but the coordinates cannot be degrees"
        )
    return metric or "sphere"


def crs_radius(crs: Any) -> float:
    """The mean radius in km of the body that a system describes."""
    shape = as_crs(crs).ellipsoid
    radius = (2 * shape.semi_major_metre + shape.semi_minor_metre) / 3000
    return EARTH_RADIUS if earth_unit(radius) else radius


def earth_unit(radius: float) -> str | None:
    """The unit in which this is the Earth's radius, if it is in any."""
    return next((u for u, km in _KM_IN_UNITS.items() if abs(radius / km / EARTH_RADIUS - 1) < 0.01), None)


def sphere_crs(radius: float) -> str:
    """What plain longitude and latitude are taken to be: WGS 84, or a sphere with this radius in km."""
    return "EPSG:4326" if earth_unit(radius) or radius == 1 else f"+proj=longlat +R={1000 * radius!r}"


def crs_unit(crs: Any) -> str:
    """The unit of a system's coordinates."""
    name = as_crs(crs).axis_info[0].unit_name
    return "degrees" if is_geographic(crs) else _UNITS.get(name, name)


def reproject(sites: np.ndarray, source: Any, target: Any) -> np.ndarray:
    """Sites in another system; as they are if either is unknown. One that has no place there gets NaN.

    A third column changes too, if both systems say what it is.
    """
    if source is None or target is None or sites.shape[1] < 2:
        return sites
    has_heights = sites.shape[1] > 2 and not np.isnan(sites[:, 2]).all()
    route = _find_route(as_wkt(source), as_wkt(target), 3 if has_heights else 2)
    return sites if route is None else route.move(sites)


def unrotated(sites: np.ndarray, crs: Any) -> np.ndarray:
    """The true longitude and latitude of sites under a rotated pole."""
    return reproject(sites, crs, as_crs(crs).source_crs)


@lru_cache(16)
def _find_route(source: str, target: str, dimensions: int) -> Route | None:
    """None if sites of so many dimensions need not move."""
    import pyproj

    systems = [as_crs(source), as_crs(target)]
    if same_crs(*systems):
        return None
    if geocentric := next((one for one in systems if one.is_geocentric), None):
        if dimensions < 3:
            raise InputError(
                f"{crs_name(geocentric)} counts x, y and z from the Earth's centre, so a site needs all "
                "three. Transform the sites to a map's system, as with crs='EPSG:4326'"
            )
        systems = [one.to_3d() for one in systems]
    elif dimensions < 3 or any(len(one.axis_info) < 3 for one in systems):
        systems, dimensions = [one.to_2d() for one in systems], 2
    names = f"from {crs_name(source)} to {crs_name(target)}"
    try:
        transformer = pyproj.Transformer.from_crs(systems[0], systems[1], always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"there is no way {names}: {error}") from error
    return Route(transformer, systems, dimensions, names)
