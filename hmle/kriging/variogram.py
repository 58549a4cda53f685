"""The empirical variogram."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hmle.covariance import Covariance

_ALL_PAIRS = 2000  # points
_PAIRS_PER_SCALE = 1_000_000
_MODEL_PAIRS = 2000  # per bin


class Variogram(NamedTuple):
    """One entry for each bin of distance that holds any pairs."""

    distance: np.ndarray  # the mean over the pairs
    semivariance: np.ndarray  # half their mean squared difference
    count: np.ndarray  # type: ignore[assignment]  # of pairs used
    model: np.ndarray  # the fitted model's semivariance over the same pairs, with nugget and noise


def variogram(
    points: np.ndarray, residuals: np.ndarray, noise: np.ndarray, cov: Covariance, edges: np.ndarray
) -> Variogram:
    """Matheron's estimator. Large surveys use a seeded sample of the pairs."""
    first, second = _pairs(points, edges[-1]).T
    lags = points[first] - points[second]
    distances = np.linalg.norm(lags, axis=1)
    bins = np.minimum(np.searchsorted(edges, distances, side="right") - 1, len(edges) - 2)
    rows = []
    for k in range(len(edges) - 1):
        if (pairs := np.flatnonzero(bins == k)).size:
            some = pairs[:: -(-len(pairs) // _MODEL_PAIRS)]
            sill = cov.variance + cov.nugget + (noise[first[pairs]] + noise[second[pairs]]).mean() / 2
            halves = np.square(residuals[first[pairs]] - residuals[second[pairs]]) / 2
            rows.append(
                (distances[pairs].mean(), halves.mean(), len(pairs), sill - cov.at_lags(lags[some]).mean())
            )
    distance, semivariance, count, model = np.reshape(rows, (-1, 4)).T
    return Variogram(distance, semivariance, count.astype(int), model)


def _pairs(points: np.ndarray, reach: float) -> np.ndarray:
    """Pairs within reach: all of them, or those of a random subset that has about a million."""
    shuffled, size = np.random.default_rng(0).permutation(len(points)), _ALL_PAIRS
    while True:
        chosen = shuffled[:size]
        pairs = KDTree(points[chosen]).query_pairs(reach, output_type="ndarray")
        if size >= len(points) or len(pairs) > _PAIRS_PER_SCALE / 2:
            return chosen[pairs]
        size *= 2
