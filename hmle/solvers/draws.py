"""Unconditional draws of a covariance at some points, noise included."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from hmle.covariance import Covariance, Nested, Structure
from hmle.covariance.coregional import matrix_root
from hmle.covariance.points import Points
from hmle.geometry.groups import by_label
from hmle.solvers.solver import Solver

_UNRELATED = 1e-6  # a correlation that no number of draws could show


class FieldSampler:
    """The first points are observations, with the nugget and a known noise. Any others are the field alone.

    Attributes
    ----------
    jitter : float
        What had to be added to a diagonal; with marks, as a share of the variance.
    """

    def __init__(
        self,
        points: Points,
        cov: Covariance,
        known: np.ndarray,
        solver_for: Callable[[np.ndarray], Solver],
        tol: float | None,
    ) -> None:
        self._marks, self._cov, self._known = points.marks, cov, known
        noise, coordinates = np.zeros(len(points)), points.coordinates
        if cov.n_variables:
            # Independent fields, mixed afterwards, stay regular where a matrix of sills is singular.
            self._fields = [
                _Field(coordinates, [term.structure], noise, solver_for, tol) for term in cov.components
            ]
        else:
            noise[: len(known)] = known + cov.nugget
            parts = [part.replace(nugget=0.0) for part in cov.components]
            self._fields = []
            for kind in _by_lasting(parts):
                self._fields.append(_Field(coordinates, kind, noise, solver_for, tol))
                noise = np.zeros(len(points))
        self.jitter = max(field.jitter for field in self._fields)

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Zero-mean draws, of shape (points, count)."""
        if not self._cov.n_variables:
            return reduce(np.add, (field.sample(count, random) for field in self._fields))
        draws, marks, n = np.zeros((len(self._marks), count)), self._marks[:, :-1], len(self._known)
        for field, term in zip(self._fields, self._cov.components, strict=True):
            for loadings in (marks @ matrix_root(term.sills)).T:
                draws += loadings[:, None] * field.sample(count, random)
        rows = np.unique(self._marks[:n, -1], return_inverse=True, equal_nan=False)[1]
        for loadings in (marks[:n] @ matrix_root(self._cov.nugget)).T:
            draws[:n] += loadings[:, None] * random.standard_normal((n, count))[rows]
        draws[:n] += np.sqrt(self._known)[:, None] * random.standard_normal((n, count))
        return draws


def _by_lasting(parts: list[Structure]) -> list[list[Structure]]:
    """Those that change with time, then those that last.

    Together they would fill a volume, and apart seldom do.
    """
    kinds = ([part for part in parts if (part.time_scale == np.inf) == lasts] for lasts in (False, True))
    return [kind for kind in kinds if kind]


class _Field:
    """A sum of structures, with some noise. Times that have nothing to do with each other are drawn apart."""

    def __init__(
        self,
        coordinates: np.ndarray,
        parts: list[Structure],
        noise: np.ndarray,
        solver_for: Callable[[np.ndarray], Solver],
        tol: float | None,
    ) -> None:
        whole: Covariance = Nested(tuple(parts))
        self._count = len(coordinates)
        self._pieces = []
        for rows in _unrelated_times(whole, coordinates):
            places, cov = coordinates[rows], whole
            lasts = all(part.time_scale == np.inf for part in parts)
            if cov.timed and (lasts or not np.ptp(places[:, -1])):
                places, cov = places[:, :-1], cov.spatial
            # Without noise, values at one site are one.
            table = np.column_stack([places, np.where(noise[rows] > 0, rows, -1)])
            _, kept, copies = np.unique(table, axis=0, return_index=True, return_inverse=True)
            factor = solver_for(places[kept]).factorize(cov, noise=noise[rows][kept], tol=tol)
            self._pieces.append((rows, factor, copies.ravel()))
        self.jitter = max(factor.jitter for _, factor, _ in self._pieces)

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        draws = np.empty((self._count, count))
        for rows, factor, copies in self._pieces:
            draws[rows] = factor.sample(count, random)[copies]
        return draws


def _unrelated_times(cov: Covariance, coordinates: np.ndarray) -> list[np.ndarray]:
    """The points between the gaps in time that no correlation spans."""
    if not cov.timed:
        return [np.arange(len(coordinates))]
    times, numbers = np.unique(coordinates[:, -1], return_inverse=True)
    lags = np.zeros((len(times) - 1, coordinates.shape[1]))
    lags[:, -1] = np.diff(times)
    is_gap = np.abs(cov.at_lags(lags)) < _UNRELATED * cov.variance
    return by_label(np.append(0, np.cumsum(is_gap))[numbers])
