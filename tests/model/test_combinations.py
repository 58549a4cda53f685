"""Models drawn from the product of the options, each against one dense oracle."""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
from latent_oracle import MEASUREMENTS, Oracle, Rows, distribution

import hmle
from hmle.inference.beginning import begin_at
from hmle.inference.checkpoint import Checkpoint
from hmle.models.observation import MODELS
from hmle.process import posterior_of

pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
N, LONG = 50, 70  # sites; and factorisations, with which a second fit would take seconds
OWN = {"size": 5, "df": 4, "shape": 3, "dispersion": 2, "power": 1.5, "precision": 20}


class Choice(NamedTuple):
    names: tuple
    varying: tuple
    censored: bool
    log: bool
    timed: bool
    reml: bool
    laplace: bool  # else expectation propagation, where that is sound

    def __str__(self):
        flags = [name for name in self._fields[2:] if getattr(self, name)]
        return "-".join([*self.names, *self.varying, *flags])


def draw_choices(count, seed):
    names = [*((name,) for name in MODELS), *product(MODELS, repeat=2)]
    weights = np.array([8.0 if len(own) == 1 else 1.0 for own in names])
    kinds = [(), ("variance",), ("nugget",), ("variance", "nugget")]
    random, found = np.random.default_rng(seed), []
    while len(found) < count:
        own = names[random.choice(len(names), p=weights / weights.sum())]
        choice = Choice(
            own, kinds[random.integers(4)], *(random.random(5) < [0.5, 0.5, 0.5, 0.5, 0.3]).tolist()
        )
        is_refused = choice.log and not set(own) & set(MEASUREMENTS)
        is_refused |= "nugget" in choice.varying and not set(own) & {*MEASUREMENTS, "poisson", "binomial"}
        found += [] if is_refused else [choice]
    return found


CHOICES = draw_choices(16, 0)


def survey(choice, seed):
    """The arguments of a fit, with a gap in every fourth row of the second variable."""
    random, p = np.random.default_rng(seed), len(choice.names)
    X, time = random.random((N, 2)), random.integers(0, 3, N) * 1.0
    cov = hmle.Coregional(0.3 + 0.3 * np.eye(p), hmle.Matern(1, 0.2, 1.5), 0.05 + 0.1 * np.eye(p))
    eta = 0.7 + hmle.simulate(X, cov, seed) * np.exp(X[:, :1] - 0.5)
    effort, y, censored = random.integers(3, 7, (N, p)) * 1.0, np.empty((N, p)), np.zeros((N, p))
    for a, name in enumerate(choice.names):
        effort[:, a] = effort[:, a] if name != "beta" else 1
        y[:, a] = distribution(name, eta[:, a], effort[:, a], 0.1, OWN).rvs(N, random)
        if choice.censored and (a == 0 or seed % 2):
            low, high = np.quantile(y[:, a], [0.2, 0.9], method="lower")
            censored[:, a] = 1.0 * (y[:, a] >= high) - (y[:, a] <= low)
            y[:, a] = np.clip(y[:, a], low, high)
        y[:, a] = np.exp(y[:, a]) if choice.log and name in MEASUREMENTS else y[:, a]
    y[::4, 1:] = np.nan
    shape = (N, p) if p > 1 else N
    keywords = {MODELS[name].effort_keyword: effort.reshape(shape) for name in choice.names}
    keywords.pop("", None)
    keywords |= {"censored": censored.reshape(shape), "time": time if choice.timed else None}
    row, variable = np.nonzero(~np.isnan(y))
    rows = Rows(X[row], time[row], variable, row, *(table[row, variable] for table in (y, effort, censored)))
    return (X, y.reshape(shape)), keywords, rows


def make(choice, **options):
    return hmle.GaussianProcess(
        likelihood=list(choice.names),
        varying=choice.varying,
        transform="log" if choice.log else None,
        method="reml" if choice.reml else "ml",
        fixed={"nu": 1.5},
        approximation="laplace" if choice.laplace else "auto",
        **options,
    )


class Case:
    def __init__(self, choice, seed):
        self.choice = choice
        self.arguments, self.keywords, self.rows = survey(choice, seed)
        self.gp = make(choice).fit(*self.arguments, **self.keywords)
        self.posterior = posterior_of(self.gp)
        data = self.posterior.data
        self.propagates = not (choice.laplace or data.is_gaussian or "student_t" in choice.names)
        self.searches_trend = not (choice.reml or data.is_gaussian or self.propagates)

    def in_rows(self, eta):
        return self.posterior.data.unsorted(eta).reshape(N, -1)[self.rows.row, self.rows.variable]

    def oracle(self, values, surfaces, coef, working, noise, mode):
        """It starts from where the fit ended, as Student's t may have other modes."""
        oracle = Oracle(self.rows, self.choice.names, values, surfaces, self.choice.log, self.choice.reml)
        if self.propagates:
            return oracle, oracle.propagate(self.in_rows(working), self.in_rows(noise))
        return oracle, oracle.solve(coef if self.searches_trend else None, self.in_rows(mode))

    @cached_property
    def at_estimates(self):
        posterior = self.posterior
        working, noise = posterior.working_values, posterior.working_noise
        mode = working - noise * posterior.fit.solved.weights
        return self.oracle(
            posterior.report.estimates, posterior.fit.surfaces, self.gp.coef_, working, noise, mode
        )


@pytest.fixture(scope="module", params=enumerate(CHOICES), ids=lambda param: str(param[1]))
def case(request):
    seed, choice = request.param
    return Case(choice, seed)


def test_the_draw_holds_every_pair_of_options():
    flags = [(len(one.names) > 1, bool(one.varying), *one[2:]) for one in CHOICES]
    assert (np.array(flags, int).T @ flags > 0).all()
    assert {name for one in CHOICES for name in one.names} == set(MODELS)
    assert {
        name for one in CHOICES if not one.laplace and "student_t" not in one.names for name in one.names
    } == {*MODELS} - {"student_t"}


def test_the_likelihood(case):
    oracle, value = case.at_estimates
    assert case.gp.converged_
    assert case.gp.log_likelihood_ == pytest.approx(value, abs=1e-5)
    np.testing.assert_allclose(case.gp.coef_, oracle.coef, atol=1e-5)


def test_the_gradient(case):
    posterior, random = case.posterior, np.random.default_rng(0)
    likelihood = posterior.problem.likelihood(case.gp.get_params())
    first = begin_at(likelihood, posterior.model, posterior.report.estimates, posterior.fit.solved.coef)
    objective, (low, high) = first.objective, first.objective.box
    vector = np.clip(first.vector + 0.05 * random.standard_normal(len(low)), low + 0.3, high - 0.3)
    stand_in = likelihood.solve(objective.trial(vector))
    start = stand_in.values, stand_in.noise, stand_in.state if stand_in.state.size else stand_in.values
    to_raw = posterior.data.trend.to_raw()

    def cost(at):
        chart, coef = objective.chart_at(at), at[objective.trend]
        values = chart.estimates(at[objective.point], stand_in.evaluation.scale)
        return -case.oracle(values, chart.model.surfaces, to_raw @ coef if coef.size else None, *start)[1]

    gradient = objective.gradient(vector)
    for part in (objective.point, objective.penalised, objective.trend):
        step = np.zeros(len(vector))
        step[part] = 1e-4 * random.standard_normal(len(step[part]))
        if step.any():
            wanted = (cost(vector + step) - cost(vector - step)) / 2
            assert gradient @ step == pytest.approx(wanted, rel=1e-3, abs=1e-7)


def test_the_predictions(case):
    gp, p, oracle = case.gp, len(case.choice.names), case.at_estimates[0]
    X = np.vstack([case.arguments[0][:1], np.random.default_rng(1).random((3, 2))])
    time = np.append(case.rows.time[0], [0.5, 1.0, 4.0])
    row = np.array([0 if p > 1 else -1, -2, -3, -4])  # the first row has a gap, so its site stands for it
    at = Rows(
        X.repeat(p, 0), time.repeat(p), np.tile(np.arange(p), 4), row.repeat(p), effort=np.full(4 * p, 5)
    )
    asked = {"time": time if case.choice.timed else None}
    mean, variance = oracle.latent(at)
    np.testing.assert_allclose(
        np.reshape(gp.predict_latent(X, True, **asked), (2, -1)), [mean, variance**0.5], atol=1e-5
    )
    asked |= {key: 5 for key in ("exposure", "trials") if key in case.keywords}
    found = gp.predict_exceedance(X, 2.5, include_noise=True, **asked)
    np.testing.assert_allclose(found.ravel(), oracle.exceedance(at, 2.5), atol=2e-4)


def test_it_survives_its_file(case, tmp_path):
    gp, X = case.gp, case.arguments[0][:6]
    gp.save(tmp_path / "model.hmle")
    other, asked = hmle.load(tmp_path / "model.hmle"), {"time": 1.0 if case.choice.timed else None}
    assert other.summary() == gp.summary()
    for ask in (
        lambda model: model.predict(X, True, include_noise=True, **asked),
        lambda model: model.predict(X, return_cov=True, **asked)[1],
        lambda model: model.predict_quantiles(X, [0.1, 0.8], include_noise=True, **asked),
        lambda model: model.predict_average([X, X[:2]], True, **asked),
        lambda model: model.sample_y(X, 3, include_noise=True, **asked),
        lambda model: np.nan_to_num(model.leave_one_out(gaussian=True)),
        lambda model: np.nan_to_num(model.variogram(3).model),
    ):
        wanted = ask(gp)
        assert np.isfinite(wanted).all()
        np.testing.assert_allclose(ask(other), wanted, rtol=1e-7, atol=1e-7)


def test_its_profile_peaks_at_the_estimate(case):
    gp, name = case.gp, "length_scale"
    value = gp.to_dict()[name]
    at_top, beside = gp.profile_likelihood(name, [value, value / 1.5]).log_likelihood
    assert at_top == pytest.approx(gp.log_likelihood_, abs=0.06)
    assert beside < at_top + 0.06


def test_it_resumes_from_a_checkpoint(case, tmp_path, monkeypatch):
    if case.gp.n_evaluations_ > LONG:
        pytest.skip("the shorter fits have the same options")
    gp, record = make(case.choice, checkpoint=tmp_path / "saved"), Checkpoint.record

    def interrupted(checkpoint, key, result):
        record(checkpoint, key, result)
        if len(checkpoint) == 2:
            raise KeyboardInterrupt

    if case.choice.varying or not case.posterior.data.is_gaussian:  # other small fits end on their guide
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Checkpoint, "record", interrupted)
            gp.fit(*case.arguments, **case.keywords)
    gp.fit(*case.arguments, **case.keywords)
    assert gp.covariance_ == case.gp.covariance_
    assert gp.log_likelihood_ == case.gp.log_likelihood_
    assert gp.n_evaluations_ <= case.gp.n_evaluations_
