"""The fit of surfaces of variance, by the exact likelihood with a penalty whose strength the data choose.

The heights of each level of each surface have a normal prior. Its variance maximises Laplace's approximation
of the evidence (MacKay, 1992). The steps are Fisher scoring on exact gradients, with the guide's information.
"""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from hmle.inference.chart import Chart
from hmle.inference.estimate import LARGE, Optimum, correlation_scaled
from hmle.inference.likelihood import Likelihood
from hmle.inference.surface_slopes import Anchors, linearise_surfaces
from hmle.inference.vecchia import Vecchia, sample_blocks
from hmle.models.surfaces import Surfaces, spread_out
from hmle.optimize.quadratic import newton_step
from hmle.optimize.scoring import with_secants

_ANCHORS = 2500  # places at which the information is gathered
_FIRST_SPREAD, _LEAST_SPREAD, _MOST_SPREAD = 0.3, 1e-4, 2.0  # of a bump's height
_LONGEST_STEP = 1.5  # in a coordinate or a log variance
_ITERATIONS, _TUNED_ITERATIONS = 40, 6
_log = logging.getLogger(__name__)


class Place(NamedTuple):
    """The chart's coordinates, then the heights of each varying surface."""

    vector: np.ndarray
    cost: float  # without the penalty


def fit_surfaces(likelihood: Likelihood, kinds: tuple[str, ...], stationary: Optimum) -> Optimum:
    """The optimum with these kinds of surfaces."""
    return SurfaceSearch(likelihood, stationary, kinds).run()


class SurfaceSearch:
    """Starts from the stationary optimum, on a cheap likelihood and then on the exact one."""

    def __init__(self, likelihood: Likelihood, stationary: Optimum, kinds: tuple[str, ...]) -> None:
        data, parameters = likelihood.data, stationary.chart.parameters
        self._likelihood, self._data, count = likelihood, data, len(parameters.families)
        stretch = (
            1 / np.where((spans := np.ptp(data.places, axis=0)) > 0, spans, 1)
            if parameters.per_axis
            else np.ones(data.frame.d)
        )
        flat = Surfaces.flat(data.places, stretch, count + 1)
        self._chart = (
            Chart(parameters, data, profile=False)
            .adjusted(knee=stationary.chart.knee * stationary.scale, jitter=stationary.chart.jitter)
            .varied(flat)
        )
        self._flat, self._p = flat, len(self._chart.names)
        self._columns = [*range(count * ("variance" in kinds)), *[count] * ("nugget" in kinds)]
        points = correlation_scaled(data, stationary.chart, stationary.point)
        self._guide = Vecchia(data, likelihood.criterion, sample_blocks(points, max(4000, data.n // 100)))
        anchors = spread_out(data.places * stretch, _ANCHORS)[0]
        self._anchors = Anchors(
            flat.bumps(anchors / stretch), KDTree(anchors).query(data.places[self._guide.rows] * stretch)[1]
        )
        level = np.unique(flat.widths, return_inverse=True)[1]
        self._groups = np.add.outer(np.arange(len(self._columns)) * (level.max() + 1), level).ravel()
        self._spreads = np.full(self._groups.max() + 1, _FIRST_SPREAD)
        self._start = np.append(
            self._chart.coordinates(self._chart.relative(stationary.estimates)), np.zeros(len(self._groups))
        )

    def run(self) -> Optimum:
        large = self._data.n > LARGE
        here, loose = (
            self._climb(self._start, self._cheap_cost, None, 1.0, 0.0)[0],
            large and not self._likelihood.tol,
        )
        with self._likelihood.searching(loose):
            here, information, converged = self._climb(
                here.vector, self._cost, self._gradient, 0.5 if large else 0.02, 0.2 * loose
            )
        p, (chart, point) = self._p, self._split(here.vector)
        inverse = linalg.inv(information[p:, p:] + np.diag(self._precisions))
        hessian = information[:p, :p] - information[:p, p:] @ inverse @ information[p:, :p]
        effective = float(len(inverse) - inverse.diagonal() @ self._precisions)
        return Optimum(chart, point, here.cost, 1.0, converged, self._guide, hessian, effective=effective)

    @property
    def _precisions(self) -> np.ndarray:
        return self._spreads[self._groups] ** -2

    def _penalised(self, place: Place) -> float:
        return place.cost + float(self._precisions @ place.vector[self._p :] ** 2) / 2

    def _split(self, vector: np.ndarray) -> tuple[Chart, np.ndarray]:
        heights = np.zeros(self._flat.heights.shape)
        heights[:, self._columns] = vector[self._p :].reshape(len(self._columns), -1).T
        return self._chart.varied(self._flat._replace(heights=heights)), vector[: self._p]

    def _cheap_cost(self, vector: np.ndarray) -> float:
        chart, point = self._split(vector)
        terms = self._guide(chart.candidate(point), False)
        return terms.cost if terms else np.inf

    def _cost(self, vector: np.ndarray) -> float:
        chart, point = self._split(vector)
        return self._likelihood([chart.candidate(point)], False, True)[0].cost

    def _gradient(self, vector: np.ndarray) -> np.ndarray:
        gradient = self._likelihood.gradient(*self._split(vector))
        heights = gradient[self._p :].reshape(self._flat.heights.shape)
        return np.append(gradient[: self._p], heights[:, self._columns].T)

    def _linearise(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The guide's gradient and information, and how far its errors' tails exceed a normal's."""
        return linearise_surfaces(self._guide, self._data, *self._split(vector), self._columns, self._anchors)

    def _tune(
        self, heights: np.ndarray, gradient: np.ndarray, information: np.ndarray, excess: float
    ) -> None:
        """MacKay's updates of the priors, on the quadratic model. Heavy tails make the gradient noisier."""
        p, groups = self._p, self._groups
        through = information[p:, :p] @ np.linalg.inv(information[:p, :p] + np.eye(p))  # p may be 0
        own = information[p:, p:] - through @ information[:p, p:]
        pull = own @ heights - gradient[p:] + through @ gradient[:p]
        for _ in range(10):
            inverse = linalg.cho_solve(
                linalg.cho_factor(own + np.diag(self._precisions + 1e-9 * own.diagonal())), np.eye(len(own))
            )
            used = np.bincount(groups, 1 - inverse.diagonal() * self._precisions)
            spreads = np.sqrt(
                np.bincount(groups, np.square(inverse @ pull)) / np.maximum(excess * used, 1e-12)
            )
            before, self._spreads = self._spreads, np.clip(spreads, _LEAST_SPREAD, _MOST_SPREAD)
            if (np.abs(np.log(self._spreads / before)) * used).sum() < 0.02 * used.sum():
                break

    def _step(self, vector: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """Newton's, with the chart's coordinates inside their box."""
        p, (low, high) = self._p, self._chart.box
        solved = linalg.solve(
            hessian[p:, p:], np.column_stack([hessian[p:, :p], gradient[p:]]), assume_a="pos"
        )
        reduced, slope = (
            hessian[:p, :p] - hessian[:p, p:] @ solved[:, :p],
            gradient[:p] - hessian[:p, p:] @ solved[:, p],
        )
        room = np.maximum(low - vector[:p], -_LONGEST_STEP), np.minimum(high - vector[:p], _LONGEST_STEP)
        step = newton_step(slope, reduced, *room) if p else slope
        return np.append(step, -solved @ np.append(step, 1))

    def _climb(
        self,
        start: np.ndarray,
        cost: Callable[[np.ndarray], float],
        exact: Callable[[np.ndarray], np.ndarray] | None,
        enough: float,
        noise: float,
    ) -> tuple[Place, np.ndarray, bool]:
        """Without an `exact` gradient, the guide's serves for as long as it leads uphill."""
        here, p, previous = Place(start, cost(start)), self._p, None
        secants: list[tuple[np.ndarray, np.ndarray]] = []
        for iteration in range(_ITERATIONS):
            if not exact or iteration % _TUNED_ITERATIONS < 2:
                gradient, information, excess = self._linearise(here.vector)
            gradient = exact(here.vector) if exact else gradient
            if exact and previous:
                secants.append((here.vector - previous[0], gradient - previous[1]))
            previous = here.vector, gradient
            curvature = with_secants(information, secants[-20:], np.inf)
            if iteration < _TUNED_ITERATIONS:
                self._tune(here.vector[p:], gradient, curvature, excess)
            prior = np.append(np.full(p, 0.01), self._precisions)
            slope, hessian = (
                gradient + np.append(np.zeros(p), prior[p:] * here.vector[p:]),
                curvature + np.diag(prior),
            )
            step = self._step(here.vector, slope, hessian)
            promise = -(slope @ step + step @ hessian @ step / 2)
            _log.info(
                "surfaces: cost %.2f, %.2f to gain, tails %.2f, spreads %s",
                here.cost,
                promise,
                excess,
                self._spreads.round(3),
            )
            if promise < enough:
                return here, information, True
            change = np.abs(self._anchors.bumps @ step[p:].reshape(len(self._columns), -1).T).max()
            for share in min(1, _LONGEST_STEP / max(change, 1e-300)) * 0.35 ** np.arange(5 if exact else 2):
                vector = here.vector + share * step
                if self._penalised(there := Place(vector, cost(vector))) < self._penalised(here) + noise:
                    here = there
                    break
            else:
                break
        return here, information, bool(promise < 10 * enough)
