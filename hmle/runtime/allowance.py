"""The memory that Linux and a batch system leave this process, since psutil sees the whole machine."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_SELF = Path("/proc/self")
# By file system: the files that hold a limit, and the rows of memory.stat that cannot be dropped to meet it.
_CONTROLS = {
    "cgroup2": (("memory.max", "memory.high"), ("anon", "shmem")),
    "cgroup": (("memory.limit_in_bytes",), ("total_rss", "total_shmem")),
}


def memory_left() -> float:
    """The bytes left under the tightest control group or SLURM allocation."""
    return min([math.inf, *_left_in_groups(), *_left_in_slurm()])


def address_space_left() -> float:
    """The bytes left under ``ulimit -v`` and ``ulimit -d``, which only Linux enforces."""
    if sys.platform != "linux":
        return math.inf
    process = psutil.Process()
    used = process.memory_info()
    limits = ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data))
    pairs = ((process.rlimit(kind)[0], size) for kind, size in limits)
    return min((limit - size for limit, size in pairs if limit != psutil.RLIM_INFINITY), default=math.inf)


def _left_in_groups() -> Iterator[int]:
    for kind, folder in _groups():
        limits, rows = _CONTROLS[kind]
        for name in limits:
            with suppress(OSError, ValueError):  # no such control here, or "max"
                limit = int((folder / name).read_text())
                used = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                yield limit - sum(int(used.get(row, 0)) for row in rows)


def _groups() -> Iterator[tuple[str, Path]]:
    """The folders of this process's groups and of those above them; SLURM limits the job, not the task."""
    with suppress(OSError, ValueError):
        groups = {}
        for line in _lines("cgroup"):
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
        for line in _lines("mountinfo"):
            place, _, system = line.partition(" - ")
            kind, options = system.split()[0], system.split()[-1].split(",")
            if kind not in groups or (kind == "cgroup" and "memory" not in options):
                continue
            root, mount = map(_unescape, place.split()[3:5])
            # A container may see its own group as the root of the mount.
            inside = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else PurePosixPath()
            yield from ((kind, Path(mount, part)) for part in (inside, *inside.parents))


def _lines(name: str) -> list[str]:
    return os.fsdecode((_SELF / name).read_bytes()).splitlines()


def _unescape(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _left_in_slurm() -> Iterator[int]:
    """SLURM can also enforce an allocation by polling, with no control group."""
    node, cpu, cpus = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if mebibytes := node or cpu * cpus:
        yield mebibytes * 2**20 - psutil.Process().memory_info().rss
