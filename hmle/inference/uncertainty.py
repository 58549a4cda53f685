"""Standard errors."""

import numpy as np

from hmle.covariance import Structure
from hmle.inference.estimate import Optimum
from hmle.inference.guide import linearise, observed_information
from hmle.models.parameters import Parameters, Values


def log_microergodic(parameters: Parameters, values: Values) -> Values:
    """log(variance/ℓ^p) for each structure that has such a power, with the geometric mean ℓ."""
    return {
        "microergodic" + suffix: float(
            np.log(part.variance) - power * (np.log(part.length_scale).mean() + np.log(part.ratio) / 2)
        )
        for suffix, part in zip(parameters.families, parameters.assemble(values).components, strict=True)
        if not part.n_variables and (power := part.microergodic_power)
    }


def practical_ranges(parameters: Parameters, values: Values) -> Values:
    """That of each structure, along each axis that has its own length."""
    return parameters.lengths(parameters.assemble(values), "practical_range")


def standard_errors(optimum: Optimum, dof: int) -> tuple[Values, Values, Values]:
    """Of the estimates, of `log_microergodic` given the shapes, and of the ranges, by the delta method.

    A parameter on a bound gets NaN, and the others are conditional on it.
    """
    chart, point, centre = optimum.chart, optimum.point, optimum.estimates
    parameters, bounded = chart.parameters, chart.on_bounds(point)
    inner = np.array([name not in bounded for name in chart.names], bool)
    information, scale_slope = _curvature(optimum, inner)

    def quantities(shift: np.ndarray | float, log_scale: float) -> np.ndarray:
        values = chart.estimates(point + shift, optimum.scale * np.exp(log_scale))
        values |= log_microergodic(parameters, values) | practical_ranges(parameters, values)
        return np.nan_to_num(list(values.values()), nan=np.nan, posinf=0)  # a lasting structure's time scale

    microergodic, ranges = log_microergodic(parameters, centre), practical_ranges(parameters, centre)
    names, base = list(centre | microergodic | ranges), quantities(0.0, 0.0)
    is_angle = np.isin(names, parameters.named("angle"))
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
    # The units of variance/ℓ^p depend on the shape, so its error has a meaning only for a given one.
    keys = [key for family in parameters.families.values() for key in family.shape_parameters]
    shapes, derived = loadings[:, np.isin(names, parameters.named(*keys))], np.isin(names, list(microergodic))
    loadings[:, derived] -= shapes @ np.linalg.pinv(shapes) @ loadings[:, derived]
    errors = dict(zip(names, np.linalg.norm(loadings, axis=0).tolist(), strict=True))
    for name in bounded:
        declared, _, axis, suffix = parameters.slots[name]
        tied = [key + axis + suffix for key in Structure.lengths] if declared.unit == "length" else []
        errors |= dict.fromkeys([name, *tied], np.nan)
    # What the chart holds or derives may or may not follow from the rest.
    still = {n for n in centre if n not in chart.names and errors[n] <= 1e-9 * abs(centre[n])}
    free = [name for name in centre if name not in parameters.fixed and name not in still]
    return {n: errors[n] for n in free}, {n: errors[n] for n in microergodic}, {n: errors[n] for n in ranges}


def _curvature(optimum: Optimum, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The observed information of the `inner` coordinates, and the slope of the log scale along them."""
    if optimum.guide is None or not inner.any():
        return np.empty((0, 0)), np.empty(0)
    slope = linearise(
        optimum.guide, optimum.chart, optimum.point if optimum.anchor is None else optimum.anchor
    )
    if optimum.hessian is None:
        information = observed_information(optimum.guide, optimum.chart, optimum.point, slope, inner)
    else:
        information = optimum.hessian[np.ix_(inner, inner)]
    return information, slope.log_scale[inner]
