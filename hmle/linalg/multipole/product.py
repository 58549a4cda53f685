"""Products with a covariance matrix that is never stored."""

import logging
from collections.abc import Sequence

import numpy as np

from hmle.covariance import Covariance
from hmle.covariance.isotropy import Geometry, by_shape
from hmle.covariance.kernel import Kernel, pack
from hmle.linalg.multipole.bases import NestedBasis, interactions, typical_rank
from hmle.linalg.multipole.direct import add_interactions, can_mirror, direct_product, seconds_per_entry
from hmle.linalg.multipole.skeleton import Skeletonizer

_LEAST_SECONDS_PER_POINT = 8e-6  # of the fast method, in the units of `seconds_per_entry`
_LEAF_SIZE = 512
_CHECKED_ROWS = 32
_ROUNDING = 2e-13  # of the variance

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
    shape = (len(targets), *weights.shape[1:])
    if 0 in shape or len(sources) == 0:
        return np.zeros(shape)
    columns = np.ascontiguousarray(weights, float).reshape(len(sources), -1)
    if np.array_equal(targets, sources):
        targets = sources
    kernel, mirror = cov.kernel(sources.shape[1]), can_mirror(targets is sources, columns.shape[1])
    direct = len(targets) * len(sources) * seconds_per_entry(kernel, columns.shape[1], mirror)
    if direct < _LEAST_SECONDS_PER_POINT * (len(targets) + len(sources)):
        return direct_product(kernel, pack(targets), pack(sources), columns, mirror).reshape(shape)

    distinct, merged, source_of = distinct_sources(sources, columns)
    wanted, target_of = (distinct, source_of) if targets is sources else _distinct(targets)
    terms = by_shape(cov, sources.shape[1])
    sums = np.zeros((len(wanted), columns.shape[1]))
    for term in terms:
        sums += _cheaper_product(wanted, distinct, term, merged, atol / len(terms))
    return sums[target_of].reshape(shape)


def distinct_sources(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each place once, with the sum of its rows of weights; and the place of each point."""
    distinct, place = _distinct(points)
    merged = np.zeros((len(distinct), weights.shape[1]))
    np.add.at(merged, place, weights)
    return distinct, merged, place


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As ``np.unique(points, axis=0, return_inverse=True)``, several times faster."""
    order = np.lexsort(points.T)
    new = np.append(True, np.diff(points[order], axis=0).any(axis=1))
    inverse = np.empty(len(points), int)
    inverse[order] = np.cumsum(new) - 1
    return points[order[new]], inverse


def _cheaper_product(
    targets: np.ndarray, sources: np.ndarray, cov: Covariance, weights: np.ndarray, atol: float
) -> np.ndarray:
    kernel, mirror = cov.kernel(sources.shape[1]), can_mirror(targets is sources, weights.shape[1])
    direct = len(targets) * len(sources) * seconds_per_entry(kernel, weights.shape[1], mirror)
    sums = multipole_product(targets, sources, cov, weights, atol, seconds=direct)
    if sums is not None:
        rows = np.linspace(0, len(targets) - 1, _CHECKED_ROWS).astype(int)
        error = np.abs(sums[rows] - direct_product(kernel, pack(targets[rows]), pack(sources), weights))
        if (error <= max(atol, _ROUNDING * cov.variance) * np.abs(weights).sum(axis=0)).all():
            return sums
        _log.info("The multipole sum missed its tolerance; summing directly.")
    return direct_product(kernel, pack(targets), pack(sources), weights, mirror)


def multipole_product(
    targets: np.ndarray,
    sources: np.ndarray,
    cov: Covariance,
    weights: np.ndarray,
    atol: float,
    *,
    seconds: float = np.inf,
) -> np.ndarray | None:
    """The product by nested skeletons, or None if its modelled cost is above `seconds` or there is a kink."""
    if not cov.has_smooth_far_field:
        return None
    rows, columns, pairs = skeleton_pairs(targets, sources, cov, atol, _LEAF_SIZE)
    kernel = cov.kernel(sources.shape[1])
    mirror = can_mirror(rows is columns, weights.shape[1])
    entries = rows.expected_sizes()[pairs[:, 0]] @ columns.expected_sizes()[pairs[:, 1]]
    cost = entries * seconds_per_entry(kernel, weights.shape[1], mirror)
    cost += sum(basis.expected_seconds() for basis in {rows, columns})
    _log.debug("multipole sum: modelled cost %.3g against %.3g", cost, seconds)
    if cost > seconds:
        return None
    columns.gather(weights)
    if rows is not columns:
        rows.gather(np.zeros((len(targets), weights.shape[1])))
    add_interactions(kernel, rows.groups, columns.groups, pairs, mirror)
    return rows.spread()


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
