"""A corrected factor with gradients, for a search where far data matter more than any set allows for.

The exact gradient is a quadratic form in the data less its expectation, and so is the draft's. On fields that
are simulated from the model, the two forms differ by little. So a few such fields give the difference of the
expectations closely, and the draft's own expectation is known.
"""

from functools import cached_property

import numpy as np

from hmle.solvers.corrected import CorrectedFactorization, inverse_root
from hmle.solvers.derivatives import Derivatives, Forms, Sensitivities, TermSplit
from hmle.solvers.drafted import MOST_PRODUCTS, DraftFactorization, Probes

_FIELDS = 31  # the draft's error in a gradient falls by their root
_RESIDUAL_LEFT = 1e-4  # by a solve, as a share; a gradient needs far less than a kriging mean does
_FIELDS_LEFT = 1e-3  # likewise; the fields measure only a small difference


class SteeringFactorization(CorrectedFactorization):
    """Corrects the data's form alone. That will do where the sets miss little under the model."""

    share_left = 0.0  # of the likelihood that the draft's own top gives away

    def __init__(self, draft: DraftFactorization) -> None:
        super().__init__(draft)
        self._residual_left = _RESIDUAL_LEFT

    @property
    def logdet(self) -> float:
        return self._draft.logdet

    def derivatives(self, split: TermSplit | None = None) -> Derivatives:
        return SteeringDerivatives(self._draft, split, self._fields())

    def _fields(self) -> Forms:
        return Forms(np.empty((self._n, 0)), np.empty((self._n, 0)))


class SimulatingFactorization(SteeringFactorization):
    """Corrects the expectation too."""

    share_left = 1 / _FIELDS

    @cached_property
    def _simulation(self) -> Probes:
        """One recurrence serves the log-determinant and the fields."""
        probes = Probes(self._n, self._draft.probe_count(_FIELDS))
        while probes.lanczos.residuals().max() > _FIELDS_LEFT and probes.lanczos.steps < MOST_PRODUCTS:
            probes.advance(self._draft.defect_times(probes.lanczos.vectors))
        return probes

    @property
    def logdet(self) -> float:
        return self._draft.logdet + float(self._simulation.estimates.mean())

    def _fields(self) -> Forms:
        white = self._simulation.lanczos.times(inverse_root)
        white /= np.sqrt(white.shape[1])
        weights = self._draft.whiten(white, transpose=True)
        return Forms(self._draft.covariance_times(weights), weights)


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
        by_feature, by_term = rough.by_feature, rough.by_term
        for sign, weights in ((1, plus), (-1, minus)):
            if weights.size:
                by_feature = by_feature + sign * draft.form_slopes(weights) / 2
                by_term = None if by_term is None else by_term + sign * draft.term_forms(weights) / 2
        return Sensitivities(by_feature, by_diagonal, by_term)
