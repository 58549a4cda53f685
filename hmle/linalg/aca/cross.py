"""Adaptive cross approximation, and recompression of its result."""

from typing import NamedTuple

import numpy as np

from hmle.covariance.kernel import Kernel, fill
from hmle.linalg.blas import gemm
from hmle.runtime.jit import jit

_PROBES = 6  # rows in succession that must show a small residual
_AUDITED = 128  # rows and columns of the part of a block that is then computed in full
_GOLDEN = (5**0.5 - 1) / 2


class Side(NamedTuple):
    """The rows or the columns of a block."""

    points: np.ndarray  # packed
    weights: np.ndarray  # that multiply their covariances


@jit
def cross_approximation(
    kernel: Kernel,
    rows: Side,
    columns: Side,
    places: np.ndarray,
    bounds: np.ndarray,
    tol: float,
    atol: float,
    noise: float,
    limit: int,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """U and V with K(rows, columns) ≈ Uᵀ V, and whether at most `limit` crosses reached the tolerance.

    The Frobenius error aimed at is the larger of `atol` and `tol` times the norm of the weighted block. An
    error of `noise` in each covariance is taken for rounding.

    Partial pivoting alone stops early if a row repeats an earlier one, or if the block's mass lies in
    separate places. So a small residual is only believed after more rows confirm it: those whose `places`,
    of shape (d, rows), are farthest from the rows seen so far, in turn weighted by `bounds`, a bound on the
    entries of each row. On a grid, a separable kernel can be exact on all those rows and wrong on others, so
    an audit of entries from all over the block has the last word.
    """
    m, n = len(rows.weights), len(columns.weights)
    U, V = np.empty((min(limit + 1, 32), m)), np.empty((min(limit + 1, 32), n))
    gaps, rounding = np.full(m, np.inf), noise * noise * square(columns.weights)
    i, rank, quiet, total = _largest(bounds), 0, 0, 0.0
    while quiet <= _PROBES:
        if rank == len(U):
            U, V = _doubled(U), _doubled(V)
        u, v = U[rank], V[rank]
        _residual(kernel, rows, i, columns, U[:rank], V[:rank], V[rank : rank + 1])
        _visit(places, i, gaps)
        row_square = square(v)
        # The error of the block, were every row like this one.
        if row_square <= max(tol * tol * total / m, atol * atol / m, rounding * rows.weights[i] ** 2):
            quiet += 1
            i = _farthest(gaps, bounds, quiet % 3 != 0)
            if quiet == _PROBES or (quiet < _PROBES and gaps[i] == 0):
                quiet, (i, error) = _PROBES, _audit(kernel, rows, columns, U[:rank], V[:rank])
                if error <= 4 * max(tol * tol * total, atol * atol, rounding * square(rows.weights)):
                    break
            continue
        if rank == limit:
            return U[:rank], V[:rank], False
        j = _largest(v)
        _residual(kernel, columns, j, rows, V[:rank], U[:rank], U[rank : rank + 1])
        pivot = v[j]
        for k in range(m):
            u[k] /= pivot
        # The first cross sets the scale; later ones only refine it.
        total = max(total, row_square * square(u))
        rank, quiet = rank + 1, 0
        i = _largest_unseen(u, gaps)
    return U[:rank], V[:rank], True


@jit(fastmath={"contract"})
def _residual(
    kernel: Kernel, side: Side, i: int, others: Side, own: np.ndarray, other: np.ndarray, out: np.ndarray
) -> None:
    """One row of the block, less the crosses so far."""
    point, row, weight, weights = np.empty((len(side.points), 1)), out[0], side.weights[i], others.weights
    for k in range(len(point)):
        point[k, 0] = side.points[k, i]
    fill(kernel, point, others.points, out)
    for j in range(len(row)):
        row[j] *= weight * weights[j]
    for k in range(len(own)):
        factor, cross = own[k, i], other[k]
        for j in range(len(row)):
            row[j] -= factor * cross[j]


@jit
def _audit(kernel: Kernel, rows: Side, columns: Side, U: np.ndarray, V: np.ndarray) -> tuple[int, float]:
    """The worst row of a sample of the residual, and from that sample the residual's squared norm."""
    (down, left, first), (across, right, second) = _sample(rows, U), _sample(columns, V)
    residual, squares = np.empty((len(down), len(across))), np.empty(len(down))
    fill(kernel, left.points, right.points, residual)
    for i in range(len(down)):
        row, weight, weights = residual[i], left.weights[i], right.weights
        for j in range(len(row)):
            row[j] *= weight * weights[j]
    gemm(-1.0, first, True, second, False, 1.0, residual)
    for i in range(len(down)):
        squares[i] = square(residual[i])
    share = residual.size / (U.shape[1] * V.shape[1])
    return down[_largest(squares)], square(residual.reshape(-1)) / share


@jit
def _sample(side: Side, crosses: np.ndarray) -> tuple[np.ndarray, Side, np.ndarray]:
    """Some members of a side, spread without a period: their numbers, themselves and their crosses."""
    size = len(side.weights)
    count = min(size, _AUDITED)
    chosen, values = np.empty(count, np.int64), np.empty((len(crosses), count))
    some = Side(np.empty((len(side.points), count)), np.empty(count))
    for i in range(count):
        chosen[i] = int((i + i * _GOLDEN % 1) * size / count)
        some.weights[i] = side.weights[chosen[i]]
    for source, target in ((side.points, some.points), (crosses, values)):
        for k in range(len(source)):
            for i in range(count):
                target[k, i] = source[k, chosen[i]]
    return chosen, some, values


@jit
def distances(places: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """How far each column of `places` is from a box."""
    lengths = np.zeros(places.shape[1])
    for axis in range(len(places)):
        along, least, most = places[axis], low[axis], high[axis]
        for k in range(len(lengths)):
            lengths[k] += max(least - along[k], along[k] - most, 0.0) ** 2
    for k in range(len(lengths)):
        lengths[k] = np.sqrt(lengths[k])
    return lengths


@jit
def _visit(places: np.ndarray, i: int, gaps: np.ndarray) -> None:
    """Lower each row's squared distance from the rows seen, now that row i is one of them."""
    squares = np.zeros(len(gaps))
    for axis in range(len(places)):
        along, here = places[axis], places[axis, i]
        for k in range(len(gaps)):
            squares[k] += (along[k] - here) ** 2
    for k in range(len(gaps)):
        gaps[k] = min(gaps[k], squares[k])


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
def square(values: np.ndarray) -> float:
    """The squared length of a vector."""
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
