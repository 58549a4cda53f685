"""The matrix I + UUᵀ, for a tall U."""

import numpy as np
from scipy import linalg

from hmle.linalg.cholesky import cholesky
from hmle.runtime.threads import parallel_map, spans

_ROWS = 8192  # at a time


class LowRank:
    """It is the covariance of U·b plus white noise, where b is white too. Raises NotPositiveDefinite.

    Attributes
    ----------
    lower : array
        L, with LLᵀ = I + UᵀU: the precision of b given the values.
    """

    def __init__(self, columns: np.ndarray) -> None:
        self.columns = columns
        self.lower = np.eye(columns.shape[1])
        for gram in parallel_map(lambda rows: columns[rows].T @ columns[rows], spans(len(columns), _ROWS)):
            self.lower += gram
        cholesky(self.lower)
        self.lower = np.tril(self.lower)
        self._shifted = self.lower + np.eye(len(self.lower))

    @property
    def logdet(self) -> float:
        return 2 * float(np.log(self.lower.diagonal()).sum())

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """T·values, where TᵀT is the inverse of the matrix: T = I − U(L + I)⁻ᵀL⁻¹Uᵀ."""
        inner = linalg.solve_triangular(self.lower, self.columns.T @ values, lower=True)
        return values - self.columns @ linalg.solve_triangular(self._shifted, inner, lower=True, trans="T")

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        inner = linalg.solve_triangular(self._shifted, self.columns.T @ values, lower=True)
        return values - self.columns @ linalg.solve_triangular(self.lower, inner, lower=True, trans="T")

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The mean of b given the values."""
        return linalg.cho_solve((self.lower, True), self.columns.T @ values)

    def root_of_covariance(self) -> np.ndarray:
        """R, where RRᵀ is the covariance of b given the values."""
        return linalg.solve_triangular(self.lower, np.eye(len(self.lower)), lower=True).T
