"""Spectral synthesis, and fractional Gaussian noise and Brownian motion."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from hmle.covariance import Covariance, Matern
from hmle.errors import InputError, warn
from hmle.geometry.grid import Lattice
from hmle.validation import as_count, as_finite, as_number, as_positive
from hmle.whittle.design import wrapped_offsets
from hmle.whittle.embedding import Circulant, draw_fields, periods_for
from hmle.whittle.likelihood import density as angular_density

Density = Callable[..., np.ndarray]


def matern_density(cov: Matern) -> Density:
    """The density of a Matérn covariance for `synthesize`, without its nugget.

    Parameters
    ----------
    cov : Matern

    Returns
    -------
    callable
        Of a frequency along each axis, in cycles per unit.

    Examples
    --------
    >>> round(float(matern_density(Matern(nu=0.5))(np.zeros(1))[0]), 6)
    2.0
    """

    def density(*f: np.ndarray) -> np.ndarray:
        return (2 * np.pi) ** len(f) * angular_density(cov, [2 * np.pi * part for part in f])

    return density


def exponential_density(variance: float = 1.0, length_scale: float = 1.0) -> Density:
    """The density of variance · exp(−h/length_scale) for `synthesize`.

    Parameters
    ----------
    variance, length_scale : float

    Returns
    -------
    callable
        Of a frequency along each axis, in cycles per unit.

    Examples
    --------
    >>> z = synthesize(256, exponential_density(1.0, 10.0), random_state=0)
    """
    return matern_density(Matern(variance, length_scale, 0.5))


def squared_exponential_density(variance: float = 1.0, length_scale: float = 1.0) -> Density:
    """The density of variance · exp(−(h/length_scale)²) for `synthesize`.

    Parameters
    ----------
    variance, length_scale : float

    Returns
    -------
    callable
        Of a frequency along each axis, in cycles per unit.

    Examples
    --------
    >>> round(float(squared_exponential_density()(np.zeros(1))[0]), 4)  # √π
    1.7725
    """
    variance, phi = as_positive(variance, "variance"), as_positive(length_scale, "length_scale")

    def density(*f: np.ndarray) -> np.ndarray:
        squares = sum((np.pi * phi * part) ** 2 for part in f)
        return variance * (phi * math.sqrt(np.pi)) ** len(f) * np.exp(-squares)

    return density


def synthesize(
    shape: int | Sequence[int],
    density: Density,
    spacing: ArrayLike = 1.0,
    random_state: Any = None,
    *,
    size: int | None = None,
    padding: float = 2.0,
    aliases: int = 0,
) -> np.ndarray:
    """Simulate a Gaussian field from any spectral density.

    Each frequency cell gets a normal amplitude of variance S·Δf. This is approximate: a warning says when
    power beyond the Nyquist frequency is missing, or when the correlation wraps around.

    Parameters
    ----------
    shape, spacing, random_state, size
        As in `simulate`.
    density : callable
        ``density(fx)``, ``density(fx, fy)`` or ``density(fx, fy, fz)``, for arrays of frequencies in cycles
        per unit. It integrates to the variance over all frequencies.
    padding : float
        The field is drawn on a grid this many times as long, and cropped. With 1 it is periodic.
    aliases : int
        Fold in the power of this many bands beyond the Nyquist frequency, on each side of each axis.

    Returns
    -------
    array of shape `shape`, or ``(size, *shape)``

    Examples
    --------
    >>> synthesize((32, 48), squared_exponential_density(1.0, 4.0), random_state=0).shape
    (32, 48)
    """
    lattice = Lattice.regular(shape, spacing)
    if not callable(density) or isinstance(density, Covariance):
        raise InputError("density must be a function of frequency, such as matern_density(cov)")
    if as_number(padding, "padding") < 1:
        raise InputError(f"padding must be at least 1, not {padding}")
    periods = lattice.shape if padding == 1 else periods_for(lattice.shape, padding * np.array(lattice.shape))
    power = _folded(density, lattice, periods, as_count(aliases, "aliases", 0))
    beyond = _folded(density, lattice, periods, aliases + 1, skip=aliases)
    if beyond.sum() > 0.02 * power.sum():
        share = beyond.sum() / (beyond.sum() + power.sum())
        message = (
            f"at least {share:.0%} of the variance lies at frequencies too high for the grid; raise aliases"
        )
        warn(message)
    covariances = np.abs(fft.fftn(power))
    halfway = max(covariances.take(m // 2, axis).max() if m > 1 else 0 for axis, m in enumerate(periods))
    if padding > 1 and halfway > 0.04 * power.sum():
        warn("the correlation wraps around the padded grid; raise padding")
    return draw_fields(Circulant(lattice.shape, power * power.size), size, random_state)


def _folded(
    density: Density, lattice: Lattice, periods: Sequence[int], bands: int, skip: int = -1
) -> np.ndarray:
    """S·Δf in each frequency cell, summed over the bands past `skip` and up to `bands`."""
    power = np.zeros(periods)
    for band in np.array(list(np.ndindex(*[2 * bands + 1] * lattice.ndim))) - bands:
        if np.abs(band).max() > skip:
            f = [(fft.fftfreq(m) + b) / step for m, b, step in zip(periods, band, lattice.steps, strict=True)]
            values = as_finite(density(*lattice.by_coordinate(f)), "the density")
            if (values < 0).any():
                raise InputError("the density cannot be negative")
            power += values
    return power / math.prod(lattice.spacing * periods)


def fractional_gaussian_noise(
    n: int, hurst: float, spacing: float = 1.0, random_state: Any = None, *, size: int | None = None
) -> np.ndarray:
    """Simulate the increments of fractional Brownian motion, exactly.

    Their covariance at a lag h ≥ Δ is ½((h + Δ)^2H + (h − Δ)^2H − 2h^2H).

    Parameters
    ----------
    n : int
    hurst : float
        H, between 0 and 1.
    spacing : float
        The step Δ.
    random_state : int or numpy.random.Generator, optional
    size : int, optional
        The number of independent series.

    Returns
    -------
    array of shape (n,) or (size, n)

    Examples
    --------
    >>> fractional_gaussian_noise(100, hurst=0.8, random_state=0).shape
    (100,)
    """
    if not 0 < as_number(hurst, "hurst") < 1:
        raise InputError(f"hurst must lie strictly between 0 and 1, not {hurst}")
    power = 2 * hurst
    lags = np.abs(wrapped_offsets(2 * fft.next_fast_len(as_count(n, "n")))).astype(float)
    far = np.maximum(lags, 2)
    # Written so that the second difference does not cancel at long lags.
    tail = far**power * (np.expm1(power * np.log1p(1 / far)) + np.expm1(power * np.log1p(-1 / far))) / 2
    correlations = np.select([lags == 0, lags == 1], [1.0, 2 ** (power - 1) - 1], tail)
    eigenvalues = as_positive(spacing, "spacing") ** power * fft.fft(correlations).real
    return draw_fields(Circulant((n,), eigenvalues), size, random_state)


def fractional_brownian_motion(
    n: int, hurst: float, spacing: float = 1.0, random_state: Any = None, *, size: int | None = None
) -> np.ndarray:
    """Simulate fractional Brownian motion at the times 0, Δ, 2Δ, …: it starts at 0 and has variance t^2H.

    Parameters
    ----------
    n, hurst, spacing, random_state, size
        As for `fractional_gaussian_noise`. A Hurst exponent of ½ gives the Wiener process.

    Returns
    -------
    array of shape (n,) or (size, n)

    Examples
    --------
    >>> float(fractional_brownian_motion(100, hurst=0.3)[0])
    0.0
    """
    noise = fractional_gaussian_noise(as_count(n, "n", 2) - 1, hurst, spacing, random_state, size=size)
    return np.insert(np.cumsum(noise, axis=-1), 0, 0.0, axis=-1)
