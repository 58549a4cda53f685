"""A normal distribution of η times one value's density, at many rows at once.

Large counts make that product far narrower than the normal, and zeros make it one-sided. So each row gets
equally spaced nodes between the product's own ends, and twice as many until half of them would have done.
On a smooth function that vanishes at both ends, each doubling squares the error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Rows = np.ndarray | slice
Densities = Callable[[Rows, np.ndarray], Any]  # the `Density` of some rows, at values of η

_REACH = 6.5  # standard deviations, beyond which a normal has 1e-10 of its mass
_FALL = _REACH**2 / 2  # of the log of the product, from its peak to each end
_FEWEST_NODES, _MOST_NODES = 25, 3073  # the last resolve a cliff of width 1 under a standard deviation of 100
_HALF_ERROR = 1e-4  # of the rule on every other node
_PEAK_STEPS = 100  # a step behind a link is short, and η may lie that far from the first guess
_LONGEST_STEP = 2.0  # in η, on which Newton's steps cannot overshoot a logistic curve
_AT_PEAK = 0.2  # of the product's width; the nodes need no better centre
_LEAST_VARIANCE = 1e-12  # rounding then leaves ten digits in the differences of a slope


class Tilted(NamedTuple):
    """The product, and the normal term that gives the same mean and variance."""

    log: np.ndarray  # of its integral
    mean: np.ndarray
    slope: np.ndarray  # of that term's log, at the mean
    precision: np.ndarray  # of that term


def tilt(densities: Densities, mean: np.ndarray, variance: np.ndarray, guess: np.ndarray) -> Tilted:
    """For a density behind a link. `guess` is where the product's peak may be."""
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return _Product(densities, mean, np.maximum(variance, _LEAST_VARIANCE)).integrate(guess)


class _Product:
    def __init__(self, densities: Densities, mean: np.ndarray, variance: np.ndarray) -> None:
        self._densities = densities
        self._mean = mean
        self._variance = variance

    def integrate(self, guess: np.ndarray) -> Tilted:
        low, high = self._ends(*self._peak(guess))
        found = np.empty((len(Tilted._fields), len(guess)))
        rows, count = np.arange(len(guess)), _FEWEST_NODES
        while rows.size:
            found[:, rows], errors = self._sums(rows, np.linspace(low[rows], high[rows], count))
            if count >= _MOST_NODES:
                break
            rows = rows[errors > _HALF_ERROR]
            count = 2 * count - 1
        return Tilted(*found)

    def _log_and_slope(self, rows: Rows, eta: np.ndarray, density: Any) -> tuple[np.ndarray, np.ndarray]:
        """The product's, without the normal's constant."""
        offsets = eta - self._mean[rows]
        pull = offsets / self._variance[rows]
        return density.log - offsets * pull / 2, density.slope - pull

    def _peak(self, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its place, the log of its height, and its width."""
        peak, rows = guess.copy(), np.arange(len(guess))
        height, width = np.empty((2, len(guess)))
        for _ in range(_PEAK_STEPS):
            density = self._densities(rows, peak[rows])
            height[rows], slope = self._log_and_slope(rows, peak[rows], density)
            bend = np.maximum(density.weight, density.curvature)
            width[rows] = (bend + 1 / self._variance[rows]) ** -0.5
            step = slope * width[rows] ** 2
            is_far = np.abs(step) > _AT_PEAK * width[rows]
            rows = rows[is_far]
            if not rows.size:
                break
            peak[rows] += np.clip(step[is_far], -_LONGEST_STEP, _LONGEST_STEP)
        return peak, height, width

    def _ends(self, peak: np.ndarray, height: np.ndarray, width: np.ndarray) -> np.ndarray:
        """A concave function lies below its tangent, and the product falls no slower than the normal does."""
        sides, rows = np.array([[-1.0], [1.0]]), slice(None)
        eta = peak + sides * _REACH * width
        log, slope = self._log_and_slope(rows, eta, self._densities(rows, eta))
        still_to_fall = np.fmax(_FALL - (height - log), 0)
        further = np.fmax(still_to_fall / np.maximum(-sides * slope, 1e-300), 0)
        farthest = (_REACH + _AT_PEAK) * np.sqrt(self._variance)
        return peak + sides * np.minimum(_REACH * width + further, farthest)

    def _sums(self, rows: np.ndarray, nodes: np.ndarray) -> tuple[Tilted, np.ndarray]:
        """Also the relative error of the rule on every other node."""
        density = self._densities(rows, nodes)
        logs = np.fmax(self._log_and_slope(rows, nodes, density)[0], -np.inf)
        highest = logs.max(axis=0)
        weights = np.exp(logs - highest)
        total = weights.sum(axis=0)
        weights /= total
        mean = np.einsum("ij,ij->j", weights, nodes)
        offsets = nodes - mean
        slopes = np.where(weights > 0, density.slope, 0)
        moments = weights * offsets
        variance = np.einsum("ij,ij->j", moments, offsets)
        slope = np.einsum("ij,ij->j", weights, slopes)
        # By parts, this is 1/variance less the normal's precision, but it loses no digits to that difference.
        precision = -np.einsum("ij,ij->j", moments, slopes - slope) / variance
        spacing = nodes[1] - nodes[0]
        log = highest + np.log(total * spacing / np.sqrt(2 * np.pi * self._variance[rows]))
        mass_error = np.abs(2 * weights[::2].sum(axis=0) - 1)
        mean_error = np.abs(2 * moments[::2].sum(axis=0)) / np.sqrt(variance)
        return Tilted(log, mean, slope, precision), np.maximum(mass_error, mean_error)
