import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from layouts import TIMED_LAYOUTS, stations
from oracle import dense_log_likelihood, dense_space_time, universal_kriging
from scipy import linalg, optimize
from sklearn.base import clone

import hmle
from hmle import GaussianProcess, Gneiting, InputError, Matern
from hmle.cli.main import main
from hmle.covariance import embed

METRIC = Matern(1.0, 0.1, 1.5, 0.05, time_scale=1.5)
LASTING = METRIC + Matern(0.5, 0.05, 0.5, time_scale=np.inf)
GNEITING = Gneiting(1.0, 0.1, 1.5, 0.7, 0.6, 0.6, 0.02)
GLOBE = {"metric": "sphere", "radius": 0.5}


def field(cov, layout, n, seed=0):
    rng, options = np.random.default_rng(seed), GLOBE if layout == "tracks" else {}
    X, t = TIMED_LAYOUTS[layout](rng, n)
    C = dense_space_time(cov, embed(X, **options), t)
    return X, t, linalg.cholesky(C, lower=True) @ rng.standard_normal(len(t)), C, options


@pytest.mark.parametrize(
    ("cov", "layout"),
    [(METRIC, "tracks"), (LASTING, "stations"), (GNEITING, "stations"), (LASTING, "events")],
)
def test_both_solvers_match_dense_scipy(cov, layout):
    X, t, y, C, options = field(cov, layout, 2400)
    new, when = 0.99 * X[::60], t[::60] + 2.3
    P, Q = embed(X, **options), embed(new, **options)
    k, prior = dense_space_time(cov, P, t, Q, when), dense_space_time(cov, Q, when, Q, when)
    mean, joint = universal_kriging(C, np.ones((len(t), 1)), y, k, np.ones((len(new), 1)), prior)
    for solver, atol in (("dense", 1e-7), ("hierarchical", 2e-3)):
        value = hmle.log_likelihood(X, y, cov, solver, time=t, **options)
        assert value == pytest.approx(dense_log_likelihood(C, y), abs=atol)
        found = (
            GaussianProcess(cov, fixed="all", solver=solver, **options)
            .fit(X, y, time=t)
            .predict(new, True, time=when)
        )
        np.testing.assert_allclose(
            (found - np.array([mean, np.sqrt(joint.diagonal())])) / found[1], 0, atol=atol
        )


@given(st.integers(1, 3), st.floats(0.05, 1), st.floats(0, 1), st.sampled_from([0.3, 1.5]), st.floats(-3, 3))
def test_gneiting_matches_its_formula_in_any_dimension(d, alpha, share, nu, power):
    rng = np.random.default_rng(0)
    X, t, y = rng.random((30, d)), rng.integers(5, size=30) * 10**power, rng.standard_normal(30)
    cov = Gneiting(2.0, 0.3, nu, 1.0, alpha, share * min(1, 2 / d), nugget=0.1)
    assert hmle.log_likelihood(X, y, cov, time=t) == pytest.approx(
        dense_log_likelihood(dense_space_time(cov, X, t), y), abs=1e-7
    )


@pytest.mark.parametrize(("solver", "n"), [("dense", 140), ("hierarchical", 1400)])
@pytest.mark.parametrize("cov", [METRIC, GNEITING.replace(angle=20, ratio=0.5)])
def test_the_gradient_matches_the_dense_formula(cov, solver, n):
    X, t, y, C, _ = field(cov, "stations", n)
    inverse, gradient = linalg.inv(C), hmle.log_likelihood(X, y, cov, solver, time=t, gradient=True)[1]
    assert "time_scale" in gradient
    for name in gradient.keys() - {"nu"} if n > 1000 else gradient:
        low, high = (
            dense_space_time(cov.replace(**{name: getattr(cov, name) + h}), X, t) for h in (-1e-6, 1e-6)
        )
        exact = ((np.outer(inverse @ y, inverse @ y) - inverse) * (high - low)).sum() / 4e-6
        assert gradient[name] == pytest.approx(exact, rel=1e-3, abs=1e-3), name


@pytest.fixture(scope="module")
def fitted():
    X, t, y, *_ = field(METRIC, "stations", 280)
    return GaussianProcess(fixed={"nu": 1.5}, trend="zero").fit(X, y, time=t), X, t, y


def test_the_fit_reaches_the_dense_maximum(fitted):
    gp, X, t, y = fitted

    def cost(x):
        variance, length, nugget, scale = np.exp(x)
        return -dense_log_likelihood(
            dense_space_time(Matern(variance, length, 1.5, nugget, time_scale=scale), X, t), y
        )

    best = optimize.minimize(cost, np.log([1, 0.1, 0.05, 1.5]), method="L-BFGS-B")
    assert gp.log_likelihood_ == pytest.approx(-best.fun, abs=2e-3)
    assert set(gp.standard_errors_) == {"variance", "length_scale", "time_scale", "nugget"}


def test_seconds_days_and_dates_give_one_fit(fitted, tmp_path):
    gp, X, t, y = fitted
    dates = pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(t, "D")
    frame = pd.DataFrame({"x": X[:, 0], "when": dates.tz_convert("Europe/Berlin"), "y": X[:, 1]})
    seconds = clone(gp).fit(X, y, time=1.7e9 + 86_400 * t)
    framed = clone(gp).set_params(time_column="when").fit(frame, y)
    assert seconds.covariance_.time_scale / 86_400 == pytest.approx(gp.covariance_.time_scale, rel=1e-4)
    assert framed.covariance_.time_scale == pytest.approx(gp.covariance_.time_scale, rel=1e-4)
    assert "days" in framed.summary()
    framed.save(tmp_path / "m.hmle")
    wanted = gp.predict(X[:4], True, time=t[:4])
    for model in (hmle.load(tmp_path / "m.hmle"), pickle.loads(pickle.dumps(framed))):
        np.testing.assert_allclose(model.predict(frame[:4], True), wanted, atol=1e-4)
        np.testing.assert_allclose(
            model.predict(X[:4], True, time=dates[:4].strftime("%d %b %Y")), wanted, atol=1e-4
        )
    value = hmle.log_likelihood(X, y, gp.covariance_, time=frame.when)
    assert value == pytest.approx(gp.log_likelihood_, abs=1e-8)


def test_a_lasting_structure_stays_lasting_and_outlives_the_rest(tmp_path):
    X, t, y, *_ = field(LASTING, "stations", 350)
    gp = GaussianProcess(LASTING, fixed=("nu", "length_scale"), trend="zero").fit(X, y, time=t)
    gp.save(tmp_path / "m.hmle")
    gp = hmle.load(tmp_path / "m.hmle")
    assert gp.covariance_.components[1].time_scale == np.inf
    assert np.isfinite(gp.standard_errors_["time_scale_1"])
    late, later = (gp.predict(X[:20], time=when) for when in (200, 1e6))
    np.testing.assert_allclose(late, later, atol=1e-9)
    assert np.abs(late).max() > 0.1


def test_gneiting_is_fitted_within_its_limits_on_the_sphere():
    X, t, y, _, options = field(GNEITING, "tracks", 150)
    gp = GaussianProcess("gneiting", fixed={"nu": 1.5}, **options).fit(X, y, time=t)
    assert gp.covariance_.beta <= 2 / 3
    assert gp.log_likelihood_ > hmle.log_likelihood(X, y, GNEITING, time=t, **options)


def test_time_combines_with_several_variables_averages_and_draws():
    X, t = stations(np.random.default_rng(0), 105)
    cov = hmle.Coregional([[1, 0.5], [0.5, 2]], METRIC.replace(nugget=0), 0.1)
    gp = GaussianProcess(cov, fixed="all").fit(X, hmle.simulate(X, cov, 0, time=t), time=t)
    corners = 0.5 + 0.05 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    mean, std = gp.predict([[0.5, 0.5]], True, time=7.5, block=0.2, block_points=2)
    draws = gp.sample_y(corners, 8000, time=7.5).mean(axis=0)
    np.testing.assert_allclose([draws.mean(axis=1), draws.std(axis=1)], [mean[0], std[0]], atol=0.05)
    assert gp.variogram(3).semivariance.shape[1:] == (2, 2)


def test_the_variogram_has_a_curve_for_each_time_lag(fitted):
    gp, X, t, y = fitted
    found = gp.variogram(4, max_lag=4)
    i, j = np.nonzero((X[:, None] == X).all(axis=2) & (np.subtract.outer(t, t) == 2))
    own = (found.lag == 2) & (found.distance == 0)
    assert set(found.lag) == {0, 1, 2, 3, 4}
    assert found.semivariance[own] == pytest.approx(np.square(y[i] - y[j]).mean() / 2)
    assert len(hmle.plot.variogram(gp).axes[0].lines) == 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda gp, X, t, y: gp.predict(X), "a prediction needs time="),
        (lambda gp, X, t, y: gp.predict(X, time=t[:3]), "one for each of the 280"),
        (lambda gp, X, t, y: gp.predict(X, time="2024-01-01"), "fitted with numbers"),
        (lambda gp, X, t, y: clone(gp).fit(X, y, time=np.where(t == t[5], np.nan, t)), "missing"),
        (lambda gp, X, t, y: clone(gp).fit(X, y, time=["2024-01-02"] * 279 + ["2024-02-31"]), "2024-02-31"),
        (lambda gp, X, t, y: clone(gp).fit(X, y, time=0 * t), "one time"),
        (lambda gp, X, t, y: GaussianProcess("gneiting").fit(X, y), "needs time="),
        (lambda gp, X, t, y: hmle.log_likelihood(X, y, Matern(), time=t), "needs a time_scale"),
        (lambda gp, X, t, y: hmle.log_likelihood(X, y, METRIC, time=["soon"] * 280), "'soon' in row 0"),
        (lambda gp, X, t, y: hmle.factorize(X, GNEITING.replace(beta=0.9), time=t, **GLOBE), "beta .* 2/3"),
        (lambda *_: Gneiting(alpha=1.2), "alpha must lie between"),
        (lambda *_: Gneiting(beta=-0.1), "beta cannot be negative"),
        (lambda *_: METRIC + Matern(), "every structure needs a time_scale"),
    ],
)
def test_bad_times_and_models_are_named(fitted, call, message):
    with pytest.raises(InputError, match=message):
        call(*fitted)


def test_the_commands_take_a_column_of_dates(fitted, tmp_path, monkeypatch, capsys):
    xarray = pytest.importorskip("xarray")
    gp, X, t, y = fitted
    monkeypatch.chdir(tmp_path)
    dates = pd.Timestamp("2024-03-01") + pd.to_timedelta(t, "D")
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "date": dates, "ozone": y}).to_csv("a.csv", index=False)
    model = "--time date --fix nu=1.5 --trend zero"
    for line in (
        "fit a.csv --fix nu=1.5",
        f"fit a.csv {model} -o m.hmle --variogram v.csv",
        "predict m.hmle a.csv -o out.csv",
        "predict m.hmle --grid 4x3 --times 2024-03-05,2024-04-20T12:00 -o map.nc --plot map.png",
        "simulate --model m.hmle --grid 4x3 --times 2024-03-05,2024-03-06 -o draws.nc",
        f"compare a.csv {model} --methods gp,knn --holdout-by times",
        f"compare a.csv {model} --methods gp --holdout-by stations",
    ):
        assert main(line.split()) == 0, line
    assert "date is not used, so rows at one place are repeats; add --time date" in capsys.readouterr().err
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], gp.predict(X, time=t), atol=1e-4)
    with xarray.open_dataset("map.nc") as grid:
        assert grid["mean"].dims == ("time", "y", "x")
        assert grid.time[1] == np.datetime64("2024-04-20T12:00")
        assert grid["mean"][0, 1, 2] == pytest.approx(
            gp.predict([[grid.x[2], grid.y[1]]], time=4)[0], abs=1e-4
        )
    assert main(["predict", "m.hmle", "--grid", "4x3", "-o", "map.nc"]) != 0
    assert "--times" in capsys.readouterr().err


def test_whole_stations_or_the_last_times_are_held_out(fitted):
    _, X, t, _ = fitted
    held = hmle.baselines.holdout(X, 0.25, by="stations")
    assert held.any()
    assert not {*map(tuple, X[held])} & {*map(tuple, X[~held])}
    held = hmle.baselines.holdout(X, 0.25, by="times", time=t)
    assert t[held].min() > t[~held].max() > 27
