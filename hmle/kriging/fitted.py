"""A fitted model: its data, its report and its predictions on the scale of the values."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from hmle.covariance.marks import every_variable
from hmle.covariance.points import Points
from hmle.errors import warn
from hmle.inference.checkpoint import Checkpoint
from hmle.inference.likelihood import Likelihood
from hmle.inference.observations import Sample
from hmle.inference.profile import Profiler
from hmle.inference.report import Report
from hmle.kriging.completion import Completion
from hmle.kriging.universal import Kriging, Targets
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

    @property
    def is_homogeneous(self) -> bool:
        """Whether a region keeps its prior variance when its sites are shifted."""
        return self.options["metric"] == "euclidean"

    def marked(self, points: Points) -> Points:
        """Each item, once for each of several variables."""
        return every_variable(points, len(self.survey.variables))

    def targets(self, points: Points, covariates: np.ndarray) -> Targets:
        """For every variable. `covariates` has a row for each point."""
        marked, items = (
            self.marked(points),
            np.repeat(np.arange(len(points)), len(self.survey.variables) or 1),
        )
        return Targets(
            marked,
            self.kriging.data.basis_at(marked.coordinates, covariates[points.rows(items)], marked.marks),
        )

    def shaped(self, results: np.ndarray) -> np.ndarray:
        """With an axis for the variables after the first, if there are several."""
        p = len(self.survey.variables)
        return results.reshape(len(results) // p, p, *results.shape[1:]) if p else results

    def _completion(self, points: np.ndarray) -> Completion:
        data = self.kriging.data
        return Completion.of(
            data, data.gaussian(self.transform)[0], np.atleast_2d(self.covariance.nugget), points
        )

    def _gaussian(
        self, points: np.ndarray, covariates: np.ndarray, with_variance: bool, include_noise: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        marked, basis = targets = self.targets(Points.plain(points), covariates)
        if not include_noise:
            return self.kriging.predict(targets, with_variance)
        noise = self._completion(points)
        if self.survey.variables:
            marks = np.column_stack([noise.mixed(marked.marks[:, :-1]), marked.marks[:, -1]])
            targets = Targets(Points(marked.coordinates, marks), noise.mixed(basis))
        mean, variance = self.kriging.predict(targets, with_variance)
        return mean + noise.offset.ravel(), variance + noise.variances

    def _moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.transform is not None:
            mean, variance = self.transform.moments(mean, variance)
            self.check_means(mean)
        return mean, np.sqrt(variance)

    def check_means(self, mean: np.ndarray, lost: int | None = None) -> None:
        """Where the field is uncertain, a transform's tail can make a mean of values that no datum nears."""
        if lost := np.isnan(mean).sum() if lost is None else lost:
            warn(f"{lost:,} sites have no finite mean, so it is NaN; use quantiles there.")
        columns = self.survey.values.reshape(len(self.survey.sites), -1).T
        for values, means in zip(columns, mean.reshape(-1, len(columns)).T, strict=True):
            self._check_range(np.nanmin(values), np.nanmax(values), means)

    def _check_range(self, low: float, high: float, mean: np.ndarray) -> None:
        reach = 3 * (high - low or abs(high))
        if (beyond := (mean > high + reach) | (mean < low - reach)).any():
            warn(
                f"{beyond.sum():,} means dwarf the data: they reach {max(mean[beyond], key=abs):.3g}, for "
                f"values from {low:.3g} to {high:.3g}. They come from the transform's tail; use the median."
            )

    def predict(self, points: np.ndarray, covariates: np.ndarray, std: bool, include_noise: bool) -> Any:
        moments = self._moments(
            *self._gaussian(points, covariates, std or bool(self.transform), include_noise)
        )
        return tuple(map(self.shaped, moments)) if std else self.shaped(moments[0])

    def joint(
        self, points: np.ndarray, covariates: np.ndarray, include_noise: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        joint = self.kriging.joint(self.targets(Points.plain(points), covariates))
        joint = self._completion(points).joint(joint) if include_noise else joint
        mean = self._gaussian(points, covariates, False, include_noise)[0]
        if self.transform is not None:
            mean, joint = self.transform.joint_moments(mean, joint)
            self.check_means(mean)
        return self.shaped(mean), joint

    def quantiles(
        self, points: np.ndarray, covariates: np.ndarray, q: np.ndarray, include_noise: bool
    ) -> np.ndarray:
        mean, variance = self._gaussian(points, covariates, True, include_noise)
        z = (mean + np.multiply.outer(ndtri(q), np.sqrt(variance))).T
        return self.shaped(z if self.transform is None else self.transform.forward(z))

    def sample(
        self, points: np.ndarray, covariates: np.ndarray, count: int, random: Any, include_noise: bool
    ) -> np.ndarray:
        z = self.kriging.sample(self.targets(Points.plain(points), covariates), count, random)
        z = self._completion(points).draws(z, random) if include_noise else z
        return self.shaped(z if self.transform is None else self.transform.forward(z))

    def leave_one_out(self, gaussian: bool) -> tuple[np.ndarray, np.ndarray]:
        data, (errors, variance) = self.kriging.data, self.kriging.leave_one_out()
        mean = data.gaussian(self.transform)[0] - errors
        if self.transform is not None and not gaussian:
            mean, variance = self.transform.moments(mean, variance)
            self.check_means(data.by_row(mean).ravel(), np.isnan(mean).sum())
        return data.unsorted(mean), data.unsorted(np.sqrt(variance))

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
