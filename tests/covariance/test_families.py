import pickle

import numpy as np
import pytest
from families import Cauchy, DampedWave, Wendland
from hypothesis import given
from hypothesis import strategies as st
from oracle import dense_covariance, dense_log_likelihood
from scipy.integrate import quad

import hmle
from hmle import InputError, Matern, Spherical, SquaredExponential
from hmle.hmatrix import kernel_product
from hmle.linalg.multipole.product import MultipoleSum

SMOOTH = [SquaredExponential(2, 0.05, 0.01), Cauchy(2, 0.002, 0.2, 0.01), DampedWave(2, 0.02, 0.01)]
KINKED = [Spherical(2, 0.3), Wendland(2, 0.2, 0.01), Matern(1, 0.1, 1.5, 0.1) + Spherical(1, 0.2)]
X = np.random.default_rng(0).random((1500, 2))


@given(
    st.sampled_from([SquaredExponential, Spherical, Cauchy, Wendland, DampedWave]),
    st.floats(-8, 3),
    st.integers(0, 99),
)
def test_tables_match_the_formulas(family, power, seed):
    rng = np.random.default_rng(seed)
    shape = {"alpha": 10 ** rng.uniform(-1.3, 1.3)} if family is Cauchy else {}
    cov = family(3.0, 10**power, angle=rng.uniform(0, 180), ratio=rng.uniform(0.1, 1), **shape)
    cov += Matern(0.5, 0.3, 1.5)
    A, B = rng.random((2, 40, 2))
    np.testing.assert_allclose(cov.matrix(A, B), dense_covariance(cov, A, B), rtol=0, atol=1e-12)


def test_the_spherical_is_right_on_both_sides_of_its_range():
    r = 1 + np.array([-1e-2, -1e-5, -1e-9, 0, 1e-15, 1e-9, 5])
    expected = np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0)
    for found in (Spherical()(r), Spherical().at_lags(r[:, None])):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    ("cov", "expected"),
    [
        (Matern(2, 3, 0.5, nugget=9), 3 * np.log(20)),
        (SquaredExponential(2, 3, angle=40, ratio=0.2), 3 * np.sqrt(2 * np.log(20))),
        (Spherical(2, (1, 7, 2)), 7 * np.sort(np.roots([0.5, 0, -1.5, 0.95]))[1]),
        (Cauchy(alpha=0.1), np.sqrt(20.0**10 - 1)),
        (Spherical(3, 1) + Matern(1, 5, 0.5, angle=70, ratio=0.3), 5 * np.log(5)),
    ],
)
def test_practical_range(cov, expected):
    assert cov.practical_range == pytest.approx(expected, rel=1e-10)


def test_the_squared_exponential_spectrum_gives_back_the_covariance():
    cov = SquaredExponential(1.7, 0.6)
    assert quad(lambda k: 2 * np.cos(0.8 * k) * cov.spectral_density(k, 1), 0, 30)[0] == pytest.approx(
        cov(0.8)
    )
    assert quad(lambda k: 4 * np.pi * k**2 * cov.spectral_density(k, 3), 0, 30)[0] == pytest.approx(1.7)
    with pytest.raises(InputError, match="spherical family has no spectral density"):
        Spherical().spectral_density(1.0)


def test_a_family_is_a_value_with_its_shape_after_the_length():
    cov = Cauchy(2, 3, 0.5, 0.1)
    assert repr(cov) == "Cauchy(variance=2.0, length_scale=3.0, alpha=0.5, nugget=0.1)"
    assert pickle.loads(pickle.dumps(cov)) == cov != cov.replace(alpha=1)
    assert Spherical(2, 3, 0.1).nugget == 0.1 and Spherical() != SquaredExponential()
    with pytest.raises(InputError, match="alpha must be positive"):
        Cauchy(alpha=0)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda r: np.sin(r) / r, "cannot be tabulated"),
        (lambda r: np.maximum(1 - r / 1.3, 0), "near r = 1.3,"),
        (lambda r: 2 * np.exp(-r), "exceeds 1"),
        (lambda r: 0.9 * np.exp(-r), "does not tend to 1"),
        (lambda r: np.sqrt(1 - r), "not finite"),
    ],
)
def test_unusable_correlations_are_refused(formula, message):
    class Faulty(hmle.Structure):
        def correlation(self, r):
            return formula(r)

    with pytest.raises(InputError, match=message):
        hmle.factorize(X[:5], Faulty())


def test_faulty_declarations_are_refused():
    body = {"correlation": lambda self, r: np.exp(-r)}
    with pytest.raises(InputError, match="own families"):
        type("Spherical", (hmle.Structure,), body)
    with pytest.raises(InputError, match="derive it from"):
        type("Mine", (Matern,), body)
    with pytest.raises(InputError, match="defines no correlation"):
        hmle.factorize(X[:5], type("Empty", (hmle.Structure,), {})())
    with pytest.raises(InputError, match="between 0 and 2"):
        hmle.Parameter(1.0, (0.1, 3), domain=(0, 2))


@pytest.mark.parametrize("cov", SMOOTH, ids=repr)
def test_smooth_families_on_the_hierarchical_solver(cov):
    matrix, new = dense_covariance(cov, X), X[:50] * 1.5 + 0.01
    y = np.linalg.cholesky(matrix) @ np.random.default_rng(1).normal(size=len(X))
    gp = hmle.GaussianProcess(cov, fixed="all", trend="zero", solver="hierarchical").fit(X, y)
    assert hmle.log_likelihood(X, y, cov, "hierarchical") == pytest.approx(
        dense_log_likelihood(matrix, y), abs=0.003
    )
    cross = dense_covariance(cov, X, new)
    weights = np.linalg.solve(matrix, cross)
    expected = [y @ weights, np.sqrt(cov.variance - (cross * weights).sum(axis=0))]
    assert (np.abs(np.subtract(gp.predict(new, return_std=True), expected)) < 2e-3 * expected[1]).all()


@pytest.mark.parametrize("cov", KINKED, ids=repr)
def test_a_kink_gets_the_dense_solver_or_a_refusal(cov):
    line = np.random.default_rng(0).random((1100, 1)) * 9  # enough for "auto" to prefer the hierarchical one
    y = hmle.simulate(line, cov, 0)
    assert hmle.log_likelihood(line, y, cov) == pytest.approx(
        dense_log_likelihood(dense_covariance(cov, line), y), abs=1e-5
    )
    assert hmle.GaussianProcess(cov, fixed="all").fit(line, y).to_dict()["solver"] == "dense"
    for call in (
        lambda: hmle.factorize(line, cov, "hierarchical"),
        lambda: hmle.GaussianProcess(cov, solver="hierarchical").fit(line, y),
        lambda: hmle.metrics.mloe_mmom(line, line + 0.001, Matern(), cov, solver="hierarchical"),
    ):
        with pytest.raises(InputError, match=r"kink.*solver='dense'"):
            call()
    with pytest.raises(hmle.MemoryLimitError, match="With a kink, try solver='hmatrix'"):
        hmle.factorize(line, cov, memory_limit="1MB")


@pytest.mark.parametrize("cov", SMOOTH + KINKED, ids=repr)
def test_products_and_h_matrices(cov):
    matrix, weights = dense_covariance(cov, X, X), np.eye(len(X))[:, ::300].copy()
    assert cov.has_smooth_far_field == (cov not in KINKED)
    found = (
        kernel_product(X, X, cov, weights, atol=1e-10)
        if cov in KINKED
        else MultipoleSum(X, X, cov, 1e-10)(weights)
    )
    np.testing.assert_allclose(found, matrix @ weights, rtol=0, atol=1e-10)
    error = hmle.HMatrix(X, cov, 1e-7).toarray() - matrix - cov.nugget * np.eye(len(X))
    assert np.linalg.norm(error) < 1e-7 * np.linalg.norm(matrix)
