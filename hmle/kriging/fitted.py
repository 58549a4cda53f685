"""A fitted model: its data, its report and its predictions on the scale of the values."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from hmle.covariance.marks import every_variable
from hmle.covariance.points import Points
from hmle.errors import InputError, warn
from hmle.inference.checkpoint import Checkpoint
from hmle.inference.likelihood import Likelihood
from hmle.inference.observations import Sample
from hmle.inference.profile import Profiler
from hmle.inference.report import Report
from hmle.kriging.completion import Completion
from hmle.kriging.universal import Kriging, Targets
from hmle.kriging.variogram import time_step, variogram
from hmle.models.parameters import Parameters
from hmle.models.surfaces import Surfaces, amplitudes


class Request(NamedTuple):
    """Where to predict, and whether it is new observations that are wanted."""

    points: np.ndarray
    covariates: np.ndarray
    include_noise: bool = False
    side: np.ndarray | None = None  # the exposure, the trials or the censoring


class Fitted:
    """Holds the options as they were at the fit, so that a later `set_params` cannot change its meaning."""

    def __init__(
        self,
        options: dict[str, Any],
        survey: Sample,
        parameters: Parameters,
        report: Report,
        kriging: Kriging,
        surfaces: Surfaces | None,
    ) -> None:
        self.surfaces = surfaces
        self.options = {
            name: value for name, value in options.items() if name not in ("client", "checkpoint")
        }
        self.survey, self.parameters, self.report, self.kriging = survey, parameters, report, kriging
        self.covariance = parameters.assemble(report.estimates)
        self.transform = parameters.transform_at(report.estimates)

    @property
    def is_homogeneous(self) -> bool:
        """Whether a region keeps its prior variance when its sites are shifted."""
        return self.options["metric"] == "euclidean" and self.surfaces is None

    def marked(self, points: Points) -> Points:
        """Each item, once for each of several variables; or with the local strength of each structure."""
        if self.surfaces:
            return replace(
                points, marks=amplitudes(self.surfaces(points.coordinates[:, : self.kriging.data.frame.d]))
            )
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

    def local_variance(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field's variance and the nugget at some points, on the Gaussian scale."""
        cov = self.covariance
        if self.surfaces is None:
            ones, nugget = np.ones(len(points)), cov.nugget.diagonal() if cov.n_variables else cov.nugget
            return np.multiply.outer(ones, cov.variance), np.multiply.outer(ones, nugget)
        factors = np.exp(self.surfaces(points[:, : self.kriging.data.frame.d]))
        return factors[:, :-1] @ [part.variance for part in cov.components], cov.nugget * factors[:, -1]

    def variogram(self, edges: np.ndarray, max_lag: float | None) -> Any:
        """Where the variance varies, of residuals that are scaled to its overall level."""
        data, cov = self.kriging.data, self.kriging.data.frame.lift(self.covariance)
        residuals, noise = self.residuals(), data.noise
        if self.surfaces:
            ratios = cov.variance / self.local_variance(data.points)[0]
            residuals, noise = residuals * np.sqrt(ratios), noise * ratios - cov.nugget
        step = time_step(cov, data.time_steps, max_lag) if data.timed else None
        return variogram(data.row_points, data.by_row(residuals), data.by_row(noise), cov, edges, step)

    def _completion(self, points: np.ndarray) -> Completion:
        data = self.kriging.data
        nugget = (
            self.local_variance(points)[1][:, None, None]
            if self.surfaces
            else np.atleast_2d(self.covariance.nugget)
        )
        return Completion.of(data, data.gaussian(self.transform)[0], nugget, points)

    def latent(self, request: Request, with_variance: bool) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances on the Gaussian scale, with the variables of a site side by side."""
        points, covariates, include_noise, _ = request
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

    def predict(self, request: Request, std: bool) -> Any:
        moments = self._moments(*self.latent(request, std or bool(self.transform)))
        return tuple(map(self.shaped, moments)) if std else self.shaped(moments[0])

    def joint(self, request: Request) -> tuple[np.ndarray, np.ndarray]:
        joint = self.kriging.joint(self.targets(Points.plain(request.points), request.covariates))
        joint = self._completion(request.points).joint(joint) if request.include_noise else joint
        mean = self.latent(request, False)[0]
        if self.transform is not None:
            mean, joint = self.transform.joint_moments(mean, joint)
            self.check_means(mean)
        return self.shaped(mean), joint

    def quantiles(self, request: Request, q: np.ndarray) -> np.ndarray:
        mean, variance = self.latent(request, True)
        z = (mean + np.multiply.outer(ndtri(q), np.sqrt(variance))).T
        return self.shaped(z if self.transform is None else self.transform.forward(z))

    def _standardised(self, request: Request, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values on the Gaussian scale, their distances above the mean in standard deviations, and those."""
        (mean, variance), z, transform = self.latent(request, True), y.ravel(), self.transform
        with np.errstate(divide="ignore", invalid="ignore"):
            z = transform.inverse(np.maximum(z, 0) if transform.positive else z) if transform else z
            return (
                z,
                np.where(z == mean, np.where(variance > 0, 0, np.inf), (z - mean) / np.sqrt(variance)),
                np.sqrt(variance),
            )

    def exceedance(self, request: Request, threshold: np.ndarray) -> np.ndarray:
        return self.shaped(ndtr(-self._standardised(request, threshold)[1]))

    def log_density(self, request: Request, y: np.ndarray) -> np.ndarray:
        z, scores, std = self._standardised(request._replace(include_noise=True), y)
        slopes = self.transform.log_slope(z) if self.transform else 0
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.shaped(
                np.where(np.isinf(z), -np.inf, -(scores**2) / 2 - np.log(np.sqrt(2 * np.pi) * std) - slopes)
            )

    def sample(self, request: Request, count: int, random: Any) -> np.ndarray:
        z = self.kriging.sample(self.targets(Points.plain(request.points), request.covariates), count, random)
        z = self._completion(request.points).draws(z, random) if request.include_noise else z
        return self.shaped(z if self.transform is None else self.transform.forward(z))

    def normal_scores(self) -> np.ndarray:
        """Each observation's error when it is left out, as a standard normal value."""
        errors, variance = self.kriging.leave_one_out()
        return self.kriging.data.unsorted(errors / np.sqrt(variance))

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
        if self.surfaces:
            raise InputError("a profile likelihood cannot go with varying=; use the standard errors")
        engine = self.kriging.engine._replace(tol=self.kriging.solution.tol)
        likelihood = Likelihood(
            self.kriging.data, self.options["method"], engine, Checkpoint(), self.options["optimizer"]
        )
        return Profiler(likelihood, self.parameters, self.report, name)
