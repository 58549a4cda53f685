"""The LDLᵀ of an H-matrix by recursive block elimination. The factor is kept as L√D.

The recursion only lists the steps, each with those that it must wait for. The threads then run the list.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

from hmle.linalg.aca.arithmetic import Arithmetic
from hmle.runtime.threads import run_graph


class BlockElimination:
    """Blocks are numbers in the block tree, whose root is 0."""

    def __init__(self, arithmetic: Arithmetic) -> None:
        self._arithmetic = arithmetic
        self._parts = arithmetic.store.table["children"].tolist()
        self._steps: list[Callable[[], object]] = []
        self._waits: list[list[int]] = []
        self._needs: defaultdict[int, list[int]] = defaultdict(list)  # steps before a block's first
        self._last: dict[int, int] = {}  # the step that completes a block

    def run(self) -> None:
        """Fill the arithmetic's store with the factor. Raises NotPositiveDefinite."""
        self._factorise(0)
        try:
            run_graph(lambda step: self._steps[step](), self._waits)
        finally:
            self._steps.clear()

    def _factorise(self, A: int) -> None:
        """A ← its lower Cholesky factor."""
        if self._is_leaf(A):
            return self._finish(A, partial(self._arithmetic.factorise, A), self._needs[A])
        (A11, _), (A21, A22) = self._split(A)
        self._factorise(A11)
        self._solve(A21, A11)
        self._subtract(A22, A21, A21)
        self._factorise(A22)
        self._join(A)

    def _solve(self, B: int, L: int) -> None:
        """B ← B L⁻ᵀ."""
        if self._is_leaf(B):
            return self._finish(B, partial(self._arithmetic.solve, B, L), [*self._needs[B], self._last[L]])
        (L11, _), (L21, L22) = self._parts[L]
        for B1, B2 in self._split(B):
            if B2 >= 0:
                self._solve(B1, L11)
                self._subtract(B2, B1, L21)
                self._solve(B2, L22)
            elif B1 >= 0:  # only the rows are split
                self._solve(B1, L)
        self._join(B)

    def _subtract(self, C: int, A: int, B: int) -> None:
        """C ← C − A Bᵀ, which is put off until C's own turn."""
        self._arithmetic.defer(C, A, B)
        self._needs[C] += {self._last[A], self._last[B]}

    def _is_leaf(self, block: int) -> bool:
        return self._parts[block][0][0] < 0

    def _children(self, block: int) -> list[int]:
        return [part for row in self._parts[block] for part in row if part >= 0]

    def _split(self, block: int) -> list[list[int]]:
        """The parts of a block, which take over what was subtracted from it."""
        step = self._add(partial(self._arithmetic.hand_down, block), self._needs[block])
        for part in self._children(block):
            self._needs[part].append(step)
        return self._parts[block]

    def _join(self, block: int) -> None:
        self._finish(block, lambda: None, [self._last[part] for part in self._children(block)])

    def _finish(self, block: int, step: Callable[[], object], waits: list[int]) -> None:
        self._last[block] = self._add(step, waits)

    def _add(self, step: Callable[[], object], waits: list[int]) -> int:
        self._steps.append(step)
        self._waits.append(waits)
        return len(self._steps) - 1
