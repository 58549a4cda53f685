"""The columns of a table as a model needs them: sites in their system, covariates, and complete rows."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hmle.errors import InputError, warn
from hmle.geometry.crs import as_wkt, crs_metric, crs_name, same_crs
from hmle.io import coordinates
from hmle.io.rasters import as_raster
from hmle.io.schema import has_levels
from hmle.io.table import Table
from hmle.io.times import read_times
from hmle.names import GEOGRAPHIC, is_north_first, is_pair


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
    return X, crs_metric(crs, east_first(X, coords), metric), crs


def read_covariates(
    table: Table,
    names: Sequence[str],
    categorical: Sequence[str],
    grids: Mapping[str, Any],
    points: np.ndarray,
    crs: Any,
    times: Any = None,
) -> dict[str, Any]:
    """Each covariate in every row, as numbers, dates or categories: from its column, or from its raster."""
    columns: dict[str, Any] = {}
    for name in names:
        if name in grids:
            values = as_raster(grids[name], f"the grid of {name}", missing=table.missing).at(
                points, crs, times
            )
            if len(values) and np.isnan(values).all():
                raise InputError(
                    f"the grid of {name} has no value at any site of {table.source}. Are they in one system?"
                )
            source = Table(table.source, {name: values}, table.lines)
            columns[name] = source.categories(name) if name in categorical else values
        elif name in categorical or has_levels(table, name):
            columns[name] = table.categories(name)
        else:
            columns[name] = read_times(table, name)
    return columns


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


def east_first(X: np.ndarray, coords: Sequence[str]) -> np.ndarray:
    """Sites with their coordinates in a map's order."""
    return X[:, [1, 0, *range(2, len(coords))]] if is_north_first(coords) else X
