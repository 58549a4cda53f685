"""The H-matrix solver: the LDLᵀ of `hmle.linalg.aca` behind the solvers' interface."""

import numpy as np
from numpy.typing import ArrayLike

from hmle.covariance import Covariance
from hmle.covariance.isotropy import Geometry
from hmle.covariance.points import Points
from hmle.errors import NumericalError, warn
from hmle.linalg.aca.compression import Compressed
from hmle.linalg.aca.factor import RankTooLow, TriangularFactor, triangular_factor
from hmle.linalg.aca.storage import Block
from hmle.runtime.progress import progress
from hmle.runtime.room import attainable
from hmle.runtime.threads import parallel_map, spans
from hmle.solvers.capabilities import HMATRIX
from hmle.solvers.factorization import System
from hmle.solvers.screening import ScreenedFactorization
from hmle.solvers.solver import Marks, Solver, Whitened

_VECTORS = 64  # in one task's substitution
_WORTH_SCREENING = 1e11  # sites times the bytes of the factor: about a second of substitutions
_ENTRY_ERROR = 5e-16  # of the variance
_ERROR_TO_REPORT = 0.1  # of a log-likelihood


class HMatrixFactorization(ScreenedFactorization):
    """G is a lower triangular H-matrix, once the sites are in `order`.

    Attributes
    ----------
    order : array of int
        The order of the sites to which `blocks` refers.
    shape : tuple of int
        (n, n).
    """

    _made_by = HMATRIX

    def __init__(self, system: System, factor: TriangularFactor, limit: float | None) -> None:
        super().__init__(system, factor.pivots(), limit)
        self._factor = factor
        self.order, self.shape = factor.order, (self._n, self._n)
        # Independent errors in the entries move the likelihood by their size times the trace of C⁻¹, which
        # the pivots miss where all the data together fix a point far better than those before it.
        by_trace = _ENTRY_ERROR * system.cov.variance * float(factor.precisions.sum())
        self.rounding_error = max(self.rounding_error, by_trace)

    @property
    def nbytes(self) -> int:
        return self._factor.store.nbytes

    @property
    def blocks(self) -> list[Block]:
        """The blocks that tile the lower triangle of ``G[order][:, order]``."""
        return self._factor.store.blocks()

    def _overwrite(self, columns: np.ndarray, inverse: bool, transpose: bool) -> None:
        def substitute(part: slice) -> None:
            vectors = np.ascontiguousarray(columns[self.order, part].T)
            self._factor.apply(vectors, inverse, transpose)
            columns[self.order, part] = vectors.T

        parallel_map(substitute, spans(columns.shape[1], _VECTORS))

    def _scaling(self) -> np.ndarray:
        d = self._system.points.shape[1]
        return Geometry(self._system.cov, np.zeros(d)).scale(np.eye(d)).T

    def _is_worth_screening(self, count: int, need: float) -> bool:
        return count * self.nbytes > _WORTH_SCREENING and self.nbytes + need < attainable(self._limit)

    def _exact_norms(self, points: Points, rows: np.ndarray | None) -> np.ndarray:
        norms = np.empty(len(points))
        kernel = self._system.kernel
        data = self._system.data[self.order].packed
        with progress("Variances", len(points)) as advance:

            def substitute(part: slice) -> None:
                if rows is None:
                    white = points[part].covariances(kernel, data).T.copy()
                else:
                    white = (rows[part, None] == self.order).astype(float)
                self._factor.apply(white, inverse=True, transpose=False)
                norms[part] = np.einsum("ij,ij->i", white, white)
                advance(len(white))

            parallel_map(substitute, spans(len(points), _VECTORS))
        return norms


class HMatrixSolver(Solver):
    """Exact to a tolerance, or as close as a fixed rank allows, in about n log² n operations.

    `stored` is the H-matrix of the covariance that will be factorised, if there is one already.
    """

    can = HMATRIX

    def __init__(
        self,
        points: np.ndarray,
        memory_limit: float | str | None = None,
        rank: int | None = None,
        stored: Compressed | None = None,
    ) -> None:
        super().__init__(points, memory_limit)
        self._rank, self._stored = None if rank is None else int(rank), stored
        self._warned = False

    def whiten(
        self,
        cov: Covariance,
        B: ArrayLike,
        *,
        noise: ArrayLike | None = None,
        tol: float | None = None,
        marks: Marks = None,
    ) -> Whitened:
        """By way of the factorisation, with its estimate of rounding: the factor is held in any case."""
        factor = self.factorize(cov, noise=noise, tol=tol, marks=marks)
        return Whitened(factor.logdet, factor.whiten(B), factor.jitter, factor.rounding_error)

    def _whiten(self, system: System, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factorization = self._factorize(system)
        return factorization._factor.pivots(), factorization.whiten(columns, overwrite=True)

    def _factorize(self, system: System) -> HMatrixFactorization:
        stored, self._stored = self._stored, None  # a second attempt needs better blocks
        points, cov, diagonal, tol = system.points, system.cov, system.diagonal, system.tol
        try:
            factor = triangular_factor(points, cov, diagonal, tol, self._rank, self.memory_limit, stored)
        except RankTooLow:
            raise NumericalError(
                f"at rank={self._rank}, the H-matrix of {cov} is not positive definite. Raise the rank, or "
                "leave it out to factorise at a fixed accuracy"
            ) from None
        factorization = HMatrixFactorization(system, factor, self.memory_limit)
        if factor.cut > _ERROR_TO_REPORT / 10 and not self._warned:
            self._check_rank(factorization)
        return factorization

    def _check_rank(self, factorization: HMatrixFactorization) -> None:
        """Warn if the rank spoils the likelihood of a typical field; once, as a fit factorises many times."""
        accuracy = factorization.accuracy(factorization.sample(1, random_state=1)[:, 0])
        error = abs(accuracy.correction) + accuracy.error - factorization.rounding_error
        if error > _ERROR_TO_REPORT:
            self._warned = True
            warn(f"At rank={self._rank}, a log-likelihood may be off by {error:.2g}. Raise the rank.")
