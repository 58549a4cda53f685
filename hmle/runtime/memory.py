"""How much memory a job may use."""

import re
from pathlib import Path

import psutil

from hmle.errors import InputError, MemoryLimitError
from hmle.validation import as_positive

_SHARE_OF_FREE = 0.8
_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def parse_size(size: float | str) -> float:
    """Bytes, from a number of them or from text such as "4GB" or "512 MiB"."""
    if not isinstance(size, str):
        return as_positive(size, "memory_limit")
    match = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) *([kmgt]?)(i?)b?", size.strip().lower())
    if not match:
        raise InputError(f"memory_limit must be a number of bytes or text such as '4GB', not {size!r}")
    return as_positive(float(match[1]) * (1024 if match[3] else 1000) ** _POWERS[match[2]], "memory_limit")


def format_size(size: float) -> str:
    """Bytes for a message."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def _free_in_container() -> float:
    """What a Linux control group leaves, since psutil sees the whole host."""
    group = Path("/sys/fs/cgroup")
    try:
        used = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())["anon"]
        return int((group / "memory.max").read_text()) - int(used)
    except (OSError, KeyError, ValueError):
        return float("inf")


def memory_budget(limit: float | str | None) -> float:
    """The bytes that a job starting now may take: the limit, or by default most of what is free."""
    if limit is not None:
        return parse_size(limit)
    return _SHARE_OF_FREE * min(psutil.virtual_memory().available, _free_in_container())


def require_memory(need: float, budget: float, job: str, advice: str = "") -> None:
    """Refuse a job that needs more than the budget."""
    if need > budget:
        raise MemoryLimitError(
            f"{job} needs about {format_size(need)} of memory, but the memory limit is {format_size(budget)} "
            f"(set by memory_limit, or else {_SHARE_OF_FREE:.0%} of what is free). {advice}".rstrip()
        )
