"""Keeps BLAS from starting threads of its own inside ours."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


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
        with self._keeper(), _blas().limit(limits=1):
            self._here.inside = True
            try:
                yield
            finally:
                self._here.inside = False

    @contextmanager
    def _keeper(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._pool, self._limits = ThreadPoolExecutor(1), ExitStack()
                self._pool.submit(lambda: self._limits.enter_context(_blas().limit(limits=1))).result()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._pool.submit(self._limits.close)
                    self._pool.shutdown()


serial_blas = _SerialBlas()
