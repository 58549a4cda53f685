"""Writing grids: NetCDF, GeoTIFF, NumPy files, tables and xarray."""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.errors import InputError, require
from hmle.io.names import role
from hmle.io.table_writer import TABLE_FORMATS, check_table_output, write_table
from hmle.runtime.files import PathLike, atomic_path, output_format

GRID_FORMATS = tuple(dict.fromkeys((".nc", ".tif", ".tiff", ".npz", *TABLE_FORMATS)))

Arrays = dict[str, np.ndarray]

_CF_ATTRIBUTES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}


def check_grid_output(path: PathLike, shape: tuple[int, ...], crs: str | None = None) -> str:
    """Refuse a format that is unknown, not installed or unfit for this grid. Returns the ending."""
    ending = output_format(path, GRID_FORMATS, "a grid")
    if ending in (".tif", ".tiff"):
        require("rasterio", "geotiff")
        if len(shape) != 2 or min(shape) < 2:
            raise InputError("GeoTIFF holds 2-D grids of at least 2×2 cells only; write NetCDF (.nc) instead")
    elif ending in TABLE_FORMATS:
        check_table_output(path, int(np.prod(shape)))
    if crs is not None:
        _well_known_text(crs)
    return ending


def write_grid(
    path: PathLike, layers: Mapping[str, ArrayLike], axes: Mapping[str, ArrayLike], *, crs: str | None = None
) -> None:
    """Write a grid atomically, in the format that the path's ending names.

    Parameters
    ----------
    path : path
        .nc, .tif, .npz, .npy (the layers, stacked if there are several) or a table with a row for each cell.
    layers : mapping of str to array
        Arrays of one shape. NaN marks a gap.
    axes : mapping of str to array
        The cell centres along each dimension of the layers, in order: ``{"y": ..., "x": ...}`` for a map.
    crs : str, optional
        The coordinate system for NetCDF and GeoTIFF, such as "EPSG:32633". It needs rasterio.
    """
    data, centres = _checked(layers, axes)
    ending = check_grid_output(path, tuple(map(len, centres.values())), crs)
    if ending in TABLE_FORMATS and ending != ".npy":
        mesh = dict(zip(centres, np.meshgrid(*centres.values(), indexing="ij"), strict=True))
        write_table(path, {name: a.ravel() for name, a in (*reversed(mesh.items()), *data.items())})
        return
    with atomic_path(path) as temporary:
        if ending == ".nc":
            _write_netcdf(temporary, data, centres, crs)
        elif ending == ".npz":
            named: dict[str, Any] = centres | data
            np.savez(temporary, **named)
        elif ending == ".npy":
            stack = list(data.values())
            np.save(temporary, stack[0] if len(stack) == 1 else np.stack(stack))
        else:
            _write_geotiff(temporary, data, centres, crs)


def to_xarray(layers: Mapping[str, ArrayLike], axes: Mapping[str, ArrayLike]) -> Any:
    """The grid as an ``xarray.Dataset``. The arguments are those of `write_grid`."""
    data, centres = _checked(layers, axes)
    return require("xarray", "netcdf").Dataset(
        {name: (tuple(centres), layer) for name, layer in data.items()},
        {name: (name, axis, _CF_ATTRIBUTES.get(role(name) or "", {})) for name, axis in centres.items()},
    )


def _checked(layers: Mapping[str, ArrayLike], axes: Mapping[str, ArrayLike]) -> tuple[Arrays, Arrays]:
    data, centres = ({name: np.asarray(a, float) for name, a in given.items()} for given in (layers, axes))
    shape = tuple(axis.size for axis in centres.values())
    if not data or any(layer.shape != shape for layer in data.values()):
        raise InputError(
            f"the axes give the shape {shape}, but the layers have {[a.shape for a in data.values()]}"
        )
    if shared := set(data) & set(centres):
        raise InputError(f"{shared.pop()!r} names both an axis and a layer")
    return data, centres


def _well_known_text(crs: str) -> str:
    rasterio = require("rasterio", "geotiff")
    try:
        with rasterio.Env():  # or GDAL prints the error itself
            return rasterio.crs.CRS.from_user_input(crs).to_wkt()
    except ValueError as error:
        raise InputError(f"unknown coordinate system {crs!r}; write it as in EPSG:32633") from error


def _write_netcdf(path: Path, data: Arrays, centres: Arrays, crs: str | None) -> None:
    """The classic format with 64-bit offsets, which SciPy writes and every NetCDF program reads."""
    from scipy.io import netcdf_file

    names: dict[str, str] = {}
    for number, name in enumerate((*centres, *data)):
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        plain = re.sub(r"\W+", "_", plain).strip("_")
        names[name] = plain if plain and plain not in names.values() else f"variable_{number}"
    with netcdf_file(path, "w", version=2) as file:
        file.Conventions = "CF-1.8"
        for letter, (name, axis) in zip("XYZ"[: len(centres)][::-1], centres.items(), strict=True):
            file.createDimension(names[name], len(axis))
            variable = file.createVariable(names[name], "d", (names[name],))
            variable[:] = axis
            for key, text in {"axis": letter, **_CF_ATTRIBUTES.get(role(name) or "", {})}.items():
                setattr(variable, key, text)
        for name, layer in data.items():
            variable = file.createVariable(names[name], "d", tuple(names[axis] for axis in centres))
            variable[:] = layer
            if crs:
                variable.grid_mapping = "crs"
        if crs:
            file.createDimension("crs", 1)
            variable = file.createVariable("crs", "i", ("crs",))
            variable[:] = 0
            variable.crs_wkt = _well_known_text(crs).encode()


def _write_geotiff(path: Path, data: Arrays, centres: Arrays, crs: str | None) -> None:
    import rasterio

    y, x = centres.values()
    for name, axis in centres.items():
        if not np.allclose(np.diff(axis), (axis[-1] - axis[0]) / (len(axis) - 1), rtol=1e-3, atol=0):
            raise InputError(f"GeoTIFF needs evenly spaced cells, and those along {name} are not")
    north_up = np.s_[:: -1 if y[0] < y[-1] else 1, :: 1 if x[0] < x[-1] else -1]
    dx, dy = np.ptp(x) / (len(x) - 1), np.ptp(y) / (len(y) - 1)
    transform = rasterio.Affine(dx, 0, x.min() - dx / 2, 0, -dy, y.max() + dy / 2)
    size = {"width": len(x), "height": len(y), "count": len(data), "dtype": "float64", "interleave": "band"}
    with rasterio.open(path, "w", "GTiff", crs=crs, transform=transform, nodata=np.nan, **size) as file:
        for band, (name, layer) in enumerate(data.items(), 1):
            file.write(layer[north_up], band)
            file.set_band_description(band, name)
