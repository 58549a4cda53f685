"""From the arguments of `fit` to a problem."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmle.errors import InputError, warn
from hmle.front.formula import formula_sources, formula_variables, with_design
from hmle.front.levels import check_levels
from hmle.front.row_inputs import read_censoring, read_effort
from hmle.front.tables import covariates_table, record_features, sites_table, time_source
from hmle.geometry.crs import crs_metric, crs_radius, crs_unit
from hmle.geometry.metric import EARTH_RADIUS
from hmle.inference.observations import Sample
from hmle.inference.options import check_options, check_size, observation_models
from hmle.inference.problem import Problem
from hmle.io.coordinates import declared_coordinates
from hmle.io.frames import row_word
from hmle.io.schema import Schema, Variable, column_numbers, encode, read_variables
from hmle.io.table import Table
from hmle.models.formula import parse_formula
from hmle.models.transforms import TRANSFORMS
from hmle.names import GEOGRAPHIC, is_pair
from hmle.validation import (
    RowNames,
    as_finite,
    as_noise,
    as_sites,
    as_table_of_values,
    variable_names,
)


class FitArguments(NamedTuple):
    """As `GaussianProcess.fit` takes them."""

    X: Any
    y: Any
    covariates: Any = None
    noise: Any = None
    time: Any = None
    exposure: Any = None
    trials: Any = None
    censored: Any = None


class Training(NamedTuple):
    problem: Problem
    schema: Schema
    rows: np.ndarray  # those of the arguments that the problem has


def read_training(estimator: Any, given: FitArguments) -> Training:
    """Refuse all that can be refused before a fit. scikit-learn's record of X goes on the estimator."""
    options = estimator.get_params()
    check_options(options)
    if given.y is None:
        raise InputError("GaussianProcess requires y to be passed, but the target y is None")
    table = sites_table(given.X)
    if not len(table):
        raise InputError("X holds no sites (n_samples=0)")
    schema, sample = _read_columns(estimator, table, given)
    if table.crs:
        options |= _geometry(table.crs, sample.sites, options)
        schema = replace(schema, crs=table.crs, crs_unit=crs_unit(table.crs))
    rows = _row_names(given)
    sample = _with_values(sample, given, options, rows)
    kept = subsample_rows(sample, options["subsample"])
    if len(kept) < len(sample.sites):
        sample, rows = sample.of_rows(kept), rows.among(kept)
    if options["formula"] is not None:
        constant = has_constant(options["trend"], options["transform"])
        sample = with_design(sample, parse_formula(options["formula"]), schema.covariates, options, constant)
    check_size(len(sample.sites), options)
    problem = Problem(sample, options, rows)
    check_levels(schema, problem.data)
    problem.check()
    return Training(problem, replace(schema, values=tuple(sample.variables)), kept)


def subsample_rows(sample: Sample, count: int | None) -> np.ndarray:
    """So many at random. The choice is always the same, whatever the order of the rows."""
    if count is None or count >= len(sample.sites):
        return np.arange(len(sample.sites))
    times = [] if sample.time is None else [sample.time]
    order = np.lexsort(np.column_stack([sample.covariates, sample.values, *times, sample.sites]).T)
    return np.sort(np.random.default_rng(0).permutation(order)[:count])


def _read_columns(estimator: Any, table: Table, given: FitArguments) -> tuple[Schema, Sample]:
    """All but the values."""
    options, columns = estimator.get_params(), list(table.columns)
    names = columns if table.has_header else None
    chosen = column_numbers(options["covariate_columns"], names, len(columns))
    clock = column_numbers(options["time_column"], names, len(columns), "time_column")
    if len(clock) + (given.time is not None) > 1:
        raise InputError("give one time for each row: as time=, or as one time_column")
    if table.points or table._shapes:
        axes, places = declared_coordinates(table), []
        estimator.n_features_in_ = len(axes) + len(chosen) + len(clock)
    else:
        record_features(estimator, given.X)
        others = [k for k in range(len(columns)) if k not in chosen + clock]
        places = _in_model_order(others, table, options["metric"])
        axes = tuple(columns[k] for k in places)
    extra = covariates_table(given.covariates, len(table))
    sources = [*((table, columns[k]) for k in chosen), *((extra, name) for name in extra.columns)]
    if options["formula"] is not None:
        formula = parse_formula(options["formula"])
        sources = formula_sources(formula, sources)
        chosen = [columns.index(name) for own, name in sources if own is table]
        if 0 < len(chosen) < len(sources):
            raise InputError(
                "give all the columns of a formula in one way: in covariates=, or among those of X"
            )
        variables = formula_variables(formula, sources)
    elif extra.points or extra._shapes:
        raise InputError("covariates holds a geometry; pass only the columns that enter the trend")
    else:
        variables = read_variables(sources, has_constant(options["trend"], options["transform"]))
    coordinates = tuple(Variable.of_coordinate(table, name) for name in axes)
    schema = Schema(coordinates, variables, tuple(places), tuple(chosen))
    sites = as_sites(encode(coordinates, table, axes))
    terms = [one.encode(*source) for one, source in zip(variables, sources, strict=True)]
    sample = Sample(sites, np.empty(0), np.hstack([sites[:, :0], *terms]), None, schema.terms)
    if not clock and given.time is None:
        return schema, sample
    source = (table, columns[clock[0]]) if clock else time_source(given.time, len(sites))
    time = Variable.of_time(*source)
    schema = replace(schema, time=time, time_column=next(iter(clock), None))
    return schema, sample._replace(time=time.encode(*source)[:, 0])


def _row_names(given: FitArguments) -> RowNames:
    for labelled in (given.X, given.y):
        if isinstance(labelled, pd.DataFrame | pd.Series):
            return RowNames(row_word(labelled.index), labelled.index)
    return RowNames()


def _with_values(sample: Sample, given: FitArguments, options: Mapping[str, Any], rows: RowNames) -> Sample:
    n, p = len(sample.sites), _count_variables(given.y, options["covariance"])
    variables, noise = variable_names(given.y, p), as_noise(given.noise, n, p)
    values = as_table_of_values(given.y, n, p).copy()
    if not p and (column := as_finite(given.y, "y")).ndim != 1:
        from sklearn.utils.validation import column_or_1d

        column_or_1d(column, warn=True)
    models, measured = observation_models(options["likelihood"], p), ~np.isnan(values)
    efforts = {"exposure": given.exposure, "trials": given.trials}
    return sample._replace(
        values=values,
        noise=None if noise is None else noise.copy(),
        variables=variables,
        effort=read_effort(efforts, models, variables, measured, rows),
        censored=read_censoring(given.censored, variables, measured, rows),
    )


def _count_variables(y: Any, covariance: Any) -> int:
    """The number of columns of values; 0 for a plain variable."""
    shape = np.shape(y if hasattr(y, "shape") else np.asarray(y, object))
    return getattr(covariance, "n_variables", 0) or (shape[1] if len(shape) == 2 and shape[1] > 1 else 0)


def has_constant(trend: str, transform: str | None) -> bool:
    """Whether the model has a level of its own. A transform with a scale has a location too."""
    return trend != "zero" or bool(transform and TRANSFORMS[transform].scale)


def _in_model_order(places: list[int], table: Table, metric: str) -> list[int]:
    """Longitude comes first on the sphere. On a plane the order is the user's, and maps are turned later."""
    names = [list(table.columns)[k] for k in places]
    if metric == "sphere":
        return places[::-1] if is_pair(names[::-1], GEOGRAPHIC) else places
    if is_pair(names, GEOGRAPHIC) or is_pair(names[::-1], GEOGRAPHIC):
        warn(
            f"The columns {' and '.join(names)} look like degrees, but are fitted as planar coordinates. Set "
            "metric='sphere', or pass a plain array if a plane is meant."
        )
    return places


def _geometry(crs: str, sites: np.ndarray, options: dict[str, Any]) -> dict[str, Any]:
    # "euclidean" is also the default, so it says nothing against the system.
    metric = crs_metric(crs, sites, "sphere" if options["metric"] == "sphere" else None)
    own_body = metric == "sphere" and options["radius"] == EARTH_RADIUS
    return {"metric": metric, "radius": crs_radius(crs) if own_body else options["radius"]}
