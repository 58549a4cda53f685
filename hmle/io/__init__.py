"""Files: tables of points in, tables and grids out."""

from hmle.io.columns import Survey, select_survey
from hmle.io.grid_reader import read_grid
from hmle.io.grid_writer import to_xarray, write_grid
from hmle.io.maps import predict_grid
from hmle.io.table import Table
from hmle.io.table_writer import write_table
from hmle.io.tables import read_table

__all__ = [
    "Survey",
    "Table",
    "predict_grid",
    "read_grid",
    "read_table",
    "select_survey",
    "to_xarray",
    "write_grid",
    "write_table",
]
