"""Fisher scoring on a likelihood that comes as innovations, and so gives its information cheaply."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hmle.errors import NumericalError
from hmle.inference.chart import Chart, total_variance
from hmle.inference.parameters import Values
from hmle.inference.vecchia import Innovations, Vecchia
from hmle.optimize.quadratic import model_change, newton_step, whitening
from hmle.optimize.tangent import Guide

# Below this share of the variance a pivot is mostly rounding, and the jitter is added from then on.
_LEAST_PIVOT, _JITTER = 1e-11, 1e-10
_LONGEST_STEP = 1.5
_ITERATIONS = 80


class Slope(NamedTuple):
    gradient: np.ndarray
    information: np.ndarray
    jacobian: np.ndarray  # of `residuals`
    log_scale: np.ndarray  # the gradient of the log of the profiled scale


class Summit(NamedTuple):
    chart: Chart
    point: np.ndarray
    cost: float
    converged: bool


def linearise(likelihood: Vecchia, chart: Chart, point: np.ndarray, here: Innovations | None = None) -> Slope:
    """Differences of each point's conditional mean and log deviation; one evaluation a coordinate."""
    here = here or likelihood(chart.candidate(point), chart.profiled)
    p, weights, high = len(point), likelihood.weights, chart.box[1]
    if here is None:
        return Slope(np.zeros(p), np.eye(p), np.eye(p), np.zeros(p))
    rounding = np.finfo(float).eps * total_variance(chart.values(point)) / here.pivots.min()
    size = float(np.clip(3 * np.sqrt(rounding), 1e-6, 1e-2))
    errors, stds, (rest, scales) = *np.zeros((2, p, len(weights))), np.zeros((2, p))
    for k in range(p):
        step = size if point[k] + size <= high[k] else -size
        if there := likelihood(chart.candidate(point + step * np.eye(p)[k]), chart.profiled):
            stds[k] = (there.log_stds - here.log_stds) / step
            errors[k] = (there.errors * np.exp(step * stds[k]) - here.errors) / step - here.errors * stds[k]
            rest[k] = (_remainder(there, weights) - _remainder(here, weights)) / step
            scales[k] = np.log(there.scale / here.scale) / step
    gradient = errors @ (weights * here.errors) + stds @ weights + rest
    jacobian = np.hstack([errors, stds]) * np.sqrt(np.tile(weights, 2))
    return Slope(gradient, jacobian @ jacobian.T, jacobian.T, scales)


def as_guide(likelihood: Vecchia, chart: Chart) -> Guide:
    """The standardised errors and log deviations, as the residuals that guide the exact search."""
    roots = np.sqrt(np.tile(likelihood.weights, 2))

    @lru_cache(128)
    def at(key: bytes) -> Innovations | None:
        return likelihood(chart.candidate(np.frombuffer(key)), chart.profiled)

    def residuals(point: np.ndarray) -> np.ndarray | None:
        terms = at(point.tobytes())
        return None if terms is None else roots * np.concatenate([terms.errors, terms.log_stds])

    return Guide(residuals, lambda point: linearise(likelihood, chart, point, at(point.tobytes())).jacobian)


def _remainder(terms: Innovations, weights: np.ndarray) -> float:
    """The part of the cost that belongs to no point: REML's."""
    return terms.cost - float(weights @ (terms.errors**2 / 2 + terms.log_stds))


def climb(likelihood: Vecchia, chart: Chart, start: Values, enough: float) -> Summit:
    """Damped scoring steps from a start, until the predicted gain is below `enough`."""
    chart, point, here = _enter(likelihood, chart, start)
    damping, converged = 0.01, False
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    previous = None
    for _ in range(_ITERATIONS):
        if (better := _rechart(chart, point, here)) is not chart:
            chart, point, here = _enter(likelihood, better, chart.values(point))
            secants, previous = [], None
        slope = linearise(likelihood, chart, point, here)
        if previous is not None:
            secants = [*secants, (point - previous[0], slope.gradient - previous[1])][-len(point) :]
        previous = point, slope.gradient
        hessian, (low, high) = _with_secants(slope.information, secants), chart.box
        room = np.maximum(low - point, -_LONGEST_STEP), np.minimum(high - point, _LONGEST_STEP)
        identity = np.eye(len(point))
        step = newton_step(slope.gradient, hessian + 1e-6 * identity, *room)
        if (promise := -model_change(slope.gradient, hessian, step)) < enough:
            converged = True
            break
        for _ in range(12):
            step = newton_step(slope.gradient, hessian + damping * identity, *room)
            trial = np.clip(point + step, low, high)
            there = likelihood(chart.candidate(trial), chart.profiled)
            expected = -model_change(slope.gradient, hessian, step)
            if there and here.cost - there.cost > 0.05 * expected:
                damping /= 8 if here.cost - there.cost > 0.5 * expected else 1
                point, here = trial, there
                break
            damping = max(3 * damping, 2 * expected / max(step @ step, 1e-300))
        else:  # rounding hides what is left
            converged = promise < max(enough, 0.05)
            break
        damping = max(damping, 1e-6)
    return Summit(chart, point, here.cost, converged or promise < 0.01)


def _enter(likelihood: Vecchia, chart: Chart, values: Values) -> tuple[Chart, np.ndarray, Innovations]:
    for attempt in (chart, chart.adjusted(jitter=_JITTER)):
        point = attempt.coordinates(values)
        if here := likelihood(attempt.candidate(point), attempt.profiled):
            return attempt, point, here
    raise NumericalError(f"the likelihood cannot be evaluated at {chart.candidate(point).cov}")


def _rechart(chart: Chart, point: np.ndarray, here: Innovations) -> Chart:
    """Keep the nugget's knee near the smallest pivots, and the pivots clear of rounding."""
    if not chart.jitter and here.pivots.min() < _LEAST_PIVOT * total_variance(chart.values(point)):
        return chart.adjusted(jitter=_JITTER)
    least = here.pivots.min()
    knee = 0.05 * least / float(np.sqrt(np.square(least / here.pivots).mean()))
    return chart if "nugget" not in chart.names or 0.2 < knee / chart.knee < 5 else chart.adjusted(knee=knee)


def _with_secants(information: np.ndarray, secants: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """BFGS updates from recent short steps, as the information is only the expected curvature."""
    hessian = information
    for step, change in secants:
        pushed = hessian @ step
        expected, found = step @ pushed, step @ change
        if 0 < expected < 2 and np.abs(step).max() < 0.5 and 0.05 * expected < found < 20 * expected:
            hessian = hessian - np.outer(pushed, pushed) / expected + np.outer(change, change) / found
    return hessian


def observed_information(
    likelihood: Vecchia, chart: Chart, point: np.ndarray, slope: Slope, inner: np.ndarray
) -> np.ndarray:
    """The Hessian in the `inner` coordinates; the expected one where it is not positive or out of reach."""
    expected, (low, high) = slope.information[np.ix_(inner, inner)], chart.box
    forward, axes = whitening(expected + np.eye(len(expected)))
    changes = []
    for axis in axes.T:
        step = np.zeros(len(point))
        step[inner] = 0.01 * axis
        sign = next(
            (s for s in (1, -1) if ((low < point + s * step) & (point + s * step < high))[inner].all()), 0
        )
        if not sign:
            return expected
        changes.append(
            (linearise(likelihood, chart, point + sign * step).gradient - slope.gradient)[inner]
            / (0.01 * sign)
        )
    white = np.array(changes) @ axes
    white = (white + white.T) / 2
    return forward.T @ white @ forward if np.linalg.eigvalsh(white).min() > 1e-4 else expected
