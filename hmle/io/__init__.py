"""Files: tables, frames and grids in, and tables and grids out."""

from importlib import import_module
from typing import Any

from hmle.io.grid_reader import read_grid
from hmle.io.grid_writer import to_xarray, write_grid
from hmle.io.selection import select_survey
from hmle.io.survey import Survey
from hmle.io.table import Table
from hmle.io.table_reader import read_table
from hmle.io.table_writer import write_table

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


def __getattr__(name: str) -> Any:
    if name == "predict_grid":  # it kriges, so it lives above this package
        return import_module("hmle.maps.dataset").predict_grid
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
