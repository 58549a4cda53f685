"""What every fit minimises: minus the log-likelihood, plus any penalty, as a function of one vector."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from hmle.inference.approximations import StandIn, Trial
from hmle.inference.chart import Chart
from hmle.inference.criterion import Evaluation
from hmle.inference.gradient import Gradient, average_information, own_information
from hmle.inference.likelihood import Likelihood
from hmle.inference.penalty import Penalty
from hmle.inference.vecchia import Vecchia
from hmle.models.parameters import Values

# In units from the rough coefficients; a trend that separates the values is refused earlier.
_FARTHEST_TREND = 1e3


class Objective:
    """The vector holds the chart's coordinates, the penalty's coefficients, and any searched trend's.

    Costs, gradients and informations leave the penalty out, as its strength may change during a search.

    Attributes
    ----------
    point, penalised, trend : slice
        Those three parts of the vector.
    units : array
        A large change in each entry.
    slack : float
        As for a `Trial`.
    """

    def __init__(
        self, likelihood: Likelihood, chart: Chart, guide: Vecchia | None, penalty: Penalty | None = None
    ) -> None:
        self.likelihood = likelihood
        self.data = likelihood.data
        self.chart = chart
        self.penalty = penalty or Penalty()
        self.tol = likelihood.engine.tol
        self.slack = 0.0
        self._guide = guide
        self._loaded: tuple[bytes, Chart] | None = None
        rough_coef = np.empty(0)
        if likelihood.approximation.searches_trend:
            rough_coef = self.data.detrend(likelihood.approximation.first_state())[0]
        self.rough_coef = rough_coef
        self.point = slice(0, len(chart.names))
        self.penalised = slice(self.point.stop, self.point.stop + self.penalty.size)
        self.trend = slice(self.penalised.stop, self.penalised.stop + len(rough_coef))
        self.units = np.ones(self.trend.stop)
        self.units[self.trend] = chart.trend_unit
        reach = _FARTHEST_TREND * chart.trend_unit
        unlimited = np.full(self.penalty.size, np.inf)
        low, high = chart.box
        self.box = (
            np.concatenate([low, -unlimited, rough_coef - reach]),
            np.concatenate([high, unlimited, rough_coef + reach]),
        )

    def at_tolerance(self, tol: float | None) -> Self:
        """A copy whose factors have this tolerance."""
        other = copy(self)
        other.tol = tol
        return other

    @property
    def is_mirrored(self) -> bool:
        """Whether the guide is a cheap copy of it, so that values alone can lead a search well."""
        return self.likelihood.approximation.is_exact and not self.penalty.size

    @property
    def has_guide(self) -> bool:
        return self._guide is not None

    @property
    def precisions(self) -> np.ndarray:
        """The penalty is half the sum of these times the squared entries."""
        found = np.zeros(len(self.units))
        found[self.penalised] = self.penalty.precisions
        return found

    def penalty_at(self, vector: np.ndarray) -> float:
        return float(self.precisions @ vector**2) / 2

    def chart_at(self, vector: np.ndarray) -> Chart:
        """With the vector's penalised coefficients in its model."""
        coefficients = vector[self.penalised]
        key = coefficients.tobytes() + self.penalty.precisions.tobytes()
        if self._loaded is None or self._loaded[0] != key:
            self._loaded = key, self.penalty.loaded(self.chart, coefficients)
        return self._loaded[1]

    def trial(self, vector: np.ndarray) -> Trial:
        coef = vector[self.trend] if self.likelihood.approximation.searches_trend else None
        return Trial(self.chart_at(vector).candidate(vector[self.point]), self.tol, coef, self.slack)

    def evaluate(self, vectors: Sequence[np.ndarray]) -> list[Evaluation]:
        """Where no gradient will be asked for."""
        return self.likelihood.evaluate([self.trial(vector) for vector in vectors])

    def evaluate_and_keep(self, vector: np.ndarray) -> Evaluation:
        """Where one may be."""
        return self.likelihood.evaluate_and_keep(self.trial(vector))

    def gradient(self, vector: np.ndarray) -> np.ndarray:
        """Of the cost, where that is finite."""
        chart, trial = self.chart_at(vector), self.trial(vector)

        def derive(stand_in: StandIn) -> np.ndarray:
            slopes = Gradient(stand_in, self.likelihood.criterion, chart, vector[self.point])
            by_coef = np.empty(0) if trial.coef is None else slopes.by_coef()
            by_point = slopes.by_point() if chart.names else np.empty(0)
            return -np.concatenate([by_point, self.penalty.pull_back(chart, slopes), by_coef])

        gradient = self.likelihood.derived(trial, self._named("gradient", vector), derive)
        self.likelihood.settle(trial)
        return gradient

    def _named(self, what: str, vector: np.ndarray) -> str:
        """Two charts may have one trial, and other derivatives there."""
        return f"{what} by {self.chart.names} at {vector[self.point].tolist()}"

    def guide(self, vector: np.ndarray) -> Vecchia:
        """The cheap likelihood of the Gaussian values that stand for the data near a vector."""
        assert self._guide
        if self.likelihood.approximation.is_exact:
            return self._guide
        return self._guide.standing_for(self.likelihood.working(self.trial(vector)))

    def information(self, vector: np.ndarray) -> np.ndarray:
        """The expected one, from the guide."""
        if not self.has_guide:
            return self.trend_information(vector)
        own = self.penalty.information(self.guide(vector), self.chart_at(vector), vector[self.point])
        if axes := self.chart.own_axes:
            among = np.ix_(axes, axes)
            own[among] += _positive_part(self._own_information(vector)[among] - own[among])
        return block_diag(own, self.trend_information(vector))

    def _own_information(self, vector: np.ndarray) -> np.ndarray:
        """The guide sees only how an observation model's parameters change its spread, and not its shape."""
        chart, point = self.chart_at(vector), vector[self.point]

        def derive(stand_in: StandIn) -> np.ndarray:
            return own_information(stand_in, chart, point)

        flat = self.likelihood.derived(self.trial(vector), self._named("scatter", vector), derive)
        return flat.reshape(len(point), -1)

    def tune_penalty(self, vector: np.ndarray, gradient: np.ndarray, information: np.ndarray) -> None:
        """Let the penalty choose its strength near a vector, if it may."""
        if self.penalty.is_tuned:
            own = slice(0, self.penalised.stop)
            guide, chart = self.guide(vector), self.chart_at(vector)
            self.penalty.tune(guide, chart, vector[own], gradient[own], information[own, own])

    def trend_information(self, vector: np.ndarray) -> np.ndarray:
        """That of the trend's coefficients, if they are searched."""
        count = len(self.rough_coef)
        if not count:
            return np.empty((0, 0))
        flat = self.likelihood.derived(
            self.trial(vector), "trend", lambda stand_in: stand_in.white_basis.T @ stand_in.white_basis
        )
        return flat.reshape(count, count)

    def has_average_information(self, vector: np.ndarray) -> bool:
        only_covariance = set(self.chart.names) <= set(self.chart.parameters.names)
        multiplies = self.likelihood.solver.multiplies(self.trial(vector).candidate.cov)
        return multiplies and self.is_mirrored and only_covariance

    def average_information(self, vector: np.ndarray) -> np.ndarray:
        def derive(stand_in: StandIn) -> np.ndarray:
            return average_information(stand_in, self.likelihood.solver, self.chart, vector)

        flat = self.likelihood.derived(self.trial(vector), self._named("information", vector), derive)
        return flat.reshape(len(vector), -1)


def _positive_part(matrix: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(sizes, 0) @ axes.T


class Optimum(NamedTuple):
    """Where a search ended, or where one begins."""

    objective: Objective
    vector: np.ndarray
    cost: float = np.nan  # without the penalty
    scale: float = 1.0
    gain_left: float = np.inf  # as far as the search could tell
    information: np.ndarray = np.empty((0, 0))  # without the penalty
    observed: np.ndarray | None = None  # a better one, by the chart's coordinates that are off their limits
    anchor: np.ndarray | None = None  # after a parabola, the nearest vector that it evaluated
    slack: float = np.inf  # how far the cost may be off, if it and the scale are only expected

    @property
    def chart(self) -> Chart:
        return self.objective.chart_at(self.vector)

    @property
    def point(self) -> np.ndarray:
        return self.vector[self.objective.point]

    @property
    def estimates(self) -> Values:
        return self.chart.estimates(self.point, self.scale)

    @property
    def evaluated(self) -> np.ndarray:
        """The nearest vector at which the guide has been asked already."""
        return self.vector if self.anchor is None else self.anchor
