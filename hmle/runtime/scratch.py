"""A temporary folder that is really on disk."""

import os
import tempfile
from pathlib import Path

import psutil

from hmle.errors import MemoryLimitError

_IN_MEMORY = ("tmpfs", "ramfs", "devtmpfs")
_FALLBACKS = ("/var/tmp", "~/.cache", "~")


def scratch_folder() -> str:
    """The temporary folder; or, if that is kept in memory, the first writable fallback that is not."""
    try:
        usual = tempfile.gettempdir()
    except OSError as error:
        raise MemoryLimitError(f"no folder can take the factors ({error}); set TMPDIR to one") from error
    for folder in (usual, *map(os.path.expanduser, _FALLBACKS)):
        if os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK) and not _in_memory(folder):
            return folder
    raise MemoryLimitError(
        f"the factors exceed the memory limit, and {usual} is itself in memory or cannot be written; "
        "set TMPDIR to a folder on disk"
    )


def _in_memory(folder: str) -> bool:
    try:
        kinds = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    except OSError:
        return False
    path = Path(folder).resolve()
    return next((kinds[place] for place in (path, *path.parents) if place in kinds), "") in _IN_MEMORY
