"""Writing a grid, in the format that its name asks for, or as an xarray Dataset."""

import math
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.errors import InputError, require
from hmle.geometry.crs import as_wkt, crs_metric, degrees_per_unit, is_geographic
from hmle.io import formats
from hmle.io.formats.base import Arrays, Format, Layers, Rows, Strip
from hmle.io.formats.netcdf_writer import DEGREES, axis_attributes, mapping_attributes, true_degrees
from hmle.io.table_writer import whole_file, write_rows
from hmle.names import GEOGRAPHIC, is_north_first, is_pair
from hmle.runtime.files import PathLike
from hmle.runtime.memory import require_memory


def check_grid_output(
    path: PathLike, shape: tuple[int, ...], memory_limit: float | str | None = None
) -> Format:
    """Refuse a format that is unknown, not installed or unfit for this grid."""
    form, cells = formats.for_output(path, "grid", shape), math.prod(shape)
    job = f"writing {cells:,} cells as points"
    require_memory(form.row_bytes * cells, memory_limit, job, "Write a .nc file instead.")
    return form


def write_grid(
    path: PathLike, layers: Mapping[str, ArrayLike], axes: Mapping[str, ArrayLike], *, crs: Any = None
) -> None:
    """Write a grid whole, or not at all, in the format that the path's ending names.

    Parameters
    ----------
    path : path
        .nc, .tif, .npz, .npy (the layers, stacked if there are several), or a table or vector file with a
        row for each cell.
    layers : mapping of str to array
        Arrays of one shape. NaN marks a gap.
    axes : mapping of str to array
        The cell centres along each dimension of the layers, in order: ``{"y": ..., "x": ...}`` for a map.
    crs : str or pyproj.CRS, optional
        The coordinate system, such as "EPSG:32633". A GeoTIFF on axes named as longitude and latitude gets
        WGS 84 by default.

    Examples
    --------
    >>> write_grid("map.tif", {"mean": np.eye(2)}, {"y": [0, 30], "x": [0, 30]}, crs="EPSG:32633")
    """
    grid = _checked(layers, axes, crs)
    form = check_grid_output(path, tuple(map(len, grid.axes.values())))
    if form.placed:
        grid = _east_last(grid)
    degrees = is_pair(list(grid.axes)[:-3:-1], GEOGRAPHIC)
    if form.write_grid is None:
        mesh = dict(zip(grid.axes, np.meshgrid(*grid.axes.values(), indexing="ij"), strict=True))
        columns = {name: a.ravel() for name, a in (*reversed(mesh.items()), *grid.layers.items())}
        places = [cells for cells in list(columns.values())[: len(mesh)] if cells.dtype.kind == "f"]
        points = np.column_stack(places) if len(places) > 1 and (form.placed or grid.crs) else None
        shape = tuple(map(len, grid.axes.values()))
        columns |= {name: np.broadcast_to(a, shape).ravel() for name, a in true_degrees(grid).items()}
        return write_rows(path, Rows(columns, points, grid.crs, degrees=degrees))
    if form.placed and degrees and not grid.crs:
        grid = grid._replace(crs=as_wkt("EPSG:4326"))
    with whole_file(path, form) as temporary:
        form.write_grid(temporary, grid)


def stream_grid(path: PathLike, strips: Iterator[Strip], axes: Arrays, crs: Any) -> None:
    """`write_grid` for a map that comes in at least one strip, in a format that can take it so."""
    first = next(strips)
    form = check_grid_output(path, tuple(map(len, axes.values())))
    assert form.stream_grid
    with whole_file(path, form) as temporary:
        form.stream_grid(temporary, Layers(first.layers, axes, as_wkt(crs)), chain([first], strips))


def to_xarray(layers: Mapping[str, ArrayLike], axes: Mapping[str, ArrayLike], *, crs: Any = None) -> Any:
    """A grid as an xarray Dataset.

    Parameters
    ----------
    layers, axes, crs
        As for `write_grid`. A coordinate system becomes the coordinate ``spatial_ref``, as in rioxarray.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> float(to_xarray({"mean": [[1.0, 2.0]]}, {"y": [0], "x": [10, 20]})["mean"].sel(x=20, y=0))
    2.0
    """
    grid, xarray = _checked(layers, axes, crs), require("xarray", "netcdf")
    coordinates: dict[str, Any] = {
        name: (name, grid.axes[name], about) for name, about in axis_attributes(grid).items()
    }
    for name, cells in true_degrees(grid).items():
        coordinates[name] = (tuple(grid.axes)[-2:], cells, DEGREES[name])
    mapping = {"spatial_ref": ((), 0, mapping_attributes(grid.crs))} if grid.crs else {}
    about = {"grid_mapping": "spatial_ref"} if grid.crs else {}
    variables = {name: (tuple(grid.axes), layer, about) for name, layer in grid.layers.items()}
    return xarray.Dataset(variables, coordinates | mapping)


def _checked(layers: Mapping[str, ArrayLike], axes: Mapping[str, ArrayLike], crs: Any) -> Layers:
    data, centres = _arrays(layers, "layers"), _arrays(axes, "axes")
    shape = tuple(axis.size for axis in centres.values())
    if (
        not data
        or not 1 <= len(shape) <= 3 + ("time" in centres)
        or any(layer.shape != shape for layer in data.values())
    ):
        raise InputError(
            f"the axes give the shape {shape}, but the layers have {[a.shape for a in data.values()]}"
        )
    if shared := set(data) & set(centres):
        raise InputError(f"{shared.pop()!r} names both an axis and a layer")
    grid = Layers(data, centres, as_wkt(crs))
    if crs is not None:
        check_crs(_east_last(grid).axes, crs)
    return grid


def check_crs(axes: Arrays, crs: Any) -> None:
    """Refuse a system in which these axes cannot be."""
    names = list(axes)[:-3:-1]
    if len(names) < 2 or any(axes[name].dtype.kind != "f" for name in names):
        raise InputError("a coordinate system needs a map, with two axes of distance")
    corners = np.column_stack([axes[name][[0, -1]] for name in names])
    if is_geographic(crs) and degrees_per_unit(crs) != 1:  # a map may be in grads, though a model may not
        crs, corners = "EPSG:4326", corners * degrees_per_unit(crs)
    crs_metric(crs, corners, "sphere" if is_pair(names, GEOGRAPHIC) else None)


def _arrays(given: Any, what: str) -> Arrays:
    try:
        arrays = {str(name): np.asanyarray(cells) for name, cells in given.items()}
        return {
            name: a
            if a.dtype.kind == "M" and what == "axes"
            else np.ma.filled(a.astype(float, copy=False), np.nan)
            for name, a in arrays.items()
        }
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{what} must be a dict of arrays of numbers: {error}") from error


def _east_last(grid: Layers) -> Layers:
    """A GIS takes the last axis for x, whatever it is called."""
    names = list(grid.axes)
    if not is_north_first(names[::-1]):
        return grid
    axes = {name: grid.axes[name] for name in (*names[:-2], names[-1], names[-2])}
    return grid._replace(layers={name: a.swapaxes(-1, -2) for name, a in grid.layers.items()}, axes=axes)
