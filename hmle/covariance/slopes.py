"""Derivatives of a weighted sum of covariances, Σ W[i, j] · K[i, j], by every parameter at once.

A structure depends on its parameters only through a few features: its log variance, its shape parameters,
the matrix M of its squared scaled distance lagᵀ·M·lag, and any sills. One pass over the pairs gives the
derivatives by all of those. Any parameter's then follows by the chain rule, which touches no points.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hmle.covariance.base import Covariance
from hmle.covariance.coregional import entry_names
from hmle.covariance.kernel import Kernel, loadings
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
    kernel: Kernel

    @classmethod
    def of(cls, cov: Covariance, d: int) -> "Slopes":
        groups = [
            [
                p.variance * t
                for t in (p.slope_table("length_scale"), p.table(), *map(p.slope_table, p.shape_parameters))
            ]
            for p in (part.structure for part in cov.components)
        ]
        tables = stack([table for group in groups for table in group])
        return cls(tables, np.cumsum([0, *map(len, groups)]), cov.kernel(d))

    def zeros(self, *shape: int) -> np.ndarray:
        """Sums for `contract` to add to: a row for each table, each sill matrix and the nugget's."""
        sills = self.kernel.sills
        return np.zeros((*shape, len(self.tables) + len(sills), max(_MOMENTS, sills.shape[1] ** 2)))

    def by_feature(self, sums: np.ndarray, d: int) -> list[np.ndarray]:
        """For each structure, the derivatives by its part of `features`; then any by a nugget matrix."""
        p, found = self.kernel.sills.shape[1], []
        matrices = [
            np.ravel(m + m.T) / 2 for m in (row[: p * p].reshape(p, p) for row in sums[len(self.tables) :])
        ]
        for k, (start, stop, scaling) in enumerate(
            zip(self.starts, self.starts[1:], self.kernel.maps, strict=False)
        ):
            moments = np.zeros((3, 3))
            moments[np.triu_indices(3)] = sums[start, :_MOMENTS]
            inverse = np.linalg.inv(scaling[:d, :d])
            by_metric = -inverse @ (moments + np.triu(moments, 1).T)[:d, :d] @ inverse.T / 2
            found.append(np.concatenate([sums[start + 1 : stop, 0], by_metric.ravel(), *matrices[k : k + 1]]))
        return found + matrices[-1:]


def features(cov: Covariance, d: int) -> np.ndarray:
    """All that a covariance matrix in d dimensions depends on. The nugget comes last."""
    return np.concatenate([*(_term_features(term, d) for term in cov.components), np.ravel(cov.nugget)])


def _term_features(term: Any, d: int) -> np.ndarray:
    part, scaling = term.structure, term.structure.scaling(d)
    shapes = (declared.encode(getattr(part, key)) for key, declared in part.shape_parameters.items())
    sills = term.sills.ravel() if term.n_variables else ()
    return np.array([np.log(part.variance), *shapes, *(scaling.T @ scaling).ravel(), *sills])


def by_name(slopes: np.ndarray, cov: Covariance, d: int, variables: Sequence[str] = ()) -> dict[str, float]:
    """Derivatives by the `features` as those by the parameters, under the names that a fit gives them."""
    found: dict[str, float] = {}
    terms, p = cov.components, cov.n_variables
    *parts, nugget = np.split(slopes, np.cumsum([len(_term_features(term, d)) for term in terms]))

    def by_entry(key: str, flat: np.ndarray, suffix: str = "") -> dict[str, float]:
        pairs = entry_names(variables).items()
        return {key + name + suffix: float(flat[a * p + b] * (1 + (a != b))) for name, (a, b) in pairs}

    for number, (term, own) in enumerate(zip(terms, parts, strict=True), 1):
        part, suffix, (own, sills) = (
            term.structure,
            f"_{number}" * (len(terms) > 1),
            np.split(own, [len(own) - p * p]),
        )
        found |= by_entry("sills", sills, suffix)
        for key in part.parameters:
            if key not in ("nugget", "variance" if p else "") and (
                key not in ("angle", "ratio") or part.ratio != 1
            ):
                for k, axis in enumerate("xyz"[:d] if np.ndim(getattr(part, key)) else [""]):
                    found[key + f"_{axis}" * bool(axis) + suffix] = float(
                        own @ _feature_rates(part, key, k, d)
                    )
    return found | (by_entry("nugget", nugget) if p else {"nugget": float(nugget[0])})


def _feature_rates(part: Structure, key: str, axis: int, d: int) -> np.ndarray:
    declared, values = part.parameters[key], np.array(getattr(part, key), ndmin=1)

    def at(value: float) -> np.ndarray:
        changed = np.where(np.arange(len(values)) == axis, value, values)
        return _term_features(part.replace(**{key: changed if np.ndim(getattr(part, key)) else value}), d)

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


@jit(fastmath={"contract", "reassoc"})
def _add_by_marks(
    values: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    i: int,
    columns: np.ndarray,
    p: int,
    sums: np.ndarray,
) -> None:
    """Add Σ_j weights[j] · values[j] · mᵢ·mⱼᵀ, which is the derivative by a matrix of sills."""
    first = len(rows) - 1 - p
    for b in range(p):
        total, marks = 0.0, columns[first + b]
        for j in range(len(weights)):
            total += weights[j] * values[j] * marks[j]
        for a in range(p):
            sums[a * p + b] += rows[first + a, i] * total


@jit(fastmath={"contract"})
def contract(
    slopes: Slopes, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    """Add each derivative between the packed points of `rows` and `columns`, times `weights`, to `sums`."""
    kernel, places, scratch = slopes.kernel, np.zeros((len(columns), _STRIP)), np.zeros((6, _STRIP))
    xs, ys, zs, p = places[0], places[1], places[2], kernel.sills.shape[1]
    us, vs, ws, squares, values = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for start in range(0, columns.shape[1], _STRIP):
        width = min(_STRIP, columns.shape[1] - start)
        for k in range(len(columns)):
            for j in range(width):
                places[k, j] = columns[k, np.uint64(start + j)]
        for structure in range(len(kernel.maps)):
            a, first = kernel.maps[structure], slopes.starts[structure]
            xx, xy, xz, yy, yz, zz = a[0, 0], a[0, 1], a[0, 2], a[1, 1], a[1, 2], a[2, 2]
            for i in range(rows.shape[1]):
                x, y, z = rows[0, i], rows[1, i], rows[2, i]
                for j in range(width):
                    dx, dy, dz = xs[j] - x, ys[j] - y, zs[j] - z
                    u, v, w = xx * dx + xy * dy + xz * dz, yy * dy + yz * dz, zz * dz
                    us[j], vs[j], ws[j], squares[j] = u, v, w, u * u + v * v + w * w
                plain = loaded = weights[i][start : start + width]
                if p:
                    loaded = scratch[5][:width]
                    loadings(kernel.sills[structure], rows, i, places, loaded)
                    for j in range(width):
                        loaded[j] *= plain[j]
                for k in range(first, slopes.starts[structure + 1]):
                    _add_row(slopes.tables[k], scratch, loaded, k == first, sums[k])
                    if p and k == first + 1:
                        _add_by_marks(values, plain, rows, i, places, p, sums[len(slopes.tables) + structure])
        for i in range(rows.shape[1] if p else 0):
            for j in range(width):
                values[j] = places[-1, j] == rows[-1, i]
            _add_by_marks(values, weights[i][start : start + width], rows, i, places, p, sums[-1])
