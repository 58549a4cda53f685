"""Gaussian values with a known noise that stand for the data, so that one algebra serves every model."""

from hmle.inference.approximations.base import Approximation, StandIn, Trial, Working
from hmle.inference.approximations.exact import Exact
from hmle.inference.approximations.laplace import Laplace
from hmle.inference.criterion import Criterion
from hmle.inference.observations import Observations

__all__ = ["Approximation", "StandIn", "Trial", "Working", "choose_approximation"]


def choose_approximation(data: Observations, criterion: Criterion) -> Approximation:
    """The best one for these data."""
    return Exact(data, criterion) if data.is_gaussian else Laplace(data, criterion)
