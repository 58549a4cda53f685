"""How much memory a job may use."""

import math
import re

import psutil

from hmle.errors import InputError, MemoryLimitError
from hmle.runtime import heap
from hmle.runtime.allowance import address_space_left, memory_left
from hmle.validation import as_positive

_SHARE_OF_FREE = 0.8
_INTERPRETER = 0.25e9  # bytes beyond a limit, for Python and its libraries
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


def memory_budget(limit: float | str | None) -> float:
    """The bytes that a job starting now may take: the limit, or by default most of what is free."""
    if limit is not None:
        return parse_size(limit)
    addresses = address_space_left()
    if addresses < math.inf:
        addresses += heap.reusable()
    return _SHARE_OF_FREE * max(min(psutil.virtual_memory().available, memory_left(), addresses), 0)


def headroom(limit: float | str | None) -> float:
    """How far the whole process may still grow, by measurement; negative if it is too large already."""
    allowed = _SHARE_OF_FREE * min(memory_left(), address_space_left())
    if limit is None:
        return min(allowed, _SHARE_OF_FREE * psutil.virtual_memory().available)
    return min(allowed, parse_size(limit) + _INTERPRETER - psutil.Process().memory_info().rss)


def require_memory(need: float, limit: float | str | None, job: str, advice: str = "") -> None:
    """Refuse a job that needs more than the `memory_budget`."""
    if need > memory_budget(limit):
        heap.trim()  # what the last job freed may still count as taken
        require_within(need, memory_budget(limit), job, advice)


def require_within(need: float, budget: float, job: str, advice: str = "") -> None:
    """Refuse a job that needs more than the budget."""
    if need > budget:
        raise MemoryLimitError(
            f"{job} needs about {format_size(need)} of memory, but the memory limit is {format_size(budget)} "
            f"(set by memory_limit, or else {_SHARE_OF_FREE:.0%} of what is free). {advice}".rstrip()
        )
