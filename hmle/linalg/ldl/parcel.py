"""Slots of a front in one array, which is quick to send and leaves no holes in the heap when it is freed."""

from typing import NamedTuple

import numpy as np

from hmle.linalg.ldl.front import Front, paste
from hmle.runtime.jit import jit


class Parcel(NamedTuple):
    """Matrices, one after the other."""

    slots: np.ndarray
    shapes: np.ndarray
    values: np.ndarray


def wrap(front: Front, slots: np.ndarray) -> Parcel:
    """A copy of some slots."""
    shapes = _shapes(front, slots)
    parcel = Parcel(slots, shapes, np.empty(shapes.prod(axis=1).sum()))  # NumPy asks for huge pages
    _copy_out(front, *parcel)
    return parcel


def unwrap(front: Front, parcel: Parcel, writes: np.ndarray) -> None:
    """Fill the parcel's slots: with copies where they are among `writes`, and otherwise with views."""
    # Arrays may arrive read-only, for which numba would compile everything again.
    slots, shapes, values = (np.require(part, requirements=["A", "W"]) for part in parcel)
    _put_all(front, slots, shapes, values, np.isin(slots, writes))


@jit
def _shapes(front: Front, slots: np.ndarray) -> np.ndarray:
    shapes = np.empty((len(slots), 2), np.int64)
    for i in range(len(slots)):
        shapes[i, 0], shapes[i, 1] = front[slots[i]].shape
    return shapes


@jit
def _copy_out(front: Front, slots: np.ndarray, shapes: np.ndarray, values: np.ndarray) -> None:
    start = 0
    for i in range(len(slots)):
        height, width = shapes[i, 0], shapes[i, 1]
        target = values[start : start + height * width].reshape(height, width)
        paste(front[slots[i]], target, np.int64(0), np.int64(0))
        start += target.size


@jit
def _put_all(
    front: Front, slots: np.ndarray, shapes: np.ndarray, values: np.ndarray, copied: np.ndarray
) -> None:
    start = 0
    for i in range(len(slots)):
        height, width = shapes[i, 0], shapes[i, 1]
        view = values[start : start + height * width].reshape(height, width)
        front[slots[i]] = view.copy() if copied[i] else view
        start += view.size
