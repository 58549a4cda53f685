"""Each kind of term, and all together, against a dense oracle."""

import pickle

import numpy as np
import pandas as pd
import pytest
from formula_oracle import NUGGET, TERMS, Oracle, fit, held, survey
from sklearn.base import clone

import hmle
from hmle.process import posterior_of

pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
ALL = list(TERMS)
TABLE = survey(250, 0)
NEW = survey(12, 1, vessels=12).assign(depth=np.linspace(-50, 600, 12))  # with new levels, and beyond knots
SITES = NEW[["x", "y"]]


def formula(terms):
    return " + ".join(["heat", *terms])


def solved(table, terms, values):
    oracle = Oracle(table, NEW, terms, values)
    return oracle, oracle.solve(table.z.to_numpy(), values["nugget"])


@pytest.fixture(scope="module")
def whole():
    return fit(TABLE, formula(ALL), fixed={"nu": 1.5})


@pytest.mark.parametrize("terms", [*([term] for term in TERMS), ALL], ids=[*TERMS, "all"])
def test_the_likelihood_and_the_predictions(terms):
    oracle, (plain, restricted) = solved(TABLE, terms, held(terms))
    gp = fit(TABLE, formula(terms), fixed=held(terms))
    assert gp.log_likelihood_ == pytest.approx(plain, abs=1e-7)
    assert fit(TABLE, formula(terms), fixed=held(terms), method="reml").log_likelihood_ == pytest.approx(
        restricted
    )
    np.testing.assert_allclose(gp.coef_, oracle.coef, rtol=1e-6)
    np.testing.assert_allclose(gp.coef_covariance_, oracle.coef_covariance, rtol=1e-6)
    mean, joint = oracle.predict()
    np.testing.assert_allclose(
        gp.predict(SITES, True, covariates=NEW), [mean, joint.diagonal() ** 0.5], atol=1e-6
    )
    np.testing.assert_allclose(gp.predict(SITES, return_cov=True, covariates=NEW)[1], joint, atol=1e-6)
    total = gp.predict_total(SITES, 2.0, covariates=NEW).iloc[0]
    np.testing.assert_allclose(total[["mean", "std"]], [2 * mean.sum(), 2 * joint.sum() ** 0.5], rtol=1e-4)


@pytest.mark.parametrize("solver", ["hierarchical", "sparse"])
def test_the_large_solvers(solver):
    table = survey(2200, 2)
    oracle, (wanted, _) = solved(table, ALL, held(ALL))
    gp = fit(table, formula(ALL), fixed=held(ALL), solver=solver)
    assert gp.log_likelihood_ == pytest.approx(wanted, abs=0.01)
    (mean, std), (exact, joint) = gp.predict(SITES, True, covariates=NEW), oracle.predict()
    assert np.abs([mean - exact, std - joint.diagonal() ** 0.5] / std).max() < 0.01


def test_the_fit_is_at_the_top_of_the_oracle(whole):
    values = {name: whole.to_dict()[name] for name in held(ALL)}
    top = solved(TABLE, ALL, values)[1][0]
    assert whole.converged_
    assert whole.log_likelihood_ == pytest.approx(top, abs=1e-6)
    for name in whole.standard_errors_.keys() & values:
        for factor in (0.9, 1.1):
            assert solved(TABLE, ALL, values | {name: factor * values[name]})[1][0] < top + 0.005


@pytest.mark.parametrize(("likelihood", "approximation"), [("poisson", "ep"), ("poisson", "laplace")])
def test_counts_are_at_their_top_and_krige_their_working_values(likelihood, approximation):
    terms = ["s(depth)", "(1 | vessel)"]
    table = TABLE.assign(z=np.random.default_rng(0).poisson(np.exp(TABLE.z / 2)))
    options = {"likelihood": likelihood, "approximation": approximation}
    gp = fit(table, formula(terms), fixed={"nu": 0.5, "nugget": 0}, **options)
    values, posterior = {name: gp.to_dict()[name] for name in held(terms)}, posterior_of(gp)
    oracle = Oracle(table, NEW, terms, values)
    oracle.solve(*map(posterior.data.unsorted, (posterior.working_values, posterior.working_noise)))
    mean, std = gp.predict_latent(SITES, True, covariates=NEW)
    np.testing.assert_allclose(std, oracle.predict()[1].diagonal() ** 0.5, rtol=1e-4)
    if approximation == "ep":  # Laplace's best trend is not that of its working values
        np.testing.assert_allclose(mean, oracle.predict()[0], atol=1e-4)
    for name in ("variance[vessel]", "variance[s(depth)]", "variance"):
        for factor in (0.9, 1.1):
            beside = fit(table, formula(terms), fixed=values | {name: factor * values[name]}, **options)
            assert beside.log_likelihood_ < gp.log_likelihood_ + 1e-4


def test_terms_by_themselves():
    gp, oracle = fit(TABLE, formula(ALL), fixed=held(ALL)), solved(TABLE, ALL, held(ALL))[0]
    n, none = len(TABLE), np.zeros((len(NEW), 3))
    line = none + np.outer(NEW.depth - TABLE.depth.mean(), [0, 0, 1])
    for term, root in oracle.roots.items():
        mean, joint = oracle.given_data(root @ root.T, line if term == "s(depth)" else none)
        found = gp.predict_term(term, SITES, True, covariates=NEW)
        np.testing.assert_allclose(found, [mean, joint.diagonal() ** 0.5], atol=1e-6)
    coefficient = oracle.structure("_2")
    coefficient[:n] *= TABLE.heat.to_numpy()[:, None]
    mean, joint = oracle.given_data(coefficient, none + np.array([0, 1, 0]))
    np.testing.assert_allclose(
        gp.predict_term("field(heat)", SITES, True), [mean, joint.diagonal() ** 0.5], atol=1e-6
    )
    effects = gp.group_effects_["vessel"]
    found = gp.predict_term("(1 | vessel)", np.zeros((8, 2)), True, covariates={"vessel": effects.index})
    np.testing.assert_allclose(effects[["mean", "std"]].T, found)
    with pytest.raises(hmle.InputError, match=r"no term 's\(heat\)'; its formula has heat, s\(depth\)"):
        gp.predict_term("s(heat)", SITES)


def test_draws_share_the_effect_of_a_new_level(whole):
    mean, joint = whole.predict(SITES, return_cov=True, covariates=NEW)
    draws, std = whole.sample_y(SITES, 6000, covariates=NEW), joint.diagonal() ** 0.5
    assert np.abs((draws.mean(axis=1) - mean) / std).max() < 0.05
    assert np.abs((np.cov(draws) - joint) / np.outer(std, std)).max() < 0.07


def test_a_group_without_its_column_is_one_new_level(whole):
    without = whole.predict(SITES, True, covariates=NEW.drop(columns="vessel"))
    np.testing.assert_allclose(without, whole.predict(SITES, True, covariates=NEW.assign(vessel="other")))


def test_it_survives_its_file_a_pickle_and_a_clone(whole, tmp_path):
    whole.save(tmp_path / "model.hmle")
    for other in (hmle.load(tmp_path / "model.hmle"), pickle.loads(pickle.dumps(whole))):
        assert other.summary() == whole.summary()
        np.testing.assert_allclose(
            other.predict(SITES, True, covariates=NEW), whole.predict(SITES, True, covariates=NEW), atol=1e-8
        )
        pd.testing.assert_frame_equal(
            other.group_effects_["heat|vessel"], whole.group_effects_["heat|vessel"]
        )
    assert clone(whole).formula == whole.formula


def test_the_units_of_a_covariate_do_not_matter(whole):
    def scaled(table):
        return table.assign(depth=1e4 * table.depth + 1e6, heat=1e-4 * table.heat)

    other = fit(scaled(TABLE), formula(ALL), fixed={"nu": 1.5})
    assert other.log_likelihood_ == pytest.approx(whole.log_likelihood_, abs=0.01)
    wanted, std = whole.predict(SITES, True, covariates=NEW)
    assert np.abs((other.predict(SITES, covariates=scaled(NEW)) - wanted) / std).max() < 0.03


def test_the_summary_the_facts_and_the_plot(whole):
    row = whole.coef_table_.loc["heat"]
    assert whole.to_dict()["coef_table"]["heat"] == row.to_dict()
    assert row.upper - row.lower == pytest.approx(2 * 1.959964 * row.std_error)
    assert f"95%: {row.lower:.3g} to {row.upper:.3g}, p " in whole.summary()
    titles = {ax.get_title() for ax in hmle.plot.terms(whole).axes}
    assert titles >= {"heat", "s(depth)", "s(day)", "vessel", "heat|vessel", "field(heat)"}


def test_many_levels_that_each_lie_at_one_site():
    stations = survey(320, 3).assign(vessel=np.arange(320))
    table = pd.concat(
        [stations, stations.assign(z=stations.z + np.random.default_rng(0).normal(0, 0.4, 320))]
    )
    new, terms = pd.concat([stations[:4], NEW.assign(vessel=400 + np.arange(12))]), ["(1 | vessel)"]
    gp, oracle = fit(table, formula(terms), fixed=held(terms)), Oracle(table, new, terms, held(terms))
    assert posterior_of(gp).data.design.at_places == ["vessel"]
    assert gp.log_likelihood_ == pytest.approx(oracle.solve(table.z.to_numpy(), NUGGET)[0])
    mean, joint = oracle.predict()
    np.testing.assert_allclose(
        gp.predict(new[["x", "y"]], True, covariates=new), [mean, joint.diagonal() ** 0.5], atol=1e-6
    )
    root = oracle.roots[terms[0]]
    mean, joint = oracle.given_data(root @ root.T, np.zeros((16, 2)))
    np.testing.assert_allclose(
        gp.group_effects_["vessel"][:4].T, [mean[:4], joint.diagonal()[:4] ** 0.5], atol=1e-6
    )
    with pytest.raises(hmle.InputError, match="can be predicted only there"):
        gp.predict(SITES[:1], covariates=stations[:1])


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ({"varying": ("variance", "nugget")}, {}),
        ({"likelihood": "student_t"}, {}),
        ({"transform": "tukey"}, {}),
        ({"method": "reml"}, {"time": TABLE.day // 200}),
        ({"method": "reml"}, {"censored": -1 * (TABLE.z < 0)}),
        ({}, {"noise": 0.05}),
    ],
    ids=["varying", "student", "tukey", "time", "censored", "noise"],
)
def test_terms_go_with_other_options(options, keywords, tmp_path):
    def run(text):
        gp = hmle.GaussianProcess(formula=text, fixed={"nu": 1.5}, **options)
        y = np.maximum(TABLE.z, 0) if "censored" in keywords else TABLE.z
        return gp.fit(TABLE[["x", "y"]], y, covariates=TABLE, **keywords)

    gp, asked = (
        run("heat + s(depth) + (1 | vessel) + field(heat)"),
        {"time": 1 if "time" in keywords else None},
    )
    assert gp.converged_
    assert gp.log_likelihood_ > run("heat + depth").log_likelihood_ + 20
    gp.save(tmp_path / "model.hmle")
    found = (
        one.predict(SITES, True, covariates=NEW, **asked) for one in (gp, hmle.load(tmp_path / "model.hmle"))
    )
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_two_unrelated_variables_are_as_each_alone():
    table, text = TABLE.assign(w=survey(250, 5).z * 10), "heat + s(depth) + (1 | vessel)"
    cov = hmle.Coregional(np.diag([1.0, 80]), hmle.Matern(1, 0.1, 0.5), np.diag([0.3, 20]))
    variances = {"variance[s(depth)]": 0.5, "variance[vessel]": 0.7}
    both = fit(table, text, ["z", "w"], covariance=cov, fixed=["sills", "nugget", "length_scale", "nu"])
    total = 0.0
    for k, name in enumerate("zw"):
        own = {key: both.to_dict()[f"{key}[{name}]"] for key in variances}
        own |= {"variance": cov.sills[k][k], "nugget": cov.nugget[k][k], "length_scale": 0.1, "nu": 0.5}
        alone = fit(table, text, name, fixed=own)
        total += alone.log_likelihood_
        found = np.array(both.predict(SITES, True, covariates=NEW))[..., k]
        np.testing.assert_allclose(found, alone.predict(SITES, True, covariates=NEW), rtol=1e-5)
    assert both.log_likelihood_ == pytest.approx(total)


def test_a_large_fit_that_starts_from_the_whole_guide_ends_at_the_top(monkeypatch):
    table, formula = survey(1500, 0), "s(depth) + (1 | vessel) + (0 + heat | vessel)"
    exact = fit(table, formula, solver="dense", fixed={"nu": 0.5})
    monkeypatch.setattr("hmle.inference.likelihood.LARGE", 1000)
    monkeypatch.setattr("hmle.inference.scout._BLOCKS_FOR_INFORMATION", 20)
    gp = fit(table, formula, solver="hierarchical", fixed={"nu": 0.5})
    assert gp.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=0.01)
    assert gp.n_evaluations_ <= 4
