"""Expectation propagation (Rasmussen and Williams, 2006, section 3.6).

Where the sites have settled, the likelihood is stationary in them. So its gradient is that of Gaussian
working values that stay as they are, and the trend's best coefficients are theirs too.
"""

from functools import cache, partial

import numpy as np

from hmle.inference.approximations.base import Approximation, Drift, StandIn, Trial, Working
from hmle.inference.approximations.mode import Smoother
from hmle.inference.approximations.sweeps import Limits, Matching, SiteTerms, Sweeps, matched_sites
from hmle.inference.approximations.working_noise import following_noise, least_weights, prior_variances
from hmle.inference.criterion import regress
from hmle.inference.latent import Candidate, Evidence
from hmle.solvers import Solver

# Of the mismatch. Standard errors come from differences of gradients, which need the first two.
_EXACT_TOLERANCE, _COMPRESSED_TOLERANCE, _LARGE_TOLERANCE = 1e-9, 1e-5, 5e-3
_LARGE = 20_000  # values, beyond which a fit takes the expected information
_FARTHEST = 10.0  # standard deviations from η to a working value; one farther would swamp the guide


class Propagation(Approximation):
    """Its state is the `SiteTerms`, or at first nothing."""

    takes_slack = True

    def describe(self, dispersion_shares: np.ndarray) -> str:
        return "The likelihood is approximated by expectation propagation."

    def first_state(self) -> np.ndarray:
        return np.empty(0)

    def _limits(self, solver: Solver, candidate: Candidate) -> Limits:
        data = self._data
        tolerance = _EXACT_TOLERANCE if solver.can.exact else _COMPRESSED_TOLERANCE
        return Limits(
            exact=data.exact,
            prior_variance=prior_variances(data, candidate),
            least_precision=least_weights(data, candidate, solver),
            tolerance=_LARGE_TOLERANCE if data.n > _LARGE else tolerance,
        )

    def _sites(self, state: np.ndarray, evidence: Evidence, z: np.ndarray, limits: Limits) -> SiteTerms:
        """Without a state, each value meets the prior alone."""
        data = self._data
        if state.size:
            values, noise, mean, variance = state.reshape(len(SiteTerms._fields), -1)
            values, mean = np.where(data.exact, z, [values, mean])
            sites = SiteTerms(values, noise, mean, np.minimum(variance, limits.prior_variance))
            return sites.with_noise_up_to(1 / limits.least_precision)
        rough = z if data.has_unknown_transform else data.rough_values
        trend = rough - data.detrend(rough)[1]
        tilted = evidence.tilted(trend, limits.prior_variance, trend)
        return matched_sites(tilted, limits.prior_variance, z, limits)

    def solve(self, solver: Solver, trial: Trial, state: np.ndarray) -> StandIn:
        data, candidate = self._data, trial.candidate
        z, log_slopes = data.gaussian(candidate.transform)
        evidence, limits = Evidence(data, candidate, z), self._limits(solver, candidate)
        limits = limits._replace(tolerance=max(limits.tolerance, trial.slack))
        exact_noise = np.where(data.exact, candidate.dispersion, 0.0)

        def smoother_for(noise: np.ndarray) -> Smoother:
            return Smoother(trial.factorize(solver, noise + exact_noise), noise, data.basis)

        sweeps = Sweeps(evidence, smoother_for, partial(self._cavity_variances, limits), limits)
        sweep, smoother, factorisations = sweeps.run(self._sites(state, evidence, z, limits))
        factor, sites = smoother.factor, sweep.sites
        rough_coef, rest = data.detrend(sites.mean)
        white = factor.whiten(np.column_stack([rest + sweep.weights * sites.noise, data.basis]))
        fit = regress(white)
        # Each value's own integral takes the place of its working value's. The working values' quadratic form
        # is huge where they are faint, so their share of it is taken off before it is summed.
        squares = float(
            sweep.weights @ (rest - data.basis @ fit.coef - sweep.weights * sites.cavity_variance)
        )
        fit = fit._replace(coef=rough_coef + fit.coef, squares=squares)
        heights = np.log(2 * np.pi * (sites.noise + sites.cavity_variance)[~data.exact]).sum()
        logdet = factor.logdet - heights - 2 * sweep.tilted.log.sum() + 2 * data.log_jacobian(log_slopes)
        return StandIn(
            factor=factor,
            values=sites.values,
            noise=sites.noise + exact_noise,
            white_basis=white[:, 1:],
            fit=fit,
            logdet=logdet,
            evaluation=self._criterion.evaluate(logdet, fit, candidate),
            factorisations=factorisations,
            state=np.concatenate(sweep.proposal if sweep.mismatch < limits.tolerance else sites),
            drift=lambda precisions: self._drift(sweep, candidate),
            unsettled=sweep.mismatch,
        )

    def _cavity_variances(self, limits: Limits, smoother: Smoother) -> np.ndarray:
        """Given the trend under ML.

        A faint site's is the difference of two huge numbers, hence the limits.
        """
        precisions = smoother.factor.selected_diagonal()
        given_trend = np.clip(1 / precisions - smoother.noise, 0, limits.prior_variance)
        if self._criterion.reml:
            taken = smoother.trend_precisions()
            given_trend += taken / (precisions * np.maximum(precisions - taken, 1e-9 * precisions))
        return np.where(self._data.exact, 0.0, given_trend)

    def _drift(self, sweep: Matching, here: Candidate) -> Drift:
        """With the cavities held, only what a value's own density depends on changes its integral."""
        data, gaussian = self._data, cache(self._data.gaussian)

        def by_value(candidate: Candidate) -> np.ndarray:
            if candidate.has_observation_models_of(here):
                return sweep.tilted.log
            evidence = Evidence(data, candidate, gaussian(candidate.transform)[0])
            return evidence.tilted(sweep.cavity_mean, sweep.sites.cavity_variance, sweep.tilted.mean).log

        return Drift(None, by_value)

    def working(self, solver: Solver, candidate: Candidate, state: np.ndarray) -> Working:
        data = self._data
        z = data.gaussian(candidate.transform)[0]
        sites = self._sites(state, Evidence(data, candidate, z), z, self._limits(solver, candidate))
        with np.errstate(over="ignore"):  # a value on its mean needs no limit
            reach = _FARTHEST * sites.noise / np.maximum(np.abs(sites.values - sites.mean), 1e-300)
        sites = sites.with_noise_up_to(np.square(np.minimum(reach, 1e100)))
        return Working(sites.values - z, following_noise(data, candidate, z, sites.mean, sites.noise))
