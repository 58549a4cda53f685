"""The area that a shapely geometry covers, whatever it is put together from."""

from typing import Any

import numpy as np


def polygon_parts(shapes: Any) -> np.ndarray:
    """The single polygons in one geometry or in several, without any points and lines."""
    import shapely

    parts = shapely.get_parts(shapes)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():  # collections may nest
        parts = shapely.get_parts(parts)
    return parts[shapely.get_type_id(parts) == shapely.GeometryType.POLYGON]


def without_lines(shape: Any) -> Any:
    """A collection as a MultiPolygon; any other geometry as it is."""
    import shapely

    is_collection = shape.geom_type == "GeometryCollection"
    return shapely.MultiPolygon(polygon_parts(shape).tolist()) if is_collection else shape


def covered_area(shapes: Any) -> Any:
    """The union of all the polygons. Each is mended alone, or their overlap would become a hole."""
    import shapely

    return shapely.union_all(polygon_parts(shapely.make_valid(polygon_parts(shapes))))
