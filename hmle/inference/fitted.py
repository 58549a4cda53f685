"""A fitted model: its data, its report and its predictions on the scale of the values."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from hmle.errors import InputError, warn
from hmle.inference.chart import Chart
from hmle.inference.checkpoint import Checkpoint
from hmle.inference.estimate import maximise, transform_of
from hmle.inference.likelihood import Likelihood
from hmle.inference.observations import Observations, Sample
from hmle.inference.parameters import Parameters, assemble, family
from hmle.inference.report import Report
from hmle.inference.uncertainty import shifted
from hmle.kriging.universal import Kriging
from hmle.models.transforms import Tukey


def prepare(survey: Sample, options: dict[str, Any]) -> tuple[Observations, Parameters]:
    """The data and the parameters that a `GaussianProcess`'s options describe."""
    cov, d = options["covariance"], survey.sites.shape[1]
    earth_axes = any(np.size(part.length_scale) == 3 for part in getattr(cov, "components", ()))
    parameters = Parameters(
        cov,
        options["fixed"],
        options["bounds"],
        anisotropic=options["anisotropic"],
        structures=options["n_structures"],
        d=3 if options["metric"] == "sphere" and earth_axes else d,
    )
    if (
        options["metric"] == "sphere"
        and not earth_axes
        and any("scale_x" in name for name in parameters.names)
    ):
        raise InputError(
            "on the sphere, anisotropy is an angle and a ratio, not a length_scale for each axis"
        )
    data = Observations(
        survey,
        metric=options["metric"],
        radius=options["radius"],
        trend=options["trend"],
        intercept=options["transform"] != "tukey",
        rotated=parameters.rotated,
    )
    return data, parameters


class Fitted:
    """Holds the options as they were at the fit, so that a later `set_params` cannot change its meaning."""

    def __init__(self, options: dict[str, Any], survey: Sample, report: Report, kriging: Kriging) -> None:
        self.options = {
            name: value for name, value in options.items() if name not in ("client", "checkpoint")
        }
        self.survey, self.report, self.kriging = survey, report, kriging
        self.covariance = assemble(report.estimates)
        self.transform = transform_of(options["transform"], report.estimates)

    def _gaussian(
        self, points: np.ndarray, covariates: np.ndarray, include_noise: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.kriging.predict(points, covariates, True)
        variance += include_noise * self.covariance.nugget
        return mean, variance

    def _moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.transform is not None:
            mean, variance = self.transform.moments(mean, variance)
            self._check_means(mean)
        return mean, np.sqrt(variance)

    def _check_means(self, mean: np.ndarray) -> None:
        """Where the field is uncertain, a transform's tail can make a mean of values that no datum nears."""
        if lost := np.isnan(mean).sum():
            warn(f"{lost:,} sites have no finite mean, so it is NaN; use quantiles there.")
        low, high = self.survey.values.min(), self.survey.values.max()
        reach = 3 * (high - low or abs(high))
        if (beyond := (mean > high + reach) | (mean < low - reach)).any():
            warn(
                f"{beyond.sum():,} means dwarf the data: they reach {max(mean[beyond], key=abs):.3g}, for "
                f"values from {low:.3g} to {high:.3g}. They come from the transform's tail; use the median."
            )

    def predict(self, points: np.ndarray, covariates: np.ndarray, std: bool, include_noise: bool) -> Any:
        if not std and self.transform is None:
            return self.kriging.predict(points, covariates, False)[0]
        moments = self._moments(*self._gaussian(points, covariates, include_noise))
        return moments if std else moments[0]

    def joint(
        self, points: np.ndarray, covariates: np.ndarray, include_noise: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        joint = self.kriging.joint(points, covariates)
        joint[np.diag_indices(len(points))] += include_noise * self.covariance.nugget
        mean = self.kriging.predict(points, covariates, False)[0]
        if self.transform is not None:
            mean, joint = self.transform.joint_moments(mean, joint)
            self._check_means(mean)
        return mean, joint

    def quantiles(
        self, points: np.ndarray, covariates: np.ndarray, q: np.ndarray, include_noise: bool
    ) -> np.ndarray:
        mean, variance = self._gaussian(points, covariates, include_noise)
        z = (mean + np.multiply.outer(ndtri(q), np.sqrt(variance))).T
        return z if self.transform is None else self.transform.forward(z)

    def sample(
        self, points: np.ndarray, covariates: np.ndarray, count: int, random: Any, include_noise: bool
    ) -> np.ndarray:
        z = self.kriging.sample(points, covariates, count, random)
        if include_noise:
            z += np.sqrt(self.covariance.nugget) * random.standard_normal(z.shape)
        return z if self.transform is None else self.transform.forward(z)

    def leave_one_out(self, gaussian: bool) -> tuple[np.ndarray, np.ndarray]:
        data, (errors, variance) = self.kriging.data, self.kriging.leave_one_out()
        mean = data.gaussian(self.transform)[0] - errors
        mean, std = (mean, np.sqrt(variance)) if gaussian else self._moments(mean, variance)
        return data.unsorted(mean), data.unsorted(std)

    def residuals(self) -> np.ndarray:
        """The sorted data on the Gaussian scale, less the trend."""
        data = self.kriging.data
        return data.gaussian(self.transform)[0] - data.basis @ self.kriging.solution.coef


class Profiler:
    """Refits a model with one covariance parameter held."""

    def __init__(self, fitted: Fitted, name: str) -> None:
        self._fitted, self._name, data = fitted, name, fitted.kriging.data
        self._parameters = prepare(fitted.survey, fitted.options)[1]
        known = [name for name in self._parameters.free if name in fitted.report.standard_errors]
        if name not in known:
            raise InputError(
                f"{name!r} is not an estimated covariance parameter; those are {', '.join(known) or 'none'}"
            )
        engine = fitted.kriging.engine._replace(tol=fitted.kriging.solution.tol)
        self._likelihood = Likelihood(data, fitted.options["method"], engine, Checkpoint())

    def place(self, deviations: float) -> float:
        """The value this many standard errors from the estimate, within the limits of the search."""
        name, report = self._name, self._fitted.report
        value, error = report.estimates[name], report.standard_errors[name]
        widest = {"nugget": self._fitted.covariance.variance + value, "angle": 30.0}.get(family(name), value)
        error = error if error < widest else widest
        limits = {"nu": (0.05, 20.0), "nugget": (0.0, np.inf), "angle": (-np.inf, np.inf)}
        low, high = limits.get(family(name), (1e-4 * value, 1e4 * value))
        low, high = self._parameters.bounds.get(name, (low, high))
        if name == "nugget" and self._likelihood.data.repeated_rows():
            low = max(low, 1e-3 * value)
        return float(np.clip(shifted(name, value, error, np.array(deviations)), low, high))

    def log_likelihood(self, value: float) -> float:
        fitted, likelihood = self._fitted, self._likelihood
        assemble(fitted.report.estimates | {self._name: value})
        held = self._parameters.holding({self._name: value}, fitted.report.estimates)
        chart = Chart(held, likelihood.data, fitted.options["transform"])
        start = chart.relative(fitted.report.estimates)
        if isinstance(fitted.transform, Tukey):
            start = start | chart.tukey_values(fitted.transform)
        optimum = maximise(likelihood, chart, start)
        return -likelihood([optimum.chart.candidate(optimum.point)], chart.profiled)[0].cost

    def drop(self, value: float) -> float:
        return self._fitted.report.log_likelihood - self.log_likelihood(value)
