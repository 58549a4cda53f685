"""The one check: the model at its estimates, against an accurate product with its covariance."""

from typing import NamedTuple

import numpy as np

from hmle.inference.approximations import Trial
from hmle.inference.criterion import COLLINEAR
from hmle.inference.latent import Candidate
from hmle.inference.objective import Optimum
from hmle.solvers import Factorization
from hmle.solvers.effects import PenalisedFactorization

_ERROR_LIMIT = 0.1  # of a log-likelihood: it moves no test, and no interval
_POINTS_AT_LIMIT = 50_000  # beyond which the error grows as their root, like the likelihood's own spread


class Solved(NamedTuple):
    """What a model file holds of a fit's algebra."""

    jitter: float
    tol: float
    weights: np.ndarray  # C⁻¹(z − F·coef)
    coef: np.ndarray  # of the `whole_basis`
    coef_covariance: np.ndarray
    # The Gaussian values that stand for the data, and the noise of each, unless those are the data's own.
    working_values: np.ndarray | None = None
    working_noise: np.ndarray | None = None


class Checked(NamedTuple):
    factor: Factorization
    candidate: Candidate
    solved: Solved
    log_likelihood: float
    error: float
    unsettled: float  # what the approximation's own iteration may leave besides
    correction: float
    best_scale: float  # the best multiple of the covariance
    scale_loss: float  # what that would gain


def error_limit(n: int) -> float:
    """The error in the log-likelihood beyond which a fit tightens its tolerance."""
    return _ERROR_LIMIT * max(1.0, np.sqrt(n / _POINTS_AT_LIMIT))


def check(optimum: Optimum) -> Checked:
    """Factorise at the values that will be reported."""
    objective, chart, values = optimum.objective, optimum.chart, optimum.estimates
    likelihood, data = objective.likelihood, objective.data
    candidate = chart.model.candidate(values)
    jitter = 0.0 if chart.reports_jitter else chart.jitter * chart.variance(values)
    coef = optimum.vector[objective.trend] if likelihood.approximation.searches_trend else None
    trial = Trial(candidate.jittered(jitter), objective.tol or likelihood.checked_tol, coef)
    likelihood.hold(trial)
    stand_in = likelihood.solve(trial)
    likelihood.settle(trial)  # for the report's guide, which would otherwise factorise again
    likelihood.release()
    factor, fit = stand_in.factor, stand_in.fit
    free_basis = stand_in.white_basis if coef is None else stand_in.white_basis[:, :0]
    accuracy, white_shift = factor.refine(stand_in.values - data.basis @ fit.coef, free_basis)
    root = np.linalg.pinv(stand_in.white_basis, rcond=COLLINEAR)
    found = fit.coef + root @ white_shift, root @ root.T
    if isinstance(factor, PenalisedFactorization):
        found = factor.with_coefficients(stand_in.values - data.basis @ found[0], data.basis, *found)
    solved = Solved(jitter + factor.jitter, factor.tol, accuracy.weights, *found)
    if not likelihood.approximation.is_exact:
        solved = solved._replace(working_values=stand_in.values, working_noise=stand_in.noise)
    cost = stand_in.evaluation.cost
    corrected = fit._replace(squares=fit.squares - 2 * accuracy.correction)
    criterion = likelihood.criterion
    rescaled = criterion.at_best_scale(stand_in.logdet, corrected)
    return Checked(
        factor=factor.corrected(),
        candidate=candidate,
        solved=solved,
        log_likelihood=accuracy.correction - cost,
        error=accuracy.error,
        unsettled=stand_in.unsettled,
        correction=accuracy.correction,
        best_scale=rescaled.scale,
        scale_loss=criterion.at_scale(stand_in.logdet, corrected).cost - rescaled.cost,
    )
