"""Both solvers against SciPy's Cholesky factor."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from layouts import LAYOUTS, sites
from oracle import dense_covariance, dense_log_likelihood
from scipy import linalg

import hmle
from hmle import Matern
from hmle.linalg.ldl.box_tree import LEAF_SIZE
from hmle.solvers import hierarchical

SOLVERS = ["dense", "hierarchical"]
MODELS = [Matern(1, 0.5, 0.3), Matern(2, 0.02, 1.2), Matern(1, 0.2, 2.5, 1e-5), Matern(1, 0.3, 1.5, 0.1)]


def compare(X, cov, noise=0.0):
    """The log-likelihood, kriging means and standard deviations of a draw from the model."""
    rng = np.random.default_rng(1)
    matrix = cov.matrix(X) + np.diag(np.full(len(X), cov.nugget) + noise)
    lower = linalg.cholesky(matrix, lower=True)
    y = lower @ rng.standard_normal(len(X))
    value = hmle.log_likelihood(X, y, cov, solver="hierarchical", noise=noise)
    assert value == pytest.approx(dense_log_likelihood(matrix, y), abs=0.01)

    F = hmle.factorize(X, cov, solver="hierarchical", noise=noise)
    # Tight groups, so that each visits few cells: among the data, in the middle, and outside.
    low, span = X.min(axis=0), np.ptp(X, axis=0)
    weights = F.accuracy(y).weights
    for centre in (X[0], low + 0.45 * span, low - 0.05 * span):
        new = centre + 0.01 * span * rng.standard_normal((15, X.shape[1]))
        if np.ptp(radii := np.linalg.norm(X, axis=1)) < 1e-9:
            new *= radii[0] / np.linalg.norm(new, axis=1, keepdims=True)
        k = cov.matrix(X, new)
        std = np.sqrt(cov.variance - np.square(linalg.solve_triangular(lower, k, lower=True)).sum(axis=0))
        np.testing.assert_allclose(np.sqrt(cov.variance - F.explained_variance(new)), std, rtol=1e-3)
        assert (np.abs(k.T @ (weights - linalg.cho_solve((lower, True), y))) < 0.01 * std).all()
    return F


@pytest.mark.parametrize("cov", MODELS, ids=lambda cov: f"nu={cov.nu}")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, cov):
    compare(sites(layout, 3000), cov.replace(nugget=cov.nugget or 1e-3) if layout == "repeated" else cov)


@pytest.mark.parametrize(
    "cov",
    [
        Matern(1, 0.3, 1.0, angle=30, ratio=0.1),
        Matern(1, (0.02, 0.4), 1.5, 0.01),
        Matern(1, 0.5, 2.5, angle=70, ratio=0.3) + Matern(0.1, 0.05, 0.5, angle=160, ratio=0.2),
        Matern(1, 0.02, 20, 1e-4),
        Matern(1, 1e-5, 1.0),
    ],
)
def test_other_covariances(cov):
    assert compare(sites("uniform", 3500), cov).nbytes < 4 * 3500**2


def test_noise_that_varies_by_orders_of_magnitude():
    X = sites("uniform", 3500)
    compare(X, Matern(1, 0.2, 1.5), noise=np.where(X[:, 0] < 0.4, 0.0, 10 ** (4 * X[:, 1] - 3)))


@pytest.mark.parametrize("d", [1, 2, 3])
def test_every_size_around_the_leaves(d):
    cov, rng = Matern(1, 0.1, 0.5, 0.01), np.random.default_rng(d)
    for n in [
        1,
        2,
        3,
        *range(LEAF_SIZE - 10, LEAF_SIZE + 4),
        *range(4 * LEAF_SIZE - 3, 4 * LEAF_SIZE + 4),
        641,
    ]:
        X = rng.random((n, d)) * np.where(np.arange(n) < 2, 1, 0.2)[:, None]  # most share one cell
        y = hmle.simulate(X, cov, random_state=n)
        expected = dense_log_likelihood(dense_covariance(cov, X), y)
        for solver in SOLVERS:
            assert hmle.log_likelihood(X, y, cov, solver) == pytest.approx(expected, abs=1e-3)


@given(
    layout=st.sampled_from(sorted(LAYOUTS)),
    n=st.integers(300, 1500),
    nu=st.floats(0.3, 2.5),
    log_length=st.floats(-2.5, 0.5),
    log_nugget=st.floats(-7, 0.5),
)
def test_any_model(layout, n, nu, log_length, log_nugget):
    compare(sites(layout, n, seed=n), Matern(1, 10**log_length, nu, 10**log_nugget))


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_operations_of_a_factor(solver):
    X, cov = sites("uniform", 1500), Matern(2, 0.1, 1.5, 0.05)
    matrix, identity = dense_covariance(cov, X), np.eye(1500)
    F = hmle.factorize(X, cov, solver, tol=1e-7)
    G = F.colour(identity)
    np.testing.assert_allclose(G @ G.T, matrix, atol=1e-7)
    np.testing.assert_allclose(F.colour(identity, transpose=True), G.T, atol=1e-10)
    np.testing.assert_allclose(F.whiten(G), identity, atol=1e-9)
    np.testing.assert_allclose(F.solve(matrix), identity, atol=1e-5)
    np.testing.assert_allclose(F.inverse_diagonal(), np.linalg.inv(matrix).diagonal(), rtol=1e-4)
    assert F.logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-5)
    draws = F.sample(size=200, random_state=0)
    assert (draws * np.linalg.solve(matrix, draws)).mean() == pytest.approx(1, abs=0.01)
    assert F.solve(matrix[0]).shape == (1500,)
    assert F.solve(np.empty((1500, 0))).shape == (1500, 0)
    assert F.explained_variance(np.empty((0, 2))).shape == (0,)


@pytest.mark.parametrize("layout", ["gap", "clusters"])
@pytest.mark.parametrize("cov", [Matern(1, 0.05, 1.2), Matern(1, 0.3, 1.5, 0.3)])
def test_screened_variances(monkeypatch, layout, cov):
    monkeypatch.setattr(hierarchical, "_WORTH_SCREENING", 0)
    X, new = sites(layout, 2500), np.random.default_rng(3).uniform(-0.1, 1.1, (1500, 2))
    F, dense = (hmle.factorize(X, cov, solver) for solver in SOLVERS[::-1])
    np.testing.assert_allclose(1 - F.explained_variance(new), 1 - dense.explained_variance(new), rtol=5e-3)
    np.testing.assert_allclose(F.inverse_diagonal(), dense.inverse_diagonal(), rtol=5e-3)


def test_sites_off_the_sphere_of_the_data():
    X, cov, new = sites("globe", 2500), Matern(1, 0.1, 1.5), sites("3-D", 30) * 0.3
    F, dense = (hmle.factorize(X, cov, solver) for solver in SOLVERS[::-1])
    np.testing.assert_allclose(1 - F.explained_variance(new), 1 - dense.explained_variance(new), rtol=1e-3)


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("cov", MODELS, ids=lambda cov: f"nu={cov.nu}")
def test_the_error_estimate_covers_the_error(cov, tol):
    X = sites("uniform", 2500)
    y = hmle.simulate(X, cov, random_state=2, solver="dense")
    F = hmle.factorize(X, cov, "hierarchical", tol=tol)
    value = -0.5 * (F.logdet + y @ F.solve(y) + len(y) * np.log(2 * np.pi))
    accuracy = F.accuracy(y)
    exact = dense_log_likelihood(cov.matrix(X) + cov.nugget * np.eye(len(y)), y)
    assert abs(value + accuracy.correction - exact) < accuracy.error < 100 * tol


def test_data_that_do_not_suit_the_covariance():
    X, cov = sites("uniform", 3000), Matern(1, 0.1, 1.5)
    y = np.random.default_rng(0).standard_normal(3000)
    expected = dense_log_likelihood(dense_covariance(cov, X), y)
    assert expected < -1e6
    assert hmle.log_likelihood(X, y, cov, "hierarchical") == pytest.approx(expected, abs=0.01, rel=1e-9)


def test_sites_that_nearly_coincide():
    rng, cov = np.random.default_rng(0), hmle.Matern(1, 0.05, 1.5)
    X = rng.random((2400, 2))
    X = np.vstack([X, X[:600] + 1e-6 * rng.standard_normal((600, 2))])
    y = hmle.simulate(X, cov, 0, solver="dense")
    assert hmle.log_likelihood(X, y, cov) == pytest.approx(hmle.log_likelihood(X, y, cov, "dense"), abs=0.02)


def test_a_loose_factor_of_a_volume_is_corrected(monkeypatch):
    monkeypatch.setattr("hmle.solvers.hierarchical._LARGE_VOLUME", 0)
    X, cov = np.random.default_rng(0).random((5000, 3)), hmle.Matern(1, 0.1, 0.5, 0.01)
    y = hmle.simulate(X, cov, 0, solver="dense")
    exact = hmle.log_likelihood(X, y, cov, "dense")
    loose, corrected = (hmle.log_likelihood(X, y, cov, "hierarchical", tol=tol) for tol in (3e-3, None))
    assert abs(corrected - exact) < min(0.002, abs(loose - exact))
