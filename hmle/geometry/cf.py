"""What the CF conventions say of an xarray DataArray: its gaps, its axes and its coordinate system."""

import re
from typing import Any, NamedTuple

import numpy as np

from hmle.errors import InputError, MissingExtraError, warn
from hmle.geometry.crs import from_cf

_NAMES = (
    {
        "x",
        "lon",
        "long",
        "longitude",
        "easting",
        "east",
        "rlon",
        "projection_x_coordinate",
        "nav_lon",
        "xlong",
    },
    {"y", "lat", "latitude", "northing", "north", "rlat", "projection_y_coordinate", "nav_lat", "xlat"},
)
_DEGREE_NAMES = {"lon", "long", "longitude", "lat", "latitude"}
_CRS_KEYS = ("crs_wkt", "spatial_ref", "esri_pe_string", "epsg_code", "proj4text", "proj4", "crs")
# What NetCDF leaves in cells that were never written. Bytes have no such value.
_DEFAULT_FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767, "u2": 65535}
_DEFAULT_FILLS |= {"i4": -(2**31) + 1, "u4": 2**32 - 1, "i8": -(2**63) + 2, "u8": 2**64 - 2}


class Placement(NamedTuple):
    """The fields of a `Lattice`, and those that a `Grid` adds."""

    steps: tuple[float, ...]
    columns: tuple[int, ...]
    origin: tuple[float, ...]
    geographic: bool
    crs: str | None


def unpacked(array: Any) -> np.ndarray:
    """The values in double precision, scaled, with NaN for fills and outside the valid range."""
    raw, attrs, encoding = array.values, array.attrs, array.encoding
    if raw.dtype.kind not in "biuf":
        raise InputError(f"the grid must hold real numbers, not {raw.dtype}")
    stored = np.dtype(encoding.get("dtype", raw.dtype))
    markers = [
        m
        for key in ("_FillValue", "missing_value", "nodata", "nodatavals")
        for m in np.ravel(attrs.get(key, []))
    ]
    markers = [float(marker) for marker in markers if marker is not None]
    if stored.kind == "f" or ("dtype" in encoding and "_FillValue" not in {*attrs, *encoding}):
        markers += [fill for kind, fill in _DEFAULT_FILLS.items() if kind == stored.str[1:]]
    # xarray may have scaled the values already, but leaves the limits as they are stored.
    scale, offset = (
        float(np.ravel(encoding.get(key, own))[0]) for key, own in (("scale_factor", 1), ("add_offset", 0))
    )
    packed = raw if (scale, offset) == (1, 0) else (raw - offset) / scale
    packed = packed.round() if stored.kind in "iu" and packed.dtype.kind == "f" else packed
    with np.errstate(over="ignore"):  # a float32 file holds its marker rounded
        gaps = np.isin(packed, np.array(markers, packed.dtype if packed.dtype.kind == "f" else float))
    unsigned = str((encoding | attrs).get("_Unsigned")).lower() == "true" and stored.kind == "i"
    if unsigned and raw.dtype.kind == "i":
        raw = packed = raw.astype(f"u{raw.itemsize}")
    values = raw.astype(float, order="C")
    values *= float(np.ravel(attrs.get("scale_factor", 1))[0])
    values += float(np.ravel(attrs.get("add_offset", 0))[0])
    limits = np.ravel(attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")]))
    for limit, key, beyond in zip(limits, ("valid_min", "valid_max"), (np.less, np.greater), strict=False):
        limit = np.asarray(attrs.get(key, limit))
        if limit.dtype.kind in "iuf":
            limit = limit.astype(f"u{stored.itemsize}") if unsigned and limit.dtype.kind == "i" else limit
            # Some files give the limits of packed whole numbers after scaling.
            gaps |= beyond(values if limit.dtype.kind == "f" != stored.kind else packed, limit)
    values[gaps] = np.nan
    return values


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
    crs = _crs(mapping or array.attrs, str(axes[columns.index(0)].attrs.get("units")))
    return Placement(steps, columns, origin, geographic or bool(crs and re.match(r"GEOG", crs)), crs)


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


def _crs(attrs: Any, unit: str) -> str | None:
    text = next((str(attrs[key]) for key in _CRS_KEYS if key in attrs), None)
    if text and "[" in text and unit != "km":  # well-known text needs no library
        return text
    try:
        return from_cf(text, attrs, unit == "km") if text or "grid_mapping_name" in attrs else None
    except (InputError, MissingExtraError) as error:
        warn(f"The grid's coordinate system was not kept: {error}")
        return None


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
