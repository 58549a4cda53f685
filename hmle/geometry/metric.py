"""Metrics, as maps into a Euclidean space."""

import numpy as np
from numpy.typing import ArrayLike

from hmle.errors import InputError
from hmle.names import GEOGRAPHIC, is_pair
from hmle.validation import as_positive, as_sites

EARTH_RADIUS = 6371.0088
# Ocean data often start at another meridian, and run past 360°.
DEGREE_LIMITS = {"longitude": 540, "latitude": 90}


def could_be_degrees(sites: np.ndarray) -> bool:
    """Whether the first two coordinates lie in the range of longitude and latitude. NaN does."""
    return sites.shape[1] >= 2 and not (np.abs(sites[:, :2]) > [*DEGREE_LIMITS.values()]).any()


def embed(X: ArrayLike, metric: str = "euclidean", radius: float = EARTH_RADIUS) -> np.ndarray:
    """Cartesian points whose straight-line distances are those of the metric.

    On the sphere, X is longitude and latitude in degrees, or a frame that names them in either order, and
    the distance is the chord.
    """
    sites = as_sites(X)
    if metric == "euclidean":
        return sites
    if metric != "sphere":
        raise InputError(f"metric must be 'euclidean' or 'sphere', not {metric!r}")
    if sites.shape[1] != 2:
        raise InputError(f"the sphere needs 2 columns, longitude and latitude, not {sites.shape[1]}")
    turned = is_pair([str(name) for name in getattr(X, "columns", ())][::-1], GEOGRAPHIC)
    longitude, latitude = sites.T[:: -1 if turned else 1]
    for name, degrees in (("latitude", latitude), ("longitude", longitude)):
        if (outside := np.flatnonzero(np.abs(degrees) > (limit := DEGREE_LIMITS[name]))).size:
            raise InputError(
                f"{name} {degrees[outside[0]]:g} in row {outside[0]} is beyond ±{limit}; "
                "the columns must be longitude, then latitude, in degrees"
            )
    # One place must give one point, however its longitude is written: so too at the poles.
    longitude = np.radians(longitude % 360)
    ring = np.sin(np.radians(90 - np.abs(latitude)))
    unit = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(np.radians(latitude))])
    return as_positive(radius, "radius") * unit + 0.0
