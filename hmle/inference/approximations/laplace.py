"""Laplace's approximation, with what its exact gradient needs.

Under ML the trend's coefficients maximise it, so the search gives them. Under REML they have a flat prior,
and are found with the mode.
"""

from functools import cache

import numpy as np

from hmle.inference.approximations.base import Approximation, Drift, StandIn, Trial, Working
from hmle.inference.approximations.mode import Mode, ModeSearch, Precision, Smoother, working_noise
from hmle.inference.approximations.working_noise import following_noise, least_weights
from hmle.inference.criterion import Criterion, Regression, regress
from hmle.inference.latent import Candidate, Evidence
from hmle.inference.observations import Observations
from hmle.solvers import Solver
from hmle.solvers.derivatives import Forms

# Newton's decrement for each thousand values. A solver that is not exact repeats a solve to about 1e-8.
_EXACT_DECREMENT, _COMPRESSED_DECREMENT = 1e-16, 1e-8
_WEIGHT_STEP = 1e-4  # of a value's width, for the slope of log W


class Laplace(Approximation):
    """Its state is η at the mode."""

    def __init__(self, data: Observations, criterion: Criterion) -> None:
        super().__init__(data, criterion)
        self.searches_trend = not criterion.reml

    def describe(self, dispersion_shares: np.ndarray) -> str:
        data = self._data
        parts = zip(data.models, data.members, dispersion_shares, strict=True)
        inexact = [(model, own, share) for model, own, share in parts if not data.exact[own].all()]
        manners = dict.fromkeys(model.approximation for model, *_ in inexact)
        cautions = dict.fromkeys(model.caution(data.effort[own], share) for model, own, share in inexact)
        return " ".join(
            [f"The likelihood is Laplace's approximation{''.join(manners)}.", *filter(None, cautions)]
        )

    def first_state(self) -> np.ndarray:
        return np.zeros(self._data.n) if self._data.has_unknown_transform else self._data.rough_values

    def _precision(self, solver: Solver, candidate: Candidate) -> Precision:
        decrement = _EXACT_DECREMENT if solver.can.exact else _COMPRESSED_DECREMENT
        return Precision(
            least_weights(self._data, candidate, solver), decrement * max(self._data.n / 1000, 1)
        )

    def solve(self, solver: Solver, trial: Trial, state: np.ndarray) -> StandIn:
        data, candidate = self._data, trial.candidate
        z, log_slopes = data.gaussian(candidate.transform)
        start = np.where(data.exact, z, state)
        coef = data.detrend(start)[0] if trial.coef is None else trial.coef
        free_basis = data.basis if trial.coef is None else data.basis[:, :0]
        exact_noise = np.where(data.exact, candidate.dispersion, 0.0)

        def smoother_for(noise: np.ndarray) -> Smoother:
            return Smoother(trial.factorize(solver, noise + exact_noise), noise, free_basis)

        evidence = Evidence(data, candidate, z)
        trend = data.basis @ coef
        mode = ModeSearch(evidence, trend, data.exact, smoother_for, self._precision(solver, candidate)).run(
            start
        )
        factor, field = mode.smoother.factor, mode.field
        white = factor.whiten(np.column_stack([mode.working_values - trend, data.basis]))
        fit = regress(white[:, : 1 + free_basis.shape[1]])
        if trial.coef is None:
            coef = coef + fit.coef
        # Each value's own density takes the place of its working value's.
        fit = Regression(coef, fit.residual, float(field.alpha @ (field.eta - trend)), fit.log_information)
        working_heights = np.log(2 * np.pi * mode.smoother.noise[~data.exact]).sum()
        logdet = (
            factor.logdet - working_heights - 2 * field.density.log.sum() + 2 * data.log_jacobian(log_slopes)
        )
        return StandIn(
            factor=factor,
            values=mode.working_values,
            noise=mode.smoother.noise + exact_noise,
            white_basis=white[:, 1:],
            fit=fit,
            logdet=logdet,
            evaluation=self._criterion.evaluate(logdet, fit, candidate),
            factorisations=mode.factorisations,
            state=field.eta,
            drift=lambda precisions: self._drift(mode, evidence, precisions()),
        )

    def _drift(self, mode: Mode, evidence: Evidence, precisions: np.ndarray) -> Drift:
        """The mode moves with the parameters, and W with the mode."""
        data, field = self._data, mode.field
        leverage = np.where(data.exact, 0.0, np.clip(1 - precisions * mode.smoother.noise, 0, 1))
        step = _WEIGHT_STEP * evidence.widths
        weight_slopes = _log(evidence(field.eta + step).weight) - _log(evidence(field.eta - step).weight)
        by_mode = -leverage / 2 * weight_slopes / (2 * step)
        by_slope, weights = mode.smoother.curved_step(by_mode, field.density.curvature)
        gaussian = cache(data.gaussian)

        def by_value(candidate: Candidate) -> np.ndarray:
            density = Evidence(data, candidate, gaussian(candidate.transform)[0])(field.eta)
            return density.log + by_slope * density.slope - leverage / 2 * _log(density.weight)

        values = mode.smoother.detrended(by_slope + mode.smoother.noise * weights)
        return Drift(Forms(values[:, None], weights[:, None]), by_value)

    def working(self, solver: Solver, candidate: Candidate, state: np.ndarray) -> Working:
        data, precision = self._data, self._precision(solver, candidate)
        z = data.gaussian(candidate.transform)[0]
        density = Evidence(data, candidate, z)(state)
        noise = working_noise(density.weight, data.exact, precision)
        shift = np.where(data.exact, 0.0, state + density.slope * noise - z)
        return Working(shift, following_noise(data, candidate, z, state, noise))


def _log(weights: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(weights, 1e-300))
