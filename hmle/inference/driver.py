"""The one fit: a start, the search, the check, and a tighter tolerance if the check asks for it."""

import logging
from collections.abc import Callable

import numpy as np

from hmle.inference.beginning import begin, begin_at
from hmle.inference.check import Checked, check, error_limit
from hmle.inference.checkpoint import Checkpoint
from hmle.inference.curvature import observe
from hmle.inference.fit import Fit
from hmle.inference.likelihood import Likelihood
from hmle.inference.objective import Optimum
from hmle.inference.problem import Problem
from hmle.inference.report import make_report, with_caveats
from hmle.inference.search import aim, has_converged, search, search_loosely
from hmle.inference.surface_prior import flat_surfaces
from hmle.runtime.progress import progress
from hmle.solvers.density import usual_draft_error

_TIGHTENINGS = 3
# The error is about in proportion to the tolerance, so aim a few times below its limit.
_MARGIN, _LEAST_TIGHTENING, _MOST_TIGHTENING = 3, 5, 100
_BOUND_OVER_ERROR = 5  # the check's bound, over the error that is typical
_log = logging.getLogger(__name__)


def fit(problem: Problem) -> Fit:
    """Maximise the likelihood of any model, and for method="bayes" integrate from there."""
    path = problem.options["checkpoint"]
    checkpoint = Checkpoint() if path is None else Checkpoint(path, problem.fingerprint)
    likelihood = problem.likelihood(problem.options, checkpoint)
    with progress("Fitting, likelihoods") as advance:
        likelihood.advance = advance
        driver = Driver(observe(search_loosely(_start(problem, likelihood))))
        driver.confirm()
        driver.fall_back()
        driver.tighten()
        likelihood.advance = lambda: None
        optimum, checked = driver.optimum, driver.checked
        report = make_report(problem, optimum, checked)
        if problem.options["method"] != "bayes" or not optimum.chart.estimated:
            report = with_caveats(report, problem, optimum)
            return Fit(report, checked.solved, optimum.chart.model.surfaces, checked.factor)
        from hmle.inference.bayes.averaging import averaged_fit  # its scipy.stats is slow to import

        del driver, checked  # and their factors
        restricted = problem.likelihood(problem.options, checkpoint, "reml")
        restricted.advance = advance
        return averaged_fit(problem, restricted, optimum, report)


def _start(problem: Problem, likelihood: Likelihood) -> Optimum:
    """Surfaces start flat, from the model without them. The guide cannot lead: they would fit its errors."""
    start = begin(likelihood, problem.model)
    if not problem.kinds:
        return start
    if not start.objective.is_mirrored or not start.vector.size:
        start = search(start)
    varied = problem.model.varied(flat_surfaces(problem.model), problem.kinds)
    return begin_at(likelihood, varied, start.estimates, start.vector[start.objective.trend])


class Driver:
    """An optimum with its check. It holds one set of factors at a time, as two would double the memory."""

    def __init__(self, optimum: Optimum) -> None:
        self.optimum = optimum
        self.checked: Checked = check(optimum)

    def _search_again(self, how: Callable[[Optimum], Optimum]) -> None:
        del self.checked
        self.optimum = observe(how(Optimum(self.optimum.objective, self.optimum.vector)))
        self.checked = check(self.optimum)

    def _check_again(self) -> None:
        del self.checked
        self.checked = check(self.optimum)

    def confirm(self) -> None:
        """Hold a last step that was taken on trust to its promise. With a larger gain, it was too short."""
        optimum = self.optimum
        surprise = abs(self.checked.log_likelihood + optimum.cost) - self.checked.error
        if np.isfinite(optimum.slack) and (surprise > optimum.slack or not has_converged(optimum)):
            _log.info("the loose factors did not lead to the top, so the search goes on")
            self._search_again(search)
        elif optimum.chart.profiled and self.checked.scale_loss > aim(optimum.objective):
            self.optimum = optimum._replace(scale=optimum.scale * self.checked.best_scale)
            self._check_again()

    def fall_back(self) -> None:
        """To another solver, if a draft's check finds more than its sets foretold, as in tight clusters."""
        objective, error = self.optimum.objective, self.checked.error - self.checked.factor.rounding_error
        if error < usual_draft_error(objective.data.n):
            return
        if not objective.likelihood.fall_back(self.checked.factor.system):
            return
        _log.info("the sparse solver may be off by %.3g, so another takes over", error)
        if self.optimum.vector.size:  # what the sets missed has moved their top too
            self._search_again(search_loosely)
            self.confirm()
        else:
            self._check_again()

    def tighten(self) -> None:
        """Until the log-likelihood can be trusted, unless the user has set the accuracy."""
        engine = self.optimum.objective.likelihood.engine
        if engine.tol is not None or engine.rank:
            return
        limit = error_limit(self.optimum.objective.data.n)
        for _ in range(_TIGHTENINGS):
            error = self.checked.error
            excess = (error - self.checked.factor.rounding_error) / limit
            if excess <= 1:
                return
            tol = self.checked.factor.tol / float(
                np.clip(_MARGIN * excess, _LEAST_TIGHTENING, _MOST_TIGHTENING)
            )
            _log.info("the log-likelihood may be off by %.3g; tightening tol to %.3g", error, tol)
            self.optimum = self.optimum._replace(objective=self.optimum.objective.at_tolerance(tol))
            if self._was_misled(limit) and self.optimum.vector.size:
                self._search_again(search)
            else:
                self._check_again()

    def _was_misled(self, limit: float) -> bool:
        """Whether the search's own errors mattered. One on drafts has allowed for their correction."""
        objective = self.optimum.objective
        surprise = 0.0 if objective.likelihood.solver.can.drafts else abs(self.checked.correction)
        return max(surprise, self.checked.error / _BOUND_OVER_ERROR) > max(limit, aim(objective))
