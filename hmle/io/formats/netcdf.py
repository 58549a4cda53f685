"""NetCDF, with the CF conventions, and the grids of GMT's version 3."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hmle.errors import require
from hmle.geometry import cf_values
from hmle.geometry.grid import Grid, Lattice
from hmle.io.formats import base, cf_grid, cf_table, netcdf_writer
from hmle.io.formats.base import Format, Request, starts_with
from hmle.io.source import Source
from hmle.io.table import Table

_GMT = {"x_range", "y_range", "spacing", "dimension", "z"}


@contextmanager
def _open(source: Source) -> Iterator[Any]:
    import xarray

    # The NetCDF library would pad a truncated classic file with zeros; SciPy's reader refuses it.
    engine = "scipy" if source.head.startswith((b"CDF\x01", b"CDF\x02")) else "netcdf4"
    if engine == "netcdf4":
        require("netCDF4", "netcdf")
    with source.on_disk() as path, xarray.open_dataset(path, engine=engine, **cf_values.AS_STORED) as dataset:
        yield dataset


def _read_grid(source: Source, request: Request) -> Grid:
    with _open(source) as dataset:
        return (
            _read_gmt(dataset, source) if _is_gmt(dataset) else cf_grid.read_layer(dataset, source, request)
        )


def _read_table(source: Source, request: Request) -> Table:
    with _open(source) as dataset:
        if _is_gmt(dataset):
            raise base.other_kind(source, "a grid of GMT", "read_table")
        return cf_table.read_points(dataset, source, request)


def _is_gmt(dataset: Any) -> bool:
    return set(dataset.variables) >= _GMT and dataset["z"].ndim == 1


def _read_gmt(dataset: Any, source: Source) -> Grid:
    """One long variable, row by row from the north."""
    nx, ny = dataset["dimension"].values.tolist()
    base.reserve_cells(source, (ny, nx))
    (dx, dy), z = dataset["spacing"].values.tolist(), dataset["z"]
    half = 0.5 * int(z.attrs.get("node_offset", dataset.attrs.get("node_offset", 0)))
    origin = (float(dataset["y_range"][1]) - half * dy, float(dataset["x_range"][0]) + half * dx)
    geographic = bool(re.search("degree|longitude", str(dataset["x_range"].attrs.get("units")).lower()))
    return Grid(
        cf_values.unpacked(z).reshape(ny, nx), Lattice((ny, nx), (-dy, dx), (1, 0), origin), geographic
    )


FORMAT = Format(
    "a NetCDF or HDF5 file",
    starts_with(b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    (".nc",),
    _read_table,
    _read_grid,
    write_grid=netcdf_writer.write,
    stream_grid=netcdf_writer.stream,
    extra="netcdf",
    read_needs=("xarray",),
    choices=("variable", "bands", "select"),
    companions=("{name}.aux.xml", "{name}.ovr"),
)
