"""Fisher scoring in a box, with damped steps and BFGS corrections."""

import logging
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from hmle.optimize.quadratic import model_change, newton_step, with_diagonal

_NEGLIGIBLE_GAIN = 0.05  # that a search may leave if rounding or its limit on steps stops it short of its aim
_LONGEST_STEP = 1.5  # units
_MOST_SECANTS = 20
_ITERATIONS = 80
_TRIALS = 12  # of one step, each with at least three times the damping
_FIRST_DAMPING, _LEAST_DAMPING = 0.01, 1e-6
_ACCEPTED, _GOOD = 0.05, 0.5  # shares of the expected gain
_SCAN, _PEAKS, _ROUNDS = np.linspace(-1, 1, 81), 3, 4
_log = logging.getLogger(__name__)


class Surface(ABC):
    """Minus a log-likelihood. A place on it is any object that has a `point` and a `cost`."""

    box: tuple[np.ndarray, np.ndarray]
    patience = 1  # multiplies the limit on iterations
    near = 2.0  # steps of up to this many squared standard errors inform the curvature
    short = 0.5  # and of up to this many units: a longer one spans too many curvatures
    far = np.inf  # a gradient from a place with more than this to gain says nothing of the curvature later
    noise = 0.0  # of a cost

    @abstractmethod
    def at(self, point: np.ndarray) -> Any:
        """The place at a point, or a better one that is as cheap to find; None if there is none."""

    @abstractmethod
    def slope(self, here: Any) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the information."""

    def memory(self, coordinates: int) -> int:
        """How many of the last secants correct the information."""
        return min(coordinates, _MOST_SECANTS)

    def units(self, here: Any) -> np.ndarray:
        """A large change in each coordinate."""
        return np.ones(len(here.point))

    def precisions(self, here: Any) -> np.ndarray:
        """Of a normal prior about 0 for each coordinate, which `slope` may change. Costs leave it out."""
        return np.zeros(len(here.point))

    def shortened(self, step: np.ndarray) -> np.ndarray:
        """A step as it may be taken. The coordinates that have a prior have no other limit."""
        return step

    def expect(self, gain: float) -> None:  # noqa: B027
        """Told what the next step should gain, before it is taken."""

    def reconsiders(self) -> bool:
        """Told that nothing is left to gain: whether its next `slope` at that place may say otherwise."""
        return False

    def recharted(self, here: Any) -> Any:
        """The place itself; or, having changed to coordinates that suit it better, the place in those."""
        return here


class Climb(NamedTuple):
    place: Any
    gain_left: float  # by the last quadratic model
    steps: int
    last_step: np.ndarray = np.empty(0)  # which that model would still take
    hessian: np.ndarray = np.empty((0, 0))  # that model's, without any prior


def is_near_top(gain_left: float, enough: float) -> bool:
    """Whether a search reached its aim, or stopped so near to it that the rest does not matter."""
    return bool(gain_left < max(enough, _NEGLIGIBLE_GAIN))


class Trail:
    """What the steps so far say of the curvature."""

    def __init__(self) -> None:
        self.secants: list[tuple[np.ndarray, np.ndarray]] = []  # each step, and the gradient's change
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def add(self, point: np.ndarray, gradient: np.ndarray) -> None:
        if self._last is not None:
            self.secants.append((point - self._last[0], gradient - self._last[1]))
        self._last = point, gradient

    def pause(self) -> None:
        """The next gradient is of a slightly different cost, so it gives no secant with the last."""
        self._last = None

    def clear(self) -> None:
        self.pause()
        self.secants.clear()


class Quadratic:
    """The cost and its prior near a place."""

    def __init__(self, surface: Surface, here: Any, trail: Trail) -> None:
        point, units = here.point, surface.units(here)
        gradient, information = surface.slope(here)
        trail.add(point, gradient)
        secants = trail.secants[-surface.memory(len(point)) :]
        short = [pair for pair in secants if np.abs(pair[0] / units).max() < surface.short]
        self._precisions = surface.precisions(here)
        self._gradient = gradient + self._precisions * point
        # Without the prior, the curvature along a step need not be positive, and its secant would be lost.
        with_prior = [(step, change + self._precisions * step) for step, change in short]
        self._hessian = with_secants(with_diagonal(information, self._precisions), with_prior, surface.near)
        self.metric = units**-2.0
        reach = np.where(self._precisions > 0, np.inf, _LONGEST_STEP * units)
        low, high = surface.box
        self._room = np.maximum(low - point, -reach), np.minimum(high - point, reach)
        self._steps: dict[float, np.ndarray] = {}  # by damping; each may factorise thousands of rows

    @property
    def curvature(self) -> np.ndarray:
        """Without the prior."""
        return with_diagonal(self._hessian, -self._precisions)

    def step(self, damping: float) -> np.ndarray:
        if damping not in self._steps:
            hessian = with_diagonal(self._hessian, damping * self.metric)
            self._steps[damping] = newton_step(self._gradient, hessian, *self._room)
        return self._steps[damping]

    def gain(self, step: np.ndarray) -> float:
        return -model_change(self._gradient, self._hessian, step)

    def cost(self, place: Any) -> float:
        return place.cost + float(self._precisions @ place.point**2) / 2


def climb(surface: Surface, here: Any, enough: float, trail: Trail | None = None) -> Climb:
    """Step until the predicted gain is below `enough`, or no step gains. It may go on an earlier trail."""
    damping, trail = _FIRST_DAMPING, trail or Trail()
    trail.pause()
    for steps in range(_ITERATIONS * surface.patience):
        if (better := surface.recharted(here)) is not here:
            here = better
            trail.clear()
        model = Quadratic(surface, here, trail)
        step = model.step(_LEAST_DAMPING)
        promise = model.gain(step)
        _log.debug("cost %.4f, with %.3g to gain", here.cost, promise)
        if promise < enough and surface.reconsiders():
            continue
        if promise < enough:
            return Climb(here, promise, steps, step, model.curvature)
        if promise > surface.far:
            trail.clear()
        surface.expect(promise)
        there, damping = _damped_step(surface, here, model, damping)
        if there is None:  # rounding hides what is left
            return Climb(here, promise, steps, 0 * step, model.curvature)
        here = there
    return Climb(here, promise, steps + 1, 0 * step, model.curvature)


def _damped_step(surface: Surface, here: Any, model: Quadratic, damping: float) -> tuple[Any, float]:
    """A better place, if there is one, and the damping for the next step."""
    for _ in range(_TRIALS):
        step = surface.shortened(model.step(damping))
        expected = model.gain(step)
        there = surface.at(np.clip(here.point + step, *surface.box))
        gain = model.cost(here) - model.cost(there) if there else -np.inf
        if gain > _ACCEPTED * expected - surface.noise:
            return there, max(damping / 8 if gain > _GOOD * expected else damping, _LEAST_DAMPING)
        damping = max(3 * damping, 2 * expected / max(model.metric @ step**2, 1e-300))
    return None, damping


def explore(surface: Surface, here: Any, enough: float, rugged: list[int]) -> Climb:
    """Climb; then scan along each `rugged` coordinate, which has many peaks, and climb the best of those."""
    best = climb(surface, here, enough)
    for _ in range(_ROUNDS):
        cost = best.place.cost
        for k in rugged:
            here = surface.recharted(best.place)
            direction = ridge(surface.slope(here)[1] + np.diag(surface.units(here) ** -2.0), k)
            points = np.clip(here.point + np.outer(_SCAN, direction), *surface.box)
            peaks = dips([place.cost if place else np.inf for place in map(surface.at, points)])
            others = [surface.at(points[i]) for i in peaks if _SCAN[i]][:_PEAKS]
            climbs = [best, *(climb(surface, one, enough) for one in others)]
            best = min(climbs, key=lambda one: one.place.cost)
        if best.place.cost > cost - 0.01:
            break
    return best


def ridge(hessian: np.ndarray, k: int) -> np.ndarray:
    """How the best values of all the coordinates move with one of them."""
    column = np.linalg.solve(hessian, np.eye(len(hessian))[k])
    return column / column[k]


def dips(costs: Any) -> list[int]:
    """The places of the local minima, the lowest first."""
    padded = np.pad(costs, 1, constant_values=np.inf)
    return [i for i in np.argsort(costs, kind="stable") if padded[i] > costs[i] <= padded[i + 2]]


def with_secants(
    hessian: np.ndarray, secants: list[tuple[np.ndarray, np.ndarray]], near: float
) -> np.ndarray:
    """BFGS updates. Scoring alone creeps where the curvature is unlike its expectation."""
    if not secants:
        return hessian
    # There may be thousands of rows, so the updates are gathered as outer products, and added at once.
    vectors, weights = np.empty((0, len(hessian))), np.empty(0)
    steps = np.array([step for step, _ in secants])
    for (step, change), uncorrected in zip(secants, steps @ hessian, strict=True):
        pushed = uncorrected + (weights * (vectors @ step)) @ vectors
        expected, found = step @ pushed, step @ change
        if 0 < expected < near and 0.05 * expected < found < 20 * expected:
            vectors = np.vstack([vectors, pushed, change])
            weights = np.append(weights, [-1 / expected, 1 / found])
    return hessian + (vectors.T * weights) @ vectors
