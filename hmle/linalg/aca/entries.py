"""The matrix that is factorised: W (K + diagonal) W, with weights W that make every row as sensitive."""

import numpy as np

from hmle.linalg.aca.assembly import Assembly
from hmle.linalg.aca.compression import Compressed

_ROUNDING = 1e-15  # of the variance, in each entry


def negligible_entry(weights: np.ndarray, threshold: float, variance: float) -> float:
    """A covariance so small that a whole matrix of it, once weighted, stays below the threshold."""
    return max(threshold / float(np.square(weights).sum()), 0.1 * _ROUNDING * variance)


class WeightedEntries:
    """The blocks of that matrix, to a Frobenius error of `threshold`. Vectors are in the order of the points.

    A far block of `stored`, an H-matrix on the same assembly, serves if it is good to `bearable`.
    """

    def __init__(
        self,
        assembly: Assembly,
        diagonal: np.ndarray,
        weights: np.ndarray,
        threshold: float,
        stored: Compressed | None = None,
        bearable: float = 0.0,
    ) -> None:
        self.assembly, self._threshold, self._stored, self._bearable = assembly, threshold, stored, bearable
        self._diagonal, self.weights = diagonal[assembly.rows.order], weights[assembly.rows.order]
        self._reach = assembly.geometry.reach(negligible_entry(weights, threshold, assembly.cov.variance))

    def dense(self, block: int) -> np.ndarray:
        """The transpose of a block."""
        (rows, columns), matrix = self.assembly.spans(block), self.assembly.dense(block)
        if rows == columns:
            np.einsum("ii->i", matrix)[:] += self._diagonal[rows]
        matrix *= self.weights[rows]
        matrix *= self.weights[columns, None]
        return matrix

    def low_rank(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        """U and V of a far block."""
        left, right = (self.weights[span] for span in self.assembly.spans(block))
        if self.assembly.tree.gap[block] > self._reach:
            return np.empty((0, len(left))), np.empty((0, len(right)))
        if self._stored and (
            found := self._stored.factors_within(block, self._bearable / (left.max() * right.max()))
        ):
            return found[0] * left, found[1] * right
        noise, limit = _ROUNDING * self.assembly.cov.variance, min(len(left), len(right))
        return self.assembly.crosses(block, (left, right), 0.0, self._threshold, noise, limit)[:2]
