"""Reading grids: NumPy and MATLAB files, text matrices, NetCDF and GeoTIFF."""

import dataclasses
import io
import warnings
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hmle.errors import HmleError, InputError, require
from hmle.io.matrix_text import parse_matrix
from hmle.io.text import decode, read_bytes
from hmle.runtime.files import PathLike

if TYPE_CHECKING:
    from hmle.geometry.grid import Grid

_SIGNATURES = {
    "numpy": (b"\x93NUMPY", b"PK\x03\x04"),
    "matlab": (b"MATLAB",),
    # The NetCDF library would pad a truncated classic file with zeros; SciPy's reader refuses it.
    "scipy": (b"CDF\x01", b"CDF\x02"),
    "netcdf4": (b"CDF\x05", b"\x89HDF"),
    "GTiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "AAIGrid": (b"ncols", b"NCOLS"),
}
_NETCDF_DEFAULT_FILL = 9.969209968386869e36


def read_grid(
    path: PathLike,
    *,
    variable: str | None = None,
    band: int | None = None,
    nodata: float | Sequence[float] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> "Grid":
    """Read a grid for `hmle.whittle.fit`, with the spacing, directions and gaps that the file gives.

    Parameters
    ----------
    path : path
        .npy, .npz, .mat, a matrix as text, NetCDF, GeoTIFF or an ESRI ASCII grid; its content tells which.
    variable : str, optional
        The array to take from a NetCDF, .mat or .npz file that holds several.
    band : int, optional
        A raster's band, or a layer along the first axis of a 3-D array, counted from 1.
    nodata : float or sequence of float
        Further values that mark gaps.
    delimiter, decimal, encoding : str, optional
        For text, where the file leaves a doubt.
    """
    from hmle.geometry.grid import as_grid

    kind = _kind(path)
    if variable is not None and kind in ("GTiff", "AAIGrid"):
        raise InputError(f"{path} is a raster, which has no variables; choose a band")
    if kind == "text" and (variable, band) != (None, None):
        raise InputError(f"{path} is read as a text matrix, which has no variables or bands")
    try:
        if kind in ("GTiff", "AAIGrid"):
            grid = _read_raster(path, kind, band)
        elif kind in ("scipy", "netcdf4"):
            grid = _read_netcdf(path, kind, variable, band)
        elif kind == "text":
            grid = _read_text(decode(read_bytes(path), str(path), encoding), str(path), delimiter, decimal)
        else:
            arrays = _numpy_arrays(path) if kind == "numpy" else _matlab_arrays(path)
            grid = as_grid(_layer(_choose(arrays, variable, path), band).squeeze())
    except HmleError:
        raise
    except (OSError, ValueError, EOFError, IndexError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot read {path}, which may be damaged or cut short: {error}") from error
    for code in np.ravel(nodata):  # codes often pass through single precision
        grid.values[np.isclose(grid.values, code, rtol=1e-7, atol=0)] = np.nan
    return grid


def read_overlay(path: PathLike, grid: "Grid") -> np.ndarray:
    """A mask or a label raster for this grid, turned to its layout if both files have coordinates."""
    other = read_grid(path)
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


def _kind(path: PathLike) -> str:
    try:
        with open(path, "rb") as file:
            head = file.read(16)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    if not head:
        raise InputError(f"{path} is empty")
    if head.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is a MATLAB 7.3 file; save it with the option -v7")
    # MATLAB's version 4 files have no signature.
    default = "matlab" if Path(path).suffix.lower() == ".mat" and b"\0" in head else "text"
    return next((kind for kind, starts in _SIGNATURES.items() if head.startswith(starts)), default)


def _choose(arrays: Mapping[Any, Any], variable: str | None, path: PathLike) -> Any:
    """The named array, or the only one of the most dimensions."""
    ranks = {
        name: sum(n > 1 for n in array.shape)
        for name, array in arrays.items()
        if isinstance(getattr(array, "dtype", None), np.dtype) and array.dtype.kind in "biufc"
    }
    if not any(ranks.values()):
        raise InputError(f"{path} holds no array of numbers")
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
    if variable is None and len(best) > 1:
        raise InputError(f"{path} holds several grids ({', '.join(best)}); choose one with --variable")
    if variable is not None and variable not in ranks:
        raise InputError(f"{path} has no variable {variable!r}; it holds {', '.join(ranks)}")
    return arrays[variable or best[0]]


def _layer(array: Any, band: int | None) -> Any:
    if band is None:
        return array
    if array.ndim < 3 or not 1 <= band <= len(array):
        raise InputError(f"there is no band {band} in an array of shape {array.shape}")
    return array[band - 1]


def _numpy_arrays(path: PathLike) -> Mapping[str, np.ndarray]:
    with open(path, "rb") as file:
        loaded = np.load(file, allow_pickle=False)
        return {"one unnamed array": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)


def _matlab_arrays(path: PathLike) -> Mapping[str, Any]:
    from scipy.io import matlab

    try:
        arrays = matlab.loadmat(io.BytesIO(read_bytes(path)))
    except matlab.MatReadError as error:
        raise ValueError(error) from error
    return {name: array for name, array in arrays.items() if not name.startswith("__")}


def _read_text(text: str, source: str, delimiter: str | None, decimal: str | None) -> "Grid":
    from hmle.geometry.grid import Grid, Lattice

    values, *labels = parse_matrix(text, source, delimiter, decimal)
    axes = [(0.0, 1.0) if along is None else (along[0], np.diff(along).mean()) for along in labels]
    kept = [axis for axis in (0, 1) if values.shape[axis] > 1] or [0]
    origin, steps = (tuple(float(axes[axis][part]) for axis in kept) for part in (0, 1))
    lattice = Lattice.regular([values.shape[axis] for axis in kept])
    return Grid(values.reshape(lattice.shape), dataclasses.replace(lattice, steps=steps, origin=origin))


def _read_netcdf(path: PathLike, engine: str, variable: str | None, band: int | None) -> "Grid":
    from hmle.geometry.grid import as_grid

    xarray = require("xarray", "netcdf")
    if engine == "netcdf4":
        require("netCDF4", "netcdf")
    with xarray.open_dataset(Path(path).resolve(), engine=engine, decode_times=False) as dataset:
        bounds = {axis.attrs.get("bounds") for axis in dataset.coords.values()}
        arrays = {name: array for name, array in dataset.data_vars.items() if name not in bounds}
        array = _layer(_choose(arrays, variable, path), band).squeeze().load()
        mapping = dataset.variables.get(array.attrs.get("grid_mapping"))
    for dim in array.dims:
        if array.ndim > 1 and " since " in str(array[dim].attrs.get("units")):
            raise InputError(f"{path} holds {array.sizes[dim]} times; choose one with --band")
    grid = as_grid(array)
    grid.values[grid.values == _NETCDF_DEFAULT_FILL] = np.nan
    return grid if mapping is None else dataclasses.replace(grid, crs=mapping.attrs.get("crs_wkt"))


def _read_raster(path: PathLike, driver: str, band: int | None) -> "Grid":
    from hmle.geometry.grid import Grid, Lattice, as_cells, as_grid

    rasterio = require("rasterio", "geotiff")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(Path(path).resolve(), driver=driver) as file:
            if (band is None and file.count > 1) or not 1 <= (band or 1) <= file.count:
                raise InputError(f"{path} has {file.count} bands; choose one of them with --band")
            index = (band or 1) - 1
            values = as_cells(file.read(index + 1, masked=True)) * file.scales[index] + file.offsets[index]
            affine, crs = file.transform, file.crs
    if affine.is_identity:
        return as_grid(values, north_up=True)
    if affine.b or affine.d:
        raise InputError(f"{path} is rotated or sheared against its coordinates; warp it to north-up first")
    origin = (affine.f + affine.e / 2, affine.c + affine.a / 2)
    lattice = Lattice(values.shape, (affine.e, affine.a), (1, 0), origin)
    return Grid(values, lattice, bool(crs and crs.is_geographic), crs.to_wkt() if crs else None)
