"""The log-likelihood and the best common scale at any point, from their exact values at some."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from hmle.runtime.threads import parallel_map, spans

_LENGTHS = (1.0, 2.0, 4.0)  # of the interpolation, times the root of the number of coordinates
_AMPLITUDES = (0.05, 0.5, 5.0)  # of what a parabola leaves
_DEEPEST = 25.0  # below the typical log-likelihood; all lower values say the same
_NEAR = 3.0  # a drop down to which a value is taken at its word
_MISFIT = 0.3  # of a parabola near the top
_DOUBT = 0.5  # in a coefficient of the first parabola, and as a share of it
_ABOVE_BEST = 1.0  # the search has found the top, so nothing lies much higher
_ROWS = 2048  # at a time


class Parabola(NamedTuple):
    centre: np.ndarray
    height: float
    slope: np.ndarray
    bend: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        steps = points - self.centre
        return self.height + steps @ self.slope + ((steps @ self.bend) * steps).sum(axis=1) / 2

    def along(self, centre: np.ndarray, root: np.ndarray) -> "Parabola":
        """As a function of x, at the point centre + root·x."""
        slope = self.slope + self.bend @ (centre - self.centre)
        return Parabola(0 * centre, float(self(centre[None])[0]), root.T @ slope, root.T @ self.bend @ root)

    def improved(self, x: np.ndarray, values: np.ndarray, errors: np.ndarray) -> "Parabola":
        """By least squares, with its own coefficients as the prior."""
        pairs = np.triu_indices(x.shape[1])
        terms = np.column_stack([np.ones(len(x)), x, x[:, pairs[0]] * x[:, pairs[1]] / 2])
        doubts = _DOUBT * (1 + np.abs([_DEEPEST, *self.slope, *self.bend[pairs]]))
        scaled = terms * doubts / errors[:, None]
        change = np.linalg.solve(
            scaled.T @ scaled + np.eye(len(doubts)), scaled.T @ ((values - self(x)) / errors)
        )
        height, slope, entries = np.split(change * doubts, [1, 1 + x.shape[1]])
        bend = np.zeros_like(self.bend)
        bend[pairs] = entries
        return Parabola(
            self.centre, self.height + height[0], self.slope + slope, self.bend + (bend + bend.T) / 2
        )

    def concave(self) -> "Parabola":
        sizes, axes = np.linalg.eigh(self.bend)
        return self._replace(bend=axes * np.minimum(sizes, 0) @ axes.T)


class Design(NamedTuple):
    """Exact values, each in a unit that matters to the posterior."""

    points: np.ndarray
    heights: np.ndarray  # log-likelihoods, of which some may be −∞
    scales: np.ndarray  # the logs of the best scales, in their standard errors

    def joined(self, other: "Design") -> "Design":
        return Design(*map(np.concatenate, zip(self, other, strict=True)))


class Emulator:
    """Two parabolas, with what they leave kriged from the design. Without one, it is the first parabolas."""

    def __init__(self, height: Parabola, scale: Parabola) -> None:
        self._first = self._parabolas = height, scale
        count = len(height.centre)
        self._centre, self._whitening = np.zeros(count), np.eye(count)
        self._nodes, self._weights, self._length = np.empty((0, count)), np.empty((0, 2)), 1.0
        self._ceiling = height.height + _ABOVE_BEST

    def learn(self, design: Design, typical: float, sample: np.ndarray, noise: float) -> None:
        """It is most accurate among a sample of the posterior, where the log-likelihood is so `typical`."""
        self._centre = sample.mean(axis=0)
        root = np.linalg.cholesky(np.atleast_2d(np.cov(sample.T)))
        self._whitening = np.linalg.inv(root).T
        x = (design.points - self._centre) @ self._whitening
        drops = np.clip(typical - design.heights, 0, _DEEPEST)
        # Far and deep values cost a smooth surface more than they are worth.
        beyond = np.maximum(drops - _NEAR, 0) + np.maximum(np.square(x).mean(axis=1) - 4 * _NEAR, 0)
        errors, is_sound = noise + 0.02 * beyond**1.5, drops < _DEEPEST
        misfits = (errors + _MISFIT * (1 + drops / 2))[is_sound]
        height, scale = (first.along(self._centre, root) for first in self._first)
        height = height.improved(x[is_sound], design.heights[is_sound], misfits).concave()
        scale = scale.improved(x[is_sound], design.scales[is_sound], misfits)
        left = np.column_stack([design.heights - height(x), design.scales - scale(x)])
        left[~is_sound] = 0
        left[~is_sound, 0] = np.minimum(typical - _DEEPEST - height(x[~is_sound]), 0)
        self._parabolas, self._nodes = (height, scale), x
        self._ceiling = design.heights.max() + _ABOVE_BEST
        self._krige(left, errors)

    def _krige(self, left: np.ndarray, errors: np.ndarray) -> None:
        """With the length and the amplitude that suit the log-likelihoods best."""
        squares, least = cdist(self._nodes, self._nodes, "sqeuclidean"), np.inf
        for length, amplitude in product(np.sqrt(self._nodes.shape[1]) * np.array(_LENGTHS), _AMPLITUDES):
            factor = linalg.cho_factor(amplitude**2 * _correlation(squares, length) + np.diag(errors**2))
            weights = linalg.cho_solve(factor, left)
            cost = left[:, 0] @ weights[:, 0] / 2 + np.log(factor[0].diagonal()).sum()
            if cost < least:
                least, self._length, self._weights = cost, length, amplitude**2 * weights

    def __call__(self, points: np.ndarray) -> Design:
        x = (points - self._centre) @ self._whitening

        def kriged(rows: slice) -> np.ndarray:
            return _correlation(cdist(x[rows], self._nodes, "sqeuclidean"), self._length) @ self._weights

        left = np.concatenate(parallel_map(kriged, spans(len(x), _ROWS)))
        height, scale = self._parabolas
        return Design(points, np.minimum(height(x) + left[:, 0], self._ceiling), scale(x) + left[:, 1])


def _correlation(squares: np.ndarray, length: float) -> np.ndarray:
    """The rational quadratic: as smooth as a likelihood, and with features of many sizes."""
    return 1 / (1 + squares / (2 * length**2))
