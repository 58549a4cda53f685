"""Derivatives of a weighted sum of covariances, Σ W[i, j] · K[i, j], by every parameter at once.

A structure depends on its parameters only through a few features: its log variance, its shape parameters,
and the matrix M of its squared scaled distance lagᵀ·M·lag. One pass over the pairs gives the derivatives by
all of those. Any parameter's then follows by the chain rule, which touches no points.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmle.covariance.base import Covariance
from hmle.covariance.lookup import LANES, look_up
from hmle.covariance.structure import Structure
from hmle.covariance.table import stack
from hmle.runtime.jit import jit

_STRIP = 256
_MOMENTS = 6  # of a direction: xx, xy, xz, yy, yz, zz
_STEP = 1e-5


class Slopes(NamedTuple):
    """A covariance's derivatives, for compiled code."""

    tables: np.ndarray  # for each structure, those by ln ℓ, ln variance and each shape parameter
    starts: np.ndarray  # where each structure's tables start, and their number
    maps: np.ndarray  # as in a `Kernel`

    @classmethod
    def of(cls, cov: Covariance, d: int) -> "Slopes":
        groups = [
            [
                p.variance * t
                for t in (p.slope_table("length_scale"), p.table(), *map(p.slope_table, p.shape_parameters))
            ]
            for p in cov.components
        ]
        tables = stack([table for group in groups for table in group])
        return cls(tables, np.cumsum([0, *map(len, groups)]), cov.kernel(d).maps)

    def zeros(self, *shape: int) -> np.ndarray:
        """Sums for `contract` to add to: one for each table, and the moments of those by ln ℓ."""
        return np.zeros((*shape, len(self.tables), _MOMENTS))

    def by_feature(self, sums: np.ndarray, d: int) -> list[np.ndarray]:
        """For each structure, the derivatives by its part of `features`."""
        found = []
        for start, stop, scaling in zip(self.starts, self.starts[1:], self.maps, strict=False):
            moments = np.zeros((3, 3))
            moments[np.triu_indices(3)] = sums[start]
            inverse = np.linalg.inv(scaling[:d, :d])
            by_metric = -inverse @ (moments + np.triu(moments, 1).T)[:d, :d] @ inverse.T / 2
            found.append(np.append(sums[start + 1 : stop, 0], by_metric))
        return found


def features(cov: Covariance, d: int) -> np.ndarray:
    """All that a covariance matrix in d dimensions depends on. The nugget comes last."""
    found: list[float] = []
    for part in cov.components:
        shapes = (declared.encode(getattr(part, key)) for key, declared in part.shape_parameters.items())
        found += [np.log(part.variance), *shapes, *(part.scaling(d).T @ part.scaling(d)).ravel()]
    return np.array([*found, cov.nugget])


def by_name(slopes: np.ndarray, cov: Covariance, d: int) -> dict[str, float]:
    """Derivatives by the `features` as those by the parameters, under the names that a fit gives them."""
    found, parts = {}, cov.components
    ends = np.cumsum([len(features(part, d)) - 1 for part in parts])
    for number, (part, own) in enumerate(zip(parts, np.split(slopes, ends), strict=False), 1):
        for key in part.parameters:
            if key != "nugget" and (key not in ("angle", "ratio") or part.ratio != 1):
                axes = "xyz"[:d] if np.ndim(getattr(part, key)) else [""]
                for k, axis in enumerate(axes):
                    name = key + f"_{axis}" * bool(axis) + f"_{number}" * (len(parts) > 1)
                    found[name] = float(own @ _feature_rates(part, key, k, d)[:-1])
    return found | {"nugget": float(slopes[-1])}


def _feature_rates(part: Structure, key: str, axis: int, d: int) -> np.ndarray:
    declared, values = part.parameters[key], np.array(getattr(part, key), ndmin=1)

    def at(value: float) -> np.ndarray:
        changed = np.where(np.arange(len(values)) == axis, value, values)
        return features(part.replace(**{key: changed if np.ndim(getattr(part, key)) else value}), d)

    unit = {"log": values[axis], "angle": 30.0}.get(declared.link, 1.0)
    return rate(at, float(values[axis]), *declared.domain, unit)


def rate(
    function: Callable[[float], np.ndarray], x: float, low: float, high: float, unit: float = 1
) -> np.ndarray:
    """The derivative of a cheap, smooth function, from values between `low` and `high` alone."""
    step = min(_STEP * unit, (high - low) / 4)
    if low <= x - step and x + step <= high:
        return (function(x + step) - function(x - step)) / (2 * step)
    step = step if x + 2 * step <= high else -step
    return (4 * function(x + step) - function(x + 2 * step) - 3 * function(x)) / (2 * step)


@jit(fastmath={"contract", "reassoc", "nsz", "arcp"})
def _add_row(
    table: np.ndarray, scratch: np.ndarray, weights: np.ndarray, turns: bool, sums: np.ndarray
) -> None:
    """Add the weighted values of a table at the scaled lags in `scratch`; by direction, if it `turns`."""
    us, vs, ws, squares, values = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    padded = (len(weights) + LANES - 1) // LANES * LANES
    for j in range(padded):
        values[j] = squares[j]
    for j in range(0, padded, LANES):
        look_up(table, values, j)  # type: ignore[call-arg]
    xx = xy = xz = yy = yz = zz = 0.0
    if turns:
        for j in range(len(weights)):
            share = weights[j] * values[j] / (squares[j] + 1e-200)
            u, v, w = share * us[j], share * vs[j], share * ws[j]
            xx, xy, xz = xx + u * us[j], xy + u * vs[j], xz + u * ws[j]
            yy, yz, zz = yy + v * vs[j], yz + v * ws[j], zz + w * ws[j]
    else:
        for j in range(len(weights)):
            xx += weights[j] * values[j]
    for k, total in enumerate((xx, xy, xz, yy, yz, zz)):
        sums[k] += total


@jit(fastmath={"contract"})
def contract(
    slopes: Slopes, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    """Add each derivative between the packed points of `rows` and `columns`, times `weights`, to `sums`."""
    places, scratch = np.zeros((3, _STRIP)), np.zeros((5, _STRIP))
    xs, ys, zs = places[0], places[1], places[2]
    us, vs, ws, squares = scratch[0], scratch[1], scratch[2], scratch[3]
    for start in range(0, columns.shape[1], _STRIP):
        width = min(_STRIP, columns.shape[1] - start)
        for j in range(width):
            xs[j], ys[j], zs[j] = columns[0, start + j], columns[1, start + j], columns[2, start + j]
        for structure in range(len(slopes.maps)):
            a, first = slopes.maps[structure], slopes.starts[structure]
            xx, xy, xz, yy, yz, zz = a[0, 0], a[0, 1], a[0, 2], a[1, 1], a[1, 2], a[2, 2]
            for i in range(rows.shape[1]):
                x, y, z = rows[0, i], rows[1, i], rows[2, i]
                for j in range(width):
                    dx, dy, dz = xs[j] - x, ys[j] - y, zs[j] - z
                    u, v, w = xx * dx + xy * dy + xz * dz, yy * dy + yz * dz, zz * dz
                    us[j], vs[j], ws[j], squares[j] = u, v, w, u * u + v * v + w * w
                for k in range(first, slopes.starts[structure + 1]):
                    _add_row(
                        slopes.tables[k], scratch, weights[i][start : start + width], k == first, sums[k]
                    )
