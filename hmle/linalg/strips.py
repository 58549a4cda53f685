"""Cholesky factors of small matrices, a strip of rows at a time.

Nearly all the work is then in matrix products. Up to a few hundred rows, that is several times as fast
as LAPACK's routines. The factor is the upper triangle U, with A = UᵀU, so that each step runs along rows.
"""

import numpy as np

from hmle.linalg.blas import gemm
from hmle.linalg.small_products import PATCH_ROWS, subtract_product
from hmle.runtime.jit import in_place

_BAND, _LARGE_BAND = 2 * PATCH_ROWS, 12 * PATCH_ROWS  # rows that share one product with all those above
_LARGE = 512  # rows, beyond which the matrix leaves the second-level cache, and BLAS's copies pay


@in_place(fastmath={"contract"})
def _subtract(row: np.ndarray, factor: float, other: np.ndarray) -> None:
    for j in range(len(row)):
        row[j] -= factor * other[j]


@in_place
def _scale(row: np.ndarray, factor: float) -> None:
    for j in range(len(row)):
        row[j] *= factor


@in_place
def _finish_strip(a: np.ndarray, start: int, stop: int) -> bool:
    for i in range(start, stop):
        for k in range(start, i):
            _subtract(a[i][i:], a[k, i], a[k][i:])
        if not a[i, i] > 0:
            return False
        _scale(a[i][i:], 1 / np.sqrt(a[i, i]))
    return True


@in_place
def _finish_band(a: np.ndarray, top: int, bottom: int) -> bool:
    """Rows from which those above `top` have been taken."""
    for start in range(top, bottom, PATCH_ROWS):
        stop = min(start + PATCH_ROWS, bottom)
        subtract_product(a[top:start, start:stop].T, a[top:start, start:], a[start:stop, start:])
        if not _finish_strip(a, start, stop):
            return False
    return True


@in_place
def factor_upper(a: np.ndarray) -> bool:
    """Overwrite the upper triangle with U, and any columns B beyond it with U⁻ᵀB. False for a bad pivot."""
    n = len(a)
    band = _BAND if n < _LARGE else _LARGE_BAND
    for top in range(0, n, band):
        bottom = min(top + band, n)
        if n < _LARGE:
            subtract_product(a[:top, top:bottom].T, a[:top, top:], a[top:bottom, top:])
        elif top:
            gemm(-1.0, a[:top, top:bottom], True, a[:top, top:], False, 1.0, a[top:bottom, top:])
        if not _finish_band(a, top, bottom):
            return False
    return True


@in_place
def solve_upper(a: np.ndarray, b: np.ndarray) -> None:
    """Overwrite b with U⁻¹b, for as many leading rows of U as b has."""
    n = len(b)
    for stop in range(n, 0, -PATCH_ROWS):
        start = max(stop - PATCH_ROWS, 0)
        subtract_product(a[start:stop, stop:n], b[stop:], b[start:stop])
        for i in range(stop - 1, start - 1, -1):
            for k in range(i + 1, stop):
                _subtract(b[i], a[i, k], b[k])
            _scale(b[i], 1 / a[i, i])
