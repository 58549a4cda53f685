import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import dense_covariance
from scipy import integrate, linalg, stats

import hmle
from hmle import Matern, metrics

TRUE = Matern(1.5, 0.06, 1.5, nugget=0.27)


def dense_scores(X, sites, true, fitted, include_noise, noise=0.0):
    """The definitions, term by term."""
    K, k = dense_covariance(true, X, noise=noise), dense_covariance(true, X, sites)
    k_a = dense_covariance(fitted, X, sites)
    w = linalg.cho_solve(linalg.cho_factor(dense_covariance(fitted, X, noise=noise)), k_a)
    k0, k0_a = (cov.variance + include_noise * cov.nugget for cov in (true, fitted))
    actual = k0 - 2 * (k * w).sum(axis=0) + (w * (K @ w)).sum(axis=0)
    best = k0 - (k * linalg.cho_solve(linalg.cho_factor(K), k)).sum(axis=0)
    return (actual / best).mean() - 1, ((k0_a - (k_a * w).sum(axis=0)) / actual).mean() - 1


@pytest.mark.parametrize(("nugget", "stretch"), [(0.27, 1.003), (0.0, 1.1)])
@pytest.mark.slow
def test_hierarchical_scores_match_dense_when_mloe_is_tiny(nugget, stretch):
    X, sites = np.split(hmle.datasets.competition_sites(5100), [5000])
    true = TRUE.replace(nugget=nugget)
    fitted = true.replace(length_scale=0.06 * stretch)
    expected = dense_scores(X, sites, true, fitted, True)
    assert 1e-7 < expected[0] < 1e-4
    np.testing.assert_allclose(
        metrics.mloe_mmom(X, sites, true, fitted, solver="hierarchical"), expected, rtol=0.01
    )


@given(st.floats(0.3, 2.5), st.floats(0.01, 0.3), st.floats(0.001, 1), st.booleans())
def test_scores_match_their_definitions(nu, length, nugget, include_noise):
    X, sites = np.split(hmle.datasets.competition_sites(130), [100])
    fitted, noise = Matern(1.0, length, nu, nugget), X[:, 0]
    result = metrics.mloe_mmom(X, sites, TRUE, fitted, include_noise=include_noise, noise=noise)
    np.testing.assert_allclose(result, dense_scores(X, sites, TRUE, fitted, include_noise, noise), rtol=1e-7)
    assert result.mloe >= 0


def test_the_true_model_scores_zero_and_a_multiple_of_it_loses_nothing():
    X, sites = np.split(hmle.datasets.competition_sites(330), [300])
    assert metrics.mloe_mmom(X, sites, TRUE, TRUE) == (0, 0)
    mloe, mmom = metrics.mloe_mmom(X, sites, TRUE, TRUE.replace(variance=3.0, nugget=0.54))
    assert 0 <= mloe < 1e-20
    assert mmom == pytest.approx(1)


def test_sites_without_a_score_are_refused():
    X, exact = hmle.datasets.competition_sites(50), TRUE.replace(nugget=0)
    for sites, cause in ((X[3:5], "also a site"), (X[:0], "no sites"), (X[:, :1], "dimensions")):
        with pytest.raises(hmle.InputError, match=cause):
            metrics.mloe_mmom(X, sites, exact, TRUE)
    with pytest.raises(hmle.NumericalError, match="rounding"):
        metrics.mloe_mmom(X, X[:2] + 1e-13, exact, TRUE)


@given(st.floats(-4, 4), st.floats(0.1, 3))
def test_crps_is_its_integral(y, std):
    below = integrate.quad(lambda x: stats.norm.cdf(x, 1, std) ** 2, -30, y)[0]
    above = integrate.quad(lambda x: stats.norm.sf(x, 1, std) ** 2, y, 30)[0]
    assert metrics.crps([y], [1], [std]) == pytest.approx(below + above, rel=1e-6)


def test_scores_in_closed_form():
    result, z = metrics.scores([0, 3], [[0], [0]], [1, 1], level=0.9), stats.norm.ppf(0.95)
    expected = {"rmse": 4.5**0.5, "mae": 1.5, "coverage": 0.5, "interval_score": 2 * z + 10 * (3 - z)}
    assert {name: result[name] for name in expected} == pytest.approx(expected)
    assert metrics.crps([0, 3], [0, 0], 0) == 1.5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, 2], [1]), "lengths differ"),
        (([1, 2], [1, 2], [1]), "lengths differ"),
        (([1, 2], [1, np.nan]), "NaN"),
        (([1], [1], [-1]), "negative"),
        (([], []), "no values"),
        ((np.eye(2), np.eye(2)), "shape"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(hmle.InputError, match=cause):
        metrics.scores(*arguments)
