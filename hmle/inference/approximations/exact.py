"""Gaussian values, which stand for themselves."""

import numpy as np

from hmle.errors import NumericalError
from hmle.inference.approximations.base import Approximation, Drift, StandIn, Trial, Working
from hmle.inference.criterion import UNUSABLE, Evaluation, regress
from hmle.inference.latent import Candidate
from hmle.solvers import Solver


class Exact(Approximation):
    """The trend has a closed form, and so may a common scale."""

    is_exact = True

    def first_state(self) -> np.ndarray:
        return np.empty(0)

    def working(self, solver: Solver, candidate: Candidate, state: np.ndarray) -> Working:
        return Working()

    def solve(self, solver: Solver, trial: Trial, state: np.ndarray) -> StandIn:
        data, candidate = self._data, trial.candidate
        z, log_slopes = data.gaussian(candidate.transform)
        rough_coef, rest = data.detrend(z)
        factor = trial.factorize(solver, candidate.dispersion)
        white = factor.whiten(np.column_stack([rest, data.basis]))
        fit = regress(white)
        logdet = factor.logdet + 2 * data.log_jacobian(log_slopes)
        return StandIn(
            factor=factor,
            values=z,
            noise=candidate.dispersion,
            white_basis=white[:, 1:],
            fit=fit._replace(coef=rough_coef + fit.coef),
            logdet=logdet,
            evaluation=self._criterion.evaluate(logdet, fit, candidate),
            factorisations=1,
            state=state,
            drift=lambda precisions: Drift(None, lambda other: 0.0),
        )

    def evaluate(self, solver: Solver, trial: Trial, state: np.ndarray) -> tuple[Evaluation, int]:
        """In one pass, which keeps no factors."""
        data, candidate = self._data, trial.candidate
        if candidate.effects:
            return super().evaluate(solver, trial, state)
        z, log_slopes = data.gaussian(candidate.transform)
        columns = np.column_stack([data.detrend(z)[1], data.basis])
        try:
            white = solver.whiten(
                candidate.cov, columns, noise=candidate.diagonal, tol=trial.tol, marks=candidate.marks
            )
        except NumericalError:
            return UNUSABLE, 1
        logdet = white.logdet + 2 * data.log_jacobian(log_slopes)
        return self._criterion.evaluate(logdet, regress(white.values), candidate), 1
