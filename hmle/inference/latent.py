"""The one model: η is a trend plus some terms, and each value follows its variable's observation model."""

import hashlib
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from hmle.covariance import Covariance
from hmle.covariance.slopes import features
from hmle.inference.observations import Observations
from hmle.models.loadings import ByCovariate, Loading
from hmle.models.observation import Density, ObservationModel
from hmle.models.observation.quadrature import in_parts
from hmle.models.observation.tilting import Tilted
from hmle.models.parameters import Parameters, Values
from hmle.models.surfaces import Surfaces
from hmle.models.terms import Loads, Terms, loaded_variance, split_nugget, with_nugget
from hmle.models.transforms import Transform
from hmle.solvers.effects import Penalised

_TILTED_ROWS = 2048  # at a time; with their usual nodes, they stay in a core's cache


@dataclass(frozen=True)
class Candidate:
    """The model with a value for every parameter, at the data."""

    key: str  # with the `effect_key`, it tells candidates apart as the rest would
    cov: Covariance = field(compare=False)  # of η, for the solver's points and these marks
    marks: np.ndarray = field(compare=False, repr=False)
    nugget: np.ndarray | float = field(compare=False, repr=False)  # that of η, where `cov` lacks it
    dispersion: np.ndarray = field(compare=False, repr=False)  # of each value's own noise, with the known one
    transform: Transform | None = field(compare=False)
    own_values: Sequence[Values] = field(compare=False)  # of each variable's observation model
    profiled: bool = False  # whether a common scale of all the variances is still to be found
    effects: Penalised | None = field(default=None, compare=False, repr=False)  # beyond `cov`
    effect_key: tuple[float, ...] = ()

    def features(self, d: int) -> np.ndarray:
        """All that the covariance of η depends on, as a factor's derivatives have it."""
        return np.append(features(self.cov, d), np.log(self.effects.variances) if self.effects else [])

    @property
    def diagonal(self) -> np.ndarray:
        """What Gaussian values add to the diagonal of `cov`."""
        return self.dispersion + self.nugget

    def has_observation_models_of(self, other: "Candidate") -> bool:
        """Whether each value has the same density as a function of η."""
        is_alike = self.own_values == other.own_values and self.transform == other.transform
        return is_alike and np.array_equal(self.dispersion, other.dispersion)

    def without_effects(self) -> "Candidate":
        return replace(self, effects=None, effect_key=())

    def jittered(self, jitter: float) -> "Candidate":
        return replace(self, key=f"{self.key} + {jitter!r}", nugget=self.nugget + jitter) if jitter else self


class LatentModel:
    """Turns named values into a `Candidate`.

    Attributes
    ----------
    surfaces : Surfaces or None
        Those that its terms follow.
    kinds : sequence of str
        The kinds of term that do.
    scales : dict
        For the variances of terms that multiply a covariate, their usual size over that of the values'
        variance.
    """

    def __init__(self, parameters: Parameters, data: Observations, terms: Terms | None = None) -> None:
        self.parameters = parameters
        self.data = data
        self.surfaces: Surfaces | None = None
        self.kinds: Sequence[str] = ()
        fields = (
            [ByCovariate(partial(data.design.values, one)) for one in data.design.formula.fields]
            if data.design
            else []
        )
        plain = len(parameters.families) - len(fields)
        self.terms = terms or Terms.stationary(plain, len(data.variables), fields)
        self.scales = self._scales(fields)
        self._level_terms = self.terms
        self._load(self.terms.loads(data.locations), "")

    def _scales(self, fields: Sequence[Loading]) -> Values:
        data, parameters = self.data, self.parameters
        found: Values = {}
        suffixes = list(parameters.families)[len(parameters.families) - len(fields) :]
        for suffix, loading in zip(suffixes, fields, strict=True):
            names = parameters.in_unit("variance", suffix)
            found |= dict.fromkeys(names, 1 / float(np.square(loading.rows(data.locations)).mean()))
        for block in data.effects.blocks:
            columns = data.effect_columns[:, block.columns]
            squares = np.einsum("ij,ij->i", columns, columns)[data.members[block.variable]]
            share = (data.spreads[block.variable] / data.rough_spread) ** 2 if data.variables else 1.0
            found[block.parameter] = float(share / squares.mean())
        return found

    def _load(self, loads: Loads, key: str) -> None:
        self._loads = loads
        self._marks = self.terms.marks(loads, self.data.row)
        self._key = key

    def with_parameters(self, parameters: Parameters) -> Self:
        """A copy in which other parameters are held."""
        other = copy(self)
        other.parameters = parameters
        return other

    def varied(self, surfaces: Surfaces, kinds: Sequence[str]) -> Self:
        """A copy in which these kinds of variance follow their surfaces."""
        other = copy(self)
        other.surfaces = surfaces
        other.kinds = kinds
        other.terms = self._level_terms.varied(surfaces, kinds)
        key = f"{kinds} {hashlib.sha256(surfaces.heights.tobytes()).hexdigest()}"
        other._load(other.terms.loads(self.data.locations), key)
        return other

    def raised(self, term: int, step: float) -> Self:
        """A copy with the log variance of a varied term moved up everywhere."""
        loads = list(self._loads)
        loads[term] = loads[term] * np.exp(step / 2)
        other = copy(self)
        other._load(loads, f"{self._key} {term} {step!r}")
        return other

    def split(self, values: Mapping[str, float]) -> tuple[Covariance, np.ndarray]:
        """The covariance of η at its overall level, and the level of each variable's dispersion."""
        cov = self.parameters.assemble(values)
        if not self.data.dispersed.any():
            return cov, np.zeros(len(self.data.models))
        in_eta, dispersions = split_nugget(cov.nugget, self.data.dispersed)
        return with_nugget(cov, in_eta), dispersions

    def own_values(self, values: Mapping[str, float]) -> list[Values]:
        """Those of each variable's observation model, by their keys."""
        names = map(self.parameters.observation_names, range(len(self.data.models)))
        return [{key: values[name] for key, name in own.items()} for own in names]

    def candidate(self, values: Values) -> Candidate:
        cov, dispersions = self.split(values)
        effects = self.data.effects
        nugget: Any = 0.0
        if not self.terms.kernel_has_nugget:
            nugget = loaded_variance(cov.nugget, self._loads[-1])
        dispersion = self.data.noise
        if dispersions.any():
            dispersion = dispersion + loaded_variance(np.diag(dispersions), self._loads[-1])
        by_column = [block.parameter for block in effects.blocks]
        return Candidate(
            f"{[float(values[name]) for name in self.parameters.slots if name not in by_column]} {self._key}",
            self._with_places(self.terms.covariance(self.data.frame.lift(cov)), values),
            self._marks,
            nugget,
            dispersion,
            self.parameters.transform_at(values),
            self.own_values(values),
            effects=Penalised(self.data.effect_columns, effects.variances(values)) if effects.size else None,
            effect_key=tuple(float(values[name]) for name in by_column),
        )

    def _with_places(self, cov: Covariance, values: Values) -> Covariance:
        data = self.data
        return (
            data.effects.with_places(cov, values, data.gaps.min())
            if data.design and data.design.at_places
            else cov
        )


def bound_models(data: Observations, candidate: Candidate) -> list[ObservationModel]:
    """Each variable's observation model, at its `members` among the data."""
    parts = zip(data.models, candidate.own_values, data.members, strict=True)
    return [model(values, data.effort[own], candidate.dispersion[own]) for model, values, own in parts]


class Evidence:
    """What the values that are not `exact` say of η, under one candidate. The exact ones get zeros."""

    def __init__(self, data: Observations, candidate: Candidate, z: np.ndarray) -> None:
        self._data = data
        self._z = z
        self._parts = []
        for model, own in zip(bound_models(data, candidate), data.members, strict=True):
            if (inexact := ~data.exact[own]).any():
                self._parts.append((own[inexact], model[inexact]))

    def __call__(self, eta: np.ndarray) -> Density:
        found = np.zeros((len(Density._fields), self._data.n))
        for rows, model in self._parts:
            found[:, rows] = model.any_density(self._z[rows], self._data.censored[rows], eta[rows])
        return Density(*found)

    def tilted(self, mean: np.ndarray, variance: np.ndarray, guess: np.ndarray) -> Tilted:
        """Each value's density times a normal distribution of η. `guess` is where that may peak."""
        found = np.zeros((len(Tilted._fields), self._data.n))
        for rows, model in self._parts:
            columns = (column[rows] for column in (self._z, self._data.censored, mean, variance, guess))
            found[:, rows] = in_parts(type(model).tilted, model, *columns, size=_TILTED_ROWS)
        return Tilted(*found)

    @property
    def widths(self) -> np.ndarray:
        """A change of η that matters to each value."""
        found = np.ones(self._data.n)
        for rows, model in self._parts:
            found[rows] = model.width
        return found
