"""Starting values and Fisher scoring."""

import logging
import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hmle.covariance import Matern
from hmle.runtime.progress import progress
from hmle.whittle.likelihood import Likelihood, inverse_root
from hmle.whittle.parameters import named_values

_MAX_ITERATIONS = 200
# Gains in the log-likelihood: the one to stop at, and the one that rounding may leave unclaimed.
_CONVERGED, _GOOD_ENOUGH = 1e-7, 1e-2
# The longest step in each coordinate, where it is not 1.
_STRIDES = {"variance": 6.0, "nugget": math.inf, "nu": 0.7, "angle": 0.5}
_DAMPINGS = 3.0 ** np.arange(-14, 12)

logger = logging.getLogger(__name__)


class Point(NamedTuple):
    cov: Matern
    spectrum: np.ndarray
    misfit: float  # the mean of ln S̄ + I/S̄


class Optimum(NamedTuple):
    point: Point
    slopes: np.ndarray
    at_bound: tuple[str, ...]
    converged: bool
    iterations: int


class Search:
    """The maximisation of a likelihood for one periodogram."""

    def __init__(self, likelihood: Likelihood, periodogram: np.ndarray) -> None:
        self.likelihood, self.periodogram = likelihood, periodogram
        self.design, self.parameters = likelihood.design, likelihood.parameters
        self.variance = float(self.design.weights @ periodogram) / self.design.white
        self.lower, self.upper = self.parameters.bounds(self.design.lattice, self.variance)
        self.strides = np.array([_STRIDES.get(name, 1.0) for name in self.parameters.free])

    def run(self) -> Optimum:
        """The best optimum. A nugget and a rough field explain the same power, so both get a start."""
        free, given = self.parameters.free, self.parameters.given
        guesses = [{"nu": 1.0}]
        if "nugget" in free and not given.get("nugget"):
            floor = np.quantile(self.periodogram, 0.25) / self.design.white
            guesses.append({"nu": 1.5, "nugget": floor})
        with progress("Whittle fit") as advance:
            optima = [self._climb(self._start(guess), advance) for guess in guesses]
        return min(optima, key=lambda optimum: optimum.point.misfit)

    def evaluate(self, cov: Matern) -> Point:
        """The misfit, after the best overall scale has been found in closed form if that is free."""
        spectrum, weights, free = self.likelihood.spectrum(cov), self.design.weights, self.parameters.free
        with np.errstate(over="ignore"):
            ratio = float(weights @ (self.periodogram / spectrum))
        if "variance" in free and ("nugget" in free or cov.nugget == 0) and ratio < 1e100:
            cov = cov.replace(variance=cov.variance * ratio, nugget=cov.nugget * ratio)
            spectrum, ratio = spectrum * ratio, 1.0
        return Point(cov, spectrum, float(weights @ np.log(spectrum)) + ratio)

    def _start(self, guess: dict[str, float]) -> Point:
        """The best of a ladder of lengths, and then of a few directions."""
        lattice, parameters = self.design.lattice, self.parameters

        def at(**values: float) -> Point:
            cov = parameters.complete(variance=self.variance, **guess, **values)
            return self.evaluate(cov.replace(nugget=guess["nugget"]) if "nugget" in guess else cov)

        length = float(lattice.spacing.min())
        best = at(length_scale=length)
        while not parameters.given.keys() & {"length_scale", "rho"}:
            if 12 * length > (lattice.spacing * lattice.shape).max():
                break
            if (longer := at(length_scale=3 * length)).misfit > best.misfit:
                break
            best, length = longer, 3 * length
        if "angle" in parameters.free and ("ratio" in parameters.free or "angle" not in parameters.given):
            ratio = 0.7 if best.cov.ratio == 1 and "ratio" in parameters.free else best.cov.ratio
            turns = [best.cov.replace(angle=best.cov.angle + turn, ratio=ratio) for turn in (0, 45, 90, 135)]
            best = min(map(self.evaluate, turns), key=lambda point: point.misfit)
        return best

    def _climb(self, point: Point, advance: Callable[[], None]) -> Optimum:
        weights, half_count = self.design.weights, self.design.count / 2
        trail: list[tuple[np.ndarray, np.ndarray]] = []
        for iteration in range(_MAX_ITERATIONS + 1):
            advance()
            x = self.parameters.coordinates(named_values(point.cov))
            slopes = self.likelihood.slopes(point.cov, point.spectrum)
            score = slopes @ (weights * (self.periodogram / point.spectrum - 1))
            fisher = (slopes * weights) @ slopes.T
            step = self._step(x, score, fisher)
            gain = half_count * (score @ step) / 2
            logger.debug("Whittle iteration %d: %r, predicted gain %.3g", iteration, point.cov, gain)
            if gain < _CONVERGED or iteration == _MAX_ITERATIONS:
                break
            trail = [*trail[-len(x) :], (x, score)] if gain < 0.01 * half_count else []
            better = None
            if len(trail) > 1:
                better = self._line_search(point, x, self._step(x, score, _corrected(fisher, trail)), 2)
            if (better := better or self._line_search(point, x, step, 12)) is None:
                break
            point = better
        low, high = self._touching(x)
        at_bound = tuple(name for name, flag in zip(self.parameters.free, low | high, strict=True) if flag)
        return Optimum(point, slopes, at_bound, bool(gain < _GOOD_ENOUGH), iteration)

    def _touching(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        margin = np.where(np.isfinite(self.strides), 1e-3, 0.0)
        return x <= self.lower + margin, x >= self.upper - margin

    def _step(self, x: np.ndarray, score: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Newton's step, damped until it is no longer than the strides, and not outwards from a bound."""
        low, high = self._touching(x)
        moving = ~(low & (score < 0) | high & (score > 0))
        while True:
            step, strides = np.zeros_like(x), self.strides[moving]
            for damping in (
                0.0,
                *np.abs(score[moving]).max(initial=0, where=np.isfinite(strides)) * _DAMPINGS,
            ):
                damped = curvature[np.ix_(moving, moving)] + np.diag(damping / strides**2)
                root = inverse_root(damped)
                step[moving] = root @ (score[moving] @ root)
                if (np.abs(step) <= self.strides).all():
                    break
            blocked = low & (step < 0) | high & (step > 0)
            if not blocked.any():
                return step
            moving &= ~blocked

    def _line_search(self, point: Point, x: np.ndarray, step: np.ndarray, tries: int) -> Point | None:
        for shrinks in range(tries):
            target = np.clip(x + step / 3**shrinks, self.lower, self.upper)
            trial = self.evaluate(self.parameters.moved(point.cov, target))
            if trial.misfit < point.misfit:
                return trial
        return None


def _corrected(fisher: np.ndarray, trail: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The Fisher matrix after BFGS updates from the last steps.

    Scoring alone creeps where the Hessian is far from its expectation, as under a wrong model.
    """
    curvature = fisher
    for (x0, score0), (x1, score1) in pairwise(trail):
        step, change = x1 - x0, score0 - score1
        expected = curvature @ step
        if 0.01 * (step @ expected) < step @ change and step @ expected > 0:
            curvature = curvature + np.outer(change, change) / (step @ change)
            curvature -= np.outer(expected, expected) / (step @ expected)
    return curvature
