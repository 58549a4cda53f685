"""Keeps BLAS from starting threads of its own inside ours."""

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_SINGLE_THREADED = 1  # Accelerate's name for the mode


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


@cache
def _accelerate() -> Any:
    """Apple's BLAS, if it has the switch for each thread that came with macOS 15."""
    if sys.platform == "darwin":
        with suppress(OSError):
            library = ctypes.CDLL(_ACCELERATE)
            return library if hasattr(library, "BLASSetThreading") else None
    return None


@contextmanager
def _serial_accelerate() -> Iterator[None]:
    """threadpoolctl does not know Accelerate."""
    if (library := _accelerate()) is None:
        yield
        return
    before = library.BLASGetThreading()
    library.BLASSetThreading(_SINGLE_THREADED)
    try:
        yield
    finally:
        library.BLASSetThreading(before)


class _Keeper:
    """A thread that holds the limit until it is closed."""

    def __init__(self) -> None:
        libraries, holding, self._closed = _blas(), threading.Event(), threading.Event()

        def hold() -> None:
            try:
                with libraries.limit(limits=1):
                    holding.set()
                    self._closed.wait()
            finally:
                holding.set()

        # Not an executor's thread, as those refuse work once the main thread has ended.
        self._thread = threading.Thread(target=hold, name="hmle-blas", daemon=True)
        with suppress(RuntimeError):  # no thread is to be had, so each caller's own limit must do
            self._thread.start()
            holding.wait()

    def close(self) -> None:
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join()


class _SerialBlas:
    """Holds BLAS to one thread, for any number of callers on any threads.

    Some libraries keep their limit per thread, so each caller sets its own. OpenBLAS keeps one for the
    process, and only the thread that set it may restore it; as the first caller need not be the last to
    leave, a keeper thread does both.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._here = threading.local()
        self._users = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        if getattr(self._here, "inside", False):
            yield
            return
        with self._kept(), _blas().limit(limits=1), _serial_accelerate():
            self._here.inside = True
            try:
                yield
            finally:
                self._here.inside = False

    @contextmanager
    def _kept(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._keeper = _Keeper()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._keeper.close()


serial_blas = _SerialBlas()
