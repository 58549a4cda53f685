"""The H-matrix of a covariance."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from hmle.covariance import EARTH_RADIUS, Covariance, check_covariance, embed
from hmle.errors import InputError
from hmle.linalg.aca.compression import Compressed
from hmle.linalg.aca.products import add_leaves
from hmle.linalg.aca.storage import Block
from hmle.runtime.threads import parallel_map, spans
from hmle.solvers.density import report_trouble
from hmle.solvers.hmatrix import HMatrixFactorization, HMatrixSolver
from hmle.solvers.solver import DEFAULT_TOL
from hmle.validation import as_positive

_DEFAULT_TOL, _TIGHTEST_TOL = 1e-8, 1e-14
_BUFFER_VALUES = 2**21  # in each batch's share of a product


class HMatrix(LinearOperator):
    """A covariance matrix whose blocks between distant clusters are stored at low rank.

    Parameters
    ----------
    X : array of shape (n, d)
    cov : Structure or Nested
        With a kink, as in `Spherical`, the blocks within its range are kept whole.
    tol : float, optional
        The relative Frobenius error of each block, and so of the matrix; 1e-8 if there is no `rank` either.
        Entries too small to matter against the largest one are dropped.
    rank : int, optional
        The largest rank of a compressed block. With `tol`, whichever is reached first holds.
    Y : array of shape (m, d), optional
        Gives the (n, m) cross-covariance, which has no nugget. Without it the nugget is on the diagonal.
    metric, radius
        As for `hmle.factorize`.

    Attributes
    ----------
    row_order, column_order : arrays of int
        The order of the sites to which `blocks` refers.

    Examples
    --------
    >>> X, cov = hmle.datasets.competition_sites(500), hmle.Matern(length_scale=0.1)
    >>> np.allclose(HMatrix(X, cov) @ np.ones(500), cov.matrix(X).sum(axis=1))
    True
    """

    def __init__(
        self,
        X: ArrayLike,
        cov: Covariance,
        tol: float | None = None,
        *,
        rank: int | None = None,
        Y: ArrayLike | None = None,
        metric: str = "euclidean",
        radius: float = EARTH_RADIUS,
    ) -> None:
        points, others = embed(X, metric, radius), None if Y is None else embed(Y, metric, radius)
        columns = points if others is None else others
        check_covariance(cov)
        if points.shape[1] != columns.shape[1]:
            raise InputError(f"X has {points.shape[1]} dimensions but Y has {columns.shape[1]}")
        if len(points) == 0 or len(columns) == 0:
            raise InputError("an H-matrix needs at least one site")
        if rank is not None and (not isinstance(rank, int | np.integer) or rank < 1):
            raise InputError(f"rank must be a whole number of at least 1, not {rank!r}")
        rank_alone = tol is None and rank is not None
        if tol is None:
            tol = _DEFAULT_TOL if rank is None else _TIGHTEST_TOL
        if as_positive(tol, "tol") >= 1:
            raise InputError(f"tol is a relative error, so below 1, not {tol:g}")
        super().__init__(np.dtype(float), (len(points), len(columns)))
        self._points, self._symmetric = points.copy(), Y is None
        self._tol, self._rank = DEFAULT_TOL if rank_alone else float(tol), rank and int(rank)
        self._matrix = Compressed(points, others, cov, max(float(tol), _TIGHTEST_TOL), self._rank)
        assembly = self._matrix.assembly
        self.row_order, self.column_order = assembly.rows.order, assembly.columns.order

    @property
    def nbytes(self) -> int:
        """The size of the stored blocks. A square matrix stores one triangle."""
        return self._matrix.store.nbytes

    @property
    def blocks(self) -> list[Block]:
        """The blocks that tile ``K[row_order][:, column_order]``."""
        stored = self._matrix.store.blocks()
        mirrored = (
            Block(b.columns, b.rows, b.rank) for b in stored if self._symmetric and b.rows != b.columns
        )
        return [*stored, *mirrored]

    def toarray(self) -> np.ndarray:
        """The approximation as a dense array.

        Returns
        -------
        array of shape (n, m)
            In the order of the sites as given.

        Examples
        --------
        >>> HMatrix([[0.0]], hmle.Matern(2.0, nugget=0.5)).toarray()
        array([[2.5]])
        """
        return self._matmat(np.eye(self.shape[1]))

    def ldl(self, *, memory_limit: float | str | None = None) -> HMatrixFactorization:
        """Factorise the matrix as L D Lᵀ, with L an H-matrix on the same blocks. The matrix is left as it is.

        Sums are truncated to `rank`, and to `tol` or 1e-4 of the sites' conditional variances, whichever is
        less. A stored block that is too coarse for a likelihood, as on a smooth field, is approximated anew.

        Parameters
        ----------
        memory_limit : float or str, optional
            For the factors: bytes, or text such as "4GB".

        Returns
        -------
        Factorization
            As from `hmle.factorize`, and with the ``blocks`` of the factor.

        Raises
        ------
        NumericalError
            If a pivot is not positive at a fixed rank.

        Examples
        --------
        >>> import hmle
        >>> H = hmle.HMatrix(np.linspace(0, 1, 500), hmle.Matern(length_scale=0.1, nugget=0.1))
        >>> np.allclose(H.ldl().solve(H @ np.ones(500)), 1)
        True
        """
        if not self._symmetric:
            raise InputError("a cross-covariance has no LDLᵀ: ldl() cannot go with Y=")
        solver = HMatrixSolver(self._points, memory_limit, self._rank, self._matrix)
        factorization = solver.factorize(self._matrix.assembly.cov, tol=min(self._tol, DEFAULT_TOL))
        report_trouble(factorization.jitter, factorization.rounding_error)
        return cast(HMatrixFactorization, factorization)

    def _matmat(self, X: np.ndarray) -> np.ndarray:
        return self._product(X, transpose=False)

    def _rmatmat(self, X: np.ndarray) -> np.ndarray:
        return self._product(X, transpose=True)

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        return self._rmatmat(x.reshape(-1, 1))

    def _product(self, X: np.ndarray, transpose: bool) -> np.ndarray:
        X = np.asarray(X.toarray() if hasattr(X, "toarray") else X)
        if np.iscomplexobj(X):
            return self._product(X.real, transpose) + 1j * self._product(X.imag, transpose)
        source, target = (
            (self.row_order, self.column_order) if transpose else (self.column_order, self.row_order)
        )
        result = np.empty((len(target), X.shape[1]))
        for part in spans(X.shape[1], max(1, _BUFFER_VALUES // len(target))):
            vectors = np.array(X[source, part].T, float, order="C")
            result[target, part] = self._reordered_product(vectors, transpose).T
        return result

    def _reordered_product(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        def share(leaves: np.ndarray) -> np.ndarray:
            out = np.zeros((len(x), self.shape[transpose]))
            for flipped in (False, True) if self._symmetric else (transpose,):
                add_leaves(self._matrix.store.table, leaves, flipped, x, out)
            return out

        first, *others = parallel_map(share, self._matrix.batches)
        return sum(others, first)
