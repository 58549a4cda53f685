"""The search for the best fit to one periodogram: its starts, and the surface that is climbed."""

import logging
from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

import numpy as np

from hmle.covariance import Structure
from hmle.models.parameters import Values
from hmle.optimize.scoring import Climb, Surface, explore, is_near_top
from hmle.runtime.progress import progress
from hmle.whittle.likelihood import SpectralModel

_CONVERGED = 1e-7  # a gain in the log-likelihood
_UNITS = {"variance": 4.0, "angle": 0.4}

_log = logging.getLogger(__name__)


class Point(NamedTuple):
    point: np.ndarray
    cost: float
    cov: Structure
    spectrum: np.ndarray


class GridOptimum(NamedTuple):
    point: Point
    slopes: np.ndarray
    at_bound: tuple[str, ...]
    converged: bool
    iterations: int


class Search(Surface):
    """The cost is ln S̄ + I/S̄, summed over one of each pair of opposite wave vectors."""

    patience = 3

    def __init__(self, model: SpectralModel, periodogram: np.ndarray) -> None:
        self.model, self.periodogram, self.design, self.chart = model, periodogram, model.design, model.chart
        self.variance = float(self.design.weights @ periodogram) / self.design.white
        self.box, self.near = self.chart.box(self.design.lattice, self.variance), 0.01 * self.design.count
        self._weights = self.design.weights * self.design.count / 2
        self._advance: Callable[[], None]

    def run(self) -> GridOptimum:
        """The best optimum. A nugget and a rough field explain the same power, so both get a start."""
        slots, given = self.chart.parameters.slots, self.chart.parameters.start
        usual = {name: slot.declared.default for name, slot in slots.items()}
        middle = {n: one.decode(fmean(map(one.encode, one.starts))) for n, (one, *_) in slots.items()}
        guesses = [middle | given]
        if "nugget" in self.chart.free and not given.get("nugget"):
            guesses.append(usual | {"nugget": np.quantile(self.periodogram, 0.25) / self.design.white})
        with progress("Whittle fit") as self._advance:
            return min((self._climb(self._start(guess)) for guess in guesses), key=lambda one: one.point.cost)

    def at(self, point: np.ndarray) -> Point:
        """The overall scale is found in closed form, if it is free."""
        cov, parameters = self.chart.covariance(point), self.chart.parameters
        spectrum, free = self.model.spectrum(cov), set(parameters.free) - set(parameters.bounds)
        with np.errstate(over="ignore"):
            ratio = float(self.design.weights @ (self.periodogram / spectrum))
        if "variance" in free and ("nugget" in free or cov.nugget == 0) and ratio < 1e100:
            cov = cov.replace(variance=cov.variance * ratio, nugget=cov.nugget * ratio)
            spectrum, ratio = spectrum * ratio, 1.0
        cost = float(self._weights @ np.log(spectrum)) + ratio * self.design.count / 2
        return Point(np.clip(self.chart.coordinates(parameters.flatten(cov)), *self.box), cost, cov, spectrum)

    def slope(self, here: Point) -> tuple[np.ndarray, np.ndarray]:
        self._advance()
        _log.debug("Whittle iteration at %r", here.cov)
        self._last, self._slopes = here, self.model.slopes(here.cov, here.spectrum)
        weighted = self._slopes * self._weights
        return weighted @ (1 - self.periodogram / here.spectrum), weighted @ self._slopes.T

    def units(self, here: Point) -> np.ndarray:
        units = _UNITS | {"nugget": 10 * here.spectrum.min() / self.design.white}
        return np.array([units.get(name, 0.7) for name in self.chart.free])

    def _start(self, guess: Values) -> Point:
        """The best of a ladder of lengths, and then of a few directions."""
        lattice, free, given = self.design.lattice, self.chart.free, self.chart.parameters.start

        def at(length: float, **others: float) -> Point:
            values = guess | dict.fromkeys(self.chart.lengths, length) | {"variance": self.variance}
            values |= {name: value for name, value in given.items() if name != "nugget"} | others
            return self.at(np.clip(self.chart.coordinates(values), *self.box))

        length = float(lattice.spacing.min())
        best, unknown = at(length), set(self.chart.lengths) & set(free) - set(given)
        while unknown and 12 * length <= (lattice.spacing * lattice.shape).max():
            if (longer := at(3 * length)).cost > best.cost:
                break
            best, length = longer, 3 * length
        if "angle" in free and ("ratio" in free or "angle" not in given):
            ratio = 0.7 if best.cov.ratio == 1 else best.cov.ratio
            turns = (at(length, angle=best.cov.angle + turn, ratio=ratio) for turn in (0, 45, 90, 135))
            best = min(turns, key=lambda one: one.cost)
        return best

    def _climb(self, start: Point) -> GridOptimum:
        free, rugged = self.chart.free, self.chart.parameters.rugged(self.chart.free)
        climbed = explore(self, start, _CONVERGED, rugged) if free else Climb(start, 0.0, 0)
        here = climbed.place
        if not self.chart.free or self._last is not here:
            self.slope(here)
        # A nugget of zero is an ordinary estimate; at any other bound the likelihood has no peak to measure.
        at_bound = tuple(
            name
            for name, x, low, high in zip(self.chart.free, here.point, *self.box, strict=True)
            if min(x - low, high - x) < 1e-3 * (x if name == "nugget" else 1)
        )
        converged = is_near_top(climbed.gain_left, _CONVERGED)
        return GridOptimum(here, self._slopes, at_bound, converged, climbed.steps)
