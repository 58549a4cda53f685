"""Columns that are kept as numbers, and spelled out only on demand."""

from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

import numpy as np


class ParsedColumns(dict[str, Any]):
    """The columns of a large file. Its numbers are at hand, and their spelling is read only on demand."""

    def __init__(self, parsed: dict[str, np.ndarray], spell: Callable[[str], np.ndarray]) -> None:
        super().__init__(parsed)
        self._spell, self._unspelled = spell, {name for name in parsed if parsed[name].dtype != object}

    def parsed(self, name: str) -> np.ndarray:
        """A column as numbers, if it has only those."""
        return super().__getitem__(name)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._spell(name) if name in self._unspelled else self.parsed(name)

    def __setitem__(self, name: str, cells: Any) -> None:
        self._unspelled.discard(name)
        super().__setitem__(name, cells)

    def __delitem__(self, name: str) -> None:
        self._unspelled.discard(name)
        super().__delitem__(name)

    def __iter__(self) -> Iterator[str]:
        return super().__iter__()  # once this is overridden, copies and unions ask for each item

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (list(self.items()),)

    def copy(self) -> "ParsedColumns":
        other = ParsedColumns({name: self.parsed(name) for name in self}, self._spell)
        other._unspelled = set(self._unspelled)
        return other

    # A dict's own would pass over __getitem__.
    items, values, get, pop = (getattr(MutableMapping, name) for name in ("items", "values", "get", "pop"))
