import numpy as np
import pytest
from oracle import dense_covariance

from hmle import Matern, whittle

pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")


def dense_sandwich(shape, cov, mask, taper):
    """F⁻¹ cov(γ) F⁻¹ from cov(I, I′) = |E H H′*|² + |E H H′|², for a removed mean."""
    names = ("variance", "length_scale", "nu", "nugget")

    def spectrum(**changes):
        return whittle.blurred_spectrum(shape, cov.replace(**changes), mask=mask, taper=taper).ravel()[1:]

    steps = [(name, getattr(cov, name)) for name in names]
    m = np.array([np.log(spectrum(**{n: v + 1e-6}) / spectrum(**{n: v - 1e-6})) / 2e-6 for n, v in steps])
    places, window = np.argwhere(mask), taper[mask]
    k = 2 * np.pi * np.argwhere(np.ones(shape))[1:] / shape
    waves = np.exp(-1j * k @ places.T) * window / np.sqrt(window @ window) / (2 * np.pi)
    waves -= waves.mean(axis=1, keepdims=True)
    half = waves @ dense_covariance(cov, places[:, ::-1])
    between = np.abs(half @ waves.conj().T) ** 2 + np.abs(half @ waves.T) ** 2
    gains = np.linalg.solve(m @ m.T, m) / spectrum()
    return gains @ between @ gains.T


@pytest.mark.parametrize("shape", [(14, 16), (15, 13)])
def test_exact_and_probed_errors_match_the_dense_formula(shape):
    rng, cov = np.random.default_rng(0), Matern(1.5, 1.5, 1.2, 0.2)
    mask, taper = rng.random(shape) < 0.85, rng.uniform(0.8, 1, shape)
    expected = dense_sandwich(shape, cov, mask, taper)
    exact, probed = (
        whittle.predicted_covariance(shape, cov, mask=mask, taper=taper, nugget=True, errors=method)
        for method in ("exact", "probes")
    )
    np.testing.assert_allclose(exact, expected, rtol=1e-5)
    np.testing.assert_allclose(np.diag(probed) ** 0.5, np.diag(expected) ** 0.5, rtol=0.1)


def test_a_fit_reports_the_predicted_covariance_at_its_estimates():
    fit = whittle.fit(whittle.simulate((24, 24), Matern(1, 1.5, 1), random_state=0))
    matrix, cov = whittle.predicted_covariance((24, 24), fit.covariance), fit.covariance
    np.testing.assert_allclose(fit.parameter_covariance, matrix, rtol=1e-8)
    rho = np.array([0, cov.rho / cov.length_scale, cov.rho / (2 * cov.nu)])
    assert list(fit.standard_errors.values()) == pytest.approx(
        np.sqrt([*np.diag(matrix), rho @ matrix @ rho])
    )
    low, high = fit.confidence_intervals(0.6826895)["nu"]
    assert np.log([cov.nu / low, high / cov.nu]) == pytest.approx(fit.standard_errors["nu"] / cov.nu)


@pytest.mark.slow
def test_errors_follow_the_spread_where_leakage_makes_the_first_order_too_wide():
    cov = Matern(1, 2, 2.5)
    table = whittle.simulation_study((48, 48), cov, n_fields=150, standard_errors=False, test=False)
    default, first_order = (whittle.predicted_covariance((48, 48), cov, errors=e) for e in ("auto", "exact"))
    assert np.sqrt(np.diag(default)) == pytest.approx(
        table[["variance", "length_scale", "nu"]].std(), rel=0.15
    )
    assert first_order[2, 2] > 1.3 * default[2, 2]


@pytest.mark.slow
def test_p_values_of_a_true_model_are_uniform():
    mask = np.hypot(*(np.indices((24, 24)) - 11.5)) < 12
    options = {"mask": mask, "fixed": {"nu": 1}, "n_simulations": 39, "standard_errors": False}
    p = whittle.simulation_study((24, 24), Matern(1, 1.5, 1), n_fields=300, **options).p_value
    assert 0.02 < (p <= 0.05).mean() < 0.09
    assert 0.42 < (p <= 0.5).mean() < 0.58


def test_an_isotropic_fit_to_an_anisotropic_field_is_rejected():
    z = whittle.simulate((48, 48), Matern(1, 3, 1, angle=40, ratio=0.3), random_state=0)
    wrong = whittle.fit(z, n_simulations=199)
    assert (wrong.test.p_value, wrong.test.n_simulations) == (1 / 200, 199)
    assert wrong.test.statistic == pytest.approx(np.nanmean((wrong.residuals - 1) ** 2))
    assert whittle.fit(z, anisotropic=True).test.p_value > 0.05


def test_an_estimate_at_a_bound_has_no_standard_error():
    fit = whittle.fit(np.diff(np.random.default_rng(0).normal(size=500)), fixed={"length_scale": 9})
    assert np.isnan(fit.standard_errors["nu"]) and fit.standard_errors["variance"] > 0
    assert "at a bound" in fit.summary(test=False)


def test_the_bias_from_removing_the_mean_of_a_thinned_grid_is_reported():
    z, cov = whittle.simulate((40, 40), Matern(1, 6, 1), random_state=0), Matern(1, 6, 1)
    options = {"covariance": cov, "fixed": ["length_scale"]}
    assert not whittle.fit(z, **options).to_dict(test=False)["warnings"]
    thinned = whittle.fit(z, mask=np.random.default_rng(0).random(z.shape) < 0.67, **options)
    assert "removing the trend biases" in thinned.to_dict(test=False)["warnings"][0]
