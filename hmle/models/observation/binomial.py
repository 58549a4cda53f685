"""Presences, and successes among trials."""

import numpy as np
from scipy import special

from hmle.errors import InputError
from hmle.models.observation.base import Density
from hmle.models.observation.counts import Counts
from hmle.models.observation.links import LogitLink
from hmle.validation import RowNames

_LONGEST_STEP = 20  # in η


class Binomial(LogitLink, Counts):
    """The successes among some trials, each with the probability 1/(1 + exp(−η))."""

    name = "binomial"
    effort_keyword = "trials"

    @classmethod
    def check_effort(cls, effort: np.ndarray, rows: RowNames) -> None:
        super().check_effort(effort, rows)
        if (wrong := effort != np.round(effort)).any():
            raise InputError(
                f"trials must be whole numbers, but is {effort[wrong][0]:g} in {rows(wrong.argmax())}"
            )

    @classmethod
    def check(cls, y: np.ndarray, effort: np.ndarray, rows: RowNames) -> None:
        super().check(y, effort, rows)
        if (wrong := y > effort).any():
            row = wrong.argmax()
            raise InputError(
                f"{rows(row)} has {y[row]:g} successes, which is more than its trials ({effort[row]:g}); "
                "give trials="
            )
        if (y == effort).all():
            raise InputError(
                "the values are all alike: every trial is a success, so there is no variation to model"
            )

    @classmethod
    def ends(cls, z: np.ndarray, side: np.ndarray, effort: np.ndarray) -> dict[str, np.ndarray]:
        return super().ends(z, side, effort) | {"successes in every trial": (z == effort) | (side > 0)}

    @classmethod
    def has_nugget(cls, effort: np.ndarray) -> bool:
        return bool((effort > 1).any())

    @classmethod
    def caution(cls, effort: np.ndarray, dispersion_share: float) -> str:
        return (
            "" if cls.has_nugget(effort) else "With single trials, it tends to make the variance too small."
        )

    @classmethod
    def rough(cls, z: np.ndarray, effort: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One Newton step, from the overall share for a single trial and towards a row's own for many."""
        share = (z * (1 - 1 / effort) + 2 * z.sum() / effort.sum()) / (effort + 1)
        weight = effort * share * (1 - share)
        step = np.clip((z - effort * share) / weight, -_LONGEST_STEP, _LONGEST_STEP)
        return special.logit(share) + step, 1 / weight

    def density(self, z: np.ndarray, eta: np.ndarray) -> Density:
        failures = self.effort - z
        ways = -special.betaln(z + 1, failures + 1) - np.log(self.effort + 1)
        log = ways + z * special.log_expit(eta) + failures * special.log_expit(-eta)
        mean, variance = self.mean_and_variance(eta)
        return Density(log, z - mean, variance, variance)

    def mean_and_variance(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta)
        return mean, mean * special.expit(-eta)

    def cdf(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        count = np.clip(np.floor(z), 0, self.effort - 1)
        inside = special.betainc(self.effort - count, count + 1, special.expit(-eta))
        return np.where(z >= self.effort, 1, inside * (z >= 0))

    def survival(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self.cdf(self.effort - np.floor(z) - 1, -eta)  # of the failures

    def draw(self, eta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return random.binomial(self.effort.astype(int), special.expit(eta)).astype(float)
