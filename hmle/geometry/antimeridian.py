"""Polygons in longitude and latitude that cross 180°, or hold a pole, as flat ones."""

from typing import Any

import numpy as np

from hmle.geometry.polygons import polygon_parts

_PLAINLY_ACROSS = 0.75  # of a turn: an edge as long as this is taken to go the short way round
_SLIVER = 0.1  # of its height: no narrower box is meant where one around nearly all the globe could be


def unwrapped(shape: Any, turn: float = 360.0) -> Any:
    """With longitudes that run on past the antimeridian, as from 177 to 183.

    Any other shape stays as it is.
    """
    import shapely

    parts = polygon_parts(shape)
    wraps = [_wraps(part, turn) for part in parts]
    if not any(wraps):
        return shape
    flat = [_flattened(part, turn) if does else part for part, does in zip(parts, wraps, strict=True)]
    return shapely.GeometryCollection(flat) if len(flat) > 1 else flat[0]


def _wraps(part: Any, turn: float) -> bool:
    """An edge of a whole turn is the side of a band or of a cap, unless the polygon makes no sense so."""
    longitudes, latitudes = np.array(part.exterior.coords)[:, :2].T
    jumps = np.abs(np.diff(longitudes))
    if jumps.max() <= turn / 2:
        return False
    if not (part.is_valid and part.area):
        return True
    partial = jumps[(jumps > turn / 2) & (jumps < turn)]
    if not partial.size:
        return False
    along = np.unwrap(longitudes, period=turn)
    winds = abs(along[-1] - along[0]) > turn / 2
    return bool(
        winds or (partial.min() > _PLAINLY_ACROSS * turn and np.ptp(along) > _SLIVER * np.ptp(latitudes))
    )


def _flattened(part: Any, turn: float) -> Any:
    import shapely

    area = _inside(part.exterior, turn)
    for ring in part.interiors if area.is_valid else ():
        hole = shapely.make_valid(_inside(ring, turn))
        for shift in (-turn, 0, turn):
            area = area.difference(
                shapely.transform(hole, lambda places, shift=shift: places + np.array([shift, 0]))
            )
    return area


def _inside(ring: Any, turn: float) -> Any:
    """A ring that goes round the globe holds the nearer pole.

    It is cut open where it comes nearest to that.
    """
    import shapely

    places = np.array(ring.coords)[:, :2]
    places[:, 0] = np.unwrap(places[:, 0], period=turn)
    winding = turn * round((places[-1, 0] - places[0, 0]) / turn)
    if not winding:
        return shapely.Polygon(places)
    pole = np.copysign(turn / 4, np.diff(places[:, 0]) @ places[1:, 1] / winding)
    cut = int(np.argmax(places[:, 1] * pole))
    places = np.vstack([places[cut:-1], places[: cut + 1] + np.array([winding, 0])])
    return shapely.Polygon([*places, (places[-1, 0], pole), (places[0, 0], pole)])
