"""What glibc does with freed memory. With another C library, all of this does nothing."""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_TRIM, _MMAP = -1, -3  # mallopt's names for the two thresholds
_ROOMY = {_TRIM: 2**26, _MMAP: 2**25}  # the most that glibc would choose by itself
_DEFAULT_MMAP = 2**17

_lock = threading.Lock()
_users = 0


class _Statistics(ctypes.Structure):
    _fields_ = (("before", ctypes.c_size_t * 8), ("free", ctypes.c_size_t), ("top", ctypes.c_size_t))


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def trim() -> None:
    """Give freed memory back to the system. After an elimination, glibc keeps gigabytes of it."""
    if library := _glibc():
        library.malloc_trim(ctypes.c_size_t(0))


def reusable() -> int:
    """The freed bytes that still take up address space, trimmed or not."""
    if statistics := getattr(_glibc(), "mallinfo2", None):
        statistics.restype = _Statistics
        return statistics().free
    return 0


def _configured() -> dict[int, int] | None:
    """The thresholds that the environment fixes, if it does."""
    trim, mmap = os.getenv("MALLOC_TRIM_THRESHOLD_", ""), os.getenv("MALLOC_MMAP_THRESHOLD_", "")
    if not trim.isdigit():
        return None
    return {_TRIM: int(trim), _MMAP: int(mmap) if mmap.isdigit() else _DEFAULT_MMAP}


def _count_users(change: int) -> None:
    global _users
    with _lock:
        _users += change
        if (library := _glibc()) and (configured := _configured()):
            for name, value in (_ROOMY if _users else configured).items():
                library.mallopt(name, value)


@contextmanager
def reused_memory() -> Iterator[None]:
    """Raise the thresholds while any thread is inside, and put the configured ones back afterwards.

    Dask starts workers with MALLOC_TRIM_THRESHOLD_ set. glibc then asks the system anew for every block over
    128 kB, and an elimination spends much of its time on page faults.
    """
    _count_users(1)
    try:
        yield
    finally:
        _count_users(-1)
