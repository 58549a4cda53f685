"""Compilation with numba, cached on disk where that is possible."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

from hmle.runtime.progress import notify

_PACKAGE = Path(__file__).parents[1]
# The only compiled code that is called from other folders.
_SHARED = ("runtime/jit.py", "linalg/blas.py", "covariance/kernel.py", "covariance/lookup.py")


@cache
def _source_digest(folder: Path) -> str:
    """A hash of every source that a compiled function in this folder may call."""
    neighbours = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    sources = [text for text in neighbours if b"@jit" in text]
    sources += [(_PACKAGE / name).read_bytes() for name in _SHARED]
    return hashlib.sha256(b"".join(sources)).hexdigest()


@cache
def _announce() -> None:
    notify("Compiling for this machine. It takes up to a minute, once; the result is cached.")


class _Cache(FunctionCache):
    """numba's own cache misses a change to a callee in another file; this one does not."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _source_digest(Path(function.__code__.co_filename).parent)
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        compiled = super().load_overload(sig, target_context)
        if compiled is None:
            _announce()
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk only costs the next process a compilation
            super().save_overload(sig, data)


def jit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile a function that releases the GIL. Use as ``@jit`` or ``@jit(fastmath=...)``."""
    if function is None:
        return lambda inner: jit(inner, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True} | options
    dispatcher: Any = numba.njit(**options)(function)  # type: ignore[call-overload]
    with suppress(RuntimeError):  # raised when no cache folder is writable
        dispatcher._cache = _Cache(function)
    return dispatcher
