"""Covariance values for compiled code.

k(i, j) = Σ_s (mᵢᵀ·B_s·mⱼ) · ρ_s(lag). Each ρ_s is stationary. The *marks* m of a point say which variable it
holds, or how strong each structure is there; a stationary covariance has none.

Packed points are columns. Their rows are the coordinates, padded to three; any marks; and after marks the
number of the table's row, which is NaN for a point that shares its noise with no other.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from hmle.covariance.lookup import LANES, aligned_empty, look_up
from hmle.runtime.jit import in_place, jit

_STRIP = 512  # columns at a time, to stay in the first-level cache


class Kernel(NamedTuple):
    """A sum of structures, without the nugget of each observation with itself."""

    tables: np.ndarray  # (tables, segments, terms): first each structure's, by squared scaled distance
    maps: np.ndarray  # (structures, 3, 3): upper triangles that turn a lag in space into a scaled lag
    clock: int = -1  # the coordinate that is time
    rates: np.ndarray = np.empty(0)  # 1/time_scale
    # Where time damps and stretches a structure instead of adding to its lag, the first of the two tables.
    warps: np.ndarray = np.empty(0, np.int64)
    sills: np.ndarray = np.empty((0, 0, 0))  # each B_s, then the nugget between two variables of one row

    def only(self, structure: int, factor: float = 1.0) -> "Kernel":
        """A multiple of one structure's stationary part."""
        one, warp = slice(structure, structure + 1), int(self.warps[structure]) if self.clock >= 0 else 0
        tables = np.concatenate([factor * self.tables[one], self.tables[warp : warp + 2 * bool(warp)]])
        return Kernel(tables, self.maps[one], self.clock, self.rates[one], np.sign(self.warps[one]))

    def by_term(self) -> list["Kernel"]:
        """Each structure with its own sills, and without the nugget between variables."""
        terms = [self.only(k) for k in range(len(self.maps))]
        if not self.sills.size:
            return terms
        unlinked = np.zeros_like(self.sills[-1])
        return [term._replace(sills=np.array([self.sills[k], unlinked])) for k, term in enumerate(terms)]

    @property
    def has_links(self) -> bool:
        """Whether the nugget links the variables of a row."""
        return bool(self.sills.size and self.sills[-1].any())

    def links_alone(self) -> "Kernel":
        """The nugget between variables, without any structure."""
        return self.only(0)._replace(sills=np.array([np.zeros_like(self.sills[0]), self.sills[-1]]))

    def variances(self, marks: np.ndarray) -> np.ndarray:
        """The variance at points with these marks, of shape (n, marks)."""
        own = self.tables[: len(self.maps), 0, 0]
        if not self.sills.size:
            return np.full(len(marks), own.sum())
        return np.einsum(
            "ia,ab,ib->i", marks[:, :-1], np.einsum("s,sab->ab", own, self.sills[:-1]), marks[:, :-1]
        )


@register_jitable
def packed_rows(kernel: Kernel) -> int:
    """The number of rows of this kernel's packed points."""
    marks = kernel.sills.shape[1]
    return max(3, kernel.clock + 1) + marks + (marks > 0)


def pack(points: np.ndarray, marks: np.ndarray | None = None) -> np.ndarray:
    """Points of shape (n, d), with any marks, as the rows that `fill` takes."""
    axes = max(3, points.shape[1])
    packed = np.zeros((axes + (0 if marks is None else marks.shape[1]), len(points)))
    packed[: points.shape[1]] = points.T
    if marks is not None:
        packed[axes:] = marks.T
    return packed


@in_place(fastmath={"contract"})
def load_row(
    sill: np.ndarray, rows: np.ndarray, i: int, columns: np.ndarray, left: int, out: np.ndarray
) -> None:
    """mᵢᵀ·sill·mⱼ for each of ``len(out)`` columns, from column `left` on."""
    first = len(rows) - 1 - len(sill)
    for j in range(len(out)):
        out[j] = 0.0
    for b in range(len(sill)):
        factor, marks = 0.0, columns[first + b, left:]
        for a in range(len(sill)):
            factor += rows[first + a, i] * sill[a, b]
        for j in range(len(out) if factor else 0):
            out[j] += factor * marks[j]


@in_place
def _add_links(links: np.ndarray, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    first, numbers = len(rows) - 1 - len(links), columns[-1]
    for i in range(rows.shape[1]):
        number, matches = rows[-1, i], 0
        for j in range(len(numbers)):
            matches += numbers[j] == number
        for j in range(len(numbers) if matches else 0):
            for a in range(len(links) if numbers[j] == number else 0):
                for b in range(len(links)):
                    out[i, j] += rows[first + a, i] * links[a, b] * columns[first + b, j]


@in_place(fastmath={"contract"})
def _fill(
    kernel: Kernel, rows: np.ndarray, columns: np.ndarray, out: np.ndarray, scratch: np.ndarray
) -> None:
    xs, ys, zs, values, factors, stretches = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[-1],
        scratch[-2],
        scratch[-3],
    )
    timed, marked, ts = kernel.clock >= 0, kernel.sills.size > 0, scratch[kernel.clock]
    for start in range(0, columns.shape[1], _STRIP):
        width, first = min(_STRIP, columns.shape[1] - start), np.uint64(start)
        for k in range(len(columns)):
            for j in range(width):
                # Unsigned, or the check for a negative index stops vectorisation.
                scratch[k, j] = columns[k, first + np.uint64(j)]
        padded = (width + LANES - 1) // LANES * LANES
        for structure in range(len(kernel.maps)):
            table, a = kernel.tables[structure], kernel.maps[structure]
            xx, xy, xz, yy, yz, zz = a[0, 0], a[0, 1], a[0, 2], a[1, 1], a[1, 2], a[2, 2]
            rate, warp = (kernel.rates[structure], kernel.warps[structure]) if timed else (0.0, 0)
            for i in range(rows.shape[1]):
                x, y, z, t = rows[0, i], rows[1, i], rows[2, i], rows[kernel.clock, i]
                for j in range(padded):
                    # Subtracting first keeps close points accurate wherever the origin is.
                    dx, dy, dz = xs[j] - x, ys[j] - y, zs[j] - z
                    u, v, w = xx * dx + xy * dy + xz * dz, yy * dy + yz * dz, zz * dz
                    values[j] = u * u + v * v + w * w
                if warp:
                    warps = kernel.tables[warp], kernel.tables[warp + 1]
                    for j in range(padded):
                        factors[j] = (rate * (ts[j] - t)) ** 2
                    for j in range(0, padded, LANES):
                        look_up(warps, factors, (factors, stretches), j)  # type: ignore[call-arg]
                    for j in range(padded):
                        values[j] *= stretches[j]
                elif rate:
                    for j in range(padded):
                        values[j] += (rate * (ts[j] - t)) ** 2
                for j in range(0, padded, LANES):
                    look_up((table,), values, (values,), j)  # type: ignore[call-arg]
                for j in range(padded if warp else 0):
                    values[j] *= factors[j]
                if marked:
                    load_row(kernel.sills[structure], rows, i, scratch, 0, factors)
                    for j in range(padded):
                        values[j] *= factors[j]
                if structure == 0:
                    for j in range(width):
                        out[i, first + np.uint64(j)] = values[j]
                else:
                    for j in range(width):
                        out[i, first + np.uint64(j)] += values[j]
    if marked:
        _add_links(kernel.sills[-1], rows, columns, out)


@jit
def fill(kernel: Kernel, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """Set ``out[i, j]`` to the covariance of the packed points ``rows[:, i]`` and ``columns[:, j]``."""
    height, width = len(columns) + 3, (min(_STRIP, columns.shape[1]) // LANES + 1) * LANES
    scratch = aligned_empty(height * width)
    scratch[:] = 0.0
    _fill(kernel, rows, columns, out, scratch.reshape(height, width))


def block(kernel: Kernel, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The covariance matrix of two sets of packed points."""
    assert len(rows) == len(columns) == packed_rows(kernel)
    out = np.empty((rows.shape[1], columns.shape[1]))
    fill(kernel, np.ascontiguousarray(rows), np.ascontiguousarray(columns), out)
    return out
