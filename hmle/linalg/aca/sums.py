"""What elimination adds to a block, kept as a sum until the block's own turn comes.

These are the accumulated updates of Börm (2019): a sum is truncated once on each level of the block tree,
and not after every term.
"""

from typing import Any, NamedTuple

import numpy as np

from hmle.linalg.aca.products import add_product
from hmle.linalg.aca.storage import DENSE, SPLIT, factors
from hmle.linalg.blas import gemm
from hmle.runtime.jit import jit


class BlockSum(NamedTuple):
    """Uᵀ V − Σ A Bᵀ, over pairs (A, B) of blocks of the factor that are both split."""

    U: np.ndarray
    V: np.ndarray
    pairs: np.ndarray  # of shape (count, 2)


@jit
def sort_products(
    table: np.ndarray, inherited: np.ndarray, i: int, j: int, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The products due to part (i, j) of a block: that part of the block's pairs, and the part's own.

    Returns the pairs that stay, those that have a leaf and so a low rank, and the sum of those ranks.
    """
    waiting = [(own[k, 0], own[k, 1]) for k in range(len(own))]
    for k in range(len(inherited)):
        _push_halves(table, inherited[k, 0], inherited[k, 1], i, j, waiting)
    split, thin, total = waiting[:0], waiting[:0], 0
    while waiting:
        a, b = waiting.pop()
        if table[a].rank != SPLIT or table[b].rank != SPLIT:
            rank = _rank(table[a if _leads(table[a], table[b]) else b])
            if rank:
                thin.append((a, b))
                total += rank
        elif table[a].children[1, 0] < 0 and table[b].children[1, 0] < 0:
            _push_halves(table, a, b, 0, 0, waiting)  # the target has no parts to pass this on to
        else:
            split.append((a, b))
    return _as_array(split), _as_array(thin), total


@jit
def _push_halves(table: np.ndarray, a: int, b: int, i: int, j: int, pairs: list[tuple[int, int]]) -> None:
    for half in range(2):
        if table[a].children[i, half] >= 0:
            pairs.append((table[a].children[i, half], table[b].children[j, half]))


@jit
def _as_array(pairs: list[tuple[int, int]]) -> np.ndarray:
    array = np.empty((len(pairs), 2), np.int64)
    for k in range(len(pairs)):
        array[k, 0], array[k, 1] = pairs[k]
    return array


@jit
def _rank(leaf: Any) -> int:
    return leaf.width if leaf.rank == DENSE else leaf.rank


@jit
def _leads(a: Any, b: Any) -> bool:
    """Whether the first of two blocks is the one whose U their product keeps."""
    return b.rank == SPLIT or (a.rank != SPLIT and _rank(a) <= _rank(b))


@jit
def multiply_out(table: np.ndarray, pairs: np.ndarray, U: np.ndarray, V: np.ndarray) -> None:
    """Write −Σ A Bᵀ as Uᵀ V, over pairs that have a leaf. U and V come filled with zeros."""
    stop = 0
    for k in range(len(pairs)):
        a, b = pairs[k, 0], pairs[k, 1]
        leaf, other, kept, product = (a, b, U, V) if _leads(table[a], table[b]) else (b, a, V, U)
        left, right = factors(table[leaf])
        start, stop = stop, stop + len(left)
        _copy(-1.0, left, kept[start:stop])
        if table[leaf].rank == table[other].rank == DENSE:
            _copy(1.0, factors(table[other])[0], product[start:stop])
            continue
        if table[leaf].rank == DENSE:
            right = np.zeros((len(left), len(left)))
            for i in range(len(left)):
                right[i, i] = 1.0
        add_product(table, other, np.bool_(False), 1.0, right, product[start:stop])


@jit
def _copy(alpha: float, source: np.ndarray, target: np.ndarray) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = alpha * source[i, j]


@jit
def times(table: np.ndarray, terms: BlockSum, transpose: bool, x: np.ndarray) -> np.ndarray:
    """The sum, or its transpose, times each row of x. With an empty V, the sum is the dense block Uᵀ."""
    U, V, pairs = terms
    if len(V) < len(U):
        out = np.empty((len(x), len(U) if transpose else U.shape[1]))
        gemm(1.0, x, False, U, transpose, 0.0, out)
        return out
    near, far = (U, V) if transpose else (V, U)
    inner, out = np.empty((len(x), len(U))), np.zeros((len(x), far.shape[1]))
    gemm(1.0, x, False, near, True, 0.0, inner)
    gemm(1.0, inner, False, far, False, 1.0, out)
    for k in range(len(pairs)):
        first, second = pairs[k, int(not transpose)], pairs[k, int(transpose)]
        inner = np.zeros((len(x), table[first].width))
        add_product(table, first, np.bool_(True), 1.0, x, inner)
        add_product(table, second, np.bool_(False), -1.0, inner, out)
    return out
