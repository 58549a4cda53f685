"""Truncation of a sum to low rank, from its products with random vectors.

This is the adaptive range finder of Halko, Martinsson and Tropp (2011). Nearly all its work is in matrix
products, and it never forms the sum.
"""

import numpy as np

from hmle.linalg.aca.cross import square
from hmle.linalg.aca.sums import BlockSum, times
from hmle.linalg.blas import gemm, pstrf, syrk, trsm
from hmle.linalg.rows import take_rows
from hmle.runtime.jit import jit

_SAMPLES = 24  # in a round, or half of the rank so far if that is more
_MOST_SAMPLES = 64
_WITNESSES = 6  # samples that must be left over, with a small residual
_ROUNDING = 2e-15  # of the terms of a sum; below this, samples are noise and would never settle


@jit
def sample_range(
    table: np.ndarray, terms: BlockSum, threshold: float, limit: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """U and an orthonormal V with Uᵀ V near the sum, and an estimate of the Frobenius error.

    Sampling ends when the error is below `threshold`, or with the round that passes a rank of `limit`.
    """
    m, n = terms.U.shape[1], terms.V.shape[1]
    basis, state, size = np.empty((0, n)), np.uint64(1), 0.0
    for k in range(len(terms.V)):
        size += square(terms.U[k]) * square(terms.V[k])
    while True:
        probes = np.empty((min(max(_SAMPLES, len(basis) // 2), _MOST_SAMPLES), m))
        state = _randomise(probes.reshape(-1), state)
        samples = times(table, terms, np.bool_(True), probes)
        size = max(size, square(samples.reshape(-1)) / len(samples))
        allowed = max(threshold**2, _ROUNDING**2 * size)
        _project_out(basis, samples)
        count, missed = _orthonormalise(samples, allowed, min(m, n) - len(basis), np.bool_(True))
        # Once more, since the last of these vectors are small differences of large ones. They keep
        # their order, as `trim` needs the large directions unmixed with the small.
        _project_out(basis, samples[:count])
        kept = _orthonormalise(samples[:count], np.float64(0), count, np.bool_(False))[0]
        basis = _stacked(basis, samples[:kept])
        if len(samples) - count >= _WITNESSES or len(basis) > limit or len(basis) == min(m, n):
            break
    if len(basis) == 0:
        return np.empty((0, m)), basis, np.sqrt(missed)
    return times(table, terms, np.bool_(False), basis), basis, np.sqrt(missed)


@jit
def _randomise(values: np.ndarray, state: np.uint64) -> np.uint64:
    """Uniform numbers of variance 1, from Knuth's congruential generator: no thread shares its state."""
    for k in range(len(values)):
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        values[k] = np.int64(state) * (3**0.5 / 2.0**63)
    return state


@jit
def _project_out(basis: np.ndarray, vectors: np.ndarray) -> None:
    if len(basis) and len(vectors):
        inner = np.empty((len(vectors), len(basis)))
        gemm(1.0, vectors, False, basis, True, 0.0, inner)
        gemm(-1.0, inner, False, basis, False, 1.0, vectors)


@jit(fastmath={"reassoc", "contract"})
def _orthonormalise(vectors: np.ndarray, allowed: float, most: int, pivoting: bool) -> tuple[int, float]:
    """Gram–Schmidt, until the other vectors' mean square is `allowed`: the count, and that mean."""
    count, n = vectors.shape
    squares, mean = np.empty(count), 0.0
    for i in range(count):
        squares[i] = square(vectors[i])
    for k in range(count):
        best, mean = k, 0.0
        for i in range(k, count):
            mean += squares[i] / (count - k)
            if pivoting and squares[i] > squares[best]:
                best = i
        if k == most or mean <= allowed or not squares[best] > 0:
            return k, mean
        pivot, chosen, scale = vectors[k], vectors[best], squares[best] ** -0.5
        for j in range(n):
            pivot[j], chosen[j] = chosen[j], pivot[j]
        for j in range(n):
            pivot[j] *= scale
        squares[best] = squares[k]
        for i in range(k + 1, count):
            vector, inner, left = vectors[i], 0.0, 0.0
            for j in range(n):
                inner += vector[j] * pivot[j]
            for j in range(n):
                vector[j] -= inner * pivot[j]
                left += vector[j] * vector[j]
            squares[i] = left
    return count, mean


@jit
def _stacked(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    both = np.empty((len(upper) + len(lower), upper.shape[1]))
    for i in range(len(both)):
        source = upper[i] if i < len(upper) else lower[i - len(upper)]
        for j in range(len(source)):
            both[i, j] = source[j]
    return both


@jit
def trim(U: np.ndarray, V: np.ndarray, threshold: float, limit: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Cut the result of `sample_range` to the rank that `threshold` needs, or to `limit`; and the error.

    Some rows of U stand for the others. The rows are graded, so their Gram matrix should lose nothing by
    squaring; the error is measured all the same.
    """
    if len(U) == 0:
        return U, V, 0.0
    gram = np.empty((len(U), len(U)))
    syrk(1.0, U, False, 0.0, gram)
    rank, order = pstrf(gram, 0.01 * threshold**2 / len(U))
    dropped = 0.0
    while rank:
        last = 0.0
        for i in range(rank - 1, len(U)):
            last += gram[i, rank - 1] ** 2
        if rank <= limit and dropped + last > threshold**2:
            break
        rank, dropped = rank - 1, dropped + last
    left, right, missed = take_rows(U, order[:rank]), take_rows(V, order[:rank]), take_rows(U, order[rank:])
    if 0 < rank < len(U):
        shares = gram[rank:, :rank]
        trsm(gram[:rank, :rank], False, shares, True)
        gemm(1.0, shares, True, take_rows(V, order[rank:]), False, 1.0, right)
        gemm(-1.0, shares, False, left, False, 1.0, missed)
    error = np.sqrt(square(missed.reshape(-1)))
    if error > 2 * threshold and len(U) <= limit:
        return U, V, 0.0
    return left, right, error
