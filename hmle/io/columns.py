"""From a table to a survey: its sites, values and covariates."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmle.errors import InputError, warn
from hmle.geometry.crs import as_wkt, crs_metric, crs_name, same_crs, sphere_crs
from hmle.geometry.metric import EARTH_RADIUS
from hmle.io import coordinates
from hmle.io.dates import from_days
from hmle.io.frames import as_table
from hmle.io.numerals import is_missing, is_number
from hmle.io.overlay import placed_grid, sample
from hmle.io.points import in_crs
from hmle.io.table import Table
from hmle.names import GEOGRAPHIC, is_compass_point, is_north_first, is_pair, role

_LIMIT = re.compile(r"\s*([<≤>≥])=?\s*([-+−]?[.,]?\d.*)")


class _SurveyFields(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    covariates: Any
    noise: np.ndarray | None
    metric: str
    coords: tuple[str, ...]
    value: Any
    covariate_names: tuple[str, ...]
    rows: np.ndarray


class Survey(_SurveyFields):
    """The complete rows of a table, with the names of the columns that they came from.

    Attributes
    ----------
    X, y : array
        The sites and the values; a column for each of several variables, with NaN in its gaps. Dates count
        in days since 1970.
    covariates : array, DataFrame or None
        A DataFrame if any of them holds categories or dates.
    noise : array or None
    metric : str
    coords, value, covariate_names
        The columns' names.
    rows : array of int
        The positions of these rows in the table.
    crs : str or None
        The sites' coordinate system, as well-known text.
    time : Series or None
        Numbers or dates, under their column's name.
    sides : dict
        Any ``exposure``, ``trials`` or ``censored``, as keywords of `GaussianProcess.fit`.
    """

    # Not fields, as programs unpack the nine above.
    crs: str | None = None
    time: Any = None
    sides: Mapping[str, np.ndarray] = {}

    def subset(self, rows: np.ndarray) -> "Survey":
        """Some of its rows.

        Parameters
        ----------
        rows : array of int or bool

        Returns
        -------
        Survey

        Examples
        --------
        >>> hmle.io.write_table("soil.csv", {"x": [0, 1, 2], "y": [5, 3, 4], "Zinc": [7.5, 8, 9]})
        >>> table = hmle.io.read_table("soil.csv")
        >>> hmle.io.select_survey(table).subset(np.array([0, 2])).y
        array([7.5, 9. ])
        """
        arrays = {name: getattr(self, name) for name in ("X", "y", "covariates", "noise", "rows")}
        other = self.changed(**{name: array[rows] for name, array in arrays.items() if array is not None})
        other.time = None if self.time is None else self.time[rows]
        other.sides = {name: column[rows] for name, column in self.sides.items()}
        return other

    def changed(self, **fields: Any) -> "Survey":
        """A copy with some fields changed, which keeps the system and the times.

        Parameters
        ----------
        **fields
            By name.

        Returns
        -------
        Survey

        Examples
        --------
        >>> hmle.io.write_table("soil.csv", {"x": [0, 1, 2], "y": [5, 3, 4], "Zinc": [7.5, 8, 9]})
        >>> table = hmle.io.read_table("soil.csv")
        >>> hmle.io.select_survey(table).changed(value="Zn").value
        'Zn'
        """
        other = self._replace(**fields)
        vars(other).update(vars(self))
        return other

    def describe(self) -> str:
        """Which columns and metric are used.

        Returns
        -------
        str

        Examples
        --------
        >>> hmle.io.write_table("soil.csv", {"x": [0, 1, 2], "y": [5, 3, 4], "Zinc": [7.5, 8, 9]})
        >>> table = hmle.io.read_table("soil.csv")
        >>> "Zinc" in hmle.io.select_survey(table).describe()
        True
        """
        parts = [f"coordinates {', '.join(self.coords)}", f"value {', '.join(np.ravel(self.value))}"]
        if self.covariate_names:
            parts.append(f"covariates {', '.join(self.covariate_names)}")
        if self.time is not None:
            parts.append(f"time {self.time.name}")
        if "censored" in self.sides:
            parts.append(f"{np.count_nonzero(self.sides['censored']):,} censored")
        system = f"; system {crs_name(self.crs)}" if self.crs else ""
        return f"{len(self.y):,} rows; {'; '.join(parts)}; metric {self.metric}{system}"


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
    time: str | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    censoring: bool = False,
    censor_below: float | None = None,
) -> Survey:
    """Take the sites and values from a table. Rows with a missing value are dropped, with a warning.

    Parameters
    ----------
    table : Table, DataFrame or GeoDataFrame
    coords : sequence of str, optional
        One to three columns, by name or by number from 1. By default a geometry's points, x/y,
        easting/northing or lon/lat.
    value : str or sequence of str, optional
        By default the only other column of numbers. With several, a row needs only one of them.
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
    time : str, optional
        The column of times: numbers or dates.
    exposure, trials : str, optional
        The column with the effort behind each count, or the trials behind each number of successes.
    censoring : bool
        Take values such as "<0.5" and ">100" as censored, and do not refuse them.
    censor_below : float, optional
        Also take every value at or below this limit as censored there.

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

    def resolved(names: Sequence[str]) -> list[str]:
        return [n if n in grids else table.resolve(n) for n in ([names] if isinstance(names, str) else names)]

    extras = list(dict.fromkeys([*resolved(covariates), *grids, *resolved(categorical)]))
    noises, values = (_columns_named(table, names) for names in (noise, value))
    clock = [table.resolve(time)] if time else []
    efforts = {key: table.resolve(name) for key, name in (("exposure", exposure), ("trials", trials)) if name}
    free = [
        name
        for name in coordinates.usable_columns(table)
        if name not in (*values, *noises, *extras, *clock, *efforts.values())
    ]
    axes = (
        coordinates.given_coordinates(table, coords)
        if coords
        else coordinates.find_coordinates(table, free, values[0] if values else None)
    )
    values = values or [_find_value(table, free, axes)]
    _check_values(table, values, noises, (*axes, *extras, *clock))
    if set(clock) & set(axes):
        raise InputError(f"the column {clock[0]} cannot be both the time and a coordinate")
    dated = [name for name in table.columns if table.kind(name) == "date"]
    unused = [name for name in (*free, *dated) if name not in (*axes, *values, *extras)]
    if not (clock or coordinates.warn_of_unused_time(table, axes, unused) or coords):
        coordinates.warn_of_unused_axis(table, axes, unused)
    X, metric, crs = locate(table, axes, metric, crs)
    globe = sphere_crs(EARTH_RADIUS) if metric == "sphere" else None
    columns = read_covariates(table, extras, resolved(categorical), grids, _east_first(X, axes), crs or globe)
    sides = {key: table.numbers(name) for key, name in efforts.items()}
    if len(values) > 1 and censor_below is not None:
        raise InputError("censor_below= cannot go with several variables")
    plain, flags = (
        without_limits(table, values[0])
        if len(values) == 1 and (censoring or censor_below is not None)
        else (table, None)
    )
    y, variances = _read_values(plain, values, noises)
    if flags is not None and censor_below is not None:
        flags, y = (
            np.where((y <= censor_below) & (flags < 1), -1.0, flags),
            np.where(flags < 1, np.maximum(y, censor_below), y),
        )
    sides |= {"censored": flags} if flags is not None and flags.any() else {}
    lacking = y if y.ndim == 1 else np.where(np.isnan(y).all(axis=1), np.nan, 0)
    needed = [] if variances is None else [variances.reshape(len(y), -1).sum(axis=1)]
    times = [read_times(table, name) for name in clock]
    rows = complete_rows(
        table, [*X.T, *times, *sides.values(), lacking, *columns.values(), *needed], "were dropped"
    )
    if not rows.size:
        raise InputError(
            f"no row of {table.source} has numbers in all of {', '.join((*axes, *values, *extras))}"
        )
    kept = rows if len(rows) < len(table) else slice(None)
    frame = pd.DataFrame({name: cells[kept] for name, cells in columns.items()})
    given = None if not extras else frame.to_numpy() if (frame.dtypes == "float64").all() else frame
    known, value = None if variances is None else variances[kept], values[0] if y.ndim == 1 else tuple(values)
    survey = Survey(X[kept], y[kept], given, known, metric, axes, value, tuple(extras), rows)
    survey.crs, survey.time = crs, pd.Series(times[0][kept], name=clock[0]) if clock else None
    survey.sides = {name: column[kept] for name, column in sides.items()}
    return survey


def _columns_named(table: Table, names: str | Sequence[str] | None) -> list[str]:
    """Commas separate several names, unless one column's name has them."""
    if isinstance(names, str):
        names = [names] if table.find(names) else [name.strip() for name in names.split(",") if name]
    return list(map(table.resolve, names or ()))


def _check_values(table: Table, values: list[str], noises: list[str], others: Sequence[str]) -> None:
    if noises and len(noises) != len(values):
        raise InputError(f"noise= needs a column for each of {', '.join(values)}, but names {len(noises)}")
    for value in values:
        if values.count(value) > 1:
            raise InputError(f"value= names the column {value} twice")
        if value in (*others, *noises):
            raise InputError(
                f"the column {value} cannot be both the value and a coordinate, covariate or noise"
            )
        if table.kind(value) == "date":
            raise InputError(f"the column {value} holds dates, which can be a coordinate but not the value")


def without_limits(table: Table, name: str) -> tuple[Table, np.ndarray]:
    """The table with "<0.5" as 0.5 in one column; and −1 for each such row, +1 for ">100", and else 0."""
    cells, flags = table._cells(name), np.zeros(len(table))
    if cells.dtype.kind in "fiub":
        return table, flags
    cells, codes = np.array(cells, object), set(table.missing)
    for row, cell in enumerate(cells):
        if isinstance(cell, str) and cell not in codes and (found := _LIMIT.fullmatch(cell)):
            flags[row], cells[row] = -1 if found[1] in "<≤" else 1, found[2]
    columns = table.columns.copy()
    columns[name] = cells
    return replace(table, columns=columns) if flags.any() else table, flags


def _read_values(table: Table, values: list[str], noises: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
    """The values and their known noise, which a value that was not measured needs none of."""
    if len(values) == 1:
        return table.numbers(values[0]), table.numbers(noises[0]) if noises else None
    y = np.column_stack([table.numbers(name) for name in values])
    return y, np.where(
        np.isnan(y), 0, np.column_stack([table.numbers(name) for name in noises])
    ) if noises else None


def locate(
    table: Table, coords: Sequence[str], metric: str | None, crs: Any
) -> tuple[np.ndarray, str, str | None]:
    """The sites in these columns, with their metric and system: those given, or else the table's."""
    crs, own = as_wkt(crs), table.crs if set(coords[:2]) == set(table.points[:2]) else None
    if crs and own and not same_crs(crs, own):
        raise InputError(
            f"{table.source} is in {crs_name(own)}, but crs= names {crs_name(crs)}. Leave it out"
        )
    crs, degrees = crs or own, is_pair(coords, GEOGRAPHIC)
    X = coordinates.read_sites(table, coords, metric or ("sphere" if degrees else "euclidean"))
    if crs is None:
        return X, metric or ("sphere" if degrees else "euclidean"), None
    if len(coords) < 2:
        raise InputError("a coordinate system needs two coordinates")
    if degrees:
        crs_metric(crs, X, "sphere")
    return X, crs_metric(crs, _east_first(X, coords), metric), crs


def read_covariates(
    table: Table,
    names: Sequence[str],
    categorical: Sequence[str],
    grids: Mapping[str, Any],
    points: np.ndarray,
    crs: Any,
) -> dict[str, Any]:
    """Each covariate in every row, as numbers, dates or categories: from its column, or from its raster."""
    columns: dict[str, Any] = {}
    for name in names:
        if name in grids:
            values = sample(placed_grid(grids[name], f"the grid of {name}"), points, crs)
            if len(values) and np.isnan(values).all():
                raise InputError(
                    f"the grid of {name} has no value at any site of {table.source}. Are they in one system?"
                )
            source = Table(table.source, {name: values}, table.lines)
            columns[name] = source.categories(name) if name in categorical else values
        elif name in categorical or table.kind(name) == "category":
            columns[name] = table.categories(name)
        else:
            columns[name] = read_times(table, name)
    return columns


def read_times(table: Table, name: str) -> np.ndarray:
    """A column as dates if it holds any, and else as numbers."""
    return from_days(table.numbers(name)) if table.kind(name) == "date" else table.numbers(name)


def complete_rows(table: Table, columns: Iterable[Any], fate: str) -> np.ndarray:
    """The positions of the rows without a gap. A warning counts the others, and tells their fate."""
    gaps = np.zeros(len(table), bool)
    for cells in columns:
        gaps |= pd.isna(cells)
    if gaps.any():
        warn(
            f"{table.source}: {gaps.sum():,} of {len(table):,} rows have a missing value and {fate} "
            f"(the first on {table._row_word} {table.lines[gaps.argmax()]})."
        )
    return np.flatnonzero(~gaps)


def _east_first(X: np.ndarray, coords: Sequence[str]) -> np.ndarray:
    return X[:, [1, 0, *range(2, len(coords))]] if is_north_first(coords) else X


def _find_value(table: Table, unused: list[str], coords: Sequence[str]) -> str:
    free = [name for name in unused if name not in (*coords, *table.points)]
    pairs = coordinates.other_pairs(table, free, coords)
    parts = [name for name in pairs if is_compass_point(name)]
    candidates = [name for name in free if name not in pairs] or parts
    candidates = [name for name in candidates if role(name) == "value"] or candidates
    if len(candidates) > 1:
        candidates = [
            n for n in candidates if not (coordinates.counts_rows(table, n) or _is_note(table, n))
        ] or candidates
    if len(candidates) > 1:
        raise InputError(
            f"{table.source}: any of {', '.join(candidates)} could be the value; choose with value="
        )
    if not candidates:
        raise InputError(
            f"{table.source} has no column of numbers beside the coordinates; its columns are "
            f"{', '.join(table.columns)}. Name the values with value="
        )
    if parts:
        warn(
            f"{table.source}: {candidates[0]} was taken as the value, not {' or '.join(parts)}. "
            "Choose with value=."
        )
    return candidates[0]


def _is_note(table: Table, name: str) -> bool:
    """A number or two beside a long table, of which the first was taken for a name."""
    return (
        len(table) >= 10
        and sum(not is_missing(cell) for cell in table._cells(name)[:1000]) < 3
        and is_number(name)
    )
