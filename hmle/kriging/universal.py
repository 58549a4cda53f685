"""Universal kriging on the Gaussian scale."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hmle.covariance import Covariance, Nested
from hmle.errors import HmleWarning
from hmle.inference.likelihood import Engine
from hmle.inference.observations import Observations
from hmle.runtime.cluster import map_jobs
from hmle.runtime.memory import require_memory
from hmle.runtime.progress import progress
from hmle.runtime.room import attainable, make_room, reserve
from hmle.runtime.threads import spans
from hmle.solvers import Factorization
from hmle.solvers.functions import distinct_variables
from hmle.solvers.workspace import product_bytes

_SITES = 250_000  # at a time
_SITES_PER_JOB = 50_000
_ENTRIES = 30_000_000  # of a batch of simulated fields


class Solution(NamedTuple):
    """All that kriging needs besides the data."""

    cov: Covariance  # for the solver's points
    jitter: float
    tol: float
    weights: np.ndarray  # C⁻¹(z − F·coef)
    coef: np.ndarray
    coef_covariance: np.ndarray


class Kriging:
    """Means need only the stored weights. The factorisation is made on demand, and is not pickled."""

    def __init__(
        self, data: Observations, solution: Solution, engine: Engine, factor: Factorization | None = None
    ) -> None:
        self.data, self.solution, self.engine = data, solution, engine
        self._factor = factor
        self._trend_weights: np.ndarray | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_factor": None, "engine": self.engine._replace(client=None)}

    def use(self, engine: Engine) -> "Kriging":
        """Work with this engine from now on. Factors on a cluster go with its client."""
        client = engine.client
        if client is not None and getattr(client, "status", None) == "closed":
            engine = engine._replace(client=None)
        if engine.client is not self.engine.client:
            self._factor = None
        self.engine = engine
        return self

    @property
    def factor(self) -> Factorization:
        if self._factor is None:
            solver, noise = self.engine.solver_for(self.data.points), self.data.noise + self.solution.jitter
            self._factor = solver.factorize(self.solution.cov, noise=noise, tol=self.solution.tol)
        return self._factor

    @property
    def trend_weights(self) -> np.ndarray:
        """C⁻¹F."""
        if self._trend_weights is None:
            self._trend_weights = self.factor.solve(self.data.basis)
        return self._trend_weights

    def _product(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """K(points, data) · weights, with an error far below the kriging standard deviation."""
        from hmle.linalg.multipole.product import kernel_product

        cov, client = self.solution.cov, self.engine.client
        # Weights are about the inverse of a conditional standard deviation.
        typical = float(np.quantile(np.abs(self.solution.weights), 0.9)) ** 2
        atol = cov.variance * max(1e-7 / max(typical * cov.variance, 1.0), 1e-15)
        make_room(product_bytes(self.data.n + len(points), weights.shape[1]), self.engine.memory_limit)
        job = partial(kernel_product, sources=self.data.points, cov=cov, weights=weights, atol=atol)
        if client is None or len(points) <= _SITES_PER_JOB:
            return job(points)
        return np.concatenate(
            map_jobs(job, [points[part] for part in spans(len(points), _SITES_PER_JOB)], client)
        )

    def predict(
        self, points: np.ndarray, covariates: np.ndarray, with_variance: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The field's mean and, if asked, its variance, which includes the trend's uncertainty."""
        solution, mean = self.solution, np.empty(len(points))
        variance = np.empty(len(points) if with_variance else 0)
        with progress("Kriging", len(points)) as advance:
            for part in spans(len(points), _SITES):
                basis = self.data.basis_at(points[part], covariates[part])
                weights = [solution.weights, self.trend_weights] if with_variance else [solution.weights]
                sums = self._product(points[part], np.column_stack(weights))
                mean[part] = basis @ solution.coef + sums[:, 0]
                if with_variance:
                    left = solution.cov.variance - self.factor.explained_variance(points[part])
                    variance[part] = np.maximum(left, 0) + self._trend_variance(basis - sums[:, 1:])
                advance(len(basis))
        return mean, variance

    def _trend_variance(self, rows: np.ndarray) -> np.ndarray:
        return np.maximum(((rows @ self.solution.coef_covariance) * rows).sum(axis=1), 0)

    def joint(self, points: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """The covariance matrix of the field at these points, given the data."""
        m, cov = len(points), self.solution.cov
        job, advice = f"the joint covariance of {m:,} sites", "Use return_std or sample_y."
        need = 8 * m * (2 * self.data.n + 4 * m)
        require_memory(need, attainable(self.engine.memory_limit), job, advice)
        if m == 0:
            return np.empty((0, 0))
        factor = self.factor  # first, since it fills what room there is
        make_room(need, self.engine.memory_limit)
        cross = cov.matrix(self.data.points, points)
        unmatched = self.data.basis_at(points, covariates) - cross.T @ self.trend_weights
        white = factor.whiten(cross)
        joint = cov.matrix(points) - white.T @ white + unmatched @ self.solution.coef_covariance @ unmatched.T
        joint = (joint + joint.T) / 2
        np.fill_diagonal(joint, np.maximum(joint.diagonal(), 0))
        return joint

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each observation's error and its variance, with the trend estimated anew (Dubrule, 1983)."""
        diagonal = self.factor.inverse_diagonal()
        precision = diagonal - self._trend_variance(self.trend_weights)
        # An observation that alone determines a coefficient cannot be predicted from the rest.
        known = precision > 1e-9 * diagonal
        variance = 1 / np.where(known, precision, np.nan)
        return self.solution.weights * variance, np.where(known, variance, np.inf)

    def sample(
        self, points: np.ndarray, covariates: np.ndarray, count: int, random: np.random.Generator
    ) -> np.ndarray:
        """Conditional draws: the kriging mean, plus the kriging errors of unconditional fields."""
        n, m, solution = self.data.n, len(points), self.solution
        limit, result = self.engine.memory_limit, 16 * m * count
        reserve(result, limit, f"{count:,} draws at {m:,} sites")
        draws = np.empty((m, count))
        if draws.size == 0:
            return draws
        union, place = self._union_factor(points)
        basis = self.data.basis_at(points, covariates)
        trend_weights, batch = self.trend_weights, max(1, min(count, _ENTRIES // (n + m)))
        while batch > 1 and result + 2 * product_bytes(n + m, batch) > attainable(limit):
            batch //= 2
        for part in spans(count, batch):
            make_room(result + 1.5 * product_bytes(n + m, batch), limit)
            fields = union.sample(part.stop - part.start, random)[place]
            coef = solution.coef_covariance @ (trend_weights.T @ fields[:n])
            weights = solution.weights[:, None] - self.factor.solve(fields[:n] - self.data.basis @ coef)
            draws[:, part] = (
                fields[n:] + basis @ (solution.coef[:, None] - coef) + self._product(points, weights)
            )
        return draws

    def _union_factor(self, points: np.ndarray) -> tuple[Factorization, np.ndarray]:
        """The factorisation for the data and the new points together, and where each is in it."""
        cov, everywhere = self.solution.cov, np.vstack([self.data.points, points])
        noise = np.concatenate([self.data.noise + cov.nugget + self.solution.jitter, np.zeros(len(points))])
        kept, place = distinct_variables(everywhere, noise)
        field = Nested(tuple(part.replace(nugget=0.0) for part in cov.components))
        factor = self.engine.solver_for(everywhere[kept]).factorize(
            field, noise=noise[kept], tol=self.solution.tol
        )
        if factor.jitter > 1e-4 * cov.nugget:
            message = f"The field is so smooth that the draws needed a jitter of {factor.jitter:.3g}."
            warnings.warn(message, HmleWarning, stacklevel=4)
        return factor, place
