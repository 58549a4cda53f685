"""Progress bars and notices on standard error; off unless asked for."""

import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

_shown = ContextVar("hmle_progress", default=False)
_depth = ContextVar("hmle_progress_depth", default=0)


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Give a context variable a value for the length of a block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def show_progress(enabled: bool = True) -> Iterator[None]:
    """Show progress bars on standard error for long work inside this block.

    Parameters
    ----------
    enabled : bool

    Returns
    -------
    context manager

    Examples
    --------
    >>> with hmle.show_progress():
    ...     y = hmle.simulate([[0.0], [1.0]], hmle.Matern())
    """
    with setting(_shown, enabled):
        yield


def notify(message: str) -> None:
    """Log a message, and show it where progress is shown."""
    logging.getLogger("hmle").info(message)
    if _shown.get():
        from tqdm import tqdm

        tqdm.write(message, file=sys.stderr)


@contextmanager
def progress(label: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Yield ``advance(amount=1)``, which any thread may call. Quick work shows no bar."""
    terminal = _shown.get() and sys.stderr.isatty()
    # A log file gets the outermost bar only, and seldom.
    if not _shown.get() or _depth.get() > int(terminal):
        yield lambda amount=1: None
        return
    from tqdm import tqdm

    lock = threading.Lock()
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}" if total else "{desc}: {n} [{elapsed}]"
    interval = 0.2 if terminal else 10.0
    bar = tqdm(desc=label, total=total, leave=False, delay=1.0, mininterval=interval, bar_format=layout)

    def advance(amount: float = 1) -> None:
        with lock:
            bar.update(min(amount, total - bar.n) if total else amount)

    with bar, setting(_depth, _depth.get() + 1):
        yield advance
