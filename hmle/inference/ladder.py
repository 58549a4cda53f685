"""The search on a solver's drafts: it climbs at a low order, and raises that until the top stays put.

A rung's top is off in proportion to what its sets miss. So how far the top moves tells what is still hidden.
"""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmle.inference.objective import Optimum
from hmle.linalg.sparse.order import SMALLEST_SET
from hmle.solvers import DEFAULT_TOL
from hmle.solvers.drafted import has_cheap_products
from hmle.solvers.sparse import HeldSolver, Shortfall

# Multiples of the tolerance. With its larger sets, a rung misses about a fifteenth of what the last did.
_FIRST_RUNG, _LATER_RUNGS = 60.0, (4.0, 1.0)
_LEAST_GROWTH = 2  # of the sets. Data that suit the model badly need more than its tolerance tells.
_STEERED_RUNG = 6.0  # where products are cheap; at a lower order the simulated fields leave too much noise
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.7  # of what the last rung missed, however the two gains compare
_DEVIATIONS = 3  # by which a gain may exceed its expectation by chance
_HIDDEN_BY_SURPRISE = 0.02  # for each unit beyond that; canopy heights along flight lines show more
_NOT_WORTH_STEERING = 2  # times the aim; each of its steps takes several products
_ROUGHER = 20  # times the aim, on the first rung, whose own top is about that far off
_log = logging.getLogger(__name__)

Ascend = Callable[[np.ndarray, float], Optimum]  # from a vector, until this is left to gain


class Rung(NamedTuple):
    """As the search steps on to it."""

    start: np.ndarray
    cost: float
    ratio: float  # what is hidden for each unit that the top rises
    least_hidden: float  # if the data gained more from the larger sets than the model expects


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
            rung = self._enter(multiple)
            hidden = self._climb_from(rung, self._aim)
            if hidden < self._aim:
                break
        return hidden

    def _hold(self, multiple: float, smallest: int = SMALLEST_SET) -> None:
        trial = self._objective.trial(self._top.vector)
        self._likelihood.hold(trial._replace(tol=multiple * (self._objective.tol or DEFAULT_TOL)), smallest)

    def _shortfall(self) -> Shortfall:
        assert isinstance(self._likelihood.solver, HeldSolver)
        return self._likelihood.solver.shortfall()

    def _enter(self, multiple: float) -> Rung:
        before, top = self._shortfall(), self._top
        self._hold(multiple, _LEAST_GROWTH * before.size)
        cost, now = self._objective.evaluate_and_keep(top.vector).cost, self._shortfall()
        share = (
            np.clip(now.gain / before.gain, _LEAST_SHARE, _MOST_SHARE) if now.gain and before.gain else 0.0
        )
        surprise = top.cost - cost - before.gain - _DEVIATIONS * np.sqrt(before.gain)
        return Rung(top.vector, cost, float(share / (1 - share)), _HIDDEN_BY_SURPRISE * max(surprise, 0.0))

    def _climb_from(self, rung: Rung, enough: float) -> float:
        """Returns what may still be hidden."""
        self._top = self._ascend(self._top.vector, enough)
        penalties = self._objective.penalty_at(rung.start) - self._objective.penalty_at(self._top.vector)
        moved = max(rung.cost - self._top.cost + penalties, 0.0)
        hidden = max(moved * rung.ratio, rung.least_hidden)
        _log.debug("the top rose by %.3g on this rung, so %.3g may be hidden", moved, hidden)
        return hidden


class SteeredLadder(Ladder):
    """By gradients. Where larger sets would hardly help, it corrects the gradients instead."""

    def _climb_higher(self) -> float:
        objective = self._objective
        if not self._likelihood.approximation.is_exact:  # each solve of its mode would take products
            return super()._climb_higher()
        cov = objective.trial(self._top.vector).candidate.cov
        if objective.is_mirrored and has_cheap_products(objective.data.points, cov):
            self._hold(_STEERED_RUNG)
            return self._steer(self._aim)
        for multiple in _LATER_RUNGS:
            hidden = max(self._try_rung(self._enter(multiple)), self._shortfall().hidden)
            if hidden < self._aim or hidden == np.inf:
                break
        tolerable = _NOT_WORTH_STEERING * self._aim
        if hidden < tolerable:
            return hidden
        return self._steer(tolerable if cov.is_warped else self._aim)  # whose products are over all pairs

    def _try_rung(self, rung: Rung) -> float:
        """Returns what may still be hidden, which is infinite if no higher rung would find it."""
        if rung.least_hidden > self._aim:
            return np.inf
        if self._shortfall().is_capped:  # one gradient tells whether this dear climb would be in vain
            hidden = self._climb_from(rung, np.inf)
            if hidden > _NOT_WORTH_STEERING * self._aim:
                return np.inf
            if self._top.gain_left < self._aim:
                return hidden
        return self._climb_from(rung, self._aim)

    def _steer(self, enough: float) -> float:
        """The drafts' top is about as far off as the search now moves, and a share of that may stay."""
        start, share = self._top.vector, self._likelihood.steer().share_left
        cost = self._objective.evaluate_and_keep(start).cost
        return self._climb_from(Rung(start, cost, share, 0.0), enough)
