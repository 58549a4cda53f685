"""The Matérn correlation as piecewise polynomials in s = (h/ℓ)².

The correlation is a mixture of Gaussians: the mean of exp(−s/4G) over G ~ Gamma(ν). The trapezoid rule in
log G converges geometrically and has only positive terms, so it is good to rounding for every ν. Its nodes
are spaced evenly in each octave, like the table's segments, so one set of polynomials serves all octaves
and all ν; only the weights change. Other weights give its derivatives, and its smooth part.
"""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev
from scipy.special import binom, factorial

from hmle.covariance.lookup import FIRST_OCTAVE, NEGLIGIBLE, SEGMENTS, TERMS
from hmle.runtime.threads import serial_blas

NODES = 16  # per octave of G; enough for ν = 100
# Octaves of the rate s/4G over which exp(−rate) is neither 1 nor 0.
_SLOWEST, FASTEST = -60, 7
LAST_OCTAVE = 16
_RATES = np.exp2(np.arange(FASTEST * NODES, _SLOWEST * NODES, -1) / NODES)
# Below a rate of 2⁻⁷, a Taylor series of the table's degree is exact to rounding.
_FAST_RATES, _POWERS = (FASTEST + 7) * NODES, np.arange(TERMS)


@cache
def _gaussian_polynomials() -> tuple[np.ndarray, np.ndarray]:
    """Polynomials for exp(−rate·u), and for that minus 1, on each segment of 1 ≤ u < 2.

    There is a row for each fast rate, and then one for each power of the slow ones, as `_by_octave` has them.
    """
    rates = _RATES[:_FAST_RATES]
    half_width = 0.5 / SEGMENTS
    middles = 1 + half_width * np.arange(1, 2 * SEGMENTS, 2)
    exponents = -np.outer(rates, middles)
    # Taylor series, economised to the table's degree.
    powers = np.arange(1, 30)
    economise = np.zeros((len(powers), TERMS))
    for row, power in zip(economise, powers, strict=True):
        kept = chebyshev.cheb2poly(chebyshev.poly2cheb([0] * int(power) + [1])[:TERMS])
        row[: len(kept)] = kept / half_width ** np.arange(len(kept))
    variation = ((-half_width * rates[:, None]) ** powers / factorial(powers)) @ economise
    plain = np.exp(exponents)[:, :, None] * variation[:, None, :]
    less_one = plain.copy()
    plain[:, :, 0] += np.exp(exponents)
    less_one[:, :, 0] += np.expm1(exponents)
    series = _series_polynomials(middles)
    plain = np.concatenate([plain, series])
    series[0] = 0
    less_one = np.concatenate([less_one, series])
    return plain.reshape(len(plain), -1), less_one.reshape(len(plain), -1)


def _series_polynomials(middles: np.ndarray) -> np.ndarray:
    """(−u)ᵏ/k! about each segment's middle, for each of the powers."""
    k, j = _POWERS[:, None, None], np.arange(TERMS)
    return (-1.0) ** k / factorial(k) * binom(k, j) * middles[:, None] ** (k - j)


@cache
def _slow_powers() -> np.ndarray:
    return _RATES[_FAST_RATES:, None] ** _POWERS


def _by_octave(weights: np.ndarray) -> np.ndarray:
    """A row for each octave of s: the weights of the fast rates, then the moments of the slow ones."""
    windows = sliding_window_view(weights, len(_RATES))[::NODES][: LAST_OCTAVE - FIRST_OCTAVE]
    moments = np.ascontiguousarray(windows[:, _FAST_RATES:]) @ _slow_powers()
    return np.hstack([windows[:, :_FAST_RATES], moments])


def mixture_weights(nu: float) -> tuple[np.ndarray, np.ndarray]:
    """The quadrature weights at each node of G, and the sum of all weights before each."""
    nodes = np.arange((FIRST_OCTAVE - 2 - FASTEST) * NODES, (LAST_OCTAVE - 2 - _SLOWEST) * NODES)
    u = (nodes / NODES - np.log2(nu)) * np.log(2)
    exponent = nu * (u - np.expm1(u))
    weights = np.exp(exponent, where=exponent > -300, out=np.zeros_like(u))
    geometric_tail = weights[0] / np.expm1(nu * np.log(2) / NODES)
    total = weights.sum() + geometric_tail
    before = geometric_tail + np.concatenate([[0], np.cumsum(weights[:-1], dtype=np.longdouble)])
    return weights / total, (before / total).astype(float)


@lru_cache(maxsize=32)
def correlation_table(nu: float) -> np.ndarray:
    """One row of coefficients per segment, between a row for s = 0 and one for s = ∞."""
    weights, before = mixture_weights(nu)
    octaves = np.arange(FIRST_OCTAVE, LAST_OCTAVE)
    # Near zero it is the distance from 1 that must be accurate.
    near = np.count_nonzero(2.0**octaves < nu)
    with serial_blas():
        plain, less_one = _gaussian_polynomials()
        windows = _by_octave(weights)
        body = np.vstack([windows[:near] @ less_one, windows[near:] @ plain]).reshape(-1, SEGMENTS, TERMS)
    body[:near, :, 0] = 1 + (body[:near, :, 0] - before[: near * NODES : NODES, None])
    body[body[:, :, 0] < NEGLIGIBLE] = 0
    table = np.vstack([np.eye(1, TERMS), body.reshape(-1, TERMS), np.zeros(TERMS)])
    table.flags.writeable = False
    return table


def reweighted_table(nu: float, factor: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The table of the mean of factor(G) · exp(−s/4G), without its value at s = 0."""
    weights = mixture_weights(nu)[0]
    weights = weights * factor(np.exp2(FIRST_OCTAVE - 2 - FASTEST + np.arange(len(weights)) / NODES))
    # Gaussians past a window are still 1 in its octave.
    beyond = np.append(np.cumsum(weights[::-1])[::-1], np.zeros(NODES))[len(_RATES) :: NODES]
    body = (_by_octave(weights) @ _gaussian_polynomials()[0]).reshape(-1, SEGMENTS, TERMS)
    body[:, :, 0] += beyond[: len(body), None]
    body[np.abs(body[:, :, 0]) < NEGLIGIBLE] = 0
    return np.vstack([np.zeros(TERMS), body.reshape(-1, TERMS), np.zeros(TERMS)])
