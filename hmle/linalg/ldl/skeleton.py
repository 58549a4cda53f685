"""Interpolative decomposition: a few columns of a matrix, and the rest as combinations of them.

This is a column-pivoted QR, computed from Gram matrices so that nearly all of it is matrix products. A Gram
matrix resolves six orders of magnitude, so a wider range takes several stages, each on what the stages
before it left.
"""

import numpy as np

from hmle.linalg.blas import gemm, pstrf, syrk, trsm
from hmle.runtime.jit import jit

_GRAM_RANGE = 1e-13  # the smallest trustworthy pivot, as a share of the largest


@jit
def interpolate(a: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """An order of the m columns, and T of shape (m − k, k), with ``a[:, order[k:]] ≈ a[:, order[:k]] @ T.T``.

    No column's residual has a norm above the threshold. The matrix is overwritten.
    """
    height, m = a.shape
    factor = np.zeros((m, min(height, m)))  # Rᵀ of the QR, its rows in the columns' own order
    order, taken = np.zeros(m, np.int64), np.zeros(m, np.bool_)
    gram = np.empty((m, m))
    rank, last = 0, False
    while not last and rank < factor.shape[1]:
        syrk(1.0, a, True, 0.0, gram)
        largest = 0.0
        for j in range(m):
            largest = max(largest, gram[j, j])
        if not largest > threshold**2:
            break
        last = largest * _GRAM_RANGE <= threshold**2
        smallest = threshold**2 if last else max(10 * _GRAM_RANGE * largest, 0.1 * threshold**2 / _GRAM_RANGE)
        count, pivots = pstrf(gram, smallest)
        count = min(count, factor.shape[1] - rank)
        stage = factor[:, rank : rank + count]
        for i in range(m):
            for j in range(min(i + 1, count)):
                stage[pivots[i], j] = gram[i, j]
        for i in range(count):
            order[rank + i], taken[pivots[i]] = pivots[i], True
        if not last:
            _project_out(a, gram[:count, :count], pivots, taken, stage)
        rank += count
    place = rank
    for j in range(m):
        if not taken[j]:
            order[place] = j
            place += 1
    lower, weights = np.empty((rank, rank)), np.empty((m - rank, rank))
    for i in range(m):
        row = lower[i] if i < rank else weights[i - rank]
        for j in range(rank):
            row[j] = factor[order[i], j]
    trsm(lower, False, weights, True)
    return order, weights


@jit
def _project_out(
    a: np.ndarray, lower: np.ndarray, pivots: np.ndarray, taken: np.ndarray, stage: np.ndarray
) -> None:
    """Remove the span of this stage's columns from a: twice, since their basis is only nearly orthonormal."""
    basis = np.empty((a.shape[0], len(lower)))
    for i in range(a.shape[0]):
        for j in range(len(lower)):
            basis[i, j] = a[i, pivots[j]]
    trsm(lower, True, basis, True)
    gemm(-1.0, basis, False, stage, True, 1.0, a)
    for j in range(a.shape[1]):
        if taken[j]:
            for i in range(a.shape[0]):
                a[i, j] = 0.0
    rest = np.empty((a.shape[1], len(lower)))
    gemm(1.0, a, True, basis, False, 0.0, rest)
    gemm(-1.0, basis, False, rest, True, 1.0, a)
    for i in range(rest.shape[0]):
        for j in range(rest.shape[1]):
            stage[i, j] += rest[i, j]
