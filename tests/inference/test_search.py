import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import dense_covariance, dense_log_likelihood
from scipy.optimize import minimize

import hmle
from hmle.inference import driver, likelihood, scout, search
from hmle.optimize.parabola import SLIGHT_DOUBTS, minimise
from hmle.optimize.tangent import Guide

pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")


def field(n, cov, seed=0, d=2):
    X = np.random.default_rng(seed).random((n, d))
    return X, hmle.simulate(X, cov, seed + 1)


@pytest.mark.parametrize("seed", range(12))
def test_no_better_point_by_brute_force(seed):
    random = np.random.default_rng(seed)
    truth = hmle.Matern(2.0, random.uniform(0.03, 0.4), random.uniform(0.3, 2.5), [0, 1e-3, 0.3][seed % 3])
    X, y = field(int(random.integers(30, 90)), truth, seed, 1 + seed // 4)

    def cost(u):
        matrix = dense_covariance(hmle.Matern(*np.exp(u)), X) + 1e-11 * np.exp(u[0]) * np.eye(len(X))
        return -dense_log_likelihood(matrix, y)

    start = np.log([2.0, truth.length_scale, truth.nu, truth.nugget + 1e-6])
    limits = [(-6, 6), (-6, 3), (np.log(0.05), np.log(20)), (-22, 3)]
    best = minimize(cost, start, method="Nelder-Mead", bounds=limits, options={"maxfev": 250, "fatol": 1e-4})
    gp = hmle.GaussianProcess(trend="zero").fit(X, y)
    assert gp.converged_
    assert gp.log_likelihood_ > -best.fun - 0.01


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.integers(1, 4))
def test_parabolic_search_copes_with_noise_bounds_and_a_poor_prior(seed, p):
    random = np.random.default_rng(seed)
    root = np.linalg.qr(random.normal(size=(p, p)))[0] * np.geomspace(5, 200, p)
    top, weights = np.linalg.solve(root.T, 3 * random.normal(size=p)), random.uniform(0.5, 2, p)
    box = np.array([0.0] + [-9.0] * (p - 1)), np.full(p, 9.0)
    guess = (root * np.sqrt(weights)).T

    def cost(u):
        z = root.T @ np.expm1(u - top)
        return z @ z / 2 + 0.1 * np.cos(z).sum()

    found = minimise(
        lambda points: [cost(u) + 0.002 * random.normal() for u in points],
        Guide(lambda u: guess @ np.expm1(u - top), lambda u: guess * np.exp(u - top)),
        np.zeros(p),
        box,
        noise=0.002,
        enough=0.01,
    )
    best = minimize(cost, found.point, bounds=list(zip(*box, strict=True)), tol=1e-12)
    assert found.gain_left < 0.1
    assert cost(found.point) < best.fun + 0.06


@pytest.mark.parametrize(
    ("cov", "options"),
    [
        (hmle.Matern(1, 0.1, 1.2, 0.1), {}),
        (hmle.Matern(1, 0.3, 2.0), {"method": "reml", "trend": "linear"}),
        (hmle.Matern(1, 0.2, 0.8, 0.02, 30, 0.4), {"anisotropic": True, "fixed": {"nugget": 0.02}}),
        (hmle.Matern(1, 0.1, 1.0, 0.01), {"transform": "tukey"}),
    ],
)
def test_large_fits_search_to_the_same_optimum_as_small_ones(cov, options, monkeypatch):
    X, y = field(600, cov)
    y = np.sinh(y) if "transform" in options else y
    scored = hmle.GaussianProcess(**options).fit(X, y)
    monkeypatch.setattr(scout, "SCORED_EXACTLY", 0)
    searched = hmle.GaussianProcess(solver="hierarchical", **options).fit(X, y)
    assert searched.converged_
    assert searched.log_likelihood_ == pytest.approx(scored.log_likelihood_, abs=0.02)
    assert searched.standard_errors_["nu"] == pytest.approx(scored.standard_errors_["nu"], rel=0.3)


@pytest.mark.slow
def test_the_search_reaches_the_optimum_of_many_parameters(monkeypatch):
    X, y = field(400, hmle.Matern(1, 0.02, 1.5, 0.01, 30, 0.5) + hmle.Matern(4, 0.2, 1.5, 0, 120, 0.4))
    gp = hmle.GaussianProcess(n_structures=2, anisotropic=True, fixed={"nu": 1.5})
    scored = gp.fit(X, y).log_likelihood_
    monkeypatch.setattr(scout, "SCORED_EXACTLY", 0)
    assert gp.fit(X, y).log_likelihood_ == pytest.approx(scored, abs=0.05)
    assert gp.converged_


def test_standard_errors_are_those_of_the_numerical_hessian():
    X, y = field(150, hmle.Matern(2, 0.1, 1.0, 0.2))
    gp = hmle.GaussianProcess(trend="zero").fit(X, y)
    best = np.array([getattr(gp.covariance_, name) for name in gp.standard_errors_])

    def cost(step):
        return -dense_log_likelihood(dense_covariance(hmle.Matern(*best + step), X), y)

    steps = np.diag(1e-3 * best)
    hessian = [[cost(a + b) - cost(a - b) - cost(b - a) + cost(-a - b) for a in steps] for b in steps]
    expected = 2e-3 * best * np.sqrt(np.linalg.inv(hessian).diagonal())
    np.testing.assert_allclose(list(gp.standard_errors_.values()), expected, rtol=0.03)
    assert gp.aic_ == pytest.approx(8 + 2 * cost(0))
    assert gp.bic_ == pytest.approx(4 * np.log(150) + 2 * cost(0))


def test_profiles_and_their_intervals_agree_with_refits():
    X, y = field(100, hmle.Matern(2, 0.1, 1.5, 0.2))
    gp = hmle.GaussianProcess(fixed={"nu": 1.5}).fit(X, y)
    for name, ends in gp.confidence_intervals(method="profile").items():
        refits = [
            hmle.GaussianProcess(fixed={"nu": 1.5, name: end}).fit(X, y).log_likelihood_ for end in ends
        ]
        np.testing.assert_allclose(gp.log_likelihood_ - np.array(refits), 1.92, atol=0.03)
        np.testing.assert_allclose(gp.profile_likelihood(name, ends).log_likelihood, refits, atol=1e-3)
        low, high = gp.confidence_intervals()[name]
        assert low < getattr(gp.covariance_, name) < high


@pytest.mark.parametrize(
    ("truth", "options", "d"),
    [
        (hmle.Matern(1, 0.2, 1.0, 0.01, 120, 0.3), {"anisotropic": True}, 2),
        (hmle.Matern(1, 0.2, 1.0, 0.01, 120, 0.3), {"anisotropic": True, "fixed": {"ratio": 0.3}}, 2),
        (hmle.Matern(1, (0.5, 0.1, 0.3), 1.0, 0.01), {"anisotropic": True}, 3),
        (hmle.Matern(1, 0.02, 1.5, 0.01) + hmle.Matern(4, 0.2, 2.5), {"n_structures": 2}, 2),
    ],
)
def test_richer_models_reach_the_truths_likelihood(truth, options, d):
    X, y = field(300, truth, d=d)
    gp = hmle.GaussianProcess(trend="zero", **options).fit(X, y)
    assert gp.log_likelihood_ == pytest.approx(dense_log_likelihood(dense_covariance(gp.covariance_, X), y))
    assert 0 < gp.log_likelihood_ - dense_log_likelihood(dense_covariance(truth, X), y) < 12


def test_error_estimate_covers_the_error_and_tightens_the_solver(monkeypatch):
    cov = hmle.Matern(1, 0.1, 1.5, 0.001)
    X, y = field(3000, cov)
    exact = dense_log_likelihood(dense_covariance(cov, X), y)
    options = {"fixed": "all", "trend": "zero", "solver": "hierarchical"}
    for tol in (1e-1, 1e-2, 1e-4):
        gp = hmle.GaussianProcess(cov, tol=tol, **options).fit(X, y)
        assert abs(gp.log_likelihood_ - exact) <= gp.log_likelihood_error_
    monkeypatch.setattr(driver, "error_limit", lambda n: gp.log_likelihood_error_ / 20)
    tightened = hmle.GaussianProcess(cov, **options).fit(X, y)
    assert tightened.n_evaluations_ > 1
    assert abs(tightened.log_likelihood_ - exact) <= tightened.log_likelihood_error_
    assert tightened.log_likelihood_error_ < gp.log_likelihood_error_ / 10


def test_geor_and_spmodel(data_dir):
    table = np.loadtxt(data_dir / "small/elevation.csv", delimiter=",", skiprows=1)
    for trend, coef, expected, log_likelihood in (
        ("constant", [848.316], [3510.233, 1.198, 48.138], -242.1016),
        ("linear", [912.48, -4.99, -16.46], [1693.13, 0.81, 34.89], -240.081),
    ):
        gp = hmle.GaussianProcess(fixed={"nu": 1.5}, trend=trend).fit(table[:, :2], table[:, 2])
        cov = gp.covariance_
        np.testing.assert_allclose([cov.variance, cov.length_scale, cov.nugget], expected, rtol=5e-3)
        np.testing.assert_allclose(gp.coef_, coef, atol=0.01)
        assert gp.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-3)
    table = np.loadtxt(data_dir / "small/moss.csv", delimiter=",", skiprows=1)
    gp = hmle.GaussianProcess(hmle.Matern(0.3595, 8237, 0.5, 0.07897), method="reml", covariate_columns=[2])
    gp.set_params(fixed="all").fit(table[:, :3], table[:, 3])
    np.testing.assert_allclose(
        [*gp.coef_, *gp.coef_standard_errors_], [9.76825, -0.56287, 0.25216, 0.02013], 1e-3
    )
    assert gp.log_likelihood_ == pytest.approx(-183.604, abs=2e-3)
    assert gp.set_params(fixed="nu").fit(table[:, :3], table[:, 3]).log_likelihood_ == pytest.approx(
        -183.598, abs=1e-3
    )


@pytest.mark.parametrize("bias", [[[0.7, 0], [0, 1]], [[1.4, 0], [0, 1]], [[1, 0.3], [0.3, 1]]])
def test_a_close_guide_is_not_trusted_where_the_standard_errors_are_large(bias):
    root = np.diag([2.5, 30.0])  # standard errors of 0.4 and 0.03
    hessian = root @ bias @ root

    def cost(point):
        return point @ hessian @ point / 2

    found = minimise(
        lambda points: [*map(cost, points)],
        Guide(lambda point: root @ point, lambda _: root),
        np.linalg.solve(hessian, 0.65 * root[0]),
        (np.full(2, -9.0), np.full(2, 9.0)),
        noise=0.01,
        enough=0.01,
        gradient=lambda point: hessian @ point,
        trusted=0.01,
        doubts=SLIGHT_DOUBTS,
    )
    assert cost(found.point) < 0.01


@pytest.mark.parametrize("misled", ["not", "too far", "too short"])
def test_a_large_search_on_loose_gradients_ends_where_one_on_values_does(monkeypatch, caplog, misled):
    X, y = field(2500, hmle.Matern(1.0, 0.1, 1.0, 0.05))
    careful = hmle.GaussianProcess(optimizer="brent").fit(X, y)
    for module in (search, likelihood):
        monkeypatch.setattr(module, "LARGE", 2000)

    def astray(*arguments, trusted, **options):
        found = minimise(*arguments, trusted=trusted, **options)
        if not trusted or misled == "not":
            return found
        if misled == "too far":
            return found._replace(point=found.point + 0.2)
        # It gains more than it promised, and yet is 0.125 short.
        step = 0.5 * np.linalg.inv(np.linalg.cholesky(found.hessian))[0]
        return found._replace(point=found.point + step, cost=found.cost + 0.5)

    monkeypatch.setattr(search, "minimise", astray)
    caplog.set_level("INFO", "hmle.inference.driver")
    gp = hmle.GaussianProcess(solver="hierarchical").fit(X, y)
    assert gp.log_likelihood_ == pytest.approx(careful.log_likelihood_, abs=0.02)
    assert ("the search goes on" in caplog.text) == (misled != "not")
    assert misled != "not" or gp.n_evaluations_ <= 4
    np.testing.assert_allclose(*([*one.standard_errors_.values()] for one in (gp, careful)), rtol=0.25)
