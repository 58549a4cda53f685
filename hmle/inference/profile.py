"""Profile likelihoods, and the confidence intervals that come from them."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hmle.inference.beginning import begin_at
from hmle.inference.check import check
from hmle.inference.fit import Fit
from hmle.inference.likelihood import Likelihood
from hmle.inference.objective import Optimum
from hmle.inference.problem import Problem
from hmle.inference.search import search
from hmle.models.parameters import Values

_REFITS = 12  # for one end of an interval
_CLOSE_ENOUGH = 0.01  # in the root of the likelihood ratio
_WIDEST_ANGLE = 30.0  # degrees in a standard error: three of them reach every direction
_FARTHEST = 1e4  # times the estimate, for a parameter whose limits depend on the data
_LEAST_NUGGET = 1e-3  # of its estimate, where the model needs one


class Profile(NamedTuple):
    """The highest log-likelihood with one parameter held at each of some values."""

    values: np.ndarray
    log_likelihood: np.ndarray


class Profiler:
    """Refits a model with one parameter held. Any surfaces keep their prior, and pay for leaving its top."""

    def __init__(self, problem: Problem, fit: Fit, likelihood: Likelihood, name: str) -> None:
        problem.check_profile(name)
        self._problem = problem
        self._report = fit.report
        self._coef = fit.solved.coef
        self._likelihood = likelihood
        self._name = name
        self._model = problem.model
        self._offset = 0.0
        if fit.surfaces:
            self._model = problem.model.varied(fit.surfaces, problem.kinds)
            top = self._refit({})  # a file of version 2 lacks the prior, which this finds again
            self._model = top.chart.model
            self._offset = self._report.log_likelihood - _height(top)

    def _refit(self, held: Values) -> Optimum:
        estimates = self._report.estimates | held
        model = self._model.with_parameters(self._problem.parameters.holding(held, estimates))
        return search(begin_at(self._likelihood, model, estimates, self._coef))

    def log_likelihood(self, value: float) -> float:
        """The maximum with the parameter at this value."""
        checked = self._problem.parameters.declared(self._name).check(value, self._name)
        return _height(self._refit({self._name: checked})) + self._offset

    def place(self, deviations: float) -> float:
        """The value this many standard errors from the estimate, within the limits of the search."""
        name, parameters = self._name, self._problem.parameters
        value = self._report.estimates[name]
        error = self._report.standard_errors.get(name, np.nan)
        widest = self._widest_error()
        moved = parameters.declared(name).shifted(value, error if error < widest else widest, deviations)
        return float(np.clip(moved, *self._limits()))

    def _widest_error(self) -> float:
        parameters, estimates = self._problem.parameters, self._report.estimates
        declared, key, *_ = parameters.slots[self._name]
        if key == "nugget":
            return parameters.assemble(estimates).variance + estimates[key]
        if declared.link == "angle":
            return _WIDEST_ANGLE
        return abs(estimates[self._name]) if declared.link == "log" else max(abs(estimates[self._name]), 1.0)

    def _limits(self) -> tuple[float, float]:
        parameters, data = self._problem.parameters, self._problem.data
        declared, key, *_ = parameters.slots[self._name]
        value = self._report.estimates[self._name]
        usual = declared.limits
        if declared.unit or key == "ratio":
            usual = (value / _FARTHEST, value * _FARTHEST) if declared.link == "log" else declared.domain
        low, high = parameters.bounds.get(self._name, usual)
        if key == "nugget" and (data.dispersed.any() or data.repeated_rows()):
            low = max(low, _LEAST_NUGGET * value)
        return low, high

    def interval(self, level: float) -> tuple[float, float]:
        """Where the profile has dropped by half the χ² quantile, or else the end of the parameter's range."""
        target = float(ndtri((1 + level) / 2))
        return self._end(-1, target), self._end(1, target)

    def _end(self, sign: int, target: float) -> float:
        """The root of the likelihood ratio is nearly linear in the distance, so secants soon find it."""
        inside, outside, distance = (0.0, 0.0), None, target
        for _ in range(_REFITS):
            value = self.place(sign * distance)
            drop = self._report.log_likelihood - self.log_likelihood(value)
            root = float(np.sqrt(2 * max(drop, 0)))
            is_cornered = value == self.place(2 * sign * distance)
            if abs(root - target) < _CLOSE_ENOUGH or (root < target and is_cornered):
                break
            if root < target:
                inside = distance, root
            else:
                outside = distance, root
            if outside is None:  # a little past the target, to bracket it
                distance *= min(target / max(root, 1e-9), 3.0) * 1.02
            else:
                share = np.clip((target - inside[1]) / (outside[1] - inside[1]), 0.1, 0.9)
                distance = inside[0] + share * (outside[0] - inside[0])
        return self.place(sign * distance)


def _height(optimum: Optimum) -> float:
    objective = optimum.objective
    penalty = objective.penalty_at(optimum.vector)
    if objective.likelihood.solver.can.drafts:
        return check(optimum).log_likelihood - penalty
    return -objective.evaluate([optimum.vector])[0].cost - penalty
