"""The prior as a density on a chart, for many points at once."""

from collections.abc import Callable, Mapping
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from hmle.inference.bayes.defaults import STRETCH, default_prior
from hmle.inference.chart import Chart
from hmle.models.priors import match_priors

Columns = dict[str, np.ndarray]
_STEP = 1e-6  # in a coordinate
_UNSEEN_WAVE, _UNSEEN_SHARE = 2.0, 0.5  # a wave number times the gap, and of the power beyond that
_NODES = 17  # along a shape's coordinate; they give a ratio of lengths to five digits


class Draws(NamedTuple):
    points: np.ndarray
    log_scales: np.ndarray  # of the common scale; 0 where the chart has none


class Prior:
    """Its parameters are independent. `point` is any point of the chart."""

    def __init__(self, chart: Chart, point: np.ndarray, given: Mapping[str, Any]) -> None:
        self._chart = chart
        self._point = point
        self._parameters = chart.parameters
        self._variances = self._parameters.in_unit("variance")
        self.names = [name for name in chart.estimated if name in chart.names or name in self._variances]
        chosen = match_priors(self._parameters, given, self.names)
        self.chosen = {name: chosen.get(name) or default_prior(chart, name) for name in self.names}
        self._gap = np.median(chart.model.data.gaps)
        self._log_factors = cache(self._tabulate)

    def _decoded(self, draws: Draws) -> tuple[Columns, Columns]:
        """Each name's value, and the log of its slope by its own coordinate. The Jacobian is triangular."""
        chart, values, log_slopes = self._chart, {}, {}
        coordinates = dict(zip(chart.names, draws.points.T, strict=True))
        for name in self.names:
            values[name], log_slopes[name] = np.ones(len(draws.points)), np.zeros(len(draws.points))
            if name in coordinates:
                values[name] = chart.decoded(name, coordinates[name])
                change = chart.decoded(name, coordinates[name] + _STEP) - values[name]
                log_slopes[name] = np.log(change / _STEP)
            if name in self._variances:
                values[name] = values[name] * np.exp(draws.log_scales)
                log_slopes[name] += draws.log_scales
        for suffix, length in chart.polar.items():
            sine, cosine = coordinates["angle" + suffix], coordinates["ratio" + suffix]
            stretch = np.hypot(sine, cosine)
            values["ratio" + suffix], log_slopes["ratio" + suffix] = np.exp(-stretch), -stretch
            values["angle" + suffix] = np.degrees(np.arctan2(sine, cosine) / 2) % 180
            log_slopes["angle" + suffix] = -np.log(stretch)
            values[length] = values[length] * np.exp(stretch / 2)
            log_slopes[length] += stretch / 2
        return values, log_slopes

    def log_density(self, draws: Draws) -> np.ndarray:
        """By the coordinates and the log scale, up to a constant."""
        values, log_slopes = self._decoded(draws)
        total = np.zeros(len(draws.points))
        for names in self._chart.ellipsoids.values():  # the prior of each length is for their geometric mean
            entries = draws.points[:, [self._chart.names.index(name) for name in names]]
            size = entries[:, :3].mean(axis=1)
            squares = np.square(entries[:, :3] - size[:, None]) + 2 * np.square(entries[:, 3:])
            total -= np.sqrt(2 * squares.sum(axis=1)) / STRETCH
            values = {name: column for name, column in values.items() if name not in names}
            values[names[0]], log_slopes[names[0]] = np.exp(size), size
        for name, column in values.items():
            key, distribution = self.chosen[name]
            log_factor = self._log_factor(name, key, draws.points)
            total += distribution.logpdf(column * np.exp(log_factor)) + log_factor + log_slopes[name]
        return total

    def _log_factor(self, name: str, key: str, points: np.ndarray) -> np.ndarray:
        """Of the length with this key, over the named one."""
        if key == self._parameters.slots[name].key:
            return np.zeros(len(points))
        return self._log_factors(name, key)(points)

    def _tabulate(self, name: str, key: str) -> Callable[[np.ndarray], np.ndarray]:
        """A practical range is a root, which would take too long to find at every draw."""
        chart, parameters, slot = self._chart, self._parameters, self._parameters.slots[name]

        def at(axes: list[int], coordinates: Any) -> float:
            point = self._point.copy()
            point[axes] = coordinates
            values = chart.values(point)
            lengths = parameters.lengths(parameters.assemble(values), key)
            return float(np.log(lengths[slot._replace(key=key).forms[0]] / values[name]))

        shapes = [one + slot.suffix for one in parameters.families[slot.suffix].shape_parameters]
        (low, high), own = chart.box, [k for k, one in enumerate(chart.names) if one in shapes]
        axes = [k for k in own if abs(at([k], low[k]) - at([k], high[k])) > _STEP]
        if not axes:
            return lambda points: np.full(len(points), at([], []))
        grids = [np.linspace(low[k], high[k], _NODES) for k in axes]
        table = np.reshape([at(axes, node) for node in product(*grids)], [_NODES] * len(axes))
        spline = RegularGridInterpolator(grids, table, "cubic", bounds_error=False, fill_value=None)
        return lambda points: spline(points[:, axes])

    def marginals(self) -> dict[str, Any]:
        """Each prior, by the name of what it is for; None where one holds only for several together."""
        joint = {name for names in self._chart.ellipsoids.values() for name in names}
        found = {}
        for name, (key, distribution) in self.chosen.items():
            is_own = name not in joint and name in self._parameters.holdable
            found[self._parameters.slots[name]._replace(key=key).forms[0]] = distribution if is_own else None
        return found

    def straightened(self, points: np.ndarray, knee_share: float) -> np.ndarray:
        """With practical ranges for lengths, and ν on a scale that ends where it stops mattering.

        A nugget is on a log scale down to this share of its knee.
        """
        found = points.copy()
        for axis, name in enumerate(self._chart.names):
            declared, key, _, suffix = self._parameters.slots[name]
            if declared.unit == "length":
                found[:, axis] += self._log_factor(name, "practical_range", points)
            elif name == "nugget":
                found[:, axis] = np.log(np.expm1(points[:, axis]) + knee_share + self._unseen(points))
            elif suffix in self._parameters.families and key == "nu":
                found[:, axis] = -np.logaddexp(0, -points[:, axis])
        return found

    def _unseen(self, points: np.ndarray) -> np.ndarray:
        """About the variance of Matérn structures between neighbouring sites, in the unit of the knee.

        It acts as a nugget, so the likelihood follows their sum.
        """
        chart, parameters, found = self._chart, self._parameters, np.zeros(len(points))
        values = chart.fixed | {name: chart.decoded(name, points[:, k]) for k, name in enumerate(chart.names)}
        for suffix in parameters.families:
            if {"nu" + suffix, "length_scale" + suffix} <= values.keys():
                wave = _UNSEEN_WAVE * values["length_scale" + suffix] / self._gap
                found += values["variance" + suffix] * np.exp(-values["nu" + suffix] * np.log1p(wave**2))
        return _UNSEEN_SHARE * found / chart.knee

    def columns(self, draws: Draws) -> Columns:
        """The parameters, the practical ranges, and any other length that has a prior."""
        chart, found = self._chart, self._decoded(draws)[0]
        is_joint = chart.ellipsoids or chart.model.data.variables or chart.is_normalised
        if is_joint:
            rows = [
                chart.estimates(point, np.exp(log_scale)) for point, log_scale in zip(*draws, strict=True)
            ]
            found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
            found = {name: column for name, column in found.items() if name in self.names or np.ptp(column)}
        for name in (name for name in self.names if self._parameters.declared(name).unit == "length"):
            for key in dict.fromkeys(["length_scale", "practical_range", self.chosen[name].key]):
                other = self._parameters.slots[name]._replace(key=key).forms[0]
                found[other] = found[name] * np.exp(self._log_factor(name, key, draws.points))
        return found
