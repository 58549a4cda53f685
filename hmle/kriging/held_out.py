"""A fitted model without some of its values, at the same parameters."""

import numpy as np

from hmle.inference.fit import Fit
from hmle.kriging.posterior import Posterior
from hmle.solvers.effects import PenalisedFactorization

_MUTED = 1e7  # times the variance of η: a noise with which thousands of values together say nothing


def without(posterior: Posterior, held: np.ndarray) -> Posterior:
    """`held` marks some observations. The trend is estimated anew, and any working values stay."""
    data, candidate, solved = posterior.data, posterior.candidate, posterior.fit.solved
    muted = posterior.working_noise + held * _MUTED * sum(posterior.variances(data.locations))
    rough, rest = data.detrend(posterior.working_values)
    blank = solved._replace(working_values=posterior.working_values, working_noise=muted)
    unsolved = Posterior(posterior.problem, Fit(posterior.report, blank, posterior.fit.surfaces))
    base = unsolved.kriging.factor_for_solves()
    factor = PenalisedFactorization(base, candidate.effects) if candidate.effects else base
    solutions = factor.solve(np.column_stack([rest, data.basis]))
    covariance = np.linalg.pinv(data.basis.T @ solutions[:, 1:], hermitian=True)
    change = covariance @ (data.basis.T @ solutions[:, 0])
    coef = rough + change
    if isinstance(factor, PenalisedFactorization):
        coef, covariance = factor.with_coefficients(rest - data.basis @ change, data.basis, coef, covariance)
    solved = blank._replace(
        weights=solutions[:, 0] - solutions[:, 1:] @ change, coef=coef, coef_covariance=covariance
    )
    return Posterior(posterior.problem, Fit(posterior.report, solved, posterior.fit.surfaces, base))
