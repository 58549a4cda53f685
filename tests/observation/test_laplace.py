import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from laplace import SIDES, laplace, log_density, simulate
from oracle import dense_covariance
from scipy import integrate, stats

import hmle
from hmle import GaussianProcess, InputError, Matern
from hmle.cli.main import main

FIELD = Matern(1.0, 0.12, 1.5)
NAMES = [*SIDES, "student_t"]
OWN = {"negative_binomial": {"size": 5.0}, "student_t": {"df": 4.0}}


def survey(name, n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 2))
    y, side = simulate(name, hmle.simulate(X, FIELD, seed), rng)
    return X, y, side, {SIDES[name]: side} if name in SIDES else {}


def noise_of(name):
    return {"nugget": 0.1} if name in ("gaussian", "student_t") else {}


def held(name, **options):
    fixed = (
        {"variance": 1.0, "length_scale": 0.12, "nu": 1.5, "nugget": 0.0} | noise_of(name) | OWN.get(name, {})
    )
    return GaussianProcess(fixed=fixed, likelihood=name, trend="zero", approximation="laplace", **options)


@settings(max_examples=20)
@given(st.sampled_from(NAMES), st.integers(0, 1000))
def test_the_dense_likelihood_matches_an_independent_one(name, seed):
    X, y, side, keywords = survey(name, 60, seed)
    if side.any() and (name != "gaussian" or not side.all()):
        gp = held(name).fit(X, y, **keywords)
        exact, mode, _ = laplace(
            name, dense_covariance(FIELD, X), y, side, start=gp.predict_latent(X), **noise_of(name)
        )
        assert gp.log_likelihood_ == pytest.approx(exact, abs=1e-6)
        np.testing.assert_allclose(gp.predict_latent(X), mode, atol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_the_hierarchical_solver_agrees(name):
    X, y, _, keywords = survey(name, 1800)
    dense, fast = (held(name, solver=solver).fit(X, y, **keywords) for solver in ("dense", "hierarchical"))
    assert fast.log_likelihood_ == pytest.approx(dense.log_likelihood_, abs=0.005)
    wanted = dense.predict_latent(X[:30] + 0.01, True)
    np.testing.assert_allclose(
        (fast.predict_latent(X[:30] + 0.01, True) - np.array(wanted)) / wanted[1], 0, atol=0.005
    )


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("poisson", 0.03),
        ("negative_binomial", 0.05),
        ("binomial", 0.06),
        ("gaussian", 0.15),
        ("student_t", 0.9),
    ],
)
def test_it_is_near_the_integral_on_three_points(name, error):
    """The scale mixture is low by about a quarter for each value that the field can follow."""
    X, y = np.array([[0.0], [0.1], [0.3]]), np.array([1.0, 0.0, 2.0])
    side = np.array([0.0, -1, 0]) if name == "gaussian" else np.full(3, 3.0)
    axis = np.linspace(-6, 6, 121)
    eta = np.stack(np.meshgrid(axis, axis, axis), axis=-1)
    logs = stats.multivariate_normal(cov=dense_covariance(FIELD, X)).logpdf(eta)
    exact = np.log(
        np.exp(logs + log_density(name, y, side, eta, **noise_of(name)).sum(axis=-1)).sum() * 0.1**3
    )
    gp = held(name).fit(X, y, **({SIDES[name]: side} if name in SIDES else {}))
    assert gp.log_likelihood_ == pytest.approx(exact, abs=error)


@pytest.fixture(scope="module", params=NAMES)
def fitted(request):
    X, y, side, keywords = survey(name := request.param, 120, 3)
    gp = GaussianProcess(likelihood=name, fixed={"nu": 1.5}, approximation="laplace").fit(X, y, **keywords)
    return name, gp, X, y, side, keywords


def test_the_fit_ends_on_the_maximum(fitted):
    name, gp, X, y, side, _ = fitted
    names, start = list(gp.standard_errors_), gp.predict_latent(X)

    def value(x):
        found = {"nugget": 0.0} | dict(zip(names, x, strict=False))
        own = {key: found.pop(key) for key in (*OWN.get(name, ()), *noise_of(name))}
        return laplace(name, dense_covariance(Matern(nu=1.5, **found), X), y, side, x[-1], start, **own)[0]

    best, errors = (
        np.append([gp.to_dict()[key] for key in names], gp.coef_),
        [*gp.standard_errors_.values(), 0.3],
    )
    assert gp.converged_
    assert gp.log_likelihood_ == pytest.approx(value(best), abs=1e-6)
    for step in np.diag(0.02 * np.nan_to_num(errors)):
        others = [value(x) for x in (best - step, best + step) if (x[:-1] >= 0).all()]
        assert max(others) < gp.log_likelihood_ + 1e-5
    assert "Laplace" in gp.summary()


def test_predictions_of_new_values_agree_with_their_draws(fitted):
    name, gp, X, _, _, _ = fitted
    new, options = X[:3] + 0.02, {"include_noise": True} | ({SIDES[name]: 7} if name in NAMES[:3] else {})
    draws, (mean, std) = gp.sample_y(new, 40_000, **options), gp.predict(new, True, **options)
    np.testing.assert_allclose((draws.mean(axis=1) - mean) / std, 0, atol=0.02)
    np.testing.assert_allclose(draws.std(axis=1), std, rtol=0.1)
    np.testing.assert_allclose(gp.predict(new) * options.get(SIDES.get(name), 1), mean, rtol=1e-6)
    np.testing.assert_allclose(
        gp.predict(new, return_cov=True, **options)[1] / np.outer(std, std), np.corrcoef(draws), atol=0.04
    )
    upper = gp.predict_quantiles(new, 0.8, **options)
    assert ((draws <= upper[:, None]).mean(axis=1) > 0.79).all()
    assert ((draws < upper[:, None]).mean(axis=1) < 0.81).all()
    np.testing.assert_allclose(
        gp.predict_exceedance(new, mean, **options), (draws > mean[:, None]).mean(axis=1), atol=0.01
    )
    np.testing.assert_allclose(gp.predict_exceedance(new, gp.predict_quantiles(new, 0.3)), 0.7, atol=1e-6)
    assert gp.predict_average([new])[0] == pytest.approx(gp.predict(new).mean())


def test_the_log_density_matches_quadrature(fitted):
    name, gp, X, y, side, keywords = fitted
    found = gp.predict_log_density(X[:6] + 0.03, y[:6], **{key: value[:6] for key, value in keywords.items()})
    (mean, std), nugget = gp.predict_latent(X[:6] + 0.03, True), gp.covariance_.nugget
    own = gp.likelihood_parameters_ | dict.fromkeys(noise_of(name), nugget)
    eta = (
        mean
        + np.hypot(std, np.sqrt(nugget * (not noise_of(name)))) * (z := np.linspace(-8, 8, 4001))[:, None]
    )
    exact = integrate.trapezoid(
        np.exp(log_density(name, y[:6], side[:6], eta, **own)).T * stats.norm.pdf(z), z
    )
    np.testing.assert_allclose(found, np.log(exact), atol=2e-3)


def test_leaving_one_out_is_near_a_refit(fitted):
    name, gp, X, y, _, keywords = fitted
    values = {
        key: gp.to_dict()[key] for key in ("variance", "length_scale", "nu", "nugget", *OWN.get(name, ()))
    }
    mean, std = gp.leave_one_out()
    for row in (0, 1, int(y.argmin())):
        rest = np.arange(len(y)) != row
        other = GaussianProcess(likelihood=name, fixed=values, approximation="laplace").fit(
            X[rest], y[rest], **{k: v[rest] for k, v in keywords.items()}
        )
        own = {key: value[row] for key, value in keywords.items() if key != "censored"}
        wanted = np.ravel(other.predict(X[[row]], True, include_noise=True, **own))
        np.testing.assert_allclose([mean[row], std[row]], wanted, atol=0.12 * wanted[1])
    scores = hmle.plot.leave_one_out(gp).axes[1].collections[0].get_offsets()[:, 1]
    assert 0.8 < scores.std() < 1.2


def test_it_survives_its_file_and_pickle(fitted, tmp_path):
    _, gp, X, *_ = fitted
    gp.save(tmp_path / "m.hmle")
    for other in (hmle.load(tmp_path / "m.hmle"), pickle.loads(pickle.dumps(gp))):
        assert other.summary() == gp.summary()
        np.testing.assert_allclose(other.predict(X + 0.01, True), gp.predict(X + 0.01, True), rtol=1e-12)
        np.testing.assert_allclose(other.leave_one_out(), gp.leave_one_out(), rtol=1e-9)
    assert np.isfinite(gp.variogram().semivariance).any()


def test_student_t_shrugs_off_a_wild_value():
    rng = np.random.default_rng(0)
    X = rng.random((400, 2))
    field = hmle.simulate(X, FIELD, 0)
    y = field[:200] + 0.2 * rng.standard_normal(200)
    wild = np.where(np.arange(200) == 7, 60, y)
    clean, robust = (
        GaussianProcess().fit(X[:200], y),
        GaussianProcess(likelihood="student_t").fit(X[:200], wild),
    )
    errors = [hmle.metrics.rmse(field[200:], gp.predict(X[200:])) for gp in (clean, robust)]
    assert errors[1] < 1.1 * errors[0]


def test_rain_that_stops_at_zero_is_never_predicted_below_it():
    X = np.random.default_rng(0).random((150, 2))
    y = np.maximum(30 * hmle.simulate(X, FIELD.replace(nugget=0.1), 0), 0)
    gp = GaussianProcess(fixed={"nu": 1.5}).fit(X, y, censored=-1 * (y == 0))
    assert gp.predict_latent(X).min() < 0 <= gp.predict(X).min()
    assert gp.predict_quantiles(X, 0.1, include_noise=True).min() == 0
    assert (1 - gp.predict_exceedance(X, 0, include_noise=True)).mean() == pytest.approx(
        np.mean(y == 0), abs=0.05
    )


def test_a_log_transform_counts_the_slopes_of_measured_values_alone():
    X, z, side, keywords = survey("gaussian", 80)
    plain, logged = (
        held("gaussian").fit(X, z, **keywords),
        held("gaussian", transform="log").fit(X, np.exp(z), **keywords),
    )
    assert logged.log_likelihood_ == pytest.approx(plain.log_likelihood_ - z[side == 0].sum())
    quantiles = [gp.predict_quantiles(X[:4], 0.9, include_noise=True) for gp in (plain, logged)]
    np.testing.assert_allclose(np.exp(quantiles[0]), quantiles[1], rtol=1e-7)


def test_exceedance_and_density_of_a_gaussian_model():
    X, y, *_ = survey("student_t", 40)
    gp = GaussianProcess(FIELD.replace(nugget=0.1), fixed="all", transform="log").fit(X, np.exp(y))
    mean, std = gp.predict_latent(X[:5] + 0.1, True)
    np.testing.assert_allclose(gp.predict_exceedance(X[:5] + 0.1, 2.0), stats.norm.sf(np.log(2), mean, std))
    np.testing.assert_array_equal(gp.predict_exceedance(X[:5] + 0.1, -1.0), 1)
    wanted = stats.lognorm.logpdf(2.0, np.sqrt(std**2 + 0.1), scale=np.exp(mean))
    np.testing.assert_allclose(gp.predict_log_density(X[:5] + 0.1, 2.0), wanted)


COUNTS = np.arange(30.0) % 4


@pytest.mark.parametrize(
    ("options", "y", "keywords", "message"),
    [
        ({"likelihood": "poisson"}, COUNTS - 1, {}, "-1 in row 0 is negative"),
        ({"likelihood": "negative_binomial"}, COUNTS / 2, {}, "0.5 in row 1 is not a whole number"),
        ({"likelihood": "binomial"}, COUNTS, {"trials": 2}, "row 3 has 3 successes"),
        (
            {"likelihood": "poisson"},
            COUNTS,
            {"exposure": COUNTS},
            "exposure must be positive, but is 0 in row 0",
        ),
        ({"likelihood": "poisson"}, 0 * COUNTS, {}, "constant"),
        ({"likelihood": "poisson"}, 0 * COUNTS + 2, {}, "constant"),
        ({"likelihood": "binomial"}, 0 * COUNTS + 1, {}, "all alike"),
        ({}, COUNTS, {"censored": -1}, "all the values are censored"),
        ({}, COUNTS, {"censored": COUNTS > 2}, "which way"),
        ({}, COUNTS, {"censored": COUNTS}, "but is 2 in row 2"),
        (
            {"likelihood": "binomial"},
            1.0 * (COUNTS > 1),
            {"covariates": pd.DataFrame({"dose": COUNTS})},
            "'dose' separates",
        ),
        (
            {"likelihood": "poisson"},
            COUNTS,
            {"covariates": pd.DataFrame({"bare": COUNTS == 0})},
            "'bare' separates",
        ),
        ({}, COUNTS, {"exposure": 2}, "exposure= needs likelihood='poisson' or"),
        ({"likelihood": "poisson"}, COUNTS, {"noise": 0.1}, "cannot go with noise="),
        ({"likelihood": ["poisson", "gaussian"]}, COUNTS, {}, "has 2 names"),
        ({"likelihood": "poisson", "transform": "log"}, COUNTS, {}, "cannot go with transform='log'"),
        ({"likelihood": "student_t", "fixed": {"nugget": 0}}, COUNTS, {}, "cannot be fixed at 0"),
        ({"likelihood": "weibull"}, COUNTS, {}, "likelihood must be one of"),
    ],
)
def test_bad_values_and_options_are_named(options, y, keywords, message):
    with pytest.raises(InputError, match=message):
        GaussianProcess(**options).fit(np.random.default_rng(0).random((30, 2)), y, **keywords)


def run(line, capsys):
    assert main(line.split()) == 0, capsys.readouterr().err
    return capsys.readouterr().out


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_the_commands_fit_and_score_counts(name, tmp_path, monkeypatch, capsys):
    X, y, side, _ = survey(name, 150)
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "found": y, "effort": side}).to_csv("a.csv", index=False)
    model = f"--likelihood {name} --{SIDES[name]} effort"
    run(f"fit a.csv {model} --fix nu=1.5 -o m.hmle --plot c.png", capsys)
    run("predict m.hmle a.csv --exceeds 0.5 -o out.csv", capsys)
    out = pd.read_csv("out.csv")
    np.testing.assert_allclose(out["above_0.5"], hmle.load("m.hmle").predict_exceedance(X, 0.5))
    scores = json.loads(run(f"score out.csv a.csv {model} --json", capsys))
    if name == "poisson":
        assert scores["deviance"] == pytest.approx(
            2 * (stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, out["mean"] * side)).mean()
        )
    else:
        assert scores["log_loss"] == pytest.approx(
            -(y * np.log(out["mean"]) + (side - y) * np.log(1 - out["mean"])).sum() / side.sum()
        )
    assert "log score" in run(f"compare a.csv {model} --fix nu=1.5 --methods gp,knn --plot b.png", capsys)


def test_a_table_gives_its_non_detects(tmp_path, monkeypatch, capsys):
    X, z, side, _ = survey("gaussian", 100)
    monkeypatch.chdir(tmp_path)
    y = np.exp(z).round(3)
    cells = [
        ["<", "", ">"][int(flag) + 1] + str(value).replace(".", ",")
        for flag, value in zip(side, y, strict=True)
    ]
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "lead": cells}).to_csv(
        "a.csv", index=False, sep=";", decimal=","
    )
    found = json.loads(run("fit a.csv --transform log --fix nu=1.5 --json", capsys))
    gp = GaussianProcess(transform="log", fixed={"nu": 1.5}).fit(X, y, censored=side)
    assert found["log_likelihood"] == pytest.approx(gp.log_likelihood_, abs=1e-4)
    found = json.loads(run("fit a.csv --transform log --fix nu=1.5 --censor-below 1 --json", capsys))
    assert found["censored"] == ((y <= 1) | (side > 0)).sum()
