"""The search on a solver's drafts: it climbs at a low order, and raises that until the top stays put.

A rung's top is off in proportion to what its sets miss. So how far the top moves tells what is still hidden.
"""

import logging
from collections.abc import Callable

import numpy as np

from hmle.inference.objective import Optimum
from hmle.solvers import DEFAULT_TOL
from hmle.solvers.sparse import HeldSolver, Shortfall, has_cheap_products
from hmle.solvers.steering import FIELDS

# Multiples of the tolerance. Each rung misses about a fifteenth of what the one before did.
_FIRST_RUNG, _LATER_RUNGS = 60.0, (4.0, 0.25)
_STEERED_RUNG = 20.0  # where products are cheap; a lower order would need too many of them
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.7  # of what the last rung missed, however the two gains compare
_ROUGHER = 20  # times the aim, on the first rung, whose own top is about that far off
_log = logging.getLogger(__name__)

Ascend = Callable[[np.ndarray, float], Optimum]  # from a vector, until this is left to gain


class Ladder:
    """For any way to ascend, by values or by gradients."""

    def __init__(self, start: Optimum, ascend: Ascend, aim: float) -> None:
        self._objective = start.objective
        self._likelihood = start.objective.likelihood
        self._top = start
        self._ascend = ascend
        self._aim = aim

    def climb(self) -> Optimum:
        self._hold(_FIRST_RUNG)
        self._top = self._ascend(self._top.vector, _ROUGHER * self._aim)
        hidden = self._climb_higher()
        return self._top._replace(gain_left=max(self._top.gain_left, hidden))

    def _climb_higher(self) -> float:
        """Returns what may still be hidden."""
        for multiple in _LATER_RUNGS:
            hidden = self._climb_rung(multiple)
            if hidden < self._aim:
                break
        return hidden

    def _hold(self, multiple: float) -> None:
        trial = self._objective.trial(self._top.vector)
        self._likelihood.hold(trial._replace(tol=multiple * (self._objective.tol or DEFAULT_TOL)))

    def _shortfall(self) -> Shortfall:
        assert isinstance(self._likelihood.solver, HeldSolver)
        return self._likelihood.solver.shortfall()

    def _enter(self, multiple: float) -> tuple[float, float]:
        """Step on to a rung. Returns the cost there, and what is hidden for each unit that its top moves."""
        before, vector = self._shortfall().gain, self._top.vector
        self._hold(multiple)
        cost, now = self._objective.evaluate_and_keep(vector).cost, self._shortfall().gain
        share = float(np.clip(now / before, _LEAST_SHARE, _MOST_SHARE)) if now and before else 0.0
        return cost, share / (1 - share)

    def _hidden(self, first: np.ndarray, cost: float, ratio: float) -> float:
        penalties = self._objective.penalty_at(first) - self._objective.penalty_at(self._top.vector)
        moved = max(cost - self._top.cost + penalties, 0.0)
        _log.debug("the top rose by %.3g at this order, so a higher one may hide %.3g", moved, moved * ratio)
        return moved * ratio

    def _climb_rung(self, multiple: float) -> float:
        first, (cost, ratio) = self._top.vector, self._enter(multiple)
        self._top = self._ascend(first, self._aim)
        return self._hidden(first, cost, ratio)


class SteeredLadder(Ladder):
    """By gradients. Where larger sets would hardly help, it corrects the gradients instead."""

    def _climb_higher(self) -> float:
        cov = self._objective.trial(self._top.vector).candidate.cov
        if self._objective.is_mirrored and has_cheap_products(self._objective.data.points, cov):
            self._hold(_STEERED_RUNG)
            return self._steer(None)
        for multiple in _LATER_RUNGS:
            first, (cost, ratio) = self._top.vector, self._enter(multiple)
            can_steer = self._objective.is_mirrored and self._shortfall().is_capped
            if can_steer:  # one gradient tells whether this dear rung is worth its climb
                self._top = self._ascend(first, np.inf)
                if (hidden := self._hidden(first, cost, ratio)) > self._aim:
                    return self._steer(hidden)
            self._top = self._ascend(first, self._aim)
            if (hidden := self._hidden(first, cost, ratio)) < self._aim:
                break
        return hidden

    def _steer(self, hidden: float | None) -> float:
        """`hidden` is that of the drafts, if it is known; else their top is where the search stands."""
        first = self._top.vector
        self._likelihood.steer()
        cost = self._objective.evaluate_and_keep(first).cost
        self._top = self._ascend(first, self._aim)
        return self._hidden(first, cost, _LEAST_SHARE**0.5 / FIELDS) if hidden is None else hidden / FIELDS
