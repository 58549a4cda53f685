"""Where `predict` and `simulate` work, a table of sites or a grid, and how their results are written."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from hmle.cli.options import add_table_options, load_table, names, numbers
from hmle.errors import HmleWarning, InputError
from hmle.runtime.progress import notify

if TYPE_CHECKING:
    import numpy as np

    from hmle.io import Table
    from hmle.io.grid_writer import Arrays


class Sites(NamedTuple):
    """The complete rows of a table of sites."""

    table: "Table"
    rows: "np.ndarray"
    X: "np.ndarray"
    covariates: "np.ndarray | None"


def _shape(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[1-9]\d*([x×,][1-9]\d*)*", text.lower()):
        raise argparse.ArgumentTypeError(f"{text!r} must be the cells along each axis, as in 500x400")
    return tuple(map(int, re.findall(r"\d+", text)))


def add_target_options(parser: argparse.ArgumentParser) -> None:
    """The flags for the sites or the grid, and for the output."""
    parser.add_argument("sites", nargs="?", help="a table of sites, whose rows and columns the output keeps")
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="a table or grid (default: CSV on standard output)"
    )
    add = parser.add_argument_group("sites or grid").add_argument
    add("--coords", type=names, metavar="X,Y", help="the coordinate columns (default: as in the model)")
    add("--covariates", type=names, metavar="A,B", help="the covariate columns (default: as in the model)")
    add("--grid", type=_shape, metavar="NXxNY", help="a regular grid in place of sites, as in 500x400")
    add(
        "--extent",
        type=numbers,
        metavar="XMIN,XMAX,YMIN,YMAX",
        help="the outer cell centres (default: the data's)",
    )
    add("--crs", help="the grid's coordinate system, as in EPSG:32633")
    add_table_options(parser)


def check_target(args: argparse.Namespace, layers: int) -> None:
    """Refuse an output or a grid that cannot be made, before any work."""
    from hmle.io.grid_writer import check_grid_output
    from hmle.io.maps import check_grid_size
    from hmle.io.table_writer import check_table_output

    if args.grid:
        check_grid_size(args.grid, layers, args.memory_limit)
        if args.output is None:
            raise InputError("--grid needs an output file, as in -o map.nc")
        check_grid_output(args.output, args.grid, args.crs)
    elif args.output is not None:
        check_table_output(args.output)
    if args.crs and not args.grid:
        raise InputError("--crs applies to --grid only")
    if args.sites and args.extent:
        raise InputError("--extent does not apply to a table of sites")


def load_model(path: str, keywords: dict[str, Any]) -> Any:
    """A saved model, set to compute as the solver flags say."""
    from hmle import load

    return load(path).set_params(**keywords)


def model_grid(gp: Any, shape: Sequence[int], extent: Sequence[float] | None) -> "Arrays":
    """The axes of a grid for a model, which must have no covariates."""
    from hmle.io.maps import model_axes

    if needed := gp.metadata_.get("covariates"):
        raise InputError(
            f"a grid has no values of {', '.join(needed)}; give a table of sites with these covariates"
        )
    return model_axes(gp, shape, extent)


def model_table(gp: Any, args: argparse.Namespace) -> Sites:
    """The table of sites, with its columns matched to those that the model was fitted to."""
    from hmle.io.columns import match_coordinates
    from hmle.io.maps import coordinate_names

    table = load_table(args.sites, args)
    coords = match_coordinates(table, coordinate_names(gp), args.coords)
    covariates = args.covariates or gp.metadata_.get("covariates", [])
    if not args.covariates and (absent := [name for name in covariates if table.find(name) is None]):
        raise InputError(
            f"the model needs the covariates {', '.join(absent)}, which {args.sites} lacks; "
            "if they have other names there, give these with --covariates"
        )
    return table_sites(table, coords, gp.metric, args.output, covariates)


def table_sites(
    table: "Table", coords: Sequence[str], metric: str, output: str | None, covariates: Sequence[str] = ()
) -> Sites:
    """The sites in these columns. Rows that lack a number are left out here, and stay empty in the output."""
    import numpy as np

    from hmle.io.columns import complete_rows, read_sites
    from hmle.io.table_writer import check_table_output

    if output is not None:
        check_table_output(output, len(table))
    both = np.column_stack([read_sites(table, coords, metric), *map(table.numbers, covariates)])
    rows = complete_rows(table, both, "get no result")
    notify(f"{table.source}: {len(rows):,} sites; coordinates {', '.join(coords)}; metric {metric}")
    return Sites(table, rows, both[rows, : len(coords)], both[rows, len(coords) :] if covariates else None)


def write_beside(table: "Table", rows: "np.ndarray", results: "Arrays", path: str | None) -> None:
    """Write a table's own columns, then results for some of its rows."""
    import numpy as np

    from hmle.io.table_writer import carried_columns

    columns = {}
    for name, cells in carried_columns(table, path).items():
        free = name
        while free in results or (free != name and free in table.columns):
            free += "_input"
        if free != name:
            warnings.warn(f"The input's column {name} is written as {free}.", HmleWarning, stacklevel=2)
        columns[free] = cells
    for name, values in results.items():
        columns[name] = np.full(len(table), np.nan)
        columns[name][rows] = values
    write_columns(columns, path)


def write_columns(columns: "Arrays", path: str | None) -> None:
    """Write a table to a file, or as CSV to standard output."""
    from hmle.io.table_writer import write_delimited, write_table

    if path is None:
        write_delimited(sys.stdout, columns)
    else:
        write_table(path, columns)
        notify(f"Wrote {len(next(iter(columns.values()))):,} rows to {path}")


def write_layers(layers: "Arrays", axes: "Arrays", args: argparse.Namespace) -> None:
    """Write a grid to the output file."""
    from hmle.io import write_grid

    write_grid(args.output, layers, axes, crs=args.crs)
    notify(f"Wrote a grid of {'x'.join(map(str, args.grid))} cells to {args.output}")
