"""Shares that are not counts of trials, such as cover."""

import numpy as np
from scipy import special

from hmle.covariance import Parameter
from hmle.models.observation.base import Density
from hmle.models.observation.continuous import Continuous, shape_for
from hmle.models.observation.links import LogitLink
from hmle.validation import RowNames

_TINIEST = 1e-300  # a shape of 0 has no distribution


class Beta(LogitLink, Continuous):
    """A share with the mean μ = 1/(1 + exp(−η)), and the variance μ(1 − μ)/(1 + precision).

    Far from a value, its density is not quite log-concave. So Laplace's W is the expected information.
    """

    name = "beta"
    approximation = ", with the expected information"
    precision = Parameter(10.0, (0.01, 1e6))

    @classmethod
    def check(cls, y: np.ndarray, effort: np.ndarray, rows: RowNames) -> None:
        wanted = "values between 0 and 1"
        cls.refuse((y < 0) | (y > 1), y, rows, wanted, "is not. Divide percentages by 100")
        cure = "is at an end. Give the least share that would be seen, such as 0.005, with censored="
        cls.refuse((y == 0) | (y == 1), y, rows, wanted, cure)

    @classmethod
    def rough(cls, z: np.ndarray, effort: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return special.logit(z), np.zeros(len(z))

    @classmethod
    def first_values(cls, z: np.ndarray, scatter: float) -> dict[str, float]:
        """The logit of a share is the difference of the logarithms of two gamma variables."""
        mean = float(z.mean())
        return {"precision": shape_for(scatter / 2) / (2 * mean * (1 - mean))}

    def _shapes(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, second = self.precision * special.expit(eta), self.precision * special.expit(-eta)
        return np.maximum(first, _TINIEST), np.maximum(second, _TINIEST)

    def density(self, z: np.ndarray, eta: np.ndarray) -> Density:
        """The gamma functions are taken one step up, where a shape near 0 does them no harm."""
        a, b = self._shapes(eta)
        is_inside = (z > 0) & (z < 1)
        z = np.where(is_inside, z, 0.5)
        log = (a - 1) * np.log(z) + (b - 1) * np.log1p(-z) - special.betaln(a, b)
        spread, lean = a * b / self.precision, (b - a) / self.precision
        slope = spread * (special.logit(z) - special.digamma(a + 1) + special.digamma(b + 1)) + lean
        expected = spread**2 * (special.zeta(2, a + 1) + special.zeta(2, b + 1)) + (1 + lean**2) / 2
        return Density(np.where(is_inside, log, -np.inf), slope, expected - lean * slope, expected)

    def sharpness(self, z: np.ndarray) -> np.ndarray:
        return np.sqrt(self.precision * np.maximum(z * (1 - z), 0) + 1)

    def mean_and_variance(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta)
        return mean, mean * special.expit(-eta) / (1 + self.precision)

    def cdf(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return special.betainc(*self._shapes(eta), np.clip(z, 0, 1))

    def survival(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self.cdf(1 - z, -eta)

    def draw(self, eta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return random.beta(*self._shapes(eta))
