import copy
import pickle

import numpy as np
import pytest
from families import Cauchy
from hypothesis import given
from hypothesis import strategies as st
from layouts import LAYOUTS, sites
from oracle import correlation, dense_covariance, dense_log_likelihood
from scipy import linalg
from scipy.spatial.distance import cdist

import hmle
from hmle import HMatrix, Matern
from hmle.linalg.aca import factor
from hmle.linalg.aca.assembly import Assembly
from hmle.solvers import hmatrix

SMOOTH, NOISY = Matern(1.5, 0.1, 1.5), Matern(1.5, 0.1, 1.5, 0.2)
X = sites("uniform", 1000)


@pytest.fixture
def small_leaves(monkeypatch):
    """A deep tree on few points."""
    monkeypatch.setattr(factor, "_WIDE_LEAF", 40)


def likelihood_error(points, cov, noise=0.0, **options):
    K = dense_covariance(cov, points, noise=noise)
    y = linalg.cholesky(K, lower=True) @ np.random.default_rng(0).standard_normal(len(K))
    found = hmle.log_likelihood(points, y, cov, "hmatrix", noise=noise, **options)
    return abs(found - dense_log_likelihood(K, y))


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name, small_leaves):
    assert likelihood_error(sites(name, 800), SMOOTH.replace(nugget=1e-6)) < 0.002


@pytest.mark.parametrize(
    "cov",
    [
        hmle.SquaredExponential(1, 0.2, 0.001),
        hmle.Spherical(1, 0.3),
        Cauchy(1, 0.05, 0.5, 0.001),
        Matern(1, 0.5, 2.5, angle=30, ratio=0.1) + Matern(0.5, (0.02, 0.3), 0.5),
    ],
    ids=["squared exponential", "spherical", "a user's", "nested"],
)
def test_families(cov, small_leaves):
    assert likelihood_error(X[:800], cov) < 0.002


@given(
    st.integers(1, 250),
    st.integers(1, 3),
    st.integers(4, 60),
    st.floats(-2.5, 0.5),
    st.sampled_from([0.5, 1.5, 2.5]),
    st.floats(-5, 0),
)
def test_the_factor_reproduces_any_matrix(n, d, leaf_size, log_length, nu, log_noise):
    random = np.random.default_rng(n)
    points, noise = (random.random((n, d)) ** 3).round(2), 10**log_noise * (0.1 + random.random(n))
    cov = Matern(2.0, 10**log_length, nu)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factor, "_WIDE_LEAF", leaf_size)
        F = hmle.factorize(points, cov, "hmatrix", noise=noise, tol=1e-7)
    K, identity = dense_covariance(cov, points, noise=noise), np.eye(n)
    G = F.colour(identity)
    assert not np.triu(G[F.order][:, F.order], 1).any()
    np.testing.assert_allclose(F.whiten(F.whiten(K).T), identity, atol=1e-6)
    np.testing.assert_allclose(F.whiten(G), identity, atol=1e-8)
    np.testing.assert_allclose(F.colour(identity, transpose=True), G.T, atol=1e-12)
    np.testing.assert_allclose(F.whiten(G.T, transpose=True), identity, atol=1e-8)
    assert F.logdet == pytest.approx(np.linalg.slogdet(K)[1], abs=1e-5)


@pytest.mark.parametrize("d", [2, 3])
def test_time_is_one_more_axis(d, small_leaves):
    points = np.random.default_rng(0).random((600, d + 1))
    cov = Matern(1, 0.2, 1.5, 1e-3, time_scale=0.4)
    K = correlation(cdist(*[points / ([0.2] * d + [0.4])] * 2), 1.5) + 1e-3 * np.eye(600)
    y = linalg.cholesky(K, lower=True) @ np.random.default_rng(1).standard_normal(600)
    found = hmle.log_likelihood(points[:, :d], y, cov, "hmatrix", time=points[:, d])
    assert found == pytest.approx(dense_log_likelihood(K, y), abs=0.002)


def test_a_field_whose_pivots_are_ten_digits_below_its_variance():
    assert likelihood_error(sites("uniform", 1500), Matern(1, 0.35, 2.5)) < 0.01


def test_close_pairs_across_the_edges_of_clusters(small_leaves):
    twins = X[:400] + 1e-5 * np.exp(7j * np.random.default_rng(0).random((400, 1))).view(float)
    assert likelihood_error(np.vstack([X[:400], twins]), SMOOTH.replace(length_scale=0.05)) < 0.002


def test_a_field_that_near_neighbours_do_not_screen(small_leaves):
    assert likelihood_error(sites("grid", 900), hmle.SquaredExponential(1, 0.055)) < 0.002


def test_a_separable_kernel_on_a_grid(small_leaves):
    """Cross approximation is exact on whole lines of the grid long before it is on the others."""
    assert likelihood_error(sites("grid", 900), hmle.SquaredExponential(1, 0.06)) < 0.01


def test_a_pivot_that_is_not_positive_tightens_the_accuracy():
    F = hmle.factorize(X, SMOOTH, "hmatrix", tol=1e5)
    assert (F.tol < 1e5, F.jitter) == (True, 0)


@pytest.mark.parametrize("rank", [None, 50])
def test_a_singular_matrix_gets_jitter(rank):
    with pytest.warns(hmle.HmleWarning, match="jitter"):
        hmle.factorize(X[:300], hmle.SquaredExponential(1, 1.0), "hmatrix", rank=rank)


def test_the_error_estimate_covers_a_loose_factor():
    K = dense_covariance(SMOOTH, X)
    y = linalg.cholesky(K, lower=True) @ np.random.default_rng(0).standard_normal(len(K))
    accuracy = hmle.factorize(X, SMOOTH, "hmatrix", tol=0.1).accuracy(y)
    missed = dense_log_likelihood(K, y) - hmle.log_likelihood(X, y, SMOOTH, "hmatrix", tol=0.1)
    assert abs(missed - accuracy.correction) < accuracy.error < 1


def test_a_fixed_rank_holds_or_is_named():
    F = hmle.factorize(X, SMOOTH, "hmatrix", rank=12)
    assert max(block.rank or 0 for block in F.blocks) == 12
    assert likelihood_error(X, SMOOTH, rank=12) < 0.01
    with pytest.warns(hmle.HmleWarning, match="rank=2, a log-likelihood may be off"):
        assert likelihood_error(X, NOISY, rank=2) > 0.01
    for attempt in (lambda: hmle.factorize(X, SMOOTH, "hmatrix", rank=1), HMatrix(X, SMOOTH, rank=1).ldl):
        with pytest.raises(hmle.NumericalError, match="rank=1"):
            attempt()


def test_ldl_factorises_the_stored_blocks(monkeypatch):
    H, v = HMatrix(X, NOISY, tol=1e-8), np.random.default_rng(0).standard_normal(len(X))
    before = H @ v
    monkeypatch.delattr(Assembly, "crosses")
    F = H.ldl()
    np.testing.assert_allclose(F.solve(before), v, atol=1e-6)
    np.testing.assert_array_equal(H @ v, before)
    places = [(b.rows, b.columns) for b in H.blocks if b.rows.start >= b.columns.start]
    assert [(b.rows, b.columns) for b in F.blocks] == places


@pytest.mark.parametrize("options", [{"tol": 1e-3}, {"rank": 15}])
def test_ldl_refines_blocks_that_are_too_coarse(options):
    exact = np.linalg.slogdet(dense_covariance(SMOOTH, X))[1]
    assert HMatrix(X, SMOOTH, **options).ldl().logdet == pytest.approx(exact, abs=0.002)


@pytest.mark.parametrize("screened", [False, True])
def test_variances(screened, monkeypatch):
    monkeypatch.setattr(hmatrix, "_WORTH_SCREENING", 0 if screened else np.inf)
    cov, new = Matern(1.5, 0.1, 0.5, 0.001, angle=20, ratio=0.5), sites("uniform", 150, seed=1)
    F, k = hmle.factorize(X[:600], cov, "hmatrix"), dense_covariance(cov, X[:600], new)
    inverse, rtol = np.linalg.inv(dense_covariance(cov, X[:600])), 3e-3 if screened else 1e-4
    np.testing.assert_allclose(F.inverse_diagonal(), inverse.diagonal(), rtol)
    np.testing.assert_allclose(1.5 - F.explained_variance(new), 1.5 - (k * (inverse @ k)).sum(axis=0), rtol)


def test_threads_and_copies_give_the_same_bits(small_leaves):
    b, results = np.random.default_rng(0).standard_normal((800, 70)), []
    for count in (1, 3):
        with hmle.num_threads(count):
            F = hmle.factorize(X[:800], SMOOTH, "hmatrix")
            results.append(F.solve(b))
    H = HMatrix(X[:800], SMOOTH)
    product, pickled, copied = H @ b, pickle.dumps(F), copy.deepcopy(H)
    for store in (F._factor.store, H._matrix.store):
        for leaf in store.leaves.values():
            leaf[0][:] = np.nan
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], pickle.loads(pickled).solve(b))
    np.testing.assert_array_equal(product, copied @ b)


def test_the_plot_shows_the_ranks_of_the_factor():
    F = hmle.factorize(X, NOISY, "hmatrix")
    drawn = hmle.plot.blocks(F).axes[0].collections[0].get_array()
    assert drawn.tolist() == [-1 if block.rank is None else block.rank for block in F.blocks]
    with pytest.raises(hmle.InputError, match="solver='hmatrix'"):
        hmle.plot.blocks(hmle.factorize(X[:5], NOISY))


def test_refusals():
    with pytest.raises(hmle.MemoryLimitError, match="memory limit of 1 MB"):
        hmle.factorize(X, NOISY, "hmatrix", memory_limit="1MB")
    with pytest.raises(hmle.MemoryLimitError):
        HMatrix(X, NOISY).ldl(memory_limit="1MB")
    with pytest.raises(hmle.InputError, match=r"gradient=True.*solver='hmatrix'"):
        hmle.log_likelihood(X[:9], X[:9, 0], NOISY, "hmatrix", gradient=True)
    with pytest.raises(hmle.InputError, match="Y="):
        HMatrix(X[:9], NOISY, Y=X[:5]).ldl()
    with pytest.raises(hmle.InputError, match="repeated sites"):
        HMatrix(np.zeros((2, 2)), SMOOTH).ldl()
