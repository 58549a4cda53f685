"""Threads for compiled code that releases the GIL.

Work is cut into the same tasks for any number of threads and BLAS runs on one thread inside each, so
results agree to the last bit.
"""

import heapq
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from numbers import Integral
from typing import Any, TypeVar

from hmle.errors import InputError
from hmle.runtime.allowance import cores
from hmle.runtime.blas_threads import serial_blas
from hmle.runtime.progress import setting

Item = TypeVar("Item")
Result = TypeVar("Result")

_requested: ContextVar[int | None] = ContextVar("hmle_threads", default=None)


@contextmanager
def num_threads(count: int | None) -> Iterator[None]:
    """Use this many threads inside the block. Results do not depend on it.

    Parameters
    ----------
    count : int or None
        None gives the default: the first of ``HMLE_NUM_THREADS``, ``NUMBA_NUM_THREADS`` and
        ``OMP_NUM_THREADS`` that is set, or else every core that the process may use, within its CPU quota.

    Returns
    -------
    context manager

    Examples
    --------
    >>> with hmle.num_threads(1):
    ...     y = hmle.simulate([[0.0], [1.0]], hmle.Matern())
    """
    if count is not None and (not isinstance(count, Integral) or count < 1):
        raise InputError(f"the number of threads must be a whole number of at least 1, not {count!r}")
    with setting(_requested, count):
        yield


def thread_count() -> int:
    """The number of threads to use here."""
    if requested := _requested.get():
        return requested
    names = ["HMLE_NUM_THREADS", "NUMBA_NUM_THREADS"]
    if not _has_started_dask_workers():
        names.append("OMP_NUM_THREADS")
    for name in names:
        text = os.environ.get(name, "")
        if text.isdigit() and int(text) > 0:
            return int(text)
    return cores()


def _has_started_dask_workers() -> bool:
    """Dask then sets OMP_NUM_THREADS=1 in this process, for them to inherit."""
    nanny = getattr(sys.modules.get("distributed"), "Nanny", None)
    return os.environ.get("OMP_NUM_THREADS") == "1" and bool(getattr(nanny, "_instances", None))


class _Queue:
    """Hands out the lowest-numbered task whose prerequisites are done."""

    def __init__(self, prerequisites: Sequence[Sequence[int]]) -> None:
        self._waiting = [len(before) for before in prerequisites]
        self._followers: list[list[int]] = [[] for _ in prerequisites]
        for task, before in enumerate(prerequisites):
            for other in before:
                self._followers[other].append(task)
        self._ready = [task for task, count in enumerate(self._waiting) if count == 0]
        self._left = len(prerequisites)
        self._changed = threading.Condition()
        self._offers: list[Callable[[], None]] = []

    def drain(self, run: Callable[[int], object]) -> None:
        try:
            while (task := self._take()) is not None:
                run(task)
                self._finish(task)
        except SystemError as error:
            # Ctrl-C while numba hands back a result comes wrapped in these.
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            raise (cause if isinstance(cause, KeyboardInterrupt) else error) from None
        finally:
            self.close()

    def drain_alone(self, run: Callable[[int], object]) -> None:
        """Drain as one of several threads, so without starting more."""
        with num_threads(1), serial_blas(), setting(_queue, self):
            self.drain(run)

    def offer(self, work: Callable[[], None]) -> None:
        """Do some work, and let threads that have no task call it too."""
        with self._changed:
            self._offers.append(work)
            self._changed.notify_all()
        try:
            work()
        finally:
            self._withdraw(work)

    def _withdraw(self, work: Callable[[], None]) -> None:
        with self._changed, suppress(ValueError):
            self._offers.remove(work)

    def close(self) -> None:
        with self._changed:
            self._left = 0
            self._changed.notify_all()

    def _take(self) -> int | None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._left <= 0 or self._ready or self._offers)
                if self._left <= 0 or self._ready:
                    return heapq.heappop(self._ready) if self._left > 0 else None
                work = self._offers[0]
            work()
            self._withdraw(work)

    def _finish(self, task: int) -> None:
        with self._changed:
            self._left -= 1
            for follower in self._followers[task]:
                self._waiting[follower] -= 1
                if self._waiting[follower] == 0:
                    heapq.heappush(self._ready, follower)
            self._changed.notify_all()


_queue: ContextVar[_Queue | None] = ContextVar("hmle_queue", default=None)


def share(run: Callable[[int], object], count: int) -> None:
    """From inside a task, call ``run(part)`` for independent parts, helped by any threads that are idle."""
    outcomes: list[Future[object]] = [Future() for _ in range(count)]
    parts = iter(range(count))

    def work() -> None:
        for part in parts:
            try:
                outcomes[part].set_result(run(part))
            except BaseException as error:
                outcomes[part].set_exception(error)

    queue = _queue.get()
    queue.offer(work) if queue else work()
    for outcome in outcomes:
        outcome.result()


def run_graph(run: Callable[[int], object], prerequisites: Sequence[Sequence[int]]) -> None:
    """Call ``run(task)`` for every task, each after its prerequisites, and lower numbers first.

    An error or Ctrl-C lets the running tasks end and starts no more.
    """
    helpers = min(thread_count(), len(prerequisites)) - 1
    queue = _Queue(prerequisites)
    with serial_blas():
        if helpers < 1:
            return queue.drain(run)
        started: list[threading.Thread] = []
        errors: list[BaseException] = []

        def assist() -> None:
            try:
                queue.drain_alone(run)
            except BaseException as error:
                errors.append(error)

        try:
            # Not an executor, which refuses work once the main thread has ended.
            with suppress(RuntimeError):  # the system gives no more threads; fewer give the same result
                for _ in range(helpers):
                    thread = threading.Thread(target=copy_context().run, args=(assist,), name="hmle")
                    thread.start()
                    started.append(thread)
            queue.drain_alone(run)
        finally:
            queue.close()
            for thread in started:
                thread.join()
        if errors:
            del errors[1:]
            raise errors.pop()  # a name for it would keep its frames, and their arrays, in a cycle


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """``[function(item) for item in items]`` on all threads."""
    slots: list[Any] = list(items)

    def run(task: int) -> None:
        slots[task] = function(slots[task])

    run_graph(run, [()] * len(slots))
    return slots


def spans(total: int, size: int) -> list[slice]:
    """Consecutive slices of at most this size that cover ``range(total)``."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]
