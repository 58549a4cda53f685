"""The empirical variogram."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hmle.covariance import Covariance

_ALL_PAIRS = 2000  # points
_PAIRS_PER_SCALE = 1_000_000
_MODEL_PAIRS = 2000  # per bin


class Variogram(NamedTuple):
    """One entry for each bin of distance that holds any pairs.

    With p variables, all but the distances are p × p matrices, with the cross-variograms off the diagonal.
    Those need both variables at both sites, and are NaN where no pair has them.
    """

    distance: np.ndarray  # the mean over the pairs
    semivariance: np.ndarray  # half their mean squared difference
    count: np.ndarray  # type: ignore[assignment]  # of pairs used
    model: np.ndarray  # the fitted model's semivariance over the same pairs, with nugget and noise


def variogram(
    points: np.ndarray, residuals: np.ndarray, noise: np.ndarray, cov: Covariance, edges: np.ndarray
) -> Variogram:
    """Matheron's estimator, for residuals and noise of shape (n, p). Large surveys sample the pairs."""
    first, second = _pairs(points, edges[-1]).T
    lags, p = points[first] - points[second], residuals.shape[1]
    distances = np.linalg.norm(lags, axis=1)
    bins = np.minimum(np.searchsorted(edges, distances, side="right") - 1, len(edges) - 2)
    means, rows = [], []
    for k in range(len(edges) - 1):
        if (pairs := np.flatnonzero(bins == k)).size:
            steps, some = (
                residuals[first[pairs]] - residuals[second[pairs]],
                pairs[:: -(-len(pairs) // _MODEL_PAIRS)],
            )
            known, steps = 1.0 * ~np.isnan(steps), np.nan_to_num(steps)
            count = known.T @ known
            extra = (
                np.nansum(noise[first[pairs]] + noise[second[pairs]], axis=0)
                / 2
                / np.maximum(count.diagonal(), 1)
            )
            model = cov(0.0) + cov.nugget + np.diag(extra) - cov.at_lags(lags[some]).mean(axis=0)
            means.append(distances[pairs].mean())
            rows.append((steps.T @ steps / 2 / np.where(count, count, np.nan), count, model))
    semivariance, count, model = np.reshape(rows, (-1, 3, *(p, p)[: 2 * bool(cov.n_variables)])).swapaxes(
        0, 1
    )
    return Variogram(np.array(means), semivariance, count.astype(int), model)


def _pairs(points: np.ndarray, reach: float) -> np.ndarray:
    """Pairs within reach: all of them, or those of a random subset that has about a million."""
    shuffled, size = np.random.default_rng(0).permutation(len(points)), _ALL_PAIRS
    while True:
        chosen = shuffled[:size]
        pairs = KDTree(points[chosen]).query_pairs(reach, output_type="ndarray")
        if size >= len(points) or len(pairs) > _PAIRS_PER_SCALE / 2:
            return chosen[pairs]
        size *= 2
