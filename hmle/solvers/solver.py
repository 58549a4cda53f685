"""The interface of a solver, and what every solver does when a pivot is not positive."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from hmle.covariance import Covariance
from hmle.covariance.marks import nuggets
from hmle.errors import InputError, NumericalError
from hmle.linalg.cholesky import NotPositiveDefinite
from hmle.runtime.memory import memory_budget, parse_size
from hmle.solvers.capabilities import Capabilities
from hmle.solvers.factorization import Factorization, System, as_columns, rounding_error
from hmle.validation import as_noise, as_positive

DEFAULT_TOL = 1e-4
_JITTERS = 10.0 ** np.arange(-12, -5)  # as shares of the variance

Marks = np.ndarray | None
Outcome = TypeVar("Outcome")
_log = logging.getLogger(__name__)


class Whitened(NamedTuple):
    """What a likelihood needs from C = G Gᵀ."""

    logdet: float
    values: np.ndarray  # G⁻¹ B
    jitter: float  # the variance that had to be added to the diagonal
    rounding_error: float  # roughly how far double precision may move a log-likelihood


class Solver(ABC):
    """Factorises covariance matrices at one set of Cartesian points."""

    can: Capabilities

    def __init__(self, points: np.ndarray, memory_limit: float | str | None = None) -> None:
        if len(points) == 0:
            raise InputError("X holds no sites")
        self.points = points
        self.memory_limit = None if memory_limit is None else parse_size(memory_limit)

    @property
    def name(self) -> str:
        return self.can.name

    def factorize(
        self,
        cov: Covariance,
        *,
        noise: ArrayLike | None = None,
        tol: float | None = None,
        marks: Marks = None,
    ) -> Factorization:
        """Factorise the covariance matrix, with the nugget and the noise on its diagonal."""
        system = self.system(cov, noise, tol, marks)
        return self.for_solves(system).draft(system).corrected()

    def draft(self, system: System) -> Factorization:
        """A factor for a likelihood. If the solver `can.drafts`, only its `accuracy` makes that exact."""
        return self._persist(self._factorize, system)

    def for_solves(self, system: System) -> "Solver":
        """The solver that does the work, if this one chooses, for a factor that will be used many times."""
        return self

    def for_likelihood(self, system: System) -> "Solver":
        """The same for one log-likelihood."""
        return self

    def for_fit(self, system: System) -> "Solver":
        """The same for a search near this system, its check and its predictions."""
        return self

    def stand_by(self, system: System) -> "Solver | None":
        """If this one chooses: a practical solver that needs no correction, for where a draft falls short."""
        return None

    def for_second_search(self, system: System) -> "Solver | None":
        """As `stand_by`, where a whole search would have to be practical."""
        return None

    def as_chosen(self, name: str, system: System) -> "Solver":
        """The same for the predictions of a fit that ended with the solver of this name."""
        return self

    def operations(self, system: System, ceiling: float) -> float:
        """About how many a factorisation takes. Infinite without room for it, and perhaps above the ceiling.

        The unit is a floating-point operation in a matrix product; slower work counts as several.
        """
        raise NotImplementedError

    def whiten(
        self,
        cov: Covariance,
        B: ArrayLike,
        *,
        noise: ArrayLike | None = None,
        tol: float | None = None,
        marks: Marks = None,
    ) -> Whitened:
        """The log-determinant and G⁻¹B, in one pass that need not keep the factors. As for a `draft`."""
        columns = as_columns(B, len(self.points))

        def attempt(system: System) -> Whitened:
            pivots, values = self._whiten(system, columns.copy())
            rounding = rounding_error(pivots, system.variances)
            return Whitened(float(np.log(pivots).sum()), values.reshape(np.shape(B)), system.jitter, rounding)

        return self._persist(attempt, self.system(cov, noise, tol, marks))

    def multiplies(self, cov: Covariance) -> bool:
        """Whether it has an exact product that costs far less than a factorisation."""
        return False

    def product(self, cov: Covariance, columns: np.ndarray) -> np.ndarray:
        """The covariance matrix without its nugget, times the columns; if it `multiplies`."""
        raise NotImplementedError

    def has_room_for_gradient(
        self, cov: Covariance, noise: ArrayLike | None, tol: float | None, marks: Marks
    ) -> bool:
        """Whether the factors and the work of `Factorization.feature_slopes` fit in memory together."""
        if not self.can.gradients:
            return False
        return self._gradient_bytes(self.system(cov, noise, tol, marks)) < memory_budget(self.memory_limit)

    @property
    def checked_tol(self) -> float:
        """The default for a factor that `Factorization.accuracy` will correct; looser where that pays."""
        return DEFAULT_TOL

    def _gradient_bytes(self, system: System) -> float:
        """The factor, its inverse and the matrix's, if none is compressed."""
        return 24 * len(self.points) ** 2

    @cached_property
    def site_numbers(self) -> np.ndarray:
        """A number for each point, shared only by points at the same place."""
        order = np.lexsort(self.points.T)
        ordered = self.points[order]
        numbers = np.zeros(len(order), int)
        numbers[order[1:]] = np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))
        return numbers

    @abstractmethod
    def _factorize(self, system: System) -> Factorization:
        """One attempt, which may raise NotPositiveDefinite."""

    @abstractmethod
    def _whiten(self, system: System, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One attempt at the pivots and G⁻¹·columns. It may overwrite the columns."""

    def _tolerances(self, tol: float) -> Iterator[float]:
        """The tolerances to try before adding jitter."""
        yield tol
        tightest = min(tol, DEFAULT_TOL) / 500
        while tol > tightest:
            tol /= 30
            yield tol

    def _persist(self, attempt: Callable[[System], Outcome], system: System) -> Outcome:
        """Try tighter tolerances, and as the last resort growing jitter, until every pivot is positive."""
        variances = system.variances
        for jitter in (0.0, *(variances.max() * _JITTERS).tolist()):
            diagonal = system.diagonal + spread_jitter(jitter, variances)
            for tol in self._tolerances(system.tol):
                try:
                    return attempt(system._replace(diagonal=diagonal, tol=tol, jitter=jitter))
                except NotPositiveDefinite:
                    _log.info("a pivot was not positive at tol %g and jitter %g", tol, jitter)
        raise NumericalError(
            f"the covariance matrix of {system.cov} is not positive definite, even with jitter"
        )

    def system(
        self, cov: Covariance, noise: ArrayLike | None = None, tol: float | None = None, marks: Marks = None
    ) -> System:
        """The checked matrix, with the nugget and the noise on its diagonal."""
        self.can.check(cov)
        known, marks = as_noise(noise, len(self.points)), self.points[:, :0] if marks is None else marks
        diagonal = nuggets(cov, marks) + (0 if known is None else known)
        exact = np.flatnonzero(diagonal == 0)
        kinds = np.abs(marks[exact, :-1]).argmax(axis=1) if marks.size else 0
        places = self.site_numbers[exact] * max(cov.n_variables, 1) + kinds if exact.size else exact
        if (counts := np.bincount(places, minlength=1)).max() > 1:
            twins = exact[places == counts.argmax()][:2]
            first, second = twins if np.isnan(rows := marks[twins, -1:]).all() else rows[:, 0].astype(int)
            raise InputError(
                f"repeated sites (rows {first} and {second}, for one) make the covariance singular with a "
                "nugget of 0: allow a nugget, or average the duplicates"
            )
        return System(
            self.points, cov, diagonal, DEFAULT_TOL if tol is None else as_positive(tol, "tol"), 0.0, marks
        )


def spread_jitter(jitter: float, variances: np.ndarray) -> np.ndarray | float:
    """Each point's part of a jitter, which is stated for the largest variance."""
    return jitter and jitter * (variances / variances.max())
