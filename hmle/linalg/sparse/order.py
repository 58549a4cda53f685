"""How large the sets must be, as a sample of blocks shows it."""

from typing import NamedTuple

import numpy as np

from hmle.linalg.sparse.ordering import Ordering
from hmle.linalg.sparse.panel import Findings, Panel
from hmle.linalg.sparse.pattern import KernelMatrix, PatternPart, make_parts
from hmle.runtime.threads import parallel_map

SMALLEST_SET = 64
_SET_PER_BLOCK = 4.5  # with larger blocks a set is a thinner rim, and with smaller ones it serves fewer
_FEWEST_SAMPLED, _MOST_SAMPLED, _SAMPLED_SHARE = 6, 24, 0.03  # blocks
_TASKS = 4
_TYPICAL = 0.7  # the quantile of their gains; the worst blocks grow by themselves
_STEEPEST = 6  # the gain falls as a power of the size, mostly a lower one than this
_LEAST_STEP, _MOST_STEP = 1.15, 2.0


class Order(NamedTuple):
    size: int  # of the sets
    gain: float = np.inf  # of a typical point, from the farthest third of its set
    pivot: float = 1.0  # of a typical point, as a share of its variance

    @property
    def block_size(self) -> float:
        return self.size / _SET_PER_BLOCK

    def operations(self, n: int) -> float:
        """Of all the blocks' Cholesky factors."""
        return n * min(self.size + self.block_size, n) ** 3 / 3 / self.block_size

    def nbytes(self, n: int) -> float:
        return 8 * n * min(self.size + self.block_size, n)


class Sizes(NamedTuple):
    """The limits of an order."""

    smallest: int
    largest: int


def find_order(ordering: Ordering, matrix: KernelMatrix, gain: float, sizes: Sizes) -> Order:
    """The lowest whose gain is at most this, or else the highest. Raises NotPositiveDefinite."""
    order = _measured(ordering, matrix, sizes.smallest)
    while order.gain > gain and order.size < sizes.largest:
        step = np.clip((order.gain / gain) ** (1 / _STEEPEST), _LEAST_STEP, _MOST_STEP)
        order = _measured(ordering, matrix, min(int(order.size * step), sizes.largest))
    return order


def is_partial(ordering: Ordering, part: PatternPart) -> np.ndarray:
    """For each block, whether there are earlier points outside its set."""
    return part.runs.first_own - part.runs.start < ordering.forest.start[part.clusters]


def _measured(ordering: Ordering, matrix: KernelMatrix, size: int) -> Order:
    clusters = np.concatenate(ordering.blocks(size / _SET_PER_BLOCK))
    count = int(np.clip(_SAMPLED_SHARE * len(clusters), _FEWEST_SAMPLED, _MOST_SAMPLED))
    chosen = np.random.default_rng(0).permutation(clusters)[:count]

    def findings(part: PatternPart) -> Findings:
        found = Panel(part, matrix.patch(part), np.full(len(part.clusters), np.inf)).findings()
        return found._replace(gains=found.gains * is_partial(ordering, part))

    parts = make_parts(ordering, np.array_split(chosen, min(_TASKS, len(chosen))), size)
    gains, pivots, _ = zip(*parallel_map(findings, parts), strict=True)
    variances = matrix.kernel.variances(matrix.marks[np.concatenate([part.own_rows for part in parts])])
    shares = np.concatenate(pivots) / np.maximum(variances, 1e-300)
    return Order(
        size, float(np.quantile(np.concatenate(gains), _TYPICAL)), float(np.quantile(shares, 1 - _TYPICAL))
    )
