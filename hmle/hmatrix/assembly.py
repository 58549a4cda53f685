"""Filling the blocks of an H-matrix."""

import numpy as np

from hmle.covariance import Covariance
from hmle.covariance.isotropy import Geometry
from hmle.covariance.kernel import block, pack
from hmle.geometry.cluster_tree import box_distance, cluster_tree
from hmle.hmatrix.aca import cross_approximation, recompress
from hmle.hmatrix.partition import LOW_RANK, ZERO, partition
from hmle.hmatrix.storage import BlockStore
from hmle.runtime.progress import progress
from hmle.runtime.threads import parallel_map

_LEAF_SIZE = 96
_BATCHES = 16
_CROSS_SHARE = 0.2  # of the tolerance; truncation gets half
_ROUNDING = 1e-15


class Assembly:
    """The trees and blocks of K(X, Y); or, without Y, the upper blocks of K(X, X) plus the nugget."""

    def __init__(
        self, X: np.ndarray, Y: np.ndarray | None, cov: Covariance, tol: float, rank: int | None
    ) -> None:
        geometry = Geometry(cov, X[0])
        self._square, self._nugget, self._tol, self._rank = Y is None, cov.nugget, tol, rank
        self._kernel, self._envelope = cov.kernel(X.shape[1]), geometry.envelope.kernel(1)
        others, scaled = X if Y is None else Y, geometry.scale(X)
        self.rows = cluster_tree(scaled, _LEAF_SIZE)
        self.columns = self.rows if Y is None else cluster_tree(geometry.scale(Y), _LEAF_SIZE)
        self._scaled = scaled[self.rows.order]
        self._row_points, self._column_points = pack(X[self.rows.order]), pack(others[self.columns.order])
        # Errors of this size in every entry stay below tol times the largest entry, and so the norm.
        peak = cov.variance if Y is None else _largest_entry(X, Y, cov, geometry)
        self._negligible = 0.25 * peak * max(tol / np.sqrt(len(X) * len(others)), _ROUNDING)
        self._reach, self._smooth = geometry.reach(self._negligible), not cov.kinked

    def batches(self) -> list[BlockStore]:
        """All the blocks, dealt into batches of about equal cost."""
        blocks = partition(self.rows, self.columns, self._reach, self._smooth)
        if self._square:
            blocks = blocks[self.rows.start[blocks[:, 0]] <= self.rows.start[blocks[:, 1]]]
        with progress("H-matrix", len(blocks)) as advance:

            def fill(share: np.ndarray) -> BlockStore:
                table, data = [], [np.empty(0)]
                for a, b, kind in share.tolist():
                    rank, arrays = self._block(a, b, kind)
                    rows, columns = self.rows.span(a), self.columns.span(b)
                    height, width = rows.stop - rows.start, columns.stop - columns.start
                    table.append([rows.start, height, columns.start, width, rank])
                    data += [array.ravel() for array in arrays]
                    advance()
                return BlockStore(np.array(table), np.concatenate(data))

            return parallel_map(
                fill, [blocks[first::_BATCHES] for first in range(min(_BATCHES, len(blocks)))]
            )

    def _block(self, a: int, b: int, kind: int) -> tuple[int, tuple[np.ndarray, ...]]:
        rows = self._row_points[:, self.rows.span(a)].copy()
        columns = self._column_points[:, self.columns.span(b)].copy()
        if self._square and a == b:
            return -1, (block(self._kernel, rows, rows) + self._nugget * np.eye(rows.shape[1]),)
        if kind == ZERO:
            return 0, ()
        if kind == LOW_RANK and (factors := self._low_rank(a, b, rows, columns)):
            return len(factors[0]), factors
        return -1, (block(self._kernel, rows, columns),)

    def _low_rank(self, a: int, b: int, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
        """U and V, or nothing if the dense block is smaller."""
        m, n = rows.shape[1], columns.shape[1]
        scaled = self._scaled[self.rows.span(a)]
        gaps = box_distance(scaled, scaled, self.columns.low[b], self.columns.high[b])
        bounds = np.abs(block(self._envelope, np.zeros((3, 1)), pack(gaps[:, None]))[0])
        atol, most = self._negligible * np.sqrt(m * n), min(m, n, self._rank or m)
        # Spare crosses bring a fixed rank close to the best approximation of that rank.
        limit = min(m, n, most + most // 2 + 4)
        tol = max(_CROSS_SHARE * self._tol, _ROUNDING)
        U, V, converged = cross_approximation(self._kernel, rows, columns, bounds, tol, atol, limit)
        if not converged and limit == min(m, n):
            return ()
        U, V = recompress(U, V, self._tol / 2, atol, most)
        return (U, V) if U.size + V.size < m * n else ()


def _largest_entry(X: np.ndarray, Y: np.ndarray, cov: Covariance, geometry: Geometry) -> float:
    from scipy.spatial import KDTree

    some = X[:: 1 + len(X) // 1000]  # a value that is too low only costs rank
    nearest = KDTree(geometry.scale(Y)).query(geometry.scale(some))[1]
    return max(float(cov.at_lags(some - Y[nearest]).max()), 1e-100 * cov.variance)
