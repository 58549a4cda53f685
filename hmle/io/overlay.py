"""Rasters and outlines laid over sites: a covariate's value at each, and whether a mask holds it."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from hmle.errors import InputError
from hmle.geometry.antimeridian import unwrapped
from hmle.geometry.crs import degrees_per_unit, is_geographic, is_rotated, reproject
from hmle.geometry.grid import Grid, as_grid
from hmle.geometry.polygons import covered_area, polygon_parts
from hmle.io import formats, gap_codes
from hmle.io.formats import geopackage
from hmle.io.formats.base import SeveralGridsError, SeveralTimesError
from hmle.io.frames import as_table
from hmle.io.grid_reader import read_geometry, read_grid
from hmle.io.outlines import POLYGON, find_outlines, polygon_layer
from hmle.io.source import Source, can_read_twice
from hmle.io.table_reader import read_table
from hmle.runtime.files import PathLike

# Which of some sites, given with x first and in a coordinate system or None, are to be kept.
Mask = Callable[[np.ndarray, Any], np.ndarray]


def split_layer(path: PathLike) -> tuple[str, dict[str, Any]]:
    """A raster's file, and the variable or band after its name: stack.tif:2, climate.nc:rain or both."""
    file, choice = os.fspath(path), dict[str, Any]()
    for key, pattern in (("band", r"\d+(?:,\d+)*"), ("variable", r"[^:/\\]+")):
        if not os.path.exists(file) and (found := re.fullmatch(rf"(.+):({pattern})", file)):
            file = found[1]
            choice[key] = list(map(int, found[2].split(","))) if key == "band" else found[2]
    return (file, choice) if os.path.exists(file) else (os.fspath(path), {})


def placed_grid(
    given: Any, what: str, memory_limit: float | str | None = None, missing: Sequence[str] = ()
) -> Grid:
    """A grid from a path, a `Grid` or a DataArray, which must say where its cells are."""
    if isinstance(given, str | os.PathLike):
        return _check_placed(_read_layer(given, memory_limit, missing), given, os.fspath(given))
    grid = _as_grid(given, what)
    if not isinstance(given, Grid):
        gap_codes.screen(grid.values, missing, what)
    elif missing:  # it had its warning when it was read
        grid = replace(grid, values=grid.values.copy())
        gap_codes.blank(grid.values, missing)
    return _check_placed(grid, given, what)


def template_grid(given: Any, what: str, memory_limit: float | str | None = None) -> Grid:
    """As `placed_grid`, for a grid whose values do not matter."""
    if not isinstance(given, str | os.PathLike):
        return _check_placed(_as_grid(given, what), given, what)
    file, choice = split_layer(given)
    try:
        return _check_placed(read_geometry(file, memory_limit, choice.get("variable")), given, file)
    except InputError as error:
        raise InputError(_without_spacing(str(error))) from None


def _without_spacing(message: str) -> str:
    """A spacing settles an uneven grid for a fit, but does not say where its cells lie."""
    message = re.sub(r", or give spacing=$", "", message)
    return re.sub(r"give spacing=.*", "resample it to a regular grid", message)


def _as_grid(given: Any, what: str) -> Grid:
    if not (isinstance(given, Grid) or (hasattr(given, "dims") and hasattr(given, "dtype"))):
        raise InputError(f"{what} must be a path, a Grid or a DataArray, not {type(given).__name__}")
    return as_grid(given)


def _check_placed(grid: Grid, given: Any, what: str) -> Grid:
    if not (grid.lattice.is_placed or grid.crs or len(getattr(given, "coords", ()))):
        raise InputError(f"{what} does not say where its cells lie; give a georeferenced raster")
    return grid


def _read_layer(path: PathLike, memory_limit: float | str | None, missing: Sequence[str]) -> Grid:
    """`read_grid` for a name that may carry its layer. Its advice names keywords that do not apply here."""
    file, choice = split_layer(path)
    try:
        return read_grid(file, memory_limit=memory_limit, missing=missing, **choice)
    except SeveralGridsError as error:
        place, *others = choice.get("band", [0])
        if not others and 1 <= place <= len(error.names):
            return _read_layer(f"{file}:{error.names[place - 1]}", memory_limit, missing)
        problem = str(error).partition("; choose ")[0]
        advice = f"give one's name or place after the file, as in {file}:{error.names[0]} or {file}:1"
    except InputError as error:
        problem, asks, keywords = str(error).partition("; choose ")
        if not asks:
            raise InputError(_without_spacing(problem)) from None
        places = re.search(r"band=(\d+(?:,\d+)*)", keywords)
        layer = ":".join([file, *filter(None, [choice.get("variable")]), places[1] if places else "1"])
        advice = f"give the layer's place after the file, as in {layer}"
        if isinstance(error, SeveralTimesError):
            error.args = (f"{problem}; {advice}",)
            raise
    raise InputError(f"{problem}; {advice}")


def grid_crs(grid: Grid) -> str | None:
    """A grid's system. Plain longitudes and latitudes are taken as WGS 84."""
    return grid.crs or ("EPSG:4326" if grid.geographic else None)


def sample(grid: Grid, sites: np.ndarray, crs: Any) -> np.ndarray:
    """The value of the cell that holds each site, or NaN. An edge belongs to the cell east or south of it."""
    lattice = grid.lattice
    if lattice.ndim > sites.shape[1]:
        raise InputError(f"a grid of {lattice.ndim} dimensions has no value at a site with {sites.shape[1]}")
    # Degrees without a named system are on the sites' own globe.
    is_own_globe = not grid.crs and is_geographic(crs) and not is_rotated(crs)
    sites = sites if is_own_globe else reproject(sites, crs, grid_crs(grid))
    inside, indices = np.ones(len(sites), bool), []
    for centres, step, column in zip(lattice.coordinates(), lattice.steps, lattice.columns, strict=True):
        sign = -1 if column == 1 else 1
        offset = sign * sites[:, column] - (sign * centres).min() + abs(step) / 2 + 1e-9 * abs(step)
        cells = (offset % _full_turn(grid.crs) if grid.geographic and column == 0 else offset) / abs(step)
        inside &= (cells >= 0) & (cells <= len(centres) + 2e-9)
        index = np.clip(np.nan_to_num(cells), 0, len(centres) - 1).astype(int)
        indices.append(index if sign * step > 0 else len(centres) - 1 - index)
    return np.where(inside, grid.values[tuple(indices)], np.nan)


def _full_turn(crs: Any) -> float:
    """In the unit of a system's longitudes."""
    return 360 / degrees_per_unit(crs)


def as_mask(
    given: Any, layer: str | None = None, memory_limit: float | str | None = None, missing: Sequence[str] = ()
) -> Mask:
    """A mask from polygons, or from a raster that is 0 or empty where sites are not wanted."""
    outline = _outline(given, layer, memory_limit)
    if outline is not None:
        return outline
    grid = placed_grid(given, "mask=", memory_limit, missing)
    return lambda sites, crs: np.nan_to_num(sample(grid, sites, crs)) != 0


def read_overlay(
    path: PathLike, grid: Grid, memory_limit: float | str | None = None, missing: Sequence[str] = ()
) -> np.ndarray:
    """Polygons, a mask or a label raster on this grid's cells. A raster with coordinates is turned to fit."""
    if (outline := _outline(path, None, memory_limit)) is not None:
        return outline(grid.sites(), grid_crs(grid)).reshape(grid.values.shape)
    other = _read_layer(path, memory_limit, missing)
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


def _is_raster(source: Source, layer: str | None) -> bool:
    """Some formats can hold either a raster or polygons."""
    if source.head.startswith(geopackage.MAGIC):
        with source.on_disk() as path:
            return geopackage.is_raster(path, layer)
    form = formats.identify(source)
    return form.read_table is None or bool(form.read_grid and not POLYGON.search(source.start))


def _outline(given: Any, layer: str | None, memory_limit: float | str | None) -> Mask | None:
    """The mask of a file, a frame or a shape with polygons; None for a raster."""
    if isinstance(given, str | os.PathLike):
        file, choice = split_layer(given)
        if can_read_twice(file) and _is_raster(Source(file, memory_limit), choice.get("variable")):
            return None
        try:
            layer = choice.get("variable") or layer or polygon_layer(file, memory_limit)
        except InputError as error:
            advice = f"name one after the file, as in {file}:LAYER"
            raise InputError(str(error).replace("choose one with layer=", advice)) from None
        table = read_table(file, layer=layer, memory_limit=memory_limit)
    elif hasattr(given, "geom_type"):
        table = as_table(given if hasattr(given, "crs") else {"shape": [given]}, "mask=")
    else:
        return None
    outlines = find_outlines(table)
    if outlines is None or not polygon_parts(outlines.shapes).size:
        raise InputError(f"{table.source} holds no polygons, so it cannot be a mask")
    import shapely

    @cache
    def covered(turn: float) -> Any:
        """On a globe with this turn, or on a plane if it is 0."""
        parts = polygon_parts(outlines.shapes)
        area = covered_area([unwrapped(part, turn) for part in parts] if turn else parts)
        if not area.area:
            raise InputError(f"{table.source} holds no polygons, so it cannot be a mask")
        shapely.prepare(area)
        return area

    def holds(sites: np.ndarray, crs: Any) -> np.ndarray:
        if sites.shape[1] < 2:
            raise InputError("polygons cannot mask sites on a line")
        # The sites move, as a polygon's straight edges would bend in another system.
        x, y = reproject(sites[:, :2], crs, outlines.crs).T
        own = outlines.crs or crs
        turn = _full_turn(own) if is_geographic(own) else 0.0
        return np.any(
            [shapely.intersects_xy(covered(turn), x + shift, y) for shift in {0, -turn, turn}], axis=0
        )

    return holds
