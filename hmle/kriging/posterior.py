"""What predicts: η given the data, and the values that follow from it. A fit and a file make it alike."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hmle.covariance.points import Points
from hmle.errors import InputError
from hmle.inference.engine import Engine
from hmle.inference.fit import Fit
from hmle.inference.problem import Problem
from hmle.inference.profile import Profiler
from hmle.kriging.completion import Completion
from hmle.kriging.predictive import Mixed, NewValue
from hmle.kriging.responses import Circumstances, Responses
from hmle.kriging.universal import Kriging, Solution, Targets
from hmle.models.loadings import Locations
from hmle.models.terms import Loads, loaded_variance, sills


class Query(NamedTuple):
    """Where to predict."""

    points: np.ndarray
    covariates: np.ndarray
    effort: np.ndarray | None = None  # in the shape of the means


class Layout(NamedTuple):
    """Some items, once for each variable, with the variables of an item side by side."""

    targets: Targets
    loads: Loads
    circumstances: Circumstances  # of each of their points


class Posterior:
    """Holds the options as they were at the fit, so that a later `set_params` cannot change its meaning.

    Attributes
    ----------
    covariance : Covariance
        At its overall level, with all the nugget.
    weights : array
        Of the `members`.
    """

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self.problem = copy(problem)
        self.problem.options = problem.options | {"client": None, "checkpoint": None}
        self.fit = fit._replace(factor=None)
        self.data, self.parameters, self.report = problem.data, problem.parameters, fit.report
        self.model = problem.model.varied(fit.surfaces, problem.kinds) if fit.surfaces else problem.model
        self.candidate = self.model.candidate(fit.report.estimates)
        self.covariance = self.parameters.assemble(fit.report.estimates)
        self.responses = Responses(self.data, self.candidate)
        self._eta_covariance, self._dispersions = self.model.split(fit.report.estimates)
        solved = fit.solved
        if solved.working_values is None or solved.working_noise is None:
            self.working_values = self.data.gaussian(self.candidate.transform)[0]
            self.working_noise = self.candidate.dispersion
        else:
            self.working_values = solved.working_values
            self.working_noise = solved.working_noise
        noise = self.working_noise + self.candidate.nugget
        effects = self.candidate.effects
        solution = Solution(
            cov=self.candidate.cov,
            marks=self.candidate.marks,
            noise=noise,
            jitter=solved.jitter,
            tol=solved.tol,
            solver=fit.report.solver,
            weights=solved.weights,
            coef=solved.coef,
            coef_covariance=solved.coef_covariance,
            coef_priors=np.append(
                np.zeros(self.data.basis.shape[1]), 1 / effects.variances if effects else []
            ),
        )
        self.kriging = Kriging(self.data, solution, Engine.of(problem.options, solution.cov), fit.factor)
        nodes = fit.ensemble.nodes if fit.ensemble else []
        self.weights = np.array([node.weight for node in nodes] or [1.0])
        self._nodes = [
            Posterior(problem, Fit(replace(fit.report, estimates=node.estimates), node.solved, fit.surfaces))
            for node in nodes
        ]

    @property
    def members(self) -> list["Posterior"]:
        """One for each set of parameters over which predictions average."""
        return self._nodes or [self]

    def use(self, options: Mapping[str, Any]) -> None:
        """Work from now on with the solver that these options name."""
        for one in (self, *self._nodes):
            one.kriging.use(Engine.of(options, self.candidate.cov))

    def profiler(self, name: str, options: Mapping[str, Any]) -> Profiler:
        likelihood = self.problem.likelihood({**options, "tol": self.fit.solved.tol})
        return Profiler(self.problem, self.fit, likelihood, name)

    @property
    def is_homogeneous(self) -> bool:
        """Whether a region keeps its prior variance when its sites are shifted."""
        return self.problem.options["metric"] == "euclidean" and self.model.terms.is_stationary

    def shaped(self, results: np.ndarray) -> np.ndarray:
        """With an axis for the variables after the first, if there are several."""
        p = len(self.data.variables)
        return results.reshape(len(results) // p, p, *results.shape[1:]) if p else results

    def located(self, points: Points, covariates: np.ndarray) -> tuple[Points, Locations]:
        p = len(self.data.models)
        items = np.repeat(np.arange(len(points)), p)
        copies = points[items]
        variable = np.repeat(np.arange(len(items)) % p, copies.sizes)
        places = copies.coordinates[:, : self.data.frame.d]
        return copies, Locations(places, variable, covariates[points.rows(items)])

    def columns_at(self, at: Locations) -> tuple[np.ndarray, list[np.ndarray]]:
        """Those that the data have; and for each of the effects' blocks, those of its new levels."""
        effects, basis = self.data.effects, self.data.basis_at(at)
        if not effects.size:
            return basis, []
        known, new = effects.columns(at)
        scales = (np.sqrt(self.report.estimates[block.parameter]) for block in effects.blocks)
        return np.hstack([basis, known]), [
            columns * scale for columns, scale in zip(new, scales, strict=True)
        ]

    def marked(self, points: Points) -> Points:
        """For each variable, without any covariates."""
        copies, at = self.located(points, points.coordinates[:, :0])
        return replace(copies, marks=self.model.terms.marks(self.model.terms.loads(at)))

    def _check_places(self, at: Locations) -> None:
        """The covariance finds the level of such a group by its site."""
        design, data = self.data.design, self.data
        for group in (
            (one for one in design.formula.groups if one.label in design.at_places) if design else ()
        ):
            assert design
            levels, labels = design.level_places(group, at.covariates), design.groups[group.label].labels
            homes = np.full((len(labels) + len(levels), at.places.shape[1]), np.nan)
            homes[design.level_places(group, data.locations.covariates)] = data.places
            if (moved := (levels < len(labels)) & (homes[levels] != at.places).any(axis=1)).any():
                raise InputError(
                    f"each level of {group.label} had a site of its own in the fit, so "
                    f"{labels[levels[moved][0]]} can be predicted only there"
                )

    def lay_out(self, points: Points, covariates: np.ndarray) -> Layout:
        """`covariates` has a row for each point."""
        copies, at = self.located(points, covariates)
        loads = self.model.terms.loads(at)
        marked = Points(copies.coordinates, self.model.terms.marks(loads), copies.starts, copies.weights)
        nugget = loaded_variance(self.covariance.nugget, loads[-1])
        dispersion = loaded_variance(np.diag(self._dispersions), loads[-1])
        circumstances = Circumstances(at.variable, nugget, dispersion, np.ones(len(nugget)))
        self._check_places(at)
        known, new = self.columns_at(at)
        return Layout(Targets(marked, np.hstack([known, *new]) if new else known), loads, circumstances)

    def variances(self, at: Locations) -> tuple[np.ndarray, np.ndarray]:
        """That of the field, and the nugget, on the Gaussian scale."""
        *field, nugget = map(loaded_variance, sills(self.covariance), self.model.terms.loads(at))
        if self.data.design and not at.covariates.shape[1]:  # a coefficient's field needs its covariate
            field = field[: len(field) - len(self.data.design.formula.fields)]
        return np.sum(field, axis=0), nugget

    def local_variance(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`variances` for every variable at some places."""
        field, nugget = self.variances(self.located(Points.plain(places), places[:, :0])[1])
        return self.shaped(field), self.shaped(nugget)

    def nugget_factor(self) -> float:
        """By which the nugget raises the mean of a typical value, behind a transform."""
        if self.candidate.transform is None:
            return 1.0
        members, at = self.data.members, self.data.locations
        typical = [
            (np.median(self.variances(at)[1][own]), np.median(self.working_values[own])) for own in members
        ]
        nugget, field = np.transpose(typical)
        at_typical = Circumstances(np.arange(len(members)), nugget, self._dispersions, np.ones(len(members)))
        return self.responses.nugget_factor(at_typical, field)

    def completion(self, layout: Layout) -> Completion:
        """From the field to η, at sites that have nothing to do with the data."""
        p, loads = len(self.data.models), layout.loads[-1]
        by_site = loads.reshape(len(loads) // p, p, loads.shape[1])
        return Completion.fresh(by_site @ np.atleast_2d(self._eta_covariance.nugget) @ by_site.swapaxes(1, 2))

    def in_rows(self, completion: Completion, sites: np.ndarray, rows: np.ndarray) -> Completion:
        """The same, where some sites stand for these rows of the data."""
        values, noise = (self.data.by_row(one)[rows] for one in (self.working_values, self.working_noise))
        return completion.given(sites, values, noise)

    def _laid_out(self, query: Query) -> Layout:
        layout = self.lay_out(Points.plain(query.points), query.covariates)
        if query.effort is None:
            return layout
        return layout._replace(circumstances=layout.circumstances._replace(effort=query.effort.ravel()))

    def signal(self, query: Query) -> "Prediction":
        """Of what the field alone gives."""
        layout = self._laid_out(query)
        return Prediction(self, layout, None, self.responses.signal(layout.circumstances))

    def new_values(self, query: Query) -> "Prediction":
        """With several variables, a site whose one row of the data has gaps stands for that row."""
        layout = self._laid_out(query)
        completion = self.in_rows(self.completion(layout), *self.data.rows_with_gaps(query.points))
        return Prediction(self, layout, completion, self.responses.new_values(layout.circumstances))


class Prediction:
    """The answers to one query. With a `completion` they are of new values, and else of the signal."""

    def __init__(
        self, posterior: Posterior, layout: Layout, completion: Completion | None, predictive: Mixed
    ) -> None:
        self._posterior = posterior
        self._kriging = posterior.kriging
        self._shaped = posterior.shaped
        self._layout = layout
        self._completion = completion
        self._predictive = predictive
        self._latent: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def steps(self) -> np.ndarray:
        """Between the values that each item can take, or 0."""
        steps = np.array([model.step for model in self._posterior.data.models])
        return steps[self._layout.circumstances.variable] * (self._completion is not None)

    def latent_mean(self) -> np.ndarray:
        """Flat, with the variables of a site side by side."""
        if self._completion is None:
            return self._kriging.means(self._layout.targets)
        return self._completion.means(self._kriging, self._layout.targets)

    def latent(self) -> tuple[np.ndarray, np.ndarray]:
        """The same, with the variance."""
        if self._latent is None and self._completion is not None:
            self._latent = self._completion.predict(self._kriging, self._layout.targets)
        elif self._latent is None:
            self._latent = self._kriging.predict(self._layout.targets)
        return self._latent

    def _checked(self, means: np.ndarray) -> np.ndarray:
        self._posterior.responses.check_means(means, self._layout.circumstances.variable)
        return self._shaped(means)

    def mean(self) -> np.ndarray:
        return self._shaped(self.latent_mean()) if self._predictive.is_linear else self.mean_and_std()[0]

    def mean_and_std(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self._predictive.moments(*self.latent())
        return self._checked(mean), self._shaped(np.sqrt(variance))

    def mean_and_covariance(self) -> tuple[np.ndarray, np.ndarray]:
        joint = self._kriging.joint(self._layout.targets)
        if self._completion is not None:
            joint = self._completion.joint(joint)
        mean, joint = self._predictive.joint_moments(self.latent_mean(), joint)
        return self._checked(mean), joint

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        mean, variance = self.latent()
        found = [self._predictive.quantile(level, mean, variance) for level in levels.ravel().tolist()]
        return self._shaped(np.reshape(found, (*levels.shape, len(mean))).T)

    def exceedance(self, threshold: np.ndarray) -> np.ndarray:
        return self._shaped(self._predictive.exceedance(threshold.ravel(), *self.latent()))

    def log_density(self, y: np.ndarray, censored: np.ndarray) -> np.ndarray:
        """Of new values."""
        return self._shaped(
            self._predictive.each(NewValue.log_density, y.ravel(), censored.ravel(), *self.latent())
        )

    def draws_at(self, scores: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A row for each of a column of normal scores of η. The items are drawn each by itself."""
        mean, variance = self.latent()
        return self._predictive.draw(random, mean + scores * np.sqrt(variance))

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        eta = self._kriging.sample(self._layout.targets, count, random)
        if self._completion is not None:
            eta = self._completion.draws(eta, random)
        return self._shaped(self._predictive.draw(random, eta.T).T)
