"""Tukey's g-and-h transform."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from hmle.covariance import Parameter
from hmle.models.transforms.base import NODES, WEIGHTS, Transform

_ANY = (-np.inf, np.inf)


class Tukey(Transform):
    """Tukey's g-and-h map, y = ξ + ω · (exp(gz) − 1)/g · exp(hz²/2), with h > 0."""

    name, scale = "tukey", "omega"

    xi = Parameter(0.0, (-20.0, 20.0), domain=_ANY, link="linear", unit="level")
    omega = Parameter(1.0, (1e-6, 1e6), unit="width")
    g = Parameter(0.0, (-10.0, 10.0), domain=_ANY, link="linear")
    h = Parameter(0.05, (1e-8, 100.0), domain=(1e-8, np.inf), link="linear")

    def rescaled(self, factor: float) -> "Tukey":
        return Tukey(self.xi, self.omega * factor, self.g * factor, self.h * factor**2)

    def forward(self, z: ArrayLike) -> np.ndarray:
        z = np.asarray(z, float)
        return self.xi + self.omega * z * exprel(self.g * z) * np.exp(self.h * z**2 / 2)

    def inverse(self, y: ArrayLike) -> np.ndarray:
        standard = (np.asarray(y, float) - self.xi) / self.omega
        sign, size = np.sign(standard), np.maximum(np.abs(standard), 1e-300)
        # Newton's method on log |y| against log |z|, kept inside a bracket.
        target, s = np.log(size), np.log(np.arcsinh(size))
        low, high = s - 40, s + 40
        for _ in range(100):
            z = sign * np.exp(s)
            skew, tail = self.g * z, self.h * z**2
            miss = s + _log_exprel(skew) + tail / 2 - target
            low, high = np.where(miss < 0, s, low), np.where(miss > 0, s, high)
            step = np.clip(miss / (1 / exprel(-skew) + tail + 1e-300), -1, 1)
            if not (np.abs(step) > 1e-9).any():
                return sign * np.exp(s - step)
            inside = (np.abs(step) <= 1e-9) | ((low < s - step) & (s - step < high))
            s = np.where(inside, s - step, (low + high) / 2)
        return sign * np.exp(s)

    def log_slope(self, z: np.ndarray) -> np.ndarray:
        skew, tail = self.g * z, self.h * z**2
        return np.log(self.omega) + tail / 2 + _log_exprel(skew) + np.log(1 / exprel(-skew) + tail)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean is NaN where h·variance ≥ 1, and the variance infinite where h·variance ≥ ½."""
        mass, centre, spread = _tilt(mean, variance, self.h)
        shift = centre + self.g * spread / 2
        first = mass * shift * exprel(self.g * shift)
        mass, centre, spread = _tilt(mean, variance, 2 * self.h)
        second = np.zeros_like(first)
        with np.errstate(over="ignore", invalid="ignore"):
            for node, weight in zip(NODES, WEIGHTS, strict=True):
                z = centre + np.sqrt(spread) * node
                second += weight * (z * exprel(self.g * z) - first * np.exp(-self.h * z**2 / 2)) ** 2
            second = np.where(np.isnan(mass), np.inf, mass * second)
        return self.xi + self.omega * first, self.omega**2 * second


def _log_exprel(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0) + np.log(exprel(-np.abs(x)))


def _tilt(mean: np.ndarray, variance: np.ndarray, h: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mass, mean and variance of a normal density times exp(hz²/2); NaN if it has no finite mass."""
    room = np.where(h * variance < 1, 1 - h * variance, np.nan)
    with np.errstate(over="ignore"):
        return np.exp(h * mean**2 / (2 * room)) / np.sqrt(room), mean / room, variance / room
