"""The information at the top, from which every fit's standard errors come."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hmle.inference.guide import linearise
from hmle.inference.objective import Optimum
from hmle.inference.scout import LARGE
from hmle.optimize.quadratic import following, marginal, newton_step, whitening, with_diagonal

# In standard errors. A compressed factor's gradient is too rough for the shorter.
_EXACT_STEP, _COMPRESSED_STEP = 0.01, 0.1
_FLAT = 1e-4  # of the expected curvature: less is no peak
_RIDGE = 1e-6  # keeps a last step finite along a flat direction

Slopes = Callable[[np.ndarray], np.ndarray]


class Curvature(NamedTuple):
    """By the chart's coordinates, with the trend and any penalised coefficients free to follow."""

    whole: np.ndarray  # by them all
    inside: np.ndarray  # by those that are off their limits, with the others held


def curvature(optimum: Optimum) -> Curvature:
    """The observed information where `observe` found it, and else the search's own."""
    objective = optimum.objective
    total = with_diagonal(optimum.information, objective.precisions)
    whole = marginal(total, len(optimum.point))
    inside = optimum.chart.is_inside(optimum.point)
    return Curvature(whole, whole[np.ix_(inside, inside)] if optimum.observed is None else optimum.observed)


def effective_coefficients(optimum: Optimum) -> float:
    """The number of parameters that the penalised coefficients are worth."""
    own, precisions = optimum.objective.penalised, optimum.objective.penalty.precisions
    if not precisions.size:
        return 0.0
    inverse = linalg.inv(optimum.information[own, own] + np.diag(precisions))
    return float(len(inverse) - inverse.diagonal() @ precisions)


def observe(optimum: Optimum) -> Optimum:
    """With the observed information, if the search did not measure it and gradients are cheap.

    With the true curvature, one more step lands on the top.
    """
    objective, chart = optimum.objective, optimum.chart
    if not chart.names or optimum.anchor is not None:
        return optimum
    if objective.is_mirrored:
        guide = objective.guide(optimum.vector)
        expected = optimum._replace(information=linearise(guide, chart, optimum.point).information)
        return _Ridge(expected, lambda point: linearise(guide, chart, point).gradient).observed(_EXACT_STEP)
    # Of exact values, the guide's expected information is within a few per cent.
    if objective.data.n > LARGE or objective.likelihood.approximation.is_exact:
        return optimum
    ridge = _Ridge(optimum, lambda vector: objective.gradient(vector) + objective.precisions * vector)
    return ridge.at_top(_EXACT_STEP if objective.likelihood.solver.can.exact else _COMPRESSED_STEP)


class _Ridge:
    """The cost along the coordinates that are off their limits. Any penalised ones follow as expected."""

    def __init__(self, optimum: Optimum, slopes: Slopes) -> None:
        objective = optimum.objective
        self._optimum = optimum
        self._slopes = slopes
        self._count = int(optimum.chart.is_inside(optimum.point).sum())
        self._moving = objective.precisions == 0
        total = with_diagonal(optimum.information, objective.precisions)
        directions = following(total, ~self._moving, np.zeros(len(total)))[0]
        inside = np.append(optimum.chart.is_inside(optimum.point), np.ones(len(objective.rough_coef), bool))
        self._moving[self._moving] = inside
        self._directions = directions[:, inside]
        self._expected = self._directions.T @ total @ self._directions
        self._metric = np.diag(objective.units[self._moving] ** -2.0)
        self._gradient = self._directions.T @ slopes(optimum.vector)

    def observed(self, step: float) -> Optimum:
        return self._with(self._hessian(step))

    def at_top(self, step: float) -> Optimum:
        hessian = self._hessian(step)
        optimum = self._with(hessian)
        if hessian is None:
            return optimum
        objective = optimum.objective
        room = ((limit - optimum.vector)[self._moving] for limit in objective.box)
        move = newton_step(self._gradient, hessian + _RIDGE * self._metric, *room)
        vector = np.clip(optimum.vector + self._directions @ move, *objective.box)
        if (optimum.chart.is_inside(vector[objective.point]) != optimum.chart.is_inside(optimum.point)).any():
            return optimum
        cost = objective.evaluate_and_keep(vector).cost
        is_better = cost + objective.penalty_at(vector) < optimum.cost + objective.penalty_at(optimum.vector)
        return optimum._replace(vector=vector, cost=cost) if is_better else optimum

    def _with(self, hessian: np.ndarray | None) -> Optimum:
        return self._optimum._replace(observed=None if hessian is None else marginal(hessian, self._count))

    def _hessian(self, step: float) -> np.ndarray | None:
        """From differences of the gradient; None where it is not positive, or a limit is in the way."""
        if not self._count:
            return None
        vector, (low, high) = self._optimum.vector, self._optimum.objective.box
        forward, axes = whitening(self._expected + self._metric)
        changes = []
        for direction in (self._directions @ axes).T:
            trials = ((size, vector + size * direction) for size in (step, -step))
            within = [(size, moved) for size, moved in trials if ((low <= moved) & (moved <= high)).all()]
            if not within:
                return None
            size, moved = within[0]
            changes.append((self._directions.T @ self._slopes(moved) - self._gradient) / size)
        white = np.array(changes) @ axes
        white = (white + white.T) / 2
        return forward.T @ white @ forward if np.linalg.eigvalsh(white).min() > _FLAT else None
