"""Gaussian values, of which some are known only to lie below or above a limit."""

from functools import partial

import numpy as np
from scipy import special

from hmle.errors import InputError
from hmle.models.observation.base import ObservationModel, Terms
from hmle.models.observation.links import MeanCurve
from hmle.models.transforms import Transform
from hmle.validation import RowNames

_LOG_ROOT = np.log(2 * np.pi) / 2


class Censored(ObservationModel):
    """The side is −1 for a value of at most z, +1 for one of at least z, and 0 for a measured one.

    Where values stop at 0, as rain does, the response is cut off there too. Any other limit is taken for that
    of an instrument, and the response is the value that it hides.
    """

    name, side, usual_side, has_noise = "gaussian", "censored", 0.0, True

    @classmethod
    def check(cls, y: np.ndarray, side: np.ndarray, rows: RowNames) -> None:
        if side.all():
            raise InputError(
                "all the values are censored, so nothing sets the field's scale; some must be measured"
            )

    @classmethod
    def check_side(cls, side: np.ndarray, rows: RowNames) -> None:
        if (wrong := ~np.isin(side, (-1, 0, 1))).any():
            raise InputError(
                f"censored must be -1 (at most y), 0 or +1 (at least y), but is {side[wrong][0]:g} in "
                f"{rows(wrong.argmax())}"
            )

    @classmethod
    def caution(cls, y: np.ndarray, side: np.ndarray, nugget_share: float) -> str:
        return "With so small a nugget, it is poor near the limit." * (nugget_share < 0.01)

    @classmethod
    def rough(cls, z: np.ndarray, side: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spread = z.std()
        return z + side * spread / 2, np.square(side * spread / 2)

    def terms(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> Terms:
        std = np.sqrt(self.noise)
        errors = (z - eta) / std
        beyond = -side * errors
        mills = np.sqrt(2 / np.pi) / special.erfcx(-beyond / np.sqrt(2))
        density = np.where(side, special.log_ndtr(beyond), -(errors**2) / 2 - np.log(std) - _LOG_ROOT)
        # Far on the wrong side, mills + beyond cancels.
        shrink = np.where(beyond < -1e3, 1.0, mills * (mills + beyond))
        curvature = np.where(side, shrink, 1.0) / self.noise
        return Terms(density, np.where(side, side * mills, errors) / std, curvature, curvature)

    def response(self, z: np.ndarray, side: np.ndarray) -> Transform | None:
        if self.transform is None and (side < 0).any() and not z[side < 0].any() and z.min() >= 0:
            self.floor = 0.0
            return MeanCurve.of(partial(_mean_above_zero, self.nugget))
        return self.transform

    def mean_and_variance(self, eta: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.moments(eta, 0 * eta, side)

    def moments(
        self, mean: np.ndarray, variance: np.ndarray, side: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        total = variance + self.nugget
        if self.floor:
            return (mean, total) if self.transform is None else self.transform.moments(mean, total)
        centre = _mean_above_zero(total, mean)
        return centre, np.maximum((mean - centre) * centre + total * special.ndtr(mean / np.sqrt(total)), 0)

    def cdf(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self.predictive_cdf(z, side, eta, 0 * eta)

    def predictive_cdf(
        self, z: np.ndarray, side: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        return special.ndtr((z - mean) / np.sqrt(variance + self.nugget)) * (z >= self.floor)

    def draw(self, eta: np.ndarray, side: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return np.maximum(eta + np.sqrt(self.nugget) * random.standard_normal(eta.shape), self.floor)


def _mean_above_zero(variance: np.ndarray | float, mean: np.ndarray) -> np.ndarray:
    std = np.sqrt(variance)
    return np.maximum(
        mean * special.ndtr(mean / std) + std * np.exp(-np.square(mean / std) / 2 - _LOG_ROOT), 0
    )
