"""How the innovations of a block change with the log variance of a term at each of its members.

A change δ moves the term's covariance K by (δ·K + K·δ)/2. With M = W·∂C·Wᵀ and the innovations z, the log
deviation of the i-th point moves by Mᵢᵢ/2, and its standardised prediction by the sum of Mᵢₖ·zₖ over k < i.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hmle.covariance.kernel import Kernel, block
from hmle.linalg.sparse.blocks import factor_members, take_points, workspace
from hmle.linalg.sparse.pattern import Patch, PatternPart
from hmle.linalg.strips import solve_upper


class Share(NamedTuple):
    """One term's share of a covariance."""

    kernel: Kernel | None = None
    diagonal: np.ndarray | None = None

    def at(self, rows: np.ndarray) -> "Share":
        return self if self.diagonal is None else self._replace(diagonal=self.diagonal[rows])

    def after(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """rows·K, for packed points."""
        product = np.zeros(rows.shape) if self.kernel is None else rows @ block(self.kernel, points, points)
        return product if self.diagonal is None else product + rows * self.diagonal


class BlockSlopes(NamedTuple):
    """Of the own points' standardised errors, and of their log deviations."""

    members: np.ndarray
    by_member: np.ndarray  # (2, own points, terms, members)
    white: np.ndarray  # the own points' rows of W·columns


def block_slopes(
    part: PatternPart, patch: Patch, columns: np.ndarray, shares: Sequence[Share]
) -> Iterator[BlockSlopes]:
    """For a part whose blocks are regular. The first of the columns holds the residuals."""
    runs, space = part.runs, workspace(part.runs, columns.shape[1])
    for start, own, stop in zip(runs.start, part.own_counts, runs.stop, strict=True):
        members = runs.members[start:stop]
        upper = factor_members(patch, members, columns, space)
        points = take_points(patch.points, members)
        by_member = _by_member(upper, own, points, [share.at(members) for share in shares])
        yield BlockSlopes(members, by_member, upper[-own:, len(members) :].copy())


def _by_member(upper: np.ndarray, own: int, points: np.ndarray, shares: Sequence[Share]) -> np.ndarray:
    size = len(upper)
    errors, is_earlier = upper[:, size], np.tri(own, size, size - own - 1).T
    solved = np.hstack([np.eye(size, own, own - size), errors[:, None] * is_earlier])
    solve_upper(upper, solved)
    # The own points' rows of W; and for each, the kriging weights C⁻¹r of the members before it.
    both = np.ascontiguousarray(solved.T)
    rows, weights = both[:own], both[own:]
    slopes = np.empty((2, own, len(shares), size))
    for k, share in enumerate(shares):
        pushed = share.after(both, points)
        of_log_std = rows * pushed[:own] / 2
        of_prediction = (rows * pushed[own:] + weights * pushed[:own]) / 2
        slopes[0, :, k] = -of_prediction - errors[-own:, None] * of_log_std
        slopes[1, :, k] = of_log_std
    return slopes
