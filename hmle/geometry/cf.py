"""What the CF conventions say of an xarray DataArray: its axes and its coordinate system."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from hmle.errors import InputError, MissingExtraError, warn
from hmle.geometry.cf_values import unpacked
from hmle.geometry.crs import from_cf
from hmle.geometry.units import metres_in
from hmle.names import is_depth

_NAMES = (
    {
        "x",
        "lon",
        "long",
        "longitude",
        "easting",
        "east",
        "rlon",
        "grid_longitude",
        "projection_x_coordinate",
        "nav_lon",
        "xlong",
    },
    {
        "y",
        "lat",
        "latitude",
        "northing",
        "north",
        "rlat",
        "grid_latitude",
        "projection_y_coordinate",
        "nav_lat",
        "xlat",
    },
)
_DEGREE_NAMES = {"lon", "long", "longitude", "lat", "latitude"}
_ROTATED_NAMES = {"rlon", "rlat", "grid_longitude", "grid_latitude"}
_HEIGHT_NAMES = {"z", "height", "alt", "altitude", "elevation"}
_CRS_KEYS = ("crs_wkt", "spatial_ref", "esri_pe_string", "epsg_code", "proj4text", "proj4", "crs")


class Placement(NamedTuple):
    """The fields of a `Lattice`, and those that a `Grid` adds."""

    steps: tuple[float, ...]
    columns: tuple[int, ...]
    origin: tuple[float, ...]
    geographic: bool
    crs: str | None


def is_regular(array: Any) -> bool:
    """Whether the cells are evenly spaced along straight axes."""
    try:
        with warnings.catch_warnings(action="ignore"):
            placement(array, check_steps=True)
    except InputError:
        return False
    return True


def placement(array: Any, check_steps: bool) -> Placement:
    """Where the cells lie. Without `check_steps`, a spacing is given and the axes may be uneven."""
    axes = [_axis(array, dim, check_steps) for dim in array.dims]
    ends = []
    for axis in axes:
        if axis.dtype.kind not in "iuf" and check_steps:
            raise InputError(
                f"the coordinate '{axis.name}' holds {axis.dtype}, not distances: choose one layer along it, "
                "or give spacing="
            )
        places = unpacked(axis) if "scale_factor" in axis.attrs else axis.values
        numeric = axis.dtype.kind in "iuf"
        ends.append(
            origin_and_step(places, axis.name, _in_degrees(axis), check_steps) if numeric else (0.0, 1.0)
        )
    (origin, steps), columns = zip(*ends, strict=True), _columns(axes)
    geographic = len(axes) > 1 and all(_in_degrees(axes[columns.index(column)]) for column in (0, 1))
    name = array.encoding.get("grid_mapping") or array.attrs.get("grid_mapping")
    mapping: Any = next(
        (array.coords[key].attrs for key in (name, "spatial_ref", "crs") if key in array.coords), {}
    )
    if "GeoTransform" in mapping and array.ndim == 2 and not set(array.dims) & set(array.coords):
        left, dx, shear, top, tilt, dy = map(float, mapping["GeoTransform"].split())
        if not (shear or tilt):
            origin, steps, columns = (top + dy / 2, left + dx / 2), (dy, dx), (1, 0)
    crs = system_of(mapping or array.attrs, axes[columns.index(0)])
    if geographic and not crs and _labels(axes[columns.index(0)]) & _ROTATED_NAMES:
        warn("The grid's axes are about a rotated pole that it does not give, so they are no true degrees.")
    geographic |= len(axes) > 1 and bool(crs and re.match(r"GEOG", crs))
    return Placement(steps, columns, origin, geographic, crs)


def origin_and_step(centres: np.ndarray, name: str, degrees: bool, check: bool = True) -> tuple[float, float]:
    """The first of some evenly spaced centres, and the step between them."""
    places = np.unwrap(centres.astype(float), period=360) if degrees else centres.astype(float)
    step = (places[-1] - places[0]) / (len(places) - 1)
    rounding = np.spacing(np.abs(centres).max()) if centres.dtype.kind == "f" else 0
    drift = np.abs(places - places[0] - step * np.arange(len(places))).max()
    if check and not (step and drift <= 0.01 * abs(step) + 2 * rounding):
        gaps = np.diff(places)
        raise InputError(
            f"the coordinate '{name}' is not evenly spaced (steps {gaps.min():g} to {gaps.max():g}): give "
            "spacing=, or fit the cells as points with hmle.GaussianProcess"
        )
    return float(places[0]), float(step) or 1.0


def column_of(variable: Any) -> int | None:
    """0 for a variable that is named or described as x or longitude, 1 for y or latitude."""
    units = re.fullmatch(r"degrees?_?(e|n)(ast|orth)?", str(variable.attrs.get("units")).lower())
    named = (column for column, names in enumerate(_NAMES) if _labels(variable) & names)
    return "en".index(units[1]) if units else next(named, None)


def is_time(variable: Any) -> bool:
    """Whether a variable is named or described as time."""
    is_described = " since " in str(variable.attrs.get("units")) or variable.attrs.get("axis") == "T"
    return is_described or variable.dtype.kind == "M" or "time" in _labels(variable)


def is_vertical(variable: Any) -> bool:
    """Whether a variable is named or described as a height, a depth or a level."""
    is_named = _labels(variable) & _HEIGHT_NAMES or is_depth(str(variable.name))
    return bool(is_named) or "positive" in variable.attrs


def in_true_degrees(variable: Any) -> bool:
    """Whether a variable is a longitude or a latitude, and not one about a rotated pole."""
    is_angle = _in_degrees(variable) or is_angle_in_radians(variable)
    return is_angle and not _labels(variable) & _ROTATED_NAMES


def is_angle_in_radians(variable: Any) -> bool:
    """Whether a variable is a longitude or a latitude in radians, as some models write them."""
    return bool(_labels(variable) & _DEGREE_NAMES) and str(variable.attrs.get("units")).startswith("rad")


def mapping_name(variable: Any) -> str:
    """The variable with the grid mapping. The attribute may go on to name the coordinates that it is for."""
    return re.split(r"[:\s]", variable.attrs.get("grid_mapping", "crs").strip())[0]


def _axis(array: Any, dim: str, check: bool) -> Any:
    """A dimension's own coordinate; or, where it only counts the cells, another that runs along it."""
    own = array[dim]
    counting = own.dtype.kind in "iuf" and own.values[0] in (0, 1) and (np.diff(own.values) == 1).all()
    if not counting or str(own.attrs.get("units", "1")) not in ("1", ""):
        return own
    others = [
        one
        for one in array.coords.values()
        if dim in one.dims and one.name != dim and column_of(one) is not None
    ]
    for other in sorted(others, key=lambda one: (one.ndim, _in_degrees(one))):
        line = other.isel({name: 0 for name in other.dims if name != dim})
        step = abs(float(line[-1] - line[0])) / (len(line) - 1)
        if step and float(abs(other - line).max()) <= 0.01 * step:
            return line
    if others and check:
        names = ", ".join(one.name for one in others)
        raise InputError(
            f"the grid is curved or turned against its coordinates ({names}): give "
            "spacing=, or fit the cells as points with hmle.GaussianProcess"
        )
    return own


def system_of(mapping: Any, x: Any) -> str | None:
    """The system that a grid mapping's attributes give, in the unit of the variable x."""
    text = next((str(mapping[key]) for key in _CRS_KEYS if key in mapping), None)
    if not text and "grid_mapping_name" not in mapping:
        return None
    is_plain = x.attrs.get("units") is None or _in_degrees(x) or _matches_transform(mapping, x)
    if text and "[" in text and is_plain:  # well-known text needs no library
        return text
    try:
        return from_cf(text, mapping, None if is_plain else _metres_per_step(mapping, x))
    except (InputError, MissingExtraError) as error:
        warn(f"The grid's coordinate system was not kept: {error}")
        return None


def _matches_transform(mapping: Any, x: Any) -> bool:
    """GDAL's transform is in the system's own unit, whatever unit it gives the axes."""
    if "GeoTransform" not in mapping or x.ndim != 1 or x.size < 2:
        return False
    return bool(
        np.isclose(abs(float(x[1] - x[0])), abs(float(mapping["GeoTransform"].split()[1])), rtol=0.01)
    )


def _metres_per_step(mapping: Any, x: Any) -> float | None:
    """The length of x's unit; None if it states none."""
    unit = str(x.attrs["units"]).strip()
    if unit.startswith("rad") and "perspective_point_height" in mapping:  # a satellite's angle of view
        return float(mapping["perspective_point_height"])
    if unit.lower() in ("", "1", "unknown") or "degree" in unit or is_angle_in_radians(x):
        return None
    if (metres := metres_in(unit)) is None:
        raise InputError(f"the unit {unit!r} of {x.name} is no length that PROJ knows")
    return metres


def _labels(axis: Any) -> set[str]:
    return {str(label).lower() for label in (axis.name, *map(axis.attrs.get, ("axis", "standard_name")))}


def _in_degrees(axis: Any) -> bool:
    return (
        str(axis.attrs.get("units", "degrees" if _labels(axis) & _DEGREE_NAMES else ""))
        .lower()
        .startswith("degree")
    )


def _columns(axes: list[Any]) -> tuple[int, ...]:
    """Axes named like x come first, then those named like y, then the rest from the last to the first."""
    ranks = [2 if (column := column_of(axis)) is None else column for axis in axes]
    if 0 not in ranks and 2 in ranks:
        ranks[len(ranks) - 1 - ranks[::-1].index(2)] = 0
    order = sorted(range(len(axes)), key=lambda axis: (ranks[axis], -axis))
    return tuple(np.argsort(order).tolist())
