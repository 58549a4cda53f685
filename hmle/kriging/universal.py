"""Universal kriging on the Gaussian scale."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hmle.covariance import Covariance
from hmle.covariance.kernel import Kernel
from hmle.covariance.marks import nuggets
from hmle.covariance.points import Points
from hmle.errors import warn
from hmle.geometry.groups import compact_groups
from hmle.inference.engine import Engine
from hmle.inference.observations import Observations
from hmle.runtime.cluster import map_jobs
from hmle.runtime.progress import progress
from hmle.runtime.room import attainable, make_room, require_room, reserve
from hmle.runtime.threads import parallel_map, spans
from hmle.solvers import Factorization, Solver
from hmle.solvers.draws import FieldSampler
from hmle.solvers.factorization import System
from hmle.solvers.solver import spread_jitter
from hmle.solvers.workspace import product_bytes

_SITES, _SITES_UNDER_LIMIT = 1_000_000, 250_000  # at a time; each batch repeats some work on the data
_SITES_PER_JOB = 50_000
# Of a conditional variance, in each covariance. A mean then errs by ten to a hundred times that share of a
# standard deviation.
_SHARE, _MAP_SHARE = 1e-7, 1e-5
_MAP = 200_000  # sites
_COLUMNS = 64
_BLOCK_ROWS = 128  # of small groups that are left out, at a time
# Of a precision: with less left, the values alone determine a coefficient, and cannot be predicted.
_KNOWN = 1e-9
_LARGE = 3000  # points of one average, above which a multipole sum is faster than a direct one
_ENTRIES = 30_000_000  # of a batch of simulated fields


class Solution(NamedTuple):
    """All that kriging needs besides the data."""

    cov: Covariance  # of η, for the solver's points and these marks
    marks: np.ndarray
    noise: np.ndarray  # of each observation, beyond `cov`
    jitter: float
    tol: float
    solver: str  # the name of the one that the fit ended with
    weights: np.ndarray  # C⁻¹(z − F·coef)
    coef: np.ndarray
    coef_covariance: np.ndarray
    coef_priors: np.ndarray  # the precision of each; 0 but for a formula's effects


class Targets(NamedTuple):
    """What is predicted: points or weighted sums of them, with the trend's row for every point.

    Any columns beyond the data's are of new levels, whose coefficients are standard normal.
    """

    points: Points
    basis: np.ndarray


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

    def use(self, engine: Engine) -> None:
        """Work with this engine from now on. Factors on a cluster go with its client."""
        client = engine.client
        if client is not None and getattr(client, "status", None) == "closed":
            engine = engine._replace(client=None)
        if engine.client is not self.engine.client:
            self._factor = None
        self.engine = engine

    @property
    def factor(self) -> Factorization:
        if self._factor is None:
            solver, system = self._problem()
            self._factor = solver.as_chosen(self.solution.solver, system).draft(system).corrected()
        return self._factor

    def factor_for_solves(self) -> Factorization:
        """A new one, by the solver that fills wide gaps soonest. That need not be the fit's."""
        solver, system = self._problem()
        return solver.for_solves(system).draft(system).corrected()

    def _problem(self) -> tuple[Solver, System]:
        solution, solver = self.solution, self.engine.solver_for(self.data.points)
        return solver, solver.system(solution.cov, self._noise, solution.tol, solution.marks)

    @property
    def points(self) -> Points:
        """The data's."""
        return Points(self.data.points, self.solution.marks)

    @property
    def kernel(self) -> Kernel:
        return self.solution.cov.kernel(self.data.points.shape[1])

    @property
    def _noise(self) -> np.ndarray:
        return self.solution.noise + spread_jitter(self.solution.jitter, self.points.variances(self.kernel))

    @property
    def trend_weights(self) -> np.ndarray:
        """C⁻¹F."""
        if self._trend_weights is None:
            self._trend_weights = self.factor.solve(self.data.whole_basis)
        return self._trend_weights

    def _product(self, targets: Points, sources: Points, weights: np.ndarray) -> np.ndarray:
        """K(targets, sources) · weights, with an error far below the kriging standard deviation."""
        from hmle.linalg.multipole.marked import product

        # Weights are about the inverse of a conditional standard deviation.
        typical = np.quantile(np.square(self.solution.weights) * self.points.variances(self.kernel), 0.9)
        share = (_MAP_SHARE if len(targets) > _MAP else _SHARE) / max(float(typical), 1.0)
        share, client = max(share, 1e-15), self.engine.client
        count, columns = (
            len(sources) + targets.sizes.sum(),
            weights.shape[1] * max(self.solution.cov.n_variables, 1),
        )
        make_room(product_bytes(count, columns), self.engine.memory_limit)
        job = partial(product, sources=sources, cov=self.solution.cov, weights=weights, share=share)
        if client is None or len(targets) <= _SITES_PER_JOB:
            return job(targets)
        return np.concatenate(
            map_jobs(job, [targets[part] for part in spans(len(targets), _SITES_PER_JOB)], client)
        )

    def _in_batches(self, points: Points) -> Iterator[tuple[slice, Points]]:
        with progress("Kriging", len(points)) as advance:
            for part in spans(
                len(points), _SITES if self.engine.memory_limit is None else _SITES_UNDER_LIMIT
            ):
                yield part, points[part]
                advance(part.stop - part.start)

    def means(self, targets: Targets) -> np.ndarray:
        """The field's, which need no factorisation."""
        mean = self._trend(targets.points.summed(targets.basis))
        for part, points in self._in_batches(targets.points):
            mean[part] += self._product(points, self.points, self.solution.weights[:, None])[:, 0]
        return mean

    def predict(self, targets: Targets, priors: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The field's mean and its variance, which includes the trend's uncertainty.

        `priors` spares the work of `prior_variances`.
        """
        rows = targets.points.summed(targets.basis)
        mean, variance = self._trend(rows), np.zeros(len(rows))
        for part, points in self._in_batches(targets.points):
            sums = self._product(
                points, self.points, np.column_stack([self.solution.weights, self.trend_weights])
            )
            mean[part] += sums[:, 0]
            prior = self.prior_variances(points) if priors is None else priors[part]
            unexplained = np.maximum(prior - self._explained(points), 0)
            variance[part] = unexplained + self.trend_variance(_less(rows[part], sums[:, 1:]))
        return mean, variance

    def prior_variances(self, points: Points) -> np.ndarray:
        """Without the data."""
        large, variances, kernel = points.sizes > _LARGE, np.empty(len(points)), self.kernel
        parts = [
            np.flatnonzero(~large)[part]
            for part in spans(int((~large).sum()), 64 if points.starts is not None else _SITES)
        ]
        for part, found in zip(
            parts, parallel_map(lambda part: points[part].variances(kernel), parts), strict=True
        ):
            variances[part] = found
        for item in np.flatnonzero(large):
            variances[item] = self._cross(points[item : item + 1], points[item : item + 1])[0, 0]
        return variances

    def _explained(self, points: Points) -> np.ndarray:
        large, explained = points.sizes > _LARGE, np.empty(len(points))
        explained[~large] = self.factor.explained_variance(points[~large])
        for item in np.flatnonzero(large):
            explained[item] = np.square(
                self.factor.whiten(self._cross(self.points, points[item : item + 1]))
            ).sum()
        return explained

    def _cross(self, rows: Points, columns: Points) -> np.ndarray:
        """The covariance matrix of two sets of items."""
        matrix, kernel, large = np.empty((len(rows), len(columns))), self.kernel, columns.sizes > _LARGE
        small = np.flatnonzero(~large)

        def direct(part: slice) -> None:
            matrix[:, small[part]] = rows.summed(columns[small[part]].covariances(kernel, rows.packed))

        parallel_map(direct, spans(len(small), _COLUMNS))
        for item in np.flatnonzero(large):
            one = columns[item : item + 1]
            matrix[:, item] = self._product(rows, one.singly(), one.runs[1][:, None])[:, 0]
        return matrix

    def _trend(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, : len(self.solution.coef)] @ self.solution.coef

    def _times_covariance(self, rows: np.ndarray) -> np.ndarray:
        """Of the coefficients."""
        known, new = np.hsplit(rows, [len(self.solution.coef)])
        return np.hstack([known @ self.solution.coef_covariance, new])

    def trend_variance(self, rows: np.ndarray) -> np.ndarray:
        """Of each row times the coefficients."""
        return np.maximum((self._times_covariance(rows) * rows).sum(axis=1), 0)

    def joint(self, targets: Targets) -> np.ndarray:
        """The covariance matrix of the field at these targets, given the data."""
        points, m = targets.points, len(targets.points)
        job, advice = f"the joint covariance of {m:,} sites", "Use return_std or sample_y."
        need = 8 * m * (2 * self.data.n + 4 * m)
        require_room(need, self.engine.memory_limit, job, advice)
        if m == 0:
            return np.empty((0, 0))
        factor = self.factor  # first, since it fills what room there is
        make_room(need, self.engine.memory_limit)
        cross = self._cross(self.points, points)
        unmatched = _less(points.summed(targets.basis), cross.T @ self.trend_weights)
        white = factor.whiten(cross, overwrite=True)
        return self._conditional(points, white.T @ white, unmatched)

    def _conditional(self, points: Points, explained: np.ndarray, unmatched: np.ndarray) -> np.ndarray:
        joint = self._cross(points, points) - explained + self._times_covariance(unmatched) @ unmatched.T
        joint = (joint + joint.T) / 2
        np.fill_diagonal(joint, np.maximum(joint.diagonal(), 0))
        return joint

    def local_joints(
        self, targets: Targets, groups: Sequence[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The means and the covariance matrix within each of some compact groups of points."""
        (points, basis), largest = targets, max(map(len, groups))
        job = f"the joint distribution of {largest:,} sites"
        require_room(64 * largest**2, self.engine.memory_limit, job, "Use fewer points in a region.")
        sums = self._product(
            points, self.points, np.column_stack([self.solution.weights, self.trend_weights])
        )
        means, unmatched = self._trend(basis) + sums[:, 0], _less(basis, sums[:, 1:])
        for part in spans(len(groups), max(1, _ENTRIES // largest**2)):
            explained = self.factor.explained_covariances([points[rows] for rows in groups[part]])
            for rows, matrix in zip(groups[part], explained, strict=True):
                yield means[rows], self._conditional(points[rows], matrix, unmatched[rows])

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each observation's error and its variance, with the trend estimated anew (Dubrule, 1983)."""
        diagonal = self.factor.inverse_diagonal()
        precision = diagonal - self.trend_variance(self.trend_weights)
        known = precision > _KNOWN * diagonal
        variance = 1 / np.where(known, precision, np.nan)
        return self.solution.weights * variance, np.where(known, variance, np.inf)

    def precision_blocks(self, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For each group of observations, its block of C⁻¹ less what the coefficients take from that."""
        centres = np.array([self.data.points[rows[0]] for rows in groups])
        batches = compact_groups(centres, max(_BLOCK_ROWS * len(groups) // sum(map(len, groups)), 1))
        blocks = self.factor.inverse_blocks([np.concatenate([groups[k] for k in batch]) for batch in batches])
        found = [np.empty(0)] * len(groups)
        for batch, block in zip(batches, blocks, strict=True):
            for k, end in zip(
                batch.tolist(), np.cumsum([len(groups[k]) for k in batch]).tolist(), strict=True
            ):
                own, weights = slice(end - len(groups[k]), end), self.trend_weights[groups[k]]
                found[k] = block[own, own] - self._times_covariance(weights) @ weights.T
        return found

    def leave_groups_out(self, groups: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """As `leave_one_out`, with each group left out whole."""
        largest = max(map(len, groups))
        reserve(
            8 * largest * (3 * largest + 2 * self.data.n),
            self.engine.memory_limit,
            f"a group of {largest:,} values",
        )
        errors, variances = np.full(self.data.n, np.nan), np.full(self.data.n, np.inf)
        for rows, block in zip(groups, self.precision_blocks(groups), strict=True):
            scales = np.sqrt(block.diagonal() + self.trend_variance(self.trend_weights[rows]))
            sizes, axes = np.linalg.eigh(block / np.outer(scales, scales))
            if sizes[0] > _KNOWN:
                root = axes / np.sqrt(sizes) / scales[:, None]
                errors[rows] = root @ (root.T @ self.solution.weights[rows])
                variances[rows] = np.square(root).sum(axis=1)
        return errors, variances

    def sample(self, targets: Targets, count: int, random: np.random.Generator) -> np.ndarray:
        """Conditional draws: the kriging mean, plus the kriging errors of unconditional fields."""
        (points, basis), n, m, solution = targets, self.data.n, len(targets.points), self.solution
        limit, result = self.engine.memory_limit, 16 * m * count
        reserve(result, limit, f"{count:,} draws at {m:,} sites")
        draws = np.empty((m, count))
        if draws.size == 0:
            return draws
        sampler, trend_weights, batch = (
            self._sampler(points),
            self.trend_weights,
            max(1, min(count, _ENTRIES // (n + m))),
        )
        while batch > 1 and result + 2 * product_bytes(n + m, batch) > attainable(limit):
            batch //= 2
        for part in spans(count, batch):
            make_room(result + 1.5 * product_bytes(n + m, batch), limit)
            fields = sampler.sample(part.stop - part.start, random)
            pulls = trend_weights.T @ fields[:n]
            if solution.coef_priors.any():
                pulls += np.sqrt(solution.coef_priors)[:, None] * random.standard_normal(pulls.shape)
            coef = solution.coef_covariance @ pulls
            weights = solution.weights[:, None] - self.factor.solve(fields[:n] - self.data.whole_basis @ coef)
            of_new_levels = random.standard_normal((basis.shape[1] - len(coef), fields.shape[1]))
            trend = basis @ np.vstack([solution.coef[:, None] - coef, of_new_levels])
            draws[:, part] = fields[n:] + trend + self._product(points, self.points, weights)
        return draws

    def _sampler(self, points: Points) -> FieldSampler:
        """For the data and the new points together."""
        cov, data = self.solution.cov, self.points
        both = Points(
            np.vstack([data.coordinates, points.coordinates]), np.vstack([data.marks, points.marks])
        )
        sampler = FieldSampler(both, cov, self._noise, self.engine.anywhere().solver_for, self.solution.tol)
        noise = (self._noise + nuggets(cov, data.marks)) / (
            np.maximum(data.variances(self.kernel), 1e-300) if cov.n_variables else 1
        )
        if sampler.jitter > 1e-4 * noise.min():
            warn(f"The field is so smooth that the draws needed a jitter of {sampler.jitter:.3g}.")
        return sampler


def _less(rows: np.ndarray, matched: np.ndarray) -> np.ndarray:
    """The data match nothing of a new level."""
    return rows - np.pad(matched, ((0, 0), (0, rows.shape[1] - matched.shape[1])))
