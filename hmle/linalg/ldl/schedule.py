"""Which tasks of an elimination wait for which.

Each cell has two: merging its children, and its reduction. Any two tasks that touch the same data have a
fixed order, so the result does not depend on the threads. Coarse levels get the lowest numbers and so go
first: they follow the fine levels as a wave, and the front stays a band instead of the whole domain.
"""

from collections.abc import Callable

from hmle.linalg.ldl.box_tree import BoxTree
from hmle.runtime.threads import run_graph


class Schedule:
    """The task graph of a tree."""

    def __init__(self, tree: BoxTree) -> None:
        self._size = size = tree.size
        rings = [tree.ring(cell).tolist() for cell in range(size)]
        self._forward: list[list[int]] = [[] for _ in range(2 * size)]
        for cell, ring in enumerate(rings):
            earlier = ring[: ring.index(cell)]
            below = {other for child in tree.children(cell) for other in rings[child]}
            self._forward[self._merge(cell)] = [*map(self._reduction, below), *map(self._merge, earlier)]
            self._forward[self._reduction(cell)] = [*map(self._merge, ring), *map(self._reduction, earlier)]
        self._backward: list[list[int]] = [[] for _ in self._forward]
        for task, before in enumerate(self._forward):
            for other in before:
                self._backward[other].append(task)

    def run(
        self,
        reduce: Callable[[int], object],
        merge: Callable[[int], object] | None = None,
        *,
        backward: bool = False,
    ) -> None:
        """Call ``merge(cell)`` and ``reduce(cell)`` for every cell, on all threads."""

        def run_task(task: int) -> None:
            cell = self._size - 1 - task // 2
            if task % 2 == 0:
                reduce(cell)
            elif merge:
                merge(cell)

        run_graph(run_task, self._backward if backward else self._forward)

    def unwind(self, restore: Callable[[int], object], split: Callable[[int], object]) -> None:
        """Undo each reduction and each merge. Fine levels go first, so that this front too stays a band."""
        last = len(self._backward) - 1
        turned = [[last - other for other in before] for before in reversed(self._backward)]
        run_graph(lambda task: (restore if task % 2 else split)(task // 2), turned)

    def _reduction(self, cell: int) -> int:
        return 2 * (self._size - 1 - cell)

    def _merge(self, cell: int) -> int:
        return self._reduction(cell) + 1
