"""Anderson's acceleration of a fixed-point iteration (Walker and Ni, 2011)."""

import numpy as np

_MEMORY = 5  # earlier steps; older ones describe another part of the map
_RIDGE = 1e-8  # of each column's size, as steps that repeat each other would get huge weights


class Mixer:
    """Finds the mix of the last points whose residuals would nearly cancel."""

    def __init__(self) -> None:
        self._points: list[np.ndarray] = []
        self._residuals: list[np.ndarray] = []

    def forget(self) -> None:
        self._points.clear()
        self._residuals.clear()

    def next_point(
        self, point: np.ndarray, residual: np.ndarray, metric: np.ndarray, share: float
    ) -> np.ndarray:
        """`metric` maps residuals to comparable units, and `share` is how much of one a plain step takes."""
        self._points = [*self._points[-_MEMORY:], point]
        self._residuals = [*self._residuals[-_MEMORY:], residual]
        if len(self._points) == 1:
            return point + share * residual
        moves, changes = np.diff(self._points, axis=0), np.diff(self._residuals, axis=0)
        measured = np.einsum("abi,kbi->kai", metric, changes).reshape(len(changes), -1)
        wanted = np.einsum("abi,bi->ai", metric, residual).ravel()
        gram = measured @ measured.T
        gram += np.diag(_RIDGE * gram.diagonal() + 1e-300)
        weights = np.linalg.solve(gram, measured @ wanted)
        return point + share * residual - np.tensordot(weights, moves + share * changes, 1)
