"""The memory of a factorisation, whose ranks are known only as it proceeds."""

import threading
import weakref
from collections import deque

import numpy as np

from hmle.errors import MemoryLimitError
from hmle.runtime.memory import format_size
from hmle.runtime.room import attainable, guard


class Ledger:
    """Counts the finished blocks and the sums that wait, and ends the job before it passes the limit."""

    def __init__(self, limit: float | None, points: int, leaves: int) -> None:
        self._budget, self._make_room = attainable(limit), guard(limit)
        self._points, self._leaves = points, leaves
        self._held = self._finished = 0
        self._freed: deque[int] = deque()  # a finaliser may run anywhere, so it must not take the lock
        self._lock = threading.Lock()

    def require(self, size: int) -> None:
        """Check that a work array of this many bytes fits."""
        self._add(0, size)

    def watch(self, *arrays: np.ndarray) -> None:
        """Count arrays for as long as they live."""
        for array in arrays:
            weakref.finalize(array, self._freed.append, array.nbytes)
        self._add(sum(array.nbytes for array in arrays))

    def keep(self, size: int) -> None:
        """Count a finished leaf."""
        self._add(size, finished=1)
        self._make_room()

    def _add(self, size: int, passing: int = 0, finished: int = 0) -> None:
        with self._lock:
            while self._freed:
                self._held -= self._freed.pop()
            self._held += size
            self._finished += finished
            if self._held + passing <= self._budget:
                return
        raise MemoryLimitError(
            f"the H-matrix factors of {self._points:,} points passed the memory limit of "
            f"{format_size(self._budget)} (set by memory_limit, or else by what is free) with "
            f"{self._finished / self._leaves:.0%} of their blocks done. Use a larger tol, a lower rank, or "
            "solver='hierarchical', which can keep its factors on disk."
        )
