"""Standard errors, profile likelihoods and confidence intervals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hmle.inference.estimate import Optimum, curvature
from hmle.inference.parameters import Values, assemble, family

MICROERGODIC = "microergodic"
_SYMMETRIC = ("nugget", "angle", "xi", "g", "h")
_RANGES = {"nugget": (0.0, np.inf), "h": (0.0, np.inf), "ratio": (0.0, 1.0)}


class Profile(NamedTuple):
    """The highest log-likelihood with one parameter held at each of some values."""

    values: np.ndarray
    log_likelihood: np.ndarray


def log_microergodic(values: Values) -> Values:
    """log(variance/ℓ^(2ν)) for each structure, with the geometric mean ℓ if it is anisotropic."""
    names = [name.replace("variance", MICROERGODIC) for name in values if family(name) == "variance"]
    return {
        name: float(
            np.log(part.variance) - part.nu * (2 * np.log(part.length_scale).mean() + np.log(part.ratio))
        )
        for name, part in zip(names, assemble(values).components, strict=True)
    }


def standard_errors(optimum: Optimum, dof: int) -> tuple[Values, Values]:
    """By the delta method from the observed information; and those of `log_microergodic`, given ν.

    A parameter on a bound gets NaN, and the others are conditional on it.
    """
    chart, point, centre = optimum.chart, optimum.point, optimum.estimates
    bounded = chart.on_bounds(point)
    inner = np.array([name not in bounded for name in chart.names], bool)
    information, scale_slope = curvature(optimum, inner)

    def quantities(shift: np.ndarray | float, log_scale: float) -> np.ndarray:
        values = chart.estimates(point + shift, optimum.scale * np.exp(log_scale))
        return np.array([*values.values(), *log_microergodic(values).values()])

    names, base = [*centre, *log_microergodic(centre)], quantities(0.0, 0.0)
    is_angle = np.array([family(name) == "angle" for name in names])
    slopes = np.zeros((len(information), len(names)))
    for row, k, along in zip(slopes, np.flatnonzero(inner), scale_slope, strict=True):
        step = 1e-6 if point[k] + 1e-6 < chart.box[1][k] else -1e-6
        change = quantities(step * np.eye(len(point))[k], step * along) - base
        row[:] = np.where(is_angle, (change + 90) % 180 - 90, change) / step
    curvatures, axes = np.linalg.eigh(information)
    # Each column holds a quantity's loadings on independent standard normals.
    loadings = axes.T @ slopes / np.sqrt(np.maximum(curvatures, 1e-10))[:, None]
    if chart.profiled:
        loadings = np.vstack([loadings, (quantities(0.0, 1e-6) - base) / 1e-6 * np.sqrt(2 / dof)])
    # The units of variance/ℓ^(2ν) depend on ν, so its error has a meaning only for a given ν.
    nus, derived = loadings[:, [family(name) == "nu" for name in names]], loadings[:, len(centre) :]
    derived -= nus @ np.linalg.pinv(nus) @ derived
    variances = np.square(loadings).sum(axis=0)
    errors = dict(zip(names, np.sqrt(variances).tolist(), strict=True)) | dict.fromkeys(bounded, np.nan)
    held = set(chart.parameters.fixed)
    if chart.transform == "tukey":
        held |= {name for name in chart.fixed if not errors[name] > 1e-9}
    free = {name: errors[name] for name in centre if name not in held}
    return free, {name: errors[name] for name in names[len(centre) :]}


def shifted(name: str, value: float, error: float, deviations: np.ndarray) -> np.ndarray:
    """Values some standard errors from an estimate: on the log scale for those that must be positive."""
    if family(name) in _SYMMETRIC:
        values = value + deviations * error
    else:
        with np.errstate(over="ignore"):
            values = value * np.exp(deviations * error / value)
    if family(name) == "angle":
        values = np.clip(values, value - 90, value + 90)
    return np.clip(values, *_RANGES.get(family(name), (-np.inf, np.inf)))


def wald_interval(name: str, value: float, error: float, level: float) -> tuple[float, float]:
    """The interval from a standard error."""
    low, high = shifted(name, value, error, ndtri((1 + level) / 2) * np.array([-1.0, 1.0]))
    return float(low), float(high)


def profile_interval(
    drop: Callable[[float], float], place: Callable[[float], float], level: float
) -> tuple[float, float]:
    """Where the profile has dropped by half the χ² quantile, or else the end of the parameter's range.

    `place` maps standard errors to a value, and `drop` a value to the loss of log-likelihood there.
    """
    target, ends = float(ndtri((1 + level) / 2)), []
    for sign in (-1, 1):
        inside, outside, distance = (0.0, 0.0), None, target
        for _ in range(12):
            root = float(np.sqrt(2 * max(drop(place(sign * distance)), 0)))
            if abs(root - target) < 0.01 or (
                root < target and place(sign * distance) == place(2 * sign * distance)
            ):
                break
            if root < target:
                inside = distance, root
            else:
                outside = distance, root
            if outside is None:
                distance *= min(target / max(root, 1e-9), 3.0) * 1.02
            else:
                share = np.clip((target - inside[1]) / (outside[1] - inside[1]), 0.1, 0.9)
                distance = inside[0] + share * (outside[0] - inside[0])
        ends.append(place(sign * distance))
    return ends[0], ends[1]
