"""A corrected factor with gradients, for a search on a field whose far data no set screens off.

The exact gradient is a quadratic form in the data less its expectation, and so is the draft's. On fields that
are simulated from the model, the two forms differ by little. So a few such fields give the difference of the
expectations closely, and the draft's own expectation is known.
"""

from functools import cached_property

import numpy as np

from hmle.solvers.corrected import CorrectedFactorization, inverse_root
from hmle.solvers.derivatives import Derivatives, Forms, Sensitivities, TermSplit
from hmle.solvers.drafted import MOST_PRODUCTS, DraftFactorization, Probes

FIELDS = 31  # the draft's error in a gradient falls by their root
_RESIDUAL_LEFT = 1e-4  # by a solve, as a share; a gradient needs far less than a kriging mean does


class SteeringFactorization(CorrectedFactorization):
    def __init__(self, draft: DraftFactorization) -> None:
        super().__init__(draft)
        self._residual_left = _RESIDUAL_LEFT

    @cached_property
    def _simulation(self) -> Probes:
        """One recurrence serves the log-determinant and the fields."""
        probes = Probes(self._n, FIELDS)
        while probes.lanczos.residuals().max() > _RESIDUAL_LEFT and probes.lanczos.steps < MOST_PRODUCTS:
            probes.advance(self._draft.defect_times(probes.lanczos.vectors))
        return probes

    @property
    def logdet(self) -> float:
        return self._draft.logdet + self._simulation.excess().value

    def derivatives(self, split: TermSplit | None = None) -> Derivatives:
        white = self._simulation.lanczos.times(inverse_root) / np.sqrt(FIELDS)
        weights = self._draft.whiten(white, transpose=True)
        return SteeringDerivatives(self._draft, split, Forms(self._draft.covariance_times(weights), weights))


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
        by_feature = rough.by_feature + (draft.form_slopes(plus) - draft.form_slopes(minus)) / 2
        by_diagonal = rough.by_diagonal + (np.square(plus).sum(axis=1) - np.square(minus).sum(axis=1)) / 2
        if rough.by_term is None:
            return Sensitivities(by_feature, by_diagonal, None)
        by_term = rough.by_term + (draft.term_forms(plus) - draft.term_forms(minus)) / 2
        return Sensitivities(by_feature, by_diagonal, by_term)
