"""The search on a solver's drafts: it climbs at a low order, and raises that until the top stays put."""

import logging
from collections.abc import Callable

import numpy as np

from hmle.inference.objective import Optimum
from hmle.solvers import DEFAULT_TOL

# Multiples of the tolerance. Each rung misses about a fifteenth of what the one before did.
_RUNGS = (60.0, 4.0, 0.25)
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.7  # of what the last rung missed, however the two gains compare
_ROUGHER = 20  # times the aim, on the first rung, whose own top is about that far off
_log = logging.getLogger(__name__)

Ascend = Callable[[np.ndarray, float], Optimum]  # from a vector, until this is left to gain


def climb_rungs(start: Optimum, ascend: Ascend, aim: float) -> Optimum:
    """A rung's top is off in proportion to what its sets miss. So the way that it moves tells how far."""
    objective, likelihood = start.objective, start.objective.likelihood
    top, missed = start, 0.0
    for count, multiple in enumerate(_RUNGS):
        first = top.vector
        likelihood.hold(objective.trial(first)._replace(tol=multiple * (objective.tol or DEFAULT_TOL)))
        top = ascend(first, aim if count else _ROUGHER * aim)
        missed, missed_before = likelihood.solver.missed(), missed
        if not count:
            continue
        penalties = objective.penalty_at(first) - objective.penalty_at(top.vector)
        moved = max(objective.evaluate_and_keep(first).cost - top.cost + penalties, 0.0)
        share = np.clip(missed / missed_before, _LEAST_SHARE, _MOST_SHARE) if missed and missed_before else 0
        hidden = float(moved * share / (1 - share))
        _log.debug("the top rose by %.3g at this order, so a higher one may hide %.3g", moved, hidden)
        if hidden < aim:
            break
    return top._replace(gain_left=max(top.gain_left, hidden))
