"""From a table to a survey: its sites, values and covariates."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmle.errors import InputError
from hmle.geometry.crs import sphere_crs
from hmle.geometry.metric import EARTH_RADIUS
from hmle.io import coordinates, long_tables, repeats
from hmle.io.censoring import NO_COLUMN, Marks, Values, check_limits, read_values, refuse_censored
from hmle.io.columns import complete_rows, east_first, locate, read_covariates
from hmle.io.frames import as_table
from hmle.io.points import in_crs
from hmle.io.survey import Survey
from hmle.io.table import Table, columns_named, take_rows
from hmle.io.times import row_times
from hmle.io.value_column import find_value
from hmle.io.wide_tables import stack_dates


class Roles(NamedTuple):
    """What each of the columns in use is for."""

    axes: tuple[str, ...]
    values: list[str]
    noises: list[str]
    covariates: list[str]
    categorical: list[str]
    time: list[str]
    efforts: dict[str, str]
    variables: list[str]  # the column that names them in a long table, if any

    @property
    def beside_values(self) -> list[str]:
        """The columns that hold no values."""
        return [
            *self.axes,
            *self.noises,
            *self.covariates,
            *self.time,
            *self.efforts.values(),
            *self.variables,
        ]


def select_survey(
    table: Any,
    *,
    coords: Sequence[str] | None = None,
    value: str | Sequence[str] | None = None,
    covariates: Sequence[str] = (),
    noise: str | Sequence[str] | None = None,
    metric: str | None = None,
    categorical: Sequence[str] = (),
    covariate_grids: Mapping[str, Any] | None = None,
    crs: Any = None,
    time: str | Sequence[str] | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    censoring: bool = False,
    censor_below: float | None = None,
    qualifier: str | Sequence[str] | None = None,
    limit: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    variables_from: str | None = None,
) -> Survey:
    """Take the sites and values from a table. Rows with a missing value are dropped, with a warning.

    Parameters
    ----------
    table : Table, DataFrame or GeoDataFrame
    coords : sequence of str, optional
        One to three columns, by name or by number from 1. By default a geometry's points, x/y,
        easting/northing or lon/lat.
    value : str or sequence of str, optional
        By default the only other column of numbers. With several, a row needs only one of them. Columns that
        are named as dates are one value at those times.
    covariates : sequence of str
        Columns of numbers, dates or text. Text is taken as categories.
    noise : str or sequence of str, optional
        The column with each observation's known variance; one for each value.
    metric : {"euclidean", "sphere"}, optional
        By default the sphere for longitude and latitude.
    categorical : sequence of str
        Covariates whose numbers are only labels.
    covariate_grids : dict, optional
        More covariates by name: each a raster's path, a `Grid` or a DataArray, sampled at the sites.
    crs : str or pyproj.CRS, optional
        The coordinates' system. A geometry in another one is transformed to it.
    time : str or sequence of str, optional
        The column of times: numbers or dates. Several are joined: a date, a clock and a zone, or a year, a
        month, a day and so on.
    exposure, trials : str, optional
        The column with the effort behind each count, or the trials behind each number of successes.
    censoring : bool
        Take values such as "<0.5" and ">100", and those that a qualifier marks, as censored, and do not
        refuse them.
    censor_below : float, optional
        Also take every value at or below this limit as censored there, and so too a bare "ND".
    qualifier : str or sequence of str, optional
        For each value, the column whose "<", "U" or "Not Detected" marks it as censored, or "none". By
        default it is found from the names.
    limit : str or sequence of str, optional
        For each value, the column with the limits of those rows, or "none". Likewise found by default.
    where : dict, optional
        Use only the rows that have these labels, as in ``{"parameter": "no2"}``. A list allows several.
    variables_from : str, optional
        The column of a long table whose labels become several variables.

    Returns
    -------
    Survey

    Examples
    --------
    >>> select_survey({"Lat": [51.0, 51.2], "Lon": [5.7, 5.8], "zinc": [640, 257]}).describe()
    '2 rows; coordinates Lon, Lat; value zinc; metric sphere'
    """
    table, grids = in_crs(as_table(table, "the table"), None if coords else crs), dict(covariate_grids or {})
    if not len(table):
        raise InputError(f"{table.source} has no rows of data")
    if metric not in (None, "euclidean", "sphere"):
        raise InputError(f"metric must be 'euclidean' or 'sphere', not {metric!r}")
    chosen = long_tables.chosen_rows(table, where) if where else None
    table = table if chosen is None else take_rows(table, chosen)
    wide = None if value or (time and _has_columns(table, time)) else stack_dates(table)
    if wide:
        table, value, time = wide.table, wide.value, time or wide.time

    def resolved(names: Sequence[str]) -> list[str]:
        return [n if n in grids else table.resolve(n) for n in ([names] if isinstance(names, str) else names)]

    roles = Roles(
        axes=(),
        values=columns_named(table, value),
        noises=columns_named(table, noise),
        covariates=list(dict.fromkeys([*resolved(covariates), *grids, *resolved(categorical)])),
        categorical=resolved(categorical),
        time=columns_named(table, time),
        efforts={
            key: table.resolve(name) for key, name in (("exposure", exposure), ("trials", trials)) if name
        },
        variables=[table.resolve(variables_from)] if variables_from else [],
    )
    roles = roles._replace(axes=_axes(table, roles, coords))
    X, metric, crs = locate(table, roles.axes, metric, crs)
    long_tables.check_one_parameter(table, X, _groups(table, roles), roles.values or _free(table, roles))
    roles = roles._replace(values=roles.values or [find_value(table, _free(table, roles), roles.axes)])
    _check_roles(table, roles)
    marks = _marks(table, roles, qualifier, limit, censor_below)
    read = [read_values(table, name, own, roles.beside_values) for name, own in marks.items()]
    for name, values in zip(roles.values, read, strict=True):
        if not (censoring or qualifier or limit or censor_below is not None):
            refuse_censored(table, name, values)
        _check_values(table, roles, name, values)
    globe = sphere_crs(EARTH_RADIUS) if metric == "sphere" else None
    points = east_first(X, roles.axes)
    times = [row_times(table, roles.time)] if roles.time else []
    columns = read_covariates(table, roles.covariates, roles.categorical, grids, points, crs or globe, *times)
    use = repeats.Use(roles.axes, roles.time, roles.covariates, roles.variables, metric)
    used = {*roles.beside_values, *roles.values, *(name for own in read for name in own.qualifiers)}
    unused = [name for name in table.columns if name not in used]
    if not (repeats.warn_of_unused(table, use, unused, [*X.T, *times], read[0].y) or coords or times):
        repeats.warn_of_unused_axis(table, use, unused)
    survey = _complete(table, roles, X, read, columns, times, metric)
    survey.crs, survey.stacked = crs, wide.table if wide else None
    labels = [table.categories(name)[survey.rows] for name in roles.variables]
    if chosen is not None and not wide:
        survey = survey.changed(rows=chosen[survey.rows])
    return _spread(survey, labels[0]) if labels else survey


def _has_columns(table: Table, names: str | Sequence[str]) -> bool:
    try:
        return bool(columns_named(table, names))
    except InputError:
        return False


def _free(table: Table, roles: Roles) -> list[str]:
    """The measurements that have no use yet."""
    taken = (*roles.values, *roles.beside_values)
    return [name for name in coordinates.usable_columns(table) if name not in taken]


def _groups(table: Table, roles: Roles) -> list[str]:
    """The columns by whose labels the model tells rows apart."""
    covariates = [name for name in roles.covariates if name in table.columns]
    labelled = [name for name in covariates if name in roles.categorical or table.kind(name) == "category"]
    return [*roles.variables, *labelled]


def _axes(table: Table, roles: Roles, coords: Sequence[str] | None) -> tuple[str, ...]:
    if coords:
        return coordinates.given_coordinates(table, coords)
    value = next(iter(roles.values), None)
    return coordinates.find_coordinates(table, _free(table, roles), value, roles.beside_values)


def _check_roles(table: Table, roles: Roles) -> None:
    values, noises = roles.values, roles.noises
    if noises and len(noises) != len(values):
        raise InputError(f"noise= needs a column for each of {', '.join(values)}, but names {len(noises)}")
    if roles.variables and len(values) > 1:
        raise InputError(
            "variables_from= takes its variables from one column of values, but value= names several"
        )
    for value in values:
        if values.count(value) > 1:
            raise InputError(f"value= names the column {value} twice")
        if value in (*roles.axes, *roles.covariates, *roles.time, *noises, *roles.variables):
            raise InputError(
                f"the column {value} cannot be both the value and a coordinate, covariate or noise"
            )
        if table.kind(value) == "date":
            raise InputError(f"the column {value} holds dates, which can be a coordinate but not the value")
    if both := set(roles.time) & set(roles.axes):
        raise InputError(f"the column {both.pop()} cannot be both the time and a coordinate")


def _marks(table: Table, roles: Roles, qualifier: Any, limit: Any, below: float | None) -> dict[str, Marks]:
    qualifiers = _one_for_each(table, roles.values, qualifier, "qualifier")
    limits = _one_for_each(table, roles.values, limit, "limit")
    return {name: Marks(qualifiers[k], limits[k], below) for k, name in enumerate(roles.values)}


def _one_for_each(table: Table, values: Sequence[str], given: Any, option: str) -> list[Any]:
    if not given or given == NO_COLUMN:
        return [given] * len(values)
    if isinstance(given, str):
        given = [given] if given in table.columns else [name.strip() for name in given.split(",")]
    if len(given) != len(values):
        raise InputError(f"{option}= needs a column, or none, for each of {', '.join(values)}")
    return [name if name == NO_COLUMN else table.resolve(name) for name in given]


def _check_values(table: Table, roles: Roles, name: str, values: Values) -> None:
    check_limits(table, name, values, ", or give one for all with censor_below=")
    long_tables.check_one_unit(table, name, values, _groups(table, roles))


def _complete(
    table: Table,
    roles: Roles,
    X: np.ndarray,
    read: Sequence[Values],
    covariates: Mapping[str, Any],
    times: Sequence[Any],
    metric: str,
) -> Survey:
    """The survey of the rows that lack nothing."""
    y, noise, censored = _value_arrays(table, roles, read)
    sides = {key: table.numbers(name) for key, name in roles.efforts.items()}
    needed = [*X.T, *times, *sides.values(), *covariates.values(), *map(table.categories, roles.variables)]
    needed.append(y if y.ndim == 1 else np.where(np.isnan(y).all(axis=1), np.nan, 0))
    needed += [] if noise is None else [noise.reshape(len(y), -1).sum(axis=1)]
    rows = complete_rows(table, needed, "were dropped")
    if not rows.size:
        wanted = ", ".join((*roles.axes, *roles.values, *roles.covariates))
        raise InputError(f"no row of {table.source} has numbers in all of {wanted}")
    kept = rows if len(rows) < len(table) else slice(None)
    frame = pd.DataFrame({name: cells[kept] for name, cells in covariates.items()})
    survey = Survey(
        X=X[kept],
        y=y[kept],
        covariates=None
        if not covariates
        else frame.to_numpy()
        if (frame.dtypes == "float64").all()
        else frame,
        noise=None if noise is None else noise[kept],
        metric=metric,
        coords=roles.axes,
        value=roles.values[0] if y.ndim == 1 else tuple(roles.values),
        covariate_names=tuple(roles.covariates),
        rows=rows,
    )
    survey.time = pd.Series(times[0][kept], name=",".join(roles.time)) if times else None
    sides |= {"censored": censored} if censored[kept].any() else {}
    survey.sides = {name: column[kept] for name, column in sides.items()}
    survey._censored_by = tuple(name for own in read for name in (*own.qualifiers, own.limit) if name)
    return survey


def _value_arrays(
    table: Table, roles: Roles, read: Sequence[Values]
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The values, their known noise, which a value that was not measured needs none of, and their sides."""
    noises = [table.numbers(name) for name in roles.noises]
    if len(read) == 1:
        return read[0].y, next(iter(noises), None), read[0].sides
    y, sides = np.column_stack([own.y for own in read]), np.column_stack([own.sides for own in read])
    return y, np.where(np.isnan(y), 0, np.column_stack(noises)) if noises else None, sides


def _spread(survey: Survey, labels: pd.Categorical) -> Survey:
    """A long survey with a column for each label, and a row for the values that were taken together."""
    labels = labels.remove_unused_categories()
    if len(labels.categories) == 1:
        return survey
    keys = [*survey.X.T, *(cells for _, cells in pd.DataFrame(survey.covariates).items())]
    keys += [] if survey.time is None else [survey.time]
    keys += [cells for name, cells in survey.sides.items() if name != "censored"]
    rows = long_tables.side_by_side(labels.codes.astype(int), keys)

    def columns(cells: np.ndarray, gap: float) -> np.ndarray:
        return np.where(rows >= 0, cells[rows], gap)

    is_first = np.zeros(len(survey.y), bool)
    is_first[np.where(rows < 0, len(survey.y), rows).min(axis=1)] = True
    joined = survey.subset(is_first)
    noise = None if survey.noise is None else columns(survey.noise, 0)
    joined = joined.changed(y=columns(survey.y, np.nan), noise=noise, value=tuple(labels.categories))
    if "censored" in survey.sides:
        joined.sides = {**joined.sides, "censored": columns(survey.sides["censored"], 0)}
    joined.value_rows = columns(survey.rows, -1)
    return joined
