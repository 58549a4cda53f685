"""The log-likelihood and the best common scale at any point, from their exact values at some."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hmle.linalg.cholesky import solve_triangle
from hmle.runtime.threads import parallel_map, spans

_LENGTHS = (0.5, 1.0, 2.0, 4.0)  # of the interpolation, times the root of the number of coordinates
_AMPLITUDES = (0.03, 0.2, 1.0, 4.0)  # of what a parabola leaves
_BROAD, _BROAD_SIZE = 4.0, 3.0  # times that length and that amplitude
_KNEE, _DEEPEST = 6.0, 300.0  # drops of the log-likelihood: where softening sets in, and beyond all use
_MISFIT = 0.3  # of a parabola near the top
_DOUBT = 0.5  # in a coefficient of the first parabola, and as a share of it
_ABOVE_BEST = 1.0  # the search has found the top, so nothing lies much higher
_STEP = 1e-4  # in a coordinate
_ROWS = 256  # at a time, whose correlations then stay in the cache


class Paraboloid(NamedTuple):
    centre: np.ndarray
    height: float
    slope: np.ndarray
    bend: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        steps = points - self.centre
        return self.height + steps @ self.slope + ((steps @ self.bend) * steps).sum(axis=1) / 2

    def along(self, centre: np.ndarray, root: np.ndarray) -> "Paraboloid":
        """As a function of x, at the point centre + root·x."""
        slope = self.slope + self.bend @ (centre - self.centre)
        return Paraboloid(0 * centre, float(self(centre[None])[0]), root.T @ slope, root.T @ self.bend @ root)

    def warped(self, warp: Callable[[np.ndarray], np.ndarray]) -> "Paraboloid":
        """As a function of other coordinates, with the same slope and bend at its centre."""
        centre = warp(self.centre[None])[0]
        back = np.linalg.inv((warp(self.centre + _STEP * np.eye(len(centre))) - centre).T / _STEP)
        return self.along(self.centre, back)._replace(centre=centre)

    def improved(self, x: np.ndarray, values: np.ndarray, errors: np.ndarray) -> "Paraboloid":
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
        return Paraboloid(
            self.centre, self.height + height[0], self.slope + slope, self.bend + (bend + bend.T) / 2
        )

    def concave(self) -> "Paraboloid":
        sizes, axes = np.linalg.eigh(self.bend)
        return self._replace(bend=axes * np.minimum(sizes, 0) @ axes.T)


class Evaluated(NamedTuple):
    """Exact values, each in a unit that matters to the posterior."""

    points: np.ndarray
    heights: np.ndarray  # log-likelihoods, of which some may be −∞
    scales: np.ndarray  # the logs of the best scales, in their standard errors

    def joined(self, other: "Evaluated") -> "Evaluated":
        return Evaluated(*map(np.concatenate, zip(self, other, strict=True)))


class Estimate(NamedTuple):
    """As in a `Evaluated`.

    The heights are lowered by their doubt, so that no peak arises out of ignorance.
    """

    heights: np.ndarray
    scales: np.ndarray
    hopes: np.ndarray  # how much higher they may well be


class Focus(NamedTuple):
    """Where the posterior lies, in the emulator's coordinates."""

    centre: np.ndarray
    covariance: np.ndarray
    level: float  # of its higher log-likelihoods


class Emulator:
    """Two parabolas, with what they leave kriged from a design. Without one, it is the first parabolas.

    `warp` gives coordinates in which the ridges of the likelihood are straighter.

    Attributes
    ----------
    caution : float
        The share of a small doubt's square by which a height is lowered.
    """

    def __init__(
        self, height: Paraboloid, scale: Paraboloid, warp: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._warp = warp
        self.caution = 1.0
        self._first = self._parabolas = height.warped(warp), scale.warped(warp)
        self._centre, self._whitening = np.zeros(len(height.centre)), np.eye(len(height.centre))
        self._level = self._best = height.height
        self._interpolant: Interpolant | None = None

    def _softened(self, heights: np.ndarray) -> np.ndarray:
        """On a scale that turns a cliff into a slope."""
        drops = np.minimum(self._level - heights, _DEEPEST)
        return -np.minimum(drops, 0) - _KNEE * np.log1p(np.maximum(drops, 0) / _KNEE)

    def _sharpened(self, soft: np.ndarray) -> np.ndarray:
        heights = self._level + np.maximum(soft, 0) - _KNEE * np.expm1(np.clip(-soft / _KNEE, 0, 100))
        return np.minimum(heights, self._best + _ABOVE_BEST)

    def learn(self, design: Evaluated, focus: Focus, noise: float) -> None:
        """`noise` is that of an exact log-likelihood."""
        root = np.linalg.cholesky(focus.covariance)
        self._centre, self._whitening = focus.centre, np.linalg.inv(root).T
        self._level, self._best = focus.level, design.heights.max()
        x = (self._warp(design.points) - self._centre) @ self._whitening
        drops = np.clip(self._level - design.heights, 0, _DEEPEST)
        is_sound, misfits = drops < _DEEPEST, _MISFIT * (1 + drops / 2) ** 1.5
        height, scale = (first.along(self._centre, root) for first in self._first)
        height = height.improved(x[is_sound], design.heights[is_sound], misfits[is_sound]).concave()
        scale = scale.improved(x[is_sound], design.scales[is_sound], misfits[is_sound])
        self._parabolas = height, scale
        left = (
            self._softened(design.heights) - self._softened(height(x)),
            (design.scales - scale(x)) * is_sound,
        )
        # Deep values cost a smooth surface more than they are worth.
        errors = noise + np.square(self._softened(design.heights) / (4 * _KNEE)) ** 1.5
        self._interpolant = Interpolant(x, np.column_stack(left), errors)

    def __call__(self, points: np.ndarray) -> Estimate:
        x = (self._warp(points) - self._centre) @ self._whitening
        left, doubts = np.zeros((len(x), 2)), np.zeros(len(x))
        if interpolant := self._interpolant:
            parts = parallel_map(lambda rows: interpolant(x[rows]), spans(len(x), _ROWS))
            left, doubts = map(np.concatenate, zip(*parts, strict=True))
        height, scale = self._parabolas
        soft = self._softened(height(x)) + left[:, 0]
        heights = self._sharpened(soft - np.minimum(doubts, self.caution * doubts**2))
        return Estimate(heights, scale(x) + left[:, 1], self._sharpened(soft + 2 * doubts) - heights)


class Interpolant:
    """Simple kriging of some columns, with the length and the amplitude that suit the first best."""

    def __init__(self, nodes: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
        self._nodes = nodes
        squares, least = _squared_distances(nodes, nodes), np.inf
        for length in np.sqrt(nodes.shape[1]) * np.array(_LENGTHS):
            shape = _correlation(squares, length)
            for amplitude in _AMPLITUDES:
                upper = linalg.cholesky(shape + np.diag((errors / amplitude) ** 2), check_finite=False)
                white = linalg.solve_triangular(upper, values, trans="T", check_finite=False)
                cost = (
                    np.square(white[:, 0] / amplitude).sum() / 2 + np.log(amplitude * upper.diagonal()).sum()
                )
                if cost < least:
                    least, best = cost, (length, amplitude, np.ascontiguousarray(upper.T), white)
        self._length, self._amplitude, self._lower, self._white = best

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns, and the standard error of the first."""
        white = _correlation(_squared_distances(self._nodes, x), self._length)
        solve_triangle(self._lower, white)
        unexplained = np.maximum(1 + _BROAD_SIZE**2 - np.einsum("ij,ij->j", white, white), 0)
        return white.T @ self._white, self._amplitude * np.sqrt(unexplained)


def _squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """By one matrix product, which is several times as fast as SciPy's loop."""
    left = np.column_stack([-2 * first, np.square(first).sum(axis=1), np.ones(len(first))])
    right = np.column_stack([second, np.ones(len(second)), np.square(second).sum(axis=1)])
    return left @ right.T


def _correlation(squares: np.ndarray, length: float) -> np.ndarray:
    """Two rational quadratics.

    The broad one lets a plateau go on beyond the design, where a parabola falls.
    """
    short, broad = 2 * length**2, 2 * (_BROAD * length) ** 2
    near, far = short + squares, broad + squares
    np.divide(short, near, out=near)
    np.divide(_BROAD_SIZE**2 * broad, far, out=far)
    return np.add(near, far, out=near)
