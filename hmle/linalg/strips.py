"""Cholesky factors of small matrices, a strip of rows at a time.

Nearly all the work is then in matrix products. Up to a few hundred rows, that is two or three times as fast
as LAPACK's routines. The factor is the upper triangle U, with A = UᵀU, so that each step runs along rows.
"""

import numpy as np

from hmle.linalg.blas import gemm
from hmle.runtime.jit import jit

_STRIP = 8  # rows that are finished without BLAS
_PANEL, _LARGE_PANEL = 16, 64  # rows that share one product with all those above
_LARGE = 512  # rows, beyond which the matrix leaves the second-level cache


@jit(fastmath={"contract"})
def _subtract(row: np.ndarray, factor: float, other: np.ndarray) -> None:
    for j in range(len(row)):
        row[j] -= factor * other[j]


@jit
def _scale(row: np.ndarray, factor: float) -> None:
    for j in range(len(row)):
        row[j] *= factor


@jit
def factor_upper(a: np.ndarray) -> bool:
    """Overwrite the upper triangle with U, and any columns B beyond it with U⁻ᵀB. False for a bad pivot."""
    n = len(a)
    panel = _PANEL if n < _LARGE else _LARGE_PANEL
    for top in range(0, n, panel):
        bottom = min(top + panel, n)
        if top:
            gemm(-1.0, a[:top, top:bottom], True, a[:top, top:], False, 1.0, a[top:bottom, top:])
        for start in range(top, bottom, _STRIP):
            stop = min(start + _STRIP, bottom)
            if start > top:
                above = a[top:start]
                gemm(-1.0, above[:, start:stop], True, above[:, start:], False, 1.0, a[start:stop, start:])
            for i in range(start, stop):
                for k in range(start, i):
                    _subtract(a[i][i:], a[k, i], a[k][i:])
                if not a[i, i] > 0:
                    return False
                _scale(a[i][i:], 1 / np.sqrt(a[i, i]))
    return True


@jit
def solve_upper(a: np.ndarray, b: np.ndarray) -> None:
    """Overwrite b with U⁻¹b, for as many leading rows of U as b has."""
    n = len(b)
    for stop in range(n, 0, -_STRIP):
        start = max(stop - _STRIP, 0)
        if stop < n:
            gemm(-1.0, a[start:stop, stop:n], False, b[stop:], False, 1.0, b[start:stop])
        for i in range(stop - 1, start - 1, -1):
            for k in range(i + 1, stop):
                _subtract(b[i], a[i, k], b[k])
            _scale(b[i], 1 / a[i, i])
