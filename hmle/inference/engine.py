"""How and where the algebra is done."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hmle.covariance import Covariance
from hmle.solvers import Solver, make_solver
from hmle.solvers.capabilities import capabilities, solver_name
from hmle.solvers.functions import is_series


class Engine(NamedTuple):
    solver: str
    tol: float | None = None
    memory_limit: float | str | None = None
    client: Any = None
    rank: int | None = None
    timed: bool = False  # as for `make_solver`

    @classmethod
    def of(cls, options: Mapping[str, Any], cov: Covariance) -> "Engine":
        """Where the options of `GaussianProcess` want covariances of this kind factorised."""
        solver = solver_name(options["solver"], cov)
        rank = options["rank"] if capabilities(solver).rank else None  # a model may move to another solver
        return cls(
            solver, options["tol"], options["memory_limit"], options.get("client"), rank, is_series(cov)
        )

    def local(self) -> "Engine":
        """The same on this machine alone."""
        return self._replace(client=None)

    def solver_for(self, points: np.ndarray) -> Solver:
        return make_solver(
            points,
            self.solver,
            memory_limit=self.memory_limit,
            client=self.client,
            rank=self.rank,
            timed=self.timed,
        )
