"""One part's rows of W, and all that can be done with them where they lie."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmle.covariance.kernel import Kernel
from hmle.covariance.slopes import Slopes
from hmle.linalg.cholesky import NotPositiveDefinite
from hmle.linalg.sparse.blocks import factor_blocks, multiply, multiply_transposed, whiten_blocks
from hmle.linalg.sparse.pattern import Patch, PatternPart

_COLUMNS_PER_OWN_POINT = 2  # of a block; with more, it pays to form the own rows of W and whiten those alone


class Findings(NamedTuple):
    """What the maker of a panel learns from it."""

    gains: np.ndarray  # the outer gain of each block that was tried
    pivots: np.ndarray  # of the own points of those that it holds
    nbytes: int


class Panel:
    """Holds those of a part's blocks whose outer gain is within their limit."""

    def __init__(self, part: PatternPart, patch: Patch, limits: np.ndarray) -> None:
        self._coefficients = np.zeros((len(part.runs.members), part.own_counts.max()))
        self._gains = np.empty(len(limits))
        if not factor_blocks(patch, part.runs, limits, self._coefficients, self._gains):
            raise NotPositiveDefinite
        self._part = part.only(self._gains <= limits)
        self._patch = patch

    def findings(self) -> Findings:
        runs = self._part.runs
        blocks = (
            self._coefficients[start:stop] for start, stop in zip(runs.first_own, runs.stop, strict=True)
        )
        inverse_roots = np.concatenate([np.empty(0), *(block.diagonal() for block in blocks)])
        return Findings(self._gains, inverse_roots**-2.0, self._coefficients.nbytes)

    def times(self, columns: np.ndarray) -> np.ndarray:
        """The own points' rows of W·columns, from the part's rows."""
        white = np.empty((self._part.own_counts.sum(), columns.shape[1]))
        multiply(self._part.runs, self._coefficients, columns, white)
        return white

    def transposed_times(self, white: np.ndarray) -> np.ndarray:
        """Its share of the part's rows of Wᵀ·white, from the own points' rows."""
        sums = np.zeros((len(self._part.rows), white.shape[1]))
        multiply_transposed(self._part.runs, self._coefficients, white, sums)
        return sums

    def precisions(self) -> np.ndarray:
        """Its share of the part's rows of the diagonal of WᵀW."""
        return self._by_row(np.einsum("ij,ij->i", self._coefficients, self._coefficients))

    def slopes(
        self, residuals: np.ndarray, slopes: Slopes, signs: np.ndarray, kernels: Sequence[Kernel]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sums of `contract` with Ω; and by row, Ω's diagonal beside the sums of Ω∘K for each kernel."""
        from hmle.linalg.sparse.slopes import Omega, add_row_sums, contract_blocks  # the guide needs none

        runs, points = self._part.runs, self._patch.points
        omega = Omega.of(self._patch, runs, self._coefficients, residuals, signs)
        halves = slopes.zeros()
        contract_blocks(slopes, points, runs, omega, halves)
        by_member = [omega.diagonal()]
        for kernel in kernels:
            by_member.append(np.zeros(len(runs.members)))
            add_row_sums(kernel, points, runs, omega, by_member[-1])
        return 2 * halves, np.column_stack([*map(self._by_row, by_member)])

    def _by_row(self, by_member: np.ndarray) -> np.ndarray:
        return np.bincount(self._part.runs.members, by_member, len(self._part.rows))


def whiten_part(part: PatternPart, patch: Patch, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The own points' pivots and their rows of W·columns, from the part's rows. It keeps nothing."""
    if columns.shape[1] > _COLUMNS_PER_OWN_POINT * part.own_counts.max():
        panel = Panel(part, patch, np.full(len(part.clusters), np.inf))
        return panel.findings().pivots, panel.times(columns)
    count = part.own_counts.sum()
    pivots, white = np.empty(count), np.empty((count, columns.shape[1]))
    if not whiten_blocks(patch, part.runs, columns, pivots, white):
        raise NotPositiveDefinite
    return pivots, white
