"""The frame in which a covariance's nearest points are its most correlated."""

import numpy as np

from hmle.covariance import Covariance
from hmle.covariance.coregional import stationary


def neighbour_scaling(points: np.ndarray, cov: Covariance) -> np.ndarray:
    """The map into that frame. The structure that varies most between neighbours decides it."""
    cov = stationary(cov)
    d, sides = points.shape[1], np.ptp(points, axis=0)
    steps = np.diag(np.append(np.full(d - cov.timed, sides[: d - cov.timed].max()), sides[d - cov.timed :]))
    changing = [part for part in cov.components if part.time_scale != np.inf] or cov.components
    roughest = min(
        changing, key=lambda part: part.at_lags(steps / len(points) ** (1 / d)).mean() - part.variance
    )
    return roughest.scaling(d) / roughest.scaling(d)[0, 0]
