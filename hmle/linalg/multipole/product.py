"""Products with a covariance matrix that is never stored."""

import logging
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from hmle.covariance import Covariance, Structure
from hmle.covariance.isotropy import Geometry, by_shape
from hmle.covariance.kernel import Kernel, pack
from hmle.linalg.multipole.bases import NestedBasis, interactions, typical_rank
from hmle.linalg.multipole.crowded import CrowdedSum, tile_size
from hmle.linalg.multipole.direct import add_interactions, can_mirror, direct_product, seconds_per_entry
from hmle.linalg.multipole.skeleton import Skeletonizer
from hmle.linalg.state_space.lags import plan_lagged_product, series_to_convolve

_LEAST_SECONDS_PER_POINT = 8e-6  # of the fast method, in the units of `seconds_per_entry`
_LEAF_SIZE = 512
_CHECKED_ROWS = 32
_ROUNDING = 2e-13  # of the variance
STORED_BYTES = 4e8  # of skeletons, where the caller knows of no more room

Product = Callable[[np.ndarray], np.ndarray]  # of a contiguous matrix of weights

_log = logging.getLogger(__name__)


def kernel_product(
    targets: np.ndarray, sources: np.ndarray, cov: Covariance, weights: np.ndarray, *, atol: float
) -> np.ndarray:
    """K(targets, sources) @ weights, without the nugget, by the cheaper of a direct and a multipole sum.

    Parameters
    ----------
    targets, sources : arrays of shape (m, d) and (n, d)
        Cartesian points.
    cov : Structure or Nested
    weights : array of shape (n,) or (n, p)
    atol : float
        The error allowed in each entry of K. The multipole sum stops improving at about 1e-13 of the
        variance in the worst entry, and 1e-14 in a typical one.
    """
    columns = np.ascontiguousarray(weights, float).reshape(len(sources), int(np.prod(weights.shape[1:])))
    sums = plan_product(targets, sources, cov, columns.shape[1], atol)(columns)
    return sums.reshape(len(targets), *weights.shape[1:])


def plan_product(
    targets: np.ndarray,
    sources: np.ndarray,
    cov: Covariance,
    columns: int,
    atol: float,
    room: float = STORED_BYTES,
) -> Product:
    """`kernel_product` for about this many columns. Calls after the first cost a fraction of it."""
    if not (len(targets) and len(sources) and columns):
        return lambda weights: np.zeros((len(targets), weights.shape[1]))
    if np.array_equal(targets, sources):
        targets = sources
    elif not cov.kinked and (size := tile_size(targets, sources, cov.timed)):
        return _crowded(targets, sources, cov, size, atol)
    return _scattered(targets, sources, cov, columns, atol, room)


def _crowded(targets: np.ndarray, sources: np.ndarray, cov: Covariance, size: int, atol: float) -> Product:
    share = atol / len(cov.components)

    def anywhere(part: Structure, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if not len(places):
            return weights[:0]
        return _scattered(places, sources, part, weights.shape[1], share, STORED_BYTES)(weights)

    parts = [
        CrowdedSum(targets, sources, part, size, partial(anywhere, part), share) for part in cov.components
    ]
    return lambda weights: reduce(np.add, (part(weights) for part in parts))


def _scattered(
    targets: np.ndarray, sources: np.ndarray, cov: Covariance, columns: int, atol: float, room: float
) -> Product:
    if _direct_seconds(targets, sources, cov, columns) < _LEAST_SECONDS_PER_POINT * (
        len(targets) + len(sources)
    ):
        return partial(direct_sum, targets, sources, cov)
    if cov.timed and targets is sources and (series := series_to_convolve(sources)):
        return plan_lagged_product(series, cov.kernel(sources.shape[1]), room)
    distinct, source_of = _distinct(sources)
    wanted, target_of = (distinct, source_of) if targets is sources else _distinct(targets)
    terms = by_shape(cov, sources.shape[1])
    products = [
        _cheaper(wanted, distinct, term, columns, atol / len(terms), room / len(terms)) for term in terms
    ]

    def multiply(weights: np.ndarray) -> np.ndarray:
        merged = _merged(weights, source_of, len(distinct))
        sums = products[0](merged)
        for product in products[1:]:
            sums += product(merged)
        return sums.take(target_of, axis=0)

    return multiply


def distinct_sources(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each place once, with the sum of its rows of weights; and the place of each point."""
    distinct, place = _distinct(points)
    return distinct, _merged(weights, place, len(distinct)), place


def _merged(weights: np.ndarray, place: np.ndarray, count: int) -> np.ndarray:
    merged = np.zeros((count, weights.shape[1]))
    if count == len(place):
        merged[place] = weights
    else:
        np.add.at(merged, place, weights)
    return merged


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As ``np.unique(points, axis=0, return_inverse=True)``, several times faster."""
    order = np.lexsort(points.T)
    new = np.append(True, np.diff(points[order], axis=0).any(axis=1))
    inverse = np.empty(len(points), int)
    inverse[order] = np.cumsum(new) - 1
    return points[order[new]], inverse


def _direct_seconds(targets: np.ndarray, sources: np.ndarray, cov: Covariance, columns: int) -> float:
    kernel, mirror = cov.kernel(sources.shape[1]), can_mirror(targets is sources, columns)
    return len(targets) * len(sources) * seconds_per_entry(kernel, columns, mirror)


def direct_sum(targets: np.ndarray, sources: np.ndarray, cov: Covariance, weights: np.ndarray) -> np.ndarray:
    """K(targets, sources)·weights, entry by entry."""
    kernel, mirror = cov.kernel(sources.shape[1]), can_mirror(targets is sources, weights.shape[1])
    return direct_product(kernel, pack(targets), pack(sources), weights, mirror)


def _cheaper(
    targets: np.ndarray, sources: np.ndarray, cov: Covariance, columns: int, atol: float, room: float
) -> Product:
    """A direct sum, or a multipole sum that is checked at a few rows."""
    direct = partial(direct_sum, targets, sources, cov)
    if not cov.has_smooth_far_field:
        return direct
    multipole = MultipoleSum(targets, sources, cov, atol, room)
    if multipole.seconds(columns) > _direct_seconds(targets, sources, cov, columns):
        return direct
    rows = np.linspace(0, len(targets) - 1, _CHECKED_ROWS).astype(int)

    def checked(weights: np.ndarray) -> np.ndarray:
        sums = multipole(weights)
        error = np.abs(sums[rows] - direct_sum(targets[rows], sources, cov, weights))
        if (error <= max(atol, _ROUNDING * cov.variance) * np.abs(weights).sum(axis=0)).all():
            return sums
        _log.info("The multipole sum missed its tolerance; summing directly.")
        return direct(weights)

    return checked


class MultipoleSum:
    """The product by nested skeletons, which it keeps as far as `room` has bytes for them."""

    def __init__(
        self,
        targets: np.ndarray,
        sources: np.ndarray,
        cov: Covariance,
        atol: float,
        room: float = STORED_BYTES,
    ) -> None:
        self._rows, self._columns, self._pairs = skeleton_pairs(targets, sources, cov, atol, _LEAF_SIZE)
        self._rows.keep_skeletons(room)
        self._kernel = cov.kernel(sources.shape[1])

    def seconds(self, columns: int) -> float:
        """The modelled cost of its first product, as for `seconds_per_entry`."""
        rows, pairs = self._rows, self._pairs
        entries = rows.expected_sizes()[pairs[:, 0]] @ self._columns.expected_sizes()[pairs[:, 1]]
        each = seconds_per_entry(self._kernel, columns, can_mirror(rows is self._columns, columns))
        return entries * each + sum(basis.expected_seconds() for basis in {rows, self._columns})

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        is_symmetric = self._rows is self._columns
        targets = sources = self._columns.gather(weights)
        if not is_symmetric:
            targets = self._rows.gather(np.zeros((len(self._rows.tree.order), weights.shape[1])))
        mirror = can_mirror(is_symmetric, weights.shape[1])
        add_interactions(self._kernel, targets.groups, sources.groups, self._pairs, mirror)
        return self._rows.spread(targets)


def skeleton_pairs(
    targets: np.ndarray,
    sources: np.ndarray,
    cov: Covariance,
    atol: float,
    leaf_size: int,
    others: Sequence[Kernel] = (),
) -> tuple[NestedBasis, NestedBasis, np.ndarray]:
    """The bases of the targets and of the sources, as yet without skeletons, and their interactions."""
    geometry = Geometry(cov, sources[0])
    extent = float(np.linalg.norm(np.ptp(geometry.scale(np.concatenate([targets, sources])), axis=0)))
    skeletonize = Skeletonizer(cov, geometry, sources.shape[1], atol, 2 * extent, others)
    rank = typical_rank(sources, skeletonize, leaf_size, 100)
    if 2 * rank > leaf_size:  # as in a volume, where small clusters hardly compress
        leaf_size *= 4
        rank = typical_rank(sources, skeletonize, leaf_size // 2, 2 * rank)
    columns = NestedBasis(sources, skeletonize, leaf_size, rank)
    rows = columns if targets is sources else NestedBasis(targets, skeletonize, leaf_size, rank)
    pairs = interactions(rows, columns, skeletonize.reach)
    rows.require(pairs[:, 0])
    columns.require(pairs[:, 1])
    return rows, columns, pairs
