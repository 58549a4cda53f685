"""Checks of the options of `GaussianProcess`, and of whether the data can support them."""

from numbers import Integral
from typing import Any

import numpy as np

from hmle.errors import InputError
from hmle.inference.observations import Observations
from hmle.inference.parameters import Parameters
from hmle.models.trend import DEGREES
from hmle.runtime.memory import memory_budget, require_memory
from hmle.validation import RowNames, as_number, as_positive

_ALWAYS_FITS = 10_000
_LEAST_BYTES_PER_POINT = 400
_CHOICES = {
    "trend": tuple(DEGREES),
    "method": ("ml", "reml"),
    "metric": ("euclidean", "sphere"),
    "transform": (None, "log", "tukey"),
    "solver": ("auto", "hierarchical", "dense"),
}


def check_options(options: dict[str, Any]) -> None:
    """Refuse constructor options that cannot be used."""
    for name, choices in _CHOICES.items():
        if not isinstance(options[name], str | None) or options[name] not in choices:
            raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {options[name]!r}")
    if not isinstance(options["n_structures"], Integral) or not 1 <= int(options["n_structures"]) <= 5:
        raise InputError(f"n_structures must be a whole number from 1 to 5, not {options['n_structures']!r}")
    if options["tol"] is not None:
        as_positive(options["tol"], "tol")


def as_level(level: Any) -> float:
    """A confidence level."""
    if not 0 < as_number(level, "level") < 1:
        raise InputError(f"level must lie between 0 and 1, as in 0.95, not {level:g}")
    return float(level)


def as_count(value: Any, name: str) -> int:
    """A whole number of at least 1."""
    if not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def check_size(n: int, options: dict[str, Any]) -> None:
    """Refuse, before any work, so many points that no solver could hold them."""
    if options["client"] is None and n > _ALWAYS_FITS:
        need, budget = _LEAST_BYTES_PER_POINT * n, memory_budget(options["memory_limit"])
        require_memory(need, budget, f"a fit to {n:,} points, at the very least,", "Use fewer points.")


def check_estimable(
    data: Observations, parameters: Parameters, transform: str | None, rows: RowNames
) -> None:
    """Refuse data that say nothing about the parameters, or that the model cannot explain."""
    if transform == "log" and data.values.min() <= 0:
        row = data.order[data.values <= 0].min()
        value = data.unsorted(data.values)[row]
        raise InputError(f"a log transform needs positive values, but {rows(row)} holds {value:g}")
    if parameters.fixed.get("nugget") == 0 and (twins := data.repeated_rows()):
        raise InputError(
            f"repeated sites ({rows(*twins)}, for one) cannot be fitted with the nugget fixed "
            "at 0: allow a nugget, or average the duplicates"
        )
    if not parameters.free and transform != "tukey":
        return
    if data.site_numbers[-1] == 0:
        raise InputError(
            f"a covariance cannot be estimated from a single site (n_samples={data.n}); it needs at least 2"
        )
    if np.ptp(data.values) == 0:
        raise InputError(
            f"the values are constant (all {data.values[0]:g}), so there is no variation to model"
        )
    z = np.log(data.values) if transform == "log" else data.values
    if np.abs(data.detrend(z)[1]).max() <= 1e-14 * np.abs(z).max():
        raise InputError("the trend explains the values exactly, so there is no variation left to model")
