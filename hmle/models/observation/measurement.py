"""What the models of η plus noise share."""

from abc import abstractmethod
from copy import copy
from typing import Self

import numpy as np

from hmle.models.observation.base import ObservationModel
from hmle.models.observation.links import MeanCurve, blurred
from hmle.models.transforms import Transform
from hmle.validation import RowNames


class Measurement(ObservationModel):
    """η plus √dispersion times a symmetric noise.

    Where values stop at 0, as rain does, predictions are cut off there too. Any other limit is taken for that
    of an instrument, and it is the hidden value that is predicted.
    """

    has_noise = True
    floor = -np.inf

    @abstractmethod
    def unit_cdf(self, errors: np.ndarray) -> np.ndarray:
        """The noise's distribution function."""

    @abstractmethod
    def unit_draws(self, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        """Of the noise."""

    @abstractmethod
    def upper_moments(self, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The integrals of the noise and of its square, over the density above a limit."""

    @property
    @abstractmethod
    def unit_variance(self) -> float:
        """The noise's."""

    @classmethod
    def check(cls, y: np.ndarray, effort: np.ndarray, rows: RowNames) -> None:
        """Any value will do."""

    def stopping_at_zero(self) -> Self:
        other = copy(self)
        other.floor = 0.0
        return other

    @property
    def width(self) -> np.ndarray:
        return np.sqrt(self.noise)

    def cdf(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self.unit_cdf((z - eta) / self.width) * (z >= self.floor)

    def survival(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return np.where(z >= self.floor, self.unit_cdf((eta - z) / self.width), 1.0)

    def mean_and_variance(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.floor:
            return eta, np.broadcast_to(self.unit_variance * self.noise, eta.shape)
        return self._above_zero(eta, self.width)

    def _above_zero(self, centre: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the larger of 0 and centre + scale · noise."""
        share = self.unit_cdf(centre / scale)
        first, second = self.upper_moments(-centre / scale)
        mean = np.maximum(centre * share + scale * first, 0)
        square = centre**2 * share + 2 * centre * scale * first + scale**2 * second
        return mean, np.maximum(square - mean**2, 0)

    def draw(self, eta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        if not self.noise.any():
            return eta
        return np.maximum(eta + self.width * self.unit_draws(eta.shape, random), self.floor)

    def mean_curve(self, nugget: np.ndarray) -> Transform | None:
        if self.floor:
            return None
        in_eta = np.maximum(nugget - self.noise, 0)
        return MeanCurve.of(lambda field: self._mean_given_field(field, in_eta))

    def _mean_given_field(self, field: np.ndarray, in_eta: np.ndarray) -> np.ndarray:
        return blurred(lambda eta: self.mean_and_variance(eta)[0], in_eta, field)

    def quantile(self, level: float, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        unlimited = copy(self)
        unlimited.floor = -np.inf
        return np.maximum(ObservationModel.quantile(unlimited, level, mean, variance), self.floor)

    def _bracket(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spread = np.sqrt(variance + self.noise)
        return mean - spread, mean + spread
