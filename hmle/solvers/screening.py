"""Variances from nearby data alone, wherever exact solves confirm that the rest adds nothing.

Near data usually screen off the far, and then a small dense solve gives kᵀC⁻¹k or (C⁻¹)ᵢᵢ. What it misses
is exactly the variance, over fields z ~ N(0, C), of the difference between the exact and the local value of
kᵀC⁻¹z or (C⁻¹z)ᵢ. A few simulated fields measure that for every site at once.
"""

import logging
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from hmle.covariance.kernel import block
from hmle.covariance.points import Points
from hmle.geometry.groups import compact_groups
from hmle.linalg.cholesky import NotPositiveDefinite, apply_triangle, cholesky
from hmle.runtime.room import make_room
from hmle.runtime.threads import parallel_map, serial_blas
from hmle.solvers.factorization import Factorization, System
from hmle.solvers.workspace import product_bytes

PROBES = 16
# With this measured share missing, the chance that a standard deviation is 1% off is below 1e-8.
_ACCEPTED_SHARE = 1e-3
# Of a pivot, in each covariance. The square of the product's error is then a thousandth of that share.
_PRODUCT_SHARE = 1e-4
_NEAREST = 64
_GROUP = 128
_LOCAL_SET = 450, 2.5  # at most: so many points, and so many more for each neighbour
_OPERATIONS_PER_VARIANCE = 8e6  # at sites that lie apart, whatever the number of data
_log = logging.getLogger(__name__)


class ScreenedFactorization(Factorization):
    """A factor whose exact variances cost so much that it tries nearby data first."""

    def __init__(self, system: System, pivots: np.ndarray, limit: float | None) -> None:
        super().__init__(system, pivots)
        self._limit = limit

    @abstractmethod
    def _scaling(self) -> np.ndarray:
        """The map under which the nearest points are the most correlated."""

    @abstractmethod
    def _is_worth_screening(self, count: int, need: float) -> bool:
        """For this many points, where the screen needs this many bytes."""

    def _next_screen(self, last: int, left: int) -> int:
        """The number of nearest data to try on the points that the `last` number has left; 0 for none."""
        return 0

    @property
    def _operations_per_variance(self) -> float:
        return min(self._n**2, _OPERATIONS_PER_VARIANCE)

    def _explained(self, points: Points) -> np.ndarray:
        return self._squared_norms(points, None)

    def inverse_diagonal(self) -> np.ndarray:
        return self._squared_norms(self._system.data, np.arange(self._n))

    def _simulate(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fields z ~ N(0, C), and C⁻¹z."""
        return self.colour(white), self.whiten(white, transpose=True)

    @cached_property
    def _probes(self) -> tuple["Screen", np.ndarray]:
        """A screen on simulated fields z, and C⁻¹z."""
        fields, weights = self._simulate(np.random.default_rng(0).standard_normal((self._n, PROBES)))
        return Screen(self._system, self._scaling(), fields), weights

    def _squared_norms(self, points: Points, rows: np.ndarray | None) -> np.ndarray:
        """bᵀC⁻¹b, with b each point's covariances with the data, or the unit vector of its row."""
        norms, left = np.empty(len(points)), np.arange(len(points))
        need = product_bytes(self._n + len(points), PROBES)
        if points.starts is None and self._is_worth_screening(len(points), need):
            make_room(need, self._limit)
            screen, weights = self._probes
            with serial_blas():
                exact = self._krige(points, weights, _PRODUCT_SHARE) if rows is None else weights
                count = _NEAREST
                while count and left.size:
                    own_rows = None if rows is None else rows[left]
                    norms[left] = screen.squared_norms(points[left], own_rows, exact[left], count)
                    left = left[np.isnan(norms[left])]
                    count = self._next_screen(count, len(left))
        _log.debug("nearby data leave %d of %d variances", len(left), len(norms))
        if left.size:
            norms[left] = self._exact_norms(points[left], None if rows is None else rows[left])
        return norms


class Screen:
    """Local solves at the data of a system, checked on simulated fields of shape (n, PROBES)."""

    def __init__(self, system: System, scaling: np.ndarray, fields: np.ndarray) -> None:
        self._system, self._scaling, self._fields = system, scaling, fields
        self._kernel, self._packed = system.kernel, system.data.packed
        self._data = KDTree(system.points @ scaling.T, balanced_tree=False)

    def squared_norms(
        self, points: Points, rows: np.ndarray | None, exact: np.ndarray, count: int
    ) -> np.ndarray:
        """bᵀC⁻¹b for each point, or NaN where its `count` nearest data do not settle it.

        b holds the point's covariances with the data, or is the unit vector of its row if rows are given.
        `exact` holds bᵀC⁻¹z for each point and field.
        """
        norms, scaled = np.full(len(points), np.nan), points.coordinates @ self._scaling.T

        def settle(group: np.ndarray) -> None:
            nearest = self._data.query(scaled[group], range(1, min(count, self._data.n) + 1))[1]
            for members, local in _local_sets(scaled[group], nearest):
                chosen = group[members]
                norms[chosen] = self._solve(
                    local, points[chosen], None if rows is None else rows[chosen], exact[chosen]
                )

        parallel_map(settle, compact_groups(scaled, _GROUP))
        return norms

    def _solve(
        self, local: np.ndarray, points: Points, rows: np.ndarray | None, exact: np.ndarray
    ) -> np.ndarray:
        data = self._packed[:, local]
        lower = block(self._kernel, data, data)
        np.einsum("ii->i", lower)[:] += self._system.diagonal[local]
        try:
            cholesky(lower)
        except NotPositiveDefinite:
            return np.full(len(points), np.nan)
        b = points.covariances(self._kernel, data) if rows is None else local[:, None] == rows
        white = np.hstack([self._fields[local], b])
        apply_triangle(lower, white, inverse=True)
        fields, b = white[:, :PROBES], white[:, PROBES:]
        norms, missed = np.einsum("ij,ij->j", b, b), np.square(exact - b.T @ fields).mean(axis=1)
        scale = points.variances(self._kernel) - norms if rows is None else norms
        return np.where(missed < _ACCEPTED_SHARE * scale, norms + missed, np.nan)


def _local_sets(points: np.ndarray, nearest: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of points, each with all its members' nearest data; halved until those are few enough."""
    waiting, (least, more) = [np.arange(len(points))], _LOCAL_SET
    while waiting:
        members = waiting.pop()
        pooled = np.sort(nearest[members], axis=None)
        local = pooled[np.diff(pooled, prepend=-1) > 0]
        if len(local) <= least + more * nearest.shape[1]:
            yield members, local
        else:
            waiting += [members[half] for half in compact_groups(points[members], (len(members) + 1) // 2)]
