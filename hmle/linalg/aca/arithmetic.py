"""The steps of the block elimination, in formatted arithmetic: every result is truncated to low rank."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmle.linalg.aca.entries import WeightedEntries
from hmle.linalg.aca.ledger import Ledger
from hmle.linalg.aca.products import substitute
from hmle.linalg.aca.sums import BlockSum, multiply_out, sort_products
from hmle.linalg.aca.truncation import sample_range, trim
from hmle.linalg.blas import gemm, potrf
from hmle.linalg.cholesky import NotPositiveDefinite
from hmle.runtime.jit import jit

_NO_PAIRS = np.empty((0, 2), np.int64)
_SAMPLED_SHARE = 0.5  # of the threshold, since sampling only estimates its error
_DIAGONAL_SHARE = 0.1  # errors there have one sign, and add up in the determinant
_SPARE_RANK = 8  # samples that bring a fixed rank close to the best approximation of that rank


class Inheritance(NamedTuple):
    """Part (i, j) of the sum of a block's parent. U and V are cut to it already, and the pairs are not."""

    terms: BlockSum
    i: int
    j: int


class Arithmetic:
    """Turns the entries of a matrix into the blocks of its factor, in the order that the caller picks.

    Each truncation may make a Frobenius error of `threshold`, or more where a far block reaches `rank`.

    Attributes
    ----------
    store : BlockStore
        The factor.
    cuts : array
        The estimated error of each block that the rank kept from the threshold, and 0 for the others.
    """

    def __init__(
        self,
        entries: WeightedEntries,
        threshold: float,
        rank: int | None,
        ledger: Ledger,
        advance: Callable[[int], None],
    ) -> None:
        self._entries, self._threshold, self._ledger, self._advance = entries, threshold, ledger, advance
        self._assembly, self.store = entries.assembly, entries.assembly.empty_store()
        self._table, n = self.store.table, len(entries.weights)
        self._rank, self.cuts = min(rank or n, n), np.zeros(len(self._table))
        self._deferred: dict[int, np.ndarray] = {}
        self._inherited = {0: Inheritance(BlockSum(np.empty((0, n)), np.empty((0, n)), _NO_PAIRS), 0, 0)}

    def defer(self, C: int, A: int, B: int) -> None:
        """Note that A Bᵀ is to be subtracted from C."""
        self._deferred[C] = np.array([[A, B]], np.int64)

    def hand_down(self, block: int) -> None:
        """Truncate what was subtracted from a split block, and give each part its share."""
        (U, V, pairs), (rows, columns) = self._gather(block), self._assembly.spans(block)
        threshold = self._threshold * (_DIAGONAL_SHARE if rows == columns else _SAMPLED_SHARE)
        if len(U):
            U, V, _ = sample_range(self._table, BlockSum(U, V, _NO_PAIRS), threshold, len(U))
        self._ledger.watch(U, V)
        for (i, j), part in np.ndenumerate(self._assembly.tree.children[block]):
            if part >= 0:
                own_rows, own_columns = self._assembly.spans(part)
                terms = BlockSum(U[:, _within(own_rows, rows)], V[:, _within(own_columns, columns)], pairs)
                self._inherited[int(part)] = Inheritance(terms, i, j)

    def factorise(self, block: int) -> None:
        """Finish a leaf on the diagonal."""
        matrix = self._dense(block)
        if not _cholesky(matrix):
            raise NotPositiveDefinite
        self._keep(block, matrix)

    def solve(self, block: int, diagonal: int) -> None:
        """Finish a leaf B below the finished block L of the diagonal, as B L⁻ᵀ."""
        leaf = self._far(block) if self._assembly.tree.far[block] else self._near(block)
        if len(leaf) == 1:
            vectors = leaf[0].T.copy()
            substitute(self._table, diagonal, True, False, vectors)
            leaf = (vectors.T.copy(),)
        elif len(leaf[1]):
            substitute(self._table, diagonal, True, False, leaf[1])
        self._keep(block, *leaf)

    def _far(self, block: int) -> tuple[np.ndarray, ...]:
        terms = self._gather(block, self._entries.low_rank(block))
        U, V, error = self._truncate(terms, self._rank, self._rank + _SPARE_RANK)
        if len(U) == self._rank and error > 2 * self._threshold:
            self.cuts[block] = error
        return (U, V) if U.size + V.size < U.shape[1] * V.shape[1] else (V.T @ U,)

    def _near(self, block: int) -> tuple[np.ndarray, ...]:
        """A block between neighbours is compressed only where that keeps the accuracy and saves memory."""
        matrix = self._dense(block)
        n, m = matrix.shape
        most = min(self._rank, m * n // (m + n))
        U, V, error = self._truncate(BlockSum(matrix, np.empty((0, n)), _NO_PAIRS), most, most)
        return (U, V) if len(U) < most and error <= 2 * self._threshold else (matrix,)

    def _truncate(self, terms: BlockSum, rank: int, sampled: int) -> tuple[np.ndarray, np.ndarray, float]:
        U, V, missed = sample_range(self._table, terms, _SAMPLED_SHARE * self._threshold, sampled)
        U, V, dropped = trim(U, V, self._threshold, rank)
        return U, V, (missed**2 + dropped**2) ** 0.5

    def _dense(self, block: int) -> np.ndarray:
        """The transpose of a block between two leaf clusters, after all subtractions."""
        matrix, (U, V, _) = self._entries.dense(block), self._gather(block)
        _add_low_rank(V, U, matrix)
        return matrix

    def _gather(self, block: int, *others: tuple[np.ndarray, np.ndarray]) -> BlockSum:
        """All that was subtracted from a block, with other terms. Products that have a leaf are formed."""
        (U, V, pairs), i, j = self._inherited.pop(block)
        pairs, thin, count = sort_products(self._table, pairs, i, j, self._deferred.pop(block, _NO_PAIRS))
        ready = [(U, V), *others]
        total = count + sum(len(term[0]) for term in ready)
        self._ledger.require(8 * total * (U.shape[1] + V.shape[1]))
        U, V = np.zeros((total, U.shape[1])), np.zeros((total, V.shape[1]))
        multiply_out(self._table, thin, U, V)
        for left, right in ready:
            start, count = count, count + len(left)
            U[start:count], V[start:count] = left, right
        return BlockSum(U, V, pairs)

    def _keep(self, block: int, *leaf: np.ndarray) -> None:
        self._ledger.keep(sum(array.nbytes for array in leaf))
        self.store.put(block, *leaf)
        self._advance(1)


def _within(part: slice, whole: slice) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


@jit
def _add_low_rank(U: np.ndarray, V: np.ndarray, matrix: np.ndarray) -> None:
    gemm(1.0, U, True, V, False, 1.0, matrix)


@jit
def _cholesky(matrix: np.ndarray) -> bool:
    """Of the symmetric part, as a truncated sum is symmetric only to its threshold."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = (matrix[i, j] + matrix[j, i]) / 2
    return potrf(matrix)
