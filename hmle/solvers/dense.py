"""The dense solver: one Cholesky factor of the whole matrix."""

from collections.abc import Iterator, Sequence

import numpy as np

from hmle.covariance.kernel import Kernel, block
from hmle.covariance.slopes import Slopes
from hmle.linalg.cholesky import apply_triangle, cholesky, inverse_diagonal, symmetric_inverse
from hmle.runtime.room import attainable, reserve
from hmle.solvers.capabilities import DENSE
from hmle.solvers.factorization import Accuracy, Factorization, Refined, System
from hmle.solvers.solver import Solver

_ALWAYS_FITS = 2000  # points for which asking the system for its free memory is not worth the time


class DenseFactorization(Factorization):
    """G is the lower Cholesky factor."""

    _made_by = DENSE

    def __init__(self, system: System, lower: np.ndarray, limit: float | None) -> None:
        super().__init__(system, np.square(lower.diagonal()))
        self._lower, self._limit = lower, limit

    @property
    def nbytes(self) -> int:
        return self._lower.nbytes

    def inverse_diagonal(self) -> np.ndarray:
        return inverse_diagonal(self._lower)

    def refine(self, residual: np.ndarray, white_basis: np.ndarray) -> Refined:
        return Refined(Accuracy(0.0, self.rounding_error, self.solve(residual)), np.zeros(self._n))

    def _inverse_sums(self, slopes: Slopes, parts: Sequence[Kernel]) -> tuple[np.ndarray, np.ndarray]:
        from hmle.linalg.multipole.forms import dense_sums, row_sums

        if self._n > _ALWAYS_FITS:
            reserve(3 * self.nbytes, self._limit, f"the dense gradient for {self._n:,} points")
        inverse, points = symmetric_inverse(self._lower), self._system.data.packed
        by_point = [inverse.diagonal(), *(row_sums(part, points, inverse) for part in parts)]
        return dense_sums(slopes, points, inverse), np.array(by_point)

    def _overwrite(self, columns: np.ndarray, inverse: bool, transpose: bool) -> None:
        apply_triangle(self._lower, columns, inverse=inverse, transpose=transpose)


class DenseSolver(Solver):
    """Exact to rounding, in n³/3 operations and 8n² bytes."""

    can = DENSE

    def operations(self, system: System, ceiling: float) -> float:
        n = len(self.points)
        return n**3 / 3 if 8 * n * n < attainable(self.memory_limit) else np.inf

    def _tolerances(self, tol: float) -> Iterator[float]:
        yield tol  # it drops nothing, so a tighter one changes nothing

    def _factorize(self, system: System) -> Factorization:
        return DenseFactorization(system, self._cholesky(system), self.memory_limit)

    def _whiten(self, system: System, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower = self._cholesky(system)
        apply_triangle(lower, columns, inverse=True)
        return np.square(lower.diagonal()), columns

    def _cholesky(self, system: System) -> np.ndarray:
        n = len(self.points)
        if n > _ALWAYS_FITS or self.memory_limit:
            job = f"the dense solver for {n:,} points"
            advice = "solver='hierarchical' needs less." if n > _ALWAYS_FITS else ""
            if system.cov.kinked:
                advice = "With a kink, try solver='hmatrix' or 'sparse', or else a Matérn with nu = 0.5."
            reserve(8 * n * n, self.memory_limit, job, advice)
        kernel, packed, matrix = system.kernel, system.data.packed, np.zeros((n, n))

        def assemble(rows: slice, columns: slice) -> None:
            matrix[rows, columns] = block(kernel, packed[:, rows], packed[:, columns])
            if rows == columns:
                np.einsum("ii->i", matrix)[rows] += system.diagonal[rows]

        cholesky(matrix, assemble)
        return matrix
