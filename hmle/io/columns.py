"""Which columns are the coordinates, and which the values."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmle.errors import HmleWarning, InputError
from hmle.io.names import GEOGRAPHIC, PLANE, PROJECTED, is_label, role
from hmle.io.table import Table


class Survey(NamedTuple):
    """The complete rows of a table, as arrays, with the names of the columns that they came from."""

    X: np.ndarray
    y: np.ndarray
    covariates: np.ndarray | None
    noise: np.ndarray | None
    metric: str
    coords: tuple[str, ...]
    value: str
    covariate_names: tuple[str, ...]
    rows: np.ndarray  # the positions of these rows in the table

    def describe(self) -> str:
        """Which columns and metric are used."""
        parts = [f"coordinates {', '.join(self.coords)}", f"value {self.value}"]
        if self.covariate_names:
            parts.append(f"covariates {', '.join(self.covariate_names)}")
        return f"{len(self.y):,} rows; {'; '.join(parts)}; metric {self.metric}"


def select_survey(
    table: Table,
    *,
    coords: Sequence[str] | None = None,
    value: str | None = None,
    covariates: Sequence[str] = (),
    noise: str | None = None,
    metric: str | None = None,
) -> Survey:
    """Take the sites and values from a table. Rows with a missing value are dropped, with a warning.

    Parameters
    ----------
    table : Table
    coords : sequence of str, optional
        One to three columns, by name or by number from 1. By default x/y, easting/northing or lon/lat.
    value : str, optional
        By default the only other column of numbers.
    covariates : sequence of str
    noise : str, optional
        The column with each observation's known variance.
    metric : {"euclidean", "sphere"}, optional
        By default the sphere for longitude and latitude.
    """
    if not len(table):
        raise InputError(f"{table.source} has no rows of data")
    extras = [table.resolve(name) for name in (*covariates, *([noise] if noise else ()))]
    value = table.resolve(value) if value else None
    free = [name for name in table.numeric_columns if name not in (value, *extras) and not is_label(name)]
    axes = _given(table, coords) if coords else _find_coordinates(table, free, value)
    value = value or _find_value(table, [name for name in free if name not in axes])
    if value in (*axes, *extras):
        raise InputError(f"the column {value} cannot be both the value and a coordinate, covariate or noise")
    metric = metric or default_metric(axes)
    X = read_sites(table, axes, metric)
    others = np.column_stack([table.numbers(name) for name in (value, *extras)])
    rows = complete_rows(table, np.column_stack([X, others]), "were dropped")
    if not rows.size:
        raise InputError(
            f"no row of {table.source} has numbers in all of {', '.join((*axes, value, *extras))}"
        )
    count = len(covariates)
    return Survey(
        X[rows],
        others[rows, 0],
        others[rows, 1 : 1 + count] if count else None,
        others[rows, -1] if noise else None,
        metric,
        axes,
        value,
        tuple(extras[:count]),
        rows,
    )


def default_metric(coords: Sequence[str]) -> str:
    """The sphere for columns named as longitude and latitude."""
    return "sphere" if _is_geographic(coords) else "euclidean"


def site_columns(table: Table, coords: Sequence[str] | None = None) -> tuple[str, ...]:
    """The coordinates of a table that need hold no values."""
    if coords:
        return _given(table, coords)
    numeric = [name for name in table.numeric_columns if not is_label(name)]
    if found := _named_pair(table, list(table.columns)) or (tuple(numeric) if len(numeric) <= 2 else ()):
        return found
    raise InputError(f"cannot tell the coordinates among {', '.join(table.columns)}; name them with --coords")


def match_coordinates(
    table: Table, fitted: Sequence[str], coords: Sequence[str] | None = None
) -> tuple[str, ...]:
    """The columns of a second table that stand for the coordinates named `fitted` in a first one."""
    if coords:
        found = _given(table, coords)
        if len(found) != len(fitted):
            raise InputError(f"--coords names {len(found)} columns, but {len(fitted)} are needed")
        return found
    numeric = [name for name in table.numeric_columns if not is_label(name)]
    matches = [table.find(name) or _by_role(table, role(name)) for name in fitted]
    if all(matches) and (table.has_header or len(numeric) != len(fitted)):
        return tuple(filter(None, matches))
    pair = _named_pair(table, list(table.columns))
    nameless = all(re.fullmatch(r"column\d+", name) for name in fitted)
    roles = PLANE if nameless and len(fitted) == 2 else tuple(map(role, fitted))
    # Degrees never stand in for planar coordinates.
    if pair and not _is_geographic(pair) and {roles, roles[::-1]} & {PLANE, PROJECTED}:
        return pair if roles in (PLANE, PROJECTED) else pair[::-1]
    if (not table.has_header or (nameless and not pair)) and len(numeric) - len(fitted) in (0, 1):
        return tuple(numeric[: len(fitted)])
    raise InputError(
        f"{table.source} has no columns for the coordinates {', '.join(fitted)}; its columns are "
        f"{', '.join(table.columns)}. Name them with --coords"
    )


def read_sites(table: Table, coords: Sequence[str], metric: str = "euclidean") -> np.ndarray:
    """The coordinates, of shape (n, d), with NaN where one is missing."""
    X = np.column_stack([table.numbers(name) for name in coords])
    if metric == "sphere" and len(coords) == 2:
        for name, degrees, kind, limit in zip(coords, X.T, ("longitude", "latitude"), (360, 90), strict=True):
            if (outside := np.flatnonzero(np.abs(degrees) > limit)).size:
                raise InputError(
                    f"{table.source}, line {table.lines[outside[0]]}: the {kind} {degrees[outside[0]]:g} in "
                    f"column {name} is beyond ±{limit}. Are the columns swapped, or not in degrees "
                    "(--metric euclidean)?"
                )
    return X


def complete_rows(table: Table, numbers: np.ndarray, fate: str) -> np.ndarray:
    """The positions of the rows without NaN. A warning counts the others, and tells their fate."""
    gaps = np.isnan(numbers).any(axis=1)
    if gaps.any():
        warnings.warn(
            f"{table.source}: {gaps.sum():,} of {len(table):,} rows have a missing value and {fate} "
            f"(the first on line {table.lines[gaps.argmax()]}).",
            HmleWarning,
            stacklevel=3,
        )
    return np.flatnonzero(~gaps)


def _is_geographic(names: Sequence[str]) -> bool:
    return tuple(map(role, names)) == GEOGRAPHIC


def _given(table: Table, coords: Sequence[str]) -> tuple[str, ...]:
    names = tuple(table.resolve(name) for name in coords)
    if not 1 <= len(names) <= 3:
        raise InputError(f"--coords names {len(names)} columns, but the limit is 3 dimensions")
    if len(set(names)) < len(names):
        raise InputError(f"--coords names a column twice: {', '.join(names)}")
    return names[::-1] if _is_geographic(names[::-1]) else names


def _by_role(table: Table, wanted: str | None, among: Sequence[str] | None = None) -> str | None:
    found = [name for name in (table.columns if among is None else among) if wanted and role(name) == wanted]
    if len(found) > 1:
        raise InputError(
            f"{table.source}: {' and '.join(found)} could each be {wanted}; choose with --coords"
        )
    return found[0] if found else None


def _named_pair(table: Table, among: Sequence[str]) -> tuple[str, ...] | None:
    roles = set(map(role, among))
    for pair in (PLANE, PROJECTED, GEOGRAPHIC):
        if roles.issuperset(pair):
            return tuple(filter(None, (_by_role(table, wanted, among) for wanted in pair)))
    return None


def _find_coordinates(table: Table, free: list[str], value: str | None) -> tuple[str, ...]:
    pair = _named_pair(table, [name for name in table.columns if name != value])
    # With nothing else beside them, x and y are a position on a line and its value.
    if pair and (value or tuple(map(role, table.columns)) != PLANE):
        height = _by_role(table, "z", free)
        if height and not _is_geographic(pair):
            if _by_role(table, "value"):
                return (*pair, height)
            if value:
                message = (
                    f"{table.source}: {height} is not used; for 3-D add --coords {','.join((*pair, height))}"
                )
                warnings.warn(message, HmleWarning, stacklevel=3)
        return pair
    spare = [name for name in free if role(name) != "value"]
    if not value and len(spare) == len(free):
        spare = spare[:-1]
    misplaced = any(role(name) in (*PROJECTED, *GEOGRAPHIC, "x") for name in free if name not in spare)
    if 1 <= len(spare) <= 2 and not misplaced:
        if len(spare) == 1 and not value:
            message = f"{table.source} has two columns of numbers, so its sites lie on a line, {spare[0]}."
            warnings.warn(message, HmleWarning, stacklevel=3)
        return tuple(spare)
    advice = "Name them with --coords and --value"
    if len(free) > 20:
        advice += "; if the file is a grid, use `hmle whittle`"
    elif len(table.columns) == 1:
        advice = "A table needs coordinates and a value; if it has them, set --delimiter"
    raise InputError(
        f"cannot tell the coordinates and the value in {table.source} from its columns "
        f"({', '.join(list(table.columns)[:20])}). {advice}"
    )


def _find_value(table: Table, free: list[str]) -> str:
    second_pair = _named_pair(table, free) or ()
    candidates = [name for name in free if name not in second_pair]
    candidates = [name for name in candidates if role(name) == "value"] or candidates
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise InputError(
            f"{table.source} has no column of numbers beside the coordinates; its columns are "
            f"{', '.join(table.columns)}. Name the values with --value"
        )
    raise InputError(
        f"{table.source}: any of {', '.join(candidates)} could be the value; choose with --value"
    )
