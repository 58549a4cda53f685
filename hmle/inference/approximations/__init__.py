"""Gaussian values with a known noise that stand for the data, so that one algebra serves every model."""

from hmle.inference.approximations.base import Approximation, StandIn, Trial, Working
from hmle.inference.approximations.exact import Exact
from hmle.inference.approximations.laplace import Laplace
from hmle.inference.approximations.propagation import Propagation
from hmle.inference.criterion import Criterion
from hmle.inference.observations import Observations

__all__ = ["APPROXIMATIONS", "Approximation", "StandIn", "Trial", "Working", "choose_approximation"]

APPROXIMATIONS: dict[str, type[Approximation]] = {"ep": Propagation, "laplace": Laplace}


def choose_approximation(data: Observations, criterion: Criterion, option: str) -> Approximation:
    """By the option `approximation`. "auto" takes expectation propagation wherever that is sound."""
    if data.is_gaussian:
        return Exact(data, criterion)
    if option == "auto":
        option = "ep" if all(model.is_log_concave for model in data.models) else "laplace"
    return APPROXIMATIONS[option](data, criterion)
