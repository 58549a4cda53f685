"""Flags that several commands share, and the objects that they describe."""

import argparse
import ast
import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hmle.cli.spelling import with_flags
from hmle.errors import InputError


def names(text: str) -> list[str]:
    """An argument such as ``a,b``."""
    return [name.strip() for name in text.split(",")]


def numbers(text: str) -> list[float]:
    """An argument such as ``0.5,2``."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = [math.nan]
    if not all(map(math.isfinite, values)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers such as 0.5,2")
    return values


def count(text: str) -> int:
    """An argument that is a whole number of at least 1."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def probability(text: str) -> float:
    """An argument such as ``0.95``."""
    first, *others = numbers(text)
    if others or not 0 < first < 1:
        raise argparse.ArgumentTypeError(f"{text!r} must be a number between 0 and 1, such as 0.95")
    return first


def probabilities(text: str) -> list[float]:
    """An argument such as ``0.025,0.975``."""
    return [probability(part) for part in text.split(",")]


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} must be a name and a value, as in nu=1.5")
    values = [math.inf] if value.lower() == "inf" else numbers(value)
    key, bracket, entry = name.partition("[")
    return key.lower().replace("-", "_") + bracket + entry, values[0] if len(values) == 1 else tuple(values)


def settings(text: str) -> list[tuple[str, Any]]:
    """An argument such as ``nu=1.5,nugget=0`` or ``length_scale=2,2,0.5``."""
    return [_setting(part) for part in re.split(r",(?=[^,\[\]]*(?:\[[^]]*\][^,]*)?=)", text)]


def bounds(text: str) -> list[tuple[str, Any]]:
    pairs = settings(text.replace(":", ","))
    if not all(isinstance(limits, tuple) and len(limits) == 2 for _, limits in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} must be a name and two limits, as in nu=0.5:2.5")
    return pairs


def _prior(text: str) -> tuple[str, Any]:
    """An argument such as ``nu=lognorm(0.5, scale=1)``. It is read, and never executed."""
    from hmle.models.priors import prior_from

    name, _, law = (part.strip() for part in text.partition("="))
    try:
        call: Any = ast.parse(law, mode="eval").body
        values = [float(ast.literal_eval(value)) for value in call.args]
        keywords = {one.arg: float(ast.literal_eval(one.value)) for one in call.keywords}
        return name, prior_from(call.func.id, values, keywords)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    except (SyntaxError, ValueError, TypeError, AttributeError):
        raise argparse.ArgumentTypeError(
            f"{text!r} must be a name and a distribution, as in 'nu=lognorm(0.5, scale=1)'"
        ) from None


def add_family_option(add: Any) -> None:
    """The flag that names a covariance family."""
    add(
        "--covariance",
        metavar="FAMILY",
        help="matern (the default), squared-exponential, spherical or gneiting",
    )


def _likelihoods(text: str) -> str | tuple[str, ...]:
    from hmle.models.observation import MODELS

    found = tuple(name.replace("-", "_") for name in names(text))
    if unknown := [name for name in found or [text] if name not in MODELS]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(MODELS)}")
    return found[0] if len(found) == 1 else found


def add_likelihood_option(add: Any) -> None:
    """The flag that names an observation model."""
    add(
        "--likelihood",
        type=_likelihoods,
        metavar="NAME[,NAME]",
        help="how values arise from the field, for all variables or for each: gaussian (the default), "
        "poisson, negative_binomial, binomial, student_t, gamma, tweedie or beta",
        default="gaussian",
    )


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """The flags that describe a Gaussian process."""
    add = parser.add_argument_group("model").add_argument
    add_family_option(add)
    trends = ("zero", "constant", "linear", "quadratic")
    add("--trend", choices=trends, default="constant", help="the mean of the field (default: constant)")
    add(
        "--method",
        choices=("ml", "reml", "bayes"),
        default="ml",
        help="how parameters are found (default: ml)",
    )
    add(
        "--prior",
        type=_prior,
        action="append",
        default=[],
        metavar="NAME=LAW",
        help="as in 'nu=lognorm(0.5, scale=1)'; repeatable",
    )
    add("--subsample", type=count, metavar="N", help="use only so many rows, taken at random")
    add(
        "--anisotropic",
        action="store_true",
        help="estimate angle and ratio in 2-D, or a length per axis in 3-D",
    )
    add(
        "--rotated", action="store_true", help="with --anisotropic in 3-D, estimate azimuth, dip and roll too"
    )
    add("--formula", metavar="TEXT", help="terms over the table's columns, as in 's(depth) + (1 | vessel)'")
    add("--structures", type=count, default=1, metavar="N", help="the number of nested structures")
    add(
        "--varying",
        type=names,
        default=(),
        metavar="variance,nugget",
        help="let these change from place to place",
    )
    add_likelihood_option(add)
    add(
        "--approximation",
        choices=("auto", "ep", "laplace"),
        default="auto",
        help="of a likelihood that is not Gaussian (default: expectation propagation where it is sound)",
    )
    add("--transform", choices=("log", "tukey"), help="for skewed values")
    add(
        "--optimizer",
        choices=("auto", "brent"),
        default="auto",
        help="brent uses no gradients (default: auto)",
    )
    add("--radius", type=float, help="of the sphere (default: the Earth's, in km)")
    for flag, kind, example, purpose in (
        ("--fix", settings, "NAME=VALUE", "hold a parameter, as in nu=1.5"),
        ("--start", settings, "NAME=VALUE", "start a parameter here"),
        ("--bounds", bounds, "NAME=LOW:HIGH", "keep a parameter within limits"),
    ):
        add(flag, type=kind, action="extend", default=[], metavar=example, help=f"{purpose}; repeatable")


def add_solver_options(parser: argparse.ArgumentParser) -> None:
    """The flags that say how, and where, the algebra is done."""
    add = parser.add_argument_group("computation").add_argument
    add(
        "--solver",
        choices=("auto", "hierarchical", "sparse", "stations", "dense", "hmatrix"),
        help="default: the fastest",
    )
    add("--tol", type=float, help="the tolerance of the hierarchical and hmatrix solvers")
    add("--rank", type=count, help="the largest rank of a block, for --solver hmatrix")
    add("--memory-limit", metavar="SIZE", help="such as 4GB (default: most of what is free)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")


def memory_limit(args: argparse.Namespace) -> float | None:
    """The bytes that --memory-limit allows."""
    from hmle.runtime.memory import parse_size

    limit = None if args.memory_limit is None else parse_size(args.memory_limit)
    if limit is not None and limit < 1000:
        raise InputError(f"--memory-limit {args.memory_limit} is in bytes; add a unit, as in 4GB")
    return limit


@contextmanager
def solver_settings(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Yield the keywords that the flags of `add_solver_options` set; a cluster stays connected meanwhile."""
    from hmle.runtime.cluster import connect

    keywords = given(solver=args.solver, tol=args.tol, rank=args.rank, memory_limit=memory_limit(args))
    if args.scheduler is None:
        yield keywords
        return
    with connect(args.scheduler) as client:
        yield {**keywords, "client": client}


def given(**keywords: Any) -> dict[str, Any]:
    """The keywords that are not None."""
    return {name: value for name, value in keywords.items() if value is not None}


def model_options(args: argparse.Namespace, survey: Any) -> dict[str, Any]:
    """Those of the `GaussianProcess` that the flags of `add_model_options` describe."""
    from hmle.geometry.crs import crs_radius

    own_body = args.radius is None and survey.crs and survey.metric == "sphere"
    return dict(
        covariance=dict(args.start) | given(family=args.covariance) or None,
        fixed=dict(args.fix) or (),
        bounds=dict(args.bounds) or None,
        trend=args.trend,
        method=args.method,
        metric=survey.metric,
        anisotropic="rotated" if args.rotated else args.anisotropic,
        formula=args.formula,
        priors=dict(args.prior) or None,
        subsample=args.subsample,
        n_structures=args.structures,
        transform=args.transform,
        optimizer=args.optimizer,
        varying=tuple(args.varying),
        likelihood=args.likelihood,
        approximation=args.approximation,
        **given(radius=crs_radius(survey.crs) if own_body else args.radius),
    )


def print_summary(text: str) -> None:
    """Print a fit's summary, whose warnings and notes may name options."""
    print(re.sub(r"(?im)^(warning|note): .*", lambda line: with_flags(line[0]), text), flush=True)


def print_json(result: Any) -> None:
    """Print strict JSON, in which a number that is not finite is null."""

    def plain(item: Any) -> Any:
        if hasattr(item, "tolist"):
            item = item.tolist()
        if isinstance(item, dict):
            return {key: plain(value) for key, value in item.items()}
        if isinstance(item, Sequence) and not isinstance(item, str):
            return [plain(value) for value in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    print(json.dumps(plain(result), indent=2))
