"""BLAS and LAPACK for compiled code, on row-major matrices.

Every matrix may be a view, provided that its rows are contiguous. Fortran sees the transpose, which is why
operands and triangles are swapped below. The routines are SciPy's, called by symbol name, because a ctypes
pointer would turn numba's cache off.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, register_jitable

from hmle.linalg.integers import require_32_bits

require_32_bits(get_cython_function_address("scipy.linalg.cython_lapack", "ilaver"))

_N, _T, _U, _L, _R = (ord(flag) for flag in "NTULR")


def _routine(name: str, library: str = "blas") -> Any:
    """A compiled call that takes a tuple and passes each item by reference."""
    symbol, real = f"hmle_{name}", types.float32 if name[0] == "s" else types.float64
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> None:
        pointers = []
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, packed[0]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                # A flag is read from the low byte of its integer.
                target = real if isinstance(kind, types.Float) else types.int32
                pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, target))
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)

    @intrinsic
    def call(_: Any, arguments: Any) -> Any:
        return types.void(arguments), generate

    return call


_dgemm, _dsyrk, _dtrsm, _dtrmm = (_routine(name) for name in ("dgemm", "dsyrk", "dtrsm", "dtrmm"))
_sgemm = _routine("sgemm")
_dpotrf, _dpstrf, _dtrtri = (_routine(name, "lapack") for name in ("dpotrf", "dpstrf", "dtrtri"))
_dgetrf = _routine("dgetrf", "lapack")


@register_jitable
def _lead(a: np.ndarray) -> int:
    return max(a.strides[0] // a.itemsize, a.shape[1], 1)


@register_jitable
def gemm(alpha: float, a: np.ndarray, ta: bool, b: np.ndarray, tb: bool, beta: float, c: np.ndarray) -> None:
    """c = alpha · a · b + beta · c, with a transposed if ta and b if tb."""
    m, n = c.shape
    k = a.shape[0] if ta else a.shape[1]
    _dgemm((_T if tb else _N, _T if ta else _N, n, m, k, alpha, b, _lead(b), a, _lead(a), beta, c, _lead(c)))


@register_jitable
def inner_products(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    """c = aᵀ · b, in single precision."""
    m, n = c.shape
    _sgemm((_N, _T, n, m, a.shape[0], 1.0, b, _lead(b), a, _lead(a), 0.0, c, _lead(c)))


@register_jitable
def syrk(alpha: float, a: np.ndarray, ta: bool, beta: float, c: np.ndarray) -> None:
    """The lower triangle of c = alpha · a · aᵀ + beta · c, or of aᵀ · a if ta."""
    k = a.shape[0] if ta else a.shape[1]
    _dsyrk((_U, _N if ta else _T, c.shape[0], k, alpha, a, _lead(a), beta, c, _lead(c)))


@register_jitable
def trsm(lower: np.ndarray, transpose: bool, b: np.ndarray, right: bool) -> None:
    """b = L⁻¹ b, or b L⁻¹ if right, with L transposed if asked."""
    side, flag = _L if right else _R, _T if transpose else _N
    _dtrsm((side, _U, flag, _N, b.shape[1], b.shape[0], 1.0, lower, _lead(lower), b, _lead(b)))


@register_jitable
def trmm(lower: np.ndarray, transpose: bool, b: np.ndarray, right: bool) -> None:
    """b = L b, or b L if right, with L transposed if asked."""
    side, flag = _L if right else _R, _T if transpose else _N
    _dtrmm((side, _U, flag, _N, b.shape[1], b.shape[0], 1.0, lower, _lead(lower), b, _lead(b)))


@register_jitable
def potrf(a: np.ndarray) -> bool:
    """Overwrite the lower triangle with its Cholesky factor; False if a pivot is not positive."""
    info = np.zeros(1, np.int32)
    _dpotrf((_U, a.shape[0], a, _lead(a), info))
    return info[0] == 0


@register_jitable
def pstrf(a: np.ndarray, smallest: float) -> tuple[int, np.ndarray]:
    """Pivoted Cholesky in the lower triangle, down to this pivot: the rank and the order of the rows."""
    n = a.shape[0]
    order, rank = np.zeros(n, np.int32), np.zeros(1, np.int32)
    _dpstrf((_U, n, a, _lead(a), order, rank, smallest, np.zeros(2 * n), np.zeros(1, np.int32)))
    for i in range(n):
        order[i] -= 1
    return int(rank[0]), order


@register_jitable
def trtri(lower: np.ndarray) -> None:
    """Overwrite a regular lower triangle with its inverse."""
    _dtrtri((_U, _N, lower.shape[0], lower, _lead(lower), np.zeros(1, np.int32)))


@register_jitable
def getrf(a: np.ndarray) -> np.ndarray:
    """Overwrite a with L and U, which has a unit diagonal: a[:, order] = LU. Returns that order."""
    rows, columns = a.shape
    swaps = np.zeros(min(rows, columns), np.int32)
    _dgetrf((columns, rows, a, _lead(a), swaps, np.zeros(1, np.int32)))
    order = np.arange(columns)
    for i in range(len(swaps)):
        other = swaps[i] - 1
        order[i], order[other] = order[other], order[i]
    return order
