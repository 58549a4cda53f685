"""The most probable field, given values that are not Gaussian (Rasmussen and Williams, 2006, section 3.4).

A Newton step is kriging with the known noise 1/W. Each factor serves many steps, as the preconditioner of
conjugate gradients, and the last one is made at the mode itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmle.errors import NumericalError
from hmle.models.observation import Terms
from hmle.solvers import Factorization

_FACTORS, _STEPS = 40, 300
_STALE = 4.0  # a ratio of W to that of the factor


class Precision(NamedTuple):
    """How closely a solver lets the mode be found."""

    least_weight: float  # its inverse is a noise, against which the solver's errors are measured
    decrement: float  # Newton's


class Field(NamedTuple):
    """η, and α with η = trend + K·α. Neither needs K itself."""

    eta: np.ndarray
    alpha: np.ndarray
    terms: Terms
    height: float  # the log posterior, up to a constant


class Mode(NamedTuple):
    """The field at the top, with the factor of K + 1/W there."""

    field: Field
    weight: np.ndarray
    factor: Factorization

    @property
    def log_likelihood(self) -> float:
        """Laplace's approximation."""
        return self.field.height - (self.factor.logdet + float(np.log(self.weight).sum())) / 2

    @property
    def working_values(self) -> np.ndarray:
        """Those whose kriging gives the mode."""
        return self.field.eta + self.field.alpha / self.weight

    def solve(self, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """v with (K⁻¹ + curvature)·v = right, and K⁻¹v. One step does, if W is the curvature."""
        v, u, rest, curvature = 0 * right, 0 * right, right, self.field.terms.curvature
        along_v, along_u, before, first = v, u, np.inf, None
        for _ in range(_STEPS):
            new_v, new_u = _precondition(self.factor, self.weight, rest)
            size = float(rest @ new_v)
            if size <= 1e-12 * (first := size if first is None else first):
                break
            along_v, along_u, before = new_v + size / before * along_v, new_u + size / before * along_u, size
            pushed = along_u + curvature * along_v
            if not (bend := float(along_v @ pushed)) > 0:
                break
            v, u, rest = v + size / bend * along_v, u + size / bend * along_u, rest - size / bend * pushed
        return v, u


def _precondition(
    factor: Factorization, weight: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(K⁻¹ + W)⁻¹·right, and K⁻¹ times that."""
    alpha = factor.solve(right / weight)
    return (right - alpha) / weight, alpha


class ModeSearch:
    """For one model. `factorize` takes the noise of each value."""

    def __init__(
        self,
        terms: Callable[[np.ndarray], Terms],
        trend: np.ndarray,
        factorize: Callable[[np.ndarray], Factorization],
        precision: Precision,
    ) -> None:
        self._terms, self._trend, self._factorize, self._precision = terms, trend, factorize, precision

    def _field(self, eta: np.ndarray, alpha: np.ndarray) -> Field:
        with np.errstate(over="ignore", invalid="ignore"):
            terms = self._terms(eta)
            height = float(terms.log_density.sum() - alpha @ (eta - self._trend) / 2)
        return Field(eta, alpha, terms, height if np.isfinite(height) else -np.inf)

    def run(self, start: np.ndarray) -> Mode:
        """From a guess of η, such as the mode of the last model."""
        known, eta, settled = self._field(self._trend, 0 * start), start, False
        for _ in range(_FACTORS):
            terms = self._terms(eta)
            weight, factor = np.maximum(terms.weight, self._precision.least_weight), None
            factor = self._factorize(1 / weight)
            working = eta + terms.slope / weight
            alpha = factor.solve(working - self._trend)
            # Each factor stands for K with errors of its own, so the field is renewed and not merely moved.
            new = self._field(working - alpha / weight, alpha)
            if settled:
                return Mode(new, weight, factor)
            known = (
                new
                if new.height > known.height - 1
                else self._towards(known, new.eta - known.eta, alpha - known.alpha, 1.0)
            )
            known, settled = self._descend(known, factor, weight)
            eta = known.eta
        raise NumericalError("the most probable field was not found")

    def _towards(self, here: Field, eta: np.ndarray, alpha: np.ndarray, share: float) -> Field:
        """Halve a step until it gains, up to rounding."""
        for _ in range(40):
            there = self._field(here.eta + share * eta, here.alpha + share * alpha)
            if there.height > here.height - 1e-9 - 1e-12 * abs(here.height):
                return there
            share /= 2
        return here

    def _descend(self, here: Field, factor: Factorization, weight: np.ndarray) -> tuple[Field, bool]:
        """Steps on one factor, until the mode is reached or a new factor would be quicker."""
        along, before, least = np.zeros((2, len(weight))), None, self._precision.least_weight
        for step in range(_STEPS):
            rest = here.terms.slope - here.alpha
            new = np.array(_precondition(factor, weight, rest))
            if (size := float(rest @ new[0])) < self._precision.decrement:
                return here, True
            ratios = np.maximum(here.terms.weight, 1e4 * least) / np.maximum(weight, 1e4 * least)
            if step >= 10 and (ratios.max() > _STALE or ratios.min() < 1 / _STALE):
                break
            # Polak and Ribière's rule.
            along = (
                new + (max(0.0, float((rest - before[0]) @ new[0]) / before[1]) if before else 0.0) * along
            )
            along, before = along if rest @ along[0] > 0 else new, (rest, size)
            bends = (
                along[0] @ (along[1] + own * along[0]) for own in (here.terms.curvature, here.terms.weight)
            )
            exact, safe = bends
            here = self._towards(
                here, along[0], along[1], float(rest @ along[0] / max(exact, 0.1 * safe, 1e-300))
            )
        return here, False
