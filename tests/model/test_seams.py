"""A new observation model or loading is one class, which the rest of the package takes as it is."""

import numpy as np
import pytest
from oracle import dense_covariance, dense_log_likelihood, universal_kriging
from scipy import integrate, special, stats

import hmle
from hmle import GaussianProcess, Matern, Parameter
from hmle.front.training import FitArguments
from hmle.inference import driver
from hmle.inference.latent import LatentModel
from hmle.kriging.posterior import Posterior, Query
from hmle.models.loadings import Loading, Ones
from hmle.models.observation import MODELS, Density, ObservationModel
from hmle.models.observation.links import MeanCurve
from hmle.models.terms import Terms
from hmle.process import pose

pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
X = np.random.default_rng(0).random((150, 2))
FIELD = Matern(0.5, 0.15, 1.5)


class Lifetime(ObservationModel):
    """Weibull's distribution with the scale exp(η)."""

    name = "lifetime"
    ageing = Parameter(1.0, (0.1, 20.0))

    @classmethod
    def check(cls, y, effort, rows):
        assert (y > 0).all()

    @classmethod
    def has_nugget(cls, effort):
        return False

    @classmethod
    def rough(cls, z, effort, points):
        return np.log(z), np.full(len(z), 0.3)

    def law(self, eta):
        return stats.weibull_min(self.ageing, scale=np.exp(eta))

    def density(self, z, eta):
        hazard = (z / np.exp(eta)) ** self.ageing
        curvature = self.ageing**2 * hazard
        return Density(
            np.log(self.ageing * hazard / z) - hazard, self.ageing * (hazard - 1), curvature, curvature
        )

    def cdf(self, z, eta):
        return -np.expm1(-((np.maximum(z, 0) / np.exp(eta)) ** self.ageing))

    def survival(self, z, eta):
        return np.exp(-((np.maximum(z, 0) / np.exp(eta)) ** self.ageing))

    def mean_and_variance(self, eta):
        return self.law(eta).stats()

    def draw(self, eta, random):
        return self.law(eta).rvs(eta.shape, random)

    def mean_curve(self, nugget):
        return MeanCurve.of(lambda field: np.exp(field + nugget / 2) * special.gamma(1 + 1 / self.ageing))


def test_a_new_observation_model_is_censored_restricted_profiled_and_saved(monkeypatch, tmp_path):
    monkeypatch.setitem(MODELS, "lifetime", Lifetime)
    y = np.exp(hmle.simulate(X, FIELD, 0)) * np.random.default_rng(1).weibull(2.5, len(X))
    end = np.quantile(y, 0.8)
    gp = GaussianProcess(likelihood="lifetime", method="reml", fixed={"nu": 1.5})
    gp.fit(X, np.minimum(y, end), censored=1 * (y > end)).save(tmp_path / "model.hmle")
    assert gp.converged_
    low, high = hmle.load(tmp_path / "model.hmle").confidence_intervals(method="profile")["ageing"]
    assert 1.5 < low < 2.5 < high < 4
    [mean], [std] = gp.predict_latent([[0.5, 0.5]], True)
    [upper] = gp.predict_quantiles([[0.5, 0.5]], 0.9, include_noise=True)
    ageing = gp.likelihood_parameters_["ageing"]
    share = integrate.quad(
        lambda z: stats.weibull_min.cdf(upper, ageing, scale=np.exp(mean + std * z)) * stats.norm.pdf(z),
        -8,
        8,
    )
    assert share[0] == pytest.approx(0.9, abs=1e-4)


class ByCovariate(Loading):
    """A coefficient that varies in space."""

    def rows(self, at):
        return at.covariates[:, :1]


def test_a_new_loading_is_fitted_and_kriged():
    dose = np.random.default_rng(1).uniform(-2, 2, (len(X), 1))
    y = hmle.simulate(X, FIELD.replace(nugget=0.05), 0) + dose[:, 0] * hmle.simulate(X, FIELD, 1)
    gp = GaussianProcess(n_structures=2, fixed={"nu": 1.5})
    problem = pose(gp, FitArguments(X, y, dose)).problem
    problem.model = LatentModel(problem.parameters, problem.data, Terms([Ones(), ByCovariate(), Ones()], 0))
    posterior = Posterior(problem, driver.fit(problem))
    level, slope = posterior.covariance.components

    def covariance(A, a, B, b):
        return dense_covariance(level, A, B) + a * b.T * dense_covariance(slope, A, B)

    C, F = (
        covariance(X, dose, X, dose) + level.nugget * np.eye(len(X)),
        np.column_stack([np.ones(len(X)), dose]),
    )
    coef = posterior.data.trend.to_raw() @ posterior.fit.solved.coef
    assert posterior.report.converged
    assert posterior.report.log_likelihood == pytest.approx(dense_log_likelihood(C, y - F @ coef))
    assert posterior.report.log_likelihood > gp.fit(X, y, covariates=dose).log_likelihood_ + 30
    new, at = X[:4] + 0.01, dose[4:8]
    mean, joint = universal_kriging(
        C, F, y, covariance(X, dose, new, at), np.column_stack([np.ones(4), at]), covariance(new, at, new, at)
    )
    found = posterior.signal(Query(new, at)).mean_and_std()
    np.testing.assert_allclose(found, [mean, np.sqrt(joint.diagonal())], atol=1e-7)
