"""``hmle compare``: the Gaussian process against machine-learning baselines."""

import argparse
from typing import TYPE_CHECKING, Any

from hmle.cli import options, surveys
from hmle.cli.score import LABELS, print_table
from hmle.errors import InputError

if TYPE_CHECKING:
    from hmle.io import Survey

_METHODS = ("gp", "knn", "forest", "network")


def add_parser(commands: Any) -> None:
    summary = "compare the Gaussian process with kNN, a random forest and a neural network"
    parser = commands.add_parser("compare", help=summary, description=summary)
    parser.add_argument("train", help="a table of sites and values")
    parser.add_argument("test", nargs="?", help="another to score on (default: hold out part of the first)")
    add = parser.add_argument_group("comparison").add_argument
    add(
        "--methods",
        type=options.names,
        default=_METHODS,
        metavar="A,B",
        help=f"default: {','.join(_METHODS)}",
    )
    add("--tune", action="store_true", help="tune the baselines on random splits of the training data")
    add("--epochs", type=options.count, default=500, metavar="N", help="of the network (default: 500)")
    add("--holdout", type=float, metavar="SHARE", help="the share to hold out (default: 0.1)")
    add("--blocks", type=options.count, metavar="N", help="hold out square blocks, N to the longest side")
    add(
        "--holdout-by",
        choices=("rows", "stations", "times"),
        default="rows",
        help="whole stations, or the last times",
    )
    add("--seed", type=int, default=0, help="for the split and the baselines (default: 0)")
    add("--json", action="store_true", help="print one JSON object")
    add("--plot", metavar="PICTURE", help="draw the errors and times")
    surveys.add_column_options(parser)
    options.add_model_options(parser)
    surveys.add_table_options(parser)
    options.add_solver_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    _check(args)
    import pandas as pd

    from hmle.baselines import compare

    survey = surveys.load_survey(surveys.load_table(args.train, args), args)
    train, test = _split(survey, args)
    with options.solver_settings(args) as keywords:
        rows = compare(
            {name: _model(name, args, survey, keywords) for name in args.methods},
            train.X,
            train.y if train.y.ndim == 1 else pd.DataFrame(train.y, columns=list(train.value)),
            test.X,
            test.y,
            covariates=train.covariates,
            test_covariates=test.covariates,
            noise=train.noise,
            test_noise=test.noise,
            time=train.time,
            test_time=test.time,
            likelihood=args.likelihood,
            sides=train.sides,
            test_sides=test.sides,
        )
    if args.json:
        options.print_json({"n_train": len(train.y), "n_test": len(test.y), "results": rows})
    else:
        keys = ("method", "variable")[: survey.y.ndim]
        columns = {key: key for key in keys} | {
            **{key: label for key, label in LABELS.items() if any(key in row for row in rows)},
            "fit_seconds": "fit s",
            "predict_seconds": "predict s",
        }
        print(f"{len(train.y):,} training and {len(test.y):,} test points")
        print_table([list(columns.values()), *([row.get(key, "-") for key in columns] for row in rows)])
    if args.plot:
        from hmle.plot.comparison import comparison
        from hmle.plot.figures import save

        save(comparison(rows), args.plot)


def _check(args: argparse.Namespace) -> None:
    from hmle.io.jobs import check_job
    from hmle.plot.figures import check_picture

    if unknown := [name for name in args.methods if name not in _METHODS]:
        raise InputError(f"there is no method {unknown[0]!r}; choose from {', '.join(_METHODS)}")
    if args.test and (args.holdout is not None or args.blocks or args.holdout_by != "rows"):
        raise InputError(
            "--holdout, --holdout-by and --blocks split the training file, so they cannot go with a test file"
        )
    check_job([args.plot], [args.train, args.test, *surveys.grid_files(args)])
    check_picture(args.plot)


def _model(name: str, args: argparse.Namespace, survey: "Survey", keywords: dict[str, Any]) -> Any:
    from hmle.baselines import BASELINES

    if name == "gp":
        from hmle.gp import GaussianProcess

        return GaussianProcess(**options.model_options(args, survey), **keywords)
    extra = {"epochs": args.epochs} if name == "network" else {}
    return BASELINES[name](metric=survey.metric, tune=args.tune, random_state=args.seed, **extra)


def _split(survey: "Survey", args: argparse.Namespace) -> tuple["Survey", "Survey"]:
    from hmle.baselines import holdout

    if args.test:
        return _as_numbers(survey, _test_survey(survey, args), args)
    fraction = 0.1 if args.holdout is None else args.holdout
    how = {"blocks": args.blocks, "metric": survey.metric, "by": args.holdout_by, "time": survey.time}
    held = holdout(survey.X, fraction, random_state=args.seed, **how)
    return _as_numbers(survey.subset(~held), survey.subset(held), args)


def _test_survey(train: "Survey", args: argparse.Namespace) -> "Survey":
    import numpy as np

    from hmle.geometry.crs import reproject
    from hmle.io import select_survey
    from hmle.io.coordinates import match_coordinates

    table, names = surveys.load_table(args.test, args), np.ravel(train.value).tolist()
    is_long = train.value_rows is not None
    is_named = table.has_header and not is_long
    noises = [] if not args.noise else options.names(args.noise) if train.y.ndim > 1 else [args.noise]
    test = select_survey(
        table,
        coords=match_coordinates(table, train.coords),
        value=(list(filter(None, map(table.find, names))) if is_named else None) or args.value,
        covariates=train.covariate_names if table.has_header else args.covariates,
        categorical=args.categorical,
        censoring=True,
        **{key: getattr(args, key) for key in ("time", "exposure", "trials", "censor_below")},
        **{key: getattr(args, key) for key in ("qualifier", "limit", "variables_from")},
        covariate_grids=surveys.load_grids(args),
        noise=noises if all(map(table.find, noises)) else None,
        metric=None if table.crs else train.metric,
        crs=None if table.crs else train.crs,
    )
    if train.y.ndim > 1 and table.has_header:  # it may hold only some of the variables
        given = dict(zip(np.ravel(test.value), test.y.reshape(len(test.y), -1).T, strict=True))
        if is_long and test.value_rows is None:
            given = {table.categories(table.resolve(args.variables_from))[test.rows[0]]: test.y}
        keys = names if is_long else map(table.find, names)
        test = test.changed(y=np.column_stack([given.get(key, np.full(len(test.y), np.nan)) for key in keys]))
    globe = "EPSG:4326" if train.metric == "sphere" else None
    return test.changed(X=reproject(test.X, test.crs, train.crs or globe))


def _as_numbers(train: "Survey", test: "Survey", args: argparse.Namespace) -> tuple["Survey", "Survey"]:
    """Both with their dates and categories as numbers, which is what the baselines take."""
    from hmle.front.training import has_constant
    from hmle.io.frames import as_table
    from hmle.io.schema import encode, read_variables

    if train.covariates is None:
        return train, test
    known, new = as_table(train.covariates, "the training data"), as_table(test.covariates, "the test data")
    variables = read_variables(
        [(known, name) for name in known.columns], has_constant(args.trend, args.transform)
    )
    first, second = (encode(variables, table, list(table.columns)) for table in (known, new))
    return train.changed(covariates=first), test.changed(covariates=second)
