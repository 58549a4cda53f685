"""The posterior, from an emulator of the likelihood that is tested and improved in rounds.

Each round samples the emulator's posterior, finds the exact likelihood at some of the draws, and learns from
them. They are new to the emulator, so their errors are a fair measure of it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hmle.errors import NumericalError
from hmle.inference.bayes.emulator import Design, Emulator, Parabola
from hmle.inference.bayes.prior import Columns, Draws, Prior
from hmle.inference.bayes.sampling import Sampler, Weighted
from hmle.inference.guide import linearise
from hmle.inference.objective import Objective, Optimum
from hmle.inference.scout import LARGE, SCORED_EXACTLY

DRAWS = 8000  # that are kept; fewer would not give the upper limit of a range to a tenth of its spread
_LAST_POINTS, _POINTS_PER_COORDINATE = 32_768, 512  # of the emulator: at the end, and in a round
_ADAPTATIONS = 12  # of the sampler in a round, at most
_ADAPTED = 0.9  # of the last effective sample; with more, the sampler has stopped gaining
_VAGUEST = 1.5  # in a coordinate: the standard deviation of the first proposal where the data say nothing
_FARTHEST_SCALE = 12.0  # standard errors of the log scale, or that much in it, beyond the best
_TAIL_POWER = 0.5  # of the weights, in the choice of a round's points


class Effort(NamedTuple):
    """Where likelihoods are dear, the posterior is nearly normal, and so needs few."""

    per_coordinate: int  # likelihoods in a round
    rounds: range  # the fewest and the most
    efficiency: float  # at which they stop
    noise: float  # of a log-likelihood


def _effort(n: int) -> Effort:
    if n <= SCORED_EXACTLY:
        return Effort(12, range(3, 9), 0.995, 0.005)
    return Effort(5, range(2, 6), 0.98, 0.01) if n <= LARGE else Effort(2, range(1, 4), 0.8, 0.03)


class Integrated(NamedTuple):
    draws: Draws
    columns: Columns  # their parameters
    likelihoods: int  # the exact ones
    efficiency: float  # of the last round's as a sample: 1 if the emulator had them right
    effective: float  # the size of the emulator's own sample


class Integration:
    """Of an objective whose vector is the chart's point, from the top of one that is like it."""

    def __init__(self, objective: Objective, top: Optimum, prior: Prior) -> None:
        self._objective = objective
        self._prior = prior
        self._count = len(top.point)
        self._effort = _effort(objective.data.n)
        self._scale_error = np.sqrt(2 / objective.likelihood.criterion.dof)
        self._design = self._evaluate(top.point[None])
        if not np.isfinite(self._design.heights[0]):
            raise NumericalError(
                "the likelihood with the trend integrated out cannot be evaluated at its top"
            )
        slope, information, scale_slope = _local_shape(top)
        (height,), (scale,) = self._design[1:]
        self._emulator = Emulator(
            Parabola(top.point, height, slope, -information),
            Parabola(top.point, scale, scale_slope / self._scale_error, 0 * information),
        )
        # A steep slope at a limit keeps the posterior near it.
        self._sampler = self._first_sampler(top, information + np.diag(slope**2 + _VAGUEST**-2))

    def _first_sampler(self, top: Optimum, precision: np.ndarray) -> Sampler:
        """Its last coordinate is any common scale, in standard errors from the best for the others."""
        chart = self._objective.chart
        centre, (low, high) = top.point, (np.array(ends) for ends in chart.box)
        for axis in chart.periodic_axes:
            low[axis], high[axis] = centre[axis] - np.pi / 2, centre[axis] + np.pi / 2
        if chart.profiled:
            reach = _FARTHEST_SCALE * max(1 / self._scale_error, 1)
            centre, low, high = np.append(centre, 0), np.append(low, -reach), np.append(high, reach)
            precision = np.pad(precision, (0, 1))
            precision[-1, -1] = 1
        return Sampler((low, high), centre, np.linalg.inv(precision))

    def _evaluate(self, points: np.ndarray) -> Design:
        costs, scales = np.transpose(self._objective.evaluate(list(points)))
        return Design(points, -costs, np.log(scales) / self._scale_error)

    def _emulated(self, points: np.ndarray) -> tuple[Draws, np.ndarray]:
        """For the sampler's points: what they stand for, and the log-likelihood."""
        found = self._emulator(points[:, : self._count]) if self._count else self._design
        if not self._objective.chart.profiled:
            return Draws(points, np.zeros(len(points))), found.heights
        beyond = points[:, -1] * self._scale_error
        loss = (beyond + np.expm1(-beyond)) / self._scale_error**2
        return Draws(points[:, :-1], found.scales * self._scale_error + beyond), found.heights - loss

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        draws, heights = self._emulated(points)
        return heights + self._prior.log_density(draws)

    def _adapted_sample(self) -> Weighted:
        count, last = _POINTS_PER_COORDINATE * (self._count + 1), np.inf
        for step in range(_ADAPTATIONS):
            sample = self._sampler.draw(self._log_density, count)
            if step and last > _ADAPTED * sample.effective > self._count * 10:
                break
            last = sample.effective
        return sample

    def _round(self) -> float:
        """The efficiency that the emulator had before it."""
        sample = self._adapted_sample()
        wider = sample.flattened(_TAIL_POWER)
        places = np.unique(wider.choose(self._effort.per_coordinate * (self._count + 1)))
        points = sample.points[places, : self._count]
        exact = self._evaluate(points)
        if not np.isfinite(exact.heights).any():
            raise NumericalError("the likelihood cannot be evaluated where the priors put the parameters")
        shares = sample.weights[places] / wider.weights[places]
        ratios = softmax(exact.heights - self._emulator(points).heights)
        self._design = self._design.joined(exact)
        typical = np.quantile(exact.heights, 0.75, method="higher")
        bulk = Weighted(sample.points, (sample.weights + wider.weights) / 2)
        around = sample.points[bulk.choose(_POINTS_PER_COORDINATE), : self._count]
        self._emulator.learn(self._design, typical, around, self._effort.noise)
        return float((shares @ ratios) ** 2 / (shares.sum() * (shares @ ratios**2)))

    def run(self) -> Integrated:
        efficiency, rounds = 1.0, self._effort.rounds
        for done in range(1, rounds.stop) if self._count else ():
            efficiency = self._round()
            if done >= rounds.start and efficiency > self._effort.efficiency:
                break
        self._adapted_sample()
        sample = self._sampler.draw(self._log_density, _LAST_POINTS)
        draws = self._emulated(sample.points)[0]
        places = np.random.default_rng(0).permutation(sample.choose(DRAWS, _by_tails(draws)))
        kept = Draws(draws.points[places], draws.log_scales[places])
        return Integrated(
            kept, self._prior.columns(kept), len(self._design.points), efficiency, sample.effective
        )


def _local_shape(top: Optimum) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slope of the log-likelihood, its information, and the slope of the log scale."""
    count = len(top.point)
    if not count:
        return np.empty(0), np.empty((0, 0)), np.empty(0)
    guide = linearise(top.objective.guide(top.evaluated), top.chart, top.evaluated[:count])
    sizes, axes = np.linalg.eigh(top.information[:count, :count])
    slope = np.where(top.chart.is_inside(top.point), 0, -guide.gradient)
    return slope, axes * np.maximum(sizes, 0) @ axes.T, guide.log_scale


def _by_tails(draws: Draws) -> np.ndarray:
    """An order along which an even choice keeps the weight of each coordinate's tails."""
    table = np.column_stack(draws)
    ranks = table.argsort(axis=0).argsort(axis=0) - len(table) / 2
    ranks[:, np.ptp(table, axis=0) == 0] = 0
    axes = np.abs(ranks).argmax(axis=1)
    return np.lexsort([ranks[np.arange(len(ranks)), axes], axes])
