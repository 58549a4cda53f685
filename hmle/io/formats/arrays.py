"""NumPy's and MATLAB's files of arrays."""

import io
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import numpy as np

from hmle.errors import InputError, warn
from hmle.geometry.cf import origin_and_step
from hmle.geometry.grid import Grid, as_grid
from hmle.io.formats import base
from hmle.io.formats.base import Format, Layers, Request, Rows, starts_with
from hmle.io.source import Source
from hmle.io.table import Table
from hmle.names import GEOGRAPHIC, role

_COLUMNS = {"x": 0, "easting": 0, "lon": 0, "y": 1, "northing": 1, "lat": 1, "z": 2}
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")

Shapes = Mapping[str, tuple[int, ...]]


def _declared(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        file
    )
    return shape, dtype


def _load_npy(source: Source) -> np.ndarray:
    shape, dtype = _declared(io.BytesIO(source.head))
    base.reserve_cells(source, (*shape, len(dtype.names)) if dtype.names else shape)
    with source.open() as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def _read_table(source: Source, _: Request) -> Table:
    array = _load_npy(source)
    if array.dtype.names and array.ndim == 1:
        fields = [array[name] for name in array.dtype.names]
        columns = [f.astype(str).astype(object) if f.dtype.kind in "SU" else f for f in fields]
        return base.make_table(source, array.dtype.names, columns)
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiu":
        raise InputError(
            f"{source.name} holds a {array.dtype} array of shape {array.shape}; a table has one row of "
            "real numbers for each site"
        )
    return base.make_table(source, None, [array] if array.ndim == 1 else list(array.T))


def _read_npy(source: Source, request: Request) -> Grid:
    array = _load_npy(source)
    if array.dtype.names:
        raise InputError(f"{source.name} is a table with named columns, not a grid")
    return as_grid(base.take_bands(array, request.bands).squeeze())


def _read_npz(source: Source, request: Request) -> Grid:
    with source.open() as file, zipfile.ZipFile(file) as archive:
        headers = {}
        for member in filter(lambda name: name.endswith(".npy"), source.members):
            with archive.open(member) as part:
                headers[member.removesuffix(".npy")] = _declared(part)

        def load(name: str) -> np.ndarray:
            with archive.open(f"{name}.npy") as part:
                return np.lib.format.read_array(part, allow_pickle=False)

        shapes = {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in "biufc"}
        grid = one_of_several(shapes, load, source, request)
        has_crs = "crs" in headers and headers["crs"][1].kind == "U"
        return replace(grid, crs=str(load("crs"))) if has_crs else grid


def _read_matlab(source: Source, request: Request) -> Grid:
    from scipy.io import loadmat, whosmat

    with source.open() as file:
        listed = whosmat(file)
        shapes = {name: shape for name, shape, kind in listed if kind.startswith(_MATLAB_NUMBERS)}
        for name, _, kind in listed:
            if kind == "sparse" and (name == request.variable or not shapes):
                raise InputError(
                    f"{name} in {source.name} is a sparse matrix, whose zeros may be values or gaps. Save it "
                    "as a full one, with NaN in any gaps"
                )
        return one_of_several(
            shapes, lambda name: loadmat(file, variable_names=[name])[name], source, request
        )


def one_of_several(shapes: Shapes, load: Callable[[str], Any], source: Source, request: Request) -> Grid:
    """The chosen array, placed by any others that are named as its coordinates."""
    places = {name: _COLUMNS[kind] for name in shapes if (kind := role(name)) in _COLUMNS}
    meshes = [name for name, column in places.items() if column < 2 and name != request.variable]
    others = {name: shape for name, shape in shapes.items() if name not in meshes}
    chosen = base.choose_array(others if any(map(np.prod, others.values())) else shapes, source, request)
    base.reserve_cells(source, shapes[chosen])
    grid = as_grid(base.take_bands(load(chosen), request.bands).squeeze())
    names = {column: name for name, column in places.items() if name != chosen and column < grid.values.ndim}
    if not names or request.spacing is not None:
        return grid
    axes = {column: np.squeeze(load(name)) for column, name in names.items()}
    for columns in (grid.lattice.columns, grid.lattice.columns[::-1]):
        along = [_along(axes.get(column), axis, grid.values.shape) for axis, column in enumerate(columns)]
        if all(centres is not None for centres in along):
            geographic = tuple(role(names.get(column, "")) for column in (0, 1)) == GEOGRAPHIC
            ends = [origin_and_step(c, names[k], geographic) for c, k in zip(along, columns, strict=True)]
            origin, steps = zip(*ends, strict=True)
            return Grid(
                grid.values, replace(grid.lattice, steps=steps, columns=columns, origin=origin), geographic
            )
    warn(f"{source.name}: {', '.join(names.values())} do not fit {chosen} as its axes, so its spacing is 1.")
    return grid


def _along(places: np.ndarray | None, axis: int, shape: tuple[int, ...]) -> Any:
    """The centres along one axis, from a vector or from a mesh."""
    if places is not None and places.shape == shape and len(shape) > 1:
        lines = np.moveaxis(places, axis, -1).reshape(-1, shape[axis])
        return lines[0] if (lines == lines[0]).all() else None
    return places if places is not None and places.shape == (shape[axis],) else None


def write_array(path: Path, array: np.ndarray) -> None:
    """As `np.save`, which hands a real file to the C library and never learns that its last write failed."""
    with path.open("wb") as file:
        np.lib.format.write_array(SimpleNamespace(write=file.write), array, allow_pickle=False)


def _write_table(path: Path, rows: Rows) -> None:
    fields = [cells.astype(str) if cells.dtype == object else cells for cells in rows.columns.values()]
    write_array(path, np.rec.fromarrays(fields, names=list(rows.columns)))  # type: ignore[call-overload]


def _write_npy(path: Path, grid: Layers) -> None:
    stack = list(grid.layers.values())
    write_array(path, stack[0] if len(stack) == 1 else np.stack(stack))


def _write_npz(path: Path, grid: Layers) -> None:
    named: dict[str, Any] = ({"crs": grid.crs} if grid.crs else {}) | grid.axes | grid.layers
    # As `np.savez` does, which in some versions leaves its archive open on a full disk.
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in named.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


FORMATS = (
    Format(
        "a NumPy file",
        starts_with(b"\x93NUMPY"),
        (".npy",),
        _read_table,
        _read_npy,
        _write_table,
        _write_npy,
        choices=("bands",),
    ),
    Format(
        "a NumPy archive",
        lambda source: any(name.endswith(".npy") for name in source.members),
        (".npz",),
        read_grid=_read_npz,
        write_grid=_write_npz,
        choices=("variable", "bands"),
    ),
    Format(
        "a MATLAB file",
        # Version 4 has no signature.
        lambda source: source.head.startswith(b"MATLAB ") or (source.suffix == ".mat" and not source.start),
        read_grid=_read_matlab,
        choices=("variable", "bands"),
    ),
)
