"""True areas, in whatever system the coordinates are."""

from functools import lru_cache
from typing import Any

import numpy as np

from hmle.geometry.crs import as_crs, degrees_per_unit, is_geographic

_STEP = 1.0  # metres, over which a projection's stretch is measured


def square_metres(places: np.ndarray, crs: str) -> np.ndarray:
    """On the ground at each place, for one square unit of a system's coordinates."""
    system = _plane(crs)
    if is_geographic(system):
        unit = np.radians(degrees_per_unit(system))
        return unit**2 * _per_steradian(places[:, 1] * unit, system.ellipsoid)
    metres = system.axis_info[0].unit_conversion_factor
    if not system.is_projected:  # a local grid, which lies on no globe
        return np.full(len(places), metres**2)
    step = _STEP / metres
    here, east, north = (_from_centre(places[:, :2] + shift, crs) for shift in ([0, 0], [step, 0], [0, step]))
    return np.linalg.norm(np.cross(east - here, north - here), axis=1) / step**2


@lru_cache(16)
def _plane(crs: str) -> Any:
    return as_crs(crs).to_2d()


@lru_cache(16)
def _to_degrees(crs: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(_plane(crs), _plane(crs).geodetic_crs, always_xy=True)


def _flatness(ellipsoid: Any) -> float:
    """The squared eccentricity."""
    return 1 - (ellipsoid.semi_minor_metre / ellipsoid.semi_major_metre) ** 2


def _per_steradian(latitude: np.ndarray, ellipsoid: Any) -> np.ndarray:
    """Square metres for a square radian of longitude and latitude."""
    return (
        np.cos(latitude)
        * (ellipsoid.semi_minor_metre / (1 - _flatness(ellipsoid) * np.sin(latitude) ** 2)) ** 2
    )


def _from_centre(places: np.ndarray, crs: str) -> np.ndarray:
    """x, y and z from the centre of the globe, in which no meridian or pole is special."""
    globe = _plane(crs).geodetic_crs
    longitude, latitude = np.radians(
        degrees_per_unit(globe) * np.array(_to_degrees(crs).transform(*places.T))
    )
    flatness = _flatness(globe.ellipsoid)
    radius = globe.ellipsoid.semi_major_metre / np.sqrt(1 - flatness * np.sin(latitude) ** 2)
    ring = radius * np.cos(latitude)
    return np.column_stack(
        [ring * np.cos(longitude), ring * np.sin(longitude), radius * (1 - flatness) * np.sin(latitude)]
    )
