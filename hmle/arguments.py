"""From the arguments of `fit` and `predict`, be they arrays, frames or geometries, to a model's numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from hmle.errors import InputError, InputTypeError, warn
from hmle.geometry.crs import crs_metric, crs_radius, crs_unit
from hmle.geometry.metric import EARTH_RADIUS
from hmle.inference.observations import Sample
from hmle.io.coordinates import declared_coordinates
from hmle.io.frames import as_frame, as_table, row_word
from hmle.io.schema import Schema, Variable, column_numbers, encode, match_covariates, read_variables
from hmle.io.table import Table
from hmle.models.observation import MODELS, ObservationModel
from hmle.models.transforms import TRANSFORMS
from hmle.names import GEOGRAPHIC, is_pair
from hmle.placement import coordinate_names, covariate_names, into_model_crs
from hmle.validation import (
    RowNames,
    as_finite,
    as_noise,
    as_sites,
    as_table_of_values,
    as_values,
    variable_names,
)


class ModelSites(NamedTuple):
    """An X that is in the model's own order, units and system. All its covariates come beside it."""

    sites: np.ndarray
    whole: bool = True  # False for a part of a map, which may well lie far from the data


class Training(NamedTuple):
    """The arguments of a fit."""

    sample: Sample
    schema: Schema
    rows: RowNames
    geometry: dict[str, Any]  # the metric and radius that a coordinate system sets


def read_training(
    gp: Any, X: Any, y: Any, covariates: Any, noise: Any, time: Any, sides: Mapping[str, Any]
) -> Training:
    """Check the arguments of `fit`, and record on `gp` what scikit-learn wants to know of X."""
    if y is None:
        raise InputError("GaussianProcess requires y to be passed, but the target y is None")
    options, table = gp.get_params(), _table_of_sites(X, True)
    columns, has_geometry = list(table.columns), bool(table.points or table._shapes)
    names = columns if table.has_header else None
    chosen = column_numbers(options["covariate_columns"], names, len(columns))
    clock = column_numbers(options["time_column"], names, len(columns), "time_column")
    if len(clock) + (time is not None) > 1:
        raise InputError("give one time for each row: as time=, or as one time_column")
    if has_geometry:
        axes, places = declared_coordinates(table), []
        gp.n_features_in_ = len(axes) + len(chosen) + len(clock)
    else:
        _check_features(gp, X, True)
        places = _in_model_order(
            [k for k in range(len(columns)) if k not in chosen + clock], table, options["metric"]
        )
        axes = tuple(columns[k] for k in places)
    extra = _table_of_covariates(covariates, len(table))
    if extra.points or extra._shapes:
        raise InputError("covariates holds a geometry; pass only the columns that enter the trend")
    sources = [*((table, columns[k]) for k in chosen), *((extra, name) for name in extra.columns)]
    variables = read_variables(sources, has_constant(options["trend"], options["transform"]))
    coordinates = tuple(Variable.of_coordinate(table, name) for name in axes)
    schema = Schema(coordinates, variables, tuple(places), tuple(chosen))
    sites, geometry = as_sites(encode(coordinates, table, axes)), {}
    if table.crs:
        geometry = _geometry(table.crs, sites, options)
        schema = replace(schema, crs=table.crs, crs_unit=crs_unit(table.crs))
    terms = [one.encode(*source) for one, source in zip(variables, sources, strict=True)]
    p = _count_variables(y, options["covariance"])
    schema, known = replace(schema, values=variable_names(y, p)), as_noise(noise, len(sites), p)
    values = as_table_of_values(y, len(sites), p).copy()
    if not p:
        column_or_1d(as_finite(y, "y"), warn=True)
    matrix, times = np.hstack([sites[:, :0], *terms]), None
    if clock or time is not None:
        source = (table, columns[clock[0]]) if clock else _time_source(time, len(sites))
        schema = replace(schema, time=Variable.of_coordinate(*source), time_column=next(iter(clock), None))
        times = _read_time(schema, *source)
    index = next((data.index for data in (X, y) if isinstance(data, pd.DataFrame | pd.Series)), None)
    rows, model = (
        RowNames() if index is None else RowNames(row_word(index), index),
        MODELS[options["likelihood"]],
    )
    side = read_side(model, sides, len(sites), rows)
    side = np.full(len(sites), model.usual_side) if side is None else side
    side = side if side.any() else None  # Gaussian values, none of them censored
    sample = Sample(
        sites,
        values,
        matrix,
        None if known is None else known.copy(),
        schema.terms,
        schema.values,
        times,
        side,
    )
    return Training(sample, schema, rows, geometry)


def read_side(
    model: type[ObservationModel], given: Mapping[str, Any], n: int, rows: RowNames | None = None
) -> np.ndarray | None:
    """The exposure, the trials or the censoring of n rows, whichever the model takes; one stands for all."""
    for name, value in given.items():
        if value is not None and name != model.side:
            takers = " or ".join(repr(one.name) for one in MODELS.values() if one.side == name)
            raise InputError(f"{name}= needs likelihood={takers}, but this model's is {model.name!r}")
    if (value := given.get(model.side)) is None:
        return None
    if np.asarray(value).dtype == bool and model.side == "censored":
        raise InputError(
            "censored must say which way: -1 where a value is at most y, +1 where it is at least y, else 0"
        )
    side = as_finite(value, model.side)
    side = as_values(np.full(n, side) if side.ndim == 0 else side, n, model.side).copy()
    model.check_side(side, rows or RowNames())
    return side


def _count_variables(y: Any, covariance: Any) -> int:
    """The number of columns of values; 0 for a plain variable."""
    shape = np.shape(y if hasattr(y, "shape") else np.asarray(y, object))
    return getattr(covariance, "n_variables", 0) or (shape[1] if len(shape) == 2 and shape[1] > 1 else 0)


def has_constant(trend: str, transform: str | None) -> bool:
    """Whether the model has a level of its own. A transform with a scale has a location too."""
    return trend != "zero" or bool(transform and TRANSFORMS[transform].scale)


def read_targets(gp: Any, X: Any, covariates: Any, time: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sites of a prediction, their covariates, and a column of any times, as the fit had them."""
    schema: Schema = gp._schema
    if _is_empty(X):
        X = ModelSites(np.empty((0, len(schema.coordinates))))
    elif schema.time_column is not None and time is not None and not schema.covariate_columns:
        X = X if isinstance(X, ModelSites) else ModelSites(read_sites(gp, X))
    if isinstance(X, ModelSites):
        return X.sites, read_covariates(gp, covariates, len(X.sites)), read_times(gp, time, len(X.sites))
    table, count = _table_of_sites(X, False), len(schema.covariate_columns)
    if schema.time and schema.time_column is not None and time is None:
        column = table.find(schema.time.name) if schema.time.name and table.has_header else None
        if (
            column is None
            and len(table.columns) == gp.n_features_in_
            and not (schema.time.name and table.has_header)
        ):
            column = list(table.columns)[schema.time_column]
        times = read_times(gp, None, 1) if column is None else _read_time(schema, table, column)[:, None]
    else:
        times = read_times(gp, time, len(table))
    axes, chosen = _find_columns(gp, schema, X, table)
    sites, inside = _model_sites(gp, table, axes), encode(schema.covariates[:count], table, chosen)
    return sites, np.hstack([inside, read_covariates(gp, covariates, len(sites), count)]), times


def read_times(gp: Any, time: Any, n: int) -> np.ndarray:
    """A column with the times of n sites; no column if the model has no time."""
    schema: Schema = gp._schema
    if schema.time is None and time is not None:
        raise InputError("the model was fitted without times, so it cannot predict at time=")
    if schema.time is None or not n:
        return np.empty((n, int(schema.time is not None)))
    if time is None:
        own = (
            ""
            if schema.time_column is None
            else f", or the column {schema.time.name or schema.time_column} of X"
        )
        raise InputError(f"the model was fitted with times, so a prediction needs time={own}")
    return _read_time(schema, *_time_source(time, n))[:, None]


def _time_source(time: Any, n: int) -> tuple[Table, str]:
    table = as_table(
        pd.Series([time]).repeat(n).reset_index(drop=True) if np.ndim(time) == 0 else time, "time"
    )
    if len(table) != n or len(table.columns) != 1:
        raise InputError(
            f"time must be one value, or one for each of the {n} sites, but has shape {np.shape(time)}"
        )
    return table, next(iter(table.columns))


def _read_time(schema: Schema, table: Table, column: str) -> np.ndarray:
    assert schema.time
    return schema.time.encode(table, column)[:, 0]


def read_sites(gp: Any, X: Any) -> np.ndarray:
    """Sites that come without any columns of covariates."""
    if _is_empty(X):
        return np.empty((0, len(gp._schema.coordinates)))
    table, names = _table_of_sites(X, False), coordinate_names(gp)
    if table.points:
        return _model_sites(gp, table, declared_coordinates(table, names))
    if table.has_header and all(map(table.find, names)):
        return _model_sites(gp, table, list(map(table.resolve, names)))
    if (places := gp._schema.coordinate_columns) and len(table.columns) == gp.n_features_in_ > len(names):
        return _model_sites(gp, table, [list(table.columns)[k] for k in places])
    if len(table.columns) != len(names):
        raise InputError(
            f"the sites have {len(table.columns)} columns, but the model has {len(names)} coordinates"
        )
    return _model_sites(gp, table, _by_name(gp, names, table) or list(table.columns))


def read_covariates(gp: Any, covariates: Any, n: int, first: int = 0) -> np.ndarray:
    """The model's covariates from the `first` on, for n sites."""
    wanted = gp._schema.covariates[first:]
    if not n:
        return np.empty((0, sum(len(one.terms(0)) for one in wanted)))
    extra = _table_of_covariates(covariates, n)
    return encode(wanted, extra, _covariate_columns(extra, covariate_names(gp)[first:]))


def _is_empty(X: Any) -> bool:
    return len(X) == 0 if isinstance(X, list | tuple) else isinstance(X, np.ndarray) and X.shape[:1] == (0,)


def _model_sites(gp: Any, table: Table, axes: Sequence[str]) -> np.ndarray:
    sites = into_model_crs(gp, encode(gp._schema.coordinates, table, axes), table.crs)
    if (lost := np.flatnonzero(np.isnan(sites).any(axis=1))).size:
        raise InputError(f"{table.place(lost[0])}: the site has no place in the model's coordinate system")
    return sites


def _table_of_sites(X: Any, fitting: bool) -> Table:
    frame = None if issparse(X) else as_frame(X, "X")
    if frame is None and not np.ma.isMA(X) and not _is_geometry(X):
        try:
            X = check_array(X, dtype=None, ensure_all_finite=False, ensure_min_samples=int(fitting))
        except (ValueError, TypeError) as error:
            raise InputTypeError(f"X cannot be used as a table of sites, of shape (n, d). {error}") from error
    table = as_table(X if frame is None else frame, "X")
    if fitting and not len(table):
        raise InputError("X holds no sites")
    return table


def _is_geometry(X: Any) -> bool:
    return isinstance(X, list | np.ndarray) and np.iterable(X) and hasattr(next(iter(X), None), "geom_type")


def _check_features(gp: Any, X: Any, fitting: bool) -> None:
    frame = as_frame(X, "X")
    try:
        validate_data(gp, X if frame is None else frame, reset=fitting, skip_check_array=True)
    except (ValueError, TypeError) as error:
        raise InputError(f"X cannot be used as a table of sites. {error}") from error


def _table_of_covariates(covariates: Any, n: int) -> Table:
    table = as_table(np.empty((n, 0)) if covariates is None else covariates, "covariates")
    if len(table) != n:
        raise InputError(f"covariates has {len(table)} rows, but there are {n} sites")
    return table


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


def _find_columns(gp: Any, schema: Schema, X: Any, table: Table) -> tuple[Sequence[str], Sequence[str]]:
    """The columns of X with the coordinates, and those with covariates."""
    columns, inside = list(table.columns), schema.covariates[: len(schema.covariate_columns)]
    names = coordinate_names(gp)
    if table.points or table._shapes:
        axes = list(declared_coordinates(table, names))
    elif table.has_header and not hasattr(gp, "feature_names_in_") and (named := _by_name(gp, names, table)):
        axes = named
    else:
        _check_features(gp, X, False)
        d = len(names)
        places = schema.coordinate_columns or range(d)
        chosen = schema.covariate_columns if schema.coordinate_columns else range(d, len(columns))
        if not table.has_header and list(places) != sorted(places):
            warn(f"X has no column names, so it was read in the order of the fit: {', '.join(names[::-1])}.")
        return [columns[k] for k in places], [columns[k] for k in chosen]
    return axes, match_covariates(table, [one.name or "(unnamed)" for one in inside])


def _by_name(gp: Any, names: list[str], table: Table) -> list[str]:
    """For a model that was fitted to an array or a file, where a frame's names leave no doubt."""
    columns = list(table.columns)
    if "coords" in gp.metadata_ and all(map(table.find, names)):
        return list(map(table.resolve, names))
    swapped = is_pair(columns[::-1], GEOGRAPHIC) and (gp.metric_ == "sphere" or is_pair(names, GEOGRAPHIC))
    return columns[::-1] if swapped else []


def _covariate_columns(table: Table, names: Sequence[str]) -> list[str]:
    columns = list(table.columns)
    if table.has_header and columns and names and all(names):
        if len(columns) > 1 or len(names) > 1 or table.find(names[0]):
            return match_covariates(table, names)
        warn(f"The column {columns[0]} was taken for the covariate {names[0]}.")
    if len(columns) != len(names):
        raise InputError(
            f"the model was fitted with {len(names)} covariates, but {len(columns)} are given here: "
            "pass covariates= with the same columns as at the fit"
        )
    return columns
