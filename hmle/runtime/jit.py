"""Compilation with numba, cached on disk where that is possible."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from hmle.runtime.code_cache import CodeCache


def jit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile a function that releases the GIL. Use as ``@jit`` or ``@jit(fastmath=...)``."""
    if function is None:
        return lambda inner: jit(inner, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True} | options
    dispatcher: Any = numba.njit(**options)(function)  # type: ignore[call-overload]
    with suppress(OSError):  # without its source, a cached function could not be told from an older one
        dispatcher._cache = CodeCache(function)
    return dispatcher


def in_place(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`jit` for a function that neither allocates nor returns an array, and calls none that does.

    It counts no references to arrays. Each count is atomic, and costs as much as a short loop.
    """
    return jit(function, _nrt=False, **options)
