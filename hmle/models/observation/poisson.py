"""Poisson counts."""

from functools import partial

import numpy as np
from scipy import special

from hmle.models.observation.base import ObservationModel, Terms
from hmle.models.observation.links import MeanCurve, log_normal_mean
from hmle.models.transforms import Transform


class Poisson(ObservationModel):
    """A count with the mean exposure · exp(η)."""

    name, side = "poisson", "exposure"

    @classmethod
    def rough(cls, z: np.ndarray, side: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # One Newton step: from each count, or for a small one from the overall rate.
        mean = np.where(z < 3, np.minimum(side * z.sum() / side.sum(), 1.5), z)
        return np.log(mean / side) + np.minimum(z / mean - 1, 20), 1 / mean

    def terms(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> Terms:
        mean = side * np.exp(eta)
        return Terms(z * (eta + np.log(side)) - mean - special.gammaln(z + 1), z - mean, mean, mean)

    def response(self, z: np.ndarray, side: np.ndarray) -> Transform:
        return MeanCurve.of(partial(log_normal_mean, self.nugget))

    def mean_and_variance(self, eta: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return side * np.exp(eta), side * np.exp(eta)

    def cdf(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return special.gammaincc(np.floor(np.maximum(z, 0)) + 1, side * np.exp(eta)) * (z >= 0)

    def draw(self, eta: np.ndarray, side: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return 1.0 * random.poisson(side * np.exp(eta))
