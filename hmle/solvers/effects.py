"""A covariance with penalised columns, C + ZDZᵀ, from any solver's factor of C (Woodbury's identity)."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hmle.errors import NumericalError
from hmle.linalg.cholesky import NotPositiveDefinite
from hmle.linalg.low_rank import LowRank, gram_matrix
from hmle.solvers.derivatives import Derivatives, Forms, Sensitivities, TermSplit
from hmle.solvers.factorization import Accuracy, Factorization, Refined

# Where the columns take a share s of the information, k mixtures move the top by about s/2k in
# log-likelihood.
_VALUES_PER_COLUMN, _MIXTURES = 50, 24


class Penalised(NamedTuple):
    """Columns whose coefficients are independent, with a mean of 0."""

    columns: np.ndarray
    variances: np.ndarray

    @property
    def diagonal(self) -> np.ndarray:
        return np.einsum("ij,ij,j->i", self.columns, self.columns, self.variances)


def _low_rank(white_columns: np.ndarray, variances: np.ndarray) -> LowRank:
    try:
        return LowRank(white_columns, np.sqrt(variances), gram_matrix(white_columns))
    except NotPositiveDefinite:
        raise NumericalError(
            "the variances of the formula's terms are too large for double precision"
        ) from None


class PenalisedFactorization(Factorization):
    """It serves a likelihood. Kriging takes the `base`, with the columns beside the trend's."""

    def __init__(self, base: Factorization, penalised: Penalised) -> None:
        self.base = base
        self.penalised = penalised
        self.update = _low_rank(base.whiten(penalised.columns), penalised.variances)
        self._system, self._n, self._made_by = base.system, len(penalised.columns), base.made_by
        self._logdet = base.logdet + self.update.logdet
        self.jitter, self.tol, self.rounding_error = base.jitter, base.tol, base.rounding_error

    @property
    def nbytes(self) -> int:
        return self.base.nbytes + self.update.columns.nbytes

    def corrected(self) -> Factorization:
        return self.base.corrected()

    def _overwrite(self, columns: np.ndarray, inverse: bool, transpose: bool) -> None:
        assert inverse
        if transpose:
            columns[:] = self.base.whiten(
                self.update.whiten_transposed(columns), transpose=True, overwrite=True
            )
        else:
            columns[:] = self.update.whiten(self.base.whiten(columns, overwrite=True))

    @cached_property
    def taken(self) -> np.ndarray:
        """W, where the columns take WWᵀ from the inverse of C."""
        return self.weights_of(self.update.root_of_covariance())

    def weights_of(self, standard_coefficients: np.ndarray) -> np.ndarray:
        """C⁻¹ times what they have `explained`."""
        return self.base.whiten(self.update.times(standard_coefficients), transpose=True, overwrite=True)

    def inverse_diagonal(self) -> np.ndarray:
        return self.base.selected_diagonal() - np.einsum("ij,ij->i", self.taken, self.taken)

    def standard_coefficients(self, residuals: np.ndarray) -> np.ndarray:
        """Their means given these residuals of the trend, in their prior standard deviations."""
        return self.update.coefficients(self.base.whiten(residuals))

    def explained(self, standard_coefficients: np.ndarray) -> np.ndarray:
        return self.penalised.columns @ (standard_coefficients.T * np.sqrt(self.penalised.variances)).T

    def derivatives(self, split: TermSplit | None = None) -> Derivatives:
        return PenalisedDerivatives(self, split)

    def accuracy(self, residual: ArrayLike) -> Accuracy:
        """That of what the columns leave.

        Their coefficients are at their best, so the errors of those hardly count.
        """
        residual = np.asarray(residual)
        if not self.made_by.drafts:
            return self.base.accuracy(residual - self.explained(self.standard_coefficients(residual)))
        # A draft is too rough for that, and for the columns' part of the determinant.
        exact = PenalisedFactorization(self.base.corrected(), self.penalised)
        costs = [one.logdet + np.square(one.whiten(residual)).sum() for one in (self, exact)]
        accuracy = self.base.accuracy(residual - exact.explained(exact.standard_coefficients(residual)))
        self.base, self.update = exact.base, exact.update
        return accuracy._replace(correction=float(costs[0] - costs[1]) / 2)

    def refine(self, residual: np.ndarray, white_basis: np.ndarray) -> Refined:
        if not self.made_by.exact:
            return super().refine(residual, white_basis)
        return Refined(Accuracy(0.0, self.rounding_error, self.solve(residual)), np.zeros(self._n))

    def with_coefficients(
        self, residual: np.ndarray, basis: np.ndarray, coef: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A trend's coefficients and their covariance, with those of the columns after them."""
        scales = np.sqrt(self.penalised.variances)[:, None]
        found = scales * self.standard_coefficients(np.column_stack([residual, basis]))
        through_trend = np.vstack([np.eye(len(coef)), -found[:, 1:]])
        root = scales * self.update.root_of_covariance()
        joint = through_trend @ covariance @ through_trend.T
        joint[len(coef) :, len(coef) :] += root @ root.T
        return np.append(coef, found[:, 0]), joint


class PenalisedDerivatives(Derivatives):
    """The features end with the log variance of each column."""

    def __init__(self, factor: PenalisedFactorization, split: TermSplit | None) -> None:
        self._penalised = factor
        self._base = factor.base.derivatives(split)

    @cached_property
    def precisions(self) -> np.ndarray:  # type: ignore[override]
        taken = self._penalised.taken
        return self._base.precisions - np.einsum("ij,ij->i", taken, taken)

    def _determinant_forms(self, root: np.ndarray) -> Forms:
        """log |I + UᵀU| moves with C as these do. Many values hardly feel it, so random mixtures serve."""
        factor = self._penalised
        if len(factor.penalised.columns) < _VALUES_PER_COLUMN * len(root) or len(root) <= 2 * _MIXTURES:
            return Forms(factor.explained(root), factor.taken)
        mixed = root @ np.random.default_rng(0).choice([-1, 1], (len(root), _MIXTURES)) / np.sqrt(_MIXTURES)
        return Forms(factor.explained(mixed), factor.weights_of(mixed))

    def _left(self, forms: Forms) -> tuple[Forms, np.ndarray]:
        """The forms of what the columns leave, and the squares of their coefficients."""
        coefficients = self._penalised.standard_coefficients(forms.values)
        left = Forms(forms.values - self._penalised.explained(coefficients), forms.weights)
        return left, np.square(coefficients).sum(axis=1)

    def at(self, added: Forms, opposed: Forms | None = None) -> Sensitivities:
        factor = self._penalised
        root = factor.update.root_of_covariance()
        added, squares = self._left(added)
        if opposed is not None:
            opposed, opposed_squares = self._left(opposed)
            squares -= opposed_squares
        more = self._determinant_forms(root)
        both = Forms(np.hstack([added.values, more.values]), np.hstack([added.weights, more.weights]))
        found = self._base.at(both, opposed)
        by_column = (squares + np.square(root).sum(axis=1) - 1) / 2
        return found._replace(by_feature=np.append(found.by_feature, by_column))
