"""The width of the integers that SciPy's BLAS and LAPACK take."""

import ctypes

from hmle.errors import HmleError

_UNTOUCHED = 0x7F


def require_32_bits(ilaver: int) -> None:
    """Refuse a 64-bit build, given the address of its LAPACK's routine for the version.

    Builds name their integer type in several ways, so this looks at how many bytes the routine writes.
    """
    numbers = [ctypes.create_string_buffer(bytes([_UNTOUCHED]) * 8, 8) for _ in range(3)]
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(ilaver)(*numbers)
    if numbers[0].raw[4:] != bytes([_UNTOUCHED]) * 4:
        raise HmleError(
            "this SciPy was built with 64-bit BLAS integers (ILP64), and hmle needs 32-bit ones; "
            "install SciPy from its ordinary wheel: pip install --force-reinstall --only-binary scipy scipy"
        )
