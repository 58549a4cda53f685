"""Fisher scoring in a box, with damped steps and BFGS corrections."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from hmle.optimize.quadratic import model_change, newton_step

_LONGEST_STEP = 1.5
_ITERATIONS = 80
_SCAN, _PEAKS, _ROUNDS = np.linspace(-1, 1, 81), 3, 4


class Surface(ABC):
    """Minus a log-likelihood. A place on it is any object that has a `point` and a `cost`."""

    box: tuple[np.ndarray, np.ndarray]
    patience = 1  # multiplies the limit on iterations
    near = 2.0  # steps of up to this many squared standard errors inform the curvature

    @abstractmethod
    def at(self, point: np.ndarray) -> Any:
        """The place at a point, or a better one that is as cheap to find; None if there is none."""

    @abstractmethod
    def slope(self, here: Any) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the information."""

    def units(self, here: Any) -> np.ndarray:
        """A large change in each coordinate."""
        return np.ones(len(here.point))

    def recharted(self, here: Any) -> Any:
        """The place itself; or, having changed to coordinates that suit it better, the place in those."""
        return here


def climb(surface: Surface, here: Any, enough: float) -> tuple[Any, bool, int]:
    """Step until the predicted gain is below `enough`. Returns the place, convergence and the steps taken."""
    damping, previous = 0.01, None
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    for iteration in range(_ITERATIONS * surface.patience):
        if (better := surface.recharted(here)) is not here:
            here, secants, previous = better, [], None
        point, units, (gradient, information) = here.point, surface.units(here), surface.slope(here)
        if previous is not None:
            secants = [*secants, (point - previous[0], gradient - previous[1])][-len(point) :]
        previous, (low, high), metric = (point, gradient), surface.box, np.diag(units**-2.0)
        short = [pair for pair in secants if np.abs(pair[0] / units).max() < 0.5]
        hessian = with_secants(information, short, surface.near)
        room = (
            np.maximum(low - point, -_LONGEST_STEP * units),
            np.minimum(high - point, _LONGEST_STEP * units),
        )
        step = newton_step(gradient, hessian + 1e-6 * metric, *room)
        if (promise := -model_change(gradient, hessian, step)) < enough:
            return here, True, iteration
        for _ in range(12):
            step = newton_step(gradient, hessian + damping * metric, *room)
            there, expected = (
                surface.at(np.clip(point + step, low, high)),
                -model_change(gradient, hessian, step),
            )
            if there and here.cost - there.cost > 0.05 * expected:
                damping /= 8 if here.cost - there.cost > 0.5 * expected else 1
                here = there
                break
            damping = max(3 * damping, 2 * expected / max(step @ metric @ step, 1e-300))
        else:  # rounding hides what is left
            return here, promise < 0.05, iteration
        damping = max(damping, 1e-6)
    return here, promise < 0.01, iteration + 1


def explore(surface: Surface, here: Any, enough: float, rugged: list[int]) -> tuple[Any, bool, int]:
    """Climb; then scan along each `rugged` coordinate, which has many peaks, and climb the best of those."""
    best = climb(surface, here, enough)
    for _ in range(_ROUNDS):
        cost = best[0].cost
        for k in rugged:
            here = surface.recharted(best[0])
            direction = ridge(surface.slope(here)[1] + np.diag(surface.units(here) ** -2.0), k)
            points = np.clip(here.point + np.outer(_SCAN, direction), *surface.box)
            peaks = dips([place.cost if place else np.inf for place in map(surface.at, points)])
            others = [surface.at(points[i]) for i in peaks if _SCAN[i]][:_PEAKS]
            best = min([best, *(climb(surface, one, enough) for one in others)], key=lambda end: end[0].cost)
        if best[0].cost > cost - 0.01:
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
    for step, change in secants:
        pushed = hessian @ step
        expected, found = step @ pushed, step @ change
        if 0 < expected < near and 0.05 * expected < found < 20 * expected:
            hessian = hessian - np.outer(pushed, pushed) / expected + np.outer(change, change) / found
    return hessian
