"""A corrected factor with gradients, for a search where far data matter more than any set allows for.

The exact gradient is a quadratic form in the data less its expectation, and so is the draft's. On fields that
are simulated from the model, the two forms differ by little. So a few such fields give the difference of the
expectations closely, and the draft's own expectation is known.
"""

import numpy as np

from hmle.linalg.lanczos import Lanczos, combined
from hmle.solvers.corrected import CorrectedFactorization, inverse_root
from hmle.solvers.derivatives import Derivatives, Forms, Sensitivities, TermSplit
from hmle.solvers.drafted import MOST_PRODUCTS, DraftFactorization, Probes

_RESIDUAL_LEFT = 1e-4  # by a solve, as a share; a gradient needs far less than a kriging mean does
_FIELDS_LEFT = 1e-3  # likewise; the fields measure only a small difference
_FEWEST_PRODUCTS = 2  # after one, the fields are the bare probes, whose error is as large as that difference
_SPANNED = 1e-9  # of some columns: rounding leaves no more of those that combine some others


class SteeringFactorization(CorrectedFactorization):
    """Corrects the data's form alone. That will do where the sets miss little under the model."""

    def __init__(self, draft: DraftFactorization) -> None:
        super().__init__(draft)
        self._residual_left = _RESIDUAL_LEFT
        self._whitened: Lanczos | None = None  # the recurrence of the data and the trend

    @property
    def logdet(self) -> float:
        return self._draft.logdet

    def derivatives(self, split: TermSplit | None = None) -> Derivatives:
        return SteeringDerivatives(self._draft, split, self._fields())

    def _fields(self) -> Forms:
        return Forms(np.empty((self._n, 0)), np.empty((self._n, 0)))

    def _overwrite(self, columns: np.ndarray, inverse: bool, transpose: bool) -> None:
        """The first columns to be whitened are the data's. Their recurrence gives their weights too."""
        is_first = self._whitened is None and len(self._batches(columns.shape[1])) == 1
        if inverse and not transpose and is_first:
            self._whitened = self._recurrence(self._draft.whiten(columns))
            columns[:] = self._whitened.times(inverse_root)
        elif inverse and transpose and (solved := self._already_solved(columns)) is not None:
            columns[:] = self._draft.whiten(solved, transpose=True)
        else:
            super()._overwrite(columns, inverse, transpose)

    def _already_solved(self, white: np.ndarray) -> np.ndarray | None:
        """(I + E)^−½·white, if its columns combine those that were whitened first."""
        if self._whitened is None:
            return None
        known = self._whitened.times(inverse_root)
        shares = np.linalg.lstsq(known, white, rcond=None)[0]
        if np.linalg.norm(white - known @ shares) > _SPANNED * np.linalg.norm(white):
            return None
        return self._whitened.times(np.reciprocal) @ shares


class SimulatingFactorization(SteeringFactorization):
    """Corrects the expectation too. The draft's error in a gradient falls by the root of the `fields`."""

    def __init__(self, draft: DraftFactorization, fields: int) -> None:
        super().__init__(draft)
        self._draws = Probes(self._n, draft.probe_count(fields))
        self._coloured: list[np.ndarray] = []  # C·Wᵀ times each vector of the probes' recurrence

    @property
    def _is_simulating(self) -> bool:
        lanczos = self._draws.lanczos
        if lanczos.steps < _FEWEST_PRODUCTS:
            return True
        return bool(lanczos.residuals().max() > _FIELDS_LEFT and lanczos.steps < MOST_PRODUCTS)

    def _defect_times(self, white: np.ndarray) -> np.ndarray:
        """The probes go along, as more columns cost a product far less than the first does."""
        if not self._is_simulating:
            return super()._defect_times(white)
        draft, count = self._draft, white.shape[1]
        both = np.hstack([white, self._draws.lanczos.vectors])
        coloured = draft.covariance_times(draft.whiten(both, transpose=True))
        product = draft.whiten(coloured) - both
        self._coloured.append(coloured[:, count:])
        self._draws.advance(product[:, count:])
        return product[:, :count]

    def _simulation(self) -> Probes:
        """One recurrence serves the log-determinant and the fields."""
        while self._is_simulating:
            self._defect_times(np.empty((self._n, 0)))
        return self._draws

    @property
    def logdet(self) -> float:
        return self._draft.logdet + float(self._simulation().estimates.mean())

    def _fields(self) -> Forms:
        """Without the last vector, which has met no product. Values and weights must match exactly."""
        lanczos = self._simulation().lanczos
        factors = lanczos.coordinates(inverse_root)[:-1] / np.sqrt(lanczos.vectors.shape[1])
        white = combined(lanczos.basis[:-1], factors)
        return Forms(combined(self._coloured, factors), self._draft.whiten(white, transpose=True))


class SteeringDerivatives(Derivatives):
    """The forms of the `fields` add up to their mean."""

    def __init__(self, draft: DraftFactorization, split: TermSplit | None, fields: Forms) -> None:
        self._draft = draft
        self._fields = fields
        self._of_draft = draft.derivatives(split)
        self.precisions = self._of_draft.precisions

    def at(self, added: Forms, opposed: Forms | None = None) -> Sensitivities:
        draft, fields = self._draft, self._fields
        rough = self._of_draft.at(Forms(fields.values, draft.solve(fields.values)))
        plus = added.weights
        minus = fields.weights if opposed is None else np.hstack([fields.weights, opposed.weights])
        by_diagonal = rough.by_diagonal + (np.square(plus).sum(axis=1) - np.square(minus).sum(axis=1)) / 2
        by_feature, by_term = rough.by_feature + draft.form_slopes(plus, minus) / 2, rough.by_term
        for sign, weights in ((1, plus), (-1, minus)):
            if weights.size and by_term is not None:
                by_term = by_term + sign * draft.term_forms(weights) / 2
        return Sensitivities(by_feature, by_diagonal, by_term)
