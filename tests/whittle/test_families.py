import numpy as np
import pytest
from families import Cauchy
from oracle import dense_covariance
from scipy.optimize import minimize

import hmle
from hmle import Matern, Spherical, SquaredExponential, whittle
from hmle.geometry.grid import Lattice
from hmle.whittle.chart import GridChart
from hmle.whittle.design import GridDesign
from hmle.whittle.embedding import Circulant, FactorisedField, Sampler
from hmle.whittle.likelihood import SpectralModel

FAMILIES = [SquaredExponential(2, 1.5, 0.1), Spherical(2, 6.3, 0.1), Cauchy(2, 2, 0.8, 0.1)]


@pytest.mark.parametrize("fixed", [(), "practical_range"])
@pytest.mark.parametrize("cov", FAMILIES, ids=repr)
def test_slopes_match_finite_differences(cov, fixed):
    cov = cov.replace(angle=35, ratio=0.6)
    chart = GridChart(2, cov, fixed, None, True, True)
    model = SpectralModel(GridDesign(Lattice.regular((9, 12)), np.ones((9, 12), bool)), chart, True)
    x = chart.coordinates(chart.parameters.flatten(cov))
    for slope, step in zip(model.slopes(cov, model.spectrum(cov)), 1e-6 * np.eye(len(x)), strict=True):
        up, down = (np.log(model.spectrum(chart.covariance(x + s))) for s in (step, -step))
        np.testing.assert_allclose(slope, (up - down) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("truth", FAMILIES, ids=repr)
def test_each_family_is_fitted_and_tested(truth):
    z = whittle.simulate((40, 44), truth, random_state=0)
    fit, power = whittle.fit(z, covariance=truth.name, nugget=True, n_simulations=39), whittle.periodogram(z)

    def misfit(u):
        spectrum = whittle.blurred_spectrum(z.shape, type(truth)(*np.exp(u)))
        return np.nanmean(np.log(spectrum) + power / spectrum)

    best = minimize(misfit, np.log([getattr(truth, name) for name in fit.parameter_names]), tol=1e-9)
    assert fit.log_likelihood > -best.fun - 1e-8
    for name, (low, high) in fit.confidence_intervals(0.999).items():
        assert low < getattr(truth, name) < high
    assert "not rejected" in fit.summary()
    assert len(hmle.plot.whittle_model(fit).axes) == 3


@pytest.mark.parametrize(
    ("cov", "kind"),
    [
        (Spherical(2, 25, 0.1, 30, 0.5), Circulant),
        (SquaredExponential(2, 30), Circulant),
        (SquaredExponential(2, 3), Circulant),
        (Cauchy(1, 4, 0.3, 0.1) + Matern(1, 1), FactorisedField),
    ],
)
def test_long_ranges_are_simulated_with_their_covariance(cov, kind):
    grid = whittle.as_grid(np.zeros((5, 6)), (1, 1.5), north_up=True)
    sampler = Sampler(grid.lattice, cov)
    fields = sampler.draw(4000, np.random.default_rng(0)).reshape(4000, -1)
    matrix = dense_covariance(cov, grid.sites())
    assert isinstance(sampler.parts[0], kind)
    # Differences show the short scales, which the common level would hide.
    expected = np.add.outer(matrix.diagonal(), matrix.diagonal()) - 2 * matrix
    np.testing.assert_allclose(
        np.square(fields[:, None] - fields[..., None]).mean(axis=0), expected, rtol=0.1
    )
    np.testing.assert_allclose(fields.var(axis=0), matrix.diagonal(), rtol=0.1)
