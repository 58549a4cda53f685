"""The sweeps of expectation propagation, for all values at once (van Gerven and others, 2009).

A value's *site* is the working value and the noise that stand for it. Its *cavity* is the distribution of η
there, given all the other sites. A sweep moves each site until cavity × site has the mean and variance of
cavity × the value's own density.
"""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmle.errors import NumericalError
from hmle.inference.approximations.mode import Smoother
from hmle.inference.latent import Evidence
from hmle.models.observation.tilting import Tilted
from hmle.optimize.anderson import Mixer

_SWEEPS = 100  # five to ten are usual, and thirty from a cold start on sparse data
_LEAST_SHARE = 1 / 64  # of a step
_PATIENCE = 8  # sweeps without a new best, after which it is taken not to settle
_NEARLY = 1e-6  # a mismatch that stops falling here is the quadrature's or the solver's own error
_SETBACK = 4.0  # times the least mismatch so far: a step that leaves more is taken back
_MOST_SHRINKING = 0.1  # of the lesser of a site's two precisions, by an extrapolation
_DEAR_FACTOR = 1000  # values, beyond which it takes far longer than the rest of a sweep
_RECENTRINGS = 6  # on one factor
_CENTRED = 0.25  # of the mismatch in the precisions: with less in the slopes, only a new factor helps
_log = logging.getLogger(__name__)


class SiteTerms(NamedTuple):
    """Exact values have themselves, with no noise."""

    values: np.ndarray
    noise: np.ndarray
    mean: np.ndarray  # of η, as it was last found
    cavity_variance: np.ndarray  # likewise

    def with_noise_up_to(self, most: np.ndarray) -> "SiteTerms":
        """With the same slopes at the mean."""
        noise = np.minimum(self.noise, most)
        shrinking = np.divide(noise, self.noise, out=np.ones(len(noise)), where=noise > 0)
        values = self.mean + shrinking * (self.values - self.mean)
        return self._replace(values=values, noise=noise)


class Limits(NamedTuple):
    """What the candidate and the solver allow."""

    exact: np.ndarray  # whether each value is
    prior_variance: np.ndarray  # of η, which no cavity exceeds unless the trend is uncertain
    least_precision: np.ndarray  # its inverse is a noise, against which the solver's errors are measured
    tolerance: float  # of the mismatch


class Matching(NamedTuple):
    """Some sites, with all that follows from them."""

    sites: SiteTerms
    weights: np.ndarray  # C⁻¹·(values − trend)
    cavity_mean: np.ndarray
    tilted: Tilted
    proposal: SiteTerms
    in_precisions: float = np.inf  # a bound on what the proposal's would change in the log-likelihood
    in_slopes: float = np.inf  # Newton's gain from its slopes
    step: np.ndarray = np.empty(0)  # for that gain: the change of η's mean, above that of the weights

    @property
    def mismatch(self) -> float:
        """About the error that stopping here leaves in the log-likelihood."""
        return self.in_precisions + self.in_slopes


class Settled(NamedTuple):
    sweep: Matching
    smoother: Smoother
    factorisations: int


def matched_sites(tilted: Tilted, cavity_variance: np.ndarray, z: np.ndarray, limits: Limits) -> SiteTerms:
    """Where the solver cannot bear a site's true precision, the mean is still matched."""
    noise = np.where(limits.exact, 0.0, 1 / np.maximum(tilted.precision, limits.least_precision))
    mean = np.where(limits.exact, z, tilted.mean)
    return SiteTerms(mean + tilted.slope * noise, noise, mean, cavity_variance)


class Sweeps:
    """For one candidate. `smoother_for` takes the noise of each site."""

    def __init__(
        self,
        evidence: Evidence,
        smoother_for: Callable[[np.ndarray], Smoother],
        variances_of: Callable[[Smoother], np.ndarray],
        limits: Limits,
    ) -> None:
        self._evidence = evidence
        self._smoother_for = smoother_for
        self._variances_of = variances_of
        self._limits = limits
        self._mixer = Mixer()
        self._share = 1.0

    def run(self, sites: SiteTerms) -> Settled:
        """Its mismatch is above the tolerance only if damping did not help either."""
        best: Matching | None = None
        idle = 0
        for count in range(1, _SWEEPS + 1):
            smoother = None  # two factors at once might not fit
            smoother = self._smoother_for(sites.noise)
            sweep = self._sweep(sites, smoother)
            _log.debug("sweep %d: a mismatch of %.3g, at a share of %g", count, sweep.mismatch, self._share)
            if sweep.mismatch < self._limits.tolerance:
                return Settled(sweep, smoother, count)
            if best is None and not np.isfinite(sweep.mismatch):
                raise NumericalError("expectation propagation found no finite working values")
            if best is None or sweep.mismatch < best.mismatch:
                best, idle = sweep, 0
            elif (idle := idle + 1) > _PATIENCE or best.mismatch < _NEARLY:
                break
            sites = self._next_sites(sweep, best)
        assert best
        smoother = None
        return Settled(best, self._smoother_for(best.sites.noise), count + 1)

    def _sweep(self, sites: SiteTerms, smoother: Smoother) -> Matching:
        weights = smoother.weights(sites.values)
        mean = sites.values - weights * sites.noise
        sites = sites._replace(mean=mean, cavity_variance=self._variances_of(smoother))
        sweep = self._match(sites, smoother, weights)
        return self._recentred(sweep, smoother) if len(mean) > _DEAR_FACTOR else sweep

    def _recentred(self, sweep: Matching, smoother: Smoother) -> Matching:
        """The working values can move without a new factor."""
        for _ in range(_RECENTRINGS):
            if not _CENTRED * max(sweep.in_precisions, self._limits.tolerance) < sweep.in_slopes < np.inf:
                break
            mean, weights = sweep.sites.mean + sweep.step[0], sweep.weights + sweep.step[1]
            sites = sweep.sites._replace(values=mean + weights * sweep.sites.noise, mean=mean)
            moved = self._match(sites, smoother, weights)
            if not moved.in_slopes < sweep.in_slopes:
                break
            sweep = moved
        return sweep

    def _match(self, sites: SiteTerms, smoother: Smoother, weights: np.ndarray) -> Matching:
        variance = sites.cavity_variance
        cavity_mean = sites.mean - weights * variance
        tilted = self._evidence.tilted(cavity_mean, variance, sites.mean)
        proposal = matched_sites(tilted, variance, sites.values, self._limits)
        sweep = Matching(sites, weights, cavity_mean, tilted, proposal)
        if not np.isfinite([*proposal, tilted.log]).all():
            return sweep
        old, new = _natural(sites)[0], _natural(proposal)[0]
        by_precision = _metric(sweep)[0, 0] * (new - old)
        slopes = np.where(self._limits.exact, 0.0, new * (proposal.values - sites.mean) - weights)
        step = smoother.step(slopes)
        return sweep._replace(
            in_precisions=float(by_precision @ by_precision),
            in_slopes=abs(float(slopes @ step[0])) / 2,
            step=step,
        )

    def _next_sites(self, sweep: Matching, best: Matching) -> SiteTerms:
        if not sweep.mismatch < _SETBACK * best.mismatch:
            self._share = max(self._share / 2, _LEAST_SHARE)
            self._mixer.forget()
            sweep = best
        elif sweep is best:
            self._share = min(1.2 * self._share, 1.0)
        here, there = _natural(sweep.sites), _natural(sweep.proposal)
        moved = self._mixer.next_point(here, there - here, _metric(sweep), self._share)
        plain = here + self._share * (there - here)
        is_wild = moved[0] < _MOST_SHRINKING * np.minimum(here[0], there[0])
        precision, pull = np.where(is_wild, plain, moved)
        is_exact = self._limits.exact
        noise = np.where(is_exact, 0.0, 1 / np.where(is_exact, 1.0, precision))
        return sweep.sites._replace(values=np.where(is_exact, sweep.sites.values, pull * noise), noise=noise)


def _natural(sites: SiteTerms) -> np.ndarray:
    """Each site's precision, above that times its value: the numbers in which sites add."""
    precision = np.divide(1, sites.noise, out=np.zeros(len(sites.noise)), where=sites.noise > 0)
    return np.array([precision, precision * sites.values])


def _metric(sweep: Matching) -> np.ndarray:
    """From a change of `_natural` to its effects on each site's spread and on its slope at the mean."""
    sites = sweep.sites
    precision = np.maximum(_natural(sites)[0], _natural(sweep.proposal)[0])
    variance = sites.cavity_variance / (1 + precision * sites.cavity_variance)
    by_precision = np.sqrt(variance / np.maximum(precision, 1e-300)) / 2
    by_slope = np.sqrt(variance)
    return np.array([[by_precision, 0 * by_slope], [-sites.mean * by_slope, by_slope]])
