"""One dense Cholesky factor for each block, which gives its rows of W.

A part keeps them transposed, as *coefficients*: a row for each member, and a column for each own point.
"""

import numpy as np

from hmle.covariance.kernel import fill
from hmle.linalg.blas import gemm
from hmle.linalg.rows import take_rows
from hmle.linalg.small_products import subtract_product
from hmle.linalg.sparse.pattern import Patch, Runs
from hmle.linalg.strips import factor_upper, solve_upper
from hmle.runtime.jit import jit

STRIP = 32  # rows of covariances at a time, so that little more than a triangle is computed
_OUTER_SHARE = 3  # the farthest third of a set measures how much a larger one would gain


@jit
def take_points(points: np.ndarray, members: np.ndarray) -> np.ndarray:
    """A copy of ``points[:, members]``."""
    out = np.empty((len(points), len(members)))
    for k in range(len(points)):
        for j in range(len(members)):
            out[k, j] = points[k, members[j]]
    return out


@jit
def workspace(runs: Runs, columns: int) -> np.ndarray:
    """Room for `factor_members` on any of the blocks, with this many columns."""
    size = 0
    for block in range(len(runs.start)):
        size = max(size, runs.stop[block] - runs.start[block])
    return np.zeros((size + 1) * (size + columns))


@jit
def factor_members(patch: Patch, members: np.ndarray, columns: np.ndarray, space: np.ndarray) -> np.ndarray:
    """U, with UᵀU the members' covariance, and beside it their whitened columns. Empty for a bad pivot."""
    size, width = len(members), len(members) + columns.shape[1]
    for top in range(0, size, STRIP):
        bottom = min(top + STRIP, size)
        # Shifted, so that the strip starts on the diagonal and is still contiguous.
        strip = space[top * width + top : bottom * width + top].reshape(bottom - top, width)
        rows, others = (
            take_points(patch.points, members[top:bottom]),
            take_points(patch.points, members[top:]),
        )
        fill(patch.kernel, rows, others, strip)
    upper = space[: size * width].reshape(size, width)
    for i in range(size):
        upper[i, i] += patch.diagonal[members[i]]
        for j in range(columns.shape[1]):
            upper[i, size + j] = columns[members[i], j]
    return upper if factor_upper(upper) else upper[:0]


@jit
def whiten_blocks(
    patch: Patch, runs: Runs, columns: np.ndarray, pivots: np.ndarray, white: np.ndarray
) -> bool:
    """Fill in the own points' pivots and rows of W·columns, without forming W. False for a bad pivot."""
    space, row = workspace(runs, columns.shape[1]), 0
    for block in range(len(runs.start)):
        upper = factor_members(patch, runs.members[runs.start[block] : runs.stop[block]], columns, space)
        if not len(upper):
            return False
        for i in range(runs.first_own[block] - runs.start[block], len(upper)):
            pivots[row] = upper[i, i] ** 2
            for j in range(columns.shape[1]):
                white[row, j] = upper[i, len(upper) + j]
            row += 1
    return True


@jit
def _outer_gain(upper: np.ndarray, inverse: np.ndarray) -> float:
    """What the farthest of a set add to the expected log-likelihood of each own point, if that is small.

    `inverse` is that of the own points' triangle.
    """
    first_own = len(upper) - len(inverse)
    outer = upper[first_own - first_own // _OUTER_SHARE : first_own, first_own:]
    white = np.zeros(outer.shape)
    if len(outer):
        gemm(1.0, outer, False, inverse, False, 0.0, white)
    total = 0.0
    for value in white.ravel():
        total += value**2
    return total / 2 / len(inverse)


@jit
def factor_blocks(
    patch: Patch, runs: Runs, limits: np.ndarray, coefficients: np.ndarray, gains: np.ndarray
) -> bool:
    """Fill in each block's outer gain, and unless that is above its limit, its coefficients.

    They must hold zeros. False for a bad pivot.
    """
    space, nothing = workspace(runs, 0), np.empty((len(patch.diagonal), 0))
    for block in range(len(runs.start)):
        start, first_own, stop = runs.start[block], runs.first_own[block], runs.stop[block]
        upper = factor_members(patch, runs.members[start:stop], nothing, space)
        if not len(upper):
            return False
        own = stop - first_own
        inverse = np.eye(own, coefficients.shape[1])
        solve_upper(upper[-own:, -own:].copy(), inverse)
        gains[block] = _outer_gain(upper, inverse[:, :own])
        if gains[block] > limits[block]:
            continue
        for i in range(own):
            for j in range(own):
                coefficients[first_own + i, j] = inverse[i, j]
        if first_own > start:
            subtract_product(upper[:-own, -own:], inverse, coefficients[start:first_own])
            solve_upper(upper, coefficients[start:first_own])
    return True


@jit
def multiply(runs: Runs, coefficients: np.ndarray, columns: np.ndarray, white: np.ndarray) -> None:
    """Fill in the own points' rows of W·columns."""
    row = 0
    for block in range(len(runs.start)):
        start, stop = runs.start[block], runs.stop[block]
        own = stop - runs.first_own[block]
        values = take_rows(columns, runs.members[start:stop])
        gemm(1.0, coefficients[start:stop, :own], True, values, False, 0.0, white[row : row + own])
        row += own


@jit
def multiply_transposed(runs: Runs, coefficients: np.ndarray, white: np.ndarray, sums: np.ndarray) -> None:
    """Add the part's share of Wᵀ·white, from the own points' rows."""
    row = 0
    for block in range(len(runs.start)):
        start, stop = runs.start[block], runs.stop[block]
        own = stop - runs.first_own[block]
        values = np.empty((stop - start, white.shape[1]))
        gemm(1.0, coefficients[start:stop, :own], False, white[row : row + own], False, 0.0, values)
        for i in range(len(values)):
            member = runs.members[start + i]
            for j in range(white.shape[1]):
                sums[member, j] += values[i, j]
        row += own
