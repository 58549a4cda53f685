"""Parquet, and GeoParquet where there is a geometry."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hmle.errors import require
from hmle.geometry.crs import as_crs
from hmle.io.formats.base import Format, Request, Rows, make_table, starts_with
from hmle.io.points import with_coordinates, with_shapes
from hmle.io.source import Source
from hmle.io.table import Table

_BYTES_PER_CELL = 24


def _read(source: Source, _: Request) -> Table:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(source.read()))
    rows = file.metadata.num_rows
    source.reserve(_BYTES_PER_CELL * rows * file.metadata.num_columns, f"the {rows:,} rows")
    content = file.read()
    geo = json.loads((content.schema.metadata or {}).get(b"geo", "{}"))
    kept = [k for k, name in enumerate(content.column_names) if name not in geo.get("columns", ())]
    names = ["" if (name := content.column_names[k]).startswith("__index_level_") else name for k in kept]
    table = make_table(source, names, [_cells(content.column(k)) for k in kept], rows=rows)
    if not geo:
        return table
    shapes, about = content[geo["primary_column"]], geo["columns"][geo["primary_column"]]
    crs = about.get("crs", "OGC:CRS84")
    if about["encoding"] == "point":
        axes = [axis.to_numpy() for axis in shapes.flatten()] + [np.full(rows, np.nan)]
        return with_coordinates(table, np.column_stack(axes[:3]), crs)
    return with_shapes(table, require("shapely", "gis").from_wkb(shapes.to_numpy()), crs)


def _cells(column: Any) -> Any:
    if str(column.type).startswith("dictionary"):
        return pd.Categorical(column.to_pandas())
    cells = column.to_numpy()
    # NumPy would round whole numbers with gaps to floats, and drop time zones.
    rounded = column.null_count and "int" in str(column.type)
    if (
        cells.dtype.kind not in "fiubM"
        or rounded
        or getattr(column.type, "tz", None)
        or "date" in str(column.type)
    ):
        return np.fromiter(column.to_pylist(), object, len(column))
    return cells


def _write(path: Path, rows: Rows) -> None:
    import pyarrow
    import pyarrow.parquet

    def convert(cells: np.ndarray) -> Any:
        try:
            return pyarrow.array(cells, from_pandas=True)
        except (pyarrow.ArrowException, OverflowError):  # a spreadsheet column may mix numbers and text
            return pyarrow.array([None if cell is None else str(cell) for cell in cells])

    columns, metadata = rows.columns, None
    placed = rows.points is not None and (rows.crs or rows.implied or path.suffix == ".geoparquet")
    if placed or rows.shapes is not None:
        columns = {name: cells for name, cells in columns.items() if name not in rows.implied}
        columns["geometry"], kinds = rows.geometry()
        about = {"encoding": "WKB", "geometry_types": kinds}
        about["crs"] = rows.crs and as_crs(rows.crs).to_json_dict()  # type: ignore[assignment]
        geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": about}}
        metadata = {"geo": json.dumps(geo)}
    table = pyarrow.table({name: convert(cells) for name, cells in columns.items()}, metadata=metadata)
    pyarrow.parquet.write_table(table, path)


FORMAT = Format(
    "a Parquet file",
    starts_with(b"PAR1"),
    (".parquet", ".geoparquet"),
    _read,
    write_table=_write,
    extra="parquet",
    read_needs=("pyarrow.parquet",),
    write_needs=("pyarrow.parquet",),
)
