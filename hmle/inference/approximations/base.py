"""The interface of an approximation."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from hmle.errors import NumericalError
from hmle.inference.criterion import UNUSABLE, Criterion, Evaluation, Regression
from hmle.inference.latent import Candidate
from hmle.inference.observations import Observations
from hmle.solvers import Factorization, Solver
from hmle.solvers.derivatives import Forms
from hmle.solvers.effects import PenalisedFactorization


class Trial(NamedTuple):
    """All that one likelihood depends on."""

    candidate: Candidate
    tol: float | None
    coef: np.ndarray | None = None  # the trend's, if the approximation `searches_trend`
    slack: float = 0.0  # the error that will do in the log-likelihood, if it `takes_slack`

    @property
    def key(self) -> str:
        coef = None if self.coef is None else self.coef.tolist()
        candidate = self.candidate
        return repr((candidate.key, candidate.effect_key, candidate.profiled, self.tol, coef, self.slack))

    def factorize(self, solver: Solver, noise: np.ndarray) -> Factorization:
        """The covariance of η, plus some noise of each value."""
        cov, marks = self.candidate.cov, self.candidate.marks
        factor = solver.draft(solver.system(cov, noise + self.candidate.nugget, self.tol, marks))
        return PenalisedFactorization(factor, self.candidate.effects) if self.candidate.effects else factor


class Working(NamedTuple):
    """For the guide: how the Gaussian values and their noise follow from a candidate."""

    shift: np.ndarray | float = 0.0  # from the data, after the inverse of any transform
    diagonal: Callable[[Candidate], np.ndarray] = attrgetter("diagonal")


class Drift(NamedTuple):
    """What the gradient needs besides the Gaussian one, as the working values move with the parameters."""

    residuals: Forms | None  # one column, whose weights u add uᵀ·∂C·α to the gradient
    by_value: Callable[[Candidate], np.ndarray | float]  # each value's log-likelihood, up to a constant


@dataclass
class StandIn:
    """A candidate's working values, factorised and fitted by their trend."""

    factor: Factorization
    values: np.ndarray
    noise: np.ndarray  # of each value, beyond the covariance of η
    white_basis: np.ndarray
    fit: Regression  # with the whole coefficients
    logdet: float  # as for a `Criterion`
    evaluation: Evaluation
    factorisations: int
    state: np.ndarray  # from which a nearby candidate's is soon found
    # Given a way to the diagonal of C⁻¹, less the trend's part under REML.
    drift: Callable[[Callable[[], np.ndarray]], Drift]
    unsettled: float = 0.0  # about what an iteration that stopped short leaves in the log-likelihood


class Approximation(ABC):
    """Finds the working values of any candidate for one set of data."""

    is_exact = False  # so that the working values are the data, whatever the candidate
    searches_trend = False  # whether it needs the trend's coefficients to be given
    takes_slack = False  # whether a rougher likelihood saves factorisations

    def __init__(self, data: Observations, criterion: Criterion) -> None:
        self._data = data
        self._criterion = criterion

    @abstractmethod
    def first_state(self) -> np.ndarray:
        """Before any candidate has been tried."""

    @abstractmethod
    def solve(self, solver: Solver, trial: Trial, state: np.ndarray) -> StandIn:
        """Raises NumericalError if the candidate cannot be evaluated."""

    @abstractmethod
    def working(self, solver: Solver, candidate: Candidate, state: np.ndarray) -> Working:
        """For candidates near one whose state this is."""

    def describe(self, dispersion_shares: np.ndarray) -> str:
        """For a summary, unless it is exact.

        Each variable's dispersion is given as a share of its variance.
        """
        raise NotImplementedError

    def evaluate(self, solver: Solver, trial: Trial, state: np.ndarray) -> tuple[Evaluation, int]:
        """The likelihood alone, and the factorisations that it took."""
        try:
            stand_in = self.solve(solver, trial, state)
        except NumericalError:
            return UNUSABLE, 1
        return stand_in.evaluation, stand_in.factorisations
