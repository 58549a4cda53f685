"""Gamma, Tweedie and beta values."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from exact_posterior import draw, log_density
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import hmle
from hmle import GaussianProcess, InputError, Matern
from hmle.cli.main import main
from hmle.models.observation import MODELS

OWN = {"gamma": {"shape": 2.0}, "tweedie": {"dispersion": 2.0, "power": 1.4}, "beta": {"precision": 8.0}}
OWN_VALUES = st.one_of(
    st.tuples(st.just("gamma"), st.fixed_dictionaries({"shape": st.floats(0.2, 300)})),
    st.tuples(st.just("beta"), st.fixed_dictionaries({"precision": st.floats(2, 300)})),
    st.tuples(
        st.just("tweedie"),
        st.fixed_dictionaries({"dispersion": st.floats(0.2, 20), "power": st.floats(1.1, 1.8)}),
    ),
)


def bound(name, own, n):
    return MODELS[name](own, np.ones(n), np.zeros(n))


@settings(max_examples=30)
@given(OWN_VALUES, st.integers(0, 1000))
def test_a_density_and_its_derivatives_are_scipys(choice, seed):
    name, own = choice
    random = np.random.default_rng(seed)
    eta = random.normal(size=20)
    y = draw(name, eta + 0.3 * random.normal(size=20), own, random)
    found = bound(name, own, 20).density(y, eta)
    left, here, right = (log_density(name, y, eta + step, own) for step in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(found.log, here, atol=1e-8)
    np.testing.assert_allclose(found.slope, (right - left) / 2e-3, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(found.curvature, (2 * here - left - right) / 1e-6, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    ("dispersion", "power"), [(3.0, 1.5), (0.3, 1.1), (1e-3, 1.3), (0.02, 1.95), (1e-5, 1.6)]
)
def test_tweedies_series_add_up_however_many_lumps_there_are(dispersion, power):
    spread = np.sqrt(dispersion * 2**power)
    ends = np.linspace(max(2 - 8 * spread, 0), 2 + 14 * spread, 12)

    def model(z):
        return bound("tweedie", {"dispersion": dispersion, "power": power}, np.size(z))

    def density(z):
        return np.exp(model(z).density(z, np.full(len(z), np.log(2))).log)

    parts = [integrate.fixed_quad(density, *pair, n=80)[0] for pair in pairwise(ends)]
    eta = np.full(len(ends), np.log(2))
    np.testing.assert_allclose(np.diff(model(ends).cdf(ends, eta)), parts, atol=1e-7)
    np.testing.assert_allclose(-np.diff(model(ends).survival(ends, eta))[6:], parts[6:], rtol=1e-5)
    assert model(ends).cdf(ends, eta)[0] + sum(parts) == pytest.approx(1, abs=1e-4)


@pytest.fixture(scope="module", params=OWN)
def fitted(request):
    random, name = np.random.default_rng(1), request.param
    X = random.random((250, 2))
    y = draw(name, hmle.simulate(X, Matern(0.7, 0.15, 1.5), 1), OWN[name], random)
    return name, GaussianProcess(likelihood=name, fixed={"nu": 1.5}).fit(X, y), X, y


def test_a_fit_finds_the_true_parameters(fitted):
    name, gp, *_ = fitted
    assert gp.converged_
    for key, (low, high) in gp.confidence_intervals(0.999).items():
        assert low < (OWN[name] | {"variance": 0.7, "length_scale": 0.15})[key] < high


def test_new_values_agree_with_draws_made_apart(fitted):
    name, gp, X, _ = fitted
    new, random = X[:3] + 0.02, np.random.default_rng(0)
    eta = random.normal(*gp.predict_latent(new, True), (100_000, 3))
    draws = draw(name, eta, gp.likelihood_parameters_, random)
    mean, std = gp.predict(new, True, include_noise=True)
    np.testing.assert_allclose([mean, std], [draws.mean(axis=0), draws.std(axis=0)], rtol=0.03)
    levels = [0.02, 0.5, 0.9]
    found = gp.predict_quantiles(new, levels, include_noise=True)
    np.testing.assert_allclose(found.T, np.quantile(draws, levels, axis=0), rtol=0.06, atol=0.01)
    above = gp.predict_exceedance(new, 0.0, include_noise=True)
    np.testing.assert_allclose(above, (draws > 0).mean(axis=0), atol=0.005)
    assert stats.ks_2samp(gp.sample_y(new, 5000, include_noise=True)[0], draws[:, 0]).pvalue > 0.001
    assert 0.85 < hmle.plot.leave_one_out(gp).axes[1].collections[0].get_offsets()[:, 1].std() < 1.15


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_amounts_in_another_unit_give_the_same_map(fitted, unit):
    name, gp, X, y = fitted
    if name != "beta":
        other = GaussianProcess(likelihood=name, fixed={"nu": 1.5}).fit(X, unit * y)
        np.testing.assert_allclose(other.predict(X[:20]) / unit, gp.predict(X[:20]), rtol=2e-3)


def test_an_exposure_scales_the_mean():
    random = np.random.default_rng(0)
    X, hours = random.random((80, 2)), random.uniform(1, 50, 80)
    rates = random.gamma(3, np.exp(np.sin(5 * X[:, 0])) / 3)
    gp = GaussianProcess(likelihood="gamma", fixed={"nu": 1.5})
    wanted = gp.fit(X, rates).predict(X)
    np.testing.assert_allclose(gp.fit(X, rates * hours, exposure=hours).predict(X), wanted, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("gamma", 0.0, "0 in row 7 is not. With zeros, try likelihood='tweedie'"),
        ("gamma", -1.0, "-1 in row 7 is negative"),
        ("tweedie", -0.5, "-0.5 in row 7 is negative"),
        ("beta", 1.0, "1 in row 7 is at an end.*censored="),
        ("beta", 0.0, "0 in row 7 is at an end"),
        ("beta", 35.0, "35 in row 7 is not. Divide percentages"),
    ],
)
def test_a_value_out_of_range_is_refused_by_its_row(name, value, message):
    X = np.random.default_rng(0).random((20, 2))
    with pytest.raises(InputError, match=message):
        GaussianProcess(likelihood=name).fit(X, np.where(np.arange(20) == 7, value, X[:, 0]))


def test_the_commands_take_them(fitted, tmp_path, monkeypatch, capsys):
    name, gp, X, y = fitted
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "found": y}).to_csv("a.csv", index=False)
    line = f"fit a.csv --likelihood {name} --fix nu=1.5 --approximation laplace -o m.hmle --json"
    assert main(line.split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["approximation"] == "laplace"
    assert found["log_likelihood"] == pytest.approx(gp.log_likelihood_, abs=1)
    assert main(["predict", "m.hmle", "a.csv", "-o", "out.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], gp.predict(X), rtol=0.1)
    assert main(["score", "out.csv", "a.csv", "--likelihood", name]) == 0
