"""The likelihood of any trial: on a cluster if that helps, and from a checkpoint if it is there."""

import logging
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from hmle.errors import NumericalError, warn
from hmle.inference.approximations import Approximation, StandIn, Trial, Working, make_approximation
from hmle.inference.checkpoint import Checkpoint
from hmle.inference.criterion import UNUSABLE, Criterion, Evaluation
from hmle.inference.engine import Engine
from hmle.inference.observations import Observations
from hmle.inference.scout import LARGE
from hmle.linalg.sparse.order import SMALLEST_SET
from hmle.runtime.cluster import map_jobs
from hmle.solvers import Solver
from hmle.solvers.factorization import System
from hmle.solvers.sparse import HeldSolver, SparseSolver, SteeringSolver

_FITS_ONE_WORKER = 100_000  # points; beyond this the workers share each factorisation
_log = logging.getLogger(__name__)


class Likelihood:
    """Counts its factorisations, and keeps the factors of at most one trial.

    Attributes
    ----------
    advance : callable
        Told of each likelihood, for a progress bar.
    solver : Solver
        The one that was last chosen and held.
    needs_gradients : bool
        Whether a cluster that cannot give them is left unused.
    """

    def __init__(
        self,
        data: Observations,
        method: str,
        engine: Engine,
        checkpoint: Checkpoint | None = None,
        optimizer: str = "auto",
        approximation: str = "ep",
    ) -> None:
        self.data = data
        self.engine = engine
        self.criterion = Criterion(data, method)
        self.approximation = make_approximation(data, self.criterion, approximation)
        self.solver = self._chosen = self._chooser = engine.solver_for(data.points)
        self.needs_gradients = False
        self._by_values = optimizer == "brent"
        self._label = ""  # tells apart the likelihoods of two solvers, or of two patterns
        self.count = 0
        self.advance: Callable[[], None] = lambda: None
        self._checkpoint = Checkpoint() if checkpoint is None else checkpoint
        self._kept: tuple[str, StandIn] | None = None
        self._state = self.approximation.first_state()
        self._first_states: dict[str, np.ndarray] = {}

    @property
    def has_gradients(self) -> bool:
        can = self.solver.can
        return not self._by_values and (can.gradients if self.engine.client is None else can.remote_gradients)

    @property
    def may_loosen(self) -> bool:
        """Whether a search may take its gradients from looser factors than the last."""
        return self.data.n > LARGE and self.engine.tol is None and self.solver.can.loosens

    def choose(self, trial: Trial) -> None:
        """Take the solver that suits the trials near this one."""
        chosen = self._suited(trial)
        if self.needs_gradients and self.engine.client is not None and not chosen.can.remote_gradients:
            warn(
                f"This model is fitted by gradients, for which the {chosen.name} solver needs its factors on "
                "this machine, so client= serves only its predictions. solver='sparse' "
                "would use it throughout."
            )
            self.engine = self.engine.local()
            self._chooser = self.engine.solver_for(self.data.points)
            chosen = self._suited(trial)
        self._chosen = chosen
        self._use(chosen, chosen.name)

    def fall_back(self, system: System) -> bool:
        """Leave the drafts for an uncorrected solver, if one is practical and may be chosen."""
        other = self._chooser.for_second_search(system) if self.solver.can.drafts else None
        if other is None or (self.needs_gradients and self.engine.client is not None):
            return False
        self._chosen = other
        self._use(other, other.name)
        return True

    def _suited(self, trial: Trial) -> Solver:
        """Working values take many solves with each factor, and so do a formula's effects."""
        system = self._system(trial)
        solves_once = self.approximation.is_exact and not self.data.effects.size
        return self._chooser.for_fit(system) if solves_once else self._chooser.for_solves(system)

    def steer(self) -> SteeringSolver:
        """Correct the drafts of the held pattern from now on."""
        assert isinstance(self.solver, HeldSolver)
        steering = self.solver.steering()
        self._use(steering, f"{self._label}, corrected")
        return steering

    def hold(self, trial: Trial, smallest: int = SMALLEST_SET) -> None:
        """If the chosen solver has a pattern, keep this trial's for all later ones, with sets so large."""
        if isinstance(self._chosen, SparseSolver):
            self._use(self._chosen.held_at(self._system(trial), smallest), f"from {smallest} at {trial.key}")

    def _use(self, solver: Solver, label: str) -> None:
        self.release()
        self.solver = solver
        self._label = label

    def _system(self, trial: Trial) -> System:
        candidate = trial.candidate
        working = self.approximation.working(self.solver, candidate, self._state_for(trial))
        return self._chooser.system(candidate.cov, working.diagonal(candidate), trial.tol, candidate.marks)

    def _key(self, trial: Trial) -> str:
        return f"{trial.key} by {self._label}, REML: {self.criterion.reml}"

    @property
    def checked_tol(self) -> float | None:
        """For the last factor. Only exact values can have a looser one corrected, as others move with it."""
        return self.solver.checked_tol if self.approximation.is_exact else None

    def _state_for(self, trial: Trial) -> np.ndarray:
        """A trial always starts from the same state, so that a fit that resumes finds the same bits."""
        return self._first_states.setdefault(trial.key, self._state)

    def evaluate(self, trials: Sequence[Trial]) -> list[Evaluation]:
        """Independent likelihoods, whose factors are not wanted."""
        self.release()
        jobs = {self._key(trial): (trial, self._state_for(trial)) for trial in trials}
        new = [job for key, job in jobs.items() if key not in self._checkpoint]
        for (trial, _), (evaluation, factorisations) in zip(new, self._run(new), strict=True):
            self.count += factorisations
            self._record(trial, evaluation)
        return [Evaluation(*self._checkpoint[self._key(trial)].tolist()) for trial in trials]

    def _run(self, jobs: list[tuple[Trial, np.ndarray]]) -> Iterable[tuple[Evaluation, int]]:
        client = self.engine.client
        if client is None or len(jobs) < 2 or self.data.n > _FITS_ONE_WORKER or self.solver.can.drafts:
            return map(partial(_evaluate, self.approximation, self.solver), jobs)
        solver = self.engine.local()._replace(solver=self.solver.can.option).solver_for(self.data.points)
        return map_jobs(partial(_evaluate, self.approximation, solver), jobs, client)

    def evaluate_and_keep(self, trial: Trial) -> Evaluation:
        """One likelihood, whose factors stay for a gradient."""
        self._state_for(trial)
        if self._key(trial) not in self._checkpoint:
            try:
                evaluation = self.solve(trial).evaluation
            except NumericalError:
                self.count += 1
                evaluation = UNUSABLE
            self._record(trial, evaluation)
        return Evaluation(*self._checkpoint[self._key(trial)].tolist())

    def _record(self, trial: Trial, evaluation: Evaluation) -> None:
        self._checkpoint.record(self._key(trial), evaluation)
        self.advance()
        _log.info("log-likelihood %.4f at %s", -evaluation.cost, trial.candidate.cov)

    def solve(self, trial: Trial) -> StandIn:
        """A trial's factors, which are kept in place of any others."""
        if self._kept is None or self._kept[0] != trial.key:
            self.release()
            stand_in = self.approximation.solve(self.solver, trial, self._state_for(trial))
            self.count += stand_in.factorisations
            self._kept = trial.key, stand_in
        return self._kept[1]

    def release(self) -> None:
        """Free the kept factors."""
        self._kept = None

    def derived(self, trial: Trial, name: str, derive: Callable[[StandIn], ArrayLike]) -> np.ndarray:
        """Something that a trial's factors give, as a flat array; from the checkpoint if it is there."""
        key = f"{name} at {self._key(trial)}"
        if key not in self._checkpoint:
            self._checkpoint.record(key, derive(self.solve(trial)))
        return self._checkpoint[key]

    def settle(self, trial: Trial) -> None:
        """Start later trials from this one's state."""
        if not self.approximation.is_exact:
            self._state = self.derived(trial, "state", lambda stand_in: stand_in.state)

    def working(self, trial: Trial) -> Working:
        """How the guide sees the data near a trial."""
        self.settle(trial)
        return self.approximation.working(self.solver, trial.candidate, self._state)


def _evaluate(
    approximation: Approximation, solver: Solver, job: tuple[Trial, np.ndarray]
) -> tuple[Evaluation, int]:
    return approximation.evaluate(solver, *job)
