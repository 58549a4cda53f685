"""The interface of a factorised covariance matrix."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hmle.covariance import Covariance
from hmle.covariance.kernel import Kernel
from hmle.covariance.marks import every_variable, link_product, nuggets
from hmle.covariance.points import Points
from hmle.covariance.slopes import Slopes
from hmle.errors import InputError
from hmle.linalg.cholesky import NotPositiveDefinite
from hmle.runtime.progress import progress
from hmle.runtime.threads import parallel_map, serial_blas, spans
from hmle.solvers.capabilities import Capabilities
from hmle.solvers.derivatives import Derivatives, TermSplit
from hmle.solvers.tiles import Tiling, is_worth_tiling
from hmle.validation import as_finite, as_generator, as_values

_EPSILON = float(np.finfo(float).eps)
_PROBES = 7
WHOLE_SOLVE_BYTES = 80_000_000  # of covariances with the data, on each thread
_CHECK_SHARE = 1e-7  # of a typical pivot, in each covariance; far below any factor's own error
_FORM_TOLERANCE = 1e-4  # of a typical pivot
_LOCAL_FORM_SHARE = 1e-3  # of `tol`: a single point's form has no other points' errors to cancel its own


class System(NamedTuple):
    """The matrix C = K(points, points) + diag(diagonal), and how closely to factorise it."""

    points: np.ndarray
    cov: Covariance
    diagonal: np.ndarray  # nugget + noise + jitter
    tol: float
    jitter: float
    marks: np.ndarray

    @property
    def data(self) -> Points:
        return Points(self.points, self.marks)

    @property
    def kernel(self) -> Kernel:
        return self.cov.kernel(self.points.shape[1])

    @property
    def variances(self) -> np.ndarray:
        """The field's, at each point."""
        return self.kernel.variances(self.marks)

    def is_same(self, other: "System") -> bool:
        """In its tolerance too."""
        return self.tol == other.tol and self.is_same_matrix(other)

    def is_same_matrix(self, other: "System") -> bool:
        """For a system of the same points."""
        mine, theirs = (map(np.asarray, (*one.kernel, one.diagonal, one.marks)) for one in (self, other))
        return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(mine, theirs, strict=True))


class Accuracy(NamedTuple):
    """How a log-likelihood computed from a factorisation relates to the exact one."""

    correction: float  # add this to it
    error: float  # the exact value is then within this, with high probability
    weights: np.ndarray  # C⁻¹·residual after one step of iterative refinement


class Refined(NamedTuple):
    """The `Accuracy` of a residual whose trend may move to its best."""

    accuracy: Accuracy
    white_shift: np.ndarray  # of the trend


def as_columns(b: ArrayLike, n: int) -> np.ndarray:
    """A vector or matrix with n rows, as a matrix."""
    array = as_finite(b, "the right-hand side")
    if array.ndim not in (1, 2) or len(array) != n:
        raise InputError(f"the right-hand side has shape {array.shape}, but there are {n} sites")
    return array[:, None] if array.ndim == 1 else array


def rounding_error(pivots: np.ndarray, variances: np.ndarray) -> float:
    """The rough effect on a log-likelihood of rounding each covariance to double precision.

    Raises NotPositiveDefinite if a pivot is itself no more than rounding error.
    """
    shares = _EPSILON * variances / pivots
    if not shares.max() < 0.1:
        raise NotPositiveDefinite
    return 40 * float(np.sqrt(np.square(shares).sum()))


class Factorization(ABC):
    """A covariance matrix as C = G Gᵀ. Right-hand sides have shape (n,) or (n, p).

    Attributes
    ----------
    jitter : float
        The variance that had to be added to the diagonal; nearly always 0.
    tol : float
        The tolerance that was used in the end.
    rounding_error : float
        Roughly how far double precision may move a log-likelihood.
    """

    _made_by: Capabilities

    def __init__(self, system: System, pivots: np.ndarray) -> None:
        self._system = system
        self._traces: tuple[np.ndarray, np.ndarray] | None = None
        self._n = len(system.points)
        variances = system.variances
        self.rounding_error = rounding_error(pivots, variances)
        self._typical_pivot = float(np.quantile(pivots / np.maximum(variances, 1e-8 * pivots), 0.25))
        self._logdet = float(np.log(pivots).sum())
        self.jitter = system.jitter
        self.tol = system.tol

    @property
    def logdet(self) -> float:
        """ln det C."""
        return self._logdet

    @property
    def system(self) -> System:
        """The matrix that was factorised."""
        return self._system

    def corrected(self) -> "Factorization":
        """One that is exact to its tolerance in every use, which only a solver's draft is not already."""
        return self

    @property
    def made_by(self) -> Capabilities:
        """The solver that did the work, which may have stepped in for another."""
        return self._made_by

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The size of the factors."""

    def explained_variance(self, points: np.ndarray | Points) -> np.ndarray:
        """kᵀC⁻¹k for each of some Cartesian points, with k its covariances with the data."""
        if not isinstance(points, Points):
            points = every_variable(Points.plain(points), self._system.cov.n_variables)
        if not is_worth_tiling(points, self._n, self._operations_per_variance):
            return self._explained(points)
        with serial_blas():
            return Tiling(self._system, points, self._at_nodes, self._operations_per_variance).explained()

    def _at_nodes(self, points: Points) -> np.ndarray:
        """`_explained`, for the nodes of tiles."""
        return self._explained(points)

    @property
    def _operations_per_variance(self) -> float:
        """A whole solve takes about one for each number of the factors."""
        return self.nbytes / 8

    def explained_covariances(self, groups: Sequence[Points]) -> list[np.ndarray]:
        """KᵀC⁻¹K for each of some compact groups of points, with K their covariances with the data."""
        kernel, data = self._system.kernel, self._system.data.packed
        whitened = (self.whiten(group.covariances(kernel, data), overwrite=True) for group in groups)
        return [white.T @ white for white in whitened]

    def _explained(self, points: Points) -> np.ndarray:
        return self._exact_norms(points, None)

    def _exact_norms(self, points: Points, rows: np.ndarray | None) -> np.ndarray:
        """bᵀC⁻¹b by whole solves, with b a point's covariances with the data, or its row's unit vector."""
        if rows is not None:
            return self.inverse_diagonal()[rows]
        kernel, data, explained = self._system.kernel, self._system.data.packed, np.empty(len(points))

        def explain(part: slice) -> None:
            white = self.whiten(points[part].covariances(kernel, data), overwrite=True)
            explained[part] = np.einsum("ij,ij->j", white, white)

        parallel_map(explain, spans(len(points), int(np.clip(WHOLE_SOLVE_BYTES // (8 * self._n), 1, 1024))))
        return explained

    @abstractmethod
    def inverse_diagonal(self) -> np.ndarray:
        """The diagonal of C⁻¹."""

    def inverse_blocks(self, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The block of C⁻¹ for each of some groups of rows."""
        found = []
        with progress("Leaving out", len(groups)) as advance:
            for rows in groups:
                units = np.zeros((self._n, len(rows)))
                units[rows, np.arange(len(rows))] = 1
                white = self.whiten(units, overwrite=True)
                found.append(white.T @ white)
                advance()
        return found

    def selected_diagonal(self) -> np.ndarray:
        """The same for the factors as they stand, with so many digits that a large noise can be taken off."""
        return self.inverse_diagonal()

    @abstractmethod
    def _overwrite(self, columns: np.ndarray, inverse: bool, transpose: bool) -> None:
        """Replace a contiguous matrix with G, G⁻¹, Gᵀ or G⁻ᵀ times it."""

    def _inverse_sums(self, slopes: Slopes, parts: Sequence[Kernel]) -> tuple[np.ndarray, np.ndarray]:
        """The sums of `contract` with C⁻¹ as the weights, and its diagonal above each part's `row_sums`."""
        raise NotImplementedError(f"the {self.made_by.name} solver has no gradients")

    def feature_slopes(self, vectors: np.ndarray, opposed: np.ndarray | None = None) -> np.ndarray:
        """½ Σ vᵀ·∂C·v − ½ tr(C⁻¹·∂C) over the columns v, by each of the covariance's `features`.

        With v = C⁻¹·residual, this is the gradient of the log-likelihood. The factors would serve for the
        quadratic form too, but on a smooth field not closely enough. Any `opposed` columns are subtracted.
        """
        return (self.form_slopes(vectors, opposed) - self.trace_slopes()[0]) / 2

    def precisions(self) -> np.ndarray:
        """The diagonal of C⁻¹, from the pass that `feature_slopes` needs in any case."""
        return self.trace_slopes()[1][0]

    def trace_slopes(self, parts: Sequence[Kernel] = ()) -> tuple[np.ndarray, np.ndarray]:
        """tr(C⁻¹·∂C) by each feature; and the diagonal of C⁻¹, above each part's `row_sums` with it."""
        if self._traces is None or parts:
            slopes = self.slopes()
            with serial_blas():
                sums, by_point = self._inverse_sums(slopes, parts)
            self._traces = self.by_feature(slopes, sums, by_point[0].sum()), by_point
        return self._traces

    def form_slopes(self, vectors: np.ndarray, opposed: np.ndarray | None = None) -> np.ndarray:
        """Σ vᵀ·∂C·v over the columns v, less that over any `opposed` ones, by each feature."""
        from hmle.linalg.multipole.marked import quadratic_slopes

        columns = vectors if opposed is None else np.hstack([vectors, opposed])
        signs = np.where(np.arange(columns.shape[1]) < vectors.shape[1], 1.0, -1.0)
        with serial_blas():
            share = self._entry_tolerance(max(self.tol, _FORM_TOLERANCE))
            return quadratic_slopes(self._system.data, self._system.cov, columns, signs, share)

    def derivatives(self, split: TermSplit | None = None) -> Derivatives:
        """Those of a log-likelihood; with a `split`, by each term's variance at each point too."""
        return Derivatives(self, split)

    def term_traces(self) -> np.ndarray:
        """Each point's row of C⁻¹∘K, summed: a column for the K of each term, then one for the nugget's.

        Ask for these before `precisions` and `feature_slopes`, so that one pass serves all three.
        """
        split = TermSplit(self._system)
        diagonal, *sums = self.trace_slopes(split.kernels)[1][: 1 + len(split.kernels)]
        return split.columns(1.0, diagonal, sums)

    def term_forms(self, vectors: np.ndarray) -> np.ndarray:
        """v∘(K·v) summed over the columns v, for the same K as `term_traces` has."""
        from hmle.linalg.multipole.marked import product

        system = self._system
        share = self._entry_tolerance(_LOCAL_FORM_SHARE * self.tol)
        with serial_blas():
            products = [
                product(system.data, system.data, term, vectors, share) for term in system.cov.components
            ]
        own = nuggets(system.cov, system.marks)[:, None] * vectors
        products.append(own + link_product(system.cov, system.marks, vectors))
        return np.column_stack([(vectors * one).sum(axis=1) for one in products])

    def slopes(self) -> Slopes:
        """The covariance's derivatives, for compiled code."""
        with serial_blas():
            return Slopes.of(self._system.cov, self._system.points.shape[1])

    def by_feature(self, slopes: Slopes, sums: np.ndarray, by_nugget: float) -> np.ndarray:
        """From the sums of `contract`, which hold a matrix of nuggets but not a plain one."""
        found = slopes.by_feature(sums, self._system.points.shape[1])
        if not self._system.cov.n_variables:
            found.append(np.array([by_nugget]))
        return np.concatenate(found)

    def _entry_tolerance(self, share: float) -> float:
        """A share of a typical pivot, as one of the variance."""
        return max(share * self._typical_pivot, 1e-15)

    def _apply(self, b: ArrayLike, overwrite: bool, inverse: bool, transpose: bool) -> np.ndarray:
        columns = as_columns(b, self._n)
        columns = np.require(columns, requirements=["C", "W"]) if overwrite else np.array(columns, order="C")
        if columns.size:
            self._overwrite(columns, inverse, transpose)
        return columns.reshape(np.shape(b))

    def whiten(self, b: ArrayLike, transpose: bool = False, *, overwrite: bool = False) -> np.ndarray:
        """G⁻¹b, which is white noise if b has covariance C.

        Parameters
        ----------
        b : array of shape (n,) or (n, k)
        transpose : bool
            Give G⁻ᵀb instead.
        overwrite : bool
            Let it reuse b.

        Returns
        -------
        array of the shape of b

        Examples
        --------
        >>> F = hmle.factorize([[0.0]], hmle.Matern(variance=4.0))
        >>> F.whiten([2.0])
        array([1.])
        """
        return self._apply(b, overwrite, True, transpose)

    def colour(self, w: ArrayLike, transpose: bool = False, *, overwrite: bool = False) -> np.ndarray:
        """G w, which has covariance C if w is white noise.

        Parameters
        ----------
        w : array of shape (n,) or (n, k)
        transpose : bool
            Give Gᵀw instead.
        overwrite : bool
            Let it reuse w.

        Returns
        -------
        array of the shape of w

        Examples
        --------
        >>> F = hmle.factorize([[0.0]], hmle.Matern(variance=4.0))
        >>> F.colour([1.0])
        array([2.])
        """
        return self._apply(w, overwrite, False, transpose)

    def solve(self, b: ArrayLike) -> np.ndarray:
        """Solve with the matrix.

        Parameters
        ----------
        b : array of shape (n,) or (n, k)

        Returns
        -------
        array
            C⁻¹b.

        Examples
        --------
        >>> F = hmle.factorize([[0.0]], hmle.Matern(variance=4.0))
        >>> F.solve([2.0])
        array([0.5])
        """
        return self.whiten(self.whiten(b), transpose=True, overwrite=True)

    def sample(self, size: int = 1, random_state: Any = None) -> np.ndarray:
        """Zero-mean draws with covariance C.

        Parameters
        ----------
        size : int
        random_state : int or numpy.random.Generator, optional

        Returns
        -------
        array of shape (n, size)

        Examples
        --------
        >>> F = hmle.factorize([[0.0]], hmle.Matern(variance=4.0))
        >>> F.sample(3).shape
        (1, 3)
        """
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
        system = self._system
        product = self._multiply(weights) + system.diagonal[:, None] * weights
        product += link_product(system.cov, system.marks, weights)
        defect = self.whiten(product) - white
        forms, squares = (white * defect).sum(axis=0), np.square(defect).sum(axis=0)
        frobenius = np.sqrt(squares[1:].mean())
        trace = abs(forms[1:].mean()) + 3 * np.sqrt(2 / _PROBES) * frobenius
        error = 0.5 * (trace + frobenius**2 + squares[0]) + self.rounding_error
        return Accuracy(
            0.5 * float(forms[0]), float(error), self.whiten(white[:, 0] - defect[:, 0], transpose=True)
        )

    def refine(self, residual: np.ndarray, white_basis: np.ndarray) -> Refined:
        """`accuracy`, for the residual of a trend that this factor has fitted with this whitened basis."""
        return Refined(self.accuracy(residual), np.zeros(self._n))

    def _multiply(self, weights: np.ndarray) -> np.ndarray:
        """K · weights, closely enough for weights as large as those of a solve."""
        return self._krige(self._system.data, weights, _CHECK_SHARE)

    def _krige(self, points: Points, weights: np.ndarray, share: float) -> np.ndarray:
        """K(points, data) · weights, with each covariance good to this share of a typical pivot."""
        from hmle.linalg.multipole.marked import product

        return product(points, self._system.data, self._system.cov, weights, self._entry_tolerance(share))
