"""The whole of W: panels, wherever a crew keeps them."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from hmle.covariance.kernel import Kernel
from hmle.covariance.slopes import Slopes
from hmle.linalg.sparse.crews import Threads
from hmle.linalg.sparse.order import Order, is_partial
from hmle.linalg.sparse.ordering import Ordering
from hmle.linalg.sparse.panel import Panel, whiten_part
from hmle.linalg.sparse.pattern import KernelMatrix, PatternPart, make_parts
from hmle.runtime.progress import progress

_OUTLIER = 6  # times the gain that was asked for: a block with more gets a larger set
_GROWTH = 1.5
_MOST_GROWTH, _LARGEST_GROWN_SET = 5.1, 2000  # times the order; and points, beyond one step


class Pattern(NamedTuple):
    """Parts whose blocks hold each point once."""

    parts: list[PatternPart]
    regions: list[float]  # as for a crew

    def whiten(
        self, matrix: KernelMatrix, columns: np.ndarray, crew: Threads
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pivots and W·columns, without keeping W."""
        jobs = [partial(whiten_part, part, matrix.patch(part), columns[part.rows]) for part in self.parts]
        pivots, white = np.empty(len(columns)), np.empty(columns.shape)
        results = crew.ask(crew.keep(jobs, self.regions), lambda _: tuple)
        for part, result in zip(self.parts, results, strict=True):
            rows = part.own_rows
            pivots[rows], white[rows] = result
        return pivots, white


class SparseFactor:
    """W has a row for each point, in the points' own order. It is triangular in that of the `Ordering`.

    Attributes
    ----------
    pivots : array
        Each point's variance given its set and the earlier points of its block.
    set_size, gain
        Of most blocks; and of all the points, from the farthest third of their sets. 0 for a given pattern.
    """

    def __init__(self, n: int, crew: Threads) -> None:
        self.pattern = Pattern([], [])
        self.pivots = np.empty(n)
        self.nbytes = 0
        self.gain = 0.0
        self.set_size = 0
        self._crew = crew
        self._panels: list[Any] = []
        self._own_rows: list[np.ndarray] = []

    @classmethod
    def with_pattern(cls, matrix: KernelMatrix, pattern: Pattern, crew: Threads) -> "SparseFactor":
        """Raises NotPositiveDefinite."""
        factor = cls(len(matrix.points), crew)
        factor._add(matrix, pattern, [np.full(len(part.clusters), np.inf) for part in pattern.parts])
        return factor

    @classmethod
    def grown(cls, matrix: KernelMatrix, ordering: Ordering, order: Order, crew: Threads) -> "SparseFactor":
        """From this order on, with larger sets for the blocks that gain most. Raises NotPositiveDefinite."""
        factor = cls(len(matrix.points), crew)
        levels, size = ordering.blocks(order.block_size), order.size
        factor.set_size = size
        largest = max(min(_MOST_GROWTH * size, _LARGEST_GROWN_SET), _GROWTH * size)
        with progress("Factorising", len(matrix.points)) as advance:
            while levels:
                parts = make_parts(ordering, levels, size)
                size = int(_GROWTH * size)
                limit = _OUTLIER * order.gain if size <= largest else np.inf
                limits = [np.where(is_partial(ordering, part), limit, np.inf) for part in parts]
                gains = factor._add(matrix, Pattern(parts, _regions(ordering, parts)), limits)
                failed = []
                for part, own_gains, own_limits in zip(parts, gains, limits, strict=True):
                    is_kept = own_gains <= own_limits
                    factor.gain += float(own_gains @ (part.own_counts * is_kept * is_partial(ordering, part)))
                    failed.append(part.clusters[~is_kept])
                    advance(int(part.own_counts @ is_kept))
                levels = _by_level(ordering, np.concatenate(failed))
        return factor

    def _add(self, matrix: KernelMatrix, pattern: Pattern, limits: list[np.ndarray]) -> list[np.ndarray]:
        """Keep the blocks whose gains are within their limits, and return all the gains."""
        jobs = [
            partial(Panel, part, matrix.patch(part), own)
            for part, own in zip(pattern.parts, limits, strict=True)
        ]
        panels = self._crew.keep(jobs, pattern.regions)
        found = list(self._crew.ask(panels, lambda _: Panel.findings))
        for part, region, own_limits, panel, findings in zip(*pattern, limits, panels, found, strict=True):
            kept = part.only(findings.gains <= own_limits)
            if kept.clusters.size:
                self.pattern.parts.append(kept)
                self.pattern.regions.append(region)
                self._panels.append(panel)
                self._own_rows.append(kept.own_rows)
                self.pivots[self._own_rows[-1]] = findings.pivots
                self.nbytes += findings.nbytes
        return [findings.gains for findings in found]

    def _ask(self, method: str, arguments: Callable[[int], tuple]) -> Iterable[Any]:
        return self._crew.ask(self._panels, lambda k: methodcaller(method, *arguments(k)))

    def _at_part(self, k: int, columns: np.ndarray) -> np.ndarray:
        return columns.take(self.pattern.parts[k].rows, axis=0)

    def _summed(self, shares: Iterable[np.ndarray], *shape: int) -> np.ndarray:
        total = np.zeros((len(self.pivots), *shape))
        for part, share in zip(self.pattern.parts, shares, strict=True):
            total[part.rows] += share
        return total

    def times(self, columns: np.ndarray) -> np.ndarray:
        """W·columns."""
        white, found = np.empty(columns.shape), self._ask("times", lambda k: (self._at_part(k, columns),))
        for rows, own in zip(self._own_rows, found, strict=True):
            white[rows] = own
        return white

    def transposed_times(self, white: np.ndarray) -> np.ndarray:
        """Wᵀ·white."""
        shares = self._ask("transposed_times", lambda k: (white.take(self._own_rows[k], axis=0),))
        return self._summed(shares, white.shape[1])

    def precisions(self) -> np.ndarray:
        """The diagonal of WᵀW."""
        return self._summed(self._ask("precisions", lambda _: ()))

    def slopes(
        self, residuals: np.ndarray, slopes: Slopes, signs: np.ndarray, kernels: Sequence[Kernel]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of `Panel.slopes`, for all the points."""
        found = self._ask("slopes", lambda k: (self._at_part(k, residuals), slopes, signs, kernels))
        sums, shares = zip(*found, strict=True)
        return np.sum(sums, axis=0), self._summed(shares, 1 + len(kernels))


def _regions(ordering: Ordering, parts: list[PatternPart]) -> list[float]:
    """Each level's tree runs through space in much the same way."""
    forest = ordering.forest
    clusters = np.array([part.clusters[len(part.clusters) // 2] for part in parts])
    roots = ordering.roots[ordering.level[clusters]]
    return (
        (forest.start[clusters] - forest.start[roots]) / (forest.stop[roots] - forest.start[roots])
    ).tolist()


def _by_level(ordering: Ordering, clusters: np.ndarray) -> list[np.ndarray]:
    levels = ordering.level[clusters]
    return [clusters[levels == level] for level in np.unique(levels)]
