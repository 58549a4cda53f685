"""NetCDF, with the CF conventions, and the grids of GMT's version 3."""

import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from hmle.errors import InputError, require
from hmle.geometry import cf
from hmle.geometry.crs import as_crs, crs_unit, is_geographic
from hmle.geometry.grid import Grid, Lattice, as_grid
from hmle.io.formats import base
from hmle.io.formats.base import Format, Layers, Request, starts_with
from hmle.io.source import Source
from hmle.names import GEOGRAPHIC, is_pair
from hmle.validation import in_days

_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)
_GMT = {"x_range", "y_range", "spacing", "dimension", "z"}
_CF_UNITS = {"US ft": "US_survey_foot"}


def _read(source: Source, request: Request) -> Grid:
    import xarray

    # The NetCDF library would pad a truncated classic file with zeros; SciPy's reader refuses it.
    engine = "scipy" if source.head.startswith((b"CDF\x01", b"CDF\x02")) else "netcdf4"
    if engine == "netcdf4":
        require("netCDF4", "netcdf")
    raw: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "mask_and_scale": False}
    with source.on_disk() as path, xarray.open_dataset(path, engine=engine, **raw) as dataset:
        if set(dataset.variables) >= _GMT and dataset["z"].ndim == 1:
            return _read_gmt(dataset, source)
        array = _one_layer(_choose(dataset, source, request), source.name, request)
        base.reserve_cells(source, array.shape)
        # The attribute may go on to name the coordinates that the mapping is for.
        mapping = re.split(r"[:\s]", array.attrs.get("grid_mapping", "crs").strip())[0]
        if mapping in dataset.variables:
            array = array.drop_vars(mapping, errors="ignore")
            array = array.assign_coords(spatial_ref=((), 0, dataset.variables[mapping].attrs))
        return as_grid(array.load(), request.spacing)


def _choose(dataset: Any, source: Source, request: Request) -> Any:
    places = [name for name, array in dataset.data_vars.items() if cf.column_of(array) is not None]
    if len(places) < len(dataset.data_vars):
        dataset = dataset.set_coords([name for name in places if name != request.variable])
    bounds = {axis.attrs.get("bounds") for axis in dataset.coords.values()}
    arrays = {
        name: a.shape
        for name, a in dataset.data_vars.items()
        if name not in bounds and a.dtype.kind in "biufc"
    }
    return dataset[base.choose_array(arrays, source, request)]


def _one_layer(array: Any, source: str, request: Request) -> Any:
    for name, wanted in request.select.items():
        if name not in array.dims:
            raise InputError(f"{source} has no axis {name!r}; its axes are {', '.join(array.dims)}")
        array = array.isel({name: _position(array[name], wanted, source)})
    if not request.values:
        array = array.isel({dim: 0 for dim in array.dims if _is_time(array[dim]) and array.ndim > 1})
    if len(request.bands) < array.ndim - 2:  # an axis of one layer needs no choice
        array = array.squeeze() if array.squeeze().ndim > 2 else array
    array = base.take_bands(array, request.bands).squeeze()
    timed = array.ndim > 1 and any(_is_time(array[dim]) for dim in array.dims)
    if (
        timed
        or array.ndim > 3
        or (array.ndim == 3 and request.spacing is None and not _is_even(array[array.dims[0]]))
    ):
        axes = [dim for dim in array.dims if dim in array.dims[:-2] or _is_time(array[dim])]
        counts = " and ".join(
            f"{array.sizes[d]} {'times' if _is_time(array[d]) else f'steps of {d}'}" for d in axes
        )
        places = ",".join([*map(str, request.bands), *"1" * len(axes)])
        example = ", ".join(f"'{dim}': {_labels(array[dim])[0]}" for dim in axes)
        raise InputError(
            f"{source} holds {counts}; choose by place from 1 with band={places}, or by "
            f"value with select={{{example}}}"
        )
    return array


def _is_time(axis: Any) -> bool:
    return " since " in str(axis.attrs.get("units"))


def _is_even(axis: Any) -> bool:
    return axis.dtype.kind in "iuf" and np.allclose(np.diff(axis), np.diff(axis).mean(), rtol=0.02, atol=0)


def _labels(axis: Any) -> list[str]:
    """An axis's values as a user would give them."""
    import xarray

    if not _is_time(axis):
        return [f"{v:.7g}" if axis.dtype.kind == "f" else str(v) for v in axis.values.tolist()]
    times = xarray.decode_cf(xarray.Dataset({"t": ("n", axis.values, axis.attrs)}))["t"]
    return [text.removesuffix("T00:00:00") for text in times.dt.strftime("%Y-%m-%dT%H:%M:%S").values.tolist()]


def _position(axis: Any, wanted: Any, source: str) -> int:
    labels, text = _labels(axis), str(wanted).replace(" ", "T").removesuffix("T00:00:00")
    found = [k for k, label in enumerate(labels) if label == text]
    if not found and re.fullmatch(r"[+-]?[\d.]+(e[+-]?\d+)?", text) and axis.dtype.kind in "iuf":
        found = np.flatnonzero(np.isclose(axis.values, float(text), rtol=1e-6, atol=0)).tolist()
    elif not found and _is_time(axis):
        found = [k for k, label in enumerate(labels) if label.startswith(text)]
    if len(found) != 1:
        shown = ", ".join(labels if len(labels) < 12 else [*labels[:5], "…", labels[-1]])
        raise InputError(f"{source} has no single layer at {axis.name} {wanted}; that axis has {shown}")
    return found[0]


def _read_gmt(dataset: Any, source: Source) -> Grid:
    """One long variable, row by row from the north."""
    nx, ny = dataset["dimension"].values.tolist()
    base.reserve_cells(source, (ny, nx))
    (dx, dy), z = dataset["spacing"].values.tolist(), dataset["z"]
    half = 0.5 * int(z.attrs.get("node_offset", dataset.attrs.get("node_offset", 0)))
    origin = (float(dataset["y_range"][1]) - half * dy, float(dataset["x_range"][0]) + half * dx)
    geographic = bool(re.search("degree|longitude", str(dataset["x_range"].attrs.get("units")).lower()))
    return Grid(cf.unpacked(z).reshape(ny, nx), Lattice((ny, nx), (-dy, dx), (1, 0), origin), geographic)


def axis_attributes(grid: Layers) -> dict[str, dict[str, str]]:
    """What CF says of each axis."""
    names = list(grid.axes)[::-1]
    found = {name: {"axis": letter} for name, letter in zip(names, "XYZT", strict=False)}
    for name, degrees, letter in zip(names, _DEGREES, "xy", strict=False):
        if is_pair(names[:2], GEOGRAPHIC) or is_geographic(grid.crs):
            found[name] |= degrees
        elif grid.crs:
            unit = crs_unit(grid.crs)
            found[name] |= {
                "standard_name": f"projection_{letter}_coordinate",
                "units": _CF_UNITS.get(unit, unit),
            }
    for name, degrees in (
        zip(names[1::-1], _DEGREES, strict=False) if is_pair(names[1::-1], GEOGRAPHIC) else ()
    ):
        found[name] = dict(degrees)
    return {
        name: found[name] | ({"axis": "T"} if axis.dtype.kind == "M" or name == "time" else {})
        for name, axis in grid.axes.items()
    }


def mapping_attributes(crs: str) -> dict[str, Any]:
    """CF's description of a coordinate system, with its well-known text."""
    return dict(as_crs(crs).to_cf())


def _write(path: Path, grid: Layers) -> None:
    """The classic format with 64-bit offsets, which SciPy writes and every NetCDF program reads."""
    from scipy.io import netcdf_file

    names: dict[str, str] = {}
    for number, name in enumerate((*grid.axes, *grid.layers)):
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        plain = re.sub(r"\W+", "_", plain).strip("_")
        names[name] = plain if plain and plain not in (*names.values(), "crs") else f"variable_{number}"
    with path.open("wb") as stream:
        file = netcdf_file(stream, "w", version=2)
        file.Conventions = "CF-1.8"

        def add(name: str, dimensions: tuple[str, ...], values: Any, attributes: dict[str, Any]) -> None:
            variable = file.createVariable(name, "d", dimensions)
            variable[:] = values
            for key, value in attributes.items():
                setattr(variable, key, value.encode() if isinstance(value, str) else np.array(value, float))

        for name, attributes in axis_attributes(grid).items():
            axis = grid.axes[name]
            if axis.dtype.kind == "M":
                axis, attributes = (
                    in_days(axis),
                    attributes
                    | {
                        "units": "days since 1970-01-01",
                        "standard_name": "time",
                        "calendar": "proleptic_gregorian",
                    },
                )
            file.createDimension(names[name], len(axis))
            add(names[name], (names[name],), axis, attributes)
        for name, layer in grid.layers.items():
            add(
                names[name],
                tuple(map(names.__getitem__, grid.axes)),
                layer,
                {"grid_mapping": "crs"} if grid.crs else {},
            )
        if grid.crs:
            file.createDimension("crs", 1)
            add("crs", ("crs",), 0, mapping_attributes(grid.crs))
        file.close()


FORMAT = Format(
    "a NetCDF or HDF5 file",
    starts_with(b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    (".nc",),
    read_grid=_read,
    write_grid=_write,
    extra="netcdf",
    read_needs=("xarray",),
    choices=("variable", "bands", "select"),
    companions=("{name}.aux.xml", "{name}.ovr"),
)
