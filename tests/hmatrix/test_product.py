import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import dense_covariance

import hmle
from hmle import Matern
from hmle.hmatrix import kernel_product
from hmle.linalg.multipole import product

COV = Matern(1.0, 0.1, 1.5, nugget=0.3)


def column_error(multiply, targets, sources, cov):
    """The largest error in 12 whole columns of K."""
    picked = np.linspace(0, len(sources) - 1, 12).astype(int)
    weights = np.zeros((len(sources), 12))
    weights[picked, range(12)] = 1
    exact = dense_covariance(cov, targets - sources[0], sources[picked] - sources[0])
    return np.abs(multiply(weights) - exact).max()


@given(
    st.integers(0, 1100),
    st.integers(1, 1100),
    st.integers(1, 3),
    st.sampled_from([(), (0,), (3,), (13,), (70,)]),
)
def test_direct_sum(m, n, d, columns):
    random = np.random.default_rng(n)
    sources, weights = random.random((n, d)), random.normal(size=(n, *columns))
    for targets in (sources, random.random((m, d))):
        exact = dense_covariance(COV, targets, sources) @ weights if len(targets) else weights[:0]
        np.testing.assert_allclose(
            kernel_product(targets, sources, COV, weights, atol=1e-13), exact, atol=1e-11
        )


@pytest.mark.parametrize(("length", "nu", "atol"), [(0.1, 0.3, 1e-7), (0.003, 2.5, 1e-10), (2.0, 1.5, 1e-12)])
def test_multipole_sum(layout, length, nu, atol):
    X, cov = layout(6000), Matern(1.0, length, nu)
    assert column_error(product.MultipoleSum(X, X, cov, atol), X, X, cov) < 2 * atol


def test_multipole_sum_between_different_sets(layout):
    X, Y = layout(3000, seed=1), layout(5000)
    assert column_error(product.MultipoleSum(X, Y, COV, 1e-9), X, Y, COV) < 2e-9


def test_a_tolerance_below_rounding_does_not_inflate_the_ranks():
    X, cov = np.random.default_rng(0).random((20_000, 2)), Matern(1.0, 5.0, 2.5)
    multipole = product.MultipoleSum(X, X, cov, 1e-18)
    assert multipole.seconds(12) < 1 and column_error(multipole, X, X, cov) < 3e-13


def test_large_sum_with_repeats_and_nested_anisotropy(monkeypatch):
    random = np.random.default_rng(0)
    X = random.random((25_000, 2))[random.integers(25_000, size=40_000)]
    cov = Matern(1, 0.5, 2.5, angle=30, ratio=0.1) + Matern(0.5, (0.02, 0.3), 0.5)
    direct = product.direct_product

    def only_for_checks(kernel, targets, *rest):
        assert targets.shape[1] < 100
        return direct(kernel, targets, *rest)

    monkeypatch.setattr(product, "direct_product", only_for_checks)
    assert column_error(lambda W: kernel_product(X, X, cov, W, atol=1e-7), X, X, cov) < 2e-7


def test_a_faulty_multipole_sum_is_replaced(monkeypatch):
    X = np.random.default_rng(0).random((1000, 2))
    monkeypatch.setattr(product, "_LEAST_SECONDS_PER_POINT", 0)
    monkeypatch.setattr(product.MultipoleSum, "seconds", lambda *_: 0)
    monkeypatch.setattr(product.MultipoleSum, "__call__", lambda *_: np.zeros((1000, 12)))
    assert column_error(lambda W: kernel_product(X, X, COV, W, atol=1e-9), X, X, COV) < 1e-13


def test_same_bits_for_any_threads_and_with_or_without_stored_skeletons():
    random = np.random.default_rng(0)
    X, weights = random.random((6000, 2)), random.normal(size=(6000, 2))
    multipole = product.MultipoleSum(X, X, COV, 1e-8)
    with hmle.num_threads(3):
        first = multipole(weights)
    with hmle.num_threads(1):
        np.testing.assert_array_equal(multipole(weights), first)
        np.testing.assert_array_equal(product.MultipoleSum(X, X, COV, 1e-8, room=0)(weights), first)
