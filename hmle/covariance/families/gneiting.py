"""Gneiting's non-separable covariance of space and time."""

import dataclasses

import numpy as np

from hmle.covariance.families.matern import Matern
from hmle.covariance.parameter import Parameter
from hmle.covariance.structure import Structure
from hmle.errors import InputError


class Gneiting(Structure):
    """The non-separable covariance of space and time of Gneiting (2002).

    At a distance h and a time lag t ≥ 0, it is variance/ψ · M_ν(h/(ℓ·ψ^(β/2))), with
    ψ = 1 + (t/time_scale)^(2α).

    M_ν is the Matérn correlation. As time passes, the covariance fades and its range grows.

    Parameters
    ----------
    variance, length_scale, nu
        As for a `Matern`, which it is at a time lag of 0.
    time_scale : float
        The lag at which the covariance at one place has halved.
    alpha : float
        The smoothness in time, with 0 < α ≤ 1; 0.05 is the least that can be computed.
    beta : float
        How fast the range grows, from 0 (separable) to 1; to 2/3 in three dimensions and on the sphere.
    nugget, angle, ratio
        As for every `Structure`.

    Examples
    --------
    >>> Gneiting(2.0, 1.0, 0.5, time_scale=3.0, alpha=0.5, beta=0.5).at_lags([[0.0, 0.0, 3.0]])
    array([1.])
    """

    nu = dataclasses.replace(Matern.parameters["nu"], advice="")
    time_scale = dataclasses.replace(Matern.parameters["time_scale"], default=1.0)
    alpha = Parameter(0.5, (0.05, 1.0), domain=(0.05, 1.0))
    beta = Parameter(0.5, (0.0, 1.0), domain=(0.0, 1.0), link="linear")
    kinked = False
    warps = True

    @classmethod
    def declared(cls, key: str, d: int) -> Parameter:
        if key != "beta":
            return super().declared(key, d)
        return dataclasses.replace(
            cls.parameters[key], limits=(0.0, _most_beta(d)), domain=(0.0, _most_beta(d))
        )

    @property
    def spatial(self) -> Structure:
        part = Matern(
            self.variance,
            self.length_scale,
            self.nu,
            self.nugget,
            self.angle,
            self.ratio,
            rotation=self.rotation,
        )
        return part._on_tangent_plane() if self._tangent else part

    def correlation(self, r: np.ndarray) -> np.ndarray:
        return self.spatial.correlation(r)

    def damping(self, r: np.ndarray) -> np.ndarray:
        return 1 / (1 + r ** (2 * self.alpha))

    def stretching(self, r: np.ndarray) -> np.ndarray:
        return self.damping(r) ** self.beta

    def scaling(self, d: int) -> np.ndarray:
        if self.beta > _most_beta(d - 1) + 1e-12:
            raise InputError(
                f"beta must lie between 0 and 2/3 in three dimensions and on the sphere, but is "
                f"{self.beta:g}: above that the covariance is not positive definite"
            )
        return super().scaling(d)

    def table(self) -> np.ndarray:
        return self.spatial.table()

    def slope_table(self, key: str) -> np.ndarray:
        return self.spatial.slope_table(key) if key in ("length_scale", "nu") else 0 * self.table()[:1]

    @property
    def decay(self) -> float:
        return self.spatial.decay


def _most_beta(d: int) -> float:
    return min(1.0, 2 / d)
