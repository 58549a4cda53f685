"""Makes room for a job by moving to disk what earlier jobs keep in memory."""

import math
import threading
import time
import weakref
from collections.abc import Callable
from typing import Protocol

from hmle.runtime import heap
from hmle.runtime.memory import headroom, memory_budget, require_within

_SMALL = 1e7  # bytes for which measuring the process is not worth the time
_PAUSE = 0.1  # seconds between two looks at a running job
_MARGIN = 0.1e9  # bytes that it may add meanwhile


class Spillable(Protocol):
    """Data that can do without memory."""

    resident_bytes: int

    def spill(self, size: float) -> int:
        """Move about this many bytes to disk, and return how many went."""


_holders: weakref.WeakKeyDictionary[Spillable, None] = weakref.WeakKeyDictionary()  # oldest first
_lock = threading.Lock()


def register(holder: Spillable) -> None:
    """Let later jobs take this holder's memory."""
    with _lock:
        _holders[holder] = None


def _living() -> list[Spillable]:
    with _lock:
        return list(_holders)


def make_room(need: float, limit: float | str | None) -> None:
    """Free memory until the process may grow by `need` bytes, as far as that is possible."""
    if need < _SMALL or headroom(limit) >= need:
        return
    heap.trim()
    for holder in _living():
        if (lack := need - headroom(limit)) > 0 and holder.spill(lack):
            heap.trim()


def attainable(limit: float | str | None) -> float:
    """`memory_budget`, with what spilling would add to the free memory."""
    return memory_budget(limit) + (sum(holder.resident_bytes for holder in _living()) if limit is None else 0)


def require_room(need: float, limit: float | str | None, job: str, advice: str = "") -> None:
    """Refuse a job that alone exceeds the limit."""
    if need > attainable(limit):  # what the last job freed may still count as taken
        heap.trim()
        require_within(need, attainable(limit), job, advice)


def reserve(need: float, limit: float | str | None, job: str, advice: str = "") -> None:
    """Make room for a job, or refuse it."""
    require_room(need, limit, job, advice)
    make_room(need, limit)


def guard(limit: float | str | None) -> Callable[[], None]:
    """A check for any thread to call often, which makes room if a job outgrows its estimate."""
    due = time.monotonic() + _PAUSE

    def check() -> None:
        nonlocal due
        if (start := time.monotonic()) > due:
            due = math.inf
            make_room(_MARGIN, limit)
            due = start + max(_PAUSE, 20 * (time.monotonic() - start))

    return check
