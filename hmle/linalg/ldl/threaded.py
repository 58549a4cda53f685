"""The factor on this machine's threads."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hmle.covariance.kernel import Kernel
from hmle.covariance.slopes import Slopes
from hmle.linalg.ldl.box_tree import BoxTree
from hmle.linalg.ldl.elimination import Eliminated, Elimination
from hmle.linalg.ldl.front import merge_earlier, new_front
from hmle.linalg.ldl.norms import Batch, Sweep
from hmle.linalg.ldl.schedule import Schedule
from hmle.linalg.ldl.step import apply_step
from hmle.linalg.ldl.store import RecentSteps, StepStore
from hmle.runtime.threads import parallel_map, serial_blas, thread_count


class ThreadedFactor:
    """G, kept in a store. Without a store, only `eliminated` is of use."""

    def __init__(
        self,
        elimination: Elimination,
        table: np.ndarray,
        schedule: Schedule,
        store: StepStore | None,
        advance: Callable[[int], None],
    ) -> None:
        tree = elimination.tree
        front = new_front(tree.slots)
        self.eliminated: list[Eliminated] = []
        self._schedule, self._store, self._top = schedule, store or StepStore(), tree.size

        def reduce(cell: int) -> None:
            if outcome := elimination.reduce(front, cell) if cell < tree.size else elimination.finish(front):
                step, eliminated = outcome
                if store:
                    (store.add if cell < tree.size else store.adopt)(cell, step)
                self.eliminated.append(eliminated)
                advance(len(eliminated.rows))

        def merge(cell: int) -> None:
            elimination.enter(front, cell, table)
            merge_earlier(front, tree.links, cell)

        schedule.run(reduce, merge)
        reduce(self._top)

    @property
    def nbytes(self) -> int:
        return self._store.nbytes

    def apply(self, b: np.ndarray, inverse: bool, transpose: bool) -> None:
        """Overwrite b with G, G⁻¹, Gᵀ or G⁻ᵀ times it."""

        def apply(cell: int) -> None:
            if step := self._store.get(cell):
                apply_step(step.rows, step.interpolation, step.factor, b, inverse, transpose)

        backward = inverse == transpose
        with serial_blas():
            if thread_count() == 1:  # the cells' own order is one that the schedule allows
                for cell in range(self._top, -1, -1) if backward else range(self._top + 1):
                    apply(cell)
                return
            if backward:
                apply(self._top)
            self._schedule.run(apply, backward=backward)
            if not backward:
                apply(self._top)

    def inverse_sums(
        self,
        tree: BoxTree,
        sweep: Sweep,
        points: np.ndarray,
        slopes: Slopes,
        parts: Sequence[Kernel],
        check: Callable[[], None],
    ) -> tuple[np.ndarray, np.ndarray]:
        """See `hmle.linalg.ldl.inverse`."""
        from hmle.linalg.ldl.inverse import inverse_sums

        return inverse_sums(tree, self._schedule, self._store, sweep.layout, points, slopes, parts, check)

    def sweeper(self, sweep: Sweep, room: float) -> Callable[[Sequence[Batch]], list[np.ndarray]]:
        """A function for `Sweep.squared_norms` of each of some batches. It may keep `room` bytes of steps."""
        return partial(parallel_map, partial(sweep.squared_norms, steps=RecentSteps(self._store, room)))
