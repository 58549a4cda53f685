"""The search for a model, its folds, and the check of the far field."""

import numpy as np
import pandas as pd
import pytest

import hmle
from hmle import GaussianProcess, InputError, Matern
from hmle.inference.far_field import CONSEQUENCE
from hmle.kriging.held_out import without
from hmle.kriging.posterior import Query
from hmle.process import posterior_of
from hmle.selection.folds import matched_folds
from hmle.selection.scores import Scores
from hmle.selection.search import Tried, _outcome

pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
RANDOM = np.random.default_rng(0)
X = RANDOM.random((120, 2))
FIELD = hmle.simulate(X, Matern(1, 0.1, 1.5, 0.1), 0)
QUICK = {"fixed": {"nu": 1.5}, "anisotropic": False, "n_structures": 1}


@pytest.mark.parametrize(
    ("y", "keywords", "wanted"),
    [
        (FIELD, {}, {}),
        (np.exp(1.5 * FIELD), {}, {"transform": "log"}),
        (RANDOM.poisson(np.exp(2 * FIELD - 1)), {}, {"likelihood": "negative_binomial"}),
        (RANDOM.binomial(9, 1 / (1 + np.exp(-FIELD))), {"trials": 9}, {"likelihood": "binomial"}),
    ],
    ids=["plain", "skewed", "counts", "successes"],
)
def test_it_finds_the_model_and_its_options_give_the_same_fit(y, keywords, wanted):
    choice = hmle.select_model(X, y, **QUICK, **keywords)
    assert choice.options_ == wanted
    again = GaussianProcess(**QUICK, **wanted).fit(X, y, **keywords)
    assert choice.table_.query("outcome == 'chosen'").bic.item() == again.bic_ == choice.best_.bic_


@pytest.mark.parametrize(("ratio", "outcome"), [(1.0, "a tie"), (0.1, "better")])
def test_equal_scores_keep_the_simpler_model_unless_the_other_fits_far_better(ratio, outcome):
    y = hmle.simulate(X, Matern(1, 0.3, 1.5, 0.01, ratio=ratio), 0)
    scores, fixed = Scores(np.ones(len(y)), 1.0, 1.0, 0.95), {"nu": 1.5, "angle": 0, "ratio": ratio}
    simple = GaussianProcess(fixed={"nu": 1.5}).fit(X, y)
    other = GaussianProcess(anisotropic=True, fixed=fixed).fit(X, y)
    tried, best = (Tried({}, gp, scores, 0.0, [], 0) for gp in (other, simple))
    assert _outcome(tried, best, 0.01) == outcome


def test_at_the_datas_own_sites_the_score_is_that_of_single_rows_left_out():
    choice = hmle.select_model(X, FIELD, targets=X, budget=1e-6, **QUICK)
    mean, std = choice.best_.leave_one_out()
    assert choice.table_.crps[0] == pytest.approx(hmle.metrics.crps(FIELD, mean, std), rel=0.003)
    assert set(choice.table_.outcome[1:]) == {"beyond the budget"}


@pytest.mark.parametrize("n", [800, 8000])
def test_folds_lie_as_far_from_the_data_as_the_targets(n):
    random = np.random.default_rng(n)
    lines = np.column_stack([random.random(n), random.integers(8, size=n) / 7])
    for targets in (random.random((500, 2)), lines[:500] * [0.99, 1]):
        folds, wanted = matched_folds(lines, targets)
        assert folds.weights @ folds.distances == pytest.approx(wanted.mean(), rel=0.6, abs=0.002)


@pytest.mark.parametrize("solver", ["dense", "hierarchical", "sparse"])
def test_muted_values_are_as_good_as_absent(solver):
    sites = np.random.default_rng(1).random((1200, 2))
    table = pd.DataFrame({"a": np.sin(40 * sites[:, 0]), "g": np.arange(1200) % 7})
    y, out = hmle.simulate(sites, Matern(1, 0.1, 1, 0.1), 0) + table.a + table.g / 3, sites[:, 0] > 0.7
    fixed = {"variance": 1, "length_scale": 0.1, "nu": 1, "nugget": 0.1, "variance[g]": 0.5}
    gp = GaussianProcess(formula="a + (1 | g)", fixed=fixed, solver=solver).fit(sites, y, covariates=table)
    posterior = posterior_of(gp)
    query = Query(posterior.data.frame.points(sites[out]), posterior.problem.sample.covariates[out])
    found = without(posterior, out[posterior.data.order]).new_values(query).mean_and_std()
    gp.set_params(solver="dense").fit(sites[~out], y[~out], covariates=table[~out])
    np.testing.assert_allclose(
        found, gp.predict(sites[out], True, covariates=table[out], include_noise=True), atol=2e-3
    )


def strips(n, seed):
    """Flight lines, and each site's distance from the middle of its line as a share of the half width."""
    random = np.random.default_rng(seed)
    across = random.uniform(-1, 1, n)
    return np.column_stack([random.random(n), random.integers(5, size=n) / 5 + 0.02 * across]), np.abs(across)


def test_a_trend_that_the_edges_set_gets_a_note_and_a_sound_one_none():
    sites, across = strips(1500, 0)
    gp, cov = GaussianProcess(fixed={"nu": 0.5}), Matern(1, 0.03, 0.5, 0.01)
    assert CONSEQUENCE in gp.fit(sites, hmle.simulate(sites, cov, 0) - 3 * across**4).summary()
    for seed in range(3):
        assert CONSEQUENCE not in gp.fit(sites, hmle.simulate(sites, cov, seed)).summary()


def test_a_subsample_is_the_same_in_any_order(tmp_path):
    gp, order = GaussianProcess(subsample=50, fixed={"nu": 1.5}), RANDOM.permutation(120)
    first = gp.fit(X, FIELD, noise=X[:, 0]).log_likelihood_
    assert gp.fit(X[order], FIELD[order], noise=X[order, 0]).log_likelihood_ == first
    assert len(gp.y_train_) == 50
    np.testing.assert_array_equal(gp.noise_train_, gp.X_train_[:, 0])
    gp.save(tmp_path / "model.hmle")
    assert "50 observations in a subsample" in hmle.load(tmp_path / "model.hmle").summary()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"colour": 1}, "colour= is neither"),
        ({"budget": 0}, "budget"),
        ({"checkpoint": "a"}, "for one model"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(InputError, match=message):
        hmle.select_model(X, FIELD, **keywords)


@pytest.mark.slow
def test_canopy_heights_between_flight_lines(data_dir):
    table = pd.read_csv(data_dir / "real/bcef.csv")
    train, test = table[table.holdout == 0][::3], table[table.holdout == 1][::30]
    held = {
        "trend": "constant",
        "anisotropic": False,
        "n_structures": 1,
        "varying": (),
        "likelihood": "gaussian",
    }
    choice = hmle.select_model(
        train[["x", "y"]], train.FCH, covariates=train[["PTC"]], targets=test[["x", "y"]], **held
    )
    assert "subsample" in choice.options_
    assert (
        hmle.metrics.rmse(test.FCH, choice.best_.predict(test[["x", "y"]], covariates=test[["PTC"]])) < 6.72
    )
