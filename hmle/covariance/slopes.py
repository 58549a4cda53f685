"""Derivatives of a weighted sum of covariances, Σ W[i, j] · K[i, j], by every parameter at once.

A structure depends on its parameters only through a few features: its log variance, its shape parameters,
the matrix M of its squared scaled distance lagᵀ·M·lag, and any sills. One pass over the pairs gives the
derivatives by all of those. Any parameter's then follows by the chain rule, which touches no points.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hmle.covariance.base import Covariance
from hmle.covariance.coregional import entry_names
from hmle.covariance.kernel import Kernel
from hmle.covariance.structure import Structure
from hmle.covariance.table import length_slope, stack
from hmle.geometry.rotation import ANGLES

_MOMENTS = 7  # of a direction: xx, xy, xz, yy, yz, zz, tt
_STEP = 1e-5


class Slopes(NamedTuple):
    """A covariance's derivatives, for compiled code."""

    tables: np.ndarray  # for each structure, those by ln ℓ, ln variance and each shape parameter
    starts: np.ndarray  # where each structure's tables start, and their number
    kernel: Kernel
    # For a structure that warps, its two tables' derivatives by time_scale, then by each shape parameter.
    warps: np.ndarray
    # Which of the `tables`, and which pairs of the `warps`, are not 0: a shape acts in space or in time.
    acts_in_space: np.ndarray
    acts_in_time: np.ndarray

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
        by_time = [table for term in cov.components for table in _warp_slopes(term.structure)]
        warps = stack(by_time) if by_time else tables[:0]
        starts = np.cumsum([0, *map(len, groups)])
        acts_in_space = np.array([table.any() for table in tables])
        acts_in_time = np.array([warps[k : k + 2].any() for k in range(0, len(warps), 2)], bool)
        return cls(tables, starts, cov.kernel(d), warps, acts_in_space, acts_in_time)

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
            moments, space = np.zeros((3, 3)), d - (self.kernel.clock >= 0)
            moments[np.triu_indices(3)] = sums[start, :6]
            inverse = np.linalg.inv(scaling[:space, :space])
            by_metric = -inverse @ (moments + np.triu(moments, 1).T)[:space, :space] @ inverse.T / 2
            by_time = sums[start, 6 : 6 + d - space]
            found.append(
                np.concatenate([sums[start + 1 : stop, 0], by_metric.ravel(), by_time, *matrices[k : k + 1]])
            )
        return found + matrices[-1:]


def _warp_slopes(part: Structure) -> list[np.ndarray]:
    """For each parameter, the derivatives of `damping` and of `stretching`."""
    if not part.warps:
        return []
    found = [*map(length_slope, part.time_tables())]
    for key in part.shape_parameters:
        found += [part.shape_slope(key, partial(_stacked_warps, k)) for k in (0, 1)]
    return found


def _stacked_warps(which: int, *parts: Structure) -> np.ndarray:
    return stack([part.time_tables()[which] for part in parts])


def features(cov: Covariance, d: int) -> np.ndarray:
    """All that a covariance matrix in d dimensions depends on. The nugget comes last."""
    return np.concatenate([*(_term_features(term, d) for term in cov.components), np.ravel(cov.nugget)])


def _term_features(term: Any, d: int) -> np.ndarray:
    part, space, scaling = term.structure, d - term.timed, term.structure.scaling(d)
    by_time, scaling = -np.log(scaling.diagonal()[space:]), scaling[:space, :space]
    shapes = (declared.encode(getattr(part, key)) for key, declared in part.shape_parameters.items())
    sills = term.sills.ravel() if term.n_variables else ()
    return np.array([np.log(part.variance), *shapes, *(scaling.T @ scaling).ravel(), *by_time, *sills])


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
        unused = ["nugget", *["variance"] * bool(p), *["angle", "ratio"] * (part.ratio == 1)]
        unused += ["time_scale"] * (part.time_scale in (None, np.inf))
        for key in (key for key in part.parameters if key not in unused):
            for k, axis in enumerate("xyz"[: d - part.timed] if np.ndim(getattr(part, key)) else [""]):
                found[key + f"_{axis}" * bool(axis) + suffix] = float(own @ _feature_rates(part, key, k, d))
        for k, key in enumerate(ANGLES if part.rotation else ()):
            found[key + suffix] = float(own @ _feature_rates(part, "rotation", k, d))
    return found | (by_entry("nugget", nugget) if p else {"nugget": float(nugget[0])})


def _feature_rates(part: Structure, key: str, axis: int, d: int) -> np.ndarray:
    declared, values = (
        part.declared("angle" if key == "rotation" else key, d - part.timed),
        np.array(getattr(part, key), ndmin=1),
    )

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
