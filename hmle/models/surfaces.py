"""Smooth surfaces for the log variance of each structure, and for the log nugget."""

from typing import NamedTuple

import numpy as np

from hmle.covariance import Coregional, Covariance, Nested, SquaredExponential
from hmle.covariance.base import map_structures
from hmle.errors import InputError

KINDS = ("variance", "nugget")
_KNOTS = (6, 24, 96, 384)  # on each level
_POINTS_PER_KNOT = 12
_CANDIDATES = 30_000


class Surfaces(NamedTuple):
    """Sums of Gaussian bumps on a few levels of width. They return to 0 away from the data."""

    knots: np.ndarray  # (bumps, d), in stretched coordinates
    widths: np.ndarray
    stretch: np.ndarray  # of each axis
    heights: np.ndarray  # (bumps, structures + 1): the nugget's are last

    @classmethod
    def flat(cls, places: np.ndarray, stretch: np.ndarray, count: int) -> "Surfaces":
        """`count` surfaces over some sites, with as many levels as those can tell apart."""
        most = max([size for size in _KNOTS if size * _POINTS_PER_KNOT <= len(places)], default=_KNOTS[0])
        knots, gaps = spread_out(places * stretch, most)
        sizes = sorted({min(size, len(knots)) for size in _KNOTS})
        widths = np.repeat([gaps[size - 1] for size in sizes], sizes)
        return cls(
            np.vstack([knots[:size] for size in sizes]), widths, stretch, np.zeros((len(widths), count))
        )

    @property
    def levels(self) -> list[np.ndarray]:
        """The bumps of each width."""
        return [np.flatnonzero(self.widths == width) for width in np.unique(self.widths)]

    def __call__(self, places: np.ndarray) -> np.ndarray:
        """The surfaces at some sites, of shape (n, structures + 1)."""
        values = np.zeros((len(places), self.heights.shape[1]))
        for level in self.levels:
            values += _sums(
                places * self.stretch, self.knots[level], self.widths[level[0]], self.heights[level]
            )
        return values

    def gathered(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Derivatives by the heights, from those by the surfaces at some sites."""
        found = np.empty((len(self.widths), values.shape[1]))
        for level in self.levels:
            found[level] = _sums(self.knots[level], places * self.stretch, self.widths[level[0]], values)
        return found

    def bumps(self, places: np.ndarray) -> np.ndarray:
        """Each bump at each site."""
        return self._replace(heights=np.eye(len(self.widths)))(places)


def _sums(targets: np.ndarray, sources: np.ndarray, width: float, weights: np.ndarray) -> np.ndarray:
    from hmle.linalg.multipole.product import kernel_product

    return kernel_product(targets, sources, SquaredExponential(1.0, width), weights, atol=1e-12)


def spread_out(points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` points, each the farthest from those before it, and that distance."""
    points = points[:: len(points) // _CANDIDATES + 1]
    chosen: list[int] = []
    axes, gaps = points.T.copy(), []
    squares = np.square(axes - axes.mean(axis=1, keepdims=True)).sum(axis=0)
    while len(chosen) < count and squares.max() > 0:
        chosen.append(k := int(squares.argmax()))
        gaps.append(np.sqrt(squares[k]))
        new = np.square(axes - axes[:, k, None]).sum(axis=0)
        squares = np.minimum(squares, new) if len(chosen) > 1 else new
    return points[chosen], np.array(gaps)


def with_amplitudes(cov: Covariance) -> Covariance:
    """The covariance whose marks scale each structure's standard deviation. It has no nugget."""
    parts, unit = (
        cov.components,
        map_structures(cov, lambda part: part.replace(variance=1.0, nugget=0.0)).components,
    )
    sills = (np.diag(row) for row in np.diag([part.variance for part in parts]))
    return Nested(tuple(map(Coregional, sills, unit)))


def amplitudes(logs: np.ndarray) -> np.ndarray:
    """The marks for `with_amplitudes`, from the surfaces at some points."""
    return np.column_stack([np.exp(logs[:, :-1] / 2), np.full(len(logs), np.nan)])


def as_kinds(varying: object) -> tuple[str, ...]:
    """The option `varying`, checked."""
    kinds = [varying] if isinstance(varying, str) else [] if varying is None else varying
    if not isinstance(kinds, list | tuple | set) or not all(
        isinstance(kind, str) and kind in KINDS for kind in kinds
    ):
        raise InputError(f"varying must be 'variance', 'nugget' or both, not {varying!r}")
    return tuple(kind for kind in KINDS if kind in kinds)
