"""Unconditional draws of a covariance at some points, noise included."""

from collections.abc import Callable

import numpy as np

from hmle.covariance import Covariance, Nested
from hmle.covariance.coregional import matrix_root
from hmle.covariance.points import Points
from hmle.solvers.solver import Solver


class Sampler:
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
        self._marks, self._cov, self._known, noise = points.marks, cov, known, np.zeros(len(points))
        if cov.n_variables:
            # Independent fields, mixed afterwards, stay regular where a matrix of sills is singular.
            fields: list[Covariance] = [term.structure for term in cov.components]
        else:
            noise[: len(known)] = known + cov.nugget
            fields = [Nested(tuple(part.replace(nugget=0.0) for part in cov.components))]
        # Without noise, values at one site are one.
        table = np.column_stack([points.coordinates, np.where(noise > 0, np.arange(len(points)), -1)])
        _, kept, places = np.unique(table, axis=0, return_index=True, return_inverse=True)
        solver, self._places = solver_for(points.coordinates[kept]), places.ravel()
        self._factors = [solver.factorize(field, noise=noise[kept], tol=tol) for field in fields]
        self.jitter = max(factor.jitter for factor in self._factors)

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Zero-mean draws, of shape (points, count)."""
        if not self._cov.n_variables:
            return self._factors[0].sample(count, random)[self._places]
        draws, marks, n = np.zeros((len(self._marks), count)), self._marks[:, :-1], len(self._known)
        for factor, term in zip(self._factors, self._cov.components, strict=True):
            for loadings in (marks @ matrix_root(term.sills)).T:
                draws += loadings[:, None] * factor.sample(count, random)[self._places]
        rows = np.unique(self._marks[:n, -1], return_inverse=True, equal_nan=False)[1]
        for loadings in (marks[:n] @ matrix_root(self._cov.nugget)).T:
            draws[:n] += loadings[:, None] * random.standard_normal((n, count))[rows]
        draws[:n] += np.sqrt(self._known)[:, None] * random.standard_normal((n, count))
        return draws
