"""The sparse solver: it finds the order that a tolerance asks for, and drafts factors at that order."""

import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hmle.covariance import Covariance
from hmle.covariance.marks import variable_numbers
from hmle.linalg.cholesky import NotPositiveDefinite
from hmle.linalg.sparse.crews import make_crew
from hmle.linalg.sparse.factor import Pattern, SparseFactor
from hmle.linalg.sparse.order import SMALLEST_SET, Order, Sizes, find_order
from hmle.linalg.sparse.ordering import Ordering, order_points
from hmle.linalg.sparse.pattern import KernelMatrix
from hmle.linalg.sparse.stretch import order_events
from hmle.linalg.state_space.lags import lagged_product, series_to_convolve
from hmle.runtime.room import attainable, reserve
from hmle.solvers.capabilities import SPARSE
from hmle.solvers.drafted import DraftFactorization, StandBy, has_cheap_products, product_error
from hmle.solvers.factorization import Factorization, System
from hmle.solvers.scaling import neighbour_scaling
from hmle.solvers.solver import DEFAULT_TOL, Solver
from hmle.solvers.steering import SimulatingFactorization, SteeringFactorization
from hmle.solvers.workspace import correction_bytes

_GAIN_PER_TOL = 0.5  # for each point; the corrected likelihood then errs about as the hierarchical one does
_POINTS_AT_FULL_GAIN, _LEAST_SHARE = 90_000, 0.1
_LARGEST_SET = 1200  # at the default tolerance; beyond that, more products are the cheaper way to the answer
_SHARE_OF_LIMIT = 0.5  # It cannot spill, and another solver may have to work beside it.
_LARGEST_EVER = 2400
_PER_POINT = 4e5  # operations for the ordering, the sets and the covariances
_MOST_PRODUCT_ERROR = 0.1  # of a log-likelihood, for a million points or fewer
_SLIGHT_GAIN = 3.0  # of all the points; the slope of such a log-determinant's error moves no estimate
_CAPPED = 1.3  # times the gain that was asked for, which sets of the right size stay well below
# Where time warps a covariance, much of what the data say of its tail lies beyond any set. Their top is then
# off by 40 to 2,700 times the gain of a point, depending on the parameters.
_HIDDEN_IN_TAILS = 1500
_USUAL_FIELDS = 31  # simulated ones; what the drafts' top gives away is divided by their number
_FIELDS_PER_HIDDEN, _FEWEST_FIELDS, _MOST_FIELDS = 150, 15, 63  # where that can be foretold
_log = logging.getLogger(__name__)


class SparseSolver(Solver):
    """Exact once corrected, in time and memory proportional to n. It suits fields with little noise."""

    can = SPARSE

    def __init__(
        self,
        points: np.ndarray,
        memory_limit: float | str | None = None,
        client: Any = None,
        stand_by: StandBy | None = None,
    ) -> None:
        super().__init__(points, memory_limit)
        self._client = client
        self._stand_by = stand_by
        self._ordered: tuple[Any, Ordering] | None = None
        self._found: tuple[System, Order] | None = None

    def held_at(self, system: System, smallest: int = SMALLEST_SET) -> "HeldSolver":
        largest = _largest_set(system.tol)
        return HeldSolver(self, system, Sizes(min(smallest, largest), largest))

    def operations(self, system: System, ceiling: float) -> float:
        """Also infinite for a field so smooth that the correction would be lost in rounding."""
        n, largest = len(self.points), _largest_set(system.tol)
        affordable = [size for size in range(SMALLEST_SET, largest + 1) if _operations(size, n) < ceiling]
        if not affordable:
            return np.inf
        try:
            order = self._order(system, Sizes(SMALLEST_SET, affordable[-1]))
        except NotPositiveDefinite:
            return np.inf
        is_short = order.gain > _wanted_gain(system) and order.size < largest
        is_too_smooth = product_error(n, order.pivot) > _MOST_PRODUCT_ERROR * max(n / 1e6, 1)
        room = attainable(self.memory_limit) * (1 if self.memory_limit is None else _SHARE_OF_LIMIT)
        if is_short or is_too_smooth or self.bytes_needed(order) > room:
            return np.inf
        return _operations(order.size, n)

    def _order(self, system: System, sizes: Sizes) -> Order:
        """The last one is kept, as a choice among solvers comes just before a factorisation."""
        wanted = _wanted_gain(system)
        if self._found and self._found[0].is_same(system):
            order = self._found[1]
            is_enough = order.gain <= wanted or order.size == sizes.largest
            if is_enough and sizes.smallest <= order.size <= sizes.largest:
                return order
        self._found = system, find_order(self._ordering(system), _matrix(system), wanted, sizes)
        return self._found[1]

    def bytes_needed(self, order: Order) -> float:
        """On this machine, for a factor and its correction."""
        n = len(self.points)
        return correction_bytes(n) + (order.nbytes(n) if self._client is None else 0)

    def grow(self, system: System, sizes: Sizes | None = None) -> SparseFactor:
        """With a pattern of its own."""
        order = self._order(system, sizes or Sizes(SMALLEST_SET, _largest_set(system.tol)))
        order = order._replace(gain=max(order.gain, _wanted_gain(system)))
        job = f"the sparse solver for {len(self.points):,} points"
        advice = "solver='hierarchical' can keep its factors on disk."
        reserve(self.bytes_needed(order), self.memory_limit, job, advice)
        factor = SparseFactor.grown(_matrix(system), self._ordering(system), order, make_crew(self._client))
        _log.debug("sets of %d points or more, whose farthest thirds gain %.3g", order.size, factor.gain)
        return factor

    def refill(self, system: System, pattern: Pattern) -> SparseFactor:
        return SparseFactor.with_pattern(_matrix(system), pattern, make_crew(self._client))

    def whiten_with(
        self, system: System, pattern: Pattern, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return pattern.whiten(_matrix(system), columns, make_crew(self._client))

    def drafted(self, system: System, factor: SparseFactor) -> DraftFactorization:
        return DraftFactorization(system, factor, self.memory_limit, self._stand_by)

    def _tolerances(self, tol: float) -> Iterator[float]:
        yield tol  # each block is exact, so larger sets only make its pivots smaller

    def _gradient_bytes(self, system: System) -> float:
        return 0.0  # no more than the factor needs, which is checked when it is made

    def _factorize(self, system: System) -> Factorization:
        return self.drafted(system, self.grow(system))

    def _whiten(self, system: System, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factor = self.grow(system)
        return factor.pivots, factor.times(columns)

    def _ordering(self, system: System) -> Ordering:
        """The last one is kept. Without time it depends on the anisotropy alone, so a fit reuses it."""
        scaling, kinds = (
            neighbour_scaling(self.points, system.cov, system.marks),
            variable_numbers(system.marks),
        )
        key = scaling.tobytes(), kinds.tobytes(), system.cov.timed and (system.cov, system.diagonal.tobytes())
        if self._ordered is None or self._ordered[0] != key:
            scaled = (self.points - self.points.min(axis=0)) @ scaling.T
            if system.cov.timed:
                self._ordered = key, order_events(scaled, kinds, _matrix(system))
            else:
                self._ordered = key, order_points(scaled, kinds)
        return self._ordered[1]


class Shortfall(NamedTuple):
    """Of a pattern."""

    size: int  # of most of its sets
    gain: float  # from the farthest thirds of its sets; about in proportion to what they miss
    is_capped: bool  # the sets would have to be larger than the tolerance allows
    hidden: float  # how far below the true top theirs may be, even if it hardly moves with their size


class HeldSolver(Solver):
    """Keeps one system's pattern for all others, so that the likelihood is smooth in their parameters."""

    can = SPARSE

    def __init__(self, solver: SparseSolver, system: System, sizes: Sizes) -> None:
        super().__init__(solver.points, solver.memory_limit)
        self._solver = solver
        self._held = system
        self._sizes = sizes
        self._pattern: Pattern | None = None
        self._shortfall = Shortfall(0, 0.0, False, 0.0)

    def shortfall(self) -> Shortfall:
        if self._pattern is None:
            self._first_factor()
        return self._shortfall

    def steering(self) -> "SteeringSolver":
        """With the same pattern, and corrected values and gradients."""
        shortfall = self.shortfall()
        if shortfall.hidden:
            fields = np.clip(_FIELDS_PER_HIDDEN * shortfall.hidden, _FEWEST_FIELDS, _MOST_FIELDS)
            return SteeringSolver(self, int(fields))
        misses_little = shortfall.gain < _SLIGHT_GAIN and not self._held.cov.timed
        return SteeringSolver(self, 0 if misses_little else _USUAL_FIELDS)

    def _tolerances(self, tol: float) -> Iterator[float]:
        yield tol

    def _gradient_bytes(self, system: System) -> float:
        return 0.0

    def _first_factor(self) -> tuple[System, SparseFactor]:
        system, factor = self._persist(
            lambda system: (system, self._solver.grow(system, self._sizes)), self._held
        )
        each = factor.gain / len(self.points)
        is_capped = each > _CAPPED * _wanted_gain(system)
        hidden = _HIDDEN_IN_TAILS * each if system.cov.is_warped else 0.0
        self._pattern = factor.pattern
        self._shortfall = Shortfall(factor.set_size, factor.gain, is_capped, hidden)
        return system, factor

    def _factorize(self, system: System) -> DraftFactorization:
        if self._pattern is None:
            first, factor = self._first_factor()
            if first.is_same_matrix(system):
                return self._solver.drafted(system, factor)
            del factor
        assert self._pattern
        return self._solver.drafted(system, self._solver.refill(system, self._pattern))

    def _whiten(self, system: System, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pattern = self._pattern or self._first_factor()[1].pattern
        return self._solver.whiten_with(system, pattern, columns)


class SteeringSolver(Solver):
    """A held solver whose factors are corrected, with the help of so many simulated fields."""

    can = SPARSE

    def __init__(self, held: HeldSolver, fields: int) -> None:
        super().__init__(held.points, held.memory_limit)
        self._held = held
        self._fields = fields

    @property
    def share_left(self) -> float:
        """Of the likelihood that the drafts' own top gives away."""
        return 1 / self._fields if self._fields else 0.0

    def multiplies(self, cov: Covariance) -> bool:
        return has_cheap_products(self.points, cov)

    def product(self, cov: Covariance, columns: np.ndarray) -> np.ndarray:
        series = series_to_convolve(self.points)
        assert series
        return lagged_product(series, cov.kernel(self.points.shape[1]), columns)

    def _factorize(self, system: System) -> Factorization:
        draft = self._held._factorize(system)
        return SimulatingFactorization(draft, self._fields) if self._fields else SteeringFactorization(draft)

    def _whiten(self, system: System, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError("it serves a search by gradients, which keeps its factors")


def _wanted_gain(system: System) -> float:
    """For each point. Few points have few blocks, over which the probes' noise hardly averages out."""
    share = np.clip(len(system.points) / _POINTS_AT_FULL_GAIN, _LEAST_SHARE, 1)
    return float(_GAIN_PER_TOL * system.tol * share)


def _largest_set(tol: float) -> int:
    """It grows as the tolerance falls, so that a tighter one always helps."""
    return int(np.clip(_LARGEST_SET * np.cbrt(DEFAULT_TOL / tol), SMALLEST_SET, _LARGEST_EVER))


def _operations(size: int, n: int) -> float:
    """The rows of W take about as many as the Cholesky factors."""
    return 2 * Order(size).operations(n) + _PER_POINT * n


def _matrix(system: System) -> KernelMatrix:
    return KernelMatrix(system.kernel, system.points, system.marks, system.diagonal)
