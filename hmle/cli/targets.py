"""Where `predict` and `simulate` work: a table of sites, or a grid."""

import argparse
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from hmle.cli.options import memory_limit, names, numbers
from hmle.cli.site_columns import table_covariates, warn_of_unused_values
from hmle.cli.surveys import add_covariate_grid, add_table_options, grid_files, load_grids, load_table
from hmle.errors import InputError
from hmle.runtime.progress import notify

if TYPE_CHECKING:
    import numpy as np

    from hmle.io import Table
    from hmle.maps.axes import Canvas
    from hmle.process import Process


class Sites(NamedTuple):
    """A table of sites, and those of its rows that can have a result."""

    table: "Table"
    rows: "np.ndarray"
    X: "np.ndarray"  # of those rows, in the model's order and system
    covariates: Any
    coords: Sequence[str]  # x first, as are
    points: "np.ndarray"  # every row's coordinates
    crs: str | None
    time: Any = None
    rasters: Mapping[str, Any] = {}  # from which some of the covariates came


def _shape(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[1-9]\d*([x×,][1-9]\d*)*", text.lower()):
        raise argparse.ArgumentTypeError(f"{text!r} must be the cells along each axis, as in 500x400")
    return tuple(map(int, re.findall(r"\d+", text)))


def _ends(text: str) -> list[Any]:
    return [part if re.match(r"\d{4}-\d\d", part) else numbers(part)[0] for part in names(text)]


def add_target_options(parser: argparse.ArgumentParser) -> None:
    """The flags for the sites or the grid, and for the output."""
    parser.add_argument("sites", nargs="?", help="a table of sites, whose rows and columns the output keeps")
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="a table or grid (default: CSV on standard output)"
    )
    add = parser.add_argument_group("sites or grid").add_argument
    add("--coords", type=names, metavar="X,Y", help="the coordinate columns (default: as in the model)")
    add("--covariates", type=names, metavar="A,B", help="the covariate columns (default: as in the model)")
    add("--time", metavar="COLUMN", help="the column of times (default: as in the model)")
    add("--times", type=names, metavar="T1,T2", help="the times of a grid; or one for all sites")
    add("--grid", type=_shape, metavar="NXxNY", help="a regular grid in place of sites, as in 500x400")
    add(
        "--extent",
        type=_ends,
        metavar="XMIN,XMAX,YMIN,YMAX",
        help="the outer cell centres (default: the data's)",
    )
    add("--like", metavar="RASTER", help="a grid with the cells and the coordinate system of this raster")
    add("--mask", metavar="FILE", help="polygons, or a raster of 1 and 0: no results outside")
    add_covariate_grid(add)
    add("--crs", metavar="NAME", help="the system of the sites or the grid, as in EPSG:32633")
    add_table_options(parser)


def is_grid(args: argparse.Namespace) -> bool:
    """Whether the flags ask for a grid. Covariates' rasters alone lend it their cells."""
    return bool(
        args.grid
        or args.like
        or (args.covariate_grid and not args.sites and not getattr(args, "zones", None))
    )


def inputs(args: argparse.Namespace) -> list[str | None]:
    """The files that these flags read."""
    return [args.model, args.sites, args.like, args.mask, *grid_files(args)]


def check_target(args: argparse.Namespace, layers: int) -> None:
    """Refuse an output or a grid that cannot be made, before any work."""
    from hmle.io.grid_writer import check_grid_output
    from hmle.maps.axes import check_grid_size

    if not is_grid(args):
        return check_table_target(args)
    if args.grid:
        check_grid_size(args.grid, layers, args.memory_limit)
    if args.output is None:
        raise InputError("a grid needs an output file, as in -o map.nc")
    check_grid_output(args.output, args.grid or (2, 2), args.memory_limit)
    _check_cells(args)


def check_table_target(args: argparse.Namespace) -> None:
    """The same where the results are a table."""
    from hmle.io.table_writer import check_table_output

    if args.output is not None:
        check_table_output(args.output)
    _check_cells(args)


def _check_cells(args: argparse.Namespace) -> None:
    from hmle.geometry.crs import as_wkt

    if args.sites and args.extent:
        raise InputError("--extent does not apply to a table of sites")
    if args.like and (args.grid or args.extent):
        raise InputError("--like sets the cells, so it cannot go with --grid or --extent")
    as_wkt(args.crs)


def load_model(path: str, keywords: dict[str, Any]) -> Any:
    """A saved model, set to compute as the solver flags say."""
    from hmle.process import Process, load_as

    gp = load_as(Process, path)
    vars(gp).update(keywords)
    return gp


def load_mask(args: argparse.Namespace) -> Any:
    """The mask that the flags give, or None."""
    from hmle.io.overlay import as_mask

    return args.mask and as_mask(
        args.mask, None if args.sites else args.layer, memory_limit(args), args.missing
    )


def model_canvas(gp: "Process", args: argparse.Namespace, layers: int, shape: Any = None) -> "Canvas":
    """The cells of a grid for a model."""
    from hmle.maps.canvas import make_canvas

    given = {"like": args.like, "mask": load_mask(args), "covariate_grids": dict(args.covariate_grid)}
    return make_canvas(
        gp,
        args.grid or shape,
        args.extent,
        crs=args.crs,
        layers=layers,
        missing=args.missing,
        times=given_times(gp, args) if shape is None else None,
        **given,
    )


def model_rasters(gp: "Process", args: argparse.Namespace) -> dict[str, Any]:
    """Those of --covariate-grid, by the names of a model's covariates."""
    from hmle.process import schema_of

    rasters, fitted = load_grids(args), schema_of(gp).covariate_names
    if unknown := rasters.keys() - set(fitted):
        raise InputError(f"the model has no covariate {unknown.pop()}; it has {', '.join(fitted) or 'none'}")
    return rasters


def model_table(gp: "Process", args: argparse.Namespace) -> Sites:
    """The table of sites, with its columns matched to those that the model was fitted to."""
    from hmle.maps.cells import warn_of_classes
    from hmle.process import schema_of

    model = schema_of(gp)
    table, grids = load_table(args.sites, args), model_rasters(gp, args)
    if not model.columns.has_dates:  # it took 20240131 for a number
        table = replace(table, _packs_dates=False)
    sites = model_sites(gp, table, args.coords, args.crs)
    crs = sites.crs or (model.working_crs if grids or args.mask else None)
    sites = sites._replace(time=table_times(gp, table, args), rasters=grids)
    covariates = table_covariates(gp, sites._replace(crs=crs), grids, args)
    for name in grids:
        covariates[name], unseen = model.known_classes(name, covariates[name])
        warn_of_classes(unseen, "rows")
    sites = usable_sites(sites, args, gp.metric_, crs, covariates)
    warn_of_unused_values(gp, sites)
    return sites


def given_times(gp: "Process", args: argparse.Namespace) -> Any:
    """Those of --times, as numbers or dates; None for a model without times."""
    import numpy as np

    from hmle.io import Table
    from hmle.process import schema_of

    time = schema_of(gp).columns.time
    if time is None and (args.times or args.time):
        raise InputError("the model was fitted without --time, so it cannot predict at a time")
    if time is None:
        return None
    if not args.times:
        raise InputError("the model was fitted with times, so say when: give --times, or a column as --time")
    table = Table(
        "--times",
        {"time": np.array(args.times, object)},
        np.arange(1, len(args.times) + 1),
        _row_word="item",
        _packs_dates=False,
    )
    return time.times_in(replace(table, date_format=args.date_format), "time")


def table_times(gp: "Process", table: "Table", args: argparse.Namespace) -> Any:
    """A time for each row of a table, from its column or from --times; None for a model without times."""
    from hmle.process import schema_of

    if args.time and args.times:
        raise InputError("give either a column as --time, or --times")
    own = schema_of(gp).columns.time
    if own and not args.times and (found := own.times_in(table, args.time)) is not None:
        return found
    if (times := given_times(gp, args)) is not None and len(times) > 1:
        raise InputError("several --times need a grid; for a table give one, or a column as --time")
    return None if times is None else times.repeat(len(table))


def model_sites(gp: "Process", table: "Table", coords: Sequence[str] | None, crs: str | None = None) -> Sites:
    """Every row of a table as a site of a model, with NaN where it lacks a coordinate."""
    import numpy as np

    from hmle.geometry.crs import is_geographic
    from hmle.io.columns import locate
    from hmle.io.coordinates import match_coordinates
    from hmle.names import GEOGRAPHIC, PLANE, PROJECTED, is_pair
    from hmle.process import schema_of

    model = schema_of(gp)
    order, fitted = model.map_order, model.coordinate_names
    projected = model.columns.crs and not is_geographic(model.columns.crs)
    others = (
        [PLANE, PROJECTED, GEOGRAPHIC] if crs and model.working_crs else [GEOGRAPHIC] if projected else []
    )
    coords = match_coordinates(table, fitted, coords, others)
    if projected and not (crs or table.crs) and is_pair([coords[k] for k in order], GEOGRAPHIC):
        crs = "EPSG:4326"
        notify(f"{table.source}: its degrees are taken as WGS 84; for another datum, set --crs")
    as_fitted = table
    for name, variable in zip(coords, model.columns.coordinates, strict=True):
        as_fitted = variable.conform(as_fitted, name)
    coords = [coords[k] for k in order]
    points, _, crs = locate(as_fitted, coords, None if crs or table.crs else gp.metric_, crs)
    X = model.into_model_crs(points[:, order], crs)
    return Sites(table, np.arange(len(table)), X, None, coords, points, crs or model.columns.crs)


def usable_sites(
    sites: Sites, args: argparse.Namespace, metric: str, crs: Any, covariates: dict[str, Any]
) -> Sites:
    """Rows that lack a number or lie outside the mask are left out here, and stay empty in the output."""
    import pandas as pd

    from hmle.io.columns import complete_rows
    from hmle.io.table_writer import check_table_output

    table = sites.table
    if args.output is not None:
        check_table_output(args.output, len(table))
    times = [] if sites.time is None else [sites.time]
    rows = complete_rows(table, [*sites.X.T, *times, *covariates.values()], "get no result")
    if args.mask and not (rows := rows[load_mask(args)(sites.points[rows], crs)]).size:
        raise InputError(f"no site lies inside {args.mask}. Are they in one coordinate system?")
    notify(f"{table.source}: {len(rows):,} sites; coordinates {', '.join(sites.coords)}; metric {metric}")
    index = pd.Index(table.lines, name=table._row_word)
    frame = pd.DataFrame(covariates, index).iloc[rows] if covariates else None
    return sites._replace(
        rows=rows, X=sites.X[rows], covariates=frame, time=times[0][rows] if times else None
    )
