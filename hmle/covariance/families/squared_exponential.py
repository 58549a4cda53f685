"""The squared-exponential family."""

import numpy as np

from hmle.covariance.structure import Structure


class SquaredExponential(Structure):
    """C(h) = variance · exp(−h²/(2ℓ²)), plus a nugget on each observation.

    It is the limit of the Matérn as ν grows. Without a nugget its matrices are soon singular.

    Parameters
    ----------
    variance, length_scale, nugget, angle, ratio
        As for every `Structure`.

    Examples
    --------
    >>> round(SquaredExponential(length_scale=10.0).practical_range, 2)
    24.48
    """

    def correlation(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-np.square(r) / 2)

    def unit_density(self, k: np.ndarray, d: int) -> np.ndarray:
        return self.correlation(k) / (2 * np.pi) ** (d / 2)

    def smooth_table(self, cut: float) -> np.ndarray:
        return self.table() * (cut < 0.5)
