"""Products at far more targets than sources, as on a map.

A skeleton for each few hundred targets would then take most of the time. So each tile of targets sums its
near sources directly, and interpolates the sum of all the others from Chebyshev nodes.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.spatial import KDTree

from hmle.covariance import Structure
from hmle.covariance.kernel import pack
from hmle.geometry.groups import by_label, equal_groups
from hmle.linalg.multipole.direct import summed_directly
from hmle.runtime.threads import parallel_map

_ORDER = 14  # nodes along each axis
_NEAR = 2.6  # half-widths of a tile from its centre; each further order then gains a factor of 5
_FEWEST_TARGETS = 50_000  # with fewer, any way is quick
_FEWEST_IN_TILE, _MOST_IN_TILE = 5 * _ORDER**2, 16_384
_TILE_FOR_EQUAL_COUNTS = 800  # targets; the near sums and the nodes then cost about the same
_OBLONG, _FEWEST_TO_HALVE = 1.6, 8 * _ORDER**2  # a ratio of sides; and targets
_ROUNDING = 1e-13  # of the sums at the nodes

Sums = Callable[[np.ndarray, np.ndarray], np.ndarray]  # at some targets, of some weights


class TileBox(NamedTuple):
    """The box around a tile, along two axes of the places. Any third follows from the sphere."""

    rows: np.ndarray
    axes: np.ndarray
    centre: np.ndarray
    half_widths: np.ndarray


def tile_size(targets: np.ndarray, sources: np.ndarray, timed: bool) -> int:
    """The targets in each tile; 0 unless they crowd a plane or a sphere, at few times."""
    places = targets[:, : targets.shape[1] - timed]
    if len(targets) < _FEWEST_TARGETS or not (places.shape[1] == 2 or _radius(places)):
        return 0
    at_once = len(targets) / len(np.unique(targets[:, -1])) if timed else len(targets)
    beside = sources[:, : places.shape[1]]
    among = ((beside >= places.min(axis=0)) & (beside <= places.max(axis=0))).all(axis=1).sum()
    size = min(_TILE_FOR_EQUAL_COUNTS * np.sqrt(at_once / max(among, 1)), _MOST_IN_TILE, at_once)
    return int(size) if size > 2 * _FEWEST_IN_TILE else 0


def _radius(places: np.ndarray) -> float:
    """0 unless they lie on a sphere about the origin."""
    if places.shape[1] != 3:
        return 0.0
    squares = np.einsum("ij,ij->i", places, places)
    return float(np.sqrt(squares.max())) if np.ptp(squares) < 1e-13 * squares.max() else 0.0


class CrowdedSum:
    """For one structure. `anywhere` gives the same sums at any targets, by another method."""

    def __init__(
        self,
        targets: np.ndarray,
        sources: np.ndarray,
        part: Structure,
        size: int,
        anywhere: Sums,
        atol: float,
    ) -> None:
        self._targets = targets
        self._sources = pack(sources)
        self._kernel = part.kernel(sources.shape[1])
        self._anywhere = anywhere
        self._atol = atol
        self._d = d = targets.shape[1] - part.timed
        self._radius = _radius(targets[:, :d])
        self._scaling = np.eye(d) if self._radius else part.spatial.scaling(d)
        self._origin = np.zeros(d) if self._radius else targets[0, :d]
        self._places = (targets[:, :d] - self._origin) @ self._scaling.T
        self._tree = KDTree((sources[:, :d] - self._origin) @ self._scaling.T, balanced_tree=False)
        layers = by_label(targets[:, -1]) if part.timed else [np.arange(len(targets))]
        tiles = (rows[own] for rows in layers for own in equal_groups(self._places[rows], size))
        self._patches = [patch for some in parallel_map(self._square_patches, tiles) for patch in some]

    def _square_patches(self, rows: np.ndarray) -> list[TileBox]:
        """The longer side sets how many sources are near, so each half of an oblong has a quarter as many."""
        patch = self._patch(rows)
        short, long = np.sort(patch.half_widths[patch.axes])
        if long < _OBLONG * short or len(rows) < _FEWEST_TO_HALVE:
            return [patch]
        return [self._patch(rows[own]) for own in equal_groups(self._places[rows], (len(rows) + 1) // 2)]

    def _patch(self, rows: np.ndarray) -> TileBox:
        places = np.ascontiguousarray(self._places[rows].T)
        low, high = places.min(axis=1), places.max(axis=1)
        return TileBox(rows, np.sort(np.argsort(low - high)[:2]), (low + high) / 2, (high - low) / 2)

    def _nodes(self, patch: TileBox) -> np.ndarray:
        """In the targets' coordinates. Those of a patch that bends too far have no place, and get NaN."""
        places = np.tile(patch.centre, (_ORDER**2, 1))
        places[:, patch.axes] += _unit_nodes() * patch.half_widths[patch.axes]
        if self._radius:
            [third] = np.setdiff1d(range(3), patch.axes)
            left = self._radius**2 - np.square(places[:, patch.axes]).sum(axis=1)
            is_one_sided = abs(patch.centre[third]) > patch.half_widths[third] and left.min() > 0
            places[:, third] = np.copysign(np.sqrt(left), patch.centre[third]) if is_one_sided else np.nan
        nodes = np.tile(self._targets[patch.rows[0]], (_ORDER**2, 1))
        nodes[:, : self._d] = np.linalg.solve(self._scaling, places.T).T + self._origin
        return nodes

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        sums = np.full((len(self._targets), weights.shape[1]), np.nan)
        nodes = np.array(parallel_map(self._nodes, self._patches))
        usable = np.flatnonzero(~np.isnan(nodes).any(axis=(1, 2)))
        at_nodes = self._anywhere(nodes[usable].reshape(-1, nodes.shape[2]), weights)
        at_nodes = at_nodes.reshape(len(usable), _ORDER**2, weights.shape[1])
        allowed = self._atol * np.linalg.norm(weights, axis=0)

        def fill(k: int) -> None:
            patch = self._patches[usable[k]]
            sums[patch.rows] = self._on_patch(patch, nodes[usable[k]], at_nodes[k], weights, allowed)

        parallel_map(fill, range(len(usable)))
        if (left := np.isnan(sums[:, 0])).any():
            sums[left] = self._anywhere(self._targets[left], weights)
        return sums

    def _on_patch(
        self,
        patch: TileBox,
        nodes: np.ndarray,
        at_nodes: np.ndarray,
        weights: np.ndarray,
        allowed: np.ndarray,
    ) -> np.ndarray | float:
        """NaN if the highest orders are not negligible."""
        near = np.array(self._tree.query_ball_point(patch.centre, _NEAR * patch.half_widths.max()), int)
        sources, own_weights = self._sources[:, near], weights[near]
        far = at_nodes - summed_directly(self._kernel, pack(nodes), sources, own_weights)
        to_orders = _to_orders()
        orders = np.einsum(
            "ai,ijc,bj->abc", to_orders, far.reshape(_ORDER, _ORDER, -1), to_orders, optimize=True
        )
        last = np.abs([orders[-1], orders[:, -1]]).max(axis=(0, 1))
        if (last > allowed + _ROUNDING * np.abs(at_nodes).max(axis=0)).any():
            return np.nan
        offsets = (self._places[patch.rows] - patch.centre)[:, patch.axes]
        first, second = chebyshev.chebvander(
            (offsets / (patch.half_widths[patch.axes] + 1e-300)).T, _ORDER - 1
        )
        along_second = (first @ orders.reshape(_ORDER, -1)).reshape(len(first), _ORDER, -1)
        own = summed_directly(self._kernel, pack(self._targets[patch.rows]), sources, own_weights)
        return own + np.einsum("ib,ibc->ic", second, along_second)


@cache
def _unit_nodes() -> np.ndarray:
    line = chebyshev.chebpts1(_ORDER)
    return np.column_stack([np.repeat(line, _ORDER), np.tile(line, _ORDER)])


@cache
def _to_orders() -> np.ndarray:
    """From values at the nodes of a line to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(_ORDER), _ORDER - 1))
