"""From a start to the top of any objective.

Where the guide mirrors the objective, or gradients are not to be had, a parabola through the values leads.
Otherwise the steps are Fisher scoring on exact gradients, with the guide's information.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from hmle.errors import NumericalError
from hmle.inference.guide import as_guide, linearise
from hmle.inference.ladder import Ladder, SteeredLadder
from hmle.inference.objective import Objective, Optimum
from hmle.inference.renewals import PenalisedRenewals, Renewals
from hmle.inference.scout import FEWEST_FOR_GRADIENTS, LARGE
from hmle.optimize.parabola import DOUBTS, SLIGHT_DOUBTS, minimise
from hmle.optimize.quadratic import whitening
from hmle.optimize.scoring import Climb, Surface, Trail, climb, dips, is_near_top, ridge
from hmle.optimize.tangent import Guide
from hmle.solvers import DEFAULT_TOL
from hmle.solvers.sparse import SteeringSolver

_HUGE = 300_000  # points, beyond which the solver's own errors are a few hundredths
_LOOSER = 3  # At 10, a smooth field's gradient under noise is off by a tenth of a standard error.
_DENSE_NOISE = 1e-4  # of a cost, from rounding on a smooth field
_SCAN = np.linspace(-1, 1, 65)  # along a kinked family's log range
_INFORMED = 0.3  # units from where an information was found, within which it serves
_LEFT_BY_STEP = 0.2  # of its gain, by a last step that is taken on trust
_DRAFTS_CURVATURE = 0.75  # over the true one, towards the true top; on scattered events mostly 0.55 to 1
_DRAFT_NOISE = 0.01  # of a cost: a corrected one and its gradient differ by about this much over a step
_FIRST_SLACK = 1.0  # of a cost; a start is seldom nearer to the top
_SLACK_PER_GAIN = 0.02  # of the last step's; one sweep from the last working values mostly leaves less


def aim(objective: Objective) -> float:
    """The gain at which a search stops. The last hundredths would cost a factorisation for each parameter."""
    n = objective.data.n
    if objective.penalty.size:  # with hundreds of heights, a few times the promised gain may be left
        return 0.005
    if objective.is_mirrored or not objective.likelihood.has_gradients:
        breadth = max(1, len(objective.chart.names) // 4)  # 2 for two anisotropic structures
        if objective.likelihood.solver.can.drafts and objective.likelihood.has_gradients:
            breadth = 1  # a step is cheap, whatever their number
        return (0.002 if n <= LARGE else 0.01 if n <= _HUGE else 0.05) * breadth**2
    if objective.likelihood.solver.can.exact:
        return 1e-6
    return 0.002 if n <= LARGE else 0.02


def has_converged(optimum: Optimum) -> bool:
    return is_near_top(optimum.gain_left, aim(optimum.objective))


def search(start: Optimum) -> Optimum:
    """The top of a start's objective. Every likelihood has the objective's own tolerance."""
    objective = start.objective
    if not start.vector.size:
        return _as_it_is(start._replace(gain_left=0.0))
    if np.isfinite(start.gain_left):  # the guide was exact
        return _as_it_is(start)
    if objective.likelihood.solver.can.drafts:
        return _on_drafts(start)
    if objective.is_mirrored or not objective.likelihood.has_gradients:
        return _by_values(objective, start.vector)
    return _by_scoring(objective, start.vector)


def _by_values(objective: Objective, start: np.ndarray) -> Optimum:
    if objective.is_mirrored:
        return _past_kinks(_by_parabola(objective, start))
    # The guide is for the working values at the start, so it is made anew near the top.
    return _by_parabola(objective, _by_parabola(objective, start).vector)


def _on_drafts(start: Optimum) -> Optimum:
    objective = start.objective
    if _can_slope(objective, start.vector) or objective.likelihood.needs_gradients:
        return SteeredLadder(start, DraftScoring(objective).ascend, aim(objective)).climb()
    return Ladder(start, lambda vector, _: _by_values(objective, vector), aim(objective)).climb()


def search_loosely(start: Optimum) -> Optimum:
    """As `search`, on the gradients of loose factors where that pays. The caller must check the result."""
    objective = start.objective
    loose = objective.at_tolerance(_LOOSER * DEFAULT_TOL)
    if not (objective.likelihood.may_loosen and start.vector.size):
        return search(start)
    if objective.is_mirrored and _can_slope(loose, start.vector):
        found = _by_parabola(loose, start.vector, trusted=aim(objective))
    elif objective.penalty.size:
        found = _by_scoring(loose, start.vector)
    else:
        return search(start)
    return found._replace(objective=objective, slack=3 * _noise(loose) + aim(objective))


def _as_it_is(optimum: Optimum) -> Optimum:
    """A common scale needs one likelihood."""
    if not optimum.chart.profiled:
        return optimum
    cost, scale = optimum.objective.evaluate([optimum.vector])[0]
    return optimum._replace(cost=cost, scale=scale)


def _noise(objective: Objective) -> float:
    """Of a cost, as measured over many layouts at the default tolerance."""
    if objective.likelihood.solver.can.exact:
        return _DENSE_NOISE
    n = objective.data.n
    is_loose = objective.tol != objective.likelihood.engine.tol and objective.tol == _LOOSER * DEFAULT_TOL
    return (1e-5 * np.sqrt(n) + 1e-8 * n) * (_LOOSER if is_loose else 1)


def _can_slope(objective: Objective, vector: np.ndarray) -> bool:
    """A gradient needs the factors in this machine's memory, and a likelihood that no kink makes rough."""
    likelihood, chart = objective.likelihood, objective.chart
    if not likelihood.has_gradients or chart.parameters.rugged(chart.names):
        return False
    candidate = objective.trial(vector).candidate
    return likelihood.solver.has_room_for_gradient(
        candidate.cov, candidate.diagonal, objective.tol, candidate.marks
    )


def _by_parabola(objective: Objective, start: np.ndarray, trusted: float = 0.0) -> Optimum:
    """`trusted` is as for `minimise`."""
    is_measured = objective.has_average_information(start)
    gradients_pay = trusted or is_measured or len(start) >= FEWEST_FOR_GRADIENTS
    is_sloped = gradients_pay and _can_slope(objective, start)
    scales: list[tuple[np.ndarray, float]] = []

    def costs(vectors: Sequence[np.ndarray]) -> list[float]:
        found = list(map(objective.evaluate_and_keep, vectors)) if is_sloped else objective.evaluate(vectors)
        scales.extend(
            (vector, one.scale) for vector, one in zip(vectors, found, strict=True) if one.cost < np.inf
        )
        return [one.cost for one in found]

    found = minimise(
        costs,
        _straightener(objective, start),
        start,
        objective.box,
        noise=_noise(objective),
        enough=aim(objective),
        gradient=objective.gradient if is_sloped else None,
        information=objective.average_information if is_measured else None,
        trusted=trusted,
        doubts=SLIGHT_DOUBTS if trusted and objective.guide(start).is_sharp else DOUBTS,
    )
    objective.likelihood.release()
    anchor, scale = min(
        scales, key=lambda one: np.abs(one[0] - found.point).max(), default=(found.point, 1.0)
    )
    scale = _moved_scale(objective, scale, anchor, found.point)
    return Optimum(objective, found.point, found.cost, scale, found.gain_left, found.hessian, anchor=anchor)


def _moved_scale(objective: Objective, scale: float, anchor: np.ndarray, point: np.ndarray) -> float:
    """The common scale at a point, from that at an anchor nearby."""
    if not objective.chart.profiled or np.array_equal(anchor, point):
        return scale
    guide = objective.guide(anchor)
    here, there = (guide(objective.chart.candidate(one)) for one in (anchor, point))
    return scale * there.scale / here.scale if here and there else scale


def _straightener(objective: Objective, start: np.ndarray) -> Guide:
    """Residuals that mirror the cost: the guide's, then some for any coefficients of the trend."""
    point, trend = objective.point, objective.trend
    own = Guide(lambda _: np.empty(0), lambda _: np.empty((0, 0)))
    if objective.has_guide:
        own = as_guide(objective.guide(start), objective.chart)
    if not objective.rough_coef.size:
        return own
    root = whitening(objective.trend_information(start))[0]

    def residuals(vector: np.ndarray) -> np.ndarray | None:
        found = own.residuals(vector[point])
        return None if found is None else np.append(found, root @ vector[trend])

    return Guide(residuals, lambda vector: block_diag(own.jacobian(vector[point]), root))


def _past_kinks(best: Optimum) -> Optimum:
    """Look for higher peaks along a kinked family's range. The guide hardly sees the kink, nor so them."""
    objective, chart = best.objective, best.chart
    for k in chart.parameters.rugged(chart.names):
        information = linearise(objective.guide(best.vector), chart, best.point).information
        direction = ridge(information + np.eye(len(best.point)), k)
        points = np.clip(best.point + np.outer(_SCAN, direction), *chart.box)
        peaks = dips([one.cost for one in objective.evaluate(list(points))])
        others = (_by_parabola(objective, points[i]) for i in peaks[:2] if _SCAN[i])
        best = min([best, *others], key=lambda one: one.cost)
    return best


class Place(NamedTuple):
    point: np.ndarray
    cost: float
    scale: float


class Scoring(Surface):
    """An objective as `climb` sees it.

    Attributes
    ----------
    information : array
        The last that was found.
    trail : Trail
        The steps that correct it.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self.box = objective.box
        self.noise = 0.0 if objective.likelihood.solver.can.exact else 2 * _noise(objective)
        self.information = np.empty((0, 0))
        self.trail = Trail()
        self._renewals = PenalisedRenewals(objective.penalty) if objective.penalty.size else Renewals()
        self.near, self.short, self.far = self._renewals.near, self._renewals.short, self._renewals.far

    def at(self, point: np.ndarray) -> Place | None:
        cost, scale = self._objective.evaluate_and_keep(point)
        return Place(point, cost, scale) if np.isfinite(cost) else None

    def enter(self, start: np.ndarray) -> Place:
        here = self.at(start)
        if here is None:
            raise NumericalError("the likelihood cannot be evaluated, even at the start of the fit")
        return here

    def units(self, here: Place) -> np.ndarray:
        return self._objective.units

    def precisions(self, here: Place) -> np.ndarray:
        return self._objective.precisions

    def shortened(self, step: np.ndarray) -> np.ndarray:
        return step * self._objective.penalty.share(step[self._objective.penalised])

    def slope(self, here: Place) -> tuple[np.ndarray, np.ndarray]:
        gradient = self._objective.gradient(here.point)
        if self._is_out_of_date(here.point):
            self._renew(here.point, gradient)
        return gradient, self.information

    def _renew(self, vector: np.ndarray, gradient: np.ndarray) -> None:
        self._renewals.record(self.trail)
        try:
            self.information = self._objective.information(vector)
        except NumericalError:  # the guide has no jitter to fall back on, so the last information serves
            if not self.information.size:
                raise
        else:
            self._objective.tune_penalty(vector, gradient, self.information)

    def expect(self, gain: float) -> None:
        self._renewals.expect(gain)

    def reconsiders(self) -> bool:
        return self._renewals.reconsiders()

    def _is_out_of_date(self, vector: np.ndarray) -> bool:
        return self._renewals.is_due


class InterleavedScoring(Scoring):
    """Lets the working values settle only as far as each step needs, so that they settle along the way."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._least_noise = self.noise
        objective.slack = _FIRST_SLACK

    def expect(self, gain: float) -> None:
        super().expect(gain)
        objective, slack = self._objective, _SLACK_PER_GAIN * gain
        self.noise = self._least_noise + objective.slack + slack
        objective.slack = slack if slack > aim(objective) / 4 else 0.0


def _by_scoring(objective: Objective, start: np.ndarray) -> Optimum:
    surface = (InterleavedScoring if objective.likelihood.approximation.takes_slack else Scoring)(objective)
    climbed = climb(surface, surface.enter(start), aim(objective), surface.trail)
    if objective.slack:  # the top came sooner than expected
        objective.slack = 0.0
        surface.trail.clear()
        climbed = climb(surface, surface.enter(climbed.place.point), aim(objective), surface.trail)
        objective.slack = 0.0
    return Optimum(
        objective, climbed.place.point, climbed.place.cost, 1.0, climbed.gain_left, surface.information
    )


class DraftScoring(Scoring):
    """For several climbs of drafts that differ little, so that each starts with what the last has learnt."""

    patience = 3

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._is_measured = False
        self.noise = _DRAFT_NOISE
        self._informed_at: np.ndarray | None = None

    def memory(self, coordinates: int) -> int:
        return super().memory(coordinates) if self._objective.penalty.size else 3 * coordinates

    def _is_out_of_date(self, vector: np.ndarray) -> bool:
        """The guide's information takes an evaluation for each coordinate, and so several gradients' time."""
        if not self._objective.is_mirrored:
            return super()._is_out_of_date(vector)
        if self._informed_at is not None and np.abs(vector - self._informed_at).max() < _INFORMED:
            return False
        self._informed_at = vector
        return True

    def slope(self, here: Place) -> tuple[np.ndarray, np.ndarray]:
        """A measured information needs no secants, and serves for the short way that is left."""
        objective = self._objective
        if not objective.has_average_information(here.point):
            return super().slope(here)
        if not self._is_measured:
            self._is_measured, self.information = True, objective.average_information(here.point)
            self.trail.clear()
        return objective.gradient(here.point), self.information

    def ascend(self, start: np.ndarray, enough: float) -> Optimum:
        objective = self._objective
        if not objective.is_mirrored:
            climbed = climb(self, self.enter(start), enough, self.trail)
            top = climbed.place
            return Optimum(objective, top.point, top.cost, 1.0, climbed.gain_left, self.information)
        climbed = climb(self, self.enter(start), enough / _LEFT_BY_STEP, self.trail)
        anchor, cost, scale = climbed.place
        share = self._share_to_take(climbed)
        point, left = np.clip(anchor + share * climbed.last_step, *self.box), climbed.gain_left
        if climbed.last_step.any():
            cost, left = cost - share * left, _LEFT_BY_STEP * left
        scale = _moved_scale(objective, scale, anchor, point)
        return Optimum(objective, point, cost, scale, left, climbed.hessian, anchor=anchor)

    def _share_to_take(self, climbed: Climb) -> float:
        """Of the last step. A corrected gradient points where the drafts know least, so they overshoot."""
        is_corrected = isinstance(self._objective.likelihood.solver, SteeringSolver)
        has_drafts_curvature = not (self._is_measured or climbed.steps)
        return _DRAFTS_CURVATURE if is_corrected and has_drafts_curvature else 1.0
