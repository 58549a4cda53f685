"""Gradients against differences of SciPy's dense likelihood, and the search that uses them."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import dense_covariance

import hmle
from hmle import GaussianProcess, Matern, Spherical, SquaredExponential
from hmle.inference import scout
from hmle.inference.chart import Chart
from hmle.inference.objective import Objective
from hmle.inference.observations import Sample
from hmle.inference.problem import Problem
from hmle.linalg.multipole import forms
from hmle.models.parameters import Parameters

RANDOM = np.random.default_rng(0)


def nudged(cov, name, factor):
    """The covariance with one named parameter multiplied, and that parameter."""
    parts = list(cov.components)
    k = int(name[-1]) - 1 if name[-1].isdigit() else 0
    key = name.rstrip("_0123456789")
    axis = "xyz".find(key[-1]) if key[-2] == "_" else -1
    key = key[:-2] if axis >= 0 else key
    values = np.array(getattr(parts[k], key), ndmin=1)
    value = values[axis]
    values[axis] *= factor
    parts[k] = parts[k].replace(**{key: values if axis >= 0 else values[0]})
    return hmle.Nested(tuple(parts)), value


def assert_slopes(gradient, cov, likelihood, **tolerances):
    for name, found in gradient.items():
        (up, value), (down, _) = (nudged(cov, name, 1 + step) for step in (1e-4, -1e-4))
        assert found * value == pytest.approx((likelihood(up) - likelihood(down)) / 2e-4, **tolerances), name


@settings(max_examples=10)
@given(st.integers(1, 3), st.floats(0.2, 3), st.floats(0.05, 0.5), st.floats(0.01, 0.5), st.booleans())
def test_against_scipy(d, nu, length, nugget, anisotropic):
    X, y = np.random.default_rng(d).random((60, d)), np.random.default_rng(0).normal(size=60)
    X[7] = X[8]
    shape = {"angle": 25, "ratio": 0.6} if d == 2 else {"length_scale": length * np.arange(1, d + 1)}
    cov = Matern(1.5, length, nu, nugget).replace(**shape if anisotropic else {})
    value, gradient = hmle.log_likelihood(X, y, cov, gradient=True)
    assert value == pytest.approx(hmle.log_likelihood(X, y, cov))
    assert len(gradient) == 4 + anisotropic * (2 if d == 2 else d - 1)

    def likelihood(cov):
        field = dense_covariance(cov.components[0].replace(nugget=0), X)
        return scipy.stats.multivariate_normal(cov=field + cov.nugget * np.eye(60)).logpdf(y)

    assert_slopes(gradient, cov, likelihood, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("other", [SquaredExponential(0.4, (0.3, 0.2)), Spherical(0.4, 0.3)])
def test_sums_have_the_names_of_a_fit(other):
    X, cov = RANDOM.random((80, 2)), Matern(1.3, 0.1, 0.7, 0.05, angle=30, ratio=0.5) + other
    y = hmle.simulate(X, cov, 0)
    gradient = hmle.log_likelihood(X, y, cov, gradient=True)[1]
    assert list(gradient) == Parameters(cov, (), None, d=2, anisotropic=False).names
    assert_slopes(gradient, cov, lambda cov: hmle.log_likelihood(X, y, cov), rel=1e-5, abs=1e-5)


CLUSTERS = (RANDOM.random((30, 1, 2)) + 0.01 * RANDOM.normal(size=(30, 100, 2))).reshape(-1, 2)
LAYOUTS = {
    "smooth, with no nugget": (RANDOM.random((3000, 2)), Matern(1.5, 0.2, 2.3), {}),
    "two anisotropic": (CLUSTERS, Matern(1, 0.02, 0.6, 0.01, 30, 0.4) + Matern(2, 0.3, 2, 0, 100, 0.7), {}),
    "line": (RANDOM.random((3000, 1)), Matern(1, 0.05, 0.8, 1e-4), {}),
    "volume": (RANDOM.random((2500, 3)), Matern(1, (0.1, 0.2, 0.3), 1, 0.01), {}),
    "globe": (
        RANDOM.random((2500, 2)) * [360, 180] - [180, 90],
        Matern(1, 900, 1.2, 0.02),
        {"metric": "sphere"},
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_hierarchical_against_dense(name, monkeypatch):
    X, cov, options = LAYOUTS[name]
    y = hmle.simulate(X, cov, 1, solver="dense", **options)
    exact = hmle.log_likelihood(X, y, cov, "dense", gradient=True, **options)[1]
    # Small leaves, so that skeletons serve the quadratic form at this size too.
    monkeypatch.setattr(forms, "_DIRECT_UP_TO", 0), monkeypatch.setattr(forms, "_WORTH_COMPRESSING", 9)
    monkeypatch.setattr(forms, "_LEAF_SIZE", 128)
    found = hmle.log_likelihood(X, y, cov, "hierarchical", gradient=True, **options)[1]
    for key in exact:
        size = nudged(cov, key, 1)[1]
        assert size * found[key] == pytest.approx(size * exact[key], abs=0.02), key
    assert found["nugget"] == pytest.approx(exact["nugget"], rel=0.01)
    if name == "line":
        with hmle.num_threads(1):
            assert hmle.log_likelihood(X, y, cov, "hierarchical", gradient=True)[1] == found


@pytest.mark.parametrize(
    ("method", "transform", "noise"), [("ml", None, None), ("reml", "tukey", None), ("reml", None, 0.1)]
)
def test_the_gradient_of_a_fit(method, transform, noise):
    X, y = RANDOM.random((90, 2)), np.exp(RANDOM.normal(size=90) / 2)
    options = GaussianProcess(
        trend="linear", method=method, transform=transform, anisotropic=True
    ).get_params()
    problem = Problem(Sample(X, y, X[:, :1] ** 2, noise and np.full(90, noise), ["square"]), options)
    chart = Chart(problem.model)
    start = {"variance": 1, "length_scale": 0.2, "nu": 0.9, "nugget": 0.1, "angle": 40, "ratio": 0.7}
    point = chart.coordinates(start | {"xi": 1.0, "omega": 1.0, "g": 0.2, "h": 0.1})
    objective = Objective(problem.likelihood(options), chart, None)
    ends = [objective.evaluate([point + step, point - step]) for step in 1e-5 * np.eye(len(point))]
    expected = [(up.cost - down.cost) / 2e-5 for up, down in ends]
    np.testing.assert_allclose(objective.gradient(point), expected, rtol=1e-5, atol=1e-5)


def test_gradients_find_the_same_peak_in_fewer_factorisations(tmp_path):
    X = np.random.default_rng(1).random((2500, 2))
    y = hmle.simulate(X, Matern(1, 0.1, 1.0, 0.05, 30, 0.5), 1, solver="dense")
    brent = GaussianProcess(anisotropic=True, optimizer="brent").fit(X, y)
    gp = GaussianProcess(anisotropic=True, checkpoint=tmp_path / "c").fit(X, y)
    assert gp.converged_ and gp.log_likelihood_ > brent.log_likelihood_ - 0.01
    assert gp.n_evaluations_ < 0.7 * brent.n_evaluations_
    assert gp.standard_errors_ == pytest.approx(brent.standard_errors_, rel=0.15)
    resumed = GaussianProcess(anisotropic=True, checkpoint=tmp_path / "c").fit(X, y)
    assert (resumed.covariance_, resumed.n_evaluations_) == (gp.covariance_, 1)


def test_values_alone_serve_where_the_factors_do_not_fit(monkeypatch):
    monkeypatch.setattr(scout, "SCORED_EXACTLY", 0)
    monkeypatch.setattr(Objective, "gradient", lambda *_: pytest.fail("a gradient was asked for"))
    X = RANDOM.random((300, 2))
    y = hmle.simulate(X, Matern(1, 0.1, 1.0, 0.05), 1)
    assert GaussianProcess(anisotropic=True, memory_limit="1MB").fit(X, y).converged_
