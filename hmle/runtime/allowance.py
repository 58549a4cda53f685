"""What the system and a batch scheduler allow this process, which may be far less than the machine has."""

import math
import os
import sys
from collections.abc import Iterator
from functools import cache

import joblib
import psutil

from hmle.runtime import control_groups


def cores() -> int:
    """The cores that the process may run on, or as many as its quota of processor time keeps busy."""
    return _cores(frozenset(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None)


@cache
def _cores(affinity: frozenset[int] | None) -> int:
    # joblib reads a container's quota, but not that of a group further down, as systemd makes.
    return min([joblib.cpu_count(), *control_groups.cpu_quotas()])


def memory_left() -> float:
    """The bytes left under the tightest control group or SLURM allocation."""
    return min([math.inf, *control_groups.free_memory(), *_left_in_slurm()])


def address_space_left() -> float:
    """The bytes left under ``ulimit -v`` and ``ulimit -d``, which only Linux enforces."""
    if sys.platform != "linux":
        return math.inf
    process = psutil.Process()
    used = process.memory_info()
    limits = ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data))
    pairs = ((process.rlimit(kind)[0], size) for kind, size in limits)
    return min((limit - size for limit, size in pairs if limit != psutil.RLIM_INFINITY), default=math.inf)


def _left_in_slurm() -> Iterator[int]:
    """SLURM can also enforce an allocation by polling, with no control group."""
    node, cpu, cpus = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if mebibytes := node or cpu * cpus:
        yield mebibytes * 2**20 - psutil.Process().memory_info().rss
