"""Standard errors."""

from typing import NamedTuple

import numpy as np

from hmle.covariance import Structure
from hmle.geometry.rotation import ANGLES
from hmle.inference.curvature import curvature
from hmle.inference.guide import linearise
from hmle.inference.objective import Optimum
from hmle.models.parameters import Parameters, Values

_STEP = 1e-6  # in a coordinate or the log scale
_LEAST_CURVATURE = 1e-10  # keeps the error along a flat direction finite
_STILL = 1e-9  # of a value: a smaller error is the rounding of the differences


class StandardErrors(NamedTuple):
    estimates: Values
    log_microergodic: Values  # given the shapes
    ranges: Values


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


def standard_errors(optimum: Optimum) -> StandardErrors:
    """By the delta method. A parameter on a limit is held when the others' errors are found.

    Its own is NaN; or where the limit is a valid answer, such as a nugget of 0, that with nothing held.
    """
    chart, centre = optimum.chart, optimum.estimates
    parameters, inside = chart.parameters, chart.is_inside(optimum.point)
    delta = DeltaMethod(optimum)
    if chart.names:
        whole, held = curvature(optimum)
    else:
        whole = held = np.empty((0, 0))
    errors = delta.errors(held, inside)
    if not inside.all():
        unheld = delta.errors(whole, np.ones(len(inside), bool))
        on_limit = {chart.limited_name(axis, optimum.point) for axis in np.flatnonzero(~inside).tolist()}
        errors |= {name: unheld[name] for name in errors if name in on_limit or delta.is_still(name, errors)}
    for name in chart.on_bounds(optimum.point):
        declared, _, axis, suffix = parameters.slots[name]
        tied = [key + axis + suffix for key in Structure.lengths] if declared.unit == "length" else []
        errors |= dict.fromkeys([name, *tied], np.nan)
    # What the chart holds or derives may or may not follow from the rest.
    still = {name for name in centre if name not in chart.names and delta.is_still(name, errors)}
    return StandardErrors(
        {name: errors[name] for name in centre if name not in parameters.fixed and name not in still},
        {name: errors[name] for name in log_microergodic(parameters, centre)},
        {name: errors[name] for name in practical_ranges(parameters, centre)},
    )


class DeltaMethod:
    """The slopes of all that a fit reports, by its coordinates and by any common scale."""

    def __init__(self, optimum: Optimum) -> None:
        self._optimum = optimum
        self._chart = chart = optimum.chart
        self._centre = self._quantities(optimum.point, 0.0)
        self._names = list(self._centre)
        count = len(optimum.point)
        scale_slopes = np.zeros(count)
        if chart.profiled and count:
            scale_slopes = linearise(
                optimum.objective.guide(optimum.vector), chart, optimum.evaluated
            ).log_scale
        self._slopes = np.zeros((count, len(self._names)))
        for k in range(count):
            step = _STEP if optimum.point[k] + _STEP < chart.box[1][k] else -_STEP
            self._slopes[k] = self._change(step * np.eye(count)[k], step * scale_slopes[k]) / step

    def _quantities(self, point: np.ndarray, log_scale: float) -> Values:
        parameters = self._chart.parameters
        values = self._chart.estimates(point, self._optimum.scale * np.exp(log_scale))
        return values | log_microergodic(parameters, values) | practical_ranges(parameters, values)

    def _change(self, shift: np.ndarray | float, log_scale: float) -> np.ndarray:
        moved = self._quantities(self._optimum.point + shift, log_scale)
        # A lasting structure's time scale is infinite, and stays so.
        after, before = (
            np.nan_to_num(list(one.values()), nan=np.nan, posinf=0) for one in (moved, self._centre)
        )
        is_angle = np.isin(self._names, self._chart.parameters.named("angle", *ANGLES))
        return np.where(is_angle, (after - before + 90) % 180 - 90, after - before)

    def errors(self, information: np.ndarray, moving: np.ndarray) -> Values:
        """Given the information of the coordinates that move."""
        parameters = self._chart.parameters
        curvatures, axes = np.linalg.eigh(information)
        # Each column holds a quantity's weights on independent standard normals.
        weights = axes.T @ self._slopes[moving] / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))[:, None]
        if self._chart.profiled:
            log_scale_error = np.sqrt(2 / self._optimum.objective.likelihood.criterion.dof)
            weights = np.vstack([weights, self._change(0.0, _STEP) / _STEP * log_scale_error])
        # The units of variance/ℓ^p depend on the shape, so its error has a meaning only for a given one.
        keys = [key for family in parameters.families.values() for key in family.shape_parameters]
        shapes = weights[:, np.isin(self._names, parameters.named(*keys))]
        derived = np.char.startswith(self._names, "microergodic")
        weights[:, derived] -= shapes @ np.linalg.pinv(shapes) @ weights[:, derived]
        return dict(zip(self._names, np.linalg.norm(weights, axis=0).tolist(), strict=True))

    def is_still(self, name: str, errors: Values) -> bool:
        return errors[name] <= _STILL * abs(self._centre[name])
