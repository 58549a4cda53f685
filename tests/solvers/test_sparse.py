"""The sparse solver against dense SciPy: its factor, its correction, its gradient and its predictions."""

from functools import cache

import layouts
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from oracle import dense_covariance, dense_space_time
from scipy import linalg
from scipy.spatial.distance import cdist

import hmle
from hmle import Coregional, GaussianProcess, Gneiting, Matern, Spherical
from hmle.geometry.maximin import maximin_order
from hmle.inference.vecchia import BlockSampler
from hmle.linalg.lanczos import Lanczos
from hmle.linalg.small_products import subtract_product
from hmle.linalg.sparse.panel import whiten_part
from hmle.linalg.sparse.pattern import KernelMatrix
from hmle.linalg.strips import factor_upper, solve_upper
from hmle.solvers import make_solver
from hmle.solvers.derivatives import Forms, TermSplit
from hmle.solvers.steering import SimulatingFactorization

RANDOM = np.random.default_rng(0)
X = RANDOM.random((1500, 2))
SMOOTH, NOISY = Matern(1.5, 0.1, 1.5), Matern(1.0, 0.15, 1.5, 0.2)
LOOSE = 0.01  # a tolerance at which the raw likelihood of these few points is visibly wrong


def field(C, seed=0):
    """A draw, and its log-likelihood."""
    lower, white = linalg.cholesky(C, lower=True), np.random.default_rng(seed).normal(size=len(C))
    return lower @ white, -0.5 * (len(C) * np.log(2 * np.pi) + white @ white) - np.log(lower.diagonal()).sum()


def with_nugget(cov, points=X):
    return dense_covariance(cov, points, points) + cov.nugget * np.eye(len(points))


def draft(cov, tol, points=X):
    solver = make_solver(points, "sparse")
    return solver.draft(solver.system(cov, tol=tol))


@given(st.integers(0, 20), st.integers(0, 20), st.integers(0, 30), st.integers(0, 99))
def test_a_small_product_touches_nothing_beside_its_result(rows, depth, columns, seed):
    rng = np.random.default_rng(seed)
    a, b, whole = (rng.normal(size=shape) for shape in [(depth, rows), (depth, columns), (40, 50)])
    wanted, inside = whole.copy(), np.s_[9 : 9 + rows, 9 : 9 + columns]
    wanted[inside] -= a.T @ b
    subtract_product(a.T, b, whole[inside])
    np.testing.assert_allclose(whole, wanted, atol=1e-12)


@given(st.integers(1, 70), st.integers(0, 20), st.integers(0, 99))
@example(530, 9, 0)
def test_strips_give_the_cholesky_factor(n, columns, seed):
    rng = np.random.default_rng(seed)
    root, B = rng.normal(size=(n, n + 3)), rng.normal(size=(n, columns))
    A = root @ root.T
    both = np.hstack([A, B])
    assert factor_upper(both)
    np.testing.assert_allclose(np.triu(both[:, :n]), linalg.cholesky(A), atol=1e-9)
    solved = both[:, n:].copy()
    solve_upper(both, solved)
    np.testing.assert_allclose(A @ solved, B, atol=1e-7)
    assert not factor_upper(A - 2 * np.linalg.eigvalsh(A)[0] * np.eye(n))


@given(st.integers(1, 300), st.integers(1, 4), st.sampled_from([3, 1000]), st.integers(0, 99))
def test_each_point_of_the_order_is_the_farthest(n, d, places, seed):
    points = np.random.default_rng(seed).integers(places, size=(n, d)).astype(float)
    order = maximin_order(points, n)
    assert sorted(order) == list(range(n))
    gaps = np.minimum.accumulate(cdist(points[order], points[order]), axis=0)
    assert all(gaps[k - 1, k] >= 0.99 * gaps[k - 1, k:].max() for k in range(1, n))


def test_lanczos_gives_functions_of_a_matrix():
    E = RANDOM.normal(size=(80, 80)) / 100
    E, start = E + E.T, np.column_stack([RANDOM.normal(size=80), np.zeros(80)])
    lanczos = Lanczos(start)
    while lanczos.residuals().max() > 1e-9:
        lanczos.advance(E @ lanczos.vectors)
    matrix = np.eye(80) + E
    assert lanczos.steps < 14
    np.testing.assert_allclose(lanczos.times(np.reciprocal), linalg.solve(matrix, start), atol=1e-8)
    np.testing.assert_allclose(lanczos.forms(np.log), [start[:, 0] @ linalg.logm(matrix) @ start[:, 0], 0])


@pytest.mark.parametrize("cov", [SMOOTH, NOISY, Spherical(1.0, 0.3, 0.01)], ids=repr)
def test_the_correction_removes_the_error_and_its_bound_holds(cov):
    C, factor = with_nugget(cov), draft(cov, LOOSE)
    W = factor.whiten(np.eye(len(X)))
    assert np.trace(W @ C @ W.T) == pytest.approx(len(X), abs=1e-6)
    raw_errors, errors = [], []
    for seed in range(8):
        y, exact = field(C, seed)
        raw = -0.5 * (len(X) * np.log(2 * np.pi) + factor.logdet + np.square(factor.whiten(y)).sum())
        correction, bound, weights = factor.accuracy(y)
        assert abs(raw + correction - exact) < bound
        assert np.abs(C @ weights - y).max() < 1e-5
        raw_errors.append(abs(raw - exact))
        errors.append(abs(raw + correction - exact))
    assert np.mean(raw_errors) > 5 * np.mean(errors)


@pytest.mark.slow
def test_the_bound_holds_over_many_layouts():
    ratios = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        clusters = rng.random((20, 2)).repeat(30, axis=0) + 0.01 * rng.normal(size=(600, 2))
        points = np.vstack([clusters, rng.random((400, 2))])
        cov = Matern(1.0, rng.uniform(0.02, 0.4), rng.uniform(0.4, 2.2), 10 ** rng.uniform(-6, 0))
        factor = hmle.factorize(points, cov, "sparse", tol=LOOSE)
        missed = factor.logdet - np.linalg.slogdet(with_nugget(cov, points))[1]
        ratios.append(abs(missed) / 2 / factor.accuracy(np.zeros(1000)).error)
    assert 0.05 < max(ratios) < 1


def test_the_public_factor_is_exact_in_every_use():
    C, factor = with_nugget(SMOOTH), hmle.factorize(X, SMOOTH, "sparse", tol=LOOSE)
    white = RANDOM.normal(size=(len(X), 3))
    y = factor.colour(white)
    np.testing.assert_allclose(factor.whiten(y), white, atol=1e-4)
    np.testing.assert_allclose(y.T @ linalg.solve(C, y), white.T @ white, atol=1e-2)
    np.testing.assert_allclose(C @ factor.solve(y), y, atol=1e-5)
    np.testing.assert_allclose(factor.colour(factor.whiten(white, True), True), white, atol=1e-4)
    np.testing.assert_allclose(factor.inverse_diagonal(), linalg.inv(C).diagonal(), rtol=3e-3)


@settings(max_examples=15)
@given(st.integers(1, 900), st.integers(1, 3), st.sampled_from([4, 30, 10**6]), st.integers(0, 99))
def test_any_sites_with_repeats_and_uneven_noise(n, d, places, seed):
    rng = np.random.default_rng(seed)
    points, noise = rng.integers(places, size=(n, d)) / places, 10 ** rng.uniform(-3, 0, n)
    y, exact = field(with_nugget(SMOOTH, points) + np.diag(noise), seed)
    assert hmle.log_likelihood(points, y, SMOOTH, "sparse", noise=noise) == pytest.approx(exact, abs=0.01)


def test_time_and_the_sphere():
    t, cov = 10 * RANDOM.random(len(X)), Gneiting(1.0, 0.1, 1.0, 0.7, 0.6, 0.6, 0.01)
    y, exact = field(dense_space_time(cov, X, t))
    assert hmle.log_likelihood(X, y, cov, "sparse", time=t) == pytest.approx(exact, abs=0.01)
    degrees, options = X * [360, 170] - [0, 85], {"metric": "sphere", "radius": 0.3}
    y = hmle.simulate(degrees, SMOOTH, 0, **options)
    found, exact = (hmle.log_likelihood(degrees, y, SMOOTH, name, **options) for name in ("sparse", "dense"))
    assert found == pytest.approx(exact, abs=0.01)


def test_the_gradient_is_that_of_the_drafts_own_likelihood():
    cov, y = NOISY.replace(angle=30, ratio=0.5), field(with_nugget(NOISY))[0][:, None]
    solver = make_solver(X, "sparse")
    held = solver.held_at(solver.system(cov, tol=LOOSE))

    def value(cov, noise=None):
        white = held.whiten(cov, y, noise=noise)
        return -0.5 * (white.logdet + np.square(white.values).sum())

    factor = held.draft(held.system(cov))
    found = factor.derivatives(TermSplit(factor.system)).at(Forms(y, factor.solve(y)))
    by_name = hmle.covariance.slopes.by_name(found.by_feature, cov, 2)
    for name, slope in by_name.items():
        ends = [cov.replace(**{name: getattr(cov, name) * (1 + step)}) for step in (1e-5, -1e-5)]
        assert slope == pytest.approx((value(ends[0]) - value(ends[1])) / 2e-5 / getattr(cov, name), rel=1e-4)
    change = RANDOM.random(len(X))
    assert found.by_diagonal @ change == pytest.approx(
        (value(cov, 1e-7 * change) - value(cov)) / 1e-7, rel=1e-3
    )
    np.testing.assert_allclose(
        found.by_term.sum(axis=0), [by_name["variance"], 0.2 * by_name["nugget"]], rtol=1e-6
    )


def test_the_public_factor_has_the_traces_of_the_dense_one():
    factor, exact = (hmle.factorize(X, NOISY, name) for name in ("sparse", "dense"))
    np.testing.assert_allclose(factor.term_traces().sum(axis=0), exact.term_traces().sum(axis=0), rtol=2e-3)
    np.testing.assert_allclose(factor.trace_slopes()[0][:2], exact.trace_slopes()[0][:2], rtol=2e-3)


def test_steering_brings_the_gradient_near_the_exact_one():
    factor, exact = draft(NOISY, LOOSE), hmle.factorize(X, NOISY, "dense")
    errors = []
    for y in exact.sample(5, 0).T[:, :, None]:
        wanted, rough, steered = (
            one.derivatives().at(Forms(y, one.solve(y))).by_feature
            for one in (exact, factor, SimulatingFactorization(factor, 31))
        )
        errors.append([rough - wanted, steered - wanted])
    rough, steered = np.sqrt(np.square(errors).mean(axis=0))
    assert np.median(steered / rough) < 0.4


def test_steering_gives_the_datas_weights_without_more_products(monkeypatch):
    factor, columns = draft(NOISY, LOOSE), np.column_stack([field(with_nugget(NOISY))[0], X])
    steered, shares = SimulatingFactorization(factor, 15), np.array([[1.0], [-0.3], [2.0]])
    white = steered.whiten(columns)
    other = RANDOM.normal(size=(len(X), 1))  # which no recurrence has seen
    assert white.T @ other == pytest.approx(columns.T @ steered.whiten(other, transpose=True), abs=0.02)
    monkeypatch.setattr(factor, "covariance_times", None)
    wanted = linalg.solve(with_nugget(NOISY), columns @ shares)
    assert linalg.norm(steered.whiten(white @ shares, transpose=True) - wanted) < 1e-3 * linalg.norm(wanted)


@pytest.mark.parametrize("seed", [4, 9])  # by chance, their tops hardly move with the size of the sets
def test_a_fit_finds_the_top_where_far_times_matter_more_than_the_sets_show(seed):
    t, cov = 40 * np.random.default_rng(seed).random(len(X)), Gneiting(1.0, 0.05, 1.0, 0.3, 0.6, 0.6, 0.01)
    y = field(dense_space_time(cov, X, t), seed)[0]
    options = {"trend": "zero", "fixed": {"nu": 1.0, "nugget": 0.01}}
    found = GaussianProcess(cov, solver="sparse", tol=5e-4, **options).fit(X, y, time=t)
    exact = GaussianProcess(cov, solver="dense", **options).fit(X, y, time=t)
    assert exact.log_likelihood_ - hmle.log_likelihood(X, y, found.covariance_, "dense", time=t) < 0.003


def test_threads_do_not_change_a_bit():
    y, found = field(with_nugget(SMOOTH))[0], []
    for count in (1, 3):
        with hmle.num_threads(count):
            found.append(hmle.log_likelihood(X, y, SMOOTH, "sparse", gradient=True))
    assert found[0] == found[1]


@cache
def models():
    y, many = field(with_nugget(Matern(1.0, 0.1, 1.2, 0.01)))[0], np.random.default_rng(1)
    pair = Coregional([[1.0, 0.6], [0.6, 2.0]], Matern(1.0, 0.1, 1.0), [[0.05, 0.02], [0.02, 0.1]])
    both = np.where(many.random((800, 2)) < [0, 0.3], np.nan, hmle.simulate(X[:800], pair, 0))
    held, t = {"fixed": {"nu": 1.2}}, np.arange(len(X)) // 50
    stations = np.tile(X[:50], (30, 1))
    series = hmle.simulate(stations, Gneiting(1.0, 0.2, 1.0, 2.0, 0.6, 0.6, 0.02), 0, time=t)
    return {
        "reml": ({"method": "reml", "trend": "linear"}, X, y, {"noise": many.random(len(X)) / 50}),
        "tukey": ({"transform": "tukey", **held}, X, np.sinh(y), {}),
        "brent": ({"optimizer": "brent", **held}, X, y, {}),
        "two variables": (held, X[:800], both, {}),
        "varying": ({"varying": "variance", **held}, X, y * np.exp(X[:, 0]), {}),
        "counts": (
            {"likelihood": "poisson", "method": "reml", **held},
            X[:900],
            many.poisson(20 * np.exp(y[:900])),
            {},
        ),
        "stations": (
            {"covariance": "gneiting", "fixed": {"nu": 1.0, "beta": 0.6}},
            stations,
            series,
            {"time": t},
        ),
    }


@pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
@pytest.mark.parametrize("name", ["reml", "tukey", "brent", "two variables", "varying", "counts", "stations"])
def test_a_fit_and_its_predictions_match_the_dense_solvers(name, tmp_path):
    options, sites, values, rows = models()[name]
    gp, exact = (
        GaussianProcess(solver=one, **options).fit(sites, values, **rows) for one in ("sparse", "dense")
    )
    assert gp.converged_ and "sparse solver" in gp.summary()
    assert gp.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=0.3 if name == "varying" else 0.02)
    np.testing.assert_allclose(*([*one.standard_errors_.values()] for one in (gp, exact)), rtol=0.35)
    new, when = 1.2 * X[:60] - 0.1, {"time": np.arange(60) / 2} if "time" in rows else {}
    (mean, std), left_out = gp.predict(new, True, **when), gp.leave_one_out()
    gp.save(tmp_path / "model.hmle")
    loaded = hmle.load(tmp_path / "model.hmle")
    np.testing.assert_allclose(loaded.predict(new, True, **when), (mean, std), rtol=3e-3)
    loaded.set_params(solver="dense")
    np.testing.assert_allclose(loaded.predict(new, True, **when)[1], std, rtol=3e-3)
    np.testing.assert_allclose(loaded.leave_one_out()[1], left_out[1], rtol=1e-2)


def test_kriging_matches_dense_scipy_even_from_a_loose_factor():
    C, new = with_nugget(SMOOTH), RANDOM.uniform(-0.2, 1.2, (200, 2))
    y, F, k = field(C)[0] + 3, np.column_stack([np.ones(len(X)), X]), dense_covariance(SMOOTH, X, new)
    border = np.block([[C, F], [F.T, np.zeros((3, 3))]])
    right = np.vstack([k, np.ones(200), new.T])
    weights = linalg.solve(border, right)
    std = np.sqrt(SMOOTH.variance - (weights * right).sum(axis=0))
    gp = GaussianProcess(SMOOTH, fixed="all", trend="linear", solver="sparse", tol=LOOSE).fit(X, y)
    found = gp.predict(new, True)
    assert np.abs((found[0] - y @ weights[: len(X)]) / std).max() < 2e-3
    np.testing.assert_allclose(found[1], std, rtol=3e-3)
    draws = gp.sample_y(new[:40], 150, random_state=0)
    assert np.mean(np.square((draws - found[0][:40, None]) / std[:40, None])) == pytest.approx(1, abs=0.1)


def test_profiles_and_checkpoints(tmp_path):
    y, options = field(with_nugget(NOISY))[0], {"fixed": {"nu": 1.5}, "checkpoint": tmp_path / "fit.log"}
    first, again = (GaussianProcess(solver="sparse", **options).fit(X, y) for _ in range(2))
    assert again.log_likelihood_ == first.log_likelihood_ and again.n_evaluations_ < first.n_evaluations_
    exact = GaussianProcess(fixed={"nu": 1.5}).fit(X, y)
    found = [gp.profile_likelihood("nugget", [0.17]).log_likelihood for gp in (first, exact)]
    np.testing.assert_allclose(*found, atol=0.01)


@pytest.mark.parametrize(
    ("d", "n", "cov", "for_fit", "for_solves"),
    [
        (2, 20_000, SMOOTH, "sparse", "hierarchical"),
        (2, 40_000, NOISY.replace(nugget=1.0), "hierarchical", "hierarchical"),
        (3, 40_000, Matern(1.0, 0.1, 0.5), "sparse", "sparse"),
        (2, 20_000, Spherical(1.0, 0.05, 0.1), "sparse", "sparse"),
        (2, 5000, Matern(1.0, 0.5, 4.0, 1e-13), "hierarchical", "hierarchical"),
    ],
)
def test_auto_chooses_by_the_covariance_and_the_job(d, n, cov, for_fit, for_solves):
    solver = make_solver(np.random.default_rng(0).random((n, d)))
    system = solver.system(cov)
    assert (solver.for_fit(system).name, solver.for_solves(system).name) == (for_fit, for_solves)


def test_a_second_search_never_goes_to_a_solver_that_the_first_ruled_out(monkeypatch):
    solver = make_solver(np.random.default_rng(0).random((3000, 3)))
    monkeypatch.setattr("hmle.solvers.dense.DenseSolver.operations", lambda *_: np.inf)
    monkeypatch.setattr("hmle.solvers.hierarchical.HierarchicalSolver.operations", lambda *_: 1.0)
    system = solver.system(Gneiting(1.0, 0.1, 1.0, 0.1, 0.6, 0.6, 0.01))
    assert solver.stand_by(system).name == "hierarchical" and solver.for_second_search(system) is None


def test_a_sparse_fit_hands_what_it_cannot_settle_to_the_hierarchical_solver():
    sites = np.random.default_rng(0).random((2600, 2))
    y = hmle.simulate(sites, SMOOTH, 0)
    gp, exact = (
        GaussianProcess(SMOOTH, fixed="all", solver=name).fit(sites, y) for name in ("auto", "dense")
    )
    assert "sparse solver" in gp.summary()
    new = np.vstack([sites[:50] + 0.003, 1.1 + sites[:150] / 3])
    np.testing.assert_allclose(gp.predict(new, True), exact.predict(new, True), rtol=3e-3, atol=1e-5)
    np.testing.assert_allclose(*(one.predict(new, return_cov=True)[1] for one in (gp, exact)), atol=1e-4)


@pytest.mark.slow
def test_auto_leaves_the_sparse_solver_when_its_check_finds_too_much(caplog):
    points, cov = layouts.sites("clusters", 12_000), Matern(1.0, 0.5, 0.3)
    y = hmle.simulate(points, cov, 0)
    exact, options = (
        hmle.log_likelihood(points, y, cov, "hierarchical", tol=1e-5),
        {"fixed": "all", "trend": "zero"},
    )
    with caplog.at_level("INFO", "hmle.inference.driver"):
        gp = GaussianProcess(cov, **options).fit(points, y)
    assert "another takes over" in caplog.text and "hierarchical solver" in gp.summary()
    assert gp.log_likelihood_ == pytest.approx(exact, abs=0.005)
    named = GaussianProcess(cov, solver="sparse", tol=1e-4, **options)
    with pytest.warns(hmle.HmleWarning, match="may be off"):
        named.fit(points, y)
    assert abs(named.log_likelihood_ - exact) < named.log_likelihood_error_


@pytest.mark.slow
def test_a_fit_that_leaves_the_sparse_solver_climbs_on(caplog):
    points = layouts.sites("clusters", 12_000)
    y, options = hmle.simulate(points, Matern(1.0, 0.5, 0.3), 0), {"trend": "zero", "fixed": {"nugget": 0.0}}
    with caplog.at_level("INFO", "hmle.inference"):
        gp = GaussianProcess(**options).fit(points, y)
    assert "log-likelihood" in caplog.text.partition("another takes over")[2]
    exact = GaussianProcess(solver="hierarchical", **options).fit(points, y)
    assert gp.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=0.01)


def test_too_little_memory_is_refused_or_avoided():
    sites = np.random.default_rng(0).random((60_000, 2))
    with pytest.raises(hmle.MemoryLimitError, match=r"sparse solver.*keep its factors on disk"):
        hmle.factorize(sites, SMOOTH, "sparse", memory_limit="0.2GB")
    solver = make_solver(sites, memory_limit="0.25GB")
    assert solver.for_fit(solver.system(SMOOTH)).name == "hierarchical"


@pytest.mark.parametrize("count", [3, 200])
def test_a_block_whitens_few_or_many_columns_as_its_dense_factor_does(count):
    random, cov = np.random.default_rng(0), Matern(1.0, 0.1, 1.5)
    X = random.random((600, 2))
    part = BlockSampler(X).sample(20).parts[-1]
    matrix = KernelMatrix(cov.kernel(2), X, np.empty((600, 0)), np.full(600, 0.01))
    columns = random.standard_normal((len(part.rows), count))
    pivots, white = whiten_part(part, matrix.patch(part), columns)

    members, own = part.runs.members[part.runs.start[-1] : part.runs.stop[-1]], part.own_counts[-1]
    lower = np.linalg.cholesky(cov.matrix(X[part.rows[members]]) + 0.01 * np.eye(len(members)))
    assert np.allclose(pivots[-own:], lower.diagonal()[-own:] ** 2, rtol=1e-9)
    assert np.allclose(white[-own:], np.linalg.solve(lower, columns[members])[-own:], atol=1e-8)
