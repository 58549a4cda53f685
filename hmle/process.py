"""A model of scattered data: its options, its fit, and all that it can be asked."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from inspect import signature
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmle.covariance import EARTH_RADIUS, Covariance
from hmle.errors import InputError, warn
from hmle.front import facts
from hmle.front.formula import read_term_covariates
from hmle.front.model_file import FEATURES, Saved, read_model, write_model
from hmle.front.model_schema import ModelSchema
from hmle.front.region_covariates import read_block_centres, read_region_covariates
from hmle.front.regions import Polygons, read_blocks, read_regions
from hmle.front.row_inputs import read_censoring, read_effort
from hmle.front.targets import ModelSites, read_checked_targets, read_sites, read_times
from hmle.front.totals import holds_polygons, plots_of_regions, read_areas, read_labels, totals_table
from hmle.front.training import FitArguments, Training, read_training
from hmle.geometry import crs as systems
from hmle.geometry.regions import Region
from hmle.inference import driver
from hmle.inference.profile import Profile
from hmle.inference.summary import format_summary
from hmle.kriging import self_checks, terms
from hmle.kriging.averages import Averages
from hmle.kriging.mixture import MixedMoments, MixedPrediction, averaged, mixed_moments, mixed_spreads
from hmle.kriging.posterior import Posterior, Prediction, Query
from hmle.kriging.region_rules import Covariates
from hmle.kriging.totals import Plots, totals
from hmle.runtime.files import PathLike
from hmle.runtime.threads import serial_blas
from hmle.validation import RowNames, as_count, as_finite, as_generator, as_level, as_positive

_REGIONS_TO_PLACE = 100  # that stand for all, to tell whether they lie near the data
_SHARED_SITES = 0.1  # of the rows; a few duplicates hardly move a score
_NOTABLE_FACTOR = 1.02  # by which an average without the nugget lies below that of the values


class Process:
    """`GaussianProcess` but for scikit-learn's protocol, whose import takes longer than a small fit."""

    _not_fitted: type[InputError] = InputError

    def __init__(
        self,
        covariance: Covariance | str | Mapping[str, Any] | None = None,
        *,
        fixed: Sequence[str] | Mapping[str, Any] = (),
        trend: str = "constant",
        method: str = "ml",
        metric: str = "euclidean",
        anisotropic: bool | str = False,
        transform: str | None = None,
        solver: str = "auto",
        bounds: Mapping[str, tuple[float, float]] | None = None,
        radius: float = EARTH_RADIUS,
        n_structures: int = 1,
        covariate_columns: Sequence[int | str] | slice | None = None,
        tol: float | None = None,
        memory_limit: float | str | None = None,
        client: Any = None,
        checkpoint: PathLike | None = None,
        optimizer: str = "auto",
        rank: int | None = None,
        time_column: int | str | None = None,
        varying: str | Sequence[str] = (),
        likelihood: str | Sequence[str] = "gaussian",
        approximation: str = "auto",
        formula: str | None = None,
        priors: Mapping[str, Any] | None = None,
        subsample: int | None = None,
    ) -> None:
        self.covariance = covariance
        self.fixed = fixed
        self.trend = trend
        self.method = method
        self.metric = metric
        self.anisotropic = anisotropic
        self.transform = transform
        self.solver = solver
        self.bounds = bounds
        self.radius = radius
        self.n_structures = n_structures
        self.covariate_columns = covariate_columns
        self.tol = tol
        self.memory_limit = memory_limit
        self.client = client
        self.checkpoint = checkpoint
        self.optimizer = optimizer
        self.rank = rank
        self.time_column = time_column
        self.varying = varying
        self.likelihood = likelihood
        self.approximation = approximation
        self.formula = formula
        self.priors = priors
        self.subsample = subsample

    @property
    def transform(self) -> str | None:
        # scikit-learn takes anything with this attribute for a transformer, so it is absent unless set.
        if self.__dict__["transform"] is None:
            raise AttributeError("this model has no transform; get_params() gives it as None")
        return self.__dict__["transform"]

    @transform.setter
    def transform(self, kind: str | None) -> None:
        self.__dict__["transform"] = kind

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's options, by name.

        Parameters
        ----------
        deep : bool
            Ignored, as no option is an estimator.

        Returns
        -------
        dict

        Examples
        --------
        >>> hmle.GaussianProcess(trend="linear").get_params()["trend"]
        'linear'
        """
        return {name: getattr(self, name, None) for name in sorted(signature(type(self)).parameters)}

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        *,
        covariates: Any = None,
        noise: ArrayLike | None = None,
        time: Any = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Self:
        """Estimate the parameters.

        Parameters
        ----------
        X : array of shape (n, d), DataFrame, GeoDataFrame or GeoSeries
            The sites. Dates count in days. On the sphere, columns named as latitude and longitude may
            come in either order. Of a GeoDataFrame, only the points and any `covariate_columns` are used,
            and its coordinate system sets the metric.
        y : array of shape (n,), or array or DataFrame of shape (n, p)
            Several variables are fitted together, with NaN where one was not measured.
        covariates : array or DataFrame, optional
            One row for each site. Named columns are found by name at a prediction. A column of text or
            of pandas categories gets a coefficient for each level but the first.
        noise : float or array of y's shape, optional
            Each observation's known variance.
        time : array of shape (n,), optional
            Numbers, or dates, which count in days. Each structure then has a ``time_scale``.
        exposure, trials : float, or array of shape (n,) or of y's shape, optional
            The effort behind each count or amount, or the trials behind each number of successes; 1 by
            default.
        censored : array of y's shape, optional
            −1 where a value is at most y, +1 where it is at least y, and 0 where it was measured.

        Returns
        -------
        GaussianProcess
            This model, fitted.

        Examples
        --------
        >>> data = hmle.datasets.make_design("G13", n=200)
        >>> gp = hmle.GaussianProcess(fixed={"nu": 1.5}).fit(data.X, data.y)
        >>> gp.converged_, gp.covariance_.nu
        (True, 1.5)
        """
        # A fit that fails leaves this model as it was.
        scratch = type(self)(**self.get_params())
        given = FitArguments(X, y, covariates, noise, time, exposure, trials, censored)
        with serial_blas():
            problem, schema, _ = read_training(scratch, given)
            posterior = Posterior(problem, driver.fit(problem))
        self._adopt(Saved(posterior, schema, vars(scratch), {}))
        for message in posterior.report.warnings:
            warn(message)
        return self

    def _adopt(self, saved: Saved) -> None:
        posterior, report = saved.posterior, saved.posterior.report
        self._posterior = posterior
        self._schema = saved.schema
        self.metadata_ = saved.metadata
        self.n_features_in_ = saved.features["n_features_in_"]
        self.__dict__.pop("feature_names_in_", None)
        if saved.features.get("feature_names_in_") is not None:
            self.feature_names_in_ = np.array(saved.features["feature_names_in_"], object)
        options, sample = posterior.problem.options, posterior.problem.sample
        self.metric_ = options["metric"]
        self.radius_ = options["radius"]
        self.X_train_ = sample.sites
        self.y_train_ = sample.values
        self.noise_train_ = sample.noise
        self.time_train_ = sample.time
        self.variables_ = list(sample.variables)
        self.covariance_ = posterior.covariance
        self.transform_ = posterior.candidate.transform
        self.likelihood_parameters_ = facts.likelihood_parameters(posterior)
        self.standard_errors_ = dict(report.standard_errors)
        trend = facts.coefficients(posterior)
        self.coef_names_, self.coef_, self.coef_covariance_ = trend
        self.coef_standard_errors_ = trend.standard_errors
        self.coef_table_ = trend.table()
        self.log_likelihood_ = report.log_likelihood
        self.log_likelihood_error_ = report.log_likelihood_error
        self.converged_ = report.converged
        self.n_evaluations_ = report.n_evaluations
        self.aic_, self.bic_ = facts.information_criteria(posterior)

    @property
    def group_effects_(self) -> dict[str, pd.DataFrame]:
        """For each of a formula's groups, the ``mean`` and the ``std`` of each level's effect or slope."""
        posterior, tables = posterior_of(self), {}
        with serial_blas():
            found = [terms.group_effects(member) for member in posterior.members]
        for name, (levels, *_) in found[0].items():
            mean, variance = mixed_moments(posterior.weights, (own[name][1:] for own in found))
            columns = {"mean": mean, "std": np.sqrt(np.maximum(variance, 0))}
            tables[name] = pd.DataFrame(columns, _level_index(levels))
        return tables

    @property
    def posterior_(self) -> pd.DataFrame:
        """After ``method="bayes"``: equally weighted draws, with a column for each estimated parameter."""
        ensemble = posterior_of(self).fit.ensemble if hasattr(self, "_posterior") else None
        if ensemble is None:
            raise AttributeError("posterior_ needs a fit by method='bayes' that estimates some parameter")
        return pd.DataFrame(ensemble.draws)

    @property
    def crs_(self) -> Any:
        """The sites' coordinate system as a ``pyproj.CRS``, or None. Set it to name that of plain arrays."""
        crs = schema_of(self).columns.crs
        return crs and systems.as_crs(crs)

    @crs_.setter
    def crs_(self, crs: Any) -> None:
        model, unit = schema_of(self), None
        if crs is not None:
            systems.crs_metric(crs, model.sites[:, model.map_order], self.metric_)
            unit = systems.crs_unit(crs)
        self._schema = replace(self._schema, crs=systems.as_wkt(crs), crs_unit=unit)

    def _query(self, X: Any, covariates: Any, time: Any, **efforts: Any) -> Query:
        sites, columns, times = read_checked_targets(schema_of(self), X, covariates, time)
        data = posterior_of(self).data
        everywhere = np.ones(self._shape_of_means(len(sites)), bool)
        effort = read_effort(efforts, data.models, data.variables, everywhere, RowNames())
        return Query(data.frame.points(np.hstack([sites, times])), columns, effort)

    def _ask(self, query: Query, include_noise: bool) -> Prediction | MixedPrediction:
        ask = Posterior.new_values if include_noise else Posterior.signal
        return averaged(posterior_of(self), lambda member: ask(member, query))

    def _averages(
        self, regions: list[Region], covariates: Covariates, times: np.ndarray, include_noise: bool
    ) -> Averages | MixedMoments:
        posterior, parts = posterior_of(self), []
        if not include_noise and (factor := posterior.nugget_factor()) > _NOTABLE_FACTOR:
            warn(
                f"The average is of the field without its nugget. That of the values themselves is about "
                f"{factor:.3g} times as high, which include_noise=True gives."
            )
        for member in posterior.members:
            curve_for = member.responses.expected if include_noise else member.responses.signal
            parts.append(Averages(member, regions, covariates, times, curve_for))
        return parts[0] if len(parts) == 1 else MixedMoments(posterior, parts)

    def _regions(
        self, regions: Any, covariates: Any, time: Any
    ) -> tuple[list[Region], Covariates, np.ndarray]:
        model = schema_of(self)
        found = read_regions(model, regions)
        if not found:
            raise InputError("regions holds no region")
        some = found[:: len(found) // _REGIONS_TO_PLACE + 1]
        model.check_reach(np.concatenate([one.rule(0).sites for one in some]))
        times = read_times(model, time, len(found))
        return found, read_region_covariates(model, covariates, found, times), times

    def _shape_of_means(self, count: int) -> tuple[int, ...]:
        return count, *self.y_train_.shape[1:]

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        include_noise: bool = False,
        covariates: Any = None,
        time: Any = None,
        block: ArrayLike | None = None,
        block_points: Any = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Any:
        """Krige at new sites, or over boxes that are centred on them.

        With k the covariances between a site and the data, the mean is fᵀβ + kᵀC⁻¹r. The variance is
        C(0) − kᵀC⁻¹k, plus that of the estimated trend.

        Parameters
        ----------
        X : array of shape (m, d), DataFrame, GeoDataFrame or GeoSeries
        return_std, return_cov : bool
            Add the standard deviations, or the covariance matrix. They include the trend's uncertainty.
        include_noise : bool
            Describe a new observation, nugget included, and not the field. With several variables, a site
            whose row of the data has gaps stands for that row, and its measured values come back unchanged.
            For a box after a transform, give the average of the values, which the nugget raises.
        covariates : array, DataFrame or dict, optional
            A row for each site. For boxes, their averages over each, or rasters as for `predict_average`.
        time : number, date or array of shape (m,), optional
            If the model has times: one for all the sites, or one for each.
        block : float or sequence of float, optional
            The sides of the boxes, in the order and the units of the coordinates of X.
        block_points : int or sequence of int, optional
            The number of cells along each side, whose centres stand for a box. By default there are
            enough to leave an error of 2% of the standard deviation.
        exposure, trials : float or array of shape (m,), optional
            For counts, amounts or successes. Without them, the mean is a rate or a probability.

        Returns
        -------
        mean : array of shape (m,), or (m, p) for p variables
        std : array of the same shape
            If `return_std`.
        cov : array of shape (m, m), or (m·p, m·p)
            If `return_cov`, in the order of ``mean.ravel()``.

        Examples
        --------
        >>> gp = hmle.GaussianProcess(hmle.Matern(nu=0.5), fixed="all", trend="zero").fit([[0.0]], [2.0])
        >>> np.round(gp.predict([[1.0]], return_std=True), 4).ravel()  # 2/e and √(1 − 1/e²)
        array([0.7358, 0.9299])
        """
        _check_returns(return_std, return_cov)
        if block is not None:
            if include_noise and posterior_of(self).candidate.transform is None:
                raise InputError(
                    "include_noise= cannot go with block= without a transform, as the nugget is then no part "
                    "of an average"
                )
            if exposure is not None or trials is not None:
                raise InputError(
                    "an average is of the rate or the probability, so block= takes no exposure= or trials="
                )
            model = schema_of(self)
            sites, columns, times = read_block_centres(model, X, covariates, time)
            if regions := read_blocks(model, X, sites, block, block_points):
                averages = self._averages(regions, columns, times, include_noise)
                with serial_blas():
                    return _returned(averages, return_std, return_cov)
        elif block_points is not None:
            raise InputError("block_points= needs block=")
        query = self._query(X, covariates, time, exposure=exposure, trials=trials)
        with serial_blas():
            return _returned(self._ask(query, include_noise), return_std, return_cov)

    def predict_latent(
        self, X: ArrayLike, return_std: bool = False, *, covariates: ArrayLike | None = None, time: Any = None
    ) -> Any:
        """Krige the Gaussian field with its trend, before any link or transform and without the nugget.

        Parameters
        ----------
        X, return_std, covariates, time
            As for `predict`.

        Returns
        -------
        mean, std : arrays
            The second only if `return_std`.

        Examples
        --------
        >>> gp = hmle.GaussianProcess(hmle.Matern(), fixed="all", trend="zero", transform="log")
        >>> gp.fit([[0.0]], [np.e]).predict_latent([[0.0]]).round(4)
        array([1.])
        """
        query, posterior = self._query(X, covariates, time), posterior_of(self)
        with serial_blas():
            field = self._ask(query, include_noise=False)
            if not return_std:
                return posterior.shaped(field.latent_mean())
            mean, variance = field.latent()
        return posterior.shaped(mean), posterior.shaped(np.sqrt(variance))

    def predict_term(
        self, term: str, X: Any, return_std: bool = False, *, covariates: Any = None, time: Any = None
    ) -> Any:
        """One term of the formula by itself, on the scale of the Gaussian field.

        A smooth or a fixed term has a mean of 0 over the data. For ``field(a)`` it is the coefficient of a at
        each site, which includes the slope of any term ``a``.

        Parameters
        ----------
        term : str
            As the formula has it, such as ``"s(depth)"`` or ``"field(depth)"``.
        X, return_std, time
            As for `predict`.
        covariates : DataFrame, optional
            It needs only the term's own columns, and for a field none.

        Returns
        -------
        mean, std : arrays
            The second only if `return_std`.

        Examples
        --------
        >>> x = np.linspace(0, 1, 50)
        >>> gp = hmle.GaussianProcess(formula="s(a)", fixed={"variance": 0, "nugget": 1e-4})
        >>> gp = gp.fit(x[:, None], np.sin(2 * np.pi * x), covariates={"a": x})
        >>> gp.predict_term("s(a)", [[0.0]], covariates={"a": [0.25]}).round(1)
        array([1.])
        """
        model = schema_of(self)
        posterior, label = model.posterior, terms.find_term(model.posterior, term)
        sites = read_sites(model, X)
        points = posterior.data.frame.points(np.hstack([sites, read_times(model, time, len(sites))]))
        columns = read_term_covariates(model, label, covariates, len(sites))
        with serial_blas():
            mean, variance = map(posterior.shaped, terms.term_at(posterior, label, points, columns))
        return (mean, np.sqrt(variance)) if return_std else mean

    def predict_exceedance(
        self,
        X: ArrayLike,
        threshold: ArrayLike,
        *,
        include_noise: bool = False,
        covariates: ArrayLike | None = None,
        time: Any = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> np.ndarray:
        """The probability that what `predict` describes lies above a threshold.

        Parameters
        ----------
        X, include_noise, covariates, time, exposure, trials
            As for `predict`.
        threshold : float or array
            In the units of the values; anything that broadcasts to the shape of the means.

        Returns
        -------
        array
            Of the shape of the means.

        Examples
        --------
        >>> import hmle
        >>> gp = hmle.GaussianProcess(hmle.Matern(), fixed="all", trend="zero").fit([[0.0]], [0.0])
        >>> gp.predict_exceedance([[1.0]], 0.0)
        array([0.5])
        """
        query = self._query(X, covariates, time, exposure=exposure, trials=trials)
        thresholds = self._like_means(threshold, len(query.points), "threshold")
        with serial_blas():
            return self._ask(query, include_noise).exceedance(thresholds)

    def predict_log_density(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        covariates: ArrayLike | None = None,
        time: Any = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> np.ndarray:
        """The log density, or the log probability, of each new observation. Its mean is the log score.

        Parameters
        ----------
        X, y, covariates, time, exposure, trials, censored
            As for `fit`.

        Returns
        -------
        array
            Of the shape of y; higher is better.

        Examples
        --------
        >>> gp = hmle.GaussianProcess(hmle.Matern(nu=0.5), fixed="all", trend="zero").fit([[0.0]], [2.0])
        >>> gp.predict_log_density([[1.0]], [2 / np.e]).round(3)  # −½ ln(2π(1 − 1/e²))
        array([-0.846])
        """
        query = self._query(X, covariates, time, exposure=exposure, trials=trials)
        values = self._like_means(y, len(query.points), "y")
        sides = read_censoring(censored, self.variables_, ~np.isnan(values), RowNames())
        with serial_blas():
            new = self._ask(query, include_noise=True)
            return new.log_density(values, np.zeros(values.shape) if sides is None else sides)

    def _like_means(self, values: ArrayLike, count: int, name: str) -> np.ndarray:
        shape = self._shape_of_means(count)
        array = as_finite(values, name, gaps=bool(self.variables_))
        try:
            return np.array(np.broadcast_to(array, shape))
        except ValueError:
            raise InputError(f"{name} has shape {array.shape}, but the predictions have {shape}") from None

    def predict_average(
        self,
        regions: Any,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        covariates: Any = None,
        time: Any = None,
        include_noise: bool = False,
    ) -> Any:
        """Krige the field's average over each of some regions; after a transform, that of the values.

        Parameters
        ----------
        regions : sequence, GeoSeries or GeoDataFrame
            Each is an array of sites, which count equally, or a shapely polygon, which gets enough points to
            leave an error of 2% of the standard deviation.
        return_std, return_cov : bool
            Add the standard deviations, or the covariance matrix of the averages.
        covariates : dict, array or DataFrame, optional
            By name: a raster, one value, or one for each region. Or a table with a row for each site of
            each region in turn; or with a row for each region, which after a transform or a link is right
            only where they do not vary.
        time : number, date or array, optional
            If the model has times: one for all the regions, or one for each.
        include_noise : bool
            After a transform, give the average of the values, which the nugget raises: by exp(nugget/2)
            under a log. The nugget adds nothing to any other average.

        Returns
        -------
        mean, std or cov
            As for `predict`, with a region in place of each site.

        Examples
        --------
        >>> import hmle
        >>> gp = hmle.GaussianProcess(hmle.Matern(nu=0.5), fixed="all", trend="zero").fit([[0.0]], [2.0])
        >>> gp.predict_average([[[0.0], [1.0]]]).round(4)  # (2 + 2/e) / 2
        array([1.3679])
        """
        _check_returns(return_std, return_cov)
        averages = self._averages(*self._regions(regions, covariates, time), include_noise)
        with serial_blas():
            return _returned(averages, return_std, return_cov)

    def predict_total(
        self,
        X: Any,
        area: ArrayLike | None = None,
        by: Any = None,
        *,
        covariates: Any = None,
        time: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Add up area · E[value] over cells or polygons: a stock, a load or a population.

        The interval allows for the trend's uncertainty, and for the correlation between cells.

        Parameters
        ----------
        X : array of shape (m, d), DataFrame, GeoDataFrame or GeoSeries, or polygons
            The centres of cells, as for `predict`; or polygons, as for `predict_average`.
        area : float or array of shape (m,), optional
            By default 1 for a cell. For a polygon it is its true area, in the square of the model's unit
            of length, which on the sphere is km.
        by : array of shape (m,) or DataFrame, optional
            A label for each row, or several, such as its zone and its year.
        covariates, time
            As for `predict`, or for `predict_average`.
        level : float
            Of the interval.

        Returns
        -------
        DataFrame
            With the columns ``mean``, ``std``, ``lower`` and ``upper``. It has a row for each label, or the
            one row ``total``. Several variables add a last level to its index.

        Examples
        --------
        >>> gp = hmle.GaussianProcess(hmle.Matern(nu=0.5), fixed="all", trend="zero").fit([[0.0]], [2.0])
        >>> gp.predict_total([[0.0], [1.0]], area=10).round(2)  # 10 · (2 + 2/e)
                mean  std  lower  upper
        total  27.36  9.3   9.13  45.58
        """
        level = as_level(level)
        with serial_blas():
            if isinstance(X, Polygons) or holds_polygons(X):
                regions, columns, times = self._regions(X, covariates, time)
                groups, labels = read_labels(by, len(regions))
                given = None if area is None else read_areas(area, len(regions))
                centre = posterior_of(self)
                cells = Averages(centre, regions, columns, times, centre.responses.expected).settled_cells()
                plots = plots_of_regions(cells, cells.areas if given is None else given, groups)
            else:
                query = self._query(X, covariates, time)
                groups, labels = read_labels(by, len(query.points))
                areas = read_areas(1.0 if area is None else area, len(groups))
                plots = Plots(query.points, query.covariates, areas, groups)
            return totals_table(totals(posterior_of(self), plots, level), labels, self.variables_)

    def predict_quantiles(
        self,
        X: ArrayLike,
        q: ArrayLike,
        *,
        include_noise: bool = False,
        covariates: ArrayLike | None = None,
        time: Any = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> np.ndarray:
        """Quantiles of what `predict` describes, in the units of the values.

        Parameters
        ----------
        X, include_noise, covariates, time, exposure, trials
            As for `predict`.
        q : float or sequence of float
            Between 0 and 1; 0.5 is the median.

        Returns
        -------
        array
            Of the shape of the means, with a last axis if there are several q.

        Examples
        --------
        >>> gp = hmle.GaussianProcess(hmle.Matern(nu=0.5), fixed="all", trend="zero").fit([[0.0]], [2.0])
        >>> gp.predict_quantiles([[1.0]], [0.025, 0.975]).round(2)
        array([[-1.09,  2.56]])
        """
        levels = as_finite(q, "q")
        if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"quantiles must be numbers between 0 and 1, as in [0.05, 0.95], not {q!r}")
        query = self._query(X, covariates, time, exposure=exposure, trials=trials)
        with serial_blas():
            return self._ask(query, include_noise).quantiles(levels)

    def sample_y(
        self,
        X: ArrayLike,
        n_samples: int = 1,
        random_state: Any = 0,
        *,
        include_noise: bool = False,
        covariates: ArrayLike | None = None,
        time: Any = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> np.ndarray:
        """Draw the field at new sites, given the data.

        Parameters
        ----------
        X, include_noise, covariates, time, exposure, trials
            As for `predict`.
        n_samples : int
        random_state : int or numpy.random.Generator

        Returns
        -------
        array of shape (m, n_samples), or (m, p, n_samples) for p variables

        Examples
        --------
        >>> gp = hmle.GaussianProcess(hmle.Matern(nu=0.5), fixed="all", trend="zero").fit([[0.0]], [2.0])
        >>> gp.sample_y([[0.5], [1.0]], n_samples=10).shape
        (2, 10)
        """
        count = as_count(n_samples, "n_samples")
        query = self._query(X, covariates, time, exposure=exposure, trials=trials)
        with serial_blas():
            return self._ask(query, include_noise).sample(count, as_generator(random_state))

    def leave_one_out(self, *, gaussian: bool = False, groups: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Predict each observation, noise included, from the others.

        The covariance stays as fitted and the trend is estimated anew. With several variables, the others of
        its row stay in. Where the likelihood is approximate, so is this.

        Parameters
        ----------
        gaussian : bool
            Give the results on the scale of ``transform_.inverse(y)``; where the likelihood is approximate,
            for the field behind each value.
        groups : array of shape (n,), optional
            A label for each row, such as its station, hole or cruise. Each group is left out whole.

        Returns
        -------
        mean, std : arrays of the shape of y

        Examples
        --------
        >>> data = hmle.datasets.make_design("G13", n=200)
        >>> gp = hmle.GaussianProcess(fixed={"nu": 1.5}).fit(data.X, data.y)
        >>> mean, std = gp.leave_one_out()
        >>> round(float(np.std((data.y - mean) / std)), 1)
        1.0
        """
        leave_out = self_checks.left_out_latent if gaussian else self_checks.left_out_values
        posterior = posterior_of(self)
        numbers = None if groups is None else read_labels(groups, len(self.y_train_), "groups")[0]
        if groups is None and self_checks.shared_sites(posterior) > _SHARED_SITES:
            warn(
                "Many rows share their site with others, so leaving out single rows flatters the model. "
                "For its error at a new site, leave out whole sites with groups=."
            )
        with serial_blas():
            return mixed_spreads(posterior.weights, (leave_out(one, numbers) for one in posterior.members))

    def profile_likelihood(self, name: str, values: ArrayLike | None = None) -> Profile:
        """Refit with one parameter held at each of some values.

        Parameters
        ----------
        name : str
            As in ``standard_errors_``.
        values : sequence of float, optional
            By default 9, within 3 standard errors of the estimate.

        Returns
        -------
        values, log_likelihood : arrays
            As a named tuple.

        Examples
        --------
        >>> data = hmle.datasets.make_design("G13", n=200)
        >>> gp = hmle.GaussianProcess(fixed={"nu": 1.5}).fit(data.X, data.y)
        >>> bool(gp.profile_likelihood("nugget", [0.1, 0.5]).log_likelihood.max() < gp.log_likelihood_)
        True
        """
        with serial_blas():
            profiler = posterior_of(self).profiler(name, self.get_params())
            usual = sorted({profiler.place(deviations) for deviations in np.linspace(-3, 3, 9)})
            grid = as_finite(usual if values is None else values, "values").ravel()
            return Profile(grid, np.array([profiler.log_likelihood(value) for value in grid.tolist()]))

    def confidence_intervals(
        self, level: float = 0.95, *, method: str = "wald"
    ) -> dict[str, tuple[float, float]]:
        """Intervals for the estimated parameters; after ``method="bayes"``, credible ones.

        Parameters
        ----------
        level : float
        method : {"wald", "profile"}
            From the standard errors, or by inverting the likelihood-ratio test, at several refits for each.
            Those of the matrices of several variables always come from their standard errors.

        Returns
        -------
        dict of str to (float, float)

        Examples
        --------
        >>> data = hmle.datasets.make_design("G13", n=200)
        >>> gp = hmle.GaussianProcess(fixed={"nu": 1.5}).fit(data.X, data.y)
        >>> low, high = gp.confidence_intervals(0.9)["variance"]
        """
        posterior, level = posterior_of(self), as_level(level)
        report, parameters = posterior.report, posterior.parameters
        if method not in ("wald", "profile"):
            raise InputError(f"method must be 'wald' or 'profile', not {method!r}")
        if posterior.fit.ensemble:
            if method == "profile":
                raise InputError("a fit by method='bayes' has credible intervals, which need no profiles")
            return facts.credible_intervals(posterior.fit.ensemble, level)
        intervals = {
            name: parameters.declared(name).interval(report.estimates[name], error, level)
            for name, error in report.standard_errors.items()
        }
        if method == "profile":
            with serial_blas():
                for name in intervals.keys() & posterior.problem.profiled_names():
                    intervals[name] = posterior.profiler(name, self.get_params()).interval(level)
        return intervals

    def variogram(
        self, bins: int = 20, *, max_distance: float | None = None, max_lag: float | None = None
    ) -> Any:
        """The variogram of the residuals from the trend, on the Gaussian scale, beside the model's.

        The semivariance of a bin is half the mean squared difference of the pairs in it.

        Parameters
        ----------
        bins : int
        max_distance : float, optional
            Where the equal bins end; by default at a third of the data's diagonal.
        max_lag : float, optional
            With times, the bins repeat for five time lags from 0 to about this.

        Returns
        -------
        distance, semivariance, count, model : arrays
            As a named tuple. With p variables, the last three have the shape (bins, p, p), with the
            cross-variograms off the diagonal. With times, a last field ``lag`` holds each bin's time lag.

        Examples
        --------
        >>> data = hmle.datasets.make_design("G13", n=200)
        >>> gp = hmle.GaussianProcess(fixed={"nu": 1.5}).fit(data.X, data.y)
        >>> gp.variogram(bins=5).semivariance.shape
        (5,)
        """
        posterior, count = posterior_of(self), as_count(bins, "bins")
        data = posterior.data
        reach = data.extent / 3 if max_distance is None else as_positive(max_distance, "max_distance")
        if max_lag is not None and not data.timed:
            raise InputError("max_lag= needs a model with times")
        last_lag = None if max_lag is None else as_positive(max_lag, "max_lag")
        return self_checks.residual_variogram(posterior, np.linspace(0, reach, count + 1), last_lag)

    def local_variance(self, X: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The variance of the field, and the nugget, at some sites.

        Parameters
        ----------
        X : array of shape (m, d), DataFrame, GeoDataFrame or GeoSeries

        Returns
        -------
        field, nugget : arrays of shape (m,), or (m, p) for p variables
            On the Gaussian scale. Without `varying`, they are the same everywhere.

        Examples
        --------
        >>> gp = hmle.GaussianProcess(hmle.Matern(nu=0.5), fixed="all", trend="zero").fit([[0.0]], [2.0])
        >>> gp.local_variance([[3.0]])
        (array([1.]), array([0.]))
        """
        posterior = posterior_of(self)
        sites = X.sites if isinstance(X, ModelSites) else read_sites(schema_of(self), X)
        with serial_blas():
            return posterior.local_variance(posterior.data.frame.places(sites))

    def to_dict(self) -> dict[str, Any]:
        """The fit as plain values. With nested structures, the length and ν on top are the first's.

        Returns
        -------
        dict
            What ``hmle fit --json`` prints: estimates, standard errors, criteria, warnings and notes.

        Examples
        --------
        >>> gp = hmle.GaussianProcess(hmle.Matern(nu=0.5), fixed="all", trend="zero").fit([[0.0]], [2.0])
        >>> round(gp.to_dict()["practical_range"], 3)  # ln 20
        2.996
        """
        return facts.facts(schema_of(self))

    def summary(self) -> str:
        """The estimates with their standard errors, and anything that needs a second look.

        Returns
        -------
        str

        Examples
        --------
        >>> data = hmle.datasets.make_design("G13", n=200)
        >>> gp = hmle.GaussianProcess(fixed={"nu": 1.5}).fit(data.X, data.y)
        >>> "practical_range" in gp.summary()
        True
        """
        posterior = posterior_of(self)
        return format_summary(posterior.parameters, posterior.report, self.to_dict())

    def save(self, path: PathLike) -> None:
        """Write the fitted model and its data to a file that `hmle.load` reads.

        Parameters
        ----------
        path : path
            The file appears whole or not at all.

        Examples
        --------
        >>> gp = hmle.GaussianProcess(hmle.Matern(nu=0.5), fixed="all", trend="zero").fit([[0.0]], [2.0])
        >>> gp.save("model.hmle")
        """
        features = {name: getattr(self, name, None) for name in FEATURES}
        write_model(path, Saved(posterior_of(self), self._schema, features, self.metadata_))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"client": None}


def posterior_of(gp: Process) -> Posterior:
    """What a fitted model predicts with, on the solver that its options now name."""
    if not hasattr(gp, "_posterior"):
        raise gp._not_fitted("this GaussianProcess is not fitted yet; call fit first")
    gp._posterior.use(gp.get_params())
    return gp._posterior


def schema_of(gp: Process) -> ModelSchema:
    """What a fitted model knows of its columns and its place."""
    if not isinstance(gp, Process):
        raise InputError("gp must be a GaussianProcess that is fitted; call fit first")
    return ModelSchema(posterior_of(gp), gp._schema, gp.metadata_, gp)


def pose(gp: Process, given: FitArguments) -> Training:
    """What a fit to these arguments would solve, if it would not be refused. The model stays as it is."""
    with serial_blas():
        return read_training(type(gp)(**gp.get_params()), given)


def _returned(answers: Prediction | Averages | MixedMoments, return_std: bool, return_cov: bool) -> Any:
    """As scikit-learn's regressors choose their results."""
    if return_cov:
        return answers.mean_and_covariance()
    return answers.mean_and_std() if return_std else answers.mean()


def _level_index(levels: list[str]) -> pd.Index:
    """Whole numbers stay numbers."""
    are_numbers = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", level) for level in levels)
    return pd.Index(list(map(int, levels)) if are_numbers else levels, name="level")


def _check_returns(std: bool, joint: bool) -> None:
    if std and joint:
        raise InputError("ask for return_std or return_cov, not both")


Kind = TypeVar("Kind", bound=Process)


def load_as(kind: type[Kind], path: PathLike) -> Kind:
    """`hmle.load`, for a model of this class."""
    with serial_blas():
        saved = read_model(path)
    gp = kind(**saved.posterior.problem.options)
    gp._adopt(saved)
    return gp
