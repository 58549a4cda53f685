"""Functions of I + E for a symmetric E, from a few products with it (Golub and Meurant, 2010).

E is small and has no diagonal to speak of. So the tridiagonal matrix of k products gets one more row, with 1
on its diagonal, which gains an order for nothing.
"""

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]

_LEAST_EIGENVALUE = 1e-12  # I + E is positive; only the guessed row can make its image otherwise


class Lanczos:
    """The recurrence for each column of a start. The caller passes E·`vectors` to `advance`."""

    def __init__(self, start: np.ndarray) -> None:
        self._norms = _norms(start)
        self.basis = [_divided(start, self._norms)]
        self._diagonal: list[np.ndarray] = []
        self._beside: list[np.ndarray] = []

    @property
    def vectors(self) -> np.ndarray:
        return self.basis[-1]

    @property
    def steps(self) -> int:
        return len(self._diagonal)

    def advance(self, product: np.ndarray) -> None:
        """Take in E·vectors."""
        along = np.einsum("ij,ij->j", self.vectors, product)
        rest = product - along * self.vectors
        if self._beside:
            rest -= self._beside[-1] * self.basis[-2]
        self._diagonal.append(1 + along)
        self._beside.append(_norms(rest))
        self.basis.append(_divided(rest, self._beside[-1]))

    def forget(self) -> None:
        """Free the vectors that only `times` needs."""
        del self.basis[:-2]

    def coordinates(self, function: Function) -> np.ndarray:
        """Those of function(I + E)·start in the basis, with a row for each step and one more."""
        k, count = np.arange(self.steps), len(self._norms)
        matrices = np.tile(np.eye(self.steps + 1), (count, 1, 1))
        matrices[:, k, k] = np.reshape(self._diagonal, (-1, count)).T
        matrices[:, k + 1, k] = np.reshape(self._beside, (-1, count)).T
        if self.steps > 1:  # by now the vectors have left the part of E that has no diagonal
            matrices[:, -1, -1] = np.maximum(1, matrices[:, -2, -2])
        values, axes = np.linalg.eigh(matrices)
        weights = function(np.maximum(values, _LEAST_EIGENVALUE)) * axes[:, 0]
        return self._norms * np.einsum("cij,cj->ic", axes, weights)

    def times(self, function: Function) -> np.ndarray:
        """function(I + E)·start."""
        return combined(self.basis, self.coordinates(function))

    def forms(self, function: Function) -> np.ndarray:
        """startᵀ·function(I + E)·start for each column."""
        return self._norms * self.coordinates(function)[0]

    def residuals(self) -> np.ndarray:
        """About what a solve would leave of each column, as a share of it."""
        if not self.steps:
            return np.full(len(self._norms), np.inf)
        last = _divided(np.abs(self.coordinates(np.reciprocal)[-1]), self._norms)
        # A start may happen to suit W, so the first product says nothing of the next.
        return last * (2 * self._beside[-1] if self.steps > 1 else 1)


def combined(basis: list[np.ndarray], coordinates: np.ndarray) -> np.ndarray:
    """The columns that have these coordinates, each in its own basis."""
    total = np.zeros(basis[0].shape)
    for vectors, factors in zip(basis, coordinates, strict=True):
        total += vectors * factors
    return total


def _norms(columns: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))


def _divided(columns: np.ndarray, norms: np.ndarray) -> np.ndarray:
    return columns / np.where(norms > 0, norms, 1)
