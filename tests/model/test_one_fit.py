"""What the one driver gives to every model."""

import numpy as np
import pandas as pd
import pytest
from laplace import laplace
from oracle import dense_covariance
from scipy.optimize import minimize

import hmle
from hmle import GaussianProcess, InputError, Matern
from hmle.cli.main import main
from hmle.inference import driver
from hmle.inference.beginning import begin_at
from hmle.inference.checkpoint import Checkpoint
from hmle.process import posterior_of

pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
FIELD, HELD = Matern(1.0, 0.12, 1.5), {"nu": 1.5}


def survey(n, seed=0):
    random = np.random.default_rng(seed)
    X = random.random((n, 2))
    eta = hmle.simulate(X, FIELD, seed)
    return X, 1.0 * random.poisson(3 * np.exp(eta)), eta + 0.3 * random.standard_normal(n)


X, COUNTS, VALUES = survey(120)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_profile_intervals_of_counts_agree_with_refits(method):
    options = {"likelihood": "negative_binomial", "method": method}
    y = 1.0 * np.random.default_rng(1).negative_binomial(3, 3 / (3 + 2 * np.exp(VALUES)))
    gp = GaussianProcess(fixed=HELD, **options).fit(X, y)
    intervals = gp.confidence_intervals(0.8, method="profile")
    assert list(intervals) == ["variance", "length_scale", "size"]
    for name, ends in intervals.items():
        refits = [
            GaussianProcess(fixed=HELD | {name: end}, **options).fit(X, y).log_likelihood_ for end in ends
        ]
        np.testing.assert_allclose(gp.log_likelihood_ - np.array(refits), 0.821, atol=0.02)


def test_the_errors_of_counts_are_those_of_the_numerical_hessian():
    gp = GaussianProcess(likelihood="poisson", fixed=HELD | {"nugget": 0}).fit(X, COUNTS)
    best = np.array([gp.covariance_.variance, gp.covariance_.length_scale, *gp.coef_])

    def cost(step):
        variance, length, mean = best + step
        return -laplace("poisson", dense_covariance(Matern(variance, length, 1.5), X), COUNTS, 1.0, mean)[0]

    steps = np.diag(1e-3 * best)
    hessian = [[cost(a + b) - cost(a - b) - cost(b - a) + cost(-a - b) for a in steps] for b in steps]
    expected = 2e-3 * best * np.sqrt(np.linalg.inv(hessian).diagonal())
    np.testing.assert_allclose(list(gp.standard_errors_.values()), expected[:2], rtol=0.02)


def test_an_interrupted_fit_of_counts_resumes(tmp_path, monkeypatch):
    whole = GaussianProcess(likelihood="poisson").fit(X, COUNTS)
    gp, record = GaussianProcess(likelihood="poisson", checkpoint=tmp_path / "saved"), Checkpoint.record

    def interrupted(checkpoint, key, result):
        record(checkpoint, key, result)
        if len(checkpoint) == 14:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "record", interrupted)
    with pytest.raises(KeyboardInterrupt):
        gp.fit(X, COUNTS)
    monkeypatch.undo()
    assert gp.fit(X, COUNTS).covariance_ == whole.covariance_
    assert gp.n_evaluations_ <= whole.n_evaluations_ - 6
    with pytest.warns(hmle.HmleWarning, match="other data"):
        gp.set_params(likelihood="negative_binomial").fit(X, COUNTS)


@pytest.mark.parametrize("options", [{"optimizer": "brent"}, {"solver": "hmatrix", "method": "reml"}])
def test_counts_are_fitted_by_values_alone(options):
    shared = {"likelihood": "poisson", "fixed": HELD, "method": options.get("method", "ml")}
    gp, sloped = (GaussianProcess(**shared | own).fit(X, COUNTS) for own in (options, {}))
    assert gp.converged_
    assert gp.log_likelihood_ == pytest.approx(sloped.log_likelihood_, abs=0.02)
    assert gp.standard_errors_["variance"] == pytest.approx(sloped.standard_errors_["variance"], rel=0.3)


def test_a_fit_of_counts_tightens_its_tolerance(monkeypatch):
    sites, counts, _ = survey(1500)
    options = {"covariance": FIELD, "fixed": "all", "trend": "zero", "likelihood": "poisson"}
    exact = GaussianProcess(solver="dense", **options).fit(sites, counts).log_likelihood_
    first = GaussianProcess(solver="hierarchical", **options).fit(sites, counts)
    monkeypatch.setattr(driver, "error_limit", lambda n: first.log_likelihood_error_ / 20)
    gp = GaussianProcess(solver="hierarchical", **options).fit(sites, counts)
    assert abs(gp.log_likelihood_ - exact) <= gp.log_likelihood_error_ < first.log_likelihood_error_ / 10


@pytest.mark.parametrize("likelihood", [["poisson", "gaussian"], ["binomial", "student_t"]])
def test_the_hierarchical_solver_takes_every_option_at_once(likelihood):
    sites, counts, values = survey(600)
    Y = np.column_stack([np.minimum(counts, 9), np.exp(np.maximum(values, -0.5))])
    Y[::3, 0], censored = np.nan, np.column_stack([counts > 9, -1 * (values < -0.5)])
    cov = hmle.Coregional([[1, 0.7], [0.7, 1]], FIELD, [[0.1, 0.05], [0.05, 0.1]])
    options = {"likelihood": likelihood, "transform": "log", "method": "reml", "fixed": "all"}
    keywords = {"censored": censored, **({"trials": 20} if "binomial" in likelihood else {})}
    dense, fast = (
        GaussianProcess(cov, solver=name, **options).fit(sites, Y, **keywords)
        for name in ("dense", "hierarchical")
    )
    assert fast.log_likelihood_ == pytest.approx(dense.log_likelihood_, abs=0.005)
    np.testing.assert_allclose(fast.predict(sites[:9], True), dense.predict(sites[:9], True), rtol=2e-3)
    np.testing.assert_allclose(
        fast.leave_one_out(gaussian=True), dense.leave_one_out(gaussian=True), atol=0.01
    )


@pytest.mark.parametrize(
    "options",
    [{"likelihood": "student_t", "transform": "tukey"}, {"transform": "tukey"}, {"varying": "variance"}],
)
def test_a_converged_fit_has_no_more_than_its_stated_gain_left(options):
    y = np.sinh(VALUES)
    limit = np.quantile(y, 0.25)
    gp = GaussianProcess(fixed=HELD, **options).fit(X, np.maximum(y, limit), censored=-1 * (y < limit))
    posterior = posterior_of(gp)
    likelihood = posterior.problem.likelihood(gp.get_params())
    start = begin_at(likelihood, posterior.model, posterior.report.estimates, posterior.fit.solved.coef)
    objective = start.objective

    def cost(vector):
        value = objective.evaluate_and_keep(vector).cost + objective.penalty_at(vector)
        return value, objective.gradient(vector) + objective.precisions * vector

    found = minimize(cost, start.vector, jac=True, bounds=np.transpose(objective.box), options={"maxfun": 25})
    assert gp.converged_ and gp.to_dict()["gain_left"] < 0.05
    assert cost(start.vector)[0] - found.fun < 0.05
    step = 1e-5 * np.random.default_rng(0).standard_normal(len(start.vector))
    vector = np.clip(start.vector + 0.03, objective.box[0] + 0.01, objective.box[1] - 0.01)
    change = (cost(vector + step)[0] - cost(vector - step)[0]) / 2
    assert cost(vector)[1] @ step == pytest.approx(change, rel=1e-3)


def test_a_fit_that_stops_short_says_how_much_is_left(monkeypatch):
    monkeypatch.setattr("hmle.optimize.scoring._ITERATIONS", 1)
    with pytest.warns(hmle.HmleWarning, match="did not converge.*may still rise by"):
        gp = GaussianProcess(varying="variance", fixed=HELD).fit(X, VALUES * np.exp(3 * X[:, 0]))
    assert not gp.converged_ and gp.to_dict()["gain_left"] > 0.05


def test_every_model_is_told_of_faults_and_of_a_lack_of_structure():
    random = np.random.default_rng(0)
    assert (
        "no spatial structure"
        in GaussianProcess(likelihood="poisson").fit(X, random.poisson(3, 120)).summary()
    )
    assert "no spatial structure" not in GaussianProcess(likelihood="poisson").fit(X, COUNTS).summary()
    pair = GaussianProcess(fixed=HELD).fit(X, np.column_stack([VALUES, random.standard_normal(120)]))
    assert [note[:16] for note in pair.to_dict()["notes"] if "no spatial" in note] == ["1: The data look"]
    rows = [*range(120), 17]
    robust = GaussianProcess(likelihood="student_t", fixed=HELD).fit(X[rows], VALUES[rows])
    assert "rows 17 and 120. A copied row" in robust.summary()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_presence_that_follows_from_a_count_is_named():
    X, counts, _ = survey(60)
    is_high = counts > np.median(counts)
    field = hmle.Coregional(np.eye(2), FIELD, np.zeros((2, 2)))
    gp = GaussianProcess(field, fixed="all", likelihood=["poisson", "binomial"])

    def is_warned(presence):
        gp.fit(X, pd.DataFrame({"count": counts, "seen": 1.0 * presence}))
        return any("seen follows from count" in text for text in gp.to_dict()["warnings"])

    assert is_warned(is_high)
    assert is_warned(~is_high)
    assert not is_warned(is_high ^ (np.arange(60) < 4))


def test_a_new_value_of_students_t_under_a_log_has_quantiles_but_no_mean():
    gp = GaussianProcess(likelihood="student_t", transform="log", fixed=HELD).fit(X, np.exp(VALUES))
    plain = GaussianProcess(likelihood="student_t", fixed=HELD).fit(X, VALUES)
    quantiles = [one.predict_quantiles(X[:3], 0.99, include_noise=True) for one in (gp, plain)]
    np.testing.assert_allclose(np.log(quantiles[0]), quantiles[1], atol=1e-4)
    with pytest.warns(hmle.HmleWarning, match="no finite mean"):
        gp.predict(X[:3], include_noise=True)


@pytest.mark.parametrize(
    ("options", "keywords", "message"),
    [
        ({}, {"censored": np.zeros(120)}, "shape of y"),
        ({}, {"censored": np.zeros((120, 3))}, "120 sites and 2 variables"),
        ({}, {"censored": np.tile([0, -1], (120, 1))}, "variable 1, all the values are censored"),
        ({"likelihood": ["gaussian", "poisson"]}, {}, "variable 1, likelihood='poisson' needs counts"),
        ({"likelihood": ["poisson", "gaussian"]}, {"trials": 3}, "trials= needs likelihood='binomial'"),
        ({"likelihood": ["poisson", "gaussian"]}, {"exposure": -1}, "variable 0, exposure must be positive"),
        ({"likelihood": ["poisson", "gaussian"]}, {"noise": 0.1}, "cannot go with noise="),
        ({"likelihood": ["poisson", "gaussian", "gaussian"]}, {}, "3 names"),
        ({"likelihood": ["poisson", "normal"]}, {}, "likelihood must be one of"),
        ({"likelihood": ["poisson", "student_t"], "fixed": {"nugget": 0}}, {}, "cannot be fixed at 0"),
    ],
)
def test_what_cannot_combine_is_refused_before_the_fit(options, keywords, message, monkeypatch):
    monkeypatch.setattr(driver, "fit", lambda problem: pytest.fail("the work began"))
    with pytest.raises(InputError, match=message):
        GaussianProcess(**options).fit(X, np.column_stack([COUNTS, VALUES]), **keywords)


def write_table(path, counts=COUNTS):
    hmle.io.write_table(path, {"x": X[:, 0], "y": X[:, 1], "found": counts, "depth": VALUES})


@pytest.mark.parametrize(
    "flags", ["--profile size", "--fix nu=1 --profile nu", "--profile sills[found,found]"]
)
def test_a_profile_that_does_not_exist_is_refused_before_the_fit(flags, tmp_path, monkeypatch, capsys):
    write_table(tmp_path / "a.csv")
    monkeypatch.setattr(driver, "fit", lambda problem: pytest.fail("the work began"))
    assert main(["fit", str(tmp_path / "a.csv"), "--value", "found,depth", *flags.split()]) != 0
    assert "is not an estimated parameter" in capsys.readouterr().err


def test_the_commands_take_a_model_for_each_variable(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_table("a.csv", np.where(COUNTS < 2, "<2", COUNTS.astype(int).astype(str)).astype(object))
    model = "--value found,depth --likelihood poisson,student-t --fix nu=1.5"
    assert main(f"fit a.csv {model} --profile df[depth] -o m.hmle --plot a.png".split()) == 0
    printed = capsys.readouterr()
    assert "(poisson, student_t, " in printed.out and "Profile of df[depth]" in printed.out
    assert "read as at most" in printed.err
    assert main(["predict", "m.hmle", "a.csv", "--include-noise", "-o", "out.csv"]) == 0
    wanted = hmle.load("m.hmle").predict(X, include_noise=True)
    np.testing.assert_allclose(hmle.io.read_table("out.csv").numbers("found_mean"), wanted[:, 0])
    assert main(f"compare a.csv {model} --methods gp,knn".split()) == 0
    table = capsys.readouterr().out
    assert "log score" in table and table.count("depth") == 2
