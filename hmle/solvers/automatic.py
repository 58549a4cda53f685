"""The choice of a solver for each matrix and job, by the operations that each would take."""

import logging
from functools import cached_property
from typing import Any

import numpy as np

from hmle.geometry.series import find_series
from hmle.linalg.ldl.box_tree import sphere_radius
from hmle.solvers.capabilities import AUTO
from hmle.solvers.dense import DenseSolver
from hmle.solvers.factorization import Factorization, System
from hmle.solvers.solver import Solver
from hmle.solvers.sparse import SparseSolver

# The corrections that a job costs a sparse factor beyond any other. Every fit ends with products anyway.
_IN_FIT, _IN_LIKELIHOOD, _IN_SOLVES = 0, 1, 4
_IN_TIMED_FIT = 2  # the search corrects its gradients too
# With time, a search's gradients cost the other solvers several factors each, and mostly use small drafts.
_DRAFTS_IN_TIMED_FIT = 1 / 3
_CHEAP = 1.2e6  # operations for each point, which no other solver beats by much
_MULTIPOLE = 1.6e6  # operations for each point, of a correction in a plane
_PER_COVARIANCE = 340  # operations, of its three products
_PER_LAGGED_COVARIANCE = 6 * _PER_COVARIANCE  # with their transforms
_log = logging.getLogger(__name__)


class AutomaticSolver(Solver):
    """Counts what each solver would do on a sample of the matrix. It times nothing, so it is repeatable."""

    can = AUTO

    def __init__(
        self, points: np.ndarray, memory_limit: float | str | None = None, client: Any = None
    ) -> None:
        super().__init__(points, memory_limit)
        self._client = client
        self._dense = DenseSolver(points, memory_limit)
        self._sparse = SparseSolver(points, memory_limit, client, self.stand_by)

    @cached_property
    def _hierarchical(self) -> Solver:
        from hmle.solvers.hierarchical import HierarchicalSolver

        return HierarchicalSolver(self.points, self.memory_limit, self._client)

    @cached_property
    def _stations(self) -> Solver | None:
        from hmle.solvers.stations import StationSolver

        series = find_series(self.points)
        return series and StationSolver(self._hierarchical, series)

    def as_chosen(self, name: str, system: System) -> Solver:
        """So a model that is loaded predicts as it did, unless there is no longer room for that."""
        for solver in self._candidates(system):
            if solver.name == name and (
                solver is self._hierarchical or solver.operations(system, np.inf) < np.inf
            ):
                return solver
        return self.for_fit(system)

    def for_fit(self, system: System) -> Solver:
        if system.cov.timed:
            return self._cheapest_of(self._for_searches(system), system, _IN_TIMED_FIT, _DRAFTS_IN_TIMED_FIT)
        if self._sparse.operations(system, _CHEAP * len(self.points)) < self._dense.operations(
            system, np.inf
        ):
            return self._sparse
        return self._cheapest(system, _IN_FIT)

    def _for_searches(self, system: System) -> list[Solver]:
        """A rough far field leaves the hierarchical solver no chance, and counting its work takes seconds."""
        candidates = self._candidates(system)
        if system.cov.has_smooth_far_field:
            return candidates
        return [solver for solver in candidates if solver is not self._hierarchical]

    def for_likelihood(self, system: System) -> Solver:
        return self._cheapest(system, _IN_LIKELIHOOD)

    def for_solves(self, system: System) -> Solver:
        return self._cheapest(system, _IN_SOLVES)

    def stand_by(self, system: System) -> Solver | None:
        chosen = self.for_solves(system)
        return None if chosen is self._sparse else chosen

    def for_second_search(self, system: System) -> Solver | None:
        chosen = self._cheapest_of(self._for_searches(system), system, _IN_SOLVES, 1.0)
        return None if chosen is self._sparse else chosen

    def _cheapest(self, system: System, corrections: int) -> Solver:
        return self._cheapest_of(self._candidates(system), system, corrections, 1.0)

    def _cheapest_of(
        self, candidates: list[Solver], system: System, corrections: int, weight_of_drafts: float
    ) -> Solver:
        """Each stops counting once it is dearer than the best. If none has room, the last resort says why."""
        best = self._dense if system.cov.kinked else self._hierarchical
        least = np.inf
        for solver in candidates:
            extra = corrections * self._correction(system) if solver.can.drafts else 0.0
            weight = weight_of_drafts if solver.can.drafts else 1.0
            operations = weight * (extra + solver.operations(system, least / weight - extra))
            _log.debug("the %s solver would take %.3g operations", solver.name, operations)
            if operations < least:
                best, least = solver, operations
        return best

    def _candidates(self, system: System) -> list[Solver]:
        cov = system.cov
        found: list[Solver] = []
        if self._client is None:
            found.append(self._dense)
        if self._client is None and cov.timed and not (cov.n_variables or cov.kinked) and self._stations:
            found.append(self._stations)
        if not cov.kinked:
            found.append(self._hierarchical)
        return [*found, self._sparse]

    def _correction(self, system: System) -> float:
        """The operations of the products that correct one likelihood or solve."""
        (n, d), cov = self.points.shape, system.cov
        ways = [_PER_COVARIANCE * len(system.kernel.tables) * n * n / 2]
        if cov.has_smooth_far_field and (d < 3 or sphere_radius(self.points)):
            ways.append(_MULTIPOLE * n * len(cov.components))
        if cov.timed and (series := find_series(self.points)):
            ways.append(_PER_LAGGED_COVARIANCE * series.length * len(series.places) ** 2)
        return min(ways)

    def _factorize(self, system: System) -> Factorization:
        return self.for_fit(system)._factorize(system)

    def _whiten(self, system: System, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.for_likelihood(system)._whiten(system, columns)
