import numpy as np
import pytest

import hmle
from hmle import GaussianProcess, Matern
from hmle.inference.beginning import begin_at
from hmle.inference.guide import as_guide
from hmle.inference.surface_prior import flat_surfaces
from hmle.process import posterior_of

BOTH = ("variance", "nugget")
TWO = Matern(1.0, 0.03, 1.5, 0.1) + Matern(2.0, 0.4, 0.5)
LINKED = hmle.Coregional([[1, 0.5], [0.5, 2]], Matern(1.0, 0.1, 1.5), nugget=[[0.2, 0.1], [0.1, 0.3]])


def with_rough_surfaces(cov, n, kinds, trend):
    rng = np.random.default_rng(0)
    X = rng.random((n, 2))
    held = ["nu"] if cov is LINKED else ["nu_1", "nu_2", "length_scale_2"]
    fitted = posterior_of(GaussianProcess(cov, trend=trend, fixed=held).fit(X, hmle.simulate(X, cov, 0)))
    surfaces = flat_surfaces(fitted.model)
    surfaces = surfaces._replace(heights=0.2 * rng.standard_normal(surfaces.heights.shape))
    likelihood = fitted.problem.likelihood(fitted.problem.options)
    return begin_at(likelihood, fitted.model.varied(surfaces, kinds), fitted.report.estimates)


@pytest.mark.parametrize(
    ("cov", "n", "kinds", "trend", "tolerance"),
    [
        (TWO, 150, BOTH, "zero", 0.002),
        (TWO, 600, ("nugget",), "zero", 0.002),
        (LINKED, 300, BOTH, "zero", 0.002),
        (TWO, 600, BOTH, "linear", 0.03),  # the trend follows only to first order
    ],
)
def test_the_information_by_the_heights_is_that_of_differences(cov, n, kinds, trend, tolerance):
    objective, vector = with_rough_surfaces(cov, n, kinds, trend)[:2]
    guide = objective.guide(vector)

    def residuals(at):
        return as_guide(guide, objective.chart_at(at)).residuals(at[objective.point])

    directions = np.random.default_rng(1).standard_normal((6, len(vector)))
    directions[:3, objective.point] = 0
    slopes = np.array([residuals(vector + 1e-6 * one) - residuals(vector) for one in directions]) / 1e-6
    expected = slopes @ slopes.T
    sizes = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    found = directions @ objective.information(vector) @ directions.T
    np.testing.assert_allclose(found / sizes, expected / sizes, atol=tolerance)
