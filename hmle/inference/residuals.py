"""Each variable's errors of prediction, as the guide finds them.

Each value is predicted from others of its variable that came before it, and a large fit takes a sample.
Unlike errors that each leave one value out, these are independent under the model, so plain tests apply.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtri

from hmle.covariance.marks import nuggets
from hmle.inference.criterion import regress
from hmle.inference.latent import Candidate, bound_models
from hmle.inference.objective import Optimum
from hmle.inference.scout import correlation_scaled, sampled_blocks
from hmle.inference.vecchia import BlockSampler, Innovations, Vecchia
from hmle.models.observation.quadrature import in_parts

_NOISE_LEVEL = 0.02  # of the test for any spatial structure
_LOG_SCALES = -20, 3  # of independent noise, about the residuals' own


class Residuals(NamedTuple):
    rows: np.ndarray  # among the observations
    places: np.ndarray
    scores: np.ndarray  # independent and standard normal, if the model is right
    log_stds: np.ndarray  # of the prediction of each working value, on the scale of the values
    looks_like_noise: bool


def residuals_by_variable(optimum: Optimum) -> list[Residuals]:
    """None at all if nothing was fitted but the trend."""
    objective = optimum.objective
    if not objective.has_guide:
        return []
    guide = objective.guide(optimum.evaluated)
    candidate = objective.trial(optimum.evaluated).candidate
    if len(objective.data.models) == 1:
        return [_residuals(optimum, guide, candidate, 0)]
    points = correlation_scaled(optimum.chart, optimum.point)
    found = []
    for variable, own in enumerate(objective.data.members):
        blocks = BlockSampler(points[own]).sample(sampled_blocks(len(own)))
        alone = guide.on_blocks(blocks.among(own))
        found.append(_residuals(optimum, alone, candidate, variable))
    return found


def _residuals(optimum: Optimum, guide: Vecchia, candidate: Candidate, variable: int) -> Residuals:
    data, innovations = optimum.objective.data, guide(candidate)
    if innovations is None:
        return Residuals(guide.rows[:0], data.places[:0], np.empty(0), np.empty(0), False)
    parameters = optimum.chart.parameters
    free = set(parameters.free) & set(parameters.names)
    # Those that independent noise lacks. Of several variables, each has its own variance of a structure.
    spatial = [name for name in free if parameters.slots[name].declared.unit != "variance"]
    count = len(spatial) + len(parameters.families) if data.variables else len(free) - 1
    gain = _gain_over_noise(optimum, guide, candidate, innovations)
    return Residuals(
        rows=guide.rows,
        places=data.places[guide.rows],
        scores=_scores(optimum, guide, candidate, innovations, variable),
        log_stds=innovations.log_stds,
        looks_like_noise=bool(free) and 2 * gain < chdtri(max(count, 1), _NOISE_LEVEL),
    )


def _scores(
    optimum: Optimum, guide: Vecchia, candidate: Candidate, innovations: Innovations, variable: int
) -> np.ndarray:
    """The errors of exact values. Any other gets its place in the distribution that its predecessors give."""
    data, scores = optimum.objective.data, innovations.errors.copy()
    inexact = ~data.exact[guide.rows]
    rows = guide.rows[inexact]
    if not rows.size:
        return scores
    z = data.gaussian(candidate.transform)[0]
    variance = innovations.pivots[inexact] * data.units[rows] ** 2
    mean = (z + guide.working.shift)[rows] - scores[inexact] * np.sqrt(variance)
    noise = (guide.working.diagonal(candidate) - candidate.nugget)[rows]
    model = bound_models(data, candidate)[variable][np.searchsorted(data.members[variable], rows)]
    shares = np.random.default_rng(0).random(len(rows))
    columns = z[rows], data.censored[rows], mean, np.maximum(variance - noise, 0), shares
    scores[inexact] = in_parts(type(model).normal_scores, model, *columns)
    return scores


def _gain_over_noise(
    optimum: Optimum, guide: Vecchia, candidate: Candidate, innovations: Innovations
) -> float:
    """Of the guide's log-likelihood, over that of independent working values with the same trend."""
    data, rows, weights = optimum.objective.data, guide.rows, guide.weights
    z, log_slopes = data.gaussian(candidate.transform)
    columns = np.column_stack([data.detrend(z + guide.working.shift)[1][rows], data.basis[rows]])
    own_noise = (candidate.dispersion - data.noise)[rows]
    fixed = (guide.working.diagonal(candidate) - candidate.nugget)[rows] - own_noise
    # Noise takes the place of the field and the nugget, wherever the model has those.
    field = candidate.cov.kernel(data.points.shape[1]).variances(candidate.marks)
    shape = innovations.scale * (
        (field + nuggets(candidate.cov, candidate.marks) + candidate.nugget)[rows] + own_noise
    )
    fixed = np.maximum(fixed, 0)

    def cost(log_scale: float) -> float:
        variances = np.exp(log_scale) * shape + fixed
        fit = regress(columns * np.sqrt(weights / variances)[:, None])
        return (weights @ np.log(variances) + fit.squares) / 2 + weights @ log_slopes[rows]

    if fixed.any():
        lowest = minimize_scalar(cost, bounds=_LOG_SCALES).fun
    else:
        lowest = cost(
            np.log(regress(columns * np.sqrt(weights / shape)[:, None]).squares / weights.sum() + 1e-300)
        )
    return float(lowest - weights @ (innovations.errors**2 / 2 + innovations.log_stds))
