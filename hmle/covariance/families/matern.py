"""The Matérn family."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import digamma, gamma

from hmle.covariance.kernel import block, pack
from hmle.covariance.lookup import FIRST_OCTAVE
from hmle.covariance.mixture import correlation_table, reweighted_table
from hmle.covariance.parameter import Parameter
from hmle.covariance.structure import Structure, as_length

Length = float | tuple[float, ...]
_SMOOTHEST = "The field is as smooth as a squared exponential: try covariance='squared-exponential'"


class Matern(Structure):
    """Matérn's family: C(h) = variance · 2^(1−ν)/Γ(ν) · (h/ℓ)^ν K_ν(h/ℓ).

    There is no √(2ν) in the argument, as in geoR and ExaGeoStat. At ν = ½ it is the exponential covariance.

    Parameters
    ----------
    variance, length_scale, nugget, angle, ratio
        As for every `Structure`.
    nu : float
        The smoothness ν, from 0.01 to 100. It comes third, after `length_scale`.

    Examples
    --------
    >>> round(float(Matern(variance=2.0, length_scale=3.0, nu=0.5)(3.0)), 6)  # 2/e
    0.735759
    """

    nu = Parameter(1.5, (0.05, 20.0), domain=(0.01, 100.0), starts=(0.5, 2.0), advice=_SMOOTHEST)
    lengths = (*Structure.lengths, "rho")
    kinked = False

    def correlation(self, r: np.ndarray) -> np.ndarray:
        flat, nu = np.ravel(r), self.nu
        values = block(self.unit.kernel(1), np.zeros((3, 1)), pack(flat[:, None]))[0]
        if nu <= 0.5:  # only a rough field loses any correlation before the table begins
            tiny = flat < 2.0 ** (FIRST_OCTAVE // 2)
            values[tiny] -= gamma(1 - nu) / gamma(1 + nu) * (flat[tiny] / 2) ** (2 * nu)
        return values.reshape(np.shape(r))

    def unit_density(self, k: np.ndarray, d: int) -> np.ndarray:
        power = self.nu + d / 2
        return math.exp(math.lgamma(power) - math.lgamma(self.nu)) / math.pi ** (d / 2) * (1 + k**2) ** -power

    def table(self) -> np.ndarray:
        return correlation_table(self.nu)

    def slope_table(self, key: str) -> np.ndarray:
        return _slope_table(key, self.nu)

    def smooth_table(self, cut: float) -> np.ndarray:
        table = reweighted_table(self.nu, lambda g: g > cut)
        table[0, 0] = table[1, 0]
        return table

    @property
    def decay(self) -> float:
        return math.sqrt(2 * self.nu)

    @property
    def microergodic_power(self) -> float:
        return 2 * self.nu

    @property
    def sklearn_length_scale(self) -> Any:
        """√(2ν)·ℓ, the length in scikit-learn and GPBoost."""
        return as_length(np.multiply(self.length_scale, self.decay))

    @property
    def rho(self) -> Any:
        """2√ν·ℓ/π, the range of Simons et al."""
        return as_length(np.multiply(self.length_scale, 2 * math.sqrt(self.nu) / math.pi))

    @classmethod
    def from_sklearn(
        cls, variance: float = 1.0, length_scale: Length = 1.0, nu: float = 1.5, **others: float
    ) -> "Matern":
        """Convert from the convention of scikit-learn and GPBoost.

        Parameters
        ----------
        variance, nu, **others
            As for `Matern`.
        length_scale : float or sequence of float
            Their length, which is √(2ν)·ℓ.

        Returns
        -------
        Matern

        Examples
        --------
        >>> Matern.from_sklearn(length_scale=3.0, nu=2.0).length_scale
        1.5
        """
        unit = cls(variance, 1.0, nu, **others)
        return unit.replace(length_scale=np.divide(length_scale, unit.sklearn_length_scale))

    @classmethod
    def from_rho(cls, variance: float = 1.0, rho: Length = 1.0, nu: float = 1.5, **others: float) -> "Matern":
        """Convert from the convention of Simons et al. (2025).

        Parameters
        ----------
        variance, nu, **others
            As for `Matern`.
        rho : float or sequence of float
            Their range, which is 2√ν·ℓ/π.

        Returns
        -------
        Matern

        Examples
        --------
        >>> round(Matern.from_rho(rho=2.0, nu=1.0).length_scale, 4)
        3.1416
        """
        unit = cls(variance, 1.0, nu, **others)
        return unit.replace(length_scale=np.divide(as_length(rho, "rho"), unit.rho))


@lru_cache(maxsize=8)
def _slope_table(key: str, nu: float) -> np.ndarray:
    return reweighted_table(nu, lambda g: nu * (np.log(g) - digamma(nu)) if key == "nu" else 2 * (g - nu))
