"""Positive amounts whose spread is in proportion to their mean."""

import numpy as np
from scipy import special

from hmle.covariance import Parameter
from hmle.models.observation.base import Density
from hmle.models.observation.continuous import Continuous, shape_for
from hmle.models.observation.links import LogLink
from hmle.validation import RowNames


class Gamma(LogLink, Continuous):
    """An amount with the mean μ = exposure · exp(η), and the variance μ²/shape."""

    name = "gamma"
    shape = Parameter(2.0, (0.01, 1e5))

    @classmethod
    def check(cls, y: np.ndarray, effort: np.ndarray, rows: RowNames) -> None:
        cls.refuse(y < 0, y, rows, "positive values", "is negative")
        cls.refuse(y == 0, y, rows, "positive values", "is not. With zeros, try likelihood='tweedie'")

    @classmethod
    def rough(cls, z: np.ndarray, effort: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.log(z / effort), np.zeros(len(z))

    @classmethod
    def first_values(cls, z: np.ndarray, scatter: float) -> dict[str, float]:
        return {"shape": shape_for(scatter)}

    def _in_scales(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self.shape * np.maximum(z, 0) / self.effort * np.exp(-eta)

    def density(self, z: np.ndarray, eta: np.ndarray) -> Density:
        scaled = self._in_scales(z, eta)
        with np.errstate(divide="ignore", invalid="ignore"):
            height = (
                self.shape * np.log(self.shape * z / self.effort) - np.log(z) - special.gammaln(self.shape)
            )
        log = np.where(z > 0, height, -np.inf) - self.shape * eta - scaled
        return Density(log, scaled - self.shape, scaled, scaled)

    def sharpness(self, z: np.ndarray) -> np.ndarray:
        return np.full(np.shape(z), np.sqrt(self.shape + 1))

    def mean_and_variance(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta)
        return mean, mean**2 / self.shape

    def cdf(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return special.gammainc(self.shape, self._in_scales(z, eta))

    def survival(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return special.gammaincc(self.shape, self._in_scales(z, eta))

    def draw(self, eta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return random.gamma(self.shape, self.mean(eta) / self.shape)
