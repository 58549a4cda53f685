"""Which points each block of W involves, in parts that can be worked on apart."""

from typing import NamedTuple

import numpy as np

from hmle.covariance.kernel import Kernel, pack
from hmle.linalg.sparse.ordering import Ordering
from hmle.linalg.sparse.sets import fill_sets
from hmle.runtime.threads import parallel_map, spans

_ENTRIES_PER_PART = 3_000_000  # of its blocks' matrices: a few hundredths of a second
_MOST_BLOCKS = 40  # in a part, so that a small problem is shared among the threads too


class Runs(NamedTuple):
    """For compiled code. Each block is a run of `members`: its set, the nearest first, and then its own."""

    members: np.ndarray
    start: np.ndarray
    first_own: np.ndarray
    stop: np.ndarray


class PatternPart(NamedTuple):
    """Some neighbouring blocks of one level."""

    rows: np.ndarray  # of the points that it involves; its members count among these
    runs: Runs
    clusters: np.ndarray  # of the ordering, one for each block

    @property
    def own_counts(self) -> np.ndarray:
        return self.runs.stop - self.runs.first_own

    @property
    def own(self) -> np.ndarray:
        """The members whose rows of W it holds, block after block."""
        counts = self.own_counts
        return self.runs.members[
            np.arange(counts.sum()) + np.repeat(self.runs.stop - np.cumsum(counts), counts)
        ]

    @property
    def own_rows(self) -> np.ndarray:
        return self.rows[self.own]

    def only(self, blocks: np.ndarray) -> "PatternPart":
        """With these of its blocks."""
        members, *limits = self.runs
        return PatternPart(self.rows, Runs(members, *(one[blocks] for one in limits)), self.clusters[blocks])


class Patch(NamedTuple):
    """The matrix at one part's rows."""

    kernel: Kernel
    points: np.ndarray  # packed
    diagonal: np.ndarray


class KernelMatrix(NamedTuple):
    """C = K(points, points) + diag(diagonal)."""

    kernel: Kernel
    points: np.ndarray
    marks: np.ndarray
    diagonal: np.ndarray

    def patch(self, part: PatternPart) -> Patch:
        points, marks = self.points.take(part.rows, axis=0), self.marks.take(part.rows, axis=0)
        return Patch(self.kernel, pack(points, marks), self.diagonal[part.rows])


def whole(n: int) -> PatternPart:
    """One block, which makes W exact."""
    zero = np.zeros(1, np.int64)
    return PatternPart(np.arange(n), Runs(np.arange(n), zero, zero, zero + n), zero)


def make_parts(ordering: Ordering, levels: list[np.ndarray], set_size: int) -> list[PatternPart]:
    """For some clusters of each level, as blocks with sets of this size."""
    count = int(np.clip(_ENTRIES_PER_PART // set_size**2, 1, _MOST_BLOCKS))
    groups = [clusters[span] for clusters in levels for span in spans(len(clusters), count)]
    return parallel_map(lambda clusters: _part(ordering, clusters, set_size), groups)


def _part(ordering: Ordering, clusters: np.ndarray, set_size: int) -> PatternPart:
    earlier, stop = ordering.forest.start[clusters], ordering.forest.stop[clusters]
    own = stop - earlier
    starts = np.append(0, np.cumsum(np.minimum(earlier, set_size) + own))
    positions = np.empty(starts[-1], np.int64)
    fill_sets(ordering, clusters, starts, positions)
    used, members = np.unique(positions, return_inverse=True)
    return PatternPart(
        ordering.forest.order[used], Runs(members, starts[:-1], starts[1:] - own, starts[1:]), clusters
    )
