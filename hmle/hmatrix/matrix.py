"""The H-matrix of a covariance."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from hmle.covariance import EARTH_RADIUS, Covariance, check_covariance, embed
from hmle.errors import InputError
from hmle.hmatrix.assembly import Assembly
from hmle.hmatrix.storage import BlockStore, add_product
from hmle.runtime.threads import parallel_map, spans
from hmle.validation import as_positive

_DEFAULT_TOL, _TIGHTEST_TOL = 1e-8, 1e-14
_BUFFER_VALUES = 2**21  # in each batch's share of a product


class Block(NamedTuple):
    """A block's place in the reordered matrix, and its rank: None if it is dense, 0 if it is dropped."""

    rows: slice
    columns: slice
    rank: int | None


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
        if tol is None:
            tol = _DEFAULT_TOL if rank is None else _TIGHTEST_TOL
        if as_positive(tol, "tol") >= 1:
            raise InputError(f"tol is a relative error, so below 1, not {tol:g}")
        super().__init__(np.dtype(float), (len(points), len(columns)))
        assembly = Assembly(points, others, cov, max(float(tol), _TIGHTEST_TOL), rank and int(rank))
        self.row_order, self.column_order = assembly.rows.order, assembly.columns.order
        self._symmetric, self._batches = Y is None, assembly.batches()

    @property
    def nbytes(self) -> int:
        """The size of the stored blocks. A square matrix stores one triangle."""
        return sum(batch.data.nbytes + batch.table.nbytes for batch in self._batches)

    @property
    def blocks(self) -> list[Block]:
        """The blocks that tile ``K[row_order][:, column_order]``."""
        stored = [
            Block(slice(row, row + m), slice(column, column + n), None if rank < 0 else rank)
            for batch in self._batches
            for row, m, column, n, rank in batch.table.tolist()
        ]
        mirrored = (
            Block(b.columns, b.rows, b.rank) for b in stored if self._symmetric and b.rows != b.columns
        )
        return [*stored, *mirrored]

    def toarray(self) -> np.ndarray:
        """The approximation as a dense array."""
        return self._matmat(np.eye(self.shape[1]))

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
            result[target, part] = self._reordered_product(
                np.array(X[source, part], float, order="C"), transpose
            )
        return result

    def _reordered_product(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        def share(batch: BlockStore) -> np.ndarray:
            out = np.zeros((self.shape[transpose], x.shape[1]))
            add_product(batch, transpose, False, x, out)
            if self._symmetric:
                add_product(batch, not transpose, True, x, out)
            return out

        first, *others = parallel_map(share, self._batches)
        return sum(others, first)
