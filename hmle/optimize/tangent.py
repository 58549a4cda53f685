"""Coordinates in which a curved ridge of the likelihood is straight.

A cheap likelihood maps parameters to a long vector of residuals. Projecting that vector on its tangent
plane removes the curvature that is due only to the choice of parameters (Bates and Watts's
parameter-effects curvature), and leaves the exact likelihood much closer to a quadratic.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmle.optimize.quadratic import newton_step

REMEMBERED = 8  # the most points whose gradients a search uses, and so whose Jacobians it asks for again
_CORRECTIONS = 5
_CLOSE_ENOUGH = 0.05  # of a step's length


class Guide(NamedTuple):
    """Residuals whose Jacobian J makes JᵀJ the information. They are None where they do not exist."""

    residuals: Callable[[np.ndarray], np.ndarray | None]
    jacobian: Callable[[np.ndarray], np.ndarray]


class Tangent:
    """Steps from a centre. To first order they are differences of the ordinary coordinates."""

    def __init__(self, guide: Guide, centre: np.ndarray) -> None:
        self._guide, self.centre = guide, centre
        self._origin, self._jacobian = guide.residuals(centre), guide.jacobian(centre)
        self.information = self._jacobian.T @ self._jacobian
        self._metric = self.information + np.eye(len(centre))

    @cached_property
    def _root(self) -> np.ndarray:
        """The symmetric one, as it changes smoothly from centre to centre."""
        curvatures, axes = np.linalg.eigh(self._metric)
        return (axes * np.sqrt(np.maximum(curvatures, 1))) @ axes.T

    def excess(self, information: np.ndarray) -> np.ndarray:
        """Another information at the centre, in units of the guide's."""
        inverse = np.linalg.inv(self._root)
        return inverse @ (information + np.eye(len(information))) @ inverse.T

    def corrected(self, excess: np.ndarray) -> np.ndarray:
        """The information, with an `excess` that was measured here or nearby."""
        curvatures, axes = np.linalg.eigh(self._root @ excess @ self._root)
        return (axes * np.maximum(curvatures - 1, 0)) @ axes.T

    def step_to(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """The step that stands for a point, and how far the point lies off the plane."""
        plain, residuals = point - self.centre, self._guide.residuals(point)
        if residuals is None or self._origin is None:
            return plain, 0.0
        bend = residuals - self._origin - self._jacobian @ plain
        along = np.linalg.solve(self._metric, self._jacobian.T @ bend)
        return plain + along, float(np.linalg.norm(bend - self._jacobian @ along))

    def slope_at(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A gradient at a point, by the coordinates of the steps."""
        if point is self.centre:
            return gradient
        bend = self._jacobian.T @ self._guide.jacobian(point) - self.information
        return np.linalg.lstsq((np.eye(len(point)) + np.linalg.solve(self._metric, bend)).T, gradient)[0]

    def point_at(self, step: np.ndarray, box: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The point of the box that a step stands for, as nearly as a few corrections find it."""
        point = best = np.clip(self.centre + step, *box)
        # A step that ends on a bound stays there, so that a nugget can be exactly 0.
        free, least = (point > box[0] + 1e-12) & (point < box[1] - 1e-12), np.inf
        for _ in range(_CORRECTIONS):
            miss = self.step_to(point)[0] - step
            if (size := miss @ self._metric @ miss) < least:
                best, least = point, size
            if size < _CLOSE_ENOUGH**2 * min(step @ self._metric @ step, 9) or not free.any():
                break
            room = np.maximum(box[0] - point, -0.5)[free], np.minimum(box[1] - point, 0.5)[free]
            correction = np.zeros(len(point))
            correction[free] = newton_step((self._metric @ miss)[free], self._metric[free][:, free], *room)
            point = np.clip(point + correction, *box)
        return best
