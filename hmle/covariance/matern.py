"""The Matérn covariance and sums of them."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.covariance.kernel import Kernel, block, pack
from hmle.covariance.table import SMALLEST_DISTANCE, correlation_table, cusp
from hmle.errors import InputError
from hmle.validation import as_finite, as_number, as_positive, as_sites

NU_MIN, NU_MAX = 0.01, 100.0

Length = float | tuple[float, ...]


class Covariance:
    """What `Matern` and `Nested` share. Values never include the nugget."""

    variance: float
    nugget: float

    @property
    def components(self) -> tuple["Matern", ...]:
        """The Matérn structures in this covariance."""
        raise NotImplementedError

    def __add__(self, other: "Covariance") -> "Nested":
        if not isinstance(other, Covariance):
            return NotImplemented
        return Nested(self.components + other.components)

    def __call__(self, distances: ArrayLike) -> np.ndarray:
        """The covariance at these distances; along the major or first axis if it is anisotropic."""
        h = as_finite(distances, "distances")
        if (h < 0).any():
            raise InputError("distances cannot be negative")
        return np.add.reduce([part._at_distances(h.ravel()) for part in self.components]).reshape(h.shape)[()]

    def at_lags(self, lags: ArrayLike) -> np.ndarray:
        """The covariance at lag vectors of shape (..., d)."""
        lags = np.atleast_1d(np.asarray(lags))
        flat = as_sites(lags.reshape(-1, lags.shape[-1]), "lags")
        return self.matrix(np.zeros((1, flat.shape[1])), flat).reshape(lags.shape[:-1])

    def matrix(self, X: ArrayLike, Y: ArrayLike | None = None) -> np.ndarray:
        """The dense covariance matrix of the Cartesian points X, with themselves or with Y."""
        rows = as_sites(X)
        columns = rows if Y is None else as_sites(Y, "Y")
        if rows.shape[1] != columns.shape[1]:
            raise InputError(f"X has {rows.shape[1]} dimensions but Y has {columns.shape[1]}")
        return block(self.kernel(rows.shape[1]), pack(rows), pack(columns))

    def kernel(self, d: int) -> Kernel:
        """The form that compiled code evaluates, for points in d dimensions."""
        maps = np.zeros((len(self.components), 3, 3))
        for padded, part in zip(maps, self.components, strict=True):
            padded[:d, :d] = part.scaling(d)
        return Kernel(
            _aligned(np.array([p.variance * correlation_table(p.nu) for p in self.components])), maps
        )


@dataclass(frozen=True)
class Matern(Covariance):
    """C(h) = variance · 2^(1−ν)/Γ(ν) · (h/ℓ)^ν K_ν(h/ℓ), plus a nugget on each observation.

    Parameters
    ----------
    variance : float
        The variance of the field, without the nugget.
    length_scale : float or sequence of float
        ℓ, or one ℓ for each axis.
    nu : float
        The smoothness ν, from 0.01 to 100.
    nugget : float
        The variance of independent noise on each observation.
    angle, ratio : float
        Anisotropy in 2-D. ℓ holds along the major axis, `angle` degrees counter-clockwise from +x, and
        ℓ · ratio across it, with 0 < ratio ≤ 1.

    Examples
    --------
    >>> round(float(Matern(variance=2.0, length_scale=3.0, nu=0.5)(3.0)), 6)  # 2/e
    0.735759
    """

    variance: float = 1.0
    length_scale: Any = 1.0
    nu: float = 1.5
    nugget: float = 0.0
    angle: float = 0.0
    ratio: float = 1.0

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {"length_scale": _as_length(self.length_scale)}
        checked |= {name: as_positive(getattr(self, name), name) for name in ("variance", "nu", "ratio")}
        checked |= {name: as_number(getattr(self, name), name) for name in ("nugget", "angle")}
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not NU_MIN <= self.nu <= NU_MAX:
            raise InputError(f"nu must lie between {NU_MIN:g} and {NU_MAX:g}, not {self.nu:g}")
        if self.nugget < 0:
            raise InputError(f"nugget is a variance and cannot be negative: {self.nugget:g}")
        if self.ratio > 1:
            raise InputError(
                f"ratio is the minor length over the major one, so at most 1, not {self.ratio:g}"
            )
        if isinstance(self.length_scale, tuple) and (self.ratio != 1 or self.angle != 0):
            raise InputError("give either one length_scale per axis, or angle and ratio, not both")

    def __repr__(self) -> str:
        shown = list(dataclasses.asdict(self).items())[: 4 if (self.angle, self.ratio) == (0, 1) else 6]
        return f"Matern({', '.join(f'{name}={value!r}' for name, value in shown)})"

    @property
    def components(self) -> tuple["Matern", ...]:
        return (self,)

    def replace(self, **changes: Any) -> "Matern":
        """A copy with some parameters changed."""
        return dataclasses.replace(self, **changes)

    @property
    def sklearn_length_scale(self) -> Any:
        """√(2ν)·ℓ, the length in scikit-learn and GPBoost."""
        return _as_length(np.multiply(self.length_scale, math.sqrt(2 * self.nu)))

    @property
    def rho(self) -> Any:
        """2√ν·ℓ/π, the range of Simons et al."""
        return _as_length(np.multiply(self.length_scale, 2 * math.sqrt(self.nu) / math.pi))

    @classmethod
    def from_sklearn(
        cls, variance: float = 1.0, length_scale: Length = 1.0, nu: float = 1.5, **others: float
    ) -> "Matern":
        """The covariance whose length in scikit-learn or GPBoost is `length_scale`."""
        unit = cls(variance, 1.0, nu, **others)
        return unit.replace(length_scale=np.divide(length_scale, unit.sklearn_length_scale))

    @classmethod
    def from_rho(cls, variance: float = 1.0, rho: Length = 1.0, nu: float = 1.5, **others: float) -> "Matern":
        """The covariance whose range in Simons et al. is `rho`."""
        unit = cls(variance, 1.0, nu, **others)
        return unit.replace(length_scale=np.divide(_as_length(rho, "rho"), unit.rho))

    def scaling(self, d: int) -> np.ndarray:
        """The upper triangle A for which |A·lag| is h/ℓ, in d dimensions."""
        if isinstance(self.length_scale, tuple):
            if len(self.length_scale) != d:
                raise InputError(f"length_scale has {len(self.length_scale)} values for {d} dimensions")
            return np.diag(1 / np.array(self.length_scale))
        if self.ratio == 1:
            return np.eye(d) / self.length_scale
        if d != 2:
            raise InputError(
                f"angle and ratio hold in a plane; in {d} dimensions give a length_scale per axis"
            )
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        return np.linalg.qr([[cos, sin], [-sin / self.ratio, cos / self.ratio]], mode="r") / self.length_scale

    def spectral_density(self, k: ArrayLike, d: int = 2) -> np.ndarray:
        """S(k) in d dimensions, which integrates to the variance over angular wave vectors.

        k is the length of the wave vector; it lies along the major or first axis if there is one.
        """
        scaled = as_finite(k, "k") * np.ravel(self.length_scale)[0]
        power = self.nu + d / 2
        peak = math.exp(math.lgamma(power) - math.lgamma(self.nu)) / math.pi ** (d / 2)
        return self.variance * peak / abs(np.linalg.det(self.scaling(d))) * (1 + scaled**2) ** -power

    def _at_distances(self, h: np.ndarray) -> np.ndarray:
        scaled = h / np.ravel(self.length_scale)[0]
        values = block(
            Matern(self.variance, 1.0, self.nu).kernel(1), np.zeros((3, 1)), pack(scaled[:, None])
        )[0]
        tiny = scaled < SMALLEST_DISTANCE
        values[tiny] -= self.variance * cusp(scaled[tiny], self.nu)
        return values


@dataclass(frozen=True)
class Nested(Covariance):
    """A sum of Matérn structures, made by adding them. Their variances and nuggets add up."""

    structures: tuple[Matern, ...]

    def __post_init__(self) -> None:
        parts = tuple(self.structures)
        if not parts or not all(isinstance(part, Matern) for part in parts):
            raise InputError("a nested covariance needs one or more Matern structures")
        object.__setattr__(self, "structures", parts)
        for name in ("variance", "nugget"):
            object.__setattr__(self, name, sum(getattr(part, name) for part in parts))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.structures))

    @property
    def components(self) -> tuple[Matern, ...]:
        return self.structures


def _aligned(tables: np.ndarray) -> np.ndarray:
    """A copy in which each polynomial lies in one cache line, which makes the kernel a sixth faster."""
    spare = np.empty(tables.size + 8)
    start = -spare.ctypes.data % 64 // 8
    spare[start : start + tables.size] = tables.ravel()
    return spare[start : start + tables.size].reshape(tables.shape)


def _as_length(value: Any, name: str = "length_scale") -> Length:
    if np.ndim(value) == 0:
        return as_positive(value, name)
    if np.ndim(value) != 1 or not 1 <= len(value) <= 3:
        raise InputError(f"{name} must be one number, or one for each of up to 3 axes, not {value!r}")
    return tuple(as_positive(length, name) for length in value)
