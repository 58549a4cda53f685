"""Spectra and their summaries. Wavenumbers are in radians per unit, and d is the number of dimensions."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hmle.covariance import Covariance, Matern
from hmle.errors import InputError
from hmle.geometry.grid import Lattice, as_grid
from hmle.runtime.threads import serial_blas
from hmle.validation import as_finite
from hmle.whittle.design import GridDesign
from hmle.whittle.estimation import observed_cells
from hmle.whittle.lags import on_offsets
from hmle.whittle.likelihood import blurred
from hmle.whittle.window import as_mask


class VarianceBias(NamedTuple):
    """Three expressions for the expected sample variance less the true variance."""

    covariance: float  # minus the mean covariance of all pairs of cells; exact
    blurred: float  # from the blurred spectrum at k = 0; exact
    approximate: float  # from the spectral density at k = 0; for grids much longer than the range


def periodogram(
    z: Any, spacing: ArrayLike | None = None, *, mask: Any = None, taper: Any = None, trend: str = "constant"
) -> np.ndarray:
    """I(k), the squared modulus of a grid's Fourier transform, scaled as a spectral density.

    Parameters
    ----------
    z, spacing, mask, taper, trend
        As for `fit`.

    Returns
    -------
    array of the shape of z
        In the layout of ``numpy.fft.fftn``; NaN at k = 0 once a trend is removed.

    Examples
    --------
    >>> z = np.random.default_rng(0).normal(size=64)
    >>> np.allclose(periodogram(z, trend="zero"), np.abs(np.fft.fft(z)) ** 2 / (2 * np.pi * 64))
    True
    """
    grid = as_grid(z, spacing)
    with serial_blas():
        design = GridDesign(grid.lattice, observed_cells(grid, mask), taper, trend)
        return design.unfold(design.periodogram(grid.values))


def blurred_spectrum(
    shape: int | Sequence[int],
    cov: Covariance,
    spacing: ArrayLike = 1.0,
    *,
    mask: Any = None,
    taper: Any = None,
) -> np.ndarray:
    """S̄(k), the expected periodogram of a zero-mean field (Guillaumin et al., 2022).

    Parameters
    ----------
    shape, cov, spacing
        As for `simulate`.
    mask, taper
        As for `fit`.

    Returns
    -------
    array of shape `shape`
        In the layout of ``numpy.fft.fftn``.

    Examples
    --------
    >>> round(float(2 * np.pi * blurred_spectrum(64, Matern(variance=3.0)).mean()), 6)
    3.0
    """
    lattice = Lattice.regular(shape, spacing)
    design = GridDesign(lattice, as_mask(mask, lattice.shape), taper)
    return design.unfold(blurred(design, cov) + cov.nugget * design.white)


def spectral_density(cov: Covariance, k: ArrayLike, d: int = 2) -> np.ndarray:
    """S(k), which integrates to the variance over the wave vectors.

    A Matérn's is σ² ℓ^d Γ(ν + d/2) / (π^(d/2) Γ(ν)) · (1 + k²ℓ²)^−(ν + d/2).

    Parameters
    ----------
    cov : Structure or Nested
    k : array
        In radians per unit; along the major or first axis if it is anisotropic.
    d : int
        The number of dimensions.

    Returns
    -------
    array of the shape of k

    Examples
    --------
    >>> round(float(spectral_density(Matern(nu=1.0), 0.0)), 4)  # 1/π
    0.3183
    """
    return np.add.reduce([part.spectral_density(k, d) for part in cov.components])


def cumulative_power(cov: Matern, k: ArrayLike, d: int = 2) -> np.ndarray:
    """The variance within wavenumber k. In 2-D it is σ²(1 − μ^ν), with μ = 1/(1 + k²ℓ²).

    Parameters
    ----------
    cov : Matern
        An isotropic one.
    k, d
        As for `spectral_density`.

    Returns
    -------
    array of the shape of k

    Examples
    --------
    >>> round(float(cumulative_power(Matern(nu=1.0), 1.0)), 6)
    0.5
    """
    squares = (as_finite(k, "k") * _isotropic(cov).length_scale) ** 2
    near, far = squares / (1 + squares), 1 / (1 + squares)
    share = np.where(squares < 1, special.betainc(d / 2, cov.nu, near), special.betaincc(cov.nu, d / 2, far))
    return cov.variance * share


def power_wavenumber(cov: Matern, alpha: ArrayLike, d: int = 2) -> np.ndarray:
    """k_α, the wavenumber within which a fraction α of the variance lies.

    Parameters
    ----------
    cov, d
        As for `cumulative_power`.
    alpha : float or array
        Between 0 and 1.

    Returns
    -------
    array of the shape of alpha
        In radians per unit.

    Examples
    --------
    >>> round(float(power_wavenumber(Matern(nu=1.0), 0.5)), 6)
    1.0
    """
    alpha = as_finite(alpha, "alpha")
    if ((alpha <= 0) | (alpha >= 1)).any():
        raise InputError("alpha is a fraction, and must lie strictly between 0 and 1")
    squares = special.betaincinv(d / 2, cov.nu, alpha) / special.betainccinv(cov.nu, d / 2, alpha)
    return np.sqrt(squares) / _isotropic(cov).length_scale


def power_wavelength(cov: Matern, alpha: ArrayLike, d: int = 2) -> np.ndarray:
    """2π/k_α: longer waves hold a fraction α of the variance.

    Parameters
    ----------
    cov, alpha, d
        As for `power_wavenumber`.

    Returns
    -------
    array of the shape of alpha

    Examples
    --------
    >>> round(float(power_wavelength(Matern(nu=1.0), 0.5)), 3)
    6.283
    """
    return 2 * np.pi / power_wavenumber(cov, alpha, d)


def fluctuation_scale(cov: Covariance, d: int = 2) -> float:
    """S(0)/σ², which is πρ²/4 in 2-D.

    Parameters
    ----------
    cov, d
        As for `spectral_density`.

    Returns
    -------
    float

    Examples
    --------
    >>> round(fluctuation_scale(Matern.from_rho(rho=2.0)), 4)
    3.1416
    """
    return float(spectral_density(cov, 0.0, d)) / cov.variance


def unblurred_derivatives(cov: Matern, k: ArrayLike, d: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """The first and second derivatives of ln S(k) by (σ², ν, ρ), as in Simons et al. (2025).

    Parameters
    ----------
    cov, k, d
        As for `cumulative_power`.

    Returns
    -------
    first, second : arrays of shapes (3, …) and (3, 3, …)

    Examples
    --------
    >>> unblurred_derivatives(Matern(variance=4.0), [1.0])[0][0]  # 1/σ²
    array([0.25])
    """
    mu = 1 / (1 + (as_finite(k, "k") * _isotropic(cov).length_scale) ** 2)
    nu, rho, power = cov.nu, cov.rho, cov.nu + d / 2
    # Derivatives by ln a, where a = 4ν/(πρ)².
    slope, bend = nu - power * mu, -power * mu * (1 - mu)
    first, second = np.zeros((3, *mu.shape)), np.zeros((3, 3, *mu.shape))
    first[0] = 1 / cov.variance
    first[1] = special.digamma(power) - special.digamma(nu) + np.log(mu) + slope / nu
    first[2] = -2 * slope / rho
    second[0, 0] = -1 / cov.variance**2
    trigamma = special.polygamma(1, power) - special.polygamma(1, nu)
    second[1, 1] = trigamma + 2 * (1 - mu) / nu + (bend - slope) / nu**2
    second[1, 2] = second[2, 1] = -2 * (1 - mu + bend / nu) / rho
    second[2, 2] = (4 * bend + 2 * slope) / rho**2
    return first, second


def unblurred_score(cov: Matern, k: ArrayLike, periodogram: ArrayLike, d: int = 2) -> np.ndarray:
    """The gradient of the plain likelihood −mean(ln S + I/S) by (σ², ν, ρ).

    Parameters
    ----------
    cov, k, d
        As for `cumulative_power`.
    periodogram : array of the shape of k
        I, with NaN where it is left out.

    Returns
    -------
    array of shape (3,)

    Examples
    --------
    >>> np.allclose(unblurred_score(Matern(), [1.0], spectral_density(Matern(), [1.0])), 0)
    True
    """
    k, residuals = _residuals(cov, k, periodogram, d)
    return np.mean(unblurred_derivatives(cov, k, d)[0] * (residuals - 1), axis=-1)


def unblurred_hessian(cov: Matern, k: ArrayLike, periodogram: ArrayLike, d: int = 2) -> np.ndarray:
    """The second derivatives of the plain likelihood by (σ², ν, ρ).

    Parameters
    ----------
    cov, k, periodogram, d
        As for `unblurred_score`.

    Returns
    -------
    array of shape (3, 3)

    Examples
    --------
    >>> cov, k = Matern(), [0.5, 1.0]
    >>> np.allclose(unblurred_hessian(cov, k, spectral_density(cov, k)), -unblurred_fisher(cov, k))
    True
    """
    k, residuals = _residuals(cov, k, periodogram, d)
    first, second = unblurred_derivatives(cov, k, d)
    return np.mean(second * (residuals - 1) - first * first[:, None] * residuals, axis=-1)


def unblurred_fisher(cov: Matern, k: ArrayLike, d: int = 2) -> np.ndarray:
    """The mean of m mᵀ over the wavenumbers, for m the gradient of ln S by (σ², ν, ρ).

    Parameters
    ----------
    cov, k, d
        As for `cumulative_power`.

    Returns
    -------
    array of shape (3, 3)
        Minus the Hessian where I = S.

    Examples
    --------
    >>> float(unblurred_fisher(Matern(variance=2.0), [0.5, 1.0])[0, 0])  # 1/σ⁴
    0.25
    """
    first = unblurred_derivatives(cov, np.ravel(k), d)[0]
    return np.mean(first * first[:, None], axis=-1)


def sample_variance_bias(
    shape: int | Sequence[int], cov: Covariance, spacing: ArrayLike = 1.0
) -> VarianceBias:
    """The expected ``z.var()`` of a complete grid, less the true variance.

    Parameters
    ----------
    shape, cov, spacing
        As for `simulate`.

    Returns
    -------
    covariance, blurred, approximate : float
        A named tuple. The first two are exact, from the mean covariance of all pairs and from S̄(0). The
        last is from S(0), and suits grids much longer than the range.

    Examples
    --------
    >>> round(sample_variance_bias(2, Matern(nu=0.5)).covariance, 4)  # −(1 + 1/e)/2
    -0.6839
    """
    lattice = Lattice.regular(shape, spacing)
    d, offsets = lattice.ndim, [np.arange(1 - n, n) for n in lattice.shape]
    pairs = math.prod(np.ix_(*(n - np.abs(lag) for n, lag in zip(lattice.shape, offsets, strict=True))))
    mean = np.sum(pairs * on_offsets(cov.kernel(d), lattice, offsets)) / lattice.size**2
    cell = (2 * np.pi) ** d / math.prod(lattice.spacing * lattice.shape)  # the volume of a cell in k
    noise = cov.nugget / lattice.size
    return VarianceBias(
        -float(mean + noise),
        -float(cell * blurred_spectrum(shape, cov, spacing).flat[0]),
        -float(cell * spectral_density(cov, 0.0, d) + noise),
    )


def _isotropic(cov: Matern) -> Matern:
    if not isinstance(cov, Matern) or cov.ratio != 1 or isinstance(cov.length_scale, tuple):
        raise InputError(f"this needs one isotropic Matern, not {cov!r}")
    return cov


def _residuals(cov: Matern, k: ArrayLike, periodogram: ArrayLike, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The wavenumbers at which the periodogram is not NaN, and I/S there."""
    k, power = as_finite(k, "k"), np.asarray(periodogram, float)
    if k.shape != power.shape:
        raise InputError(f"k has shape {k.shape}, but the periodogram has shape {power.shape}")
    used = ~np.isnan(power)
    return k[used], power[used] / cov.spectral_density(k[used], d)
