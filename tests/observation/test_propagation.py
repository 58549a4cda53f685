"""Expectation propagation against exact answers, and the checks that come with it."""

import numpy as np
import pandas as pd
import pytest
from exact_posterior import draw, exact_posterior, log_density
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import dense_covariance
from scipy import optimize, special, stats

import hmle
from hmle import GaussianProcess, HmleWarning, InputError, Matern
from hmle.inference.approximations import sweeps
from hmle.models.observation import MODELS

FIELD = Matern(2.0, 0.12, 1.5)
OWN = {
    "poisson": {},
    "negative_binomial": {"size": 0.7},
    "binomial": {},
    "gaussian": {"nugget": 0.2},
    "gamma": {"shape": 1.5},
    "tweedie": {"dispersion": 3.0, "power": 1.5},
    "beta": {"precision": 8.0},
}


def survey(name, n, seed=0):
    """The sites, the values, and any censoring."""
    random = np.random.default_rng(seed)
    X = random.random((n, 2))
    y = draw(name, hmle.simulate(X, FIELD, seed), OWN[name], random)
    return (X, np.maximum(y, 0), {"censored": -1 * (y < 0)}) if name == "gaussian" else (X, y, {})


def held(name, **options):
    fixed = {"variance": 2.0, "length_scale": 0.12, "nu": 1.5, "nugget": 0.0} | OWN[name]
    return GaussianProcess(fixed=fixed, likelihood=name, trend="zero", **options)


@settings(max_examples=40)
@given(st.sampled_from(list(OWN)), st.floats(-8, 4), st.floats(-3, 2.3), st.integers(0, 1000))
def test_a_tilted_distribution_has_the_moments_of_a_fine_sum(name, mean, log_variance, seed):
    random, variance = np.random.default_rng(seed), 10**log_variance
    y = draw(name, random.uniform(-4, 3, 1), OWN[name], random)
    side = np.array([-1.0 * (name == "gaussian")])
    eta = np.linspace(min(mean - 9 * variance**0.5, -9), max(mean + 9 * variance**0.5, 7), 8001)
    with np.errstate(all="ignore"):
        logs = log_density(name, y, eta, OWN[name] | {"censored": side})
    logs = np.nan_to_num(logs, nan=-np.inf) + stats.norm.logpdf(eta, mean, variance**0.5)
    weights = special.softmax(logs)
    centre = weights @ eta
    model = MODELS[name](OWN[name], np.ones(1), np.full(1, 0.2))
    found = model.tilted(y, side, *np.array([[mean], [variance], [mean]]))
    assert found.log[0] == pytest.approx(special.logsumexp(logs) + np.log(eta[1] - eta[0]), abs=1e-6)
    assert found.mean[0] == pytest.approx(centre, abs=1e-5)
    assert mean + variance * found.slope[0] == pytest.approx(centre, abs=1e-3)
    assert 1 / (1 / variance + found.precision[0]) == pytest.approx(weights @ (eta - centre) ** 2, rel=1e-3)


@pytest.mark.parametrize("name", OWN)
def test_it_is_near_the_exact_posterior(name):
    X, y, keywords = survey(name, 30)
    gp = held(name).fit(X, y, **keywords)
    mean, std = gp.predict_latent(X, True)
    K, own = dense_covariance(FIELD, X), OWN[name] | keywords
    exact = exact_posterior(name, y, own, 0.0, K, mean, np.full(30, 0.3), stages=60, moves=60)
    assert gp.log_likelihood_ == pytest.approx(exact.log_likelihood, abs=0.1 + 3 * exact.error)
    np.testing.assert_allclose(np.array([mean - exact.mean, std - exact.std]) / exact.std, 0, atol=0.06)
    assert "expectation propagation" in gp.summary()


@pytest.mark.parametrize(("name", "solver"), [("poisson", "hierarchical"), ("gaussian", "sparse")])
def test_the_large_solvers_agree(name, solver):
    X, y, keywords = survey(name, 1500)
    dense, fast = (held(name, solver=one).fit(X, y, **keywords) for one in ("dense", solver))
    assert fast.log_likelihood_ == pytest.approx(dense.log_likelihood_, abs=0.01)
    wanted = dense.predict_latent(X[:30] + 0.01, True)
    np.testing.assert_allclose(
        (fast.predict_latent(X[:30] + 0.01, True) - np.array(wanted)) / wanted[1], 0, atol=0.02
    )


def sparse_counts():
    random = np.random.default_rng(0)
    return random.random((300, 2)), random.poisson(np.exp(-3 + 2 * random.standard_normal(300)))


@pytest.mark.filterwarnings("ignore:.*ended on a bound")
def test_independent_sparse_counts_get_their_exact_maximum():
    X, y = sparse_counts()
    nodes = np.linspace(-9, 9, 801)

    def cost(point):
        chances = stats.poisson.pmf(y[:, None], np.exp(point[0] + point[1] * nodes))
        return -np.log(chances @ special.softmax(-(nodes**2) / 2)).sum()

    exact = optimize.minimize(cost, [-3, 2])
    gp = GaussianProcess(likelihood="poisson", fixed={"nu": 1.5, "length_scale": 0.1, "variance": 1e-9}).fit(
        X, y
    )
    assert gp.log_likelihood_ == pytest.approx(-exact.fun, abs=1e-4)
    assert gp.covariance_.nugget == pytest.approx(exact.x[1] ** 2, rel=0.01)
    assert GaussianProcess(likelihood="poisson").fit(X, y).predict(X + 0.01).mean() == pytest.approx(
        0.28, abs=0.04
    )


@pytest.mark.filterwarnings("ignore:.*ended on a bound")
def test_a_total_that_is_grossly_off_gets_a_warning():
    with pytest.warns(HmleWarning, match="times their true total"):
        GaussianProcess(likelihood="poisson", approximation="laplace").fit(*sparse_counts())
    X = np.random.default_rng(0).random((200, 2))
    left_tailed = np.random.default_rng(1).gamma(0.15, np.exp(np.sin(6 * X[:, 0])))
    with pytest.warns(HmleWarning, match="times their true total"):
        GaussianProcess(transform="log", fixed={"nu": 1.5}).fit(X, left_tailed)


@pytest.mark.filterwarnings("ignore:.*(ended on a bound|wild value)")
def test_zeros_that_the_model_cannot_give_get_a_warning():
    random = np.random.default_rng(0)
    X = random.random((200, 2))
    y = random.poisson(12, 200) * (random.random(200) < 0.6)
    with pytest.warns(HmleWarning, match="should be 0, but 38% are"):
        GaussianProcess(
            likelihood="poisson", fixed={"nu": 1.5, "nugget": 0, "length_scale": 0.3, "variance": 0.5}
        ).fit(X, y)


@pytest.mark.filterwarnings("ignore:.*ended on a bound")
@pytest.mark.parametrize("seed", range(3))
def test_a_negative_binomial_does_not_stop_at_poissons_limit(seed):
    random = np.random.default_rng(seed)
    X, y = random.random((150, 2)), random.negative_binomial(0.4, 0.4 / 20.4, 150)
    without_field = optimize.minimize_scalar(
        lambda size: -stats.nbinom.logpmf(y, size, size / (size + y.mean())).sum(), bounds=(0.01, 50)
    )
    gp = GaussianProcess(likelihood="negative_binomial").fit(X, y)
    assert gp.log_likelihood_ > -without_field.fun - 0.05
    assert gp.likelihood_parameters_["size"] < 1


def test_sweeps_that_do_not_settle_are_reported(monkeypatch):
    monkeypatch.setattr(sweeps, "_SWEEPS", 1)
    X, y, _ = survey("poisson", 100)
    with pytest.warns(HmleWarning, match="did not settle"):
        assert held("poisson").fit(X, y).log_likelihood_error_ > 0.02


@pytest.mark.parametrize(("name", "variance"), [("binomial", 3000.0), ("poisson", 400.0)])
@pytest.mark.filterwarnings("ignore:.*true total")
def test_sweeps_settle_where_the_field_is_huge_and_values_move_together(name, variance):
    X = np.random.default_rng(0).random((200, 2))
    gp = GaussianProcess(Matern(variance, 0.5, 2.5), fixed="all", likelihood=name)
    assert gp.fit(X, 1.0 * (X[:, 0] > 0.9)).log_likelihood_error_ < 1e-3


@pytest.mark.parametrize(
    ("name", "stuck", "value", "keywords", "word"),
    [
        ("binomial", 2018, 0, {}, "0"),
        ("binomial", 2020, 1, {}, "successes in every trial"),
        ("tweedie", 2019, 0, {}, "0"),
        ("gaussian", 2018, 0, {"censored": -1}, "below a limit"),
        ("student_t", 2021, 1, {"censored": 1}, "above a limit"),
    ],
)
def test_a_level_that_says_nothing_is_named(name, stuck, value, keywords, word):
    random = np.random.default_rng(0)
    X, year = random.random((80, 2)), np.repeat([2018, 2019, 2020, 2021], 20)
    y = np.where(year == stuck, value, random.random(80) < 0.5)
    keywords = {key: side * (year == stuck) for key, side in keywords.items()}
    with pytest.raises(
        InputError, match=f"year separates the values: all 20 with the level '{stuck}' are {word},"
    ):
        GaussianProcess(likelihood=name).fit(
            X, y, covariates=pd.DataFrame({"year": pd.Categorical(year)}), **keywords
        )


def test_a_number_that_marks_the_censored_values_is_named():
    X = np.random.default_rng(0).random((60, 2))
    deep = 1.0 * (np.arange(60) < 15)
    with pytest.raises(InputError, match="'deep' separates"):
        GaussianProcess(transform="log").fit(
            X, np.where(deep, 0.5, 1 + X[:, 0]), censored=-deep, covariates=pd.DataFrame({"deep": deep})
        )


@pytest.mark.filterwarnings("ignore:.*ended on a bound")
@pytest.mark.parametrize(
    "options", [{"likelihood": "student_t"}, {"likelihood": "binomial", "method": "reml"}]
)
def test_where_it_is_not_sound_it_is_not_chosen(options):
    X, y, _ = survey("binomial", 60)
    y += (options["likelihood"] == "student_t") * X[:, 0]
    with pytest.raises(InputError, match="approximation='ep' cannot go with"):
        GaussianProcess(approximation="ep", **options).fit(X, y)
    gp = GaussianProcess(FIELD.replace(nugget=0.1), fixed="all", **options)
    assert gp.fit(X, y).to_dict()["approximation"] == "laplace"
