"""A fitted model's observation models, at any items."""

from typing import NamedTuple

import numpy as np

from hmle.errors import warn
from hmle.inference.latent import Candidate
from hmle.inference.observations import Observations
from hmle.kriging.predictive import Mixed, NewValue, Signal
from hmle.models.observation import ObservationModel
from hmle.models.observation.links import MeanCurve
from hmle.models.observation.measurement import Measurement
from hmle.models.transforms import Transform

_DWARFING = 3  # times the range of the data, beyond it


class Circumstances(NamedTuple):
    """What a value depends on besides η, for each of some items."""

    variable: np.ndarray
    nugget: np.ndarray  # all of it
    dispersion: np.ndarray  # the part that is the observation model's own noise
    effort: np.ndarray

    def of(self, items: np.ndarray | slice) -> "Circumstances":
        return Circumstances(*(column[items] for column in self))


class Responses:
    """Makes the `Predictive` of any items."""

    def __init__(self, data: Observations, candidate: Candidate) -> None:
        self._models = data.models
        self._own_values = candidate.own_values
        self._transforms = [candidate.transform if model.has_noise else None for model in data.models]
        self._ranges = [(data.values[own].min(), data.values[own].max()) for own in data.members]
        self._stops = [_stops_at_zero(data.values[own], data.censored[own]) for own in data.members]

    def _bound(self, variable: int, at: Circumstances) -> ObservationModel:
        model = self._models[variable](self._own_values[variable], at.effort, at.dispersion)
        if isinstance(model, Measurement) and self._stops[variable] and not self._transforms[variable]:
            return model.stopping_at_zero()
        return model

    def _curve(self, variable: int, at: Circumstances) -> Transform | None:
        for_unit_effort = self._bound(variable, at._replace(effort=np.ones(len(at.effort))))
        return self._transforms[variable] or for_unit_effort.mean_curve(at.nugget)

    def _items(self, at: Circumstances) -> list[np.ndarray | slice]:
        if len(self._models) == 1:
            return [slice(None)]
        return [np.flatnonzero(at.variable == variable) for variable in range(len(self._models))]

    def signal(self, at: Circumstances) -> Mixed:
        """What the field alone gives."""
        items = enumerate(self._items(at))
        return Mixed([(own, Signal(self._curve(k, at.of(own)), at.effort[own])) for k, own in items])

    def expected(self, at: Circumstances) -> Mixed:
        """The mean of a value where the field is known. Behind a transform, the nugget raises that."""
        items = enumerate(self._items(at))
        return Mixed([(own, Signal(self._mean_curve(k, at.of(own)), at.effort[own])) for k, own in items])

    def _mean_curve(self, variable: int, at: Circumstances) -> Transform | None:
        if transform := self._transforms[variable]:
            return MeanCurve.of(lambda field: transform.moments(field, at.nugget)[0])
        return self._curve(variable, at)

    def nugget_factor(self, at: Circumstances, field: np.ndarray) -> float:
        """By which `expected` exceeds the `signal` at most, among some items whose signal is positive."""
        signal, expected = self.signal(at).mean_given(field), self.expected(at).mean_given(field)
        return float(np.max(expected[signal > 0] / signal[signal > 0], initial=1))

    def new_values(self, at: Circumstances) -> Mixed:
        """What η gives, with its part of the nugget."""
        items = enumerate(self._items(at))
        return Mixed([(own, NewValue(self._bound(k, at.of(own)), self._transforms[k])) for k, own in items])

    @property
    def is_linear(self) -> bool:
        """Whether every variable's signal is its field."""
        return self.signal(Circumstances(*np.empty((4, 0)))).is_linear

    def check_means(self, means: np.ndarray, variable: np.ndarray) -> None:
        """Where the field is uncertain, a transform's tail can make a mean of values that no datum nears."""
        if not any(self._transforms):  # a rate may be any multiple of the counts
            return
        if lost := np.isnan(means).sum():
            warn(f"{lost:,} sites have no finite mean, so it is NaN; use quantiles there.")
        for k, (low, high) in enumerate(self._ranges):
            reach = _DWARFING * (high - low or abs(high))
            beyond = means[(variable == k) & ((means > high + reach) | (means < low - reach))]
            if self._transforms[k] and beyond.size:
                warn(
                    f"{beyond.size:,} means dwarf the data: they reach {max(beyond, key=abs):.3g}, for "
                    f"values from {low:.3g} to {high:.3g}. They come from the transform's tail; use the "
                    "median."
                )


def _stops_at_zero(values: np.ndarray, censored: np.ndarray) -> bool:
    """Whether 0 is the one lower limit, and nothing lies below it."""
    limits = values[censored < 0]
    return bool(limits.size and not limits.any() and values.min() >= 0)
