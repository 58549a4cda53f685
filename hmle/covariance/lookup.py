"""Evaluation of a polynomial table, eight values at a time.

A segment is named by the exponent and top four mantissa bits of its argument, and the other bits give the
position within it. The code is written as LLVM vectors, since the optimiser would use slow gathers; LLVM
narrows them on processors with shorter registers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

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
def look_up(_: Any, table: Any, values: Any, start: Any) -> Any:
    """Replace ``values[start:start + 8]`` by the table's function of them. Both arrays are contiguous."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        table, values = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 1)
        )
        length = builder.extract_value(table.shape, 0)

        def vector_at(pointer: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(pointer, [index]), _REALS.as_pointer())

        place = vector_at(values.data, arguments[2])
        rows, offsets = _locate(builder, builder.load(place, align=8, typ=_REALS), length)
        starts = (
            builder.mul(builder.extract_element(rows, _LANE(i)), cgutils.intp_t(TERMS)) for i in range(LANES)
        )
        polynomials = [builder.load(vector_at(table.data, first), align=8, typ=_REALS) for first in starts]
        builder.store(_estrin(builder, polynomials, offsets), place, align=8)

    return types.void(table, values, types.intp), generate
