"""The fit of values that are not Gaussian, by Laplace's approximation with its exact gradient.

The trend's coefficients are parameters like the others. The information comes from the guide, on the working
values whose kriging gives the mode.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hmle.covariance.slopes import features, rate
from hmle.errors import NumericalError
from hmle.inference.chart import Candidate, Chart, Local
from hmle.inference.checkpoint import Checkpoint
from hmle.inference.estimate import LARGE, Checked, Optimum, correlation_scaled, maximise
from hmle.inference.guide import linearise
from hmle.inference.likelihood import Criterion, Likelihood
from hmle.inference.mode import Mode, ModeSearch, Precision
from hmle.inference.observations import Observations
from hmle.inference.vecchia import Vecchia, sample_blocks
from hmle.models.observation import ObservationModel
from hmle.models.parameters import Parameters, Values
from hmle.optimize.quadratic import newton_step, whitening
from hmle.optimize.scoring import Surface, climb
from hmle.solvers import Factorization

_LEAST_NOISE = 1e-6  # of the data's variance, where W is its inverse
_log = logging.getLogger(__name__)


class WorkingChart(Chart):
    """For the guide, the observation model is the noise 1/W at a field that is held."""

    noise: Callable[[Values], np.ndarray]

    def _limits(self, name: str) -> tuple[float, float]:
        low, high = super()._limits(name)
        model = self.parameters.observation
        return max(
            low, _LEAST_NOISE * self.spread
        ) if name == "nugget" and model and model.has_noise else low, high

    def latent(self, values: Values) -> Candidate:
        """The covariance of η."""
        assert self.parameters.observation
        return Candidate(
            super().model(values | {"nugget": 0.0} if self.parameters.observation.has_noise else values).cov,
            None,
        )

    def model(self, values: Values) -> Candidate:
        return self.latent(values)._replace(local=Local(repr(values), self._data.marks, self.noise(values)))


class Evaluated(NamedTuple):
    """The chart's coordinates and then the trend's coefficients, with the mode there."""

    point: np.ndarray
    cost: float
    eta: np.ndarray
    weight: np.ndarray
    working: np.ndarray


class LaplaceSearch(Surface):
    """Fisher scoring with secant corrections."""

    near = 400.0

    def __init__(self, likelihood: Likelihood, parameters: Parameters) -> None:
        data, kind = likelihood.data, parameters.observation
        assert kind
        self._likelihood, self._data, self._kind, self._transform = (
            likelihood,
            data,
            kind,
            parameters.transform_at({}),
        )
        self._z, slopes = data.gaussian(self._transform)
        self._log_slopes = float(slopes[data.side == 0].sum())  # a probability needs none
        self._eta, noise = kind.rough(self._z, data.side, data.even_points)
        rough = data.working(self._eta, noise + data.noise)
        plain = Likelihood(rough, "ml", likelihood.engine, Checkpoint(), "auto")
        start = maximise(plain, Chart(parameters.gaussian(), rough), exact=False)
        self._chart = WorkingChart(parameters, rough, profile=False)
        values = (
            {name: slot.declared.default for name, slot in parameters.slots.items()}
            | parameters.start
            | start.estimates
        )
        if kind.has_noise:  # at a nugget of 0, the field would pass through every value
            values["nugget"] = max(values["nugget"], 1e-3 * self._chart.spread)
        self._p, coef = len(self._chart.names), rough.detrend(self._eta)[0]
        self._start = np.append(self._chart.coordinates(values), coef)
        self._units = np.append(
            np.ones(self._p), np.full(len(coef), np.sqrt(self._chart.spread) if kind.has_noise else 1)
        )
        low, high = self._chart.box
        self.box = (
            np.append(low, coef - 1e3 * self._units[self._p :]),
            np.append(high, coef + 1e3 * self._units[self._p :]),
        )
        self._blocks = sample_blocks(
            correlation_scaled(rough, start.chart, start.point), max(1200, data.n // 100)
        )
        self._last: tuple[np.ndarray, Mode] | None = None
        self._sloped: tuple[Evaluated, tuple[np.ndarray, np.ndarray]] | None = None

    def _observing(self, values: Values) -> ObservationModel:
        return self._kind(values, self._transform, self._data.noise)

    def _values(self, point: np.ndarray) -> Values:
        return self._chart.estimates(point[: self._p], 1.0)

    def _mode(self, point: np.ndarray) -> Mode:
        if self._last is None or not np.array_equal(self._last[0], point):
            self._last, values, likelihood = None, self._values(point), self._likelihood
            cov, terms = (
                self._chart.latent(values).cov,
                partial(self._observing(values).terms, self._z, self._data.side),
            )

            def factorize(noise: np.ndarray) -> Factorization:
                likelihood.count += 1
                return likelihood.solver.factorize(cov, noise=noise, tol=likelihood.tol)

            least, decrement = (1e-10, 1e-16) if likelihood.solver.name == "dense" else (1e-6, 1e-8)
            precision = Precision(
                least / (cov.variance + cov.nugget), decrement * max(self._data.n / 1000, 1)
            )
            self._last = (
                point,
                ModeSearch(terms, self._data.basis @ point[self._p :], factorize, precision).run(self._eta),
            )
            likelihood.advance()
        return self._last[1]

    def at(self, point: np.ndarray) -> Evaluated | None:
        try:
            mode = self._mode(point)
        except NumericalError:
            return None
        _log.info("Laplace's log-likelihood %.5f at %s", mode.log_likelihood, self._values(point))
        return Evaluated(
            point, self._log_slopes - mode.log_likelihood, mode.field.eta, mode.weight, mode.working_values
        )

    def units(self, here: Evaluated) -> np.ndarray:
        return self._units

    def _gradient(self, point: np.ndarray) -> np.ndarray:
        """The mode moves with the parameters, and W with the mode."""
        mode, p, side, d = self._mode(point), self._p, self._data.side, self._data.points.shape[1]
        (eta, alpha, *_), model = mode.field, self._observing(self._values(point))
        diagonal = mode.factor.precisions()
        leverage = np.clip(1 - diagonal / mode.weight, 0, 1)

        def log_weights(observing: ObservationModel, at: np.ndarray) -> np.ndarray:
            return np.log(np.maximum(observing.terms(self._z, side, at).weight, 1e-300))

        step = 1e-4 * (np.sqrt(model.noise) if model.has_noise else 1.0)
        v, u = mode.solve(
            -leverage / 2 * (log_weights(model, eta + step) - log_weights(model, eta - step)) / (2 * step)
        )
        slopes = np.append(mode.factor.feature_slopes((alpha + u)[:, None], u[:, None]), 1.0)

        def moved(axis: int, coordinate: float) -> np.ndarray:
            values = self._values(np.where(np.arange(len(point)) == axis, coordinate, point))
            terms = (observing := self._observing(values)).terms(self._z, side, eta)
            changes = (
                terms.log_density - mode.field.terms.log_density + v * (terms.slope - mode.field.terms.slope)
            )
            return np.append(
                features(self._chart.latent(values).cov, d),
                (changes - leverage / 2 * log_weights(observing, eta)).sum(),
            )

        limits = enumerate(zip(point[:p], *self._chart.box, strict=True))
        return -np.append(
            [slopes @ rate(partial(moved, axis), *at) for axis, at in limits], (alpha + u) @ self._data.basis
        )

    def _guide(self, here: Evaluated) -> Vecchia:
        def noise(values: Values) -> np.ndarray:
            weight = self._observing(values).terms(self._z, self._data.side, here.eta).weight
            return 1 / np.maximum(weight, 1e-3 * here.weight)

        self._chart.noise, working = noise, self._data.working(here.working, np.zeros(self._data.n))
        return Vecchia(working, Criterion(working, "ml"), self._blocks)

    def slope(self, here: Evaluated) -> tuple[np.ndarray, np.ndarray]:
        if self._sloped and self._sloped[0] is here:
            return self._sloped[1]
        p, information = self._p, np.zeros((len(here.point),) * 2)
        gradient, self._eta = self._gradient(here.point), here.eta
        white = self._mode(here.point).factor.whiten(self._data.basis)
        information[:p, :p], information[p:, p:] = (
            linearise(self._guide(here), self._chart, here.point[:p]).information,
            white.T @ white,
        )
        self._sloped = here, (gradient, information)
        return gradient, information

    def run(self) -> tuple[Optimum, Checked, Observations]:
        """The optimum, its checked model, and the working values."""
        if not (here := self.at(self._start)):
            raise NumericalError("the most probable field was not found, even at the start of the fit")
        dense, n = self._likelihood.solver.name == "dense", self._data.n
        here, converged, _ = (
            climb(self, here, 1e-6 if dense else 0.002 if n <= LARGE else 0.02)
            if len(here.point)
            else (here, True, 0)
        )
        self._eta, p = here.eta, self._p
        gradient, information = self.slope(here)
        information = self._observed(here, gradient, information) if p and n <= LARGE else information
        if p and n <= LARGE:  # with the true curvature, one more step lands on the top
            room = (limit - here.point for limit in self.box)
            step = newton_step(gradient, information + 1e-6 * np.diag(self._units**-2), *room)
            there = self.at(np.clip(here.point + step, *self.box))
            here = there if there and there.cost < here.cost else here
        hessian = information[:p, :p] - information[:p, p:] @ np.linalg.solve(
            information[p:, p:], information[p:, :p]
        )
        mode, coef = self._mode(here.point), here.point[p:]
        factor, residual, weights = (
            mode.factor,
            mode.working_values - self._data.basis @ coef,
            mode.field.alpha,
        )
        correction, error, weights = (
            (0.0, factor.rounding_error, weights) if dense else factor.accuracy(residual)
        )
        root, cov = (
            np.linalg.pinv(factor.whiten(self._data.basis), rcond=1e-14),
            self._chart.latent(self._values(here.point)).cov,
        )
        value = mode.log_likelihood - self._log_slopes + correction
        checked = Checked(
            factor, cov, factor.jitter, weights, coef, root @ root.T, value, error, correction, 1.0, 0.0, None
        )
        optimum = Optimum(self._chart, here.point[:p], -value, 1.0, converged, self._guide(here), hessian)
        return optimum, checked, self._data.working(mode.working_values, 1 / mode.weight)

    def _observed(self, here: Evaluated, gradient: np.ndarray, information: np.ndarray) -> np.ndarray:
        """The information from differences of the gradient, where that is positive and within reach."""
        low, high = self.box
        inner = np.flatnonzero((here.point > low + 1e-9) & (here.point < high - 1e-9))
        forward, axes = (
            whitening(information[np.ix_(inner, inner)] + np.diag(self._units[inner] ** -2))
            if inner.size
            else (0, np.eye(0))
        )
        changes = []
        for axis in axes.T:
            step = np.zeros(len(low))
            step[inner] = 0.1 * axis
            sign = next(
                (
                    s
                    for s in (1, -1)
                    if ((low <= here.point + s * step) & (here.point + s * step <= high)).all()
                ),
                0,
            )
            if not sign:
                return information
            changes.append((self._gradient(here.point + sign * step) - gradient)[inner] / (0.1 * sign))
        white = np.reshape(changes, axes.shape) @ axes
        if inner.size and np.linalg.eigvalsh(white := (white + white.T) / 2).min() > 1e-4:
            information[np.ix_(inner, inner)] = np.transpose(forward) @ white @ forward
        return information
