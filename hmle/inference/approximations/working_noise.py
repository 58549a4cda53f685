"""The noise of working values: how large a solver can bear it, and how it follows the parameters."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hmle.covariance.marks import nuggets
from hmle.inference.latent import Candidate, Evidence
from hmle.inference.observations import Observations
from hmle.solvers import Solver

# Times the variance of η. A solver that is not exact measures its errors against the noise.
_EXACT_LEAST_WEIGHT, _COMPRESSED_LEAST_WEIGHT = 1e-10, 1e-6
_LEAST_BEHIND_LINK = 0.1  # stands for that variance where it is less, as in a model with no field
_MOST_FADING = 1e-3  # of a weight, as the guide tries other parameters


def prior_variances(data: Observations, candidate: Candidate) -> np.ndarray:
    """Of η at each observation."""
    cov, marks = candidate.cov, candidate.marks
    field = cov.kernel(data.points.shape[1]).variances(marks)
    return (
        field
        + nuggets(cov, marks)
        + candidate.nugget
        + (candidate.effects.diagonal if candidate.effects else 0)
    )


def least_weights(data: Observations, candidate: Candidate, solver: Solver) -> np.ndarray:
    """The inverse of the largest noise."""
    least = _EXACT_LEAST_WEIGHT if solver.can.exact else _COMPRESSED_LEAST_WEIGHT
    floors = data.of_each(
        np.array([1e-300 if model.has_noise else _LEAST_BEHIND_LINK for model in data.models])
    )
    return least / np.maximum(prior_variances(data, candidate) + candidate.dispersion, floors)


def following_noise(
    data: Observations, candidate: Candidate, z: np.ndarray, eta: np.ndarray, noise: np.ndarray
) -> Callable[[Candidate], np.ndarray]:
    """The guide's diagonal for candidates near one, with η held.

    A working value's noise is the value's own, plus an excess that the nugget does not touch.
    """
    per_dispersion = 1 / np.maximum(np.maximum(noise, candidate.dispersion), 1e-300)

    def weights(other: Candidate) -> np.ndarray:
        return np.maximum(
            Evidence(data, replace(candidate, own_values=other.own_values), z)(eta).weight, 1e-300
        )

    own_weights = weights(candidate)

    def diagonal(other: Candidate) -> np.ndarray:
        own_noise = noise
        if other.own_values != candidate.own_values:
            own_noise = noise / np.clip(weights(other) / own_weights, _MOST_FADING, 1 / _MOST_FADING)
        moved = own_noise * (1 + per_dispersion * (other.dispersion - candidate.dispersion))
        return np.where(data.exact, other.dispersion, moved) + other.nugget

    return diagonal
