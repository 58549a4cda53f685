"""An H-matrix with the same relative error in each block."""

import numpy as np

from hmle.covariance import Covariance
from hmle.covariance.isotropy import Geometry
from hmle.linalg.aca.assembly import Assembly
from hmle.linalg.aca.cross import recompress
from hmle.linalg.aca.storage import SPLIT
from hmle.runtime.progress import progress
from hmle.runtime.threads import parallel_map

_BATCHES = 16
_CROSS_SHARE = 0.2  # of the tolerance; truncation gets half
_ROUNDING = 1e-15


class Compressed:
    """K(X, Y); or, without Y, a lower triangle whose sum with its transpose is K(X, X) plus the nugget.

    Attributes
    ----------
    batches : list of arrays
        The leaves, dealt into batches of about equal cost.
    """

    def __init__(
        self, X: np.ndarray, Y: np.ndarray | None, cov: Covariance, tol: float, rank: int | None
    ) -> None:
        self._square, self._tol, self._rank = Y is None, tol, rank
        # Errors of this size in every entry stay below tol times the largest entry, and so the norm.
        peak = cov.variance if Y is None else _largest_entry(X, Y, cov)
        self._negligible = 0.25 * peak * max(tol / np.sqrt(len(X) * len(X if Y is None else Y)), _ROUNDING)
        self.assembly = Assembly(X, Y, cov, self._negligible)
        self.store = self.assembly.empty_store()
        leaves = np.flatnonzero(self.store.table["rank"] != SPLIT)
        self.batches = [leaves[first::_BATCHES].copy() for first in range(min(_BATCHES, len(leaves)))]
        with progress("H-matrix", len(leaves)) as advance:

            def fill(batch: np.ndarray) -> None:
                for b in batch.tolist():
                    self.store.put(b, *self._leaf(b))
                    advance()

            parallel_map(fill, self.batches)

    def factors_within(self, b: int, error: float) -> tuple[np.ndarray, ...]:
        """U and V of a leaf, if it has them and they are good to this Frobenius error."""
        leaf = self.store.leaves[b]
        if len(leaf) == 1 or len(leaf[0]) == self._rank:
            return ()
        U, V = leaf  # V is orthonormal
        bound = self._tol * np.linalg.norm(U) + 2 * self._negligible * np.sqrt(U.shape[1] * V.shape[1])
        return leaf if bound <= error else ()

    def _leaf(self, b: int) -> tuple[np.ndarray, ...]:
        assembly = self.assembly
        rows, columns = assembly.spans(b)
        m, n = rows.stop - rows.start, columns.stop - columns.start
        if self._square and rows == columns:
            return ((assembly.dense(b) + assembly.cov.nugget * np.eye(m)) / 2,)
        if assembly.tree.gap[b] > assembly.reach:
            return np.empty((0, m)), np.empty((0, n))
        return (assembly.tree.far[b] and self._low_rank(b, m, n)) or (assembly.dense(b),)

    def _low_rank(self, b: int, m: int, n: int) -> tuple[np.ndarray, ...]:
        """U and V, or nothing if the dense block is smaller."""
        atol, most = self._negligible * np.sqrt(m * n), min(m, n, self._rank or m)
        # Spare crosses bring a fixed rank close to the best approximation of that rank.
        limit = min(m, n, most + most // 2 + 4)
        tol = max(_CROSS_SHARE * self._tol, _ROUNDING)
        U, V, converged = self.assembly.crosses(b, (np.ones(m), np.ones(n)), tol, atol, 0.0, limit)
        if not converged and limit == min(m, n):
            return ()
        U, V = recompress(U, V, self._tol / 2, atol, most)
        return (U, V) if U.size + V.size < m * n else ()


def _largest_entry(X: np.ndarray, Y: np.ndarray, cov: Covariance) -> float:
    from scipy.spatial import KDTree

    geometry, some = Geometry(cov, X[0]), X[:: 1 + len(X) // 1000]  # a value that is too low only costs rank
    nearest = KDTree(geometry.scale(Y)).query(geometry.scale(some))[1]
    return max(float(cov.at_lags(some - Y[nearest]).max()), 1e-100 * cov.variance)
