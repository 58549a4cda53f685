"""Lets a task on a Dask worker reuse the memory that it frees.

Dask starts workers with MALLOC_TRIM_THRESHOLD_ set. glibc then asks the system anew for every block over
128 kB, and an elimination spends much of its time on page faults.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM, _MMAP = -1, -3  # mallopt's names for the two thresholds
_ROOMY = {_TRIM: 2**26, _MMAP: 2**25}  # the most that glibc would choose by itself
_DEFAULT_MMAP = 2**17

_lock = threading.Lock()
_users = 0


def _configured() -> dict[int, int] | None:
    """The thresholds that the environment fixes, if it does."""
    trim, mmap = os.getenv("MALLOC_TRIM_THRESHOLD_", ""), os.getenv("MALLOC_MMAP_THRESHOLD_", "")
    if not trim.isdigit() or platform.libc_ver()[0] != "glibc":
        return None
    return {_TRIM: int(trim), _MMAP: int(mmap) if mmap.isdigit() else _DEFAULT_MMAP}


def _count_users(change: int) -> None:
    global _users
    with _lock:
        _users += change
        if configured := _configured():
            for name, value in (_ROOMY if _users else configured).items():
                ctypes.CDLL(None).mallopt(name, value)


@contextmanager
def reused_memory() -> Iterator[None]:
    """Raise the thresholds while any thread is inside, and put the configured ones back afterwards."""
    _count_users(1)
    try:
        yield
    finally:
        _count_users(-1)
