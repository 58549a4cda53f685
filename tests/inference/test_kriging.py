import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import dense_covariance, dense_log_likelihood
from scipy import integrate, stats
from scipy.spatial.distance import pdist

import hmle
from hmle.kriging.predictive import Signal
from hmle.models.transforms import Log, Tukey

COV = hmle.Matern(2.0, 0.15, 1.5, 0.05, 30, 0.5) + hmle.Matern(0.5, 0.03, 0.5)


def basis(X, depth):
    x, y = X.T
    return np.column_stack([np.ones(len(X)), x, y, x * x, x * y, y * y, depth])


def textbook(X, y, F, noise, sites, f):
    """Universal kriging from the bordered system."""
    p = F.shape[1]
    system = np.block([[dense_covariance(COV, X, noise=noise), F], [F.T, np.zeros((p, p))]])
    right = np.vstack([dense_covariance(COV, X, sites), f.T])
    weights = np.linalg.solve(system, right)
    return weights[:-p].T @ y, dense_covariance(COV, sites, sites) - right.T @ weights


@pytest.fixture(scope="module", params=[("dense", 120), ("hierarchical", 1200)])
def case(request):
    solver, n = request.param
    random = np.random.default_rng(0)
    X, depth, noise = 3 + random.random((n, 2)), random.normal(5, 2, n), random.uniform(0, 0.2, n)
    X[1] = X[0]
    y = hmle.simulate(X, COV, 1, noise=noise) + 2 * depth + X[:, 0]
    gp = hmle.GaussianProcess(COV, fixed="all", trend="quadratic", method="reml", solver=solver)
    return gp.fit(X, y, covariates=depth, noise=noise), X, y, basis(X, depth), noise


def test_coefficients_and_reml(case):
    gp, X, y, F, noise = case
    C = dense_covariance(COV, X, noise=noise)
    information = F.T @ np.linalg.solve(C, F)
    coef = np.linalg.solve(information, F.T @ np.linalg.solve(C, y))
    errors = np.sqrt(np.linalg.inv(information).diagonal())
    np.testing.assert_allclose(gp.coef_ / errors, coef / errors, atol=2e-3)
    np.testing.assert_allclose(gp.coef_standard_errors_, errors, rtol=2e-3)
    reml = dense_log_likelihood(C, y - F @ coef) - np.linalg.slogdet(information / (2 * np.pi))[1] / 2
    assert gp.log_likelihood_ == pytest.approx(reml, abs=0.005)


def test_means_deviations_covariances_and_draws(case):
    gp, X, y, F, noise = case
    sites = np.vstack([X[:2], 3.5 + 0.05 * np.random.default_rng(2).random((5, 2)), [[4.3, 2.9]]])
    depth = np.arange(8.0)
    mean, joint = textbook(X, y, F, noise, sites, basis(sites, depth))
    std = np.sqrt(joint.diagonal())
    found = gp.predict(sites, return_std=True, covariates=depth)
    np.testing.assert_allclose(found[0] / std, mean / std, atol=0.005)
    np.testing.assert_allclose(found[1], std, rtol=0.005)
    noisy = gp.predict(sites, return_cov=True, include_noise=True, covariates=depth)[1]
    np.testing.assert_allclose((noisy - joint - 0.05 * np.eye(8)) / np.outer(std, std), 0, atol=0.005)
    draws = (gp.sample_y(sites, 2000, 0, covariates=depth) - mean[:, None]) / std[:, None]
    np.testing.assert_allclose(draws.mean(axis=1), 0, atol=0.08)
    np.testing.assert_allclose(np.cov(draws), joint / np.outer(std, std), atol=0.11)


def test_leave_one_out(case):
    gp, X, y, F, noise = case
    mean, std = gp.leave_one_out()
    for row in (0, 17):
        rest = np.arange(len(y)) != row
        expected, variance = textbook(X[rest], y[rest], F[rest], noise[rest], X[[row]], F[[row]])
        assert mean[row] == pytest.approx(expected[0], abs=0.002)
        assert std[row] ** 2 == pytest.approx(variance[0, 0] + 0.05 + noise[row], rel=0.005)


def test_variogram(case):
    gp, X, y, F, noise = case
    distances, halves = pdist(X), pdist((y - F @ gp.coef_)[:, None]) ** 2 / 2
    C = dense_covariance(COV, X, noise=noise)
    model = ((C.diagonal()[:, None] + C.diagonal()) / 2 - C)[np.triu_indices(len(y), 1)]
    found = gp.variogram(4, max_distance=0.4)
    for k in range(4):
        inside = distances // 0.1 == k
        assert found.count[k] == inside.sum()
        assert found.semivariance[k] == pytest.approx(halves[inside].mean())
        assert found.model[k] == pytest.approx(model[inside].mean(), rel=0.03)


def test_sphere_across_the_date_line_and_the_pole():
    random, cov = np.random.default_rng(0), hmle.Matern(1, 500, 1.5, 0.01)
    X = np.vstack([[0, 90], random.uniform([150, 60], [210, 90], (80, 2))])
    lon, lat = np.radians(X).T
    points = 6371.0088 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    y = hmle.simulate(points, cov, 1)
    gp = hmle.GaussianProcess(cov, fixed="all", trend="zero", metric="sphere").fit(X, y)
    assert gp.log_likelihood_ == pytest.approx(dense_log_likelihood(dense_covariance(cov, points), y))
    np.testing.assert_allclose(gp.predict([[190, 70], [10, 90]]), gp.predict([[-170, 70], [77, 90]]))


@pytest.mark.parametrize("solver", ["dense", "hierarchical"])
def test_anisotropy_on_a_small_patch_of_the_sphere_is_planar(solver):
    cov, km = hmle.Matern(1, 2, 1.0, 0.01, 30, 0.3), np.random.default_rng(0).uniform(-5, 5, (800, 2))
    y = hmle.simulate(km, cov, 1)
    X = np.degrees(km / 6371.0088) * [2, 1] + [180, 60]
    options = {"fixed": "all", "trend": "linear", "solver": solver}
    sphere = hmle.GaussianProcess(cov, metric="sphere", **options).fit(X, y)
    plane = hmle.GaussianProcess(cov, **options).fit(km, y)
    assert sphere.log_likelihood_ == pytest.approx(plane.log_likelihood_, abs=0.3)
    np.testing.assert_allclose(sphere.predict(X[:20], True), plane.predict(km[:20], True), atol=0.005)


@given(st.floats(-2, 2), st.floats(1e-8, 2), st.floats(-5, 5))
def test_tukey_inverse_and_slope(g, h, z):
    tukey, z = Tukey(1.0, 2.0, g, h), np.array([z])
    assert tukey.inverse(tukey.forward(z)) == pytest.approx(z, abs=1e-8)
    slope = (tukey.forward(z + 1e-5) - tukey.forward(z - 1e-5)) / 2e-5
    assert tukey.log_slope(z) == pytest.approx(np.log(slope), abs=1e-4)


@pytest.mark.parametrize("transform", [Log(), Tukey(1, 2, 0.5, 0.2), Tukey(1, 2, 0, 1e-8)])
def test_moments_by_quadrature(transform):
    def moment(power):
        return integrate.quad(lambda z: transform.forward(z) ** power * stats.norm.pdf(z, 0.7, 0.8), -15, 15)[
            0
        ]

    mean, joint = Signal(transform, np.ones(2)).joint_moments(np.full(2, 0.7), np.full((2, 2), 0.64))
    np.testing.assert_allclose(mean, moment(1), rtol=1e-7)
    np.testing.assert_allclose(joint, moment(2) - moment(1) ** 2, rtol=1e-6)


@pytest.mark.parametrize(("kind", "truth"), [("log", Log()), ("tukey", Tukey(1, 2, 0.3, 0.2))])
def test_transformed_likelihood_and_predictions(kind, truth):
    X, cov = np.random.default_rng(0).random((300, 2)), hmle.Matern(1, 0.05, 1.0, 0.02)
    y = truth.forward(hmle.simulate(X, cov, 1))

    def log_likelihood(transform, cov, mean):
        z = transform.inverse(y)
        slopes = (transform.forward(z + 1e-6) - transform.forward(z - 1e-6)) / 2e-6
        return dense_log_likelihood(dense_covariance(cov, X), z - mean) - np.log(slopes).sum()

    gp = hmle.GaussianProcess(transform=kind).fit(X, y)
    assert gp.log_likelihood_ == pytest.approx(log_likelihood(gp.transform_, gp.covariance_, gp.coef_.sum()))
    assert 0 < gp.log_likelihood_ - log_likelihood(truth, cov, 0) < 12
    sites = [[0.5, 0.5], [0.2, 0.7]]
    draws, (mean, std) = gp.sample_y(sites, 5000), gp.predict(sites, return_std=True)
    np.testing.assert_allclose((draws.mean(axis=1) - mean) / std, 0, atol=0.05)
    below = draws[:, None] < gp.predict_quantiles(sites, [0.1, 0.5])[..., None]
    np.testing.assert_allclose(below.mean(axis=2), [[0.1, 0.5]] * 2, atol=0.025)
