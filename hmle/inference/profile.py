"""Profile likelihoods, and the confidence intervals that come from them."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hmle.errors import InputError
from hmle.inference.estimate import maximise
from hmle.inference.likelihood import Likelihood
from hmle.inference.report import Report
from hmle.inference.sill_chart import make_chart
from hmle.models.parameters import Parameters


class Profile(NamedTuple):
    """The highest log-likelihood with one parameter held at each of some values."""

    values: np.ndarray
    log_likelihood: np.ndarray


class Profiler:
    """Refits a model with one covariance parameter held."""

    def __init__(self, likelihood: Likelihood, parameters: Parameters, report: Report, name: str) -> None:
        self._likelihood, self._parameters, self._report, self._name = likelihood, parameters, report, name
        known = [name for name in parameters.holdable if name in report.standard_errors]
        if name not in known:
            raise InputError(
                f"{name!r} is not an estimated covariance parameter that can be held; "
                f"those are {', '.join(known) or 'none'}"
            )

    def place(self, deviations: float) -> float:
        """The value this many standard errors from the estimate, within the limits of the search."""
        name, estimates, parameters = self._name, self._report.estimates, self._parameters
        value, error, (declared, key, *_) = (
            estimates[name],
            self._report.standard_errors[name],
            parameters.slots[name],
        )
        widest = {"nugget": parameters.assemble(estimates).variance + value, "angle": 30.0}.get(
            key, abs(value)
        )
        limits = declared.limits
        if declared.unit or key == "ratio":
            limits = (1e-4 * value, 1e4 * value) if declared.link == "log" else declared.domain
        low, high = parameters.bounds.get(name, limits)
        if name == "nugget" and self._likelihood.data.repeated_rows():
            low = max(low, 1e-3 * value)
        return float(
            np.clip(declared.shifted(value, error if error < widest else widest, deviations), low, high)
        )

    def log_likelihood(self, value: float) -> float:
        """The maximum with the parameter at this value."""
        held, estimates = (
            {self._name: self._parameters.declared(self._name).check(value, self._name)},
            self._report.estimates,
        )
        chart = make_chart(self._parameters.holding(held, estimates), self._likelihood.data)
        optimum = maximise(self._likelihood, chart, chart.relative(estimates))
        return -self._likelihood([optimum.chart.candidate(optimum.point)], chart.profiled)[0].cost

    def interval(self, level: float) -> tuple[float, float]:
        """Where the profile has dropped by half the χ² quantile, or else the end of the parameter's range."""
        target, place, ends = float(ndtri((1 + level) / 2)), self.place, []
        for sign in (-1, 1):
            inside, outside, distance = (0.0, 0.0), None, target
            for _ in range(12):
                drop = self._report.log_likelihood - self.log_likelihood(place(sign * distance))
                root, cornered = (
                    float(np.sqrt(2 * max(drop, 0))),
                    place(sign * distance) == place(2 * sign * distance),
                )
                if abs(root - target) < 0.01 or (root < target and cornered):
                    break
                if root < target:
                    inside = distance, root
                else:
                    outside = distance, root
                if outside is None:
                    distance *= min(target / max(root, 1e-9), 3.0) * 1.02
                else:
                    share = np.clip((target - inside[1]) / (outside[1] - inside[1]), 0.1, 0.9)
                    distance = inside[0] + share * (outside[0] - inside[0])
            ends.append(place(sign * distance))
        return ends[0], ends[1]
