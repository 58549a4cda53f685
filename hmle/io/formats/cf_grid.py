"""One grid out of a dataset with the CF conventions, as NetCDF and Zarr hold them."""

import re
from typing import Any

import numpy as np

from hmle.errors import InputError
from hmle.geometry import cf, cf_values
from hmle.geometry.grid import Grid, as_grid
from hmle.geometry.units import metres_in
from hmle.io import gap_codes
from hmle.io.formats import base, cf_table
from hmle.io.formats.base import Request
from hmle.io.source import Source


def read_layer(dataset: Any, source: Source, request: Request) -> Grid:
    """The wanted variable of a dataset that is not decoded, at one time and one level."""
    if cf_table.is_scattered(dataset, request):
        raise base.other_kind(source, "a file of stations, profiles or tracks", "read_grid")
    array = _one_layer(_choose(dataset, source, request), source.name, request)
    base.reserve_cells(source, array.shape)
    if (mapping := cf.mapping_name(array)) in dataset.variables:
        array = array.drop_vars(mapping, errors="ignore")
        array = array.assign_coords(spatial_ref=((), 0, dataset.variables[mapping].attrs))
    grid = as_grid(array.load(), request.spacing)
    if request.values and {"scale_factor", "add_offset"} & set(array.attrs):
        gap_codes.screen_packed(grid.values, array.values, request.missing, source.name)
    return grid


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
    array = _take_bands(array, request.bands, source).squeeze()
    stacked = _stacked_axes(array)
    if not request.values:
        array = array.isel({dim: 0 for dim in stacked if not _is_space(array, dim, request)})
        stacked = _stacked_axes(array)
    if not stacked or (len(stacked) == 1 and _is_space(array, stacked[0], request)):
        return array
    counts = " and ".join(
        f"{array.sizes[dim]} {'times' if cf.is_time(array[dim]) else f'steps of {dim}'}" for dim in stacked
    )
    places = ",".join([*map(str, request.bands), *"1" * len(stacked)])
    example = ", ".join(f"'{dim}': {_labels(array[dim])[0]}" for dim in stacked)
    advice = f"choose by place from 1 with band={places}, or by value with select={{{example}}}"
    if len(stacked) == 1 and not cf.is_time(array[stacked[0]]):
        advice += f". If {stacked[0]} is an axis of space, give spacing= for each of the three axes"
    message = f"{source} holds {counts}; {advice}"
    if (
        len(stacked) > 1
        or not cf.is_time(array[stacked[0]])
        or (times := cf_values.as_times(array[stacked[0]])) is None
    ):
        raise InputError(message)
    error = base.SeveralTimesError(message)
    error.times = times
    raise error


def _stacked_axes(array: Any) -> list[str]:
    """Times, and all but two of the other axes: those that are not named as x or y, from the first on."""
    times = [dim for dim in array.dims if cf.is_time(array[dim]) and array.ndim > 1]
    others = [dim for dim in array.dims if dim not in times]
    others.sort(key=lambda dim: (cf.column_of(array[dim]) is not None, not cf.is_vertical(array[dim])))
    return [dim for dim in array.dims if dim in times or dim in others[:-2]]


def _take_bands(array: Any, bands: tuple[int, ...], source: str) -> Any:
    axes = _stacked_axes(array)
    if len(bands) < len(axes):  # an axis of one layer needs no choice
        axes = [dim for dim in axes if array.sizes[dim] > 1] or axes
    for count, band in enumerate(bands):
        if count >= len(axes) or not 1 <= band <= array.sizes[axes[count]]:
            raise InputError(f"{source}: there is no band {band} in an array of shape {array.shape}")
        array = array.isel({axes[count]: band - 1})
    return array


def _is_space(array: Any, dim: str, request: Request) -> bool:
    """Whether a third axis is known to be one of distance. Members, versions and bands are numbered too."""
    axis = array[dim]
    if cf.is_time(axis):
        return False
    if np.size(request.spacing) == 3 or not any(_is_described(array, one) for one in array.dims):
        return True
    units = axis.attrs.get("units")
    is_length = cf.is_vertical(axis) if units is None else metres_in(str(units)) is not None
    return is_length and (request.spacing is not None or _is_even(axis))


def _is_described(array: Any, dim: str) -> bool:
    return dim in array.coords or cf.column_of(array[dim]) is not None or cf.is_time(array[dim])


def _is_even(axis: Any) -> bool:
    return axis.dtype.kind in "iuf" and np.allclose(np.diff(axis), np.diff(axis).mean(), rtol=0.02, atol=0)


def _labels(axis: Any) -> list[str]:
    """An axis's values as a user would give them."""
    if cf.is_time(axis) and (times := cf_values.decoded_times(axis.values, axis.attrs)) is not None:
        texts = times.dt.strftime("%Y-%m-%dT%H:%M:%S").values.tolist()
        return [text.removesuffix("T00:00:00") for text in texts]
    if axis.dtype.kind == "f":
        return [f"{value:.7g}" for value in axis.values.tolist()]
    return [str(label) for label in cf_values.as_text(axis.values)]


def _position(axis: Any, wanted: Any, source: str) -> int:
    labels, text = _labels(axis), str(wanted)
    if cf.is_time(axis):
        text = text.replace(" ", "T").removesuffix("T00:00:00")
    found = [k for k, label in enumerate(labels) if label == text]
    if not found and re.fullmatch(r"[+-]?[\d.]+(e[+-]?\d+)?", text) and axis.dtype.kind in "iuf":
        found = np.flatnonzero(np.isclose(axis.values, float(text), rtol=1e-6, atol=0)).tolist()
    if not found and cf.is_time(axis):
        found = [k for k, label in enumerate(labels) if label.startswith(text)]
    if len(found) != 1:
        shown = ", ".join(labels if len(labels) < 12 else [*labels[:5], "…", labels[-1]])
        raise InputError(f"{source} has no single layer at {axis.name} {wanted}; that axis has {shown}")
    return found[0]
