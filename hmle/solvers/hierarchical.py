"""The hierarchical solver: the LDLᵀ of `hmle.linalg.ldl` behind the solvers' interface."""

import logging
import shutil
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.covariance.kernel import Kernel
from hmle.covariance.points import Points
from hmle.covariance.slopes import Slopes
from hmle.errors import MemoryLimitError
from hmle.geometry.groups import compact_groups
from hmle.linalg.ldl.box_tree import BoxTree, build_tree, sphere_radius
from hmle.linalg.ldl.elimination import Eliminated, Elimination, prepare
from hmle.linalg.ldl.footprint import Footprint, estimate_footprint
from hmle.linalg.ldl.norms import BATCH_SIZE, Batch, Sweep
from hmle.linalg.ldl.schedule import Schedule
from hmle.linalg.ldl.store import StepStore
from hmle.linalg.ldl.threaded import ThreadedFactor
from hmle.runtime import heap
from hmle.runtime.memory import format_size, headroom, memory_budget
from hmle.runtime.progress import progress
from hmle.runtime.room import attainable, guard, make_room, register, require_room, reserve
from hmle.runtime.scratch import scratch_folder
from hmle.runtime.threads import serial_blas, spans, thread_count
from hmle.solvers.capabilities import HIERARCHICAL
from hmle.solvers.factorization import WHOLE_SOLVE_BYTES, Accuracy, Factorization, System
from hmle.solvers.scaling import neighbour_scaling
from hmle.solvers.screening import ScreenedFactorization
from hmle.solvers.solver import DEFAULT_TOL, Solver
from hmle.solvers.workspace import CHECKED_COLUMNS, least_for_check, product_bytes

_LARGE_VOLUME = 20_000  # points
_POINTS_PER_BATCH = 3000
_BATCHES_PER_ROUND = 128  # between updates of the progress bar
_WORTH_SCREENING = 5e7  # sites times factor bytes per point: a few seconds of sweeps
_SWEEP_SHARE = 0.02  # of the factors: the work arrays of sweeps, and the steps that they read at a time
# Operations beyond the Schur complements: compression for each stored byte, and bookkeeping for each point.
_PER_BYTE, _PER_POINT = 100, 5e5
_ROUGH_FAR_FIELD = 4  # Gneiting's ranks grow far beyond those of the pilot cells
_log = logging.getLogger(__name__)


class HierarchicalFactorization(ScreenedFactorization):
    """G is a product of steps that each touch one cell and its neighbours.

    Attributes
    ----------
    flops : int
        The operations of the elimination, without those of compression.
    """

    _made_by = HIERARCHICAL

    def __init__(self, system: System, elimination: Elimination, factor: Any, limit: float | None) -> None:
        super().__init__(system, _collect(factor.eliminated)[0], limit)
        self._elimination = elimination
        self._factor = factor
        self.flops = sum(part.flops for part in factor.eliminated)

    @property
    def nbytes(self) -> int:
        return self._factor.nbytes

    def _can_sweep(self, points: Points) -> bool:
        """The far fields cover the data's sphere only, so sites off it need whole solves."""
        radius = self._elimination.tree.radius
        return not radius or np.allclose(np.linalg.norm(points.coordinates, axis=1), radius, rtol=1e-12)

    def explained_covariances(self, groups: Sequence[Points]) -> list[np.ndarray]:
        if not all(map(self._can_sweep, groups)):
            return super().explained_covariances(groups)
        return self._sweeper()([Batch(group, gram=True) for group in groups])

    def accuracy(self, residual: ArrayLike) -> Accuracy:
        job = f"checking the likelihood of {self._n:,} points"
        require_room(least_for_check(self._n), self._limit, job)
        make_room(product_bytes(self._n, CHECKED_COLUMNS), self._limit)
        return super().accuracy(residual)

    def sample(self, size: int = 1, random_state: Any = None) -> np.ndarray:
        if isinstance(size, int | np.integer):
            make_room(16 * self._n * int(size), self._limit)
        return super().sample(size, random_state)

    def _apply(self, b: ArrayLike, overwrite: bool, inverse: bool, transpose: bool) -> np.ndarray:
        if not overwrite:
            make_room(getattr(b, "nbytes", 0), self._limit)
        return super()._apply(b, overwrite, inverse, transpose)

    def inverse_blocks(self, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
        data, entries = self._system.data, np.argsort(self._elimination.tree.entries)
        return self._sweeper()([Batch(data[rows], entries[rows], gram=True) for rows in groups])

    def _at_nodes(self, points: Points) -> np.ndarray:
        """The tiles try the nearby data anyway."""
        return self._exact_norms(points, None)

    def selected_diagonal(self) -> np.ndarray:
        if isinstance(self._factor, ThreadedFactor):
            return self.precisions()
        return self._exact_norms(self._system.data, np.arange(self._n))

    def _inverse_sums(self, slopes: Slopes, parts: Sequence[Kernel]) -> tuple[np.ndarray, np.ndarray]:
        make_room(product_bytes(self._n, CHECKED_COLUMNS), self._limit)
        tree, points = self._elimination.tree, self._system.data.packed
        return self._factor.inverse_sums(tree, self._sweep, points, slopes, parts, guard(self._limit))

    def _overwrite(self, columns: np.ndarray, inverse: bool, transpose: bool) -> None:
        self._factor.apply(columns, inverse, transpose)

    @cached_property
    def _sweep(self) -> Sweep:
        return Sweep(self._elimination.tree, self._elimination.kernel, self._factor.eliminated)

    def _scaling(self) -> np.ndarray:
        return self._elimination.tree.scaling

    def _is_worth_screening(self, count: int, need: float) -> bool:
        # The factors can go to disk to make room.
        return count * self.nbytes / self._n > _WORTH_SCREENING and need < attainable(self._limit)

    def _sweeper(self) -> Any:
        # Half of the room is for steps read back from disk, since freeing them leaves holes in the heap.
        make_room(_SWEEP_SHARE * self.nbytes, self._limit)
        return self._factor.sweeper(self._sweep, headroom(self._limit) / 2)

    def _exact_norms(self, points: Points, rows: np.ndarray | None) -> np.ndarray:
        if not self._can_sweep(points):
            make_room(WHOLE_SOLVE_BYTES * thread_count(), self._limit)
            return super()._exact_norms(points, rows)
        entries = None if rows is None else np.argsort(self._elimination.tree.entries)[rows]
        # Each cell that a batch visits needs its covariances with all the batch's points.
        size = int(np.clip(_POINTS_PER_BATCH / points.sizes.mean(), 8, BATCH_SIZE)) if len(points) else 1
        scaled = points.centres() @ self._scaling().T
        groups, norms, sweep = compact_groups(scaled, size), np.empty(len(points)), self._sweeper()
        with progress("Variances", len(groups)) as advance:
            for part in spans(len(groups), _BATCHES_PER_ROUND):
                batches = [
                    Batch(points[group], None if entries is None else entries[group])
                    for group in groups[part]
                ]
                norms[np.concatenate(groups[part])] = np.concatenate(sweep(batches))
                advance(len(batches))
        return norms


class HierarchicalSolver(Solver):
    """Exact to a tolerance, in time and memory about proportional to n."""

    can = HIERARCHICAL

    def __init__(
        self, points: np.ndarray, memory_limit: float | str | None = None, client: Any = None
    ) -> None:
        super().__init__(points, memory_limit)
        self._client = client
        self._planned: tuple[np.ndarray, BoxTree, Any] | None = None
        self._sized: tuple[System, Footprint] | None = None

    @property
    def checked_tol(self) -> float:
        volume = self.points.shape[1] >= 3 and not sphere_radius(self.points)
        return DEFAULT_TOL * (10 if volume and len(self.points) > _LARGE_VOLUME else 1)

    def _factorize(self, system: System) -> Factorization:
        elimination, factor = self._eliminate(system, np.empty((len(self.points), 0)), keep=True)
        return HierarchicalFactorization(system, elimination, factor, self.memory_limit)

    def _whiten(self, system: System, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _collect(self._eliminate(system, columns, keep=False)[1].eliminated)

    def _eliminate(self, system: System, columns: np.ndarray, keep: bool) -> tuple[Elimination, Any]:
        n = len(self.points)
        make_room(product_bytes(n, columns.shape[1]), self.memory_limit)  # for the tree and the table
        with serial_blas(), progress("Factorising", n) as advance:
            tree, schedule = self._plan(system)
            elimination, table = prepare(
                tree, system.data, system.kernel, system.diagonal, system.tol, columns
            )
            if self._client is not None:
                from hmle.linalg.ldl.distributed import DistributedFactor

                return elimination, DistributedFactor(
                    elimination, table, schedule, keep, advance, self._client
                )
            store, check = self._reserve(elimination, table, keep), guard(self.memory_limit)
            if store:
                register(store)

            def checked_advance(count: int) -> None:
                check()
                advance(count)

            return elimination, ThreadedFactor(elimination, table, schedule, store, checked_advance)

    def _gradient_bytes(self, system: System) -> float:
        if (uncompressed := super()._gradient_bytes(system)) < memory_budget(self.memory_limit) / 2:
            return uncompressed
        need = self._footprint(system)
        return need.factor + 2 * need.front + product_bytes(len(self.points), CHECKED_COLUMNS)

    def operations(self, system: System, ceiling: float) -> float:
        least = _PER_POINT * len(self.points)
        if least > ceiling:
            return np.inf
        need = self._footprint(system)
        if self._client is None and need.front > attainable(self.memory_limit):
            return np.inf
        operations = least + _PER_BYTE * need.factor + need.operations
        return operations if system.cov.has_smooth_far_field else _ROUGH_FAR_FIELD * operations

    def _footprint(self, system: System) -> Footprint:
        """What a factorisation would take. The last is kept, as a search asks more than once."""
        if self._sized and self._sized[0].is_same(system):
            return self._sized[1]
        tree, nothing = self._plan(system)[0], np.empty((len(self.points), 0))
        with serial_blas():
            parts = prepare(tree, system.data, system.kernel, system.diagonal, system.tol, nothing)
            self._sized = system, estimate_footprint(*parts)
        return self._sized[1]

    def _plan(self, system: System) -> tuple[BoxTree, Any]:
        """The tree and its tasks. They depend on the anisotropy alone, so a fit mostly reuses them."""
        scaling = neighbour_scaling(self.points, system.cov, system.marks)
        planned = self._planned
        if planned is None or not np.array_equal(planned[0], scaling):
            tree = build_tree(self.points, scaling, tiled=self._client is not None)
            if self._client is None:
                planned = scaling, tree, Schedule(tree)
            else:
                from hmle.linalg.ldl.tiling import plan_tiles

                planned = scaling, tree, plan_tiles(tree)
            self._planned = planned
        return planned[1:]

    def _reserve(self, elimination: Elimination, table: np.ndarray, keep: bool) -> StepStore | None:
        """Refuse a job that cannot fit, and give the factor what memory the front leaves."""
        n, limit = len(self.points), self.memory_limit
        uncompressed = 32 * n * n + 4 * table.nbytes
        if uncompressed < min(memory_budget(limit), headroom(limit)):
            return StepStore() if keep else None
        need = estimate_footprint(elimination, table)
        _log.debug("estimated %s of working memory and %s of factors", *map(format_size, need[:2]))
        job = f"factorising {n:,} points, even with the factors on disk,"
        if keep and need.front + need.factor > headroom(limit):
            heap.trim()
        reserve(need.front, limit, job, "Use fewer points, a larger tol, or a Dask cluster.")
        if not keep:
            return None
        budget = max(min(headroom(limit), memory_budget(limit)) - need.front, 0)
        if (overflow := need.factor - budget) > 0:
            folder = scratch_folder()
            if overflow > (free := shutil.disk_usage(folder).free):
                raise MemoryLimitError(
                    f"the factors need about {format_size(overflow)} beyond the memory limit of "
                    f"{format_size(memory_budget(limit))}, but {folder} has {format_size(free)} free; "
                    "set TMPDIR to a folder with more room"
                )
            _log.info("keeping about %s of factors on disk in %s", format_size(overflow), folder)
        return StepStore(budget)


def _collect(eliminated: list[Eliminated]) -> tuple[np.ndarray, np.ndarray]:
    """The pivots and the whitened values, in the order of the points."""
    index = np.concatenate([part.rows for part in eliminated])
    pivots, values = np.empty(len(index)), np.empty((len(index), eliminated[0].values.shape[1]))
    pivots[index] = np.concatenate([part.pivots for part in eliminated])
    values[index] = np.concatenate([part.values for part in eliminated])
    return pivots, values
