import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import dense_covariance
from scipy.integrate import quad

from hmle import InputError, Matern, whittle

COV = Matern.from_rho(2.0, 3.0, 1.4)


@given(d=st.integers(1, 3), nu=st.floats(0.2, 20), alpha=st.floats(0.01, 0.9))
def test_a_fraction_alpha_of_the_density_lies_within_k_alpha(d, nu, alpha):
    cov, shell = COV.replace(nu=nu), {1: 2, 2: 2 * np.pi, 3: 4 * np.pi}[d]
    k = whittle.power_wavenumber(cov, alpha, d)
    power = quad(lambda q: shell * q ** (d - 1) * whittle.spectral_density(cov, q, d), 0, k, limit=200)[0]
    assert [power, whittle.cumulative_power(cov, k, d)] == pytest.approx([2 * alpha] * 2, rel=1e-6)


def test_closed_forms_in_the_plane():
    k_alpha = np.sqrt(0.25 ** (-1 / COV.nu) - 1) / COV.length_scale
    assert whittle.power_wavelength(COV, 0.75) == pytest.approx(2 * np.pi / k_alpha)
    assert whittle.fluctuation_scale(COV) == pytest.approx(np.pi * 9 / 4)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_score_hessian_and_fisher_are_derivatives_of_the_plain_likelihood(d):
    k, theta = np.linspace(0, 3, 50), np.array([2.0, 1.4, 3.0])
    power = COV.spectral_density(k, d) * np.random.default_rng(0).exponential(size=50)

    def likelihood(cov):
        return -np.mean(np.log(cov.spectral_density(k, d)) + power / cov.spectral_density(k, d))

    def gradient(function):
        ends = [
            [Matern.from_rho(*(theta + s)[[0, 2, 1]]) for s in (step, -step)] for step in 1e-5 * np.eye(3)
        ]
        return np.array([(function(up) - function(down)) / 2e-5 for up, down in ends])

    np.testing.assert_allclose(whittle.unblurred_score(COV, k, power, d), gradient(likelihood), atol=1e-8)
    hessian = gradient(lambda cov: whittle.unblurred_score(cov, k, power, d))
    np.testing.assert_allclose(whittle.unblurred_hessian(COV, k, power, d), hessian, atol=1e-8)
    expected = -whittle.unblurred_hessian(COV, k, COV.spectral_density(k, d), d)
    np.testing.assert_allclose(whittle.unblurred_fisher(COV, k, d), expected)


@pytest.mark.parametrize("shape", [(20,), (9, 12), (4, 5, 6)])
def test_the_exact_biases_are_the_mean_covariance(shape):
    cov, spacing = COV.replace(nugget=0.3), np.linspace(2, 3, len(shape))
    expected = -dense_covariance(cov, whittle.as_grid(np.zeros(shape), spacing).sites()).mean()
    assert whittle.sample_variance_bias(shape, cov, spacing)[:2] == pytest.approx([expected] * 2, rel=1e-12)


def test_the_approximate_bias_holds_on_a_large_grid():
    bias = whittle.sample_variance_bias((300, 200), COV, (2, 3))
    assert bias.approximate == pytest.approx(-2 * np.pi * (3 * np.pi) ** 2 / 600**2)
    assert bias.approximate == pytest.approx(bias.covariance, rel=0.04)


def test_bad_input():
    with pytest.raises(InputError, match="fraction"):
        whittle.power_wavenumber(COV, 95)
    with pytest.raises(InputError, match="isotropic"):
        whittle.cumulative_power(COV.replace(ratio=0.5), 1.0)
