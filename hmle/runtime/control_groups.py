"""The limits that Linux control groups of either version put on this process."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_SELF = Path("/proc/self")
# By version: the files that hold a limit, and the rows of memory.stat that cannot be dropped to meet it.
_MEMORY = {
    2: (("memory.max", "memory.high"), ("anon", "shmem")),
    1: (("memory.limit_in_bytes",), ("total_rss", "total_shmem")),
}
_QUOTA = {2: ("cpu.max",), 1: ("cpu.cfs_quota_us", "cpu.cfs_period_us")}
_NO_LIMIT = 2**62  # version 1 writes a huge number for none
_VERSIONS = {"cgroup": 1, "cgroup2": 2}


def free_memory() -> Iterator[int]:
    """The bytes left under each memory limit."""
    for version, folder in _groups("memory"):
        limits, rows = _MEMORY[version]
        for name in limits:
            with suppress(OSError, ValueError):  # no such control here, or "max"
                if (limit := int((folder / name).read_text())) > _NO_LIMIT:
                    continue
                used = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                yield limit - sum(int(used.get(row, 0)) for row in rows)


def cpu_quotas() -> Iterator[int]:
    """Each quota of processor time, in cores, rounded up."""
    for version, folder in _groups("cpu"):
        with suppress(OSError, ValueError):
            quota, period = map(
                int, " ".join((folder / name).read_text() for name in _QUOTA[version]).split()
            )
            if quota > 0 and period > 0:
                yield -(-quota // period)


def _groups(controller: str) -> Iterator[tuple[int, Path]]:
    """The folders of this process's groups and of those above them: SLURM limits the job, not the task."""
    with suppress(OSError, ValueError):
        groups = {}
        for line in _lines("cgroup"):
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                groups[1 if controllers else 2] = PurePosixPath(path)
        for line in _lines("mountinfo"):
            place, system = (part.split() for part in line.split(" - ", 1))
            version = _VERSIONS.get(system[0], 0)
            if version not in groups or (version == 1 and controller not in system[-1].split(",")):
                continue
            group, (root, mount) = groups[version], map(_unescape, place[3:5])
            # A container may see its own group as the root of the mount.
            inside = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from ((version, Path(mount, part)) for part in (inside, *inside.parents))


def _lines(name: str) -> list[str]:
    return os.fsdecode((_SELF / name).read_bytes()).splitlines()


def _unescape(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)
