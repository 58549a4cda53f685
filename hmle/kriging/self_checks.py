"""A fitted model against its own data: each value left out, and the variogram."""

from typing import Any

import numpy as np

from hmle.covariance.marks import nuggets
from hmle.covariance.points import Points
from hmle.geometry.groups import by_label
from hmle.kriging.posterior import Posterior
from hmle.kriging.predictive import Mixed, NewValue
from hmle.kriging.responses import Circumstances
from hmle.kriging.variogram import time_step, variogram

_FAINT = 10  # times the variance of η: a working value with more noise says next to nothing


def cavities(posterior: Posterior, groups: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of η at each observation, with that one's working value left out.

    `groups` has a number for each of the user's rows. Those of one number are then left out together.
    """
    data, noise = posterior.data, posterior.working_noise
    if groups is not None:
        errors, variance = posterior.kriging.leave_groups_out(by_label(groups[data.order]))
        return posterior.working_values - errors, np.maximum(variance - noise, 0)
    errors, variance = posterior.kriging.leave_one_out()
    mean = posterior.working_values - errors
    variance = np.maximum(variance - noise, 0)
    # Where a value says little, that is the difference of two huge numbers; but η's own variance is safe.
    faint = np.flatnonzero(~data.exact & (noise > _FAINT * sum(posterior.variances(data.locations))))
    if faint.size:
        known = _variance_of_eta(posterior, faint)
        variance[faint] = np.maximum(1 / (1 / np.maximum(known, 1e-300) - 1 / noise[faint]), 0)
        weights = posterior.kriging.solution.weights[faint]
        mean[faint] = posterior.working_values[faint] - (noise + variance)[faint] * weights
    return mean, variance


def _variance_of_eta(posterior: Posterior, chosen: np.ndarray) -> np.ndarray:
    """At some observations, given all the data."""
    data, sites = posterior.data, np.arange(len(chosen))
    layout = posterior.lay_out(Points.plain(data.points[chosen]), data.locations.covariates[chosen])
    completion = posterior.in_rows(posterior.completion(layout), sites, data.row[chosen])
    variance = completion.predict(posterior.kriging, layout.targets)[1]
    return variance.reshape(len(chosen), -1)[sites, data.variable[chosen]]


def as_new_values(posterior: Posterior) -> Mixed:
    data = posterior.data
    nugget = posterior.variances(data.locations)[1]
    at = Circumstances(data.variable, nugget, posterior.candidate.dispersion, data.effort)
    return posterior.responses.new_values(at)


def left_out_values(posterior: Posterior, groups: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each value, given the others."""
    data = posterior.data
    mean, variance = as_new_values(posterior).moments(*cavities(posterior, groups))
    posterior.responses.check_means(mean, data.variable)
    return data.unsorted(mean), data.unsorted(np.sqrt(variance))


def left_out_latent(posterior: Posterior, groups: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The same on the Gaussian scale: of a variable that is all exact, or else of η."""
    data = posterior.data
    mean, variance = cavities(posterior, groups)
    variance += np.where(data.of_each(data.dispersed), 0, posterior.candidate.dispersion)
    return data.unsorted(mean), data.unsorted(np.sqrt(variance))


def shared_sites(posterior: Posterior) -> float:
    """The share of the rows whose site an earlier row has too, at any time."""
    data = posterior.data
    return 1 - len(data.gaps) / len(data.row_points)


def normal_scores(posterior: Posterior) -> np.ndarray:
    """Each observation's error when it is left out, as a standard normal value."""
    data = posterior.data
    shares = np.random.default_rng(0).random(data.n)
    columns = data.values, data.censored, *cavities(posterior), shares
    return data.unsorted(as_new_values(posterior).each(NewValue.normal_scores, *columns))


def residual_variogram(posterior: Posterior, edges: np.ndarray, max_lag: float | None) -> Any:
    """Of the working values less their trend, scaled to the overall level where the variance varies."""
    data, solution = posterior.data, posterior.kriging.solution
    cov = data.frame.lift(posterior.covariance)
    level = data.of_each(np.atleast_1d(cov.variance))
    field = posterior.variances(data.locations)[0]
    ratios = np.divide(level, field, out=np.ones(data.n), where=field > 0)
    residuals = (posterior.working_values - data.whole_basis @ solution.coef) * np.sqrt(ratios)
    noise = (nuggets(solution.cov, solution.marks) + solution.noise) * ratios
    beyond_nugget = noise - data.of_each(np.atleast_2d(cov.nugget).diagonal())
    usual_noise = np.array([np.quantile(noise[own], 0.25) for own in data.members])
    is_faint = ~data.exact & (noise > _FAINT * np.maximum(data.of_each(usual_noise), level))
    residuals[is_faint] = beyond_nugget[is_faint] = np.nan
    step = time_step(cov, data.time_steps, max_lag) if data.timed else None
    return variogram(data.row_points, data.by_row(residuals), data.by_row(beyond_nugget), cov, edges, step)
