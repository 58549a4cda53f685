"""How a field is observed and transformed: the periodogram and the blur that gives its expectation."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from hmle.errors import InputError
from hmle.geometry.grid import Lattice
from hmle.validation import as_positive
from hmle.whittle.window import as_mask, make_window

TRENDS = ("zero", "constant", "linear")


class GridDesign:
    """A lattice with its window, trend and wave vectors; all that a fit needs but the values.

    k and −k repeat each other, so spectra are flat vectors over the chosen part of a real FFT's output, and
    `weights` turns their sums into means over all `count` wave vectors. Fields may have leading batch axes.
    """

    def __init__(
        self,
        lattice: Lattice,
        observed: np.ndarray,
        taper: Any = None,
        trend: str = "zero",
        chosen: np.ndarray | None = None,
    ) -> None:
        if trend not in TRENDS:
            raise InputError(f"trend must be one of {', '.join(TRENDS)}, not {trend!r}")
        self.lattice, self.observed, self.trend = lattice, observed, trend
        self.window = make_window(lattice, observed, taper)
        self.axes = tuple(range(-lattice.ndim, 0))
        self.chosen = np.ones(lattice.shape, bool) if chosen is None else chosen | _mirror(chosen)
        self.chosen.flat[0] &= trend == "zero"
        self.count = int(self.chosen.sum())
        n = lattice.shape[-1]
        copies = self.chosen[..., : n // 2 + 1] * np.where(2 * np.arange(n // 2 + 1) % n, 2, 1)
        self._half_shape = copies.shape
        self._used = np.flatnonzero(copies)
        self.weights = copies.ravel()[self._used] / max(self.count, 1)
        # The spectrum of unit white noise, whatever the window.
        self.white = math.prod(lattice.spacing / (2 * np.pi))

    @cached_property
    def _trend_basis(self) -> np.ndarray:
        """Orthonormal rows that span the trend on the observed cells."""
        terms = [self.observed * 1.0]
        if self.trend == "linear":
            ramps = np.ix_(*(np.linspace(-1, 1, n) for n in self.lattice.shape))
            terms += [self.observed * ramp for ramp in ramps]
        rows = np.reshape(terms, (len(terms), -1))
        sizes, directions = np.linalg.eigh(rows @ rows.T)
        kept = sizes > 1e-12 * sizes[-1]
        return (directions[:, kept] / np.sqrt(sizes[kept])).T @ rows

    def detrend(self, fields: np.ndarray) -> np.ndarray:
        """The residuals from the least-squares trend, and zero in the gaps."""
        flat = np.where(self.observed, fields, 0.0).reshape(-1, self.lattice.size)
        if self.trend != "zero":
            flat -= flat @ self._trend_basis.T @ self._trend_basis
        return flat.reshape(fields.shape)

    def transform(self, fields: np.ndarray) -> np.ndarray:
        """H(k), scaled so that its squared modulus is the periodogram."""
        return self._windowed(self.detrend(fields))

    def trend_loss(self, multiply: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """What removing the trend takes from the expected periodogram; `multiply` applies C to a field."""
        if self.trend == "zero":
            return np.zeros(len(self.weights))
        terms = self._trend_basis.reshape(-1, *self.lattice.shape)
        products = np.array([multiply(term) for term in terms])
        of_terms, between = self._windowed(terms), np.tensordot(terms, products, (self.axes, self.axes))
        return (of_terms.conj() * (2 * self._windowed(products) - between @ of_terms)).real.sum(axis=0)

    def periodogram(self, fields: np.ndarray) -> np.ndarray:
        transform = self.transform(fields)
        return transform.real**2 + transform.imag**2

    def apply_form(self, factors: np.ndarray, transform: np.ndarray) -> np.ndarray:
        """A·z from z's transform, where zᵀA z is the mean of factors × periodogram over the wave vectors."""
        scale = math.sqrt(self.white * self.lattice.size) / self.count
        filtered = fft.irfftn(self._place(scale * factors * transform), self.lattice.shape, axes=self.axes)
        return self.detrend(self.window * filtered)

    @cached_property
    def offsets(self) -> list[np.ndarray]:
        """The lags that `blur` takes, in cells. The first axis needs only one sign, as C(−y) = C(y)."""
        first, *others = self.lattice.shape
        return [np.arange(first), *(wrapped_offsets(2 * n) for n in others)]

    @cached_property
    def overlap(self) -> np.ndarray:
        """c·W(y) at `offsets`, doubled for the lags that stand for their opposites too."""
        periods = [2 * n for n in self.lattice.shape]
        power = np.abs(fft.rfftn(self.window, periods)) ** 2
        overlap = fft.irfftn(power, periods)[: self.lattice.shape[0]] * (self.white / self.lattice.size)
        overlap[1:] *= 2
        return overlap

    def blur(self, covariances: np.ndarray) -> np.ndarray:
        """The expected periodogram of a field with these covariances at `offsets`."""
        folded = self.overlap * covariances
        for axis in range(1, self.lattice.ndim):
            folded = np.add(*np.split(folded, 2, axis))
        return self._pick(fft.rfftn(folded).real)

    @cached_property
    def wavevectors(self) -> list[np.ndarray]:
        """The x, y and z parts of the wave vectors."""
        half = (..., slice(self._half_shape[-1]))
        parts = self.lattice.by_coordinate(wavenumbers(self.lattice))
        return [self._pick(np.broadcast_to(part[half], self._half_shape)) for part in parts]

    def unfold(self, spectrum: np.ndarray) -> np.ndarray:
        """A spectrum in the layout of ``numpy.fft.fftn``, with NaN at the wave vectors left out."""
        full = np.full(self.lattice.shape, np.nan)
        full[..., : self._half_shape[-1]] = self._place(spectrum)
        return np.where(self.chosen, np.where(np.isnan(full), _mirror(full), full), np.nan)

    def _windowed(self, fields: np.ndarray) -> np.ndarray:
        scale = math.sqrt(self.white / self.lattice.size)
        return scale * self._pick(fft.rfftn(self.window * fields, axes=self.axes))

    def _pick(self, half: np.ndarray) -> np.ndarray:
        return half.reshape(*half.shape[: -self.lattice.ndim], -1).take(self._used, axis=-1)

    def _place(self, spectra: np.ndarray) -> np.ndarray:
        half = np.zeros((*spectra.shape[:-1], math.prod(self._half_shape)), spectra.dtype)
        half[..., self._used] = spectra
        return half.reshape(*spectra.shape[:-1], *self._half_shape)


def wrapped_offsets(period: int) -> np.ndarray:
    """0, 1, 2, …, −2, −1."""
    return (np.arange(period) + period // 2) % period - period // 2


def wavenumbers(lattice: Lattice) -> list[np.ndarray]:
    """Radians per unit along each array axis, in the order of ``numpy.fft.fftn``."""
    return [2 * np.pi * fft.fftfreq(n, step) for n, step in zip(lattice.shape, lattice.steps, strict=True)]


def choose_wavevectors(
    lattice: Lattice, lowest: float | None, highest: float | None, flags: Any
) -> np.ndarray:
    """Those of the flagged wave vectors with lowest ≤ ‖k‖ < highest."""
    chosen = as_mask(flags, lattice.shape, "wavevectors")
    if lowest or highest is not None:
        # The margin settles wave vectors that lie on a limit, as Nyquist's does, whatever the units.
        lengths = np.sqrt(sum(k**2 for k in np.ix_(*wavenumbers(lattice)))) * (1 + 1e-12)
        if lowest:
            chosen &= lengths >= as_positive(lowest, "min_wavenumber")
        if highest is not None:
            chosen &= lengths < as_positive(highest, "max_wavenumber")
    return chosen


def _mirror(full: np.ndarray) -> np.ndarray:
    """The values at −k."""
    return np.roll(np.flip(full), 1, tuple(range(full.ndim)))
