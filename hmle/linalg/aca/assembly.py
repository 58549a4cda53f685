"""The blocks of a covariance matrix, each computed when it is asked for."""

import numpy as np

from hmle.covariance import Covariance
from hmle.covariance.isotropy import Geometry
from hmle.covariance.kernel import block, pack
from hmle.geometry.cluster_tree import cluster_tree
from hmle.linalg.aca.cross import Side, cross_approximation, distances
from hmle.linalg.aca.partition import partition
from hmle.linalg.aca.storage import BlockStore

LEAF_SIZE = 96


class Assembly:
    """The trees of K(X, Y), or of the lower triangle of K(X, X). Entries below `negligible` are far."""

    def __init__(
        self,
        X: np.ndarray,
        Y: np.ndarray | None,
        cov: Covariance,
        negligible: float,
        leaf_size: int = LEAF_SIZE,
    ) -> None:
        self.cov, self.geometry = cov, Geometry(cov, X[0])
        self._kernel, self._envelope = cov.kernel(X.shape[1]), self.geometry.envelope.kernel(1)
        scaled = self.geometry.scale(X)
        self.rows = cluster_tree(scaled, leaf_size)
        self.columns = self.rows if Y is None else cluster_tree(self.geometry.scale(Y), leaf_size)
        self.reach = self.geometry.reach(negligible)
        self.tree = partition(self.rows, self.columns, self.reach, not cov.kinked)
        self._places, self._origin = scaled[self.rows.order].T, pack(np.zeros((1, 1)))
        self._row_points = pack(X[self.rows.order])
        self._column_points = self._row_points if Y is None else pack(Y[self.columns.order])

    def empty_store(self) -> BlockStore:
        return BlockStore(self.tree, self.rows, self.columns)

    def spans(self, b: int) -> tuple[slice, slice]:
        """The rows and the columns of a block."""
        return self.rows.span(self.tree.rows[b]), self.columns.span(self.tree.columns[b])

    def dense(self, b: int) -> np.ndarray:
        """The transpose of a block."""
        rows, columns = self.spans(b)
        return block(self._kernel, self._column_points[:, columns], self._row_points[:, rows])

    def crosses(
        self,
        b: int,
        weights: tuple[np.ndarray, np.ndarray],
        tol: float,
        atol: float,
        noise: float,
        limit: int,
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """`cross_approximation` of a block, with weights on its rows and on its columns."""
        (rows, columns), other = self.spans(b), self.tree.columns[b]
        places = self._places[:, rows].copy()
        gaps = distances(places, self.columns.low[other].copy(), self.columns.high[other].copy())
        bounds = np.abs(block(self._envelope, self._origin, pack(gaps[:, None]))[0]) * weights[0]
        own = Side(self._row_points[:, rows].copy(), weights[0])
        others = Side(self._column_points[:, columns].copy(), weights[1])
        return cross_approximation(self._kernel, own, others, places, bounds, tol, atol, noise, limit)
