"""Amounts that are often exactly 0, such as catches and rain."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import special

from hmle.covariance import Parameter
from hmle.models.observation.base import Density
from hmle.models.observation.continuous import Continuous, shape_for
from hmle.models.observation.links import LogLink
from hmle.validation import RowNames

_WINDOW = 7.0, 9.0  # times the root of the likeliest number of lumps, and so many more: 1e-11 lies beyond
_TERMS_PER_WIDTH = 2.5  # so many stand for all, as on any smooth bump
_MOST_LUMPS = 1e12  # beyond which the terms lose their digits
_REMEMBERED = 8  # series; each thread asks for the same one at every step of its quadrature


class Tweedie(LogLink, Continuous):
    """A Poisson number of gamma lumps.

    The mean is μ = exposure · exp(η); the variance, dispersion · μ^power.
    """

    name = "tweedie"
    has_zeros = True
    # Its unit is that of the values to a power, hence the wide limits.
    dispersion = Parameter(1.0, (1e-12, 1e12))
    # Below 1.1, the density has a spike at each number of lumps, which rounded values would seek.
    power = Parameter(
        1.5,
        (1.1, 1.99),
        domain=(1.001, 1.999),
        link="linear",
        advice="The values are as good as gamma: try likelihood='gamma'",
    )

    @classmethod
    def check(cls, y: np.ndarray, effort: np.ndarray, rows: RowNames) -> None:
        cls.refuse(y < 0, y, rows, "values of at least 0", "is negative")

    @classmethod
    def rough(cls, z: np.ndarray, effort: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A zero is taken for a small rate, of which it says little."""
        rates = z / effort
        small = np.quantile(rates[z > 0], 0.25) if (z > 0).any() else 1.0
        return np.log(rates + small), 1.0 * (z == 0)

    @classmethod
    def first_values(cls, z: np.ndarray, scatter: float) -> dict[str, float]:
        """Zeros hide some of the scatter, so their share adds to it."""
        relative_variance = 1 / shape_for(scatter) + 2 * np.mean(z == 0)
        return {"dispersion": float(relative_variance * z.mean() ** (2 - cls.power)), "power": cls.power}

    def _lumps(self, z: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their mean number, and z in units of their scale."""
        log_mean, power = eta + np.log(self.effort), self.power
        number = np.exp((2 - power) * log_mean) / (self.dispersion * (2 - power))
        with np.errstate(divide="ignore"):
            scaled = np.exp(np.log(np.maximum(z, 0)) + (1 - power) * log_mean)
        return number, scaled / (self.dispersion * (power - 1))

    def density(self, z: np.ndarray, eta: np.ndarray) -> Density:
        number, scaled = self._lumps(z, eta)
        series = _log_series(np.asarray(z, float).tobytes(), self.dispersion, self.power)
        up, down = self.power - 1, 2 - self.power
        curvature = up**2 * scaled + down**2 * number
        return Density(series - scaled - number, up * scaled - down * number, curvature, curvature)

    def sharpness(self, z: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(z, 0) ** (2 - self.power) / self.dispersion + 1)

    def mean_and_variance(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta)
        return mean, self.dispersion * mean**self.power

    def _tails(self, z: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At most z, and more. The terms of the one away from the mean lie where the density's do."""
        number, scaled = self._lumps(z, eta)
        shape, log_number = _lump_shape(self.power), np.log(np.maximum(number, 1e-300))
        is_high = scaled > shape * number
        far = np.where(is_high, 0.0, np.exp(-number))
        for rows, lumps, stride in _terms(z, self.dispersion, self.power):
            chance = np.exp(lumps * log_number[..., rows] - number[..., rows] - special.gammaln(lumps + 1))
            own, high = scaled[..., rows], is_high[..., rows]
            shapes = np.broadcast_to(lumps * shape, own.shape)
            tails = np.empty(own.shape)
            tails[high] = special.gammaincc(shapes[high], own[high])
            tails[~high] = special.gammainc(shapes[~high], own[~high])
            far[..., rows] += stride * chance * tails
        far = np.minimum(far, 1) * (z >= 0)
        near = np.where(z == 0, -np.expm1(-number), 1 - far)
        return np.where(is_high, near, far), np.where(is_high, far, near)

    def cdf(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self._tails(z, eta)[0]

    def survival(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self._tails(z, eta)[1]

    def draw(self, eta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        number, per_scale = self._lumps(np.ones(len(self.effort)), eta)
        return random.gamma(random.poisson(number) * _lump_shape(self.power)) / per_scale

    def quantile(self, level: float, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        found = np.zeros(len(mean))
        rows = self.predictive_cdf(found, mean, variance) < level
        found[rows] = Continuous.quantile(self[rows], level, mean[rows], variance[rows])
        return found

    def normal_scores(
        self, z: np.ndarray, side: np.ndarray, mean: np.ndarray, variance: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        return super().normal_scores(z, np.where(z == 0, -1, side), mean, variance, shares)


def _lump_shape(power: float) -> float:
    return (2 - power) / (power - 1)


def _terms(z: np.ndarray, dispersion: float, power: float) -> Iterator[tuple[np.ndarray, ...]]:
    """The numbers of lumps that could make up each positive z: rows, a number for each, and their spacing."""
    rows = np.flatnonzero(z > 0)
    likeliest = np.minimum(z[rows] ** (2 - power) / (dispersion * (2 - power)), _MOST_LUMPS)
    reach = _WINDOW[0] * np.sqrt(likeliest) + _WINDOW[1]
    stride = np.maximum(np.sqrt(likeliest * (power - 1)) // _TERMS_PER_WIDTH, 1)
    lumps, last = np.maximum(np.floor(likeliest - reach), 1), likeliest + reach
    while rows.size:
        yield rows, lumps, stride
        lumps = lumps + stride
        if not (going := lumps <= last).all():
            rows, lumps, stride, last = (column[going] for column in (rows, lumps, stride, last))


@lru_cache(_REMEMBERED)
def _log_series(values: bytes, dispersion: float, power: float) -> np.ndarray:
    """The part of the log density that does not depend on the mean (Dunn and Smyth, 2005)."""
    z, shape = np.frombuffer(values), _lump_shape(power)
    log_z = np.log(np.where(z > 0, z, 1))
    per_lump = shape * (log_z - np.log(dispersion * (power - 1))) - np.log(dispersion * (2 - power))
    found = np.where(z == 0, 0.0, -np.inf)
    for rows, lumps, stride in _terms(z, dispersion, power):
        term = lumps * per_lump[rows] - special.gammaln(lumps + 1) - special.gammaln(lumps * shape)
        found[rows] = np.logaddexp(found[rows], term + np.log(stride))
    return found - log_z
