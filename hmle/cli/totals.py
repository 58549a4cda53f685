"""``hmle predict --total``: over polygons, a grid or a table of cells, and by label and by time."""

import argparse
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hmle.cli import results, targets
from hmle.cli.zones import Zones
from hmle.errors import InputError
from hmle.front.regions import true_areas
from hmle.front.targets import ModelSites
from hmle.io.numerals import parse_number
from hmle.maps.axes import grid_sites
from hmle.maps.cells import check_cells, open_cells
from hmle.process import schema_of
from hmle.runtime.progress import progress, show_progress

if TYPE_CHECKING:
    from hmle.io import Table
    from hmle.process import Process


def write_totals(gp: "Process", args: argparse.Namespace) -> None:
    """A row for each label and each of several times."""
    if targets.is_grid(args):
        found = _on_grid(gp, args)
    elif args.times and len(args.times) > 1:
        found = _series_on_rows(gp, args)
    else:
        found = _on_rows(gp, args)
    labels = [name for name in found.index.names if name]
    table = found.reset_index(labels) if labels else found
    results.write_columns({name: column.to_numpy() for name, column in table.items()}, args.output)


def _time_name(gp: "Process") -> str:
    time = schema_of(gp).columns.time
    return time.name if time and time.name else "time"


def _series_on_rows(gp: "Process", args: argparse.Namespace) -> pd.DataFrame:
    """The rows are matched anew at each time, as their covariates may come from rasters with times."""
    first, *later = (argparse.Namespace(**vars(args) | {"times": [time]}) for time in args.times)
    totals = [_on_rows(gp, first)]
    with progress("Totals", len(later)) as advance, show_progress(False):  # the notices would repeat
        for one in later:
            totals.append(_on_rows(gp, one))
            advance()
    return pd.concat(totals, keys=args.times, names=[_time_name(gp)])


def _on_rows(gp: "Process", args: argparse.Namespace) -> pd.DataFrame:
    if args.zones:
        zones = Zones(gp, args)
        table, rows = zones.table, np.arange(len(zones.table))
        by = _labels(table, rows, args.by) if args.by else pd.Series(table.lines, name=table._row_word)
        return zones.total(_areas(table, rows, args.area), by, args.level)
    if args.area is None:
        raise InputError("--total over a table needs --area: a column, or one number for every row")
    sites = targets.model_table(gp, args)
    areas, by = _areas(sites.table, sites.rows, args.area), _labels(sites.table, sites.rows, args.by)
    return gp.predict_total(
        ModelSites(sites.X), areas, by, covariates=sites.covariates, time=sites.time, level=args.level
    )


def _areas(table: "Table", rows: np.ndarray, given: str | None) -> Any:
    if given is None:
        return None
    number = parse_number(given, ".")
    return table.numbers(table.resolve(given))[rows] if number is None else number


def _labels(table: "Table", rows: np.ndarray, names: list[str]) -> pd.DataFrame | None:
    columns = {name: table.categories(name)[rows] for name in map(table.resolve, names)}
    return pd.DataFrame(columns) if columns else None


def _on_grid(gp: "Process", args: argparse.Namespace) -> pd.DataFrame:
    canvas = targets.model_canvas(gp, args, layers=2)
    check_cells(gp, canvas)
    cells = open_cells(gp, canvas)
    cells.warn_of_gaps()
    if unknown := [name for name in args.by if name not in canvas.grids]:
        raise InputError(
            f"on a grid, --by names a covariate's raster, and {unknown[0]} is none; or give --zones"
        )
    by = cells.covariates[args.by] if args.by else pd.DataFrame(index=range(len(cells.sites)))
    if canvas.times is not None and len(canvas.times) > 1:
        by.insert(0, _time_name(gp), np.asarray(cells.time))
    return gp.predict_total(
        ModelSites(cells.sites),
        _cell_areas(gp, canvas, args.area)[np.nonzero(cells.kept)[1]],
        by if len(by.columns) else None,
        covariates=cells.covariates,
        time=cells.time,
        level=args.level,
    )


def _cell_areas(gp: "Process", canvas: Any, given: str | None) -> np.ndarray:
    """Their true ones, unless a number is given."""
    places = grid_sites(canvas.axes)
    if given is not None:
        if (number := parse_number(given, ".")) is None:
            raise InputError(f"on a grid, --area must be a number, not {given!r}")
        return np.full(len(places), number)
    if min(map(len, canvas.axes.values())) < 2:
        raise InputError("a grid with one cell along an axis does not tell its size; give --area")
    size = np.prod([abs(axis[1] - axis[0]) for axis in canvas.axes.values()])
    return size * true_areas(schema_of(gp), canvas.crs, places)
