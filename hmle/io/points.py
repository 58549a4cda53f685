"""From a column of geometries to columns of coordinates, and back."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hmle.errors import InputError, require, warn
from hmle.geometry.crs import as_wkt, is_geographic, reproject, same_crs
from hmle.geometry.metric import could_be_degrees
from hmle.io.numerals import is_missing
from hmle.io.table import Table

_WKT = re.compile(r"\s*(SRID=\d+;)?\s*(MULTI)?(POINT|LINESTRING|POLYGON)\s*(Z|M|ZM)?\s*(\(|EMPTY)", re.I)
_POINT = (
    r"(?i)^\s*(?:SRID=(\d+);)?\s*(?:MULTI)?POINT\s*(Z|M|ZM)?"
    r"[\s(]+([^\s(),]+)\s+([^\s(),]+)\s*([^\s(),]*)[^,]*$"
)
_HEX_WKB = re.compile(r"(0101000[0-9a-f]{3}|00[0-9a-f]{2}000001)([0-9a-f]{8}){4,9}", re.I)


def geometry_column(table: Table) -> str | None:
    """The first column of shapely objects, well-known text or well-known binary."""
    for name in table.columns:
        cells = table._cells(name)
        first = next((cell for cell in cells[:1000] if not is_missing(cell)), None)
        first = first.hex() if isinstance(first, bytes) else first
        if hasattr(first, "geom_type") or (
            isinstance(first, str) and (_WKT.match(first) or _HEX_WKB.fullmatch(first))
        ):
            return name
    return None


def with_geometry_column(table: Table) -> Table:
    """A table whose coordinates are those of its column of geometries, if it has one."""
    if table.points or table._shapes or (name := geometry_column(table)) is None:
        return table
    cells = np.asarray(table.columns[name], object)
    filled = np.array([not is_missing(cell) for cell in cells])
    if isinstance(first := cells[filled][0], str) and _WKT.match(first):
        return _with_text(table, name, cells, filled)
    shapes = np.where(filled, cells, np.array(None))
    if not isinstance(first, str | bytes):
        return with_shapes(table, shapes, table.crs)
    shapely = require("shapely", "gis")
    shapes = shapely.from_wkb(shapes, on_invalid="ignore")
    code = int(shapely.get_srid(shapes).max())
    return with_shapes(table, shapes, f"EPSG:{code}" if code > 0 else None)


def with_shapes(table: Table, shapes: np.ndarray, crs: Any) -> Table:
    """A table with the coordinates of these shapely points; NaN for a missing or empty one."""
    shapely = require("shapely", "gis")
    try:
        filled = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    except TypeError as error:
        raise InputError(f"the geometry of {table.source} holds other things than shapes") from error
    if (others := np.flatnonzero(filled & (shapely.get_num_coordinates(shapes) != 1))).size:
        return replace(
            table,
            _shapes=f"{table.place(others[0])} is a {shapes[others[0]].geom_type}",
            _outlines=shapes,
            crs=as_wkt(crs),
        )
    coordinates = np.full((len(shapes), 3), np.nan)
    coordinates[filled] = shapely.get_coordinates(shapes, include_z=True)
    return with_coordinates(table, coordinates, crs)


def _with_text(table: Table, name: str, cells: np.ndarray, filled: np.ndarray) -> Table:
    """Points need no library, so a table that merely carries them along reads without one."""
    texts = pd.Series(cells, dtype=object).where(filled, "EMPTY").astype(str)
    code, axes, *numbers = (column for _, column in texts.str.extract(_POINT).items())
    coordinates = np.array([[_number(cell) for cell in column] for column in numbers]).T
    coordinates[axes.isin(["M", "m"]), 2] = np.nan
    unread = np.isnan(coordinates[:, :2]).any(axis=1) & ~texts.str.upper().str.endswith("EMPTY").to_numpy()
    if unread.any():
        row = unread.argmax()
        return replace(
            table,
            _shapes=f"{table.place(row)} has {texts[row][:30]!r} in column {name}",
            _outlines=np.where(filled, cells, np.array(None)),
        )
    if len(codes := code.dropna().unique()) > 1:
        return replace(table, _shapes=f"column {name} of {table.source} mixes the SRIDs {', '.join(codes)}")
    return with_coordinates(table, coordinates, f"EPSG:{codes[0]}" if len(codes) else None)


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def with_coordinates(table: Table, coordinates: np.ndarray, crs: Any) -> Table:
    """Add x, y and any z as columns, unless the table has them already."""
    if is_geographic(crs) and not could_be_degrees(coordinates):
        warn(f"{table.source} claims longitude and latitude, but its coordinates cannot be degrees.")
        crs = None
    wanted = ("lon", "lat", "z") if is_geographic(crs) else ("x", "y", "z")
    heights = coordinates[:, 2][~np.isnan(coordinates[:, 2])]
    axes = dict(zip(wanted[: 2 + bool(len(heights))], coordinates.T, strict=False))
    if any((twin := table.find(name)) and not _holds(table, twin, axes[name]) for name in axes):
        axes = {f"geometry_{name}": values for name, values in axes.items()}
    added, columns = [name for name in axes if not table.find(name) or "_" in name], table.columns.copy()
    for name in added:
        columns[name] = axes[name]
    points = tuple(name if name in added else table.resolve(name) for name in axes)
    return replace(table, columns=columns, points=points, crs=as_wkt(crs), _derived=tuple(added))


def in_crs(table: Table, crs: Any) -> Table:
    """A table whose points, if it has any in a known system, are in this one."""
    if crs is None or not (table.crs and table.points) or same_crs(table.crs, crs):
        return table
    points = [*map(table.parse, table.points), np.full(len(table), np.nan)][:3]
    moved = reproject(np.column_stack(points), table.crs, crs)
    return with_coordinates(without_columns(table, table._derived), moved, crs)


def without_columns(table: Table, names: Collection[str | None]) -> Table:
    """A table without these columns."""
    columns = table.columns.copy()
    for name in set(columns) & set(names):
        del columns[name]
    return replace(table, columns=columns)


def as_wkb(points: np.ndarray) -> np.ndarray:
    """Points as well-known binary; None for one that lacks a coordinate."""
    d = points.shape[1]
    records = np.empty(len(points), [("order", "u1"), ("kind", "<u4"), ("place", "<f8", d)])
    records["order"], records["kind"], records["place"] = 1, 1001 if d == 3 else 1, points
    shapes = np.array(records.view(f"V{records.itemsize}").tolist(), object)
    shapes[np.isnan(points).any(axis=1)] = None
    return shapes


def _holds(table: Table, name: str, values: np.ndarray) -> bool:
    try:
        return np.array_equal(table.parse(name), values, equal_nan=True)
    except InputError:
        return False
