"""The spherical family."""

import numpy as np

from hmle.covariance.structure import Structure


class Spherical(Structure):
    """C(h) = variance · (1 − 1.5r + 0.5r³) for r = h/ℓ < 1, and 0 beyond, plus a nugget on each observation.

    ℓ is the range of gstat and of GIS programs. The kink there rules out the hierarchical solver.

    Parameters
    ----------
    variance, nugget, angle, ratio
        As for every `Structure`.
    length_scale : float or sequence of float
        The range, at which the covariance reaches 0.

    Examples
    --------
    >>> Spherical(variance=2.0, length_scale=4.0)([2.0, 5.0])
    array([0.625, 0.   ])
    """

    microergodic_power = 1.0

    def correlation(self, r: np.ndarray) -> np.ndarray:
        r = np.minimum(r, 1)
        return (1 - r) ** 2 * (1 + r / 2)
