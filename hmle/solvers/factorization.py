"""The interface of a factorised covariance matrix."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hmle.covariance import Covariance
from hmle.covariance.slopes import Slopes
from hmle.errors import InputError
from hmle.linalg.cholesky import NotPositiveDefinite
from hmle.runtime.threads import serial_blas
from hmle.validation import as_finite, as_generator, as_values

_EPSILON = float(np.finfo(float).eps)
_PROBES = 7
_FORM_TOLERANCE = 1e-4  # of a typical pivot


class System(NamedTuple):
    """The matrix C = K(points, points) + diag(diagonal), and how closely to factorise it."""

    points: np.ndarray
    cov: Covariance
    diagonal: np.ndarray  # nugget + noise + jitter
    tol: float
    jitter: float


class Accuracy(NamedTuple):
    """How a log-likelihood computed from a factorisation relates to the exact one."""

    correction: float  # add this to it
    error: float  # the exact value is then within this, with high probability
    weights: np.ndarray  # C⁻¹·residual after one step of iterative refinement


def as_columns(b: ArrayLike, n: int) -> np.ndarray:
    """A vector or matrix with n rows, as a matrix."""
    array = as_finite(b, "the right-hand side")
    if array.ndim not in (1, 2) or len(array) != n:
        raise InputError(f"the right-hand side has shape {array.shape}, but there are {n} sites")
    return array[:, None] if array.ndim == 1 else array


def rounding_error(pivots: np.ndarray, variance: float) -> float:
    """The rough effect on a log-likelihood of rounding each covariance to double precision.

    Raises NotPositiveDefinite if a pivot is itself no more than rounding error.
    """
    shares = _EPSILON * variance / pivots
    if not shares.max() < 0.1:
        raise NotPositiveDefinite
    return 40 * float(np.sqrt(np.square(shares).sum()))


class Factorization(ABC):
    """A covariance matrix as C = G Gᵀ. Right-hand sides have shape (n,) or (n, p).

    Attributes
    ----------
    logdet : float
        log |C|.
    jitter : float
        The variance that had to be added to the diagonal; nearly always 0.
    tol : float
        The tolerance that was used in the end.
    rounding_error : float
        Roughly how far double precision may move a log-likelihood.
    """

    def __init__(self, system: System, pivots: np.ndarray) -> None:
        self._system = system
        self._n = len(system.points)
        self.rounding_error = rounding_error(pivots, system.cov.variance)
        self._typical_pivot = float(np.quantile(pivots, 0.25))
        self.logdet = float(np.log(pivots).sum())
        self.jitter = system.jitter
        self.tol = system.tol

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The size of the factors."""

    @abstractmethod
    def explained_variance(self, points: np.ndarray) -> np.ndarray:
        """kᵀC⁻¹k for each of some Cartesian points, with k its covariances with the data."""

    @abstractmethod
    def inverse_diagonal(self) -> np.ndarray:
        """The diagonal of C⁻¹."""

    @abstractmethod
    def _overwrite(self, columns: np.ndarray, inverse: bool, transpose: bool) -> None:
        """Replace a contiguous matrix with G, G⁻¹, Gᵀ or G⁻ᵀ times it."""

    @abstractmethod
    def _inverse_sums(self, slopes: Slopes) -> tuple[np.ndarray, float]:
        """The sums of `contract` with C⁻¹ as the weights, and the trace of C⁻¹."""

    def feature_slopes(self, vectors: np.ndarray) -> np.ndarray:
        """½ Σ vᵀ·∂C·v − ½ tr(C⁻¹·∂C) over the columns v, by each of the covariance's `features`.

        With v = C⁻¹·residual, this is the gradient of the log-likelihood. The factors would serve for the
        quadratic form too, but on a smooth field not closely enough.
        """
        from hmle.linalg.multipole.forms import form_slopes

        points, cov, d = self._system.points, self._system.cov, self._system.points.shape[1]
        with serial_blas():
            slopes = Slopes.of(cov, d)
            sums, trace = self._inverse_sums(slopes)
            forms = form_slopes(points, cov, vectors, self._entry_tolerance(max(self.tol, _FORM_TOLERANCE)))
        traces = np.concatenate([*slopes.by_feature(sums, d), [trace]])
        return (np.concatenate([*forms, [np.square(vectors).sum()]]) - traces) / 2

    def _entry_tolerance(self, share: float) -> float:
        return max(share * self._typical_pivot, 1e-15 * self._system.cov.variance)

    def _apply(self, b: ArrayLike, overwrite: bool, inverse: bool, transpose: bool) -> np.ndarray:
        columns = as_columns(b, self._n)
        columns = np.require(columns, requirements=["C", "W"]) if overwrite else np.array(columns, order="C")
        if columns.size:
            self._overwrite(columns, inverse, transpose)
        return columns.reshape(np.shape(b))

    def whiten(self, b: ArrayLike, transpose: bool = False, *, overwrite: bool = False) -> np.ndarray:
        """G⁻¹b, which is white noise if b has covariance C; or G⁻ᵀb. `overwrite` lets it reuse b."""
        return self._apply(b, overwrite, True, transpose)

    def colour(self, w: ArrayLike, transpose: bool = False, *, overwrite: bool = False) -> np.ndarray:
        """G w, which has covariance C if w is white noise; or Gᵀw. `overwrite` lets it reuse w."""
        return self._apply(w, overwrite, False, transpose)

    def solve(self, b: ArrayLike) -> np.ndarray:
        """C⁻¹b."""
        return self.whiten(self.whiten(b), transpose=True, overwrite=True)

    def sample(self, size: int = 1, random_state: Any = None) -> np.ndarray:
        """Zero-mean draws with covariance C, of shape (n, size)."""
        if not isinstance(size, int | np.integer) or size < 0:
            raise InputError(f"size must be a whole number of draws, not {size!r}")
        return self.colour(as_generator(random_state).standard_normal((size, self._n)).T)

    def accuracy(self, residual: ArrayLike) -> Accuracy:
        """Check the log-likelihood of zero-mean data against an accurate product with C.

        With E = G⁻¹CG⁻ᵀ − I and w = G⁻¹·residual, the exact log-likelihood is higher by
        ½wᵀEw − ½ tr E, up to terms in E². The first term is computed, and random probes bound the rest.
        """
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (self._n, _PROBES))
        white = np.column_stack([self.whiten(as_values(residual, self._n, "residual")), probes])
        weights = self.whiten(white, transpose=True)
        product = self._krige(self._system.points, weights) + self._system.diagonal[:, None] * weights
        defect = self.whiten(product) - white
        forms, squares = (white * defect).sum(axis=0), np.square(defect).sum(axis=0)
        frobenius = np.sqrt(squares[1:].mean())
        trace = abs(forms[1:].mean()) + 3 * np.sqrt(2 / _PROBES) * frobenius
        error = 0.5 * (trace + frobenius**2 + squares[0]) + self.rounding_error
        return Accuracy(
            0.5 * float(forms[0]), float(error), self.whiten(white[:, 0] - defect[:, 0], transpose=True)
        )

    def _krige(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """K(points, data) · weights, closely enough for weights as large as those of a solve."""
        from hmle.linalg.multipole.product import kernel_product

        atol = self._entry_tolerance(1e-7)
        return kernel_product(points, self._system.points, self._system.cov, weights, atol=atol)
