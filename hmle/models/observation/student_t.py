"""Noise with heavy tails."""

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from hmle.covariance import Parameter
from hmle.models.observation.base import Density
from hmle.models.observation.measurement import Measurement

_NEIGHBOURS = 9  # whose median a few wild values cannot move
_WILD = 3  # times the gap from that median which nine values in ten stay within


class StudentT(Measurement):
    """η plus √dispersion times Student's t with `df` degrees of freedom.

    Its density is not log-concave, so W is the expected precision of its normal scale mixture.
    """

    name = "student_t"
    is_log_concave = False
    approximation = ", with the weights of its scale mixture"
    # A variance needs more than 2, and a single wild value would push it as low as it may go.
    df = Parameter(4.0, (2.5, 200.0), advice="The noise is as good as normal: try likelihood='gaussian'")

    @classmethod
    def rough(cls, z: np.ndarray, effort: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A value far from its neighbours gives way to their median."""
        ranks = range(1, min(_NEIGHBOURS, len(z)) + 1)
        neighbours = KDTree(points).query(points, ranks)[1]
        medians = np.median(z[neighbours], axis=1)
        gaps = np.abs(z - medians)
        limit = _WILD * np.quantile(gaps, 0.9) or np.inf
        return np.where(gaps > limit, medians, z), np.zeros(len(z))

    def density(self, z: np.ndarray, eta: np.ndarray) -> Density:
        errors = z - eta
        spread = self.df * self.noise
        weight = (self.df + 1) / (spread + errors**2)
        height = -special.betaln(self.df / 2, 0.5) - np.log(spread) / 2
        log = height - (self.df + 1) / 2 * np.log1p(errors**2 / spread)
        return Density(log, weight * errors, weight * (spread - errors**2) / (spread + errors**2), weight)

    def censored_density(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> Density:
        beyond = side * (eta - z) / self.width
        log = np.log(self.unit_cdf(beyond))
        edge = self.density(z, eta)
        slope = side * np.exp(edge.log - log)
        curvature = slope * (slope - edge.slope)
        # Its tails are concave only to the power −1/df. Twice that term gives the mixture's weight far out.
        return Density(log, slope, curvature, curvature + 2 * slope**2 / self.df)

    @property
    def unit_variance(self) -> float:
        return self.df / (self.df - 2) if self.df > 2 else np.inf

    def unit_cdf(self, errors: np.ndarray) -> np.ndarray:
        return special.stdtr(self.df, errors)

    def unit_draws(self, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        return random.standard_t(self.df, shape)

    def upper_moments(self, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        df = self.df
        log_height = -special.betaln(df / 2, 0.5) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(limit**2 / df)
        first = (df + limit**2) / (df - 1) * np.exp(log_height)
        return first, self.unit_variance * (self.unit_cdf(-limit) + (df - 1) / df * limit * first)
