"""The flags that say how a table is read and what its columns are, and the survey that they describe."""

import argparse
import re
import warnings
from typing import TYPE_CHECKING, Any

from hmle.cli.options import memory_limit, names
from hmle.errors import InputError, warn

if TYPE_CHECKING:
    from hmle.io import Survey, Table


def add_table_options(parser: argparse.ArgumentParser) -> None:
    """The flags that settle how a table is read."""
    add = parser.add_argument_group("reading tables (found from the file by default)").add_argument
    add("--delimiter", metavar="CHAR", help="one character, tab or space")
    add("--decimal", choices=("point", "comma", ".", ","), metavar="{point,comma}", help="the decimal mark")
    add("--encoding", metavar="NAME", help="such as utf-8, utf-16 or cp1250")
    add("--header-row", type=int, metavar="LINE", help="the line with the column names; 0 for none")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--layer", metavar="NAME", help="the layer of a GeoPackage")
    add("--missing", action="append", default=[], metavar="CODE", help="a code for no value; repeatable")
    add("--date-format", metavar="PATTERN", help="such as %%d/%%m/%%Y; for numbers, excel or number")
    purpose = "use only such rows, as in parameter=no2; repeatable"
    add("--where", type=_condition, action="append", default=[], metavar="COLUMN=LABEL", help=purpose)


def _condition(text: str) -> tuple[str, str]:
    column, equals, label = text.partition("=")
    if not (equals and column.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} must be a column and a label, as in parameter=no2")
    return column.strip(), label


def load_table(path: str, args: argparse.Namespace) -> "Table":
    """Read a table as the flags of `add_table_options` say."""
    from hmle.io import read_table
    from hmle.io.long_tables import chosen_rows
    from hmle.io.points import in_crs
    from hmle.io.table import take_rows

    same = ("delimiter", "encoding", "header_row", "sheet", "layer", "missing", "date_format")
    decimal = {"point": ".", "comma": ","}.get(args.decimal, args.decimal)
    table = read_table(
        path, decimal=decimal, memory_limit=memory_limit(args), **{k: getattr(args, k) for k in same}
    )
    where: dict[str, list[str]] = {}
    for column, label in args.where:
        where.setdefault(table.resolve(column), []).append(label)
    if where:
        table = take_rows(table, chosen_rows(table, where))
    return in_crs(table, None if args.coords else getattr(args, "crs", None))


def _named_files(text: str) -> list[tuple[str, str]]:
    pairs = [part.partition("=") for part in re.split(r",(?=[^,=/\\]+=)", text)]
    if not all(name.strip() and path for name, _, path in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} must be a name and a file, as in elev=dem.tif")
    return [(name.strip(), path) for name, _, path in pairs]


def add_covariate_grid(add: Any) -> None:
    """The flag for covariates that come as rasters."""
    purpose = "a covariate from a raster, as in elev=dem.tif; repeatable"
    add("--covariate-grid", type=_named_files, action="extend", default=[], metavar="NAME=FILE", help=purpose)


def grid_files(args: argparse.Namespace) -> list[str]:
    """The files that `add_covariate_grid` names."""
    from hmle.io.overlay import split_layer

    return [split_layer(path)[0] for _, path in args.covariate_grid]


def load_grids(args: argparse.Namespace) -> dict[str, Any]:
    """The rasters of `add_covariate_grid`, by name."""
    from hmle.io.rasters import as_raster

    return {
        name: as_raster(path, name, memory_limit(args), args.missing) for name, path in args.covariate_grid
    }


def add_effort_options(add: Any) -> None:
    """The flags for the columns that go with counts."""
    add("--exposure", metavar="COLUMN", help="the time, area or population behind each count")
    add("--trials", metavar="COLUMN", help="the trials behind each number of successes")


def add_qualifier_option(add: Any) -> None:
    """The flag for the column that says which values are censored."""
    add("--qualifier", metavar="COLUMN", help="marks such as <, U or ND beside the values; or none")


def add_column_options(parser: argparse.ArgumentParser) -> None:
    """The flags that say what each column of a training table is."""
    add = parser.add_argument_group("columns, by name or by number from 1").add_argument
    found = "a geometry, x/y, easting/northing, lon/lat"
    add("--coords", type=names, metavar="X,Y", help=f"1 to 3 coordinates (default: {found})")
    add(
        "--value",
        metavar="COLUMN",
        help="the values, or several as in lead,zinc (default: the only other column of numbers)",
    )
    add("--variables-from", metavar="COLUMN", help="in a long table, the column that names the variables")
    add("--covariates", type=names, default=[], metavar="A,B", help="columns that enter the trend")
    add(
        "--categorical",
        type=names,
        default=[],
        metavar="A,B",
        help="covariates whose numbers are only labels",
    )
    add_covariate_grid(add)
    add(
        "--time", metavar="COLUMN", help="the time of each row: numbers or dates; or several, as in date,time"
    )
    add("--noise", metavar="COLUMN", help="the known noise variance of each observation")
    add_effort_options(add)
    add(
        "--censor-below",
        type=float,
        metavar="VALUE",
        help="values up to this limit are only known to be that low",
    )
    add_qualifier_option(add)
    add("--limit", metavar="COLUMN", help="the detection limits of the values so marked")
    add("--metric", choices=("euclidean", "sphere"), help="default: sphere for lon/lat, else euclidean")
    add("--crs", metavar="NAME", help="the coordinates' system, as in EPSG:32633 (default: the file's)")


def load_survey(table: "Table", args: argparse.Namespace) -> "Survey":
    """Take the training data as the column flags say, and tell which columns are used."""
    from hmle.io import select_survey
    from hmle.runtime.progress import notify

    same: tuple[str, ...] = ("coords", "value", "covariates", "categorical", "noise", "metric", "crs", "time")
    same += ("exposure", "trials", "censor_below", "qualifier", "limit", "variables_from")
    roles, grids = {key: getattr(args, key) for key in same}, load_grids(args)
    if getattr(args, "formula", None):
        roles |= _formula_roles(table, grids, args)
    survey = select_survey(table, covariate_grids=grids, censoring=True, **roles)
    notify(f"{table.source}: {survey.describe()}")
    if (
        args.likelihood == "gaussian"
        and survey.value in table.columns
        and table._presence_words(survey.value)
    ):
        warn(f"{table.source}: {survey.value} holds presences, which need likelihood='binomial'")
    if "censored" in survey.sides:
        _warn_of_strict_limits(table, survey, args.likelihood)
    # The model would check the same covariates again, under a name that means nothing here.
    warnings.filterwarnings("ignore", r"(covariates|the training data): column .* a code for missing data")
    return survey


def _formula_roles(table: "Table", grids: dict[str, Any], args: argparse.Namespace) -> dict[str, list[str]]:
    """A formula names its own covariates."""
    from hmle.models.formula import parse_formula

    formula = parse_formula(args.formula)
    for name in formula.columns:
        if name not in grids and not table.find(name):
            raise formula.error(
                f"{name} is not a column of {table.source}, which has {', '.join(table.columns)}", name
            )
    used = {name if name in grids else table.resolve(name) for name in formula.columns}
    given = [
        *grids,
        *(name if name in grids else table.resolve(name) for name in (*args.covariates, *args.categorical)),
    ]
    if unused := [name for name in given if name not in used]:
        raise InputError(f"the covariate {unused[0]} is not in --formula; add it there, or leave it out")
    categories = [name for k, name in enumerate(formula.columns) if formula.use_of(k) != "value"]
    return {"covariates": list(formula.columns), "categorical": [*args.categorical, *categories]}


def _warn_of_strict_limits(table: "Table", survey: "Survey", likelihood: Any) -> None:
    """A limit belongs to its side, which matters only for whole numbers."""
    import numpy as np

    from hmle.inference.options import observation_models

    variables = np.ravel(survey.value).tolist()
    models = observation_models(likelihood, len(variables))
    counted = [name for name, model in zip(variables, models, strict=True) if model.step]
    columns = [name for name in (*counted, *survey._censored_by) if counted and name in table.columns]
    for name in columns:
        if any(isinstance(cell, str) and re.match(r"\s*[<>](?!=)", cell) for cell in table._cells(name)):
            warn(
                f"{table.source}: in column {name}, a count such as <5 was read as at most 5. If it means at "
                "most 4, write it as <=4."
            )


def fit_arguments(table: "Table", survey: "Survey") -> dict[str, Any]:
    """The arguments of `GaussianProcess.fit`, labelled so that its messages name the file's lines."""
    import pandas as pd

    from hmle.io.dates import Dates

    X: Any = survey.X
    index = pd.Index(table.lines[survey.rows], name=table._row_word)
    if dated := [name for name in survey.coords if table.kind(name) == "date"]:
        X = pd.DataFrame(X, index, survey.coords)
        X = X.assign(**{name: Dates(X[name].to_numpy(), table._dates(name).zone).cells() for name in dated})
    covariates = None
    if survey.covariate_names:
        covariates = pd.DataFrame(survey.covariates, columns=survey.covariate_names).set_axis(index)
    y = (
        pd.Series(survey.y, index)
        if survey.y.ndim == 1
        else pd.DataFrame(survey.y, index, list(survey.value))
    )
    return {
        "X": X,
        "y": y,
        "covariates": covariates,
        "noise": survey.noise,
        "time": None if survey.time is None else survey.time.set_axis(index),
        **survey.sides,
    }
