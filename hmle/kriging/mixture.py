"""Answers that average over the posterior of the parameters, from those of its nodes."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from hmle.kriging.posterior import Posterior, Prediction
from hmle.kriging.predictive import Moments
from hmle.optimize.roots import rising_root

_REACHED = 1e-8  # in a probability


def mixed_moments(weights: np.ndarray, moments: Iterable[Sequence[np.ndarray]]) -> Moments:
    """From each node's mean and variance."""
    means, variances = map(np.array, zip(*moments, strict=True))
    if len(weights) == 1:
        return means[0], variances[0]
    mean = np.tensordot(weights, means, 1)
    with np.errstate(invalid="ignore"):
        return mean, np.tensordot(weights, variances + np.nan_to_num(means - mean) ** 2, 1)


def mixed_spreads(weights: np.ndarray, answers: Iterable[Sequence[np.ndarray]]) -> Moments:
    """The same for means and standard deviations."""
    mean, variance = mixed_moments(weights, ((mean, std**2) for mean, std in answers))
    return mean, np.sqrt(variance)


def mixed_covariances(weights: np.ndarray, answers: Iterable[Sequence[np.ndarray]]) -> Moments:
    """The same for means and covariance matrices."""
    means, joint = [], np.zeros(())
    for weight, (mean, own) in zip(weights, answers, strict=True):
        means.append(mean)
        joint = joint + weight * own
    mean = np.tensordot(weights, means, 1)
    steps = (means - mean).reshape(len(weights), -1)
    return mean, joint + steps.T * weights @ steps


class MixedMoments:
    """Of points or of averages."""

    def __init__(self, posterior: Posterior, parts: Sequence[Any]) -> None:
        self._posterior = posterior
        self._weights = posterior.weights
        self._parts = parts

    def mean(self) -> np.ndarray:
        return np.tensordot(self._weights, [part.mean() for part in self._parts], 1)

    def mean_and_std(self) -> Moments:
        return mixed_spreads(self._weights, (part.mean_and_std() for part in self._parts))

    def mean_and_covariance(self) -> Moments:
        return mixed_covariances(self._weights, (part.mean_and_covariance() for part in self._parts))


class MixedPrediction(MixedMoments):
    """As a `Prediction`."""

    _parts: Sequence[Prediction]

    def latent_mean(self) -> np.ndarray:
        return self._weights @ [part.latent_mean() for part in self._parts]

    def latent(self) -> Moments:
        return mixed_moments(self._weights, (part.latent() for part in self._parts))

    def exceedance(self, threshold: np.ndarray) -> np.ndarray:
        return np.tensordot(self._weights, [part.exceedance(threshold) for part in self._parts], 1)

    def log_density(self, y: np.ndarray, censored: np.ndarray) -> np.ndarray:
        logs = np.stack([part.log_density(y, censored) for part in self._parts], axis=-1)
        return logsumexp(logs + np.log(self._weights), axis=-1)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        found = [self._quantile(level) for level in levels.ravel().tolist()]
        return self._posterior.shaped(np.reshape(found, (*levels.shape, len(found[0]))).T)

    def _quantile(self, level: float) -> np.ndarray:
        """It lies among those of the nodes."""
        own = np.array([part.quantiles(np.array(level)).ravel() for part in self._parts])
        found, high, steps = own.min(axis=0), own.max(axis=0), self._parts[0].steps

        def excess(values: np.ndarray, rows: np.ndarray, among: np.ndarray) -> np.ndarray:
            thresholds = found.copy()
            thresholds[among[rows]] = values
            return 1 - level - self.exceedance(thresholds).ravel()[among[rows]]

        is_open = (1 - level - self.exceedance(found).ravel() < -_REACHED) & (high > found)
        for step in np.unique(steps[is_open]).tolist():
            among = np.flatnonzero(is_open & (steps == step))
            found[among] = rising_root(partial(excess, among=among), found[among], high[among], step)
        return found

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        pairs = zip(self._parts, random.multinomial(count, self._weights).tolist(), strict=True)
        draws = np.concatenate([part.sample(own, random) for part, own in pairs if own], axis=-1)
        return draws[..., random.permutation(count)]


def averaged(posterior: Posterior, ask: Callable[[Posterior], Prediction]) -> Prediction | MixedPrediction:
    """A model with one set of parameters answers for itself."""
    parts = [ask(member) for member in posterior.members]
    return parts[0] if len(parts) == 1 else MixedPrediction(posterior, parts)
