"""Coordinates for the matrices of several variables, in which every point is positive semi-definite."""

import math
from typing import Any

import numpy as np

from hmle.inference.chart import Chart
from hmle.inference.latent import LatentModel
from hmle.inference.observations import Observations
from hmle.models.coregional import CoregionalParameters
from hmle.models.parameters import Values

_LARGEST_SLOPE = math.asinh(1e3)
_LEAST_EIGENVALUE = 0.05  # of the correlations at the start


class SillChart(Chart):
    """Each free matrix, in units of the data's spreads, is L·D·Lᵀ with a unit triangle L.

    The coordinates are asinh of L's entries and log(1 + D/knee), so a singular matrix lies on the box's face.
    """

    parameters: CoregionalParameters

    def __init__(self, model: LatentModel) -> None:
        super().__init__(model)
        self.knee /= self.spread
        self._units = np.outer(model.data.spreads, model.data.spreads)
        entries, matrices = self.parameters.entries, self.parameters.matrices
        self._pairs = {
            key + entry + suffix: pair for key, suffix in matrices for entry, pair in entries.items()
        }
        self._free = [
            (key, suffix)
            for key, suffix in matrices
            if set(self.parameters.named(key + suffix)) & {*self.names}
        ]

    @property
    def has_knee(self) -> bool:
        return bool(self._free)

    @property
    def reports_jitter(self) -> bool:
        return True

    @property
    def trend_unit(self) -> float:
        return 1.0  # the trend is in units of each variable's spread

    def least_nugget(self, values: Values) -> float:
        nuggets = np.diagonal(self.parameters.matrix(values, "nugget", "") / self._units)
        return float(min(nuggets[nuggets > 0], default=0.0))

    def variance(self, values: Values) -> float:
        sills = sum(self.parameters.matrix(values, *one) for one in self.parameters.matrices[:-1])
        return max(float(np.diagonal(sills / self._units).max()), 1e-8)

    def shares(self, nugget: float) -> Values:
        structures, whole = len(self.parameters.families), self._units * _rough_correlations(self._data)
        values = self.parameters.by_entry(whole * nugget / (1 + nugget), "nugget")
        for suffix in self.parameters.families:
            values |= self.parameters.by_entry(whole / (1 + nugget) / structures, "sills", suffix)
        return values

    def _limits(self, name: str) -> tuple[float, float]:
        declared, key, entry, _ = self.parameters.slots[name]
        if entry not in self.parameters.entries:
            return super()._limits(name)
        if declared.domain[0] < 0:
            return -math.sinh(_LARGEST_SLOPE), math.sinh(_LARGEST_SLOPE)
        return self._least_pivot if key == "nugget" else 0.0, declared.limits[1]

    def on_bounds(self, point: np.ndarray) -> list[str]:
        """A singular matrix is a valid answer, even where it had to stop just short of that."""
        at_low = dict(zip(self.names, point < np.mean(self.box, axis=0), strict=True))
        singular = {name for name, (a, b) in self._pairs.items() if a == b and at_low.get(name)}
        return [name for name in super().on_bounds(point) if name not in singular]

    def _encode(self, name: str, value: float) -> float:
        if (pair := self._pairs.get(name)) is None:
            return super()._encode(name, value)
        return math.log1p(value / self.knee) if pair[0] == pair[1] else math.asinh(value)

    def decoded(self, name: str, coordinates: Any) -> Any:
        if (pair := self._pairs.get(name)) is None:
            return super().decoded(name, coordinates)
        return self.knee * np.expm1(coordinates) if pair[0] == pair[1] else np.sinh(coordinates)

    def coordinates(self, values: Values) -> np.ndarray:
        values = values | {name: value for name, value in self.fixed.items() if name in self._pairs}
        for one in self._free:
            values |= self.parameters.by_entry(
                _factors(self.parameters.matrix(values, *one) / self._units), *one
            )
        return super().coordinates(values)

    def values(self, point: np.ndarray) -> Values:
        values = super().values(point)
        for one in self._free:
            factors = self.parameters.matrix(values, *one)
            lower = np.tril(factors, -1) + np.eye(len(factors))
            values |= self.parameters.by_entry((lower * factors.diagonal()) @ lower.T * self._units, *one)
        return values

    def _jittered(self, values: Values) -> Values:
        nugget = self.parameters.matrix(values, "nugget", "")
        extra = self.jitter * self.variance(values) * np.diag(self._units.diagonal())
        return values | self.parameters.by_entry(nugget + extra, "nugget")

    def estimates(self, point: np.ndarray, scale: float) -> Values:
        values = super().estimates(point, scale)
        return values | self.parameters.correlations(values)


def make_chart(model: LatentModel) -> Chart:
    """The chart that suits a model's parameters."""
    return SillChart(model) if model.data.variables else Chart(model)


def _factors(matrix: np.ndarray) -> np.ndarray:
    """D on the diagonal and Lᵀ above it, for a matrix that may be singular."""
    rest, factors = matrix.copy(), np.zeros_like(matrix)
    for a in range(len(rest)):
        if rest[a, a] > 1e-14 * matrix[a, a]:
            factors[a, a:] = rest[a, a], *rest[a, a + 1 :] / rest[a, a]
            rest -= np.outer(rest[a], rest[a]) / rest[a, a]
    return factors


def _rough_correlations(data: Observations) -> np.ndarray:
    """From the rows that each pair of variables shares, moved well inside the valid matrices."""
    table = data.by_row(data.rough_residuals / data.units)
    known, table = ~np.isnan(table), np.nan_to_num(table)
    squares = np.square(table).T @ known
    values, vectors = np.linalg.eigh(table.T @ table / (np.sqrt(squares * squares.T) + 1))
    return (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
