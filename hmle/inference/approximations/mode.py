"""The most probable field, given values that are not Gaussian (Rasmussen and Williams, 2006, section 3.4).

A Newton step is kriging with the known noise 1/W. Each factor serves many steps, as the preconditioner of
conjugate gradients, and the last one is made at the mode itself. Exact values have no such noise: their own
is a part of K, and η stays on them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmle.errors import NumericalError
from hmle.inference.criterion import orthonormal_trend
from hmle.models.observation import Density
from hmle.solvers import Factorization

_FACTORS, _STEPS = 40, 300  # far more than any search that ends has needed
_HALVINGS = 40  # after which a step is lost in rounding
_STALE = 4.0  # a ratio of W to that of the factor, past which a new factor is quicker
_STEPS_BEFORE_STALE = 10  # which together cost about as much as a factor
_FAINT = 1e4  # times the least weight: the ratios of smaller ones do not slow the steps
_SOLVED = 1e-12  # of the first squared residual


class Precision(NamedTuple):
    """How closely a solver lets the mode be found."""

    least_weight: np.ndarray  # its inverse is a noise, against which the solver's errors are measured
    decrement: float  # Newton's


class Field(NamedTuple):
    """η, and α with η = trend + K·α. Neither needs K itself."""

    eta: np.ndarray
    alpha: np.ndarray
    density: Density
    height: float  # the log posterior, up to a constant


class Smoother:
    """Kriging with the noise 1/W. The coefficients of any `free_basis` have a flat prior."""

    def __init__(self, factor: Factorization, noise: np.ndarray, free_basis: np.ndarray) -> None:
        self.factor = factor
        self.noise = noise
        self._free = orthonormal_trend(free_basis, factor.whiten(free_basis))

    def detrended(self, values: np.ndarray) -> np.ndarray:
        """Less their part in the free basis."""
        if not self._free.white.size:
            return values
        return values - self._free.values @ (self._free.white.T @ self.factor.whiten(values))

    def weights(self, residuals: np.ndarray) -> np.ndarray:
        """α for these working values less their trend."""
        white = self.factor.whiten(residuals)
        white -= self._free.white @ (self._free.white.T @ white)
        return self.factor.whiten(white, transpose=True, overwrite=True)

    def trend_precisions(self) -> np.ndarray:
        """What the free coefficients take from the diagonal of C⁻¹."""
        return np.square(self.factor.whiten(self._free.white, transpose=True)).sum(axis=1)

    def step(self, right: np.ndarray) -> np.ndarray:
        """(K⁻¹ + W)⁻¹·right, above K⁻¹ times that."""
        alpha = self.weights(right * self.noise)
        return np.array([(right - alpha) * self.noise, alpha])

    def curved_step(self, right: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """The same with the curvature in place of W, by conjugate gradients. One does if they are equal."""
        found, along = np.zeros((2, 2, len(right)))
        rest, sizes = right, [np.inf]
        for _ in range(_STEPS):
            new = self.step(rest)
            sizes.append(float(rest @ new[0]))
            if sizes[-1] <= _SOLVED * sizes[1]:
                break
            along = new + sizes[-1] / sizes[-2] * along
            pushed = along[1] + curvature * along[0]
            bend = float(along[0] @ pushed)
            if not bend > 0:
                break
            found += sizes[-1] / bend * along
            rest = rest - sizes[-1] / bend * pushed
        return found


class Mode(NamedTuple):
    """The field at the top, with the factor there."""

    field: Field
    smoother: Smoother
    factorisations: int

    @property
    def working_values(self) -> np.ndarray:
        """Those whose kriging gives the mode."""
        return self.field.eta + self.field.alpha * self.smoother.noise


def working_noise(weight: np.ndarray, exact: np.ndarray, precision: Precision) -> np.ndarray:
    """1/W, as far as the solver can bear it."""
    return np.where(exact, 0.0, 1 / np.maximum(weight, precision.least_weight))


class ModeSearch:
    """For one candidate. `smoother_for` takes the working noise of each value."""

    def __init__(
        self,
        evidence: Callable[[np.ndarray], Density],
        trend: np.ndarray,
        exact: np.ndarray,
        smoother_for: Callable[[np.ndarray], Smoother],
        precision: Precision,
    ) -> None:
        self._evidence = evidence
        self._trend = trend
        self._exact = exact
        self._smoother_for = smoother_for
        self._precision = precision

    def run(self, start: np.ndarray) -> Mode:
        """From a guess of η that lies on the exact values, such as the mode of the last candidate."""
        eta, best, settled = start, None, False
        for count in range(1, _FACTORS + 1):
            with np.errstate(over="ignore", invalid="ignore"):
                density = self._evidence(eta)
            if not np.isfinite(density).all():
                break
            smoother = None  # two factors at once might not fit
            smoother = self._smoother_for(working_noise(density.weight, self._exact, self._precision))
            # Each factor stands for K with errors of its own, so the field is renewed and not merely moved.
            new = self._kriged(smoother, eta + density.slope * smoother.noise)
            if settled:
                return Mode(new, smoother, count)
            if best is None:
                best = self._kriged(smoother, np.where(self._exact, start, self._trend))
            if not new.height > best.height - 1:
                new = self._towards(best, np.array([new.eta - best.eta, new.alpha - best.alpha]))
            best, settled = self._descend(new, smoother, density.weight)
            eta = best.eta
        raise NumericalError("the most probable field was not found")

    def _kriged(self, smoother: Smoother, working_values: np.ndarray) -> Field:
        alpha = smoother.weights(working_values - self._trend)
        return self._field(working_values - alpha * smoother.noise, alpha)

    def _field(self, eta: np.ndarray, alpha: np.ndarray) -> Field:
        with np.errstate(over="ignore", invalid="ignore"):
            density = self._evidence(eta)
            height = float(density.log.sum() - alpha @ (eta - self._trend) / 2)
        return Field(eta, alpha, density, height if np.isfinite(height) else -np.inf)

    def _towards(self, here: Field, step: np.ndarray) -> Field:
        """Halve a step in η and α until it gains, up to rounding."""
        for _ in range(_HALVINGS):
            there = self._field(here.eta + step[0], here.alpha + step[1])
            if there.height > here.height - 1e-9 - 1e-12 * abs(here.height):
                return there
            step = step / 2
        return here

    def _descend(self, here: Field, smoother: Smoother, weight: np.ndarray) -> tuple[Field, bool]:
        """Steps on one factor, until the mode is reached or a new factor would be quicker."""
        along = np.zeros((2, len(weight)))
        last_rest, last_size = np.zeros(len(weight)), np.inf
        for count in range(_STEPS):
            rest = here.density.slope - here.alpha
            new = smoother.step(rest)
            size = float(rest @ new[0])
            if size < self._precision.decrement:
                return here, True
            if count >= _STEPS_BEFORE_STALE and self._is_stale(weight, here.density.weight):
                break
            # Polak and Ribière's rule, with a restart where it leads downhill.
            along = new + max(0.0, float((rest - last_rest) @ new[0]) / last_size) * along
            if not rest @ along[0] > 0:
                along = new
            last_rest, last_size = rest, size
            true_bend = along[0] @ (along[1] + here.density.curvature * along[0])
            safe_bend = along[0] @ (along[1] + here.density.weight * along[0])
            length = float(rest @ along[0] / max(true_bend, 0.1 * safe_bend, 1e-300))
            here = self._towards(here, length * along)
        return here, False

    def _is_stale(self, then: np.ndarray, now: np.ndarray) -> bool:
        faint = _FAINT * self._precision.least_weight
        ratios = np.maximum(now, faint) / np.maximum(then, faint)
        return bool(ratios.max() > _STALE or ratios.min() < 1 / _STALE)
