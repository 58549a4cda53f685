"""Evaluation of a polynomial table, eight values at a time.

A segment is named by the exponent and top four mantissa bits of its argument, and the other bits give the
position within it. The code is written as LLVM vectors, since the optimiser would use slow gathers; LLVM
narrows them on processors with shorter registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

FIRST_OCTAVE = -128
SEGMENTS = 16
TERMS = LANES = 8
# Smaller correlations become zero, as their products would be slow subnormal numbers.
NEGLIGIBLE = 1e-40

_LOW_BITS = 48
_BIAS = 1023
_REALS = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)
_LANE = ir.IntType(32)


@register_jitable
def aligned_empty(size: int) -> np.ndarray:
    """It starts with a cache line, so that no vector of `LANES` values straddles two."""
    spare = np.empty(size + LANES)
    first = -np.int64(spare.ctypes.data // 8) % LANES
    return spare[first : first + size]


def _locate(builder: Any, arguments: Any, length: Any) -> tuple[Any, Any]:
    """Each argument's row of the table, and its offset from the middle of that segment."""
    bits = builder.bitcast(arguments, _WORDS)
    rows = builder.sub(builder.lshr(bits, _WORDS(_LOW_BITS)), _WORDS((_BIAS + FIRST_OCTAVE) * SEGMENTS - 1))
    last = builder.insert_element(_WORDS(0), builder.sub(length, length.type(1)), _LANE(0))
    last = builder.shuffle_vector(last, last, ir.VectorType(_LANE, LANES)(0))
    for comparison, limit in (("<", _WORDS(0)), (">", last)):
        rows = builder.select(builder.icmp_signed(comparison, rows, limit), limit, rows)
    mantissa = builder.or_(builder.and_(bits, _WORDS((1 << _LOW_BITS) - 1)), _WORDS(_BIAS << 52))
    return rows, builder.fsub(builder.bitcast(mantissa, _REALS), _REALS(1 + 0.5 / SEGMENTS))


def _estrin(builder: Any, vectors: list[Any], power: Any) -> Any:
    """Sum eight polynomials, one a vector, into one vector: each round halves the terms and the vectors."""

    def pick(first: Any, second: Any, lanes: Any) -> Any:
        return builder.shuffle_vector(first, second, ir.VectorType(_LANE, LANES)(list(lanes)))

    while len(vectors) > 1:
        terms = len(vectors) // 2
        merged = []
        for pair in range(terms):
            first, second = vectors[2 * pair : 2 * pair + 2]
            even, odd = (pick(first, second, range(start, 2 * LANES, 2)) for start in (0, 1))
            factor = pick(power, power, ((pair * LANES + lane) // terms for lane in range(LANES)))
            merged.append(
                builder.fadd(even, builder.fmul(odd, factor, flags=["contract"]), flags=["contract"])
            )
        vectors, power = merged, builder.fmul(power, power)
    return vectors[0]


@intrinsic
def look_up(_: Any, tables: Any, arguments: Any, values: Any, start: Any) -> Any:
    """For a tuple of tables, set each of `values` at ``start:start + 8`` from the `arguments` there.

    The tables have one length, so a segment is found once for all of them. Every array is contiguous, and
    the arguments may be one of the values.
    """

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        def arrays(k: int) -> list[Any]:
            members = zip(signature.args[k], cgutils.unpack_tuple(builder, given[k]), strict=True)
            return [context.make_array(kind)(context, builder, member) for kind, member in members]

        def vector_at(array: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [index]), _REALS.as_pointer())

        def load(array: Any, index: Any) -> Any:
            return builder.load(vector_at(array, index), align=8, typ=_REALS)

        tables, arguments = arrays(0), context.make_array(signature.args[1])(context, builder, given[1])
        rows, offsets = _locate(builder, load(arguments, given[3]), builder.extract_value(tables[0].shape, 0))
        starts = [
            builder.mul(builder.extract_element(rows, _LANE(i)), cgutils.intp_t(TERMS)) for i in range(LANES)
        ]
        for table, values in zip(tables, arrays(2), strict=True):
            found = _estrin(builder, [load(table, first) for first in starts], offsets)
            builder.store(found, vector_at(values, given[3]), align=8)

    return types.void(tables, arguments, values, types.intp), generate
