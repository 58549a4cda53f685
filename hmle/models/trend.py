"""The trend: a polynomial in the coordinates, plus covariates."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, product

import numpy as np

from hmle.errors import InputError

DEGREES = {"zero": -1, "constant": 0, "linear": 1, "quadratic": 2}
_COLLINEAR = 1e-9


class Trend:
    """Works with centred and scaled variables, so that origin and units cost no accuracy.

    Without an intercept, as behind a transform that has its own, the variables are still centred.
    """

    def __init__(
        self,
        kind: str,
        variables: np.ndarray,
        axes: list[str],
        covariates: Sequence[str],
        intercept: bool,
        globe: bool,
    ) -> None:
        d, degree = len(axes), DEGREES[kind]
        powers = range(0 if intercept else 1, degree + 1)
        self._terms = [term for k in powers for term in combinations_with_replacement(range(d), k)]
        if globe:  # x² + y² + z² is constant there
            self._terms = [term for term in self._terms if term != (2, 2)]
        self._terms += [(column,) for column in range(d, variables.shape[1])]
        labels = [*axes, *covariates]
        self.names = ["·".join(labels[k] for k in term) or "constant" for term in self._terms]
        self._centre = variables.mean(axis=0) if degree >= 0 else np.zeros(variables.shape[1])
        spread = np.abs(variables - self._centre).max(axis=0)
        varies = spread > 1e-13 * np.abs(self._centre)
        self._scale = np.where(varies, spread, np.inf)
        self._spreads = np.ones(1)

    def for_each(self, outputs: Sequence[str], spreads: np.ndarray) -> None:
        """Give each of several variables its own coefficients, in units of its spread."""
        self.names, self._spreads = (
            [f"{output}: {name}" for output in outputs for name in self.names],
            spreads,
        )

    def matrix(self, variables: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The trend matrix F. `outputs` says which of several variables each row holds."""
        standard = (variables - self._centre) / self._scale
        matrix = np.empty((len(variables), len(self._terms)))
        for column, term in zip(matrix.T, self._terms, strict=True):
            column[:] = standard[:, list(term)].prod(axis=1)
        spreads = np.diag(self._spreads)[outputs]
        return (spreads[:, :, None] * matrix[:, None]).reshape(len(matrix), len(self.names))

    def to_raw(self) -> np.ndarray:
        """The upper triangle that turns coefficients of `matrix` into those of the raw variables."""
        place = {term: k for k, term in enumerate(self._terms)}
        change = np.zeros((len(place), len(place)))
        for column, term in enumerate(self._terms):
            for kept in product((True, False), repeat=len(term)):
                raw = tuple(k for k, keep in zip(term, kept, strict=True) if keep)
                shifts = [-self._centre[k] for k, keep in zip(term, kept, strict=True) if not keep]
                if raw in place:
                    change[place[raw], column] += np.prod(shifts) / self._scale[list(term)].prod()
        return np.kron(np.diag(self._spreads), change)

    def check(self, matrix: np.ndarray) -> None:
        """Refuse a trend that the data cannot determine."""
        n, p = matrix.shape
        if n < p:
            raise InputError(f"the trend has {p} coefficients, but there are fewer values (n_samples={n})")
        independent = np.abs(np.diagonal(np.linalg.qr(matrix, mode="r"))) if p else np.empty(0)
        for name, left in zip(self.names, independent, strict=True):
            if left <= _COLLINEAR * np.sqrt(n):
                raise InputError(
                    f"the trend's terms are collinear: '{name}' is constant or a combination of the terms "
                    f"before it ({', '.join(self.names)}). Drop it, or choose a simpler trend"
                )
