"""The exact likelihood, with the trend and a common scale removed in closed form."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from hmle.covariance.slopes import features, rate
from hmle.errors import NumericalError
from hmle.inference.chart import Candidate, Chart
from hmle.inference.checkpoint import Checkpoint
from hmle.inference.observations import Observations
from hmle.models.transforms import Transform
from hmle.runtime.cluster import map_jobs
from hmle.solvers import DEFAULT_TOL, Factorization, Solver, make_solver

LOOSER = 30  # A gradient bears a far looser factor than a difference of values does.
_STEP = 1e-4
_FITS_ONE_WORKER = 100_000  # points; beyond this the workers share each factorisation
_log = logging.getLogger(__name__)


class Engine(NamedTuple):
    """How and where the algebra is done."""

    solver: str
    tol: float | None
    memory_limit: float | str | None
    client: Any
    rank: int | None
    timed: bool = False  # as for `make_solver`

    def solver_for(self, points: np.ndarray) -> Solver:
        return make_solver(
            points,
            self.solver,
            memory_limit=self.memory_limit,
            client=self.client,
            rank=self.rank,
            timed=self.timed,
        )


class Regression(NamedTuple):
    """Least squares on whitened columns."""

    coef: np.ndarray
    residual: np.ndarray
    log_information: float  # log |FᵀC⁻¹F|


class Evaluation(NamedTuple):
    cost: float  # minus the log-likelihood
    scale: float  # of the covariance


def regress(white: np.ndarray) -> Regression:
    """Regress the first column on the others."""
    if white.shape[1] == 1:
        return Regression(np.empty(0), white[:, 0], 0.0)
    coef, _, _, singular = np.linalg.lstsq(white[:, 1:], white[:, 0], rcond=1e-14)
    log_information = 2 * float(np.log(np.maximum(singular, 1e-14 * singular[0] + 1e-300)).sum())
    return Regression(coef, white[:, 0] - white[:, 1:] @ coef, log_information)


class Criterion:
    """ML or REML. REML has no term in log |FᵀF|, and F holds the raw variables."""

    def __init__(self, data: Observations, method: str) -> None:
        self.reml = method == "reml"
        self.dof = data.n - self.reml * data.basis.shape[1]
        self._to_raw = 2 * float(np.log(np.abs(data.trend.to_raw().diagonal())).sum())

    def evaluate(self, logdet: float, fit: Regression, profiled: bool) -> Evaluation:
        """`logdet` includes twice the log slopes of any transform."""
        squares = float(fit.residual @ fit.residual)
        scale = max(squares / self.dof, 1e-300) if profiled else 1.0
        logdet += self.reml * (fit.log_information - self._to_raw)
        return Evaluation(0.5 * float(logdet + self.dof * np.log(2 * np.pi * scale) + squares / scale), scale)


class Likelihood:
    """Counts its factorisations, and records them in a checkpoint if there is one."""

    def __init__(
        self, data: Observations, method: str, engine: Engine, checkpoint: Checkpoint, optimizer: str
    ) -> None:
        self.optimizer = optimizer
        self.data, self.engine, self.criterion = data, engine, Criterion(data, method)
        self.solver, self.tol = engine.solver_for(data.points), engine.tol
        self.count = 0
        self.advance: Callable[[], None] = lambda: None
        self._checkpoint = checkpoint
        self._kept: tuple[Candidate, Factorization, np.ndarray] | None = None

    def __call__(
        self, candidates: Sequence[Candidate], profiled: bool, keep: bool = False
    ) -> list[Evaluation]:
        """With `keep`, the last factors stay for `gradient`, until the next call."""
        self._kept = None
        keys = [repr((*candidate, profiled, self.tol)) for candidate in candidates]
        new = {key: one for key, one in zip(keys, candidates, strict=True) if key not in self._checkpoint}
        job = partial(_evaluate, self.data, self.criterion, self.tol, profiled)
        results: Any = map(partial(self._keep, profiled) if keep else partial(job, self.solver), new.values())
        if self.engine.client is not None and len(new) > 1 and self.data.n <= _FITS_ONE_WORKER:
            local = self.engine._replace(client=None).solver_for(self.data.points)
            results = map_jobs(partial(job, local), new.values(), self.engine.client)
        for key, result in zip(new, results, strict=True):
            self._checkpoint.record(key, result)
            self.count += 1
            self.advance()
            _log.info("log-likelihood %.4f at %s", -result.cost, new[key].cov)
        return [Evaluation(*self._checkpoint[key]) for key in keys]

    def _keep(self, profiled: bool, model: Candidate) -> Evaluation:
        self._kept = None
        columns, slopes = _columns(self.data, model)
        try:
            factor = self.solver.factorize(model.cov, tol=self.tol, **model.at(self.data))
        except NumericalError:
            return Evaluation(np.inf, 1.0)
        self._kept = model, factor, factor.whiten(columns)
        return self.criterion.evaluate(factor.logdet + 2 * slopes, regress(self._kept[2]), profiled)

    @contextmanager
    def searching(self, loose: bool) -> Iterator[None]:
        """Free any kept factors at the end. If `loose`, they are far less accurate meanwhile."""
        tol = self.tol
        self.tol = LOOSER * DEFAULT_TOL if loose else tol
        try:
            yield
        finally:
            self.tol, self._kept = tol, None

    def gradient(self, chart: Chart, point: np.ndarray) -> np.ndarray:
        """The cost's gradient in a chart's coordinates, where it is finite; then by any surfaces' heights."""
        return self._from_factors("gradient", self._gradient, chart, point)

    def information(self, chart: Chart, point: np.ndarray) -> np.ndarray:
        """The average of the observed and the expected information (Gilmour, Thompson and Cullis, 1995).

        It needs a solver that `multiplies`, and a transform without free parameters.
        """
        return self._from_factors("information", self._information, chart, point).reshape(len(point), -1)

    def _from_factors(
        self, name: str, find: Callable[..., np.ndarray], chart: Chart, point: np.ndarray
    ) -> np.ndarray:
        model = chart.candidate(point)
        key = repr((*model, chart.profiled, self.tol, chart.names, point.tolist(), name))
        if key not in self._checkpoint:
            if self._kept is None or self._kept[0] != model:
                self._keep(chart.profiled, model)
                self.count += 1
            assert self._kept
            self._checkpoint.record(key, find(chart, point, *self._kept[1:]).ravel().tolist())
            _log.info("%s at %s", name, model.cov)
        return np.array(self._checkpoint[key])

    def _information(
        self, chart: Chart, point: np.ndarray, factor: Factorization, white: np.ndarray
    ) -> np.ndarray:
        fit = regress(white)
        weights = factor.whiten(fit.residual[:, None], transpose=True)

        def product(at: np.ndarray) -> np.ndarray:
            cov = chart.candidate(at).cov
            return self.solver.product(cov, weights) + cov.nugget * weights

        here, steps = product(point), np.where(point + _STEP <= chart.box[1], _STEP, -_STEP)
        changes = factor.whiten(np.hstack([product(point + step) - here for step in np.diag(steps)]) / steps)
        # What the trend or a common scale can absorb tells nothing.
        absorbed = np.linalg.qr(white[:, int(not chart.profiled) :])[0]
        changes -= absorbed @ (absorbed.T @ changes)
        return changes.T @ changes / (2 * self.criterion.evaluate(0.0, fit, chart.profiled).scale)

    def _gradient(
        self, chart: Chart, point: np.ndarray, factor: Factorization, white: np.ndarray
    ) -> np.ndarray:
        """The trend and a common scale are at their best, so their own movement adds nothing."""
        fit, d = regress(white), self.data.points.shape[1]
        scale = self.criterion.evaluate(0.0, fit, chart.profiled).scale
        # REML's log |FᵀC⁻¹F| moves as the quadratic forms of an orthonormal basis of the trend do.
        basis = np.linalg.qr(white[:, 1:])[0] if self.criterion.reml else white[:, :0]
        vectors = factor.whiten(np.column_stack([fit.residual / np.sqrt(scale), basis]), transpose=True)
        by_point = np.empty((0, 1))
        if chart.surfaces:
            by_point = (factor.term_forms(vectors) - factor.term_traces()) / 2
            by_point[:, -1] = (np.square(vectors).sum(axis=1) - factor.precisions()) / 2
        by_feature = factor.feature_slopes(vectors)
        slopes = np.concatenate([-by_feature, -by_point[:, -1], [1.0]])

        @cache
        def through_values(transform: Transform | None) -> float:
            z, log_slopes = self.data.gaussian(transform)
            return float(vectors[:, 0] @ (z - origin) / np.sqrt(scale) + log_slopes.sum())

        def moved(axis: int, coordinate: float) -> np.ndarray:
            model = chart.candidate(np.where(np.arange(len(point)) == axis, coordinate, point))
            nugget = model.local.nugget if model.local else ()
            return np.concatenate([features(model.cov, d), nugget, [through_values(model.transform)]])

        origin, limits = (
            self.data.gaussian(chart.candidate(point).transform)[0],
            zip(point, *chart.box, strict=True),
        )
        gradient = np.array([slopes @ rate(partial(moved, axis), *at) for axis, at in enumerate(limits)])
        if not (chart.surfaces and (local := chart.candidate(point).local)):
            return gradient
        by_point[:, -1] *= local.nugget
        return np.append(gradient, -chart.surfaces.gathered(self.data.places, by_point))


def _columns(data: Observations, model: Candidate) -> tuple[np.ndarray, float]:
    """The detrended Gaussian values beside the trend's terms, and the sum of the transform's log slopes."""
    z, slopes = data.gaussian(model.transform)
    return np.column_stack([data.detrend(z)[1], data.basis]), float(slopes.sum())


def _evaluate(
    data: Observations,
    criterion: Criterion,
    tol: float | None,
    profiled: bool,
    solver: Solver,
    model: Candidate,
) -> Evaluation:
    columns, slopes = _columns(data, model)
    try:
        white = solver.whiten(model.cov, columns, tol=tol, **model.at(data))
    except NumericalError:
        return Evaluation(np.inf, 1.0)
    return criterion.evaluate(white.logdet + 2 * slopes, regress(white.values), profiled)
