"""Writing a table, in the format that its name asks for."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmle.errors import HmleError, InputError
from hmle.geometry.crs import as_wkt, crs_metric
from hmle.io import formats
from hmle.io.coordinates import read_sites, site_columns
from hmle.io.formats.base import Arrays, Format, Rows
from hmle.io.frames import as_table
from hmle.io.points import geometry_column
from hmle.io.table import Table
from hmle.names import GEOGRAPHIC, is_label, is_north_first, is_pair
from hmle.runtime.files import PathLike, atomic_path

_CODE = re.compile(r"\s*(0\d+|\d{16,})\s*")  # digits that a number would not keep


def check_table_output(path: PathLike, rows: int = 0) -> Format:
    """Refuse an unknown format, one whose library is missing, or one too small."""
    return formats.for_output(path, "table", (rows,))


def write_table(
    path: PathLike, columns: Mapping[str, ArrayLike], *, coords: Sequence[str] | None = None, crs: Any = None
) -> None:
    """Write a table whole, or not at all, in the format that the path's ending names.

    In delimited text, a cell that a spreadsheet would run as a formula gets a leading apostrophe.

    Parameters
    ----------
    path : path
        .csv, .tsv or .txt (each also .gz), .xlsx, .parquet or .npy; or a vector file: .gpkg, .shp, .geojson,
        .fgb or .geoparquet.
    columns : mapping of str to array, DataFrame or GeoDataFrame
        Of equal lengths. NaN is written as an empty cell, and dates stay dates.
    coords : sequence of str, optional
        The columns that place the points of a vector file; found from their names by default.
    crs : str or pyproj.CRS, optional
        Their coordinate system, such as "EPSG:32633". With one, Parquet is written as GeoParquet.

    Examples
    --------
    >>> write_table("sites.gpkg", {"x": [5e5], "y": [4e6], "zinc": [7.5]}, crs="EPSG:32633")
    """
    if not (isinstance(columns, Mapping | pd.DataFrame) and len(columns.keys())):
        raise InputError("a table needs one or more flat columns of one length")
    arrays = {str(name): plain_cells(columns[name]) for name in columns}
    if len(shapes := {array.shape for array in arrays.values()}) != 1 or len(shape := shapes.pop()) != 1:
        raise InputError("a table needs one or more flat columns of one length")
    form, rows = check_table_output(path, shape[0]), Rows(arrays)
    has_shapes = hasattr(columns, "crs") and hasattr(columns, "geom_type")
    if form.placed or coords or crs is not None or has_shapes or Path(path).suffix == ".geoparquet":
        table = as_table(columns if has_shapes else arrays, "the table")
        names = site_columns(table, coords)
        names = (*names[1::-1], *names[2:]) if is_north_first(names) else names
        rows = placed_rows(table, carried_columns(table, None), names, read_sites(table, names), crs)
    write_rows(path, rows)


def placed_rows(table: Table, columns: Arrays, coords: Sequence[str], points: np.ndarray, crs: Any) -> Rows:
    """Columns with the points that a vector file gives them. `coords` are the table's own, x first."""
    own = set(coords) <= set(table.points)
    crs = as_wkt(crs) or (table.crs if own else None)
    implied = (*table._derived, geometry_column(table) or "") if own else ()
    if crs:
        crs_metric(crs, points)
    return Rows(
        columns, points if points.shape[1] > 1 else None, crs, implied, is_pair(coords[:2], GEOGRAPHIC)
    )


def write_rows(path: PathLike, rows: Rows) -> None:
    """Write plain columns, and their points where the format has any."""
    form = check_table_output(path, len(next(iter(rows.columns.values()))))
    if form.placed and rows.degrees and not rows.crs:
        rows = rows._replace(crs=as_wkt("EPSG:4326"))
    assert form.write_table is not None
    with whole_file(path, form) as temporary:
        form.write_table(temporary, rows)


@contextmanager
def whole_file(path: PathLike, form: Format) -> Iterator[Path]:
    """`atomic_path` for a format, whose library has errors of its own for a full disk."""
    with atomic_path(path, form.companions) as temporary:
        try:
            yield temporary
        except (HmleError, MemoryError, Warning):
            raise
        except Exception as error:
            cause = getattr(error, "strerror", None) or error.__cause__ or error
            raise InputError(f"cannot write {path}: {cause}".replace(str(temporary), str(path))) from error


def plain_cells(cells: Any) -> np.ndarray:
    """A column as a NumPy array that loses nothing: neither a time zone, nor a whole number beside a gap."""
    dtype = getattr(cells, "dtype", None)
    if isinstance(dtype, pd.api.extensions.ExtensionDtype):
        cells = pd.Series(cells)
        if isinstance(dtype, pd.PeriodDtype):
            return cells.dt.to_timestamp().to_numpy()
        if dtype.kind not in "fiub" or cells.hasnans:
            return np.where(cells.isna(), np.array(None), cells.astype(object))
    try:
        array = np.ma.filled(cells.astype(float), np.nan) if np.ma.is_masked(cells) else np.asarray(cells)
    except ValueError as error:
        raise InputError("a table needs one or more flat columns of one length") from error
    coarse = array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in set("YMWhm")
    return array.astype("M8[s]") if coarse else array


def carried_columns(table: Table, path: PathLike | None) -> Arrays:
    """A table's columns, to be written again to this path; None stands for delimited text.

    Delimited text keeps each cell's spelling, but for decimal commas. Typed formats get numbers where
    nothing is lost by that.
    """
    typed = path is not None and check_table_output(path).typed
    columns = {name: plain_cells(cells) for name, cells in table.columns.items()}
    for name in table.numeric_columns if table._from_file else ():
        text = [cell for cell in columns[name] if isinstance(cell, str)]
        wanted = typed or any("," in cell for cell in text)
        if text and wanted and not is_label(name) and not any(map(_CODE.fullmatch, text)):
            with suppress(InputError):
                columns[name] = table.parse(name)
    return columns
