"""From a normal η to what a user asks about: the mean of a value, or a new value itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e
from scipy.special import factorial, ndtri

from hmle.errors import warn
from hmle.models.observation import Gaussian, ObservationModel
from hmle.models.observation.quadrature import in_parts
from hmle.models.transforms import Transform
from hmle.models.transforms.base import NODES, WEIGHTS

_MEHLER_TERMS = 30  # as many as the nodes can resolve
_TO_HERMITE = (
    WEIGHTS * (hermite_e.hermevander(NODES, _MEHLER_TERMS) / np.sqrt(factorial(range(_MEHLER_TERMS + 1)))).T
)
Moments = tuple[np.ndarray, np.ndarray]


class Predictive(ABC):
    """For some items, each with its own mean and variance of η. They lie along the last axis of any array."""

    @property
    @abstractmethod
    def is_linear(self) -> bool:
        """Whether its mean is η."""

    @abstractmethod
    def mean_given(self, eta: np.ndarray) -> np.ndarray:
        """Its mean where η is known."""

    @abstractmethod
    def moments(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        """Its mean and variance."""

    @abstractmethod
    def quantile(self, level: float, mean: np.ndarray, variance: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def exceedance(self, threshold: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def draw(self, random: np.random.Generator, eta: np.ndarray) -> np.ndarray: ...

    def hermite_terms(self, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        """The coefficients of `mean_given` in the orthonormal polynomials of η, a row for each order."""
        return _TO_HERMITE @ self.mean_given(mean + np.outer(NODES, std))

    def joint_moments(self, mean: np.ndarray, joint: np.ndarray) -> Moments:
        """The means and the covariance matrix, by Mehler's expansion in the correlations of η."""
        centre, variance = self.moments(mean, joint.diagonal().copy())
        if not self.is_linear:
            std, correlation = correlations(joint)
            terms = self.hermite_terms(mean, std)
            joint = np.zeros_like(joint)
            for term in terms[:0:-1]:
                joint = (joint + np.outer(term, term)) * correlation
        np.fill_diagonal(joint, variance)
        return centre, joint


class Signal(Predictive):
    """A rising curve of the field, times an effort: a rate, a probability, or a value without its noise."""

    def __init__(self, curve: Transform | None, effort: np.ndarray) -> None:
        self._curve = curve
        self._effort = effort

    @property
    def is_linear(self) -> bool:
        return self._curve is None

    def mean_given(self, eta: np.ndarray) -> np.ndarray:
        return _forward(self._curve, eta) * self._effort

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        if self._curve is not None:
            mean, variance = self._curve.moments(mean, variance)
        return mean * self._effort, variance * self._effort**2

    def quantile(self, level: float, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self.mean_given(mean + ndtri(level) * np.sqrt(variance))

    def exceedance(self, threshold: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        noiseless = Gaussian({}, self._effort, np.zeros(len(mean)))
        return noiseless.predictive_survival(_inverse(self._curve, threshold / self._effort), mean, variance)

    def draw(self, random: np.random.Generator, eta: np.ndarray) -> np.ndarray:
        return self.mean_given(eta)


class NewValue(Predictive):
    """A value from an observation model, through any transform."""

    def __init__(self, model: ObservationModel, transform: Transform | None) -> None:
        self._model = model
        self._transform = transform

    @property
    def is_linear(self) -> bool:
        return self._transform is None and self._model.mean_curve(self._model.noise) is None

    def mean_given(self, eta: np.ndarray) -> np.ndarray:
        if self._transform is None:
            return self._model.mean_and_variance(eta)[0]
        if not self._model.noise.any():
            return self._transform.forward(eta)
        return self._transform.moments(eta, self._model.noise)[0]

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        if self._transform is None:
            return self._model.moments(mean, variance)
        if not self._model.is_gaussian:
            warn(
                f"Through a transform, likelihood={self._model.name!r} gives a new value no finite mean. So "
                "means and standard deviations are those of values that are not wild; quantiles are exact."
            )
        return self._transform.moments(mean, variance + self._model.noise)

    def quantile(self, level: float, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        found = in_parts(lambda model, *moments: model.quantile(level, *moments), self._model, mean, variance)
        return _forward(self._transform, found)

    def exceedance(self, threshold: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        z = _inverse(self._transform, threshold)
        return in_parts(type(self._model).predictive_survival, self._model, z, mean, variance)

    def draw(self, random: np.random.Generator, eta: np.ndarray) -> np.ndarray:
        return _forward(self._transform, self._model.draw(eta, random))

    def log_density(
        self, y: np.ndarray, side: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """Or for a censored value the log probability of its side. A gap gets NaN."""
        z = _inverse(self._transform, y)
        # A transform cannot reach some values, so they are impossible, and any new one lies above them.
        found = np.where(np.isnan(z), np.nan, np.where(side > 0, 0.0, -np.inf))
        rows = np.isfinite(z)
        model = self._model[rows]
        found[rows] = in_parts(
            type(model).log_predictive, model, z[rows], side[rows], mean[rows], variance[rows]
        )
        if self._transform is not None:
            measured = rows & (side == 0)
            found[measured] -= self._transform.log_slope(z[measured])
        return found

    def normal_scores(self, y: np.ndarray, *columns: np.ndarray) -> np.ndarray:
        """As the observation model has them."""
        return in_parts(type(self._model).normal_scores, self._model, _inverse(self._transform, y), *columns)


class Mixed(Predictive):
    """For items of several variables. `parts` has each variable's items, with its own `Predictive`."""

    def __init__(self, parts: Sequence[tuple[np.ndarray | slice, Predictive]]) -> None:
        self._parts = parts

    def each(self, ask: Callable[..., Any], *columns: np.ndarray) -> np.ndarray:
        """``ask(part, *its columns)`` for each variable, put back in the items' order."""
        answers = [np.asarray(ask(part, *(one[..., rows] for one in columns))) for rows, part in self._parts]
        found = np.empty((*answers[0].shape[:-1], columns[0].shape[-1]))
        for (rows, _), answer in zip(self._parts, answers, strict=True):
            found[..., rows] = answer
        return found

    @property
    def is_linear(self) -> bool:
        return all(part.is_linear for _, part in self._parts)

    def mean_given(self, eta: np.ndarray) -> np.ndarray:
        return self.each(lambda part, own: part.mean_given(own), eta)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        centre, spread = self.each(lambda part, *own: part.moments(*own), mean, variance)
        return centre, spread

    def quantile(self, level: float, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self.each(lambda part, *own: part.quantile(level, *own), mean, variance)

    def exceedance(self, threshold: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self.each(lambda part, *own: part.exceedance(*own), threshold, mean, variance)

    def draw(self, random: np.random.Generator, eta: np.ndarray) -> np.ndarray:
        return self.each(lambda part, own: part.draw(random, own), eta)


def correlations(joint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations and the correlations of a covariance matrix."""
    std = np.sqrt(joint.diagonal())
    divisor = np.where(std > 0, std, 1.0)
    return std, np.clip(joint / np.outer(divisor, divisor), -1, 1)


def _forward(transform: Transform | None, z: np.ndarray) -> np.ndarray:
    return z if transform is None else transform.forward(z)


def _inverse(transform: Transform | None, y: np.ndarray) -> np.ndarray:
    if transform is None:
        return y
    with np.errstate(divide="ignore", invalid="ignore"):
        return transform.inverse(np.maximum(y, 0) if transform.positive else y)
