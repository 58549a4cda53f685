"""The posterior against a grid, and every kind of prediction against the mixture that it stands for."""

import pickle

import numpy as np
import posterior_grid as grid
import pytest
from scipy import stats
from sklearn.base import clone

import hmle
from hmle import GaussianProcess, InputError, Matern
from hmle.inference.bayes import integration
from hmle.inference.bayes.integration import Effort
from hmle.process import posterior_of

pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
RANDOM = np.random.default_rng(0)
X, NEW = RANDOM.random((30, 2)), RANDOM.random((20, 2))
Y = hmle.simulate(X, Matern(1, 0.15, 1, 0.1), 0)
HELD = {"nu": 1.5, "nugget": 0}  # which leaves quick fits


@pytest.fixture(scope="module")
def gp():
    return GaussianProcess(method="bayes").fit(X, Y)


def grids(nu):
    return {
        "practical_range": grid.midpoints(0.02, 2000, 44),
        "nu": nu,
        "variance": grid.midpoints(1e-5, 300, 50),
        "nugget": grid.midpoints(1e-7, 10, 50),
    }


def check(gp, exact):
    assert grid.parameter_error(gp, exact) < 0.25
    assert np.abs((gp.predict(NEW) - exact.mean) / exact.std[0]).max() < 0.08
    found = [gp.predict(NEW, True, include_noise=noise)[1] for noise in (False, True)]
    np.testing.assert_allclose(found, exact.std, rtol=0.04)


def test_the_default_priors(gp):
    check(
        gp,
        grid.gaussian_posterior(X, Y, NEW, grid.documented_priors(X, Y), grids(grid.midpoints(0.05, 20, 14))),
    )


@pytest.mark.slow
def test_the_users_priors(tmp_path):
    priors = {
        "practical_range": stats.lognorm(0.5, scale=1),
        "nu": stats.uniform(0.5, 2),
        "variance": stats.gamma(3),
    }
    gp = GaussianProcess(method="bayes", priors=priors).fit(X, Y)
    all_priors = grid.documented_priors(X, Y) | priors
    check(gp, grid.gaussian_posterior(X, Y, NEW, all_priors, grids(grid.midpoints(0.5, 2.5, 10))))
    gp.save(tmp_path / "model.hmle")
    assert clone(hmle.load(tmp_path / "model.hmle")).priors["nu"].support() == (0.5, 2.5)


def test_where_the_data_say_nothing_anisotropy_keeps_its_prior():
    fixed = {"nu": 0.5, "variance": 1e-6, "nugget": 1.0}
    draws = GaussianProcess(method="bayes", anisotropic=True, fixed=fixed).fit(X, Y).posterior_
    assert stats.kstest(draws.angle % 180, stats.uniform(0, 180).cdf).statistic < 0.03
    assert stats.kstest(-np.log(draws.ratio), stats.gamma(2, scale=0.5).cdf).statistic < 0.03
    assert (
        stats.kstest(draws.practical_range, grid.documented_priors(X, Y)["practical_range"].cdf).statistic
        < 0.03
    )


def test_other_units_give_the_same_predictions():
    first, second = (
        GaussianProcess(method="bayes", fixed={"nu": 1.5}).fit(length * X + 5, size * Y - 3)
        for length, size in ((1, 1), (1e4, 1e-3))
    )
    (mean, std), (other_mean, other_std) = first.predict(NEW + 5, True), second.predict(1e4 * NEW + 5, True)
    np.testing.assert_allclose([1e3 * (other_mean + 3) - 3, 1e3 * other_std], [mean, std], rtol=1e-3)


def test_every_answer_is_of_one_mixture(gp):
    posterior = posterior_of(gp)
    members = [GaussianProcess(one.covariance, fixed="all").fit(X, Y) for one in posterior.members]
    means, stds = np.swapaxes([one.predict(NEW, True, include_noise=True) for one in members], 0, 1)
    laws, weights = stats.norm(means, stds), posterior.weights
    assert len(members) > 2
    np.testing.assert_allclose(gp.predict_exceedance(NEW, 1, include_noise=True), weights @ laws.sf(1))
    np.testing.assert_allclose(gp.predict_log_density(NEW, 1), np.log(weights @ laws.pdf(1)))
    np.testing.assert_allclose(weights @ laws.cdf(gp.predict_quantiles(NEW, 0.99, include_noise=True)), 0.99)
    (mean, joint), draws = gp.predict(NEW, return_cov=True), gp.sample_y(NEW, 20_000)
    np.testing.assert_allclose(joint.diagonal(), gp.predict(NEW, True)[1] ** 2)
    np.testing.assert_allclose(np.cov(draws), joint, atol=0.05 * joint.max())
    total = gp.predict_total(NEW).iloc[0]
    np.testing.assert_allclose(total[["mean", "std"]], [mean.sum(), joint.sum() ** 0.5])
    ends = np.quantile(draws.sum(axis=0), [0.025, 0.975])
    np.testing.assert_allclose(total[["lower", "upper"]], ends, atol=0.08 * total["std"])
    np.testing.assert_allclose(20 * np.ravel(gp.predict_average([NEW], True)), total[["mean", "std"]])


def test_it_survives_its_file_and_tells_its_intervals(gp, tmp_path):
    gp.save(tmp_path / "model.hmle")
    for other in (hmle.load(tmp_path / "model.hmle"), pickle.loads(pickle.dumps(gp))):
        assert other.summary() == gp.summary()
        assert other.posterior_.equals(gp.posterior_)
        np.testing.assert_allclose(other.predict(NEW, True), gp.predict(NEW, True))
    low, high = gp.confidence_intervals()["nu"]
    assert gp.posterior_.nu.between(low, high).mean() == pytest.approx(0.95, abs=0.001)
    assert f"95%: {low:.3g} to {high:.3g}" in gp.summary()
    assert [len(ax.lines) for ax in hmle.plot.posterior(gp).axes] == [1] * 4


def test_quantiles_of_counts_are_the_mixtures():
    counts = np.random.default_rng(0).poisson(np.exp(1.5 + Y))
    gp = GaussianProcess(method="bayes", likelihood="poisson", fixed=HELD).fit(X, counts)
    found = gp.predict_quantiles(NEW, 0.9, include_noise=True)
    assert (gp.predict_exceedance(NEW, found, include_noise=True) <= 0.1).all()
    assert (gp.predict_exceedance(NEW, found - 1, include_noise=True) > 0.1).all()


@pytest.mark.parametrize(
    ("options", "y", "keywords"),
    [
        ({"transform": "tukey"}, np.exp(Y), {}),
        ({"likelihood": "binomial"}, 1.0 * (np.median(Y) < Y), {}),
        ({"formula": "(1 | g)"}, Y, {"covariates": {"g": np.arange(30) % 5}}),
        ({"varying": "variance"}, Y, {}),
        ({"covariance": "gneiting"}, Y, {"time": np.arange(30) % 3}),
        ({"fixed": {"nu": 1.5}}, np.column_stack([Y, Y + RANDOM.normal(size=30)]), {}),
    ],
    ids=["tukey", "presences", "group", "varying", "time", "two variables"],
)
def test_it_goes_with_other_options_and_says_when_it_is_unsure(options, y, keywords, monkeypatch, tmp_path):
    monkeypatch.setattr(integration, "_effort", lambda n: Effort(4, range(1, 3), 0, 0, 0.01))
    monkeypatch.setattr(integration, "_LAST_POINTS", 256)
    monkeypatch.setattr(integration, "DRAWS", 500)
    gp = GaussianProcess(**{"method": "bayes", "fixed": HELD} | options).fit(X, y, **keywords)
    assert "effective sample is small" in gp.summary()
    gp.save(tmp_path / "model.hmle")
    found = (
        one.predict_latent(X + 0.01, True, **keywords) for one in (gp, hmle.load(tmp_path / "model.hmle"))
    )
    np.testing.assert_allclose(*found, rtol=1e-6)
    assert np.isfinite(gp.posterior_).all(axis=None)
    assert gp.standard_errors_.keys() <= set(gp.posterior_)
    assert hmle.plot.posterior(gp).axes


def test_an_ordinary_fit_advises_it_for_few_values_only():
    sites = np.random.default_rng(1).random((150, 2))
    assert "Try method='bayes'" in GaussianProcess().fit(X, Y).summary()
    assert (
        "bayes" not in GaussianProcess().fit(sites, hmle.simulate(sites, Matern(1, 0.1, 1, 0.1), 0)).summary()
    )
    assert not hasattr(GaussianProcess(fixed=HELD).fit(X, Y), "posterior_")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"nu": stats.gamma(2)}, "method": "ml"}, "needs method='bayes'"),
        ({"priors": {"nu": 1.5}}, "continuous distribution"),
        ({"priors": {"nu": stats.poisson(2)}}, "continuous distribution"),
        ({"priors": {"nu": stats.gamma(-2)}}, "not valid for gamma"),
        ({"priors": {"range": stats.gamma(2)}}, "'range' can have no prior"),
        ({"priors": {"nu": stats.gamma(2)}, "fixed": {"nu": 1}}, "not estimated"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        GaussianProcess(**{"method": "bayes"} | options).fit(X, Y)
