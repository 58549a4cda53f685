"""Masks and tapers."""

from functools import reduce
from numbers import Real
from typing import Any

import numpy as np

from hmle.errors import InputError
from hmle.geometry.grid import Lattice
from hmle.validation import as_finite

_COSINE_SHARES = {"hann": 1.0, "tukey": 0.2}
TAPERS = (*_COSINE_SHARES, "outline")


def as_mask(mask: Any, shape: tuple[int, ...], name: str = "mask") -> np.ndarray:
    """True for the items to use; all of them if there is no mask."""
    if mask is None:
        return np.ones(shape, bool)
    flags = _of_shape(mask, shape, name)
    if not np.isin(flags, (0, 1)).all():
        raise InputError(f"{name} must hold only True (use) and False (leave out), or 1 and 0")
    return flags == 1


def make_window(lattice: Lattice, observed: np.ndarray, taper: Any) -> np.ndarray:
    """Mask times taper, with a mean square of 1."""
    window = observed * _taper(lattice, observed, taper)
    if not window.any():
        raise InputError("the mask and the taper leave no cell")
    return window / np.sqrt(np.mean(window**2))


def _taper(lattice: Lattice, observed: np.ndarray, taper: Any) -> np.ndarray | float:
    if taper is None or taper is False:
        return 1.0
    if taper is True:
        taper = "tukey"
    if isinstance(taper, str):
        if taper not in TAPERS:
            raise InputError(f"taper must be {', '.join(TAPERS)}, a share up to 1 or an array, not {taper!r}")
        return _outline(lattice, observed) if taper == "outline" else _cosine(lattice, _COSINE_SHARES[taper])
    if isinstance(taper, Real):
        if not 0 <= float(taper) <= 1:
            raise InputError(f"taper is the share of each axis that is tapered, from 0 to 1, not {taper}")
        return _cosine(lattice, float(taper)) if taper else 1.0
    weights = _of_shape(taper, lattice.shape, "taper")
    if (weights < 0).any():
        raise InputError("taper cannot hold negative weights")
    return weights


def _rise(depth: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.minimum(depth, 1)) ** 2


def _cosine(lattice: Lattice, share: float) -> np.ndarray:
    """Sampled at the cells' centres, so that no cell is lost."""
    places = [(np.arange(n) + 0.5) / n for n in lattice.shape]
    return reduce(np.multiply.outer, [_rise(2 * np.minimum(u, 1 - u) / share) for u in places])


def _outline(lattice: Lattice, observed: np.ndarray) -> np.ndarray:
    """Rises with the distance from the nearest gap or border, over a third of the greatest such distance."""
    from scipy.ndimage import distance_transform_edt

    inner = tuple(slice(1, -1) if n > 1 else slice(None) for n in lattice.shape)
    padded = np.pad(observed, [(int(n > 1),) for n in lattice.shape])
    depth = distance_transform_edt(padded, sampling=lattice.spacing)[inner]
    return _rise(3 * depth / (depth.max() or 1))


def _of_shape(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = as_finite(values, name)
    if array.shape != shape and array.squeeze().shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but the grid has shape {shape}")
    return array.reshape(shape)
