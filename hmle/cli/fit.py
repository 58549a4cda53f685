"""``hmle fit``: fit a Gaussian process to a table."""

import argparse
import sys
from functools import partial
from typing import TYPE_CHECKING, Any

from hmle.cli import auto, options, surveys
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
    auto.add_options(parser)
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
    add("--plot-terms", metavar="PICTURE", help="draw each term of the formula")
    add(
        "--plot-posterior",
        metavar="PICTURE",
        help="with --method bayes, draw the priors beside the posteriors",
    )
    add("--checkpoint", metavar="FILE", help="record progress here, and resume from it")
    options.add_solver_options(parser)
    surveys.add_table_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from hmle.process import Process

    _check_outputs(args)
    auto.check_options(args)
    if args.method == "bayes" and args.interval_method == "profile":
        raise InputError(
            "--method bayes gives credible intervals, so it cannot go with --interval-method profile"
        )
    table = surveys.load_table(args.train, args)
    survey = surveys.load_survey(table, args)
    table = survey.stacked or table
    arguments = surveys.fit_arguments(table, survey)
    groups = _groups(table, survey, args.leave_out) if args.leave_out else None
    # Its cells may be strings, which would hold on to much memory during a large fit.
    kept = table if args.leave_one_out else None
    del table
    with options.solver_settings(args) as keywords:
        keywords |= options.model_options(args, survey) | {"checkpoint": args.checkpoint}
        choice = auto.choose(keywords, arguments, partial(_label, survey), args) if args.auto else None
        gp = choice.best_ if choice else _fit(Process(**keywords), arguments, args)
        _label(survey, gp)
        # Saved first, so that nothing below can lose a long fit.
        if args.output:
            gp.save(args.output)
        if choice and not args.json:
            auto.print_choice(choice, args)
        profiles = _report(gp, args, auto.facts(choice, args) if choice else {})
        if kept is not None or groups is not None:
            _leave_out(gp, survey, _used_rows(gp, arguments), kept, groups, args)
        _write_checks(gp, profiles, args)


def _fit(gp: "Process", arguments: dict[str, Any], args: argparse.Namespace) -> "Process":
    if args.profile:
        _check_profiles(gp, arguments, args.profile)
    return gp.fit(**arguments)


def _label(survey: "Survey", gp: "Process") -> None:
    """Give a model the names and the coordinate system of its table."""
    gp.metadata_.update(coords=[*survey.coords], value=survey.value, covariates=[*survey.covariate_names])
    gp.crs_ = survey.crs


def _used_rows(gp: "Process", arguments: dict[str, Any]) -> Any:
    """Among the survey's."""
    from hmle.front.training import FitArguments
    from hmle.process import pose

    return slice(None) if gp.subsample is None else pose(gp, FitArguments(**arguments)).rows


def _groups(table: "Table", survey: "Survey", column: str) -> Any:
    labels = table.categories(table.resolve(column))[survey.rows]
    if labels.isna().any():
        raise InputError(f"{table.place(survey.rows[labels.isna().argmax()])}: column {column} has no label")
    return labels


def _check_profiles(gp: "Process", arguments: dict[str, Any], names: list[str]) -> None:
    from hmle.front.training import FitArguments
    from hmle.process import pose

    problem = pose(gp, FitArguments(**arguments)).problem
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
    pictures = [args.plot, args.plot_terms, args.plot_posterior]
    check_job(
        [args.output, args.checkpoint, *pictures, *tables],
        [args.train, args.targets, *surveys.grid_files(args)],
    )
    for path in pictures:
        check_picture(path)
    if args.plot_terms and not args.formula:
        raise InputError("--plot-terms needs --formula")
    if args.plot_posterior and args.method != "bayes":
        raise InputError("--plot-posterior needs --method bayes")
    for path in filter(None, tables):
        check_table_output(path)


def _report(gp: "Process", args: argparse.Namespace, more: dict[str, Any]) -> dict[str, Any]:
    """Print the fit, and return the profiles that were asked for. `more` goes into the JSON."""
    if not args.json:
        options.print_summary(gp.summary())
    intervals = gp.confidence_intervals(args.intervals, method=args.interval_method) if args.intervals else {}
    profiles = {name: gp.profile_likelihood(name) for name in args.profile}
    if args.json:
        result = gp.to_dict() | {"columns": gp.metadata_} | more
        curves = {name: profile._asdict() for name, profile in profiles.items()}
        options.print_json(result | options.given(intervals=intervals or None, profiles=curves or None))
        return profiles
    if intervals:
        print(
            f"\n{100 * args.intervals:g}% {'credible' if args.method == 'bayes' else 'confidence'} intervals"
        )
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
    gp: "Process", survey: "Survey", used: Any, table: "Table | None", groups: Any, args: argparse.Namespace
) -> None:
    """Write the results beside the table, if that was kept; and with groups, tell their error."""
    import numpy as np

    from hmle.cli.targets import model_sites
    from hmle.maps.columns import by_variable
    from hmle.process import schema_of

    mean, std = gp.leave_one_out(groups=None if groups is None else groups[used])
    if groups is not None:
        errors = np.sqrt(np.nanmean(np.square(mean - gp.y_train_), axis=0))
        text = ", ".join(f"{error:.4g}" for error in np.ravel(errors))
        print(
            f"RMSE with each {args.leave_out} left out: {text}", file=sys.stderr if args.json else sys.stdout
        )
    if table is None:
        return
    sites = model_sites(gp, table, survey.coords)._replace(rows=survey.rows[used])
    results = by_variable(gp, {"mean": mean, "std": std})
    if survey.value_rows is not None:  # in a long table, each value has a row of its own
        rows = survey.value_rows[used]
        sites = sites._replace(rows=rows[rows >= 0])
        results = {"mean": mean[rows >= 0], "std": std[rows >= 0]}
    write_beside(sites, results, args.leave_one_out, schema_of(gp).working_crs)


def _write_checks(gp: "Process", profiles: dict[str, Any], args: argparse.Namespace) -> None:
    if args.variogram:
        write_columns(_variogram_columns(gp), args.variogram)
    if not (args.plot or args.plot_terms or args.plot_posterior):
        return
    from hmle import plot
    from hmle.plot.checks import checks_figure

    if args.plot:
        plot.save(checks_figure(gp, profiles), args.plot)
    for path, draw in ((args.plot_terms, plot.terms), (args.plot_posterior, plot.posterior)):
        if path:
            plot.save(draw(gp), path)
