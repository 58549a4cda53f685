"""The covariances between stations at every time lag, as a state-space model.

At a lag of k ≥ 1 steps, R_k ≈ A·H·Fᵏ⁻¹·N·Aᵀ. The columns of A are the *modes*: patterns in space whose
fastest changes in time are independent and of unit size, so that an error in them is measured against what
the data can tell apart. Large patterns are remembered longest, so the modes are sorted by their persistence,
and each group of them has a recurrence F of its own order. H picks the first state of each mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from hmle.covariance import Covariance, Structure
from hmle.covariance.base import map_structures
from hmle.covariance.kernel import Kernel
from hmle.geometry.series import Series
from hmle.linalg.cholesky import cholesky
from hmle.linalg.state_space.lags import reduce_lagged
from hmle.linalg.state_space.recurrence import recurrence
from hmle.runtime.threads import parallel_map

_FIRST_GROUP, _LARGEST_GROUP = 16, 128  # modes
_DIFFERENCES = 32  # the order of the difference in time that stands for the fastest change
_SKETCH = 8  # random combinations of each row's entries
_NUDGE = 0.1  # of a parameter, on the scale of its link
_WEIGHT = 0.03  # of the change that this makes; a gradient bears larger errors than a value does
_ROUNDING = 1e-15  # of the variance, in each covariance


class ModeGroup(NamedTuple):
    """Modes with one recurrence. Its states are the first of every mode, then the second, and so on."""

    modes: slice
    states: slice
    transition: np.ndarray
    fit: np.ndarray  # turns a sequence over the lags into its initial state

    @property
    def first(self) -> slice:
        return slice(self.states.start, self.states.start + self.modes.stop - self.modes.start)

    def advance(self, states: np.ndarray, transpose: bool = False) -> np.ndarray:
        """F or Fᵀ times a matrix with a row for each of its own states."""
        transition = self.transition.T if transpose else self.transition
        return (transition @ states.reshape(len(transition), -1)).reshape(states.shape)


class StateSpace:
    """Reproduces each mode's covariances at all lags to a root sum of squares of `tol`.

    Attributes
    ----------
    patterns : array
        A, with a row for each station.
    persistence : float
        The largest variance of a mode.
    size : int
        The number of states.
    first : array
        The states that H picks.
    """

    def __init__(self, series: Series, cov: Covariance, noise: np.ndarray, tol: float) -> None:
        """`noise` is the least variance that each station adds to the diagonal."""
        d = series.places.shape[1] + 1
        self.series, self._kernel = series, cov.kernel(d)
        self.patterns, self._dual, self.persistence = self._modes(noise, cov.variance)
        self.groups: list[ModeGroup] = []
        sequences = self._sequences(map_structures(cov, _nudged).kernel(d))
        rounding = _ROUNDING * cov.variance * np.square(self._dual).sum(axis=0)
        count, start = series.length - 1, 0

        def realise(modes: slice) -> tuple[np.ndarray, np.ndarray]:
            own = sequences[modes].transpose(1, 0, 2).reshape(sequences.shape[1], -1)
            floor = np.sqrt(len(own) * rounding[modes].mean() * rounding.sum())
            return recurrence(own / np.sqrt(modes.stop - modes.start), count, max(tol, floor))

        parts = _groups(len(series.places))
        for modes, (transition, basis) in zip(parts, parallel_map(realise, parts), strict=True):
            states = slice(start, start := start + len(transition) * (modes.stop - modes.start))
            self.groups.append(ModeGroup(modes, states, transition, np.linalg.pinv(basis)))
        self.size, self.first = start, np.r_[tuple(group.first for group in self.groups)]

    def advance(self, states: np.ndarray, transpose: bool = False) -> np.ndarray:
        """F or Fᵀ times a matrix."""
        return np.concatenate([group.advance(states[group.states], transpose) for group in self.groups])

    def inputs(self) -> np.ndarray:
        """N, with a row for each state and a column for each mode."""
        fits, series = np.vstack([group.fit for group in self.groups]), self.series
        fitted = reduce_lagged(series, self._kernel, series.length, lambda lagged: fits @ lagged[:, 1:])
        parts = np.split(fitted, np.cumsum([len(group.fit) for group in self.groups])[:-1], axis=1)

        def rows(k: int) -> np.ndarray:
            by_station = self._dual[:, self.groups[k].modes].T @ parts[k].transpose(1, 0, 2)
            return by_station.reshape(-1, len(fitted)) @ self._dual

        return np.concatenate(parallel_map(rows, range(len(parts))))

    def trace_weights(self, by_inputs: np.ndarray, by_variances: np.ndarray) -> Callable[[slice], np.ndarray]:
        """For `contract_lagged`, from weights on N and on the modes' covariances at one time."""
        dual, fits = self._dual, np.vstack([group.fit for group in self.groups])
        by_inputs, by_variances = by_inputs @ dual.T, by_variances @ dual.T

        def weights(rows: slice) -> np.ndarray:
            parts = [
                dual[rows, group.modes] @ by_inputs[group.states].reshape(len(group.fit), -1, len(dual))
                for group in self.groups
            ]
            lagged = fits.T @ np.concatenate(parts).transpose(1, 0, 2)
            return np.concatenate([(dual[rows] @ by_variances)[:, None], lagged], axis=1)

        return weights

    def _modes(self, noise: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray, float]:
        """A, its inverse transposed, and the largest variance of a mode."""
        order = min(_DIFFERENCES, self.series.length - 1)
        lags = np.arange(order + 1)
        window = (-1.0) ** lags * special.comb(2 * order, order + lags) / special.comb(2 * order, order)
        windows = np.array([window * (1 + (lags > 0)), lags == 0])
        both = reduce_lagged(self.series, self._kernel, len(lags), lambda lagged: windows @ lagged)
        floor = noise + _ROUNDING * variance * len(noise)
        fastest, still = (matrix + np.diag(floor) for matrix in both.transpose(1, 0, 2))
        cholesky(fastest)
        lower = np.tril(fastest)
        half = linalg.solve_triangular(lower, still, lower=True)
        sizes, turn = np.linalg.eigh(-linalg.solve_triangular(lower, half.T, lower=True))
        return lower @ turn, linalg.solve_triangular(lower, turn, lower=True, trans="T"), -sizes[0]

    def _sequences(self, nudged: Kernel) -> np.ndarray:
        """Sketches of each mode's covariances with all the others, of shape (modes, lags, sketches).

        The later sketches are of the nudged kernel's difference from them.
        """
        count, lags = len(self._dual), self.series.length * 3 // 2 + 2
        probes = self._dual @ np.random.default_rng(0).standard_normal((count, _SKETCH)) / np.sqrt(_SKETCH)
        own, other = (
            reduce_lagged(self.series, kernel, lags, lambda lagged: lagged[:, 1:] @ probes)
            for kernel in (self._kernel, nudged)
        )
        sketches = np.concatenate([own, _WEIGHT * (other - own)], axis=2)
        return (self._dual.T @ sketches.reshape(count, -1)).reshape(sketches.shape)


def _groups(count: int) -> list[slice]:
    ends = [0]
    while ends[-1] < count:
        ends.append(min(count, ends[-1] + int(np.clip(ends[-1], _FIRST_GROUP, _LARGEST_GROUP))))
    return [*map(slice, ends, ends[1:])]


def _nudged(part: Structure) -> Structure:
    """With every parameter changed a little. A recurrence that reproduces it too serves the gradient."""
    changes = {
        "length_scale": np.multiply(part.length_scale, 1 - _NUDGE),
        "time_scale": part.time_scale * (1 + _NUDGE),
    }
    for key, declared in part.shape_parameters.items():
        value = getattr(part, key)
        down, up = (declared.decode(declared.encode(value) + step) for step in (-_NUDGE, _NUDGE))
        changes[key] = up if np.isclose(down, value, atol=0) else down
    return part.replace(**changes)
