"""Adaptive importance sampling of a cheap density on a box."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit, ndtri, softmax
from scipy.stats import qmc

from hmle.errors import InputError

_FREEDOM = 4  # of Student's t, whose χ² is then the log of two uniform numbers
_LEAST_SHARE = 0.03  # of a sample, that an adaptation rests on
_NARROWER = 0.8  # of the posterior's covariance, as the t's own tails double it
_OFF_LIMIT = 1e-9  # of the box

Box = tuple[np.ndarray, np.ndarray]


class Weighted(NamedTuple):
    points: np.ndarray
    weights: np.ndarray  # they add up to 1

    @property
    def effective(self) -> float:
        """Kish's number of independent draws that would do as well."""
        return float(1 / np.square(self.weights).sum())

    def choose(self, count: int, order: np.ndarray | None = None) -> np.ndarray:
        """The places of so many equally weighted draws, spread evenly along an order."""
        order = np.arange(len(self.weights)) if order is None else order
        ends = np.cumsum(self.weights[order])
        return order[np.searchsorted(ends, ends[-1] * (np.arange(count) + 0.5) / count)]

    def flattened(self, power: float) -> "Weighted":
        """Towards the proposal, whose tails are longer."""
        weights = self.weights**power
        return self._replace(weights=weights / weights.sum())


class Sampler:
    """Its proposal is Student's t in the logits of the box, and starts from a normal distribution in it."""

    def __init__(self, box: Box, centre: np.ndarray, covariance: np.ndarray) -> None:
        self._low, self._widths = box[0], box[1] - box[0]
        self._random = np.random.default_rng(0)
        first = self._random.multivariate_normal(centre, covariance, 100 * len(centre), check_valid="ignore")
        reflected = 1 - np.abs(1 - np.abs((first - self._low) / self._widths) % 2)
        self._follow(Weighted(self._low + self._widths * reflected, np.full(len(first), 1 / len(first))))

    def _follow(self, sample: Weighted) -> None:
        logits = logit(np.clip((sample.points - self._low) / self._widths, _OFF_LIMIT, 1 - _OFF_LIMIT))
        self._centre = sample.weights @ logits
        self._root = np.linalg.cholesky(_NARROWER * np.atleast_2d(np.cov(logits.T, aweights=sample.weights)))

    def draw(self, log_density: Callable[[np.ndarray], np.ndarray], count: int) -> Weighted:
        """About so many points of a scrambled Sobol sequence. The next proposal follows them."""
        d = len(self._centre)
        uniform = qmc.Sobol(d + 2, seed=self._random).random_base2(int(np.ceil(np.log2(count))))
        uniform = np.clip(uniform, _OFF_LIMIT, 1 - _OFF_LIMIT)
        white = ndtri(uniform[:, :d]) / np.sqrt(
            -2 * np.log(uniform[:, d:]).sum(axis=1, keepdims=True) / _FREEDOM
        )
        logits = np.clip(self._centre + white @ self._root.T, logit(_OFF_LIMIT), -logit(_OFF_LIMIT))
        points = self._low + self._widths * expit(logits)
        log_proposal = -(_FREEDOM + d) / 2 * np.log1p(np.square(white).sum(axis=1) / _FREEDOM)
        log_slopes = (log_expit(logits) + log_expit(-logits)).sum(axis=1)
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(log_density(points) + log_slopes - log_proposal, nan=-np.inf, posinf=-np.inf)
        if np.count_nonzero(logs > -1e300) <= 2 * _LEAST_SHARE * len(logs):
            raise InputError("the priors rule out all that the data allow; are they in the data's units?")
        self._follow(_tempered(points, logs))
        return Weighted(points, softmax(logs))


def _tempered(points: np.ndarray, logs: np.ndarray) -> Weighted:
    """So that enough of the points count."""
    while (sample := Weighted(points, softmax(logs))).effective < _LEAST_SHARE * len(logs):
        logs = 0.7 * logs
    return sample
