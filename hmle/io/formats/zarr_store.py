"""Zarr, versions 2 and 3, as a folder or a zip archive. It holds what NetCDF holds."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from hmle.geometry import cf_values
from hmle.geometry.grid import Grid
from hmle.io.formats import arrays, base, cf_grid, cf_table
from hmle.io.formats.base import Format, Request
from hmle.io.source import Source
from hmle.io.table import Table

_MARKERS = (".zgroup", ".zarray", "zarr.json")  # one of them describes each group and each array


def _is_zarr(source: Source) -> bool:
    return bool(_markers_in_archive(source)) or _is_folder_of_zarr(source.path)


def _is_folder_of_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in _MARKERS)


def _markers_in_archive(source: Source) -> list[PurePosixPath]:
    return [path for path in map(PurePosixPath, source.members) if path.name in _MARKERS]


@contextmanager
def _open(source: Source) -> Iterator[tuple[Any, Any]]:
    """The outermost group or array; and it as a Dataset, or None if its dimensions have no names."""
    import xarray
    import zarr

    with source.on_disk() as path, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not recognized as a component")  # such as a README
        # Given a name, zarr would take some for addresses.
        store: Any = zarr.storage.LocalStore(path, read_only=True)
        inner = ""
        if markers := _markers_in_archive(source):
            store = zarr.storage.ZipStore(path, mode="r")
            inner = "/".join(min(markers, key=lambda marker: len(marker.parts)).parent.parts)
        with closing(store):
            node, dataset = zarr.open(store, mode="r", path=inner), None
            if isinstance(node, zarr.Group) and all(_names_its_axes(one) for one in node.array_values()):
                options = {"group": inner or None, "consolidated": False, **cf_values.AS_STORED}
                dataset = xarray.open_dataset(store, engine="zarr", **options)
            yield node, dataset


def _names_its_axes(array: Any) -> bool:
    names = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    return bool(names) or not array.shape


def _read_grid(source: Source, request: Request) -> Grid:
    path = source.path.resolve()
    with _open(source) as (node, dataset):
        if not hasattr(node, "arrays") and _is_folder_of_zarr(path.parent):  # its coordinates lie beside it
            return _read_grid(source.beside(path.parent), request._replace(variable=path.name))
        if dataset is not None:
            return cf_grid.read_layer(dataset, source, request)
        plain = dict(node.arrays()) if hasattr(node, "arrays") else {source.path.stem: node}
        shapes = {name: array.shape for name, array in plain.items() if array.dtype.kind in "biufc"}
        return arrays.one_of_several(shapes, lambda name: _unpacked(plain[name]), source, request)


def _unpacked(array: Any) -> Any:
    import xarray

    return cf_values.unpacked(xarray.DataArray(array[...], attrs=dict(array.attrs)))


def _read_table(source: Source, request: Request) -> Table:
    with _open(source) as (_, dataset):
        if dataset is None:
            raise base.other_kind(source, "a Zarr store of plain arrays", "read_table")
        return cf_table.read_points(dataset, source, request)


FORMAT = Format(
    "a Zarr store",
    _is_zarr,
    read_table=_read_table,
    read_grid=_read_grid,
    extra="netcdf",
    read_needs=("xarray", "zarr"),
    choices=("variable", "bands", "select"),
)
