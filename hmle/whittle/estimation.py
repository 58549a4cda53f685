"""Fitting a covariance to one grid."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.covariance import Structure, check_covariance
from hmle.errors import InputError
from hmle.errors import warn as issue
from hmle.geometry.grid import Grid, Lattice, as_grid
from hmle.runtime.threads import serial_blas
from hmle.validation import as_count
from hmle.whittle.bootstrap import Refit
from hmle.whittle.chart import GridChart
from hmle.whittle.design import GridDesign, choose_wavevectors
from hmle.whittle.embedding import as_seed
from hmle.whittle.likelihood import SpectralModel
from hmle.whittle.residuals import default_simulations
from hmle.whittle.result import WhittleFit
from hmle.whittle.search import GridOptimum, Search
from hmle.whittle.uncertainty import estimate_errors
from hmle.whittle.window import as_mask

_ERRORS = ("auto", "exact", "probes", "simulation")
_MIN_CELLS = 25
_MIN_WAVEVECTORS = 16


def fit(
    z: Any,
    spacing: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
    taper: Any = None,
    trend: str = "constant",
    max_wavenumber: float | None = None,
    min_wavenumber: float | None = None,
    wavevectors: ArrayLike | None = None,
    nugget: bool = False,
    anisotropic: bool | str = False,
    covariance: Structure | str | Mapping[str, Any] | None = None,
    fixed: str | Iterable[str] | Mapping[str, float] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    method: str = "debiased",
    errors: str = "auto",
    n_simulations: int | None = None,
    random_state: Any = 0,
    north_up: bool = False,
    warn: bool = True,
) -> WhittleFit:
    """Fit a covariance to a grid by the debiased Whittle likelihood.

    It maximises −mean(ln S̄ + I/S̄) over the wave vectors, where I is the periodogram and S̄ its exact
    expectation on this grid (Guillaumin, Sykulski, Olhede and Simons, 2022). Standard errors and the residual
    test are computed when they are first read.

    Parameters
    ----------
    z : array_like, xarray.DataArray or Grid
        1, 2 or 3 dimensions, with NaN in the gaps. In a plain array x runs along the last axis: ``z[y, x]``.
    spacing : float or sequence of float, optional
        One value, or one for each array axis: ``(dy, dx)``. The default is that of `z`, or 1.
    mask : array_like of bool, optional
        True for the cells to use.
    taper : {"tukey", "hann", "outline"}, float or array_like, optional
        A number is the share of each axis under a cosine: 0.2 for "tukey" and 1 for "hann". "outline" follows
        the edges of the gaps. An array gives a weight for each cell.
    trend : {"constant", "linear", "zero"}
        Remove the mean, a plane or nothing. Only "zero" keeps k = 0.
    max_wavenumber, min_wavenumber : float, optional
        Use only min ≤ ‖k‖ < max, in radians per unit.
    wavevectors : array_like of bool, optional
        The wave vectors to use, in the layout of ``numpy.fft.fftn``. Each brings its opposite.
    nugget : bool
        Estimate the variance of independent noise too.
    anisotropic : bool or "axes"
        True estimates `angle` and `ratio` in 2-D; "axes", or True in 3-D, one length each for x, y and z.
    covariance, fixed, bounds
        The family with its starts, the parameters to hold, and limits, as in `hmle.GaussianProcess`; but one
        structure only. Its nugget, angle and ratio are held unless they are to be estimated.
    method : {"debiased", "plain"}
        "plain" uses the spectral density in place of S̄. It is biased, and meant for comparison.
    errors : {"auto", "exact", "probes", "simulation"}
        The covariance of the estimates is F⁻¹cov(γ)F⁻¹, exact or by probes, or the spread of refits to
        simulated fields. "auto" is exact on up to 1,600 cells; beyond that it probes, unless the estimates
        respond to the data nonlinearly.
    n_simulations : int, optional
        The most that the residual test may use; by default 1,999 on small grids and 119 on the largest.
    random_state : int or numpy.random.Generator
        Seeds the probes and the test. The estimates do not depend on it.
    north_up : bool
        The first row has the largest y, as in an image. It changes the sign of `angle`.
    warn : bool
        Issue the result's `warnings` as `HmleWarning` too.

    Returns
    -------
    WhittleFit

    Examples
    --------
    >>> z = hmle.whittle.simulate((128, 128), hmle.Matern(1.0, 2.0, 1.0), random_state=0)
    >>> round(fit(z).covariance.nu, 1)
    1.0
    """
    _check_choice("method", method, ("debiased", "plain"))
    _check_choice("errors", errors, _ERRORS)
    grid = as_grid(z, spacing, north_up=north_up)
    lattice = grid.lattice
    chart = GridChart(lattice.ndim, covariance, fixed, bounds, nugget, anisotropic)
    limit = default_simulations(lattice.size) if n_simulations is None else n_simulations
    limit, seed = as_count(limit, "n_simulations", 19), as_seed(random_state)
    observed = observed_cells(grid, mask)
    _check_size(observed, bool(anisotropic))
    chosen = choose_wavevectors(lattice, min_wavenumber, max_wavenumber, wavevectors)
    with serial_blas():
        design = GridDesign(lattice, observed, taper, trend, chosen)
        _check_wavevectors(design)
        _check_signal(design, grid.values)
        likelihood = SpectralModel(design, chart, method == "debiased")
        periodogram = design.periodogram(grid.values)
        optimum = Search(likelihood, periodogram).run()
    notes = [*_doubts(likelihood, optimum), *_doubts_of_grid(grid, observed)]
    for note in notes if warn else ():
        issue(note)
    return WhittleFit(grid, likelihood, periodogram, optimum, notes, errors, limit, seed, warn)


def predicted_covariance(
    shape: int | Sequence[int],
    cov: Structure,
    spacing: ArrayLike = 1.0,
    *,
    mask: ArrayLike | None = None,
    taper: Any = None,
    trend: str = "constant",
    max_wavenumber: float | None = None,
    nugget: bool = False,
    anisotropic: bool | str = False,
    fixed: str | Iterable[str] = (),
    errors: str = "auto",
    random_state: Any = 0,
) -> np.ndarray:
    """The covariance that the estimates of `fit` would have on such a grid. It serves to plan a survey.

    Parameters
    ----------
    shape, spacing
        As for `simulate`.
    cov : Structure
        The true covariance.
    mask, taper, trend, max_wavenumber, nugget, anisotropic, fixed, errors, random_state
        As for `fit`.

    Returns
    -------
    array
        In the order variance, length_scale, any shape such as nu, nugget, angle, ratio, without those that
        are not estimated.

    Examples
    --------
    >>> predicted_covariance((16, 16), hmle.Matern(1.0, 1.0, 1.0)).shape
    (3, 3)
    """
    _check_choice("errors", errors, _ERRORS)
    lattice = Lattice.regular(shape, spacing)
    check_covariance(cov)
    chart = GridChart(lattice.ndim, cov, fixed, None, nugget, anisotropic)
    cov, observed = (
        chart.parameters.assemble(chart.parameters.start | chart.parameters.fixed),
        as_mask(mask, lattice.shape),
    )
    _check_size(observed, bool(anisotropic))
    with serial_blas():
        design = GridDesign(
            lattice, observed, taper, trend, choose_wavevectors(lattice, None, max_wavenumber, None)
        )
        _check_wavevectors(design)
        likelihood = SpectralModel(design, chart, debiased=True)
        spectrum = likelihood.spectrum(cov)
        refit = Refit(design, spectrum, likelihood.slopes(cov, spectrum))
        found = estimate_errors(refit, cov, errors, as_seed(random_state))
    return found.matrix * np.outer(chart.units(cov), chart.units(cov))


def observed_cells(grid: Grid, mask: ArrayLike | None) -> np.ndarray:
    """The cells that hold a value and that the mask keeps."""
    present = ~np.isnan(grid.values)
    if not present.any():
        raise InputError("the grid holds no data: every cell is NaN")
    observed = present & as_mask(mask, grid.values.shape)
    if not observed.any():
        raise InputError("the mask leaves no data; True marks the cells to use")
    if len(infinite := np.argwhere(observed & np.isinf(grid.values))):
        raise InputError(
            f"the grid holds infinite values, the first at {infinite[0].tolist()}; mark gaps by NaN"
        )
    return observed


def _check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def _spans(observed: np.ndarray) -> np.ndarray:
    """The sides of the box around the observed cells, in cells."""
    return np.array([np.ptp(indices) + 1 for indices in np.nonzero(observed)])


def _check_size(observed: np.ndarray, anisotropic: bool) -> None:
    if observed.sum() < _MIN_CELLS:
        raise InputError(
            f"the grid is too small: {observed.sum()} cells hold data, and a fit needs {_MIN_CELLS}"
        )
    if anisotropic and _spans(observed).min() < 3:
        raise InputError("the grid is too small for anisotropy: it needs at least 3 cells along each axis")


def _check_wavevectors(design: GridDesign) -> None:
    if design.count < _MIN_WAVEVECTORS:
        raise InputError(
            f"only {design.count} wave vectors are chosen, and a fit needs {_MIN_WAVEVECTORS}; wavenumbers "
            f"are in radians per unit, and Nyquist's is {np.pi / design.lattice.spacing.min():g} on this grid"
        )


def _check_signal(design: GridDesign, values: np.ndarray) -> None:
    data = values[design.observed]
    if data.min() == data.max():
        raise InputError(f"the grid is constant: every value is {data[0]:g}")
    largest = np.abs(data).max()
    if not 1e-30 < largest < 1e30:
        raise InputError(f"the grid's values reach {largest:g}: rescale them, or set a no-data value to NaN")
    if np.abs(design.detrend(values)).max() < 1e-13 * largest:
        raise InputError(f"the grid is constant once its {design.trend} trend is removed")


def _doubts(likelihood: SpectralModel, optimum: GridOptimum) -> Iterable[str]:
    cov, spectrum, lattice = optimum.point.cov, optimum.point.spectrum, likelihood.design.lattice
    parameters = likelihood.chart.parameters
    if not optimum.converged:
        yield f"the fit did not converge in {optimum.iterations} iterations"
    for name in optimum.at_bound:
        value = parameters.flatten(cov)[name]
        advice = parameters.declared(name).advice_at(value)
        yield f"{name} ran to its bound, {value:.4g}: the data do not determine it. {advice}".rstrip(". ")
    # ρ along each array axis, or its like in another family.
    lengths = 1 / np.linalg.norm(cov.scaling(lattice.ndim), axis=0)[list(lattice.columns)]
    ranges, spans = math.sqrt(2) * cov.decay / np.pi * lengths, _spans(likelihood.design.observed)
    sides = np.where(spans > 1, spans * lattice.spacing, np.inf)
    if (sides / ranges).min() < 2 * np.pi:
        axis = (sides / ranges).argmin()
        yield (
            f"the patch is short for its range: a side of {sides[axis]:.4g} is under "
            f"{'2πρ = ' * ('rho' in cov.lengths)}{2 * np.pi * ranges[axis]:.4g}, so the variance and the "
            "range are poorly determined"
        )
    if (np.pi * ranges < 0.6 * lattice.spacing).all():
        yield "the range is below the spacing: the grid hardly resolves the field"
    if spectrum.min() < 10 * likelihood.rounding(spectrum):
        yield "the spectrum falls to rounding error, spoiling the fit and the test: set max_wavenumber"


def _doubts_of_grid(grid: Grid, observed: np.ndarray) -> Iterable[str]:
    if grid.geographic and (width := math.cos(math.radians(grid.latitude))) < 0.98:
        yield (
            f"the grid is in degrees, and a degree of longitude is only {width:.2f} of one of latitude here: "
            "convert it with Grid.in_kilometres()"
        )
    data = grid.values[observed]
    for extreme in (data.min(), data.max()):
        others = data[data != extreme]
        if 0 < 2 * np.ptp(others) < np.abs(others - extreme).min():
            yield f"{extreme:g} is far from all other values; if it marks gaps, set it to NaN or use nodata="
