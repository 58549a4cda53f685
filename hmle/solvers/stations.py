"""The solver for fixed stations at regular times: `hmle.linalg.state_space` behind the solvers' interface."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from hmle.covariance import Covariance
from hmle.covariance.kernel import block, pack
from hmle.geometry.series import Series
from hmle.linalg.cholesky import NotPositiveDefinite
from hmle.linalg.state_space.lags import contract_lagged, form_weights, lagged_product
from hmle.linalg.state_space.model import StateSpace
from hmle.linalg.state_space.recurrence import NoRecurrence
from hmle.linalg.state_space.sweeps import TimeStep, backwards, eliminate, forwards, smooth
from hmle.runtime.progress import progress
from hmle.runtime.room import attainable, make_room
from hmle.runtime.threads import parallel_map, serial_blas, spans
from hmle.solvers.capabilities import STATIONS
from hmle.solvers.factorization import Factorization, System
from hmle.solvers.solver import DEFAULT_TOL, Solver

_SHARE = 0.25  # of `tol`, for the covariances of each mode
_SINGLE = 1e-6  # the rounding of a product in single precision
_COLUMNS = 128
_LARGE = 20_000  # points, above which a correction costs less than a tight factor
_WORK = 6  # arrays with a row for each state and a column for each station
_CHECKING = 1000  # bytes for each station and time, in the sketches of the model and in a product
_PER_STEP = 1.2e7  # operations that the calls of one time step are worth
_FEWEST_STATES = 2  # for each station
_log = logging.getLogger(__name__)


class StationFactorization(Factorization):
    """G is the Cholesky factor in the order of time."""

    _made_by = STATIONS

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

    def precisions(self) -> np.ndarray:
        return self.inverse_diagonal()

    def feature_slopes(self, vectors: np.ndarray, opposed: np.ndarray | None = None) -> np.ndarray:
        """The forms and the trace weigh the same covariances, so they share one pass over all the lags."""
        opposed = vectors[:, :0] if opposed is None else opposed
        forms = form_weights(self._model.series, vectors, opposed)
        traces = self._model.trace_weights(*self._smoothed[1:])
        slopes = self.slopes()
        with serial_blas():
            sums = contract_lagged(self._model.series, slopes, lambda rows: forms(rows) - traces(rows))
        by_nugget = np.square(vectors).sum() - np.square(opposed).sum() - self.precisions().sum()
        return self.by_feature(slopes, sums, by_nugget) / 2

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

    It takes covariances without marks. A `general` solver of the same points steps in where the state would
    be too large, or the factors exceed the memory.
    """

    can = STATIONS

    def __init__(self, general: Solver, series: Series) -> None:
        super().__init__(general.points, general.memory_limit)
        self._general, self._series = general, series
        self._last: tuple[tuple, StateSpace | None] | None = None

    @property
    def checked_tol(self) -> float:
        return DEFAULT_TOL * (10 if len(self.points) > _LARGE else 1)

    def multiplies(self, cov: Covariance) -> bool:
        return True

    def product(self, cov: Covariance, columns: np.ndarray) -> np.ndarray:
        return lagged_product(self._series, cov.kernel(self.points.shape[1]), columns)

    def operations(self, system: System, ceiling: float) -> float:
        if self._operations(_FEWEST_STATES * len(self._series.places)) > ceiling:
            return np.inf
        try:
            model = self._model(system)
        except NotPositiveDefinite:
            return np.inf
        has_room = model and self._bytes(system, model, keep=True) < attainable(self.memory_limit)
        return self._operations(model.size) if model and has_room else np.inf

    def _operations(self, states: int) -> float:
        count = len(self._series.places)
        return self._series.length * (_PER_STEP + count * (states + count) ** 2)

    def _gradient_bytes(self, system: System) -> float:
        model = self._model(system)
        return self._bytes(system, model, keep=True) if model else self._general._gradient_bytes(system)

    def _factorize(self, system: System) -> Factorization:
        if not (model := self._reserved(system, keep=True)):
            return self._general._factorize(system)
        with serial_blas():
            return StationFactorization(system, model, list(self._steps(system, model)))

    def _whiten(self, system: System, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not (model := self._reserved(system, keep=False)):
            return self._general._whiten(system, columns)
        pivots = np.empty(len(columns))

        def noted(step: TimeStep) -> TimeStep:
            pivots[step.rows] = np.square(step.lower.diagonal())
            return step

        with serial_blas():
            forwards(model, map(noted, self._steps(system, model)), columns, inverse=True)
        return pivots, columns

    def _model(self, system: System) -> StateSpace | None:
        """The last one is kept, as a check of the memory often comes just before a factorisation."""
        noise = np.full(len(self._series.places), np.inf)
        np.minimum.at(noise, self._series.station, system.diagonal)
        key, last, model = (system.cov, system.tol, noise.tobytes()), self._last, None
        if last and last[0] == key:
            return last[1]
        with serial_blas(), suppress(NoRecurrence):
            model = StateSpace(self._series, system.cov, noise, _SHARE * system.tol)
        self._last = key, model
        return model

    def _reserved(self, system: System, keep: bool) -> StateSpace | None:
        """The model, if there is one and room for its work."""
        model = self._model(system)
        if not model or (need := self._bytes(system, model, keep)) > attainable(self.memory_limit):
            _log.info("the state is too large, so the %s solver steps in", self._general.name)
            return None
        _log.debug("%d states for %d stations", model.size, len(self._series.places))
        make_room(need, self.memory_limit)
        return model

    def _bytes(self, system: System, model: StateSpace, keep: bool) -> float:
        """Of the work arrays, and of the factors if they are kept."""
        counts, size, stations = np.bincount(self._series.tick), model.size, len(self._series.places)
        work = 8 * size * (size + _WORK * max(stations, counts.max())) + _CHECKING * len(counts) * stations
        gains = np.dtype(_precision(system, model)).itemsize * size * counts.sum()
        return float(work + keep * (gains + 8 * counts @ counts))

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
