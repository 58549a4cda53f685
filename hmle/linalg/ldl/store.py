"""Where the steps of a factor are kept: in memory up to a budget, and on disk beyond it."""

import math
import tempfile
import threading
import weakref
from typing import IO

import numpy as np

from hmle.errors import MemoryLimitError
from hmle.linalg.ldl.step import Step

_SLAB = 2**22  # values; large enough for huge pages, which spare most page faults


class StepStore:
    """The steps by cell. Any thread may add or get one."""

    def __init__(self, budget: float = math.inf) -> None:
        self.nbytes = 0
        self.disk_bytes = 0
        self._budget = budget
        self._steps: dict[int, Step] = {}
        self._on_disk: dict[int, tuple[int, tuple[int, ...]]] = {}
        self._slab = np.empty(0)
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def add(self, cell: int, step: Step) -> None:
        """Keep a compact copy of a step."""
        with self._lock:
            self.nbytes += step.nbytes
            if self.nbytes > self._budget and step.factor.size:
                self._on_disk[cell] = self._write(step.factor), step.factor.shape
                self._steps[cell] = step._replace(factor=np.empty((0, 0)))
                return
            factor, interpolation = self._allocate(step.factor), self._allocate(step.interpolation)
        factor[:], interpolation[:] = step.factor, step.interpolation
        self._steps[cell] = step._replace(factor=factor, interpolation=interpolation)

    def get(self, cell: int) -> Step | None:
        """The cell's step, or None if nothing was eliminated there."""
        if cell not in self._on_disk:
            return self._steps.get(cell)
        offset, shape = self._on_disk[cell]
        factor = np.empty(shape)
        assert self._file
        with self._lock:
            self._file.seek(offset)
            self._file.readinto(factor.data)  # type: ignore[attr-defined]
        return self._steps[cell]._replace(factor=factor)

    def _allocate(self, like: np.ndarray) -> np.ndarray:
        if like.size > _SLAB // 8:
            return np.empty(like.shape)
        if like.size > len(self._slab):
            self._slab = np.empty(_SLAB)
        space, self._slab = self._slab[: like.size], self._slab[like.size :]
        return space.reshape(like.shape)

    def _write(self, factor: np.ndarray) -> int:
        offset = self.disk_bytes
        try:
            if self._file is None:
                # The file has no name, so it goes with the process however that ends.
                self._file = tempfile.TemporaryFile(prefix="hmle-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._file.seek(offset)
            self._file.write(np.ascontiguousarray(factor).data)
            self._file.flush()
        except OSError as error:
            raise MemoryLimitError(
                f"the factors exceed the memory limit and cannot be kept on disk ({error}); "
                "set TMPDIR to a folder with more room"
            ) from error
        self.disk_bytes += factor.nbytes
        return offset
