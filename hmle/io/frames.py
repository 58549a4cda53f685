"""Frames and arrays as tables, so that they take the same way as files."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hmle.errors import InputError
from hmle.io.dates import has_time_type
from hmle.io.points import with_geometry_column, with_shapes
from hmle.io.table import Table


def as_frame(data: Any, source: str) -> pd.DataFrame | None:
    """Anything with columns of their own types as a DataFrame; None for a plain array."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame()
    if hasattr(data, "columns") and hasattr(data, "to_pandas"):  # Polars and Arrow
        return data.to_pandas()
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"{source} must have columns of one length: {error}") from error
    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(data).to_frame()
    return None


def as_table(data: Any, source: str) -> Table:
    """A table, a frame, or an array of one or two dimensions as a `Table`.

    Columns without names are called by their numbers from 0.
    """
    if isinstance(data, Table):
        return data
    if (frame := as_frame(data, source)) is None:
        return _from_array(data, source)
    named = all(isinstance(name, str) for name in frame.columns)
    names = list(map(str, frame.columns if named else range(frame.shape[1])))
    if len(set(names)) < len(names):
        raise InputError(f"{source} has two columns called {max(names, key=names.count)}")
    columns = {name: _cells(column) for name, (_, column) in zip(names, frame.items(), strict=True)}
    table = Table(source, columns, frame.index, named, _row_word=row_word(frame.index), _from_file=False)
    shapes = [name for name, cells in columns.items() if cells.dtype.name == "geometry"]
    if not shapes:
        return with_geometry_column(table)
    active = getattr(frame, "active_geometry_name", None)
    geometry = columns[active if active in shapes else shapes[0]]
    for name in shapes:
        del columns[name]
    return with_shapes(table, np.asarray(geometry), geometry.crs)


def row_word(index: pd.Index) -> str:
    """What a frame's rows are called. Those that `select_survey` took from a file keep their lines."""
    return index.name if index.name in ("line", "feature", "cell") else "row"


def _cells(column: pd.Series) -> Any:
    cells = column.array
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    if isinstance(cells, pd.Categorical) or column.dtype.name == "geometry":
        return cells
    if isinstance(column.dtype, pd.ArrowDtype):
        return _cells(cells.__arrow_array__().to_pandas())
    if has_time_type(cells):
        return cells
    return column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "fiub" else column.to_numpy(object)


def _from_array(data: Any, source: str) -> Table:
    try:
        array = np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else np.asarray(data)
        if array.dtype.kind in "SU":
            array = np.asarray(data, object) if array.dtype.kind == "U" else array.astype(str).astype(object)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} must be a rectangular array or a frame: {error}") from error
    if array.ndim not in (1, 2):
        raise InputError(f"{source} must be a frame, or an array with a row for each site, not {array.shape}")
    columns = {str(k): cells for k, cells in enumerate([array] if array.ndim == 1 else array.T)}
    table = Table(source, columns, np.arange(len(array)), False, _row_word="row", _from_file=False)
    return with_geometry_column(table) if array.dtype == object else table
