"""``hmle score``: predictions against measured values, or a model against the true parameters."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from hmle.cli import options, surveys
from hmle.errors import InputError, warn

if TYPE_CHECKING:
    import numpy as np

    from hmle.io import Table

LABELS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "crps": "CRPS",
    "interval_score": "interval score",
    "coverage": "coverage",
    "deviance": "deviance",
    "brier": "Brier",
    "log_loss": "log loss",
    "log_score": "log score",
}

_CLEAR = 10  # a difference in deviance that chance hardly gives


def add_parser(commands: Any) -> None:
    summary = "score predictions against measured values, or a model against the true parameters"
    parser = commands.add_parser("score", help=summary, description=summary)
    parser.add_argument("source", help="a table from hmle predict or, with --true, a model from hmle fit")
    parser.add_argument(
        "test", nargs="?", help="the measured values or, with --true, the sites to predict at"
    )
    parser.add_argument(
        "--coords", type=options.names, metavar="X,Y", help="the coordinates in the test table"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add = parser.add_argument_group("predictions").add_argument
    add("--value", metavar="COLUMN", help="the measured values (default: the only other column of numbers)")
    add("--mean", metavar="COLUMN", help="the predictions (default: mean)")
    add("--std", metavar="COLUMN", help="their standard deviations (default: std, if it is there)")
    surveys.add_qualifier_option(add)
    options.add_likelihood_option(add)
    surveys.add_effort_options(add)
    add(
        "--predicted",
        choices=("rates", "counts"),
        help="counts already include the exposure or trials (default: found from the totals)",
    )
    add("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")
    add = parser.add_argument_group("a model: MLOE and MMOM").add_argument
    example = "the true covariance, as in variance=1.5,length_scale=0.06,nu=1.5,nugget=0"
    add("--true", type=options.settings, action="extend", metavar="NAME=VALUE", help=example)
    options.add_family_option(add)
    add(
        "--n-sites",
        type=options.count,
        default=1000,
        metavar="N",
        help="use the first N sites (default: 1000)",
    )
    add("--exclude-noise", action="store_true", help="leave the nugget out of the target, as ExaGeoStat does")
    surveys.add_table_options(parser)
    options.add_solver_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    if args.covariance and not args.true:
        raise InputError("--covariance names the family of --true, which is not given")
    result = _score_model(args) if args.true else _score_predictions(args)
    if args.json:
        options.print_json(result)
    else:
        labels = LABELS | {"n": "sites", "mloe": "MLOE", "mmom": "MMOM"}
        print_table([[labels[name], value] for name, value in result.items()])


def print_table(rows: Sequence[Sequence[Any]]) -> None:
    """Print aligned columns, the first to the left."""
    cells = [[f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells:
        print(first.ljust(widths[0]), *map(str.rjust, rest, widths[1:]), sep="  ")


def _score_model(args: argparse.Namespace) -> dict[str, Any]:
    from hmle import load, metrics
    from hmle.cli.targets import model_sites
    from hmle.covariance import find_family
    from hmle.io.columns import complete_rows
    from hmle.io.coordinates import site_columns

    family = find_family(args.covariance or "matern")
    given, needed = dict(args.true), ["variance", "length_scale", *family.shape_parameters]
    if not set(needed) <= set(given) <= set(family.parameters):
        raise InputError(
            f"--true needs {', '.join(needed[:-1])} and {needed[-1]}, and may have nugget, angle and ratio; "
            f"it has {', '.join(given)}"
        )
    if args.test is None:
        raise InputError("MLOE and MMOM need a table of sites to predict at, after the model")
    true, gp, table = family(**given), load(args.source), surveys.load_table(args.test, args)
    if gp.varying or "likelihood" in gp.to_dict():
        raise InputError("MLOE and MMOM compare stationary Gaussian models, and this is not one")
    named = "coords" in gp.metadata_ or table.points
    sites = model_sites(gp, table, args.coords if named else site_columns(table, args.coords)).X
    sites = sites[complete_rows(table, sites.T, "were left out")][: args.n_sites]
    with options.solver_settings(args) as keywords:
        keywords |= {"metric": gp.metric_, "radius": gp.radius_, "noise": gp.noise_train_}
        result = metrics.mloe_mmom(
            gp.X_train_, sites, true, gp.covariance_, not args.exclude_noise, **keywords
        )
    return {"n": len(sites), **result._asdict()}


def _score_predictions(args: argparse.Namespace) -> dict[str, Any]:
    import numpy as np

    from hmle import metrics
    from hmle.io.columns import complete_rows

    if args.source.endswith(".hmle"):
        raise InputError(f"{args.source} is a model: give the true parameters with --true, or predict first")
    table = surveys.load_table(args.source, args)
    mean = table.resolve(args.mean) if args.mean else table.find("mean")
    std = table.resolve(args.std) if args.std else table.find("std")
    truth = table if args.test is None else surveys.load_table(args.test, args)
    if len(table) != len(truth):
        raise InputError(
            f"the lengths differ: {table.source} has {len(table):,} rows, "
            f"but {truth.source} has {len(truth):,}"
        )
    coords, value = _truth_columns(truth, args, (mean, std) if truth is table else ())
    own = coords if truth is table else _check_sites(table, truth, coords, (mean, std))
    if mean is None:
        others = [name for name in table.numeric_columns if name not in (*own, std)]
        if truth is table or len(others) != 1:
            raise InputError(f"{table.source} has no column called mean; name the predictions with --mean")
        mean = others[0]
    _warn_of_parameters(truth, coords)
    if not isinstance(args.likelihood, str):
        raise InputError("score takes one variable at a time, so --likelihood takes one name")
    if args.likelihood not in ("gaussian", "student_t"):
        return _score_counts(truth, value, table.numbers(mean), args)
    if args.exposure or args.trials:
        raise InputError("--exposure and --trials need the --likelihood of counts or successes")
    measured, is_limit = _measured(truth, value, coords, args)
    numbers = np.column_stack([measured, *(table.numbers(name) for name in (mean, std) if name)])
    rows = complete_rows(table, np.where(is_limit, 0, numbers.T), "were not scored")
    numbers = numbers[rows[~is_limit[rows]]]
    spread = numbers[:, 2] if std else None
    return {"n": len(numbers), **metrics.scores(numbers[:, 0], numbers[:, 1], spread, level=args.level)}


def _measured(
    truth: "Table", value: str, coords: Sequence[str], args: argparse.Namespace
) -> tuple["np.ndarray", "np.ndarray"]:
    """The values, and which of them are only limits."""
    from hmle.io.censoring import NO_COLUMN, Marks, read_values

    qualifier = args.qualifier if args.qualifier in (None, NO_COLUMN) else truth.resolve(args.qualifier)
    values = read_values(truth, value, Marks(qualifier, limit=NO_COLUMN), coords)
    if count := (values.sides != 0).sum():
        warn(f"{truth.source}: {count:,} values are only limits, so the scores are of the others alone.")
    return values.y, values.sides != 0


def _warn_of_parameters(truth: "Table", coords: Sequence[str]) -> None:
    from hmle.io.coordinates import read_sites
    from hmle.io.long_tables import by_frequency, parameter_column

    if name := parameter_column(truth, read_sites(truth, coords)):
        first = {name: by_frequency(truth.categories(name))[0]}
        warn(f"{truth.source}: the scores mix the quantities in column {name}; choose one with where={first}")


def _score_counts(truth: "Table", value: str, predicted: Any, args: argparse.Namespace) -> dict[str, Any]:
    import numpy as np

    from hmle import metrics
    from hmle.io.columns import complete_rows

    name = args.trials if args.likelihood == "binomial" else args.exposure
    sizes = truth.numbers(name) if name else np.ones(len(predicted))
    columns = np.array([truth.numbers(value), predicted, sizes])
    y, predicted, sizes = columns[:, complete_rows(truth, columns, "were not scored")]
    if (args.predicted or _find_predicted(y, predicted, sizes)) == "counts":
        predicted = np.divide(predicted, sizes, out=np.zeros(len(y)), where=sizes > 0)
    found = (
        metrics.class_scores(y, predicted, sizes)
        if args.likelihood == "binomial"
        else metrics.count_scores(y, predicted * sizes)
    )
    return {"n": len(y), **found}


def _find_predicted(y: "np.ndarray", predicted: "np.ndarray", sizes: "np.ndarray") -> str:
    """hmle writes counts where it knows the effort, and rates where not. The wrong reading is far off."""
    import numpy as np
    from scipy.special import kl_div

    from hmle.runtime.progress import notify

    if (sizes == 1).all():
        return "rates"
    readings = {"rates": predicted * sizes, "counts": predicted}
    # By the totals of low and high effort, so that the quality of single predictions has no say.
    is_high = (sizes > np.median(sizes)).astype(int)
    deviance = {
        kind: 2 * kl_div(np.bincount(is_high, y), np.bincount(is_high, counts)).sum()
        for kind, counts in readings.items()
    }
    best, other = sorted(deviance, key=deviance.__getitem__)
    if not deviance[other] > 2 * deviance[best] + _CLEAR:
        warn(
            f"The predictions were taken as {best}, but may be {other}. If they are, set --predicted {other}"
        )
    elif best == "counts":
        notify("The predictions are counts that already include the effort.")
    return best


def _truth_columns(
    truth: "Table", args: argparse.Namespace, taken: Sequence[str | None]
) -> tuple[tuple[str, ...], str]:
    """The coordinates, if there are any, and the measured values."""
    from hmle.io import coordinates
    from hmle.io.points import without_columns
    from hmle.io.value_column import find_value

    rest = without_columns(truth, taken)
    if len(rest.numeric_columns) == 1 and not args.coords:
        return (), rest.resolve(args.value or rest.numeric_columns[0])
    value = args.value and rest.resolve(args.value)
    efforts = [rest.resolve(name) for name in (args.exposure, args.trials) if name]
    free = [name for name in coordinates.usable_columns(rest) if name not in (value, *efforts)]
    coords = (
        coordinates.given_coordinates(rest, args.coords)
        if args.coords
        else coordinates.find_coordinates(rest, free, value, efforts)
    )
    return coords, value or find_value(rest, free, coords)


def _check_sites(
    table: "Table", truth: "Table", coords: tuple[str, ...], taken: Sequence[str | None]
) -> tuple[str, ...]:
    """The coordinates of the predictions, which must be those of the truth where both tables have some."""
    import numpy as np

    from hmle.geometry.crs import reproject
    from hmle.io.coordinates import match_coordinates, read_sites
    from hmle.runtime.progress import notify

    if not coords or len(table.numeric_columns) <= max(1, len(list(filter(None, taken)))):
        notify("One table has no coordinates, so the rows are paired by their order alone.")
        return ()
    own = match_coordinates(table, coords)
    sites, wanted = read_sites(table, own), read_sites(truth, coords)
    sites = reproject(sites, table.crs, truth.crs)
    # Allow for a program that wrote fewer digits.
    slack = 1e-5 * np.nanmax(np.nanmax(wanted, axis=0) - np.nanmin(wanted, axis=0))
    if (wrong := np.flatnonzero((np.abs(sites - wanted) > slack).any(axis=1))).size:
        row = wrong[0]
        raise InputError(
            f"the sites differ in {len(wrong):,} of {len(sites):,} rows: line {table.lines[row]} of "
            f"{table.source} is at {_place(sites[row])}, but line {truth.lines[row]} of {truth.source} is at "
            f"{_place(wanted[row])}. Both must list the same sites in the same order"
        )
    return own


def _place(site: "np.ndarray") -> str:
    return f"({', '.join(f'{x:.10g}' for x in site)})"
