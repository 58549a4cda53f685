"""``hmle predict``: krige at sites or on a grid."""

import argparse
from typing import Any

from hmle.cli import results, targets
from hmle.cli.options import add_solver_options, probabilities, solver_settings
from hmle.errors import InputError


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
    add("--covariance", metavar="FILE.npy", help="also write the joint covariance of the sites")
    add("--plot", metavar="PICTURE", help="draw the prediction and its uncertainty")
    add_solver_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    _check(args)
    wanted = {"std": not args.no_std, "quantiles": args.quantiles, "include_noise": args.include_noise}
    with solver_settings(args) as keywords:
        gp = targets.load_model(args.model, keywords)
        (_on_grid if targets.is_grid(args) else _at_sites)(gp, args, wanted)


def _check(args: argparse.Namespace) -> None:
    from hmle.plot.figures import check_picture
    from hmle.runtime.files import check_outputs, output_format

    if bool(args.sites) == targets.is_grid(args):
        raise InputError("give either a table of sites or a grid, as in --grid 500x500 or --like dem.tif")
    if args.covariance is not None:
        output_format(args.covariance, [".npy"], "a covariance matrix")
        if not args.sites:
            raise InputError("--covariance needs a table of sites, not a grid")
    check_outputs([args.output, args.plot, args.covariance], targets.inputs(args))
    check_picture(args.plot)
    targets.check_target(args, 2 + len(args.quantiles))


def _on_grid(gp: Any, args: argparse.Namespace, wanted: dict[str, Any]) -> None:
    from hmle.maps import dated_axes, predict_layers
    from hmle.placement import working_crs

    canvas = targets.model_canvas(gp, args, 2 + len(args.quantiles))
    layers = predict_layers(gp, canvas, **wanted)
    results.write_layers(layers, dated_axes(gp, canvas.axes), args.output, canvas.crs, working_crs(gp))
    if args.plot:
        from hmle.plot import save
        from hmle.plot.spatial import grid_figure

        save(grid_figure(gp, layers, canvas), args.plot)


def _at_sites(gp: Any, args: argparse.Namespace, wanted: dict[str, Any]) -> None:
    from hmle.arguments import ModelSites
    from hmle.maps import predict_columns
    from hmle.placement import working_crs

    sites = targets.model_table(gp, args)
    if args.covariance:
        _write_covariance(gp, sites, args)
    columns = predict_columns(gp, ModelSites(sites.X), sites.covariates, **wanted)
    results.write_beside(sites, columns, args.output, working_crs(gp))
    if args.plot:
        from hmle.plot import save
        from hmle.plot.spatial import sites_figure

        save(sites_figure(gp, columns, sites.X), args.plot)


def _write_covariance(gp: Any, sites: targets.Sites, args: argparse.Namespace) -> None:
    """Row i of the matrix is row i of the table, so a site without coordinates gets NaN."""
    import numpy as np

    from hmle.arguments import ModelSites
    from hmle.runtime.files import atomic_path

    _, joint = gp.predict(
        ModelSites(sites.X),
        return_cov=True,
        covariates=sites.covariates,
        include_noise=args.include_noise,
    )
    matrix = np.full((len(sites.table),) * 2, np.nan)
    matrix[np.ix_(sites.rows, sites.rows)] = joint
    with atomic_path(args.covariance) as temporary:
        np.save(temporary, matrix)
