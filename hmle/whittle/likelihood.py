"""The blurred and the plain spectrum of a structure, with their derivatives."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from hmle.covariance import Covariance, Structure
from hmle.models.parameters import AXES
from hmle.runtime.threads import parallel_map
from hmle.whittle.chart import GridChart
from hmle.whittle.design import GridDesign
from hmle.whittle.lags import on_offsets

# Below this share of its root mean square, a blurred spectrum is rounding error.
_ROUNDING = 4e-15
_THREADED_CELLS = 50_000


def blurred(design: GridDesign, cov: Covariance) -> np.ndarray:
    """S̄ at the design's wave vectors, without the nugget."""
    return design.blur(on_offsets(cov.kernel(design.lattice.ndim), design.lattice, design.offsets))


@dataclass(frozen=True)
class SpectralModel:
    """The model of a periodogram. Its slopes are m = ∂ ln S̄/∂θ in the coordinates of `GridChart`."""

    design: GridDesign
    chart: GridChart
    debiased: bool

    def spectrum(self, cov: Structure) -> np.ndarray:
        """The model's spectrum, with the nugget."""
        nugget = cov.nugget * self.design.white
        if self.debiased:
            spectrum = blurred(self.design, cov) + nugget
            return np.maximum(spectrum, self.rounding(spectrum))
        return np.maximum(density(cov, self.design.wavevectors) + nugget, 1e-300)

    def rounding(self, spectrum: np.ndarray) -> float:
        """The level below which this spectrum cannot be computed."""
        peak = spectrum.max()
        return _ROUNDING * peak * math.sqrt(np.mean((spectrum / peak) ** 2)) if self.debiased else 0.0

    def slopes(self, cov: Structure, spectrum: np.ndarray) -> np.ndarray:
        """One row for each free parameter."""
        chart, signal = self.chart, spectrum - cov.nugget * self.design.white
        # Derivatives are by ℓ, whichever length is searched; where that is another, ℓ follows the shape.
        keys = [
            slot.axis or ("length_scale" if slot.key in cov.lengths else slot.key) for slot in chart.slots
        ]
        ties = {key: tie for key in keys if (tie := chart.tie(cov, "length_scale", key))}
        names = sorted({*keys, *["length_scale"] * bool(ties)} - {"variance", "nugget"})
        found: Iterable[np.ndarray] = (
            self._blurred_slopes(cov, names) if self.debiased else self._plain_slopes(cov, names, signal)
        )
        rows = dict(zip(names, found, strict=True)) | {"variance": signal, "nugget": self.design.white}
        rows |= {key: rows[key] + tie * rows["length_scale"] for key, tie in ties.items()}
        return np.array([rows[key] / spectrum for key in keys]).reshape(len(keys), len(spectrum))

    def _blurred_slopes(self, cov: Structure, names: list[str]) -> list[np.ndarray]:
        lattice, offsets = self.design.lattice, self.design.offsets

        def slope(name: str) -> np.ndarray:
            key = name if name in cov.shape_parameters else "length_scale"
            values = on_offsets(cov.kernel(lattice.ndim, cov.slope_table(key)), lattice, offsets)
            if name != key:
                parts = rotated(cov, lattice.lags(offsets), -1)
                values *= _share(name, cov, parts) / np.maximum(_share(key, cov, parts), 1e-300)
            return self.design.blur(values)

        return parallel_map(slope, names) if lattice.size > _THREADED_CELLS else list(map(slope, names))

    def _plain_slopes(self, cov: Structure, names: list[str], signal: np.ndarray) -> Iterator[np.ndarray]:
        d, parts = self.design.lattice.ndim, rotated(cov, self.design.wavevectors, 1)
        squares = np.maximum(_share("length_scale", cov, parts), 1e-300)

        def log_density(one: Structure, stretch: float = 0.0) -> np.ndarray:
            return np.log(one.unit_density(np.sqrt(squares) * math.exp(stretch), d) + 1e-300)

        steepness = (log_density(cov, 1e-5) - log_density(cov, -1e-5)) / 2e-5
        for name in names:
            if name in cov.shape_parameters:
                yield signal * cov.shape_slope(name, lambda *ends: map(log_density, ends))
            else:
                stretched = {"length_scale": d, "angle": 0}.get(name, 1)
                yield signal * (stretched + steepness * _share(name, cov, parts) / squares)


def density(cov: Structure, k: list[np.ndarray]) -> np.ndarray:
    """The spectral density at wave vectors, which are given as their x, y and z parts."""
    scaled = np.sqrt(_share("length_scale", cov, rotated(cov, k, 1)))
    return cov.variance / abs(np.linalg.det(cov.scaling(len(k)))) * cov.unit_density(scaled, len(k))


def rotated(cov: Structure, parts: list[np.ndarray], power: int) -> list[np.ndarray]:
    """Vectors along the covariance's own axes, times its lengths to this power: −1 for lags, 1 for k."""
    lengths = np.broadcast_to(cov.length_scale, len(parts)).tolist()
    if len(parts) == 2 and not isinstance(cov.length_scale, tuple):
        cos, sin = math.cos(math.radians(cov.angle)), math.sin(math.radians(cov.angle))
        parts = [cos * parts[0] + sin * parts[1], cos * parts[1] - sin * parts[0]]
        lengths[1] *= cov.ratio
    return [part * length**power for part, length in zip(parts, lengths, strict=True)]


def _share(name: str, cov: Structure, parts: list[np.ndarray]) -> np.ndarray:
    """Half the rate at which a parameter shrinks the squared scaled lag, and grows the squared scaled k."""
    if name == "length_scale":
        return sum((part**2 for part in parts[1:]), parts[0] ** 2)
    if name == "angle":
        return parts[0] * parts[1] * (1 / cov.ratio - cov.ratio)
    return parts[1 if name == "ratio" else AXES.index(name)] ** 2


def inverse_root(information: np.ndarray) -> np.ndarray:
    """R with R Rᵀ the inverse, whatever the units. A direction without information gets a huge variance."""
    scale = 1 / np.sqrt(np.maximum(np.diag(information), 1e-150))
    sizes, directions = np.linalg.eigh(information * np.outer(scale, scale))
    return scale[:, None] * directions / np.sqrt(np.maximum(sizes, 1e-14))
