"""Counts that vary more than Poisson's."""

import numpy as np
from scipy import special

from hmle.covariance import Parameter
from hmle.models.observation.base import Terms
from hmle.models.observation.poisson import Poisson


class NegativeBinomial(Poisson):
    """A count with the mean μ = exposure · exp(η), and the variance μ + μ²/size."""

    name = "negative_binomial"
    size = Parameter(
        5.0, (0.01, 1e5), advice="The counts vary no more than Poisson's: try likelihood='poisson'"
    )

    @classmethod
    def has_nugget(cls, side: np.ndarray) -> bool:
        return False

    @classmethod
    def rough(cls, z: np.ndarray, side: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, noise = super().rough(z, side, points)
        return values, noise + 1 / cls.size

    def terms(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> Terms:
        size, odds = self.size, eta + np.log(side / self.size)
        ways = -special.betaln(size, z + 1) - np.log(size + z)
        share = special.expit(odds)
        curvature = (z + size) * share * special.expit(-odds)
        density = ways + z * special.log_expit(odds) + size * special.log_expit(-odds)
        return Terms(density, z - (z + size) * share, curvature, curvature)

    def mean_and_variance(self, eta: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = side * np.exp(eta)
        return mean, mean + mean**2 / self.size

    def cdf(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> np.ndarray:
        chance = special.expit(-eta - np.log(side / self.size))
        return special.betainc(self.size, np.floor(np.maximum(z, 0)) + 1, chance) * (z >= 0)

    def draw(self, eta: np.ndarray, side: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return super().draw(eta, side * random.gamma(self.size, 1 / self.size, eta.shape), random)
