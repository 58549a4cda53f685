"""Gaussian fields on regular grids: the debiased Whittle likelihood, spectral tools and simulation.

In a plain array x runs along the last axis and y rises along the one before it, as in ``z[y, x]``.
`shape` and `spacing` follow the array's axes. A covariance's `angle` and its lengths for each axis refer to
x, y and z, as they do everywhere in hmle.
"""

from hmle.geometry.grid import Grid, as_grid
from hmle.whittle.batches import fit_patches, simulation_study
from hmle.whittle.embedding import simulate
from hmle.whittle.estimation import fit, predicted_covariance
from hmle.whittle.residuals import ResidualTest
from hmle.whittle.result import WhittleFit
from hmle.whittle.spectral import (
    blurred_spectrum,
    cumulative_power,
    fluctuation_scale,
    periodogram,
    power_wavelength,
    power_wavenumber,
    sample_variance_bias,
    spectral_density,
    unblurred_derivatives,
    unblurred_fisher,
    unblurred_hessian,
    unblurred_score,
)
from hmle.whittle.synthesis import (
    exponential_density,
    fractional_brownian_motion,
    fractional_gaussian_noise,
    matern_density,
    squared_exponential_density,
    synthesize,
)

__all__ = [
    "Grid",
    "ResidualTest",
    "WhittleFit",
    "as_grid",
    "blurred_spectrum",
    "cumulative_power",
    "exponential_density",
    "fit",
    "fit_patches",
    "fluctuation_scale",
    "fractional_brownian_motion",
    "fractional_gaussian_noise",
    "matern_density",
    "periodogram",
    "power_wavelength",
    "power_wavenumber",
    "predicted_covariance",
    "sample_variance_bias",
    "simulate",
    "simulation_study",
    "spectral_density",
    "squared_exponential_density",
    "synthesize",
    "unblurred_derivatives",
    "unblurred_fisher",
    "unblurred_hessian",
    "unblurred_score",
]
