"""Stations, profiles and tracks (CF's discrete sampling geometries) as a table, with a row for each value."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hmle.errors import InputError, warn
from hmle.geometry import cf, cf_values
from hmle.geometry.crs import as_wkt, is_geographic, is_rotated
from hmle.io.formats import base, cf_ragged
from hmle.io.formats.base import Request
from hmle.io.source import Source
from hmle.io.table import Table
from hmle.names import GEOGRAPHIC, is_pair

_BYTES_PER_CELL = 24  # a number, its index, and a copy without the padding
_CALENDARS_WITH_OTHER_DAYS = ("360_day", "all_leap", "366_day")


def is_scattered(dataset: Any, request: Request) -> bool:
    """Whether the wanted values, by default the most, lie at many places that form no grid."""
    if any(map(cf_ragged.is_link, dataset.variables.values())):
        return True
    if request.select or request.bands or request.spacing is not None or not dataset.data_vars:
        return False  # one station's series, say
    array = dataset.get(request.variable, max(dataset.data_vars.values(), key=lambda one: one.size))
    along = [_long_axes(one) for one in _horizontal(dataset, array.dims)]
    if not along or along[0] != along[1] or len(along[0]) != 1:
        return False
    if len(_long_axes(array)) > 1 or "featureType" in dataset.attrs:
        return True
    # A single line of values may be a transect, with its distance or its time, or evenly spaced.
    (dim,) = along[0]
    has_own_axis = "units" in dataset[dim].attrs or cf.is_time(dataset[dim])
    places = {one.name: one.variable.squeeze() for one in _horizontal(dataset, array.dims)}
    line = array.squeeze().drop_vars(dim, errors="ignore").assign_coords(places)
    return not (has_own_axis or cf.is_regular(line))


def read_points(dataset: Any, source: Source, request: Request) -> Table:
    """A dataset that is not decoded. What belongs to a station or a profile is repeated in its rows."""
    links = cf_ragged.find_links(dataset, source.name)
    variables = _without_helpers(dataset)
    main = _main_variable(dataset, variables, links, source.name, request)
    if _is_grid(dataset, main):
        raise base.other_kind(source, "a regular grid", "read_table")
    source.reserve(_BYTES_PER_CELL * main.size * len(variables), f"the {main.size:,} rows")
    indices = cf_ragged.row_indices(dataset, main.dims, links)
    kept = _fitting(dataset, variables, indices, source.name)
    columns = {name: _column(variable, indices, source.name) for name, variable in kept.items()}
    rows = np.flatnonzero(~_padding(kept, columns, main))
    table = base.make_table(source, list(columns), [cells[rows] for cells in columns.values()])
    return _placed(table, dataset, main, list(indices))


def _long_axes(variable: Any) -> set[str]:
    return {dim for dim, size in variable.sizes.items() if size > 1}


def _without_helpers(dataset: Any) -> dict[str, Any]:
    """The variables, but for those that only say how others are laid out."""
    variables = {name: dataset[name] for name in dataset.variables}
    helpers = {one.attrs.get(key) for one in variables.values() for key in ("bounds", "climatology")}
    return {name: one for name, one in variables.items() if not (name in helpers or cf_ragged.is_link(one))}


def _is_coordinate(dataset: Any, variable: Any) -> bool:
    return variable.name in dataset.coords or "cf_role" in variable.attrs or _tells_where(variable)


def _tells_where(variable: Any) -> bool:
    return cf.column_of(variable) is not None or cf.is_time(variable) or cf.is_vertical(variable)


def _main_variable(
    dataset: Any, variables: dict[str, Any], links: list[cf_ragged.Link], source: str, request: Request
) -> Any:
    """Its values are the rows: the named one, or the largest with only axes of space and time."""
    numeric = {name: one for name, one in variables.items() if one.dtype.kind in "biuf" and one.ndim}
    if not any(one.size for one in numeric.values()):
        raise InputError(f"{source} holds no array of numbers")
    if request.layer is not None:
        if request.layer not in numeric:
            raise InputError(f"{source} has no variable {request.layer!r}; it holds {', '.join(numeric)}")
        return numeric[request.layer]
    located = {dim for one in variables.values() if _tells_where(one) for dim in one.dims}
    located |= {link.items for link in links}

    def merit(variable: Any) -> tuple[bool, bool, int]:
        is_data = not _is_coordinate(dataset, variable) and variable.size > 1
        return is_data, _long_axes(variable) <= located, variable.size

    return max(numeric.values(), key=merit)


def _is_grid(dataset: Any, main: Any) -> bool:
    """A curved or uneven grid is none here: the only way to fit its cells is as points."""
    along = [_long_axes(one) for one in _horizontal(dataset, main.dims)]
    plane = set().union(*along) if along else set(main.squeeze().dims[-2:])
    if len(plane) < 2 or (not along and "featureType" in dataset.attrs):
        return False
    places = {one.name: one.variable for one in _horizontal(dataset, main.dims)}
    layer = main.assign_coords(places).isel({dim: 0 for dim in main.dims if dim not in plane})
    return cf.is_regular(layer)


def _horizontal(dataset: Any, dims: Sequence[str], mapping: Any = None) -> list[Any]:
    """The variables with x and y, or none. Degrees come first, unless there is a grid mapping."""
    degrees = mapping is None

    def merit(variable: Any) -> tuple[bool, bool, int]:
        return cf.in_true_degrees(variable) == degrees, variable.name in dataset.coords, variable.size

    candidates = [
        one
        for one in _without_helpers(dataset).values()
        if _long_axes(one) <= set(dims) and one.dtype.kind in "iuf"
    ]
    found = [[one for one in candidates if cf.column_of(one) == column] for column in (0, 1)]
    return [max(some, key=merit) for some in found] if all(found) else []


def _fitting(
    dataset: Any, variables: dict[str, Any], indices: Mapping[str, np.ndarray], source: str
) -> dict[str, Any]:
    """The variables with a value for each row. A single number is a column only if it is a coordinate."""
    has_one_row = all(len(index) == 1 for index in indices.values())
    fitting = {name: one for name, one in variables.items() if set(one.dims) <= set(indices)}
    others = [one for name, one in variables.items() if name not in fitting and one.dtype.kind in "iuf"]
    if left := [one.name for one in others if one.size and not _is_coordinate(dataset, one)]:
        warn(
            f"{source}: the table has no column for {', '.join(left[:9])}, whose dimensions are other ones. "
            f"layer='{left[0]}' gives a row for each value of {left[0]}."
        )
    return {
        name: one
        for name, one in fitting.items()
        if one.size > 1 or (has_one_row and one.ndim) or _is_coordinate(dataset, one)
    }


def _column(variable: Any, indices: Mapping[str, np.ndarray], source: str) -> Any:
    cells, rows = _decoded(variable, source).ravel(), len(next(iter(indices.values())))
    places, absent = np.zeros(rows, int), np.zeros(rows, bool)
    for dim, size in variable.sizes.items():
        places = places * size + indices[dim]
        absent |= indices[dim] == cf_ragged.NOWHERE
    places[absent] = cf_ragged.NOWHERE
    cells = pd.api.extensions.take(cells, places, allow_fill=True)
    # A number that names a station is no measurement.
    return pd.Categorical(cells) if _is_identifier(variable) else cells


def _is_identifier(variable: Any) -> bool:
    numbers_its_axis = variable.dims == (variable.name,) and "units" not in variable.attrs
    is_counter = numbers_its_axis and variable.dtype.kind in "iu" and not _tells_where(variable)
    return variable.dtype.kind in "iu" and ("cf_role" in variable.attrs or is_counter)


def _decoded(variable: Any, source: str) -> np.ndarray:
    """Text, dates or numbers, with gaps. Whole numbers stay whole, as they may be long identifiers."""
    raw = variable.values
    if raw.dtype.kind in "mM":
        return raw
    if raw.dtype.kind not in "biuf":
        return cf_values.as_text(raw.ravel())
    values = np.atleast_1d(cf_values.unpacked(variable.expand_dims("_") if raw.ndim == 0 else variable))
    if " since " in str(variable.attrs.get("units")):
        return _dates(values, variable, source)
    if cf.column_of(variable) is not None and cf.is_angle_in_radians(variable):
        return np.degrees(values)
    gaps = np.isnan(values)
    if raw.dtype.kind in "iu" and np.array_equal(values[~gaps], np.atleast_1d(raw)[~gaps]):
        if not gaps.any():
            return np.atleast_1d(raw).astype(raw.dtype.newbyteorder("="))
        if _is_identifier(variable):
            return np.where(gaps, np.array(None), raw.astype(object))
    return values


def _dates(values: np.ndarray, variable: Any, source: str) -> np.ndarray:
    filled = np.isfinite(values)
    distinct, places = np.unique(values[filled], return_inverse=True)
    dates = np.full(values.shape, np.datetime64("NaT"), "M8[us]")
    if not distinct.size:
        return dates
    calendar = str(variable.attrs.get("calendar")).lower()
    times = (
        None if calendar in _CALENDARS_WITH_OTHER_DAYS else cf_values.decoded_times(distinct, variable.attrs)
    )
    if times is None:
        warn(f"{source}: {variable.name} has no dates of our calendar, and stays in {variable.units}.")
        return values
    found = times.values
    if found.dtype == object:  # of a calendar without leap years, or from long ago
        found = np.array([time.isoformat() for time in found], "M8[us]")
    dates[filled] = pd.DatetimeIndex(found).round("ms").to_numpy("M8[us]")[places]  # floats blur the rest
    return dates


def _padding(variables: dict[str, Any], columns: dict[str, Any], main: Any) -> np.ndarray:
    """The rows that only fill up an array: they lack a coordinate, and have no value at all."""
    unplaced, empty = np.zeros(main.size, bool), np.ones(main.size, bool)
    for name, variable in variables.items():
        if _tells_where(variable):
            unplaced |= pd.isna(columns[name])
        elif _long_axes(variable) >= _long_axes(main) and columns[name].dtype.kind == "f":
            empty &= pd.isna(columns[name])
    return unplaced & empty


def _placed(table: Table, dataset: Any, main: Any, dims: Sequence[str]) -> Table:
    """The table, with the points and the system that the file gives."""
    mapping = dataset.variables.get(cf.mapping_name(main))
    crs, axes = None, _horizontal(dataset, dims, mapping)
    if axes and mapping is not None:
        crs = cf.system_of(mapping.attrs, axes[0])
    if not axes or not all(one.name in table.columns for one in axes):
        return table
    names = tuple(one.name for one in axes)
    if all(map(cf.in_true_degrees, axes)) and (not is_geographic(crs) or is_rotated(crs)):
        # Without a system, it is the names that tell degrees.
        crs = None if is_pair(names, GEOGRAPHIC) else "EPSG:4326"
    # The one depth of a buoy is a part of its place, and no rival to its values.
    levels = [name for name in table.columns if dataset[name].size == 1 and cf.is_vertical(dataset[name])]
    return replace(table, points=(*names, *levels[: len(table) > 1]), crs=as_wkt(crs))
