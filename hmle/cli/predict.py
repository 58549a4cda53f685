"""``hmle predict``: krige at sites or on a grid."""

import argparse
import re
from typing import Any

from hmle.cli import results, targets
from hmle.cli.options import add_solver_options, count, given, numbers, probabilities, solver_settings
from hmle.cli.surveys import add_effort_options
from hmle.errors import InputError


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
        help="describe a new observation, nugget included, not the field",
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
        (_over_zones if args.zones else _on_grid if targets.is_grid(args) else _at_sites)(gp, args, wanted)


def _check(args: argparse.Namespace) -> None:
    from hmle.plot.figures import check_picture
    from hmle.runtime.files import check_outputs, output_format

    others = (
        "block",
        "block_points",
        "include_noise",
        "local_variance",
        "exceeds",
        "plot",
        "mask",
        "extent",
        "coords",
        "covariate_grid",
    )
    if args.zones and (clash := [name for name in others if getattr(args, name)]):
        raise InputError(f"--{clash[0].replace('_', '-')} cannot go with --zones")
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
    check_outputs([args.output, args.plot, args.covariance], [*targets.inputs(args), args.zones])
    check_picture(args.plot)
    targets.check_target(args, 2 + len(args.quantiles))


def _on_grid(gp: Any, args: argparse.Namespace, wanted: dict[str, Any]) -> None:
    from hmle.maps import dated_axes, predict_layers
    from hmle.placement import working_crs

    canvas = targets.model_canvas(gp, args, 2 + len(args.quantiles))
    layers = predict_layers(gp, canvas, **wanted)
    results.write_layers(layers, dated_axes(gp, canvas), args.output, canvas.crs, working_crs(gp))
    if args.plot:
        from hmle.plot import save
        from hmle.plot.spatial import grid_figure

        save(grid_figure(gp, layers, canvas), args.plot)


def _at_sites(gp: Any, args: argparse.Namespace, wanted: dict[str, Any]) -> None:
    from hmle.arguments import ModelSites
    from hmle.maps import predict_columns
    from hmle.placement import working_crs

    sites = targets.model_table(gp, args)
    sides = {
        key: sites.table.numbers(name)[sites.rows]
        for key, name in given(exposure=args.exposure, trials=args.trials).items()
    }
    if args.covariance:
        options = {key: wanted[key] for key in ("include_noise", "block", "block_points")} | sides
        joint = gp.predict(
            ModelSites(sites.X), return_cov=True, covariates=sites.covariates, time=sites.time, **options
        )[1]
        _write_covariance(joint, sites.rows, len(sites.table), args.covariance)
    columns = predict_columns(gp, ModelSites(sites.X), sites.covariates, sites.time, sides=sides, **wanted)
    results.write_beside(sites, columns, args.output, working_crs(gp))
    if args.plot:
        from hmle.plot import save
        from hmle.plot.spatial import sites_figure

        save(sites_figure(gp, columns, sites.X), args.plot)


def _over_zones(gp: Any, args: argparse.Namespace, wanted: dict[str, Any]) -> None:
    from hmle.cli.zones import Zones
    from hmle.maps import average_columns

    zones = Zones(gp, args)
    if args.covariance:
        _write_covariance(
            zones.predict(False, True)[1], range(len(zones.table)), len(zones.table), args.covariance
        )
    zones.write(average_columns(gp, zones.predict, wanted["std"], wanted["quantiles"]), args.output)


def _write_covariance(joint: Any, rows: Any, count: int, path: str) -> None:
    """The matrix follows the rows of the table, so a site without coordinates gets NaN."""
    import numpy as np

    from hmle.runtime.files import atomic_path

    p = len(joint) // max(len(rows), 1) or 1
    matrix, places = np.full((count * p,) * 2, np.nan), np.add.outer(np.multiply(rows, p), range(p)).ravel()
    matrix[np.ix_(places, places)] = joint
    with atomic_path(path) as temporary:
        np.save(temporary, matrix)
