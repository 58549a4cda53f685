"""Coordinate reference systems, through pyproj. x is always east, whatever order a system declares."""

import re
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from hmle.errors import InputError, require
from hmle.geometry.metric import EARTH_RADIUS, could_be_degrees

_UNITS = {"metre": "m", "meter": "m", "kilometre": "km", "foot": "ft", "US survey foot": "US ft"}
_KM_IN_UNITS = {"km": 1.0, "m": 1000.0, "miles": 0.621371}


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


def from_cf(text: str | None, mapping: Mapping[str, Any], in_km: bool) -> str:
    """The system of a CF grid mapping, from its text if it has one. The grid's axes may be in km."""
    pyproj = require("pyproj", "gis")
    offsets = {key: 1000 * value for key, value in mapping.items() if in_km and key.startswith("false_")}
    try:
        system = as_crs(text) if text else pyproj.CRS.from_cf({**mapping, **offsets})
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(f"its grid mapping is not understood ({error})") from error
    if in_km and system.is_projected:
        plain = system.to_json_dict()
        plain.pop("id", None)
        for axis in plain.get("source_crs", plain)["coordinate_system"]["axis"]:
            axis["unit"] = {"type": "LinearUnit", "name": "kilometre", "conversion_factor": 1000}
        return as_crs(plain).to_wkt()
    # A mapping often gives just the shape of WGS 84, and a GIS is happier with a code.
    if not text and system.ellipsoid == as_crs("EPSG:4326").ellipsoid:
        with warnings.catch_warnings(action="ignore"):
            code = as_crs(re.sub(r"\+(ellps|a|b|rf)=\S+", "", system.to_proj4()) + " +datum=WGS84").to_epsg()
        system = as_crs(code) if code else system
    return system.to_wkt()


def crs_name(crs: Any) -> str:
    """A system's code and name, for a message."""
    system = as_crs(crs)
    code = system.to_authority()
    return f"{':'.join(code)} ({system.name})" if code else system.name


def is_geographic(crs: Any) -> bool:
    """Whether the system is one of longitude and latitude."""
    return crs is not None and bool(as_crs(crs).is_geographic)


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
    if not np.isclose(as_crs(crs).axis_info[0].unit_conversion_factor, np.radians(1)):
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
    """Sites in another system; as they are if either is unknown. One that has no place there gets NaN."""
    if source is None or target is None or sites.shape[1] < 2:
        return sites
    if (transformer := _transformer(as_wkt(source), as_wkt(target))) is None:
        return sites
    moved = sites.astype(float)
    moved[:, :2] = np.transpose(transformer.transform(sites[:, 0], sites[:, 1]))
    moved[~np.isfinite(moved[:, :2]).all(axis=1)] = np.nan
    return moved


@lru_cache(16)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    if same_crs(source, target):
        return None
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"there is no way from {crs_name(source)} to {crs_name(target)}: {error}") from error
