"""Products and triangular solves of stored blocks with vectors, which are the rows of a matrix."""

from typing import Any

import numpy as np

from hmle.linalg.aca.storage import DENSE, SPLIT, factors
from hmle.linalg.blas import gemm, trmm, trsm
from hmle.runtime.jit import jit


@jit
def _add_leaf(leaf: Any, origin: Any, transpose: bool, alpha: float, x: np.ndarray, out: np.ndarray) -> None:
    """As `add_product`, for one leaf. The vectors start at the corner of the block `origin`."""
    if leaf.rank == 0 or leaf.rank == SPLIT:
        return
    top, left = leaf.row - origin.row, leaf.column - origin.column
    rows, columns = slice(top, top + leaf.height), slice(left, left + leaf.width)
    source, target = (x[:, rows], out[:, columns]) if transpose else (x[:, columns], out[:, rows])
    U, V = factors(leaf)
    if leaf.rank == DENSE:
        gemm(alpha, source, False, U, transpose, 1.0, target)
        return
    inner = np.empty((len(x), leaf.rank))
    gemm(1.0, source, False, U if transpose else V, True, 0.0, inner)
    gemm(alpha, inner, False, V if transpose else U, False, 1.0, target)


@jit
def add_product(
    table: np.ndarray, block: int, transpose: bool, alpha: float, x: np.ndarray, out: np.ndarray
) -> None:
    """Add alpha times a block, or its transpose, times each row of x to that row of `out`."""
    for leaf in range(block, table[block].stop):
        _add_leaf(table[leaf], table[block], transpose, alpha, x, out)


@jit
def add_leaves(
    table: np.ndarray, leaves: np.ndarray, transpose: bool, x: np.ndarray, out: np.ndarray
) -> None:
    """The share of some leaves in a product with the whole matrix."""
    for leaf in leaves:
        _add_leaf(table[leaf], table[0], transpose, 1.0, x, out)


@jit
def substitute(table: np.ndarray, block: int, inverse: bool, transpose: bool, x: np.ndarray) -> None:
    """Overwrite each row of x with L, L⁻¹, Lᵀ or L⁻ᵀ times it, for a diagonal block L of a factor.

    The depth-first order of the leaves is that of forward substitution. Those on the diagonal hold their
    lower triangle as it is, and not transposed.
    """
    origin = table[block]
    for step in range(origin.stop - block):
        leaf = table[block + step if inverse != transpose else origin.stop - 1 - step]
        if leaf.row != leaf.column:
            _add_leaf(leaf, origin, transpose, -1.0 if inverse else 1.0, x, x)
        elif leaf.rank == DENSE:
            start = leaf.row - origin.row
            lower, part = factors(leaf)[0], x[:, start : start + leaf.height]
            if inverse:
                trsm(lower, not transpose, part, True)
            else:
                trmm(lower, not transpose, part, True)
