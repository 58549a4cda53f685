"""Poisson counts."""

import numpy as np
from scipy import special

from hmle.models.observation.base import Density
from hmle.models.observation.counts import Counts
from hmle.models.observation.links import LogLink

_SMALL = 3  # a count whose logarithm says too little alone
_LONGEST_STEP = 20  # in η


class Poisson(LogLink, Counts):
    """A count with the mean exposure · exp(η)."""

    name = "poisson"
    heavier = "negative_binomial"

    @classmethod
    def rough(cls, z: np.ndarray, effort: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One Newton step: from each count, or for a small one from the overall rate."""
        overall = effort * z.sum() / effort.sum()
        mean = np.where(z < _SMALL, np.minimum(overall, _SMALL / 2), z)
        return np.log(mean / effort) + np.minimum(z / mean - 1, _LONGEST_STEP), 1 / mean

    def density(self, z: np.ndarray, eta: np.ndarray) -> Density:
        mean = self.mean(eta)
        log = z * (eta + np.log(self.effort)) - mean - special.gammaln(z + 1)
        return Density(log, z - mean, mean, mean)

    def mean_and_variance(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta)
        return mean, mean

    def cdf(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        count = np.floor(np.maximum(z, 0))
        return special.gammaincc(count + 1, self.mean(eta)) * (z >= 0)

    def survival(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        count = np.floor(np.maximum(z, 0))
        return np.where(z >= 0, special.gammainc(count + 1, self.mean(eta)), 1.0)

    def draw(self, eta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return random.poisson(self.mean(eta)).astype(float)
