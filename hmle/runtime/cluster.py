"""The connection to a Dask cluster, and independent jobs on it."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from hmle.errors import InputError, require
from hmle.runtime.heap import reused_memory
from hmle.runtime.threads import Item, Result, num_threads, parallel_map, serial_blas

_CONNECT_SECONDS = 4
_CHECK_SECONDS = 2


def connect(address: str) -> Any:
    """A Dask client for the scheduler at this address. Close it, or use it in a ``with`` block."""
    distributed = require("distributed", "dask")
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error


def worker_addresses(client: Any) -> list[str]:
    """The client's workers, each with this build of hmle; an error if it has none and none is coming."""
    from hmle.runtime.workers import ready_workers  # it reads every module, which local work need not

    return ready_workers(client)


class Opaque:
    """Values that Dask must not search for tasks, as it would a tuple. Calling it gives them back."""

    def __init__(self, *values: Any) -> None:
        self._values = values

    def __call__(self) -> tuple[Any, ...]:
        return self._values


def submit_large(client: Any, function: Callable[..., Any], *arguments: Any, **placement: Any) -> Any:
    """A task with its data. Unlike scattered data, the scheduler can restore it when a worker dies."""
    # Dask's warning on a large task advises just that scattering.
    with require("dask", "dask").config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        return client.submit(function, *arguments, pure=False, **placement)


def send(client: Any, *values: Any) -> Any:
    """The future of a tuple."""
    return submit_large(client, Opaque(*values))


def gather(client: Any, futures: Sequence[Any]) -> list[Any]:
    """The futures' results. Workers that join in the meantime are checked too."""
    from hmle.runtime.workers import checked_workers

    distributed = require("distributed", "dask")
    # Inside a task, hand the worker its thread back: these futures may need it. Each error means "no need".
    with suppress(ValueError, KeyError):
        distributed.get_worker()
        distributed.secede()
    for future in futures:
        while not future.done():
            try:
                future.exception(timeout=_CHECK_SECONDS)
            except TimeoutError:
                checked_workers(client)
        if future.status == "error":
            future.result()
    return client.gather(list(futures))


def on_one_thread(function: Callable[..., Result], *arguments: Any) -> Result:
    """Run a Dask task without threads of its own: the worker's other threads have other tasks."""
    with num_threads(1), serial_blas(), reused_memory():
        return function(*arguments)


def map_jobs(function: Callable[[Item], Result], items: Iterable[Item], client: Any = None) -> list[Result]:
    """``[function(item) for item in items]`` on a Dask client's workers, or on local threads."""
    if client is None:
        return parallel_map(function, items)
    worker_addresses(client)
    # Wrapped in partials, or Dask would look for tasks inside tuples and lists.
    jobs = [partial(function, item) for item in items]
    return gather(client, client.map(on_one_thread, jobs, pure=False))
