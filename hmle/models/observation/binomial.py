"""Presences, and successes among trials."""

from functools import partial

import numpy as np
from scipy import special

from hmle.errors import InputError
from hmle.models.observation.base import ObservationModel, Terms
from hmle.models.observation.links import MeanCurve, blurred
from hmle.models.transforms import Transform
from hmle.validation import RowNames


class Binomial(ObservationModel):
    """The successes among some trials, each with the probability 1/(1 + exp(−η))."""

    name, side = "binomial", "trials"

    @classmethod
    def check(cls, y: np.ndarray, side: np.ndarray, rows: RowNames) -> None:
        super().check(y, side, rows)
        if (wrong := y > side).any():
            row = wrong.argmax()
            raise InputError(
                f"{rows(row)} has {y[row]:g} successes, which is more than its trials ({side[row]:g}); give "
                "trials="
            )
        if (y == side).all():
            raise InputError(
                "the values are all alike: every trial is a success, so there is no variation to model"
            )

    @classmethod
    def check_side(cls, side: np.ndarray, rows: RowNames) -> None:
        super().check_side(side, rows)
        if (wrong := side != np.round(side)).any():
            raise InputError(
                f"trials must be whole numbers, but is {side[wrong][0]:g} in {rows(wrong.argmax())}"
            )

    @classmethod
    def has_nugget(cls, side: np.ndarray) -> bool:
        return bool((side > 1).any())

    @classmethod
    def caution(cls, y: np.ndarray, side: np.ndarray, nugget_share: float) -> str:
        return "With single trials, it tends to make the variance too small." * (not cls.has_nugget(side))

    @classmethod
    def rough(cls, z: np.ndarray, side: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # One Newton step, from the overall share for a single trial and towards a row's own for many.
        share = (z * (1 - 1 / side) + 2 * z.sum() / side.sum()) / (side + 1)
        weight = side * share * (1 - share)
        return special.logit(share) + np.clip((z - side * share) / weight, -20, 20), 1 / weight

    def terms(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> Terms:
        ways, chance = -special.betaln(z + 1, side - z + 1) - np.log(side + 1), special.expit(eta)
        density = ways + z * special.log_expit(eta) + (side - z) * special.log_expit(-eta)
        curvature = side * chance * special.expit(-eta)
        return Terms(density, z - side * chance, curvature, curvature)

    def response(self, z: np.ndarray, side: np.ndarray) -> Transform:
        return MeanCurve.of(partial(blurred, special.expit, self.nugget))

    def mean_and_variance(self, eta: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return side * special.expit(eta), side * special.expit(eta) * special.expit(-eta)

    def cdf(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> np.ndarray:
        count = np.clip(np.floor(z), 0, side - 1)
        return np.where(
            z >= side, 1, special.betainc(side - count, count + 1, special.expit(-eta)) * (z >= 0)
        )

    def draw(self, eta: np.ndarray, side: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return 1.0 * random.binomial(side.astype(int), special.expit(eta))
