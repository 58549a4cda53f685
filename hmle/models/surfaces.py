"""Smooth surfaces for the log variance of each structure, and for the log nugget."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmle.covariance import SquaredExponential
from hmle.errors import InputError

KINDS = ("variance", "nugget")
_KNOTS = (6, 24, 96, 384)  # on each level, whose width is half that of the one before in a plane
_POINTS_PER_KNOT = 12  # fewer say next to nothing of a variance
_CANDIDATES = 30_000  # for knots; more would not move them


class Surfaces(NamedTuple):
    """Sums of Gaussian bumps on a few levels of width. They return to 0 away from the data."""

    knots: np.ndarray  # (bumps, d), in stretched coordinates
    widths: np.ndarray
    stretch: np.ndarray  # of each axis
    heights: np.ndarray  # (bumps, terms · variables), term after term; the nugget's are last
    spreads: np.ndarray | None = None  # of each height's prior, if that is known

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
        """The surfaces at some sites, with a column for each."""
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
        kernels = (
            (SquaredExponential(1.0, self.widths[level[0]]), self.knots[level]) for level in self.levels
        )
        found = np.empty((len(places), len(self.widths)))
        found[:, np.concatenate(self.levels)] = np.hstack(
            [bump.matrix(places * self.stretch, knots) for bump, knots in kernels]
        )
        return found


def _sums(targets: np.ndarray, sources: np.ndarray, width: float, weights: np.ndarray) -> np.ndarray:
    """Entry by entry, as the knots are too few for a fast product to pay."""
    from hmle.linalg.multipole.product import direct_sum

    if not (len(targets) and len(sources)):
        return np.zeros((len(targets), weights.shape[1]))
    return direct_sum(targets, sources, SquaredExponential(1.0, width), np.ascontiguousarray(weights))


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


def varying_terms(kinds: Sequence[str], n_terms: int) -> list[int]:
    """The places of the terms that have surfaces. The nugget is the last term."""
    structures = list(range(n_terms - 1)) if "variance" in kinds else []
    return [*structures, n_terms - 1] if "nugget" in kinds else structures


def as_kinds(varying: object) -> tuple[str, ...]:
    """The option `varying`, checked."""
    kinds = [varying] if isinstance(varying, str) else [] if varying is None else varying
    if not isinstance(kinds, list | tuple | set) or not all(
        isinstance(kind, str) and kind in KINDS for kind in kinds
    ):
        raise InputError(f"varying must be 'variance', 'nugget' or both, not {varying!r}")
    return tuple(kind for kind in KINDS if kind in kinds)
