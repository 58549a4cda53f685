"""Covariance values for compiled code."""

from typing import NamedTuple

import numpy as np

from hmle.covariance.lookup import LANES, look_up
from hmle.runtime.jit import jit

_STRIP = 512  # columns at a time, to stay in the first-level cache


class Kernel(NamedTuple):
    """A sum of stationary structures, without a nugget."""

    tables: np.ndarray  # (structures, segments, terms): covariance by squared scaled distance
    maps: np.ndarray  # (structures, 3, 3): upper triangles that turn a lag into a scaled lag


def pack(points: np.ndarray) -> np.ndarray:
    """Points of shape (n, d) as the three rows of coordinates that `fill` takes."""
    packed = np.zeros((3, len(points)))
    packed[: points.shape[1]] = points.T
    return packed


@jit(fastmath={"contract"})
def fill(kernel: Kernel, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """Set ``out[i, j]`` to the covariance of the packed points ``rows[:, i]`` and ``columns[:, j]``."""
    scratch = np.zeros((4, min(_STRIP, columns.shape[1]) + LANES))
    xs, ys, zs, values = scratch[0], scratch[1], scratch[2], scratch[3]
    for start in range(0, columns.shape[1], _STRIP):
        width = min(_STRIP, columns.shape[1] - start)
        for j in range(width):
            xs[j], ys[j], zs[j] = columns[0, start + j], columns[1, start + j], columns[2, start + j]
        padded = (width + LANES - 1) // LANES * LANES
        for structure in range(len(kernel.tables)):
            table, a = kernel.tables[structure], kernel.maps[structure]
            xx, xy, xz, yy, yz, zz = a[0, 0], a[0, 1], a[0, 2], a[1, 1], a[1, 2], a[2, 2]
            for i in range(rows.shape[1]):
                x, y, z = rows[0, i], rows[1, i], rows[2, i]
                for j in range(padded):
                    # Subtracting first keeps close points accurate wherever the origin is.
                    dx, dy, dz = xs[j] - x, ys[j] - y, zs[j] - z
                    u, v, w = xx * dx + xy * dy + xz * dz, yy * dy + yz * dz, zz * dz
                    values[j] = u * u + v * v + w * w
                for j in range(0, padded, LANES):
                    look_up(table, values, j)  # type: ignore[call-arg]
                first = np.uint64(start)  # unsigned, or the check for a negative index stops vectorisation
                if structure == 0:
                    for j in range(width):
                        out[i, first + np.uint64(j)] = values[j]
                else:
                    for j in range(width):
                        out[i, first + np.uint64(j)] += values[j]


def block(kernel: Kernel, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The covariance matrix of two sets of packed points."""
    out = np.empty((rows.shape[1], columns.shape[1]))
    fill(kernel, np.ascontiguousarray(rows), np.ascontiguousarray(columns), out)
    return out
