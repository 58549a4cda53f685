"""What the numbers that a CF variable stores stand for: values with gaps, text or times."""

import warnings
from typing import Any

import numpy as np

from hmle.errors import InputError

# For xarray. Its own decoding knows neither valid ranges nor default fills, and stops at one odd time.
AS_STORED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "mask_and_scale": False}
# What NetCDF leaves in cells that were never written. Bytes have no such value.
_DEFAULT_FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767, "u2": 65535}
_DEFAULT_FILLS |= {"i4": -(2**31) + 1, "u4": 2**32 - 1, "i8": -(2**63) + 2, "u8": 2**64 - 2}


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
    markers = [float(marker) for marker in markers if _is_number(marker)]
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


def _is_number(marker: Any) -> bool:
    """Some files give their marker as text, and some as a word."""
    try:
        float(marker)
    except (TypeError, ValueError):
        return False
    return True


def as_text(cells: np.ndarray) -> np.ndarray:
    """Labels as Python's text. The classic format keeps them as bytes, filled up with blanks."""
    texts = (
        cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells.tolist()
    )
    return np.array([text.strip(" \0") for text in texts], object)


def decoded_times(values: np.ndarray, attrs: Any) -> Any:
    """Times as a DataArray of dates in their own calendar; None if their unit, such as months, gives none."""
    import xarray

    about = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
    try:
        with warnings.catch_warnings(action="ignore"):  # of dates that NumPy's calendar lacks
            times = xarray.decode_cf(xarray.Dataset({"t": ("n", values, about)}))["t"].load()
    except (ValueError, OverflowError):
        return None
    return times if times.dtype.kind == "M" or hasattr(times.values[0], "calendar") else None


def as_times(axis: Any) -> np.ndarray | None:
    """An axis of times as dates, or as numbers if it names no epoch. None in a calendar that NumPy lacks."""
    if axis.dtype.kind in "Miuf" and " since " not in str(axis.attrs.get("units")):
        return np.asarray(axis.values)
    times = decoded_times(axis.values, axis.attrs)
    return times.values if times is not None and times.dtype.kind == "M" else None
