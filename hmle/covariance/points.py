"""What a covariance is evaluated at: points with their marks, or weighted sums of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hmle.covariance.kernel import Kernel, block, fill, pack
from hmle.runtime.jit import jit

_STRIP = 256


@dataclass(frozen=True)
class Points:
    """Each item is one point; or, given `starts`, the sum of a run of points with their weights."""

    coordinates: np.ndarray
    marks: np.ndarray
    starts: np.ndarray | None = None  # of each item's run, then the number of points
    weights: np.ndarray | None = None

    @classmethod
    def plain(cls, coordinates: np.ndarray) -> Self:
        """Points of a stationary covariance, which have no marks."""
        return cls(coordinates, coordinates[:, :0])

    def __len__(self) -> int:
        return len(self.coordinates) if self.starts is None else len(self.starts) - 1

    def __getitem__(self, items: slice | np.ndarray) -> "Points":
        if self.starts is None or self.weights is None:
            return Points(self.coordinates[items], self.marks[items])
        rows, starts = self.rows(items), np.append(0, np.cumsum(self.sizes[items]))
        return Points(self.coordinates[rows], self.marks[rows], starts, self.weights[rows])

    def rows(self, items: slice | np.ndarray) -> np.ndarray:
        """The places of these items' points."""
        sizes, starts = self.sizes[items], np.arange(len(self) + 1) if self.starts is None else self.starts
        return np.arange(sizes.sum()) + np.repeat(starts[:-1][items] - np.cumsum(sizes) + sizes, sizes)

    def less(self, other: "Points") -> "Points":
        """Each weighted sum minus the other's."""
        (starts, weights), (others, negated) = self.runs, other.runs
        owners = np.concatenate([np.repeat(np.arange(len(one)), one.sizes) for one in (self, other)])
        order, pairs = (
            np.argsort(owners, kind="stable"),
            ((self.coordinates, other.coordinates), (self.marks, other.marks)),
        )
        coordinates, marks = (np.concatenate(pair)[order] for pair in pairs)
        return Points(coordinates, marks, starts + others, np.append(weights, -negated)[order])

    @cached_property
    def packed(self) -> np.ndarray:
        return pack(self.coordinates, self.marks)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of points in each item."""
        return np.ones(len(self), int) if self.starts is None else np.diff(self.starts)

    @property
    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """`starts` and `weights` for compiled code; both are empty for single points."""
        if self.starts is None or self.weights is None:
            return np.empty(0, np.int64), np.empty(0)
        return self.starts, self.weights

    def singly(self) -> "Points":
        """Every point as an item of its own."""
        return Points(self.coordinates, self.marks)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """For each item, from a row of values for each point."""
        if self.starts is None or not len(self):
            return values
        return np.add.reduceat((values.T * self.weights).T, self.starts[:-1])

    def centres(self) -> np.ndarray:
        """A point of each item, near its middle."""
        return (
            self.coordinates if self.starts is None else self.coordinates[self.starts[:-1] + self.sizes // 2]
        )

    def covariances(self, kernel: Kernel, rows: np.ndarray) -> np.ndarray:
        """With some packed points, which get a row each."""
        if self.starts is None:
            return block(kernel, rows, self.packed)
        out = np.empty((rows.shape[1], len(self)))
        fill_items(kernel, np.ascontiguousarray(rows), self.packed, *self.runs, out)
        return out

    def variances(self, kernel: Kernel) -> np.ndarray:
        """That of each item, in time proportional to the square of its size."""
        return (
            kernel.variances(self.marks)
            if self.starts is None
            else _run_variances(kernel, self.packed, *self.runs)
        )


@jit(fastmath={"contract", "reassoc"})
def fill_items(
    kernel: Kernel,
    rows: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """As `fill`, with a column for each weighted run of the columns if there are `starts`."""
    if not len(starts):
        return fill(kernel, rows, columns, out)
    values, item = np.empty((rows.shape[1], _STRIP)), 0
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = 0.0
    for left in range(0, columns.shape[1], _STRIP):
        right = min(left + _STRIP, columns.shape[1])
        fill(kernel, rows, columns[:, left:right].copy(), values)
        while item < out.shape[1] and starts[item] < right:
            low, high = max(starts[item], left), min(starts[item + 1], right)
            for i in range(len(values)):
                total = 0.0
                for j in range(high - low):
                    total += values[i, np.uint64(low - left + j)] * weights[np.uint64(low + j)]
                out[i, item] += total
            if starts[item + 1] > right:
                break
            item += 1


@jit
def _run_variances(kernel: Kernel, points: np.ndarray, starts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    variances = np.zeros(len(starts) - 1)
    for item in range(len(variances)):
        own, shares = (
            points[:, starts[item] : starts[item + 1]].copy(),
            weights[starts[item] : starts[item + 1]],
        )
        sums, run = np.empty((len(shares), 1)), np.zeros(2, np.int64)
        run[1] = len(shares)
        fill_items(kernel, own, own, run, shares, sums)
        for i in range(len(shares)):
            variances[item] += shares[i] * sums[i, 0]
    return variances
