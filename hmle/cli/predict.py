"""``hmle predict``: krige at sites or on a grid."""

import argparse
import re
from functools import partial
from typing import TYPE_CHECKING, Any

from hmle.cli import results, targets
from hmle.cli.options import (
    add_solver_options,
    count,
    given,
    names,
    numbers,
    probabilities,
    probability,
    solver_settings,
)
from hmle.cli.surveys import add_effort_options
from hmle.errors import InputError

if TYPE_CHECKING:
    from hmle.process import Process
# Held at once: the results in parts, whole and beside the table; and the terms of a conditional covariance.
_COPIES_OF_COLUMNS, _COPIES_OF_MATRIX = 3, 4
_OF_POINTS = ("block", "block_points", "local_variance", "exceeds", "plot")
_NOT_WITH_ZONES = (*_OF_POINTS, "mask", "extent", "coords")
_NOT_WITH_TOTAL = (*_OF_POINTS, "quantiles", "no_std", "covariance", "exposure", "trials")


def _sides(text: str) -> Any:
    sides = numbers(re.sub("[x×]", ",", text.lower()))
    return sides[0] if len(sides) == 1 else sides


def add_parser(commands: Any) -> None:
    summary = "predict at sites or on a grid, with standard deviations"
    parser = commands.add_parser("predict", help=summary, description=summary)
    parser.add_argument("model", help="a file from hmle fit")
    targets.add_target_options(parser)
    add = parser.add_argument_group("results").add_argument
    add(
        "--include-noise",
        action="store_true",
        help="describe a new observation, nugget included, not the field; or the average of the values",
    )
    add("--quantiles", type=probabilities, default=[], metavar="P,Q", help="add quantiles; 0.5 is the median")
    add("--no-std", action="store_true", help="skip the standard deviations, which take most of the time")
    add("--exceeds", type=numbers, default=[], metavar="VALUE", help="add the probability of lying above it")
    add_effort_options(add)
    add("--local-variance", action="store_true", help="add the variance of the field, and the nugget")
    add("--covariance", metavar="FILE.npy", help="also write the joint covariance of the sites")
    add("--plot", metavar="PICTURE", help="draw the prediction and its uncertainty")
    add = parser.add_argument_group("averages").add_argument
    add("--block", type=_sides, metavar="DXxDY", help="over boxes centred on the sites or cells, as in 40x40")
    add("--block-points", type=count, metavar="N", help="along each side of a box (default: enough)")
    add("--zones", metavar="FILE", help="over each polygon of this file, in place of sites")
    add = parser.add_argument_group("totals").add_argument
    add("--total", action="store_true", help="add up area × value over the zones, the cells or the rows")
    add("--area", metavar="COLUMN|NUMBER", help="of each row or cell (default: a zone's or a grid's own)")
    add(
        "--by", type=names, default=[], metavar="COLUMN", help="a total for each label; or several, as in a,b"
    )
    add("--level", type=probability, default=0.95, help="of a total's interval (default: 0.95)")
    add_solver_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    _check(args)
    wanted = {"std": not args.no_std, "quantiles": args.quantiles, "include_noise": args.include_noise}
    wanted |= {
        "exceeds": args.exceeds,
        "local": args.local_variance,
        "block": args.block,
        "block_points": args.block_points,
    }
    with solver_settings(args) as keywords:
        gp = targets.load_model(args.model, keywords)
        if args.total:
            from hmle.cli.totals import write_totals

            write_totals(gp, args)
        elif args.zones:
            _over_zones(gp, args, wanted)
        elif targets.is_grid(args):
            _on_grid(gp, args, wanted)
        else:
            _at_sites(gp, args, wanted)


def _check(args: argparse.Namespace) -> None:
    from hmle.io.jobs import check_job
    from hmle.plot.figures import check_picture
    from hmle.runtime.files import output_format

    _check_clashes(args, "zones", _NOT_WITH_ZONES)
    _check_clashes(args, "total", _NOT_WITH_TOTAL)
    if (args.area or args.by) and not args.total:
        raise InputError("--area and --by need --total")
    if bool(args.sites) + targets.is_grid(args) + bool(args.zones) != 1:
        raise InputError(
            "give either a table of sites or a grid, as in --grid 500x500 or --like dem.tif, or --zones"
        )
    if (args.exposure or args.trials) and not args.sites:
        raise InputError("--exposure and --trials name columns, so they need a table of sites")
    if args.covariance is not None:
        output_format(args.covariance, [".npy"], "a covariance matrix")
        if targets.is_grid(args):
            raise InputError("--covariance needs a table of sites, not a grid")
    check_job([args.output, args.plot, args.covariance], [*targets.inputs(args), args.zones])
    check_picture(args.plot)
    if args.total:
        targets.check_table_target(args)
    else:
        targets.check_target(args, 0 if _may_stream(args) else _count_layers(args))


def _may_stream(args: argparse.Namespace) -> bool:
    """A map that goes to its file in strips need not fit in the memory."""
    from hmle.io.formats import for_output

    if args.plot or not (args.grid and args.output):
        return False
    return len(args.grid) == 2 and for_output(args.output, "grid", args.grid).stream_grid is not None


def _check_clashes(args: argparse.Namespace, flag: str, others: tuple[str, ...]) -> None:
    if getattr(args, flag) and (clash := [name for name in others if getattr(args, name)]):
        raise InputError(f"--{clash[0].replace('_', '-')} cannot go with --{flag}")


def _count_layers(args: argparse.Namespace) -> int:
    """The results at each place, for one variable."""
    return 2 - args.no_std + len(args.quantiles) + len(args.exceeds) + 2 * args.local_variance


def _check_memory(gp: "Process", args: argparse.Namespace, count: int, places: str) -> None:
    """Refuse results that cannot be held for so many sites or zones, before any is computed."""
    from hmle.runtime.memory import require_memory

    limit, size = gp.memory_limit, count * max(len(gp.variables_), 1)
    layers = _count_layers(args)
    job = f"a table of {count:,} {places} and {layers:,} results"
    require_memory(_COPIES_OF_COLUMNS * 8 * size * layers, limit, job, "Split it.")
    if args.covariance:
        job = f"the joint covariance of {count:,} {places}"
        require_memory(_COPIES_OF_MATRIX * 8 * size**2, limit, job, "Leave out --covariance, or give fewer.")


def _on_grid(gp: "Process", args: argparse.Namespace, wanted: dict[str, Any]) -> None:
    from hmle.io.grid_writer import check_grid_output
    from hmle.maps.axes import layer_shape
    from hmle.maps.canvas import dated_axes
    from hmle.maps.cells import fill_canvas
    from hmle.maps.columns import predict_columns
    from hmle.maps.streaming import is_streamed, strips
    from hmle.process import schema_of

    canvas = targets.model_canvas(gp, args, _count_layers(args))
    form = check_grid_output(args.output, layer_shape(canvas), gp.memory_limit)
    compute = partial(predict_columns, gp, rasters=canvas.grids, **wanted)
    if is_streamed(gp, canvas, form) and not args.plot:
        axes, globe = dated_axes(gp, canvas), schema_of(gp).working_crs
        return results.write_layers(strips(gp, canvas, compute), axes, args.output, canvas.crs, globe)
    layers = fill_canvas(gp, canvas, compute)
    results.write_layers(layers, dated_axes(gp, canvas), args.output, canvas.crs, schema_of(gp).working_crs)
    if args.plot:
        from hmle.plot import save
        from hmle.plot.spatial import grid_figure

        save(grid_figure(gp, layers, canvas), args.plot)


def _at_sites(gp: "Process", args: argparse.Namespace, wanted: dict[str, Any]) -> None:
    from hmle.front.targets import ModelSites
    from hmle.process import schema_of

    sites = targets.model_table(gp, args)
    _check_memory(gp, args, len(sites.table), "sites")
    sides = {
        key: sites.table.numbers(name)[sites.rows]
        for key, name in given(exposure=args.exposure, trials=args.trials).items()
    }
    if args.covariance:
        covariates = (
            {**sites.covariates, **sites.rasters} if args.block and sites.rasters else sites.covariates
        )
        options = {key: wanted[key] for key in ("include_noise", "block", "block_points")} | sides
        joint = gp.predict(
            ModelSites(sites.X, crs=sites.crs),
            return_cov=True,
            covariates=covariates,
            time=sites.time,
            **options,
        )[1]
        _write_covariance(joint, sites.rows, len(sites.table), args.covariance)
    columns = _in_parts(gp, sites, _count_layers(args), sides, wanted | {"rasters": sites.rasters})
    results.write_beside(sites, columns, args.output, schema_of(gp).working_crs)
    if args.plot:
        from hmle.plot import save
        from hmle.plot.spatial import sites_figure

        save(sites_figure(gp, columns, sites.X), args.plot)


def _in_parts(
    gp: "Process", sites: targets.Sites, layers: int, sides: dict[str, Any], wanted: dict[str, Any]
) -> dict[str, Any]:
    """`predict_columns`, for as many sites at a time as memory allows."""
    import numpy as np

    from hmle.front.targets import ModelSites
    from hmle.maps.cells import sites_at_once
    from hmle.maps.columns import predict_columns
    from hmle.process import schema_of
    from hmle.runtime.threads import spans

    size = sites_at_once(gp, layers)
    if len(sites.X) <= size:
        return predict_columns(
            gp, ModelSites(sites.X, crs=sites.crs), sites.covariates, sites.time, sides=sides, **wanted
        )
    schema_of(gp).check_reach(sites.X)
    parts = []
    for part in spans(len(sites.X), size):
        covariates = None if sites.covariates is None else sites.covariates.iloc[part]
        time = None if sites.time is None else sites.time[part]
        efforts = {key: cells[part] for key, cells in sides.items()}
        X = ModelSites(sites.X[part], whole=False, crs=sites.crs)
        parts.append(predict_columns(gp, X, covariates, time, sides=efforts, **wanted))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _over_zones(gp: "Process", args: argparse.Namespace, wanted: dict[str, Any]) -> None:
    from hmle.cli.zones import Zones
    from hmle.maps.columns import average_columns

    zones = Zones(gp, args)
    _check_memory(gp, args, len(zones.table), "zones")
    if args.covariance:
        _write_covariance(
            zones.predict(False, True)[1], range(len(zones.table)), len(zones.table), args.covariance
        )
    zones.write(average_columns(gp, zones.predict, wanted["std"], wanted["quantiles"]), args.output)


def _write_covariance(joint: Any, rows: Any, count: int, path: str) -> None:
    """The matrix follows the rows of the table, so a site without coordinates gets NaN."""
    import numpy as np

    from hmle.io.formats.arrays import write_array
    from hmle.runtime.files import atomic_path

    p = len(joint) // max(len(rows), 1) or 1
    matrix, places = np.full((count * p,) * 2, np.nan), np.add.outer(np.multiply(rows, p), range(p)).ravel()
    matrix[np.ix_(places, places)] = joint
    with atomic_path(path) as temporary:
        write_array(temporary, matrix)
