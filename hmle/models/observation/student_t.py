"""Noise with heavy tails."""

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from hmle.covariance import Parameter
from hmle.models.observation.base import ObservationModel, Terms
from hmle.models.transforms import Transform
from hmle.validation import RowNames

_NEIGHBOURS = 9


class StudentT(ObservationModel):
    """η plus √nugget times Student's t with `df` degrees of freedom.

    Its density is not log-concave, so W is the expected precision of its normal scale mixture.
    """

    name, has_noise = "student_t", True
    approximation = ", with the weights of its scale mixture"
    # A variance needs more than 2, and a single wild value would push it as low as it may go.
    df = Parameter(4.0, (2.5, 200.0), advice="The noise is as good as normal: try likelihood='gaussian'")

    @classmethod
    def check(cls, y: np.ndarray, side: np.ndarray, rows: RowNames) -> None:
        """Any value will do."""

    @classmethod
    def rough(cls, z: np.ndarray, side: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A value far from its neighbours gives way to their median."""
        near = np.median(z[KDTree(points).query(points, range(1, min(_NEIGHBOURS, len(z)) + 1))[1]], axis=1)
        gaps = np.abs(z - near)
        return np.where(gaps > (3 * np.quantile(gaps, 0.9) or np.inf), near, z), 0 * z

    def terms(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> Terms:
        df, errors, width = self.df, z - eta, self.df * self.noise
        weight = (df + 1) / (width + errors**2)
        density = (
            -special.betaln(df / 2, 0.5) - np.log(width) / 2 - (df + 1) / 2 * np.log1p(errors**2 / width)
        )
        return Terms(density, weight * errors, weight * (width - errors**2) / (width + errors**2), weight)

    def response(self, z: np.ndarray, side: np.ndarray) -> Transform | None:
        return None

    def mean_and_variance(self, eta: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return eta, np.full(eta.shape, self.nugget * self.df / (self.df - 2) if self.df > 2 else np.inf)

    def cdf(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return special.stdtr(self.df, (z - eta) / np.sqrt(self.nugget))

    def draw(self, eta: np.ndarray, side: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return eta + np.sqrt(self.nugget) * random.standard_t(self.df, eta.shape)
