"""``hmle whittle``: fit a grid, or each of its patches."""

import argparse
import warnings
from typing import TYPE_CHECKING, Any

from hmle.cli.options import (
    add_family_option,
    add_solver_options,
    bounds,
    count,
    given,
    memory_limit,
    numbers,
    print_json,
    print_summary,
    settings,
    solver_settings,
)
from hmle.errors import InputError

if TYPE_CHECKING:
    from hmle.whittle import Grid

_LEAST_BYTES_PER_CELL = 150


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "whittle",
        help="fit a grid by the debiased Whittle likelihood",
        description="Fit a covariance to a grid, with standard errors and a test of the model.",
    )
    parser.add_argument(
        "grid", help="GeoTIFF or another raster, NetCDF, Zarr, .npy, .npz, .mat or a matrix as text"
    )
    _add_grid_options(parser.add_argument_group("grid").add_argument)
    _add_model_options(parser.add_argument_group("model").add_argument)
    add = parser.add_argument_group("results").add_argument
    add("--json", action="store_true", help="print JSON")
    add("--no-errors", action="store_true", help="skip the standard errors")
    add("--no-test", action="store_true", help="skip the residual test")
    add("--simulations", type=count, metavar="N", help="the most that the test may use")
    add("--seed", type=int, default=0, help="for the standard errors and the test (default: 0)")
    add("--plot", metavar="PICTURE", help="draw the residuals and the spectra")
    add("--plot-model", metavar="PICTURE", help="draw the model's spectrum, correlation and a realisation")
    add(
        "--fill",
        metavar="FILE",
        help="krige the gaps, and write mean and std as .nc, .tif, .npz, .npy or .csv",
    )
    add("--refit", action="store_true", help="before filling, refit by the exact likelihood")
    add = parser.add_argument_group("patches").add_argument
    add("--tile", type=_sizes, metavar="ROWS[,COLUMNS]", help="fit each tile of this many cells")
    add("--labels", metavar="FILE", help="fit each patch of this label raster; 0 is no patch")
    add("-o", "--output", metavar="TABLE", help="write the table of patches")
    add_solver_options(parser)
    parser.set_defaults(run=run)


def _add_grid_options(add: Any) -> None:
    add(
        "--spacing", type=numbers, metavar="[DY,]DX", help="along each array axis (default: the file's, or 1)"
    )
    add("--north-up", action="store_true", help="the first row has the largest y, as in an image")
    add("--km", action="store_true", help="convert a grid of longitude and latitude to kilometres")
    add("--radius", type=float, help="of the planet for --km (default: the file's, or the Earth's)")
    add("--variable", metavar="NAME", help="the array in a NetCDF, Zarr, .mat or .npz file")
    add(
        "--band", type=_counts, metavar="N[,M]", help="the band, or the place along each leading axis, from 1"
    )
    layer = "a layer of NetCDF or Zarr, as in time=2020-06-01,level=500"
    add("--select", type=_selection, action="extend", default=[], metavar="AXIS=VALUE", help=layer)
    add(
        "--nodata",
        "--missing",
        type=float,
        action="append",
        default=[],
        metavar="CODE",
        help="a value that marks gaps",
    )
    add("--mask", metavar="FILE", help="polygons, or a grid of 1 for the cells to use and 0 for the others")
    add("--delimiter", metavar="CHAR", help="of a text matrix: one character, tab or space")
    add("--decimal", choices=("point", "comma"), help="the decimal mark of a text matrix")
    add("--encoding", metavar="NAME", help="of a text matrix")


def _add_model_options(add: Any) -> None:
    add("--trend", choices=("zero", "constant", "linear"), default="constant", help="default: constant")
    add("--taper", type=_taper, help="tukey, hann, outline, or the share of each axis to taper")
    add("--max-wavenumber", type=float, metavar="K", help="use ‖k‖ below this, in radians per unit")
    add("--min-wavenumber", type=float, metavar="K", help="use ‖k‖ from this on")
    add("--nugget", action="store_true", help="estimate a nugget")
    add(
        "--anisotropic",
        action="store_true",
        help="estimate angle and ratio in 2-D, or a length per axis in 3-D",
    )
    add(
        "--fix",
        type=settings,
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="hold a parameter, as in nu=0.5",
    )
    add_family_option(add)
    add("--bounds", type=bounds, action="extend", default=[], metavar="NAME=LOW:HIGH", help="as in rho=5:50")
    add("--method", choices=("debiased", "plain"), default="debiased", help="plain is biased; for comparison")


def _taper(text: str) -> str | float | None:
    try:
        return float(text)
    except ValueError:
        return None if text == "none" else text


def _counts(text: str) -> list[int]:
    return [count(part) for part in text.replace("x", ",").split(",")]


def _selection(text: str) -> list[tuple[str, str]]:
    pairs = [part.partition("=") for part in text.split(",")]
    if not all(name and value for name, _, value in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} must be an axis and a value, as in level=500")
    return [(name.strip(), value.strip()) for name, _, value in pairs]


def _sizes(text: str) -> int | list[int]:
    sizes = _counts(text)
    return sizes[0] if len(sizes) == 1 else sizes


def run(args: argparse.Namespace) -> None:
    from hmle.geometry.grid import as_grid
    from hmle.io.gap_codes import as_codes
    from hmle.io.overlay import read_overlay

    _check_flags(args)
    spacing = args.spacing[0] if args.spacing and len(args.spacing) == 1 else args.spacing
    source, limit = _read(args, spacing), memory_limit(args)
    codes = as_codes(args.nodata)
    grid = as_grid(source, spacing, north_up=args.north_up)
    # Maps keep the file's own coordinates, whatever units the fit uses.
    placed = source if source.lattice.is_placed else grid
    if args.km:
        grid = grid.in_kilometres(**given(radius=args.radius))
    names = ("taper", "trend", "max_wavenumber", "min_wavenumber", "nugget", "anisotropic", "method")
    options = {name: getattr(args, name) for name in names}
    options |= {"covariance": args.covariance, "bounds": dict(args.bounds)}
    options |= {"fixed": dict(args.fix), "n_simulations": args.simulations, "random_state": args.seed}
    options["mask"] = None if args.mask is None else read_overlay(args.mask, source, limit, codes)
    with solver_settings(args) as solving:
        if args.tile or args.labels:
            labels = None if args.labels is None else read_overlay(args.labels, source, limit, codes)
            _fit_patches(args, grid, options | {"labels": labels, "client": solving.get("client")})
        else:
            _fit_whole(args, grid, placed, options, solving)


def _read(args: argparse.Namespace, spacing: Any) -> "Grid":
    """The grid with the file's own geometry; with the given spacing only if that geometry is of no use."""
    from hmle.io import read_grid

    options = {name: getattr(args, name) for name in ("variable", "band", "nodata", "delimiter", "encoding")}
    options |= {"decimal": {"point": ".", "comma": ","}.get(args.decimal), "select": dict(args.select)}
    try:
        with warnings.catch_warnings():
            if spacing is not None:
                warnings.filterwarnings("ignore", ".*spacing is 1")
            return read_grid(args.grid, memory_limit=memory_limit(args), **options)
    except InputError as error:
        if spacing is None or "spacing=" not in str(error):
            raise
        return read_grid(args.grid, memory_limit=memory_limit(args), spacing=spacing, **options)


def _check_flags(args: argparse.Namespace) -> None:
    from hmle.io.jobs import check_job
    from hmle.io.table_writer import check_table_output
    from hmle.plot.figures import check_picture

    patches = args.tile or args.labels
    for wrong, message in (
        (
            patches and (args.plot or args.plot_model or args.fill),
            "--plot, --plot-model and --fill are for one fit, not for patches",
        ),
        (
            args.output and not patches,
            "-o writes the table of --tile or --labels; --fill writes a filled grid",
        ),
        (args.refit and not args.fill, "--refit needs --fill"),
        (args.radius is not None and not args.km, "--radius needs --km"),
        (args.km and args.spacing, "give either --km or --spacing"),
        (
            args.scheduler and not (patches or args.fill),
            "--scheduler serves --tile, --labels and --fill; one fit runs locally",
        ),
    ):
        if wrong:
            raise InputError(message)
    check_job([args.plot, args.plot_model, args.fill, args.output], [args.grid, args.mask, args.labels])
    check_picture(args.plot)
    check_picture(args.plot_model)
    if args.output:
        check_table_output(args.output, 1)


def _fit_whole(
    args: argparse.Namespace, grid: "Grid", placed: "Grid", options: dict[str, Any], solving: dict[str, Any]
) -> None:
    from hmle import whittle
    from hmle.cli.results import write_layers
    from hmle.geometry.crs import sphere_crs
    from hmle.geometry.metric import EARTH_RADIUS
    from hmle.io.grid_writer import check_grid_output
    from hmle.maps.axes import lattice_axes
    from hmle.plot.figures import save
    from hmle.plot.whittle import whittle_diagnostics, whittle_model
    from hmle.runtime.memory import require_memory

    if args.fill:
        check_grid_output(args.fill, grid.values.shape)
    need, job = (
        _LEAST_BYTES_PER_CELL * grid.values.size,
        f"a fit to {grid.values.size:,} cells, at the very least,",
    )
    require_memory(need, solving.get("memory_limit"), job, "Fit it in parts, with --tile.")
    fit = whittle.fit(grid, **options)
    wanted = {"errors": not args.no_errors, "test": not args.no_test}
    if args.json:
        print_json(fit.to_dict(**wanted))
    else:
        print_summary(fit.summary(**wanted))
    if args.plot:
        save(whittle_diagnostics(fit, test=not args.no_test), args.plot)
    if args.plot_model:
        save(whittle_model(fit, random_state=args.seed), args.plot_model)
    if args.fill:
        mean, std = fit.fill(refit=args.refit, **solving)
        # Grid files have x along the last axis.
        order = sorted(range(mean.ndim), key=lambda axis: -placed.lattice.columns[axis])
        axes = lattice_axes(placed)
        globe = sphere_crs(args.radius or EARTH_RADIUS) if placed.geographic else None
        write_layers(
            {"mean": mean.transpose(order), "std": std.transpose(order)}, axes, args.fill, placed.crs, globe
        )


def _fit_patches(args: argparse.Namespace, grid: "Grid", options: dict[str, Any]) -> None:
    from hmle.io import write_table
    from hmle.whittle import fit_patches

    table = fit_patches(
        grid, tile=args.tile, standard_errors=not args.no_errors, test=not args.no_test, **options
    )
    if args.output:
        write_table(args.output, table, crs=grid.crs if "y" in table else None)
    if args.json:
        print_json(table.to_dict("records"))
    elif not args.output:
        shown = table.drop(columns=["warnings", "error", "published_p_value"], errors="ignore")
        print(
            shown.to_string(
                index=False, float_format="{:.4g}".format, formatters=dict.fromkeys("xyz", "{:.9g}".format)
            )
        )
        for patch, *notes in table[["patch", "warnings", "error"]].itertuples(index=False):
            if any(notes):
                print(f"patch {patch}: {''.join(notes)}")
