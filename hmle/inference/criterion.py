"""From whitened values to a likelihood, with the trend and a common scale removed in closed form."""

from typing import NamedTuple

import numpy as np

from hmle.inference.latent import Candidate
from hmle.inference.observations import Observations

COLLINEAR = 1e-14  # of the largest singular value of the whitened trend: the rounding of the smallest


class Regression(NamedTuple):
    """Least squares on whitened columns."""

    coef: np.ndarray
    residual: np.ndarray
    squares: float  # the residual's quadratic form
    log_information: float  # log |FᵀC⁻¹F|


class Evaluation(NamedTuple):
    cost: float  # minus the log-likelihood
    scale: float  # of the covariance


UNUSABLE = Evaluation(np.inf, 1.0)


def regress(white: np.ndarray) -> Regression:
    """Regress the first column on the others."""
    values, basis = white[:, 0], white[:, 1:]
    if not basis.size:
        return Regression(np.empty(0), values, float(values @ values), 0.0)
    coef, _, _, singular = np.linalg.lstsq(basis, values, rcond=COLLINEAR)
    residual = values - basis @ coef
    log_information = 2 * float(np.log(np.maximum(singular, COLLINEAR * singular[0] + 1e-300)).sum())
    return Regression(coef, residual, float(residual @ residual), log_information)


class OrthonormalTrend(NamedTuple):
    """Columns that span a trend."""

    values: np.ndarray
    white: np.ndarray  # orthonormal


def orthonormal_trend(basis: np.ndarray, white_basis: np.ndarray) -> OrthonormalTrend:
    axes, sizes, turn = np.linalg.svd(white_basis, full_matrices=False)
    kept = sizes > COLLINEAR * sizes.max(initial=0)
    return OrthonormalTrend(basis @ (turn[kept].T / sizes[kept]), axes[:, kept])


class Criterion:
    """ML or REML. REML has no term in log |FᵀF|, and F holds the raw variables.

    Each `logdet` includes twice what a transform or an observation model takes from the log-likelihood.
    """

    def __init__(self, data: Observations, method: str) -> None:
        self.reml = method == "reml"
        self.dof = data.n - data.basis.shape[1] if self.reml else data.n
        self._to_raw = 2 * float(np.log(np.abs(data.trend.to_raw().diagonal())).sum())

    def at_scale(self, logdet: float, fit: Regression, scale: float = 1.0) -> Evaluation:
        """With the covariance multiplied by a scale."""
        if self.reml:
            logdet += fit.log_information - self._to_raw
        return Evaluation(
            0.5 * float(logdet + self.dof * np.log(2 * np.pi * scale) + fit.squares / scale), scale
        )

    def at_best_scale(self, logdet: float, fit: Regression) -> Evaluation:
        return self.at_scale(logdet, fit, max(fit.squares / self.dof, 1e-300))

    def evaluate(self, logdet: float, fit: Regression, candidate: Candidate) -> Evaluation:
        """At the best scale if the candidate leaves it open."""
        return self.at_best_scale(logdet, fit) if candidate.profiled else self.at_scale(logdet, fit)
