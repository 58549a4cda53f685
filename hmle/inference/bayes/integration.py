"""The posterior, from an emulator of the likelihood that is tested and improved in rounds.

Each round samples the emulator's posterior, finds the exact likelihood at some of the draws, and learns from
them. They are new to the emulator, so their errors are a fair measure of it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.constants import golden_ratio
from scipy.special import softmax

from hmle.errors import NumericalError
from hmle.inference.bayes.emulator import Emulator, Estimate, Evaluated, Focus, Paraboloid
from hmle.inference.bayes.prior import Columns, Draws, Prior
from hmle.inference.bayes.sampling import ImportanceSampler, Weighted, tempered
from hmle.inference.guide import linearise
from hmle.inference.objective import Objective, Optimum
from hmle.inference.scout import LARGE, SCORED_EXACTLY

DRAWS = 8000  # that are kept; fewer would not give the upper limit of a range to a tenth of its spread
_LAST_POINTS, _POINTS_PER_COORDINATE = 32_768, 256  # of the emulator: at the end, and in a round
_ADAPTATIONS = 12  # of the sampler in a round, at most
_ADAPTED = 0.9  # of the last effective sample; with more, the sampler has stopped gaining
_WELL_ADAPTED = 0.4  # of its points, as an effective sample
_VAGUEST = 1.5  # in a coordinate: the standard deviation of the first proposal where the data say nothing
_FARTHEST_SCALE = 12.0  # standard errors of the log scale, or that much in it, beyond the best
_FOCUSED = 0.4  # of the design, at least, that sets where the emulator is at its best
_MOST_HOPE = 25.0  # of a log-likelihood above the emulator's, so that one wild guess does not take a round
_LAST_CAUTION = 0.4  # the whole of it keeps the rounds from chasing ignorance, but would thin the tails
_ANYWHERE = 0.002  # the doubt of any value, so that the bulk is tested too
# The sampler's choices amplify any difference in its start, such as other units leave in the search's last
# digits. So the start is rounded, far more finely than any posterior can tell.
_POINT_GRAIN = 2.0**-12
_SHAPE_DECIMALS = 2


class Effort(NamedTuple):
    """Where likelihoods are dear, the posterior is nearly normal, and so needs few."""

    per_coordinate: int  # likelihoods in a round
    rounds: range  # the fewest and the most
    misplaced: float  # of the posterior's weight, at which they stop
    doubted: float  # likewise, for the weight that the emulator may yet have missed
    noise: float  # of a log-likelihood
    # A wide posterior holds smoother fields than the top, which feel a smaller nugget.
    knee_share: float = 1.0


def _effort(n: int) -> Effort:
    if n <= SCORED_EXACTLY:
        return Effort(10, range(3, 11), 0.01, 0.02, 0.002, 0.02)
    if n <= LARGE:
        return Effort(4, range(2, 6), 0.03, 0.3, 0.01)
    return Effort(2, range(1, 3), 0.15, np.inf, 0.03)


class Integrated(NamedTuple):
    draws: Draws
    columns: Columns  # their parameters
    likelihoods: int  # the exact ones
    misplaced: float  # the share of the weight that the last round found in the wrong place, and corrected
    effective: float  # the size of the emulator's own sample


class Integration:
    """Of an objective whose vector is the chart's point, from the top of one that is like it."""

    def __init__(self, objective: Objective, top: Optimum, prior: Prior) -> None:
        self._objective = objective
        self._prior = prior
        self._count = len(top.point)
        self._effort = _effort(objective.data.n)
        self._straightened = partial(prior.straightened, knee_share=self._effort.knee_share)
        self._scale_error = np.sqrt(2 / objective.likelihood.criterion.dof)
        centre = _rounded_point(top)
        self._design = self._evaluate(centre[None])
        if not np.isfinite(self._design.heights[0]):
            raise NumericalError(
                "the likelihood with the trend integrated out cannot be evaluated at its top"
            )
        self._log_posteriors = np.array([-np.inf])  # of the design, whose first point may be on a limit
        self._last: tuple[np.ndarray, Estimate] | None = None
        slope, information, scale_slope = _local_shape(top, self._scale_error)
        (height,), (scale,) = self._design[1:]
        self._emulator = Emulator(
            Paraboloid(centre, height, slope, -information),
            Paraboloid(centre, scale, scale_slope, 0 * information),
            self._straightened,
        )
        # A steep slope at a limit keeps the posterior near it.
        self._sampler = self._first_sampler(centre, information + np.diag(slope**2 + _VAGUEST**-2))

    def _first_sampler(self, centre: np.ndarray, precision: np.ndarray) -> ImportanceSampler:
        """Its last coordinate is any common scale, in standard errors from the best for the others."""
        chart = self._objective.chart
        low, high = (np.array(ends) for ends in chart.box)
        for axis in chart.periodic_axes:
            low[axis], high[axis] = centre[axis] - np.pi / 2, centre[axis] + np.pi / 2
        if chart.profiled:
            reach = _FARTHEST_SCALE * max(1 / self._scale_error, 1)
            centre, low, high = np.append(centre, 0), np.append(low, -reach), np.append(high, reach)
            precision = np.pad(precision, (0, 1))
            precision[-1, -1] = 1
        return ImportanceSampler((low, high), centre, np.linalg.inv(precision))

    def _evaluate(self, points: np.ndarray) -> Evaluated:
        costs, scales = np.transpose(self._objective.evaluate(list(points)))
        return Evaluated(points, -costs, np.log(scales) / self._scale_error)

    def _meaning(self, points: np.ndarray, found: Evaluated | Estimate) -> Draws:
        """Of the sampler's points."""
        if not self._objective.chart.profiled:
            return Draws(points, np.zeros(len(points)))
        return Draws(points[:, :-1], (found.scales + points[:, -1]) * self._scale_error)

    def _emulated(self, points: np.ndarray) -> Estimate:
        """The last answer is kept, as a sample's is wanted again after the sampler has had it."""
        if not self._count:
            return Estimate(*self._design[1:], np.zeros(1))
        if self._last is None or self._last[0] is not points:
            self._last = points, self._emulator(points[:, : self._count])
        return self._last[1]

    def _log_density(self, points: np.ndarray, found: Evaluated | Estimate | None = None) -> np.ndarray:
        found = found or self._emulated(points)
        beyond = points[:, self._count :].sum(axis=1) * self._scale_error
        loss = (beyond + np.expm1(-beyond)) / self._scale_error**2
        return found.heights - loss + self._prior.log_density(self._meaning(points, found))

    def _adapted_sample(self) -> Weighted:
        count, last = _POINTS_PER_COORDINATE * (self._count + 1), np.inf
        for step in range(_ADAPTATIONS):
            sample = self._sampler.draw(self._log_density, count)
            if sample.effective > _WELL_ADAPTED * count or (
                step and last > _ADAPTED * sample.effective > self._count * 10
            ):
                break
            last = sample.effective
        return sample

    def _choose(self, sample: Weighted, found: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """The places of a round's points, and their shares as a sample of the posterior.

        Most go where the posterior may well have more weight than the emulator gives it.
        """
        count = self._effort.per_coordinate * (self._count + 1)
        wishes = np.sqrt(sample.weights * (np.expm1(np.minimum(found.hopes, _MOST_HOPE)) + _ANYWHERE))
        chances = count * wishes / wishes.sum()
        places = np.unique(sample._replace(weights=chances / count).choose(count))
        return places, sample.weights[places] / np.minimum(chances[places], 1)

    def _focus(self, sample: Weighted) -> Focus:
        """By the exact posterior at the design, which no error of the emulator can lead astray."""
        best = tempered(self._straightened(self._design.points), self._log_posteriors, _FOCUSED)
        centre = best.weights @ best.points
        own = (best.points - centre).T * best.weights @ (best.points - centre)
        emulated = np.cov(self._straightened(sample.points[:, : self._count]).T, aweights=sample.weights)
        share = self._count / (self._count + best.effective)
        level = best.weights @ np.where(best.weights > 0, self._design.heights, 0) + self._count / 2
        return Focus(centre, (1 - share) * own + share * emulated, float(level))

    def _round(self) -> tuple[float, float]:
        """The weight that the emulator misplaced before it, and that which it may have missed since."""
        sample = self._adapted_sample()
        found = self._emulated(sample.points)
        places, shares = self._choose(sample, found)
        points = sample.points[places]
        exact = self._evaluate(points[:, : self._count])
        logs = self._log_density(points, exact)
        if not np.isfinite(logs).any():
            raise NumericalError("the likelihood cannot be evaluated where the priors put the parameters")
        self._design = self._design.joined(exact)
        self._log_posteriors = np.append(self._log_posteriors, logs + self._sampler.log_slopes(points))
        true_shares = softmax(np.log(shares) + logs - self._log_density(points))
        self._emulator.learn(self._design, self._focus(sample), self._effort.noise)
        missed = sample.weights @ np.expm1(
            np.minimum(self._emulator(sample.points[:, : self._count]).hopes, _MOST_HOPE)
        )
        return float(np.abs(true_shares - shares / shares.sum()).sum() / 2), float(missed)

    def run(self) -> Integrated:
        misplaced, rounds = 0.0, self._effort.rounds
        for done in range(1, rounds.stop) if self._count else ():
            misplaced, doubted = self._round()
            if done >= rounds.start and misplaced < self._effort.misplaced and doubted < self._effort.doubted:
                break
        self._adapted_sample()
        self._sampler.widen(self._log_density)
        self._emulator.caution = _LAST_CAUTION
        sample = self._sampler.draw(self._log_density, _LAST_POINTS)
        draws = self._meaning(sample.points, self._emulated(sample.points))
        places = sample.choose(DRAWS, _by_tails(draws))[_evenly_shuffled(DRAWS)]
        kept = Draws(draws.points[places], draws.log_scales[places])
        return Integrated(
            kept, self._prior.columns(kept), len(self._design.points), misplaced, sample.effective
        )


def _rounded_point(top: Optimum) -> np.ndarray:
    """In steps from the lower limits, which change with the units as the point does."""
    low, high = top.chart.box
    origin = np.where(np.isfinite(low), low, 0)
    steps = np.round((top.point - origin) / _POINT_GRAIN)
    return np.clip(origin + _POINT_GRAIN * steps, low, high)


def _local_shape(top: Optimum, scale_error: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slope of the log-likelihood, its information, and the slope of the log scale in its errors."""
    count = len(top.point)
    if not count:
        return np.empty(0), np.empty((0, 0)), np.empty(0)
    guide = linearise(top.objective.guide(top.evaluated), top.chart, top.evaluated[:count])
    sizes, axes = np.linalg.eigh(top.information[:count, :count].round(_SHAPE_DECIMALS))
    information = axes * np.maximum(sizes, 0) @ axes.T
    slope = np.where(top.chart.is_inside(top.point), 0, -guide.gradient)
    scale_slope = guide.log_scale / scale_error
    return slope.round(_SHAPE_DECIMALS), information, scale_slope.round(_SHAPE_DECIMALS)


def _by_tails(draws: Draws) -> np.ndarray:
    """An order along which an even choice keeps the weight of each coordinate's tails."""
    table = np.column_stack(draws)
    ranks = table.argsort(axis=0).argsort(axis=0) - len(table) / 2
    ranks[:, np.ptp(table, axis=0) == 0] = 0
    axes = np.abs(ranks).argmax(axis=1)
    return np.lexsort([ranks[np.arange(len(ranks)), axes], axes])


def _evenly_shuffled(count: int) -> np.ndarray:
    """An order whose first few, however many, are spread evenly. A map rests on the first draws alone."""
    return ((np.arange(count) * golden_ratio + 0.5) % 1).argsort().argsort()
