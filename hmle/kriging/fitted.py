"""A fitted model: its data, its report and its predictions on the scale of the values."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from hmle.errors import warn
from hmle.inference.checkpoint import Checkpoint
from hmle.inference.likelihood import Likelihood
from hmle.inference.observations import Sample
from hmle.inference.profile import Profiler
from hmle.inference.report import Report
from hmle.kriging.universal import Kriging
from hmle.models.parameters import Parameters


class Fitted:
    """Holds the options as they were at the fit, so that a later `set_params` cannot change its meaning."""

    def __init__(
        self,
        options: dict[str, Any],
        survey: Sample,
        parameters: Parameters,
        report: Report,
        kriging: Kriging,
    ) -> None:
        self.options = {
            name: value for name, value in options.items() if name not in ("client", "checkpoint")
        }
        self.survey, self.parameters, self.report, self.kriging = survey, parameters, report, kriging
        self.covariance = parameters.assemble(report.estimates)
        self.transform = parameters.transform_at(report.estimates)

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

    def profiler(self, name: str) -> Profiler:
        engine = self.kriging.engine._replace(tol=self.kriging.solution.tol)
        likelihood = Likelihood(
            self.kriging.data, self.options["method"], engine, Checkpoint(), self.options["optimizer"]
        )
        return Profiler(likelihood, self.parameters, self.report, name)
