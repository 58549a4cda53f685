"""The solver for fixed stations at regular times: `hmle.linalg.state_space` behind the solvers' interface."""

import logging
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from hmle.covariance import Covariance
from hmle.covariance.kernel import Kernel, block, pack
from hmle.covariance.slopes import Slopes
from hmle.geometry.series import Series
from hmle.linalg.state_space.lags import lagged_forms, lagged_product
from hmle.linalg.state_space.model import StateSpace
from hmle.linalg.state_space.sweeps import TimeStep, backwards, eliminate, forwards, smooth
from hmle.runtime.memory import format_size
from hmle.runtime.progress import progress
from hmle.runtime.room import attainable, make_room
from hmle.runtime.threads import parallel_map, serial_blas, spans
from hmle.solvers.factorization import Factorization, System
from hmle.solvers.hierarchical import HierarchicalSolver
from hmle.solvers.solver import DEFAULT_TOL, Solver

_SHARE = 0.25  # of `tol`, for the covariances of each mode
_SINGLE = 1e-6  # the rounding of a product in single precision
_COLUMNS = 128
_LARGE = 20_000  # points, above which a correction costs less than a tight factor
_WORK = 6  # arrays with a row for each state and a column for each station
_CHECKING = 1000  # bytes for each station and time, in the sketches of the model and in a product
_log = logging.getLogger(__name__)


class StationFactorization(Factorization):
    """G is the Cholesky factor in the order of time."""

    def __init__(self, system: System, model: StateSpace, steps: list[TimeStep]) -> None:
        pivots = np.empty(len(system.points))
        for step in steps:
            pivots[step.rows] = np.square(step.lower.diagonal())
        super().__init__(system, pivots)
        self._model, self._steps = model, steps

    @property
    def nbytes(self) -> int:
        return sum(step.lower.nbytes + step.gain.nbytes for step in self._steps)

    @cached_property
    def _smoothed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with serial_blas():
            return smooth(self._model, self._steps)

    def inverse_diagonal(self) -> np.ndarray:
        return self._smoothed[0].copy()

    def _inverse_sums(self, slopes: Slopes, parts: Sequence[Kernel]) -> tuple[np.ndarray, np.ndarray]:
        return self._model.slope_sums(slopes, *self._smoothed[1:]), self.inverse_diagonal()[None]

    def form_slopes(self, vectors: np.ndarray) -> np.ndarray:
        d = self._system.points.shape[1]
        slopes = Slopes.of(self._system.cov, d)
        sums = lagged_forms(self._model.series, slopes, vectors)
        return np.concatenate([*slopes.by_feature(sums, d), [np.square(vectors).sum()]])

    def _multiply(self, weights: np.ndarray) -> np.ndarray:
        return lagged_product(self._model.series, self._system.kernel, weights)

    def _overwrite(self, columns: np.ndarray, inverse: bool, transpose: bool) -> None:
        sweep = backwards if transpose else forwards
        parallel_map(
            lambda part: sweep(self._model, self._steps, columns[:, part], inverse),
            spans(columns.shape[1], _COLUMNS),
        )


class StationSolver(Solver):
    """Exact to a tolerance, in time proportional to the times and to the cube of the stations.

    It takes covariances without marks.
    """

    name = "station"
    loosens = multiplies = True

    def __init__(self, points: np.ndarray, series: Series, memory_limit: float | str | None = None) -> None:
        super().__init__(points, memory_limit)
        self._series = series
        self._last: tuple[tuple, StateSpace] | None = None

    @property
    def checked_tol(self) -> float:
        return DEFAULT_TOL * (10 if len(self.points) > _LARGE else 1)

    def product(self, cov: Covariance, columns: np.ndarray) -> np.ndarray:
        return lagged_product(self._series, cov.kernel(self.points.shape[1]), columns)

    def _gradient_bytes(self, system: System) -> float:
        with serial_blas():
            return sum(self._bytes(system, self._model(system)))

    def _factorize(self, system: System) -> Factorization:
        with serial_blas():
            model = self._model(system)
            if (need := sum(self._bytes(system, model))) > attainable(self.memory_limit):
                _log.info("the factors would take %s, so the hierarchical solver steps in", format_size(need))
                return HierarchicalSolver(self.points, self.memory_limit)._factorize(system)
            make_room(need, self.memory_limit)
            return StationFactorization(system, model, list(self._steps(system, model)))

    def _whiten(self, system: System, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pivots = np.empty(len(columns))

        def noted(step: TimeStep) -> TimeStep:
            pivots[step.rows] = np.square(step.lower.diagonal())
            return step

        with serial_blas():
            model = self._model(system)
            if (need := self._bytes(system, model)[0]) > attainable(self.memory_limit):
                return HierarchicalSolver(self.points, self.memory_limit)._whiten(system, columns)
            make_room(need, self.memory_limit)
            forwards(model, map(noted, self._steps(system, model)), columns, inverse=True)
        return pivots, columns

    def _model(self, system: System) -> StateSpace:
        """The last one is kept, as a check of the memory often comes just before a factorisation."""
        noise = np.full(len(self._series.places), np.inf)
        np.minimum.at(noise, self._series.station, system.diagonal)
        key, last = (system.cov, system.tol, noise.tobytes()), self._last
        if last is None or last[0] != key:
            self._last = last = key, StateSpace(self._series, system.cov, noise, _SHARE * system.tol)
            _log.debug("%d states for %d stations", last[1].size, len(noise))
        return last[1]

    def _bytes(self, system: System, model: StateSpace) -> tuple[float, float]:
        """Of the work arrays, and of the factors."""
        counts, size = np.bincount(self._series.tick), model.size
        work = 8 * (size**2 + _WORK * size * max(len(self._series.places), counts.max()))
        gains = np.dtype(_precision(system, model)).itemsize * size * counts.sum()
        return float(work + _CHECKING * len(counts) * len(self._series.places)), float(
            gains + 8 * counts @ counts
        )

    def _steps(self, system: System, model: StateSpace) -> Iterator[TimeStep]:
        places = pack(self._series.lattice(1))
        still = block(system.kernel, places, places)

        def times() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
            with progress("Factorising", len(self.points)) as advance:
                for rows in self._series.rows_by_time():
                    stations = self._series.station[rows]
                    matrix = still[stations].take(stations, axis=1)
                    np.einsum("ii->i", matrix)[:] += system.diagonal[rows]
                    yield rows, stations, matrix
                    advance(len(rows))

        return eliminate(model, times(), _precision(system, model))


def _precision(system: System, model: StateSpace) -> type:
    return np.float32 if _SINGLE * model.persistence < _SHARE * system.tol else np.float64


def is_fastest(series: Series) -> bool:
    """By the seconds that one likelihood of a Matérn takes with each solver, as measured on two cores."""
    n, count, length = len(series.tick), len(series.places), series.length
    dense, hierarchical = n**2 * (1.6e-8 + 3.3e-12 * n), n * (4e-5 + 2.6e-6 * n / length)
    return length * (1.5e-4 + 6e-5 * count + 1.3e-9 * count**3) + 0.2 < min(dense, hierarchical)
