"""Adaptive cross approximation, and recompression of its result."""

import numpy as np

from hmle.covariance.kernel import Kernel, fill
from hmle.linalg.blas import gemm
from hmle.runtime.jit import jit

_PROBES = 6  # rows in succession that must show a small residual


@jit
def cross_approximation(
    kernel: Kernel,
    rows: np.ndarray,
    columns: np.ndarray,
    bounds: np.ndarray,
    tol: float,
    atol: float,
    limit: int,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """U and V with K(rows, columns) ≈ Uᵀ V, and whether at most `limit` crosses reached the tolerance.

    The Frobenius error aimed at is the larger of `atol` and `tol` times the norm of the block.

    Partial pivoting alone stops early if a row repeats an earlier one, or if the block's mass lies in
    separate places. So a small residual is only believed after more rows confirm it: those farthest from
    the rows seen so far, in turn weighted by `bounds`, a bound on the entries of each row.
    """
    m, n = rows.shape[1], columns.shape[1]
    U, V = np.empty((min(limit + 1, 32), m)), np.empty((min(limit + 1, 32), n))
    gaps = np.full(m, np.inf)
    i, rank, quiet, square = _largest(bounds), 0, 0, 0.0
    while quiet < _PROBES:
        if rank == len(U):
            U, V = _doubled(U), _doubled(V)
        u, v = U[rank], V[rank]
        _residual(kernel, rows, i, columns, U[:rank], V[:rank], V[rank : rank + 1])
        _visit(rows, i, gaps)
        row_square = _square(v)
        # The error of the block, were every row like this one.
        if row_square * m <= max(tol * tol * square, atol * atol):
            quiet += 1
            i = _farthest(gaps, bounds, quiet % 3 != 0)
            if gaps[i] == 0:
                break
            continue
        if rank == limit:
            return U[:rank], V[:rank], False
        j = _largest(v)
        _residual(kernel, columns, j, rows, V[:rank], U[:rank], U[rank : rank + 1])
        for k in range(m):
            u[k] /= v[j]
        # The first cross sets the scale; later ones only refine it.
        square = max(square, row_square * _square(u))
        rank, quiet = rank + 1, 0
        i = _largest_unseen(u, gaps)
    return U[:rank], V[:rank], True


@jit
def _residual(
    kernel: Kernel,
    points: np.ndarray,
    i: int,
    others: np.ndarray,
    own: np.ndarray,
    other: np.ndarray,
    out: np.ndarray,
) -> None:
    """One row of the block, less the crosses so far."""
    point, factors = np.empty((3, 1)), np.empty((1, len(own)))
    for axis in range(3):
        point[axis, 0] = points[axis, i]
    for k in range(len(own)):
        factors[0, k] = own[k, i]
    fill(kernel, point, others, out)
    gemm(-1.0, factors, False, other, False, 1.0, out)


@jit
def _visit(points: np.ndarray, i: int, gaps: np.ndarray) -> None:
    """Lower each point's squared distance from the rows seen, now that row i is one of them."""
    x, y, z = points[0, i], points[1, i], points[2, i]
    for k in range(len(gaps)):
        gaps[k] = min(gaps[k], (points[0, k] - x) ** 2 + (points[1, k] - y) ** 2 + (points[2, k] - z) ** 2)


@jit
def _farthest(gaps: np.ndarray, bounds: np.ndarray, weighted: bool) -> int:
    best, most = _largest(gaps), 0.0
    for k in range(len(gaps) if weighted else 0):
        if gaps[k] * bounds[k] > most:
            best, most = k, gaps[k] * bounds[k]
    return best


@jit
def _largest_unseen(values: np.ndarray, gaps: np.ndarray) -> int:
    best, most = 0, -1.0
    for k in range(len(values)):
        if gaps[k] > 0 and abs(values[k]) > most:
            best, most = k, abs(values[k])
    return best


@jit
def _largest(values: np.ndarray) -> int:
    best, most = 0, -1.0
    for k in range(len(values)):
        if abs(values[k]) > most:
            best, most = k, abs(values[k])
    return best


@jit(fastmath={"reassoc"})
def _square(values: np.ndarray) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k] * values[k]
    return total


@jit
def _doubled(array: np.ndarray) -> np.ndarray:
    larger = np.empty((2 * len(array), array.shape[1]))
    for i in range(len(array)):
        for j in range(array.shape[1]):
            larger[i, j] = array[i, j]
    return larger


def recompress(
    U: np.ndarray, V: np.ndarray, tol: float, atol: float, limit: int
) -> tuple[np.ndarray, np.ndarray]:
    """The truncated singular value decomposition of Uᵀ V, in the same form."""
    if len(U) == 0:
        return U, V
    left, right = (np.asarray(np.linalg.qr(factor.T, mode="r")) for factor in (U, V))
    W, values, Zt = np.linalg.svd(left @ right.T)
    tails = np.sqrt(np.cumsum(values[::-1] ** 2))
    rank = min(limit, int((tails > max(tol * tails[-1], atol)).sum()))
    # The factors of cross approximation are graded, so the triangular solves lose nothing.
    return np.linalg.solve(left, W[:, :rank] * values[:rank]).T @ U, np.linalg.solve(right, Zt[:rank].T).T @ V
