"""From the arguments of a prediction to the model's numbers."""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np

from hmle.errors import InputError, warn
from hmle.front.model_schema import ModelSchema
from hmle.front.tables import check_features, covariates_table, sites_table, time_source
from hmle.io.coordinates import declared_coordinates
from hmle.io.schema import Schema, encode, match_covariates
from hmle.io.table import Table
from hmle.names import GEOGRAPHIC, is_pair


class ModelSites(NamedTuple):
    """An X that is in the model's own order, units and system. All its covariates come beside it."""

    sites: np.ndarray
    whole: bool = True  # False for a part of a map, which may well lie far from the data
    crs: str | None = None  # in which they were given, with east first


def read_checked_targets(
    model: ModelSchema, X: Any, covariates: Any, time: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`read_targets`, with a warning of sites or covariates that lie far from the fit's."""
    sites, columns, times = read_targets(model, X, covariates, time)
    if not isinstance(X, ModelSites) or X.whole:
        model.check_reach(sites)
    model.check_covariates(columns)
    return sites, columns, times


def read_targets(
    model: ModelSchema, X: Any, covariates: Any, time: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sites of a prediction, their covariates, and a column of any times, as the fit had them."""
    schema = model.columns
    if _is_empty(X):
        X = ModelSites(np.empty((0, len(schema.coordinates))))
    elif schema.time_column is not None and time is not None and not schema.covariate_columns:
        X = X if isinstance(X, ModelSites) else ModelSites(read_sites(model, X))
    if isinstance(X, ModelSites):
        return (
            X.sites,
            read_covariates(model, covariates, len(X.sites)),
            read_times(model, time, len(X.sites)),
        )
    table, count = sites_table(X), len(schema.covariate_columns)
    column = _time_column(model, table) if time is None else None
    times = (
        read_times(model, time, len(table)) if column is None else _read_time(schema, table, column)[:, None]
    )
    axes, chosen = _find_columns(model, X, table)
    sites, inside = _model_sites(model, table, axes), encode(schema.covariates[:count], table, chosen)
    return sites, np.hstack([inside, read_covariates(model, covariates, len(sites), count)]), times


def given_axes(model: ModelSchema, X: Any) -> tuple[list[int], str | None]:
    """The place of each of the model's coordinates among those of X, and the system that X names."""
    if isinstance(X, ModelSites):
        return model.map_order, X.crs
    if _is_empty(X):
        return model.map_order, None
    table = sites_table(X)
    if table.points:
        return model.map_order, table.crs
    columns = list(table.columns)
    if len(columns) == len(model.columns.coordinates) < model.estimator.n_features_in_:
        return list(range(len(columns))), None
    with catch_warnings(action="ignore"):  # reading the sites has given them
        places = [columns.index(name) for name in _find_columns(model, X, table)[0]]
    return np.argsort(np.argsort(places)).tolist(), None


def _time_column(model: ModelSchema, table: Table) -> str | None:
    """That of X, if the fit had one there: by its name where both have names, and else by its place."""
    schema = model.columns
    if schema.time is None or schema.time_column is None:
        return None
    if schema.time.name and table.has_header:
        return table.find(schema.time.name)
    is_as_wide = len(table.columns) == model.estimator.n_features_in_
    return list(table.columns)[schema.time_column] if is_as_wide else None


def read_times(model: ModelSchema, time: Any, n: int) -> np.ndarray:
    """A column with the times of n sites; no column if the model has no time."""
    schema = model.columns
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
    return _read_time(schema, *time_source(time, n))[:, None]


def _read_time(schema: Schema, table: Table, column: str) -> np.ndarray:
    assert schema.time
    return schema.time.encode(table, column)[:, 0]


def read_sites(model: ModelSchema, X: Any) -> np.ndarray:
    """Sites that come without any columns of covariates."""
    if _is_empty(X):
        return np.empty((0, len(model.columns.coordinates)))
    table, names = sites_table(X), model.coordinate_names
    if table.points:
        return _model_sites(model, table, declared_coordinates(table, names))
    if table.has_header and all(map(table.find, names)):
        return _model_sites(model, table, list(map(table.resolve, names)))
    if (places := model.columns.coordinate_columns) and len(
        table.columns
    ) == model.estimator.n_features_in_ > len(names):
        return _model_sites(model, table, [list(table.columns)[k] for k in places])
    if len(table.columns) != len(names):
        raise InputError(
            f"the sites have {len(table.columns)} columns, but the model has {len(names)} coordinates"
        )
    return _model_sites(model, table, _by_name(model, names, table) or list(table.columns))


def read_covariates(model: ModelSchema, covariates: Any, n: int, first: int = 0) -> np.ndarray:
    """The model's covariates from the `first` on, for n sites."""
    wanted = model.columns.covariates[first:]
    if not n:
        return np.empty((0, sum(len(one.terms(0)) for one in wanted)))
    extra = covariates_table(covariates, n)
    # A group that is not given has one new level.
    given = [one.coding != "group" or extra.find(one.name or "") is not None for one in wanted]
    if all(given):
        return encode(wanted, extra, _covariate_columns(extra, model.covariate_names[first:]))
    rows = np.tile([float(len(one.levels)) for one in wanted], (n, 1))
    present = list(compress(wanted, given))
    rows[:, given] = encode(present, extra, match_covariates(extra, [one.name or "" for one in present]))
    return rows


def _is_empty(X: Any) -> bool:
    return len(X) == 0 if isinstance(X, list | tuple) else isinstance(X, np.ndarray) and X.shape[:1] == (0,)


def _model_sites(model: ModelSchema, table: Table, axes: Sequence[str]) -> np.ndarray:
    sites = model.into_model_crs(encode(model.columns.coordinates, table, axes), table.crs)
    if (lost := np.flatnonzero(np.isnan(sites).any(axis=1))).size:
        raise InputError(f"{table.place(lost[0])}: the site has no place in the model's coordinate system")
    return sites


def _find_columns(model: ModelSchema, X: Any, table: Table) -> tuple[Sequence[str], Sequence[str]]:
    """The columns of X with the coordinates, and those with covariates."""
    schema = model.columns
    columns, inside = list(table.columns), schema.covariates[: len(schema.covariate_columns)]
    names = model.coordinate_names
    if table.points or table._shapes:
        axes = list(declared_coordinates(table, names))
    elif (
        table.has_header
        and not hasattr(model.estimator, "feature_names_in_")
        and (named := _by_name(model, names, table))
    ):
        axes = named
    else:
        check_features(model.estimator, X)
        d = len(names)
        places = schema.coordinate_columns or range(d)
        chosen = schema.covariate_columns if schema.coordinate_columns else range(d, len(columns))
        if not table.has_header and list(places) != sorted(places):
            warn(f"X has no column names, so it was read in the order of the fit: {', '.join(names[::-1])}.")
        return [columns[k] for k in places], [columns[k] for k in chosen]
    return axes, match_covariates(table, [one.name or "(unnamed)" for one in inside])


def _by_name(model: ModelSchema, names: list[str], table: Table) -> list[str]:
    """For a model that was fitted to an array or a file, where a frame's names leave no doubt."""
    columns = list(table.columns)
    if model.is_from_file and all(map(table.find, names)):
        return list(map(table.resolve, names))
    swapped = is_pair(columns[::-1], GEOGRAPHIC) and (model.metric == "sphere" or is_pair(names, GEOGRAPHIC))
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
