"""The matrix I + UUᵀ, for a tall U."""

import numpy as np
from scipy import linalg

from hmle.linalg.cholesky import cholesky
from hmle.runtime.threads import parallel_map, spans

_ROWS = 8192  # at a time


def gram_matrix(columns: np.ndarray) -> np.ndarray:
    parts = parallel_map(lambda rows: columns[rows].T @ columns[rows], spans(len(columns), _ROWS))
    return np.sum(parts, axis=0)


class LowRank:
    """It is the covariance of U·b plus white noise, where b is white too. Raises NotPositiveDefinite.

    U is some columns times their scales, and `gram` is the `gram_matrix` of the columns alone.

    Attributes
    ----------
    lower : array
        L, with LLᵀ = I + UᵀU: the precision of b given the values.
    """

    def __init__(self, columns: np.ndarray, scales: np.ndarray, gram: np.ndarray) -> None:
        self.columns = columns
        self._scales = scales
        self.lower = np.eye(len(gram)) + gram * np.outer(scales, scales)
        cholesky(self.lower)
        self.lower = np.tril(self.lower)
        self._shifted = self.lower + np.eye(len(self.lower))

    def times(self, b: np.ndarray) -> np.ndarray:
        """U·b."""
        return self.columns @ (b.T * self._scales).T

    def _transposed_times(self, values: np.ndarray) -> np.ndarray:
        return ((values.T @ self.columns) * self._scales).T

    @property
    def logdet(self) -> float:
        return 2 * float(np.log(self.lower.diagonal()).sum())

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """T·values, where TᵀT is the inverse of the matrix: T = I − U(L + I)⁻ᵀL⁻¹Uᵀ."""
        return values - self.times(self._half_solved(values)[1])

    def _half_solved(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """L⁻¹Uᵀ·values, and (L + I)⁻ᵀ times that."""
        inner = linalg.solve_triangular(self.lower, self._transposed_times(values), lower=True)
        return inner, linalg.solve_triangular(self._shifted, inner, lower=True, trans="T")

    def whiten_and_explain(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`whiten`, `coefficients` and U times those, for columns of values, in two passes over U."""
        inner, shifted = self._half_solved(values)
        coefficients = linalg.solve_triangular(self.lower, inner, lower=True, trans="T")
        taken, explained = np.hsplit(self.times(np.hstack([shifted, coefficients])), 2)
        return values - taken, coefficients, explained

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        inner = linalg.solve_triangular(self._shifted, self._transposed_times(values), lower=True)
        return values - self.times(linalg.solve_triangular(self.lower, inner, lower=True, trans="T"))

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The mean of b given the values."""
        return linalg.cho_solve((self.lower, True), self._transposed_times(values))

    def root_of_covariance(self) -> np.ndarray:
        """R, where RRᵀ is the covariance of b given the values."""
        return linalg.solve_triangular(self.lower, np.eye(len(self.lower)), lower=True).T
