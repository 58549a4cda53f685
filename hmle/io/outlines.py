"""Polygons from a file or a frame, with their coordinate system."""

import re
from typing import Any, NamedTuple

import numpy as np

from hmle.errors import InputError, require, warn
from hmle.geometry.crs import as_wkt, is_geographic
from hmle.geometry.metric import could_be_degrees
from hmle.io import formats
from hmle.io.formats.base import choose_layer
from hmle.io.numerals import is_missing
from hmle.io.points import geometry_column
from hmle.io.source import Source, can_read_twice
from hmle.io.table import Table
from hmle.runtime.files import PathLike

# Well-known text, or well-known binary in hexadecimal digits as PostGIS exports it.
POLYGON = re.compile(r"(?i)POLYGON *(Z|M|ZM)? *\(|\b01(0[367]00|E[BEF]03)00[0-9A-F]{100}")
_SRID = re.compile(r"(?i)\s*(?:SRID=(\d+);)?(.*)")
_ROWS_TO_LOOK_AT = 1000


class Outlines(NamedTuple):
    """The polygons of a table."""

    shapes: np.ndarray  # each row's shapely object, or None
    crs: str | None
    column: str | None  # that spells them out, in a table without a geometry of its own


def polygon_layer(path: PathLike, memory_limit: float | str | None) -> str | None:
    """The layer to read for a file's polygons; None if there is no choice."""
    if not can_read_twice(path):
        return None
    source = Source(path, memory_limit)
    form = formats.identify(source)
    if form.layers is None:
        return None
    form.require(form.read_needs)
    with formats.plain_errors(source, form):
        return choose_layer(form.layers(source), source.name, None, "Polygon")


def find_outlines(table: Table) -> Outlines | None:
    """None if the table has no polygons."""
    column = geometry_column(table) if table._outlines is not None else None
    if table._outlines is None and (column := _polygon_column(table)) is None:
        return None
    shapely = require("shapely", "gis")
    cells = table.columns[column] if table._outlines is None and column else table._outlines
    shapes = np.empty(len(cells), object)
    shapes[:] = [_shape(cell) for cell in cells]
    if unread := [row for row in np.flatnonzero(shapely.is_missing(shapes)) if not is_missing(cells[row])]:
        raise InputError(f"{table.place(unread[0])}: {cells[unread[0]]!r:.40} cannot be read as a polygon")
    codes = sorted(set(shapely.get_srid(shapes).tolist()) - {0, -1})  # no system, and no shape
    if len(codes) > 1 and not table.crs:
        raise InputError(f"the polygons of {table.source} mix the SRIDs {', '.join(map(str, codes))}")
    crs = table.crs or (as_wkt(f"EPSG:{codes[0]}") if codes else None)
    # GeoJSON that names no system is in degrees by its standard, but many programs write metres.
    if is_geographic(crs) and not could_be_degrees(shapely.total_bounds(shapes).reshape(2, 2)):
        warn(f"{table.source} claims longitude and latitude, but its coordinates cannot be degrees.")
        crs = None
    return Outlines(shapes, crs, column)


def _polygon_column(table: Table) -> str | None:
    for name in table.columns:
        first = next((cell for cell in table._cells(name)[:_ROWS_TO_LOOK_AT] if not is_missing(cell)), None)
        text = first.hex() if isinstance(first, bytes) else first
        if isinstance(text, str) and POLYGON.search(text):
            return name
    return None


def _shape(cell: Any) -> Any:
    import shapely

    if not isinstance(cell, str | bytes):
        return None if is_missing(cell) else cell
    if isinstance(cell, bytes) or cell.startswith("0"):
        return shapely.from_wkb(cell, on_invalid="ignore")
    code, text = _SRID.fullmatch(" ".join(cell.split())).groups()  # type: ignore[union-attr]
    return shapely.set_srid(shapely.from_wkt(text, on_invalid="ignore"), int(code or 0))
