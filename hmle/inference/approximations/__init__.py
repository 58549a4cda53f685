"""Gaussian values with a known noise that stand for the data, so that one algebra serves every model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hmle.inference.approximations.base import Approximation, StandIn, Trial, Working
from hmle.inference.approximations.exact import Exact
from hmle.inference.approximations.laplace import Laplace
from hmle.inference.approximations.propagation import Propagation
from hmle.inference.criterion import Criterion
from hmle.inference.observations import Observations

__all__ = [
    "APPROXIMATIONS",
    "Approximation",
    "StandIn",
    "Trial",
    "Working",
    "approximation_name",
    "make_approximation",
    "why_not_propagation",
]

APPROXIMATIONS: dict[str, type[Approximation]] = {"ep": Propagation, "laplace": Laplace}


def why_not_propagation(data: Observations, method: str) -> str:
    """What it cannot go with, and the reason; nothing where it is sound."""
    for model, own in zip(data.models, data.members, strict=True):
        if not model.is_log_concave:
            return f"likelihood={model.name!r}, whose wild values would need a negative noise"
        at_ends = np.any(
            [*model.ends(data.values[own], data.censored[own], data.effort[own]).values()], axis=0
        )
        coefficients = data.basis.shape[1] // len(data.models)
        if method == "reml" and coefficients and np.count_nonzero(~at_ends) <= coefficients:
            return "method='reml' on presences, whose exact restricted likelihood has no maximum"
    return ""


def approximation_name(data: Observations, options: Mapping[str, Any]) -> str:
    """For the options of `GaussianProcess`. "auto" takes expectation propagation wherever that is sound."""
    if options["approximation"] != "auto":
        return options["approximation"]
    return "laplace" if why_not_propagation(data, options["method"]) else "ep"


def make_approximation(data: Observations, criterion: Criterion, name: str) -> Approximation:
    """Gaussian values need none, whatever the name."""
    return (Exact if data.is_gaussian else APPROXIMATIONS[name])(data, criterion)
