"""The exact likelihood of an exponential covariance on a line, at any size."""

import math

import numpy as np


def kalman_log_likelihood(x, y, cov):
    assert cov.nu == 0.5
    order = np.argsort(x)
    steps = np.diff(x[order], prepend=-np.inf) / cov.length_scale
    total = mean = variance = 0.0
    for step, value in zip(steps.tolist(), y[order].tolist(), strict=True):
        mean *= math.exp(-step)
        variance = variance * math.exp(-2 * step) - cov.variance * math.expm1(-2 * step)
        spread = variance + cov.nugget
        total -= 0.5 * (math.log(2 * math.pi * spread) + (value - mean) ** 2 / spread)
        mean += variance / spread * (value - mean)
        variance *= cov.nugget / spread
    return total
