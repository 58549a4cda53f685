"""``hmle fit --auto``: the search for a model, its table, and the plain command that repeats its choice."""

import argparse
import shlex
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from hmle.cli import surveys
from hmle.cli.score import print_table
from hmle.errors import InputError

if TYPE_CHECKING:
    from hmle.io import Table
    from hmle.process import Process
    from hmle.selection import Choice

_OWN_FLAGS = ("--auto", "--targets", "--budget")
_FLAGS = {"n_structures": "--structures"}
_LABELS = {
    "bic": "BIC",
    "crps": "CRPS",
    "crps_error": "±",
    "rmse": "RMSE",
    "coverage": "coverage",
    "seconds": "s",
}


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("choosing the model").add_argument
    add("--auto", action="store_true", help="try several models, and keep the one that predicts best")
    add(
        "--targets",
        metavar="FILE",
        help="a table of the sites to predict (default: a map of the data's hull)",
    )
    add("--budget", type=float, metavar="SECONDS", help="for the search (default: about 20 plain fits)")


def check_options(args: argparse.Namespace) -> None:
    if not args.auto and (args.targets or args.budget is not None):
        raise InputError("--targets and --budget need --auto")
    if args.auto and args.profile:
        raise InputError(
            "--profile names a parameter of one model, so add it to the command that --auto prints"
        )


def choose(
    keywords: dict[str, Any],
    arguments: dict[str, Any],
    label: Callable[["Process"], None],
    args: argparse.Namespace,
) -> "Choice":
    """`keywords` are the model's options, of which those that differ from the defaults are held."""
    from hmle.process import Process
    from hmle.selection.search import ModelSearch, sites_of_map

    usual = Process().get_params()
    held = {name: value for name, value in keywords.items() if value != usual[name]}
    if not args.targets:
        return ModelSearch(arguments, held, sites_of_map, args.budget).run()
    of_training: dict[str, Any] = {"where": [], "sheet": None, "layer": None, "header_row": None}
    table = surveys.load_table(args.targets, argparse.Namespace(**vars(args) | of_training))
    return ModelSearch(arguments, held, partial(_sites, table, label), args.budget).run()


def _sites(table: "Table", label: Callable[["Process"], None], gp: "Process") -> Any:
    import numpy as np

    from hmle.cli.targets import model_sites

    label(gp)
    sites = model_sites(gp, table, None).X
    return sites[np.isfinite(sites).all(axis=1)]


def _as_flags(options: dict[str, Any]) -> list[str]:
    words = []
    for name, value in options.items():
        words.append(_FLAGS.get(name, f"--{name}"))
        if value is not True:
            words.append(",".join(value) if isinstance(value, tuple) else str(value))
    return words


def plain_command(choice: "Choice", args: argparse.Namespace) -> str:
    """The command as it was given, with the choice in place of the search."""
    words, given = ["hmle"], iter(args.words)
    for word in given:
        flag, equals, _ = word.partition("=")
        own = [one for one in _OWN_FLAGS if len(flag) > 2 and one.startswith(flag)]  # it may be cut short
        if not own:
            words.append(word)
        elif own != ["--auto"] and not equals:
            next(given)
    return shlex.join([*words, *_as_flags(choice.options_)])


def facts(choice: "Choice", args: argparse.Namespace) -> dict[str, Any]:
    """For --json."""
    return {"candidates": choice.table_.to_dict("records"), "command": plain_command(choice, args)}


def print_choice(choice: "Choice", args: argparse.Namespace) -> None:
    rows = [["model", *_LABELS.values(), "outcome"]]
    for row in choice.table_.to_dict("records"):
        numbers = (
            "-" if row[name] != row[name] else f"{row[name]:{'.0f' if name == 'bic' else '.4g'}}"
            for name in _LABELS
        )
        rows.append(
            [" ".join(_as_flags(row["options"])) or "(plain)", *numbers, row["outcome"].partition(":")[0]]
        )
    print_table(rows)
    print(f"\nThe same fit without the search:\n  {plain_command(choice, args)}\n")
