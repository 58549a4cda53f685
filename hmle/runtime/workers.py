"""Waits for a Dask cluster's workers, and checks that they can run this build of hmle."""

import math
import operator
import os
import time
import weakref
from pkgutil import resolve_name
from typing import Any, NoReturn

from hmle.errors import InputError, require
from hmle.runtime.progress import notify
from hmle.runtime.sources import package_digest
from hmle.validation import as_positive

# Asked for by name through the standard library, which needs no hmle at the other end.
_BUILD, _VERSION = f"{__name__}:BUILD", "hmle:__version__"
BUILD = f"{resolve_name(_VERSION)} (source {package_digest()[:8]})"
_WAIT_SECONDS = 8
_checked: weakref.WeakKeyDictionary[Any, set[str]] = weakref.WeakKeyDictionary()


def ready_workers(client: Any) -> list[str]:
    """The client's workers, each with this build of hmle; an error if it has none and none is coming."""
    if not isinstance(client, require("distributed", "dask").Client):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r}")
    if client.status != "running":
        raise InputError(f"the Dask client is {client.status}: its scheduler cannot be reached")
    try:
        return checked_workers(client) or _wait_for_workers(client)
    except OSError as error:
        raise InputError(f"the Dask scheduler cannot be reached: {error}") from error


def checked_workers(client: Any) -> list[str]:
    """The workers there are now. One that cannot load a task would leave it waiting for ever."""
    if client not in _checked:  # the scheduler unpickles each task too
        if (build := _ask_scheduler(client, _BUILD)) != BUILD:
            _refuse("scheduler", build, _ask_scheduler(client, _VERSION))
        _checked[client] = set()
    addresses = sorted(client.nthreads())
    if new := [address for address in addresses if address not in _checked[client]]:
        for address, build in _ask_workers(client, new, _BUILD).items():
            if build == BUILD:
                _checked[client].add(address)
            elif not isinstance(build, OSError):  # else it has just left
                _refuse(f"worker {address}", build, _ask_workers(client, [address], _VERSION).get(address))
    return addresses


def _ask_workers(client: Any, addresses: list[str], name: str) -> dict[str, Any]:
    return client.run(resolve_name, name, workers=addresses, on_error="return")


def _ask_scheduler(client: Any, name: str) -> Any:
    try:
        return client.run_on_scheduler(resolve_name, name)
    except (ImportError, AttributeError) as error:
        return error


def _refuse(who: str, build: Any, version: Any) -> NoReturn:
    if not isinstance(version, str):
        found = f"cannot import hmle ({version})"
    else:
        found = f"has hmle {build}" if isinstance(build, str) else f"has another hmle, {version} ({build})"
    raise InputError(f"the Dask {who} {found}; install this one, {BUILD}, on every machine and restart Dask")


def _wait_for_workers(client: Any) -> list[str]:
    demand = client.submit(operator.pos, 0, pure=False)  # an adaptive cluster grows only for a waiting task
    start, announced = time.monotonic(), False
    try:
        while not (addresses := checked_workers(client)):
            waited = time.monotonic() - start
            if waited > _patience(client) or client.status != "running":
                raise InputError(
                    f"the Dask scheduler has no workers after {waited:.0f} s; start some, or set "
                    "HMLE_WORKER_TIMEOUT to the seconds that they may take"
                )
            if waited > 2 and not announced:
                notify("Waiting for the cluster's first worker.")
                announced = True
            time.sleep(0.1)
        return addresses
    finally:
        demand.release()


def _patience(client: Any) -> float:
    """The seconds to wait. Workers that have been asked for may stand in a queue for hours."""
    if text := os.environ.get("HMLE_WORKER_TIMEOUT"):
        try:
            return as_positive(float(text), "HMLE_WORKER_TIMEOUT")
        except ValueError as error:
            raise InputError(f"HMLE_WORKER_TIMEOUT must be a number of seconds, not {text!r}") from error
    adaptive = getattr(client.cluster, "_adaptive", None)
    growing = adaptive is not None and adaptive.periodic_callback and adaptive.maximum > 0
    return math.inf if growing or getattr(client.cluster, "plan", None) else _WAIT_SECONDS
