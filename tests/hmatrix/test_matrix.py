import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import dense_covariance
from scipy.sparse.linalg import cg

import hmle
from hmle import HMatrix, Matern

COV = Matern(2.0, 0.1, 1.5, nugget=0.3)


def error(H, K):
    return np.linalg.norm(H.toarray() - K) / np.linalg.norm(K)


@pytest.mark.parametrize("length", [0.01, 0.5])
def test_meets_its_tolerance(layout, length):
    X, cov = layout(1200), COV.replace(length_scale=length)
    assert error(HMatrix(X, cov, tol=1e-8), dense_covariance(cov, X - X[0])) < 1e-8


@given(st.integers(1, 400), st.integers(1, 400), st.integers(1, 3), st.floats(-2.5, 1), st.floats(-12, -2))
def test_cross_covariance_and_transpose(m, n, d, log_length, log_tol):
    random = np.random.default_rng(m)
    X, Y = random.random((m, d)) ** 3, random.random((n, d))
    cov, tol = COV.replace(length_scale=10**log_length), 10**log_tol
    H, K = HMatrix(X, cov, tol=tol, Y=Y), dense_covariance(cov, X, Y)
    allowed = tol * np.linalg.norm(K) + 1e-14
    assert np.linalg.norm(H.toarray() - K) < allowed
    assert np.linalg.norm(H.T @ np.eye(m) - K.T) < allowed
    assert H.rmatvec(np.ones(m)).shape == (n,)


@pytest.mark.parametrize("seed", range(8))
def test_finds_mass_hidden_from_partial_pivoting(seed):
    """One admissible block of facing clumps, each of which sees only its partner."""
    random = np.random.default_rng(seed)
    heights = np.repeat([0.0, 0.45, 0.9, 1.35, 1.8], [300, 1, 200, 2, 1])[:, None] * [0, 1]
    X, Y = (heights + [x, 0] + 0.002 * random.normal(size=heights.shape) for x in (0, 1))
    cov = Matern(1.0, 0.03, 2.5)
    H = HMatrix(X, cov, tol=1e-6, Y=Y)
    assert len(H.blocks) == 1
    assert error(H, dense_covariance(cov, X, Y)) < 1e-6


def test_blocks_tile_the_matrix_and_distant_ones_are_dropped():
    X = np.random.default_rng(0).random((1500, 2))
    H, covered = HMatrix(X, COV.replace(length_scale=0.01)), np.zeros((1500, 1500))
    dense = H.toarray()[H.row_order][:, H.column_order]
    for block in H.blocks:
        covered[block.rows, block.columns] += 1
        if block.rank is not None:
            assert np.linalg.matrix_rank(dense[block.rows, block.columns]) == block.rank
    assert (covered == 1).all()
    assert {None, 0, 1} < {block.rank for block in H.blocks}
    assert not HMatrix(X, COV, Y=X + 1e4).toarray().any()


def test_fixed_rank_trades_memory_for_accuracy():
    X = np.random.default_rng(0).random((2000, 2))
    K, low, high = dense_covariance(COV, X), HMatrix(X, COV, rank=3), HMatrix(X, COV, rank=12)
    assert [max(block.rank or 0 for block in H.blocks) for H in (low, high)] == [3, 12]
    assert low.nbytes < high.nbytes < K.nbytes / 3
    assert error(high, K) < 1e-3 * error(low, K) < 1e-5


def test_nested_anisotropy_and_the_sphere():
    X = np.random.default_rng(0).random((1200, 2))
    cov = Matern(1, 0.5, 2.5, angle=30, ratio=0.1) + Matern(0.5, (0.02, 0.3), 0.5, nugget=0.1)
    assert error(HMatrix(X, cov, tol=1e-9), dense_covariance(cov, X)) < 1e-9
    lon, lat = np.radians(degrees := (X - 0.5) * [360, 180]).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    assert error(HMatrix(degrees, COV, metric="sphere", radius=1), dense_covariance(COV, unit)) < 1e-8


def test_serves_scipy_and_ignores_the_thread_count():
    random = np.random.default_rng(0)
    X, b = random.random((800, 2)), random.normal(size=800)
    H = HMatrix(X, COV, tol=1e-11)
    np.testing.assert_allclose(
        cg(H, b, rtol=1e-10)[0], np.linalg.solve(dense_covariance(COV, X), b), atol=1e-6
    )
    np.testing.assert_array_equal(H @ (1j * b), 1j * (H @ b))
    with hmle.num_threads(1):
        alone = HMatrix(X, COV, tol=1e-11) @ b
    np.testing.assert_array_equal(alone, H @ b)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tol": 0}, "tol"),
        ({"tol": 2}, "tol"),
        ({"rank": 0}, "rank"),
        ({"Y": np.zeros((2, 3))}, "dimensions"),
        ({"Y": np.zeros((0, 2))}, "one site"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(hmle.InputError, match=cause):
        HMatrix(np.eye(2), COV, **options)
