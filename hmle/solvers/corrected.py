"""The sparse factor made exact, by a few products with the matrix in each use."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hmle.covariance.kernel import Kernel
from hmle.covariance.points import Points
from hmle.covariance.slopes import Slopes
from hmle.errors import warn
from hmle.linalg.lanczos import Function, Lanczos
from hmle.runtime.progress import progress
from hmle.runtime.room import attainable, make_room
from hmle.runtime.threads import spans
from hmle.solvers.capabilities import SPARSE
from hmle.solvers.drafted import MOST_PRODUCTS, DraftFactorization, StandBy
from hmle.solvers.factorization import Accuracy, Factorization, as_columns
from hmle.solvers.scaling import neighbour_scaling
from hmle.solvers.screening import ScreenedFactorization
from hmle.solvers.solver import Solver
from hmle.solvers.workspace import product_bytes
from hmle.validation import as_values

_VALUES_AT_ONCE = 10_000_000  # in the columns of one product
_FEWEST_COLUMNS, _MOST_COLUMNS = 4, 512
_WIDEST_SCREEN = 1024  # nearest data; twice as many leave a fifth of the points, at four times the cost
_FEW = 100  # columns, whose solves take about as long as another solver's factorisation


class CorrectedFactorization(ScreenedFactorization):
    """G is W⁻¹·(I + E)^½."""

    _made_by = SPARSE

    def __init__(self, draft: DraftFactorization) -> None:
        super().__init__(draft.system, draft.sparse.pivots, draft.limit)
        self._draft = draft
        self._residual_left = draft.residual_left

    @property
    def logdet(self) -> float:
        return self._draft.logdet + self._draft.excess.value

    @property
    def nbytes(self) -> int:
        return self._draft.nbytes

    def accuracy(self, residual: ArrayLike) -> Accuracy:
        """Nothing is left to correct; the error is that of the probes."""
        return self._draft.accuracy(as_values(residual, self._n, "residual"))._replace(correction=0.0)

    def solve(self, b: ArrayLike) -> np.ndarray:
        columns, sparse = as_columns(b, self._n), self._draft.sparse
        weights = np.empty(columns.shape)
        for part in self._batches(columns.shape[1]):
            weights[:, part] = sparse.transposed_times(
                self._times(np.reciprocal, sparse.times(columns[:, part]))
            )
        return weights.reshape(np.shape(b))

    def _overwrite(self, columns: np.ndarray, inverse: bool, transpose: bool) -> None:
        """G = C·G⁻ᵀ, so no system with W is ever solved."""
        draft = self._draft
        for part in self._batches(columns.shape[1]):
            found = np.ascontiguousarray(columns[:, part])
            if inverse == transpose:
                found = draft.sparse.transposed_times(self._times(inverse_root, found))
                columns[:, part] = found if inverse else draft.covariance_times(found)
            else:
                found = found if inverse else draft.covariance_times(found)
                columns[:, part] = self._times(inverse_root, draft.sparse.times(found))

    def _inverse_sums(self, slopes: Slopes, parts: Sequence[Kernel]) -> tuple[np.ndarray, np.ndarray]:
        """The draft's, whose error is of the second order in E."""
        sums, by_point = self._draft.sparse.slopes(np.empty((self._n, 0)), slopes, np.empty(0), parts)
        return -sums, -by_point.T

    def _batches(self, count: int) -> list[slice]:
        size = int(np.clip(_VALUES_AT_ONCE // self._n, _FEWEST_COLUMNS, _MOST_COLUMNS))
        while size > _FEWEST_COLUMNS and self.nbytes + product_bytes(self._n, size) > attainable(self._limit):
            size //= 2
        make_room(product_bytes(self._n, min(size, count)), self._limit)
        return spans(count, size)

    def _times(self, function: Function, white: np.ndarray) -> np.ndarray:
        """function(I + E)·white."""
        return self._recurrence(white).times(function)

    def _recurrence(self, white: np.ndarray) -> Lanczos:
        lanczos = Lanczos(white)
        while lanczos.residuals().max() > self._residual_left:
            if lanczos.steps == MOST_PRODUCTS:
                warn(
                    f"A solve stopped with a relative error of {lanczos.residuals().max():.1g}, as the "
                    "sparse solver suits this covariance badly. Try solver='hierarchical'."
                )
                break
            lanczos.advance(self._defect_times(lanczos.vectors))
        return lanczos

    def _defect_times(self, white: np.ndarray) -> np.ndarray:
        return self._draft.defect_times(white)

    def _next_screen(self, last: int, left: int) -> int:
        return 2 * last if last < _WIDEST_SCREEN else 0

    def _scaling(self) -> np.ndarray:
        return neighbour_scaling(self._system.points, self._system.cov, self._system.marks)

    def _is_worth_screening(self, count: int, need: float) -> bool:
        return count > _FEWEST_COLUMNS

    def _simulate(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Only a small remainder is measured on these fields, so W is near enough."""
        weights = self._draft.whiten(white, transpose=True)
        return self._draft.covariance_times(weights), weights

    def _exact_norms(self, points: Points, rows: np.ndarray | None) -> np.ndarray:
        norms, kernel, data = np.empty(len(points)), self._system.kernel, self._system.data.packed
        with progress("Variances", len(points)) as advance:
            for part in self._batches(len(points)):
                if rows is None:
                    columns = points[part].covariances(kernel, data)
                else:
                    columns = (np.arange(self._n)[:, None] == rows[part]).astype(float)
                white = self.whiten(columns, overwrite=True)
                norms[part] = np.einsum("ij,ij->j", white, white)
                advance(white.shape[1])
        return norms


class Tandem(CorrectedFactorization):
    """Does what nearby data or a few solves settle. For all else G is another solver's, made on demand."""

    def __init__(self, draft: DraftFactorization, stand_by: StandBy) -> None:
        super().__init__(draft)
        self._alone = CorrectedFactorization(draft)
        self._stand_by = stand_by

    @cached_property
    def _other_solver(self) -> Solver | None:
        return self._stand_by(self._system)

    @cached_property
    def _other(self) -> Factorization:
        return self._other_solver.draft(self._system) if self._other_solver else self._alone

    def _next_screen(self, last: int, left: int) -> int:
        """For many points, a wide one costs more than another solver's factor and sweep."""
        count = super()._next_screen(last, left)
        is_dear = left * count**3 > _FEW * _WIDEST_SCREEN**3
        return 0 if is_dear and self._other_solver else count

    def _at_nodes(self, points: Points) -> np.ndarray:
        has_other = "_other" in vars(self)
        return self._other._at_nodes(points) if has_other else self._explained(points)

    def solve(self, b: ArrayLike) -> np.ndarray:
        return (self._alone if np.size(b) <= _FEW * self._n else self._other).solve(b)

    def inverse_blocks(self, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self._other.inverse_blocks(groups)

    def explained_covariances(self, groups: Sequence[Points]) -> list[np.ndarray]:
        return self._other.explained_covariances(groups)

    def _overwrite(self, columns: np.ndarray, inverse: bool, transpose: bool) -> None:
        self._other._overwrite(columns, inverse, transpose)

    def _exact_norms(self, points: Points, rows: np.ndarray | None) -> np.ndarray:
        return (self._alone if len(points) <= _FEW else self._other)._exact_norms(points, rows)


def inverse_root(values: np.ndarray) -> np.ndarray:
    return values**-0.5
