"""How and where the algebra is done."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hmle.covariance import Covariance
from hmle.solvers import Solver, make_solver
from hmle.solvers.capabilities import AUTO, capabilities


class Engine(NamedTuple):
    solver: str
    tol: float | None = None
    memory_limit: float | str | None = None
    client: Any = None
    rank: int | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any], cov: Covariance) -> "Engine":
        """Where the options of `GaussianProcess` want covariances of this kind factorised."""
        can = capabilities(options["solver"])
        can.check(cov)
        rank = options["rank"] if can.rank else None  # a model may move to another solver
        return cls(can.option, options["tol"], options["memory_limit"], options.get("client"), rank)

    def local(self) -> "Engine":
        """The same on this machine alone."""
        return self._replace(client=None)

    def anywhere(self) -> "Engine":
        """The same for points other than the data."""
        return self if capabilities(self.solver).any_points else self._replace(solver=AUTO.option)

    def solver_for(self, points: np.ndarray) -> Solver:
        return make_solver(
            points, self.solver, memory_limit=self.memory_limit, client=self.client, rank=self.rank
        )
