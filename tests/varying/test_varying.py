import pickle

import numpy as np
import pandas as pd
import pytest
from oracle import dense_covariance, dense_log_likelihood, universal_kriging
from scipy import linalg

import hmle
from hmle import GaussianProcess, InputError, Matern
from hmle.cli.main import main
from hmle.inference.beginning import begin_at
from hmle.inference.misfit import misfit_notes
from hmle.inference.surface_prior import flat_surfaces
from hmle.process import posterior_of

COV = Matern(1.0, 0.05, 1.5, 0.02)
BOTH = ("variance", "nugget")


def true_variance(X):
    """A hundredfold from west to east."""
    return 100 ** (X[:, 0] - 0.5)


def survey(n, seed=0):
    X = np.random.default_rng(seed).random((n, 2))
    field = np.sqrt(true_variance(X)) * hmle.simulate(X, COV.replace(nugget=0), seed)
    return X, field + np.sqrt(COV.nugget) * np.random.default_rng(seed + 1).standard_normal(n)


def dense(gp, X, Y=None):
    here, there = (np.sqrt(gp.local_variance(sites)[0]) for sites in (X, X if Y is None else Y))
    unit = gp.covariance_.replace(variance=1, nugget=0)
    return np.outer(here, there) * dense_covariance(unit, X, Y) + (
        np.diag(gp.local_variance(X)[1]) if Y is None else 0
    )


@pytest.fixture(scope="module")
def fitted():
    X, y = survey(700)
    return GaussianProcess(varying=BOTH, fixed={"nu": 1.5}).fit(X, y), X, y


def test_the_surface_is_recovered_and_counted(fitted):
    gp, X, y = fitted
    plain = GaussianProcess(fixed={"nu": 1.5}).fit(X, y)
    assert gp.converged_
    assert np.log(gp.local_variance(X)[0] / true_variance(X)).std() < 0.35
    assert gp.bic_ < plain.bic_ - 50
    assert 5 < (gp.aic_ + 2 * gp.log_likelihood_) / 2 < 30
    assert "depends on place" in plain.summary()
    assert "depends on place" not in gp.summary()
    np.testing.assert_allclose(
        gp.local_variance([[50, 50]]), [[gp.covariance_.variance], [gp.covariance_.nugget]]
    )


def test_the_likelihood_and_kriging_match_dense_scipy(fitted):
    gp, X, y = fitted
    new, C = np.random.default_rng(5).random((20, 2)), dense(gp, X)
    assert gp.log_likelihood_ == pytest.approx(dense_log_likelihood(C, y - gp.coef_), abs=1e-6)
    mean, joint = universal_kriging(
        C, np.ones((len(y), 1)), y, dense(gp, X, new), np.ones((20, 1)), dense(gp, new)
    )
    np.testing.assert_allclose(
        gp.predict(new, True, include_noise=True), [mean, np.sqrt(joint.diagonal())], atol=1e-7
    )
    field = joint - np.diag(gp.local_variance(new)[1])
    assert gp.predict_average([new], True)[1] == pytest.approx(np.sqrt(field.mean()))
    np.testing.assert_allclose(
        gp.sample_y(new, 3000, include_noise=True).std(axis=1), np.sqrt(joint.diagonal()), rtol=0.06
    )
    precision = linalg.inv(C)
    precision -= np.outer(precision.sum(axis=0), precision.sum(axis=0)) / precision.sum()
    np.testing.assert_allclose(gp.leave_one_out()[1] ** -2, precision.diagonal(), rtol=1e-6)


def test_it_survives_its_file_and_pickle(fitted, tmp_path):
    gp, X, _ = fitted
    gp.save(tmp_path / "m.hmle")
    for other in (hmle.load(tmp_path / "m.hmle"), pickle.loads(pickle.dumps(gp))):
        assert other.summary() == gp.summary()
        np.testing.assert_array_equal(other.predict(X + 0.01, True), gp.predict(X + 0.01, True))
        np.testing.assert_array_equal(other.local_variance(X), gp.local_variance(X))


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("p", [1, 2])
def test_the_gradient_by_the_surfaces_of_two_structures(method, p):
    X, y = survey(1500 // p)
    cov, rng = COV + Matern(0.2, 0.02, 0.5), np.random.default_rng(0)
    if p == 2:
        first, second = (Matern(1, part.length_scale, part.nu) for part in cov.components)
        linked = np.array([[1, 0.5], [0.5, 1]])
        cov = hmle.Coregional(linked, first, 0.02 * linked) + hmle.Coregional(0.2 * np.eye(2), second)
        y = np.column_stack([y, np.where(X[:, 0] < 0.8, y + 0.2 * rng.standard_normal(len(y)), np.nan)])
    gp = GaussianProcess(cov, fixed="all", method=method).fit(X, y)
    problem = posterior_of(gp).problem
    model = problem.model.varied(flat_surfaces(problem.model), BOTH)
    exact, fast = (
        begin_at(
            problem.likelihood(problem.options | {"solver": name}), model, problem.parameters.fixed
        ).objective
        for name in ("dense", "hierarchical")
    )
    heights, direction = 0.3 * rng.standard_normal((2, exact.penalty.size))
    low, high = exact.evaluate([heights - 1e-5 * direction, heights + 1e-5 * direction])
    gradient = exact.gradient(heights)
    assert gradient @ direction == pytest.approx((high.cost - low.cost) / 2e-5, rel=1e-6)
    np.testing.assert_allclose(fast.gradient(heights), gradient, atol=0.02)


def test_a_stationary_field_comes_out_flat():
    X = np.random.default_rng(0).random((600, 2))
    gp = GaussianProcess(varying=BOTH, fixed={"nu": 1.5}).fit(X, hmle.simulate(X, COV, 0))
    assert np.log(gp.local_variance(X)).std(axis=1).max() < 0.2


@pytest.mark.slow
def test_the_surface_does_not_take_over_from_a_noisy_stationary_field(data_dir):
    table = pd.read_csv(data_dir / "kaust" / "G13_train.csv").to_numpy()
    gp = GaussianProcess(varying="variance").fit(table[:, :2], table[:, 2])
    assert gp.converged_ and gp.covariance_.length_scale == pytest.approx(0.063, rel=0.2)
    assert np.log(gp.local_variance(table[::50, :2])[0]).std() < 0.1


@pytest.mark.parametrize(("d", "options"), [(1, {}), (3, {"anisotropic": True}), (2, {"metric": "sphere"})])
def test_a_nugget_varies_on_a_line_in_a_volume_and_on_the_sphere(d, options):
    rng = np.random.default_rng(0)
    X = rng.uniform(-60, 60, (300, d))
    y = np.sin(X[:, 0] / 20) + 0.1 * np.exp(X[:, -1] / 40) * rng.standard_normal(300)
    gp = GaussianProcess(varying="nugget", fixed={"nu": 2.5}, **options).fit(X, y)
    field, nugget = gp.local_variance(X)
    assert np.ptp(field) == 0
    assert np.corrcoef(np.log(nugget), X[:, -1])[0, 1] > 0.9


def test_the_checks_seldom_fire_by_chance_and_tell_the_two_faults_apart():
    rng = np.random.default_rng(0)
    X, cures = rng.random((1000, 2)), (lambda: " Try varying=", lambda: " Try student_t")
    assert (
        sum(bool(misfit_notes(X[:n], rng.standard_normal(n), *cures)) for n in [100, 300, 1000] * 200) <= 12
    )
    [place] = misfit_notes(X, rng.standard_normal(1000) * np.exp(X[:, 0] - 0.6), *cures)
    [tails] = misfit_notes(X, rng.standard_t(3, 1000) / np.sqrt(3), *cures)
    assert "varying=" in place
    assert "student_t" in tails


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": "range"}, "varying must be"),
        ({"varying": "nugget", "fixed": {"nugget": 0}}, "fixed at 0 cannot vary"),
        ({"varying": BOTH, "optimizer": "brent"}, "cannot go with optimizer='brent'"),
        ({"varying": BOTH, "solver": "hmatrix"}, "cannot go with solver='hmatrix'"),
    ],
)
def test_options_that_do_not_combine_are_named(fitted, options, message):
    with pytest.raises(InputError, match=message):
        GaussianProcess(**options).fit(*fitted[1:])


def test_the_commands_and_the_map(fitted, tmp_path, monkeypatch):
    gp, X, y = fitted
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "z": y}).to_csv("a.csv", index=False)
    for line in (
        "fit a.csv --varying variance,nugget --fix nu=1.5 -o m.hmle --variogram v.csv",
        "predict m.hmle a.csv --local-variance -o out.csv",
    ):
        assert main(line.split()) == 0
    np.testing.assert_allclose(
        pd.read_csv("out.csv")[["variance", "nugget"]].T, gp.local_variance(X), rtol=0.02
    )
    image = hmle.plot.local_variance(gp, (9, 7)).axes[0].images[0].get_array()
    assert image[:, -1].mean() > 10 * image[:, 0].mean()
