"""From the option `solver` to a solver."""

from typing import Any

import numpy as np

from hmle.errors import InputError
from hmle.geometry.series import find_series
from hmle.runtime.cluster import worker_addresses
from hmle.runtime.memory import parse_size
from hmle.solvers.capabilities import check_solver
from hmle.solvers.dense import DenseSolver
from hmle.solvers.solver import Solver

_DENSE_ON_A_LINE, _DENSE_ELSEWHERE = 1000, 2000  # points, up to which nothing is gained by choosing


def make_solver(
    points: np.ndarray,
    solver: str = "auto",
    *,
    memory_limit: float | str | None = None,
    client: Any = None,
    rank: int | None = None,
) -> Solver:
    """A solver for Cartesian points. Each is imported when it is needed, as compiled code is slow to load."""
    check_solver(solver, rank)
    if client is not None:
        worker_addresses(client)
    if solver == "dense" or (solver == "auto" and _is_small(points, memory_limit)):
        return DenseSolver(points, memory_limit)
    if solver == "hmatrix":
        from hmle.solvers.hmatrix import HMatrixSolver

        return HMatrixSolver(points, memory_limit, rank)
    if solver == "hierarchical":
        from hmle.solvers.hierarchical import HierarchicalSolver

        return HierarchicalSolver(points, memory_limit, client)
    if solver == "sparse":
        from hmle.solvers.sparse import SparseSolver

        return SparseSolver(points, memory_limit, client)
    if solver == "stations":
        return _station_solver(points, memory_limit)
    from hmle.solvers.automatic import AutomaticSolver

    return AutomaticSolver(points, memory_limit, client)


def _is_small(points: np.ndarray, memory_limit: float | str | None) -> bool:
    n, d = points.shape
    fits = memory_limit is None or 8 * n * n <= parse_size(memory_limit)
    return fits and n <= (_DENSE_ON_A_LINE if d == 1 else _DENSE_ELSEWHERE)


def _station_solver(points: np.ndarray, memory_limit: float | str | None) -> Solver:
    from hmle.solvers.hierarchical import HierarchicalSolver
    from hmle.solvers.stations import StationSolver

    series = find_series(points)
    if series is None:
        raise InputError(
            "solver='stations' needs at least two times, all a whole number of steps apart, and fewer steps "
            "than values. Use solver='auto'"
        )
    general = DenseSolver if _is_small(points, memory_limit) else HierarchicalSolver
    return StationSolver(general(points, memory_limit), series)
