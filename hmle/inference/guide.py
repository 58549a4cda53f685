"""Slopes of a likelihood that comes as innovations, and so gives its information cheaply."""

from collections.abc import Container
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hmle.errors import NumericalError
from hmle.inference.chart import Chart
from hmle.inference.vecchia import Innovations, Vecchia
from hmle.models.parameters import Values
from hmle.optimize.scoring import Surface, climb, explore
from hmle.optimize.tangent import REMEMBERED, Guide

# Below this share of the variance a pivot is mostly rounding, and the jitter is added from then on.
_LEAST_PIVOT, _JITTER = 1e-11, 1e-10
_BESIDE_LIMIT = 0.5  # in a coordinate; from farther off, the slope is above the rounding


class Slope(NamedTuple):
    gradient: np.ndarray
    information: np.ndarray
    jacobian: np.ndarray  # of `residuals`
    log_scale: np.ndarray  # the gradient of the log of the profiled scale


class Summit(NamedTuple):
    chart: Chart
    point: np.ndarray
    cost: float
    terms: Innovations
    gain_left: float = np.inf


def linearise(
    likelihood: Vecchia,
    chart: Chart,
    point: np.ndarray,
    here: Innovations | None = None,
    held: Container[str] = (),
) -> Slope:
    """Differences of each point's conditional mean and log deviation; one evaluation a coordinate.

    Those that are `held` get slopes of 0.
    """
    here = here or likelihood(chart.candidate(point))
    p, weights, high = len(point), likelihood.all_weights, chart.box[1]
    if here is None:
        return Slope(np.zeros(p), np.eye(p), np.eye(p), np.zeros(p))
    rounding = np.finfo(float).eps * chart.variance(chart.values(point)) / here.pivots.min()
    size = float(np.clip(3 * np.sqrt(rounding), 1e-6, 1e-2))
    errors, stds, (rest, scales) = *np.zeros((2, p, len(weights))), np.zeros((2, p))
    for k in reversed(range(p)):  # the last leave the covariance alone, so they reuse its work
        if chart.names[k] in held:
            continue
        step = size if point[k] + size <= high[k] else -size
        if there := likelihood(chart.candidate(point + step * np.eye(p)[k])):
            stds[k] = (there.all_log_stds - here.all_log_stds) / step
            errors[k] = (
                there.all_errors * np.exp(step * stds[k]) - here.all_errors
            ) / step - here.all_errors * stds[k]
            rest[k] = (_remainder(there, weights) - _remainder(here, weights)) / step
            scales[k] = np.log(there.scale / here.scale) / step
    gradient = errors @ (weights * here.all_errors) + stds @ weights + rest
    jacobian = np.hstack([errors, stds]) * np.sqrt(np.tile(weights, 2))
    return Slope(gradient, jacobian @ jacobian.T, jacobian.T, scales)


def as_guide(likelihood: Vecchia, chart: Chart) -> Guide:
    """The standardised errors and log deviations, as the residuals that guide the exact search."""
    roots = np.sqrt(np.tile(likelihood.all_weights, 2))

    @lru_cache(int(np.clip(1e7 / len(likelihood.all_weights), 16, 128)))
    def at(key: bytes) -> Innovations | None:
        return likelihood(chart.candidate(np.frombuffer(key)))

    def residuals(point: np.ndarray) -> np.ndarray | None:
        terms = at(point.tobytes())
        return None if terms is None else roots * np.concatenate([terms.all_errors, terms.all_log_stds])

    @lru_cache(REMEMBERED + 1)
    def jacobian(key: bytes) -> np.ndarray:
        return linearise(likelihood, chart, np.frombuffer(key), at(key)).jacobian

    return Guide(residuals, lambda point: jacobian(point.tobytes()))


def _remainder(terms: Innovations, weights: np.ndarray) -> float:
    """The part of the cost that belongs to no point: REML's."""
    return terms.cost - float(weights @ (terms.all_errors**2 / 2 + terms.all_log_stds))


class Ascent(Surface):
    """The climb of such a likelihood, on a chart that adapts to its pivots."""

    def __init__(self, likelihood: Vecchia, chart: Chart, held: Container[str] = ()) -> None:
        self._likelihood, self._chart = likelihood, chart
        self._held = held

    def run(self, start: Values, enough: float) -> Summit:
        rugged = self._chart.parameters.rugged(self._chart.names)
        climbed = explore(self, self._enter(self._chart, start), enough, rugged)
        return climbed.place._replace(gain_left=climbed.gain_left)

    def last_step(self, start: Summit) -> Summit:
        """From near the top, on trust. The cost and the terms stay those of the start."""
        climbed = climb(self, start, np.inf)
        here = climbed.place
        return here._replace(point=np.clip(here.point + climbed.last_step, *here.chart.box))

    def onto_limits(self, here: Summit) -> Summit:
        """Where the cost levels off towards a limit, rounding can end a climb just short of it."""
        for axis, limits in enumerate(zip(*here.chart.box, strict=True)):
            for limit in limits:
                here = self._onto_limit(here, axis, limit)
        return here

    def _onto_limit(self, here: Summit, axis: int, limit: float) -> Summit:
        if not 0 < abs(limit - here.point[axis]) < _BESIDE_LIMIT:
            return here
        point = here.point.copy()
        point[axis] = limit
        there = self.at(point)
        if there and there.cost < here.cost:
            return there._replace(gain_left=here.gain_left)
        return here

    def suited_chart(self, values: Values) -> Chart:
        """The chart with the knee and the jitter that a climb would have at these values."""
        return self.recharted(self._enter(self._chart, values)).chart

    def at(self, point: np.ndarray) -> Summit | None:
        terms = self._likelihood(self._chart.candidate(point))
        return Summit(self._chart, point, terms.cost, terms) if terms else None

    def slope(self, here: Summit) -> tuple[np.ndarray, np.ndarray]:
        return linearise(self._likelihood, here.chart, here.point, here.terms, self._held)[:2]

    def recharted(self, here: Summit) -> Summit:
        """Keep the nugget's knee near the smallest pivots, and the pivots clear of rounding."""
        chart, values, least = here.chart, here.chart.values(here.point), here.terms.pivots.min()
        self._chart, self.box = chart, chart.box
        if not chart.jitter and least < _LEAST_PIVOT * chart.variance(values):
            return self._enter(chart.adjusted(jitter=_JITTER), values)
        knee = 0.05 * least / float(np.sqrt(np.square(least / here.terms.pivots).mean()))
        suits = not chart.has_knee or 0.2 < knee / chart.knee < 5
        return here if suits else self._enter(chart.adjusted(knee=knee), values)

    def _enter(self, chart: Chart, values: Values) -> Summit:
        for attempt in (chart, chart.adjusted(jitter=_JITTER)):
            self._chart = attempt
            self.box = attempt.box
            if here := self.at(attempt.coordinates(values)):
                return here
        raise NumericalError(
            f"the likelihood cannot be evaluated at {chart.candidate(chart.coordinates(values)).cov}"
        )
