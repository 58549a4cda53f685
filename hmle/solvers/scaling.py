"""The frame in which a covariance's nearest points are its most correlated."""

import numpy as np

from hmle.covariance import Covariance, Nested

_SAMPLED_MARKS = 1000


def neighbour_scaling(points: np.ndarray, cov: Covariance, marks: np.ndarray) -> np.ndarray:
    """The map into that frame. The structure that varies most between neighbours decides it."""
    if cov.n_variables:
        cov = _by_shares(cov, marks[:: len(marks) // _SAMPLED_MARKS + 1, :-1])
    d, sides = points.shape[1], np.ptp(points, axis=0)
    steps = np.diag(np.append(np.full(d - cov.timed, sides[: d - cov.timed].max()), sides[d - cov.timed :]))
    changing = [part for part in cov.components if part.time_scale != np.inf] or cov.components
    roughest = min(
        changing, key=lambda part: part.at_lags(steps / len(points) ** (1 / d)).mean() - part.variance
    )
    return roughest.scaling(d) / roughest.scaling(d)[0, 0]


def _by_shares(cov: Covariance, marks: np.ndarray) -> Covariance:
    """The structures alone, each with its mean share of a point's variance."""
    variances = np.array([np.einsum("ia,ab,ib->i", marks, term.sills, marks) for term in cov.components])
    shares = (variances / np.maximum(variances.sum(axis=0), 1e-300)).mean(axis=1)
    terms = zip(cov.components, np.maximum(shares, 1e-30), strict=True)
    return Nested(tuple(term.structure.replace(variance=share) for term, share in terms))
