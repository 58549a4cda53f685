"""Writing a command's results: beside a table's own columns, or as a grid."""

import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from hmle.errors import warn
from hmle.runtime.progress import notify

if TYPE_CHECKING:
    from hmle.cli.targets import Sites
    from hmle.io.formats.base import Arrays, Rows, Strip


def write_beside(sites: "Sites", results: "Arrays", path: str | None, globe: str | None = None) -> None:
    """Write a table's own columns, then results for some of its rows. `globe` is that of plain degrees."""
    from hmle.io.table_writer import check_table_output, placed_rows

    columns = beside(sites.table, sites.rows, results, path)
    crs = sites.crs or (globe if path and check_table_output(path).placed else None)
    write(placed_rows(sites.table, columns, sites.coords, sites.points, crs), path)


def beside(table: Any, rows: Any, results: "Arrays", path: str | None) -> "Arrays":
    """A table's own columns, then results for some of its rows."""
    import numpy as np

    from hmle.io.table_writer import carried_columns

    columns = {}
    for name, cells in carried_columns(table, path).items():
        free = name
        # GIS formats take no note of a name's case.
        while free.lower() in map(str.lower, results) or (free != name and free in table.columns):
            free += "_input"
        if free != name:
            warn(f"The input's column {name} is written as {free}.")
        columns[free] = cells
    for name, values in results.items():
        columns[name] = np.full(len(table), np.nan)
        columns[name][rows] = values
    return columns


def write_columns(columns: "Arrays", path: str | None, coords: Sequence[str] = (), crs: Any = None) -> None:
    """Write a table to a file, or as CSV to standard output."""
    import numpy as np

    from hmle.io.formats.base import Rows
    from hmle.io.frames import as_table
    from hmle.io.table_writer import placed_rows

    if len(coords) < 2 or any(columns[name].dtype.kind != "f" for name in coords):
        return write(Rows(columns), path)
    points = np.column_stack([columns[name] for name in coords])
    write(placed_rows(as_table(columns, "the result"), columns, coords, points, crs), path)


def write(rows: "Rows", path: str | None) -> None:
    """Write rows to a file, or as CSV to standard output."""
    from hmle.io.formats.delimited import write_delimited
    from hmle.io.table_writer import write_rows

    if path is None:
        write_delimited(sys.stdout, rows.columns)
    else:
        write_rows(path, rows)
        notify(f"Wrote {len(next(iter(rows.columns.values()))):,} rows to {path}")


def write_layers(
    layers: "Arrays | Iterator[Strip]", axes: "Arrays", path: str, crs: str | None, globe: str | None = None
) -> None:
    """Write a grid, whole or from its strips.

    `globe` is the system of plain degrees, for formats that need one.
    """
    from hmle.io.grid_writer import check_grid_output, stream_grid, write_grid
    from hmle.maps.axes import grid_shape

    shape = grid_shape(axes)
    crs = crs or (globe if check_grid_output(path, shape).placed else None)
    if isinstance(layers, dict):
        write_grid(path, layers, axes, crs=crs)
    else:
        stream_grid(path, layers, axes, crs)
    notify(f"Wrote a grid of {'x'.join(map(str, shape[::-1]))} cells to {path}")
