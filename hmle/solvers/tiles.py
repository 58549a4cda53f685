"""Kriging variances at very many sites, as on a map, a tile at a time.

A solve on the data in and around a tile gives each site's variance but for what far data take off it. That
share changes slowly across the tile. So it is found exactly at a few nodes, and a polynomial is fitted to
those. If that misses, the tile takes in more data, then more nodes, and then is halved. What is left in the
end is solved exactly.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hmle.covariance.kernel import Kernel, block
from hmle.covariance.marks import variable_numbers
from hmle.covariance.points import Points
from hmle.geometry.groups import by_label, equal_groups
from hmle.linalg.cholesky import NotPositiveDefinite, cholesky_here, solve_triangle
from hmle.runtime.progress import progress
from hmle.runtime.threads import parallel_map, spans
from hmle.solvers.polynomials import (
    chebyshev_like,
    interpolate_logs,
    monomials,
    own_axes,
    spread_out,
    term_counts,
)
from hmle.solvers.scaling import neighbour_scaling

if TYPE_CHECKING:
    from hmle.solvers.factorization import System

_WORTH_TILING = 5e10  # operations of the exact way; with fewer, it takes about a second
_FEW_NODES, _NODES = 10, 40  # of a tile; the first do where far data take next to nothing off
_FEWEST_SITES = 5 * _NODES
_SITES_PER_DATUM = 0.25  # with fewer, a tile would span too many data
_MOST_SITES = 16_384
_MOST_TERMS = 21  # of the polynomial, so that half of the nodes are left to check it
_MOST_DEGREE = 5
_MARGINS = 56, 96, 150, 260  # nearest data of each node, tried in turn
_MOST_DATA = 1500  # around one tile
_HALVING_SAVES = 0.45  # of the local solves
# Of the variance, at the nodes: the root mean square and the worst. A standard deviation errs by half as
# much.
_USUAL_MISFIT, _WORST_MISFIT = 7e-4, 2e-3
_NEGLIGIBLE = 3e-4  # a share at a few nodes; between them it may be five times that
_HOPELESS = 100  # times that: twice the margin takes off less
_SWAYED = 300  # times that: where far data take off so much, only a wide margin leaves a smooth share
_ALIKE = 1e-4  # terms that the nodes tell apart by less are not fitted
_TINY = 0.02  # of a tile's usual variance: at a site with less, the exact one has too few digits for a share
_SMOOTH_NODES = 100  # spread over a tile, where its local variances are interpolated
_SMOOTH = 30  # a misfit of the log variances at the nodes; with more, no higher degree does either
_STRIP = 256  # sites at a time, whose covariances then stay in the cache
_log = logging.getLogger(__name__)


class Tile(NamedTuple):
    sites: np.ndarray
    nodes: np.ndarray  # some of those, spread so that the first few are spread too
    wanted: int = _FEW_NODES  # how many of them are solved exactly
    margins: tuple[int, ...] = _MARGINS[:2]  # to try


def is_worth_tiling(points: Points, n: int, operations: float) -> bool:
    """`operations` are those of one exact variance, given the n data."""
    if points.starts is not None or len(points) < max(_FEWEST_SITES, _SITES_PER_DATUM * n):
        return False
    return len(points) * operations > _WORTH_TILING


class Tiling:
    """For some single points. `exact` gives kᵀC⁻¹k of any of them, at about so many `operations` for each."""

    def __init__(
        self, system: "System", points: Points, exact: Callable[[Points], np.ndarray], operations: float
    ) -> None:
        self._system = system
        self._kernel = system.kernel
        self._packed = system.data.packed
        self._points = points
        self._exact = exact
        self._operations = operations
        self._scaling = scaling = neighbour_scaling(system.points, system.cov, system.marks)
        self._scaled = points.coordinates @ scaling.T
        self._data = [
            (rows, KDTree(system.points[rows] @ scaling.T, balanced_tree=False))
            for rows in by_label(variable_numbers(system.marks))
        ]
        self._priors = points.variances(self._kernel)
        self._variances = np.full(len(points), np.nan)

    def explained(self) -> np.ndarray:
        """kᵀC⁻¹k of them all."""
        groups = [
            rows[own] for rows in self._layers() for own in equal_groups(self._scaled[rows], _MOST_SITES)
        ]
        tiles = [tile for some in parallel_map(self._cheapest_tiles, groups) for tile in some]
        with progress("Variances", len(self._points)) as advance:
            while tiles:
                self._solve_exactly(np.concatenate([tile.nodes[: tile.wanted] for tile in tiles]))
                tiles = [
                    tile for left in parallel_map(partial(self._attempt, advance), tiles) for tile in left
                ]
            self._solve_exactly(np.arange(len(self._points)))
        return self._priors - self._variances

    def _layers(self) -> list[np.ndarray]:
        """The sites of each variable; and of each time, if there are few. Nothing is smooth across those."""
        labels = variable_numbers(self._points.marks)
        if self._system.cov.timed:
            times, numbers = np.unique(self._points.coordinates[:, -1], return_inverse=True)
            if len(times) * _FEWEST_SITES <= len(labels):
                labels = labels * len(times) + numbers
        return by_label(labels)

    def _solve_exactly(self, sites: np.ndarray) -> None:
        sites = sites[np.isnan(self._variances[sites])]
        _log.debug("%d of %d variances are solved exactly", len(sites), len(self._points))
        if sites.size:
            self._variances[sites] = self._priors[sites] - self._exact(self._points[sites])

    def _halves(self, sites: np.ndarray) -> list[np.ndarray]:
        """None where they would be too small to pay."""
        if len(sites) < 2 * _FEWEST_SITES:
            return []
        return [sites[own] for own in equal_groups(self._scaled[sites], (len(sites) + 1) // 2)]

    def _tile(self, sites: np.ndarray) -> Tile:
        return Tile(sites, sites[chebyshev_like(self._scaled[sites], _NODES)])

    def _cheapest_tiles(self, sites: np.ndarray) -> list[Tile]:
        """Smaller ones have fewer data around them, but more nodes in all."""
        if len(sites) < _FEWEST_SITES:
            return []
        some = sites[:: len(sites) // _FEWEST_SITES]
        count = len(self._data_around(some[spread_out(self._scaled[some], _FEW_NODES)], _MARGINS[2]))
        is_large = count > _MOST_DATA or _HALVING_SAVES * len(sites) * count**2 > _NODES * self._operations
        if is_large and (halves := self._halves(sites)):
            return [tile for half in halves for tile in self._cheapest_tiles(half)]
        return [self._tile(sites)]

    def _data_around(self, nodes: np.ndarray, margin: int) -> np.ndarray:
        """All within the ball around the nodes, and the nearest of each variable to each."""
        scaled, found = self._scaled[nodes], []
        centre = (scaled.min(axis=0) + scaled.max(axis=0)) / 2
        for rows, tree in self._data:
            inside = tree.query_ball_point(centre, np.linalg.norm(scaled - centre, axis=1).max())
            nearest = tree.query(scaled[:_FEW_NODES], min(margin, tree.n))[1]
            found.append(rows[np.union1d(np.array(inside, int), nearest)])
        return np.concatenate(found)

    def _attempt(self, advance: Callable[[int], None], tile: Tile) -> list[Tile]:
        """Fill in a tile's variances if its nodes allow. Returns what is left to do."""
        known = tile.sites[~np.isnan(self._variances[tile.sites])]
        misfit = 0.0
        for margin in tile.margins:
            near = self._data_around(tile.nodes, margin)
            if len(near) > _MOST_DATA or len(near) ** 2 > self._operations:
                break
            try:
                misfit = self._fill(
                    tile.sites, known, LocalSolve(self._system, self._kernel, self._packed, near)
                )
            except NotPositiveDefinite:
                return []
            if misfit < 1:
                advance(len(tile.sites))
                return []
            if tile.wanted == _FEW_NODES and misfit > _HOPELESS:
                break
        if tile.wanted == _FEW_NODES:
            return [tile._replace(wanted=_NODES, margins=_MARGINS[2 if misfit > _SWAYED else 1 :])]
        halves = map(self._tile, self._halves(tile.sites))
        return [half._replace(wanted=_NODES, margins=tile.margins) for half in halves]

    def _fill(self, sites: np.ndarray, known: np.ndarray, solve: "LocalSolve") -> float:
        """Returns the misfit at the known sites over what is allowed. It fills only if that is below 1."""
        local, exact = self._local_variances(known, solve), self._variances[known]
        shares = (exact - local) / np.maximum(local, _TINY * np.median(local) + 1e-300)
        onto_axes = own_axes(self._scaled[known])
        if len(known) < _NODES:
            misfit, degree, coefficients = np.abs(shares).max() / _NEGLIGIBLE, 0, shares.mean(keepdims=True)
        else:
            misfit, degree, coefficients = _best_polynomial(onto_axes(self._scaled[known]), shares)
        if not misfit < 1:
            return float(misfit)
        places = onto_axes(self._scaled[sites])
        found = np.full(len(sites), np.nan)
        if len(known) >= _NODES and _is_smooth(onto_axes(self._scaled[known]), local):
            found = self._interpolated(sites, places, solve)
        found[np.isnan(found)] = self._local_variances(sites[np.isnan(found)], solve)
        self._variances[sites] = found * (1 + coefficients @ monomials(places, degree))
        self._variances[known] = exact
        return float(misfit)

    def _local_variances(self, sites: np.ndarray, solve: "LocalSolve") -> np.ndarray:
        return np.maximum(self._priors[sites] - solve.explained(self._points[sites]), 0)

    def _interpolated(self, sites: np.ndarray, places: np.ndarray, solve: "LocalSolve") -> np.ndarray:
        """Local variances, or NaN. Any dip lies at a datum, so the site nearest to each is a node."""
        data = self._system.points[solve.rows] @ self._scaling.T
        dips = KDTree(self._scaled[sites], balanced_tree=False).query(data)[1]
        nodes = np.union1d(dips, spread_out(places, _SMOOTH_NODES))
        variances = self._local_variances(sites[nodes], solve)
        if not variances.all():
            return np.full(len(sites), np.nan)
        return np.exp(interpolate_logs(places, nodes, np.log(variances)))


class LocalSolve:
    """Kriging from some of the data alone."""

    def __init__(self, system: "System", kernel: Kernel, packed: np.ndarray, near: np.ndarray) -> None:
        self.rows = near
        self._kernel = kernel
        self._data = np.ascontiguousarray(packed[:, near])
        self._lower = block(kernel, self._data, self._data)
        np.einsum("ii->i", self._lower)[:] += system.diagonal[near]
        cholesky_here(self._lower)

    def explained(self, points: Points) -> np.ndarray:
        explained = np.empty(len(points))
        for part in spans(len(points), _STRIP):
            white = block(self._kernel, self._data, points.packed[:, part])
            solve_triangle(self._lower, white)
            explained[part] = np.einsum("ij,ij->j", white, white)
        return explained


def _is_smooth(places: np.ndarray, variances: np.ndarray) -> bool:
    """As where the data are dense and noisy."""
    return bool(variances.all()) and _best_polynomial(places, np.log(variances))[0] < _SMOOTH


def _best_polynomial(places: np.ndarray, shares: np.ndarray) -> tuple[float, int, np.ndarray]:
    """Its misfit over what is allowed, by generalised cross-validation; its degree; and its coefficients."""
    counts = term_counts(places.shape[1], _MOST_DEGREE, _MOST_TERMS)
    terms, fits = monomials(places, len(counts) - 1).T, []
    for degree, count in enumerate(counts):
        coefficients = np.linalg.lstsq(terms[:, :count], shares, rcond=_ALIKE)[0]
        errors = (shares - terms[:, :count] @ coefficients) / (1 - count / len(shares))
        misfit = max(np.sqrt(np.square(errors).mean()) / _USUAL_MISFIT, np.abs(errors).max() / _WORST_MISFIT)
        fits.append((float(misfit), degree, coefficients))
    return min(fits, key=lambda fit: fit[0])
