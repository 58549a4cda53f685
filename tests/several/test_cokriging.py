import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import dense_joint, dense_log_likelihood, universal_kriging
from scipy import linalg, optimize
from sklearn.base import clone

import hmle
from hmle import Coregional, GaussianProcess, InputError, Matern

PAIR = Coregional([[1.0, 0.6], [0.6, 2.0]], Matern(1, 0.08, 1.5), nugget=[[0.05, 0.03], [0.03, 0.1]])
RANK_ONE = Coregional(np.outer([1, -2], [1, -2]), Matern(1, 0.1, 1.5), nugget=[0.01, 0.02])
UNITS = np.outer(*[[1e-6, 1, 1e5]] * 2)
THREE = Coregional(
    UNITS * (0.5 + 0.5 * np.eye(3)), Matern(1, 0.03, 0.5), UNITS * (0.02 + 0.01 * np.eye(3))
) + Coregional(
    UNITS * [[1, -0.5, 0], [-0.5, 1, 0], [0, 0, 0]], hmle.SquaredExponential(1, 0.2, angle=30, ratio=0.5)
)


def survey(cov, n, pattern="partly", seed=0):
    rng = np.random.default_rng(seed)
    X, p = rng.random((n, 2)), cov.n_variables
    kept = {
        "shared": np.ones((n, p), bool),
        "partly": rng.random((n, p)) < 0.7,
        "disjoint": np.eye(p, dtype=bool)[np.arange(n) % p],
    }[pattern]
    C, Y = dense_joint(cov, X)[np.ix_(kept.ravel(), kept.ravel())], np.full((n, p), np.nan)
    Y[kept] = linalg.cholesky(C, lower=True) @ rng.standard_normal(len(C))
    return X, Y, C


def expected(cov, X, Y, C, new):
    """Ordinary cokriging, with each variable scaled to unit variance."""
    p, kept, scales = cov.n_variables, ~np.isnan(Y).ravel(), np.sqrt(cov.variance)
    s, t = np.tile(scales, len(X))[kept], np.tile(scales, len(new))
    F, f = np.tile(np.eye(p), (len(X), 1))[kept], np.tile(np.eye(p), (len(new), 1))
    k, prior = dense_joint(cov, X, new)[kept] / np.outer(s, t), dense_joint(cov, new, new) / np.outer(t, t)
    mean, joint = universal_kriging(C / np.outer(s, s), F, Y.ravel()[kept] / s, k, f, prior)
    return (mean * t).reshape(-1, p), joint * np.outer(t, t)


@pytest.mark.parametrize(
    ("cov", "n", "pattern"),
    [(PAIR, 1300, "shared"), (PAIR, 2600, "disjoint"), (RANK_ONE, 1800, "partly"), (THREE, 1200, "partly")],
)
def test_both_solvers_match_dense_scipy(cov, n, pattern):
    X, Y, C = survey(cov, n, pattern)
    new, exact = np.random.default_rng(1).random((30, 2)), dense_log_likelihood(C, Y[~np.isnan(Y)])
    mean, joint = expected(cov, X, Y, C, new)
    std = np.sqrt(joint.diagonal()).reshape(mean.shape)
    for solver, atol in (("dense", 1e-6), ("hierarchical", 2e-3)):
        assert hmle.log_likelihood(X, Y, cov, solver) == pytest.approx(exact, abs=atol)
        gp = GaussianProcess(cov, fixed="all", solver=solver).fit(X, Y)
        assert gp.log_likelihood_error_ < 0.01
        found = gp.predict(new, return_std=True)
        np.testing.assert_allclose((found[0] - mean) / std, 0, atol=atol)
        np.testing.assert_allclose(found[1], std, rtol=atol)
        np.testing.assert_allclose(
            (gp.predict(new, return_cov=True)[1] - joint) / np.outer(std, std), 0, atol=atol
        )


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 6))
def test_any_valid_model_and_pattern_of_gaps(seed, p, rank):
    rng = np.random.default_rng(seed)
    roots = rng.standard_normal((p, rank)), rng.standard_normal((p, p + 2))
    cov = Coregional(roots[0] @ roots[0].T, Matern(1, 0.3, 0.5), nugget=roots[1] @ roots[1].T)
    X, Y, C = survey(cov, 25, seed=seed)
    assert hmle.log_likelihood(X, Y, cov) == pytest.approx(dense_log_likelihood(C, Y[~np.isnan(Y)]), abs=1e-7)


@pytest.mark.parametrize(("solver", "n"), [("dense", 60), ("hierarchical", 1500)])
def test_the_gradient_matches_the_dense_formula(solver, n):
    cov = PAIR + Coregional([[0.3, -0.1], [-0.1, 0.2]], Matern(1, 0.02, 0.5))
    X, Y, C = survey(cov, n)
    kept, inverse = np.ix_(*[~np.isnan(Y).ravel()] * 2), linalg.inv(C)
    weights = np.outer(*[inverse @ Y[~np.isnan(Y)]] * 2) - inverse
    gradient = hmle.log_likelihood(X, pd.DataFrame(Y, columns=["a", "b"]), cov, solver, gradient=True)[1]
    (first, second), cross = cov.components, np.eye(2)[::-1]
    for name, moved in {
        "sills[a,b]_1": lambda h: first.replace(sills=first.sills + h * cross) + second,
        "sills[b,b]_2": lambda h: first + second.replace(sills=second.sills + np.diag([0, h])),
        "nugget[a,b]": lambda h: first.replace(nugget=first.nugget + h * cross) + second,
        "nugget[a,a]": lambda h: first.replace(nugget=first.nugget + np.diag([h, 0])) + second,
        "length_scale_2": lambda h: first + second.replace(length_scale=0.02 + h),
    }.items():
        slope = (dense_joint(moved(1e-6), X) - dense_joint(moved(-1e-6), X))[kept] / 2e-6
        assert gradient[name] == pytest.approx((weights * slope).sum() / 2, rel=1e-3), name


@pytest.fixture(scope="module")
def fitted():
    X, Y, _ = survey(PAIR, 150)
    Y = pd.DataFrame(Y + np.array([10, -3]), columns=["lead", "zinc"])
    return GaussianProcess(fixed={"nu": 1.5}).fit(X, Y), X, Y


def test_the_fit_reaches_the_dense_maximum(fitted):
    gp, X, Y = fitted
    kept = Y.notna().to_numpy().ravel()
    z, F = Y.to_numpy().ravel()[kept], np.tile(np.eye(2), (len(X), 1))[kept]

    def cost(x):
        a, b = (np.array([[u, 0], [v, w]]) for u, v, w in (x[:3], x[3:6]))
        C = dense_joint(Coregional(a @ a.T, Matern(1, np.exp(x[6]), 1.5), b @ b.T), X)[np.ix_(kept, kept)]
        solved = linalg.solve(C, F, assume_a="pos")
        return -dense_log_likelihood(C, z - F @ linalg.solve(F.T @ solved, solved.T @ z))

    best = optimize.minimize(cost, [1, 0.6, 1.2, 0.2, 0.1, 0.3, -2.5], method="L-BFGS-B")
    assert gp.converged_
    assert gp.log_likelihood_ == pytest.approx(-best.fun, abs=2e-3)
    assert gp.coef_names_ == ["lead: constant", "zinc: constant"]
    assert gp.bic_ == pytest.approx(9 * np.log(kept.sum()) + 2 * best.fun, abs=0.01)
    low, high = gp.confidence_intervals()["correlation[lead,zinc]"]
    assert -1 < low < 0.6 / np.sqrt(2) < high < 1
    assert "correlation[lead,zinc]" in gp.summary()


def test_units_and_the_order_of_rows_do_not_matter(fitted):
    gp, X, Y = fitted
    order, factors = np.random.default_rng(0).permutation(len(X)), np.array([1e-7, 1e6])
    other = clone(gp).fit(X[order], (Y * factors).iloc[order])
    for found, wanted in zip(other.predict(X[:9] + 0.01, True), gp.predict(X[:9] + 0.01, True), strict=True):
        np.testing.assert_allclose(found / factors, wanted, rtol=1e-4)


def test_a_model_survives_its_file_and_pickle(fitted, tmp_path):
    gp, X, Y = fitted
    held = GaussianProcess(gp.covariance_, fixed="all", trend="linear").fit(X, Y)
    for model in (gp, held):
        model.save(tmp_path / "m.hmle")
        for other in (hmle.load(tmp_path / "m.hmle"), pickle.loads(pickle.dumps(model))):
            assert (other.summary(), other.covariance) == (model.summary(), model.covariance)
            np.testing.assert_array_equal(
                other.predict(X, True, include_noise=True), model.predict(X, True, include_noise=True)
            )


def test_a_row_with_gaps_is_completed_as_leave_one_out_predicts_it(fitted):
    gp, X, Y = fitted
    row = np.flatnonzero(Y.notna().all(axis=1))[0]
    less = Y.mask((np.arange(len(Y)) == row)[:, None] & [True, False])
    refit = GaussianProcess(gp.covariance_, fixed="all").fit(X, less)
    mean, std = refit.predict(X[[row]], return_std=True, include_noise=True)
    left_out = gp.leave_one_out()
    np.testing.assert_array_equal(np.isnan(left_out[0]), Y.isna())
    np.testing.assert_allclose(
        [mean[0], std[0]], [[left_out[0][row, 0], Y.zinc[row]], [left_out[1][row, 0], 0]], atol=1e-7
    )


@pytest.mark.parametrize("noise", [False, True])
def test_draws_have_the_joint_distribution(fitted, noise):
    gp, X, Y = fitted
    new = np.vstack([X[Y.lead.isna() & Y.zinc.notna()][:1], [[0.5, 0.5], [0.52, 0.5]]])
    mean, joint = gp.predict(new, return_cov=True, include_noise=noise)
    draws = gp.sample_y(new, 20_000, include_noise=noise)
    assert draws.shape == (3, 2, 20_000)
    np.testing.assert_allclose(draws.mean(axis=2), mean, atol=0.03)
    np.testing.assert_allclose(np.cov(draws.reshape(6, -1)), joint, atol=0.04 * joint.max())
    np.testing.assert_allclose(
        gp.predict(new, True, include_noise=noise)[1].ravel() ** 2, joint.diagonal(), atol=1e-12
    )


def test_a_log_transform_applies_to_every_variable(fitted):
    gp, X, Y = fitted
    logged = GaussianProcess(gp.covariance_, fixed="all", transform="log").fit(X, np.exp(Y))
    mean, std = gp.predict(X[:5] + 0.01, True)
    np.testing.assert_allclose(logged.predict(X[:5] + 0.01), np.exp(mean + std**2 / 2))
    np.testing.assert_allclose(logged.predict_quantiles(X[:5] + 0.01, [0.5])[..., 0], np.exp(mean))


def test_cross_variograms_use_the_pairs_that_have_both_variables(fitted):
    gp, X, Y = fitted
    found, both = gp.variogram(1, max_distance=0.2), Y.notna().all(axis=1).to_numpy()
    i, j = np.nonzero(np.triu(np.linalg.norm(X[both, None] - X[both], axis=2) < 0.2, 1))
    steps = Y.to_numpy()[both][i] - Y.to_numpy()[both][j]
    assert found.count[0, 0, 1] == len(i)
    assert found.semivariance[0, 1, 0] == pytest.approx(steps.prod(axis=1).mean() / 2)


def test_simulated_variables_have_their_covariance():
    far = 100.0 * np.arange(1500)
    for cov in (PAIR, RANK_ONE):
        np.testing.assert_allclose(np.cov(hmle.simulate(far, cov, 0).T), cov.sills + cov.nugget, rtol=0.15)


@pytest.mark.parametrize("solver", ["hierarchical", "sparse"])
def test_a_fit_on_a_large_solver_finds_a_singular_matrix(solver):
    X, Y, _ = survey(RANK_ONE, 1100, "shared")
    gp = GaussianProcess(fixed={"nu": 1.5, "nugget[0,1]": 0}, trend="zero", solver=solver).fit(X, Y)
    assert gp.to_dict()["solver"] == solver
    assert gp.converged_
    assert gp.log_likelihood_ > hmle.log_likelihood(X, Y, RANK_ONE)
    assert gp.to_dict()["correlation[0,1]"] < -0.999
    assert gp.covariance_.nugget[0, 1] == 0


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda Y: Y.assign(zinc=np.nan), {}, "zinc has no values"),
        (lambda Y: Y.assign(zinc=2.0), {}, "variable zinc, the values are constant"),
        (lambda Y: Y.assign(zinc=3 * Y.lead + 1), {}, "zinc is a copy or a linear function of lead"),
        (lambda Y: Y.assign(sum=Y.lead + Y.zinc), {}, "sum is a copy or a linear function of lead and zinc"),
        (lambda Y: Y.assign(zinc=np.inf), {}, "infinite"),
        (lambda Y: Y, {"transform": "log"}, "variable zinc, a log transform needs positive"),
        (lambda Y: Y, {"transform": "tukey"}, "holds for one variable"),
        (lambda Y: Y, {"solver": "hmatrix"}, "one stationary variable"),
        (lambda Y: Y, {"fixed": {"sills[lead,lead]": 1}}, "fix all of sills"),
        (lambda Y: Y, {"bounds": {"nugget": (0, 1)}}, "cannot have bounds"),
        (lambda Y: Y, {"covariance": THREE}, "3 variables"),
    ],
)
def test_bad_data_and_options_are_named(fitted, change, options, message):
    with pytest.raises(InputError, match=message):
        GaussianProcess(**options).fit(fitted[1], change(fitted[2]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Coregional([[1, 2], [2, 1]]), "sills is not positive semi-definite"),
        (lambda: Coregional([[1e-12, 2e-3], [2e-3, 1e6]]), "not positive semi-definite"),
        (lambda: Coregional(np.eye(2), nugget=[[0, 0.1], [0.1, 1]]), "nugget is not positive"),
        (lambda: Coregional([[1, 0.5], [0.2, 1]]), "symmetric"),
        (lambda: Coregional(np.eye(2), Matern(2.0)), "leave them out of the structure"),
        (lambda: PAIR + Matern(), "all Coregional"),
        (lambda: PAIR + THREE, "of one size"),
    ],
)
def test_invalid_models_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
