"""One log-likelihood of zero-mean values, as accurate as the user asked or else as the data need."""

from typing import NamedTuple

import numpy as np

from hmle.covariance import Covariance
from hmle.errors import warn
from hmle.solvers.derivatives import Forms
from hmle.solvers.factorization import Factorization, System
from hmle.solvers.solver import DEFAULT_TOL, Solver

_ROUNDING_TO_REPORT = 0.1
_CORRECTABLE = 0.3  # The bound is of first order; what a correction leaves is about half its square.
_MISFIT = 3  # times the quadratic form of data that suit the covariance
_USUAL_ERROR, _POINTS_AT_ERROR = 0.02, 50_000  # of a corrected draft, as a bound; it grows as the root of n
_TO_TIGHTEN, _TO_WARN = 2.5, 5  # times that
_TIGHTENING = 8  # which doubles the largest sets


def usual_draft_error(n: int) -> float:
    """A larger bound shows that the sets miss something which their own gains did not foretell."""
    return _USUAL_ERROR * max(1.0, float(np.sqrt(n / _POINTS_AT_ERROR)))


class CheckedDraft(NamedTuple):
    factor: Factorization
    correction: float
    error: float
    doubt: float  # the error without rounding's part, over the usual one


class LogDensity(NamedTuple):
    solver: Solver
    cov: Covariance
    values: np.ndarray
    noise: np.ndarray
    marks: np.ndarray
    tol: float | None
    rank: int | None

    def value(self) -> float:
        system = self._system(self.tol)
        chosen = self._replace(solver=self.solver.for_likelihood(system))
        if not chosen.solver.can.drafts:
            return chosen._without_draft()
        draft = chosen._draft(self.tol)
        if draft.doubt > 1 and (other := self.solver.stand_by(system)):
            del draft
            return self._replace(solver=other)._without_draft()
        return chosen._settled(draft)[0]

    def _without_draft(self) -> float:
        corrected = self._from_loose_factor() if self.tol is None else None
        return self._in_one_pass() if corrected is None else corrected

    def value_and_slopes(self) -> tuple[float, np.ndarray]:
        """The slopes are by the covariance's `features`."""
        chosen = self._replace(solver=self.solver.for_solves(self._system(self.tol)))
        value, factor = (
            chosen._settled(chosen._draft(self.tol)) if chosen.solver.can.drafts else chosen._from_factor()
        )
        column = self.values[:, None]
        return value, factor.derivatives().at(Forms(column, factor.solve(column))).by_feature

    def _system(self, tol: float | None) -> System:
        return self.solver.system(self.cov, self.noise, tol, self.marks)

    def _tighter(self, white: np.ndarray) -> float | None:
        """A tolerance, if one is needed: the error grows with the quadratic form."""
        misfit = float(np.square(white).mean())
        is_needed = self.tol is None and misfit > _MISFIT and not (self.solver.can.exact or self.rank)
        return DEFAULT_TOL / misfit if is_needed else None

    def _in_one_pass(self) -> float:
        white = self.solver.whiten(self.cov, self.values, noise=self.noise, tol=self.tol, marks=self.marks)
        if tol := self._tighter(white.values):
            white = self.solver.whiten(self.cov, self.values, noise=self.noise, tol=tol, marks=self.marks)
        report_trouble(white.jitter, white.rounding_error)
        return _log_density(white.logdet, white.values)

    def _from_factor(self) -> tuple[float, Factorization]:
        factor = self.solver.draft(self._system(self.tol))
        if tol := self._tighter(factor.whiten(self.values)):
            del factor
            factor = self.solver.draft(self._system(tol))
        return self._reported(factor), factor

    def _from_loose_factor(self) -> float | None:
        """With its correction, where that pays and can be trusted."""
        if self.solver.checked_tol == DEFAULT_TOL:
            return None
        for tol in (3 * self.solver.checked_tol, self.solver.checked_tol):
            factor = self.solver.draft(self._system(tol))
            correction, error, _ = factor.accuracy(self.values)
            if error - factor.rounding_error < _CORRECTABLE:
                return self._reported(factor) + correction
            del factor
        return None

    def _draft(self, tol: float | None) -> CheckedDraft:
        factor = self.solver.draft(self._system(tol))
        correction, error, _ = factor.accuracy(self.values)
        return CheckedDraft(
            factor, correction, error, (error - factor.rounding_error) / usual_draft_error(len(self.values))
        )

    def _settled(self, draft: CheckedDraft) -> tuple[float, Factorization]:
        if self.tol is None and draft.doubt > _TO_TIGHTEN:
            draft = self._draft(DEFAULT_TOL / _TIGHTENING)
        if self.tol is None and draft.doubt > _TO_WARN:
            warn(f"The log-likelihood may be off by {draft.error:.2g}: the sparse solver suits it badly.")
        return self._reported(draft.factor) + draft.correction, draft.factor

    def _reported(self, factor: Factorization) -> float:
        report_trouble(factor.jitter, factor.rounding_error)
        return _log_density(factor.logdet, factor.whiten(self.values))


def _log_density(logdet: float, white: np.ndarray) -> float:
    return float(-0.5 * (logdet + len(white) * (np.log(2 * np.pi) + np.square(white).mean())))


def report_trouble(jitter: float, rounding_error: float = 0.0) -> None:
    """Warn of a matrix that double precision can hardly hold."""
    if jitter:
        problem = f"singular in double precision, so a jitter of {jitter:.3g} was added to its diagonal"
    elif rounding_error > _ROUNDING_TO_REPORT:
        problem = f"nearly singular: rounding may move a log-likelihood by about {rounding_error:.1g}"
    else:
        return
    warn(f"The covariance matrix is {problem}. A small nugget avoids this.")
