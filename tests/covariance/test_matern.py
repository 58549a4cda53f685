import dataclasses
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import dense_covariance
from scipy.integrate import quad
from sklearn.gaussian_process import kernels

import hmle
from hmle import Matern
from hmle.covariance import embed


def exact(x, nu):
    with mpmath.workdps(40):
        x, nu = mpmath.mpf(x), mpmath.mpf(nu)
        return float(2 ** (1 - nu) / mpmath.gamma(nu) * x**nu * mpmath.besselk(nu, x))


@pytest.mark.parametrize("nu", [0.01, 0.05, 0.3, 0.5, 0.999999, 1, 1.5, 2.3, 7.7, 20, 100])
def test_values_match_mpmath(nu):
    rng = np.random.default_rng(0)
    x = np.concatenate([[1e-300, 1e-30, 2.0**-64, 1, 255.9, 1e5], 10 ** rng.uniform(-20, -2, 15)])
    x = np.concatenate([x, 10 ** rng.uniform(-2, 1.7, 40)])
    np.testing.assert_allclose(Matern(nu=nu)(x), [exact(value, nu) for value in x], rtol=0, atol=3e-15)


@given(nu=st.floats(0.05, 30), x=st.floats(1e-8, 40), variance=st.floats(1e-9, 1e9))
def test_any_value_is_good_to_1e14_of_the_variance(nu, x, variance):
    assert abs(Matern(variance, 2.0, nu)(2 * x) / variance - exact(x, nu)) < 1e-14


def test_the_nugget_is_left_out_and_shapes_are_kept():
    cov = Matern(1.5, 0.1, 0.7, nugget=9)
    assert cov(0) == 1.5
    assert cov(np.ones((2, 3))).shape == (2, 3)
    assert cov([]).shape == (0,)


@pytest.mark.parametrize(
    ("cov", "d"),
    [
        (Matern(2, 0.3, 0.8), 1),
        (Matern(2, 0.3, 1.2, angle=35, ratio=0.2), 2),
        (Matern(2, (0.3, 0.1, 2), 2.5), 3),
        (Matern(2, 0.3, 0.5, angle=100, ratio=0.5) + Matern(1, (0.01, 0.1), 3.1), 2),
    ],
)
def test_matrices_match_scipy(cov, d):
    rng = np.random.default_rng(1)
    X, Y = rng.random((7, d)), rng.random((531, d))
    np.testing.assert_allclose(cov.matrix(X, Y), dense_covariance(cov, X, Y), atol=2e-13)
    np.testing.assert_allclose(cov.at_lags(X[:, None] - Y), dense_covariance(cov, X, Y), atol=2e-13)


def test_conversions():
    X = np.random.default_rng(2).random((9, 2))
    cov = Matern.from_sklearn(length_scale=0.4, nu=1.3)
    np.testing.assert_allclose(cov.matrix(X), kernels.Matern(0.4, nu=1.3)(X), atol=1e-12)
    assert cov.sklearn_length_scale == pytest.approx(0.4)
    ranged = Matern.from_rho(3, 20, 2.5)
    assert ranged.rho == pytest.approx(20)
    assert ranged.spectral_density(0) == pytest.approx(3 * np.pi * 20**2 / 4)


@pytest.mark.parametrize(("d", "shell"), [(1, 2), (2, 2 * np.pi), (3, 4 * np.pi)])
def test_the_spectrum_integrates_to_the_variance(d, shell):
    cov = Matern(1.7, 0.6, 1.2)
    assert quad(lambda k: shell * k ** (d - 1) * cov.spectral_density(k, d), 0, np.inf)[0] == pytest.approx(
        1.7
    )


def test_covariances_are_immutable_values():
    total = Matern(1, 1, 1, 0.1) + Matern(2, 3, 1, 0.2) + Matern()
    assert (total.variance, total.nugget, len(total.components)) == (4, pytest.approx(0.3), 3)
    assert pickle.loads(pickle.dumps(total)) == total
    for cov in (total, Matern()):
        with pytest.raises(dataclasses.FrozenInstanceError):
            cov.variance = 2


@pytest.mark.parametrize(
    "bad",
    [{"variance": 0}, {"nu": 0.001}, {"nu": np.nan}, {"nugget": -1}, {"ratio": 2}, {"length_scale": [1, -1]}],
)
def test_bad_parameters_are_named(bad):
    with pytest.raises(hmle.InputError, match=next(iter(bad))):
        Matern(**bad)


def test_the_sphere_gives_chords_and_one_point_a_place():
    points = embed([[180, 10], [-180, 10], [5, 90], [77, 90], [0, 0], [90, 0]], "sphere", radius=2)
    assert (points[0] == points[1]).all()
    assert (points[2] == points[3]).all()
    assert np.linalg.norm(points[4] - points[5]) == pytest.approx(2 * np.sqrt(2))
    with pytest.raises(ValueError, match="latitude 91"):
        embed([[0, 91]], "sphere")
