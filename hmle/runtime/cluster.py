"""The connection to a Dask cluster, and independent jobs on it."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from hmle.errors import InputError, require
from hmle.runtime.heap import reused_memory
from hmle.runtime.threads import Item, Result, num_threads, parallel_map, serial_blas

_CONNECT_SECONDS = 4


def connect(address: str) -> Any:
    """A Dask client for the scheduler at this address. Close it, or use it in a ``with`` block."""
    distributed = require("distributed", "dask")
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error


def worker_addresses(client: Any) -> list[str]:
    """The client's workers; an error if it has none, as its tasks would wait for ever."""
    if not isinstance(client, require("distributed", "dask").Client):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r}")
    if client.status != "running":
        raise InputError(f"the Dask client is {client.status}: its scheduler cannot be reached")
    try:
        client.wait_for_workers(1, timeout=2 * _CONNECT_SECONDS)
        return sorted(client.nthreads())
    except OSError as error:
        raise InputError(f"the Dask scheduler has no workers or cannot be reached: {error}") from error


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
    return client.gather(client.map(on_one_thread, jobs, pure=False))
