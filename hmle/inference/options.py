"""The options of `GaussianProcess` that can be judged without the data."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

from hmle.errors import InputError
from hmle.inference.approximations import APPROXIMATIONS
from hmle.models.formula import parse_formula
from hmle.models.observation import MODELS, ObservationModel
from hmle.models.priors import check_priors
from hmle.models.surfaces import as_kinds
from hmle.models.transforms import TRANSFORMS
from hmle.models.trend import DEGREES
from hmle.runtime.room import require_room
from hmle.solvers.capabilities import capabilities, check_solver
from hmle.solvers.workspace import least_for_check
from hmle.validation import as_count, as_positive

_ALWAYS_FITS = 10_000  # points for which asking the system for its free memory is not worth the time
_MOST_STRUCTURES = 5  # no data tell more apart


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse constructor options that cannot be used."""
    _check_choice("trend", options["trend"], DEGREES)
    _check_choice("method", options["method"], ("ml", "reml", "bayes"))
    if options["priors"]:
        check_priors(options["priors"])
        if options["method"] != "bayes":
            raise InputError("priors= needs method='bayes'")
    _check_choice("metric", options["metric"], ("euclidean", "sphere"))
    _check_choice("transform", options["transform"], (None, *TRANSFORMS))
    _check_choice("optimizer", options["optimizer"], ("auto", "brent"))
    for name in _likelihood_names(options["likelihood"]):
        _check_choice("likelihood", name, MODELS)
    _check_choice("approximation", options["approximation"], ("auto", *APPROXIMATIONS))
    if options["formula"] is not None:
        parse_formula(options["formula"])
    count = options["n_structures"]
    if not isinstance(count, Integral) or not 1 <= int(count) <= _MOST_STRUCTURES:
        raise InputError(f"n_structures must be a whole number from 1 to {_MOST_STRUCTURES}, not {count!r}")
    check_solver(options["solver"], options["rank"])
    if as_kinds(options["varying"]):
        capabilities(options["solver"]).check_gradients("varying=")
        if options["optimizer"] == "brent":
            raise InputError(
                "varying= has hundreds of heights to fit, which needs gradients, so it cannot go with "
                "optimizer='brent'"
            )
    if options["subsample"] is not None:
        as_count(options["subsample"], "subsample")
    if options["tol"] is not None:
        as_positive(options["tol"], "tol")


def _check_choice(name: str, value: Any, choices: Any) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def _likelihood_names(likelihood: Any) -> list[Any]:
    return list(likelihood) if isinstance(likelihood, list | tuple) else [likelihood]


def observation_models(likelihood: Any, n_variables: int) -> tuple[type[ObservationModel], ...]:
    """One for each variable, from the option `likelihood`."""
    names, count = _likelihood_names(likelihood), max(n_variables, 1)
    if len(names) not in (1, count):
        raise InputError(
            f"likelihood= has {len(names)} names, but the number of variables is {count}; give one name for "
            "all, or one for each"
        )
    return tuple(MODELS[name] for name in names) * (count // len(names))


def check_size(n: int, options: Mapping[str, Any]) -> None:
    """Refuse, before any work, so many points that the fit's last check could not be made."""
    if n > _ALWAYS_FITS:
        job = f"a fit to {n:,} points, at the very least,"
        require_room(least_for_check(n), options["memory_limit"], job, "Use fewer points.")
