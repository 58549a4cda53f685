import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import dense_covariance

from hmle import Matern, whittle
from hmle.geometry.grid import Lattice
from hmle.whittle.chart import GridChart
from hmle.whittle.design import GridDesign
from hmle.whittle.lags import on_offsets
from hmle.whittle.likelihood import SpectralModel, blurred


def brute_force(shape, cov, spacing, window):
    """E|Σ w z exp(−ik·x)|² from the dense covariance, with x along the last axis."""
    places = np.indices(shape).reshape(len(shape), -1).T
    waves = np.exp(-2j * np.pi * (places / shape) @ places.T) * window.ravel() / np.sqrt(np.mean(window**2))
    matrix = dense_covariance(cov, (places * spacing)[:, ::-1])
    scale = np.prod(np.divide(spacing, 2 * np.pi)) / window.size
    return scale * np.einsum("ka,ka->k", waves @ matrix, waves.conj()).real.reshape(shape)


@given(
    shape=st.lists(st.integers(2, 7), min_size=1, max_size=3),
    nu=st.floats(0.1, 4),
    length=st.floats(0.2, 2),
    seed=st.integers(0, 99),
)
def test_blurred_spectrum_is_the_expected_periodogram_under_any_window(shape, nu, length, seed):
    rng = np.random.default_rng(seed)
    spacing, taper, mask = rng.uniform(0.5, 2, len(shape)), rng.random(shape), rng.random(shape) < 0.7
    mask.flat[0] = True
    cov = Matern(1.7, length * rng.uniform(0.5, 1, len(shape)), nu, nugget=0.1 * (seed % 2))
    found = whittle.blurred_spectrum(shape, cov, spacing, mask=mask, taper=taper)
    np.testing.assert_allclose(found, brute_force(shape, cov, spacing, mask * taper), rtol=1e-10)


@pytest.mark.parametrize("shape", [(12, 16), (13, 15), (12, 15), (13, 16), (1, 9), (9, 1)])
@pytest.mark.parametrize("hann", [False, True])
def test_blurred_spectrum_of_a_rotated_field_on_odd_and_even_sizes(shape, hann):
    cov, mask = Matern(2.0, 3.0, 1.3, angle=25, ratio=0.4), np.random.default_rng(0).random(shape) < 0.8
    window = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) ** (2 * hann) for n in shape)) * mask
    found = whittle.blurred_spectrum(shape, cov, (0.7, 1.9), mask=mask, taper="hann" if hann else None)
    np.testing.assert_allclose(found, brute_force(shape, cov, (0.7, 1.9), window), rtol=1e-10)


@pytest.mark.parametrize("shape", [(6, 8), (7, 9)])
def test_periodogram_is_that_of_the_residuals_from_a_plane(shape):
    z = np.random.default_rng(0).normal(size=shape)
    z[2, 3] = np.nan
    used = ~np.isnan(z)
    terms = np.column_stack([np.ones(used.sum()), *np.nonzero(used)])
    residuals = np.zeros(shape)
    residuals[used] = z[used] - terms @ np.linalg.lstsq(terms, z[used])[0]
    expected = np.abs(np.fft.fft2(residuals)) ** 2 * 6 / (2 * np.pi) ** 2 / used.sum()
    expected[0, 0] = np.nan
    np.testing.assert_allclose(whittle.periodogram(z, (2, 3), trend="linear"), expected, rtol=1e-10)


@pytest.mark.parametrize("nu", [0.01, 0.3, 1.0, 2.5, 100.0])
def test_derivative_tables_match_mpmath(nu):
    def correlation(x, nu):
        return 2 ** (1 - nu) / mpmath.gamma(nu) * x**nu * mpmath.besselk(nu, x)

    x = np.array([1e-5, 0.03, 0.9, 7.0, 30.0])
    by_length = [-h * mpmath.diff(lambda t: correlation(t, mpmath.mpf(nu)), h) for h in x]
    by_nu = [nu * mpmath.diff(lambda t, h=h: correlation(mpmath.mpf(h), t), nu) for h in x]
    cov = Matern(nu=nu)
    for key, expected in (("length_scale", by_length), ("nu", by_nu)):
        found = on_offsets(cov.kernel(1, cov.slope_table(key)), Lattice.regular(5), [x])
        np.testing.assert_allclose(found, np.array(expected, float), rtol=0, atol=2e-13)


@pytest.mark.parametrize("debiased", [True, False])
@pytest.mark.parametrize(
    ("shape", "cov", "anisotropic", "fixed"),
    [
        ((30,), Matern(2, 3, 0.7, 0.1), False, ()),
        ((9, 12), Matern(2, 3, 1.4, 0.1, 35, 0.6), True, ()),
        ((9, 12), Matern(2, 3, 1.4, 0.1), False, "rho"),
        ((5, 6, 7), Matern(2, (1, 2, 3), 1.0, 0.1), True, ()),
    ],
)
def test_slopes_match_finite_differences(shape, cov, anisotropic, fixed, debiased):
    lattice = Lattice.regular(shape, np.linspace(0.8, 1.3, len(shape)), north_up=len(shape) == 2)
    design = GridDesign(lattice, np.random.default_rng(0).random(shape) < 0.8, "tukey", "constant")
    chart = GridChart(len(shape), cov, fixed, None, True, anisotropic)
    likelihood, x = SpectralModel(design, chart, debiased), chart.coordinates(chart.parameters.flatten(cov))
    for slope, step in zip(
        likelihood.slopes(cov, likelihood.spectrum(cov)), 1e-6 * np.eye(len(x)), strict=True
    ):
        up, down = (np.log(likelihood.spectrum(chart.covariance(x + s))) for s in (step, -step))
        np.testing.assert_allclose(slope, (up - down) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("trend", ["zero", "constant", "linear"])
def test_trend_loss_completes_the_expected_periodogram(trend):
    cov, grid = Matern(1, 3, 1), whittle.as_grid(np.zeros((7, 8)))
    mask, matrix = np.random.default_rng(0).random((7, 8)) < 0.7, dense_covariance(cov, grid.sites())
    design = GridDesign(grid.lattice, mask, "hann", trend)
    expected = design.periodogram(np.linalg.cholesky(matrix).T.reshape(-1, 7, 8)).sum(axis=0)
    loss = design.trend_loss(lambda z: (matrix @ z.ravel()).reshape(7, 8))
    np.testing.assert_allclose(blurred(design, cov) - loss, expected, rtol=1e-10)
