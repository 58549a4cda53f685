"""Quadratic forms in the derivatives of a covariance, by the upward pass of the multipole method."""

from collections.abc import Sequence

import numpy as np

from hmle.covariance import Covariance
from hmle.covariance.contraction import contract
from hmle.covariance.isotropy import by_shape
from hmle.covariance.kernel import Kernel, block, pack
from hmle.covariance.slopes import Slopes
from hmle.linalg.blas import gemm
from hmle.linalg.multipole.direct import Group
from hmle.linalg.multipole.product import distinct_sources, skeleton_pairs
from hmle.linalg.state_space.lags import contract_lagged, form_weights, series_to_convolve
from hmle.runtime.jit import jit
from hmle.runtime.threads import parallel_map, spans

_GROUP, _STRIP = 512, 256
_LEAF_SIZE = 256
_DIRECT_UP_TO = 3000  # points
_WORTH_COMPRESSING = 0.5  # the share of the pairs that may be left


def form_slopes(
    points: np.ndarray, cov: Covariance, vectors: np.ndarray, signs: np.ndarray, atol: float
) -> list[np.ndarray]:
    """For each structure, the derivatives of Σ ±vᵀKv over the columns v by its features.

    `atol` is the error allowed in each entry of K.
    """
    d = points.shape[1]
    if cov.timed and len(points) > _DIRECT_UP_TO and (series := series_to_convolve(points)):
        slopes = Slopes.of(cov, d)
        weights = form_weights(series, vectors[:, signs > 0], vectors[:, signs < 0])
        return slopes.by_feature(contract_lagged(series, slopes, weights), d)
    found: dict[Covariance, np.ndarray] = {}
    points, vectors, _ = distinct_sources(points, vectors)
    terms = by_shape(cov, d)
    for term in terms:
        slopes = Slopes.of(term, d)
        sums = _pair_sums(slopes, signs, *_groups(points, term, slopes, vectors, atol / len(terms)))
        found |= dict(zip(term.components, slopes.by_feature(sums, d), strict=True))
    return [found[part] for part in cov.components]


def dense_sums(slopes: Slopes, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sums of `contract` for a symmetric matrix of weights between packed points."""

    def strip(rows: slice) -> np.ndarray:
        sums, below = slopes.zeros(), weights[rows, : rows.stop].copy()
        below[:, : rows.start] *= 2
        contract(slopes, points[:, rows].copy(), points[:, : rows.stop].copy(), below, sums)
        return sums

    return sum(parallel_map(strip, spans(len(weights), _GROUP // 4)), slopes.zeros())


def row_sums(kernel: Kernel, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ_j weights[i, j] · K[i, j] for each packed point."""

    def strip(rows: slice) -> np.ndarray:
        return np.einsum("ij,ij->i", weights[rows], block(kernel, points[:, rows], points))

    return np.concatenate([np.empty(0), *parallel_map(strip, spans(len(weights), _GROUP // 4))])


def _groups(
    points: np.ndarray, cov: Covariance, slopes: Slopes, vectors: np.ndarray, atol: float
) -> tuple[list[Group], np.ndarray]:
    """Groups of weighted points, and pairs of them that stand for all pairs of points."""
    if len(points) > _DIRECT_UP_TO and cov.has_smooth_far_field:
        basis, _, pairs = skeleton_pairs(points, points, cov, atol, _LEAF_SIZE, _radial_slopes(slopes))
        sizes = basis.expected_sizes()
        if sizes[pairs[:, 0]] @ sizes[pairs[:, 1]] < _WORTH_COMPRESSING * len(points) ** 2:
            return basis.gather(vectors).groups, pairs
    groups = [Group(pack(points[part]), vectors[part], vectors[:0]) for part in spans(len(points), _GROUP)]
    return groups, np.indices((len(groups),) * 2).reshape(2, -1).T


def _radial_slopes(slopes: Slopes) -> list[Kernel]:
    """The derivatives by length and shape. Skeletons that reproduce them serve those by direction too."""
    kernel, by_variance = slopes.kernel, slopes.starts[:-1] + 1
    return [
        kernel._replace(
            tables=slopes.tables[k : k + 1], maps=kernel.maps[s : s + 1], rates=kernel.rates[s : s + 1]
        )
        for k, s in enumerate(np.repeat(np.arange(len(kernel.maps)), np.diff(slopes.starts)))
        if k not in by_variance
    ]


def _pair_sums(slopes: Slopes, signs: np.ndarray, groups: Sequence[Group], pairs: np.ndarray) -> np.ndarray:
    pairs = pairs[pairs[:, 0] <= pairs[:, 1]]
    pairs = pairs[np.lexsort(pairs.T[::-1])]

    def run(some: np.ndarray) -> np.ndarray:
        own, others, sums = groups[some[0, 0]], some[:, 1].tolist(), slopes.zeros()
        points = np.concatenate([groups[b].points for b in others], axis=1)
        # A pair of two groups stands for its mirror image too.
        weights = np.concatenate([groups[b].weights * (1 + (b != some[0, 0])) for b in others])
        _contract_outer(
            slopes, own.points.copy(), np.ascontiguousarray(signs * own.weights), points, weights, sums
        )
        return sums

    return sum(parallel_map(run, np.split(pairs, np.flatnonzero(np.diff(pairs[:, 0])) + 1)), slopes.zeros())


@jit
def _contract_outer(
    slopes: Slopes,
    rows: np.ndarray,
    left: np.ndarray,
    columns: np.ndarray,
    right: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`contract` with the weights left · rightᵀ, a strip at a time."""
    for start in range(0, len(right), _STRIP):
        stop = min(start + _STRIP, len(right))
        weights = np.empty((len(left), stop - start))
        gemm(1.0, left, False, right[start:stop], True, 0.0, weights)
        contract(slopes, rows, columns[:, start:stop].copy(), weights, sums)
