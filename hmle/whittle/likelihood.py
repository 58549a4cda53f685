"""The blurred and the plain spectrum of a Matérn field, with their derivatives."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma

from hmle.covariance import Covariance, Matern
from hmle.runtime.threads import parallel_map
from hmle.whittle import mixture
from hmle.whittle.design import Design
from hmle.whittle.parameters import AXIS_LENGTHS, Parameters

# Below this share of its root mean square, a blurred spectrum is rounding error.
_ROUNDING = 4e-15
_THREADED_CELLS = 50_000


def blurred(design: Design, cov: Covariance) -> np.ndarray:
    """S̄ at the design's wave vectors, without the nugget."""
    return design.blur(mixture.on_offsets(cov.kernel(design.lattice.ndim), design.lattice, design.offsets))


@dataclass(frozen=True)
class Likelihood:
    """The model of a periodogram. Its slopes are m = ∂ ln S̄/∂θ in the coordinates of `Parameters`."""

    design: Design
    parameters: Parameters
    debiased: bool

    def spectrum(self, cov: Matern) -> np.ndarray:
        """The model's spectrum, with the nugget."""
        nugget = cov.nugget * self.design.white
        if self.debiased:
            spectrum = blurred(self.design, cov) + nugget
            return np.maximum(spectrum, self.rounding(spectrum))
        squares = sum(part**2 for part in rotated(cov, self.design.wavevectors, 1))
        d = self.design.lattice.ndim
        return np.maximum(cov.spectral_density(0, d) * (1 + squares) ** -(cov.nu + d / 2) + nugget, 1e-300)

    def rounding(self, spectrum: np.ndarray) -> float:
        """The level below which this spectrum cannot be computed."""
        peak = spectrum.max()
        return _ROUNDING * peak * math.sqrt(np.mean((spectrum / peak) ** 2)) if self.debiased else 0.0

    def slopes(self, cov: Matern, spectrum: np.ndarray) -> np.ndarray:
        """One row for each free parameter."""
        free = self.parameters.free
        tied = self.parameters.holds_rho and "nu" in free
        names = [name for name in free if name not in ("variance", "nugget")] + ["length_scale"] * tied
        signal = spectrum - cov.nugget * self.design.white
        found = self._blurred_slopes(cov, names) if self.debiased else signal * self._log_slopes(cov, names)
        rows = dict(zip(names, found, strict=True)) | {"variance": signal, "nugget": self.design.white}
        if tied:
            rows["nu"] = rows["nu"] - rows["length_scale"] / 2
        return np.array([rows[name] / spectrum for name in free]).reshape(len(free), len(spectrum))

    def _blurred_slopes(self, cov: Matern, names: list[str]) -> list[np.ndarray]:
        lattice, offsets = self.design.lattice, self.design.offsets

        def slope(name: str) -> np.ndarray:
            table = (mixture.smoothness_slope_table if name == "nu" else mixture.length_slope_table)(cov.nu)
            values = mixture.on_offsets(mixture.as_kernel(table, cov, lattice.ndim), lattice, offsets)
            if name not in ("nu", "length_scale"):
                parts = rotated(cov, lattice.lags(offsets), -1)
                values *= _share(name, cov, parts) / np.maximum(_share("length_scale", cov, parts), 1e-300)
            return self.design.blur(values)

        return parallel_map(slope, names) if lattice.size > _THREADED_CELLS else list(map(slope, names))

    def _log_slopes(self, cov: Matern, names: list[str]) -> np.ndarray:
        d = self.design.lattice.ndim
        parts, power = rotated(cov, self.design.wavevectors, 1), cov.nu + d / 2
        squares = _share("length_scale", cov, parts)
        slopes = np.empty((len(names), len(squares)))
        for row, name in zip(slopes, names, strict=True):
            if name == "nu":
                row[:] = cov.nu * (digamma(power) - digamma(cov.nu) - np.log1p(squares))
            else:
                stretched = {"length_scale": d, "angle": 0}.get(name, 1)
                row[:] = stretched - 2 * power * _share(name, cov, parts) / (1 + squares)
        return slopes


def rotated(cov: Matern, parts: list[np.ndarray], power: int) -> list[np.ndarray]:
    """Vectors along the covariance's own axes, times its lengths to this power: −1 for lags, 1 for k."""
    lengths = np.broadcast_to(cov.length_scale, len(parts)).tolist()
    if len(parts) == 2 and not isinstance(cov.length_scale, tuple):
        cos, sin = math.cos(math.radians(cov.angle)), math.sin(math.radians(cov.angle))
        parts = [cos * parts[0] + sin * parts[1], cos * parts[1] - sin * parts[0]]
        lengths[1] *= cov.ratio
    return [part * length**power for part, length in zip(parts, lengths, strict=True)]


def _share(name: str, cov: Matern, parts: list[np.ndarray]) -> np.ndarray:
    """Half the rate at which a parameter shrinks the squared scaled lag, and grows the squared scaled k."""
    if name == "length_scale":
        return sum((part**2 for part in parts[1:]), parts[0] ** 2)
    if name == "angle":
        return parts[0] * parts[1] * (1 / cov.ratio - cov.ratio)
    return parts[1 if name == "ratio" else AXIS_LENGTHS.index(name)] ** 2


def inverse_root(information: np.ndarray) -> np.ndarray:
    """R with R Rᵀ the inverse, whatever the units. A direction without information gets a huge variance."""
    scale = 1 / np.sqrt(np.maximum(np.diag(information), 1e-150))
    sizes, directions = np.linalg.eigh(information * np.outer(scale, scale))
    return scale[:, None] * directions / np.sqrt(np.maximum(sizes, 1e-14))
