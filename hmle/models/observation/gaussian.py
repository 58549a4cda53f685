"""Normal noise."""

import numpy as np
from scipy import special

from hmle.models.observation.base import Density
from hmle.models.observation.measurement import Measurement
from hmle.models.observation.tilting import Tilted

_LOG_ROOT = np.log(2 * np.pi) / 2
_CANCELLING = -1e3  # standard deviations on the wrong side of a limit, where the curvature has no digits left
_SMALL_DISPERSION = 0.01  # of the field's variance


class Gaussian(Measurement):
    """η plus normal noise. Where η is normal too, all has a closed form, even with no dispersion."""

    name = "gaussian"
    is_gaussian = True
    heavier = "student_t"
    unit_variance = 1.0

    @classmethod
    def caution(cls, effort: np.ndarray, dispersion_share: float) -> str:
        if dispersion_share < _SMALL_DISPERSION:
            return "With so small a nugget, it is poor near the limit."
        return ""

    @classmethod
    def rough(cls, z: np.ndarray, effort: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return z, np.zeros(len(z))

    def density(self, z: np.ndarray, eta: np.ndarray) -> Density:
        errors = (z - eta) / self.width
        curvature = np.broadcast_to(1 / self.noise, errors.shape)
        log = -(errors**2) / 2 - np.log(self.width) - _LOG_ROOT
        return Density(log, errors / self.width, curvature, curvature)

    def censored_density(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> Density:
        beyond = side * (eta - z) / self.width
        mills = np.sqrt(2 / np.pi) / special.erfcx(-beyond / np.sqrt(2))
        curvature = np.where(beyond < _CANCELLING, 1.0, mills * (mills + beyond)) / self.noise
        return Density(special.log_ndtr(beyond), side * mills / self.width, curvature, curvature)

    def unit_cdf(self, errors: np.ndarray) -> np.ndarray:
        return special.ndtr(errors)

    def unit_draws(self, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        return random.standard_normal(shape)

    def upper_moments(self, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        height = np.exp(-np.square(limit) / 2 - _LOG_ROOT)
        return height, special.ndtr(-limit) + limit * height

    def _mean_given_field(self, field: np.ndarray, in_eta: np.ndarray) -> np.ndarray:
        return self.moments(field, in_eta)[0]

    def tilted(
        self, z: np.ndarray, side: np.ndarray, mean: np.ndarray, variance: np.ndarray, guess: np.ndarray
    ) -> Tilted:
        total = variance + self.noise
        blurred = Gaussian({}, self.effort, total).any_density(z, side, mean)
        # The share of η's variance that is left, which is never less than after a measurement.
        left = np.maximum(1 - variance * blurred.curvature, self.noise / total)
        return Tilted(blurred.log, mean + variance * blurred.slope, blurred.slope, blurred.curvature / left)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = variance + self.noise
        return (mean, total) if self.floor else self._above_zero(mean, np.sqrt(total))

    def _scores(self, z: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Standard deviations above the mean. A value that is certain does not exceed itself."""
        total = variance + self.noise
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where((z == mean) & (total == 0), np.inf, (z - mean) / np.sqrt(total))

    def predictive_cdf(self, z: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return special.ndtr(self._scores(z, mean, variance)) * (z >= self.floor)

    def predictive_survival(self, z: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.where(z < self.floor, 1.0, special.ndtr(-self._scores(z, mean, variance)))

    def log_predictive(
        self, z: np.ndarray, side: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        scores = self._scores(z, mean, variance)
        with np.errstate(divide="ignore", invalid="ignore"):
            measured = -(scores**2) / 2 - np.log(variance + self.noise) / 2 - _LOG_ROOT
            return np.where(side, special.log_ndtr(-side * scores), measured)

    def quantile(self, level: float, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.maximum(mean + special.ndtri(level) * np.sqrt(variance + self.noise), self.floor)

    def normal_scores(
        self, z: np.ndarray, side: np.ndarray, mean: np.ndarray, variance: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        drawn = super().normal_scores(z, side, mean, variance, shares)
        return np.where(side, drawn, self._scores(z, mean, variance))
