"""Skeletons: a few of a cluster's points that stand for all of them, as seen from outside a ball.

The skeleton comes from pivoted LU, which is cross approximation at the speed of matrix products.
It is applied to random mixtures of the covariances with proxy points that fill the space outside the ball.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hmle.covariance import Covariance
from hmle.covariance.isotropy import Geometry
from hmle.covariance.kernel import Kernel, block, pack
from hmle.linalg.blas import getrf
from hmle.linalg.strips import solve_upper
from hmle.runtime.jit import jit

_SPARE = 8  # mixtures beyond the rank, all of which must be reproduced
_PROXIES_PER_MIXTURE = 3
_MARGIN = 10  # the largest error of an entry over the typical error at the proxies
_TIGHTEST = 1e-15  # of the variance: the precision of the kernel itself
_ROUNDING = 4e-14  # pivots below this share of the entries may be noise


class Skeleton(NamedTuple):
    """K(rest, far) ≈ interpolation @ K(kept, far), with `kept` and `rest` as indices of points."""

    kept: np.ndarray
    rest: np.ndarray
    interpolation: np.ndarray

    def gather(self, weights: np.ndarray) -> np.ndarray:
        """Weights on the skeleton that have the same far field."""
        return weights[self.kept] + self.interpolation.T @ weights[self.rest]

    def spread(self, sums: np.ndarray) -> np.ndarray:
        """A far field at all the points, from its values on the skeleton."""
        full = np.empty((len(self.kept) + len(self.rest), sums.shape[1]))
        full[self.kept], full[self.rest] = sums, self.interpolation @ sums
        return full


class Skeletonizer:
    """Finds skeletons that reproduce a covariance to `atol`, at distances up to `extent`.

    They reproduce any `others` too, which are kernels of about the same reach.
    """

    def __init__(
        self,
        cov: Covariance,
        geometry: Geometry,
        d: int,
        atol: float,
        extent: float,
        others: Sequence[Kernel] = (),
    ) -> None:
        self.kernel, self._others = cov.kernel(d), others
        self.geometry = geometry
        self.reach = min(geometry.reach(atol / _MARGIN), extent)
        self._threshold = max(atol / _MARGIN, _TIGHTEST * cov.variance)

    def __call__(self, points: np.ndarray, centre: np.ndarray, guard: float, rank: int) -> Skeleton:
        """The skeleton of packed points, seen from beyond `guard` of `centre`; `rank` is a guess."""
        n = points.shape[1]
        width = min(rank + 3 * _SPARE, n + _SPARE)
        while True:
            width = -(-width // 16) * 16
            proxies = self.geometry.unscale(centre + self._offsets(width, len(centre), guard))
            values = block(self.kernel, points, pack(proxies))
            # The mixtures are random, so another kernel at the proxies in another order is another draw.
            for k, other in enumerate(self._others, 1):
                values += block(other, points, pack(np.roll(proxies, 4 * k + 1, axis=0)))
            factors = _mixtures(width) @ values.T
            order, errors = _eliminate(factors)
            # The pivots level off at the rounding error, and no rank does better than that.
            floor = errors[: max(1, n - _SPARE)].min()
            at_floor = floor < _ROUNDING * np.abs(values[:: 1 + n // 16]).max()
            enough = errors <= max(self._threshold, 2 * floor * at_floor)
            if enough.any():
                rank = int(enough.argmax())
                return _read_skeleton(factors, order, rank if rank + _SPARE <= n else n)
            width = min(width * 3 // 2, n + _SPARE)

    def _offsets(self, width: int, d: int, guard: float) -> np.ndarray:
        """Proxies on the ball, crowded just outside it, and at every scale from there to the reach."""
        directions, shares = _pattern(width * _PROXIES_PER_MIXTURE, d)
        farthest = max(2.0, self.reach / guard + 1)
        radii = 1 / (1 - (1 - 1 / farthest) * shares**2)
        radii[0::4] = 1
        radii[1::4] = farthest ** shares[1::4]
        return guard * radii[:, None] * directions


def seconds_per_skeleton(points: np.ndarray, rank: int) -> np.ndarray:
    """A model of the cost on one core, to compare with `seconds_per_entry`."""
    width = np.minimum(rank, points) + 3 * _SPARE
    return 1e-4 + 0.55e-9 * points * width * (_PROXIES_PER_MIXTURE * (2 + 0.045 * width) + 0.08 * width)


@jit
def _eliminate(sketch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """LU in place: the order of the points, and the error at each rank. SciPy's would hold the GIL."""
    order = getrf(sketch)
    errors = np.zeros(len(sketch) - _SPARE + 1)
    for rank in range(len(errors)):
        for k in range(rank, min(rank + _SPARE, len(order))):
            errors[rank] = max(errors[rank], abs(sketch[k, k]))
    return order, errors


def _read_skeleton(factors: np.ndarray, order: np.ndarray, rank: int) -> Skeleton:
    """It overwrites the pivots."""
    np.fill_diagonal(factors[:rank], 1.0)
    transposed = factors[:rank, rank:].copy()
    if transposed.size:
        solve_upper(factors, transposed)
    return Skeleton(order[:rank], order[rank:], transposed.T)


@lru_cache(maxsize=16)
def _mixtures(width: int) -> np.ndarray:
    proxies = width * _PROXIES_PER_MIXTURE
    return np.random.default_rng(0).standard_normal((width, proxies)) / np.sqrt(proxies)


@lru_cache(maxsize=64)
def _pattern(count: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spread directions and numbers in (0, 1), such that every fourth is evenly spread too."""
    index = np.arange(count)
    turn, share = (index[:, None] * np.array([(5**0.5 - 1) / 2, 2**0.5 - 1]) % 1).T
    if d == 1:
        return np.where(turn < 0.5, -1.0, 1.0)[:, None], share
    if d == 4:
        directions = np.random.default_rng(0).standard_normal((count, d))
        return directions / np.linalg.norm(directions, axis=1, keepdims=True), share
    height = (2 * index + 1) / count - 1 if d == 3 else np.zeros(count)
    ring, angle = np.sqrt(1 - height**2), 2 * np.pi * turn
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])[:, :d], share
