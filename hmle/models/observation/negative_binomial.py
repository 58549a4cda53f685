"""Counts that vary more than Poisson's."""

import numpy as np
from scipy import special

from hmle.covariance import Parameter
from hmle.models.observation.base import Density
from hmle.models.observation.poisson import Poisson

_LEAST_SCATTER = 0.05  # nearer to Poisson's limit the likelihood is flat, and a search could not leave it


class NegativeBinomial(Poisson):
    """A count with the mean μ = exposure · exp(η), and the variance μ + μ²/size."""

    name = "negative_binomial"
    heavier = ""
    size = Parameter(
        5.0, (0.01, 1e5), advice="The counts vary no more than Poisson's: try likelihood='poisson'"
    )

    @classmethod
    def has_nugget(cls, effort: np.ndarray) -> bool:
        return False

    @classmethod
    def first_values(cls, z: np.ndarray, scatter: float) -> dict[str, float]:
        return {"size": 1 / (scatter + _LEAST_SCATTER)}

    def _log_odds(self, eta: np.ndarray) -> np.ndarray:
        return eta + np.log(self.effort / self.size)

    def density(self, z: np.ndarray, eta: np.ndarray) -> Density:
        odds = self._log_odds(eta)
        ways = -special.betaln(self.size, z + 1) - np.log(self.size + z)
        log = ways + z * special.log_expit(odds) + self.size * special.log_expit(-odds)
        expected = (z + self.size) * special.expit(odds)
        curvature = expected * special.expit(-odds)
        return Density(log, z - expected, curvature, curvature)

    def mean_and_variance(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta)
        return mean, mean + mean**2 / self.size

    def cdf(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        count = np.floor(np.maximum(z, 0))
        return special.betainc(self.size, count + 1, special.expit(-self._log_odds(eta))) * (z >= 0)

    def survival(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        count = np.floor(np.maximum(z, 0))
        return np.where(
            z >= 0, special.betainc(count + 1, self.size, special.expit(self._log_odds(eta))), 1.0
        )

    def draw(self, eta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        factors = random.gamma(self.size, 1 / self.size, eta.shape)
        return random.poisson(self.effort * factors * np.exp(eta)).astype(float)
