"""Rasters and outlines laid over sites: a covariate's value at each, and whether a mask holds it."""

import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from hmle.errors import InputError, require
from hmle.geometry.crs import is_geographic, reproject
from hmle.geometry.grid import Grid, as_grid
from hmle.io import formats
from hmle.io.formats.base import Request
from hmle.io.frames import as_table
from hmle.io.grid_reader import read_geometry, read_grid
from hmle.io.points import with_geometry_column
from hmle.io.source import Source
from hmle.io.table import Table
from hmle.runtime.files import PathLike

# Which of some sites, given with x first and in a coordinate system or None, are to be kept.
Mask = Callable[[np.ndarray, Any], np.ndarray]


def split_layer(path: PathLike) -> tuple[str, dict[str, Any]]:
    """A raster's file, and the band or variable after its name, as in stack.tif:2 or climate.nc:rain."""
    file, _, layer = os.fspath(path).rpartition(":")
    if os.path.exists(path) or not os.path.isfile(file):
        return os.fspath(path), {}
    return file, {"band": int(layer)} if layer.isdecimal() else {"variable": layer}


def placed_grid(given: Any, what: str, memory_limit: float | str | None = None, values: bool = True) -> Grid:
    """A grid from a path, a `Grid` or a DataArray, which must say where its cells are."""
    if isinstance(given, str | os.PathLike):
        what, choice = split_layer(given)
        try:
            grid = (
                read_grid(what, memory_limit=memory_limit, **choice)
                if values
                else read_geometry(what, memory_limit)
            )
        except InputError as error:
            advice = f"; name its band or variable after it, as in {what}:1"
            raise InputError(re.sub(r"; choose .*", lambda _: advice, str(error))) from None
    elif isinstance(given, Grid) or (hasattr(given, "dims") and hasattr(given, "dtype")):
        grid = as_grid(given)
    else:
        raise InputError(f"{what} must be a path, a Grid or a DataArray, not {type(given).__name__}")
    if not (grid.lattice.is_placed or grid.crs or len(getattr(given, "coords", ()))):
        raise InputError(f"{what} does not say where its cells lie; give a georeferenced raster")
    return grid


def grid_crs(grid: Grid) -> str | None:
    """A grid's system. Plain longitudes and latitudes are taken as WGS 84."""
    return grid.crs or ("EPSG:4326" if grid.geographic else None)


def sample(grid: Grid, sites: np.ndarray, crs: Any) -> np.ndarray:
    """The value of the cell that holds each site, or NaN. An edge belongs to the cell east or south of it."""
    lattice = grid.lattice
    if lattice.ndim > sites.shape[1]:
        raise InputError(f"a grid of {lattice.ndim} dimensions has no value at a site with {sites.shape[1]}")
    # Degrees without a named system are on the sites' own globe.
    sites = sites if is_geographic(crs) and not grid.crs else reproject(sites, crs, grid_crs(grid))
    inside, indices = np.ones(len(sites), bool), []
    for centres, step, column in zip(lattice.coordinates(), lattice.steps, lattice.columns, strict=True):
        sign = -1 if column == 1 else 1
        offset = sign * sites[:, column] - (sign * centres).min() + abs(step) / 2 + 1e-9 * abs(step)
        cells = (offset % 360 if grid.geographic and column == 0 else offset) / abs(step)
        inside &= (cells >= 0) & (cells <= len(centres) + 2e-9)
        index = np.clip(np.nan_to_num(cells), 0, len(centres) - 1).astype(int)
        indices.append(index if sign * step > 0 else len(centres) - 1 - index)
    return np.where(inside, grid.values[tuple(indices)], np.nan)


def as_mask(given: Any, layer: str | None = None, memory_limit: float | str | None = None) -> Mask:
    """A mask from polygons, or from a raster that is 0 or empty where sites are not wanted."""
    outline = _outline(given, layer, memory_limit)
    if outline is not None:
        return outline
    grid = placed_grid(given, "mask=", memory_limit)
    return lambda sites, crs: np.nan_to_num(sample(grid, sites, crs)) != 0


def read_overlay(path: PathLike, grid: Grid, memory_limit: float | str | None = None) -> np.ndarray:
    """Polygons, a mask or a label raster on this grid's cells. A raster with coordinates is turned to fit."""
    if (outline := _outline(path, None, memory_limit)) is not None:
        return outline(grid.sites(), grid_crs(grid)).reshape(grid.values.shape)
    other = read_grid(path, memory_limit=memory_limit)
    values, ours, theirs = np.nan_to_num(other.values), grid.lattice, other.lattice
    if theirs.ndim != ours.ndim or not (ours.is_placed and theirs.is_placed):
        return values
    order = [theirs.columns.index(column) for column in ours.columns]
    flipped = [axis for axis, source in enumerate(order) if ours.steps[axis] * theirs.steps[source] < 0]
    for centres, source, step in zip(ours.coordinates(), order, ours.spacing, strict=True):
        found = np.sort(theirs.coordinates()[source])
        if found.shape == centres.shape and np.abs(found - np.sort(centres)).max() > step / 2:
            raise InputError(f"{path} does not cover the same cells as the grid")
    return np.flip(values.transpose(order), tuple(flipped))


def read_polygons(path: PathLike, layer: str | None, memory_limit: float | str | None) -> Table:
    """A vector file, or a table with a column of well-known text."""
    request = Request(layer=layer, shapes="Polygon")
    return with_geometry_column(formats.read(Source(path, memory_limit), request, "read_table"))


def outlines(table: Table) -> np.ndarray:
    """Each row's shapely object, or None."""
    shapely = require("shapely", "gis")
    if table._outlines is None:
        raise InputError(f"{table.source} holds no polygons")
    shapes = np.empty(len(table._outlines), object)
    shapes[:] = [
        shapely.from_wkt(s.split(";")[-1], "ignore") if isinstance(s, str) else s for s in table._outlines
    ]
    return shapes


def _outline(given: Any, layer: str | None, memory_limit: float | str | None) -> Mask | None:
    """The mask of a file, a frame or a shape with polygons; None for a raster."""
    if isinstance(given, str | os.PathLike):
        source = Source(given, memory_limit)
        form = formats.identify(source)
        if form.read_table is None or (form.read_grid and not form.placed and "POLYGON" not in source.start):
            return None
        table = read_polygons(given, layer, memory_limit)
    elif hasattr(given, "geom_type"):
        table = as_table(given if hasattr(given, "crs") else {"shape": [given]}, "mask=")
    else:
        return None
    shapely = require("shapely", "gis")
    shapes: Any = [] if table._outlines is None else outlines(table)
    shapes = [shapely.make_valid(shape) for shape in shapes if shapely.get_dimensions(shape) == 2]
    if (area := shapely.union_all(shapes)).area == 0:
        raise InputError(f"{table.source} holds no polygons, so it cannot be a mask")
    shapely.prepare(area)

    def holds(sites: np.ndarray, crs: Any) -> np.ndarray:
        if sites.shape[1] < 2:
            raise InputError("polygons cannot mask sites on a line")
        # The sites move, as a polygon's straight edges would bend in another system.
        x, y = reproject(sites[:, :2], crs, table.crs).T
        turns = (0, -360, 360) if is_geographic(table.crs or crs) else (0,)
        return np.any([shapely.intersects_xy(area, x + turn, y) for turn in turns], axis=0)

    return holds
