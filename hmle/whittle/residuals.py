"""The test of the model on the residuals X = I/S̄."""

import math
from dataclasses import dataclass

import numpy as np

from hmle.covariance import Structure
from hmle.runtime.progress import progress
from hmle.whittle.bootstrap import Refit, simulated
from hmle.whittle.embedding import Sampler

# Simulation stops at this many statistics as large as the data's (Besag and Clifford's sequential test).
_EXCEEDANCES = 30


@dataclass(frozen=True)
class ResidualTest:
    """The s²_X test of a Whittle fit. A small p-value says that the model does not fit.

    Attributes
    ----------
    statistic : float
        s²_X, the mean of (X − 1)² over the K wave vectors; about 1 for the right model.
    p_value : float
        The chance of so large a statistic, from refitted simulations of the fitted model with the same mask,
        taper and trend. It is never below 1/(n_simulations + 1).
    published_p_value : float
        Two-sided, from the law N(1, 8/K) of Simons et al., which ignores correlation between wave vectors.
    n_simulations : int
    """

    statistic: float
    p_value: float
    published_p_value: float
    n_simulations: int


def default_simulations(cells: int) -> int:
    """As many as take a few seconds, within limits."""
    return int(np.clip(20_000_000 // cells, 120, 2000)) - 1


def calibrated_test(
    refit: Refit, cov: Structure, periodogram: np.ndarray, seed: int, limit: int
) -> ResidualTest:
    """Rank the data's statistic among those of simulated fields, each of them refitted."""
    design, sampler = refit.design, Sampler(refit.design.lattice, cov)
    statistic = float((periodogram / refit.spectrum - 1) ** 2 @ design.weights)

    def refitted(fields: np.ndarray) -> np.ndarray:
        return (refit(fields)[1] - 1) ** 2 @ design.weights

    with progress("Residual test", limit) as advance:
        done = 0
        for statistics in simulated(refitted, sampler, design.lattice.size, seed, limit):
            advance(len(statistics) - done)
            done, larger = len(statistics), np.flatnonzero(statistics >= statistic)
            if len(larger) >= _EXCEEDANCES:
                done = int(larger[_EXCEEDANCES - 1]) + 1
                p_value = _EXCEEDANCES / done
                break
        else:
            p_value = (len(larger) + 1) / (done + 1)
    published = math.erfc(abs(statistic - 1) / math.sqrt(16 / design.count))
    return ResidualTest(statistic, p_value, published, done)
