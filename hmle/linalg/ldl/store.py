"""Where the steps of a factor are kept: in memory up to a budget, and on disk beyond it."""

import math
import tempfile
import threading
import weakref
from collections import OrderedDict
from typing import IO, NamedTuple

import numpy as np

from hmle.errors import MemoryLimitError
from hmle.linalg.ldl.step import Step
from hmle.runtime.scratch import scratch_folder

_SLAB = 2**22  # values; large enough for huge pages, which spare most page faults
_NOTHING = np.empty((0, 0))


class _Spilled(NamedTuple):
    """A step whose factor and interpolation lie in the file, one after the other."""

    rest: Step
    offset: int
    shapes: tuple[tuple[int, ...], ...]


class StepStore:
    """The steps by cell. Any thread may add or get one."""

    def __init__(self, budget: float = math.inf) -> None:
        self.nbytes = 0
        self.disk_bytes = 0
        self.resident_bytes = 0  # that could go to disk
        self._budget = budget
        self._steps: dict[int, Step | _Spilled] = {}
        self._slab = np.empty(0)
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def add(self, cell: int, step: Step) -> None:
        """Keep a compact copy of a step."""
        with self._lock:
            self.nbytes += step.nbytes
            if self.nbytes > self._budget:
                self._steps[cell] = self._write(step)
                return
            factor, interpolation = self._allocate(step.factor), self._allocate(step.interpolation)
        factor[:], interpolation[:] = step.factor, step.interpolation
        self._hold(cell, step._replace(factor=factor, interpolation=interpolation))

    def adopt(self, cell: int, step: Step) -> None:
        """Keep a step itself, whatever the budget: its memory is in use already."""
        with self._lock:
            self.nbytes += step.nbytes
        self._hold(cell, step)

    def get(self, cell: int) -> Step | None:
        """The cell's step, or None if nothing was eliminated there."""
        step = self._steps.get(cell)
        if not isinstance(step, _Spilled):
            return step
        factor, interpolation = map(np.empty, step.shapes)
        assert self._file
        with self._lock:
            self._file.seek(step.offset)
            for part in (factor, interpolation):
                self._file.readinto(part.reshape(-1).data)  # type: ignore[attr-defined]
        return step.rest._replace(factor=factor, interpolation=interpolation)

    def on_disk(self, cell: int) -> bool:
        """Whether `get` has to read the cell's step."""
        return isinstance(self._steps.get(cell), _Spilled)

    def spill(self, size: float) -> int:
        """Move about this many bytes to disk, oldest first so that whole slabs are freed; and all to come."""
        with self._lock:
            self._budget, self._slab, before = 0, np.empty(0), self.resident_bytes
            for cell in list(self._steps) if before else ():
                if before - self.resident_bytes >= size + 8 * _SLAB:
                    break
                if isinstance(step := self._steps[cell], Step):
                    self._steps[cell] = self._write(step)
                    self.resident_bytes -= _bulk(step)
            return before - self.resident_bytes

    def _hold(self, cell: int, step: Step) -> None:
        with self._lock:
            self._steps[cell] = step
            self.resident_bytes += _bulk(step)

    def _allocate(self, like: np.ndarray) -> np.ndarray:
        if like.size > _SLAB // 8:
            return np.empty(like.shape)
        if like.size > len(self._slab):
            self._slab = np.empty(_SLAB)
        space, self._slab = self._slab[: like.size], self._slab[like.size :]
        return space.reshape(like.shape)

    def _write(self, step: Step) -> _Spilled:
        offset, parts = self.disk_bytes, (step.factor, step.interpolation)
        try:
            if self._file is None:
                # The file has no name, so it goes with the process however that ends.
                self._file = tempfile.TemporaryFile(prefix="hmle-", dir=scratch_folder())  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._file.seek(offset)
            for part in parts:
                self._file.write(part.ravel().data)
            self._file.flush()
        except OSError as error:
            raise MemoryLimitError(
                f"the factors exceed the memory limit and cannot be kept on disk ({error}); "
                "set TMPDIR to a folder with more room"
            ) from error
        self.disk_bytes += _bulk(step)
        rest = step._replace(factor=_NOTHING, interpolation=_NOTHING)
        return _Spilled(rest, offset, tuple(part.shape for part in parts))


class RecentSteps:
    """A store's steps, with those last read from disk kept up to a budget. Nearby sweeps share most steps."""

    def __init__(self, store: StepStore, budget: float) -> None:
        self._store, self._room = store, budget
        self._recent: OrderedDict[int, Step] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, cell: int) -> Step | None:
        """As `StepStore.get`."""
        if not self._store.on_disk(cell):
            return self._store.get(cell)
        with self._lock:
            if cell in self._recent:
                self._recent.move_to_end(cell)
                return self._recent[cell]
        step = self._store.get(cell)
        assert step
        with self._lock:
            if self._recent.setdefault(cell, step) is step:
                self._room -= _bulk(step)
            while self._recent and self._room < 0:
                self._room += _bulk(self._recent.popitem(last=False)[1])
        return step


def _bulk(step: Step) -> int:
    return step.factor.nbytes + step.interpolation.nbytes
