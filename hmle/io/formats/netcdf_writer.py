"""Writing a grid as NetCDF, and what CF says of its axes and its coordinate system."""

import re
import struct
import unicodedata
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from hmle.geometry.crs import as_crs, degrees_per_unit, is_geographic, is_rotated, unrotated
from hmle.geometry.units import cf_length
from hmle.io.formats.base import Arrays, Layers, Strip
from hmle.names import GEOGRAPHIC, is_pair
from hmle.validation import in_days

DEGREES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}
_DAYS = {"units": "days since 1970-01-01", "standard_name": "time", "calendar": "proleptic_gregorian"}
# SciPy states a variable's bytes in 31 bits. Along an unlimited axis it states those of one step.
_LARGEST_VARIABLE = 2**31 - 4
_COUNT_OF_RECORDS = 4  # where in the file it stands


def axis_attributes(grid: Layers) -> dict[str, dict[str, str]]:
    """What CF says of each axis."""
    names = list(grid.axes)[::-1]
    found = {name: {"axis": letter} for name, letter in zip(names, "XYZT", strict=False)}
    horizontal = names[:2]
    if is_pair(names[1::-1], GEOGRAPHIC):  # its last axis is not x, whatever a GIS would think
        horizontal = names[1::-1]
        found |= {name: {} for name in horizontal}
    for name, about in zip(horizontal, _horizontal_attributes(horizontal, grid.crs), strict=False):
        found[name] |= about
    return {
        name: found[name] | ({"axis": "T"} if axis.dtype.kind == "M" or name == "time" else {})
        for name, axis in grid.axes.items()
    }


def _horizontal_attributes(names: list[str], crs: str | None) -> list[dict[str, str]]:
    if crs is None:
        return list(DEGREES.values()) if is_pair(names, GEOGRAPHIC) else []
    if not is_geographic(crs):
        length = cf_length(as_crs(crs).axis_info[0].unit_conversion_factor)
        return [{"standard_name": f"projection_{letter}_coordinate", "units": length} for letter in "xy"]
    if is_rotated(crs):
        return [{"standard_name": f"grid_{name}", "units": "degrees"} for name in ("longitude", "latitude")]
    if degrees_per_unit(crs) != 1:
        return [about | {"units": f"{degrees_per_unit(crs):.15g} degrees"} for about in DEGREES.values()]
    return list(DEGREES.values())


def mapping_attributes(crs: str) -> dict[str, Any]:
    """CF's description of a coordinate system, with its well-known text; only the text if CF has none."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of what the text alone keeps
            return dict(as_crs(crs).to_cf())
    except KeyError:  # pyproj wants every parameter spelled out
        return {"crs_wkt": crs}


def true_degrees(grid: Layers) -> Arrays:
    """Under a rotated pole, the longitude and latitude of each cell of the last two axes; else nothing."""
    if not is_rotated(grid.crs) or DEGREES.keys() & {*grid.axes, *grid.layers}:
        return {}
    y, x = list(grid.axes.values())[-2:]
    places = unrotated(np.column_stack([part.ravel() for part in np.meshgrid(x, y)]), grid.crs)
    return dict(zip(DEGREES, places.T.reshape(2, len(y), len(x)), strict=True))


def write(path: Path, grid: Layers) -> None:
    """The classic format with 64-bit offsets, which SciPy writes and every NetCDF program reads."""
    is_large = any(layer.nbytes > _LARGEST_VARIABLE for layer in grid.layers.values())
    _write(path, grid, list(grid.axes)[:1] if is_large else [])


def stream(path: Path, grid: Layers, strips: Iterable[Strip]) -> None:
    """SciPy writes the file for the first row, or the first time, along an unlimited axis.

    The format keeps such records at its end, each with its place on that axis and then its cells of each
    layer. So the others are added behind the first.
    """
    (first, places), *others = grid.axes.items()
    empty = np.full([len(axis) for _, axis in others], np.nan, ">f8")
    _write(
        path,
        Layers(dict.fromkeys(grid.layers, empty[None]), grid.axes | {first: places[:1]}, grid.crs),
        [first],
    )
    record = 8 + len(grid.layers) * empty.nbytes
    start = path.stat().st_size - record
    with path.open("r+b") as file:
        file.seek(_COUNT_OF_RECORDS)
        file.write(struct.pack(">i", len(places)))
        file.seek(start)
        for place in (in_days(places) if places.dtype.kind == "M" else places).tolist():
            file.writelines([struct.pack(">d", place), *[empty.data] * len(grid.layers)])
        for rows, layers in strips:
            for k, layer in enumerate(layers.values()):
                numbers = range(len(places))[rows] if empty.ndim == 1 else range(len(places))
                offset = 8 + k * empty.nbytes + (0 if empty.ndim == 1 else empty[: rows.start].nbytes)
                for number, cells in zip(numbers, layer, strict=True):
                    file.seek(start + number * record + offset)
                    file.write(cells.astype(">f8").tobytes())


def _write(path: Path, grid: Layers, unlimited: list[str]) -> None:
    from scipy.io import netcdf_file

    names, degrees = _plain_names([*grid.axes, *grid.layers]), true_degrees(grid)
    dimensions = tuple(names[name] for name in grid.axes)
    with path.open("wb") as opened:
        file = netcdf_file(opened, "w", version=2)
        file.Conventions = "CF-1.8"
        for name, attributes in axis_attributes(grid).items():
            axis = grid.axes[name]
            if axis.dtype.kind == "M":
                axis, attributes = in_days(axis), attributes | _DAYS
            file.createDimension(names[name], None if name in unlimited else len(axis))
            _add(file, names[name], (names[name],), axis, attributes)
        for name, cells in degrees.items():
            _add(file, name, dimensions[-2:], cells, DEGREES[name])
        about = {"grid_mapping": "crs"} if grid.crs else {}
        about |= {"coordinates": " ".join(degrees)} if degrees else {}
        for name, layer in grid.layers.items():
            _add(file, names[name], dimensions, layer, about)
        if grid.crs:
            file.createDimension("crs", 1)
            _add(file, "crs", ("crs",), 0, mapping_attributes(grid.crs))
        file.close()


def _plain_names(given: list[str]) -> dict[str, str]:
    """Names that the classic format allows, each different."""
    names: dict[str, str] = {}
    for number, name in enumerate(given):
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        plain = re.sub(r"\W+", "_", plain).strip("_")
        names[name] = plain if plain and plain not in (*names.values(), "crs") else f"variable_{number}"
    return names


def _add(file: Any, name: str, dimensions: tuple[str, ...], values: Any, attributes: dict[str, Any]) -> None:
    variable = file.createVariable(name, "d", dimensions)
    variable[:] = values
    for key, value in attributes.items():
        setattr(variable, key, value.encode() if isinstance(value, str) else np.array(value, float))
