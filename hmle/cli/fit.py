"""``hmle fit``: fit a Gaussian process to a table."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

from hmle.cli import options, surveys
from hmle.cli.results import write_beside, write_columns
from hmle.errors import InputError

if TYPE_CHECKING:
    from hmle.io import Survey, Table
    from hmle.process import Process


def add_parser(commands: Any) -> None:
    summary = "fit a Gaussian process to a table of points"
    parser = commands.add_parser("fit", help=summary, description=summary)
    parser.add_argument(
        "train", help="a table with coordinates and values: text, .xlsx, Parquet, .npy or a vector file"
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="save the model, for hmle predict")
    surveys.add_column_options(parser)
    options.add_model_options(parser)
    add = parser.add_argument_group("results").add_argument
    add("--json", action="store_true", help="print JSON")
    add(
        "--intervals",
        type=options.probability,
        metavar="LEVEL",
        help="add confidence intervals, such as 0.95",
    )
    add("--profile", action="append", default=[], metavar="NAME", help="add a profile likelihood; repeatable")
    add("--interval-method", choices=("wald", "profile"), default="wald", help="profile costs many fits")
    add("--leave-one-out", metavar="TABLE", help="write each value's mean and std given the others")
    add("--leave-out", metavar="COLUMN", help="leave out the rows of each label together, as of a station")
    add("--variogram", metavar="TABLE", help="write the empirical variogram beside the model's")
    add("--plot", metavar="PICTURE", help="draw the variogram, the leave-one-out checks and any profiles")
    add("--checkpoint", metavar="FILE", help="record progress here, and resume from it")
    options.add_solver_options(parser)
    surveys.add_table_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from hmle.process import Process

    _check_outputs(args)
    table = surveys.load_table(args.train, args)
    survey = surveys.load_survey(table, args)
    table = survey.stacked or table
    arguments = surveys.fit_arguments(table, survey)
    groups = _groups(table, survey, args.leave_out) if args.leave_out else None
    # Its cells may be strings, which would hold on to much memory during a large fit.
    kept = table if args.leave_one_out else None
    del table
    with options.solver_settings(args) as keywords:
        gp = Process(**options.model_options(args, survey), checkpoint=args.checkpoint, **keywords)
        if args.profile:
            _check_profiles(gp, arguments, args.profile)
        gp.fit(**arguments)
        gp.metadata_.update(coords=[*survey.coords], value=survey.value, covariates=[*survey.covariate_names])
        gp.crs_ = survey.crs
        # Saved first, so that nothing below can lose a long fit.
        if args.output:
            gp.save(args.output)
        profiles = _report(gp, args)
        _leave_out(gp, survey, kept, groups, args)
        _write_checks(gp, profiles, args)


def _groups(table: "Table", survey: "Survey", column: str) -> Any:
    labels = table.categories(table.resolve(column))[survey.rows]
    if labels.isna().any():
        raise InputError(f"{table.place(survey.rows[labels.isna().argmax()])}: column {column} has no label")
    return labels


def _check_profiles(gp: "Process", arguments: dict[str, Any], names: list[str]) -> None:
    from hmle.front.training import FitArguments
    from hmle.process import pose

    problem = pose(gp, FitArguments(**arguments))
    for name in names:
        try:
            problem.check_profile(name)
        except InputError as error:
            raise InputError(f"--profile {error}") from None


def _check_outputs(args: argparse.Namespace) -> None:
    from hmle.io.jobs import check_job
    from hmle.io.table_writer import check_table_output
    from hmle.plot.figures import check_picture

    tables = [args.leave_one_out, args.variogram]
    check_job([args.output, args.checkpoint, args.plot, *tables], [args.train, *surveys.grid_files(args)])
    check_picture(args.plot)
    for path in filter(None, tables):
        check_table_output(path)


def _report(gp: "Process", args: argparse.Namespace) -> dict[str, Any]:
    """Print the fit, and return the profiles that were asked for."""
    if not args.json:
        options.print_summary(gp.summary())
    intervals = gp.confidence_intervals(args.intervals, method=args.interval_method) if args.intervals else {}
    profiles = {name: gp.profile_likelihood(name) for name in args.profile}
    if args.json:
        result = gp.to_dict() | {"columns": gp.metadata_}
        curves = {name: profile._asdict() for name, profile in profiles.items()}
        options.print_json(result | options.given(intervals=intervals or None, profiles=curves or None))
        return profiles
    if intervals:
        print(f"\n{100 * args.intervals:g}% confidence intervals")
        for name, (low, high) in intervals.items():
            print(f"  {name:<{max(16, *map(len, intervals))}}{low:>12.5g}{high:>12.5g}")
    for name, profile in profiles.items():
        print(f"\nProfile of {name}: its value, and the log-likelihood")
        for value, height in zip(profile.values, profile.log_likelihood, strict=True):
            print(f"  {value:>12.5g}{height:>16.3f}")
    return profiles


def _variogram_columns(gp: "Process") -> dict[str, Any]:
    """With several variables, a run of rows for each pair."""
    import numpy as np

    distance, *rest = found = gp.variogram()
    if not gp.variables_:
        return found._asdict()
    pairs, names = np.triu_indices(len(gp.variables_)), np.array(gp.variables_, object)
    columns = {
        key: names[own].repeat(len(distance)) for key, own in zip(("first", "second"), pairs, strict=True)
    }
    numbers = (
        np.tile(distance, len(pairs[0])),
        *(m[:, *pairs].T.ravel() if m.ndim > 1 else np.tile(m, len(pairs[0])) for m in rest),
    )
    return columns | dict(zip(found._fields, numbers, strict=True))


def _leave_out(
    gp: "Process", survey: "Survey", table: "Table | None", groups: Any, args: argparse.Namespace
) -> None:
    """Write the results beside the table, if that was kept; and with groups, tell their error."""
    if table is None and groups is None:
        return
    import numpy as np

    from hmle.cli.targets import model_sites
    from hmle.maps.columns import by_variable
    from hmle.process import schema_of

    mean, std = gp.leave_one_out(groups=groups)
    if groups is not None:
        errors = np.sqrt(np.nanmean(np.square(mean - gp.y_train_), axis=0))
        text = ", ".join(f"{error:.4g}" for error in np.ravel(errors))
        print(
            f"RMSE with each {args.leave_out} left out: {text}", file=sys.stderr if args.json else sys.stdout
        )
    if table is None:
        return
    sites = model_sites(gp, table, survey.coords)._replace(rows=survey.rows)
    results = by_variable(gp, {"mean": mean, "std": std})
    if survey.value_rows is not None:  # in a long table, each value has a row of its own
        given = survey.value_rows >= 0
        sites, results = (
            sites._replace(rows=survey.value_rows[given]),
            {"mean": mean[given], "std": std[given]},
        )
    write_beside(sites, results, args.leave_one_out, schema_of(gp).working_crs)


def _write_checks(gp: "Process", profiles: dict[str, Any], args: argparse.Namespace) -> None:
    if args.variogram:
        write_columns(_variogram_columns(gp), args.variogram)
    if args.plot:
        from hmle.plot.checks import checks_figure
        from hmle.plot.figures import save

        save(checks_figure(gp, profiles), args.plot)
