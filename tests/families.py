"""Covariance families as a user would write them, outside the package."""

import numpy as np

import hmle


class Cauchy(hmle.Structure):
    name = "my-cauchy"  # the example in the docs, run in the same process, takes "cauchy"
    alpha = hmle.Parameter(1.0, limits=(0.05, 20.0), starts=(0.5, 2.0))

    def correlation(self, r):
        return (1 + r**2) ** -self.alpha


class Wendland(hmle.Structure):
    """It ends at r = 1, but so smoothly that no polynomial sees the kink."""

    def correlation(self, r):
        return np.maximum(1 - r, 0) ** 8 * (1 + 8 * r + 25 * r**2 + 32 * r**3)


class DampedWave(hmle.Structure):
    def correlation(self, r):
        return np.exp(-r) * np.cos(r / 2)
