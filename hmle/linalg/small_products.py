"""Products of matrices with a few rows, straight from where they lie.

BLAS first copies both matrices and takes a lock, which at these sizes costs as much as the product. Here a
patch of the result stays in registers. It is written as LLVM vectors, as the optimiser would not do that.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hmle.runtime.jit import in_place

# The largest patch that fits the registers of both AVX2 and NEON.
PATCH_ROWS, _LANES = 6, 8
_REALS = ir.VectorType(ir.DoubleType(), _LANES)
_WORDS = ir.VectorType(ir.IntType(64), _LANES)
_LANE = ir.IntType(32)


class _Matrix:
    """Emits the reads and writes of one array."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self._builder = builder
        self._data = array.data
        self._strides = cgutils.unpack_tuple(builder, array.strides)
        self.shape = cgutils.unpack_tuple(builder, array.shape)

    def _address(self, row: Any, column: Any, kind: Any) -> Any:
        builder = self._builder
        offset = builder.add(builder.mul(row, self._strides[0]), builder.mul(column, self._strides[1]))
        return builder.bitcast(
            builder.gep(builder.bitcast(self._data, cgutils.voidptr_t), [offset]), kind.as_pointer()
        )

    def load(self, row: Any, column: Any, kind: Any) -> Any:
        return self._builder.load(self._address(row, column, kind), align=8, typ=kind)

    def store(self, row: Any, column: Any, value: Any) -> None:
        self._builder.store(value, self._address(row, column, value.type), align=8)


def _in_each_lane(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, _LANES)(None), value, _LANE(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_LANE, _LANES)(0))


def _at_most(builder: Any, value: Any, limit: Any) -> Any:
    return builder.select(builder.icmp_signed("<", value, limit), value, limit)


def _products(builder: Any, a: _Matrix, b: _Matrix, rows: list[Any], left: Any) -> list[Any]:
    """A vector of a·b for each of the rows."""
    sums = [cgutils.alloca_once_value(builder, _REALS(0.0)) for _ in rows]
    with cgutils.for_range(builder, b.shape[0]) as loop:
        others = b.load(loop.index, left, _REALS)
        for row, total in zip(rows, sums, strict=True):
            factor = _in_each_lane(builder, a.load(row, loop.index, _REALS.element))
            product = builder.fmul(factor, others, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    return [builder.load(total) for total in sums]


@intrinsic
def _subtract_patch(_: Any, a: Any, b: Any, c: Any, top: Any, start: Any) -> Any:
    """At the bottom edge it repeats the last row. At the right edge it moves left, and skips what is done."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, b, c = (_Matrix(context, builder, signature.args[k], arguments[k]) for k in range(3))
        top, start = arguments[3:]
        last_row = builder.sub(c.shape[0], cgutils.intp_t(1))
        rows = [_at_most(builder, builder.add(top, cgutils.intp_t(i)), last_row) for i in range(PATCH_ROWS)]
        left = _at_most(builder, start, builder.sub(c.shape[1], cgutils.intp_t(_LANES)))
        done = _in_each_lane(builder, builder.sub(start, left))
        is_done = builder.icmp_signed("<", _WORDS(list(range(_LANES))), done)
        products = _products(builder, a, b, rows, left)
        before = [c.load(row, left, _REALS) for row in rows]
        for row, old, product in zip(rows, before, products, strict=True):
            c.store(row, left, builder.select(is_done, old, builder.fsub(old, product)))

    return types.void(a, b, c, types.intp, types.intp), generate


@in_place(fastmath={"contract", "reassoc"})
def _subtract_narrow(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    for i in range(len(c)):
        for j in range(c.shape[1]):
            total = 0.0
            for k in range(len(b)):
                total += a[i, k] * b[k, j]
            c[i, j] -= total


@in_place
def subtract_product(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    """c −= a·b. The rows of b and c must be contiguous; a may be any view."""
    if c.shape[1] < _LANES:
        return _subtract_narrow(a, b, c)
    for start in range(0, c.shape[1] if len(b) else 0, _LANES):
        for top in range(0, len(c), PATCH_ROWS):
            _subtract_patch(a, b, c, top, start)  # type: ignore[call-arg]
