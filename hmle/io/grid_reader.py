"""Reading a grid, in any format."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.errors import InputError
from hmle.geometry.grid import Grid, as_grid
from hmle.io import formats, gap_codes
from hmle.io.formats.base import Request
from hmle.io.source import Source
from hmle.io.table_reader import text_request
from hmle.runtime.files import PathLike


def read_grid(
    path: PathLike,
    *,
    variable: str | None = None,
    band: int | Sequence[int] | None = None,
    nodata: float | Sequence[float] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    select: Mapping[str, Any] | None = None,
    spacing: ArrayLike | None = None,
    memory_limit: float | str | None = None,
    missing: Iterable[str | float] = (),
) -> Grid:
    """Read a grid in double precision, with the spacing, directions, gaps and system that the file gives.

    Parameters
    ----------
    path : path
        NetCDF, Zarr, GeoTIFF or another raster that GDAL knows, .npy, .npz, .mat, GSLIB or a matrix as
        text. Its content tells which, and it may be packed by gzip, xz, bzip2 or zip.
    variable : str, optional
        The array to take from a file that holds several.
    band : int or sequence of int, optional
        A raster's band, or a layer's place along each of an array's first axes, counted from 1.
    nodata, missing : float or sequence of float
        Further values that mark gaps, under either name. A likely one, such as −9999, gets a warning.
    delimiter, decimal, encoding : str, optional
        For text, where the file leaves a doubt.
    select : dict, optional
        A layer of NetCDF or Zarr by its coordinates, as in ``{"time": "2020-06-01", "level": 500}``.
    spacing : float or sequence of float, optional
        One value, or one for each array axis. It overrides the file's, which may then be uneven.
    memory_limit : float or str, optional
        Bytes, or text such as "4GB". A grid that would take more is refused from its declared size.

    Returns
    -------
    Grid
        For `hmle.whittle.fit`, or as a covariate or a template of `predict_grid`.

    Examples
    --------
    >>> np.save("dem.npy", np.arange(6.0).reshape(2, 3))
    >>> read_grid("dem.npy", spacing=30).spacing
    (30.0, 30.0)
    """
    bands = () if band is None else tuple(np.ravel(band).tolist())
    if not all(isinstance(one, Integral) for one in bands) or not isinstance(select, Mapping | None):
        raise InputError("band= must be whole numbers, and select= a dict such as {'level': 500}")
    if np.ravel(nodata).dtype.kind not in "iuf":
        raise InputError(f"nodata= must be numbers, not {nodata!r}")
    codes = gap_codes.as_codes(np.ravel(nodata).tolist()) + gap_codes.as_codes(missing)
    request = text_request(delimiter, decimal, encoding, variable=variable)
    request = request._replace(variable=variable, bands=bands, select=select or {}, spacing=spacing)
    grid = formats.read(Source(path, memory_limit), request._replace(missing=codes), "read_grid")
    gap_codes.screen(grid.values, codes, str(path))
    return as_grid(grid, spacing)


def read_geometry(
    path: PathLike, memory_limit: float | str | None = None, variable: str | None = None
) -> Grid:
    """A grid of which only the place of its cells matters, so that any of its layers will do."""
    return formats.read(Source(path, memory_limit), Request(variable=variable, values=False), "read_grid")
