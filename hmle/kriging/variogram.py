"""The empirical variogram."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hmle.covariance import Covariance

TIME_LAGS = 5  # with 0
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


class SpaceTimeVariogram(NamedTuple):
    """A `Variogram` with an entry for each bin of distance at each of some time lags."""

    distance: np.ndarray
    semivariance: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    model: np.ndarray
    lag: np.ndarray  # the middle of the bin of time


def variogram(
    points: np.ndarray,
    residuals: np.ndarray,
    noise: np.ndarray,
    cov: Covariance,
    edges: np.ndarray,
    step: float | None,
) -> Variogram | SpaceTimeVariogram:
    """Matheron's estimator, for residuals and noise of shape (n, p). Large surveys sample the pairs.

    With a `step`, the points' last coordinate is time, and its lags are rounded to the first few multiples.
    """
    d, p, count = points.shape[1] - bool(step), residuals.shape[1], len(edges) - 1
    scales = [1.0] * d + ([edges[-1] / step / (TIME_LAGS - 0.5)] if step else [])
    first, second = _pairs(points * scales, edges[-1], np.inf if step else 2).T
    lags = points[first] - points[second]
    distances = np.linalg.norm(lags[:, :d], axis=1)
    bins = np.minimum(np.searchsorted(edges, distances, side="right") - 1, count - 1)
    if step:  # a place with itself gets a bin of its own
        bins = np.where(
            distances > edges[-1],
            -1,
            np.rint(np.abs(lags[:, -1]) / step) * (count + 1) + bins + (distances > 0),
        )
    means, rows, used = [], [], np.unique(bins[bins >= 0])
    for k in used:
        pairs = np.flatnonzero(bins == k)
        steps, some = (
            residuals[first[pairs]] - residuals[second[pairs]],
            pairs[:: -(-len(pairs) // _MODEL_PAIRS)],
        )
        known, steps = 1.0 * ~np.isnan(steps), np.nan_to_num(steps)
        counts = known.T @ known
        extra = (
            np.nansum(noise[first[pairs]] + noise[second[pairs]], axis=0)
            / 2
            / np.maximum(counts.diagonal(), 1)
        )
        model = cov(0.0) + cov.nugget + np.diag(extra) - cov.at_lags(lags[some]).mean(axis=0)
        means.append(distances[pairs].mean())
        rows.append((steps.T @ steps / 2 / np.where(counts, counts, np.nan), counts, model))
    halves, counts, model = np.reshape(rows, (-1, 3, *(p, p)[: 2 * bool(cov.n_variables)])).swapaxes(0, 1)
    found = np.array(means), halves, counts.astype(int), model
    return SpaceTimeVariogram(*found, used // (count + 1) * step) if step else Variogram(*found)


def time_step(cov: Covariance, steps: np.ndarray, max_lag: float | None) -> float:
    """The width of the bins of time: a multiple of the data's usual step, to span the fastest decay."""
    usual = float(np.median(steps)) if steps.size else 1.0
    reach = max_lag or min(steps.sum() / 3, 3 * min(term.time_scale for term in cov.components))
    return usual * max(round(reach / (TIME_LAGS - 1) / usual), 1)


def _pairs(points: np.ndarray, reach: float, norm: float) -> np.ndarray:
    """Pairs within reach: all of them, or those of a random subset that has about a million."""
    shuffled, size = np.random.default_rng(0).permutation(len(points)), _ALL_PAIRS
    while True:
        chosen = shuffled[:size]
        pairs = KDTree(points[chosen]).query_pairs(reach, norm, output_type="ndarray")
        if size >= len(points) or len(pairs) > _PAIRS_PER_SCALE / 2:
            return chosen[pairs]
        size *= 2
