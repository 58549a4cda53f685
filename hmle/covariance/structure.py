"""The base of every covariance family."""

import dataclasses
import math
import re
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from hmle.covariance.base import Covariance, falls_to
from hmle.covariance.parameter import Parameter
from hmle.covariance.table import has_kink, length_slope, stack, tabulate
from hmle.errors import InputError
from hmle.geometry.rotation import principal_axes
from hmle.validation import as_finite, as_positive

_LASTING = "It hardly changes in time, so try fixed={'NAME': inf}: a lasting effect of place"
_LONGEST_TIME = 1e100  # stands for an infinite time_scale
_FAMILIES: dict[str, type["Structure"]] = {}


class Structure(Covariance):
    """A covariance family: C(h) = variance · correlation(h/ℓ), plus a nugget on each observation.

    A subclass defines `correlation`, and declares any parameters of its shape as `Parameter` attributes,
    which its constructor takes after `length_scale`. Defining it registers it under its `name`, which is
    by default that of the class, in lower case with hyphens.

    Parameters
    ----------
    variance : float
        The variance of the field, without the nugget.
    length_scale : float or sequence of float
        ℓ, or one ℓ for each axis.
    nugget : float
        The variance of independent noise on each observation.
    angle, ratio : float
        Anisotropy in 2-D. ℓ holds along the major axis, `angle` degrees counter-clockwise from +x, and
        ℓ · ratio across it, with 0 < ratio ≤ 1.
    time_scale : float, optional
        For data with times. The scaled lag is then √((h/ℓ)² + (t/time_scale)²), and the last coordinate of a
        point or a lag is its time. With ``inf``, the structure is a lasting effect of place.
    rotation : (float, float, float), optional
        The azimuth, dip and roll in degrees of the three axes of `length_scale`, in 3-D. The first axis
        points `azimuth` counter-clockwise from +x and `dip` downwards, and the others are turned about it by
        `roll`.

    Attributes
    ----------
    name : str
    parameters, shape_parameters : dict of str to Parameter
        All its declarations, and those of its shape alone.
    lengths : tuple of str
        Attributes in proportion to ℓ, any of which a fit can hold or bound in its place.
    microergodic_power : float or None
        The p for which dense data determine variance/ℓ^p.
    warps : bool
        Whether time acts through `damping` and `stretching`, and not as one more axis.

    Examples
    --------
    >>> class Cauchy(Structure):
    ...     alpha = Parameter(1.0, limits=(0.05, 20.0))
    ...     def correlation(self, r):
    ...         return (1 + r**2) ** -self.alpha
    >>> float(Cauchy(variance=2.0, length_scale=3.0)(3.0))
    1.0
    """

    variance = Parameter(1.0, (1e-8, 1e8), unit="variance")
    length_scale = Parameter(1.0, (0.01, 100.0), unit="length")
    nugget = Parameter(0.0, (0.0, 1e8), link="linear", unit="variance")
    angle = Parameter(0.0, (-720.0, 720.0), domain=(-math.inf, math.inf), link="angle")
    ratio = Parameter(1.0, (1e-3, 1.0), domain=(0.0, 1.0))
    time_scale = Parameter(None, (0.01, 1e4), starts=(1.0,), unit="time", advice=_LASTING)

    name: ClassVar[str]
    parameters: ClassVar[dict[str, Parameter]]
    shape_parameters: ClassVar[dict[str, Parameter]] = {}
    lengths: ClassVar[tuple[str, ...]] = ("length_scale", "practical_range")
    microergodic_power: Any = None
    warps = False
    rotation: Any = None
    _tangent = False

    if TYPE_CHECKING:
        __dataclass_fields__: ClassVar[dict[str, Any]]

        def __init__(self, *values: Any, **named: Any) -> None: ...

    def __init_subclass__(cls) -> None:
        own, shared = (
            {key: one for key, one in vars(kind).items() if isinstance(one, Parameter)}
            for kind in (cls, Structure)
        )
        cls.shape_parameters = cls.shape_parameters | {key: own[key] for key in own if key not in shared}
        for key, one in cls.shape_parameters.items():
            if one.unit or hasattr(Structure, key):
                raise InputError(f"{key} must be a pure number, under a name that Structure does not use")
        leading = cls.shape_parameters | own if "time_scale" not in own else own | cls.shape_parameters
        leading = {key: one for key, one in leading.items() if key not in shared or key == "time_scale"}
        cls.parameters = dict(list(shared.items())[:2]) | leading | shared | own
        cls.__annotations__ = dict.fromkeys(cls.parameters, float) | {"rotation": tuple}
        dataclasses.dataclass(frozen=True, repr=False)(cls)
        if "correlation" in vars(cls):
            if hasattr(super(cls, cls), "name"):  # it would inherit another correlation's tables
                raise InputError(f"{cls.__name__} has its own correlation, so derive it from hmle.Structure")
            cls.name = vars(cls).get("name") or re.sub(r"(?<=[a-z])(?=[A-Z])", "-", cls.__name__).lower()
            if _FAMILIES.get(cls.name, cls).__module__.startswith("hmle.") and cls.name in _FAMILIES:
                raise InputError(
                    f"{cls.name!r} is one of hmle's own families; give {cls.__name__} another name"
                )
            _FAMILIES[cls.name] = cls

    def __post_init__(self) -> None:
        for key, declared in self.parameters.items():
            value = getattr(self, key)
            if value is not None or declared.default is not None:
                vars(self)[key] = as_length(value) if key == "length_scale" else declared.check(value, key)
        if isinstance(self.length_scale, tuple) and (self.ratio != 1 or self.angle != 0):
            raise InputError("give either one length_scale per axis, or angle and ratio, not both")
        if self.rotation is not None:
            angles = as_finite(self.rotation, "rotation")
            if angles.shape != (3,) or np.shape(self.length_scale) != (3,):
                raise InputError(
                    "rotation needs three angles, azimuth, dip and roll, and three of length_scale"
                )
            vars(self)["rotation"] = tuple(angles.tolist())

    def __repr__(self) -> str:
        hidden: tuple[str, ...] = ("angle", "ratio") if (self.angle, self.ratio) == (0, 1) else ()
        hidden += () if self.timed else ("time_scale",)
        hidden += () if self.rotation else ("rotation",)
        shown = (
            f"{key}={getattr(self, key)!r}" for key in (*self.parameters, "rotation") if key not in hidden
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def correlation(self, r: np.ndarray) -> np.ndarray:
        """The correlation at an array of positive scaled distances r = h/ℓ."""
        raise InputError(f"{type(self).__name__} is not a covariance family: it defines no correlation(r)")

    def damping(self, r: np.ndarray) -> np.ndarray:
        """If it `warps`: the factor of the covariance at scaled time lags r = t/time_scale."""
        raise NotImplementedError

    def stretching(self, r: np.ndarray) -> np.ndarray:
        """If it `warps`: the factor of (h/ℓ)² at scaled time lags."""
        raise NotImplementedError

    @classmethod
    def declared(cls, key: str, d: int) -> Parameter:
        """A parameter, as it is valid in d dimensions of space."""
        return cls.parameters[key]

    def unit_density(self, k: np.ndarray, d: int) -> np.ndarray:
        """The spectral density of `correlation` in d dimensions, if the family knows it."""
        raise InputError(f"the {self.name} family has no spectral density, which this needs")

    @property
    def components(self) -> tuple["Structure", ...]:
        return (self,)

    @property
    def structure(self) -> Self:
        """Itself; in a `Coregional`, this is the stationary part."""
        return self

    @property
    def timed(self) -> bool:
        return self.time_scale is not None

    @property
    def spatial(self) -> "Structure":
        return self.replace(time_scale=None) if self.timed else self

    @property
    def unit(self) -> Self:
        """The isotropic structure of this shape whose variance and ℓ are 1."""
        return type(self)(1.0, 1.0, **{key: getattr(self, key) for key in self.shape_parameters})

    @property
    def practical_range(self) -> float:
        return float(np.max(self.length_scale)) * falls_to(self.correlation, 0.05)

    @property
    def decay(self) -> float:
        """About how many ℓ the correlation takes to halve."""
        return falls_to(self.correlation, 0.5)

    @property
    def kinked(self) -> bool:
        return _kinked(self.unit)

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed.

        Parameters
        ----------
        **changes
            Parameters by name.

        Returns
        -------
        Structure

        Examples
        --------
        >>> hmle.Matern().replace(nu=0.5).nu
        0.5
        """
        other = dataclasses.replace(self, **changes)
        return other._on_tangent_plane() if self._tangent else other

    def _on_tangent_plane(self) -> Self:
        """A copy for the sphere: anisotropic in the first two axes, with the major length along the third."""
        other = dataclasses.replace(self)
        vars(other)["_tangent"] = True
        return other

    def scaling(self, d: int) -> np.ndarray:
        """The upper triangle A for which ‖A·lag‖ is h/ℓ, in d dimensions, of which any time is the last."""
        if self.timed:
            scaling = np.pad(self.spatial.scaling(d - 1), (0, 1))
            scaling[-1, -1] = 1 / min(self.time_scale, _LONGEST_TIME)
            return scaling
        if isinstance(self.length_scale, tuple):
            if len(self.length_scale) != d:
                raise InputError(f"length_scale has {len(self.length_scale)} values for {d} dimensions")
            scaling = np.diag(1 / np.array(self.length_scale))
            return np.linalg.qr(scaling @ principal_axes(*self.rotation)).R if self.rotation else scaling
        scaling = np.eye(d)
        if self.ratio != 1:
            if d != 2 + self._tangent:
                raise InputError(
                    f"angle and ratio hold in a plane; in {d} dimensions give a length_scale per axis"
                )
            cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
            scaling[:2, :2] = np.linalg.qr([[cos, sin], [-sin / self.ratio, cos / self.ratio]], mode="r")
        return scaling / self.length_scale

    def spectral_density(self, k: ArrayLike, d: int = 2) -> np.ndarray:
        """S(k), which integrates to the variance over angular wave vectors.

        Parameters
        ----------
        k : array
            The length of the wave vector, in radians per unit; along the major or first axis if there is one.
        d : int
            The number of dimensions.

        Returns
        -------
        array of the shape of k

        Examples
        --------
        >>> round(float(hmle.Matern(nu=0.5).spectral_density(0.0, d=1)), 4)  # 1/π
        0.3183
        """
        scaled = as_finite(k, "k") * np.ravel(self.length_scale)[0]
        return self.variance / abs(np.linalg.det(self.scaling(d))) * self.unit_density(scaled, d)

    def table(self) -> np.ndarray:
        """The correlation as piecewise polynomials."""
        return _table(self.unit)

    def slope_table(self, key: str) -> np.ndarray:
        """The table of the derivative by `length_scale` or a shape parameter, on the scale of its link."""
        if key == "length_scale":
            return length_slope(self.table())
        return self.shape_slope(key, lambda *ends: stack([end.table() for end in ends]))

    def time_tables(self) -> tuple[np.ndarray, ...]:
        """Those of `damping` and `stretching`, if it `warps`."""
        return _time_tables(self.unit) if self.warps else ()

    def smooth_table(self, cut: float) -> np.ndarray | None:
        """If the correlation is a mixture of Gaussians exp(−r²/4G), the table of its part with G > cut."""
        return None

    def shape_slope(self, key: str, measure: Callable[..., Any]) -> Any:
        """A derivative by a shape parameter, on its link's scale; `measure` takes two structures at once."""
        declared = self.parameters[key]
        ends = [declared.decode(declared.encode(getattr(self, key)) + step) for step in (-1e-4, 1e-4)]
        low, high = measure(*(self.unit.replace(**{key: end}) for end in ends))
        return (high - low) / (declared.encode(ends[1]) - declared.encode(ends[0]))


@lru_cache(maxsize=32)
def _table(unit: Structure) -> np.ndarray:
    return tabulate(unit.correlation, repr(unit))


@lru_cache(maxsize=32)
def _time_tables(unit: Structure) -> tuple[np.ndarray, ...]:
    return tabulate(unit.damping, repr(unit)), tabulate(unit.stretching, repr(unit))


@lru_cache(maxsize=32)
def _kinked(unit: Structure) -> bool:
    return has_kink(unit.correlation)


def find_family(name: Any) -> type[Structure]:
    """The family that is registered under a name."""
    if not isinstance(name, str) or name not in _FAMILIES:
        raise InputError(
            f"there is no covariance family {name!r}, only {', '.join(_FAMILIES)}. A family of your own is "
            "known once your program has defined or imported its class"
        )
    return _FAMILIES[name]


def as_length(value: Any, name: str = "length_scale") -> Any:
    """One positive number, or a tuple with one for each axis."""
    if np.ndim(value) == 0:
        return as_positive(value, name)
    if np.ndim(value) != 1 or not 1 <= len(value) <= 3:
        raise InputError(f"{name} must be one number, or one for each of up to 3 axes, not {value!r}")
    return tuple(as_positive(length, name) for length in value)
