"""What the models of amounts and shares have in common."""

from abc import abstractmethod

import numpy as np
from scipy import special

from hmle.models.observation.base import ObservationModel
from hmle.optimize.roots import rising_root

_FARTHEST = 700.0  # on the scale of the link, where exp is about to overflow
_LEAST_SCATTER = 0.01  # with less the likelihood may be flat, and a search could not leave it


class Continuous(ObservationModel):
    """Values that fill a range, behind a link, with a parameter of their own for their spread."""

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The inverse of the link, times the effort."""

    @classmethod
    def has_nugget(cls, effort: np.ndarray) -> bool:
        return False

    def quantile(self, level: float, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """It is sought on the scale of the link, as it may lie many powers of ten from the mean."""

        def excess(linked: np.ndarray, rows: np.ndarray) -> np.ndarray:
            model = self[rows]
            z = model.mean(np.clip(linked, -_FARTHEST, _FARTHEST))
            shares = model.predictive_cdf(z, mean[rows], variance[rows])
            shares = np.where(np.abs(linked) > _FARTHEST, linked > 0, shares)
            return special.ndtri(np.clip(shares, 1e-300, 1 - 1e-16)) - special.ndtri(level)

        spread = 1 + np.sqrt(variance)
        return self.mean(rising_root(excess, mean - spread, mean + spread, 0.0))


def shape_for(scatter: float) -> float:
    """About the shape of a gamma variable whose logarithm has this variance."""
    variance = max(scatter, _LEAST_SCATTER)
    return float((1 + np.sqrt(1 + 2 * variance)) / (2 * variance))
