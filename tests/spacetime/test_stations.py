"""The solver for fixed stations at regular times, against dense SciPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import dense_space_time
from scipy import linalg

import hmle
from hmle import GaussianProcess, Gneiting, Matern, SquaredExponential
from hmle.geometry.series import find_series
from hmle.linalg.state_space.lags import plan_lagged_product
from hmle.linalg.state_space.recurrence import recurrence
from hmle.solvers import make_solver, stations
from hmle.solvers.dense import DenseFactorization, DenseSolver

GNEITING = Gneiting(0.9, 0.25, 1.0, 0.4, 0.6, 0.6)
COVARIANCES = [
    GNEITING,
    Gneiting(1.0, 0.2, 0.5, 3.0, 0.3, 0.0, 0.01),
    Matern(1e-40, 0.3, 2.5, time_scale=6.0),
    Matern(1.0, 0.5, 0.3, 0.1, 20, 0.4, time_scale=3.0) + Matern(0.5, 0.3, 0.5, time_scale=np.inf),
    SquaredExponential(1.0, 0.3, 1e-4, time_scale=3.0),
    Matern(1.0, 0.2, 1.5, 0.1, time_scale=1e-3),
]


def network(count, length, share=0.85, d=2, seed=0):
    """Points in no order, of which some times have none at all."""
    rng = np.random.default_rng(seed)
    which, tick = np.divmod(rng.permutation(count * length)[: int(share * count * length)], length)
    return np.column_stack([rng.random((count, d))[which], tick + 2.0 * (tick > 4)])


def solver(points):
    return stations.StationSolver(DenseSolver(points), find_series(points))


def dense(cov, points):
    return dense_space_time(cov, points[:, :-1], points[:, -1])


@pytest.mark.parametrize("cov", COVARIANCES)
def test_the_factor_matches_dense_scipy(cov):
    points = network(40, 30)
    lower, white = (
        linalg.cholesky(dense(cov, points), lower=True),
        np.random.default_rng(1).normal(size=(1020, 2)),
    )
    factor, y = solver(points).factorize(cov), lower @ white
    assert factor._model.size < len(points) * 2 / 3
    assert factor.logdet == pytest.approx(2 * np.log(lower.diagonal()).sum(), abs=1e-3)
    np.testing.assert_allclose(lower.T @ factor.solve(y), white, atol=1e-3)
    np.testing.assert_allclose(
        linalg.solve(lower, factor.colour(factor.colour(factor.solve(y), True))), white, atol=1e-5
    )
    inverse = np.square(linalg.inv(lower)).sum(axis=0)
    np.testing.assert_allclose(factor.inverse_diagonal(), inverse, rtol=1e-4)
    once = solver(points).whiten(cov, y)
    assert once.logdet == factor.logdet and np.array_equal(once.values, factor.whiten(y))


@pytest.mark.parametrize("cov", COVARIANCES[:4])
def test_the_gradient_matches_the_dense_solvers(cov):
    points = network(40, 20)
    exact, factor = DenseSolver(points).factorize(cov), solver(points).factorize(cov)
    vectors = exact.solve(exact.sample(2, 0))
    traces = -2 * factor.feature_slopes(0 * vectors)
    np.testing.assert_allclose(traces, exact.trace_slopes()[0], rtol=1e-4, atol=0.01)
    forms = 2 * factor.feature_slopes(vectors, vectors[:, :1] / 2) + traces
    wanted = exact.form_slopes(vectors) - exact.form_slopes(vectors[:, :1] / 2)
    np.testing.assert_allclose(forms, wanted, rtol=1e-6, atol=1e-6)


@given(st.integers(1, 20), st.integers(2, 25), st.integers(1, 3), st.floats(-1, 2), st.integers(0, 99))
def test_any_network_with_repeats_and_uneven_noise(count, length, d, power, seed):
    points, rng = network(count, length, 1.0, d, seed), np.random.default_rng(seed)
    points = np.vstack([points, points[: seed % 5]])
    cov, noise = GNEITING.replace(time_scale=10**power), 10 ** rng.uniform(-4, 1, len(points))
    if series := find_series(points):  # one station with a gap has more steps than points
        C = dense(cov, points) + np.diag(noise)
        y, factor = (
            linalg.cholesky(C, lower=True) @ rng.normal(size=len(C)),
            solver(points).factorize(cov, noise=noise),
        )
        assert len(series.places) == count
        assert factor.logdet + y @ factor.solve(y) == pytest.approx(
            np.linalg.slogdet(C)[1] + y @ linalg.solve(C, y), abs=2e-3
        )
    else:
        assert count == 1


def test_the_check_corrects_a_loose_factor():
    points = network(40, 30)
    lower = linalg.cholesky(dense(GNEITING, points), lower=True)
    white = np.random.default_rng(0).normal(size=len(points))
    factor, y = solver(points).factorize(GNEITING, tol=0.03), lower @ white
    missed = (factor.logdet + y @ factor.solve(y) - white @ white) / 2 - np.log(lower.diagonal()).sum()
    correction, error, _ = factor.accuracy(y)
    assert abs(missed - correction) < min(error, abs(missed) / 3)


@given(st.lists(st.floats(-0.95, 1), min_size=1, max_size=4), st.integers(1, 300))
def test_a_sum_of_powers_needs_no_more_states_than_terms(ratios, count):
    sequence = (np.array(ratios) ** np.arange(2 * count + 8)[:, None]).sum(axis=1, keepdims=True)
    transition, basis = recurrence(sequence, count, 1e-6)
    assert len(transition) <= len(ratios)
    np.testing.assert_allclose(basis[:-1] @ transition, basis[1:], atol=1e-9)
    np.testing.assert_allclose(
        basis @ np.linalg.lstsq(basis, sequence[:count], None)[0], sequence[:count], atol=2e-6
    )


def test_threads_do_not_change_a_bit():
    points, found = network(70, 12), []
    for count in (1, 3):
        with hmle.num_threads(count):
            factor = solver(points).factorize(GNEITING)
            found.append([factor.logdet, *factor.solve(points[:, 0]), *factor.feature_slopes(points[:, :1])])
    assert found[0] == found[1]


@pytest.mark.slow
def test_only_regular_series_that_pay_go_to_it():
    points, hours = network(100, 200), pd.date_range("2024-01-01", periods=202, freq="h")
    days = (hours - pd.Timestamp("1970-01-01")).total_seconds().to_numpy() / 86_400
    points[:, 2] = days[points[:, 2].astype(int)]

    def chosen(points, cov=GNEITING.replace(time_scale=0.1, nugget=0.01)):  # noqa: B008
        solver = make_solver(points)
        return solver.for_fit(solver.system(cov)).name

    assert (
        chosen(points)
        == chosen(network(11, 3000, 1.0), Gneiting(1.0, 2.0, 0.5, 0.9, 0.35, 0.5, 0.01))
        == "station"
    )
    late, moving = points.copy(), points.copy()
    late[0, 2] += 1e-4
    moving[:, 0] += 1e-3 * moving[:, 2]
    for other in (late[:5000], moving[:5000], network(2000, 3)):
        assert chosen(other) != "station"


@pytest.mark.parametrize(("cov", "room"), [(GNEITING, 1e5), (hmle.Spherical(1, 0.5, time_scale=70), 1e9)])
def test_the_general_solver_takes_a_state_that_is_too_large(monkeypatch, cov, room):
    points = network(8, 90)
    monkeypatch.setattr(stations, "attainable", lambda limit: room)
    factor = solver(points).factorize(cov)
    assert isinstance(factor, DenseFactorization)
    assert solver(points).whiten(cov, points[:, 0]).logdet == factor.logdet


@pytest.mark.parametrize("options", [{"trend": "linear", "method": "reml"}, {"fixed": {"variance": 0.9}}])
def test_a_fit_and_its_predictions_match_the_dense_solvers(options, tmp_path):
    points = network(30, 45)
    X, t = points[:, :2], points[:, 2]
    y = hmle.simulate(X, Matern(0.9, 0.3, 0.8, 0.05, time_scale=2.0), 0, time=t, solver="dense")
    gp, exact = (GaussianProcess(solver=name, **options).fit(X, y, time=t) for name in ("stations", "dense"))
    assert "station solver" in gp.summary() and gp.n_evaluations_ <= 8
    assert gp.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=0.01)
    np.testing.assert_allclose(*([*one.standard_errors_.values()] for one in (gp, exact)), rtol=0.2)
    gp.save(tmp_path / "model.hmle")
    new, when = 0.9 * X[:20], t[:20] + 1.5
    found = hmle.load(tmp_path / "model.hmle").predict(new, True, time=when)
    np.testing.assert_allclose(found, gp.set_params(solver="dense").predict(new, True, time=when), atol=1e-4)


def test_the_summary_names_the_solver_that_stepped_in(monkeypatch):
    points, cov = network(20, 15), Matern(0.5, 0.3, 1.5, 0.1, time_scale=3.0)
    gp = GaussianProcess(cov, fixed="all", solver="stations")
    assert "station solver" in gp.fit(points[:, :2], points[:, 0], time=points[:, 2]).summary()
    monkeypatch.setattr(stations, "attainable", lambda limit: 0)
    assert "dense solver" in gp.fit(points[:, :2], points[:, 0], time=points[:, 2]).summary()


def test_counts_use_it_and_marks_are_refused():
    points, cov = network(20, 15), Matern(0.5, 0.3, 1.5, time_scale=3.0)
    X, t = points[:, :2], points[:, 2]
    eta = hmle.simulate(X, cov, 0, time=t)
    counts, held = np.random.default_rng(0).poisson(3 * np.exp(eta)), ("nu", "nugget")
    gp, exact = (
        GaussianProcess(cov, likelihood="poisson", fixed=held, solver=name).fit(X, counts, time=t)
        for name in ("stations", "dense")
    )
    assert "station solver" in gp.summary()
    assert gp.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=0.01)
    assert np.isfinite(gp.sample_y(0.9 * X[:3], time=t[:3] + 0.3)).all()
    with pytest.raises(hmle.InputError, match="solver='stations' takes one stationary variable"):
        GaussianProcess(cov, fixed=held, varying="variance", solver="stations").fit(X, eta, time=t)


def test_it_refuses_data_that_are_no_series():
    X, y = np.random.default_rng(0).random((50, 2)), np.arange(50.0)
    with pytest.raises(hmle.InputError, match="needs time="):
        GaussianProcess(solver="stations").fit(X, y)
    with pytest.raises(hmle.InputError, match="whole number of steps apart"):
        GaussianProcess(solver="stations").fit(X, y, time=np.sqrt(y))


@pytest.mark.parametrize("room", [0, 1e9])
def test_a_planned_product_is_the_dense_one_with_gaps_and_repeats(room):
    random = np.random.default_rng(0)
    events = np.column_stack([np.tile(random.random((12, 2)), (30, 1)), np.arange(30.0).repeat(12)])
    events = events[random.integers(len(events), size=400)]
    multiply = plan_lagged_product(find_series(events), GNEITING.kernel(3), room)
    for columns in random.normal(size=(2, 400, 3)):
        wanted = dense_space_time(GNEITING, events[:, :2], events[:, 2]) @ columns
        np.testing.assert_allclose(multiply(columns), wanted, atol=1e-11)
