"""The fit of surfaces of variance, by the exact likelihood with a penalty whose strength the data choose.

The heights of each level of each surface have a normal prior. Its variance maximises Laplace's approximation
of the evidence (MacKay, 1992). The steps are Fisher scoring on exact gradients, with the guide's information.
"""

import logging
from itertools import pairwise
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
from hmle.optimize.quadratic import model_change, newton_step
from hmle.optimize.scoring import with_secants

_ANCHORS = 2500  # places at which the information is gathered
_FIRST_SPREAD, _LEAST_SPREAD, _MOST_SPREAD = 0.3, 1e-4, 2.0  # of a bump's height
_LONGEST_STEP = 1.5  # in a coordinate or a log variance
_REVIVED_SPREAD = 0.003  # From the least, it would take too many steps to grow again.
_ITERATIONS, _TUNING_STEPS = 40, 30
_FIRST_RENEWALS, _MOST_RENEWALS = 3, 15  # of the information and the priors
_FAR, _VERY_FAR = 20.0, 500.0  # gains of a step that put those out of date, and earlier gradients too
_BELOW_LEVEL = 1e-3
_log = logging.getLogger(__name__)


class Place(NamedTuple):
    """The chart's coordinates, then the heights of each varying surface."""

    vector: np.ndarray
    cost: float  # without the penalty


def fit_surfaces(likelihood: Likelihood, kinds: tuple[str, ...], stationary: Optimum) -> Optimum:
    """The optimum with these kinds of surfaces."""
    return SurfaceSearch(likelihood, stationary, kinds).run()


class SurfaceSearch:
    """Starts from the stationary optimum. The guide cannot lead: the surfaces would fit its own errors."""

    def __init__(self, likelihood: Likelihood, stationary: Optimum, kinds: tuple[str, ...]) -> None:
        data, parameters = likelihood.data, stationary.chart.parameters
        self._likelihood, self._data, count = likelihood, data, len(parameters.families)
        stretch = (
            1 / np.where((spans := np.ptp(data.places, axis=0)) > 0, spans, 1)
            if parameters.per_axis
            else np.ones(data.frame.d)
        )
        flat = Surfaces.flat(data.places, stretch, count + 1)
        knee, nugget = stationary.chart.knee * stationary.scale, stationary.estimates["nugget"]
        if "nugget" in kinds and nugget > _BELOW_LEVEL * knee:
            knee = _BELOW_LEVEL * nugget  # its level trades against the heights, so it needs their log scale
        self._chart = (
            Chart(parameters, data, profile=False)
            .adjusted(knee=knee, jitter=stationary.chart.jitter)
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
        with self._likelihood.searching(loose := large and not self._likelihood.tol):
            here, information, converged = self._climb(0.5 if large else 0.02, 0.2 * loose)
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

    def _cost(self, vector: np.ndarray) -> float:
        chart, point = self._split(vector)
        return self._likelihood([chart.candidate(point)], False, True)[0].cost

    def _gradient(self, vector: np.ndarray) -> np.ndarray:
        gradient = self._likelihood.gradient(*self._split(vector))
        heights = gradient[self._p :].reshape(self._flat.heights.shape)
        return np.append(gradient[: self._p], heights[:, self._columns].T)

    def _linearise(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        """The guide's information, and how far its errors' tails exceed a normal's."""
        return linearise_surfaces(self._guide, self._data, *self._split(vector), self._columns, self._anchors)

    def _tune(
        self, heights: np.ndarray, gradient: np.ndarray, information: np.ndarray, excess: float
    ) -> None:
        """MacKay's updates of the priors, on the quadratic model. Heavy tails make the gradient noisier."""
        p, groups = self._p, self._groups
        through = information[p:, :p] @ np.linalg.inv(information[:p, :p] + np.eye(p))  # p may be 0
        own = information[p:, p:] - through @ information[:p, p:]
        pull = own @ heights - gradient[p:] + through @ gradient[:p]
        self._spreads = np.maximum(self._spreads, _REVIVED_SPREAD)
        for _ in range(_TUNING_STEPS):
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

    def _climb(self, enough: float, noise: float) -> tuple[Place, np.ndarray, bool]:
        here, p, renewals, promise = Place(self._start, self._cost(self._start)), self._p, 0, np.inf
        path: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(_ITERATIONS):
            gradient = self._gradient(here.vector)
            if renewals < _FIRST_RENEWALS or (promise > _FAR and renewals < _MOST_RENEWALS):
                information, excess = self._linearise(here.vector)
                self._tune(here.vector[p:], gradient, information, excess)
                renewals += 1
                path = path if promise < _VERY_FAR else []
            path.append((here.vector, gradient))
            secants = [(b[0] - a[0], b[1] - a[1]) for a, b in pairwise(path[-20:])]
            prior = np.append(np.full(p, 0.01), self._precisions)
            slope = gradient + np.append(np.zeros(p), prior[p:] * here.vector[p:])
            hessian = with_secants(information, secants, np.inf) + np.diag(prior)
            step = self._step(here.vector, slope, hessian)
            promise = -model_change(slope, hessian, step)
            _log.info(
                "surfaces: cost %.2f, %.2f to gain, tails %.2f, spreads %s",
                here.cost,
                promise,
                excess,
                self._spreads.round(3).tolist(),
            )
            if promise < enough:
                return here, information, True
            change = np.abs(self._anchors.bumps @ step[p:].reshape(len(self._columns), -1).T).max()
            for share in min(1, _LONGEST_STEP / max(change, 1e-300)) * 0.35 ** np.arange(5):
                vector = here.vector + share * step
                there = Place(vector, self._cost(vector))
                if self._penalised(there) < self._penalised(here) + noise:
                    here = there
                    break
            else:
                break
        return here, information, bool(promise < 10 * enough)
